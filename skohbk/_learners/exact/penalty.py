"""Choose the ridge penalty under which the targets are most probable."""

import numpy as np
import scipy.linalg

from ..._ages import effective_rows
from ..._settings import Settings
from ..._types import TINY
from .square_root import equivalent_rows
from .summary import Summary

# Candidates reach from no effect on any direction to no fit in any, about 4% apart.
_CANDIDATES = 1024
_LEAST = 1e-10  # of the least eigenvalue of X'X
_LEAST_IF_FEW = 1e-3  # so few rows fit any targets, and cannot rule noise out
_MOST = 1e4  # of the largest
_PLAUSIBLE = 1.0  # a cost this far above the least is one standard error away


def best_penalties(
    summary: Summary, settings: Settings
) -> tuple[list[float], list[float]]:
    """Return each target's alpha of greatest evidence, and the least plausible one.

    The first is ``BayesianRidge``'s. Error bars take the second, since a weak signal is
    easily mistaken for none.

    This is Bishop's equation 3.86, with the noise at its most probable value and a flat
    prior on the intercept. Singular values resolve raw scales that eigenvalues do not.
    """
    X, Y = equivalent_rows(summary, settings.fit_intercept)
    directions, singular, _ = scipy.linalg.svd(X, full_matrices=False)
    is_real = singular > 1e-15 * singular[0]
    if not is_real.any():  # nothing varies yet, and any penalty gives the same fit
        return [1.0] * Y.shape[1], [1.0] * Y.shape[1]
    directions = directions[:, is_real]
    eigenvalues = singular[is_real] ** 2
    along = directions.T @ Y
    across = np.square(Y - directions @ along).sum(axis=0)

    freedom = effective_rows(summary.rows, settings.halflife) - settings.fit_intercept
    least = _LEAST if freedom > eigenvalues.size else _LEAST_IF_FEW
    alphas = np.geomspace(least * eigenvalues[-1], _MOST * eigenvalues[0], _CANDIDATES)
    shrinkage = 1 + eigenvalues / alphas[:, None]
    misfits = across + (1 / shrinkage) @ along**2
    costs = freedom * np.log(misfits + TINY) + np.log(shrinkage).sum(axis=1)[:, None]
    is_plausible = costs <= costs.min(axis=0) + _PLAUSIBLE
    return list(alphas[costs.argmin(axis=0)]), list(alphas[is_plausible.argmax(axis=0)])
