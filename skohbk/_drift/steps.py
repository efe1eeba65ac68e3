"""Kaczmarz steps on a long-run model's residuals, and their mix by recent errors.

For a row ``x`` that the long-run model predicts as ``p``, a corrector adds::

    level + gain * (p - mean(p)) + coef @ (x - mean(x))

It learns a row by projecting on it in the metric of the columns' scales::

    u = (p - mean(p)) / scale(p)**2
    v = (x - mean(x)) / scale(x)**2 / (the mean over the rows of v @ (x - mean(x)))
    step = relaxation * residual / (a + b * u * (p - mean(p)) + c * v @ (x - mean(x)))
    level += a * step;  gain += b * step * u;  coef += c * step * v

The shares ``a``, ``b`` and ``c`` and the relaxation differ between the correctors.
"""

from math import inf, sqrt

import numpy as np

from .._data.block import dot_and_norm, weight_of
from .._errors import RangeError
from .._jit import Out, Shared, helper, kernel, vectorised
from .._learners.scaled.state import JITTER
from .._learners.state import State
from .._types import SMALLEST_SQUARE, TINY, Floats

# The first corrector takes no steps, and so stands for the long-run model itself.
RELAXATION, TO_LEVEL, TO_GAIN, TO_FEATURES = np.transpose(
    [(0.0, 1.0, 0.0, 0.0)]
    + [(relaxation, 1.0, 0.0, 0.0) for relaxation in (1.0, 0.25)]
    + [(relaxation, 0.25, 0.75, 0.0) for relaxation in (1.0, 0.25, 0.05, 0.01)]
    + [(relaxation, 0.2, 0.0, 0.8) for relaxation in (1.0, 0.3, 0.1, 0.03, 0.01, 0.003)]
).copy()
N_CORRECTORS = RELAXATION.size
N_WITH_COEF = int(np.count_nonzero(TO_FEATURES))  # which come last
_FIRST_WITH_COEF = N_CORRECTORS - N_WITH_COEF

# The rows of `correctors`. LOSS is the recent mean absolute error, and SHARE the weight
# in the mix. ERRORS sums the errors of a batch. CORRECTION and STEP are for one row.
LEVEL, GAIN, LOSS, SHARE, ERRORS, CORRECTION, STEP = range(7)
N_CORRECTOR_FIELDS = 7
# The rows of `features`. GAP and DIRECTION are for one row. From COEF on, there is a
# row for each corrector that has coefficients.
MEAN, VARIANCE, SQUARED_SCALE, GAP, DIRECTION, MIXED_COEF, COEF = range(7)
N_FEATURE_FIELDS = COEF + N_WITH_COEF

_MEMORY_ROWS = 200  # that a loss spans, or
_MEMORY_BATCHES = 10  # if that is longer
_SHARPNESS = 30.0  # a loss 2.3% above the least then gets half of its share
_MOST_ERRORS = 10.0  # a target is clipped so many recent errors from its prediction


class DriftState(State):
    """What is kept neither by corrector nor by feature."""

    rows: float
    weight: float  # of those rows
    scored_rows: float  # these two count a light row as a part of one
    batch_rows: float  # that are scored in ERRORS, but not yet in LOSS
    mean_length: float  # the mean squared norm of a scaled row
    mean: float  # these three are the moments of the long-run prediction
    variance: float
    squared_scale: float
    mixed_level: float
    mixed_gain: float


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
    correctors: Out,
    features: Out,
    clipped: Out,
) -> None:
    """Add to the errors of a batch, and fill in its `clipped` targets."""
    state = shared[0]
    for i in range(len(X)):
        weight = weight_of(weights, i)
        if weight:
            _fill_corrections(X[i], long_run[i], state, correctors, features)
            residual = _score_row(y[i] - long_run[i], weight, state, correctors)
            clipped[i] = long_run[i] + residual


@kernel
def learn(
    X: Floats,
    y: Floats,
    weights: Floats,
    long_run: Floats,
    shared: Shared[DriftState],
    correctors: Out,
    features: Out,
) -> None:
    """End the scoring of a batch, and take the steps for some of its rows."""
    state = shared[0]
    _update_shares(state, correctors)
    for i in range(len(X)):
        weight = weight_of(weights, i)
        if weight:
            _fill_corrections(X[i], long_run[i], state, correctors, features)
            _step(y[i] - long_run[i], weight, long_run[i], state, correctors, features)
    _mix(state, correctors, features)


