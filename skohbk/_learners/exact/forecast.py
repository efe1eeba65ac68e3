"""Predict from the last solution and the rows since, at O(features**2) a row.

This is recursive least squares in Carlson's (1973) square-root form: ``root.T @ root``
is the inverse of X'X, and `root` stays lower triangular. It serves predictions only,
and is replaced by a new solution whenever it might differ from one.
"""

from math import floor, inf, log2, sqrt
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg.lapack import dtrtri

from ..._base.ages import decay
from ..._base.jit import Out, helper, kernel, vectorised
from ..._base.types import Floats, Indices, Mask
from ..._data.block import Block, dot_and_norm, weight_of
from ..base import ERROR, PREDICTION
from ..state import aligned_zeros
from .least_squares import (
    Solution,
    jitter_of,
    rounding,
    solve,
    weight_when_near_constant,
)
from .penalty import Penalties, Penalty
from .ridge import late_scale
from .summary import HIGHEST, LOWEST, MEAN, Summary

# The rows of `columns`. IS_FITTED is 0 in the directions that no row has had yet. LOW
# and HIGH are the range of a column whose penalty follows that, and endless otherwise.
# ROW and GAIN are scratch space.
_N_ROWS = 6
CENTRE, IS_FITTED, LOW, HIGH, ROW, GAIN = range(_N_ROWS)
# What follows a target's prediction at the centre, and its coefficients, in `models`.
MISFIT, ROUNDING = -2, -1
# The places in `totals`. A row's weight is multiplied by the growing UNIT.
UNIT, GROWTH, WEIGHT, MOST_WEIGHT, ROWS_LEFT = range(5)
IS_SINGLE, ALPHA, JITTER, HAS_INTERCEPT = range(5, 9)

_MOST_LEVERAGE = 1e4  # of a row; rounding errors grow by this much
_LEAST_REMAINDER = 1e-6  # of a penalty that is lowered; likewise
# A row's squared Mahalanobis distance. Further out, a solve may drop its direction.
_MOST_DISTANCE = 1e9
_MOST_UNSEEN = 1e-4  # the same in the other directions, where rounding gives 1e-10
# A pivot below this share of its column's length is only the vanishing penalty.
_UNFITTED = 1e-9
_MOST_HALFLIVES = 16
_LANES = 16  # loops that are padded to a multiple of this take half as long
_SPARE = 16  # under a penalty, there is room for one new feature in so many


