"""Carry a fit the rest of the way to least squares, by passes over all the rows.

Row by row, an average nears least squares ever more slowly along collinear columns, and
cannot tell how far it has left to go. Conjugate gradients are the same scaled step on
all rows at once, with the error-minimising momentum. They need only sums over the rows,
which `fit` takes from memory and Dask from its partitions.

A point is a vector of coefficients followed by its prediction at the columns' mean.
"""

from typing import NamedTuple

import numpy as np

from .._data.rows import Batch
from .._errors import RangeError
from .._learners.scaled import Scaled
from .._learners.scaled_columns import JITTER
from .._settings import Settings
from .._types import TINY, Floats, Linear, Moments

_LEAST_TOL = 1e-12  # a correlation below this is rounding
_DRIFT = 1e-12  # of the loss: updates of it say little below this


class Probe(NamedTuple):
    """What to sum over the rows: the errors of a point, against the targets or zero."""

    point: Floats
    centre: Floats
    target: int | None
    unit: float  # of the targets, which keeps the squares in range


def measure(probe: Probe, batch: Batch) -> Floats:
    """Return the errors' products with the centred columns, ones and themselves."""
    point, centre, target, unit = probe
    coef = point[:-1]
    sums = np.zeros(coef.size + 2)
    for rows, X in batch.rows.runs(small=not batch.rows.sparse):
        # Sparse rows are centred implicitly, which costs digits far from zero.
        X, shift = (X, centre) if batch.rows.sparse else (X - centre, 0 * centre)
        errors = shift @ coef - point[-1] - X @ coef
        weights = 1.0 if batch.weights is None else batch.weights[rows]
        if target is not None:
            errors += np.where(weights, batch.targets[rows, target], 0.0) / unit
        weighted = weights * errors
        sums[:-2] += weighted @ X - weighted.sum() * shift
        sums[-2:] += weighted.sum(), weighted @ errors
    return sums


def column_moments(batch: Batch) -> Moments:
    """Return the moments of the rows, as the scaled learner gathers them."""
    learner = Scaled(batch.rows.n_features, 0, batch.rows.sparse)
    learner.configure(Settings(0.0, 1.0, True, precondition=True, average=True))
    for block in batch.blocks(batch.counted_rows(), dense=False):
        learner.learn(block)
    return learner.moments()


def pooled(first: Moments, second: Moments) -> Moments:
    """Return the moments of two sets of rows taken together."""
    weight = first.weight + second.weight
    share = second.weight / weight
    gap = second.mean - first.mean
    variance = (1 - share) * (first.variance + share * gap**2) + share * second.variance
    density = first.density + share * (second.density - first.density)
    mean = first.mean + share * gap
    return Moments(first.rows + second.rows, weight, mean, variance, density)


class Descent:
    """Conjugate gradients for one target. Have each `probe` measured, and `absorb` it.

    It stops at a root mean square residual of `small_enough`, or when no scaled column
    has a correlation with the residual above about `tol`.
    """

    def __init__(
        self,
        start: Linear,
        target: int,
        moments: Moments,
        settings: Settings,
        unit: float,
        tol: float = 0.0,
        small_enough: float = 0.0,
    ) -> None:
        self._target = target
        self._moments = moments
        self._settings = settings
        self._unit = unit
        self._tol = max(tol, _LEAST_TOL)
        self._alpha = alpha = settings.alpha_of(target)
        self._small_enough = 0.0 if alpha else small_enough / unit
        self._metric = self._scaled_metric = _metric(moments, alpha)
        # Scaled steps leave the span of the rows, and so miss the least norm.
        is_unique = alpha or settings.precondition is True
        is_tall = moments.rows > moments.mean.size
        if not (is_unique or (is_tall and settings.precondition)):
            self._metric = np.full_like(self._metric, self._metric.min())
        at_mean = start.intercept + start.coef @ moments.mean
        self._point = np.append(start.coef, at_mean) / unit
        self._direction: Floats | None = None  # None: measure the gradient afresh
        self._last_loss = np.inf
        self.has_converged = False

    @property
    def linear(self) -> Linear:
        """The model so far."""
        point = self._unit * self._point
        intercept = point[-1] - point[:-1] @ self._moments.mean
        return Linear(point[:-1], float(self._settings.fit_intercept * intercept))

    @property
    def probe(self) -> Probe:
        """What to measure next."""
        if self._direction is None:
            return Probe(self._point, self._moments.mean, self._target, self._unit)
        return Probe(self._direction, self._moments.mean, None, self._unit)

    def absorb(self, sums: Floats) -> None:
        """Take a step, given `measure` summed over all rows."""
        coef = self.probe.point[:-1]
        alpha = self._alpha
        way_down = (sums[:-1] - np.append(alpha * coef, 0.0)) / self._moments.weight
        squares = (sums[-1] + alpha * coef @ coef) / self._moments.weight
        if not np.isfinite(squares):
            raise RangeError
        if self._direction is None:
            self._gradient = way_down
            self._loss = squares
            self._gain = np.inf
            # If a restart gained nothing, rounding is all that is left.
            self.has_converged = self._is_solved() or squares >= self._last_loss
            self._last_loss = squares
            direction = np.zeros_like(self._point)
        else:
            direction = self._direction
            length = direction @ self._gradient / squares if squares else 0.0
            self._point = self._point + length * direction
            self._loss -= length * direction @ self._gradient
            self._gradient = self._gradient + length * way_down
            if self._is_solved() or self._loss < _DRIFT * self._last_loss:
                self._direction = None  # these updates drift, so check
                return
        step = self._precondition(self._metric)
        gain = step @ self._gradient
        self._direction = step + gain / self._gain * direction
        self._gain = gain

    def _is_solved(self) -> bool:
        correlation = self._precondition(self._scaled_metric) @ self._gradient
        is_small = self._loss <= self._small_enough**2
        return bool(is_small or correlation <= self._tol**2 * self._loss)

    def _precondition(self, metric: Floats) -> Floats:
        """Return the scaled step for the present gradient."""
        step = np.append(metric * self._gradient[:-1], self._gradient[-1])
        if not self._settings.fit_intercept:  # project on the points that have none
            mean = self._moments.mean
            intercept = step[-1] - mean @ step[:-1]
            step[:-1] += intercept / (1 + mean @ (metric * mean)) * metric * mean
            step[-1] = mean @ step[:-1]
        return step


def _metric(moments: Moments, alpha: float) -> Floats:
    """Return one over each column's squared scale."""
    mean_square = moments.mean**2
    largest = (mean_square + moments.variance).max()
    # A column that varies by rounding alone must not be blown up. A rare one is scaled
    # up only part of the way, or it would soak up its rows' whole residuals.
    varies = moments.variance > JITTER**2 * mean_square
    scale = np.where(varies, moments.variance, mean_square)
    scale /= np.sqrt(np.maximum(moments.density, 1 / moments.rows))
    return 1 / np.where(scale > TINY, scale + alpha / moments.weight, largest or 1.0)
