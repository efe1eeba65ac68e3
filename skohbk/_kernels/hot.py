"""What every safeguarded step needs of a sparse feature, in 16 bytes.

Speed on wide rows depends on little but that size. A row of `hot` has the coefficient,
and then one word for two scales, neither of which needs many digits: the `pull`, which
is ``metric * centre``, to nine, and in the lowest bits the metric, to three. The metric
is stored as its difference (xor) from a newcomer's, so that a row of zeros is ready for
a feature that has never been seen.
"""

from typing import Any

import numpy as np
from numba import int64

from .._types import Floats
from .compiling import helper
from .simd import (
    LANES,
    add_product,
    fma,
    from_bits,
    gather_pairs,
    load,
    prefetch,
    rewired,
    store,
    to_bits,
    total,
    wide,
)
from .sparse import COLUMNS_IN_CACHE

_METRIC_BITS = 21  # a sign, an exponent, and nine more
_SHIFT, _PULL_MASK = 64 - _METRIC_BITS, -(1 << _METRIC_BITS)


@helper
def measure(matrix: Any, extent: Any, hot: Any, usual: float, direction: Any) -> Any:
    """Return a row's products with the coefficients, the pulls and itself.

    `direction` receives the row's entries times their metrics.
    """
    begin, end, zeros = int64(extent[0]), int64(extent[1]), wide(0.0)
    lanes, rest = (zeros, zeros, zeros), (0.0, 0.0, 0.0)
    row, full = (matrix[0], matrix[1], begin, direction), end - (end - begin) % LANES
    for k in range(begin, full, LANES):
        lanes = _add_products(lanes, row, k, hot, usual)
    for k in range(full, end):
        rest = _add_products(rest, row, k, hot, usual)
    dot, overlap, square = total(lanes[0]), total(lanes[1]), total(lanes[2])
    return rest[0] + dot, rest[1] + overlap, rest[2] + square


@helper
def _add_products(sums: Any, row: Any, k: int, hot: Any, usual: float) -> Any:
    data, indices, begin, direction = row
    entry, (coef, word) = load(sums[0], data, k), gather_pairs(sums[0], hot, indices, k)
    pull = rewired(word, _PULL_MASK, 0, 0)
    scaled = entry * rewired(word, -1, _SHIFT, to_bits(usual))
    store(direction, k - begin, scaled)
    dot, overlap = fma(entry, coef, sums[0]), fma(entry, pull, sums[1])
    return dot, overlap, fma(entry, scaled, sums[2])


@helper
def push(indices: Any, extent: Any, hot: Any, length: float, direction: Any) -> None:
    """Add `length` times a row's direction to the coefficients."""
    begin, end, soon = extent
    for k in range(begin, end):
        if len(hot) > COLUMNS_IN_CACHE:
            prefetch(hot, 2 * indices[soon + k - begin])
        add_product(hot, 2 * int64(indices[k]), length, direction[k - begin])


@helper
def set_metric(hot: Any, feature: int, metric: float, usual: float) -> float:
    """Store the metric of a feature that has no pull, and return it as stored."""
    hot[feature, 1] = from_bits((to_bits(metric) ^ to_bits(usual)) >> _SHIFT)
    return from_bits(to_bits(metric) >> _SHIFT << _SHIFT)


def short_metric(metric: Any) -> Any:
    """Return a metric with the digits that `hot` can hold."""
    return (np.asarray(metric).view(np.int64) >> _SHIFT << _SHIFT).view(float)


def encode(pull: Floats, metric: Floats, usual: float) -> Floats:
    """Return the words for pulls, rounded to the nearest, and for short metrics."""
    tags = (metric.view(np.int64) ^ np.float64(usual).view(np.int64)) >> _SHIFT
    return ((pull.view(np.int64) - _PULL_MASK // 2) & _PULL_MASK | tags).view(float)


def pull_of(words: Floats) -> Floats:
    """Return the pulls in some words."""
    return (words.view(np.int64) & _PULL_MASK).view(float)
