"""What the dense and sparse kernels of the safeguarded step share.

The sparse kernel centres its rows implicitly. Its moments and its `offset` refer to
the origin and not to the centre, and the part of each step that lies along
``metric * centre`` is kept `aside`. Only the first `scaler.used` columns count.

`state` begins with the records of the monitor, the step, the scaler and the averager,
and the table that holds their arrays.
"""

from typing import Any

from .compiling import helper, subroutine
from .step import DONE, SURPRISE, admit, count, note, target_and_weight

# The rows of the table: the iterate, the scaler's five arrays, and the averager's two.
COEF, METRIC, CENTRE, SUMS, SQUARES, PRESENCE, AVERAGE, COLUMN_WEIGHTS = range(8)
TABLE_ROWS = 8

# Snapshots of the iterate are this many rows' work apart, so that they cost little.
SNAPSHOT_PACE = 31.0
YOUNG_SHARE = 1 / 16  # but never further apart than this share of the average's age
_GOLDEN = 0.6180339887498949  # its multiples sample rows evenly, whatever their period


@helper
def admit_guarded(
    state: Any, feed: Any, log: Any, position: int, found: Any, kind: Any
) -> tuple[int, float]:
    """Do `admit` for a row, and keep the books; return a status and the step's length.

    `found` holds the predictions of the iterate and the average, and the squared norm.
    `kind` tells whether the row is a surprise, tests the average, and is typical.
    """
    monitor, step, scaler, averager = state[0][0], state[1][0], state[2][0], state[3][0]
    (prediction, of_average, norm), (is_surprise, is_judged, is_typical) = found, kind
    target, weight = target_and_weight(feed, position)
    if log.size:
        shown = blended(averager, of_average, prediction)
        note(log, position, trusted(averager, shown, averager.constant), monitor)
    if is_surprise:
        return SURPRISE, 0.0
    typical = step.typical_load / weight if step.typical_load else norm
    damping = step.temper * typical + step.ridge / weight
    status, length = admit(monitor, target, target - prediction, norm, damping)
    if status == DONE:
        count(monitor, target, target - prediction)
        scaler.row_is_known, load = 0.0, weight * norm
        if is_judged and averager.weight:
            if step.has_intercept and scaler.weight:
                shift = scaler.target_sum / scaler.weight
                averager.constant = scaler.target_centre + shift
            _judge(averager, blended(averager, of_average, prediction), target, weight)
        if is_typical and load > 0.0:
            # Least squares listens most to long rows, so each is weighted by itself.
            step.load_sum += load
            step.load_rows += 1.0
            step.typical_load += load / step.load_sum * (load - step.typical_load)
    return status, length * step.gain


@helper
def count_target(scaler: Any, target: float, weight: float) -> None:
    """Add all of a row but its entries to the moments."""
    scaler.rows += 1.0
    scaler.weight += weight
    gap = target - scaler.target_centre
    scaler.target_sum += weight * gap
    scaler.target_squares += weight * gap * gap


@helper
def blended(averager: Any, of_average: Any, of_iterate: Any) -> Any:
    """Blend in the iterate for the rows since the last snapshot."""
    if not averager.weight:
        return of_iterate
    share = averager.pending / (averager.weight + averager.pending)
    return of_average + share * (of_iterate - of_average)


@helper
def trusted(averager: Any, value: Any, constant: float) -> Any:
    """Shrink towards the constant model, as far as the average's record calls for."""
    return value - (1.0 - averager.trust) * (value - constant)


@helper
def is_sampled(monitor: Any, scaler: Any) -> bool:
    """Tell whether a row is one of those that get more than a step."""
    turn = monitor.steps * _GOLDEN
    return turn - int(turn) < scaler.sampled_share


@helper
def _judge(averager: Any, prediction: float, target: float, weight: float) -> None:
    """Add a prediction of the average to its record, in which later rows count most."""
    sway, gap = prediction - averager.constant, target - averager.constant
    weight *= averager.age * averager.age
    averager.agreement += weight * sway * gap
    averager.boldness += weight * sway * sway
    if averager.boldness:  # not only at a snapshot, which wide rows may long put off
        deserved = 2.0 * averager.agreement / averager.boldness
        averager.trust = min(1.0, max(0.0, deserved))


@helper
def snapshot_is_due(averager: Any, entries: int, scaler: Any) -> bool:
    """Count a row of so many `entries` into the average."""
    averager.age += 1.0
    averager.pending += averager.age  # later iterates are better, and count for more
    averager.work += entries
    return averager.work >= scaler.used * min(SNAPSHOT_PACE, YOUNG_SHARE * averager.age)


@subroutine
def take_snapshot(step: Any, scaler: Any, averager: Any, table: Any) -> None:
    """Fold the iterate into the average."""
    coef, centre, metric = table[COEF], table[CENTRE], table[METRIC]
    average, column_weights = table[AVERAGE], table[COLUMN_WEIGHTS]
    pending, aside, used = averager.pending, step.aside, int(scaler.used)
    old_level, level, at_centre, at_sums = averager.intercept, 0.0, 0.0, 0.0
    for j in range(used):
        value, old = coef[j] + aside * metric[j] * centre[j], average[j]
        column_weights[j] += pending
        average[j] = old + pending / column_weights[j] * (value - old)
        old_level += centre[j] * old
        level += centre[j] * value
        at_centre += centre[j] * average[j]
        at_sums += table[SUMS, j] * average[j]
    if step.is_anchored:  # to the mean of all rows so far
        gap = (scaler.target_sum - at_sums) / scaler.weight
        averager.intercept = scaler.target_centre + gap
        averager.intercept -= 0.0 if scaler.is_sparse else at_centre
    else:
        # Each column has its own weights, but the prediction at the centre must not.
        level = step.offset + (level if scaler.is_sparse else 0.0)
        gap = blended(averager, old_level, level) - at_centre
        if step.has_intercept:
            averager.intercept = gap
        else:
            for j in range(used):
                average[j] += gap / (1.0 + scaler.centre_norm) * metric[j] * centre[j]
    averager.weight += pending
    averager.pending = averager.work = 0.0
