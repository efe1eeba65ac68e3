"""The summary: all that least squares needs of the rows, in features x features.

It holds the weighted means and centred cross-products of ``[X, y]``. They do not depend
on the order of the rows, two summaries pool exactly, and targets share the part for X.
"""

from typing import NamedTuple, Self

import numpy as np

from .._data.moments import Moments
from .._kernels import solve, summary
from .._kernels.part import Part
from .._kernels.simd import LANES
from .._kernels.step import SMALLEST_SQUARE
from .._types import Floats

_BUFFER_ROWS = 32  # enough to pay for loading a tile, and few enough for the cache
PREDICTION, MISFIT, VARIANCE, TARGET_MEAN = range(4)  # the log of `predict_and_add`


class Solution(NamedTuple):
    """A solved summary. Mean squares are weighted, and there is one for each target."""

    coef: Floats
    intercept: Floats
    misfit: Floats  # mean square of the residuals
    variance: Floats  # of the targets
    mean: Floats  # of the features, then of the targets
    factor: Floats  # the features' cross-products are factor.T @ diag(pivots) @ factor
    pivots: Floats
    weight: float

    def loss(self, target: int, coef: Floats, intercept: Floats | None) -> Floats:
        """Return the mean squared residual of a model, or of one for each row.

        `intercept` is None if the summary was solved without one.
        """
        n = self.coef.shape[1]
        errors = (coef - self.coef[target]) @ self.factor[:, :n].T
        loss: Floats = self.misfit[target] + errors**2 @ self.pivots / (
            self.weight or 1
        )
        if intercept is None:
            return loss
        return loss + (self.mean[n + target] - coef @ self.mean[:n] - intercept) ** 2


class Summary(Part):
    """The arrays are laid out as `_kernels.summary` describes."""

    rows: float = 0.0
    weight: float = 0.0
    unit: float = 1.0  # what the newest row's weight was multiplied by
    growth: float = 1.0  # of the unit, with each row

    arrays = ("moments", "products")

    def __init__(self, n_features: int, n_targets: int) -> None:
        super().__init__()
        self.n_features, self.n_targets = n_features, n_targets
        width = _whole(n_features + n_targets, LANES) + LANES
        self.moments = np.zeros((3, width))  # the mean, its remainder, and the squares
        self.products = np.zeros((_whole(n_features, summary.TILE_ROWS), width))

    def copy(self, live: int | None = None) -> Self:
        """Return a copy."""
        twin = super().copy()
        twin.n_features, twin.n_targets = self.n_features, self.n_targets
        return twin

    def set_halflife(self, halflife: float | None) -> None:
        """Set how fast the rows from now on displace the earlier ones."""
        self.growth = 2 ** (1 / halflife) if halflife else 1.0

    def buffer(self, n_rows: int) -> Floats:
        """Return scratch space for adding so many rows."""
        return np.zeros((min(n_rows, _BUFFER_ROWS), self.products.shape[1]))

    def add(self, X: Floats, Y: Floats, weights: Floats) -> None:
        """Add dense rows, and their columns of targets."""
        state = self.record, self.moments, self.products
        summary.gather(X, Y, weights, *state, self.buffer(len(X)))

    def predict_and_add(
        self, X: Floats, Y: Floats, weights: Floats, alpha: float, fit_intercept: bool
    ) -> Floats:
        """Do `add`, and return a log of the solution before each row, by target."""
        log = np.empty((*Y.shape, 4))
        state = self.record, self.moments, self.products, self.buffer(1)
        solve.predict_and_gather(
            X, Y, weights, *state, *self._scratch(), alpha, fit_intercept, log
        )
        return log

    def _scratch(self) -> tuple[Floats, ...]:
        n, width = self.n_features, self.products.shape[1]
        factor, vectors = np.empty((n, width)), np.empty((self.n_targets + n, width))
        return (
            factor,
            np.empty(n, np.int64),
            np.empty((solve.WORK_ROWS, width)),
            vectors,
        )

    def solve(self, alpha: float, fit_intercept: bool) -> Solution:
        """Return the ridge solution; of least norm in scaled columns, if not unique."""
        scratch = factor, _, work, vectors = self._scratch()
        state = self.record, self.moments, self.products
        rank = solve.solve(*state, *scratch, alpha, fit_intercept)
        n, end = self.n_features, self.n_features + self.n_targets
        coef, mean = vectors[: self.n_targets, :n].copy(), self.moments[0, :end].copy()
        intercept = np.zeros(self.n_targets)
        if fit_intercept:
            intercept = mean[n:] - (coef * mean[:n]).sum(axis=1)
        weight = self.weight or 1.0
        misfit, variance = work[solve.LEFT, n:end], self.moments[2, n:end]
        pivots = work[solve.PIVOTS, :rank]
        return Solution(
            coef,
            intercept,
            misfit / weight,
            variance / weight,
            mean,
            factor[:rank],
            pivots,
            self.weight,
        )

    def least_independence(self, alpha: float, fit_intercept: bool) -> float:
        """Return the least share of a varying feature that the others leave over."""
        scratch = _, chosen, work, _ = self._scratch()
        state = self.record, self.moments, self.products
        rank = solve.solve(*state, *scratch, alpha, fit_intercept)
        scales = work[solve.SCALE, : self.n_features]
        if rank < np.count_nonzero(scales):
            return 0.0
        return float((work[solve.PIVOTS, :rank] / scales[chosen[:rank]]).min(initial=1))

    def is_in_range(self) -> bool:
        """Tell whether double precision has held all the squares."""
        mean, _, squares = self.moments[:, : self.n_features + self.n_targets]
        with np.errstate(all="ignore"):
            sizes = squares + self.weight * mean**2
        if not np.isfinite(sizes).all():
            return False
        # What is being forgotten may well fade away.
        return self.growth > 1 or not (sizes[mean != 0] < SMALLEST_SQUARE).any()

    def column_moments(self, target: int) -> Moments:
        """Return the moments of the features, and one target's mean."""
        n, weight = self.n_features, self.weight
        mean, variance = self.moments[0, :n].copy(), self.moments[2, :n] / weight
        of_targets = self.moments[0, n + target], self.moments[2, n + target] / weight
        return Moments(
            self.rows, weight / self.unit, mean, variance, np.ones(n), *of_targets
        )

    def followed_by(self, later: "Summary") -> "Summary":
        """Return the summary of these rows and then those."""
        pooled = later.copy()
        kept = later.unit / self.unit * later.growth**-later.rows
        weight = kept * self.weight
        pooled.rows, pooled.weight = self.rows + later.rows, weight + later.weight
        gap = (self.moments[:2] - later.moments[:2]).sum(axis=0)
        share = weight / pooled.weight
        between = share * later.weight * gap
        pooled.products += kept * self.products
        pooled.products += np.outer(between[: len(pooled.products)], gap)
        pooled.moments[2] += kept * self.moments[2] + between * gap
        mean, move = later.moments[0], later.moments[1] + share * gap
        pooled.moments[:2] = mean + move, move - ((mean + move) - mean)
        return pooled


def _whole(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple
