"""Made-up rows with a known signal."""

from typing import Any

import numpy as np
import scipy.sparse


def dense_problem(
    n_rows: int, n_features: int, low: float | None = None, noise: float = 0.0
) -> tuple[Any, Any, Any]:
    """Return X, y and the signal, for U[low, 1] rows or, by default, Gaussian ones."""
    rng, shape = np.random.default_rng(0), (n_rows, n_features)
    X = rng.normal(size=shape) if low is None else rng.uniform(low, 1, shape)
    signal = rng.normal(size=n_features)
    return X, X @ signal + noise * rng.normal(size=n_rows), signal


def sparse_problem(
    n_rows: int, n_features: int, per_row: int, noise: float = 0.0
) -> tuple[Any, Any, Any]:
    """Return X, y and the signal, with an entry in each of `per_row` column bands."""
    rng, band = np.random.default_rng(0), n_features // per_row
    columns = rng.integers(band, size=(n_rows, per_row)) + band * np.arange(per_row)
    pointers = per_row * np.arange(n_rows + 1, dtype=np.int32)
    arrays = (rng.normal(size=columns.size), columns.ravel().astype(np.int32), pointers)
    X = scipy.sparse.csr_matrix(arrays, shape=(n_rows, n_features))
    signal = rng.normal(size=n_features)
    return X, X @ signal + noise * rng.normal(size=n_rows), signal
