"""The record of its residuals that every learner that takes steps keeps."""

from math import exp, inf

from .._base.errors import RangeError
from .._base.jit import helper
from .._base.types import LARGEST_SQUARE, SMALLEST_SQUARE, TINY, Floats
from .base import ERROR, PREDICTION
from .state import State

# A signal has been found if the error is this many times less than the targets change
# from row to row. It has jumped if a residual is then this many times the error.
_JUMP = 30.0
# The error counts as none, for `following_error`, below this share of that change.
FOLLOWING = 1e-4


class Progress(State):
    """Recent means are of absolute values, which are more robust than squares."""

    rows: float
    window: float  # rows in a recent mean
    error: float  # recent residual, each from before its step
    size: float  # recent target
    change: float  # recent difference between one target and the next
    last_target: float
    n_changes: float  # rows whose target differed from the last
    jumped_at: float  # the row of the last jump, or zero
    peak_error: float  # since then
    unconverged_at: float  # the last row at which the error was above rounding errors
    largest_squared_step: float  # from zero to a row: target**2 / (a @ a)


def window_for(n_features: int) -> int:
    """Return how many rows a recent mean can span, and still follow convergence."""
    return min(max(16, 4 * n_features), 128)


@helper
def require_in_range(progress: Progress, a: Floats, norm: float, target: float) -> None:
    """Refuse a row of squared length `norm`, if a step could not be represented."""
    if norm < SMALLEST_SQUARE:
        for entry in a:
            if entry:
                raise RangeError
        norm = LARGEST_SQUARE / 2
        target *= 0.0  # a row of zeros takes no step, but its target must be finite
    squared_step = target * (target / norm)
    if not (norm < LARGEST_SQUARE and squared_step < LARGEST_SQUARE):
        raise RangeError
    if squared_step >= progress.largest_squared_step and target:
        progress.largest_squared_step = squared_step + TINY


@helper
def require_no_underflow(progress: Progress) -> None:
    """Refuse targets that so far are all too small, for their rows, to be learned."""
    if 0.0 < progress.largest_squared_step < SMALLEST_SQUARE:
        raise RangeError


@helper
def observe(progress: Progress, a: Floats, target: float, residual: float) -> float:
    """Count a row, and return its share in a recent mean."""
    change = abs(target - progress.last_target) if progress.rows else 0.0
    if _JUMP * progress.error < min(abs(residual), progress.change):
        progress.jumped_at = progress.rows
        progress.peak_error = 0.0
    progress.rows += 1.0
    share = 1.0 / min(progress.rows, progress.window)
    # TINY keeps a mean of zeros out of the slow subnormal range.
    progress.error += share * (abs(residual) + TINY - progress.error)
    progress.size += share * (abs(target) + TINY - progress.size)
    progress.change += share * (change + TINY - progress.change)
    progress.last_target = target
    progress.n_changes += change > 0.0
    progress.peak_error = max(progress.peak_error, progress.error)
    rounding = 4e-6 if a.itemsize == 4 else 1e-12  # in single or double precision
    if progress.error > rounding * progress.size:
        progress.unconverged_at = progress.rows
    return share


@helper
def sweeps_of(progress: Progress, rows: float, unknowns: float) -> float:
    """Return rows per unknown, but no more than a recent mean can follow."""
    return rows / max(unknowns, progress.window / 4)


@helper
def has_stalled(progress: Progress, rows: float, unknowns: float) -> bool:
    """Tell whether the error has failed to fall from its peak in so many rows.

    The paper's step gains 0.2 to 0.5 nats in as many rows as there are unknowns. An
    error as small as single precision leaves is no stall.
    """
    sweeps = sweeps_of(progress, rows, unknowns)
    floor = 1e-12 * progress.size + 1e-6 * progress.change + 2 * TINY
    return progress.error > 2.0 * progress.peak_error * exp(-0.05 * sweeps) + floor


@helper
def following_error(progress: Progress) -> float:
    """Return the recent error if the iterate fits the latest rows, else infinity.

    An iterate follows constant or sorted targets without having learned anything, so
    the error is compared with how they change from row to row.
    """
    return progress.error if progress.error < FOLLOWING * progress.change else inf


@helper
def note(log: Floats, i: int, prediction: float, progress: Progress) -> None:
    """Fill a line of the log."""
    log[i, PREDICTION] = prediction
    log[i, ERROR] = following_error(progress)


@helper
def flushed(value: float) -> float:
    """Return `value`, or zero if it is on its way to the slow subnormal range."""
    return value if abs(value) > 1e-200 else 0.0
