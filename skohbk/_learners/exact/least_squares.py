"""Solve a summary: by Cholesky's method where that is safe, and else with pivoting."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from ..._base.jit import Out, kernel
from ..._base.types import SMALLEST_SQUARE, TINY, Floats, Indices
from .penalty import Penalties
from .square_root import solve_upper, square_root, stacked_root, unresolved
from .summary import MEAN, SQUARES, Summary

# Cholesky's method is safe if each feature has this share of its squares to itself.
_LEAST_INDEPENDENCE = 1e-9
# A feature whose spread is below this share of its mean, in double or single precision,
# may be constant but for rounding. It is kept if it explains y, as timestamps may.
_JITTER = 1e-9
_SINGLE_JITTER = 1e-6
_SIGNIFICANT = 25.0  # times the variance of the noise: five standard errors, squared
# A penalty this small, squared, on standardised columns picks the solution of least
# norm. It moves a unique one less than rounding X'X does.
_VANISHING = 1e-11
_CACHED_ROWS = 256


class Solution(NamedTuple):
    """The coefficients for each target, and the factorisation behind them."""

    coef: Floats
    intercept: Floats
    misfit: Floats  # the weighted sum of squared residuals, with the penalty
    factor: Floats  # lower triangular: L @ L.T is X'X with the penalty, in `order`
    order: Indices | None  # of the features, or None for their own
    has_intercept: bool
    independence: float  # the least share of a feature that those before it leave over
    has_clear_rank: bool  # whether rounding cannot change its rank
    constant: Sequence[int] = ()  # the features that count as such
    unresolved: Sequence[int] = ()  # those whose differences X'X has rounded away

    def leverages(self, X: Floats, summary: Summary) -> Floats:
        """Return the diagonal of ``X @ inv(X'X) @ X.T``, the intercept included."""
        centre = self.has_intercept * summary.moments[MEAN, : X.shape[1]]
        inverse = self.whiten(np.eye(X.shape[1]))  # a product is quicker than solving
        found = np.empty(len(X))
        with np.errstate(over="ignore"):
            for start in range(0, len(X), _CACHED_ROWS):
                rows = slice(start, start + _CACHED_ROWS)
                Z = (X[rows] - centre) @ inverse
                found[rows] = np.einsum("ij,ij->i", Z, Z)
        return found + self.has_intercept / summary.weight

    def whiten(self, X: Floats) -> Floats:
        """Return Z with ``Z @ Z.T == X @ inv(X'X) @ X.T``, for centred rows."""
        columns = X.T if self.order is None else X.T[self.order]
        return solve_upper(self.factor.T, columns, "T").T


def rounding(mean: Floats, variance: Floats) -> Floats:
    """Return the mean squared residual of targets that is as good as none.

    It is a little more than a summary rounds away, or single precision does.
    """
    return 1e-11 * variance + (1e-12 * mean) ** 2


def jitter_of(summary: Summary) -> float:
    """Return the share of its mean by which a constant feature may seem to vary."""
    return _SINGLE_JITTER if summary.is_single else _JITTER


def weight_when_near_constant(summary: Summary, solution: Solution) -> float:
    """Return the least total weight that could make a feature nearly constant."""
    n = summary.n_features
    jitters = np.square(jitter_of(summary) * summary.mean[:n])
    for j in solution.constant:
        jitters[j] = 0.0
    share = (jitters / (summary.squares[:n] + TINY)).max()
    return 1 / (float(share) + TINY)


def solve_each(summary: Summary, penalties: Penalties, has_intercept: bool) -> Solution:
    """Do `solve` with a penalty for each target. The factor is that of the first."""
    alphas, _, squared_scales = penalties
    solution = solve(summary, alphas[0] * squared_scales, has_intercept)
    for alpha in set(alphas) - {alphas[0]}:
        other = solve(summary, alpha * squared_scales, has_intercept)
        is_its = np.equal(alphas, alpha)
        for name in ("coef", "intercept", "misfit"):
            getattr(solution, name)[is_its] = getattr(other, name)[is_its]
        independence = min(solution.independence, other.independence)
        solution = solution._replace(independence=independence, has_clear_rank=False)
    return solution


def solve(summary: Summary, alpha: Floats | float, has_intercept: bool) -> Solution:
    """Return the ridge solution; if not unique, of least norm in scaled columns.

    `alpha` may have a penalty for each feature.
    """
    _, moments, products = summary
    weight = summary.weight
    n = products.shape[1]
    if not has_intercept:
        products = products + np.outer(weight * moments[MEAN], moments[MEAN, :n])
    penalty = np.zeros(n)
    if type(alpha) is np.ndarray or alpha:
        penalty += alpha
        products = products.copy()
        products.flat[: n * n : n + 1] += penalty
    factor, coef, failure = dposv(products[:n].T, products[n:].T, 1)
    coef = coef.T
    jitter = jitter_of(summary)
    intercept = np.empty(len(coef))
    misfit = np.empty(len(coef))
    independence = _describe(
        factor.T,
        coef,
        products,
        moments,
        weight,
        penalty,
        has_intercept,
        jitter,
        intercept,
        misfit,
    )
    if failure or not independence > _LEAST_INDEPENDENCE:
        return _solve_ill_conditioned(summary, penalty, has_intercept, jitter)
    return Solution(
        coef, intercept, misfit, factor, None, has_intercept, independence, True
    )


@kernel
def _describe(
    factor: Floats,
    coef: Floats,
    products: Floats,
    moments: Floats,
    weight: float,
    penalty: Floats,
    has_intercept: bool,
    jitter: float,
    intercepts: Out,
    misfits: Out,
) -> float:
    """Fill the intercepts and the misfits, and return the independence.

    NumPy would take as long over this as LAPACK takes to solve 50 features.
    """
    n_targets, n = coef.shape
    uncentring = 0.0 if has_intercept else weight
    for t in range(n_targets):
        intercept = moments[MEAN, n + t]
        misfit = moments[SQUARES, n + t] + uncentring * intercept * intercept
        for j in range(n):
            intercept -= coef[t, j] * moments[MEAN, j]
            misfit -= coef[t, j] * products[n + t, j]
        intercepts[t] = intercept if has_intercept else 0.0
        misfits[t] = misfit
    independence = 1.0
    for j in range(n):
        mean_square = moments[MEAN, j] * moments[MEAN, j]
        squares = (
            moments[SQUARES, j] + penalty[j] + SMALLEST_SQUARE / _LEAST_INDEPENDENCE
        )
        squares += (
            uncentring + weight * jitter * jitter / _LEAST_INDEPENDENCE
        ) * mean_square
        independence = min(independence, factor[j, j] * factor[j, j] / squares)
    return independence


def _solve_ill_conditioned(
    summary: Summary, penalty: Floats, has_intercept: bool, jitter: float
) -> Solution:
    """Solve with pivoting, without nearly constant features that explain nothing."""
    solution = _solve_with_pivoting(summary, penalty, has_intercept)
    _, _, mean, variance, _ = summary.feature_moments()
    is_near_constant = variance < (jitter * mean) ** 2
    is_near_constant[list(solution.constant)] = False
    if penalty.any() or not is_near_constant.any():
        return solution
    # Leaving one out costs its squared coefficient over the diagonal of inv(X'X).
    near_constants = np.flatnonzero(is_near_constant)
    units = np.equal.outer(near_constants, np.arange(mean.size)).astype(float)
    inverse = np.square(solution.whiten(units)).sum(axis=1)
    costs = solution.coef[:, near_constants] ** 2 / inverse
    freedom = summary.rows - mean.size + len(solution.constant) - 1
    noise = np.full(len(costs), np.inf)
    if freedom > 0:  # few rows leave the noise itself uncertain
        noise = solution.misfit / freedom * (1 + (10 / freedom) ** 3)
    tolerable = _SIGNIFICANT * noise + summary.weight * rounding(
        *summary.target_moments()
    )
    dropped = near_constants[(costs <= tolerable[:, None]).all(axis=0)].tolist()
    without = _solve_with_pivoting(summary, penalty, has_intercept, dropped)
    is_no_loss = without.misfit - solution.misfit <= len(dropped) * tolerable
    return without._replace(has_clear_rank=False) if is_no_loss.all() else solution


def _solve_with_pivoting(
    summary: Summary, penalty: Floats, has_intercept: bool, dropped: Sequence[int] = ()
) -> Solution:
    """Reveal the rank first, and then add the mean row and the penalty by QR.

    Adding them to X'X would round away whichever is smaller.
    """
    root = square_root(summary, dropped)
    rows, order, floor = root
    n = len(order)
    mean = summary.mean
    squares = summary.squares
    misfit = squares[n:] - np.square(rows[:, n:]).sum(axis=0)
    lengths = np.sqrt(squares[order]) * rows[:, :n].any(axis=0)
    constant = order[lengths == 0].tolist()
    independence = np.min(rows.diagonal() / lengths[: len(rows)], initial=1.0) ** 2
    if not has_intercept:  # the mean measurement is then one more row to fit
        mean_row = np.sqrt(summary.weight) * np.append(mean[order], mean[n:])
        lengths = np.where(lengths > 0, lengths, abs(mean_row[:n]))
        rows = stacked_root(mean_row, rows)
        rows[-1, :n][abs(rows[-1, :n]) < floor] = 0.0

    roots = np.sqrt(penalty[order])
    diagonal = (roots if roots.any() else _VANISHING * lengths) + SMALLEST_SQUARE**0.5
    penalty_rows = np.eye(n, rows.shape[1]) * diagonal[:, None]
    triangle = stacked_root(rows, penalty_rows)
    factor = triangle[:n, :n]
    ordered = solve_upper(factor, triangle[:n, n:]) * (lengths > 0)[:, None]
    misfit += np.square(rows[:, :n] @ ordered - rows[:, n:]).sum(axis=0)
    misfit += np.square(roots[:, None] * ordered).sum(axis=0)
    coef = np.empty(ordered.T.shape)
    coef[:, order] = ordered.T
    intercept = has_intercept * (mean[n:] - coef @ mean[:n])
    return Solution(
        coef,
        intercept,
        misfit,
        factor.T,
        order,
        has_intercept,
        independence=0.0,
        has_clear_rank=bool(independence > _LEAST_INDEPENDENCE),
        constant=constant,
        unresolved=unresolved(root, summary, misfit, penalty),
    )
