"""Cut X into runs of rows that kernels can read, copying only what they cannot."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._base.ages import decay
from .._base.errors import RangeError, require_finite
from .._base.jit import Out, kernel
from .._base.settings import MOST_EXACT_FEATURES
from .._base.types import ALL, Columns, Floats, Indices, Linear, Table
from .block import NO_VALUES, Block, csr_arrays, dot_and_norm, get_row

Selection = slice | Indices

# A run is a few milliseconds of work, so that Ctrl-C gets through. If it must be
# copied, or is to be read several times, it fits in the processor's cache.
_VIEW_ENTRIES = 1 << 23
BUFFER_ENTRIES = 1 << 18
_MOST_ROWS = 1 << 16
_SUMMARY_ROWS = 1024  # with fewer, a wide summary spends too long on sweeping X'X
_MOST_HALFLIVES = 300  # by which a weight falls, so that it stays positive
_READABLE = np.dtype(np.float64), np.dtype(np.float32)


class Rows:
    """An array, a CSR matrix with checked indices, or anything indexed by rows.

    `take` returns the selected rows as an array, for sources that are neither.
    """

    labels: Sequence[object] = ()  # of the columns
    is_canonical = True  # whether sparse indices are sorted, without duplicates

    def __init__(
        self, source: Table, take: Callable[[Selection], Table] | None = None
    ) -> None:
        self.source = source
        self.n_rows, self.n_features = source.shape
        self.sparse = take is None and not isinstance(source, np.ndarray)
        self._take = take or source.__getitem__
        self._is_view = take is None and _is_readable(
            source.data if self.sparse else source
        )

    def runs(
        self, order: Indices | None = None, *, small: bool = False, dense: bool = False
    ) -> Iterator[tuple[Selection, Table]]:
        """Yield the rows in `order`, or all: their numbers, and an array or CSR matrix.

        `small` runs fit in the cache. `dense` ones are arrays, and suit a summary.
        """
        is_view = self._is_view and self.is_canonical and order is None
        entries = _VIEW_ENTRIES if is_view and not (small or dense) else BUFFER_ENTRIES
        width = self.n_features
        if self.sparse and not dense:
            width = int(self.source.indptr[-1]) // self.n_rows + 1
        length = min(_MOST_ROWS, max(1, entries // width))
        if dense and width <= MOST_EXACT_FEATURES:
            length = max(length, _SUMMARY_ROWS)
        total = self.n_rows if order is None else order.size
        for start in range(0, total, length):
            stop = min(start + length, total)
            selection = slice(start, stop) if order is None else order[start:stop]
            if not self.sparse:
                yield selection, readable(self._take(selection))
                continue
            if is_view:
                run = self._csr_view(start, stop)
            else:
                run = self.source[selection].astype(float)
                run.sum_duplicates()
            yield selection, run.toarray() if dense else run

    def _csr_view(self, start: int, stop: int) -> csr_array:
        source = self.source
        if stop - start == self.n_rows:
            return source
        # Slicing, or the constructor, would copy the entries.
        view = csr_array((stop - start, self.n_features))
        stored = slice(source.indptr[start], source.indptr[stop])
        view.data = source.data[stored]
        view.indices = source.indices[stored]
        view.indptr = source.indptr[start : stop + 1] - source.indptr[start]
        return view

    def columns(self) -> Columns:
        """Return the column of each sparse entry if those are few, and else `ALL`."""
        indices = self.stored_columns()
        if indices is None or 4 * indices.size >= self.n_features:
            return ALL
        return indices

    def stored_columns(self) -> Indices | None:
        """Return the column of each entry, if they are sparse."""
        return self.source.indices[: self.source.indptr[-1]] if self.sparse else None

    def only(self, columns: Indices) -> "Rows":
        """Return sparse rows in these sorted columns, which hold all their entries."""
        places = np.zeros(self.n_features, self.source.indices.dtype)
        places[columns] = np.arange(columns.size)
        indices = places[self.stored_columns()]
        arrays = self.source.data[: indices.size], indices, self.source.indptr
        rows = Rows(csr_array(arrays, (self.n_rows, columns.size)))
        rows.is_canonical = self.is_canonical
        return rows

    def one_column_each(self) -> "Rows":
        """Return sparse rows with a column of its own for each entry."""
        indptr = self.source.indptr
        arrays = self.source.data[: indptr[-1]], np.arange(indptr[-1]), indptr
        return Rows(csr_array(arrays, (self.n_rows, max(1, indptr[-1]))))

    def predict(self, models: Sequence[Linear], order: Indices | None = None) -> Floats:
        """Return a row for each model, of predictions for the rows in `order`."""
        out = np.empty((len(models), self.n_rows if order is None else order.size))
        start = 0
        for _, run in self.runs(order, small=len(models) > 1):
            stop = start + run.shape[0]
            arrays = _arrays(run)
            for model, predictions in zip(models, out[:, start:stop], strict=True):
                if not forward(*arrays, model.coef, model.intercept, predictions):
                    self.require_finite(order)
                    raise RangeError
            start = stop
        return out

    def require_finite(self, order: Indices | None = None) -> None:
        """Raise if any of the rows in `order`, or of all, holds NaN or infinity."""
        for selection, run in self.runs(order, small=True):
            if not np.isfinite(run.data if self.sparse else run).all():
                entries = csr_array(run).tocoo()
                first = np.isfinite(entries.data).argmin()
                row = np.arange(self.n_rows)[selection][entries.row[first]]
                column = entries.col[first]
                label = list(self.labels)[column : column + 1]
                require_finite(entries.data[first], "X", row, label)


@kernel
def forward(
    values: Floats,
    indices: Indices | None,
    indptr: Indices | None,
    coef: Floats,
    intercept: float,
    out: Out,
) -> bool:
    """Set ``out = X @ coef + intercept``, and tell whether that is finite."""
    is_finite = True
    for i in range(out.size):
        a, columns = get_row(values, indices, indptr, i)
        dot, _ = dot_and_norm(a, columns, coef)
        out[i] = dot + intercept
        is_finite &= abs(out[i]) < np.inf
    return is_finite


def _arrays(run: Table) -> tuple[Floats, Indices | None, Indices | None]:
    return (run, None, None) if isinstance(run, np.ndarray) else csr_arrays(run)


def _is_readable(array: Floats) -> bool:
    flags = array.flags
    return array.dtype in _READABLE and flags.c_contiguous and flags.aligned


def readable(array: Floats) -> Floats:
    """Return an array that kernels can read: itself, or a copy."""
    if _is_readable(array):
        return array
    return np.array(
        array, np.float32 if array.dtype == np.float32 else float, order="C"
    )


class Batch(NamedTuple):
    """Measurements: the rows, a column of `targets` for each model, and weights."""

    rows: Rows
    targets: Floats  # two-dimensional, of any real dtype
    weights: Floats | None = None

    @classmethod
    def of(cls, block: Block, n_features: int) -> "Batch":
        """Undo `blocks`, for one block."""
        X, indices, indptr, targets, weights = block
        if indices is not None and indptr is not None:
            stored = slice(indptr[0], indptr[-1])
            arrays = X[stored], indices[stored], indptr - indptr[0]
            X = csr_array(arrays, (len(targets), n_features))
        return cls(Rows(X), targets, weights if weights.size else None)

    @property
    def n_counted(self) -> int:
        """The number of rows of positive weight."""
        if self.weights is None:
            return self.rows.n_rows
        return int(np.count_nonzero(self.weights))

    def all_weights(self) -> Floats:
        """Return a weight for each row."""
        return np.ones(self.rows.n_rows) if self.weights is None else self.weights

    def with_targets(self, columns: list[Floats]) -> "Batch":
        """Return the same rows with other targets."""
        return self._replace(targets=np.transpose(columns))

    def weights_by_age(self, halflife: float | None) -> Floats:
        """Return the weights as they fade."""
        weights = self.all_weights()
        if halflife:
            oldest = _MOST_HALFLIVES * halflife
            later_rows = np.count_nonzero(weights) - np.cumsum(weights > 0)
            weights = weights * decay(np.minimum(later_rows, oldest), halflife)
        return weights

    def counted_rows(self) -> Indices | None:
        """Return the rows of positive weight, or None for all; check the others."""
        if self.weights is None or self.weights.all():
            return None
        self.rows.require_finite(np.flatnonzero(self.weights == 0))
        return np.flatnonzero(self.weights)

    def blocks(self, order: Indices | None, dense: bool) -> Iterator[Block]:
        """Yield the measurements in `order`, or all."""
        for selection, run in self.rows.runs(order, dense=dense):
            targets = readable(self.targets[selection].astype(float, copy=False))
            weights = NO_VALUES if self.weights is None else self.weights[selection]
            yield Block(*_arrays(run), targets, weights)

    def require_finite(self) -> None:
        """Raise if a row, or a target of positive weight, holds NaN or infinity."""
        self.rows.require_finite()
        is_missing = ~np.isfinite(self.targets).all(axis=1)
        for row in np.flatnonzero(is_missing & (self.all_weights() > 0)):
            require_finite(self.targets[row], "y", int(row))

    def require_weight(self) -> None:
        """Raise if no row has any."""
        if not self.n_counted:
            raise ValueError("Sample weights are all zero, so there is nothing to fit.")

    @contextmanager
    def naming_bad_values(
        self, refusal: type[ValueError] = RangeError
    ) -> Iterator[None]:
        """Turn a `refusal` into an error that names the NaN or infinity, if any."""
        try:
            yield
        except refusal:
            self.require_finite()
            raise
