"""Kaczmarz steps on a long-run model's residuals.

For a row ``x`` that the long-run model predicts as ``p``, a corrector adds::

    level + gain * (p - mean(p)) + coef @ (x - mean(x))

It learns a row by projecting on it in the metric of the columns' scales::

    u = (p - mean(p)) / scale(p)**2
    v = (x - mean(x)) / scale(x)**2 / (the mean over the rows of v @ (x - mean(x)))
    step = relaxation * residual / (a + b * u * (p - mean(p)) + c * v @ (x - mean(x)))
    level += a * step;  gain += b * step * u;  coef += c * step * v

The shares ``a``, ``b`` and ``c`` and the relaxation differ between the correctors.
"""

from math import inf

from .._base.errors import RangeError
from .._base.jit import Out, Shared, helper, kernel, vectorised
from .._base.types import SMALLEST_SQUARE, TINY, Floats
from .._data.block import dot_and_norm, weight_of
from .._learners.scaled.state import JITTER
from .layout import (
    COEF,
    CORRECTION,
    DIRECTION,
    FIRST_WITH_COEF,
    GAIN,
    GAP,
    LEVEL,
    LONG_LOSS,
    MEAN,
    MIXED_COEF,
    N_CORRECTORS,
    N_WITH_COEF,
    RELAXATION,
    SHARE,
    SQUARED_SCALE,
    STEP,
    TO_FEATURES,
    TO_GAIN,
    TO_LEVEL,
    VARIANCE,
    DriftState,
)
from .scoring import (
    believed,
    end_batch,
    least_limit,
    mixed,
    note_error,
    relative_weight,
    score_row,
    typical_error,
)


@kernel
def correct(
    X: Floats, predictions: Out, shared: Shared[DriftState], features: Floats
) -> None:
    """Add the mixed correction to the long-run model's predictions."""
    state = shared[0]
    for i in range(len(X)):
        predictions[i] += _mixed_correction(X[i], predictions[i], state, features)
        if not abs(predictions[i]) < inf:
            raise RangeError


@kernel
def score(
    X: Floats,
    y: Floats,
    weights: Floats,
    long_run: Floats,
    shared: Shared[DriftState],
    table: Out,
    features: Out,
    past_shared: Shared[DriftState],
    past_table: Floats,
    past_features: Floats,
    window: Out,
    limits: Out,
) -> None:
    """Score the correctors as they were in the past, and fill each row's limit."""
    state = shared[0]
    past = past_shared[0]
    limit = least_limit(state, table)
    for i in range(len(X)):
        weight = weight_of(weights, i)
        if weight:
            gap = long_run[i] - past.mean
            _fill_corrections(X[i], gap, past_table, past_features, table, features)
            correction = mixed(past_table[SHARE], table[CORRECTION])
            residual = y[i] - long_run[i]
            note_error(residual - correction, typical_error(past), state, window)
            limits[i] = score_row(residual, correction, weight, limit, state, table)


@kernel
def learn(
    X: Floats,
    y: Floats,
    weights: Floats,
    long_run: Floats,
    shared: Shared[DriftState],
    table: Out,
    features: Out,
    limits: Floats,
) -> None:
    """End the scoring of a batch, and take the steps for some of its rows."""
    state = shared[0]
    end_batch(state, table)
    for i in range(len(X)):
        weight = weight_of(weights, i)
        if weight:
            gap = long_run[i] - state.mean
            _fill_corrections(X[i], gap, table, features, table, features)
            _step(y[i], long_run[i], limits[i], weight, state, table, features)
    _mix(state, table, features)


@kernel
def predict_then_learn(
    X: Floats,
    y: Floats,
    weights: Floats,
    long_run: Floats,
    shared: Shared[DriftState],
    table: Out,
    features: Out,
    window: Out,
    out: Out,
) -> None:
    """Do `correct`, `score` and `learn` for each row as a batch of its own."""
    state = shared[0]
    for i in range(len(X)):
        gap = long_run[i] - state.mean
        _fill_corrections(X[i], gap, table, features, table, features)
        correction = mixed(table[SHARE], table[CORRECTION])
        out[i] = long_run[i] + correction
        weight = weight_of(weights, i)
        if weight:
            residual = y[i] - long_run[i]
            if not state.scored_rows:
                state.first_error = abs(residual)
            note_error(residual - correction, typical_error(state), state, window)
            limit = least_limit(state, table)
            limit = score_row(residual, correction, weight, limit, state, table)
            end_batch(state, table)
            _step(y[i], long_run[i], limit, weight, state, table, features)
    _mix(state, table, features)


@vectorised
def _mixed_correction(
    x: Floats, long_run: float, state: DriftState, features: Floats
) -> float:
    total = state.mixed_level + state.mixed_gain * (long_run - state.mean)
    for j in range(x.size):
        total += features[MIXED_COEF, j] * (x[j] - features[MEAN, j])
    return total


