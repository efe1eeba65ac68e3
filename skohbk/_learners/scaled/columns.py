"""What the scaled step does to each column of a row.

These loops take a `table` with a column for each entry of the row, and so vectorise.
For a dense row that is the learner's own. A sparse row's is gathered from it.

A column's mean and variance cover the values that it stores. It is centred only while
every row has stored it, which keeps a sparse step at O(non-zeros).

On dense rows `columns` is None and all columns have the same weight, so the compiler
lifts most divisions out of the loops.
"""

from math import exp, log, sqrt

import numpy as np

from ..._base.jit import helper, vectorised
from ..._base.types import TINY, Floats, Indices
from ..._data.block import column_of
from .state import (
    AGE,
    AVERAGE,
    COEF,
    COUNT,
    DENSITY,
    JITTER,
    MEAN,
    N_FIELDS,
    ORIGIN,
    VARIANCE,
    WEIGHT,
    RowTerms,
    ScaledState,
)

# A column seen in fewer rows is scaled up no further than a typical one: its values may
# have been small by chance. Nor is it part of the mean row: fresh rows lack such
# columns, so a bias that they absorbed would move the intercept the wrong way.
BARELY_SEEN = 3.49  # no simple fraction, so that rounding never decides


@helper
def gather(
    a: Floats, columns: Indices, state: ScaledState, memory: Floats, table: Floats
) -> None:
    """Copy a sparse row's features to the table, and note the new ones."""
    used = state.used
    for k in range(a.size):
        j = column_of(columns, k)
        for field in range(N_FIELDS):
            table[field, k] = memory[j, field]
        if memory[j, COUNT] == 0.0:
            state.used += 1.0
            state.first_logs += 2.0 * log(abs(a[k])) if a[k] else 0.0
    if state.used > used:
        state.typical_square = exp(state.first_logs / state.used)


@helper
def scatter(columns: Indices, table: Floats, memory: Floats) -> None:
    """Undo `gather`."""
    for k in range(columns.size):
        for field in range(ORIGIN):
            memory[column_of(columns, k), field] = table[field, k]


@helper
def _column_weights(
    table: Floats, k: int, columns: Indices | None, terms: RowTerms
) -> tuple[float, float, bool]:
    """Return a column's weight, that in the mean row, and whether it is centred."""
    if columns is None:
        return terms.total, terms.total, True
    count = table[COUNT, k]
    column_weight = table[WEIGHT, k]
    return (
        column_weight,
        column_weight * (count > BARELY_SEEN),
        count >= terms.centred_at,
    )


@vectorised
def take_in(
    a: Floats,
    columns: Indices | None,
    terms: RowTerms,
    state: ScaledState,
    table: Floats,
    metrics: Floats,
) -> tuple[float, float, float, float, float, int]:
    """Take a row into the moments, and fill `metrics` for its columns.

    Return its products with the iterate and the average; its squared length as it is,
    when standardised, and in the metric; and how many of its columns are centred.
    """
    coef_sum = average_sum = dot = average_dot = raw_norm = length = norm = 0.0
    n_centred = 0
    for k in range(a.size):
        entry = np.float64(a[k])
        earlier = was_in_mean = terms.earlier_total
        count = terms.number
        if columns is not None:
            earlier, was_in_mean, _ = _column_weights(table, k, columns, terms)
            count = table[COUNT, k] + 1.0
            table[COUNT, k] = count
            table[WEIGHT, k] = earlier + terms.weight
        column_weight, in_mean, is_centred = _column_weights(table, k, columns, terms)
        old_mean = table[MEAN, k]
        mean, variance, precision, ratio = _updated(
            entry, old_mean, table[VARIANCE, k], column_weight, is_centred, terms
        )
        # As in normalised AdaGrad: 1 / (variance * sqrt(rows that have the column)).
        rows = terms.rows * terms.per_total * column_weight
        if columns is None:  # its zeros count as absent entries, as in a sparse row
            presence = 1.0 if entry != 0.0 else terms.zero_share
            density = table[DENSITY, k]
            density += terms.weight * terms.per_total * (presence - density)
            table[DENSITY, k] = density
            precision *= density
            rows *= density
        metric = precision * (1.0 / sqrt(max(1.0, rows)))

        # What was learned while the column hardly varied can be huge at its true
        # scale. So it is kept in proportion to the old rows' share of the squares.
        is_outgrown = ratio * (count - 1.0) < terms.outgrown * count
        kept = (
            ratio * (1.0 - terms.weight * (1.0 / column_weight)) if is_outgrown else 1.0
        )
        coef = table[COEF, k]
        average = table[AVERAGE, k]
        oldest = max(1.0, terms.horizon * terms.per_total * column_weight)
        table[AGE, k] = min(table[AGE, k] * ratio + 1.0, oldest)
        table[COEF, k] = kept * coef
        table[AVERAGE, k] = kept * average
        table[MEAN, k] = mean
        table[VARIANCE, k] = variance
        metrics[k] = metric

        sum_change = kept * in_mean * mean - was_in_mean * old_mean
        centred = entry - mean if is_centred else entry
        coef_sum += coef * sum_change
        average_sum += average * sum_change
        dot += kept * coef * entry
        average_dot += kept * average * entry
        raw_norm += entry * entry
        length += precision * centred * centred
        norm += metric * centred * centred
        n_centred += is_centred
    state.weight = terms.total
    state.coef_sum += coef_sum
    state.average_sum += average_sum
    return dot, average_dot, raw_norm, length, norm, n_centred


