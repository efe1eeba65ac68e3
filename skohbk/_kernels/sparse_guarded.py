"""The safeguarded step on CSR rows, at O(non-zeros) each.

The table holds only the `columns` that have turned up, in that order. What every step
needs is also in `hot`, half a cache line for each feature: there the coefficients are
up to date, and in the table only at a snapshot.
"""

from typing import Any

from numba import int64, uint64

from . import guarded as shared
from .compiling import In, Kernel, Out, Stored, helper
from .guarded import AVERAGE, COEF, METRIC, PRESENCE, SQUARES, SUMS
from .simd import add_product, lane, load, prefetch, to_bits, wide
from .sparse import locate
from .step import BAD_ROW, DONE, Halt, is_too_faint, target_and_weight

# A row of `hot` has COEF and METRIC, then metric * centre, then the place in the table,
# counted from 1.
PULL, PLACE, HOT_WIDTH = 2, 3, 4


@Kernel
def project(
    matrix: Stored, feed: In, log: Out, state: Out, start: int, stop: int
) -> Halt:
    """Project on implicitly centred and scaled rows, and average the iterates."""
    monitor, step, scaler, averager = state[0][0], state[1][0], state[2][0], state[3][0]
    (data, indices, _), (table, hot, columns) = matrix, state[4:]
    for position in range(start, stop):
        begin, end, following = locate(matrix, feed[0], position)
        by_entry = by_square = wide(0.0)
        for k in range(begin, end):
            prefetch(hot, HOT_WIDTH * indices[following + k - begin])
            j, entry = int64(indices[k]), load(0.0, data, k)
            if to_bits(load(0.0, hot, HOT_WIDTH * j + METRIC)) == 0:
                _enlist(j, scaler, table, hot, columns)
            scaled = entry * load(by_entry, hot, HOT_WIDTH * j)
            by_entry, by_square = by_entry + scaled, by_square + entry * scaled
        overlap, square = lane(by_entry, PULL), lane(by_square, METRIC)
        norm = abs(square - 2.0 * overlap + scaler.centre_norm)
        is_typical = not (norm > scaler.surprise_limit or scaler.row_is_known)
        if step.has_intercept:
            norm, along_centre = norm + 1.0, -1.0
            offset_moves = 1.0 - step.is_anchored + scaler.centre_norm - overlap
        else:
            along_centre, offset_moves = -overlap / (1.0 + scaler.centre_norm), 0.0
            norm = abs(square + overlap * along_centre)
            if is_too_faint(norm, data, begin, end):
                return position, BAD_ROW
        is_gathered = is_typical and shared.is_sampled(monitor, scaler)
        of_average = averager.intercept
        if averager.weight and (is_gathered or log.size):
            for k in range(begin, end):
                of_average += data[k] * table[AVERAGE, _place(hot, indices[k])]
        prediction = step.offset + step.aside * overlap + lane(by_entry, COEF)
        is_surprise = not (is_typical or scaler.row_is_known) and can_refresh(scaler)
        found = prediction, of_average, norm
        kind = is_surprise, is_gathered, is_typical
        status, length = shared.admit_guarded(state, feed, log, position, found, kind)
        if status != DONE:
            return position, status

        step.offset += length * offset_moves
        step.aside += length * along_centre
        for k in range(begin, end):
            place = HOT_WIDTH * indices[k]
            scaled = load(0.0, hot, place + METRIC) * load(0.0, data, k)
            add_product(hot, place + COEF, length, scaled)
        scaler.work += end - begin
        monitor.entries += end - begin
        if is_gathered:
            target, weight = target_and_weight(feed, position)
            weight /= scaler.sampled_share
            shared.count_target(scaler, target, weight)
            for k in range(begin, end):
                j = _place(hot, indices[k])
                table[SUMS, j] += weight * data[k]
                table[SQUARES, j] += weight * data[k] * data[k]
                table[PRESENCE, j] += weight
        if averager.is_on and shared.snapshot_is_due(
            averager, end - begin, scaler.used
        ):
            for j in range(int(scaler.used)):
                table[COEF, j] = hot[columns[j], COEF]
            shared.take_snapshot(step, scaler, averager, table)
    return stop, DONE


@helper
def can_refresh(scaler: Any) -> bool:
    """Tell whether a refresh would keep the cost of a row at O(non-zeros)."""
    return scaler.work >= scaler.work_per_column * scaler.used


@helper
def _enlist(column: int, scaler: Any, table: Any, hot: Any, columns: Any) -> None:
    place = int(scaler.used)
    scaler.used += 1.0
    columns[place], hot[column, PLACE] = column, scaler.used
    table[METRIC, place] = hot[column, METRIC] = scaler.newcomer_metric


@helper
def _place(hot: Any, column: int) -> int:
    return uint64(load(0.0, hot, HOT_WIDTH * column + PLACE) - 1.0)
