"""Predict from the last solution and the rows since, at O(features**2) a row.

This is recursive least squares in Potter's square-root form: ``root @ root.T`` is the
inverse of X'X. It serves predictions only, and is replaced by a new solution whenever
it might differ from one.
"""

from math import floor, inf, log2, sqrt
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg.lapack import dtrtri

from ..._base.ages import decay
from ..._base.jit import Out, kernel, vectorised
from ..._base.types import Floats, Mask
from ..._data.block import Block, dot_and_norm, weight_of
from ..base import ERROR, PREDICTION
from .least_squares import Solution, rounding, weight_when_near_constant
from .summary import MEAN, Summary

# The rows of `columns`. IS_FITTED is 0 in the directions that no row has had yet.
# CENTRED and WHITENED are scratch space.
CENTRE, IS_FITTED, CENTRED, WHITENED = range(4)
# What follows a target's coefficients, and its prediction at the centre, in `models`.
RESIDUAL, MISFIT, ROUNDING = -3, -2, -1
# The places in `totals`. A row's weight is multiplied by the growing UNIT.
UNIT, GROWTH, WEIGHT, MOST_WEIGHT, ROWS_LEFT, IS_SINGLE, IS_PENALISED = range(7)

_MOST_LEVERAGE = 1e4  # of a row; rounding errors grow by this much
# A row's squared Mahalanobis distance. Further out, a solve may drop its direction.
_MOST_DISTANCE = 1e9
_MOST_UNSEEN = 1e-4  # the same in the other directions, where rounding gives 1e-10
# A pivot below this share of its column's length is only the vanishing penalty.
_UNFITTED = 1e-9
_MOST_HALFLIVES = 16


class Forecast(NamedTuple):
    """The intercept is the last of the features, and the others are centred."""

    root: Floats
    models: Floats  # a row for each target
    columns: Floats
    totals: Floats

    @classmethod
    def of(
        cls, solution: Solution, summary: Summary, halflife: float, is_penalised: bool
    ) -> Self | None:
        """Start from a solution whose rank is clear, or else return None."""
        # Without a penalty, a solve may drop a feature that comes to vary too little.
        most_weight = inf
        if not is_penalised:
            most_weight = weight_when_near_constant(summary, solution)
        if not solution.has_clear_rank or most_weight <= summary.weight:
            return None
        n = summary.n_features
        factor = np.tril(solution.factor)
        order = np.arange(n) if solution.order is None else solution.order
        root = np.zeros((n + 1, n + 1))
        root[order, :n] = dtrtri(factor, lower=1)[0].T
        root[n, n] = solution.has_intercept / sqrt(summary.weight)
        columns = np.ones((4, n + 1))
        columns[CENTRE, :n] = solution.has_intercept * summary.moments[MEAN, :n]
        is_fitted = abs(factor.diagonal()) > _UNFITTED * abs(factor).max(axis=1)
        columns[IS_FITTED, :n] = is_fitted & ~np.isin(order, solution.constant)
        models = np.empty((len(solution.coef), n + 4))
        models[:, :n] = solution.coef
        models[:, n] = solution.has_intercept * summary.moments[MEAN, n:]
        models[:, MISFIT] = solution.misfit
        models[:, ROUNDING] = rounding(*summary.target_moments())
        # It ends at a fixed row, so that saving a model does not change its rounding.
        period = 2 ** floor(log2(min(summary.rows, _MOST_HALFLIVES * halflife)))
        rows_left = period - summary.rows % period
        growth = decay(-1.0, halflife)
        weights = summary.weight, most_weight
        totals = np.array(
            [1.0, growth, *weights, rows_left, summary.is_single, is_penalised]
        )
        return cls(root, models, columns, totals)

    @property
    def rows_left(self) -> float:
        """How many more rows it may learn."""
        return self.totals.item(ROWS_LEFT)

    def predict(self, X: Floats) -> Floats | None:
        """Return a row for each target, or None if some row needs a new solution."""
        out = np.empty((len(self.models), len(X)))
        root, models, columns, totals = self
        return out if _predict(X, root, models, columns, totals, out) else None

    def learn(self, block: Block, logs: Floats) -> int:
        """Learn rows until one needs a new solution, and return how many.

        `logs` is empty, or has a line for each row and target.
        """
        X, _, _, Y, weights = block
        root, models, columns, totals = self
        return _learn(X, Y, weights, root, models, columns, totals, logs)


