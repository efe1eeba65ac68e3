"""What every safeguarded step needs of a sparse feature, in 16 bytes.

Speed on wide rows depends on little but that size. A row of `hot` has the coefficient,
and then one word for two scales, neither of which needs many digits: the `pull`, which
is ``metric * centre``, to nine, and in the lowest bits the metric, to three. The metric
is stored as its difference (xor) from a newcomer's, so that a row of zeros is ready for
a feature that has never been seen.
"""

from typing import Any

import numpy as np
from numba import uint64

from .._types import Floats
from .compiling import helper
from .simd import (
    LANES,
    add_product,
    fma,
    from_bits,
    gather_pairs,
    item,
    load,
    prefetch,
    store,
    to_bits,
    total,
    wide,
)

COLUMNS_IN_CACHE = 1 << 15  # with more, it pays to prefetch them
_METRIC_BITS = 21  # a sign, an exponent, and nine more
_SHIFT, _PULL_MASK = 64 - _METRIC_BITS, -(1 << _METRIC_BITS)


@helper
def measure(values: Any, columns: Any, hot: Any, usual: float, direction: Any) -> Any:
    """Return a row's products with the coefficients, the pulls and itself.

    `direction` receives the row's entries times their metrics.
    """
    dots = overlaps = squares = wide(0.0)
    full, flip = values.size & -LANES, to_bits(usual)
    for k in range(0, full, LANES):
        a, (coef, word) = load(values, k), gather_pairs(hot, columns, k)
        scaled = a * (word << _SHIFT ^ flip)
        store(direction, k, scaled)
        dots, squares = fma(a, coef, dots), fma(a, scaled, squares)
        overlaps = fma(a, word & _PULL_MASK, overlaps)
    dot = overlap = square = 0.0
    for k in range(uint64(full), uint64(values.size)):
        entry, bits = item(values, k), to_bits(item(hot, 2 * columns[k] + 1))
        direction[k] = entry * from_bits(bits << _SHIFT ^ flip)
        dot = fma(entry, item(hot, 2 * columns[k]), dot)
        overlap = fma(entry, from_bits(bits & _PULL_MASK), overlap)
        square = fma(entry, direction[k], square)
    return dot + total(dots), overlap + total(overlaps), square + total(squares)


@helper
def push(columns: Any, later: Any, hot: Any, length: float, direction: Any) -> None:
    """Add `length` times a row's direction to the coefficients."""
    for k in range(uint64(columns.size)):
        if len(hot) > COLUMNS_IN_CACHE:
            prefetch(hot, 2 * later[k])
        add_product(hot, 2 * columns[k], length, item(direction, k))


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
