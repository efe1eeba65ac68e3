"""Carry a fit the rest of the way to least squares, by passes over all the rows.

Row by row, an average nears least squares ever more slowly along collinear columns, and
cannot tell how far it has left to go. Conjugate gradients are the same scaled step on
all rows at once, with the error-minimising momentum. They need only sums over the rows,
which `fit` takes from memory and Dask from its partitions.

A point is a vector of coefficients followed by its prediction at the columns' mean.
"""

from collections.abc import Callable, Generator, Iterable
from typing import NamedTuple

import numpy as np

from .._base.errors import RangeError
from .._base.settings import Settings
from .._base.switches import AUTOMATIC
from .._base.types import TINY, Floats, Linear, Moments
from .._data.rows import Batch
from .._learners.scaled import Scaled
from .._learners.scaled.state import JITTER

_LEAST_TOL = 1e-12  # a correlation below this is rounding
_DRIFT = 1e-12  # of the loss: updates of it say little below this


class Probe(NamedTuple):
    """What to sum over the rows: the errors of a point, against the targets or zero."""

    point: Floats
    centre: Floats
    target: int | None
    unit: float  # of the targets, which keeps the squares in range


def residual_sums(probe: Probe, batch: Batch) -> Floats:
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
            y = batch.targets[rows, target].astype(float)
            errors += np.where(weights, y, 0.0) / unit
        weighted = weights * errors
        sums[:-2] += weighted @ X - weighted.sum() * shift
        sums[-2:] += weighted.sum(), weighted @ errors
    return sums


def column_moments(batch: Batch) -> Moments:
    """Return the moments of the rows, as the scaled learner gathers them."""
    learner = Scaled(batch.rows.n_features, 0, batch.rows.sparse)
    learner.configure(Settings(0.0, 1.0, True, AUTOMATIC))
    for block in batch.blocks(batch.counted_rows(), dense=False):
        # With targets that it can fit, it would forget all but the latest rows.
        learner.learn(block._replace(targets=np.zeros((len(block.targets), 1))))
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


class Problem(NamedTuple):
    """One target to fit, and when to stop.

    That is at a root mean square residual of `small_enough`, or when no scaled column
    has a correlation with the residual above about `tol`.
    """

    start: Linear
    unit: float = 1.0
    tol: float = 0.0
    small_enough: float = 0.0


def descend(
    problems: dict[int, Problem],
    moments: Moments,
    settings: Settings,
    sum_over_rows: Callable[[list[Probe]], Iterable[Floats]],
    most_passes: int,
) -> tuple[dict[int, Linear], int, bool]:
    """Return each target's model, the passes made, and whether all converged.

    `sum_over_rows` makes one pass: it adds up `residual_sums` for each probe.
    """
    points: dict[int, Floats] = {}
    runs = {
        t: _descent(one, t, moments, settings, points) for t, one in problems.items()
    }
    probes = {target: next(run) for target, run in runs.items()}
    passes = 0
    while probes and passes < most_passes:
        passes += 1
        for target, sums in zip(
            list(probes), sum_over_rows(list(probes.values())), strict=True
        ):
            try:
                probes[target] = runs[target].send(sums)
            except StopIteration:
                del probes[target]
    found = {}
    for target, point in points.items():
        point = problems[target].unit * point
        intercept = point[-1] - point[:-1] @ moments.mean
        found[target] = Linear(point[:-1], float(settings.fit_intercept * intercept))
    return found, passes, not probes


def _descent(
    problem: Problem,
    target: int,
    moments: Moments,
    settings: Settings,
    points: dict[int, Floats],
) -> Generator[Probe, Floats, None]:
    """Yield each probe and take its sums, moving ``points[target]``, until solved."""
    (coef, intercept), unit, tol, small_enough = problem
    n_rows, weight, mean, _, _ = moments
    alpha = settings.alpha_of(target)
    least_loss = 0.0 if alpha else (small_enough / unit) ** 2
    metric = scaled_metric = _metric(moments, alpha)
    # Scaled steps leave the span of the rows, and so miss the least norm.
    is_unique = alpha or settings.solvers.must_scale
    if not (is_unique or (n_rows > mean.size and settings.solvers.may_scale)):
        metric = np.full_like(metric, metric.min())

    def probe(
        vector: Floats, target: int | None
    ) -> Generator[Probe, Floats, tuple[Floats, float]]:
        """Return minus the gradient and the loss, of a point or of a direction."""
        sums = yield Probe(vector, mean, target, unit)
        pull = alpha * vector[:-1]
        loss = (sums[-1] + pull @ vector[:-1]) / weight
        if not np.isfinite(loss):
            raise RangeError
        return (sums[:-1] - np.append(pull, 0.0)) / weight, loss

    def scaled(gradient: Floats, metric: Floats) -> Floats:
        step = np.append(metric, 1.0) * gradient
        if not settings.fit_intercept:  # project on the points that have none
            along = metric * mean
            step[:-1] += (step[-1] - mean @ step[:-1]) / (1 + mean @ along) * along
            step[-1] = mean @ step[:-1]
        return step

    def is_solved(gradient: Floats, loss: float) -> bool:
        correlation = float(scaled(gradient, scaled_metric) @ gradient)
        return loss <= least_loss or correlation <= max(tol, _LEAST_TOL) ** 2 * loss

    point = points[target] = np.append(coef, intercept + coef @ mean) / unit
    measured_loss = np.inf
    while True:  # the updates below drift, so each stop is checked afresh
        gradient, loss = yield from probe(point, target)
        if loss >= measured_loss or is_solved(gradient, loss):  # or all is rounding
            return
        measured_loss = loss
        direction = np.zeros_like(point)
        last_gain = np.inf
        while loss >= _DRIFT * measured_loss and not is_solved(gradient, loss):
            step = scaled(gradient, metric)
            gain = float(step @ gradient)
            direction = step + gain / last_gain * direction
            last_gain = gain
            change, curvature = yield from probe(direction, None)
            slope = float(direction @ gradient)
            length = slope / curvature if curvature else 0.0
            point += length * direction
            loss -= length * slope
            gradient = gradient + length * change


def _metric(moments: Moments, alpha: float) -> Floats:
    """Return one over each column's squared scale."""
    mean_square = moments.mean**2
    largest = (mean_square + moments.variance).max()
    # A column that varies by rounding alone must not be scaled up. A rare one is scaled
    # up only part of the way, or it would fit its rows' whole residuals.
    varies = moments.variance > JITTER**2 * mean_square
    scale = np.where(varies, moments.variance, mean_square)
    scale /= np.sqrt(np.maximum(moments.density, 1 / moments.rows))
    return 1 / np.where(scale > TINY, scale + alpha / moments.weight, largest or 1.0)