@helper
def _updated(
    entry: float,
    mean: float,
    variance: float,
    column_weight: float,
    is_centred: bool,
    terms: RowTerms,
) -> tuple[float, float, float, float]:
    """Do Welford's update of a column, whose `column_weight` includes this row.

    Return the mean, the variance, one over the squared scale, which is 0 if the column
    is constant, and the old squared scale as a share of the new.
    """
    per_weight = 1.0 / column_weight
    share = terms.weight * per_weight
    before = variance if is_centred else variance + mean * mean
    gap = entry - mean
    mean += share * gap
    variance += share * ((1.0 - share) * (gap * gap) - variance)
    after = variance if is_centred else variance + mean * mean

    padding = terms.ridge * per_weight + terms.common_scale + TINY
    is_rare = (not is_centred) & (
        terms.rows * terms.per_total < BARELY_SEEN * per_weight
    )
    padding += terms.own_scale * max(0.0, terms.typical_square - after) * is_rare
    precision = 1.0 / (terms.own_scale * after + padding)
    precision *= after > (JITTER * mean) * (JITTER * mean)
    return mean, variance, precision, (terms.own_scale * before + padding) * precision


@vectorised
def move(
    a: Floats,
    columns: Indices | None,
    step: float,
    terms: RowTerms,
    state: ScaledState,
    table: Floats,
    metrics: Floats,
) -> None:
    """Step along the centred row, in the metric, and bring the average along."""
    coef_sum = average_sum = 0.0
    for k in range(a.size):
        _, in_mean, is_centred = _column_weights(table, k, columns, terms)
        mean = table[MEAN, k]
        change = _scaled(step, metrics[k], a[k] - mean if is_centred else a[k])
        coef = table[COEF, k] + change
        # Each iterate counts in proportion to its age.
        share = 2.0 / (max(table[AGE, k], 1.0) + 1.0)
        average_change = share * (coef - table[AVERAGE, k])
        table[COEF, k] = coef
        table[AVERAGE, k] += average_change
        coef_sum += change * (in_mean * mean)
        average_sum += average_change * (in_mean * mean)
    state.coef_sum += coef_sum
    state.average_sum += average_sum


@helper
def _scaled(step: float, metric: float, value: float) -> float:
    return step * (metric * value)  # in this order, it cannot overflow


@vectorised
def pull_to_zero(
    a: Floats,
    columns: Indices | None,
    intercept: float,
    step: float,
    damping: float,
    terms: RowTerms,
    state: ScaledState,
    table: Floats,
    metrics: Floats,
) -> None:
    """Project on "the intercept is zero", along the mean row.

    The `intercept` is that from before the `step`, which is still to be taken.
    """
    norm = damping
    for k in range(a.size):
        _, in_mean, is_centred = _column_weights(table, k, columns, terms)
        mean = table[MEAN, k]
        direction = metrics[k] * (mean if is_centred else a[k])
        norm += direction * mean * (in_mean * terms.per_total)
        intercept -= _scaled(step, metrics[k], a[k] - mean) * mean * is_centred
    pull = intercept / norm
    coef_sum = 0.0
    for k in range(a.size):
        _, in_mean, is_centred = _column_weights(table, k, columns, terms)
        mean = table[MEAN, k]
        change = _scaled(pull, metrics[k], mean if is_centred else a[k])
        table[COEF, k] += change
        coef_sum += change * (in_mean * mean)
    state.coef_sum += coef_sum


@vectorised
def penalise(
    a: Floats,
    columns: Indices | None,
    penalty: float,
    terms: RowTerms,
    state: ScaledState,
    table: Floats,
    metrics: Floats,
) -> None:
    """Step down the ridge penalty, which is shared out over a column's rows."""
    coef_sum = 0.0
    for k in range(a.size):
        column_weight, in_mean, _ = _column_weights(table, k, columns, terms)
        step = penalty * metrics[k]
        change = -step / (column_weight + step) * (table[COEF, k] + table[ORIGIN, k])
        table[COEF, k] += change
        coef_sum += change * (in_mean * table[MEAN, k])
    state.coef_sum += coef_sum


@helper
def shrink(
    a: Floats,
    columns: Indices | None,
    kept: float,
    terms: RowTerms,
    state: ScaledState,
    table: Floats,
) -> None:
    """Keep only a share of the iterate's coefficients for a row."""
    for k in range(a.size):
        _, in_mean, _ = _column_weights(table, k, columns, terms)
        state.coef_sum -= (1.0 - kept) * table[COEF, k] * (in_mean * table[MEAN, k])
        table[COEF, k] *= kept


@helper
def constant_entry(
    a: Floats, columns: Indices | None, state: ScaledState, table: Floats
) -> int:
    """Return the place of the largest entry that all rows have shared, or -1."""
    place = -1
    largest = 0.0
    for k in range(a.size):
        gap = a[k] - table[MEAN, k] if state.rows else 0.0
        is_steady = table[VARIANCE, k] + gap * gap <= (JITTER * a[k]) ** 2
        is_in_all = columns is None or table[COUNT, k] == state.rows
        if is_steady and is_in_all and abs(a[k]) > largest:
            place = k
            largest = abs(a[k])
    return place
