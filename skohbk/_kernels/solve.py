"""Solve a summary for its least-squares coefficients, once or before every row.

The cross-products are factorised as ``R' diag(pivots) R``, by Cholesky's method with
pivoting and without square roots. Row k of `R` is 1 in column ``chosen[k]``, and 0 in
those chosen before. A feature that is never chosen depends on the others.

`state` is the summary's, and `scratch` is ``(factor, chosen, work, vectors)``. `work`
has a row for each of the four vectors named below. Vectors are laid out as in
`summary`, and their length is a multiple of the lanes.
"""

from math import inf, sqrt
from typing import Any

from .._types import EPS, Floats
from .compiling import In, Kernel, Out, Stored, helper, subroutine
from .simd import LANES, add_product, fma, item, load, store, total, wide
from .summary import add_buffer, centre_row

PIVOTS, LEFT, SCALE, ROW = range(4)  # LEFT: the squares that the chosen leave over
WORK_ROWS = 4
_CHOSEN = -inf  # in LEFT

# A feature depends on the others if they explain all but this share of its squares,
# which is what adding up the products rounds away: a base, and more for each row.
_RANK_TOLERANCE, _TOLERANCE_PER_ROOT_ROW = 256 * EPS, 8 * EPS
_JITTER = 4 * EPS  # of a value, relative to its mean: what rounding the input explains
_CLOSE_ENOUGH = 0.1  # to the best pivot; keeping to the columns' order saves work
# Updating a factor equals solving afresh while no pivot is near the tolerance, and no
# row has a part of this size in a new direction.
_FIRM_PIVOT, _NEW_DIRECTION = 1e-9, 1e-22


@Kernel
def solve_if_firm(state: Out, scratch: Out) -> float:
    """Do `solve` in the features' own order, unless one nearly depends on others.

    Return the least share of a feature that those before it leave over, or else zero.
    """
    summary, moments, products = state[0][0], state[1], state[2]
    factor, _, work, vectors = scratch
    (n, width), least = factor.shape, 1.0
    uncentring = 0.0 if summary.has_intercept else summary.weight
    for j in range(width):
        work[LEFT, j] = moments[2, j] + uncentring * moments[0, j] * moments[0, j]
    for i in range(n):
        mean, ridge, begin = moments[0, i], summary.alpha * summary.unit, i - i % LANES
        pivot, jitter = work[LEFT, i] + ridge, _JITTER * mean / _FIRM_PIVOT**0.5
        scale = moments[2, i] + ridge + uncentring * mean * mean
        scale += summary.weight * jitter * jitter
        if not pivot > _FIRM_PIVOT * scale:
            return 0.0
        work[PIVOTS, i] = pivot
        least = pivot / scale if pivot < least * scale else least
        for k in range(i):
            work[ROW, k] = -work[PIVOTS, k] * factor[k, i]
        for j in range(begin, width, LANES):
            sums = load(products, i * width + j)
            sums = fma(uncentring * mean, load(moments, j), sums)
            for k in range(i):
                amount = item(work, ROW * width + k)
                sums = fma(amount, load(factor, k * width + j), sums)
            store(factor, i * width + j, 1.0 / pivot * sums)
            add_product(work, LEFT * width + j, sums, -1.0 / pivot * sums)
        for j in range(i + 1):
            factor[i, j] = 1.0 if j == i else 0.0
    for t in range(len(vectors) - n):
        for j in range(width):
            vectors[t, j] = 0.0
        for i in range(n - 1, -1, -1):
            vectors[t, i] = factor[i, n + t] - _dot(factor[i], vectors[t])
    _describe(state, scratch)
    return least


@helper
def _describe(state: Any, scratch: Any) -> None:
    summary, moments, n = state[0][0], state[1], len(scratch[0])
    work, vectors = scratch[2:]
    weight = summary.weight if summary.weight else 1.0
    for t in range(len(vectors) - n):
        intercept = moments[0, n + t] - _dot(moments[0], vectors[t])
        vectors[t, n] = intercept if summary.has_intercept else 0.0
        vectors[t, n + 1] = work[LEFT, n + t] / weight
        vectors[t, n + 2] = moments[2, n + t] / weight


@Kernel
def solve(state: Out, scratch: Out) -> int:
    """Return the rank, and put each target's solution in a row of `vectors`.

    After the coefficients come the intercept, and the mean squares of the residuals and
    of the centred targets.
    """
    rank = factorise(state, scratch)
    substitute(scratch, rank)
    _describe(state, scratch)
    return rank


