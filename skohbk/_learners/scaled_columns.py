"""What the scaled step does to each column of a row: the loops of `scaled`.

A column's mean and variance cover the values that it stores. It is centred only while
every row has stored it, which keeps a sparse step at O(non-zeros).

On dense rows `columns` is None and all columns have the same weight, so the compiler
lifts most divisions out of the loops, and vectorises the rest.
"""

from math import exp, log, sqrt
from typing import NamedTuple

import numpy as np

from .._data.block import column_of
from .._jit import helper, vectorised
from .._types import TINY, Floats, Indices
from .progress import Progress

# The fields of a feature. WEIGHT is that of the rows that stored it, which dense rows
# leave unwritten. AGE is the number of its iterates in its AVERAGE.
COEF, AVERAGE, MEAN, VARIANCE, WEIGHT, AGE = range(6)

JITTER = 1e-10  # a column that varies by less than this of its mean is constant
# A column seen in fewer rows is scaled up no further than a typical one. Its values may
# have been small by chance, and would then get a huge coefficient.
_BARELY_SEEN = 4


class ScaledState(Progress):
    """The settings, and all that is not kept by feature."""

    relaxation: float
    alpha: float
    has_intercept: float
    is_scaling: float
    is_tracking: float  # whether it is to forget
    memory: float  # rows: infinite for an average, and 0 for one row per column in use
    variance_fading: float  # the least share of a row in a variance

    origin_intercept: float
    used: float  # columns that have turned up
    first_logs: float  # the sum of log(value**2) over their first values, if sparse
    typical_square: float  # the geometric mean of those squares
    common_scale: float  # the mean squared entry, for steps that do not scale
    weight: float
    target_mean: float
    mean_difference: float  # from the origin's predictions: this is what is learned
    widest: float  # the furthest that a difference has been from that mean
    length: float  # the mean squared norm of a scaled row
    # Sums over the columns of weight * mean * coefficient, kept at O(non-zeros).
    coef_sum: float
    average_sum: float
    level: float  # how far above the mean measurement the iterate passes
    average_level: float

    spread: float  # these two are recent means, like `error`
    average_error: float
    agreement: float  # the average's record: weighted sums of prediction * target,
    prediction_squares: float  # and of prediction**2, about the mean


@helper
def weight_held(
    table: Floats, j: int, columns: Indices | None, total: float
) -> tuple[float, bool]:
    """Return the weight of the rows that stored a column, and whether that is all."""
    if columns is None:
        return total, True
    return table[WEIGHT, j], table[WEIGHT, j] == total


class RowTerms(NamedTuple):
    """What all the columns of one row have in common."""

    weight: float
    relative_weight: float  # to the mean one
    earlier_total: float  # of the weights
    per_total: float  # one over the total with this row
    rows: float  # that the steps remember: they shrink with this
    horizon: float  # the most rows that an average may span
    outlier_share: float  # per weight; zero unless tracking
    ridge: float
    variance_fading: float
    own_scale: float  # 1 if the steps scale the columns, and else 0
    common_scale: float
    typical_square: float


@vectorised
def take_in(
    a: Floats,
    columns: Indices | None,
    terms: RowTerms,
    state: ScaledState,
    table: Floats,
    metrics: Floats,
) -> tuple[float, float, float, float, float]:
    """Take a row into the moments, and fill `metrics` for its columns.

    Return its products with the iterate and the average, and its squared length as it
    is, when standardised, and in the metric.
    """
    coef_sum = average_sum = dot = average_dot = raw_norm = length = norm = 0.0
    for k in range(a.size):
        j = column_of(columns, k)
        entry = np.float64(a[k])
        earlier, is_centred = weight_held(table, j, columns, terms.earlier_total)
        held = earlier + terms.weight
        old_mean = table[MEAN, j]
        old_variance = table[VARIANCE, j]
        mean, variance, precision, ratio = _updated(
            entry, old_mean, old_variance, earlier, is_centred, terms
        )
        # As in normalised AdaGrad: 1 / (variance * sqrt(rows that held the column)).
        metric = precision * _inverse_root(terms.rows * terms.per_total * held)

        # What was learned while the column hardly varied can be absurd at its true
        # scale. So the past counts only as much as it did towards the column's squares.
        kept = ratio * (earlier * (1.0 / held))
        kept = kept if kept < 0.5 else 1.0
        coef = table[COEF, j]
        average = table[AVERAGE, j]
        oldest = max(1.0, terms.horizon * terms.per_total * held)
        table[AGE, j] = min(table[AGE, j] * ratio + 1.0, oldest)
        table[COEF, j] = kept * coef
        table[AVERAGE, j] = kept * average
        table[MEAN, j] = mean
        table[VARIANCE, j] = variance
        if columns is not None:
            table[WEIGHT, j] = held
        metrics[k] = metric

        sum_change = kept * held * mean - earlier * old_mean
        centred = entry - mean if is_centred else entry
        coef_sum += coef * sum_change
        average_sum += average * sum_change
        dot += kept * coef * entry
        average_dot += kept * average * entry
        raw_norm += entry * entry
        length += precision * centred * centred
        norm += metric * centred * centred
    state.weight += terms.weight
    state.coef_sum += coef_sum
    state.average_sum += average_sum
    return dot, average_dot, raw_norm, length, norm


@helper
def _updated(
    entry: float,
    mean: float,
    variance: float,
    earlier: float,
    is_centred: bool,
    terms: RowTerms,
) -> tuple[float, float, float, float]:
    """Do Welford's update of a column that held an `earlier` weight.

    Return the mean, the variance, one over the squared scale, which is 0 if the column
    is constant, and the old squared scale as a share of the new.
    """
    per_held = 1.0 / (earlier + terms.weight)
    share = terms.weight * per_held
    before = variance if is_centred else variance + mean * mean
    gap = entry - mean
    most = before * (terms.outlier_share * earlier)
    is_outlier = (gap * gap > most) & (most > 0.0)  # it must not set a tracker's scale
    mean += (0.0 if is_outlier else share) * gap
    square = (1.0 - share) * (most if is_outlier else gap * gap)
    variance += max(share, terms.variance_fading) * (square - variance)
    after = variance if is_centred else variance + mean * mean

    padding = terms.ridge * per_held + terms.common_scale + TINY
    if not is_centred and terms.rows * terms.per_total < _BARELY_SEEN * per_held:
        padding += terms.own_scale * max(0.0, terms.typical_square - after)
    precision = 1.0 / (terms.own_scale * after + padding)
    precision *= after > (JITTER * mean) * (JITTER * mean)
    return mean, variance, precision, (terms.own_scale * before + padding) * precision


@helper
def _inverse_root(count: float) -> float:
    return 1.0 / sqrt(max(1.0, count))


@helper
def count_columns(
    a: Floats, columns: Indices | None, state: ScaledState, table: Floats
) -> bool:
    """Note a row's new columns, and tell whether any of its columns is uncentred."""
    if columns is None:
        state.used = a.size
        return False
    has_uncentred = False
    for k in range(a.size):
        held = table[WEIGHT, column_of(columns, k)]
        has_uncentred |= held != state.weight
        if held == 0.0:
            state.used += 1.0
            state.first_logs += 2.0 * log(abs(a[k])) if a[k] else 0.0
            state.typical_square = exp(state.first_logs / state.used)
    return has_uncentred


@vectorised
def move(
    a: Floats,
    columns: Indices | None,
    step: float,
    state: ScaledState,
    table: Floats,
    metrics: Floats,
) -> None:
    """Step along the centred row, in the metric, and bring the average along."""
    total = state.weight
    coef_sum = average_sum = 0.0
    for k in range(a.size):
        j = column_of(columns, k)
        held, is_centred = weight_held(table, j, columns, total)
        mean = table[MEAN, j]
        change = _scaled(step, metrics[k], a[k] - mean if is_centred else a[k])
        coef = table[COEF, j] + change
        # Each iterate counts in proportion to its age.
        share = 2.0 / (max(table[AGE, j], 1.0) + 1.0)
        average_change = share * (coef - table[AVERAGE, j])
        table[COEF, j] = coef
        table[AVERAGE, j] += average_change
        coef_sum += change * (held * mean)
        average_sum += average_change * (held * mean)
    state.coef_sum += coef_sum
    state.average_sum += average_sum


@helper
def _scaled(step: float, metric: float, value: float) -> float:
    return step * (metric * value)  # in this order, it cannot overflow


@vectorised
def pull_to_origin(
    a: Floats,
    columns: Indices | None,
    intercept: float,
    step: float,
    damping: float,
    state: ScaledState,
    table: Floats,
    metrics: Floats,
) -> float:
    """Project on "the intercept is zero" along the mean row; return the multiple taken.

    The `intercept` is that from before the `step`, which is still to be taken.
    """
    total = state.weight
    norm = damping
    for k in range(a.size):
        j = column_of(columns, k)
        held, is_centred = weight_held(table, j, columns, total)
        mean = table[MEAN, j]
        direction = _along_mean(a[k], mean, metrics[k], is_centred)
        norm += direction * mean * (held / total)
        if is_centred:
            intercept -= _scaled(step, metrics[k], a[k] - mean) * mean
    pull = intercept / norm
    coef_sum = 0.0
    for k in range(a.size):
        j = column_of(columns, k)
        held, is_centred = weight_held(table, j, columns, total)
        mean = table[MEAN, j]
        change = pull * _along_mean(a[k], mean, metrics[k], is_centred)
        table[COEF, j] += change
        coef_sum += change * (held * mean)
    state.coef_sum += coef_sum
    return pull


@helper
def _along_mean(entry: float, mean: float, metric: float, is_centred: bool) -> float:
    if is_centred and mean and not metric:  # a constant column takes all of the pull
        return 1.0 / (JITTER * JITTER * mean)
    return metric * (mean if is_centred else entry)


@helper
def penalise(
    a: Floats,
    columns: Indices | None,
    penalty: float,
    origin: Floats,
    state: ScaledState,
    table: Floats,
    metrics: Floats,
) -> None:
    """Step down the ridge penalty, of which a column's rows each bear their share."""
    for k in range(a.size):
        j = column_of(columns, k)
        held, _ = weight_held(table, j, columns, state.weight)
        step = penalty * metrics[k] / held
        zero = -origin[j] if origin.size else 0.0
        shrink(columns, k, step / (1.0 + step), zero, state, table)


@helper
def shrink(
    columns: Indices | None,
    k: int,
    share: float,
    goal: float,
    state: ScaledState,
    table: Floats,
) -> None:
    """Move the iterate's coefficient for a row's entry part of the way to a goal."""
    j = column_of(columns, k)
    held, _ = weight_held(table, j, columns, state.weight)
    change = share * (goal - table[COEF, j])
    table[COEF, j] += change
    state.coef_sum += change * held * table[MEAN, j]
