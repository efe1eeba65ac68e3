"""A block of measurements as the kernels take it, and how they read its rows."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._base.jit import Out, helper, kernel, prefetch, vectorised
from .._base.types import ALL, Columns, Floats, Indices

NO_VALUES: Floats = np.empty(0)
_ENTRIES_AHEAD = 160
_FEW_ENTRIES = 512
CACHED_FEATURES = 1 << 15  # with more, it pays to prefetch them


class Block(NamedTuple):
    """Dense or CSR rows with their targets. All arrays are C-ordered."""

    values: Floats  # the rows, or CSR's data; of single or double precision
    indices: Indices | None  # None if dense; else sorted, and without duplicates
    indptr: Indices | None
    targets: Floats  # shape (n_rows, n_targets)
    weights: Floats  # empty if they are all 1; learners get only positive ones

    def cut(self, start: int, stop: int) -> "Block":
        """Return some of the rows, without copying them."""
        targets = self.targets[start:stop]
        weights = self.weights[start:stop]
        if self.indptr is None:
            return Block(self.values[start:stop], None, None, targets, weights)
        indptr = self.indptr[start : stop + 1]
        return Block(self.values, self.indices, indptr, targets, weights)

    def runs_by_weight(self) -> list["Block"]:
        """Cut the rows wherever weights turn from zero to positive, or back."""
        changes = np.flatnonzero(np.diff(self.weights > 0)) + 1
        edges = [0, *changes.tolist(), len(self.targets)]
        return [self.cut(start, stop) for start, stop in pairwise(edges)]

    def parts(self, most_rows: int) -> list["Block"]:
        """Cut the rows into blocks of at most so many."""
        starts = range(0, len(self.targets), most_rows)
        return [self.cut(start, start + most_rows) for start in starts]

    def as_dense(self, n_features: int) -> "Block":
        """Return the rows as an array."""
        values, indices, indptr, targets, weights = self
        if indices is None or indptr is None:
            return self
        X = np.zeros((len(targets), n_features), values.dtype)
        _fill(values, indices, indptr, X)
        return Block(X, None, None, targets, weights)

    def as_sparse(self) -> "Block":
        """Return the rows as CSR."""
        if self.indptr is not None:
            return self
        return Block(*csr_arrays(csr_array(self.values)), self.targets, self.weights)


def touched(indices: Indices | None, n_features: int) -> Columns:
    """Return columns that include these, in whichever form is quickest to copy."""
    if indices is None or indices.size >= n_features:
        return ALL
    if indices.size < max(n_features // 64, _FEW_ENTRIES):
        return indices
    is_touched = np.zeros(n_features, bool)
    is_touched[indices] = True
    return np.flatnonzero(is_touched)


def native(indices: Indices) -> Indices:
    """Return indices that kernels can read: contiguous, in native byte order."""
    if indices.dtype.isnative:
        return np.ascontiguousarray(indices)
    return indices.astype(indices.dtype.newbyteorder())


def csr_arrays(X: csr_array) -> tuple[Floats, Indices, Indices]:
    """Return the first three fields of a block."""
    return X.data, native(X.indices), X.indptr.astype(np.int64)


# Numba resolves the tests below as it compiles, so one source serves both kinds.


@helper
def get_row(
    values: Floats, indices: Indices | None, indptr: Indices | None, i: int
) -> tuple[Floats, Indices | None]:
    """Return a row's stored values, and their columns or None."""
    if values.ndim == 2:
        return values[i], None
    start, stop = indptr[i], indptr[i + 1]  # type: ignore[index]
    return values[start:stop], indices[start:stop]  # type: ignore[index]


@helper
def column_of(columns: Indices | None, k: int) -> np.uint64:
    """Return the column of a row's entry: unsigned, which spares a test for j < 0."""
    if columns is None:
        return np.uint64(k)
    return np.uint64(columns[k])


@kernel
def _fill(values: Floats, indices: Indices, indptr: Indices, X: Out) -> None:
    for i in range(len(X)):
        a, columns = get_row(values, indices, indptr, i)
        for k in range(a.size):
            X[i, column_of(columns, k)] = a[k]


@helper
def prefetch_ahead(table: Floats, indices: Indices, entry: int) -> None:
    """Start loading the table's row for a later entry, to hide the wait for memory."""
    prefetch(table, indices[np.uint64(min(entry + _ENTRIES_AHEAD, indices.size - 1))])


@helper
def weight_of(weights: Floats, i: int) -> float:
    """Return a row's weight."""
    return weights[i] if weights.size else 1.0


@vectorised
def dot_and_norm(a: Floats, columns: Indices | None, x: Floats) -> tuple[float, float]:
    """Return ``a @ x`` and ``a @ a``."""
    dot = 0.0
    norm = 0.0
    for k in range(a.size):
        entry = np.float64(a[k])
        dot += entry * x[column_of(columns, k)]
        norm += entry * entry
    return dot, norm
