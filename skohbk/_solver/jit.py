"""Compile kernels with Numba: lazily, once per dtype, cached where possible."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

# Full fastmath would let the compiler delete the NaN checks.
_OPTIONS = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}

helper = register_jitable(forceinline=True, _nrt=False, **_OPTIONS)

VECTOR = types.float64[::1]
INDEX = types.int64


def readonly(dtype: Any, ndim: int = 1) -> types.Array:
    """Return the Numba type of a C-ordered input, which writable arrays match too."""
    return types.Array(numba.from_dtype(np.dtype(dtype)), ndim, "C", readonly=True)


@cache
def compiled(function: Callable[..., Any], *signature: Any) -> Callable[..., Any]:
    """Compile `function` for one signature. It must not allocate arrays."""
    options = {"nogil": True, "_nrt": False, "no_cfunc_wrapper": True, **_OPTIONS}
    try:
        return numba.njit(signature, cache=True, **options)(function)
    except (RuntimeError, OSError):  # no writable cache folder, or a full disk
        return numba.njit(signature, **options)(function)


@intrinsic
def prefetch(typing_context: Any, array: Any, offset: Any) -> Any:
    """Start loading the element `offset` places into `array`. Never faults."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        call = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(call, [address, flag(0), flag(3), flag(1)])

    return types.void(array, offset), generate
