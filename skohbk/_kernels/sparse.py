"""The steps on CSR rows, at O(non-zeros) each, with the arguments of the dense ones.

Rows must have sorted indices within range, and no duplicates.
"""

from typing import Any

from numba import int64, uint64

from .._types import Floats, Indices
from . import epochs
from .compiling import Fields, Kernel, Out, Stored, helper
from .guarded import (
    blended,
    count_load,
    count_target,
    damping_of,
    is_sampled,
    judge,
    snapshot_is_due,
    take_snapshot,
    trusted,
)
from .simd import add_product, fma, lane, load, prefetch, to_bits, wide
from .step import BAD_ROW, DONE, SMALLEST_SQUARE, SURPRISE, admit, flushed, note

_COLUMNS_IN_CACHE = 1 << 15  # with more, each row prefetches the next one's columns
_ROWS_AHEAD = 4  # of a shuffled sweep, prefetched
_LINE = 8  # elements in a cache line

# A row of `hot`. PULL is metric * centre; PLACE is in the other arrays, counted from 1.
COEF, METRIC, PULL, PLACE = range(4)
HOT_WIDTH = 4


@helper
def _extent(matrix: Any, order: Indices, position: int) -> tuple[int, int]:
    """Return a row's range in the data; past the last row, that of the last."""
    indptr = matrix[2]
    if order.size:
        row = order[min(position, order.size - 1)]
    else:
        row = min(position, indptr.size - 2)
    return uint64(indptr[uint64(row)]), uint64(indptr[uint64(row + 1)])


@helper
def _following(matrix: Any, order: Indices, position: int, length: int) -> int:
    """Return where the next row starts, as near as leaves `length` indices to read."""
    return min(_extent(matrix, order, position + 1)[0], uint64(matrix[1].size) - length)


@helper
def _prefetch_rows(matrix: Any, order: Indices, position: int) -> None:
    if order.size:
        prefetch(matrix[2], order[min(position + 2 * _ROWS_AHEAD, order.size - 1)])
        begin, end = _extent(matrix, order, position + _ROWS_AHEAD)
        for k in range(begin, end, uint64(_LINE)):
            prefetch(matrix[0], k)
            prefetch(matrix[1], k)


@helper
def _is_zero(data: Floats, begin: int, end: int) -> bool:
    nonzeros = 0
    for k in range(begin, end):
        nonzeros += data[k] != 0.0
    return nonzeros == 0


@helper
def _measure(matrix: Any, extent: Any, table: Floats, ball: Any, far: bool) -> Any:
    """Return a row's products with the iterate and with itself."""
    (data, indices, _), (begin, end, following) = matrix, extent
    unspent = -ball.beta / (1.0 - ball.beta) * ball.velocity_unit
    epoch, dot, norm = int(ball.epoch), 0.0, 0.0
    for k in range(begin, end):
        if far:
            prefetch(table, 2 * indices[following + k - begin])
        place, entry = 2 * indices[k], load(0.0, data, k)
        velocity = epochs.read(table, place + 1, epoch)
        dot += entry * fma(unspent, velocity, load(0.0, table, place))
        norm += entry * entry
    return dot, norm


@Kernel
def heavy_ball(
    data: Stored,
    indices: Stored,
    indptr: Stored,
    order: Indices,
    y: Floats,
    weights: Floats,
    log: Out,
    monitor_fields: Fields,
    ball_fields: Fields,
    table: Out,
    start: int,
    stop: int,
) -> tuple[int, int]:
    """Run Algorithm 1 of the paper, with an optional column of ones.

    A row of `table` holds where a coefficient will come to rest, ``x + beta / (1 -
    beta) * v``, which a step changes only at its non-zeros, and the velocity, for which
    `epochs` achieves the same.
    """
    monitor, ball, matrix = monitor_fields[0], ball_fields[0], (data, indices, indptr)
    travel = 1.0 / (1.0 - ball.beta)
    for position in range(start, stop):
        _prefetch_rows(matrix, order, position)
        begin, end = _extent(matrix, order, position)
        if len(table) > _COLUMNS_IN_CACHE:
            following = _following(matrix, order, position, end - begin)
            dot, norm = _measure(matrix, (begin, end, following), table, ball, True)
        else:
            dot, norm = _measure(matrix, (begin, end, begin), table, ball, False)
        prediction, norm = dot + ball.intercept, norm + ball.has_intercept
        if norm < SMALLEST_SQUARE and not _is_zero(data, begin, end):
            return position, BAD_ROW
        if log.size:
            note(log, position, prediction, monitor)
        ridge = ball.alpha / weights[position] if weights.size else ball.alpha
        status, step = admit(
            monitor, y[position], y[position] - prediction, norm, ridge
        )
        if status != DONE:
            return position, status

        step *= ball.relaxation
        per_unit = epochs.decay(table, ball, position == stop - 1)
        epoch = int(ball.epoch)
        monitor.entries += end - begin
        for k in range(begin, end):
            place, kick = 2 * indices[k], step * load(0.0, data, k)
            add_product(table, place, travel, kick)
            epochs.add(table, place + 1, epoch, kick, per_unit)
        ball.velocity = flushed(ball.beta * ball.velocity + step * ball.has_intercept)
        ball.intercept += ball.velocity
    return stop, DONE


