"""Standard errors of a summary's solution, and of its predictions."""

from functools import cache
from math import erf, inf, sqrt
from typing import NamedTuple

import numpy as np

from .._data.rows import Rows
from .._settings import Settings
from .._types import Floats
from .least_squares import Solution
from .square_root import equivalent_rows
from .summary import Summary

_ROUNDING = 1e-12  # a singular value of unit columns below this means dependence


class ErrorBars(NamedTuple):
    """One target's uncertainty. All but `noise` is in units of the noise."""

    noise: float  # its standard deviation in a row of weight 1; infinite if unknown
    spread: Floats  # ``spread @ spread.T`` is the covariance of the coefficients
    centre: Floats  # the row whose prediction is independent of them
    at_centre: float  # the variance of that prediction

    def of_coef(self) -> Floats:
        """Return the standard errors of the coefficients."""
        return self._std(np.square(self.spread).sum(axis=1))

    def of_intercept(self) -> Floats:
        """Return the standard error of the prediction for a row of zeros."""
        return self._std(self.at_centre + np.square(self.centre @ self.spread).sum())

    def of_targets(self, rows: Rows) -> Floats:
        """Return the standard deviation of each row's target about its prediction."""
        variances = [
            np.square((X - self.centre) @ self.spread).sum(axis=1)
            for _, X in rows.runs(dense=True)
        ]
        return self._std(1 + self.at_centre + np.concatenate(variances))

    def _std(self, variance: Floats) -> Floats:
        return np.where(variance, self.noise, 0.0) * np.sqrt(variance)


def error_bars(
    summary: Summary, solution: Solution, alphas: list[float], settings: Settings
) -> list[ErrorBars]:
    """Return each target's error bars: with a penalty, those of the posterior."""
    has_intercept = settings.fit_intercept
    X, Y = equivalent_rows(summary, has_intercept, solution.constant)
    centre = has_intercept * summary.feature_moments().mean
    # A row's age lowers its weight, but adds no noise. The covariance then shrinks by
    # sum(w²) / sum(w), and squared weights have half the half-life.
    rows = summary.effective_rows(settings.halflife)
    calm = summary.effective_rows(settings.halflife, power=2) / (rows or 1.0)
    at_centre = calm * has_intercept / (summary.weight or 1.0)
    # Clipped residuals are smaller than the noise, and fewer rows respond to the fit.
    # Both are made up for by the share that is not clipped (Huber, 1981, section 7.6).
    unclipped = erf(settings.epsilon / sqrt(2)) if settings.loss == "huber" else 1.0

    @cache
    def spread_for(alpha: float) -> Floats:
        design = np.vstack([X, sqrt(alpha) * np.eye(centre.size)]) if alpha else X
        lengths = np.linalg.norm(design, axis=0)
        units = 1 / np.where(lengths, lengths, inf)
        inverse = np.linalg.pinv(design * units, _ROUNDING)
        return np.asarray(sqrt(calm) * units[:, None] * inverse)

    bars = []
    for alpha, coef, y in zip(alphas, solution.coef, Y.T, strict=True):
        spread = spread_for(alpha)
        # The rank of X, or less under a penalty (Bishop, equations 3.91 and 3.95).
        fitted = np.square(X @ spread).sum() + calm * has_intercept
        freedom = rows - fitted
        squares = np.square(y - X @ coef).sum()
        noise = sqrt(squares / freedom) / unclipped if freedom > 1e-6 else inf
        bars.append(ErrorBars(noise, spread, centre, at_centre))
    return bars
