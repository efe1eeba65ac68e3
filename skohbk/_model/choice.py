"""Which answer to publish: the paper's iterate, or the summary's solution.

The functions take numbers, or arrays with an element for each row.
"""

from typing import Any

import numpy as np

from .._data.rows import NO_VALUES
from .._kernels import step
from .._safeguards import summary
from .._safeguards.modes import PLAIN
from .._safeguards.monitor import DOUBLE_ROUNDING, REQUIRED_RATE, SURVEY_ROWS
from .._safeguards.summary import Solution
from .._types import Floats
from .run import Run

# Rows fit exactly if least squares leaves this share of the targets' variance: a little
# more than the summary itself rounds away, or single precision does.
_EXACT = 1e-11
# The iterate's loss wanders, and may be this many times what steady progress leaves.
_SLACK = 8.0
# The signal has changed if the iterate's recent error is this share both of how the
# targets move from row to row, and of the error of least squares.
_FOLLOWING = 1e-4


def rounding(variance: Any, mean: Any) -> Any:
    """Return the mean squared residual that is as good as none."""
    return _EXACT * variance + (DOUBLE_ROUNDING * mean) ** 2


def fits_exactly(solution: Solution) -> Any:
    """Tell, for each target, whether least squares leaves no residual."""
    means = solution.mean[solution.coef[0].size :]
    return solution.misfit <= rounding(np.array(solution.variance), means)


def _is_progress(loss: Any, variance: Any, mean: Any, rows: Any, run: Run) -> Any:
    """Tell whether the iterate's `loss` on all rows has fallen as it should."""
    unknowns = run.n_features + run.settings.fit_intercept
    # The first few steps go into finding the targets' mean.
    start = variance + mean**2 * np.exp(-rows / SURVEY_ROWS * 4)
    expected = start * np.exp(-2 * REQUIRED_RATE * rows / unknowns)
    return loss <= _SLACK * expected + rounding(variance, mean)


def _is_following(recent_error: Any, recent_change: Any, misfit: Any) -> Any:
    close = recent_error / _FOLLOWING
    return (close < recent_change) & (close * close < misfit)


def prefers_iterate(run: Run, solution: Solution, target: int) -> bool:
    """Tell whether to publish the run's estimate."""
    misfit, variance = solution.misfit[target], solution.variance[target]
    mean, monitor = solution.mean.item(run.n_features + target), run.monitor
    if misfit > rounding(variance, mean):
        following = _is_following(monitor.recent_error, monitor.recent_change, misfit)
        return following and not run.mode.averaged
    if run.mode != PLAIN:
        return False
    coef, intercept = run.step.estimate()
    loss = solution.loss(target, coef, intercept, run.settings.fit_intercept)
    return bool(_is_progress(loss, variance, mean, solution.rows, run))


def predictions(
    run: Run,
    log: Floats,
    of_summary: Floats,
    losses: Floats = NO_VALUES,
    rows: float = 0,
) -> Floats:
    """Return what `prefers_iterate` would have published before each row.

    Without the iterate's `losses`, its progress is taken for granted.
    """
    misfit, variance, mean = of_summary[:, summary.MISFIT :].T
    recent = log[:, step.RECENT_ERROR], log[:, step.RECENT_CHANGE]
    following = _is_following(*recent, misfit) & (log[:, step.IS_AVERAGED] == 0)
    converging = log[:, step.IS_PLAIN] == 1
    if losses.size:
        counts = rows + np.arange(len(log))
        converging &= _is_progress(losses, variance, mean, counts, run) | (counts == 0)
    own = np.where(misfit > rounding(variance, mean), following, converging)
    return np.where(own, log[:, step.PREDICTION], of_summary[:, summary.PREDICTION])


def iterate_losses(
    run: Run, before: Solution, target: int, measurements: Any, log: Floats
) -> Floats:
    """Return each logged iterate's mean squared residual on all the rows before it."""
    X, y, weights = measurements
    coef, intercept = log[:, step.LOG_WIDTH : -1], log[:, -1]
    weights = weights if weights.size else np.ones(len(y))
    earlier = before.loss(target, coef, intercept, run.settings.fit_intercept)
    weight = before.weight
    since = np.tril((y - coef @ X.T - intercept[:, None]) ** 2, -1) @ weights
    totals = weight + np.cumsum(weights) - weights
    return (weight * earlier + since) / np.where(totals > 0, totals, 1.0)
