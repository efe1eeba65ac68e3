"""Solve a summary: by Cholesky's method where that is safe, and else with pivoting."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dposv, dpstrf

from .._jit import Out, kernel
from .._types import EPS, SMALLEST_SQUARE, Floats, Indices
from .summary import MEAN, SQUARES, Summary

# Cholesky's method is safe if each feature has this share of its squares to itself.
_FIRM = 1e-9
# A feature depends on the others if they explain all but this share of its squares,
# which is what adding up the products rounds away: a base, and more for each row.
_RANK_TOLERANCE = 256 * EPS
_TOLERANCE_PER_ROOT_ROW = 8 * EPS
_JITTER = 4 * EPS  # of a value, relative to its mean: what rounding the input explains
# A penalty this small, squared, on standardised columns picks the solution of least
# norm. It moves a unique one less than rounding X'X does.
_VANISHING = 1e-11


class Solution(NamedTuple):
    """The coefficients for each target, and the factorisation behind them."""

    coef: Floats
    intercept: Floats
    misfit: Floats  # the weighted sum of squared residuals, with the penalty
    factor: Floats  # lower triangular: L @ L.T is X'X with the penalty, in `order`
    order: Indices | None  # of the features, or None for their own
    has_intercept: bool
    independence: float  # the least share of a feature that those before it leave over
    is_firm: bool  # whether its rank is beyond doubt

    def whiten(self, X: Floats, summary: Summary) -> Floats:
        """Return Z with ``Z @ Z.T == X @ inv(X'X) @ X.T``, the intercept included."""
        centred = X - self.has_intercept * summary.moments[MEAN, : X.shape[1]]
        columns = centred.T if self.order is None else centred.T[self.order]
        Z = solve_triangular(self.factor, columns, lower=True, check_finite=False).T
        ones = np.full(len(X), self.has_intercept / np.sqrt(summary.weight))
        return np.column_stack([Z, ones])


def rounding(mean: Floats, variance: Floats) -> Floats:
    """Return the mean squared residual of targets that is as good as none.

    It is a little more than a summary rounds away, or single precision does.
    """
    return 1e-11 * variance + (1e-12 * mean) ** 2


def solve(summary: Summary, alpha: float, has_intercept: bool) -> Solution:
    """Return the ridge solution; if not unique, of least norm in scaled columns."""
    _, moments, products = summary
    weight = summary.weight
    n = products.shape[1]
    if not has_intercept:
        products = products + np.outer(weight * moments[MEAN], moments[MEAN, :n])
    if alpha:
        products = products + alpha * np.eye(*products.shape)
    factor, coef, failure = dposv(products[:n].T, products[n:].T, 1)
    coef = coef.T
    intercept = np.empty(len(coef))
    misfit = np.empty(len(coef))
    independence = _describe(
        factor.T,
        coef,
        products,
        moments,
        weight,
        alpha,
        has_intercept,
        intercept,
        misfit,
    )
    if failure or not independence > _FIRM:
        return _solve_with_pivoting(summary, alpha, has_intercept)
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
    alpha: float,
    has_intercept: bool,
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
        squares = moments[SQUARES, j] + alpha + SMALLEST_SQUARE / _FIRM
        squares += (uncentring + weight * _JITTER**2 / _FIRM) * mean_square
        independence = min(independence, factor[j, j] * factor[j, j] / squares)
    return independence


class Root(NamedTuple):
    """As few rows as have the summary's centred products, in the features' `order`.

    They are upper triangular, with the targets' columns last.
    """

    rows: Floats
    order: Indices
    floor: Floats  # for each feature, the length that rounding alone explains


def square_root(summary: Summary) -> Root:
    """Factorise X'X, leaving out what rounding has made of dependent columns."""
    n = summary.n_features
    squares = summary.moments[SQUARES, :n]
    tolerance = _RANK_TOLERANCE + _TOLERANCE_PER_ROOT_ROW * summary.rows**0.5
    jitter = summary.weight * (_JITTER * summary.moments[MEAN, :n]) ** 2
    floor = np.sqrt(tolerance * squares + jitter + SMALLEST_SQUARE * EPS)
    units = np.where(squares > floor**2, 1 / floor, 0.0)  # constant columns count as 0
    factor, order, rank, _ = dpstrf(
        summary.products[:n].T * units * units[:, None], 1.0, lower=1
    )
    order = order - 1
    features = np.tril(factor)[:, :rank].T * floor[order]
    targets = _solve_upper(
        features[:, :rank], summary.products[n:, order[:rank]].T, "T"
    )
    return Root(np.hstack([features, targets]), order, floor[order])


def _solve_with_pivoting(
    summary: Summary, alpha: float, has_intercept: bool
) -> Solution:
    """Reveal the rank first, and then add the mean row and the penalty by QR.

    Adding them to X'X would round away whichever is smaller.
    """
    rows, order, floor = square_root(summary)
    n = len(order)
    mean, _, squares, _ = summary.moments
    misfit = squares[n:] - np.square(rows[:, n:]).sum(axis=0)
    lengths = np.sqrt(squares[order]) * rows[:, :n].any(axis=0)
    independence = np.min(rows.diagonal() / lengths[: len(rows)], initial=1.0) ** 2
    if not has_intercept:  # the mean measurement is then one more row to fit
        mean_row = np.sqrt(summary.weight) * np.append(mean[order], mean[n:])
        lengths = np.where(lengths > 0, lengths, abs(mean_row[:n]))
        rows = stacked_root(mean_row, rows)
        rows[-1, :n][abs(rows[-1, :n]) < floor] = 0.0

    penalty = np.full(n, alpha**0.5) if alpha else _VANISHING * lengths
    penalty += SMALLEST_SQUARE**0.5
    penalty_rows = np.eye(n, rows.shape[1]) * penalty[:, None]
    triangle = stacked_root(rows, penalty_rows)
    factor = triangle[:n, :n]
    ordered = _solve_upper(factor, triangle[:n, n:]) * (lengths > 0)[:, None]
    misfit += np.square(rows[:, :n] @ ordered - rows[:, n:]).sum(axis=0)
    misfit += np.square(alpha**0.5 * ordered).sum(axis=0)
    coef = np.empty(ordered.T.shape)
    coef[:, order] = ordered.T
    intercept = has_intercept * (mean[n:] - coef @ mean[:n])
    is_firm = bool(independence > _FIRM)
    return Solution(
        coef, intercept, misfit, factor.T, order, has_intercept, 0.0, is_firm
    )


def stacked_root(upper: Floats, lower: Floats) -> Floats:
    """Return a triangle that has the same cross-products as two sets of rows."""
    return np.asarray(np.linalg.qr(np.vstack([upper, lower]), "r"))


def _solve_upper(triangle: Floats, sides: Floats, trans: str = "N") -> Floats:
    if not triangle.size:  # older SciPy refuses
        return sides
    return solve_triangular(triangle, sides, trans, check_finite=False)