class Forecasts(NamedTuple):
    """The same for targets whose penalties differ: a forecast for each penalty."""

    parts: list[tuple[Mask, Forecast]]  # each with the targets that it serves

    @property
    def rows_left(self) -> float:
        """How many more rows they may learn."""
        return min(forecast.rows_left for _, forecast in self.parts)

    def predict(self, X: Floats) -> Floats | None:
        """Do `Forecast.predict`."""
        out = np.empty((self.parts[0][0].size, len(X)))
        for targets, forecast in self.parts:
            predictions = forecast.predict(X)
            if predictions is None:
                return None
            out[targets] = predictions[targets]
        return out

    def learn(self, block: Block, logs: Floats) -> int:
        """Do `Forecast.learn`. If they learn only some rows, they are spoiled."""
        sizes = []
        for targets, forecast in self.parts:
            own_logs = np.empty(logs.shape)
            sizes.append(forecast.learn(block, own_logs))
            if logs.size:
                logs[:, targets] = own_logs[:, targets]
        return min(sizes)


@kernel
def _predict(
    X: Floats, root: Floats, models: Floats, columns: Out, totals: Floats, out: Out
) -> bool:
    for i in range(len(X)):
        if totals[IS_PENALISED]:  # then no solve drops a direction
            _centre(X[i], columns)
        elif not totals[WEIGHT] * _whiten(X[i], root, columns) < _MOST_DISTANCE:
            return False
        for t in range(len(models)):
            out[t, i] = dot_and_norm(columns[CENTRED], None, models[t])[0]
            if not abs(out[t, i]) < inf:
                return False
    return True


@kernel
def _learn(
    X: Floats,
    Y: Floats,
    weights: Floats,
    root: Out,
    models: Out,
    columns: Out,
    totals: Out,
    logs: Out,
) -> int:
    if X.itemsize == 4 and not totals[IS_SINGLE]:  # which changes the rule for the rank
        return 0
    for i in range(len(X)):
        unit = totals[UNIT] * totals[GROWTH]
        weight = unit * weight_of(weights, i)
        leverage = weight * _whiten(X[i], root, columns)
        has_room = (
            totals[ROWS_LEFT] > 0 and totals[WEIGHT] + weight < totals[MOST_WEIGHT]
        )
        if not (has_room and leverage < _MOST_LEVERAGE):
            return i
        # The gain, root @ whitened, takes the place of the centred row.
        gain = columns[CENTRED]
        for t in range(len(models)):
            prediction, _ = dot_and_norm(gain, None, models[t])
            if logs.size:
                mean_square = models[t, MISFIT] / totals[WEIGHT]
                is_noisy = mean_square > models[t, ROUNDING]
                logs[i, t, PREDICTION] = prediction
                logs[i, t, ERROR] = sqrt(mean_square) if is_noisy else 0.0
            models[t, RESIDUAL] = Y[i, t] - prediction
        share = weight / (1.0 + leverage)
        _shrink(root, columns[WHITENED], share / (1.0 + sqrt(share / weight)), gain)
        for t in range(len(models)):
            residual = models[t, RESIDUAL]
            models[t, MISFIT] += share * residual * residual
            for k in range(gain.size):
                models[t, k] += share * residual * gain[k]
        totals[UNIT] = unit
        totals[WEIGHT] += weight
        totals[ROWS_LEFT] -= 1.0
    return len(X)


@vectorised
def _centre(a: Floats, columns: Floats) -> None:
    centred = columns[CENTRED]
    for k in range(a.size):
        centred[k] = a[k] - columns[CENTRE, k]
    centred[a.size] = 1.0


@vectorised
def _whiten(a: Floats, root: Floats, columns: Floats) -> float:
    """Fill the scratch rows, and return the leverage at weight 1: infinite if new."""
    centred = columns[CENTRED]
    whitened = columns[WHITENED]
    _centre(a, columns)
    for j in range(whitened.size):
        whitened[j] = 0.0
    for k in range(centred.size):
        entry = centred[k]
        for j in range(whitened.size):
            whitened[j] += entry * root[k, j]
    leverage = unseen = 0.0
    for j in range(whitened.size):
        square = whitened[j] * whitened[j]
        leverage += square * columns[IS_FITTED, j]
        unseen += square * (1.0 - columns[IS_FITTED, j])
        whitened[j] *= columns[IS_FITTED, j]
    return leverage if unseen <= _MOST_UNSEEN * leverage else inf


@vectorised
def _shrink(root: Floats, whitened: Floats, factor: float, gain: Floats) -> None:
    """Fill the `gain`, and take that multiple of its product with the row off."""
    for k in range(gain.size):
        gain[k], _ = dot_and_norm(whitened, None, root[k])
        multiple = factor * gain[k]
        for j in range(whitened.size):
            root[k, j] -= multiple * whitened[j]
