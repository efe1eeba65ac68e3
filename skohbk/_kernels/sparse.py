"""The paper's step on CSR rows, at O(non-zeros) each. `step` describes the arguments.

Rows must have sorted indices within range, and no duplicates.
"""

from typing import Any

from numba import uint64

from .._types import Floats, Indices
from . import epochs
from .compiling import In, Kernel, Out, Stored, helper
from .simd import LINE, READ_AHEAD, add_product, fma, load, prefetch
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

_COLUMNS_IN_CACHE = 1 << 15  # with more, each row prefetches the next one's columns
_ROWS_AHEAD = 4  # of a shuffled sweep, prefetched


@helper
def _span(indptr: Any, order: Indices, position: int) -> tuple[int, int]:
    """Return a row's range in the data; past the last row, that of the last."""
    if order.size:
        row = order[min(position, order.size - 1)]
    else:
        row = min(position, indptr.size - 2)
    return uint64(indptr[uint64(row)]), uint64(indptr[uint64(row + 1)])


@helper
def locate(matrix: Any, order: Indices, position: int) -> tuple[int, int, int]:
    """Return a row's range, and about where the next row starts; fetch later ones."""
    data, indices, indptr = matrix
    begin, end = _span(indptr, order, position)
    first, last = begin + uint64(READ_AHEAD), end + uint64(READ_AHEAD)
    if order.size:
        prefetch(indptr, order[min(position + 2 * _ROWS_AHEAD, order.size - 1)])
        first, last = _span(indptr, order, position + _ROWS_AHEAD)
    for k in range(first, last, uint64(LINE)):
        prefetch(data, k)
        prefetch(indices, k)
    latest = uint64(indices.size) - (end - begin)  # leaves as many indices to read
    return begin, end, min(_span(indptr, order, position + 1)[0], latest)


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
        begin, end, _ = extent = locate(matrix, feed[0], position)
        if len(table) > _COLUMNS_IN_CACHE:
            dot, norm = _measure(matrix, extent, table, ball, True)
        else:
            dot, norm = _measure(matrix, extent, table, ball, False)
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
            place, kick = 2 * indices[k], step * load(0.0, data, k)
            add_product(table, place, travel, kick)
            epochs.add(table, place + 1, epoch, kick, per_unit)
        ball.velocity = flushed(ball.beta * ball.velocity + step * ball.has_intercept)
        ball.intercept += ball.velocity
    return stop, DONE
