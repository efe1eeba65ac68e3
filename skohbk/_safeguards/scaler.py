"""Online centring and scaling, in O(n).

A preconditioned step is still a projection on the row's equation, but measured with
the matrix ``diag(variance) + mean mean'`` in place of the identity. Its inverse takes a
row to ``metric * (row - centre)`` plus a multiple of ``metric * centre``. A poor centre
or scale therefore costs speed, never correctness, and both stay frozen between
refreshes, while the kernels gather the moments for the next.
"""

from math import inf
from typing import Any

import numpy as np

from .._data.moments import Moments
from .._errors import out_of_range
from .._kernels.part import Part
from .._kernels.step import SMALLEST_SQUARE, TINY
from .._types import EPS, Floats
from .monitor import SURVEY_ROWS

# The paper's step learns a column at a rate proportional to its variance over the mean
# squared entry: 1 for standardised columns, 1/4 for U[0, 1]. Below this, it must stall.
_HOPELESS_RATE = 0.02
_JITTER = 64 * EPS  # a column that varies by less than this of its mean is constant
CANCELLED = 1e-13  # a difference below this share of its terms is rounding
# A surprise is a row so long that it could by itself double a column's squares, beyond
# this many times the usual length.
_SURPRISE = 4.0
_REFRESH_GROWTH = 1 / 3  # of the rows since the last surprise, until the next refresh
# A refresh costs nearly as much as stepping over this many entries for each column,
# and sparse streams wait until they have earned one. The advance pays for the first.
_WORK_PER_COLUMN, _ADVANCE = 32.0, 131072.0
# After this many rows, the average is judged on a sample, and sparse moments are
# gathered from it too. Its share falls to this.
_SETTLED_ROWS, _LEAST_SHARE = 1024, 1 / 32
# Sparse rows are centred implicitly, which cancels. A column whose variance is lost in
# that counts as constant, with this share of its squared mean for a scale.
_CONSTANT_SPARSE_SCALE = 1e-4
_TYPICAL_COLUMNS = 1000  # enough for a median
_BARELY_SEEN = 4  # rows; fewer say little about a column's scale


def looks_unworkable(survey: Moments, fit_intercept: bool) -> bool:
    """Tell from the first rows' columns alone that the paper's step must stall."""
    variance = survey.variance[survey.variance > 0]
    if variance.size == 0:
        return False
    slowest = variance.min()
    if fit_intercept:  # it is hard to tell from columns that stay far from zero
        offsets = survey.mean[survey.variance > 0] ** 2 / variance
        by_chance = 2 * offsets.size / survey.rows  # twice what centred columns show
        slowest = min(slowest, 1 / (1 + max(0.0, offsets.sum() - by_chance)))
    squared_norm = variance.sum() + survey.mean @ survey.mean + fit_intercept
    unknowns = survey.mean.size + fit_intercept
    return bool(slowest * unknowns < _HOPELESS_RATE * squared_norm)


def metric_for(moments: Moments, sparse: bool, ridge: float = 0.0) -> Floats:
    """Return one over each column's squared scale, to which `ridge` is added."""
    mean_square, variance = moments.mean**2, moments.variance
    if not np.isfinite(mean_square.sum() + variance.sum()):
        raise out_of_range()
    if moments.mean.any() and (mean_square + variance).max() < SMALLEST_SQUARE:
        raise out_of_range()
    if sparse:
        return 1 / (_sparse_scales(moments) + ridge)
    # A column that varies by rounding alone must not be blown up. An exactly constant
    # one gets a vanishing scale: it can then stand in for a missing intercept, and the
    # first row in which it moves is a surprise.
    scale = np.where(variance > _JITTER**2 * mean_square, variance, mean_square)
    scale = np.where(variance > 0, scale, EPS**2 * mean_square)
    return 1 / np.maximum(scale + ridge, TINY)


