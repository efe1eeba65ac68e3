"""Products with X and its column moments: in double precision, and without a copy."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from numba import float64, uint64
from scipy.sparse import csr_array

from .errors import out_of_range
from .jit import INPUT, VECTOR, compiled, readonly
from .layout import Floats, Indices
from .moments import Moments
from .rows import NO_VALUES, Block, Rows
from .simd import LANES, load, prefetch, total, wide
from .state import State


def _dense_forward(
    X: Floats, centre: Floats, coef: Floats, offset: float, out: Floats
) -> bool:
    n, check = X.shape[1], 0.0
    full = n - n % LANES
    for i in range(X.shape[0]):
        dots, dot = wide(0.0), offset
        for j in range(0, full, LANES):
            prefetch(X, i * n + j + 256)
            entries = load(dots, X, i * n + j)
            if centre.size:
                entries = entries - load(dots, centre, j)
            dots = dots + entries * load(dots, coef, j)
        for j in range(full, n):
            dot += (X[i, j] - centre[j] if centre.size else X[i, j]) * coef[j]
        out[i] = dot + total(dots)
        check += 0.0 * out[i]
    return check == 0.0


def _sparse_forward(
    data: Floats,
    indices: Indices,
    indptr: Indices,
    coef: Floats,
    offset: float,
    out: Floats,
) -> bool:
    check = 0.0
    for i in range(out.size):
        dot = offset
        for k in range(uint64(indptr[i]), uint64(indptr[i + 1])):
            j = uint64(indices[k])
            dot += data[k] * (coef[j] if j < uint64(coef.size) else np.nan)
        out[i] = dot
        check += 0.0 * out[i]
    return check == 0.0


@cache
def dense_forward(dtype: np.dtype[Any]) -> Callable[..., bool]:
    """Return a kernel for ``out = (X - centre) @ coef + offset``.

    Its `centre` may be empty, and it returns whether `out` is finite.
    """
    return compiled(_dense_forward, readonly(dtype, 2), INPUT, INPUT, float64, VECTOR)


def predict(rows: Rows, models: Sequence[tuple[Floats, float]]) -> Floats:
    """Return a row of predictions for each pair of coefficients and intercept."""
    out = np.empty((len(models), rows.n_rows))
    for block in rows.blocks(small=len(models) > 1):
        if block.sparse:
            arrays = block.arrays
            kernel = block.kernel(_sparse_forward, INPUT, float64, VECTOR)
        else:
            arrays = (*block.arrays, NO_VALUES)
            kernel = dense_forward(arrays[0].dtype)
        for (coef, intercept), values in zip(models, out, strict=True):
            values = values[block.selection]
            if not kernel(*arrays, coef, intercept, values):
                for position in np.flatnonzero(~np.isfinite(values)):
                    block.require_finite(int(position))
                raise out_of_range()
    return out


def predict_from_states(rows: Rows, states: Sequence[State]) -> Floats:
    """Return a row of predictions for each state, in O(nnz) for a few sparse rows."""
    if (columns := rows.few_columns()) is not None:
        X = rows.source
        arrays = (X.data, np.arange(columns.size), X.indptr)
        packed = Rows(csr_array(arrays, shape=(rows.n_rows, columns.size)))
        return predict(packed, [state.estimate_at(columns) for state in states])
    return predict(rows, [state.estimate() for state in states])


def centred_product(rows: Rows, centre: Floats, coef: Floats) -> Floats:
    """Return ``(X - centre) @ coef``."""
    if rows.sparse:
        product: Floats = predict(rows, [(coef, -float(centre @ coef))])[0]
        return product
    out = np.empty(rows.n_rows)
    for block in rows.blocks():
        X = block.arrays[0]
        dense_forward(X.dtype)(X, centre, coef, 0.0, out[block.selection])
    return out


def _dense_transposed(
    X: Floats, centre: Floats, values: Floats, sums: Floats, squares: Floats
) -> None:
    for i in range(uint64(X.shape[0])):
        value = values[i]
        for j in range(uint64(X.shape[1])):
            sums[j] += value * (X[i, j] - centre[j])
        for j in range(uint64(squares.size)):
            centred = X[i, j] - centre[j]
            squares[j] += (value * centred) * centred


def _sparse_transposed(
    data: Floats, indices: Indices, indptr: Indices, values: Floats, sums: Floats
) -> None:
    for i in range(values.size):
        value = values[i]
        for k in range(uint64(indptr[i]), uint64(indptr[i + 1])):
            sums[uint64(indices[k])] += value * data[k]


def _add_transposed(
    block: Block, centre: Floats, values: Floats, sums: Floats, squares: Floats
) -> None:
    if block.sparse:
        block.kernel(_sparse_transposed, INPUT, VECTOR)(*block.arrays, values, sums)
    else:
        kernel = block.kernel(_dense_transposed, INPUT, INPUT, VECTOR, VECTOR)
        kernel(*block.arrays, centre, values, sums, squares)


def transposed_product(rows: Rows, centre: Floats, values: Floats) -> Floats:
    """Return ``values @ (X - centre)``, for rows that `predict` has accepted."""
    sums = np.zeros(rows.n_features)
    for block in rows.blocks():
        _add_transposed(block, centre, values[block.selection], sums, np.empty(0))
    return sums - values.sum() * centre if rows.sparse else sums


def column_moments(rows: Rows, weights: Floats, target_mean: float) -> Moments:
    """Return the exact weighted moments of rows that `predict` has accepted."""
    n, weight = rows.n_features, weights.sum()
    origin, sums, squares, present = np.zeros((4, n))
    if not rows.sparse:
        # Sums about a real row do not cancel, and are exact in a constant column.
        origin = next(rows.blocks(np.array([weights.argmax()]))).values(0)
        present += weight
    for block in rows.blocks(small=rows.sparse):
        block_weights = weights[block.selection]
        _add_transposed(block, origin, block_weights, sums, squares)
        if block.sparse:
            matrix = block.matrix()
            spread = np.repeat(block_weights, np.diff(matrix.indptr))
            present += np.bincount(matrix.indices, spread, n)
            squares += np.bincount(
                matrix.indices, spread * matrix.data * matrix.data, n
            )
    offset = sums / weight
    variance = np.maximum(squares / weight - offset**2, 0.0)
    count = float(np.count_nonzero(weights))
    return Moments(
        count, weight, origin + offset, variance, present / weight, target_mean
    )


def squared_norms(rows: Rows) -> Floats:
    """Return each row's squared norm, which is not finite for a bad row."""
    out = np.empty(rows.n_rows)
    for block in rows.blocks(small=True):
        matrix = block.matrix().astype(np.float64)
        if block.sparse:
            matrix.sum_duplicates()
        with np.errstate(over="ignore"):
            out[block.selection] = (matrix * matrix).sum(axis=1)
        for position in np.flatnonzero(~np.isfinite(out[block.selection])):
            block.require_finite(int(position))
    return out
