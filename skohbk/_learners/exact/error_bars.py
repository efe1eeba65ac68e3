"""Standard errors of a summary's solution, and of its predictions.

A bar is never smaller than the error that is known or cannot be ruled out, and it is
infinite where the rows cannot tell. Parameters are the coefficients and the intercept.
"""

from functools import cache, partial
from math import inf, sqrt
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm, svd

from ..._base.ages import effective_rows
from ..._base.settings import Settings
from ..._base.types import EPS, Floats, Mask
from ..._data.rows import Rows
from .least_squares import Solution
from .penalty import Penalties
from .square_root import equivalent_rows, rounding_lengths, tolerance
from .summary import MEAN, SQUARES, Summary

_ROUNDING = 1e-12  # a singular value of unit columns below this means dependence
_USUAL_ROUNDING = 1 / 16  # of the most that rounding can do, which is a loose bound
_BEYOND_ROUNDING = 8.0  # times what it can do: a part this large is really there


class Design(NamedTuple):
    """What the rows say about the parameters, whatever their targets."""

    root: Floats  # times its transpose, the parameters' covariance for noise of size 1
    # A column for each direction of the parameters that changes no row's prediction,
    # and the most that rounding may have left of the rows' length along it.
    null_space: Floats
    null_lengths: Floats

    def lengths(self, X: Floats | None = None) -> Floats:
        """Return the errors, for noise of size 1, of predictions or else of parameters.

        They are infinite outside the span of the rows. That is where a null direction,
        if it were known only as well as rounding allows, would decide the error.
        """
        parts = self.root
        outside = self.null_space
        if X is not None:
            parts = X @ parts[:-1] + parts[-1]
            outside = X @ outside[:-1] + outside[-1]
        lengths = norm(parts, axis=1)
        most = _BEYOND_ROUNDING * np.outer(lengths, self.null_lengths)
        return np.where((abs(outside) > most).any(axis=1), inf, lengths)


class ErrorBars(NamedTuple):
    """One target's uncertainty."""

    noise: float  # its standard deviation in a row of weight 1; infinite if unknown
    freedom: float  # the degrees of freedom behind that
    residual_norm: float  # the root of the weighted sum of squares
    design: Design
    known_offsets: Floats  # by how much the parameters are known to be off
    is_bound: bool  # whether rounding errors decide the noise, and not the residuals

    def of_parameters(self) -> Floats:
        """Return the standard errors of the parameters."""
        lengths = self.design.lengths()
        # An intercept that is not fitted has no error, even if the noise is unknown.
        return np.hypot(
            np.where(lengths, self.noise, 0.0) * lengths, self.known_offsets
        )

    def of_targets(self, rows: Rows) -> Floats:
        """Return the standard deviation of each row's target about its prediction."""
        known = np.where(np.isfinite(self.known_offsets), self.known_offsets, 0.0)
        bars = []
        for _, X in rows.runs(dense=True):
            by_chance = self.noise * np.hypot(1, self.design.lengths(X))
            bars.append(np.hypot(by_chance, X @ known[:-1] + known[-1]))
        return np.concatenate(bars)