@helper
def _floor(summary: Any, moments: Any, j: int, ridge: float) -> float:
    """Return the part of a feature's squares that rounding alone explains."""
    tolerance = _RANK_TOLERANCE + _TOLERANCE_PER_ROOT_ROW * sqrt(summary.rows)
    jitter = _JITTER * moments[0, j]
    return tolerance * (moments[2, j] + ridge) + summary.weight * jitter * jitter


@subroutine
def factorise(state: Any, scratch: Any) -> int:
    """Factorise, with the ridge penalty, and return the rank."""
    summary, moments, products = state[0][0], state[1], state[2]
    factor, chosen, work, _ = scratch
    n, width, ridge = len(factor), factor.shape[1], summary.alpha * summary.unit
    pivots, left, scale, row = work[PIVOTS], work[LEFT], work[SCALE], work[ROW]
    for j in range(width):
        left[j] = scale[j] = moments[2, j] + (ridge if j < n else 0.0)
        row[j] = _floor(summary, moments, j, ridge)
        if j < n and left[j] <= row[j]:
            scale[j] = 0.0  # constant, and to get no share of any coefficient
    rank = first = 0  # the columns before `first` are all chosen
    while True:
        pick, best = -1, 0.0
        for j in range(first, n):
            if left[j] > row[j] and _CLOSE_ENOUGH * left[j] > best * scale[j]:
                pick, best = j, left[j] / scale[j]
                if best > _CLOSE_ENOUGH:
                    break
        if pick < 0:
            break
        begin, out = first - first % LANES, factor[rank]
        _eliminate(products, factor, rank, pick, begin, pivots)
        pivot = left[pick]
        for k in range(rank):
            out[chosen[k]] = 0.0
        for j in range(0, width, LANES):
            entries = load(out, j) if j >= begin else wide(0.0)
            store(out, j, 1.0 / pivot * entries)
            add_product(left, j, entries, -1.0 / pivot * entries)
        out[pick], left[pick], pivots[rank], chosen[rank] = 1.0, _CHOSEN, pivot, pick
        rank += 1
        while first < n and left[first] == _CHOSEN:
            first += 1
    if not summary.has_intercept:
        rank = _add_mean(summary, moments, scratch, rank, ridge)
    return rank


@helper
def _eliminate(
    products: Any, factor: Any, rank: int, pick: int, begin: int, pivots: Any
) -> None:
    """Fill the next row of the factor with what the earlier rows leave of `pick`'s."""
    width, out = factor.shape[1], factor[rank]
    for j in range(begin, width):
        place = j * width + pick if j < pick else pick * width + j
        store(out, j, item(products, place))
    for k in range(rank):
        _subtract(out, pivots[k] * factor[k, pick], factor[k], begin)


@helper
def _subtract(out: Floats, amount: float, other: Floats, begin: int) -> None:
    for j in range(begin, out.size, LANES):
        add_product(out, j, -amount, load(other, j))


@subroutine
def rotate_in(factor: Any, chosen: Any, rank: int, work: Any, weight: float) -> float:
    """Add the row in `work` to the factor, by Gentleman's rotations.

    That leaves in the row its residuals from before, and returns their weight.
    """
    row, pivots = work[ROW], work[PIVOTS]
    for k in range(rank):
        entry, old = row[chosen[k]], factor[k]
        pivot = pivots[k] + weight * entry * entry
        kept, gain = pivots[k] / pivot, weight * entry / pivot
        for j in range(0, row.size, LANES):
            ours, theirs = load(row, j), load(old, j)
            store(row, j, fma(-entry, theirs, ours))
            store(old, j, fma(gain, ours, kept * theirs))
        old[chosen[k]], pivots[k], weight = 1.0, pivot, weight * kept
    return weight


@helper
def _add_mean(summary: Any, moments: Any, scratch: Any, rank: int, ridge: float) -> int:
    """Undo the centring: without an intercept, the mean is one more row to fit."""
    factor, chosen, work, _ = scratch
    left, scale, row = work[LEFT], work[SCALE], work[ROW]
    for j in range(row.size):
        row[j] = moments[0, j]
        scale[j] += summary.weight * row[j] * row[j]
    weight = rotate_in(factor, chosen, rank, work, summary.weight)
    pick, best = -1, 0.0
    for j in range(len(factor)):
        gained = weight * row[j] * row[j]
        if gained > max(_floor(summary, moments, j, ridge), best * scale[j]):
            pick, best = j, gained / scale[j]
    if pick < 0:
        for j in range(len(factor), row.size):
            left[j] += weight * row[j] * row[j]
        return rank
    for j in range(row.size):
        factor[rank, j] = row[j] / row[pick]
    work[PIVOTS, rank], chosen[rank], left[pick] = best * scale[pick], pick, _CHOSEN
    return rank + 1


