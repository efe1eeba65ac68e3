"""Hand the rows of X to the kernels in blocks, copying only what they cannot read."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._errors import require_finite
from .._kernels.products import gather_rows
from .._types import Floats, Indices

NO_ORDER: Indices = np.empty(0, np.int64)
NO_VALUES: Floats = np.empty(0)

Selection = slice | Indices
Feed = tuple[Indices, Floats, Floats]

# A block is a few milliseconds of work, so that Ctrl-C gets through. If it must be
# copied, or is to be read several times, it fits in the processor's cache.
VIEW_ENTRIES, _VIEW_ROWS = 1 << 23, 1 << 16
BUFFER_ENTRIES = 1 << 18
_SUMMARY_ENTRIES = 1 << 20  # each costs more there than in a step
_FEW_COLUMNS = 128  # NumPy is quicker than `gather_rows` at reading this many in order
_KERNEL_DTYPES = (np.dtype(np.float64), np.dtype(np.float32))


class Block(NamedTuple):
    """Some rows in a form that the kernels read."""

    arrays: tuple[Any, ...]  # (X,), or (data, indices, indptr)
    order: Indices  # which of the arrays' rows; empty for all, in turn
    selection: Selection  # the same rows, numbered as in the whole input
    size: int
    n_features: int
    sparse: bool
    labels: Sequence[object] = ()  # of the columns

    def row_number(self, position: int) -> int:
        """Return a row's index in the whole input."""
        if isinstance(self.selection, slice):
            return int(self.selection.start + position)
        return int(self.selection[position])

    def split(self, size: int) -> list["Block"]:
        """Cut a block of plain dense rows after at most `size` of them."""
        X, rows = self.arrays[0], self.selection
        numbers = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
        parts = (X[:size], numbers[:size]), (X[size:], numbers[size:])
        return [self._replace(arrays=(A,), selection=k, size=len(A)) for A, k in parts]

    def matrix(self) -> Any:
        """Return the rows as a NumPy or CSR array, a view where possible."""
        if not self.sparse:
            return self.arrays[0][self.order] if self.order.size else self.arrays[0]
        data, indices, indptr = self.arrays
        stored = slice(indptr[0], indptr[-1])
        arrays = (data[stored], indices[stored], indptr - indptr[0])
        matrix = csr_array(arrays, shape=(indptr.size - 1, self.n_features))
        return matrix[self.order] if self.order.size else matrix

    def row(self, position: int) -> tuple[Any, Floats]:
        """Return the columns that one row stores, and their values."""
        row = self.order[position] if self.order.size else position
        if not self.sparse:
            return slice(None), np.array(self.arrays[0][row], np.float64)
        data, indices, indptr = self.arrays
        stored = slice(indptr[row], indptr[row + 1])
        return indices[stored], np.array(data[stored], np.float64)

    def require_finite(self, position: int) -> None:
        """Raise if one row holds NaN or infinity."""
        columns, values = self.row(position)
        if not np.isfinite(values).all():
            labels = np.array([*self.labels], object)
            stored = labels[columns].tolist() if labels.size else []
            require_finite(values, "X", self.row_number(position), stored)


