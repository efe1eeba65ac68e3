"""What `fit` does for each estimator: when its sweeps stop, and how it finishes."""

from math import inf

import numpy as np

from .._data import products
from .._data.rows import Batch
from .._model import choice
from .._model.model import Estimate, Model
from .._safeguards.modes import PLAIN
from .._safeguards.summary import Solution
from .._types import EPS, Floats, Linear
from .finish import conjugate_gradients, refine
from .objective import Objective, Space
from .sweeps import Plan, sweep_until

# The summary's solution has about ten correct digits while each feature has this share
# of its variance to itself.
_TRUSTED_INDEPENDENCE = 1e-5
# Relative to the targets: a residual that is as small as can be, and one that may be.
_EXACT, _NEAR_ROUNDING = 4 * EPS, 1e-13
# The true residual costs a sweep. Beyond so many rows, it waits until the recent error
# is within this many times the goal.
_CHEAP_ROWS, _HINT = 4096, 10


class _Goal:
    """Decides when one target is solved."""

    def __init__(self, model: Model, batch: Batch, target: int, tol: float) -> None:
        self.run, self._last = model.runs[target], inf
        self.origin = self.run.step.estimate()
        objective = self.objective = Objective.of(
            batch, target, model.settings.halflife
        )
        norm, y = objective.norm, objective.y
        size = spread = norm(y) or norm(objective.residual(self.origin))
        if model.settings.fit_intercept:
            spread = norm(y - objective.target_mean())
        self.small_enough = max(tol * spread, _EXACT * size)
        self._rounding = _NEAR_ROUNDING * size

    def errors(self, model: Linear) -> Floats:
        return self.objective.residual(model)

    def is_met(self) -> bool:
        monitor = self.run.monitor
        settled, near = monitor.settled_at < inf, _HINT * self.small_enough
        is_hopeless = monitor.recent_error > max(near, self._rounding) and not settled
        if is_hopeless and self.objective.y.size > _CHEAP_ROWS:
            return False
        norm = self.objective.norm(self.errors(self.run.step.estimate()))
        stuck_at_rounding = self._last <= norm and (settled or norm <= self._rounding)
        self._last = norm
        return norm <= self.small_enough or stuck_at_rounding


class _RecoveryGoal(_Goal):
    def errors(self, model: Linear) -> Floats:
        (rows, y, weights), settings = self.objective, self.run.settings
        sizes = abs(y - settings.as_measured(products.predict(rows, [model])[0]))
        if settings.quantile:  # the others are taken to be corrupted
            sizes[sizes > np.quantile(sizes[weights > 0], settings.quantile)] = 0.0
        return sizes


def fit_recovery(model: Model, batch: Batch, plan: Plan) -> tuple[int, bool]:
    """Sweep until the measurements that count are met; return sweeps and success."""
    targets = range(len(model.runs))
    if plan.tol is None:
        return sweep_until(model, batch, plan, targets)[0], True
    goals = [_RecoveryGoal(model, batch, k, plan.tol) for k in targets]
    done, left = sweep_until(
        model, batch, plan, targets, lambda k, _: goals[k].is_met()
    )
    return done, not left


def fit_regressor(model: Model, batch: Batch, plan: Plan) -> tuple[int, bool]:
    """Bring a fresh model to the solution; return the sweeps made, and success."""
    settings, targets = model.settings, range(len(model.runs))
    model.gather(batch)  # once, or alpha and halflife would change their meaning
    if plan.tol is None:
        sweep_until(model, batch, plan, targets if model.is_stepping else ())
        return plan.max_iter, True
    solved, outcomes, solution = [], [(1, True)], model.solve()
    if solution:  # on noisy targets, steps could only approach it
        is_exact = choice.fits_exactly(solution) & model.is_stepping
        solved = np.flatnonzero(~is_exact).tolist()
    goals = {k: _Goal(model, batch, k, plan.tol) for k in targets if k not in solved}
    is_wide = batch.n_counted <= batch.rows.n_features

    def is_done(k: int, sweeps: int) -> bool:
        goal, run = goals[k], model.runs[k]
        if solution and run.mode != PLAIN and not is_wide:
            solved.append(k)
            return True
        # Scaled steps leave the span of the rows, so the minimum-norm solution of a
        # wide system has to be sought from the starting point again.
        strayed = (
            is_wide and run.mode.preconditioned and settings.precondition == "auto"
        )
        restarts = strayed or settings.is_regularised
        if (restarts or run.mode.averaged) and sweeps < plan.max_iter:
            start = goal.origin if restarts else run.step.estimate()
            more, converged = _finish(model, k, goal, start, plan, sweeps)
            outcomes.append((sweeps + more, converged))
            return True
        if not settings.is_regularised and goal.is_met():
            return True
        run.monitor.limit_dimension(batch.n_counted)
        return False

    sweeps, left = sweep_until(model, batch, plan, goals, is_done)
    if solution:  # where the steps ran out, it may still have the answer
        solved += [k for k in left if model.estimate().exact[k]]
        _publish(model, batch, solution, solved)
    counts, successes = zip(*outcomes, (sweeps, set(left) <= set(solved)), strict=True)
    return max(counts), all(successes)


def _publish(model: Model, batch: Batch, solution: Solution, solved: list[int]) -> None:
    """Pin the summary's answer for the `solved` targets, and the runs' for others."""
    summary, settings = model.summary, model.settings
    assert summary is not None
    answers = [solution.model(k) for k in solved]
    if solved and solution.independence < _TRUSTED_INDEPENDENCE:
        objectives = [Objective.of(batch, k, settings.halflife) for k in solved]
        answers = refine(objectives, solution, settings.fit_intercept, settings.alpha)
    models = [run.step.estimate() for run in model.runs]
    for k, answer in zip(solved, answers, strict=True):
        models[k] = answer
        if model.is_stepping:
            steps = 0.0 if model.runs[k].monitor.steps else summary.rows
            model.adopt(k, answer, summary.column_moments(k), steps, stalled=True)
    model.pin(Estimate(models, [k in solved for k in range(len(models))]))


def _finish(
    model: Model, target: int, goal: _Goal, start: Linear, plan: Plan, done: int
) -> tuple[int, bool]:
    """Go on by conjugate gradients; return the further sweeps, and success."""
    settings, moments = model.settings, goal.objective.moments()
    space = Space.of(moments, goal.objective.rows.sparse, settings)
    rest = plan._replace(max_iter=plan.max_iter - done)
    answer, sweeps, converged = conjugate_gradients(
        goal.objective, space, start, rest, goal.small_enough
    )
    model.adopt(target, answer, moments, sweeps * moments.rows, settings.is_regularised)
    return sweeps, converged
