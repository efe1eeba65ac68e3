"""The least-squares problem that `fit`'s stopping rule and finish, and Dask, all solve.

A direction is a vector of coefficients followed by its prediction at the centre. A
gradient is laid out to match, as products with the centred columns and with ones.
"""

from typing import NamedTuple, Self

import numpy as np

from .._data import products
from .._data.moments import Moments
from .._data.rows import Batch, Rows
from .._errors import require_finite
from .._model.settings import Settings
from .._safeguards.scaler import metric_for
from .._types import Floats, Linear


class Objective(NamedTuple):
    """One target's weighted squared error on some rows."""

    rows: Rows
    y: Floats
    weights: Floats

    @classmethod
    def of(cls, batch: Batch, target: int, halflife: float | None = None) -> Self:
        """Return a batch's objective, with its rows weighted by their age if asked."""
        y = np.asarray(batch.targets[:, target], np.float64)
        require_finite(y, "y")
        weights = np.ones(y.size) if batch.weights is None else batch.weights
        if halflife:
            later_rows = np.count_nonzero(weights) - np.cumsum(weights > 0)
            weights = weights * 0.5 ** (later_rows / halflife)
        return cls(batch.rows, y, weights)

    def norm(self, values: Floats) -> float:
        """Return the weighted root mean square, safe from overflow and underflow."""
        peak = float(np.abs(values).max()) or 1.0
        mean_square = np.average((values / peak) ** 2, weights=self.weights)
        return peak * float(mean_square) ** 0.5

    def target_mean(self) -> float:
        """Return the weighted mean of the targets."""
        return float(self.y[0] + np.average(self.y - self.y[0], weights=self.weights))

    def moments(self) -> Moments:
        """Return the moments of the columns, which must be finite."""
        mean = self.target_mean()
        spread = self.norm(self.y - mean)
        return products.column_moments(self.rows, self.weights, mean, spread * spread)

    def residual(self, model: Linear) -> Floats:
        """Return the errors of a model."""
        return self.y - products.predict(self.rows, [model])[0]

    def change(self, direction: Floats, space: "Space") -> Floats:
        """Return how much a direction adds to each prediction."""
        centre = space.fit_intercept * space.centre
        change = products.centred_product(self.rows, centre, direction[:-1])
        return change + direction[-1]

    def gradient(self, residual: Floats, space: "Space") -> Floats:
        """Return the way down, for `residual` and without the penalty."""
        weighted = self.weights * residual
        columns = products.transposed_product(self.rows, space.centre, weighted)
        return np.append(columns, weighted.sum())


class Space(NamedTuple):
    """The coordinates in which an objective is minimised, and its penalty."""

    centre: Floats
    metric: Floats  # for steps; uniform where the solution of least norm is sought
    scaled_metric: Floats  # of scaled columns, by which convergence is judged
    fit_intercept: bool
    alpha: float

    @classmethod
    def of(cls, moments: Moments, sparse: bool, settings: Settings) -> "Space":
        """Return the space of centred columns, scaled if the settings allow."""
        metric = scaled = metric_for(moments, sparse, settings.alpha / moments.weight)
        if not settings.scales_columns(is_wide=moments.rows <= moments.mean.size):
            metric = np.full_like(scaled, scaled.min())
        return cls(moments.mean, metric, scaled, settings.fit_intercept, settings.alpha)

    def penalty(self, coef: Floats) -> Floats:
        """Return what the penalty on `coef` takes from the gradient."""
        return np.append(self.alpha * coef, 0.0)

    def descent(self, gradient: Floats) -> tuple[Floats, float]:
        """Return the preconditioned direction for a gradient, and their product."""
        columns, total = gradient[:-1], gradient[-1]
        direction = np.append(self.metric * columns, total)
        gain = float(direction @ gradient)
        if not self.fit_intercept:
            pull = self.metric * self.centre
            excess = total - pull @ columns
            along_centre = excess / (1 + pull @ self.centre)
            direction = np.append(direction[:-1] + along_centre * pull, 0.0)
            gain -= excess * along_centre
        return direction, gain

    def moved(self, model: Linear, direction: Floats) -> Linear:
        """Return a model after a step."""
        coef, shift = direction[:-1], direction[-1]
        shift -= self.fit_intercept * (self.centre @ coef)
        return Linear(model.coef + coef, model.intercept + shift)
