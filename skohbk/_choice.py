"""Which learner answers, and when a learner is dropped.

A model starts all the learners that its settings allow, and reviews them at fixed row
counts, so that no decision depends on where a batch ends.
"""

from collections.abc import Callable
from math import exp, inf, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ._data.block import Block
from ._errors import RangeError
from ._learners.base import ERROR, PREDICTION, Learner, Logs
from ._learners.exact import Exact
from ._learners.exact.least_squares import rounding
from ._learners.residuals import FOLLOWING, Progress, has_stalled, sweeps_of
from ._learners.scaled import Scaled
from ._learners.scaled.step import variation
from ._learners.stepper import Stepper
from ._settings import Settings
from ._types import Floats, Indices, Moments, Solver

_FIRST_ROWS = 16  # the fewest that say much about a mean or a spread
_LONGEST_GAP = 4096  # rows between reviews
_UNSTABLE_ROWS = 10  # per unknown: enough for a divergence to show

# A sweep is as many rows as there are unknowns. In one, the paper's step lowers its
# loss by 0.4 to 1 nats on U[0, 1] and Gaussian rows, and by under 0.16 on U[0.5, 1].
_LOSS_NATS = 0.2
_LOSS_SLACK = 8.0  # times what steady progress leaves
_MEAN_ROWS = 4.0  # in which it finds all but 1/e of the targets' squared mean
_ERROR_NATS = 0.08  # the same for its absolute errors, where no summary knows the loss
_FULL = 1 / 4  # of the columns in use: sparser rows cannot point much the same way
_MOST_COHERENCE = 0.9
_LEAST_RATE = 0.02  # at which it learns a column, where 1 is that of standardised ones


class Lineup(NamedTuple):
    """One target's learners. The last is never dropped."""

    learners: dict[Solver, Learner]
    trusts_ball: bool = True  # whether the last review let the paper's step answer
    exact_until: float = 0.0  # the last review at which all rows could be fitted

    @property
    def last(self) -> Learner:
        """The learner that is never dropped."""
        return [*self.learners.values()][-1]

    def without(self, *solvers: Solver) -> "Lineup":
        """Return the lineup with some learners dropped."""
        kept = {name: one for name, one in self.learners.items() if name not in solvers}
        return self._replace(learners=kept)

    def mapped(self, change: Callable[[Learner], Learner]) -> "Lineup":
        """Return the lineup with another learner in the place of each."""
        learners = {name: change(one) for name, one in self.learners.items()}
        return self._replace(learners=learners)


def answering_solver(lineup: Lineup, target: int) -> Solver:
    """Return the name of the learner that answers now."""
    if not _is_decided_by_errors(lineup):
        return _trusted(lineup)
    errors: dict[Solver, ArrayLike] = {
        name: learner.error(target) for name, learner in lineup.learners.items()
    }
    return list(lineup.learners)[_winner(lineup, errors)]


def _is_decided_by_errors(lineup: Lineup) -> bool:
    return len(lineup.learners) > 1 and "exact" in lineup.learners


def _trusted(lineup: Lineup) -> Solver:
    """Return the learner that the last review chose."""
    if lineup.trusts_ball and "ohbk" in lineup.learners:
        return "ohbk"
    return next(reversed(lineup.learners))


def predictions(lineups: list[Lineup], logs: dict[Learner, Logs]) -> list[Floats]:
    """Return each target's prediction from before each of some logged rows."""
    found = []
    for target, lineup in enumerate(lineups):
        learners = lineup.learners
        if not _is_decided_by_errors(lineup):
            found.append(logs[learners[_trusted(lineup)]][target][:, PREDICTION])
            continue
        choices = [logs[one][target][:, PREDICTION] for one in learners.values()]
        errors: dict[Solver, ArrayLike] = {
            name: logs[one][target][:, ERROR] for name, one in learners.items()
        }
        found.append(np.choose(_winner(lineup, errors), choices))
    return found


def _winner(lineup: Lineup, errors: dict[Solver, ArrayLike]) -> Indices:
    """Return the place of the learner that answers, given each one's error.

    The errors may be arrays, with an element for each row.
    """
    misfit = np.asarray(errors.pop("exact"))
    on_exact_rows = list(lineup.learners).index(_trusted(lineup))
    place = np.where(misfit == 0, on_exact_rows, len(errors))
    # An iterate that fits the latest rows far better than least squares fits them all
    # is following a signal that has changed.
    for k, error in reversed(list(enumerate(errors.values()))):
        place = np.where(np.less(error, FOLLOWING * misfit), k, place)
    return place


