"""The summary: the weighted means of ``[X, y]``, and X'X and X'y about those means.

That is all that least squares needs. It does not depend on the order of the rows, two
summaries pool exactly, and targets share the part for X. Of X'X, only the upper
triangle is kept up to date. That is the lower one of its transpose, which LAPACK reads.
"""

import threading
from collections.abc import Callable
from functools import partial
from math import inf, sqrt
from operator import call
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dgemm, dsymv, dsyrk

from ..._base.ages import decay
from ..._base.errors import RangeError
from ..._base.jit import Out, helper, kernel
from ..._base.types import SMALLEST_SQUARE, TINY, Floats, Linear, Moments
from ..._data.block import NO_VALUES, Block, weight_of

# The places in `totals`. IS_SINGLE says that some rows came in single precision.
ROWS, WEIGHT, IS_SINGLE = range(3)
# The rows of `moments`. The mean is kept in two parts, with what rounding left out of
# it, or it would stop following a long stream of timestamps. The extremes never fade.
MEAN, REMAINDER, SQUARES, LOWEST, HIGHEST = range(5)
# An update of the products has a line for each row: its weighted gaps from the means,
# whose outer product is to be added, and last the share of the products to keep.
_KEPT = -1

# Rows of zeros fade the features' squares only so far, which keeps the model.
_SQUARES_FLOOR = 1e-270
_LARGEST_ROOT = 1e150  # of a sum of squares
_LOOPED_PRODUCTS = 1 << 17  # for fewer multiplications, a loop is quicker than BLAS
LOOPED_ROWS = 8  # likewise, for an update that has waited
_SAMPLED_FEATURES = 32  # whose correlations stand for those of all
# Room for a block. In Dask's workers, allocating it anew would double the time.
_SCRATCH = threading.local()


