"""What `fit` does for each estimator: when its sweeps stop, and how it finishes."""

from math import inf

import numpy as np
from scipy.linalg import norm

from .._data.rows import Batch
from .._errors import RangeError
from .._model import Answer, Model
from .._settings import RecoverySettings
from .._types import EPS, Floats, Linear
from .conjugate_gradients import Descent, column_moments, measure
from .refine import refine
from .sweeps import Plan, sweeps

# The summary's solution has about ten correct digits while each feature has this share
# of its variance to itself.
_TRUSTED_INDEPENDENCE = 1e-5
# Relative to the targets: a residual that is as small as can be, and one that may be.
_EXACT = 4 * EPS
_NEAR_ROUNDING = 1e-12
# The paper's step gives way, if it can, once its residual is this many times what
# falling by a tenth in each sweep would have left.
_TOO_SLOW = 3.0


class _Goal:
    """Decides when the paper's step has solved one target."""

    def __init__(self, model: Model, batch: Batch, target: int, tol: float) -> None:
        self._settings = model.settings
        self._rows = batch.rows
        self._weights = batch.all_weights()
        self._roots = np.sqrt(self._weights / self._weights.sum())
        self._y = np.where(self._weights, batch.targets[:, target], 0.0)
        if not np.isfinite(self._y).all():
            raise RangeError
        self.origin = model.answers()[target].linear
        self.size = self._norm(self._y) or self._norm(self._errors(self.origin)) or 1.0
        spread = self.size
        if model.settings.fit_intercept:
            y = self._y - self._y[self._weights.argmax()]
            spread = self._norm(y - np.average(y, weights=self._weights))
        self.small_enough = max(tol * spread, _EXACT * self.size)
        self.is_met = False
        self.is_too_slow = False
        self._last = self._expected = inf

    def _norm(self, values: Floats) -> float:
        """Return the weighted root mean square, safe from overflow and underflow."""
        return norm(self._roots * values)

    def _errors(self, linear: Linear) -> Floats:
        settings = self._settings
        sizes = abs(self._y - settings.as_measured(self._rows.predict([linear])[0]))
        if isinstance(settings, RecoverySettings) and settings.quantile:
            limit = np.quantile(sizes[self._weights > 0], settings.quantile)
            sizes[sizes > limit] = 0.0  # the others are taken to be corrupted
        return sizes

    def check(self, iterate: Linear) -> None:
        """Measure the iterate's residual on all rows, after a sweep."""
        error = self._norm(self._errors(iterate))
        is_stuck_at_rounding = self._last <= error <= _NEAR_ROUNDING * self.size
        self.is_met = error <= self.small_enough or is_stuck_at_rounding
        self.is_too_slow = error > self._expected
        self._expected = 0.9 * min(self._expected, _TOO_SLOW * error)
        self._last = error


def fit(model: Model, batch: Batch, plan: Plan) -> tuple[int, bool]:
    """Bring a fresh model to the solution; return the sweeps made, and success."""
    _summarise(model, batch)
    if plan.tol is None:
        counted_sweeps = plan.max_iter if list(sweeps(model, batch, plan)) else 1
        model.count_rows(counted_sweeps * batch.n_counted)
        return plan.max_iter, True

    if exact := model.exact:  # on noisy targets, steps could only approach it
        model.drop_steps_where(lambda target: exact.error(target) > 0)
    aged = _weighted_by_age(batch, model.settings.halflife)
    goals = {
        target: _Goal(model, aged, target, plan.tol)
        for target, lineup in enumerate(model.lineups)
        if len(lineup.learners) > 1 or not exact
    }
    n_sweeps = _sweep(model, batch, plan, goals)
    unmet = {target: goal for target, goal in goals.items() if not goal.is_met}
    is_wide = batch.n_counted <= batch.rows.n_features
    if exact and not (is_wide and model.settings.precondition == "auto"):
        unmet = {}
    found, passes, converged = _descend(model, aged, plan, unmet, n_sweeps)
    total_sweeps = max(1, n_sweeps + passes)
    model.count_rows(total_sweeps * batch.n_counted)
    if exact:
        met = {target for target, goal in goals.items() if goal.is_met}
        model.drop_steps_where(lambda target: target not in met)
        model.pin(_final_answers(model, aged, found, met))
    elif found:
        model.rest_on(found, column_moments(aged))
    return total_sweeps, converged


def _summarise(model: Model, batch: Batch) -> None:
    """Teach the exact learner: once, or alpha and halflife would change meaning."""
    if exact := model.exact:
        try:
            for block in model.blocks(batch, batch.counted_rows()):
                exact.learn(block)
        except RangeError as error:
            batch.require_finite()
            model.give_up_on(exact, error)


def _weighted_by_age(batch: Batch, halflife: float | None) -> Batch:
    if not halflife:
        return batch
    weights = batch.all_weights()
    later_rows = batch.n_counted - np.cumsum(weights > 0)
    return batch._replace(
        weights=weights * 0.5 ** np.minimum(later_rows / halflife, 300)
    )


def _sweep(model: Model, batch: Batch, plan: Plan, goals: dict[int, _Goal]) -> int:
    """Sweep while the paper's step is on its way to a goal; return how often."""
    n_sweeps = 0
    for n_sweeps in sweeps(model, batch, plan):  # noqa: B007
        is_needed = False
        for target, goal in goals.items():
            learners = model.lineups[target].learners
            goal.is_met = False
            if "ohbk" in learners and not model.settings.alpha:
                goal.check(learners["ohbk"].solution(target))
                gives_way = goal.is_too_slow and len(learners) > 1
                is_needed |= not (goal.is_met or gives_way)
        if not is_needed:
            break
    return n_sweeps


def _descend(
    model: Model, batch: Batch, plan: Plan, goals: dict[int, _Goal], n_sweeps: int
) -> tuple[dict[int, Linear], int, bool]:
    """Finish by conjugate gradients; return the models, the passes, and success."""
    if not goals or n_sweeps == plan.max_iter:
        return {}, 0, not goals
    moments = column_moments(batch)
    # Scaled steps leave the span of the rows, where the solution of least norm lies.
    restarts = model.settings.is_regularised or moments.rows <= moments.mean.size
    found = {}
    most_passes = 0
    converged = True
    for target, goal in goals.items():
        last = list(model.lineups[target].learners.values())[-1]
        start = goal.origin if restarts else last.solution(target)
        limits = goal.size, plan.tol or 0.0, goal.small_enough
        descent = Descent(start, target, moments, model.settings, *limits)
        passes = 0
        while n_sweeps + passes < plan.max_iter and not descent.has_converged:
            descent.absorb(measure(descent.probe, batch))
            passes += 1
            plan.on_rows(batch.n_counted)
        found[target] = descent.linear
        most_passes = max(most_passes, passes)
        converged &= descent.has_converged
    return found, most_passes, converged


def _final_answers(
    model: Model, batch: Batch, found: dict[int, Linear], met: set[int]
) -> dict[int, Answer]:
    """Return the answers that the learners of a model with a summary would not give."""
    assert model.exact
    answers = {}
    is_needed = len(met) + len(found) < model.schema.n_targets
    if is_needed and model.exact.solve().independence < _TRUSTED_INDEPENDENCE:
        refined = refine(batch, model.exact.summary, model.settings)
        answers = {target: Answer(one, "exact") for target, one in enumerate(refined)}
    for target in met:
        ball = model.lineups[target].learners["ohbk"]
        answers[target] = Answer(ball.solution(target), "ohbk")
    return answers | {target: Answer(one, "scaled") for target, one in found.items()}
