"""From a residual to a step: the scalar arithmetic that all stepping kernels share.

Every such kernel takes the same arguments:

- `matrix`: ``(X,)``, or CSR's ``(data, indices, indptr)``;
- `feed`: ``(order, y, weights)``, of which `order` and `weights` may be empty;
- `log`: empty, or a table to fill;
- `state`: the monitor's record, and then the step's own `state`.

It steps over positions `start` to `stop`, reads row ``order[position]`` or row
`position`, and returns where it stopped and why. Unless that is DONE, the row there has
not been learned.
"""

from math import inf
from typing import Any

from .compiling import helper
from .simd import fma, item

Halt = tuple[int, int]  # a position, and one of these:
DONE = 0
BAD_ROW = 1
DIVERGED = 2
SURPRISE = 3  # the row lies far outside the scales

# Columns of the optional log, which describes the model just before each row. The
# iterate may follow them.
PREDICTION, RECENT_ERROR, RECENT_CHANGE, IS_AVERAGED, IS_PLAIN = range(5)
LOG_WIDTH = 5

# Squares outside this range leave a step no room in double precision.
SMALLEST_SQUARE = 1e-280
LARGEST_SQUARE = 1e280
TINY = 1e-300  # stands in for a positive number that has underflowed
_SWAMPING = 1e-184  # adding this rounds away what is below 1e-200
_RECENT = 1 / 16  # the newest row's share in a recent mean, which no lucky row sways


@helper
def target_and_weight(feed: Any, position: int) -> tuple[float, float]:
    """Return what goes with a row."""
    _, y, weights = feed
    return item(y, position), item(weights, position) if weights.size else 1.0


@helper
def is_too_faint(norm: float, row: Any) -> bool:
    """Tell whether the squared `norm` has underflowed, of a row that is not zero."""
    if norm < SMALLEST_SQUARE:
        for entry in row:
            if entry:
                return True
    return False


@helper
def admit(
    monitor: Any, target: float, residual: float, norm: float, damping: float
) -> tuple[int, float]:
    """Check a row; return a status and the multiple of the row to add.

    `norm` is the row's squared length. The step is the projection on the row's
    equation if `damping` is zero, and shorter otherwise.
    """
    inverse = 1.0 / (norm + damping) if norm > 0.0 else 0.0
    error, size = abs(residual), abs(target)
    reach = size * (size * inverse)
    earned = monitor.allowance * size * (min(size, error) * inverse)
    credit = monitor.credit + (earned - error * (error * inverse))
    is_moderate = norm < LARGEST_SQUARE and reach < LARGEST_SQUARE
    if not (is_moderate and credit >= -TINY):
        return (DIVERGED if is_moderate and error < inf else BAD_ROW), 0.0
    monitor.ceiling = max(monitor.ceiling, monitor.rows_saved * earned)
    monitor.credit = min(credit, monitor.ceiling)
    if reach >= monitor.largest_reach and size > 0.0 and norm > 0.0:
        monitor.largest_reach = reach + TINY
    return DONE, inverse * residual


@helper
def count(monitor: Any, target: float, residual: float) -> None:
    """Show the monitor a row that was admitted. After the step, this delays nothing."""
    error, change = abs(residual), abs(target - monitor.last_target)
    monitor.steps += 1.0
    monitor.window_rows += 1.0
    monitor.error_sum += error
    monitor.target_sum += target
    monitor.deviation_sum += abs(target - monitor.target_mean)
    monitor.change_sum += change
    monitor.recent_error = _recent(monitor.recent_error, error)
    monitor.recent_change = _recent(monitor.recent_change, change)
    monitor.last_target = target


@helper
def _recent(mean: float, value: float) -> float:
    return fma(1.0 - _RECENT, mean, fma(_RECENT, value, TINY))


@helper
def note(log: Any, position: int, prediction: float, monitor: Any) -> None:
    """Fill a row of the log."""
    log[position, PREDICTION] = prediction
    log[position, RECENT_ERROR] = monitor.recent_error
    log[position, RECENT_CHANGE] = monitor.recent_change


@helper
def flushed(value: Any) -> Any:
    """Return `value`, or zero if it is on its way to the slow subnormal range."""
    return (value + _SWAMPING) - _SWAMPING