@kernel
def predict_then_learn(
    X: Floats,
    y: Floats,
    weights: Floats,
    long_run: Floats,
    shared: Shared[DriftState],
    correctors: Out,
    features: Out,
    out: Out,
) -> None:
    """Do `correct`, `score` and `learn` for each row as a batch of its own."""
    state = shared[0]
    for i in range(len(X)):
        _fill_corrections(X[i], long_run[i], state, correctors, features)
        out[i] = long_run[i] + _mixed(correctors, CORRECTION)
        weight = weight_of(weights, i)
        if weight:
            residual = _score_row(y[i] - long_run[i], weight, state, correctors)
            _update_shares(state, correctors)
            _step(residual, weight, long_run[i], state, correctors, features)
    _mix(state, correctors, features)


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
    x: Floats, long_run: float, state: DriftState, correctors: Floats, features: Floats
) -> None:
    """Fill the rows GAP and CORRECTION."""
    gaps = features[GAP]
    for j in range(x.size):
        gaps[j] = x[j] - features[MEAN, j]
    gap = long_run - state.mean
    for k in range(N_CORRECTORS):
        correctors[CORRECTION, k] = correctors[LEVEL, k] + correctors[GAIN, k] * gap
    for k in range(N_WITH_COEF):
        dot, _ = dot_and_norm(gaps, None, features[COEF + k])
        correctors[CORRECTION, _FIRST_WITH_COEF + k] += dot


@vectorised
def _mixed(correctors: Floats, field: int) -> float:
    total = 0.0
    for k in range(N_CORRECTORS):
        total += correctors[SHARE, k] * correctors[field, k]
    return total


@helper
def _least_loss(correctors: Floats) -> float:
    least = inf
    for k in range(N_CORRECTORS):
        least = min(least, correctors[LOSS, k])
    return least


@helper
def _relative(weight: float, state: DriftState) -> float:
    """Return how much of a row this is. A heavy row takes no more than a full step."""
    return min(1.0, weight * state.rows / state.weight)


@helper
def _score_row(
    residual: float, weight: float, state: DriftState, correctors: Floats
) -> float:
    """Add a row to ERRORS, and return its clipped residual."""
    # One fill value must neither move the correctors far, nor dominate their losses.
    if state.scored_rows:
        limit = _MOST_ERRORS * _least_loss(correctors) + sqrt(state.variance)
        mixed = _mixed(correctors, CORRECTION)
        residual = min(max(residual, mixed - limit), mixed + limit)
    part = _relative(weight, state)
    for k in range(N_CORRECTORS):
        correctors[ERRORS, k] += part * abs(residual - correctors[CORRECTION, k])
    state.batch_rows += part
    return residual


@helper
def _update_shares(state: DriftState, correctors: Floats) -> None:
    """Take a batch's errors into the losses, and set the shares by those."""
    n_rows = state.batch_rows
    if not n_rows:
        return
    state.batch_rows = 0.0
    state.scored_rows += n_rows
    memory = max(_MEMORY_ROWS, _MEMORY_BATCHES * n_rows)
    span = min((state.scored_rows + n_rows) / 2, memory)
    for k in range(N_CORRECTORS):
        change = correctors[ERRORS, k] - n_rows * correctors[LOSS, k]
        correctors[LOSS, k] += change / span
        correctors[ERRORS, k] = 0.0

    least = _least_loss(correctors) + TINY
    sharpness = _SHARPNESS * sqrt(min(1.0, state.scored_rows / memory))
    total = 0.0
    for k in range(N_CORRECTORS):
        share = (least / (correctors[LOSS, k] + TINY)) ** sharpness
        if k == 0:  # at equal losses, the long-run model gets about half
            share *= N_CORRECTORS
        correctors[SHARE, k] = share
        total += share
    for k in range(N_CORRECTORS):
        correctors[SHARE, k] /= total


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
    residual: float,
    weight: float,
    long_run: float,
    state: DriftState,
    correctors: Floats,
    features: Floats,
) -> None:
    """Take a row into the moments, and step each corrector towards its residual."""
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

    part = _relative(weight, state)
    for k in range(N_CORRECTORS):
        correction = correctors[CORRECTION, k]
        to_features = TO_FEATURES[k] * per_length
        norm = TO_LEVEL[k] + TO_GAIN[k] * gain_length + to_features * length
        step = part * RELAXATION[k] * (residual - correction) / norm
        # The means have moved towards this row, and the correction must not.
        shift = share * (correction - correctors[LEVEL, k])
        correctors[LEVEL, k] += shift + TO_LEVEL[k] * step
        correctors[GAIN, k] += TO_GAIN[k] * step * direction
        correctors[STEP, k] = to_features * step
    for k in range(N_WITH_COEF):
        step = correctors[STEP, _FIRST_WITH_COEF + k]
        _add_multiple(features[COEF + k], step, features[DIRECTION])


@helper
def _add_multiple(total: Floats, factor: float, values: Floats) -> None:
    for j in range(total.size):
        total[j] += factor * values[j]


@helper
def _mix(state: DriftState, correctors: Floats, features: Floats) -> None:
    """Mix the correctors into one, and check that all is in range."""
    state.mixed_level = _mixed(correctors, LEVEL)
    state.mixed_gain = _mixed(correctors, GAIN)
    mixed = features[MIXED_COEF]
    for j in range(mixed.size):
        mixed[j] = 0.0
    for k in range(N_WITH_COEF):
        share = correctors[SHARE, _FIRST_WITH_COEF + k]
        _add_multiple(mixed, share, features[COEF + k])
    size = abs(state.mixed_level) + abs(state.mixed_gain) + state.variance
    for j in range(mixed.size):
        size += abs(mixed[j]) + features[VARIANCE, j]
    if not size < inf:
        raise RangeError
