"""The scaled step: damped Kaczmarz projections on centred and scaled rows, averaged.

It tends to least squares, or to ridge, in O(n_features) memory and O(non-zeros) a row.
For a row ``a`` with target ``y``, first update the running means and variances. Then,
elementwise over the row's columns::

    c = a - mean(a)
    m = 1 / (s2 * sqrt(n))                      the metric, as in normalised AdaGrad
    r = y - mean(y) - c @ x                     the residual
    d = 2 * noise * sqrt(mean of c @ (c / s2))  the damping
    g = relaxation / (c @ (m * c) + d / w)
    x = x / (1 + g * m * alpha / W) + g * r * m * c
    average = average + 2 / (age + 1) * (x - average)

Here ``s2`` is a column's variance plus ``alpha / W``, ``n`` counts the rows that have
the column, and ``W`` is their weight. ``w`` is the row's weight over the mean weight.
``noise``, in [0, 1], is the recent residual over the targets' recent variation, so a
step is a whole projection if there is no noise. A zero counts as an absent entry, and a
sparse column is centred only while every row has had it.

The solution is the average, or the iterate while that fits the rows almost exactly. Its
intercept makes it pass through the mean row, as least squares does. All forgetting
comes from making each row weigh a little more than the last.

Each safeguard prevents a failure that has been seen:

==========================  ===========================================================
Safeguard                   Without it
==========================  ===========================================================
The intercept follows from  It absorbs the trend of ordered rows.
the mean row
A column that varies by     It is scaled up, and gets a huge coefficient.
rounding is constant
A rare column gets at       Its first values may be small by chance, and then it gets a
least the typical scale     huge coefficient.
A coefficient shrinks when  What was learned while the column hardly varied gives huge
its column's scale jumps    predictions at its true scale.
The iterate shrinks if it   A large residual goes into columns that are near zero, and
predicts far out of range   returns larger when they grow, as on a delay line.
Uncentred rows have a       The effects of sorted categories are learned against an
level, which decays to 0    intercept that drifts.
A row's length is capped    One long row damps the steps of all the others.
in the mean length
Weights grow fast without   The mean row still holds an old signal, or the errors of
noise, or after a jump      early iterates, and convergence stalls.
An average far worse than   One early outlier spoils it for the rest of the stream.
a constant is forgotten
The average shrinks by its  On short or hard streams, it predicts worse than a constant.
record of predictions
A constant column stands    With ``fit_intercept=False``, centring would remove it, and
for a missing intercept     the offset would be lost.
==========================  ===========================================================

With neither an intercept nor such a column, `pull_to_zero` adds a projection on "the
intercept is zero". `columns` has the loops over a row's entries.
"""

from math import inf, sqrt

from ..._base.errors import RangeError
from ..._base.jit import Out, Shared, helper, kernel
from ..._base.types import TINY, Floats, Indices
from ..._data.block import (
    CACHED_FEATURES,
    column_of,
    dot_and_norm,
    get_row,
    prefetch_ahead,
    weight_of,
)
from ..residuals import note, observe, require_in_range, require_no_underflow
from .columns import (
    BARELY_SEEN,
    constant_entry,
    gather,
    move,
    penalise,
    pull_to_zero,
    scatter,
    shrink,
    take_in,
)
from .state import (
    AGE,
    AVERAGE,
    COEF,
    FIRST_ROWS,
    N_FIELDS,
    ORIGIN,
    RowTerms,
    ScaledState,
)

LARGEST_UNIT = 2.0**256  # beyond this, all weights must be divided by it
NOISELESS = 0.03  # below this share of noise, the iterate may be the solution
_DAMPING = 2.0  # 1 to 4 score much alike
_STALE = 10.0  # an average this many times worse than a constant is forgotten
_OVERSHOOT = 1.5  # a prediction this far outside the targets' range shrinks the iterate
_LEAK = 0.25  # how fast the level of uncentred rows decays, as a share of a step
_OUTGROWN = 0.45  # times the squared share of noise: exact rows need no shrinking
ROWS_PER_COLUMN = 8.0  # the memory of steps that are not averaged
_JUMP_SWEEPS = 40.0  # rows per column after a jump: enough to find the next signal


@kernel
def step(
    values: Floats,
    indices: Indices | None,
    indptr: Indices | None,
    targets: Floats,
    weights: Floats,
    target: int,
    shared: Shared[ScaledState],
    memory: Out,
    scratch: Out,
    log: Out,
) -> int:
    """Take a step for each row, until the weights are too large; return how many."""
    state = shared[0]
    table = memory if values.ndim == 2 else scratch
    origin = memory[ORIGIN] if values.ndim == 2 else memory[:, ORIGIN]
    metrics = scratch[N_FIELDS]
    i = 0
    while i < len(targets) and state.unit < LARGEST_UNIT:
        a, columns = get_row(values, indices, indptr, i)
        if indices is None:
            state.used = a.size
        else:
            if len(memory) > CACHED_FEATURES:
                for entry in range(indptr[i], indptr[i + 1]):  # type: ignore[index]
                    prefetch_ahead(memory, indices, entry)
            gather(a, columns, state, memory, table)
        at_origin = state.origin_intercept
        if state.has_origin:
            at_origin += dot_and_norm(a, None, table[ORIGIN])[0]
        if log.size:
            note(log, i, at_origin + _predict(a, columns, state, table), state)
        if not state.fits_intercept:
            at_origin += _track_constant(a, columns, state, table, origin)
        y = targets[i, target]
        terms = _row_terms(a.size, weight_of(weights, i), state)
        _learn_row(a, columns, y, at_origin, terms, state, table, metrics)
        if indices is not None:
            scatter(columns, table, memory)
        i += 1

    require_no_underflow(state)
    if not abs(state.coef_sum) + abs(state.mean_difference) < inf:
        raise RangeError
    return i


