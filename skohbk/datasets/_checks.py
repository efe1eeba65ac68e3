"""Argument checks for the streams, made before the first batch is asked for."""

from typing import Any

import numpy as np

from .._base.errors import require_finite
from .._base.parameters import is_count
from .._base.types import Floats, Table


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Raise unless `value` is an integer of at least `least`."""
    if not is_count(value, least):
        raise ValueError(f"{name} must be an int >= {least}, got {value!r}.")


def check_signal(signal: Table, n_features: int | None = None) -> Floats:
    """Return a copy of `signal`: a finite vector, of length `n_features` if given."""
    if np.iscomplexobj(signal):
        raise ValueError("signal must be real, not complex.")
    vector = np.array(signal, np.float64)
    if vector.ndim != 1 or vector.size == 0 or n_features not in (None, vector.size):
        raise ValueError(
            f"signal must have shape ({n_features or 'n_features'},), "
            f"got {vector.shape}."
        )
    require_finite(vector, "signal")
    return vector
