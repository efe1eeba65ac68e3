"""Sweep over a fixed data set: the order of the rows, and when to stop."""

from collections.abc import Callable
from math import inf
from typing import Any, Literal, NamedTuple

import numpy as np

from . import products, stall
from .errors import out_of_range, require_finite
from .finish import Problem, finish
from .layout import Floats, Indices
from .rows import Batch
from .state import State
from .stream import advance

Shuffle = bool | Literal["norm"]

_EPS = float(np.finfo(float).eps)
_RUN = 16
_WINDOW = 4096


class Outcome(NamedTuple):
    """How the sweeps ended for one target."""

    sweeps: int
    converged: bool


def shuffled(n_rows: int, seed: Any) -> Indices:
    """Return the rows in random order; `seed` may be a generator.

    A table too long for the cache is dealt in runs of neighbouring rows, which are then
    scattered within a window. That uses all of each cache line, whatever the layout.
    """
    rng = np.random.default_rng(seed)
    if n_rows <= 8 * _WINDOW:
        return rng.permutation(n_rows)
    starts = _RUN * rng.permutation(-(-n_rows // _RUN))
    dealt = (starts[:, None] + np.arange(_RUN)).ravel()
    dealt = dealt[dealt < n_rows]
    whole = n_rows - n_rows % _WINDOW
    windows = dealt[:whole].reshape(-1, _WINDOW).take(rng.permutation(_WINDOW), axis=1)
    return np.concatenate([windows.ravel(), rng.permutation(dealt[whole:])])


class _RowOrder:
    """Draws each sweep's rows."""

    def __init__(
        self, batch: Batch, shuffle: Shuffle, seed: int, fit_intercept: bool
    ) -> None:
        self._kept, self._shuffle = batch.weighted_rows(), shuffle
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

    def draw(self, safeguarded: bool) -> Indices | None:
        # Raw norms say nothing about scaled rows, and would bias an average.
        if self._chances is not None and not safeguarded:
            return self._rng.choice(self._chances.size, self.size, p=self._chances)
        if not self._shuffle:
            return self._kept
        order = shuffled(self.size, self._rng)
        return order if self._kept is None else self._kept[order]


class _Goal:
    """Decides when one target is solved."""

    def __init__(self, problem: Problem, state: State, tol: float) -> None:
        self.problem, self.origin, self._last = problem, state.estimate(), inf
        size = problem.norm(problem.y) or problem.norm(problem.residual(self.origin))
        spread = size
        if problem.fit_intercept:
            spread = problem.norm(problem.y - problem.target_mean())
        self.small_enough = max(tol * spread, 4 * _EPS * size)
        self._rounding = 1e-13 * size

    def is_met(self, state: State, latest_residuals: Floats) -> bool:
        # The true residual costs a sweep, so it waits until the latest rows look good.
        hint = np.abs(latest_residuals).mean()
        settled = state.settled_at < inf
        if hint > max(10 * self.small_enough, self._rounding) and not settled:
            return False
        norm = self.problem.norm(self.problem.residual(state.estimate()))
        stuck_at_rounding = self._last <= norm and (settled or norm <= self._rounding)
        self._last = norm
        return norm <= self.small_enough or stuck_at_rounding


def sweep(
    states: list[State],
    batch: Batch,
    *,
    max_iter: int,
    tol: float | None,
    shuffle: Shuffle,
    seed: int,
    on_rows: Callable[[int], object] | None = None,
) -> list[Outcome]:
    """Advance the states in place until `tol` is met, or `max_iter` times if None."""
    settings, n_rows = states[0].settings, batch.rows.n_rows
    orders = _RowOrder(batch, shuffle, seed, settings.fit_intercept)
    outcomes = [Outcome(max_iter, tol is None)] * len(states)
    active: list[State | None] = list(states)
    goals, residuals = [], None
    if tol is not None:
        weights = np.ones(n_rows) if batch.weights is None else batch.weights
        for state, column in zip(states, batch.targets.T, strict=True):
            y = np.asarray(column, np.float64)
            require_finite(y, "y")
            goals.append(
                _Goal(
                    Problem(batch.rows, y, weights, settings.fit_intercept), state, tol
                )
            )
        residuals = np.empty((len(states), orders.size))
    wide = orders.size <= batch.rows.n_features

    for done in range(1, max_iter + 1):
        safeguarded = any(state.preconditioned or state.averaged for state in states)
        advance(active, batch, orders.draw(safeguarded), residuals, on_rows)
        if tol is None or residuals is None:
            continue
        for k, (state, goal) in enumerate(zip(states, goals, strict=True)):
            if active[k] is None:
                continue
            # Scaled steps leave the span of the rows, so the minimum-norm solution of
            # a wide system has to be sought from the starting point again.
            restart = wide and state.preconditioned and settings.precondition == "auto"
            if (restart or state.averaged) and done < max_iter:
                extra, converged = finish(
                    state,
                    goal.problem,
                    goal.origin if restart else state.estimate(),
                    scale_columns=settings.scales_columns(wide),
                    tol=tol,
                    small_enough=goal.small_enough,
                    max_sweeps=max_iter - done,
                    on_sweep=lambda: on_rows and on_rows(orders.size),
                )
                outcomes[k], active[k] = Outcome(done + extra, converged), None
            elif goal.is_met(state, residuals[k, -max(1, orders.size // 10) :]):
                outcomes[k], active[k] = Outcome(done, True), None
            else:
                stall.limit_dimension(state, orders.size)
        if not any(active):
            break
    return outcomes
