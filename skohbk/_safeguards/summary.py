"""The summary: all that least squares needs of the rows, in features x features.

It holds the weighted means and centred cross-products of ``[X, y]``. They do not depend
on the order of the rows, two summaries pool exactly, and targets share the part for X.
"""

from collections.abc import Iterator
from math import inf, log2
from typing import Any, NamedTuple

import numpy as np

from .._data.moments import Moments
from .._kernels import solve, summary
from .._kernels.part import Part, aligned_zeros, whole
from .._kernels.simd import LANES
from .._kernels.step import SMALLEST_SQUARE, TINY
from .._model.settings import Settings
from .._types import Floats, Linear

# Enough to pay for loading a tile; not 64, or the strips would collide in the cache.
_BUFFER_ROWS = 62
# To forget, each row weighs more than the last. After so many doublings, all weights
# are scaled back; but silence fades the features only so far, so the model outlasts it.
_DOUBLINGS, _FAINTEST = 32, 1e-270
_LARGEST_ROOT = 1e150  # of a sum of squares
PREDICTION, MISFIT, VARIANCE, TARGET_MEAN = range(4)  # the log of `predict_and_add`


class Solution(NamedTuple):
    """A solved summary. Mean squares are weighted, and there is one for each target."""

    coef: Floats
    intercept: list[float]
    misfit: list[float]  # mean square of the residuals
    variance: list[float]  # of the targets
    mean: Floats  # of the features, then of the targets
    factor: Floats  # the features' cross-products are factor.T @ diag(pivots) @ factor
    pivots: Floats
    rows: float
    weight: float
    independence: float  # the least share of a feature that those before it leave over

    def model(self, target: int) -> Linear:
        """Return one target's solution."""
        return Linear(self.coef[target], self.intercept[target])

    def loss(self, target: int, coef: Floats, intercept: Any, is_centred: bool) -> Any:
        """Return the mean squared residual of a model, or of one for each row.

        The summary `is_centred` if it was solved with an intercept.
        """
        n = self.coef[0].size
        errors = (coef - self.coef[target]) @ self.factor.T
        loss = self.misfit[target] + errors**2 @ self.pivots / (self.weight or 1)
        if not is_centred:
            return loss
        return loss + (self.mean[n + target] - coef @ self.mean[:n] - intercept) ** 2


