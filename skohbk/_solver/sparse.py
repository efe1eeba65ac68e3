"""Kernels for CSR rows, at O(nnz) a step, with the arguments of the dense ones.

In the sparse form of the table, COEF holds where a coefficient will come to rest,
``x + beta / (1 - beta) * v``, which a step changes only at the row's non-zeros. A
velocity is decayed when its feature next occurs: ``decay[k]`` is ``beta**k``, and
its last entry is zero.
"""

from numba import float64, uint64

from . import layout as at
from .jit import helper, prefetch
from .layout import Floats, Indices
from .step import admit, book_guarded, flushed, lead, push, tempered_inverse

_FITS_IN_CACHE = 1 << 17  # table entries


@helper
def _extent(
    data: Floats,
    indices: Indices,
    indptr: Indices,
    order: Indices,
    position: int,
    table: Floats,
) -> tuple[int, int]:
    """Return a row's range in `data`, and start loading what the next rows need."""
    row, following = position, min(position + 1, indptr.size - 2)
    if order.size:
        final = order.size - 1
        row, following = order[position], order[min(position + 1, final)]
        prefetch(indptr, order[min(position + 8, final)])
        upcoming = order[min(position + 4, final)]
        for k in range(indptr[upcoming], indptr[upcoming + 1], 8):
            prefetch(data, k)
            prefetch(indices, k)
    if table.size > _FITS_IN_CACHE:
        fields = table.shape[0]
        for k in range(uint64(indptr[following]), uint64(indptr[following + 1])):
            prefetch(table, indices[k] * fields)
            prefetch(table, indices[k] * fields + fields - 1)
    return uint64(indptr[row]), uint64(indptr[row + 1])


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


@helper
def _velocity(table: Floats, decay: Floats, j: int, now: float) -> float:
    age = min(int(now - table[at.STAMP, j]), decay.size - 1)
    return table[at.VELOCITY, j] * decay[uint64(age)]


@helper
def _kick(table: Floats, decay: Floats, j: int, now: float, kick: float) -> None:
    table[at.VELOCITY, j] = flushed(_velocity(table, decay, j, now + 1.0) + kick)
    table[at.STAMP, j] = now + 1.0


def plain(
    data: Floats,
    indices: Indices,
    indptr: Indices,
    decay: Floats,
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
    n = table.shape[1] - 2
    one, beta = tally[at.HAS_INTERCEPT], tally[at.BETA]
    coasting, travel = beta / (1.0 - beta), 1.0 / (1.0 - beta)
    for position in range(start, stop):
        begin, end = _extent(data, indices, indptr, order, position, table)
        status = _check_indices(indices, begin, end, n)
        if status != at.DONE:
            return position, status
        now = float(steps + position - start)
        dot, norm = 0.0, one
        for k in range(begin, end):
            j, entry = uint64(indices[k]), float64(data[k])
            velocity = _velocity(table, decay, j, now)
            dot += entry * (table[at.COEF, j] - coasting * velocity)
            norm += entry * entry
        target = y[position]
        residual = target - table[at.COEF, n] - dot
        inverse = 1.0 / norm
        if norm < at.SMALLEST_SQUARE:
            if not _is_zero(data, begin, end):
                return position, at.BAD_ROW
            inverse = 0.0
        status = admit(tally, target, residual, norm, inverse)
        if status != at.DONE:
            return position, status
        tally[at.ENTRIES] += end - begin
        if residuals.size:
            residuals[position] = residual
        step = tally[at.GAIN] * inverse * residual
        for k in range(begin, end):
            j, kick = uint64(indices[k]), step * data[k]
            table[at.COEF, j] += travel * kick
            _kick(table, decay, j, now, kick)
        table[at.VELOCITY, n] = flushed(beta * table[at.VELOCITY, n] + step * one)
        table[at.COEF, n] += table[at.VELOCITY, n]
    return stop, at.DONE


def guarded(
    data: Floats,
    indices: Indices,
    indptr: Indices,
    decay: Floats,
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
    n = table.shape[1] - 2
    one, beta = tally[at.HAS_INTERCEPT], tally[at.BETA]
    coasting, travel = beta / (1.0 - beta), 1.0 / (1.0 - beta)
    centre_norm = tally[at.CENTRE_NORM]
    for position in range(start, stop):
        begin, end = _extent(data, indices, indptr, order, position, table)
        status = _check_indices(indices, begin, end, n)
        if status != at.DONE:
            return position, status
        now = float(steps + position - start)
        target = y[position]
        weight = weights[position] if weights.size else 1.0
        dot, length, tilt = 0.0, 0.0, 0.0
        for k in range(begin, end):
            j, entry = uint64(indices[k]), data[k]
            velocity = _velocity(table, decay, j, now)
            dot += entry * (table[at.COEF, j] - coasting * velocity)
            length += (table[at.METRIC, j] * entry) * entry
            tilt += table[at.SCALED_CENTRE, j] * entry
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
        status = admit(tally, target, residual, norm, inverse)
        if status != at.DONE:
            return position, status
        tally[at.ENTRIES] += end - begin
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
        lag_rate = book_guarded(table, tally, target, norm, weight)
        for k in range(begin, end):
            j, entry = uint64(indices[k]), data[k]
            kick = step * (table[at.METRIC, j] * entry)
            table[at.COEF, j] += travel * kick
            _kick(table, decay, j, now, kick)
            table[at.LAG, j] += lag_rate * kick
            table[at.SUM, j] += weight * entry
            table[at.SQUARES, j] += (weight * entry) * entry
            table[at.PRESENCE, j] += weight
        push(table, n, beta, step * along_intercept, lag_rate)
        push(table, n + 1, beta, step * along_centre, lag_rate)
    return stop, at.DONE