def error_bars(
    summary: Summary,
    solution: Solution,
    penalties: Penalties,
    settings: Settings,
    residual_norms: Floats | None,
) -> list[ErrorBars]:
    """Return each target's error bars: with a penalty, those of the posterior.

    With a half-life they are a bound, since no weight by age exceeds 1. Any
    `residual_norms` have been measured on the rows themselves.
    """
    has_intercept = settings.fit_intercept
    X, Y = equivalent_rows(summary, has_intercept, solution.constant)
    design_for = cache(
        partial(_design, X, summary, has_intercept, penalties.squared_scales)
    )
    known = np.zeros(summary.n_features + 1)
    if solution.unresolved:  # the summary has lost what tells these columns apart
        known[list(solution.unresolved)] = inf
        known[-1] = inf if has_intercept else 0.0
    if residual_norms is None:
        norms = norm(Y - X @ solution.coef.T, axis=0)
        floors = misfit_rounding(summary, solution)
    else:
        norms = residual_norms
        floors = solution_rounding(summary, solution) * sqrt(summary.rows)
    rows = effective_rows(summary.rows, settings.halflife)
    # Under a half-life, fitting a parameter costs sum(w**2) / sum(w) rows.
    rows_each = effective_rows(summary.rows, settings.halflife, power=2) / (rows or 1.0)

    bars = []
    for target, varies in enumerate(_targets_vary(summary)):
        design = design_for(penalties.least_alphas[target])
        # The rank of X, or less under a penalty (Bishop, equations 3.91 and 3.95).
        n_fitted = norm(X @ design.root[:-1]) ** 2 + has_intercept
        freedom = rows - rows_each * n_fitted
        noise = inf
        if varies and freedom > 1e-6:
            noise = np.hypot(norms[target], floors[target]) / sqrt(freedom)
        is_bound = noise < inf and floors[target] > norms[target] / 2
        bars.append(ErrorBars(noise, freedom, norms[target], design, known, is_bound))
    return bars


def magnitudes(summary: Summary, solution: Solution, is_centred: bool) -> Floats:
    """Return the length of each target, plus those of the terms that predict it."""
    features, targets = np.split(summary.lengths(is_centred), [summary.n_features])
    return targets + abs(solution.coef) @ features


def misfit_rounding(summary: Summary, solution: Solution) -> Floats:
    """Return the norms of residuals that the summary cannot tell from zero.

    Their squares are a difference of far larger sums, and as inexact as those.
    """
    share = _USUAL_ROUNDING * tolerance(summary)
    return sqrt(share) * magnitudes(summary, solution, is_centred=True)


def solution_rounding(summary: Summary, solution: Solution) -> Floats:
    """Return how far rounding moves each solution, as a norm of its predictions."""
    share = _USUAL_ROUNDING * tolerance(summary)
    return share * magnitudes(summary, solution, solution.has_intercept)


def _targets_vary(summary: Summary) -> Mask:
    mean, variance = summary.target_moments()
    return variance > np.square(EPS * mean)


def _design(
    X: Floats,
    summary: Summary,
    has_intercept: bool,
    squared_scales: Floats | float,
    alpha: float,
) -> Design:
    """Invert the summary's equivalent rows `X`, by their singular values."""
    n = summary.n_features
    floors = rounding_lengths(summary)
    is_constant = ~X.any(axis=0)  # or taken to be, and then it varies by rounding alone
    floors[is_constant] += np.sqrt(summary.moments[SQUARES, :n][is_constant])
    if alpha:  # the penalty decides what the rows do not
        X = np.vstack([X, np.sqrt(alpha * squared_scales) * np.eye(n)])
        floors[:] = 0.0
    lengths = norm(X, axis=0)
    is_used = lengths > 0
    _, found, rotation = svd(X[:, is_used] / lengths[is_used], len(X) < is_used.sum())

    # A column for each direction: those of the singular values, then the empty columns.
    singular = np.pad(found, (0, n - found.size))
    directions = np.zeros((n + 1, n))
    directions[:n][is_used, : len(rotation)] = rotation.T / lengths[is_used, None]
    directions[np.flatnonzero(~is_used), np.arange(len(rotation), n)] = 1.0
    if has_intercept:
        directions[n] = -summary.moments[MEAN, :n] @ directions[:n]
    floors = floors @ abs(directions[:n])
    floors[: len(rotation)] += _ROUNDING / _USUAL_ROUNDING
    is_null = singular <= _USUAL_ROUNDING * floors

    root = np.pad(directions[:, ~is_null] / singular[~is_null], [(0, 0), (0, 1)])
    if has_intercept:  # the mean row's prediction is independent of the coefficients
        root[n, -1] = 1 / sqrt(summary.weight or 1.0)
    return Design(root, directions[:, is_null], floors[is_null])
