"""Carry a fit the rest of the way to least squares, when all rows are at hand."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from .._safeguards.summary import Solution
from .._types import Linear
from .objective import Objective, Space

_LEAST_TOL = 1e-12  # a correlation below this is rounding
# Rounding the input makes singular values of this size, for doubles and for singles, in
# columns that vary by at least _LEAST_VARIATION of their mean.
_ROUNDING, _SINGLE_ROUNDING, _LEAST_VARIATION = 1e-12, 1e-6, 1e-3


def conjugate_gradients(
    objective: Objective,
    space: Space,
    scaled: Space,
    model: Linear,
    *,
    tol: float,
    small_enough: float,
    max_sweeps: int,
    on_sweep: Callable[[], object],
) -> tuple[Linear, int, bool]:
    """Return the solution nearest `model` in `space`, the sweeps taken, and success.

    Row by row, an average nears least squares ever more slowly along collinear columns,
    and cannot tell how far it has left to go. This is the same preconditioned step on
    all rows at once, with the error-minimising momentum, in O(m + n) memory. It stops
    at a residual norm of `small_enough`, or when no `scaled` column has a correlation
    with the residual above about `tol`.
    """
    residual, weights = objective.residual(model), objective.weights
    unit, total = objective.norm(residual) or 1.0, weights.sum()
    residual /= unit  # which keeps the squares below in range
    start, (shift, direction) = model.coef / unit, np.zeros((2, model.coef.size + 1))
    sweeps, last_gain = 0, np.inf
    while True:
        loss = float((weights * residual) @ residual) / total
        converged = not space.alpha and loss**0.5 * unit <= small_enough
        if not converged:
            coef = start + shift[:-1]
            gradient = (
                objective.gradient(residual, space) - space.penalty(coef)
            ) / total
            converged = scaled.descent(gradient)[1] <= max(tol, _LEAST_TOL) ** 2 * loss
        if converged or sweeps == max_sweeps:
            return space.moved(model, unit * shift), sweeps, bool(converged)
        step, gain = space.descent(gradient)
        direction, last_gain = step + gain / last_gain * direction, gain
        change, pressure = (
            objective.change(direction, space),
            space.penalty(direction[:-1]),
        )
        # An exact line search, so that rounding can never make the loss rise.
        slope = (weights * change) @ residual - pressure[:-1] @ coef
        length = slope / ((weights * change) @ change + pressure @ direction)
        shift += length * direction
        residual -= length * change
        sweeps += 1
        on_sweep()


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
        targets = [
            one.y[chosen] - mean for one, mean in zip(objectives, means, strict=True)
        ]
        table = np.column_stack(
            [np.full(block.size, fit_intercept), X - centre, *targets]
        )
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