@Kernel
def guarded(
    data: Stored,
    indices: Stored,
    indptr: Stored,
    order: Indices,
    y: Floats,
    weights: Floats,
    log: Out,
    monitor_fields: Fields,
    step_fields: Fields,
    coef: Out,
    scaler_fields: Fields,
    centre: Floats,
    metric: Out,
    sums: Out,
    squares: Out,
    averager_fields: Fields,
    average: Out,
    column_weights: Out,
    presence: Out,
    hot: Out,
    columns: Out,
    start: int,
    stop: int,
) -> tuple[int, int]:
    """Project on implicitly centred and scaled rows, and average the iterates.

    The arrays hold only the `columns` that have turned up, in that order. What every
    step needs is also in `hot`, half a cache line for each feature: there the
    coefficients are up to date, and in `coef` only at a snapshot.
    """
    monitor, step, matrix = monitor_fields[0], step_fields[0], (data, indices, indptr)
    scaler, averager = scaler_fields[0], averager_fields[0]
    for position in range(start, stop):
        _prefetch_rows(matrix, order, position)
        begin, end = _extent(matrix, order, position)
        following = _following(matrix, order, position, end - begin)
        by_entry = by_square = wide(0.0)
        for k in range(begin, end):
            prefetch(hot, HOT_WIDTH * indices[following + k - begin])
            j, entry = int64(indices[k]), load(0.0, data, k)
            if to_bits(load(0.0, hot, HOT_WIDTH * j + METRIC)) == 0:
                _enlist(j, scaler, metric, hot, columns)
            scaled = entry * load(by_entry, hot, HOT_WIDTH * j)
            by_entry, by_square = by_entry + scaled, by_square + entry * scaled
        dot, overlap = lane(by_entry, COEF), lane(by_entry, PULL)
        length = lane(by_square, METRIC)
        norm = abs(length - 2.0 * overlap + scaler.centre_norm)
        is_outlier = norm > scaler.surprise_limit or scaler.row_is_known
        if step.has_intercept:
            norm, along_centre = norm + 1.0, -1.0
            offset_moves = 1.0 - step.is_anchored + scaler.centre_norm - overlap
        else:
            along_centre, offset_moves = -overlap / (1.0 + scaler.centre_norm), 0.0
            norm = abs(length + overlap * along_centre)
            if norm < SMALLEST_SQUARE and not _is_zero(data, begin, end):
                return position, BAD_ROW
        prediction = step.offset + step.aside * overlap + dot
        target, weight = y[position], weights[position] if weights.size else 1.0
        shown, is_gathered = prediction, is_sampled(monitor, scaler) and not is_outlier
        if averager.weight and (is_gathered or log.size):
            of_average = averager.intercept
            for k in range(begin, end):
                of_average += data[k] * average[_place(hot, indices[k])]
            shown = blended(averager, of_average, prediction)
        if log.size:
            note(log, position, trusted(averager, shown, averager.constant), monitor)
        if is_outlier and not scaler.row_is_known and _can_refresh(scaler):
            return position, SURPRISE
        damping = damping_of(step, norm, weight)
        status, length = admit(monitor, target, target - prediction, norm, damping)
        if status != DONE:
            return position, status

        if averager.weight and is_gathered:
            judge(averager, shown, target, weight)
        length *= step.gain
        step.offset += length * offset_moves
        step.aside += length * along_centre
        for k in range(begin, end):
            place = HOT_WIDTH * indices[k]
            scaled = load(0.0, hot, place + METRIC) * load(0.0, data, k)
            add_product(hot, place + COEF, length, scaled)
        scaler.row_is_known = 0.0
        scaler.work += end - begin
        monitor.entries += end - begin
        if not is_outlier:
            count_load(step, weight * norm)
        if is_gathered:
            weight /= scaler.sampled_share
            count_target(scaler, target, weight)
            for k in range(begin, end):
                j = _place(hot, indices[k])
                sums[j] += weight * data[k]
                squares[j] += weight * data[k] * data[k]
                presence[j] += weight
        if averager.is_on and snapshot_is_due(averager, end - begin, scaler.used):
            for j in range(int(scaler.used)):
                coef[j] = hot[columns[j], COEF]
            take_snapshot(
                step,
                coef,
                scaler,
                centre,
                metric,
                sums,
                averager,
                average,
                column_weights,
            )
    return stop, DONE


@helper
def _can_refresh(scaler: Any) -> bool:
    return scaler.work >= scaler.work_per_column * scaler.used


@helper
def _enlist(column: int, scaler: Any, metric: Any, hot: Any, columns: Any) -> None:
    place = int(scaler.used)
    scaler.used += 1.0
    columns[place], hot[column, PLACE] = column, scaler.used
    metric[place] = hot[column, METRIC] = scaler.newcomer_metric


@helper
def _place(hot: Floats, column: int) -> int:
    return uint64(load(0.0, hot, HOT_WIDTH * column + PLACE) - 1.0)