class Summary(NamedTuple):
    """With a half-life, the newest row has its full weight."""

    totals: Floats
    moments: Floats  # a column for each feature, and then for each target
    products: Floats  # X'X above y'X

    @classmethod
    def empty(cls, n_features: int, n_targets: int) -> "Summary":
        """Return the summary of no rows."""
        width = n_features + n_targets
        return cls(np.zeros(3), np.zeros((5, width)), np.zeros((width, n_features)))

    @property
    def n_features(self) -> int:
        """The width of X."""
        return self.products.shape[1]

    @property
    def rows(self) -> int:
        """The number of rows."""
        return int(self.totals.item(ROWS))

    @property
    def weight(self) -> float:
        """Their total weight."""
        return self.totals.item(WEIGHT)

    @property
    def is_single(self) -> bool:
        """Whether any of them had only single precision."""
        return bool(self.totals[IS_SINGLE])

    @property
    def mean(self) -> Floats:
        """The weighted mean of each feature, and then of each target."""
        return self.moments[MEAN]

    @property
    def squares(self) -> Floats:
        """Their weighted sums of squares about those means."""
        return self.moments[SQUARES]

    def widened(self, count: int) -> "Summary":
        """Return the summary with more features, which were zero in every row."""
        n = self.n_features
        wide = Summary.empty(n + count, len(self.products) - n)
        wide.totals[:] = self.totals
        wide.moments[:] = np.insert(self.moments, [n] * count, 0.0, axis=1)
        wide.products[:n, :n] = self.products[:n]
        wide.products[n + count :, :n] = self.products[n:]
        return wide

    def copy(self) -> "Summary":
        """Return a copy."""
        return Summary(self.totals.copy(), self.moments.copy(), self.products.copy())

    def add(self, block: Block, halflife: float) -> None:
        """Add dense rows. After a `RangeError` the summary is spoiled."""
        X, _, _, Y, weights = block
        totals, moments, products = self
        width, n = products.shape
        shape = len(X), width + 1
        if len(X) * products.size <= _LOOPED_PRODUCTS:
            update = np.empty(shape)
            _add_looped(X, Y, weights, halflife, totals, moments, products, update)
            return
        size = len(X) * (width + 1)
        if getattr(_SCRATCH, "memory", NO_VALUES).size < size:
            _SCRATCH.memory = np.empty(size)
        update = _SCRATCH.memory[:size].reshape(shape)
        _add_to_moments(X, Y, weights, halflife, totals, moments, update)
        if update[0, _KEPT] < 1.0:
            products *= update[0, _KEPT]
        # NumPy halves the work for the first product, since it is symmetric.
        products[:n] += update[:, :n].T @ update[:, :n]
        products[n:] += update[:, n:width].T @ update[:, :n]

    def begin_adding(self, block: Block, halflife: float) -> tuple["Summary", Floats]:
        """Check dense rows, at O(features) each, and leave this summary as it is.

        Return a summary with the rows in all but its products, which are still these,
        and the update that those lack.
        """
        X, _, _, Y, weights = block
        totals, moments, products = self
        totals = totals.copy()
        moments = moments.copy()
        update = np.empty((len(X), len(products) + 1))
        _add_to_moments(X, Y, weights, halflife, totals, moments, update)
        return Summary._make((totals, moments, products)), update

    def followed_by(
        self, later: "Summary", halflife: float, reuses_later: bool = False
    ) -> "Summary":
        """Return the summary of these rows and then those (Chan et al., 1979)."""
        kept = decay(later.rows, halflife)
        weight = kept * self.weight + later.weight
        share = kept * self.weight / (weight or 1.0)
        moments = later.moments.copy()
        with np.errstate(all="ignore"):  # the check below finds what is not finite
            gap = (self.moments - later.moments)[:SQUARES].sum(axis=0)
            between = share * later.weight * gap
            moments[REMAINDER] += share * gap
            moments[SQUARES] += kept * self.squares + between * gap
        extremes = [one.moments[LOWEST:] for one in (self, later) if one.rows]
        if extremes:
            moments[LOWEST:] = np.min(extremes, (0, 1)), np.max(extremes, (0, 1))
        is_single = self.is_single or later.is_single
        totals = np.array([self.rows + later.rows, weight, is_single])
        _finish(moments, totals, halflife)
        products = later.products if reuses_later else np.zeros(later.products.shape)
        add_outer_product(later.products, self.products, kept, between, gap, products)
        return Summary(totals, moments, products)

    def feature_moments(self) -> Moments:
        """Return the moments of the features."""
        n = self.n_features
        variance = self.squares[:n] / (self.weight or 1.0)
        return Moments(self.rows, self.weight, self.mean[:n], variance, np.ones(n))

    def target_moments(self) -> tuple[Floats, Floats]:
        """Return the targets' means and variances."""
        n = self.n_features
        return self.moments[MEAN, n:], self.moments[SQUARES, n:] / (self.weight or 1.0)

    def correlation_over_chance(self) -> float:
        """Estimate the sum of the squared correlations, over that for mere noise."""
        used = np.flatnonzero(self.squares[: self.n_features])
        every = used.size // _SAMPLED_FEATURES + 1
        some = used[every // 2 :: every]
        roots = np.sqrt(self.squares)
        correlations = (
            self.products[np.ix_(some, used)] / roots[used] / roots[some, None]
        )
        above = correlations[some[:, None] < used]
        by_chance = used.size * (1 + used.size / self.rows)
        return float(used.size + 2 * every * (above @ above)) / (by_chance or 1.0)

    def lengths(self, is_centred: bool) -> Floats:
        """Return the weighted norm of each feature, and then of each target."""
        centred = np.sqrt(self.moments[SQUARES])
        if is_centred:
            return centred
        return np.hypot(centred, sqrt(self.weight) * self.moments[MEAN])

    def loss(self, target: int, model: Linear) -> float:
        """Return a model's mean squared residual on all the rows."""
        n = self.n_features
        coef = model.coef
        squares = self.moments[SQUARES, n + target]
        product = dsymv(1.0, self.products[:n].T, coef, lower=1)
        squares += coef @ (product - 2 * self.products[n + target])
        bias = self.moments[MEAN, n + target] - coef @ self.moments[MEAN, :n]
        return squares / self.weight + (bias - model.intercept) ** 2


@kernel
def _add_looped(
    X: Floats,
    Y: Floats,
    weights: Floats,
    halflife: float,
    totals: Out,
    moments: Out,
    products: Out,
    update: Out,
) -> None:
    """Add rows to the moments and the products, in one call."""
    _add_rows(X, Y, weights, halflife, totals, moments, update)
    # Only the first row fades the products. The loop of `_apply_looped`, which does not
    # rely on that, takes a quarter longer on a few features.
    for k in range(len(products)):
        _blend(products[k], update[0, _KEPT], update[0, k], update[0])
    first = 1 + (len(X) - 1) % 4
    for i in range(1, first):
        for k in range(len(products)):
            _blend(products[k], 1.0, update[i, k], update[i])
    for i in range(first, len(X), 4):  # four rows a sweep take half as long
        for k in range(len(products)):
            _add_four(products[k], k, update[i : i + 4])


@kernel
def add_outer_product(
    products: Floats, others: Floats, kept: float, left: Floats, right: Floats, out: Out
) -> None:
    """Set ``out = products + kept * others + outer(left, right)``, in one sweep."""
    n = products.shape[1]
    for k in range(len(products)):
        for j in range(np.uint64(k if k < n else 0), np.uint64(n)):
            out[k, j] = products[k, j] + kept * others[k, j] + left[k] * right[j]


def apply_pending(products: Floats, pending: list[Floats]) -> None:
    """Apply the one update in a list, and empty the list: both, or neither."""
    [update] = pending
    if len(update) <= LOOPED_ROWS:
        _apply_looped(products, update)
        pending.clear()
        return
    width, n = products.shape
    gaps = np.asfortranarray(update[:, :n].T)
    kept = update[0, _KEPT]
    calls: list[Callable[[], object]] = [
        partial(dsyrk, 1.0, gaps, kept, products[:n].T, lower=1, overwrite_c=1),
        partial(
            dgemm, 1.0, gaps, update[:, n:width], kept, products[n:].T, overwrite_c=1
        ),
        pending.clear,
    ]
    # No Python code runs between these, so neither Ctrl-C nor a fork can part them.
    list(map(call, calls))


@partial(kernel, nogil=False)
def _apply_looped(products: Out, update: Out) -> None:
    """Change the products in one sweep, which cannot fail, and empty the update."""
    n = products.shape[1]
    for k in range(len(products)):
        first = k if k < n else 0  # of the upper triangle
        for i in range(len(update)):
            gaps = update[i, first:]
            _blend(products[k, first:], update[i, _KEPT], update[i, k], gaps)
    for i in range(len(update)):  # so that it does no harm to apply it again
        for k in range(len(products)):
            update[i, k] = 0.0
        update[i, _KEPT] = 1.0


@helper
def _add_four(total: Floats, k: int, rows: Floats) -> None:
    a, b, c, d = rows[0, k], rows[1, k], rows[2, k], rows[3, k]
    for j in range(total.size):
        total[j] = (
            total[j] + a * rows[0, j] + b * rows[1, j] + c * rows[2, j] + d * rows[3, j]
        )


@helper
def _blend(total: Floats, kept: float, factor: float, values: Floats) -> None:
    for j in range(total.size):
        total[j] = kept * total[j] + factor * values[j]


@helper
def _add_rows(
    X: Floats,
    Y: Floats,
    weights: Floats,
    halflife: float,
    totals: Out,
    moments: Out,
    update: Out,
) -> None:
    """Take rows into all but the products, and fill the `update` for those.

    By Welford's method, a row adds the outer product of one vector with itself.
    """
    n_rows, n = X.shape
    total = totals[WEIGHT]
    growth = unit = kept = 1.0
    if halflife < inf:
        growth = decay(-1.0, halflife)
        unit = decay(n_rows, halflife)
        kept = _fade(moments, n, unit)
        total *= unit
    if not total:  # gaps from a real row are exact in a constant column
        for j in range(moments.shape[1]):
            first = X[0, j] if j < n else Y[0, j - n]
            moments[MEAN, j] = moments[LOWEST, j] = moments[HIGHEST, j] = first
    for i in range(n_rows):
        unit *= growth
        weight = unit * weight_of(weights, i)
        share = weight / (total + weight)
        root = sqrt(share * total)
        total += weight
        update[i, _KEPT] = 1.0 if i else kept
        for j in range(n):
            update[i, j] = _add_value(moments, j, X[i, j], share, root)
        for t in range(Y.shape[1]):
            update[i, n + t] = _add_value(moments, n + t, Y[i, t], share, root)
    if X.itemsize == 4:
        totals[IS_SINGLE] = 1.0
    totals[ROWS] += n_rows
    totals[WEIGHT] = total
    _carry_and_check(moments, total, halflife)


_add_to_moments = kernel(_add_rows)


@helper
def _add_value(
    moments: Floats, j: int, value: float, share: float, root: float
) -> float:
    """Take a value into a column's moments, and return its weighted gap."""
    gap = (value - moments[MEAN, j]) - moments[REMAINDER, j]
    moments[REMAINDER, j] += share * gap
    moments[SQUARES, j] += (root * gap) * (root * gap)
    moments[LOWEST, j] = min(moments[LOWEST, j], value)
    moments[HIGHEST, j] = max(moments[HIGHEST, j], value)
    return root * gap


@kernel
def _finish(moments: Out, totals: Floats, halflife: float) -> None:
    _carry_and_check(moments, totals[WEIGHT], halflife)


@helper
def _carry_and_check(moments: Floats, weight: float, halflife: float) -> None:
    """Move the remainders into the means, and check that all squares are in range."""
    largest = _LARGEST_ROOT / sqrt(weight + TINY)
    is_in_range = True
    for j in range(moments.shape[1]):
        mean = moments[MEAN, j] + moments[REMAINDER, j]
        moments[REMAINDER, j] -= mean - moments[MEAN, j]
        moments[MEAN, j] = mean
        squares = moments[SQUARES, j]
        underflows = (squares + mean * mean < SMALLEST_SQUARE) & (mean != 0)
        # Under a half-life, a column may underflow as it is forgotten.
        is_in_range &= (not underflows) | (halflife < inf)
        is_in_range &= (squares < inf) & (abs(mean) < largest)
    if not is_in_range:
        raise RangeError


@helper
def _fade(moments: Floats, n_features: int, kept: float) -> float:
    """Weigh the past less; return the share that the features keep."""
    squares = 0.0
    for j in range(n_features):
        squares += moments[SQUARES, j]
    of_features = kept if squares > _SQUARES_FLOOR else 1.0
    for k in range(moments.shape[1]):
        moments[SQUARES, k] *= of_features if k < n_features else kept
        if abs(moments[MEAN, k]) < TINY:  # subnormal numbers are slow
            moments[MEAN, k] = moments[REMAINDER, k] = 0.0
    return of_features
