"""The leading eigenvalue of the map that the error's second moments follow.

In the eigenbasis of W, write the eigenvalue as ``1 - gap``. Eliminating the lagged
moments leaves ``D(gap) * S = N(S)``: D is the elementwise response of the mean
iteration, and ``N(S) = E[(u'Su) uu'] - WSW`` is what the randomness of the rows adds.
Both are symmetric, and the largest eigenvalue of N against D stands well clear of the
rest, whereas those of the map itself crowd near 1. See docs/theory.md.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.sparse.linalg import LinearOperator, eigsh

from .._base.types import Floats

_LEAST_GAP = -16.0  # one step cannot stretch the error more than this allows


def principal_axes(units: Floats) -> tuple[Floats, Floats]:
    """Return the non-zero eigenvalues of W, ascending, and their eigenvectors."""
    values, axes = np.linalg.eigh(units.T @ units / len(units))
    if values[0] > 1e-9:
        return values, axes
    # Squaring the rows has blurred the line between a slow direction and a null one.
    _, singular, rows = np.linalg.svd(units, full_matrices=False)
    kept = singular > singular[0] * max(units.shape) * np.finfo(float).eps
    return singular[kept][::-1] ** 2 / len(units), rows[kept][::-1].T


class MomentMap:
    """The map for one sample of unit rows, within their span.

    Unless `exact`, S is held diagonal, which drops the fourth moments that are odd in
    some coordinate. That can only overstate the gap.
    """

    def __init__(self, coordinates: Floats, values: Floats, exact: bool) -> None:
        self._rows, self._values, self._exact = coordinates, values, exact
        if not exact:
            squares = coordinates**2
            self._coupling = squares.T @ squares / len(squares) - np.diag(values**2)
        self._mode = np.diag(1 / values).ravel() if exact else 1 / values

    def _noise(self, mode: Floats) -> Floats:
        if not self._exact:
            return self._coupling @ mode
        rows, values = self._rows, self._values
        S = mode.reshape(values.size, -1)
        S = (S + S.T) / 2
        loads = np.einsum("ij,ij->i", rows @ S, rows) / len(rows)
        return ((rows.T * loads) @ rows - np.outer(values, values) * S).ravel()

    def _response(self, beta: float) -> tuple[Callable[[float], Floats], float]:
        """Return D, and the gap of the mean iteration, which ours cannot exceed."""
        # One minus each root of the mean iteration, in a form that does not cancel.
        middle = (1 - beta + self._values) / 2
        fast = middle + np.sqrt(middle**2 - self._values + 0j)
        roots = (fast, self._values / fast)
        lefts = [root[:, None] for root in roots] if self._exact else roots
        pair_gaps = np.array([(a + b - a * b).ravel() for a in lefts for b in roots])

        def response(gap: float) -> Floats:
            rate = 1 - gap
            below = rate * (rate - beta) * (rate + beta)
            return np.abs(pair_gaps - gap).prod(axis=0) / below

        return response, float((2 * roots[1].real - np.abs(roots[1]) ** 2).min())

    def _strongest(self, response: Floats) -> float:
        """Return the top eigenvalue of N against D, and keep its mode."""
        scale = response**-0.5

        def apply(vector: Any) -> Floats:
            return scale * self._noise(scale * vector.ravel())

        if scale.size <= 16:
            values, vectors = np.linalg.eigh([apply(e) for e in np.eye(scale.size)])
        else:
            start = self._mode / scale
            # The last mode may lack a block of the data altogether.
            start = start / np.linalg.norm(start) + 1e-4 / scale.size**0.5
            operator = LinearOperator((scale.size,) * 2, apply, dtype=float)
            values, vectors = eigsh(operator, 1, which="LA", v0=start, ncv=8, tol=1e-6)
        self._mode = scale * vectors[:, -1]
        return float(values[-1])

    def feedback(self, beta: float) -> float:
        """Return the gain from error to noise and back, which is stable below 1."""
        if self._is_deterministic():
            return 0.0
        return self._strongest(self._response(beta)[0](0.0))

    def _is_deterministic(self) -> bool:
        return bool(self._values[0] > 1 - 1e-12)  # all rows lie on one line

    def gap(self, beta: float) -> float:
        """Return one minus the mean-square rate."""
        response, limit = self._response(beta)
        if self._is_deterministic():
            return limit
        # Each mode gives an upper bound on the gap, and each gap a better mode.
        gap = limit * (1 - 1e-9)
        while True:
            self._strongest(response(gap))
            previous, gap = gap, self._balance(response, gap, 1e-13 * limit)
            if previous - gap <= 1e-5 * min(limit - gap, abs(gap) + 1e-3 * limit):
                return gap

    def _balance(
        self, response: Callable[[float], Floats], ceiling: float, tolerance: float
    ) -> float:
        """Return the gap at which the current mode would be an eigenvector."""
        squares, noise = self._mode**2, self._mode @ self._noise(self._mode)

        def surplus(gap: float) -> float:
            return float(squares @ response(gap) - noise)

        if surplus(ceiling) >= 0:
            return ceiling
        return float(brentq(surplus, _LEAST_GAP, ceiling, xtol=tolerance, maxiter=500))
