"""The safeguarded step on dense rows. It overlaps rows as `dense` does."""

from typing import Any

from . import guarded as shared
from .compiling import In, Kernel, Out, Stored, helper
from .dense import locate, measure
from .guarded import AVERAGE, CENTRE, COEF, METRIC, SQUARES, SUMS, blended, trusted
from .simd import LANES, add_product, fma, load, padded, prefetch, store, total, wide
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
_STRIDES_AHEAD = 3  # prefetched, since reading straight ahead would fetch skipped rows


@Kernel
def project(
    matrix: Stored, feed: In, log: Out, state: Out, start: int, stop: int
) -> Halt:
    """Project on centred and scaled rows, and average the iterates."""
    monitor, step, scaler, averager = state[0][0], state[1][0], state[2][0], state[3][0]
    X, order, table, earlier = matrix[0], feed[0], state[4], monitor.steps - start
    stride = max(1, int(step.stride))
    first = start + -int(monitor.steps) % stride
    row = locate(X, order, min(first, stop - 1))[0]
    if first >= stop:  # the stride passes over all of these rows
        # The summary checks a batch's rows, but leaves a lone one to this kernel.
        if stop == 1 and not measure(row, table[COEF])[1] < LARGEST_SQUARE:
            return start, BAD_ROW
        monitor.steps = earlier + stop
        return stop, DONE
    sums = wide(0.0), wide(0.0), wide(0.0)
    for j in range(0, row.size, LANES):
        sums = _add_products(sums, padded(row, j), load(table[COEF], j), table, j)
    for position in range(first, stop, stride):
        monitor.steps = earlier + position
        dot, norm, along_centre = total(sums[0]), total(sums[1]), 0.0
        is_new = not scaler.row_is_known
        is_surprise = is_new and norm > scaler.surprise_limit
        if step.has_intercept:
            norm, offset_moves = norm + 1.0, 1.0 - step.is_anchored
        else:
            norm, along_centre = _without_intercept(norm, total(sums[2]), scaler)
            offset_moves = 1.0 - along_centre
            if not scaler.centre_norm and is_too_faint(norm, row):
                return position, BAD_ROW
        is_judged, of_average = is_new and shared.is_sampled(monitor, scaler), 0.0
        if averager.weight and (is_judged or log.size):
            of_average = measure(row, table[AVERAGE])[0]
        found = step.offset + dot, averager.intercept + of_average, norm
        kind = is_surprise, is_judged, is_new
        target, weight = target_and_weight(feed, position)
        status, length = shared.admit_guarded(state, feed, log, position, found, kind)
        if status != DONE:
            return position, status

        step.offset += length * offset_moves
        if is_new:
            shared.count_target(scaler, target, weight)
        weight *= is_new  # a known row is in the sums already
        following, upcoming = locate(X, order, min(position + stride, stop - 1))
        if stride > 1:
            ahead = min(position + _STRIDES_AHEAD * stride, stop - 1)
            upcoming = locate(X, order, ahead)[0]
        sums = wide(0.0), wide(0.0), wide(0.0)
        for j in range(0, row.size, LANES):
            prefetch(upcoming, j)
            a, next_a = padded(row, j), padded(following, j)
            centre, metric = load(table[CENTRE], j), load(table[METRIC], j)
            centred = a - centre
            direction = metric * fma(along_centre, centre, centred)
            coef = fma(length, direction, load(table[COEF], j))
            sums = _add_products(sums, next_a, coef, table, j)
            store(table[COEF], j, coef)
            add_product(table[SUMS], j, weight, centred)
            add_product(table[SQUARES], j, weight * centred, centred)
        row = following
        if averager.is_on and shared.snapshot_is_due(averager, row.size, scaler):
            shared.take_snapshot(step, scaler, averager, table)
    monitor.steps = earlier + stop
    return stop, DONE


@helper
def _add_products(sums: Any, a: Any, coef: Any, table: Any, j: int) -> Any:
    """Add to the centred row's products with the iterate, itself and the centre."""
    centre = load(table[CENTRE], j)
    centred = a - centre
    scaled = load(table[METRIC], j) * centred
    dots, norms = fma(centred, coef, sums[0]), fma(scaled, centred, sums[1])
    return dots, norms, fma(scaled, centre, sums[2])


@helper
def _without_intercept(norm: float, overlap: float, scaler: Any) -> tuple[float, float]:
    """Return a row's squared norm, and the multiple of the centre in its step."""
    share = 1.0 / (1.0 + scaler.centre_norm)
    whole = norm + share * (scaler.centre_norm + overlap * (2.0 - overlap))
    if scaler.centre_norm and whole < _LOST_IN_CENTRING * norm + SMALLEST_SQUARE:
        whole = 0.0
    return whole, share * (1.0 - overlap)


@Kernel
def read(state: Out, out: Out) -> float:
    """Write the published coefficients to `out`, padded, and return the intercept."""
    step, averager, table, at_centre = state[0][0], state[2][0], state[3], wide(0.0)
    for j in range(0, out.size, LANES):
        coef, average = load(table[COEF], j), load(table[AVERAGE], j)
        at_centre = fma(load(table[CENTRE], j), coef, at_centre)
        store(out, j, trusted(averager, blended(averager, average, coef), 0.0))
    of_iterate = step.has_intercept * (step.offset - total(at_centre))
    intercept = blended(averager, averager.intercept, of_iterate)
    return trusted(averager, intercept, averager.constant)
