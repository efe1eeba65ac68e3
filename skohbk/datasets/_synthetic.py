"""Seeded streams of random measurements, drawn as they are needed."""

from collections.abc import Callable, Iterator
from math import inf
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.parameters import draw_seed, is_number
from .._base.types import Floats, Seed
from ._checks import check_count, check_signal

Batches = Iterator[tuple[Floats, Floats]]


def stream_uniform(
    signal: ArrayLike,
    n_samples: int | None = None,
    *,
    low: float = 0.0,
    batch_size: int = 1,
    noise: float = 0.0,
    random_state: Seed = None,
) -> Batches:
    """Stream rows with U[low, 1] entries, and ``y = X @ signal`` plus noise.

    A seed gives the same rows whatever the batch size and the noise.

    Parameters
    ----------
    signal : array-like of shape (n_features,)
        The true coefficients.
    n_samples : int, optional
        Total rows; endless by default.
    low : float, default=0.0
        Lower end of the entries, at most 1. The nearer 1, the more alike the rows.
    batch_size : int, default=1
        Rows in each batch; the last may be shorter.
    noise : float, default=0.0
        Standard deviation of Gaussian noise on ``y``.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the stream.

    Returns
    -------
    batches : generator of (X, y)
        Arrays of shape (batch_size, n_features) and (batch_size,).

    Examples
    --------
    >>> from skohbk.datasets import stream_uniform
    >>> [X.shape for X, y in stream_uniform([1.0, 2.0], 5, batch_size=3)]
    [(3, 2), (2, 2)]
    """
    if not (is_number(low) and -inf < low <= 1):
        raise ValueError(f"low must be a finite number <= 1, got {low!r}.")

    def draw(rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
        return rng.uniform(low, 1.0, shape)

    return _stream(draw, signal, n_samples, batch_size, noise, random_state)


def stream_gaussian(
    signal: ArrayLike,
    n_samples: int | None = None,
    *,
    batch_size: int = 1,
    noise: float = 0.0,
    random_state: Seed = None,
) -> Batches:
    """Stream rows with standard normal entries; otherwise as `stream_uniform`.

    Examples
    --------
    >>> from skohbk.datasets import stream_gaussian
    >>> X, y = next(stream_gaussian([1.0, 0.0], batch_size=4))
    >>> bool((y == X[:, 0]).all())
    True
    """
    draw = np.random.Generator.standard_normal
    return _stream(draw, signal, n_samples, batch_size, noise, random_state)


def stream_sphere(
    signal: ArrayLike,
    n_samples: int | None = None,
    *,
    batch_size: int = 1,
    noise: float = 0.0,
    random_state: Seed = None,
) -> Batches:
    """Stream rows uniform on the unit sphere; otherwise as `stream_uniform`.

    Examples
    --------
    >>> from skohbk.datasets import stream_sphere
    >>> X, y = next(stream_sphere([1.0, 2.0, 3.0], batch_size=2))
    >>> (X**2).sum(axis=1).round(12)
    array([1., 1.])
    """

    def draw(rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
        rows = rng.standard_normal(shape)
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        return rows

    return _stream(draw, signal, n_samples, batch_size, noise, random_state)


def _stream(
    draw: Callable[..., Any],
    signal: ArrayLike,
    n_samples: int | None,
    batch_size: int,
    noise: float,
    random_state: Seed,
) -> Batches:
    vector = check_signal(signal)
    check_count("batch_size", batch_size)
    if n_samples is not None:
        check_count("n_samples", n_samples, least=0)
    if not (is_number(noise) and 0 <= noise < inf):
        raise ValueError(f"noise must be a finite number >= 0, got {noise!r}.")
    seeds = np.random.SeedSequence(draw_seed(random_state)).spawn(2)
    row_rng, noise_rng = map(np.random.default_rng, seeds)

    def batches() -> Batches:
        left = inf if n_samples is None else n_samples
        while left > 0:
            size = int(min(batch_size, left))
            X = draw(row_rng, (size, vector.size))
            y = np.einsum("ij,j->i", X, vector)  # BLAS would round by batch size
            yield X, y + noise * noise_rng.standard_normal(size) if noise else y
            left -= size

    return batches()
