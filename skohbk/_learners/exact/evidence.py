"""Choose the ridge penalty under which the targets are most probable."""

from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from ..._base.types import TINY, Floats

# Candidates reach from no effect on any direction to no fit in any, about 4% apart.
_CANDIDATES = 1024
_LEAST = 1e-10  # of the least eigenvalue of X'X
_LEAST_IF_FEW = 1e-3  # so few rows fit any targets, and cannot rule noise out
_MOST = 1e4  # of the largest
_PLAUSIBLE = 1.0  # a cost this far above the least is one standard error away


class Spectrum(NamedTuple):
    """The eigenvalues of X'X that are not zero, and how the targets lie to them."""

    eigenvalues: Floats  # the largest first
    along: Floats  # each target's part along each direction
    across: Floats  # and the squared length of its rest

    @classmethod
    def of(cls, X: Floats, Y: Floats) -> Self:
        """Use singular values, which resolve raw scales that eigenvalues do not."""
        if not X.size:
            return cls._along(X[:, :0], np.empty(0), Y)
        directions, singular, _ = scipy.linalg.svd(X, full_matrices=False)
        is_real = singular > 1e-15 * singular[0]
        return cls._along(directions[:, is_real], singular[is_real] ** 2, Y)

    @classmethod
    def by_eigenvalues(cls, X: Floats, Y: Floats) -> Self:
        """Do the same three times as fast, for columns of similar scale."""
        values, directions = np.linalg.eigh(X @ X.T)
        real = np.flatnonzero(values > 1e-14 * values[-1])[::-1]
        return cls._along(directions[:, real], values[real], Y)

    @classmethod
    def _along(cls, directions: Floats, eigenvalues: Floats, Y: Floats) -> Self:
        along = directions.T @ Y
        return cls(eigenvalues, along, np.square(Y - directions @ along).sum(axis=0))


def most_probable(
    spectrum: Spectrum, freedom: float
) -> tuple[list[float], list[float]]:
    """Return each target's alpha of greatest evidence, and the least plausible one.

    This is Bishop's equation 3.86, with the noise at its most probable value and a flat
    prior on the intercept. `freedom` counts the rows, less one for any intercept.
    """
    eigenvalues, along, across = spectrum
    if not eigenvalues.size:  # nothing varies yet, and any penalty gives the same fit
        return [1.0] * across.size, [1.0] * across.size
    least = _LEAST if freedom > eigenvalues.size else _LEAST_IF_FEW
    alphas = np.geomspace(least * eigenvalues[-1], _MOST * eigenvalues[0], _CANDIDATES)
    shrinkage = 1 + eigenvalues / alphas[:, None]
    misfits = across + (1 / shrinkage) @ along**2
    costs = freedom * np.log(misfits + TINY) + np.log(shrinkage).sum(axis=1)[:, None]
    is_plausible = costs <= costs.min(axis=0) + _PLAUSIBLE
    return list(alphas[costs.argmin(axis=0)]), list(alphas[is_plausible.argmax(axis=0)])
