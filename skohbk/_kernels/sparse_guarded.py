"""The safeguarded step on CSR rows, at O(non-zeros) each.

Most rows touch only `hot`, which has the coefficients. A sample of the rows also goes
into the moments, and tests the average. The table holds just the columns that such a
row has used, as `listed`, and `slots` says where, counting from 1. The other features
are too rare to have scales or an average of their own.
"""

from math import inf, sqrt
from typing import Any

from numba import uint64

from . import guarded as shared
from .compiling import In, Kernel, Out, Stored, helper
from .guarded import AVERAGE, COEF, METRIC, PRESENCE, SQUARES, SUMS
from .hot import COLUMNS_IN_CACHE, measure, push, set_metric
from .simd import item, prefetch
from .sparse import locate
from .step import BAD_ROW, DONE, Halt, is_too_faint, target_and_weight


@Kernel
def project(
    matrix: Stored, feed: In, log: Out, state: Out, start: int, stop: int
) -> Halt:
    """Project on implicitly centred and scaled rows, and average the iterates."""
    monitor, step, scaler, averager = state[0][0], state[1][0], state[2][0], state[3][0]
    table, hot, listed, slots = state[4:]
    usual, direction = scaler.newcomer_metric, table[COEF]  # idle between snapshots
    for position in range(start, stop):
        values, columns, later = locate(matrix, feed[0], position)
        dot, overlap, square = measure(values, columns, hot, usual, direction)
        is_sampled = shared.is_sampled(monitor, scaler)
        if is_sampled or not _is_typical(square - 2.0 * overlap, scaler):
            _enlist(values, columns, scaler, state[4:])
            dot, overlap, square = measure(values, columns, hot, usual, direction)
        norm = abs(square - 2.0 * overlap + scaler.centre_norm)
        is_typical = _is_typical(square - 2.0 * overlap, scaler)
        if step.has_intercept:
            norm, along_centre = norm + 1.0, -1.0
            offset_moves = 1.0 - step.is_anchored + scaler.centre_norm - overlap
        else:
            along_centre, offset_moves = -overlap / (1.0 + scaler.centre_norm), 0.0
            norm = abs(square + overlap * along_centre)
            if is_too_faint(norm, values):
                return position, BAD_ROW
        is_gathered, of_average = is_sampled and is_typical, averager.intercept
        if averager.weight and (is_gathered or log.size):
            for k in range(values.size):
                j = uint64(columns[k])
                value = table[AVERAGE, slots[j] - 1] if slots[j] else hot[j, 0]
                of_average += values[k] * value
        found = step.offset + step.aside * overlap + dot, of_average, norm
        is_surprise = not (is_typical or scaler.row_is_known) and can_refresh(scaler)
        kind = is_surprise, is_gathered, is_typical
        status, length = shared.admit_guarded(state, feed, log, position, found, kind)
        if status != DONE:
            return position, status

        step.offset += length * offset_moves
        step.aside += length * along_centre
        push(columns, later, hot, length, direction)
        scaler.work += values.size
        monitor.entries += values.size
        if is_gathered:
            target, weight = target_and_weight(feed, position)
            weight /= scaler.sampled_share
            shared.count_target(scaler, target, weight)
            for k in range(values.size):
                place = uint64(slots[uint64(columns[k])] - 1)
                table[SUMS, place] += weight * values[k]
                table[SQUARES, place] += weight * values[k] * values[k]
                table[PRESENCE, place] += weight
        if averager.is_on and shared.snapshot_is_due(averager, values.size, scaler):
            for place in range(uint64(scaler.used)):
                table[COEF, place] = item(hot, 2 * listed[place])
            shared.take_snapshot(step, scaler, averager, table)
    return stop, DONE


@helper
def can_refresh(scaler: Any) -> bool:
    """Tell whether a refresh would keep the cost of a row at O(non-zeros)."""
    return scaler.work >= scaler.work_per_column * scaler.used


@helper
def _is_typical(uncentred: float, scaler: Any) -> bool:
    is_long = uncentred + scaler.centre_norm > scaler.surprise_limit
    return not (is_long or scaler.row_is_known)


@helper
def _enlist(values: Any, columns: Any, scaler: Any, arrays: Any) -> None:
    """Give each of a row's columns a place in the table, if it has none."""
    table, hot, listed, slots = arrays
    used = before = uint64(scaler.used)
    is_far = len(hot) > COLUMNS_IN_CACHE
    for k in range(values.size if is_far else 0):
        prefetch(slots, columns[k])
    for k in range(values.size):  # without a branch, which could not be predicted
        j, listed[used] = uint64(columns[k]), k
        is_new = uint64(slots[j] == 0)
        used += is_new
        slots[j] += is_new * used
        if is_far:
            for row in (SUMS, SQUARES, PRESENCE, AVERAGE):
                prefetch(table[row], slots[j] - 1)
    scaler.used, usual = used, scaler.newcomer_metric
    for place in range(before, used):
        k = uint64(listed[place])
        j = listed[place] = columns[k]
        # A large value gets the scale now that a refresh would give it, or its column
        # would soak up whole residuals until then.
        own = sqrt(scaler.rows + 1.0) / item(values, k) ** 2
        is_large = 0.0 < own < usual and scaler.surprise_limit < inf
        table[METRIC, place] = set_metric(hot, j, own if is_large else usual, usual)
        table[AVERAGE, place] = hot[j, 0]
