"""One loop for corrupted, sparse, bounded and unsigned measurements.

For a row ``a`` with target ``y``::

    r = y - a @ x                      magnitudes: y * sign(a @ x) - a @ x
    r = 0 if |r| / |a| is above a quantile of the recent ones
    v = beta * v + r / (a @ a) * a;  z = z + v
    x = z, soft-thresholded by l1, clipped to the bounds

With `l1`, z moves on along the row until x satisfies it. Momentum does not carry that
extra part, which is as long as the threshold and would throw x far beyond the signal.

With smoothing, v decays more slowly and z takes only a share of it, `carry`; the rest
of each step is taken at once. That is momentum along a moving average of the steps.

Rows are CSR arrays, or, if `indices` and `indptr` are None, a dense table.
"""

from math import inf, sqrt
from typing import Any

from numba import uint64

from .._types import EPS, Floats, Indices
from .compiling import Fields, Kernel, Out, Stored, helper, subroutine
from .simd import load
from .step import BAD_ROW, DONE, SMALLEST_SQUARE, admit, flushed, note

_CLOSE = 1e-3  # to satisfying a row; closer does not converge faster
_MOST_TRIES = 60  # at the length that satisfies a row; each halves the doubt, at worst


@Kernel
def recover(
    data: Stored,
    indices: Stored,
    indptr: Stored,
    order: Indices,
    y: Floats,
    weights: Floats,
    log: Out,
    monitor_fields: Fields,
    state_fields: Fields,
    x: Out,
    z: Out,
    v: Out,
    lower: Floats,
    upper: Floats,
    distances: Out,
    start: int,
    stop: int,
) -> tuple[int, int]:
    """Take a step for each row."""
    monitor, state, n = monitor_fields[0], state_fields[0], x.size
    for position in range(start, stop):
        row = order[position] if order.size else position
        begin, end = _extent(indptr, row, n)
        prediction, norm, nonzeros = state.intercept, state.has_intercept, 0
        for k in range(begin, end):
            entry = load(0.0, data, k)
            prediction += entry * x[_column(indices, k, begin)]
            norm += entry * entry
            nonzeros += entry != 0.0
        if (
            not norm < inf
            or not abs(y[position]) < inf
            or (nonzeros and norm < SMALLEST_SQUARE)
        ):
            return position, BAD_ROW
        if log.size:
            note(
                log,
                position,
                abs(prediction) if state.magnitudes else prediction,
                monitor,
            )
        target = -y[position] if state.magnitudes and prediction < 0.0 else y[position]
        distance = abs(target - prediction) / sqrt(norm)
        is_doubted = state.quantile < 1.0 and _is_far(distance, distances, state)
        residual = 0.0 if is_doubted else target - prediction
        status, step = admit(monitor, target, residual, norm, 0.0)
        if status != DONE:
            return position, status
        if norm:
            distances[int(state.n_distances) % distances.size] = distance
            state.n_distances += 1.0

        step *= state.relaxation
        state.velocity = flushed(
            state.decay * state.velocity + step * state.has_intercept
        )
        extra = (1.0 - state.carry) * step
        if state.l1 and step:
            row_of = (data, indices, begin, end)
            extra += _exact_length(row_of, x, z, lower, upper, state, step, norm) - step
        state.intercept += state.carry * state.velocity + extra * state.has_intercept
        if state.decay:
            for j in range(uint64(n)):
                v[j] = flushed(state.decay * v[j])
            for k in range(begin, end):
                j = _column(indices, k, begin)
                v[j] += step * load(0.0, data, k)
                z[j] += extra * load(0.0, data, k)
            for j in range(uint64(n)):
                z[j], x[j] = _settle(
                    z[j] + state.carry * v[j], state.l1, lower[j], upper[j]
                )
        elif step:  # without momentum, only the row's own columns move
            for k in range(begin, end):
                j = _column(indices, k, begin)
                moved = z[j] + (step + extra) * load(0.0, data, k)
                z[j], x[j] = _settle(moved, state.l1, lower[j], upper[j])
    return stop, DONE


@helper
def _extent(indptr: Any, row: int, n: int) -> tuple[int, int]:
    if indptr is None:
        return uint64(row * n), uint64(row * n + n)
    return uint64(indptr[row]), uint64(indptr[row + 1])


@helper
def _column(indices: Any, k: int, begin: int) -> int:
    if indices is None:
        return k - begin
    return uint64(indices[k])


@helper
def _is_far(distance: float, distances: Floats, state: Any) -> bool:
    """Tell whether more than the quantile's share of recent distances are smaller."""
    count, smaller = int(min(state.n_distances, distances.size)), 0
    for k in range(uint64(count)):
        smaller += distances[k] < distance
    return smaller > state.quantile * count


@helper
def _settle(z: float, l1: float, low: float, high: float) -> tuple[float, float]:
    """Return z and x. Past a bound z goes no further, so it can come straight back."""
    shrunk = z - min(max(z, -l1), l1)
    x = min(max(shrunk, low), high)
    return z + (x - shrunk), x


@subroutine
def _exact_length(
    row: Any,
    x: Any,
    z: Any,
    lower: Any,
    upper: Any,
    state: Any,
    step: float,
    norm: float,
) -> float:
    """Return the multiple of the row, added to z, that changes a @ x by step * norm.

    The change grows piecewise linearly with the multiple, which Newton's method finds
    in a few tries. If the bounds leave it out of reach, return the plain `step`.
    """
    data, indices, begin, end = row
    sign, wanted = (1.0 if step > 0.0 else -1.0), abs(step) * norm
    short, long, length = abs(step), inf, abs(step)
    for _ in range(_MOST_TRIES):
        change, slope = length * state.has_intercept, state.has_intercept
        to_threshold = inf
        for k in range(begin, end):
            j, entry = _column(indices, k, begin), sign * load(0.0, data, k)
            moved = z[j] + length * entry
            kept, value = _settle(moved, state.l1, lower[j], upper[j])
            change += entry * (value - x[j])
            slope += entry * entry if kept == moved and abs(moved) >= state.l1 else 0.0
        if abs(change - wanted) <= _CLOSE * wanted + EPS * state.l1 * sqrt(norm):
            break
        if change < wanted:
            short = length
        else:
            long = length
        if slope:
            guess = length + (wanted - change) / slope
        else:
            for k in range(begin, end):
                j, entry = _column(indices, k, begin), sign * load(0.0, data, k)
                edge = state.l1 if entry > 0.0 else -state.l1
                can_move = upper[j] > x[j] if entry > 0.0 else lower[j] < x[j]
                if entry and can_move:
                    to_threshold = min(to_threshold, max(length, (edge - z[j]) / entry))
            guess = to_threshold + abs(step)
        if not short < guess < long:
            if long == inf:
                return step
            guess = (short + long) / 2
        if long - short <= EPS * short:
            break
        length = guess
    return sign * length
