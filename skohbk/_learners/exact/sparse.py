"""Summarise sparse rows, at O(non-zeros**2) a row and one sweep over X'X a block.

Centring would fill the rows, so their products are summed as they are, and centred
afterwards. That cancels at most one bit, except in columns that most rows store, such
as a timestamp. Those are shifted to their mean first.
"""

import numpy as np

from ..._base.ages import decay
from ..._base.jit import Out, kernel
from ..._base.types import Floats, Indices
from ..._data.block import Block, column_of, get_row
from .summary import (
    HIGHEST,
    LOWEST,
    MEAN,
    REMAINDER,
    SQUARES,
    Summary,
    add_outer_product,
)

_LEAST_ROWS = 64  # for fewer, the sweep over X'X costs more than dense rows do
_MOST_DENSITY = 0.2  # beyond this, BLAS is quicker on dense rows
MOST_ROWS = 1 << 14  # at a time, or the rounding errors of equal terms would add up

# The rows of a survey of the stored entries. GAPS sums their weighted gaps from the
# FIRST, so that the mean of a constant column is exact.
_COUNT, _WEIGHT, _FIRST, _GAPS, _LOWEST, _HIGHEST = range(6)


def is_worth_it(block: Block, n_features: int) -> bool:
    """Tell whether a block's rows are sparse, and quicker to add as such."""
    n_rows = len(block.targets)
    if block.indptr is None or n_rows < _LEAST_ROWS:
        return False
    n_entries = block.indptr[-1] - block.indptr[0]
    return bool(0 < n_entries < _MOST_DENSITY * n_rows * n_features)


def summary_of(block: Block, n: int, halflife: float) -> Summary:
    """Return the summary of sparse rows that have `n` features."""
    values, indices, indptr, Y, given = block
    n_rows, n_targets = Y.shape
    weights = decay(np.arange(n_rows - 1.0, -1.0, -1.0), halflife)
    if given.size:
        weights *= given
    weight = weights.sum()
    summary = Summary.empty(n, n_targets)
    totals, moments, products = summary
    totals[:] = n_rows, weight, values.itemsize == 4

    survey = np.zeros((n, 6))
    _survey(values, indices, indptr, weights, survey)
    count, stored_weight, first, gaps, lowest, highest = survey.T
    has_zeros = count < n_rows
    moments[LOWEST] = np.append(
        np.where(has_zeros, lowest.clip(max=0), lowest), Y.min(0)
    )
    moments[HIGHEST] = np.append(
        np.where(has_zeros, highest.clip(0), highest), Y.max(0)
    )

    shifted = np.flatnonzero(stored_weight > weight / 2)
    shift = moments[MEAN]
    shift[shifted] = first[shifted] + gaps[shifted] / stored_weight[shifted]
    shift[n:] = Y[0] + weights @ (Y - Y[0]) / weight
    target_gaps = Y - shift[n:]
    sums = np.append(np.zeros(n), weights @ target_gaps)
    slots = np.full(n, -1)
    slots[shifted] = np.arange(shifted.size)
    columns = np.append(shifted, np.zeros(n, int))
    row = np.empty(columns.size)
    _add_products(
        values, indices, indptr, target_gaps, weights, shift, slots,
        shifted.size, columns, row, sums, products,
    )  # fmt: skip

    offset = moments[REMAINDER] = sums / weight
    add_outer_product(products, products, 0.0, -sums, offset, products)
    of_targets = weights @ np.square(target_gaps - offset[n:])
    moments[SQUARES] = np.append(products[:n].diagonal(), of_targets).clip(0)
    return summary


@kernel
def _survey(
    values: Floats, indices: Indices, indptr: Indices, weights: Floats, survey: Out
) -> None:
    for i in range(weights.size):
        a, columns = get_row(values, indices, indptr, i)
        for k in range(a.size):
            found = survey[column_of(columns, k)]
            if not found[_COUNT]:
                found[_FIRST] = found[_LOWEST] = found[_HIGHEST] = a[k]
            found[_COUNT] += 1.0
            found[_WEIGHT] += weights[i]
            found[_GAPS] += weights[i] * (a[k] - found[_FIRST])
            found[_LOWEST] = min(found[_LOWEST], a[k])
            found[_HIGHEST] = max(found[_HIGHEST], a[k])


@kernel
def _add_products(
    values: Floats,
    indices: Indices,
    indptr: Indices,
    target_gaps: Floats,
    weights: Floats,
    shift: Floats,
    slots: Indices,
    n_shifted: int,
    columns: Out,
    row: Out,
    sums: Out,
    products: Out,
) -> None:
    """Sum the shifted rows and their products.

    `row` and `columns` are scratch space for one row. The shifted columns come first
    there, each at its place in `slots`.
    """
    n = slots.size
    for i in range(weights.size):
        a, stored = get_row(values, indices, indptr, i)
        for k in range(n_shifted):
            row[k] = -shift[columns[k]]
        size = n_shifted
        for k in range(a.size):
            j = column_of(stored, k)
            if slots[j] >= 0:
                row[slots[j]] += a[k]
            else:
                row[size] = a[k]
                columns[size] = j
                size += 1
        for k in range(size):
            j = np.uint64(columns[k])
            weighted = weights[i] * row[k]
            sums[j] += weighted
            for t in range(target_gaps.shape[1]):
                products[n + t, j] += weighted * target_gaps[i, t]
            line = products[j]
            for m in range(np.uint64(k), np.uint64(size)):
                other = np.uint64(columns[m])
                if other >= j:  # only the upper triangle is kept
                    line[other] += weighted * row[m]
                else:
                    products[other, j] += weighted * row[m]