@helper
def _fill_corrections(
    x: Floats,
    gap: float,
    source_table: Floats,
    source_features: Floats,
    table: Floats,
    features: Floats,
) -> None:
    """Fill the rows GAP and CORRECTION, given the long-run prediction's own `gap`."""
    gaps = features[GAP]
    for j in range(x.size):
        gaps[j] = x[j] - source_features[MEAN, j]
    for k in range(N_CORRECTORS):
        table[CORRECTION, k] = source_table[LEVEL, k] + source_table[GAIN, k] * gap
    for k in range(N_WITH_COEF):
        dot, _ = dot_and_norm(gaps, None, source_features[COEF + k])
        table[CORRECTION, FIRST_WITH_COEF + k] += dot


@helper
def _updated_moments(
    gap: float, share: float, mean: float, variance: float, squared_scale: float
) -> tuple[float, float, float, float]:
    """Return a column's moments with a new row, and that row's direction.

    The squared scale is the fourth moment over the second: by its variance, a rare or
    spiky column would get a huge coefficient. The ratio needs no fourth power, which
    could overflow.
    """
    centred = gap - share * gap
    square = centred * centred
    earlier = (1.0 - share) * variance
    variance = earlier + share * gap * centred
    per_variance = 1.0 / (variance + TINY)
    squared_scale *= earlier * per_variance
    squared_scale += square * (share * square * per_variance)
    mean += share * gap
    varies = squared_scale > (JITTER * mean) * (JITTER * mean) + SMALLEST_SQUARE
    return mean, variance, squared_scale, centred / squared_scale if varies else 0.0


@vectorised
def _take_in_features(share: float, features: Floats) -> float:
    """Update the moments and fill DIRECTION; return the scaled row's squared norm."""
    length = 0.0
    for j in range(features.shape[1]):
        gap = features[GAP, j]
        mean, variance, squared_scale, direction = _updated_moments(
            gap,
            share,
            features[MEAN, j],
            features[VARIANCE, j],
            features[SQUARED_SCALE, j],
        )
        features[MEAN, j] = mean
        features[VARIANCE, j] = variance
        features[SQUARED_SCALE, j] = squared_scale
        features[DIRECTION, j] = direction
        length += direction * gap
    return (1.0 - share) * length


@helper
def _step(
    y: float,
    long_run: float,
    limit: float,
    weight: float,
    state: DriftState,
    table: Floats,
    features: Floats,
) -> None:
    """Take a row into the moments, and step each corrector towards its residual."""
    residual = believed(y - long_run, mixed(table[SHARE], table[CORRECTION]), limit)
    state.rows += 1.0
    state.weight += weight
    share = weight / state.weight
    gap = long_run - state.mean
    state.mean, state.variance, state.squared_scale, direction = _updated_moments(
        gap, share, state.mean, state.variance, state.squared_scale
    )
    gain_length = (1.0 - share) * gap * direction
    length = _take_in_features(share, features)
    state.mean_length += share * (length - state.mean_length)
    per_length = 1.0 / state.mean_length if state.mean_length > 0.0 else 0.0

    part = relative_weight(weight, state)
    for k in range(N_CORRECTORS):
        correction = table[CORRECTION, k]
        to_features = TO_FEATURES[k] * per_length
        norm = TO_LEVEL[k] + TO_GAIN[k] * gain_length + to_features * length
        step = part * RELAXATION[k] * (residual - correction) / norm
        # The means have moved towards this row, and the correction must not.
        shift = share * (correction - table[LEVEL, k])
        table[LEVEL, k] += shift + TO_LEVEL[k] * step
        table[GAIN, k] += TO_GAIN[k] * step * direction
        table[STEP, k] = to_features * step
    for k in range(N_WITH_COEF):
        step = table[STEP, FIRST_WITH_COEF + k]
        _add_multiple(features[COEF + k], step, features[DIRECTION])


@helper
def _add_multiple(total: Floats, factor: float, values: Floats) -> None:
    for j in range(total.size):
        total[j] += factor * values[j]


@helper
def _mix(state: DriftState, table: Floats, features: Floats) -> None:
    """Mix the correctors into one, and check that all is in range."""
    state.mixed_level = mixed(table[SHARE], table[LEVEL])
    state.mixed_gain = mixed(table[SHARE], table[GAIN])
    coef = features[MIXED_COEF]
    for j in range(coef.size):
        coef[j] = 0.0
    for k in range(N_WITH_COEF):
        _add_multiple(coef, table[SHARE, FIRST_WITH_COEF + k], features[COEF + k])
    size = abs(state.mixed_level) + abs(state.mixed_gain) + state.variance
    for j in range(coef.size):
        size += abs(coef[j]) + features[VARIANCE, j]
    if not size + table[LONG_LOSS, 0] < inf:
        raise RangeError
