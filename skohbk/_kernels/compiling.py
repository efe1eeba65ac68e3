"""Compile kernels with Numba: lazily, once per dtype, and cached where possible."""

import hashlib
import inspect
import logging
from collections.abc import Callable
from functools import cache
from operator import attrgetter
from pathlib import Path
from types import FunctionType
from typing import Annotated, Any

import llvmlite.binding
import numba
from numba.core import event
from numba.extending import register_jitable

from .._types import Floats, Indices

# How a kernel annotates its arguments, besides int, float, and the read-only Floats
# and Indices. Arrays are C-ordered, and each role may also be a tuple of them.
Stored = Annotated[Any, "the user's arrays, in a tuple: first, read-only, of any dtype"]
In = Annotated[Any, "read-only"]
Out = Annotated[Any, "written to"]

# No fastmath: it would delete the NaN checks, and let rounding depend on where in a
# batch a row falls. No runtime: kernels do not allocate.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

_dtype_of = attrgetter("dtype")

helper = register_jitable(forceinline=True, **_OPTIONS)
subroutine = register_jitable(**_OPTIONS)


class Kernel:
    """Decorates a function, which is then compiled when it is first called."""

    def __init__(self, function: Any) -> None:
        self.function, self._compiled = function, dict[Any, Any]()
        parameters = inspect.signature(function).parameters.values()
        self._roles = [parameter.annotation for parameter in parameters]
        self._is_generic = self._roles[0] == Stored
        # A check takes longer than a small kernel, and the solver's arrays need none.
        self._is_trusting = all(role in (Out, int, float) for role in self._roles)

    def __call__(self, *arguments: Any) -> Any:
        """Run the machine code for these arguments."""
        checked, unchecked = self._variant(arguments)
        return (unchecked if self._is_trusting else checked)(*arguments)

    def unchecked(self, *arguments: Any) -> Callable[..., Any]:
        """Return the machine code itself, which trusts arguments to be like these."""
        return self._variant(arguments)[1]

    def _variant(self, arguments: tuple[Any, ...]) -> Any:
        key = self._is_generic and (*map(_dtype_of, arguments[0]),)
        if variant := self._compiled.get(key):
            return variant
        signature = tuple(map(_numba_type, self._roles, arguments))
        checked: Any = _compile(self.function, signature)
        [compiled] = checked.overloads.values()
        return self._compiled.setdefault(key, (checked, compiled.entry_point))


def _numba_type(role: Any, value: Any) -> Any:
    if role in (int, float):
        return numba.typeof(role())
    if isinstance(value, tuple):
        return numba.types.Tuple([_numba_type(role, item) for item in value])
    readonly = role in (Stored, In, Floats, Indices)
    return numba.types.Array(numba.from_dtype(value.dtype), value.ndim, "C", readonly)


def _compile(function: Any, signature: tuple[Any, ...]) -> Callable[..., Any]:
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "skohbk cannot run under NUMBA_DISABLE_JIT=1: its kernels use vector "
            "instructions that have no Python form. Unset the variable."
        )
    # Numba names cache files by __qualname__, and checks only the function's own file.
    # With everything that shapes the machine code in the name, no file is ever stale,
    # and processes that write one at the same time write the same.
    digest = hashlib.sha256(f"{_surroundings()}{signature}".encode()).hexdigest()
    named = FunctionType(function.__code__, function.__globals__)
    named.__qualname__ = f"{function.__name__}_{digest[:16]}"
    options = {"nogil": True, **_OPTIONS}
    with event.install_listener("numba:compile", _Announcer()):
        try:
            dispatcher = numba.njit(cache=True, **options)(named)
            try:
                dispatcher.compile(signature)
            except Exception:  # a damaged file can make unpickling raise anything
                dispatcher.recompile()  # empties the cache's index
                dispatcher.compile(signature)
        except (RuntimeError, OSError):  # no writable cache folder, or a full disk
            dispatcher = numba.njit(signature, **options)(named)
    dispatcher.disable_compile()
    return dispatcher


@cache
def _surroundings() -> str:
    """Return all kernel sources, the compiler's version and the processor."""
    files = sorted(Path(__file__).parent.glob("*.py"))
    processor = llvmlite.binding.get_host_cpu_name(), numba.config.CPU_NAME
    return f"{[file.read_bytes() for file in files]}{numba.__version__}{processor}"


class _Announcer(event.Listener):
    """Says why the call is slow, the first time that the cache lacks a kernel."""

    has_spoken = False

    def on_start(self, _: Any) -> None:
        if not _Announcer.has_spoken:
            _Announcer.has_spoken = True
            logging.getLogger("skohbk").warning(
                "skohbk is compiling for this machine. That takes a few seconds, once."
            )

    def on_end(self, _: Any) -> None:
        pass
