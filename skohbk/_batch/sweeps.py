"""Sweep over a fixed data set: the order of the rows, and when to stop."""

from collections.abc import Callable
from functools import partial
from math import inf
from typing import Any, Literal, NamedTuple

import numpy as np

from .._data import products
from .._data.rows import Batch
from .._errors import out_of_range
from .._model import choice
from .._model.model import Estimate, Model
from .._safeguards.modes import PLAIN
from .._types import EPS, Floats, Indices, Linear
from .finish import conjugate_gradients, refine
from .objective import Objective, Space

Shuffle = bool | Literal["norm"]

_RUN, _WINDOW = 16, 4096  # rows: two cache lines of a column, and what the cache holds
_CACHED_ROWS = 8 * _WINDOW
# The summary's solution has about ten correct digits while each feature has this share
# of its variance to itself.
_TRUSTED_INDEPENDENCE = 1e-5
# Relative to the targets: a residual that is as small as can be, and one that may be.
_EXACT, _NEAR_ROUNDING = 4 * EPS, 1e-13
_HINT = 10  # times the goal: a recent error above this rules out having reached it


class Plan(NamedTuple):
    """The parameters of `fit`."""

    max_iter: int
    tol: float | None
    shuffle: Shuffle
    seed: int
    on_rows: Callable[[int], object]