def _sparse_scales(moments: Moments) -> Floats:
    mean_square, variance = moments.mean**2, moments.variance
    density = np.maximum(moments.density, 1 / moments.rows)
    stored_square = (variance + mean_square) / density
    seen = stored_square > SMALLEST_SQUARE
    some = np.sort(stored_square[seen][:_TYPICAL_COLUMNS])
    typical = some[some.size // 2] if some.size else 1.0  # the median, but sooner
    constant = variance < CANCELLED * mean_square
    scale = np.where(constant, _CONSTANT_SPARSE_SCALE * mean_square, variance)
    barely_seen = ~seen | (density * moments.rows < _BARELY_SEEN)
    scale = np.where(barely_seen, np.maximum(stored_square, typical) * density, scale)
    # Halfway between the column's variance, by which a rare column would soak up its
    # row's whole residual, and its stored values', by which it would hardly be learned.
    return scale / np.sqrt(density)


class Scaler(Part):
    """The frozen centre and metric, and the weighted sums for the next.

    Dense sums are about the centre, and sparse ones about zero. Until `freeze`, it
    leaves rows as they are, but gathers them.
    """

    is_sparse: float = 0.0
    used: float = 0.0  # columns in the arrays; sparse ones are added as they turn up
    target_centre: float = 0.0
    centre_norm: float = 0.0  # centre @ (metric * centre)
    newcomer_metric: float = 1.0
    surprise_limit: float = inf
    row_is_known: float = 0.0  # the next row is a surprise that is already in the sums
    rows: float = 0.0
    weight: float = 0.0
    target_sum: float = 0.0
    target_squares: float = 0.0
    sampled_share: float = 1.0
    work: float = _ADVANCE  # entries stepped over since the last refresh
    work_per_column: float = _WORK_PER_COLUMN
    surprised_at: float = 0.0
    next_refresh: float = inf

    arrays = ("metric", "centre", "sums", "squares", "presence")

    def __init__(self, zeros: list[Floats], is_sparse: bool, used: int) -> None:
        super().__init__()
        self.metric, self.centre, self.sums, self.squares, self.presence = zeros
        self.is_sparse, self.used, self.metric[:used] = is_sparse, used, 1.0

    @property
    def is_frozen(self) -> bool:
        """Whether it has taken a centre and scales yet."""
        return self.surprise_limit < inf

    def schedule(self, steps: float) -> None:
        """Space refreshes geometrically."""
        is_cheap = not self.is_sparse or self.work_per_column * self.used <= _ADVANCE
        calm = steps - self.surprised_at
        gap = int((_REFRESH_GROWTH if is_cheap else 1) * calm)
        self.next_refresh = steps + max(SURVEY_ROWS, gap)
        self.sampled_share = max(_LEAST_SHARE, _SETTLED_ROWS / max(calm, _SETTLED_ROWS))

    def moments(self) -> Moments | None:
        """Return the moments gathered, if any."""
        if not self.rows:
            return None
        used, weight = int(self.used), self.weight
        offset = self.sums[:used] / weight
        variance = np.maximum(self.squares[:used] / weight - offset**2, 0.0)
        mean, density = offset, self.presence[:used] / weight
        if not self.is_sparse:
            mean, density = self.centre + offset, np.ones(used)
            # Too small a scale would blow rounding errors up; too large only slows.
            variance = np.where(self.lost_columns(), offset**2, variance)
            mean[abs(mean) < CANCELLED * abs(offset)] = 0.0
        shift = self.target_sum / weight
        spread = max(self.target_squares / weight - shift * shift, 0.0)
        of_targets = self.target_centre + shift, spread
        return Moments(self.rows, weight, mean, variance, density, *of_targets)

    def lost_columns(self) -> Any:
        """Tell which dense columns are so far off centre that their sums cancel."""
        if self.is_sparse:
            return np.False_
        offset = self.sums / (self.weight or 1.0)
        return (1 - CANCELLED) * self.squares < offset * self.sums

    def clear_sums(self) -> None:
        """Gather afresh, keeping the centre and scales."""
        used = int(self.used)
        self.rows = self.weight = self.target_sum = self.target_squares = 0.0
        self.sums[:used] = self.squares[:used] = self.presence[:used] = 0.0

    def freeze(self, moments: Moments, alpha: float) -> Floats:
        """Centre and scale by `moments`; return how far each metric has fallen."""
        used, weight = moments.mean.size, moments.weight
        columns = moments
        if self.is_sparse:  # one more, of zeros, stands for those yet to turn up
            columns = moments.of_columns(lambda values: np.append(values, 0.0))
        metric = metric_for(columns, bool(self.is_sparse), alpha / weight)
        metric, self.newcomer_metric = metric[:used], metric[-1]
        kept: Floats = np.minimum(metric / self.metric[:used], 1.0)
        self.centre[:used], self.metric[:used] = moments.mean, metric
        self.centre_norm = float(moments.mean @ (metric * moments.mean))
        self.surprise_limit = _SURPRISE * used + moments.rows
        self.target_centre, self.work = moments.target_mean, _ADVANCE
        self.rows, self.weight, self.target_sum = moments.rows, weight, 0.0
        self.target_squares = weight * moments.target_variance
        offset = self.is_sparse * moments.mean
        self.sums[:used] = weight * offset
        self.squares[:used] = weight * (moments.variance + offset**2)
        self.presence[:used] = weight * moments.density
        return kept
