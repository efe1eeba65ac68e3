"""The safeguarded step on dense rows."""

from typing import Any

from .._types import Floats
from . import guarded as shared
from .compiling import In, Kernel, Out, Stored, helper
from .dense import locate, measure
from .guarded import AVERAGE, CENTRE, COEF, METRIC, SQUARES, SUMS, blended, trusted
from .simd import LANES, add_product, fma, load, prefetch, total, wide
from .step import (
    BAD_ROW,
    DONE,
    LARGEST_SQUARE,
    SMALLEST_SQUARE,
    Halt,
    is_too_faint,
    target_and_weight,
)

_LOST_IN_CENTRING = 1e-10  # a squared norm this far below the centred one is rounding


@Kernel
def project(
    matrix: Stored, feed: In, log: Out, state: Out, start: int, stop: int
) -> Halt:
    """Project on centred and scaled rows, and average the iterates."""
    monitor, step, scaler, averager = state[0][0], state[1][0], state[2][0], state[3][0]
    X, order, n, table = matrix[0], feed[0], matrix[0].shape[1], state[4]
    for position in range(start, stop):
        row = locate(X, order, position)[0]
        if step.stride > 1.0 and int(monitor.steps) % int(step.stride):
            # The summary checks a batch's rows, but leaves a lone one to this kernel.
            if stop == 1 and not measure(X, row, table[COEF])[1] < LARGEST_SQUARE:
                return position, BAD_ROW
            monitor.steps += 1.0
            continue
        upcoming = locate(X, order, min(position + 1, stop - 1))[1]
        dot, norm, along_centre = _measure_scaled(X, row, upcoming, table)
        is_new = not scaler.row_is_known
        is_surprise = is_new and norm > scaler.surprise_limit
        if step.has_intercept:
            norm, along_centre, offset_moves = norm + 1.0, 0.0, 1.0 - step.is_anchored
        else:
            norm, along_centre = _without_intercept(norm, along_centre, scaler)
            offset_moves = 1.0 - along_centre
            if not scaler.centre_norm and is_too_faint(norm, X, row, row + n):
                return position, BAD_ROW
        is_judged, of_average = is_new and shared.is_sampled(monitor, scaler), 0.0
        if averager.weight and (is_judged or log.size):
            of_average = measure(X, row, table[AVERAGE])[0]
        found = step.offset + dot, averager.intercept + of_average, norm
        kind = is_surprise, is_judged, is_new
        status, length = shared.admit_guarded(state, feed, log, position, found, kind)
        if status != DONE:
            return position, status

        step.offset += length * offset_moves
        target, weight = target_and_weight(feed, position)
        if is_new:
            shared.count_target(scaler, target, weight)
        by = length, along_centre, weight if is_new else 0.0
        for j in range(0, n - n % LANES, LANES):
            prefetch(X, upcoming + (n + j) // 2)
            _push_scaled(load(wide(0.0), X, row + j), j, table, by)
        for j in range(n - n % LANES, n):
            _push_scaled(load(0.0, X, row + j), j, table, by)
        if averager.is_on and shared.snapshot_is_due(averager, n, scaler.used):
            shared.take_snapshot(step, scaler, averager, table)
    return stop, DONE


@helper
def _measure_scaled(X: Floats, row: int, upcoming: int, table: Any) -> Any:
    """Return the centred row's products with the iterate, itself and the centre."""
    n, zeros = X.shape[1], wide(0.0)
    lanes, rest = (zeros, zeros, zeros), (0.0, 0.0, 0.0)
    for j in range(0, n - n % LANES, LANES):
        prefetch(X, upcoming + j // 2)  # half of a row here, and half while moving
        lanes = _add_products(lanes, load(zeros, X, row + j), j, table)
    for j in range(n - n % LANES, n):
        rest = _add_products(rest, load(0.0, X, row + j), j, table)
    dot, norm, overlap = total(lanes[0]), total(lanes[1]), total(lanes[2])
    return rest[0] + dot, rest[1] + norm, rest[2] + overlap


@helper
def _add_products(sums: Any, a: Any, j: int, table: Any) -> Any:
    centre = load(a, table[CENTRE], j)
    centred = a - centre
    scaled = load(a, table[METRIC], j) * centred
    dot = sums[0] + centred * load(a, table[COEF], j)
    return dot, fma(scaled, centred, sums[1]), fma(scaled, centre, sums[2])


@helper
def _without_intercept(norm: float, overlap: float, scaler: Any) -> tuple[float, float]:
    """Return a row's squared norm, and the multiple of the centre in its step."""
    share = 1.0 / (1.0 + scaler.centre_norm)
    whole = norm + share * (scaler.centre_norm + overlap * (2.0 - overlap))
    if scaler.centre_norm and whole < _LOST_IN_CENTRING * norm + SMALLEST_SQUARE:
        whole = 0.0
    return whole, share * (1.0 - overlap)


@helper
def _push_scaled(a: Any, j: int, table: Any, by: Any) -> None:
    (length, along_centre, weight), centre = by, load(a, table[CENTRE], j)
    centred = a - centre
    direction = load(a, table[METRIC], j) * fma(along_centre, centre, centred)
    add_product(table[COEF], j, length, direction)
    add_product(table[SUMS], j, weight, centred)
    add_product(table[SQUARES], j, weight * centred, centred)


@Kernel
def read(state: Out, out: Out) -> float:
    """Write the published coefficients to `out`, and return the intercept."""
    step, averager, table, at_centre = state[0][0], state[2][0], state[3], 0.0
    for j in range(out.size):
        coef = table[COEF, j]
        at_centre += table[CENTRE, j] * coef
        out[j] = trusted(averager, blended(averager, table[AVERAGE, j], coef), 0.0)
    of_iterate = step.has_intercept * (step.offset - at_centre)
    intercept = blended(averager, averager.intercept, of_iterate)
    return trusted(averager, intercept, averager.constant)
