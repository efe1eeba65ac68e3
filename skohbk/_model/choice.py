"""Which learner answers, and when a learner is dropped.

A model starts all the learners that its settings allow, and reviews them at fixed row
counts, so that no decision depends on where a batch ends.
"""

from collections.abc import Callable
from math import exp, inf, sqrt
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from .._base.errors import RangeError
from .._base.settings import Settings
from .._base.types import Floats, Indices, Moments, Solver
from .._data.block import Block
from .._learners.base import ERROR, PREDICTION, Learner, Logs
from .._learners.exact import Exact, Summarising
from .._learners.exact.least_squares import rounding
from .._learners.residuals import FOLLOWING, Progress, has_stalled, sweeps_of
from .._learners.scaled import Scaled
from .._learners.scaled.step import variation
from .._learners.stepper import Stepper

_FIRST_ROWS = 16  # the fewest that say much about a mean or a spread
_LONGEST_GAP = 4096  # rows between reviews
_TELLING_ROWS = 1.25  # per unknown: the residuals then show a fifth of any noise
_UNSTABLE_ROWS = 10  # per unknown: enough for a divergence to show

# A sweep is as many rows as there are unknowns. In one, the paper's step lowers its
# loss by 0.4 to 1 nats on U[0, 1] and Gaussian rows, and by under 0.16 on U[0.5, 1].
_LOSS_NATS = 0.2
_LOSS_SLACK = 8.0  # times what steady progress leaves
_MEAN_ROWS = 4.0  # in which it finds all but 1/e of the targets' squared mean
_ERROR_NATS = 0.08  # the same for its absolute errors, where no summary knows the loss
_FULL = 1 / 4  # of the columns in use: sparser rows cannot point much the same way
_MOST_COHERENCE = 0.9
_MOST_CORRELATION = 3.0  # times that of independent columns
_LEAST_RATE = 0.02  # at which it learns a column, where 1 is that of standardised ones


class Lineup(NamedTuple):
    """One target's learners, by the names that `Settings.learners` gives them.

    The paper's step comes first, and a summary last.
    """

    learners: dict[Solver, Learner]
    trusts_ball: bool = True  # whether the last review let the paper's step answer
    exact_until: float = 0.0  # the last review at which all rows could be fitted

    @property
    def last(self) -> Learner:
        """The learner that answers if no other does."""
        return next(reversed(self.learners.values()))

    @property
    def ball(self) -> Stepper | None:
        """The paper's step, if it is running."""
        first = next(iter(self.learners.values()))
        return cast(Stepper, first) if first.uses_beta else None

    @property
    def summariser(self) -> Summarising | None:
        """The learner that has the summary, if any has."""
        return cast(Summarising, self.last) if self.last.summarises else None

    @property
    def steps(self) -> list[Learner]:
        """The learners that have no summary."""
        return [one for one in self.learners.values() if not one.summarises]

    @property
    def scaled(self) -> Scaled | None:
        """The other step, which has no wrapper while it runs beside any learner."""
        return next((cast(Scaled, s) for s in self.steps if not s.uses_beta), None)

    def without(self, *dropped: Learner | None) -> "Lineup":
        """Return the lineup with some learners dropped."""
        kept = {name: one for name, one in self.learners.items() if one not in dropped}
        return self._replace(learners=kept)

    def mapped(self, change: Callable[[Learner], Learner]) -> "Lineup":
        """Return the lineup with another learner in the place of each."""
        learners = {name: change(one) for name, one in self.learners.items()}
        return self._replace(learners=learners)


def answering(lineup: Lineup, target: int) -> Learner:
    """Return the learner that answers now."""
    if not _is_decided_by_errors(lineup):
        return _trusted(lineup)
    if is_left_to_summary(lineup, target):
        return lineup.last
    learners = list(lineup.learners.values())
    return learners[_winner(lineup, [one.error(target) for one in learners])]


def is_left_to_summary(lineup: Lineup, target: int) -> bool:
    """Tell whether the summary answers, whatever its own error."""
    are_lost = (step.error(target) == inf for step in lineup.steps)
    return _trusted(lineup).summarises and all(are_lost)


def _is_decided_by_errors(lineup: Lineup) -> bool:
    if len(lineup.learners) == 1 or not (summariser := lineup.summariser):
        return False
    # A wide summary is too slow to solve for each answer, so the reviews decide.
    return not (summariser.is_wide and _trusted(lineup).uses_beta)


def _trusted(lineup: Lineup) -> Learner:
    """Return the learner that the last review chose."""
    return (lineup.trusts_ball and lineup.ball) or lineup.last


def predictions(lineups: list[Lineup], logs: dict[Learner, Logs]) -> list[Floats]:
    """Return each target's prediction from before each of some logged rows."""
    found = []
    for target, lineup in enumerate(lineups):
        if not _is_decided_by_errors(lineup):
            found.append(logs[_trusted(lineup)][target][:, PREDICTION])
            continue
        all_logs = [logs[one][target] for one in lineup.learners.values()]
        winners = _winner(lineup, [log[:, ERROR] for log in all_logs])
        found.append(np.choose(winners, [log[:, PREDICTION] for log in all_logs]))
    return found


