"""Kernels for CSR rows, at O(nnz) a step, with the arguments of the dense ones.

In the sparse form of the table a feature's numbers lie side by side, and COEF holds
where a coefficient will come to rest, ``x + beta / (1 - beta) * v``, which a step
changes only at the row's non-zeros. `epochs` does the same for the velocity.
"""

from typing import Any

from numba import uint64

from . import epochs
from . import layout as at
from .jit import helper
from .layout import Floats, Indices
from .simd import add_product, fma, load, prefetch
from .step import admit, anchor_of, book_guarded, flushed, lead, push, tempered_inverse

_FITS_IN_CACHE = 1 << 16  # table entries


@helper
def _extent(
    data: Floats, indices: Indices, indptr: Indices, order: Indices, position: int
) -> tuple[int, int, int]:
    """Return a row's range in `data`, and where the next row's starts."""
    row, following = position, position + 1
    if order.size:
        final = order.size - 1
        row, following = order[position], order[min(position + 1, final)]
        prefetch(indptr, order[min(position + 8, final)])
        upcoming = order[min(position + 4, final)]
        for k in range(indptr[upcoming], indptr[upcoming + 1], 8):
            prefetch(data, k)
            prefetch(indices, k)
    begin, end = indptr[uint64(row)], indptr[uint64(row + 1)]
    following = max(0, min(indptr[uint64(following)], indices.size - (end - begin)))
    return uint64(begin), uint64(end), uint64(following)


@helper
def _measure(
    data: Floats,
    indices: Indices,
    extent: Any,
    table: Floats,
    tally: Floats,
    fields: int,
    far: bool,
) -> tuple[float, float, float]:
    """Return a row's products with the iterate, itself and SCALED_CENTRE.

    If the table is `far` from the processor, also fetch the next row's features.
    """
    begin, end, following = extent
    beta, epoch = tally[at.BETA], int(tally[at.EPOCH])
    unspent = -beta / (1.0 - beta) * tally[at.VELOCITY_UNIT]
    dot, length, tilt = 0.0, 0.0, 0.0
    for k in range(begin, end):
        if far:
            upcoming = indices[following + k - begin] * fields
            prefetch(table, upcoming)
            if fields > at.PLAIN_FIELDS:
                prefetch(table, upcoming + at.PRESENCE)
        record, entry = indices[k] * fields, load(0.0, data, k)
        velocity = epochs.read(table, record, epoch)
        dot += entry * fma(unspent, velocity, load(0.0, table, record + at.COEF))
        if fields == at.PLAIN_FIELDS:
            length += entry * entry
        else:
            length += (load(0.0, table, record + at.METRIC) * entry) * entry
            tilt += load(0.0, table, record + at.SCALED_CENTRE) * entry
    return dot, length, tilt


@helper
def _check_indices(indices: Indices, begin: int, end: int, n: int) -> int:
    """Refuse duplicates, which would falsify the norm, and indices out of range."""
    if begin >= end:
        return at.DONE
    disordered = False
    for k in range(begin + uint64(1), end):
        disordered |= indices[k] <= indices[k - uint64(1)]
    if disordered:
        return at.UNSORTED
    if indices[begin] < 0 or indices[end - uint64(1)] >= n:
        return at.BAD_ROW
    return at.DONE


@helper
def _is_zero(data: Floats, begin: int, end: int) -> bool:
    nonzeros = 0
    for k in range(begin, end):
        nonzeros += data[k] != 0.0
    return nonzeros == 0


