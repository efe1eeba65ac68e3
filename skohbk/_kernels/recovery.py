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

Rows may be dense or CSR. `step` describes the arguments.
"""

from math import inf, sqrt
from typing import Any

from numba import uint64

from .._types import EPS, Floats
from .compiling import In, Kernel, Out, Stored, helper, subroutine
from .simd import item, view
from .step import BAD_ROW, DONE, Halt, admit, count, flushed, is_too_faint, note

_CLOSE = 1e-3  # to satisfying a row; closer does not converge faster
_MOST_TRIES = 60  # at the length that satisfies a row; each halves the doubt, at worst


@Kernel
def recover(
    matrix: Stored, feed: In, log: Out, state: Out, start: int, stop: int
) -> Halt:
    """Take a step for each row."""
    data, indices, indptr = (matrix + (None, None))[:3]  # noqa: RUF005 (for Numba)
    (order, y, _), monitor, run = feed, state[0][0], state[1][0]
    x, z, v, distances, lower, upper = state[2:]
    for position in range(start, stop):
        number = order[position] if order.size else position
        begin, size = _extent(indptr, number, x.size)
        values = view(data, begin, size)
        prediction, norm = run.intercept, run.has_intercept
        for k in range(values.size):
            entry = item(values, k)
            prediction += entry * x[_column(indices, begin, k)]
            norm += entry * entry
        if is_too_faint(norm, values) or not norm + abs(y[position]) < inf:
            return position, BAD_ROW
        if log.size:
            shown = abs(prediction) if run.magnitudes else prediction
            note(log, position, shown, monitor)
        target = -y[position] if run.magnitudes and prediction < 0.0 else y[position]
        distance = abs(target - prediction) / sqrt(norm)
        is_doubted = run.quantile < 1.0 and _is_far(distance, distances, run)
        residual = 0.0 if is_doubted else target - prediction
        status, step = admit(monitor, target, residual, norm, 0.0)
        if status != DONE:
            return position, status
        count(monitor, target, residual)
        if norm:
            distances[int(run.n_distances) % distances.size] = distance
            run.n_distances += 1.0

        step *= run.relaxation
        run.velocity = flushed(run.decay * run.velocity + step * run.has_intercept)
        extra = (1.0 - run.carry) * step
        if run.l1 and step:
            extra += _exact_length((values, indices, begin), state, step, norm) - step
        run.intercept += run.carry * run.velocity + extra * run.has_intercept
        if run.decay:
            for j in range(uint64(x.size)):
                v[j] = flushed(run.decay * v[j])
            for k in range(values.size):
                j = _column(indices, begin, k)
                v[j] += step * item(values, k)
                z[j] += extra * item(values, k)
            for j in range(uint64(x.size)):
                moved = z[j] + run.carry * v[j]
                z[j], x[j] = _settle(moved, run.l1, lower[j], upper[j])
        elif step:  # without momentum, only the row's own columns move
            for k in range(values.size):
                j = _column(indices, begin, k)
                moved = z[j] + (step + extra) * item(values, k)
                z[j], x[j] = _settle(moved, run.l1, lower[j], upper[j])
    return stop, DONE


@helper
def _extent(indptr: Any, row: int, n: int) -> tuple[int, int]:
    if indptr is None:
        return row * n, n
    return indptr[row], indptr[row + 1] - indptr[row]


@helper
def _column(indices: Any, begin: int, k: int) -> int:
    if indices is None:
        return uint64(k)
    return uint64(indices[uint64(begin + k)])


@helper
def _is_far(distance: float, distances: Floats, run: Any) -> bool:
    """Tell whether more than the quantile's share of recent distances are smaller."""
    known, smaller = int(min(run.n_distances, distances.size)), 0
    for k in range(uint64(known)):
        smaller += distances[k] < distance
    return smaller > run.quantile * known


@helper
def _settle(z: float, l1: float, low: float, high: float) -> tuple[float, float]:
    """Return z and x. Past a bound z goes no further, so it can come straight back."""
    shrunk = z - min(max(z, -l1), l1)
    x = min(max(shrunk, low), high)
    return z + (x - shrunk), x


@subroutine
def _exact_length(row: Any, state: Any, step: float, norm: float) -> float:
    """Return the multiple of the row, added to z, that changes a @ x by step * norm.

    The change grows piecewise linearly with the multiple, which Newton's method finds
    in a few tries. If the bounds leave it out of reach, return the plain `step`.
    """
    values, indices, begin = row
    run, (x, z, _, _, lower, upper) = state[1][0], state[2:]
    sign, wanted = (1.0 if step > 0.0 else -1.0), abs(step) * norm
    short, long, length = abs(step), inf, abs(step)
    for _ in range(_MOST_TRIES):
        change, slope = length * run.has_intercept, run.has_intercept
        to_threshold = inf
        for k in range(values.size):
            j, entry = _column(indices, begin, k), sign * item(values, k)
            moved = z[j] + length * entry
            kept, value = _settle(moved, run.l1, lower[j], upper[j])
            change += entry * (value - x[j])
            slope += entry * entry if kept == moved and abs(moved) >= run.l1 else 0.0
        if abs(change - wanted) <= _CLOSE * wanted + EPS * run.l1 * sqrt(norm):
            break
        if change < wanted:
            short = length
        else:
            long = length
        if slope:
            guess = length + (wanted - change) / slope
        else:
            for k in range(values.size):
                j, entry = _column(indices, begin, k), sign * item(values, k)
                edge = run.l1 if entry > 0.0 else -run.l1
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