class Forecast(NamedTuple):
    """The intercept comes first, and then the centred features in their `order`."""

    root: Floats
    models: Floats  # a row for each target
    columns: Floats
    order: Indices
    totals: Floats

    @classmethod
    def of(
        cls,
        solution: Solution,
        summary: Summary,
        halflife: float,
        alpha: float,
        penalty: Penalty,
    ) -> Self | None:
        """Start from a solution whose rank is clear, or else return None."""
        # Without a penalty, a solve may drop a feature that comes to vary too little.
        most_weight = inf if alpha else weight_when_near_constant(summary, solution)
        if not solution.has_clear_rank or most_weight <= summary.weight:
            return None
        n = summary.n_features
        n_spare = n // _SPARE if alpha else 0
        size = -(-(1 + n + n_spare) // _LANES) * _LANES
        used = slice(1, 1 + n)
        memory = aligned_zeros((size + _N_ROWS) * size).reshape(-1, size)
        root = memory[:size]
        columns = memory[size:]
        order = np.arange(size - 1)
        if solution.order is not None:
            order[:n] = solution.order
        _describe_columns(columns, order, solution, summary, penalty)

        root[0, 0] = solution.has_intercept / sqrt(summary.weight)
        root[used, used] = np.tril(dtrtri(solution.factor, lower=1)[0])
        if alpha:  # which is all that a new feature has
            np.fill_diagonal(root[1 + n :, 1 + n :], 1 / sqrt(alpha))
        models = np.zeros((len(solution.coef), size + 2))
        models[:, 0] = solution.has_intercept * summary.moments[MEAN, n:]
        models[:, used] = solution.coef[:, order[:n]]
        models[:, MISFIT] = solution.misfit
        models[:, ROUNDING] = rounding(*summary.target_moments())

        # It ends at a fixed row, so that saving a model does not change its rounding.
        period = 2 ** floor(log2(min(summary.rows, _MOST_HALFLIVES * halflife)))
        rows_left = min(
            period - summary.rows % period, penalty.rows_to_next_renewal(summary)
        )
        totals = [1.0, decay(-1.0, halflife), summary.weight, most_weight, rows_left]
        totals += [summary.is_single, alpha, jitter_of(summary), solution.has_intercept]
        return cls(root, models, columns, order, np.array(totals))

    @property
    def rows_left(self) -> float:
        """How many more rows it may learn."""
        return self.totals.item(ROWS_LEFT)

    @property
    def most_features(self) -> int:
        """How many features it could go on with."""
        return self.order.size if self.totals[ALPHA] else 0

    def predict(self, X: Floats) -> Floats | None:
        """Return a row for each target, or None if some row needs a new solution."""
        root, models, columns, order, totals = self
        out = np.empty((len(models), len(X)))
        return out if _predict(X, root, models, columns, order, totals, out) else None

    def learn(self, block: Block, logs: Floats) -> int:
        """Learn rows until one needs a new solution and spoils it; return how many.

        `logs` is empty, or has a line for each row and target.
        """
        X, _, _, Y, weights = block
        return _learn(X, Y, weights, *self, logs)


def _describe_columns(
    columns: Floats,
    order: Indices,
    solution: Solution,
    summary: Summary,
    penalty: Penalty,
) -> None:
    """Fill the `columns` of a new forecast, which are zero."""
    n = summary.n_features
    used = slice(1, 1 + n)
    columns[CENTRE, used] = solution.has_intercept * summary.mean[order[:n]]
    columns[IS_FITTED] = 1.0
    if solution.order is not None:
        factor = abs(np.tril(solution.factor))
        is_fitted = factor.diagonal() > _UNFITTED * factor.max(axis=1)
        columns[IS_FITTED, used] = is_fitted & ~np.isin(order[:n], solution.constant)
    columns[LOW] = -inf
    columns[HIGH] = inf
    if (late := penalty.late_columns(order.size)).size:
        ranges = np.zeros((2, order.size))  # a spare column has only been zero
        ranges[:, :n] = summary.moments[[LOWEST, HIGHEST], :n]
        places = 1 + order.argsort()[late]
        columns[LOW, places], columns[HIGH, places] = ranges[:, late]


class Forecasts(NamedTuple):
    """The same for targets whose penalties differ: a forecast for each penalty."""

    parts: list[tuple[Mask, Forecast]]  # each with the targets that it serves

    @property
    def rows_left(self) -> float:
        """How many more rows they may learn."""
        return min(forecast.rows_left for _, forecast in self.parts)

    @property
    def most_features(self) -> int:
        """How many features they could go on with."""
        return min(forecast.most_features for _, forecast in self.parts)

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
        """Do `Forecast.learn`."""
        sizes = []
        for targets, forecast in self.parts:
            own_logs = np.empty(logs.shape)
            sizes.append(forecast.learn(block, own_logs))
            if logs.size:
                logs[:, targets] = own_logs[:, targets]
        return min(sizes)


def forecast_for(
    summary: Summary,
    solution: Solution,
    penalties: Penalties,
    penalty: Penalty,
    halflife: float,
) -> Forecast | Forecasts | None:
    """Start from a solution for all targets, or return None if that is not safe."""
    alphas, _, squared_scales = penalties
    if len(set(alphas)) == 1:
        return Forecast.of(solution, summary, halflife, alphas[0], penalty)
    parts = []
    for alpha in set(alphas):
        own = solve(summary, alpha * squared_scales, solution.has_intercept)
        forecast = Forecast.of(own, summary, halflife, alpha, penalty)
        if forecast is None:
            return None
        parts.append((np.equal(alphas, alpha), forecast))
    return Forecasts(parts)


@kernel
def _predict(
    X: Floats,
    root: Floats,
    models: Floats,
    columns: Out,
    order: Indices,
    totals: Floats,
    out: Out,
) -> bool:
    row = columns[ROW, : X.shape[1] + 1]
    for i in range(len(X)):
        _centre(X[i], columns, order)
        if not totals[ALPHA]:  # otherwise no solve drops a direction
            leverage = unseen = 0.0
            for j in range(row.size):
                whitened, _ = dot_and_norm(row[: j + 1], None, root[j])
                leverage += whitened * whitened * columns[IS_FITTED, j]
                unseen += whitened * whitened * (1.0 - columns[IS_FITTED, j])
            is_near = totals[WEIGHT] * leverage < _MOST_DISTANCE
            if not (is_near and unseen <= _MOST_UNSEEN * leverage):
                return False
        for t in range(len(models)):
            out[t, i], _ = dot_and_norm(row, None, models[t])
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
    order: Indices,
    totals: Out,
    logs: Out,
) -> int:
    if X.itemsize == 4 and not totals[IS_SINGLE]:  # which changes the rule for the rank
        return 0
    row = columns[ROW, : X.shape[1] + 1]
    for i in range(len(X)):
        unit = totals[UNIT] * totals[GROWTH]
        weight = unit * weight_of(weights, i)
        if not (
            totals[ROWS_LEFT] > 0 and totals[WEIGHT] + weight < totals[MOST_WEIGHT]
        ):
            return i
        totals[ROWS_LEFT] -= 1.0
        if logs.size:
            _centre(X[i], columns, order)
            _log(row, models, totals, logs[i])
        for j in range(1, row.size):
            value = np.float64(X[i, order[j - 1]])
            is_beyond = value < columns[LOW, j] or value > columns[HIGH, j]
            if is_beyond and not _widen(j, value, row, root, models, columns, totals):
                return i
        _centre(X[i], columns, order)
        leverage = weight * _update_root(row, weight, root, columns)
        if not leverage < _MOST_LEVERAGE:
            return i
        for t in range(len(models)):
            _update_model(row, Y[i, t], weight / (1.0 + leverage), models[t], columns)
        totals[UNIT] = unit
        totals[WEIGHT] += weight
    return len(X)


