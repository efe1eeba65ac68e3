"""Carry a fit the rest of the way to least squares, when all rows are at hand.

Row by row, an average nears least squares ever more slowly along collinear columns,
and cannot tell how far it has left to go. The same preconditioned step taken on all
rows at once, with the error-minimising momentum, is the conjugate gradient method:
it gets there in a few sweeps, in O(m + n) memory, and its gradient says when.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from . import modes, preconditioner, products, stall
from .layout import Floats
from .rows import Rows
from .state import State


class Problem(NamedTuple):
    """One target's weighted least-squares problem."""

    rows: Rows
    y: Floats
    weights: Floats
    fit_intercept: bool

    def norm(self, values: Floats) -> float:
        """Return the weighted root mean square, safe from overflow and underflow."""
        peak = float(np.abs(values).max())
        if peak == 0:
            return 0.0
        return (
            peak * float(np.average((values / peak) ** 2, weights=self.weights)) ** 0.5
        )

    def target_mean(self) -> float:
        """Return the weighted mean of the targets."""
        return float(self.y[0] + np.average(self.y - self.y[0], weights=self.weights))

    def residual(self, model: tuple[Floats, float]) -> Floats:
        """Return the errors of a pair of coefficients and intercept."""
        residual: Floats = self.y - products.predict(self.rows, [model])[0]
        return residual


def precondition(
    gradient: Floats, metric: Floats, centre: Floats, fit_intercept: bool
) -> tuple[Floats, float]:
    """Return the step and gain for a gradient laid out as (centred columns, ones)."""
    columns, total = gradient[:-1], gradient[-1]
    step = np.append(metric * columns, total)
    gain = float(step @ gradient)
    if not fit_intercept:
        scaled_centre = metric * centre
        excess = total - scaled_centre @ columns
        along_centre = excess / (1 + scaled_centre @ centre)
        step = np.append(step[:-1] + along_centre * scaled_centre, 0.0)
        gain -= excess * along_centre
    return step, gain


def finish(
    state: State,
    problem: Problem,
    model: tuple[Floats, float],
    *,
    scale_columns: bool,
    tol: float,
    small_enough: float,
    max_sweeps: int,
    on_sweep: Callable[[], object],
) -> tuple[int, bool]:
    """Move `state` to the solution nearest `model`; return the sweeps and success.

    Nearness is measured in scaled columns, or in the user's units if not
    `scale_columns`. It stops at a residual norm of `small_enough`, or when no scaled
    column has a correlation with the residual above about `tol`.
    """
    rows, fit_intercept = problem.rows, problem.fit_intercept
    residual = problem.residual(model)
    moments = products.column_moments(rows, problem.weights, problem.target_mean())
    weights, centre = problem.weights / moments.weight, moments.mean
    scales = preconditioner.metric_for(moments, rows.sparse)
    metric = scales if scale_columns else np.full_like(scales, scales.min())
    unit = problem.norm(residual) or 1.0  # keeps the squares below in range
    residual /= unit
    shift, direction = np.zeros((2, centre.size + 1))
    sweeps, last_gain = 0, np.inf
    while True:
        weighted = weights * residual
        loss = float(weighted @ residual)
        converged = loss**0.5 * unit <= small_enough
        if not converged:
            columns = products.transposed_product(rows, centre, weighted)
            gradient = np.append(columns, weighted.sum())
            _, slope = precondition(gradient, scales, centre, fit_intercept)
            converged = slope <= max(tol, 1e-12) ** 2 * loss
        if converged or sweeps == max_sweeps:
            break
        step, gain = precondition(gradient, metric, centre, fit_intercept)
        direction, last_gain = step + gain / last_gain * direction, gain
        change = products.centred_product(rows, fit_intercept * centre, direction[:-1])
        change += direction[-1]
        # An exact line search, so that rounding can never make the loss rise.
        length = (weighted @ change) / ((weights * change) @ change)
        shift += length * direction
        residual -= length * change
        sweeps += 1
        on_sweep()
    shift *= unit
    intercept = model[1] + shift[-1] - fit_intercept * (centre @ shift[:-1])
    state.skip(sweeps * int(moments.rows))
    modes.adopt(state, model[0] + shift[:-1], intercept, moments, rows.sparse)
    stall.open_window(state)
    return sweeps, bool(converged)
