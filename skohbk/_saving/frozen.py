"""The constants and rules that migrations need, as they were when those were written.

Their counterparts in the learners and in the choice of solver may be tuned. These may
not, or an old file would open as another model.
"""

from math import exp

from .._base.types import Linear, Moments, Params, Solver
from .._learners.exact.summary import Summary

# The fields of a feature of the scaled step, in formats 4 to 7.
COEF, AVERAGE, MEAN, VARIANCE, WEIGHT, AGE, COUNT, ORIGIN = range(8)
N_FIELDS = 8
DENSITY = COUNT
BARELY_SEEN = 3.49
ROWS_PER_COLUMN = 8.0
ZERO_SHARE_IF_CLIPPED = 0.1


def solvers(precondition: object, average: object, exact: object) -> dict[str, bool]:
    """Return what the three switches came to, in format 4."""
    return {
        "may_scale": bool(precondition),
        "must_scale": precondition is True,
        "may_average": bool(average),
        "must_average": average is True,
        "may_summarise": bool(precondition and average if exact == "auto" else exact),
        "must_summarise": exact is True,
    }


def learners(settings: Params, has_summary: bool) -> list[Solver]:
    """Return those that run for the settings of a model of format 1 or 2."""
    switches = settings["solvers"]
    needs_more = settings["alpha"] or settings["halflife"] or switches.must_average
    if has_summary and (needs_more or switches.must_summarise):
        return ["exact"]
    if not (switches.may_scale or switches.may_average or settings["halflife"]):
        return ["ohbk"]
    first: list[Solver] = [] if needs_more or switches.must_scale else ["ohbk"]
    return [*first, "scaled", "exact"] if has_summary else [*first, "scaled"]


def is_well_scaled(moments: Moments, has_intercept: bool) -> bool:
    """Tell whether the columns' scales let the paper's step converge."""
    varies = moments.variance > 0
    variance = moments.variance[varies]
    if not variance.size:
        return True
    slowest = variance.min()
    if has_intercept:
        offsets = (moments.mean[varies] ** 2 / variance).sum()
        slowest = min(
            slowest, 1 / (1 + max(0, offsets - 2 * variance.size / moments.rows))
        )
    squared_norm = variance.sum() + moments.mean @ moments.mean + has_intercept
    return bool(slowest * (moments.mean.size + has_intercept) >= 0.02 * squared_norm)


def has_low_loss(
    summary: Summary, target: int, iterate: Linear, rows: float, sweeps: float
) -> bool:
    """Tell whether the paper's step has lowered its loss as it should have."""
    mean, variance = (one[target] for one in summary.target_moments())
    allowed = 8 * (variance + mean**2 * exp(-rows / 4)) * exp(-0.2 * sweeps)
    allowed += 1e-11 * variance + (1e-12 * mean) ** 2
    return bool(summary.loss(target, iterate) <= allowed)


def scaled_answer(state: Params) -> tuple[int, float]:
    """Return the field that the scaled step answered with, and its factor."""
    error = state["error"]
    is_exact = error < 0.03 * min(state["spread"], state["change"])
    if (is_exact and error < state["average_error"]) or not state["memory"]:
        return COEF, 1.0
    if not state["prediction_squares"]:
        return AVERAGE, 1.0
    return AVERAGE, min(1, max(0, 2 * state["agreement"] / state["prediction_squares"]))
