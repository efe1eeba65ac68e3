"""Add rows to the weighted means and centred cross-products of ``[X, y]``.

By Welford's method, each row adds the outer product of one vector with itself. A few
dozen of those go into a buffer, and are added in their order to tiles held in
registers, so that where a batch ends changes no bit of the result.

Vectors hold the features, then the targets, then zeros. `products` has a row for each
feature, valid from the diagonal on. The mean is kept in two parts, `mean` and what
rounding left out of it, or it would stop following a long stream of timestamps.
"""

from math import sqrt
from typing import Any

from .._types import Floats
from .compiling import Fields, Kernel, Out, Stored, helper, subroutine
from .simd import LANES, add_product, fma, load, prefetch, store, wide
from .step import TINY

TILE_ROWS, TILE_COLUMNS = 4, 2 * LANES  # eight vector registers, half of AVX2's
# To forget, each row weighs more than the last. At this weight, all is scaled back.
_LARGEST_UNIT = 2.0**32
_FAINTEST = 1e-270  # silence fades the features no further, so the model outlasts it


@Kernel
def gather(
    X: Stored,
    Y: Floats,
    weights: Floats,
    summary_fields: Fields,
    moments: Out,
    products: Out,
    buffer: Out,
) -> None:
    """Add all rows."""
    position = 0
    while position < len(X):
        count = centre_rows(
            X, Y, weights, summary_fields[0], moments, buffer, position, len(X)
        )
        add_buffer(summary_fields[0], moments, products, buffer, count, X.shape[1])
        position += count


@subroutine
def centre_rows(
    X: Any,
    Y: Any,
    weights: Any,
    summary: Any,
    moments: Any,
    buffer: Any,
    start: int,
    stop: int,
) -> int:
    """Update the means and squares, fill the buffer, and return its number of rows."""
    n, n_targets, count = X.shape[1], Y.shape[1], 0
    while start + count < stop and count < len(buffer) and summary.unit < _LARGEST_UNIT:
        row, out = start + count, buffer[count]
        summary.unit *= summary.growth
        weight = summary.unit * (weights[row] if weights.size else 1.0)
        earlier = summary.weight
        summary.weight += weight
        summary.rows += 1.0
        share = weight / summary.weight
        by = (share, sqrt(share * earlier))
        for j in range(0, n - n % LANES, LANES):
            prefetch(X, (row + len(buffer)) * n + j)
            _centre(load(wide(0.0), X, row * n + j), j, moments, out, by)
        for j in range(n - n % LANES, n + n_targets):
            if j < n:
                value = load(0.0, X, row * n + j)
            else:
                value = load(0.0, Y, row * n_targets + j - n)
            _centre(value, j, moments, out, by)
        count += 1
    return count


@helper
def _centre(value: Any, j: int, moments: Floats, out: Floats, by: Any) -> None:
    width, (share, root) = moments.shape[1], by
    mean, rest = load(value, moments, j), load(value, moments, width + j)
    gap = (value - mean) - rest
    move = fma(share, gap, rest)
    store(moments, j, mean + move)
    store(moments, width + j, move - ((mean + move) - mean))
    store(out, j, root * gap)
    add_product(moments, 2 * width + j, root * gap, root * gap)


@subroutine
def add_buffer(
    summary: Any, moments: Any, products: Any, buffer: Any, count: int, n: int
) -> None:
    """Add the outer products of the buffer's first `count` rows."""
    width, like = products.shape[1], wide(0.0)
    for i in range(0, len(products), TILE_ROWS):
        for j in range(i, width - TILE_COLUMNS + 1, TILE_COLUMNS):
            corner = i * width + j
            a, b = _pair(products, corner), _pair(products, corner + width)
            c = _pair(products, corner + 2 * width)
            d = _pair(products, corner + 3 * width)
            for row in range(0, count * width, width):
                across = (
                    load(like, buffer, row + j),
                    load(like, buffer, row + j + LANES),
                )
                a = _add(a, load(0.0, buffer, row + i), across)
                b = _add(b, load(0.0, buffer, row + i + 1), across)
                c = _add(c, load(0.0, buffer, row + i + 2), across)
                d = _add(d, load(0.0, buffer, row + i + 3), across)
            _put(products, corner, a)
            _put(products, corner + width, b)
            _put(products, corner + 2 * width, c)
            _put(products, corner + 3 * width, d)
    if summary.unit >= _LARGEST_UNIT:
        _fade(summary, moments, products, n)


@helper
def _pair(array: Floats, place: int) -> Any:
    return load(wide(0.0), array, place), load(wide(0.0), array, place + LANES)


@helper
def _add(sums: Any, factor: float, across: Any) -> Any:
    return fma(factor, across[0], sums[0]), fma(factor, across[1], sums[1])


@helper
def _put(array: Floats, place: int, pair: Any) -> None:
    store(array, place, pair[0])
    store(array, place + LANES, pair[1])


@helper
def _fade(summary: Any, moments: Any, products: Any, n: int) -> None:
    """Scale all weights back by a power of two, which rounds nothing."""
    width, factor, loudness = moments.shape[1], 1.0 / _LARGEST_UNIT, 0.0
    summary.unit *= factor
    summary.weight *= factor
    for j in range(n):
        loudness += load(0.0, moments, 2 * width + j)
    of_features = 1.0 if loudness < _FAINTEST else factor
    for j in range(3 * width):
        scale = 1.0 if j < 2 * width else of_features if j < 2 * width + n else factor
        _scale(moments, j, scale)
    for j in range(products.size):
        _scale(products, j, of_features)


@helper
def _scale(array: Floats, place: int, factor: float) -> None:
    value = factor * load(0.0, array, place)
    store(array, place, 0.0 if abs(value) < TINY else value)
