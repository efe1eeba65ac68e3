"""The paper's bound and the true rate, for a sample of rows."""

from math import ceil, expm1, log, log1p, sqrt
from typing import Literal, NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from .._base.parameters import is_number
from .._base.types import Floats, Table
from .._data.checks import as_rows
from ._rates import MomentMap, principal_axes

Method = Literal["auto", "exact", "diagonal"]

_MOST_FEATURES = 4000
_MOST_EXACT = 64
_LONGEST_MEMORY = 14.0  # -log(1 - beta), the scale on which beta is sought


class Bound(NamedTuple):
    """Theorem 1: after t rows, the mean squared error is within ``q**t * (1 + delta)``.

    That is relative to the squared error at the start.

    Examples
    --------
    >>> from skohbk.theory import Bound
    >>> Bound(q=0.5, delta=0.0).at(3)
    0.125
    """

    q: float
    delta: float

    def at(self, rows: Table) -> Table:
        """Return the bound after a number, or an array of numbers, of rows."""
        return self.q**rows * (1 + self.delta)


def expected_projection(X: Table) -> Floats:
    """Return the paper's W, the mean of ``a a' / |a|^2`` over the rows ``a``.

    Parameters
    ----------
    X : array-like, data frame or sparse matrix of shape (n_rows, n_features)
        A sample of rows, with at most 4,000 features. It is copied as a dense array.

    Returns
    -------
    W : ndarray of shape (n_features, n_features)

    Examples
    --------
    >>> from skohbk.theory import expected_projection
    >>> expected_projection([[3, 0], [0, 1]])
    array([[0.5, 0. ],
           [0. , 0.5]])
    """
    units = _unit_rows(X)
    return units.T @ units / len(units)


def theorem_condition(X: Table, beta: float) -> bool:
    """Tell whether Theorem 1 guarantees convergence at `beta`.

    It does if ``4 beta + 4 beta^2 - (1 + beta) min(W) + beta max(W) < 0``, with W's
    extreme eigenvalues. It never does for rows that do not span all features.

    Parameters
    ----------
    X : array-like of shape (n_rows, n_features)
        As in `expected_projection`.
    beta : float in [0, 1)
        The momentum.

    Returns
    -------
    holds : bool

    Examples
    --------
    >>> from skohbk.theory import theorem_condition
    >>> [theorem_condition([[1, 0], [0, 1]], beta) for beta in (0.1, 0.2)]
    [True, False]
    """
    _check_beta(beta)
    return bool(beta < certified_beta(X))


def certified_beta(X: Table) -> float:
    """Return the momentum below which Theorem 1 applies: zero if it never does.

    Parameters
    ----------
    X : array-like of shape (n_rows, n_features)
        As in `expected_projection`.

    Returns
    -------
    beta : float
        Usually far below `max_stable_beta`.

    Examples
    --------
    >>> from skohbk.theory import certified_beta
    >>> round(certified_beta([[1, 0], [0, 1]]), 4)
    0.1124
    """
    return _certified(*_extremes(X))


def theorem_bound(X: Table, beta: float) -> Bound:
    """Return the constants of Theorem 1.

    Parameters
    ----------
    X : array-like of shape (n_rows, n_features)
        As in `expected_projection`.
    beta : float in [0, 1)
        The momentum.

    Returns
    -------
    bound : Bound
        The pair ``(q, delta)``.

    Raises
    ------
    ValueError
        If the theorem gives no guarantee at `beta`.

    Examples
    --------
    >>> from skohbk.theory import theorem_bound
    >>> theorem_bound([[1, 0], [0, 1]], 0.0)
    Bound(q=0.5, delta=0.0)
    """
    _check_beta(beta)
    least, most = _extremes(X)
    if not beta < (limit := _certified(least, most)):
        need = f"beta < {limit:.3g}" if least else "rows that span all features"
        raise ValueError(
            f"Theorem 1 gives no guarantee at beta={beta}: it needs {need}. The "
            "iteration may still converge; mean_square_rate tells."
        )
    a1 = 1 + 2 * beta**2 + 3 * beta - (1 + beta) * least
    a2 = 2 * beta**2 + beta + beta * most
    q = (a1 + sqrt(a1**2 + 4 * a2)) / 2
    return Bound(float(q), float(q - a1))


def mean_square_rate(X: Table, beta: float, *, method: Method = "auto") -> float:
    """Return the factor by which the expected squared error shrinks per row, at length.

    If the rows do not span all features, this is the error within their span; the rest
    of it never changes.

    Parameters
    ----------
    X : array-like of shape (n_rows, n_features)
        As in `expected_projection`.
    beta : float in [0, 1)
        The momentum.
    method : {"auto", "exact", "diagonal"}, default="auto"
        "diagonal" neglects correlations of the error between W's eigenvectors, and is
        far quicker. It never overstates the rate. "auto" is exact up to rank 64.

    Returns
    -------
    rate : float
        Above 1 if the iteration diverges.

    Examples
    --------
    >>> from skohbk.theory import mean_square_rate
    >>> round(mean_square_rate([[1, 0], [0, 1]], 0.0), 6)
    0.5
    """
    _check_beta(beta)
    return 1 - _moment_map(X, method).gap(beta)


