"""Compile kernels with Numba: lazily, once per dtype, cached where possible."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import register_jitable

# No fastmath: it would delete the NaN checks, and let rounding depend on where in a
# batch a row falls.
_OPTIONS = {"error_model": "numpy", "_nrt": False}

helper = register_jitable(forceinline=True, **_OPTIONS)

VECTOR = types.float64[::1]
INDEX = types.int64


def readonly(dtype: Any, ndim: int = 1) -> types.Array:
    """Return the Numba type of a C-ordered input, which writable arrays match too."""
    return types.Array(numba.from_dtype(np.dtype(dtype)), ndim, "C", readonly=True)


INPUT = readonly(np.float64)


@cache
def compiled(function: Callable[..., Any], *signature: Any) -> Callable[..., Any]:
    """Compile `function` for one signature. It must not allocate arrays."""
    options = {"nogil": True, "no_cfunc_wrapper": True, **_OPTIONS}
    try:
        return numba.njit(signature, cache=True, **options)(function)
    except (RuntimeError, OSError):  # no writable cache folder, or a full disk
        return numba.njit(signature, **options)(function)
