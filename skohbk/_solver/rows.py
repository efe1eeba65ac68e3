"""Hand the rows of X to the kernels in blocks, copying only what they cannot read."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import types
from scipy.sparse import csr_array

from .errors import require_finite
from .gather import gather
from .jit import compiled, readonly
from .layout import Floats, Indices

NO_ORDER: Indices = np.empty(0, np.int64)
NO_VALUES: Floats = np.empty(0)

Selection = slice | Indices

_VIEW_ENTRIES = 1 << 23  # a few milliseconds of work, so that Ctrl-C gets through
_VIEW_ROWS = 1 << 16
BUFFER_ENTRIES = 1 << 18


class Block(NamedTuple):
    """Some rows in a form that the kernels read."""

    arrays: tuple[Any, ...]  # (X,), or (data, indices, indptr)
    order: Indices  # which of the arrays' rows; empty for all, in turn
    selection: Selection  # the same rows, numbered as in the whole input
    size: int
    n_features: int

    @property
    def sparse(self) -> bool:
        """Whether the arrays are CSR."""
        return len(self.arrays) == 3

    def kernel(self, function: Callable[..., Any], *rest: Any) -> Callable[..., Any]:
        """Return `function` compiled for these arrays followed by the types `rest`."""
        return compiled(function, *_array_types(*[a.dtype for a in self.arrays]), *rest)

    def row_number(self, position: int) -> int:
        """Return a row's index in the whole input."""
        if isinstance(self.selection, slice):
            return int(self.selection.start + position)
        return int(self.selection[position])

    def matrix(self) -> Any:
        """Return the rows as a NumPy or CSR array, a view where possible."""
        if not self.sparse:
            return self.arrays[0][self.order] if self.order.size else self.arrays[0]
        data, indices, indptr = self.arrays
        stored = slice(indptr[0], indptr[-1])
        arrays = (data[stored], indices[stored], indptr - indptr[0])
        matrix = csr_array(arrays, shape=(indptr.size - 1, self.n_features))
        return matrix[self.order] if self.order.size else matrix

    def values(self, position: int) -> Floats:
        """Return the stored values of one row."""
        row = self.order[position] if self.order.size else position
        if not self.sparse:
            return np.array(self.arrays[0][row], np.float64)
        data, indices, indptr = self.arrays
        stored = slice(indptr[row], indptr[row + 1])
        if ((indices[stored] < 0) | (indices[stored] >= self.n_features)).any():
            raise ValueError(
                f"Row {self.row_number(position)} of the sparse X has a column index "
                f"outside its {self.n_features} columns."
            )
        return np.array(data[stored], np.float64)

    def require_finite(self, position: int) -> None:
        """Raise if one row holds NaN or infinity."""
        require_finite(self.values(position), "X", self.row_number(position))

    def canonical(self) -> "Block":
        """Return a copy of a sparse block with sorted indices and no duplicates."""
        matrix = self.matrix().copy()
        matrix.sum_duplicates()
        arrays = (matrix.data, matrix.indices, matrix.indptr)
        return self._replace(arrays=arrays, order=NO_ORDER)


@cache
def _array_types(*dtypes: np.dtype[Any]) -> tuple[types.Array, ...]:
    return tuple(readonly(dtype, 2 if len(dtypes) == 1 else 1) for dtype in dtypes)


class Rows:
    """An array, a CSR matrix, or anything that can be indexed by rows.

    `take` returns the selected rows as an array, for sources that are neither.
    """

    def __init__(
        self, source: Any, take: Callable[[Selection], Any] | None = None
    ) -> None:
        self.source, self._take = source, take
        self.n_rows, self.n_features = source.shape
        self.sparse = take is None and not isinstance(source, np.ndarray)
        self._direct = take is None and is_readable(
            source.data if self.sparse else source
        )
        width = source.indptr[-1] // self.n_rows if self.sparse else self.n_features
        self._width = max(1, int(width))

    def blocks(
        self, order: Indices | None = None, *, small: bool = False
    ) -> Iterator[Block]:
        """Yield the rows named by `order`, or all; `small` blocks are cheap to copy."""
        entries = _VIEW_ENTRIES if self._direct and not small else BUFFER_ENTRIES
        length = min(_VIEW_ROWS, max(1, entries // self._width))
        total = self.n_rows if order is None else order.size
        for begin in range(0, total, length):
            end = min(begin + length, total)
            selection = slice(begin, end) if order is None else order[begin:end]
            arrays, within = self._fetch(selection)
            yield Block(arrays, within, selection, end - begin, self.n_features)

    def few_columns(self) -> Indices | None:
        """Return sparse rows' column indices, if valid and far fewer than n."""
        if not (
            self.sparse and 0 < 16 * self.source.indices.size < self.n_features - 4096
        ):
            return None
        columns: Indices = self.source.indices
        return (
            columns if 0 <= columns.min() <= columns.max() < self.n_features else None
        )

    def _fetch(self, selection: Selection) -> tuple[tuple[Any, ...], Indices]:
        source = self.source
        if not self.sparse:
            if self._direct and not isinstance(selection, slice):
                return (source,), selection
            rows = self._take(selection) if self._take else _take(source, selection)
            return (_readable(rows),), NO_ORDER
        if not self._direct:
            source, selection = source[selection], slice(0, self.n_rows)
        data = _readable(source.data)
        indices, indptr = map(np.ascontiguousarray, (source.indices, source.indptr))
        if isinstance(selection, slice):
            indptr = indptr[selection.start : selection.stop + 1]
            return (data, indices, indptr), NO_ORDER
        return (data, indices, indptr), selection


def _take(array: Any, selection: Selection) -> Any:
    if array.flags.c_contiguous or not is_readable(array.T):
        return array[selection]
    return gather(array, selection)


_KERNEL_DTYPES = (np.dtype(np.float64), np.dtype(np.float32))


def is_readable(array: Any) -> bool:
    """Tell whether the kernels can read `array` where it lies."""
    flags = array.flags
    return bool(flags.c_contiguous and flags.aligned and array.dtype in _KERNEL_DTYPES)


def _readable(array: Any) -> Any:
    if is_readable(array):
        return array
    if is_readable(array.T):
        return gather(array, slice(None))
    dtype = np.float32 if array.dtype == np.float32 else np.float64
    return np.array(array, dtype, order="C")


class Batch(NamedTuple):
    """Measurements: the rows, a column of `targets` for each state, and weights."""

    rows: Rows
    targets: Any  # two-dimensional, of any real dtype
    weights: Floats | None = None

    def weighted_rows(self) -> Indices | None:
        """Return the rows of positive weight, or None for all; check the others."""
        if self.weights is None or self.weights.all():
            return None
        for block in self.rows.blocks(np.flatnonzero(self.weights == 0), small=True):
            matrix = block.matrix()
            require_finite(matrix.data if block.sparse else matrix, "X")
            require_finite(self.targets[block.selection], "y")
        return np.flatnonzero(self.weights)

    def weights_of(self, block: Block) -> Floats:
        """Return the block's weights, or an empty array if there are none."""
        if self.weights is None:
            return NO_VALUES
        return np.ascontiguousarray(self.weights[block.selection])

    def targets_of(self, block: Block, column: int) -> Floats:
        """Return one target's values on the block."""
        return np.ascontiguousarray(self.targets[:, column][block.selection], float)
