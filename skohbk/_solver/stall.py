"""The stall rule: watch the residuals window by window, and engage the safeguards.

A window's level is its mean absolute residual, which heavy tails sway less than the
mean square. Windows end at fixed step counts, so no decision depends on where a batch
ends.
"""

from math import exp, inf, log

import numpy as np

from . import layout as at
from . import modes
from .preconditioner import SURVEY_ROWS, looks_unworkable
from .state import State

_LONGEST_WINDOW = 1 << 16
# Progress is a level that falls by this many nats per `dimension` rows. The paper's
# step gets 0.2 to 0.5 on U[0, 1] and Gaussian rows, and under 0.08 on U[0.5, 1].
_REQUIRED_RATE = 0.1
_SLACK = 3.0  # most credit that a good window can pass on to the next
_CENSUS_ROWS = 256


def _shortest_window(dimension: int) -> int:
    """Return the rows that real progress needs to stand out from chance."""
    return max(SURVEY_ROWS, int(min(5 * dimension, 20 * dimension ** (2 / 3))))


def open_first_window(state: State, first_target: float, sparse: bool) -> None:
    """Begin watching a run."""
    state.tally[at.TARGET_MEAN] = first_target
    open_window(state)
    if sparse:
        state.window_end = min(state.window_end, state.steps + _CENSUS_ROWS)


def _take_census(state: State) -> None:
    """Estimate how many sparse columns are in common use, from how often they recur.

    Hashed text has a million columns, but learns, and stalls, in a few thousand.
    """
    distinct = np.count_nonzero(state.table[at.COEF])
    entries = state.tally[at.ENTRIES]
    if entries > distinct > 0:
        in_use = int(distinct * entries / (entries - distinct)) + 1
        state.dimension = min(state.dimension, in_use)


def open_window(state: State) -> None:
    """Begin a window."""
    # Windows lengthen, so that the Python between kernel calls costs next to nothing.
    calm = state.steps - state.calm_since
    calm = min(_LONGEST_WINDOW, calm if state.settled_at < inf else calm // 4)
    length = max(_shortest_window(state.dimension), calm)
    state.window_start, state.window_end = state.steps, state.steps + length
    tally = state.tally
    tally[at.RESIDUAL_SUM] = tally[at.TARGET_SUM] = tally[at.DEVIATION_SUM] = 0.0


def rounding_level(state: State) -> float:
    """Return the size of residual that rounding alone explains."""
    mean = abs(float(state.tally[at.TARGET_MEAN]))
    return 1e-12 * mean + state.resolution * state.spread


def close_window(state: State, sparse: bool) -> None:
    """Judge the window that has just ended, act on it, and open the next."""
    if state.watched == 0 and state.steps - state.window_start == _CENSUS_ROWS:
        _take_census(state)
        if (length := _shortest_window(state.dimension)) > _CENSUS_ROWS:
            state.window_end = state.window_start + length
            return
    previous, previous_midpoint = state.level, state.level_midpoint
    _take_level(state)
    level, floor = state.level, rounding_level(state)
    settled = level <= floor
    if not settled:
        state.settled_at = inf
    elif state.settled_at == inf:
        share = 1.0
        if floor < previous < inf and level > 0:
            share = log(previous / floor) / log(previous / level)
        elapsed = state.level_midpoint - previous_midpoint
        state.settled_at = previous_midpoint + share * elapsed

    if level > 100 * max(previous, floor):
        # The signal has probably changed. The next window shows whether we follow it.
        state.bar, state.calm_since = inf, state.steps
    state.progressing = not settled and level < state.bar
    if state.averaged:
        _review_average(state, settled)
    if not (state.progressing or settled or _may_be_diverging(state, previous)):
        _engage(state, sparse)
    modes.tune_step(state)
    open_window(state)
    _lower_bar(state, first=previous == inf)


def _take_level(state: State) -> None:
    length, read = state.steps - state.window_start, state.tally.item
    state.level = read(at.RESIDUAL_SUM) / length
    state.level_midpoint = state.steps - length / 2
    state.watched += length
    share = length / state.watched
    state.spread += share * (read(at.DEVIATION_SUM) / length - state.spread)
    mean = read(at.TARGET_MEAN)
    state.tally[at.TARGET_MEAN] = mean + share * (read(at.TARGET_SUM) / length - mean)


def _lower_bar(state: State, first: bool) -> None:
    length = state.window_end - state.window_start
    required = _REQUIRED_RATE * length / max(state.dimension, SURVEY_ROWS / 5)
    # With many features a window demands little, and must not coast on credit for long.
    slack = exp(min(log(_SLACK), 2.5 * required))
    bar = min(state.bar, slack * state.level) if state.progressing else state.level
    if first and state.settings.fit_intercept:
        bar = state.level
        if not state.guessed:
            # Finding the targets' mean inflates the first level, but is no progress.
            bar = min(bar, state.spread)
    elif first and state.dimension > 8:  # with fewer, levels are too erratic
        bar = state.level
    state.bar = bar * exp(-required)


def _may_be_diverging(state: State, previous: float) -> bool:
    """Tell growth under an unstable beta, which is to be reported and not masked."""
    reach = state.tally[at.GAIN] / (1 - state.tally[at.BETA])
    return bool(reach > 2 and state.level > 1.25 * previous)


def _engage(state: State, sparse: bool) -> None:
    """Turn on each safeguard that is set to "auto" and is not yet on."""
    if state.settings.average == "auto" and not state.averaged:
        modes.start_averaging(state)
        state.calm_since = state.steps
    if state.settings.precondition == "auto" and not state.preconditioned:
        modes.start_preconditioning(state, sparse)
        state.calm_since = state.steps


def _review_average(state: State, settled: bool) -> None:
    level, spread = state.level, state.spread
    vanishing = settled or level < min(state.stalled_level / 4, 0.03 * spread)
    if state.settings.average == "auto" and vanishing:
        modes.stop_averaging(state)  # what looked like noise was unlearned signal
        return
    if spread > 0:
        state.noise_share = min(1.0, level / spread)
    else:
        state.noise_share = 0.0 if state.settings.fit_intercept else 1.0
    # Weighting iterates by their precision lets the average keep up with one that
    # is still converging.
    if 0 < level < state.best_level:
        if state.best_level < inf:
            gain = min(state.best_level / level, 1e8) ** 2
            state.tally[at.BOOST] = min(gain * state.tally[at.BOOST], 1e60)
        state.best_level = level


def conclude_survey(state: State) -> None:
    """Precondition at once if asked to, or if the first rows show that we must."""
    assert state.survey is not None
    unworkable = looks_unworkable(state.survey, state.settings.fit_intercept)
    if not (unworkable or state.settings.precondition is True):
        return
    _take_level(state)
    if unworkable:
        _engage(state, sparse=False)
    if not state.preconditioned:
        modes.start_preconditioning(state, sparse=False)
    modes.tune_step(state)
    state.level = state.bar = inf
    open_window(state)


def limit_dimension(state: State, rank: int) -> None:
    """Note that only `rank` unknowns can be learned, so decisions can come sooner."""
    if rank < state.dimension:
        state.dimension = rank
        state.window_end = min(state.window_end, state.steps + _shortest_window(rank))
