"""Find Huber's fit to some rows, and the targets on which least squares gives it too.

Those are the targets moved to within `epsilon` times the scale of the noise from that
same fit. Weights are inverse variances, so a residual counts times its weight's root.
"""

from collections.abc import Callable
from math import inf

import numpy as np
from numpy.typing import ArrayLike

from ..._base.settings import Settings
from ..._base.types import EPS, Floats
from ..._data.block import NO_VALUES

# Predicts the rows, by a model that has learned them with these targets and weights.
Refit = Callable[[Floats, Floats], Floats]

# The places in a tally, which sums over rows by their age. OUTLIER_SUM adds the clipped
# residuals of gross outliers. Over INLIER_WEIGHT, it is how far they shift the mean.
ROWS, UNCLIPPED, OUTLIER_SUM, INLIER_WEIGHT = range(4)
TALLY_SIZE = 4

_MEDIAN_OF_NORMAL = 0.6745  # of its absolute value
_GROSS = 3.0  # limits: normal noise hardly ever lies further out
# The scale is at least this share of the targets' spread, as is a robust weight.
_ROUNDING = 1e-10


class Clipper:
    """Clips the targets `y` of some rows, which count by their `age_weights`.

    The standardised absolute residuals of `earlier` rows steady the scale, which may
    not exceed `cap`.
    """

    def __init__(
        self,
        y: Floats,
        weights: Floats,
        age_weights: Floats,
        settings: Settings,
        earlier: Floats = NO_VALUES,
        cap: float = inf,
    ) -> None:
        self.y = y
        self.weights = weights
        self.roots = np.sqrt(weights)
        self.age_weights = age_weights
        self.earlier = earlier
        self.cap = cap
        self.scale_weights = np.append(
            np.full(earlier.size, age_weights[0]), age_weights
        )
        self.epsilon = settings.epsilon
        # How far out a refit may see a target. A fill value such as 1e20 would round
        # the others away, and a chosen penalty would take any outlier for noise.
        chooses_penalty = settings.alpha == "auto" or settings.is_named_ridge
        self.most_limits = 1.0 if chooses_penalty else 1 / _ROUNDING
        self.centre = weighted_median(y, age_weights) if settings.fit_intercept else 0.0
        spread = _spread(abs(y - self.centre), age_weights) or 1.0
        least = _ROUNDING * spread + 4 * EPS * abs(self.centre)
        self.least = least * float(np.median(self.roots))

    def clip(self, fitted: Floats) -> Floats:
        """Return the targets, moved to within the `limits` of a fit's own `scale`."""
        self.residuals = self.y - fitted
        errors = np.append(self.earlier, abs(self.residuals) * self.roots)
        self.uncapped_scale = max(
            self.least, weighted_median(errors, self.scale_weights)
        )
        self.scale = min(self.uncapped_scale, self.cap)
        self.limits = self.epsilon * self.scale / _MEDIAN_OF_NORMAL / self.roots
        return self.y.clip(fitted - self.limits, fitted + self.limits)

    def scale_to_remember(self) -> float:
        """Return the scale by which these rows cap later ones; zero if they do not.

        If most targets are one value, as from an idle sensor, the scale is zero and
        would clip all that follows. The spread of the other targets then stands for it.
        """
        gaps = abs(self.y - weighted_median(self.y, self.age_weights))
        if weighted_median(gaps, self.age_weights):
            return self.uncapped_scale
        return _spread(gaps * self.roots, self.age_weights)

    def is_near(self, first: Floats, second: Floats, tol: float) -> bool:
        """Tell whether two fits differ by less than this share of the limits."""
        return bool((abs(first - second) < tol * self.limits).all())

    def solve(self, fitted: Floats, refit: Refit, tol: float, most: int) -> Floats:
        """Do `clip` for Huber's fit, found from another by reweighted least squares."""
        clipped = self.clip(fitted)
        for _ in range(most):
            furthest = self.limits * self.most_limits
            robust_weights = self.limits / abs(self.residuals).clip(
                self.limits, furthest
            )
            before = fitted
            fitted = refit(
                self.y.clip(fitted - furthest, fitted + furthest),
                self.weights * robust_weights,
            )
            clipped = self.clip(fitted)
            if self.is_near(fitted, before, tol):
                break
        return clipped

    def tallies(self) -> Floats:
        """Return what each row adds to a tally, after the last `clip`."""
        distances = abs(self.residuals) / self.limits
        is_inside = distances <= 1.0
        outliers = np.sign(self.residuals) * self.limits * (distances > _GROSS)
        terms: tuple[ArrayLike, ...] = (
            np.ones(self.y.size),
            is_inside,
            self.weights * outliers,
            self.weights * is_inside,
        )
        return np.column_stack(terms) * self.age_weights[:, None]


def _spread(gaps: Floats, weights: Floats) -> float:
    """Return the median of the gaps that are not zero, or zero if there are none."""
    return weighted_median(gaps, weights * (gaps > 0)) if gaps.any() else 0.0


def weighted_median(values: Floats, weights: Floats) -> float:
    """Return the weighted median: midway, if the weight splits evenly between two."""
    order = values.argsort()
    totals = weights[order].cumsum()
    half = totals[-1] / 2
    places = totals.searchsorted([half * (1 - 1e-9), half * (1 + 1e-9)])
    return float(values[order[places]].mean())