def optimal_beta(X: Table, *, method: Method = "auto") -> float:
    """Return the momentum that minimises `mean_square_rate`, to about 0.001.

    Parameters
    ----------
    X, method
        As in `mean_square_rate`.

    Returns
    -------
    beta : float

    Examples
    --------
    >>> import numpy as np
    >>> from skohbk.theory import optimal_beta
    >>> round(optimal_beta(np.random.default_rng(0).random((2000, 20))), 1)
    0.4
    """
    moments = _moment_map(X, method)
    best = minimize_scalar(
        lambda memory: -moments.gap(_beta_of(memory)),
        bounds=(0, _stable_memory(moments)),
        method="bounded",
        options={"xatol": 1e-3},
    )
    return _beta_of(best.x) if -best.fun > moments.gap(0.0) else 0.0


def max_stable_beta(X: Table, *, method: Method = "auto") -> float:
    """Return the momentum at which `mean_square_rate` reaches 1.

    Parameters
    ----------
    X, method
        As in `mean_square_rate`.

    Returns
    -------
    beta : float
        At most 0.999999.

    Examples
    --------
    >>> import numpy as np
    >>> from skohbk.theory import max_stable_beta
    >>> round(max_stable_beta(np.random.default_rng(0).normal(size=(2000, 30))), 1)
    0.5
    """
    return _beta_of(_stable_memory(_moment_map(X, method)))


def rows_needed(
    X: Table, beta: float, accuracy: float, *, method: Method = "auto"
) -> int:
    """Estimate the rows that shrink the root mean square error by a given factor.

    This extrapolates `mean_square_rate`, and so overlooks the first rows' quick gains.

    Parameters
    ----------
    X, beta, method
        As in `mean_square_rate`.
    accuracy : float in (0, 1)
        The final error relative to the first.

    Returns
    -------
    n_rows : int

    Raises
    ------
    ValueError
        If the iteration diverges at `beta`.

    Examples
    --------
    >>> from skohbk.theory import rows_needed
    >>> rows_needed([[1, 0], [0, 1]], 0.0, 1e-3)
    20
    """
    _check_beta(beta)
    if not (is_number(accuracy) and 0 < accuracy < 1):
        raise ValueError(f"accuracy must be a number in (0, 1), got {accuracy!r}.")
    gap = _moment_map(X, method).gap(beta)
    if gap <= 0:
        raise ValueError(
            f"No number of rows is enough: at beta={beta} the mean squared error grows "
            f"by a factor of {1 - gap:.6g} per row. See max_stable_beta."
        )
    return ceil(2 * log(accuracy) / log1p(-gap)) if gap < 1 else 1


def _check_beta(beta: object) -> None:
    if not (is_number(beta) and 0 <= beta < 1):
        raise ValueError(f"beta must be a number in [0, 1), got {beta!r}.")


def _unit_rows(X: Table) -> Floats:
    rows = as_rows(X)
    if rows.n_features > _MOST_FEATURES:
        raise ValueError(
            f"X has {rows.n_features} features, but the theory works with square "
            f"matrices and stops at {_MOST_FEATURES}. Use MomentumSearchCV instead."
        )
    units = np.vstack([run for _, run in rows.runs(dense=True)], dtype=float)
    rows.require_finite()
    for order in (np.inf, 2):  # the first keeps the second's squares in range
        lengths = np.linalg.norm(units, order, axis=1, keepdims=True)
        units /= np.where(lengths, lengths, 1.0)
    if not units.any():
        raise ValueError("Every row of X is zero, so nothing can be learned from it.")
    return units


def _extremes(X: Table) -> tuple[float, float]:
    units = _unit_rows(X)
    values, _ = principal_axes(units)
    return float(values[0]) if values.size == units.shape[1] else 0.0, float(values[-1])


def _certified(least: float, most: float) -> float:
    slope = 4 - least + most
    return 2 * least / (slope + sqrt(slope**2 + 16 * least))


def _moment_map(X: Table, method: Method) -> MomentMap:
    if method not in ("auto", "exact", "diagonal"):
        raise ValueError(
            f'method must be "auto", "exact" or "diagonal", got {method!r}.'
        )
    units = _unit_rows(X)
    values, axes = principal_axes(units)
    exact = method == "exact" or (method == "auto" and values.size <= _MOST_EXACT)
    return MomentMap(units @ axes, values, exact)


def _beta_of(memory: float) -> float:
    return -expm1(-memory)


def _stable_memory(moments: MomentMap) -> float:
    def excess(memory: float) -> float:
        return log(max(moments.feedback(_beta_of(memory)), 1e-300))

    if excess(_LONGEST_MEMORY) < 0:
        return _LONGEST_MEMORY
    return float(brentq(excess, 0, _LONGEST_MEMORY, xtol=1e-6))