def has_harmful_order(lineup: Lineup, target: int) -> bool:
    """Tell whether the learner that answers has had its rows in a harmful order."""
    last = lineup.last
    return (
        last.has_harmful_order()
        and lineup.learners[answering_solver(lineup, target)] is last
    )


def next_review(rows: int, unknowns: int) -> int:
    """Return the next review. Noise can first show at one row beyond the unknowns."""
    if unknowns < rows < _FIRST_ROWS:  # a short table may end at any row
        return rows + 1
    due = _FIRST_ROWS if rows <= unknowns else max(_FIRST_ROWS, unknowns + 1)
    while due <= rows and due < 3 * _LONGEST_GAP:
        due += due // 3
    if due <= rows:
        due += ((rows - due) // _LONGEST_GAP + 1) * _LONGEST_GAP
    return min(due, unknowns + 1) if rows <= unknowns else due


def left_to_summary(
    lineups: list[Lineup], is_noisy: Callable[[int], bool]
) -> list[Lineup]:
    """Return the lineups without the steps beside a summary of noisy rows."""
    return [
        lineup.without("ohbk", "scaled")
        if len(lineup.learners) > 1 and is_noisy(target)
        else lineup
        for target, lineup in enumerate(lineups)
    ]


def reviewed_early(lineups: list[Lineup], first: Block, unknowns: int) -> list[Lineup]:
    """Hold the first review at once if the rows allow: that saves compiling."""
    exact = lineups[0].last
    if not isinstance(exact, Exact) or len(first.targets) <= unknowns:
        return lineups
    probe = exact.copy()
    try:
        probe.learn(first.cut(0, unknowns + 1))
    except RangeError:
        return lineups
    return left_to_summary(lineups, lambda target: probe.error(target) > 0)


def without_summary(lineups: list[Lineup], error: ValueError) -> list[Lineup]:
    """Drop a summary that has overflowed, if there are steps, which square less."""
    if not all("scaled" in lineup.learners for lineup in lineups):
        raise error
    return [lineup.without("exact") for lineup in lineups]


class _Assessment(NamedTuple):
    """What a review has found of the paper's step."""

    is_converging: bool
    must_stall: bool  # the columns' scales say that it cannot converge


def reviewed(
    lineup: Lineup, target: int, rows: int, unknowns: int, settings: Settings
) -> Lineup:
    """Return a lineup without the learners that have failed."""
    if len(lineup.learners) == 1:
        return lineup
    if isinstance(exact := lineup.last, Exact):
        return _beside_summary(lineup, exact, target, rows, unknowns, settings)
    return _beside_scaled(lineup, rows, unknowns, settings)


def _beside_summary(
    lineup: Lineup,
    exact: Exact,
    target: int,
    rows: int,
    unknowns: int,
    settings: Settings,
) -> Lineup:
    """Keep steps while one model fits all rows, or while they follow a new signal."""
    fits_all = exact.summary.rows <= unknowns or exact.error(target) == 0
    if fits_all:
        lineup = lineup._replace(exact_until=rows)
    elif rows == unknowns + 1:  # noisy from the start
        return lineup.without("ohbk", "scaled")
    scaled = lineup.learners.get("scaled")
    if isinstance(scaled, Scaled) and _has_failed(scaled.state, lineup, unknowns):
        lineup = lineup.without("scaled")
    ball = lineup.learners.get("ohbk")
    if not isinstance(ball, Stepper):
        return lineup
    if fits_all:
        is_converging = has_falling_loss(ball, exact, rows / unknowns)
    else:
        is_converging = not _has_failed(ball.state, lineup, unknowns)
    # Having found one signal to the last digit, it needs no help with the next.
    if is_converging and ball.converged_at < inf:
        lineup = lineup.without("scaled")
    must_stall = is_badly_scaled(exact.summary.feature_moments(), settings)
    return _assessed(
        lineup, _Assessment(is_converging, must_stall), rows, unknowns, settings
    )


def _beside_scaled(
    lineup: Lineup, rows: int, unknowns: int, settings: Settings
) -> Lineup:
    """Keep the paper's step while it converges, not far behind the scaled one."""
    ball = lineup.learners["ohbk"]
    scaled = lineup.last
    assert isinstance(ball, Stepper)
    assert isinstance(scaled, Scaled)
    if scaled.state.rows < min(_FIRST_ROWS, rows):  # it joined late, in an older model
        return lineup
    coherence = 0.0
    must_stall = False
    is_full = scaled.fullness() > _FULL
    if is_full or not scaled.is_sparse:  # the moments cost O(features)
        moments = scaled.moments()
        coherence = _coherence(moments)
        must_stall = is_badly_scaled(moments, settings) or coherence > _MOST_COHERENCE
    is_converging = _keeps_up(ball.state, scaled, coherence if is_full else 0.0)
    return _assessed(
        lineup, _Assessment(is_converging, must_stall), rows, unknowns, settings
    )


def _assessed(
    lineup: Lineup,
    assessment: _Assessment,
    rows: int,
    unknowns: int,
    settings: Settings,
) -> Lineup:
    """Let the paper's step answer, keep it running without that, or drop it."""
    is_converging, must_stall = assessment
    # Momentum that is too large for any independent rows is to be reported, not hidden.
    may_diverge = settings.has_unstable_momentum and rows < _UNSTABLE_ROWS * unknowns
    if rows >= _FIRST_ROWS and (must_stall or not (is_converging or may_diverge)):
        lineup = lineup.without("ohbk")
    return lineup._replace(trusts_ball=is_converging and not must_stall)


def _has_failed(progress: Progress, lineup: Lineup, unknowns: int) -> bool:
    """Tell whether a step has stalled since the rows stopped fitting exactly."""
    rows = progress.rows - max(progress.jumped_at, lineup.exact_until)
    return has_stalled(progress, rows, unknowns)


def has_falling_loss(ball: Stepper, exact: Exact, sweeps: float) -> bool:
    """Tell whether the iterate's loss on all rows has fallen as it should."""
    target = ball.target
    mean, variance = exact.summary.target_moments()
    start = variance + mean**2 * exp(-ball.state.rows / _MEAN_ROWS)
    allowed = _LOSS_SLACK * start * exp(-_LOSS_NATS * sweeps) + rounding(mean, variance)
    return bool(exact.summary.loss(target, ball.solution(target)) <= allowed[target])


def _keeps_up(ball: Progress, scaled: Scaled, coherence: float) -> bool:
    """Tell whether the paper's step converges, and not far behind the scaled one.

    Until there are more rows than unknowns, nothing else tells noise from signal. On
    coherent rows it predicts worse than a constant at first, and is allowed to.
    """
    columns = max(scaled.state.used, 1.0)
    if ball.jumped_at or not has_stalled(ball, np.inf, columns):
        return not has_stalled(ball, ball.rows - ball.jumped_at, columns)
    unit = variation(scaled.state)
    steady = exp(-_ERROR_NATS * sweeps_of(ball, ball.rows, columns))
    beside_scaled = (scaled.state.error / unit) ** ((1 - coherence) / 2) if unit else 0
    by_chance = 2 / sqrt(min(ball.rows, ball.window))  # two standard errors
    slack = 1 + 2 * coherence**2 + by_chance
    return bool(ball.error <= slack * min(steady, beside_scaled) * unit)


def _coherence(moments: Moments) -> float:
    """Return the share of the rows' squared length that their mean has."""
    of_mean = float(moments.mean @ moments.mean)
    return of_mean and of_mean / (of_mean + float(moments.variance.sum()))


def is_badly_scaled(moments: Moments, settings: Settings) -> bool:
    """Tell from the columns' scales alone that the paper's step must stall.

    It learns a column at a rate proportional to its variance over the mean squared
    entry: 1 for standardised columns, and 1/4 for U[0, 1].
    """
    varies = moments.variance > 0
    if not (varies.any() and settings.solvers.may_scale):
        return False
    variance = moments.variance[varies]
    slowest = variance.min()
    if settings.fit_intercept:  # it is hard to tell from columns that stay far from 0
        offsets = (moments.mean[varies] ** 2 / variance).sum()
        by_chance = 2 * variance.size / moments.rows  # twice what centred columns show
        slowest = min(slowest, 1 / (1 + max(0.0, offsets - by_chance)))
    squared_norm = variance.sum() + moments.mean @ moments.mean + settings.fit_intercept
    unknowns = moments.mean.size + settings.fit_intercept
    return bool(slowest * unknowns < _LEAST_RATE * squared_norm)