@helper
def _centre(a: Floats, columns: Floats, order: Indices) -> None:
    columns[ROW, 0] = 1.0
    for j in range(a.size):
        columns[ROW, j + 1] = a[np.uint64(order[j])] - columns[CENTRE, j + 1]


@helper
def _log(row: Floats, models: Floats, totals: Floats, log: Floats) -> None:
    for t in range(len(models)):
        log[t, PREDICTION], _ = dot_and_norm(row, None, models[t])
        mean_square = models[t, MISFIT] / totals[WEIGHT]
        log[t, ERROR] = sqrt(mean_square) if mean_square > models[t, ROUNDING] else 0.0


@helper
def _widen(
    j: int,
    value: float,
    row: Floats,
    root: Floats,
    models: Floats,
    columns: Floats,
    totals: Floats,
) -> bool:
    """Widen a late column's range, and tell whether its penalty could safely follow.

    A change of penalty is a row that has a 1 in that column, and a target of zero.
    """
    old = late_scale(
        columns[LOW, j], columns[HIGH, j], totals[JITTER], totals[HAS_INTERCEPT]
    )
    columns[LOW, j] = min(columns[LOW, j], value)
    columns[HIGH, j] = max(columns[HIGH, j], value)
    new = late_scale(
        columns[LOW, j], columns[HIGH, j], totals[JITTER], totals[HAS_INTERCEPT]
    )
    if new == old:
        return True
    for k in range(row.size):
        row[k] = k == j
    weight = totals[ALPHA] * (new * new - old * old)
    leverage = weight * _update_root(row, weight, root, columns)
    for t in range(len(models)):
        _update_model(row, 0.0, weight / (1.0 + leverage), models[t], columns)
    return _LEAST_REMAINDER < 1.0 + leverage < 1.0 / _LEAST_REMAINDER


@vectorised
def _update_root(row: Floats, weight: float, root: Floats, columns: Floats) -> float:
    """Take in a row and fill GAIN; return its leverage at weight 1, infinite if new."""
    gain = columns[GAIN]
    for k in range(gain.size):
        gain[k] = 0.0
    leverage = unseen = 0.0
    for j in range(row.size):
        line = root[j, : (j // _LANES + 1) * _LANES]
        whitened, _ = dot_and_norm(line, None, columns[ROW])
        if not columns[IS_FITTED, j]:
            unseen += whitened * whitened
        elif whitened:
            before = 1.0 + weight * leverage
            leverage += whitened * whitened
            scale = 1.0 / sqrt(abs(before * (1.0 + weight * leverage)))
            kept = before * scale
            taken = weight * whitened * scale
            for k in range(line.size):
                entry = line[k]
                line[k] = kept * entry - taken * gain[k]
                gain[k] += whitened * entry
    return leverage if unseen <= _MOST_UNSEEN * leverage else inf


@vectorised
def _update_model(
    row: Floats, target: float, share: float, model: Floats, columns: Floats
) -> None:
    prediction, _ = dot_and_norm(row, None, model)
    residual = target - prediction
    model[MISFIT] += share * residual * residual
    for k in range(row.size):
        model[k] += share * residual * columns[GAIN, k]
