"""Kernels for dense rows.

Each steps over positions `start` to `stop`, reads row ``order[position]`` (or row
`position` if `order` is empty), and returns where it stopped and why. `residuals`,
unless empty, receives each row's error before the row is learned. Unsigned indices
spare Numba the check for negative ones, which would stop it from vectorising.
"""

from numba import float64, uint64

from . import layout as at
from .jit import helper, prefetch
from .layout import Floats, Indices
from .step import (
    adaptive_step,
    admit,
    book_guarded,
    flushed,
    lead,
    push,
    tempered_inverse,
)

_FLUSH_PERIOD = 128


@helper
def _row_at(X: Floats, order: Indices, position: int) -> int:
    if order.size == 0:
        return uint64(position)
    n = X.shape[1]
    upcoming = order[uint64(min(position + 6, order.size - 1))] * n
    for offset in range(0, min(n, 128) + 7, 8):
        prefetch(X, upcoming + offset)
    return uint64(order[uint64(position)])


@helper
def _is_zero(X: Floats, row: int) -> bool:
    nonzeros = 0
    for j in range(uint64(X.shape[1])):
        nonzeros += X[row, j] != 0.0
    return nonzeros == 0


@helper
def _flush(table: Floats) -> None:
    for j in range(uint64(table.shape[1])):
        table[at.VELOCITY, j] = flushed(table[at.VELOCITY, j])
        table[at.COEF, j] = flushed(table[at.COEF, j])


def plain(
    X: Floats,
    order: Indices,
    y: Floats,
    weights: Floats,
    residuals: Floats,
    table: Floats,
    tally: Floats,
    start: int,
    stop: int,
    steps: int,
) -> tuple[int, int]:
    """Run Algorithm 1 of the paper."""
    n = uint64(X.shape[1])
    x, v = table[at.COEF], table[at.VELOCITY]
    one, gain = tally[at.HAS_INTERCEPT], tally[at.GAIN]
    # One loop applies the last row's step and measures the next row. It opens with
    # a null step and closes with an unused measurement, so that the same code, with
    # the same rounding, handles a row wherever the batch was cut.
    beta, step, moves = 1.0, 0.0, 0.0
    last = _row_at(X, order, start)
    if not _is_finite(X, last):  # the null step would spread its NaN
        return start, at.BAD_ROW
    for position in range(start, stop + 1):
        row = _row_at(X, order, min(position, stop - 1))
        if position > start and (steps + position - start) % _FLUSH_PERIOD == 0:
            _flush(table)
        dot, norm = 0.0, 0.0
        for j in range(n):
            velocity = beta * v[j] + step * X[last, j]
            coef = x[j] + moves * velocity
            v[j], x[j] = velocity, coef
            entry = float64(X[row, j])
            dot += entry * coef
            norm += entry * entry
        v[n] = beta * v[n] + step * one
        x[n] += moves * v[n]
        if position == stop:
            break
        target = y[uint64(position)]
        residual = target - x[n] - dot
        norm += one
        inverse = 1.0 / norm
        if norm < at.SMALLEST_SQUARE:
            if not _is_zero(X, row):
                return position, at.BAD_ROW
            inverse = 0.0
        status = admit(tally, target, residual, norm, inverse)
        if status != at.DONE:
            return position, status
        if residuals.size:
            residuals[uint64(position)] = residual
        beta, step, moves, last = tally[at.BETA], gain * inverse * residual, 1.0, row
    return stop, at.DONE


@helper
def _is_finite(X: Floats, row: int) -> bool:
    total = 0.0
    for j in range(uint64(X.shape[1])):
        total += 0.0 * X[row, j]
    return total == 0.0


def guarded(
    X: Floats,
    order: Indices,
    y: Floats,
    weights: Floats,
    residuals: Floats,
    table: Floats,
    tally: Floats,
    start: int,
    stop: int,
    steps: int,
) -> tuple[int, int]:
    """Run the step with preconditioning, averaging or adaptive momentum."""
    n = uint64(X.shape[1])
    x, v, lag = table[at.COEF], table[at.VELOCITY], table[at.LAG]
    centre, metric = table[at.CENTRE], table[at.METRIC]
    scaled_centre = table[at.SCALED_CENTRE]
    sums, squares = table[at.SUM], table[at.SQUARES]
    one, centre_norm = tally[at.HAS_INTERCEPT], tally[at.CENTRE_NORM]
    for position in range(start, stop):
        row = _row_at(X, order, position)
        target = y[uint64(position)]
        weight = weights[uint64(position)] if weights.size else 1.0
        dot, overlap, spread, tilt = 0.0, 0.0, 0.0, 0.0
        for j in range(n):
            centred = X[row, j] - centre[j]
            # With an intercept, x[n] is the prediction at the centre.
            entry = centred if one else X[row, j]
            dot += entry * x[j]
            overlap += entry * v[j]
            spread += (metric[j] * centred) * centred
            tilt += scaled_centre[j] * centred
        if spread > tally[at.SURPRISE_LIMIT]:
            return position, at.SURPRISE
        residual = target - x[n] - dot
        norm, along_centre = spread + 1.0, 0.0
        if not one:
            along_centre = (1.0 - tilt) / (1.0 + centre_norm)
            norm = spread + (centre_norm + tilt * (2.0 - tilt)) / (1.0 + centre_norm)
            if centre_norm > 0.0 and norm < 1e-10 * spread + at.SMALLEST_SQUARE:
                norm = 0.0  # a zero row, or too near one to survive the centring
            elif norm < at.SMALLEST_SQUARE and not _is_zero(X, row):
                return position, at.BAD_ROW
        inverse = tempered_inverse(tally, norm, weight)
        status = admit(tally, target, residual, norm, inverse)
        if status != at.DONE:
            return position, status
        if residuals.size:
            error = residual
            if tally[at.AVERAGE_WEIGHT] > 0.0:
                error -= lead(table, tally, n)
                for j in range(n):
                    error -= (X[row, j] - one * centre[j]) * lead(table, tally, j)
            residuals[uint64(position)] = error

        beta, step = tally[at.BETA], tally[at.GAIN] * inverse * residual
        if tally[at.NOISE_LIMIT] > 0.0:
            if norm == 0.0:
                tally[at.STEP_NORM] = 0.0
            else:
                step, beta = adaptive_step(tally, residual, norm, overlap + v[n])
        lag_rate = book_guarded(table, tally, target, norm, weight)
        if (steps + position - start) % _FLUSH_PERIOD == 0:
            _flush(table)
        for j in range(n):
            centred = X[row, j] - centre[j]
            kick = step * (metric[j] * centred + along_centre * scaled_centre[j])
            velocity = beta * v[j] + kick
            v[j] = velocity
            x[j] += velocity
            lag[j] += lag_rate * kick
        for j in range(n):
            centred = X[row, j] - centre[j]
            sums[j] += weight * centred
            squares[j] += (weight * centred) * centred
        push(table, n, beta, step * tally[at.INTERCEPT_MOVES], lag_rate)
    return stop, at.DONE
