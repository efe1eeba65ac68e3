"""Compile kernels with Numba: lazily, once per dtype, and cached where possible."""

import hashlib
import inspect
import logging
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from types import FunctionType
from typing import Annotated, Any

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba.core import event
from numba.extending import intrinsic, register_jitable

from ._types import Floats

# Marks the arrays that a kernel writes to. It takes all others as read-only.
Out = Annotated[Floats, "written to"]

# Kernels allocate nothing. Numba has no public way to say so, and would otherwise count
# references to every row, which takes longer than a step on ten features.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

# What else Numba reads from the environment that shapes the machine code.
_COMPILER_SETTINGS = (
    "OPT",
    "CPU_FEATURES",
    "ENABLE_AVX",
    "LOOP_VECTORIZE",
    "SLP_VECTORIZE",
    "BOUNDSCHECK",
)

# A function that kernels call. It sums in the order written. Python can call it too.
helper = register_jitable(forceinline=True, fastmath={"contract"}, **_OPTIONS)
# The same for a loop whose sums may be reordered, so that it can be vectorised.
# Full fastmath would also delete the checks for NaN.
vectorised = register_jitable(
    forceinline=True, fastmath={"reassoc", "contract"}, **_OPTIONS
)


@intrinsic
def prefetch(_: object, table: Any, row: Any) -> object:
    """Start loading a row of a C-ordered table into the cache."""

    def generate(context: Any, builder: Any, signature: object, values: Any) -> None:
        array = context.make_array(table)(context, builder, values[0])
        width = builder.extract_value(array.shape, 1)
        place = builder.gep(array.data, [builder.mul(values[1], width)])
        address = builder.bitcast(place, ir.IntType(8).as_pointer())
        # For reading, into all levels of the cache, as data.
        arguments = [address, *map(ir.IntType(32), (0, 3, 1))]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in arguments])
        function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        builder.call(function, arguments)

    return numba.void(table, numba.int64), generate


def kernel(function: Callable[..., object], nogil: bool = True) -> Callable[..., Any]:
    """Decorate a function, which is then compiled when it is first called.

    Only its first two arguments may differ in type from call to call.
    """
    parameters = inspect.signature(function).parameters.values()
    variants: dict[object, Callable[..., object]] = {}

    @wraps(function)
    def call(*arguments: Any) -> object:
        key = arguments[0].dtype, arguments[1] is None or arguments[1].dtype
        if key not in variants:
            signature = tuple(map(_numba_type, parameters, arguments))
            variants[key] = _compile(function, signature, nogil)
        return variants[key](*arguments)

    return call


def _numba_type(parameter: inspect.Parameter, value: object) -> object:
    if isinstance(value, np.ndarray):
        readonly = parameter.annotation != Out
        return numba.types.Array(
            numba.from_dtype(value.dtype), value.ndim, "C", readonly
        )
    return numba.float64 if parameter.annotation is float else numba.typeof(value)


def _compile(
    function: Callable[..., object], signature: tuple[object, ...], nogil: bool
) -> Callable[..., object]:
    # Numba names cache files by __qualname__, and checks only the function's own file.
    # With everything that shapes the machine code in the name, no file is ever stale,
    # and processes that write one at the same time write the same.
    digest = hashlib.sha256(f"{_surroundings()}{signature}".encode()).hexdigest()
    named = FunctionType(function.__code__, function.__globals__)
    named.__qualname__ = f"{function.__name__}_{digest[:16]}"
    options = {"nogil": nogil, **_OPTIONS}
    with event.install_listener("numba:compile", _Announcer()):
        try:
            try:
                return numba.njit(signature, cache=True, **options)(named)
            except Exception:  # a damaged file can make unpickling raise anything
                numba.njit(cache=True, **options)(
                    named
                ).recompile()  # empties the index
                return numba.njit(signature, cache=True, **options)(named)
        except (RuntimeError, OSError):  # no writable cache folder, or a full disk
            return numba.njit(signature, **options)(named)


@cache
def _surroundings() -> str:
    """Return the sources of all kernels, the compiler's settings and the processor."""
    package = Path(__file__).parent
    patterns = ("_jit.py", "_types.py", "_data/*.py", "_learners/*.py", "*/records.py")
    files = sorted(file for pattern in patterns for file in package.glob(pattern))
    processor = numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name()
    settings = [getattr(numba.config, name, None) for name in _COMPILER_SETTINGS]
    sources = [file.read_bytes() for file in files]
    return f"{sources}{numba.__version__}{processor}{settings}"


class _Announcer(event.Listener):
    """Says why the call is slow, the first time that the cache lacks a kernel."""

    has_spoken = False

    def on_start(self, _: object) -> None:
        if not _Announcer.has_spoken:
            _Announcer.has_spoken = True
            logging.getLogger("skohbk").warning(
                "skohbk is compiling for this machine. That takes a few seconds, once."
            )

    def on_end(self, _: object) -> None:
        pass
