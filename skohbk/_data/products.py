"""Products with X and its column moments: in double precision, and without a copy."""

from collections.abc import Sequence

import numpy as np

from .._errors import out_of_range
from .._kernels import products as kernels
from .._types import Floats, Indices, Linear
from .moments import Moments
from .rows import NO_VALUES, Block, Rows


def predict(
    rows: Rows, models: Sequence[Linear], order: Indices | None = None
) -> Floats:
    """Return a row for each model, of predictions for the rows in `order`, or all."""
    out, done = np.empty((len(models), rows.n_rows if order is None else order.size)), 0
    for block in rows.blocks(order, small=len(models) > 1, compact=True):
        done += block.size
        for model, values in zip(models, out[:, done - block.size : done], strict=True):
            if block.sparse:
                is_finite = kernels.sparse_forward(block.arrays, *model, values)
            else:
                is_finite = kernels.dense_forward(
                    block.arrays, NO_VALUES, *model, values
                )
            if not is_finite:
                block.require_finite(int(np.isfinite(values).argmin()))
                raise out_of_range()
    return out


def centred_product(rows: Rows, centre: Floats, coef: Floats) -> Floats:
    """Return ``(X - centre) @ coef``."""
    if rows.sparse:
        return predict(rows, [Linear(coef, -float(centre @ coef))])[0]
    out = np.empty(rows.n_rows)
    for block in rows.blocks():
        kernels.dense_forward(block.arrays, centre, coef, 0.0, out[block.selection])
    return out


def _add_transposed(
    block: Block, centre: Floats, values: Floats, sums: Floats, squares: Floats
) -> None:
    if block.sparse:
        kernels.sparse_transposed(block.arrays, values, sums)
    else:
        kernels.dense_transposed(block.arrays, centre, values, sums, squares)


def transposed_product(rows: Rows, centre: Floats, values: Floats) -> Floats:
    """Return ``values @ (X - centre)``, for rows that `predict` has accepted."""
    sums = np.zeros(rows.n_features)
    for block in rows.blocks():
        _add_transposed(block, centre, values[block.selection], sums, np.empty(0))
    return sums - values.sum() * centre if rows.sparse else sums


def column_moments(rows: Rows, weights: Floats, *of_targets: float) -> Moments:
    """Return the exact weighted moments of rows that `predict` has accepted."""
    n, weight = rows.n_features, weights.sum()
    origin, sums, squares, present = np.zeros((4, n))
    if not rows.sparse:
        # Sums about a real row do not cancel, and are exact in a constant column.
        origin = next(rows.blocks(np.array([weights.argmax()]))).row(0)[1]
        present += weight
    for block in rows.blocks(small=rows.sparse, canonical=True):
        block_weights = weights[block.selection]
        _add_transposed(block, origin, block_weights, sums, squares)
        if block.sparse:
            matrix = block.matrix()
            spread = np.repeat(block_weights, np.diff(matrix.indptr))
            present += np.bincount(matrix.indices, spread, n)
            spread = spread * matrix.data * matrix.data
            squares += np.bincount(matrix.indices, spread, n)
    offset = sums / weight
    variance = np.maximum(squares / weight - offset**2, 0.0)
    count = float(np.count_nonzero(weights))
    of_columns = origin + offset, variance, present / weight
    return Moments(count, weight, *of_columns, *of_targets)


def squared_norms(rows: Rows) -> Floats:
    """Return each row's squared norm, which is not finite for a bad row."""
    out = np.empty(rows.n_rows)
    for block in rows.blocks(small=True, canonical=True):
        matrix = block.matrix().astype(np.float64)
        with np.errstate(over="ignore"):
            out[block.selection] = (matrix * matrix).sum(axis=1)
        for position in np.flatnonzero(~np.isfinite(out[block.selection])):
            block.require_finite(int(position))
    return out