@helper
def _dot(a: Floats, b: Floats) -> float:
    sums = wide(0.0)
    for j in range(0, a.size, LANES):
        sums = sums + load(a, j) * load(b, j)
    return total(sums)


@subroutine
def substitute(scratch: Any, rank: int) -> None:
    """Find the solutions of least norm, with the features scaled to unit length.

    `vectors` has a row for each target, and then room for the null directions.
    """
    factor, chosen, work, vectors = scratch
    n, width, roots = len(factor), factor.shape[1], work[ROW]
    n_targets = count = len(vectors) - n
    for j in range(width):
        roots[j] = sqrt(work[SCALE, j]) if j < n else 0.0
    for column in range(n + n_targets):
        if column < n and (work[LEFT, column] == _CHOSEN or roots[column] == 0.0):
            continue
        vector = vectors[count if column < n else column - n]
        for j in range(width):
            vector[j] = -1.0 if j == column else 0.0
        for k in range(rank - 1, -1, -1):
            vector[chosen[k]] = -_dot(factor[k], vector)
        for j in range(width):
            vector[j] *= roots[j] / (roots[column] if column < n else 1.0)
        for k in range(n_targets, count):  # Gram-Schmidt
            _subtract(vector, _dot(vector, vectors[k]), vectors[k], 0)
        length = sqrt(_dot(vector, vector))
        for j in range(width):
            unit = length if column < n else roots[j]
            vector[j] = vector[j] / unit if unit else 0.0
        count += column < n


@Kernel
def predict_and_gather(matrix: Stored, feed: In, log: Out, room: Out) -> None:
    """Add rows one by one, and log what the solution was just before each.

    ``log[row, target]`` gets the prediction, then the mean squares of the residuals and
    of the centred targets, then the targets' mean. A row costs O(n^2) where the factor
    can be updated, and O(n^3) where it must be made afresh. `room` holds the state, a
    buffer for one row, and the scratch.
    """
    X, (Y, weights), (state, buffer, scratch) = matrix[0], feed, room
    summary, moments, products = state[0][0], state[1], state[2]
    factor, chosen, work, vectors = scratch
    n, row = X.shape[1], work[ROW]
    rank, is_firm = 0, False
    for i in range(len(X)):
        is_fresh = not is_firm
        weight = summary.unit * summary.growth * (weights[i] if weights.size else 1.0)
        if summary.has_intercept:
            weight *= summary.weight / (summary.weight + weight)
        while True:
            if is_fresh:
                rank = factorise(state, scratch)
                substitute(scratch, rank)
                is_firm = _is_firm(chosen, rank, work)
                # A penalty that does not fade with the rows is no update of rank one.
                is_firm = is_firm and (summary.alpha == 0.0 or summary.growth == 1.0)
            for j in range(row.size):
                value = X[i, j] if j < n else Y[i, j - n] if j < n + Y.shape[1] else 0.0
                centred = (value - moments[0, j]) - moments[1, j]
                row[j] = centred if summary.has_intercept else value
            for t in range(Y.shape[1]):
                level = summary.has_intercept * moments[0, n + t]
                log[i, t, 0] = level + _dot(row, vectors[t])
                log[i, t, 1] = work[LEFT, n + t] / summary.weight
                log[i, t, 2] = moments[2, n + t] / summary.weight
                log[i, t, 3] = moments[0, n + t]
            left_weight = rotate_in(factor, chosen, rank, work, weight)
            is_new = _has_new_direction(work, n, weight)
            if is_fresh or not is_new:
                break
            is_fresh = True
        for t in range(Y.shape[1]):
            if not is_fresh:
                log[i, t, 0] = Y[i, t] - row[n + t]
            work[LEFT, n + t] += left_weight * row[n + t] * row[n + t]
        centre_row(X, feed, state, buffer, i, 0)
        add_buffer(products, buffer, 1)
        is_firm = is_firm and not (is_new or left_weight < _FIRM_PIVOT * weight)


@helper
def _is_firm(chosen: Any, rank: int, work: Any) -> bool:
    weak = 0
    for k in range(rank):
        weak += work[PIVOTS, k] < _FIRM_PIVOT * work[SCALE, chosen[k]]
    return weak == 0


@helper
def _has_new_direction(work: Any, n: int, weight: float) -> bool:
    new = 0
    for j in range(n):
        new += weight * work[ROW, j] * work[ROW, j] > _NEW_DIRECTION * work[SCALE, j]
    return new > 0
