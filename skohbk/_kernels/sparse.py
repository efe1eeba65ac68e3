"""The paper's step on CSR rows, at O(non-zeros) each. `step` describes the arguments.

Rows must have sorted indices within range, and no duplicates.
"""

from typing import Any

from numba import int64, uint64

from .._types import Indices
from . import epochs
from .compiling import In, Kernel, Out, Stored, helper
from .simd import (
    LANES,
    LINE,
    READ_AHEAD,
    add_product,
    fma,
    gather_pairs,
    item,
    load,
    prefetch,
    total,
    view,
    wide,
)
from .step import (
    BAD_ROW,
    DONE,
    Halt,
    admit,
    count,
    flushed,
    is_too_faint,
    note,
    target_and_weight,
)

_ENTRIES_AHEAD = 160  # columns are prefetched this early, to hide memory's latency
_ROWS_AHEAD = 4  # of a shuffled sweep, prefetched


@helper
def _span(indptr: Any, row: int) -> tuple[int, int]:
    return int64(indptr[uint64(row)]), int64(indptr[uint64(row + 1)])


@helper
def locate(matrix: Any, order: Indices, position: int) -> tuple[Any, Any, Any]:
    """Return a row's values and columns, and as many columns as will be needed soon."""
    (data, indices, indptr), final = matrix, order.size - 1
    begin, end = _span(indptr, order[position] if order.size else position)
    soon, first, last = begin + _ENTRIES_AHEAD, begin + READ_AHEAD, end + READ_AHEAD
    if order.size:
        prefetch(indptr, order[min(position + 2 * _ROWS_AHEAD, final)])
        first, last = _span(indptr, order[min(position + _ROWS_AHEAD, final)])
        soon = _span(indptr, order[min(position + 1, final)])[0]
    for k in range(first, last, LINE):
        prefetch(data, k)
        prefetch(indices, k)
    size = end - begin
    later = view(indices, min(soon, indices.size - size), size)
    return view(data, begin, size), view(indices, begin, size), later


@Kernel
def heavy_ball(
    matrix: Stored, feed: In, log: Out, state: Out, start: int, stop: int
) -> Halt:
    """Run Algorithm 1 of the paper, with an optional column of ones.

    A row of `table` holds where a coefficient will come to rest, ``x + beta / (1 -
    beta) * v``, which a step changes only at its non-zeros, and the velocity, for which
    `epochs` achieves the same.
    """
    monitor, ball, table = state[0][0], state[1][0], state[2]
    travel = 1.0 / (1.0 - ball.beta)
    for position in range(start, stop):
        values, columns, later = locate(matrix, feed[0], position)
        unspent, epoch = -ball.beta * travel * ball.velocity_unit, int(ball.epoch)
        dots = norms = wide(0.0)
        dot, norm, full = ball.intercept, ball.has_intercept, values.size & -LANES
        for k in range(0, full, LANES):
            a, (at_rest, stored) = load(values, k), gather_pairs(table, columns, k)
            coef = fma(unspent, epochs.read_lanes(stored, epoch), at_rest)
            dots, norms = fma(a, coef, dots), fma(a, a, norms)
        for k in range(uint64(full), uint64(values.size)):  # quicker than `padded`
            entry, place = item(values, k), 2 * columns[k]
            velocity = epochs.read(table, place + 1, epoch)
            dot = fma(entry, fma(unspent, velocity, item(table, place)), dot)
            norm = fma(entry, entry, norm)
        prediction, norm = dot + total(dots), norm + total(norms)
        if is_too_faint(norm, values):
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
        monitor.entries += values.size
        for k in range(uint64(values.size)):
            prefetch(table, 2 * later[k])
            place, kick = 2 * columns[k], step * item(values, k)
            add_product(table, place, travel, kick)
            epochs.add(table, place + 1, epoch, kick, per_unit)
        ball.velocity = flushed(ball.beta * ball.velocity + step * ball.has_intercept)
        ball.intercept += ball.velocity
        count(monitor, target, target - prediction)
    return stop, DONE
