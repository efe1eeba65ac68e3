"""Copy rows out of a table that is stored column by column."""

from typing import Any

import numpy as np
from numba import from_dtype, uint64

from .jit import compiled, readonly
from .layout import Indices

_BAND = 8  # columns copied together, so that each write fills a cache line
_FEW_COLUMNS = 128  # NumPy is quicker at reading this many in order


def gather(array: Any, selection: slice | Indices) -> Any:
    """Return ``array[selection]`` in C order, for a Fortran-ordered array of floats."""
    if isinstance(selection, slice):
        if array.shape[1] <= _FEW_COLUMNS:
            return np.ascontiguousarray(array[selection])
        selection = np.arange(*selection.indices(len(array)))
    out = np.empty((selection.size, array.shape[1]), array.dtype)
    types = (readonly(out.dtype, 2), readonly(np.int64), from_dtype(out.dtype)[:, ::1])
    compiled(_gather, *types)(array.T, selection, out)
    return out


def _gather(columns: Any, rows: Indices, out: Any) -> None:
    n = len(columns)
    for first in range(0, n - n % _BAND, _BAND):
        for i in range(uint64(rows.size)):
            row = uint64(rows[i])
            for j in range(_BAND):
                out[i, uint64(first + j)] = columns[uint64(first + j), row]
    for i in range(uint64(rows.size)):
        for j in range(uint64(n - n % _BAND), uint64(n)):
            out[i, j] = columns[j, uint64(rows[i])]
