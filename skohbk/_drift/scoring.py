"""Score the correctors on rows that they have not seen, and set their shares by that.

The loss is the long-run model's: squared errors aim at the mean, and absolute ones
resist wrong targets. A target is *believed* as far as it lies within a limit of the
mixed prediction, of the long-run one, or between them.
"""

from math import inf, sqrt

from .._base.jit import helper, vectorised
from .._base.types import TINY, Floats
from .layout import (
    BATCH_ERRORS,
    BATCH_LOSSES,
    CORRECTION,
    ERROR,
    LONG_LOSS,
    LOSS,
    N_CORRECTORS,
    SHARE,
    DriftState,
)

_MEMORY_ROWS = 200  # that a loss spans, or
_MEMORY_HORIZONS = 10  # times the rows from a prediction to its last target, if longer
_LONG_MEMORIES = 10  # spanned by a second loss, which remembers rare spikes
_MOST_MEMORIES = 10.0  # of a long loss, that one batch may add to it
_SHARPNESS = 30.0  # an error 2.3% above the least then gets half of its share
_MOST_ERRORS = 10.0  # the limit is so many recent errors, or
_ERRORS_A_DELAY = 16.0  # the most that are kept for the intervals
_MOST_PEAKS = 2.0  # this many times the peak: so what recurs comes to be believed


@vectorised
def mixed(shares: Floats, values: Floats) -> float:
    """Return the mean of a value for each corrector, weighted by the shares."""
    total = 0.0
    for k in range(N_CORRECTORS):
        total += shares[k] * values[k]
    return total


@helper
def relative_weight(weight: float, state: DriftState) -> float:
    """Return how much of a row this is. A heavy row takes no more than a full step."""
    return min(1.0, weight * state.rows / state.weight)


@helper
def believed(residual: float, correction: float, limit: float) -> float:
    """Clip a long-run residual, given the mixed correction."""
    lowest = min(correction, 0.0) - limit
    return min(max(residual, lowest), max(correction, 0.0) + limit)


@helper
def typical_error(state: DriftState) -> float:
    """Return the size of the mix's errors at present, which scales the intervals."""
    return state.short_believed + 0.25 * state.long_believed


@helper
def least_limit(state: DriftState, table: Floats) -> float:
    """Return the limit for a batch, unless its peak calls for more."""
    error = inf if state.scored_rows else state.first_error
    if state.scored_rows:
        for k in range(N_CORRECTORS):
            error = min(error, table[ERROR, k])
    return _MOST_ERRORS * error + sqrt(state.variance)


@helper
def score_row(
    residual: float,
    correction: float,
    weight: float,
    limit: float,
    state: DriftState,
    table: Floats,
) -> float:
    """Add a row to the sums of its batch, and return its limit, given the least."""
    is_squared = state.power == 2.0
    if is_squared:
        limit = max(limit, _MOST_PEAKS * state.peak)
    clipped = believed(residual, correction, limit)
    state.peak = max(state.peak * (1.0 - 1.0 / state.rows), abs(clipped - correction))
    part = relative_weight(weight, state)
    # In the first batch all correctors are equal, and its loss would hide later gaps.
    in_loss = part if state.scored_rows else 0.0
    for k in range(N_CORRECTORS):
        error = abs(clipped - table[CORRECTION, k])
        table[BATCH_ERRORS, k] += part * error
        table[BATCH_LOSSES, k] += in_loss * error * (error if is_squared else 1.0)
    state.batch_believed += part * abs(clipped - correction)
    state.batch_error += part * abs(residual - correction)
    state.batch_rows += part
    return limit


@helper
def note_error(error: float, typical: float, state: DriftState, window: Floats) -> None:
    """Keep an error of the mix, over the `typical` one of when it was predicted.

    Errors within one delay are much alike. So only some of them stay, and the window
    spans many delays.
    """
    if abs(error) < typical * 1e300:  # there is none before the first error
        window[int(state.n_errors) % window.size] = error / typical
        state.n_errors += _ERRORS_A_DELAY / max(_ERRORS_A_DELAY, state.delay)


@helper
def _with_batch(mean: float, total: float, span: float, state: DriftState) -> float:
    """Return a recent mean of `span` rows, with a batch whose values have a `total`."""
    span = min(span, (state.scored_rows + state.batch_rows) / 2)
    return mean + (total - state.batch_rows * mean) * (1.0 / span)


@helper
def _batch_weight(memory: float, table: Floats) -> float:
    """Return how much a batch's losses count: less, if they would outlast all others.

    Clipping each loss instead would hide which corrector did best after an idle start.
    """
    weight = 1.0
    for k in range(N_CORRECTORS):
        most = _MOST_MEMORIES * memory * table[LONG_LOSS, k]
        if 0.0 < most < weight * table[BATCH_LOSSES, k]:
            weight = most / table[BATCH_LOSSES, k]
    return weight


@helper
def end_batch(state: DriftState, table: Floats) -> None:
    """Take a batch's sums into the recent means, and set the shares by the losses."""
    if not state.batch_rows:
        return
    state.scored_rows += state.batch_rows
    horizon = state.batch_rows + state.delay
    memory = max(_MEMORY_ROWS, _MEMORY_HORIZONS * horizon)
    weight = _batch_weight(memory, table)
    least = inf
    for k in range(N_CORRECTORS):
        errors = table[BATCH_ERRORS, k]
        losses = weight * table[BATCH_LOSSES, k]
        table[ERROR, k] = _with_batch(table[ERROR, k], errors, memory, state)
        table[LOSS, k] = _with_batch(table[LOSS, k], losses, memory, state)
        table[LONG_LOSS, k] = _with_batch(
            table[LONG_LOSS, k], losses, _LONG_MEMORIES * memory, state
        )
        table[BATCH_ERRORS, k] = table[BATCH_LOSSES, k] = 0.0
        least = min(least, table[LOSS, k] + table[LONG_LOSS, k] + TINY)
    total = state.batch_believed
    short = max(10, 2 * horizon)
    long = max(1000, 20 * horizon)
    state.short_believed = _with_batch(state.short_believed, total, short, state)
    state.long_believed = _with_batch(state.long_believed, total, long, state)
    state.recent_error = _with_batch(
        state.recent_error, state.batch_error, memory, state
    )
    state.batch_rows = state.batch_believed = state.batch_error = 0.0

    sharpness = _SHARPNESS / state.power * sqrt(min(1.0, state.scored_rows / memory))
    total = 0.0
    for k in range(N_CORRECTORS):
        share = (least / (table[LOSS, k] + table[LONG_LOSS, k] + TINY)) ** sharpness
        if k == 0:  # at equal losses, the long-run model gets about half
            share *= N_CORRECTORS
        table[SHARE, k] = share
        total += share
    for k in range(N_CORRECTORS):
        table[SHARE, k] /= total
