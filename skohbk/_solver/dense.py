"""Kernels for dense rows.

Each steps over positions `start` to `stop`, reads row ``order[position]`` (or row
`position` if `order` is empty), and returns where it stopped and why. `residuals`,
unless empty, receives each row's error before the row is learned. `steps` counts the
rows before `start`.

One loop applies the last row's step and measures the next row, so each row is read from
memory once. Its norm exposes any NaN or infinity before the row changes anything.
"""

from typing import Any

from . import layout as at
from .jit import helper
from .layout import Floats, Indices
from .simd import LANES, add_product, fma, load, prefetch, store, total, wide
from .step import (
    adaptive_step,
    admit,
    anchor_of,
    book_guarded,
    flushed,
    lead,
    push,
    tempered_inverse,
)

_FLUSH_MASK = 127  # velocities are checked for underflow once in this many steps
_READ_AHEAD = 256  # elements


@helper
def _locate(X: Floats, order: Indices, position: int) -> tuple[int, int]:
    """Return a row's offset in X, and the offset of what will be needed next."""
    n = X.shape[1]
    if order.size == 0:
        return position * n, position * n + _READ_AHEAD
    upcoming = order[min(position + 1 + _READ_AHEAD // (n + 16), order.size - 1)] * n
    prefetch(X, upcoming + n - 1)
    return order[position] * n, upcoming


@helper
def _largest(X: Floats, row: int) -> float:
    """Return a row's largest magnitude, which is NaN if the row is not finite."""
    largest, check = 0.0, 0.0
    for j in range(X.shape[1]):
        entry = load(0.0, X, row + j)
        largest, check = max(largest, abs(entry)), check + 0.0 * entry
    return largest + check


@helper
def _flush(table: Floats) -> None:
    for j in range(2 * table.shape[1]):  # COEF and VELOCITY
        store(table, j, flushed(load(0.0, table, j)))


@helper
def _move(like: Any, x: Floats, v: Floats, j: int, beta: float, kick: Any) -> Any:
    """Take the heavy ball step at `j`, and return the new coefficients."""
    velocity = fma(beta, load(like, v, j), kick)
    coef = load(like, x, j) + velocity
    store(v, j, velocity)
    store(x, j, coef)
    return coef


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
    n, x, v = X.shape[1], table[at.COEF], table[at.VELOCITY]
    full = n - n % LANES
    one, beta, gain = tally[at.HAS_INTERCEPT], tally[at.BETA], tally[at.GAIN]
    last, step = -1, 0.0
    for position in range(start, stop + 1):
        row, upcoming = _locate(X, order, min(position, stop - 1))
        if last >= 0 and (steps + position - start) & _FLUSH_MASK == 0:
            _flush(table)
        dots, norms, dot, norm = wide(0.0), wide(0.0), 0.0, one
        for j in range(0, full, LANES):
            prefetch(X, upcoming + j)
            if last < 0:
                coefs = load(dots, x, j)
            else:
                coefs = _move(dots, x, v, j, beta, step * load(dots, X, last + j))
            entries = load(dots, X, row + j)
            dots, norms = dots + entries * coefs, norms + entries * entries
        for j in range(full, n):
            if last >= 0:
                _move(dot, x, v, j, beta, step * load(dot, X, last + j))
            entry = load(dot, X, row + j)
            dot, norm = dot + entry * load(dot, x, j), norm + entry * entry
        if last >= 0:
            _move(dot, x, v, n, beta, step * one)
        if position == stop:
            break
        target = load(dot, y, position)
        residual = (target - load(dot, x, n) - dot) - total(dots)
        norm += total(norms)
        inverse = 1.0 / norm
        if norm < at.SMALLEST_SQUARE:
            if _largest(X, row) != 0.0:
                return position, at.BAD_ROW
            inverse = 0.0
        status = admit(tally, target, residual, norm, inverse, 0.0)
        if status != at.DONE:
            return position, status
        if residuals.size:
            store(residuals, position, residual)
        last, step = row, gain * inverse * residual
    return stop, at.DONE


@helper
def _advance(
    sums: Any, X: Floats, rows: Any, table: Floats, j: int, by: Any, needs: Any
) -> Any:
    """Apply the last row's step at `j`, and add this row's entries to `sums`.

    These are its products with the iterate, the velocity, itself and the centre.
    """
    dot, overlap, spread, tilt = sums
    last, row = rows
    beta, step, along_centre, lag_rate, weight = by
    has_intercept, averages, gathers, adapts = needs
    width = table.shape[1]
    coef = load(dot, table, at.COEF * width + j)
    velocity = load(dot, table, at.VELOCITY * width + j)
    centre = load(dot, table, at.CENTRE * width + j)
    metric = load(dot, table, at.METRIC * width + j)
    if last >= 0:
        centred = load(dot, X, last + j) - centre
        if has_intercept:
            kick = step * (metric * centred)
        else:
            kick = fma(along_centre, metric * centre, step * (metric * centred))
        velocity = fma(beta, velocity, kick)
        coef = coef + velocity
        store(table, at.VELOCITY * width + j, velocity)
        store(table, at.COEF * width + j, coef)
        if averages:
            add_product(table, at.LAG * width + j, lag_rate, kick)
        if gathers:
            add_product(table, at.SUM * width + j, weight, centred)
            add_product(table, at.SQUARES * width + j, weight * centred, centred)
    entry = load(dot, X, row + j)
    centred = entry - centre
    scaled = metric * centred
    if has_intercept:
        entry = centred  # the intercept's place holds the prediction at the centre
    else:
        tilt = fma(scaled, centre, tilt)
    if adapts:
        overlap = fma(entry, velocity, overlap)
    return fma(entry, coef, dot), overlap, fma(scaled, centred, spread), tilt


@helper
def _advance_row(
    X: Floats, rows: Any, upcoming: int, table: Floats, by: Any, needs: Any
) -> Any:
    n, zeros = X.shape[1], wide(0.0)
    lanes, rest = (zeros, zeros, zeros, zeros), (0.0, 0.0, 0.0, 0.0)
    for j in range(0, n - n % LANES, LANES):
        prefetch(X, upcoming + j)
        lanes = _advance(lanes, X, rows, table, j, by, needs)
    for j in range(n - n % LANES, n):
        rest = _advance(rest, X, rows, table, j, by, needs)
    dot, overlap = rest[0] + total(lanes[0]), rest[1] + total(lanes[1])
    return dot, overlap, rest[2] + total(lanes[2]), rest[3] + total(lanes[3])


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
    n = X.shape[1]
    one, centre_norm = tally[at.HAS_INTERCEPT] > 0.0, tally[at.CENTRE_NORM]
    adaptive = tally[at.NOISE_LIMIT] > 0.0
    averages, gathers = tally[at.BOOST] > 0.0, tally[at.GATHERS] > 0.0
    last, by = -1, (0.0, 0.0, 0.0, 0.0, 0.0)
    anchor = anchor_of(table, tally)
    for position in range(start, stop + 1):
        row, upcoming = _locate(X, order, min(position, stop - 1))
        if last >= 0 and (steps + position - start) & _FLUSH_MASK == 0:
            _flush(table)
        # The usual cases are spelt out, so that each compiles to a loop without tests.
        rows = (last, row)
        if last >= 0 and one and averages and gathers and not adaptive:
            sums = _advance_row(X, rows, upcoming, table, by, (True, True, True, False))
        elif last >= 0 and one and not (averages or gathers or adaptive):
            sums = _advance_row(
                X, rows, upcoming, table, by, (True, False, False, False)
            )
        elif last >= 0 and not (one or averages or gathers or adaptive):
            sums = _advance_row(
                X, rows, upcoming, table, by, (False, False, False, False)
            )
        else:
            needs = (one, averages, gathers, adaptive)
            sums = _advance_row(X, rows, upcoming, table, by, needs)
        dot, overlap, spread, tilt = sums
        if last >= 0:
            push(table, n, by[0], by[1] * tally[at.INTERCEPT_MOVES], by[3])
        if position == stop:
            break
        target = load(0.0, y, position)
        weight = load(0.0, weights, position) if weights.size else 1.0
        residual = (target - table[at.COEF, n]) - dot
        if spread > tally[at.SURPRISE_LIMIT]:
            return position, at.SURPRISE
        norm, along_centre = spread + 1.0, 0.0
        if not one:
            along_centre = (1.0 - tilt) / (1.0 + centre_norm)
            norm = spread + (centre_norm + tilt * (2.0 - tilt)) / (1.0 + centre_norm)
            if centre_norm > 0.0 and norm < 1e-10 * spread + at.SMALLEST_SQUARE:
                norm = 0.0  # a zero row, or too near one to survive the centring
            elif norm < at.SMALLEST_SQUARE and _largest(X, row) != 0.0:
                return position, at.BAD_ROW
        inverse = tempered_inverse(tally, norm, weight)
        status = admit(tally, target, residual, norm, inverse, anchor)
        if status != at.DONE:
            return position, status
        if residuals.size:
            store(residuals, position, residual - _average_lead(X, row, table, tally))

        beta, step = tally[at.BETA], tally[at.GAIN] * inverse * residual
        if adaptive and norm == 0.0:
            tally[at.STEP_NORM] = 0.0
        elif adaptive:
            overlap += table[at.VELOCITY, n]
            step, beta = adaptive_step(tally, residual, norm, overlap)
        lag_rate = book_guarded(table, tally, target, norm, weight)
        last, by = row, (beta, step, step * along_centre, lag_rate, weight)
    return stop, at.DONE


@helper
def _average_lead(X: Floats, row: int, table: Floats, tally: Floats) -> float:
    """Return how much more the average predicts for a row than the iterate does."""
    if tally[at.AVERAGE_WEIGHT] == 0.0:
        return 0.0
    n, one = X.shape[1], tally[at.HAS_INTERCEPT]
    extra = lead(table, tally, n)
    for j in range(n):
        entry = load(0.0, X, row + j) - one * table[at.CENTRE, j]
        extra += entry * lead(table, tally, j)
    return extra
