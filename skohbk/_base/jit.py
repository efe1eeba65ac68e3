"""Compile kernels with Numba: lazily, once per dtype, and cached where possible."""

import hashlib
import inspect
import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import cache, wraps
from types import FunctionType
from typing import Annotated, Any, TypeVar

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba.core import event
from numba.extending import intrinsic, register_jitable

from .types import Floats

_PACKAGE = __name__.split(".")[0] + "."

# Marks the arrays that a kernel writes to. It takes all others as read-only.
Out = Annotated[Floats, "written to"]
_State = TypeVar("_State")
Shared = Annotated[Sequence[_State], "written to"]  # see `State.shared`

# Kernels allocate nothing. Numba has no public way to say so, and would otherwise count
# references to every row, which takes longer than a step on ten features.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

# Checking the arguments' types takes twice as long as a step on 50 features. The tests
# do check, since a kernel would misread an array that is not C-ordered.
CHECKS_TYPES = False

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
def _prefetch(_: object, table: Any, row: Any) -> object:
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


# Python cannot call an intrinsic, and runs the kernels itself under NUMBA_DISABLE_JIT.
prefetch = (lambda table, row: None) if numba.config.DISABLE_JIT else _prefetch


def kernel(function: Callable[..., object], nogil: bool = True) -> Callable[..., Any]:
    """Decorate a function, which is then compiled when it is first called.

    Only its first two arguments may differ in type from call to call. Without `nogil`,
    no other thread runs meanwhile, so not even a fork can find its work half done.
    """
    parameters = inspect.signature(function).parameters.values()
    variants: dict[object, Any] = {}

    @wraps(function)
    def call(*arguments: Any) -> object:
        second = arguments[1]
        key = arguments[0].dtype, second is None or second.dtype
        variant = variants.get(key)
        if variant is None:
            signature = tuple(map(_numba_type, parameters, arguments))
            variant = _compile(function, signature, nogil)
            if not (CHECKS_TYPES or numba.config.DISABLE_JIT):
                variant = variant.get_overload(signature)
            variants[key] = variant
        return variant(*arguments)

    return call


def _numba_type(parameter: inspect.Parameter, value: object) -> object:
    if isinstance(value, np.ndarray):
        readonly = "written to" not in getattr(parameter.annotation, "__metadata__", ())
        return numba.types.Array(
            numba.from_dtype(value.dtype), value.ndim, "C", readonly
        )
    return numba.float64 if parameter.annotation is float else numba.typeof(value)


def _compile(
    function: Callable[..., object], signature: tuple[object, ...], nogil: bool
) -> Any:
    # Numba names cache files by __qualname__, and checks only the function's own file.
    # With everything that shapes the machine code in the name, no file is ever stale,
    # and processes that write one at the same time write the same.
    key = f"{sorted(set(_ingredients(function)))}{_surroundings()}{signature}{nogil}"
    digest = hashlib.sha256(key.encode()).hexdigest()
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


def _ingredients(value: Any) -> Iterator[str]:
    """Yield the source files and constants that go into compiling a global."""
    if isinstance(value, np.ndarray):
        yield repr(value.tolist())
    elif not callable(value):
        yield repr(value) if isinstance(value, int | float | tuple) else ""
    elif getattr(value, "__module__", "").startswith(_PACKAGE):
        yield _digest(value.__module__)
        if isinstance(value, FunctionType):
            for name in value.__globals__.keys() & value.__code__.co_names:
                yield from (name + one for one in _ingredients(value.__globals__[name]))


@cache
def _digest(module_name: str) -> str:
    module: Any = sys.modules[module_name]  # whose loader can also read a zip file
    return hashlib.sha256(module.__spec__.loader.get_data(module.__file__)).hexdigest()


@cache
def _surroundings() -> str:
    """Return this file's options, the compiler's settings and the processor."""
    processor = numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name()
    settings = [getattr(numba.config, name, None) for name in _COMPILER_SETTINGS]
    return f"{_digest(__name__)}{numba.__version__}{processor}{settings}"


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
