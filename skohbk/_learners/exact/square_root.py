"""Turn a summary back into a few rows, by Cholesky's method with pivoting."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from ..._base.types import EPS, SMALLEST_SQUARE, Floats, Indices
from .summary import MEAN, SQUARES, Summary

# A feature depends on the others if they explain all but this share of its squares,
# which is what adding up the products rounds away: a base, and more for each row.
_RANK_TOLERANCE = 256 * EPS
_TOLERANCE_PER_ROOT_ROW = 8 * EPS
_JITTER = 4 * EPS  # of a value, relative to its mean: what rounding the input explains
_SINGLE_JITTER = 1e-7
_NEAR_FLOOR = 100.0  # times the floor: a shorter pivot is close to rounding
_PARTNER = 0.1  # of a dependent feature's length: what another must supply to be named


class Root(NamedTuple):
    """As few rows as have the summary's centred products, in the features' `order`.

    They are upper triangular, with the targets' columns last.
    """

    rows: Floats
    order: Indices
    floor: Floats  # for each feature, the length that rounding alone explains


def rounding_lengths(summary: Summary) -> Floats:
    """Return the length of each centred feature that rounding alone explains."""
    mean, squares = summary.moments[[MEAN, SQUARES], : summary.n_features]
    jitter = summary.weight * (_JITTER * mean) ** 2
    return np.sqrt(tolerance(summary) * squares + jitter + SMALLEST_SQUARE * EPS)


def square_root(summary: Summary, dropped: Sequence[int] = ()) -> Root:
    """Factorise X'X, without the rounding errors of dependent or `dropped` columns."""
    n = summary.n_features
    squares = summary.moments[SQUARES, :n]
    floor = rounding_lengths(summary)
    units = np.where(squares > floor**2, 1 / floor, 0.0)  # constant columns count as 0
    units[list(dropped)] = 0.0
    scaled = summary.products[:n] * units * units[:, None]
    factor, order, rank, _ = dpstrf(scaled.T, tol=1.0, lower=True, overwrite_a=True)
    order = order - 1
    features = np.tril(factor)[:, :rank].T * floor[order]
    targets = solve_upper(features[:, :rank], summary.products[n:, order[:rank]].T, "T")
    return Root(np.hstack([features, targets]), order, floor[order])


def equivalent_rows(
    summary: Summary, is_centred: bool, dropped: Sequence[int] = ()
) -> tuple[Floats, Floats]:
    """Return a few rows X, Y with the summary's X'X and X'y, and each target's y'y."""
    rows, order, _ = square_root(summary, dropped)
    n = len(order)
    table = np.vstack([rows, np.zeros(rows.shape[1])])
    table[:-1, order] = rows[:, :n]
    unexplained = summary.moments[SQUARES, n:] - np.square(rows[:, n:]).sum(axis=0)
    table[-1, n:] = np.sqrt(unexplained.clip(0))
    if not is_centred:
        table = np.vstack([np.sqrt(summary.weight) * summary.moments[MEAN], table])
    return table[:, :n], table[:, n:]


def coreset(summary: Summary) -> tuple[Floats, Floats, Floats]:
    """Return made-up weighted rows that have the same summary.

    They come in pairs about the mean, so that centring them changes nothing.
    """
    gaps = np.hstack(equivalent_rows(summary, is_centred=True))
    gaps *= np.sqrt(len(gaps) / (summary.weight or 1.0))
    table = summary.moments[MEAN] + np.vstack([gaps, -gaps])
    X, Y = np.hsplit(table, [summary.n_features])
    return X.copy(), Y.copy(), np.full(len(X), summary.weight / len(X))


def tolerance(summary: Summary) -> float:
    """Return the most that adding up the products may have rounded away, as a share."""
    return _RANK_TOLERANCE + _TOLERANCE_PER_ROOT_ROW * summary.rows**0.5


def unresolved(
    root: Root, summary: Summary, misfit: Floats, penalty: Floats
) -> list[int]:
    """Return the features that seem to depend on each other, but do not quite.

    What tells them apart is squared in X'X, and lost. It is not squared in X'y, which
    then differs by more than rounding from what exact dependence would give.
    """
    rows, order, floor = root
    rank = len(rows)
    n = len(order)
    columns = np.append(order, np.arange(n, rows.shape[1]))
    mean = summary.mean[columns]
    lengths = np.sqrt(summary.squares[columns])
    jitter = _SINGLE_JITTER if summary.is_single else _JITTER
    jitters = jitter * np.hypot(lengths, summary.weight**0.5 * mean)
    # Each other column, dependent or target, as a combination of the independent ones.
    shares = abs(solve_upper(rows[:, :rank], rows[:, rank:]))
    magnitude, target_magnitude = np.split(
        lengths[rank:] + lengths[:rank] @ shares, [n - rank]
    )
    shares = shares[:, : n - rank]
    # Rounding comes from the sums, and from the input, times the residuals.
    rounding_error = tolerance(summary) / 64 * np.outer(target_magnitude, magnitude)
    rounding_error += np.outer(
        np.sqrt(abs(misfit)), jitters[rank:n] + jitters[:rank] @ shares
    )
    gaps = summary.products[n:, order[rank:]] - rows[:, n:].T @ rows[:, rank:n]
    is_lost = (abs(gaps) > rounding_error).any(axis=0)
    # Exact dependence leaves a gap above the floor. Powers' pivots fall gradually.
    is_near_floor = rows.diagonal() < _NEAR_FLOOR * floor[:rank]
    is_lost |= (abs(rows[is_near_floor, rank:n]) > floor[rank:] / 2).any(axis=0)
    # A penalty far above a difference would leave nothing of it anyway.
    is_lost &= rows[:, rank:n].any(axis=0) & (
        penalty[order[rank:]] < 100 * floor[rank:] ** 2
    )
    supplied = shares * lengths[:rank, None]
    is_partner = (supplied > _PARTNER * lengths[rank:n])[:, is_lost].any(axis=1)
    return sorted(order[np.append(is_partner, is_lost)].tolist())


def stacked_root(upper: Floats, lower: Floats) -> Floats:
    """Return a triangle that has the same cross-products as two sets of rows."""
    return np.asarray(np.linalg.qr(np.vstack([upper, lower]), "r"))


def solve_upper(triangle: Floats, sides: Floats, trans: str = "N") -> Floats:
    """Solve an upper triangular system, or its transpose."""
    if not triangle.size:  # older SciPy refuses
        return sides
    return solve_triangular(triangle, sides, trans, check_finite=False)
