"""Products with X, checks of its indices, and copies out of column order."""

from numba import int32, uint64

from .._types import Floats, Indices
from .compiling import Kernel, Out, Stored
from .simd import (
    LANES,
    LINE,
    READ_AHEAD,
    fma,
    item,
    padded,
    prefetch,
    total,
    view,
    wide,
)
from .step import LARGEST_SQUARE

LARGEST = LARGEST_SQUARE**0.5
_BAND = LINE  # columns copied together, so that each write fills a cache line
_CHECKED_ROWS = 32  # at a time: enough to vectorise, and few enough to stay in cache

CANONICAL, UNSORTED, BAD_INDEX, BAD_POINTER = range(4)


@Kernel
def dense_forward(
    matrix: Stored, centre: Floats, coef: Floats, offset: float, out: Out
) -> bool:
    """Set ``out = (X - centre) @ coef + offset``, and tell whether that is finite.

    `centre` may be empty.
    """
    X, n, check = matrix[0], matrix[0].shape[1], 0.0
    coef = view(coef, 0, n)
    for i in range(X.shape[0]):
        row, dots = view(X, i * n, n), wide(0.0)
        for j in range(0, n, LANES):
            prefetch(row, j + READ_AHEAD)
            a = padded(row, j) - padded(centre, j) if centre.size else padded(row, j)
            dots = fma(a, padded(coef, j), dots)
        out[i] = offset + total(dots)
        check += 0.0 * out[i]
    return check == 0.0


@Kernel
def sparse_forward(matrix: Stored, coef: Floats, offset: float, out: Out) -> bool:
    """Set ``out = X @ coef + offset``, and tell whether that is finite."""
    (data, indices, indptr), check = matrix, 0.0
    for i in range(out.size):
        dot = offset
        for k in range(uint64(indptr[i]), uint64(indptr[i + 1])):
            dot += data[k] * coef[uint64(indices[k])]
        out[i] = dot
        check += 0.0 * dot
    return check == 0.0


@Kernel
def dense_transposed(
    matrix: Stored, centre: Floats, values: Floats, sums: Out, squares: Out
) -> None:
    """Add ``values @ (X - centre)`` to `sums`; likewise `squares`, unless empty."""
    X = matrix[0]
    for i in range(uint64(X.shape[0])):
        value = values[i]
        for j in range(uint64(X.shape[1])):
            sums[j] += value * (X[i, j] - centre[j])
        for j in range(uint64(squares.size)):
            centred = X[i, j] - centre[j]
            squares[j] += (value * centred) * centred


@Kernel
def sparse_transposed(matrix: Stored, values: Floats, sums: Out) -> None:
    """Add ``values @ X`` to `sums`."""
    data, indices, indptr = matrix
    for i in range(values.size):
        value = values[i]
        for k in range(uint64(indptr[i]), uint64(indptr[i + 1])):
            sums[uint64(indices[k])] += value * data[k]


@Kernel
def are_moderate(X: Floats, y: Floats) -> bool:
    """Tell whether all values are finite, and small enough to be squared and summed."""
    outsiders = 0
    for k in range(X.size):
        outsiders += not abs(item(X, k)) < LARGEST
    for k in range(y.size):
        outsiders += not abs(y[k]) < LARGEST
    return outsiders == 0


@Kernel
def inspect_indices(structure: Stored, n: int) -> int:
    """Tell if ``(indices, indptr)``, for rows of length `n`, is safe and sorted."""
    (indices, indptr), n_rows = structure, structure[1].size - 1
    broken = indptr[0] < 0 or indptr[-1] > indices.size
    for i in range(n_rows):
        broken |= indptr[i] > indptr[i + 1]
    if broken:
        return BAD_POINTER
    if indptr[0] == indptr[-1]:
        return CANONICAL
    least = most = indices[indptr[0]]
    is_sorted, one = True, uint64(1)
    for row in range(0, n_rows, _CHECKED_ROWS):
        last_row, falls = min(row + _CHECKED_ROWS, n_rows), int32(0)
        begin, end = uint64(max(indptr[row], indptr[0] + 1)), uint64(indptr[last_row])
        later = uint64(indptr[min(last_row + _CHECKED_ROWS, n_rows)])
        for k in range(end, later, uint64(LINE)):
            prefetch(indices, k)
        for k in range(begin, end):  # which also counts the falls from row to row
            least, most = min(least, indices[k]), max(most, indices[k])
            falls = int32(falls + (indices[k] <= indices[k - one]))
        for i in range(row, last_row):
            if indptr[0] < indptr[i] < indptr[i + 1]:
                falls = int32(falls - (indices[indptr[i]] <= indices[indptr[i] - 1]))
        is_sorted &= falls == 0
    if least < 0 or most >= n:
        return BAD_INDEX
    return CANONICAL if is_sorted else UNSORTED


@Kernel
def gather_rows(matrix: Stored, rows: Indices, out: Out) -> None:
    """Set ``out = X[rows]``, where `matrix` holds ``X.T``."""
    columns, n = matrix[0], len(matrix[0])
    for first in range(0, n - n % _BAND, _BAND):
        for i in range(uint64(rows.size)):
            row = uint64(rows[i])
            for j in range(_BAND):
                out[i, uint64(first + j)] = columns[uint64(first + j), row]
    for i in range(uint64(rows.size)):
        for j in range(uint64(n - n % _BAND), uint64(n)):
            out[i, j] = columns[j, uint64(rows[i])]
