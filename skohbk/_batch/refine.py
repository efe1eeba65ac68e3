"""Go back to the rows, for the half of the digits that a summary squares away."""

import numpy as np
import scipy.linalg

from .._base.types import Floats, Linear
from .._data.rows import Batch
from .._learners.exact.error_bars import misfit_rounding
from .._learners.exact.least_squares import Solution
from .._learners.exact.square_root import stacked_root
from .._learners.exact.summary import MEAN, Summary
from .._model.model import Model

# Rounding the input makes singular values of this size, for doubles and for singles, in
# columns that vary by at least _LEAST_VARIATION of their mean.
_ROUNDING = 1e-12
_SINGLE_ROUNDING = 1e-6
_LEAST_VARIATION = 1e-3
# Residuals this many times their rounding are right to ten digits in the summary.
_WELL_ABOVE_ROUNDING = 1e5


def refine(
    batch: Batch, summary: Summary, alpha: Floats | float, solution: Solution
) -> list[Linear]:
    """Return each target's solution, by a QR factorisation of a block at a time."""
    n = batch.rows.n_features
    has_intercept = solution.has_intercept
    mean = has_intercept * summary.moments[MEAN]
    triangle = np.zeros((0, 1 + mean.size))
    for X, _, _, Y, weights in batch.blocks(batch.counted_rows(), dense=True):
        table = np.column_stack([np.full(len(X), float(has_intercept)), X, Y])
        for j in solution.constant:  # but for rounding
            table[:, 1 + j] = summary.moments[MEAN, j]
        table[:, 1:] -= mean
        if weights.size:
            table *= np.sqrt(weights)[:, None]
        triangle = stacked_root(triangle, table)[: n + 1]
    # The column of ones takes up what rounding left in the means.
    design, sides = np.hsplit(triangle[int(has_intercept) :, 1:], [n])
    design = np.vstack([design, np.sqrt(alpha) * np.eye(n)])
    sides = np.vstack([sides, np.zeros((n, sides.shape[1]))])
    least = _LEAST_VARIATION * np.sqrt(summary.weight) * np.abs(mean[:n])
    scales = np.maximum(np.linalg.norm(design, axis=0), least)
    scales[scales == 0] = 1.0
    cutoff = _SINGLE_ROUNDING if summary.is_single else _ROUNDING
    coefs = scipy.linalg.lstsq(design / scales, sides, cutoff)[0].T / scales
    intercepts = mean[n:] - coefs @ mean[:n]
    return list(map(Linear, np.ascontiguousarray(coefs), intercepts.tolist()))


def measure_residuals(model: Model, batch: Batch) -> None:
    """Give the error bars the residuals themselves, if the summary has rounded them."""
    exact = model.summarising("fit").with_all_rows()
    solution = exact.solve()
    rounding = misfit_rounding(exact.summary, solution)
    if (np.sqrt(solution.misfit.clip(0)) > _WELL_ABOVE_ROUNDING * rounding).all():
        return
    coef = solution.coef.copy()
    for target, answer in model.pinned.items():
        if answer.solver == exact.solver:  # as refined
            coef[target] = answer.linear.coef
    centre = solution.has_intercept * exact.summary.moments[MEAN]
    x_centre, y_centre = np.split(centre, [batch.rows.n_features])
    aged = batch._replace(weights=batch.weights_by_age(model.settings.halflife))
    squares = np.zeros(len(coef))
    for X, _, _, Y, weights in aged.blocks(aged.counted_rows(), dense=True):
        squares += weights @ np.square((Y - y_centre) - (X - x_centre) @ coef.T)
    exact.note_residuals(np.sqrt(squares))