def _winner(lineup: Lineup, errors: list[ArrayLike]) -> Indices:
    """Return the place of the learner that answers, given each one's error.

    The errors may be arrays, with an element for each row.
    """
    *of_steps, misfit = map(np.asarray, errors)
    on_exact_rows = list(lineup.learners.values()).index(_trusted(lineup))
    place = np.where(misfit == 0, on_exact_rows, len(of_steps))
    # An iterate that fits the latest rows far better than least squares fits them all
    # is following a signal that has changed.
    for k, error in reversed(list(enumerate(of_steps))):
        place = np.where(error < FOLLOWING * misfit, k, place)
    return place


def has_harmful_order(lineup: Lineup, target: int) -> bool:
    """Tell whether the learner that answers has had its rows in a harmful order."""
    return lineup.last.has_harmful_order() and answering(lineup, target) is lineup.last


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
        lineup.without(*lineup.steps)
        if len(lineup.learners) > 1 and is_noisy(target)
        else lineup
        for target, lineup in enumerate(lineups)
    ]


def reviewed_early(lineups: list[Lineup], first: Block, unknowns: int) -> list[Lineup]:
    """Hold the first review at once if the rows allow: that saves compiling."""
    summariser = lineups[0].summariser
    is_due = len(first.targets) > unknowns and any(one.steps for one in lineups)
    if not (is_due and summariser) or summariser.is_wide:
        return lineups
    probe = summariser.copy()
    try:
        probe.learn(first.cut(0, unknowns + 1))
    except RangeError:
        return lineups
    return left_to_summary(lineups, lambda target: probe.error(target) > 0)


def without_summary(lineups: list[Lineup], error: ValueError) -> list[Lineup]:
    """Drop a summary that has overflowed, if there are steps, which square less."""
    if not all(lineup.scaled for lineup in lineups):
        raise error
    return [lineup.without(lineup.summariser) for lineup in lineups]


class _Assessment(NamedTuple):
    """What a review has found of the paper's step."""

    is_converging: bool
    must_stall: bool  # the columns' scales say that it cannot converge


def reviewed(
    lineups: list[Lineup], rows: int, unknowns: int, settings: Settings
) -> list[Lineup]:
    """Return the lineups without the learners that have failed, or are not needed."""
    kept = []
    for target, lineup in enumerate(lineups):
        summariser = lineup.summariser
        if len(lineup.learners) > 1 and summariser:
            lineup = _beside_summary(
                lineup, summariser, target, rows, unknowns, settings
            )
        elif len(lineup.learners) > 1:
            lineup = _beside_scaled(lineup, rows, unknowns, settings)
        kept.append(lineup)
    if all(_needs_no_summary(lineup, unknowns) for lineup in kept):
        return [lineup.without(lineup.summariser) for lineup in kept]
    return kept


def _needs_no_summary(lineup: Lineup, unknowns: int) -> bool:
    """Tell whether a wide summary has rows enough to show any noise, and shows none.

    A row that repeats the last target, as in a silence, is no evidence.
    """
    ball = lineup.ball
    summariser = lineup.summariser
    if not (ball and lineup.trusts_ball and lineup.scaled and summariser):
        return False
    return summariser.is_wide and ball.state.n_changes > _TELLING_ROWS * unknowns


def _beside_summary(
    lineup: Lineup,
    summariser: Summarising,
    target: int,
    rows: int,
    unknowns: int,
    settings: Settings,
) -> Lineup:
    """Keep steps while one model fits all rows, or while they follow a new signal."""
    exact = summariser.with_all_rows()
    fits_all = not exact.has_shown_noise(target)
    if fits_all:
        lineup = lineup._replace(exact_until=rows)
    elif rows <= unknowns + 1:  # noisy from the start
        return lineup.without(*lineup.steps)
    if lineup.scaled and _has_failed(lineup.scaled.state, lineup, unknowns):
        lineup = lineup.without(lineup.scaled)
    ball = lineup.ball
    if not ball:
        return lineup
    if fits_all and exact.is_wide and lineup.scaled:  # as if there were no summary
        lineup = _beside_scaled(lineup, rows, unknowns, settings)
        return lineup._replace(
            trusts_ball=lineup.trusts_ball and not _may_hide_noise(exact)
        )
    if fits_all:
        is_converging = has_falling_loss(ball, exact, rows / unknowns)
    else:
        is_converging = not _has_failed(ball.state, lineup, unknowns)
    # Having found one signal to the last digit, it needs no help with the next.
    if is_converging and ball.converged_at < inf:
        lineup = lineup.without(lineup.scaled)
    must_stall = is_badly_scaled(exact.summary.feature_moments(), settings)
    assessment = _Assessment(is_converging, must_stall)
    lineup = _assessed(lineup, assessment, rows, unknowns, settings)
    if exact.is_wide and not fits_all:
        return lineup._replace(trusts_ball=False)
    return lineup


def _may_hide_noise(exact: Exact) -> bool:
    """Tell whether the rows are few and correlated: then even noise is fitted."""
    if exact.has_spare_rows():
        return False
    return exact.summary.correlation_over_chance() > _MOST_CORRELATION


def _beside_scaled(
    lineup: Lineup, rows: int, unknowns: int, settings: Settings
) -> Lineup:
    """Keep the paper's step while it converges, not far behind the scaled one."""
    ball = lineup.ball
    scaled = lineup.scaled
    if not (ball and scaled):
        return lineup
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
        lineup = lineup.without(lineup.ball)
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
