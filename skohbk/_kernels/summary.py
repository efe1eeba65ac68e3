"""Add rows to the weighted means and centred cross-products of ``[X, y]``.

By Welford's method, each row adds the outer product of one vector with itself. A few
dozen of those go into a buffer, and are added in their order to tiles held in
registers, so that where a batch ends changes no bit of the result.

Vectors hold the features, then the targets, then zeros. `products` has a row for each
feature, valid from the diagonal on. The mean is kept in two parts, `mean` and what
rounding left out of it, or it would stop following a long stream of timestamps.
The buffer is laid out in strips of four columns, so that a tile reads it in order.
"""

from math import sqrt
from typing import Any

from .._types import Floats
from .compiling import In, Kernel, Out, Stored, helper
from .simd import LANES, add_product, fma, item, load, prefetch, shifted, store, view

TILE_ROWS, TILE_COLUMNS = 4, 2 * LANES  # eight vector registers, half of AVX2's


@Kernel
def gather(matrix: Stored, feed: In, state: Out, buffer: Out) -> None:
    """Add all rows. `feed` has their targets, flattened, and any weights.

    `state` is the summary's record, `moments` and `products`.
    """
    n_rows = len(matrix[0])
    for start in range(0, n_rows, len(buffer)):
        count = len(buffer) if start + len(buffer) < n_rows else n_rows - start
        for k in range(count):
            centre_row(matrix[0], feed, state, buffer, start + k, k)
        add_buffer(state[2], buffer, count)


@helper
def centre_row(
    X: Any, feed: Any, state: Any, buffer: Any, row: int, place: int
) -> None:
    """Update the means and squares, and put the row's vector in the buffer."""
    (Y, weights), summary, moments = feed, state[0][0], state[1]
    n, n_targets, earlier = X.shape[1], Y.size // X.shape[0], summary.weight
    summary.unit *= summary.growth
    weight = summary.unit * (item(weights, row) if weights.size else 1.0)
    summary.weight += weight
    summary.rows += 1.0
    share = weight / summary.weight
    root, (height, width) = sqrt(share * earlier), buffer.shape
    features = view(X, row * n, n)
    targets = view(Y, row * n_targets, n_targets)
    for j in range(0, n + n_targets, LANES):
        prefetch(X, (row + height) * n + j)
        if j + LANES <= n:
            value = load(features, j)
        else:
            value = shifted(features, j) + shifted(targets, j - n)
        mean, rest = load(moments, j), load(moments, width + j)
        gap = (value - mean) - rest
        move = fma(share, gap, rest)
        store(moments, j, mean + move)
        store(moments, width + j, move - ((mean + move) - mean))
        store(buffer, j * height + place * LANES, root * gap)
        add_product(moments, 2 * width + j, root * gap, root * gap)


@helper
def add_buffer(products: Any, buffer: Any, count: int) -> None:
    """Add the outer products of the buffer's first `count` rows."""
    height, width = buffer.shape
    for i in range(0, len(products), TILE_ROWS):
        for j in range(i, width - TILE_COLUMNS + 1, TILE_COLUMNS):
            corner = i * width + j
            a, b = _pair(products, corner), _pair(products, corner + width)
            c = _pair(products, corner + 2 * width)
            d = _pair(products, corner + 3 * width)
            for k in range(0, count * LANES, LANES):
                down, left = i * height + k, j * height + k
                right = left + LANES * height
                across = load(buffer, left), load(buffer, right)
                a = _add(a, item(buffer, down), across)
                b = _add(b, item(buffer, down + 1), across)
                c = _add(c, item(buffer, down + 2), across)
                d = _add(d, item(buffer, down + 3), across)
            _put(products, corner, a)
            _put(products, corner + width, b)
            _put(products, corner + 2 * width, c)
            _put(products, corner + 3 * width, d)


@helper
def _pair(array: Floats, place: int) -> Any:
    return load(array, place), load(array, place + LANES)


@helper
def _add(sums: Any, factor: float, across: Any) -> Any:
    return fma(factor, across[0], sums[0]), fma(factor, across[1], sums[1])


@helper
def _put(array: Floats, place: int, pair: Any) -> None:
    store(array, place, pair[0])
    store(array, place + LANES, pair[1])