class Summary(Part):
    """The arrays are laid out as `_kernels.summary` describes."""

    rows: float = 0.0
    weight: float = 0.0
    unit: float = 1.0  # what the newest row's weight was multiplied by
    growth: float = 1.0  # of the unit, with each row
    fade_at: float = inf
    alpha: float = 0.0  # these two say what to solve for, and leave the sums alone
    has_intercept: float = 0.0

    arrays = ("moments", "products")

    def __init__(self, n_features: int, n_targets: int, settings: Settings) -> None:
        super().__init__()
        self.n_features, self.n_targets = n_features, n_targets
        width = whole(n_features + n_targets, LANES) + LANES
        self.moments = np.zeros((3, width))  # the mean, its remainder, and the squares
        self.products = np.zeros((whole(n_features, summary.TILE_ROWS), width))
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        """Take on the problem, and how fast later rows displace earlier ones."""
        self.alpha, self.has_intercept = settings.alpha, settings.fit_intercept
        growth = 2 ** (1 / settings.halflife) if settings.halflife else 1.0
        if growth != self.growth:
            self.growth = growth
            self._fade()

    def buffer(self, n_rows: int) -> Floats:
        """Return scratch space for adding so many rows."""
        return aligned_zeros(min(n_rows, _BUFFER_ROWS), self.products.shape[1])

    @property
    def room(self) -> float:
        """How many rows a kernel can add before the unit must be scaled back."""
        return self.fade_at - self.rows

    def _pieces(self, *arrays: Floats) -> Iterator[list[Floats]]:
        """Cut rows where the weights are due to be scaled back, and do that."""
        start = 0
        while start < len(arrays[0]):
            stop = int(min(len(arrays[0]), start + self.room))
            yield [array[start:stop] for array in arrays]
            start = stop
            if not self.room:
                self._fade()

    def _fade(self) -> None:
        n, squares = self.n_features, self.moments[2]
        squares[n:] /= self.unit
        if squares[:n].sum() > _FAINTEST:
            squares[:n] /= self.unit
            self.products /= self.unit
        for array in (self.moments, self.products):
            array[abs(array) < TINY] = 0.0
        self.weight, self.unit = self.weight / self.unit, 1.0
        self._schedule_fade()

    def _schedule_fade(self) -> None:
        doublings = log2(self.growth)
        self.fade_at = self.rows + int(_DOUBLINGS / doublings) if doublings else inf

    def add(self, X: Floats, Y: Floats, weights: Floats) -> None:
        """Add dense rows, and their columns of targets."""
        buffer = self.buffer(len(X))
        for rows, targets, shares in self._pieces(X, Y, weights):
            summary.gather((rows,), (targets.ravel(), shares), self.state, buffer)

    def predict_and_add(self, X: Floats, Y: Floats, weights: Floats) -> Floats:
        """Do `add`, and return a log of the solution before each row, by target."""
        log = np.empty((*Y.shape, 4))
        room = self.state, self.buffer(1), self._scratch()
        for rows, *feed, out in self._pieces(X, Y, weights, log):
            solve.predict_and_gather((rows,), (*feed,), out, room)
        return log

    def _scratch(self) -> tuple[Floats, ...]:
        n, width = self.n_features, self.products.shape[1]
        factor, vectors = np.empty((n, width)), np.empty((self.n_targets + n, width))
        work = np.empty((solve.WORK_ROWS, width))
        return factor, np.empty(n, np.int64), work, vectors

    def solve(self) -> Solution:
        """Return the ridge solution; of least norm in scaled columns, if not unique."""
        n, n_targets = self.n_features, self.n_targets
        scratch = factor, _, work, vectors = self._scratch()
        # The usual case takes a fraction of the time to compile.
        independence = solve.solve_if_firm(self.state, scratch)
        rank = n if independence else solve.solve(self.state, scratch)
        coef = vectors[:n_targets, :n].copy()
        intercept, misfit, variance = vectors[:n_targets, n : n + 3].T.tolist()
        mean = self.moments[0, : n + n_targets].copy()
        triangle = factor[:rank, :n], work[solve.PIVOTS, :rank]
        sizes = self.rows, self.weight, independence
        return Solution(coef, intercept, misfit, variance, mean, *triangle, *sizes)

    def is_in_range(self) -> bool:
        """Tell whether double precision has held all the squares."""
        mean, squares = np.abs(self.moments[0]), self.moments[2]
        if not (squares.max() < inf and self.weight**0.5 * mean.max() < _LARGEST_ROOT):
            return False
        # What is being forgotten may well fade away.
        faint = mean[squares < SMALLEST_SQUARE]
        return self.growth > 1 or not (faint * (faint < SMALLEST_SQUARE**0.5)).any()

    def column_moments(self, target: int) -> Moments:
        """Return the moments of the features, and one target's mean."""
        n, weight = self.n_features, self.weight
        mean, variance = self.moments[0, :n].copy(), self.moments[2, :n] / weight
        of_targets = self.moments[0, n + target], self.moments[2, n + target] / weight
        of_columns = mean, variance, np.ones(n)
        return Moments(self.rows, weight / self.unit, *of_columns, *of_targets)

    def followed_by(self, later: "Summary") -> "Summary":
        """Return the summary of these rows and then those."""
        pooled = later.copy()
        kept = later.unit / self.unit * later.growth**-later.rows
        weight = kept * self.weight
        pooled.rows, pooled.weight = self.rows + later.rows, weight + later.weight
        pooled.fade_at += self.rows
        gap = (self.moments[:2] - later.moments[:2]).sum(axis=0)
        share = weight / pooled.weight
        between = share * later.weight * gap
        pooled.products += kept * self.products
        pooled.products += np.outer(between[: len(pooled.products)], gap)
        pooled.moments[2] += kept * self.moments[2] + between * gap
        mean, move = later.moments[0], later.moments[1] + share * gap
        pooled.moments[:2] = mean + move, move - ((mean + move) - mean)
        return pooled