@helper
def _learn_row(
    a: Floats,
    columns: Indices | None,
    y: float,
    at_origin: float,
    terms: RowTerms,
    state: ScaledState,
    table: Floats,
    metrics: Floats,
) -> None:
    # Take the row into the moments, and find its products and lengths.
    dot, average_dot, raw_norm, length, norm, n_centred = take_in(
        a, columns, terms, state, table, metrics
    )
    require_in_range(state, a, raw_norm + state.fits_intercept, y)
    _take_in_target(y, y - at_origin, terms, state)
    _take_in_length(a.size, raw_norm, length, state)

    # Shrink an iterate that predicts far outside the targets' range.
    deviation = abs(dot - state.coef_sum * terms.per_total)
    if deviation > _OVERSHOOT * state.widest:
        dot *= state.widest / deviation
        shrink(a, columns, state.widest / deviation, terms, state, table)

    # Record the errors of the iterate and of the average.
    intercept = state.mean_difference - state.coef_sum * terms.per_total
    residual = y - at_origin - intercept - dot - state.level
    kept = _keep_records(a, y, y - at_origin, residual, average_dot, terms, state)
    if kept < 1.0:
        for k in range(a.size):
            table[AGE, k] *= kept

    # Project. The step is damped by the share of noise, so it is whole without any.
    has_level = has_intercept(state) and n_centred < a.size
    of_level = 1.0 / sqrt(terms.rows) if has_level else 0.0
    if norm + of_level == 0.0 or raw_norm + state.fits_intercept == 0.0:
        norm = inf  # there is nothing to move
    damping = _DAMPING * noise_share(state) * sqrt(state.length)
    norm += of_level + damping / terms.relative_weight
    gain = state.relaxation / norm
    multiple = gain * residual
    state.level += (multiple - _LEAK * gain * state.level) * of_level
    if n_centred == state.used:  # the mean measurement then fixes the level
        state.level = 0.0
    if not has_intercept(state):
        pull_to_zero(
            a, columns, intercept, multiple, norm, terms, state, table, metrics
        )
    if state.alpha:
        penalise(a, columns, gain * terms.ridge, terms, state, table, metrics)
    move(a, columns, multiple, terms, state, table, metrics)


@helper
def _row_terms(size: int, given_weight: float, state: ScaledState) -> RowTerms:
    count = state.rows + 1.0
    columns = max(state.used, 1.0)
    horizon = state.memory or ROWS_PER_COLUMN * columns
    growth = state.growth if state.memory else 1.0 + 2.0 / horizon
    # Without noise, earlier rows are not needed and may hold an old signal. So they are
    # forgotten as fast as the steps converge: but a jump may be just one outlier.
    sweep = max(columns, FIRST_ROWS)
    has_jumped = state.jumped_at > max(0.0, count - _JUMP_SWEEPS * sweep)
    if has_jumped or _is_converging(state):
        growth = max(growth, 1.0 + 1.0 / sweep)
    state.unit *= growth
    state.mean_weight += (given_weight - state.mean_weight) / min(count, horizon)
    weight = given_weight * state.unit
    state.given_weight = state.given_weight / state.growth + given_weight
    # Only a half-life may strengthen the penalty, however fast the weights grow.
    ridge_unit = (state.weight + weight) / state.given_weight
    if state.is_format_4:
        ridge_unit = state.unit
    # Two sparse rows that share a column at nearly the same value would give it a tiny
    # variance, and a huge coefficient. Only rows with the same columns need not wait.
    first_centred = BARELY_SEEN if size == columns else FIRST_ROWS
    return RowTerms(
        weight=weight,
        relative_weight=given_weight / state.mean_weight,
        growth=growth,
        total=state.weight + weight,
        earlier_total=state.weight,
        per_total=1.0 / (state.weight + weight),
        number=count,
        centred_at=max(count, first_centred),
        outgrown=_OUTGROWN * noise_share(state) ** 2,
        rows=min(count - state.jumped_at, horizon),
        horizon=horizon,
        ridge=state.alpha * ridge_unit,
        own_scale=state.is_scaling,
        zero_share=state.zero_share,
        common_scale=state.common_scale,
        typical_square=state.typical_square,
    )


