"""The paper's step on CSR rows, at O(non-zeros) each. `step` describes the arguments.

Rows must have sorted indices within range, and no duplicates.
"""

from typing import Any

from numba import int64, uint64

from .._types import Floats, Indices
from . import epochs
from .compiling import In, Kernel, Out, Stored, helper
from .simd import (
    LANES,
    LINE,
    READ_AHEAD,
    add_product,
    fma,
    gather_pairs,
    load,
    prefetch,
    total,
    wide,
)
from .step import (
    BAD_ROW,
    DONE,
    Halt,
    admit,
    flushed,
    is_too_faint,
    note,
    target_and_weight,
)

COLUMNS_IN_CACHE = 1 << 15  # with more, each row prefetches later ones' columns
_ENTRIES_AHEAD = 160  # how much later: enough to cover the latency of memory
_ROWS_AHEAD = 4  # of a shuffled sweep, prefetched


@helper
def _span(indptr: Any, row: int) -> tuple[int, int]:
    return uint64(indptr[uint64(row)]), uint64(indptr[uint64(row + 1)])


@helper
def locate(matrix: Any, order: Indices, position: int) -> tuple[int, int, int]:
    """Return a row's range, and where entries start that will be needed soon."""
    (data, indices, indptr), final = matrix, order.size - 1
    begin, end = _span(indptr, order[position] if order.size else position)
    soon = begin + uint64(_ENTRIES_AHEAD)
    first, last = begin + uint64(READ_AHEAD), end + uint64(READ_AHEAD)
    if order.size:
        prefetch(indptr, order[min(position + 2 * _ROWS_AHEAD, final)])
        first, last = _span(indptr, order[min(position + _ROWS_AHEAD, final)])
        soon = _span(indptr, order[min(position + 1, final)])[0]
    for k in range(first, last, uint64(LINE)):
        prefetch(data, k)
        prefetch(indices, k)
    return begin, end, min(soon, uint64(indices.size) - (end - begin))


@helper
def _measure(matrix: Any, begin: int, end: int, table: Floats, ball: Any) -> Any:
    """Return a row's products with the iterate and with itself."""
    unspent = -ball.beta / (1.0 - ball.beta) * ball.velocity_unit
    lanes, rest, epoch = (wide(0.0), wide(0.0)), (0.0, 0.0), int(ball.epoch)
    full = end - (end - begin) % LANES
    for k in range(begin, full, LANES):
        lanes = _add_products(lanes, matrix, k, table, unspent, epoch)
    for k in range(full, end):
        rest = _add_products(rest, matrix, k, table, unspent, epoch)
    return rest[0] + total(lanes[0]), rest[1] + total(lanes[1])


@helper
def _add_products(
    sums: Any, matrix: Any, k: int, table: Floats, unspent: float, epoch: int
) -> Any:
    entry = load(sums[0], matrix[0], k)
    at_rest, stored = gather_pairs(entry, table, matrix[1], k)
    coef = fma(unspent, epochs.read_lanes(stored, epoch), at_rest)
    return fma(entry, coef, sums[0]), fma(entry, entry, sums[1])


@Kernel
def heavy_ball(
    matrix: Stored, feed: In, log: Out, state: Out, start: int, stop: int
) -> Halt:
    """Run Algorithm 1 of the paper, with an optional column of ones.

    A row of `table` holds where a coefficient will come to rest, ``x + beta / (1 -
    beta) * v``, which a step changes only at its non-zeros, and the velocity, for which
    `epochs` achieves the same.
    """
    (data, indices, _), monitor, ball, table = (
        matrix,
        state[0][0],
        state[1][0],
        state[2],
    )
    travel = 1.0 / (1.0 - ball.beta)
    for position in range(start, stop):
        begin, end, soon = locate(matrix, feed[0], position)
        dot, norm = _measure(matrix, int64(begin), int64(end), table, ball)
        prediction, norm = dot + ball.intercept, norm + ball.has_intercept
        if is_too_faint(norm, data, begin, end):
            return position, BAD_ROW
        if log.size:
            note(log, position, prediction, monitor)
        target, weight = target_and_weight(feed, position)
        ridge = ball.alpha and ball.alpha / weight
        status, step = admit(monitor, target, target - prediction, norm, ridge)
        if status != DONE:
            return position, status

        step *= ball.relaxation
        per_unit = epochs.decay(table, ball, position == stop - 1)
        epoch = int(ball.epoch)
        monitor.entries += end - begin
        for k in range(begin, end):
            if len(table) > COLUMNS_IN_CACHE:
                prefetch(table, 2 * indices[soon + k - begin])
            place, kick = 2 * indices[k], step * load(0.0, data, k)
            add_product(table, place, travel, kick)
            epochs.add(table, place + 1, epoch, kick, per_unit)
        ball.velocity = flushed(ball.beta * ball.velocity + step * ball.has_intercept)
        ball.intercept += ball.velocity
    return stop, DONE
