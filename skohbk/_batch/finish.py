"""Carry a fit the rest of the way to least squares, when all rows are at hand."""

import numpy as np
import scipy.linalg

from .._safeguards.summary import Solution
from .._types import Linear
from .objective import Objective, Space
from .sweeps import Plan

_LEAST_TOL = 1e-12  # a correlation below this is rounding
# Rounding the input makes singular values of this size, for doubles and for singles, in
# columns that vary by at least _LEAST_VARIATION of their mean.
_ROUNDING, _SINGLE_ROUNDING, _LEAST_VARIATION = 1e-12, 1e-6, 1e-3


def conjugate_gradients(
    objective: Objective, space: Space, model: Linear, plan: Plan, small_enough: float
) -> tuple[Linear, int, bool]:
    """Return the solution nearest `model` in `space`, the sweeps taken, and success.

    Row by row, an average nears least squares ever more slowly along collinear columns,
    and cannot tell how far it has left to go. This is the same preconditioned step on
    all rows at once, with the error-minimising momentum, in O(m + n) memory. It stops
    at a residual norm of `small_enough`, or when no scaled column has a correlation
    with the residual above about `tol`.
    """
    residual, weights = objective.residual(model), objective.weights
    unit, total = objective.norm(residual) or 1.0, weights.sum()
    residual /= unit  # which keeps the squares below in range
    start, (shift, direction) = model.coef / unit, np.zeros((2, model.coef.size + 1))
    sweeps, last_gain, n_rows = 0, np.inf, int(np.count_nonzero(weights))
    scaled = space._replace(metric=space.scaled_metric)
    tol = max(plan.tol or 0.0, _LEAST_TOL)
    while True:
        loss = float((weights * residual) @ residual) / total
        converged = not space.alpha and loss**0.5 * unit <= small_enough
        if not converged:
            coef = start + shift[:-1]
            gradient = objective.gradient(residual, space) - space.penalty(coef)
            gradient /= total
            converged = scaled.descent(gradient)[1] <= tol**2 * loss
        if converged or sweeps == plan.max_iter:
            return space.moved(model, unit * shift), sweeps, bool(converged)
        step, gain = space.descent(gradient)
        direction, last_gain = step + gain / last_gain * direction, gain
        change = objective.change(direction, space)
        pressure = space.penalty(direction[:-1])
        # An exact line search, so that rounding can never make the loss rise.
        slope = (weights * change) @ residual - pressure[:-1] @ coef
        length = slope / ((weights * change) @ change + pressure @ direction)
        shift += length * direction
        residual -= length * change
        sweeps += 1
        plan.on_rows(n_rows)


def refine(
    objectives: list[Objective], solution: Solution, fit_intercept: bool, alpha: float
) -> list[Linear]:
    """Solve again from the rows, by a QR factorisation that takes a block at a time."""
    rows, weights = objectives[0].rows, objectives[0].weights
    n, is_single = rows.n_features, False
    centre = fit_intercept * solution.mean[:n]
    means = [fit_intercept * objective.target_mean() for objective in objectives]
    triangle = np.zeros((0, 1 + n + len(objectives)))
    for block in rows.blocks(dense=True):
        X, chosen = block.arrays[0], block.selection
        Y = np.transpose([objective.y[chosen] for objective in objectives]) - means
        table = np.column_stack([np.full(len(X), fit_intercept), X - centre, Y])
        table *= np.sqrt(weights[chosen])[:, None]
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, table]), "r"))
        is_single |= X.dtype == np.float32
    # The column of ones takes up what rounding left in the means.
    design, sides = np.hsplit(triangle[int(fit_intercept) :, 1:], [n])
    design = np.vstack([design, np.sqrt(alpha) * np.eye(n)])
    sides = np.vstack([sides, np.zeros((n, len(objectives)))])
    least = _LEAST_VARIATION * np.sqrt(weights.sum()) * np.abs(centre)
    scales = np.maximum(np.linalg.norm(design, axis=0), least)
    scales[scales == 0] = 1.0
    cutoff = _SINGLE_ROUNDING if is_single else _ROUNDING
    coefs = scipy.linalg.lstsq(design / scales, sides, cutoff)[0].T / scales
    return [
        Linear(coef.copy(), float(mean - centre @ coef))
        for coef, mean in zip(coefs, means, strict=True)
    ]