@helper
def _track_constant(
    a: Floats,
    columns: Indices | None,
    state: ScaledState,
    table: Floats,
    origin: Floats,
) -> float:
    """Let a constant column stand for the intercept, for as long as there is one.

    Return what that adds to the origin's prediction for this row.
    """
    place = constant_entry(a, columns, state, table)
    if place >= 0:
        state.constant_column = column_of(columns, place)
        state.constant_value = a[place]
        return 0.0
    added = 0.0
    if state.constant_value and state.rows >= FIRST_ROWS:
        # It was constant for long, so it keeps the intercept as its coefficient.
        _, _, intercept = estimate(state)
        origin[int(state.constant_column)] += intercept / state.constant_value
        state.has_origin = 1.0
        state.mean_difference -= intercept
        added = intercept * _share_of_intercept(a, columns, state)
    state.constant_value = 0.0
    state.level = 0.0
    return added


@helper
def _share_of_intercept(
    a: Floats, columns: Indices | None, state: ScaledState
) -> float:
    """Return 1, or what the row has of a column that stands for the intercept."""
    if not state.constant_value:
        return 1.0
    for k in range(a.size):
        if column_of(columns, k) == state.constant_column:
            return a[k] / state.constant_value
    return 0.0


@helper
def has_intercept(state: ScaledState) -> bool:
    """Tell whether there is an intercept, or a column that stands for one."""
    return state.fits_intercept != 0.0 or state.constant_value != 0.0


@helper
def _take_in_target(
    y: float, difference: float, terms: RowTerms, state: ScaledState
) -> None:
    share = terms.weight * terms.per_total
    state.target_mean += share * (y - state.target_mean)
    state.mean_difference += share * (difference - state.mean_difference)
    distance = abs(difference - state.mean_difference)
    if distance > state.widest:  # the record's unit, which keeps its squares in range
        shrunk = state.widest / distance
        state.agreement *= shrunk * shrunk
        state.prediction_squares *= shrunk * shrunk
        state.widest = distance


@helper
def _take_in_length(
    size: int, raw_norm: float, length: float, state: ScaledState
) -> None:
    share = 1.0 / (state.rows + 1.0)
    most = 4.0 * max(state.length, size) + 16.0  # one long row must not damp all others
    state.length += share * (min(length, most) - state.length)
    if size and not state.is_scaling:
        state.common_scale += share * (raw_norm / size - state.common_scale)


@helper
def _keep_records(
    a: Floats,
    y: float,
    difference: float,
    residual: float,
    average_dot: float,
    terms: RowTerms,
    state: ScaledState,
) -> float:
    """Note the errors, and return the share of the average's past to keep."""
    target = difference
    prediction = average_dot
    if has_intercept(state):  # both about the mean
        target -= state.mean_difference
        prediction -= state.average_sum * terms.per_total
    state.total_change += abs(y - state.last_target) if state.rows else 0.0
    state.total_spread += abs(y - state.target_mean)
    share = observe(state, a, y, residual)
    state.spread += share * (abs(y - state.target_mean) + TINY - state.spread)
    state.average_error += share * (
        abs(target - prediction) + TINY - state.average_error
    )
    kept = 1.0 - share if state.average_error > _STALE * state.spread else 1.0
    if state.widest:
        unit = state.rows / state.widest  # later rows count most
        weighted = terms.relative_weight * (unit * prediction)
        squares = state.prediction_squares + weighted * (unit * prediction)
        fading = kept / terms.growth
        state.agreement = fading * (state.agreement + weighted * (unit * target))
        state.prediction_squares = fading * squares
    return kept


@helper
def _predict(
    a: Floats, columns: Indices | None, state: ScaledState, table: Floats
) -> float:
    field, shrinkage, intercept = estimate(state)
    dot, _ = dot_and_norm(a, None, table[field])
    return shrinkage * dot + intercept * _share_of_intercept(a, columns, state)


@helper
def variation(state: ScaledState) -> float:
    """Return how much the targets vary: about their mean, or from row to row if less.

    An iterate follows sorted targets closely without having learned anything.
    """
    return min(state.spread, state.change)


@helper
def noise_share(state: ScaledState) -> float:
    """Return the share of that variation which the iterate does not explain."""
    return state.error / variation(state) if state.error < variation(state) else 1.0


@helper
def _is_converging(state: ScaledState) -> bool:
    """Tell whether the iterate fits the rows closely, and better than the average."""
    return noise_share(state) < NOISELESS and state.error < state.average_error


@helper
def estimate(state: ScaledState) -> tuple[int, float, float]:
    """Return the solution: the field that holds it, its factor, and the intercept."""
    per_total = 1.0 / state.weight if state.weight else 0.0
    if _is_converging(state) or not state.memory:
        intercept = state.mean_difference + state.level - state.coef_sum * per_total
        return COEF, 1.0, intercept if has_intercept(state) else 0.0
    shrinkage = 1.0
    if state.prediction_squares:
        # Shrink the average just far enough that a constant would not have beaten it.
        shrinkage = min(1.0, max(0.0, 2.0 * state.agreement / state.prediction_squares))
    intercept = state.mean_difference - shrinkage * state.average_sum * per_total
    return AVERAGE, shrinkage, intercept if has_intercept(state) else 0.0