class Rows:
    """An array, a CSR matrix with checked indices, or anything indexed by rows.

    `take` returns the selected rows as an array, for sources that are neither.
    """

    labels: Sequence[object] = ()
    is_canonical = True  # whether sparse indices are sorted, without duplicates

    def __init__(
        self, source: Any, take: Callable[[Selection], Any] | None = None
    ) -> None:
        self.source, self._take = source, take
        self.n_rows, self.n_features = source.shape
        self.sparse = take is None and not isinstance(source, np.ndarray)
        values = source.data if self.sparse else source
        self._direct = take is None and is_readable(values)

    def blocks(
        self,
        order: Indices | None = None,
        *,
        small: bool = False,
        dense: bool = False,
        canonical: bool = False,
        compact: bool = False,
    ) -> Iterator[Block]:
        """Yield the rows named by `order`, or all.

        `small` blocks fit in the cache. `compact` ones hold just their rows, and need
        no order. `dense` ones are both, and never sparse. `canonical` ones have sorted
        indices and no duplicates.
        """
        sparse = self.sparse and not dense
        in_place = self._direct and (self.is_canonical or not canonical)
        in_place = in_place and (order is None or not (compact or dense))
        entries = VIEW_ENTRIES if in_place and not (small or dense) else BUFFER_ENTRIES
        if dense and in_place and not self.sparse:
            entries = _SUMMARY_ENTRIES
        width = self.source.indptr[-1] // self.n_rows if sparse else self.n_features
        length = min(_VIEW_ROWS, max(1, entries // max(1, int(width))))
        total = self.n_rows if order is None else order.size
        for begin in range(0, total, length):
            end = min(begin + length, total)
            selection = slice(begin, end) if order is None else order[begin:end]
            if sparse:
                arrays, within = self._sparse_arrays(selection, in_place)
            elif in_place and order is not None:
                arrays, within = (self.source,), order[begin:end]
            else:
                arrays, within = (self._dense_array(selection),), NO_ORDER
            size, n = end - begin, self.n_features
            yield Block(arrays, within, selection, size, n, sparse, self.labels)

    def _dense_array(self, selection: Selection) -> Any:
        if self._take:
            return _readable(self._take(selection))
        if self._direct and not self.sparse:
            return self.source[selection]
        if self.sparse:  # slicing costs more than a small batch does
            is_all = isinstance(selection, slice) and selection == slice(0, self.n_rows)
            chosen = self.source if is_all else self.source[selection]
            return _readable(chosen.toarray())
        if is_readable(self.source.T):
            return _gather(self.source, selection)
        return _readable(self.source[selection])

    def _sparse_arrays(self, selection: Selection, in_place: bool) -> Any:
        source = self.source
        if not in_place:
            source, selection = source[selection].astype(float), slice(0, self.n_rows)
            source.sum_duplicates()
        indices, indptr = map(np.ascontiguousarray, (source.indices, source.indptr))
        if isinstance(selection, slice):
            indptr = indptr[selection.start : selection.stop + 1]
            return (source.data, indices, indptr), NO_ORDER
        return (source.data, indices, indptr), selection


def is_readable(array: Any) -> bool:
    """Tell whether the kernels can read `array` where it lies."""
    flags = array.flags
    return bool(flags.c_contiguous and flags.aligned and array.dtype in _KERNEL_DTYPES)


def _readable(array: Any) -> Any:
    if is_readable(array):
        return array
    if is_readable(array.T):
        return _gather(array, slice(None))
    dtype = np.float32 if array.dtype == np.float32 else np.float64
    return np.array(array, dtype, order="C")


def _gather(array: Any, selection: Selection) -> Any:
    """Return ``array[selection]`` in C order, for a Fortran-ordered array of floats."""
    if isinstance(selection, slice):
        if array.shape[1] <= _FEW_COLUMNS:
            return np.ascontiguousarray(array[selection])
        selection = np.arange(*selection.indices(len(array)))
    out = np.empty((selection.size, array.shape[1]), array.dtype)
    gather_rows((array.T,), selection, out)
    return out


class Batch(NamedTuple):
    """Measurements: the rows, a column of `targets` for each model, and weights."""

    rows: Rows
    targets: Any  # two-dimensional, of any real dtype
    weights: Floats | None = None

    @property
    def n_counted(self) -> int:
        """The number of rows of positive weight."""
        weights = self.weights
        return self.rows.n_rows if weights is None else int(np.count_nonzero(weights))

    def counted_rows(self) -> Indices | None:
        """Return the rows of positive weight, or None for all; check the others."""
        if self.weights is None or self.weights.all():
            return None
        self.require_finite(np.flatnonzero(self.weights == 0))
        return np.flatnonzero(self.weights)

    def require_finite(self, order: Indices | None = None) -> None:
        """Raise if any of the rows named by `order`, or all, has NaN or infinity."""
        for block in self.rows.blocks(order, small=True):
            matrix, targets = block.matrix(), self.targets[block.selection]
            values = matrix.data if block.sparse else matrix
            if not (np.isfinite(values).all() and np.isfinite(targets).all()):
                for position in range(block.size):
                    block.require_finite(position)
                    require_finite(targets[position], "y", block.row_number(position))

    def feed(self, block: Block, target: int | slice = slice(None)) -> Feed:
        """Return the block's order, one target's values or all, and any weights."""
        y = np.ascontiguousarray(self.targets[:, target][block.selection], float)
        weights = NO_VALUES if self.weights is None else self.weights[block.selection]
        return block.order, y, weights