def plain(
    data: Floats,
    indices: Indices,
    indptr: Indices,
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
    fields, n = at.PLAIN_FIELDS, table.shape[1] - 2
    far = table.size > _FITS_IN_CACHE
    one, beta = tally[at.HAS_INTERCEPT], tally[at.BETA]
    travel = 1.0 / (1.0 - beta)
    for position in range(start, stop):
        extent = begin, end, _ = _extent(data, indices, indptr, order, position)
        status = _check_indices(indices, begin, end, n)
        if status != at.DONE:
            return position, status
        if far:
            dot, norm, _ = _measure(data, indices, extent, table, tally, fields, True)
        else:
            dot, norm, _ = _measure(data, indices, extent, table, tally, fields, False)
        norm += one
        target = y[position]
        residual = target - table[at.COEF, n] - dot
        inverse = 1.0 / norm
        if norm < at.SMALLEST_SQUARE:
            if not _is_zero(data, begin, end):
                return position, at.BAD_ROW
            inverse = 0.0
        status = admit(tally, target, residual, norm, inverse, 0.0)
        if status != at.DONE:
            return position, status
        if residuals.size:
            residuals[position] = residual
        step = tally[at.GAIN] * inverse * residual
        per_unit = epochs.decay(table, tally, position == stop - 1)
        epoch = int(tally[at.EPOCH])
        tally[at.ENTRIES] += end - begin
        for k in range(begin, end):
            record, kick = indices[k] * fields, step * load(0.0, data, k)
            add_product(table, record + at.COEF, travel, kick)
            epochs.add(table, record, epoch, kick, per_unit)
        table[at.VELOCITY, n] = flushed(beta * table[at.VELOCITY, n] + step * one)
        table[at.COEF, n] += table[at.VELOCITY, n]
    return stop, at.DONE


def guarded(
    data: Floats,
    indices: Indices,
    indptr: Indices,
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
    """Run the step with preconditioning or averaging.

    Centring moves every coefficient, but always along SCALED_CENTRE, so column
    ``n + 1`` of the table stands in for that part of each step.
    """
    fields, n = at.GUARDED_FIELDS, table.shape[1] - 2
    far, gathers = table.size > _FITS_IN_CACHE, tally[at.GATHERS] > 0.0
    one, beta = tally[at.HAS_INTERCEPT], tally[at.BETA]
    travel = 1.0 / (1.0 - beta)
    centre_norm = tally[at.CENTRE_NORM]
    anchor = anchor_of(table, tally)
    for position in range(start, stop):
        extent = begin, end, _ = _extent(data, indices, indptr, order, position)
        status = _check_indices(indices, begin, end, n)
        if status != at.DONE:
            return position, status
        target = y[position]
        weight = weights[position] if weights.size else 1.0
        dot, length, tilt = _measure(data, indices, extent, table, tally, fields, far)
        aside = table[at.COEF, n] + tilt * table[at.COEF, n + 1]
        residual = target - aside - dot
        if one:
            norm = abs(length - 2.0 * tilt + centre_norm) + 1.0
            along_centre = -1.0
            along_intercept = tally[at.INTERCEPT_MOVES] + centre_norm - tilt
        else:
            along_centre, along_intercept = -tilt / (1.0 + centre_norm), 0.0
            norm = abs(length + tilt * along_centre)
            if norm < at.SMALLEST_SQUARE and not _is_zero(data, begin, end):
                return position, at.BAD_ROW
        inverse = tempered_inverse(tally, norm, weight)
        status = admit(tally, target, residual, norm, inverse, anchor)
        if status != at.DONE:
            return position, status
        if residuals.size:
            error = residual
            if tally[at.AVERAGE_WEIGHT] > 0.0:
                error = target - aside - lead(table, tally, n)
                error -= tilt * lead(table, tally, n + 1)
                for k in range(begin, end):
                    j = uint64(indices[k])
                    lag = table[at.LAG, j] / tally[at.AVERAGE_WEIGHT]
                    error -= data[k] * (table[at.COEF, j] - lag)
            residuals[position] = error

        step = tally[at.GAIN] * inverse * residual
        per_unit = epochs.decay(table, tally, position == stop - 1)
        epoch = int(tally[at.EPOCH])
        tally[at.ENTRIES] += end - begin
        lag_rate = book_guarded(table, tally, target, norm, weight)
        for k in range(begin, end):
            record, entry = indices[k] * fields, load(0.0, data, k)
            kick = step * (load(0.0, table, record + at.METRIC) * entry)
            add_product(table, record + at.COEF, travel, kick)
            epochs.add(table, record, epoch, kick, per_unit)
            add_product(table, record + at.LAG, lag_rate, kick)
            if gathers:
                add_product(table, record + at.SUM, weight, entry)
                add_product(table, record + at.SQUARES, weight * entry, entry)
                add_product(table, record + at.PRESENCE, weight, 1.0)
        push(table, n, beta, step * along_intercept, lag_rate)
        push(table, n + 1, beta, step * along_centre, lag_rate)
    return stop, at.DONE