def shuffled(n_rows: int, seed: Any) -> Indices:
    """Return the rows in random order; `seed` may be a generator.

    A table too long for the cache is dealt in runs of neighbouring rows, which are then
    scattered within a window. That uses all of each cache line, whatever the layout.
    """
    rng = np.random.default_rng(seed)
    if n_rows <= _CACHED_ROWS:
        return rng.permutation(n_rows)
    starts = _RUN * rng.permutation(-(-n_rows // _RUN))
    dealt = (starts[:, None] + np.arange(_RUN)).ravel()
    dealt = dealt[dealt < n_rows]
    whole = n_rows - n_rows % _WINDOW
    windows = dealt[:whole].reshape(-1, _WINDOW).take(rng.permutation(_WINDOW), axis=1)
    return np.concatenate([windows.ravel(), rng.permutation(dealt[whole:])])


class RowOrder:
    """Draws each sweep's rows."""

    def __init__(
        self, batch: Batch, shuffle: Shuffle, seed: int, fit_intercept: bool
    ) -> None:
        self._kept, self._shuffle = batch.counted_rows(), shuffle
        self.size = batch.rows.n_rows if self._kept is None else self._kept.size
        self._rng = np.random.default_rng(seed)
        self._chances = None
        if shuffle == "norm":
            loads = products.squared_norms(batch.rows) + fit_intercept
            if not np.isfinite(loads).all():
                raise out_of_range()
            loads *= 1.0 if batch.weights is None else batch.weights
            if loads.any():
                loads /= loads.max()
                self._chances = loads / loads.sum()

    def draw(self, model: Model) -> Indices | None:
        """Return the next sweep's rows, or None for all in turn."""
        # Raw norms say nothing about scaled rows, and would bias an average.
        if self._chances is not None and set(model.modes) == {PLAIN}:
            return self._rng.choice(self._chances.size, self.size, p=self._chances)
        if not self._shuffle:
            return self._kept
        order = shuffled(self.size, self._rng)
        return order if self._kept is None else self._kept[order]


def sweep(
    model: Model, batch: Batch, order: Indices | None, targets: list[int], plan: Plan
) -> None:
    """Step the runs of some targets over the rows once, leaving the summary alone."""
    for block in batch.rows.blocks(
        order, dense=model.takes_dense_rows and batch.rows.sparse, canonical=True
    ):
        model.step_over(batch, block, targets=targets)
        plan.on_rows(block.size)


class _Goal:
    """Decides when one target is solved."""

    def __init__(self, objective: Objective, run: Any, tol: float) -> None:
        self.objective, self.origin, self._last = objective, run.estimate(), inf
        norm, y = objective.norm, objective.y
        size = spread = norm(y) or norm(objective.residual(self.origin))
        if run.settings.fit_intercept:
            spread = norm(y - objective.target_mean())
        self.small_enough = max(tol * spread, _EXACT * size)
        self._rounding = _NEAR_ROUNDING * size

    def is_met(self, run: Any, errors: Callable[[Linear], Floats]) -> bool:
        # The true residual costs a sweep, so it waits until the latest rows look good.
        settled = run.monitor.settled_at < inf
        hopeless = run.monitor.recent_error > max(
            _HINT * self.small_enough, self._rounding
        )
        if hopeless and not settled and self.objective.y.size > _WINDOW:
            return False
        norm = self.objective.norm(errors(run.estimate()))
        stuck_at_rounding = self._last <= norm and (settled or norm <= self._rounding)
        self._last = norm
        return norm <= self.small_enough or stuck_at_rounding


def fit_regressor(model: Model, batch: Batch, plan: Plan) -> tuple[int, bool]:
    """Bring a fresh model to the solution; return the sweeps made, and success."""
    settings, targets = model.settings, list(range(len(model.runs)))
    # A row's age is its place in the table.
    shuffle = False if settings.halflife else plan.shuffle
    orders = RowOrder(batch, shuffle, plan.seed, settings.fit_intercept)
    for block in model.blocks(batch, batch.counted_rows()) if model.summary else ():
        model.summarise(
            batch, block
        )  # once, or alpha and halflife would change meaning
    if plan.tol is None:
        for _ in range(plan.max_iter * (model.paused_at is None)):
            sweep(model, batch, orders.draw(model), targets, plan)
        return plan.max_iter, True

    is_wide = orders.size <= batch.rows.n_features
    solved, goals, finished = _noisy_targets(model), {}, []
    for k in sorted(set(targets) - set(solved)):
        goals[k] = _Goal(
            Objective.of(batch, k, settings.halflife), model.runs[k], plan.tol
        )
    sweeps = 1
    for sweeps in range(1, plan.max_iter + 1) if goals else ():
        sweep(model, batch, orders.draw(model), list(goals), plan)
        for k, goal in list(goals.items()):
            run = model.runs[k]
            # Scaled steps leave the span of the rows, so the minimum-norm solution of
            # a wide system has to be sought from the starting point again.
            restart = (
                is_wide and run.mode.preconditioned and settings.precondition == "auto"
            )
            if model.summary and run.mode != PLAIN and not is_wide:
                solved.append(k)
            elif (
                restart or run.mode.averaged or settings.is_regularised
            ) and sweeps < plan.max_iter:
                start = (
                    goal.origin
                    if restart or settings.is_regularised
                    else run.estimate()
                )
                finished.append(_finish(model, k, goal, start, is_wide, plan, sweeps))
            elif settings.is_regularised or not goal.is_met(
                run, goal.objective.residual
            ):
                run.monitor.limit_dimension(orders.size)
                continue
            del goals[k]
        if not goals:
            break
    if model.summary:
        # Where the steps ran out, the summary may still have the answer.
        solved += [k for k in goals if model.estimate().exact[k]]
        _publish(model, batch, solved)
    sweeps = max([sweeps, *(count for count, _ in finished)])
    return sweeps, set(goals) <= set(solved) and all(success for _, success in finished)


def _noisy_targets(model: Model) -> list[int]:
    """Return the targets for which steps could only approach what the summary holds."""
    if model.summary is None:
        return []
    if model.paused_at is not None:
        return list(range(len(model.runs)))
    solution = model.summary.solve(0.0, model.settings.fit_intercept)
    return np.flatnonzero(~choice.fits_exactly(solution)).tolist()


def _publish(model: Model, batch: Batch, solved: list[int]) -> None:
    """Pin the summary's answer for the `solved` targets, and the runs' for others."""
    summary, settings = model.summary, model.settings
    assert summary is not None
    problem = settings.alpha, settings.fit_intercept
    solution = summary.solve(*problem)
    answers = [Linear(solution.coef[k], solution.intercept[k]) for k in solved]
    if solved and summary.independence(*problem) < _TRUSTED_INDEPENDENCE:
        objectives = [Objective.of(batch, k, settings.halflife) for k in solved]
        answers = refine(objectives, solution, settings.fit_intercept, settings.alpha)
    models = [run.estimate() for run in model.runs]
    for k, answer in zip(solved, answers, strict=True):
        models[k] = answer
        if model.paused_at is None:
            steps = 0.0 if model.runs[k].monitor.steps else summary.rows
            model.adopt(k, answer, summary.column_moments(k), steps, stalled=True)
    model.pin(Estimate(models, [k in solved for k in range(len(models))]))


def _finish(
    model: Model,
    target: int,
    goal: _Goal,
    start: Linear,
    is_wide: bool,
    plan: Plan,
    done: int,
) -> tuple[int, bool]:
    settings, objective = model.settings, goal.objective
    moments = objective.moments()
    scaled = Space.of(
        moments, objective.rows.sparse, settings.fit_intercept, settings.alpha
    )
    answer, sweeps, converged = conjugate_gradients(
        objective,
        scaled if settings.scales_columns(is_wide) else scaled.unscaled(),
        scaled,
        start,
        tol=plan.tol or 0.0,
        small_enough=goal.small_enough,
        max_sweeps=plan.max_iter - done,
        on_sweep=lambda: plan.on_rows(int(moments.rows)),
    )
    model.adopt(target, answer, moments, sweeps * moments.rows, settings.is_regularised)
    return done + sweeps, converged


def fit_recovery(model: Model, batch: Batch, plan: Plan) -> tuple[int, bool]:
    """Sweep until the measurements that count are met; return sweeps and success."""
    settings, targets = model.settings, list(range(len(model.runs)))
    orders = RowOrder(batch, plan.shuffle, plan.seed, settings.fit_intercept)
    goals = {
        k: _Goal(Objective.of(batch, k), model.runs[k], plan.tol or 0.0)
        for k in targets
    }

    def errors(objective: Objective, linear: Linear) -> Floats:
        predictions = products.predict(objective.rows, [linear])[0]
        sizes: Floats = abs(
            objective.y - (abs(predictions) if settings.magnitudes else predictions)
        )
        if settings.quantile:  # the others are taken to be corrupted
            sizes[
                sizes > np.quantile(sizes[objective.weights > 0], settings.quantile)
            ] = 0.0
        return sizes

    for sweeps in range(1, plan.max_iter + 1):
        sweep(model, batch, orders.draw(model), list(goals), plan)
        for k, goal in list(goals.items()) if plan.tol is not None else ():
            if goal.is_met(model.runs[k], partial(errors, goal.objective)):
                del goals[k]
        if not goals:
            return sweeps, True
    return plan.max_iter, plan.tol is None
