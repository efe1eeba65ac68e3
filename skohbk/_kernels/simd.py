"""Four-lane arithmetic and prefetching for the kernels.

The compiler's own vectoriser spends as long entering and leaving a loop as a row of
ten features takes, and may sum in a different order in each copy of the loop. Spelling
the lanes out is quicker, and fixes the rounding.

A loop body is written once, for a value `like` that is either `wide(...)` or a float:
`load` returns the same kind, and ``+``, ``-`` and ``*`` mix the two. Offsets count
elements from the start of a contiguous array of any shape, and are not checked.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_model,
    type_callable,
)

LANES = 4
LINE = 8  # doubles in a cache line
READ_AHEAD = 256  # elements: enough to cover the latency of memory

_INT, _LONG = ir.IntType(32), ir.IntType(64)
_DOUBLE = ir.DoubleType()
_VECTOR = ir.VectorType(_DOUBLE, LANES)


class _WideType(types.Type):
    def __init__(self) -> None:
        super().__init__("skohbk_wide")


_WIDE = _WideType()


@register_model(_WideType)
class _WideModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _widen(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    single = builder.insert_element(_VECTOR(ir.Undefined), value, _INT(0))
    return builder.shuffle_vector(single, single, ir.VectorType(_INT, LANES)(None))


def _address(context: Any, builder: Any, array_type: Any, args: Any, to: Any) -> Any:
    """Point at a value of type `to`, given an array and an offset in `args`."""
    data = context.make_array(array_type)(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), to.as_pointer())


@intrinsic
def wide(typing_context: Any, value: Any) -> Any:
    """Return `value` in every lane."""
    return _WIDE(types.float64), lambda _, builder, __, args: _widen(builder, args[0])


@intrinsic
def total(typing_context: Any, value: Any) -> Any:
    """Return the sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, c, d = (builder.extract_element(args[0], _INT(k)) for k in range(LANES))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(_WIDE), generate


@intrinsic
def load(typing_context: Any, like: Any, array: Any, offset: Any) -> Any:
    """Read as many elements as `like` has lanes, in double precision."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        stored = context.get_data_type(array.dtype)
        if like == _WIDE:
            stored = ir.VectorType(stored, LANES)
        address = _address(context, builder, array, args[1:], stored)
        value = builder.load(address, align=array.dtype.bitwidth // 8)
        wanted = context.get_value_type(like)
        return value if stored == wanted else builder.fpext(value, wanted)

    return like(like, array, types.int64), generate


@intrinsic
def gather_pairs(typing_context: Any, like: Any, pairs: Any, rows: Any, at: Any) -> Any:
    """Read both columns of ``pairs[rows[at:]]``, a row for each lane of `like`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def fetch(array: Any, value: Any, offset: Any, kind: Any) -> Any:
            address = _address(context, builder, array, (value, offset), kind)
            return builder.load(address, align=array.dtype.bitwidth // 8)

        def read(lane: int) -> Any:
            place = builder.add(args[3], _LONG(lane))
            row = fetch(rows, args[2], place, ir.IntType(rows.dtype.bitwidth))
            offset = builder.shl(builder.sext(row, _LONG), _LONG(1))
            return fetch(pairs, args[1], offset, ir.VectorType(_DOUBLE, 2))

        def mix(a: Any, b: Any, *picks: int) -> Any:
            return builder.shuffle_vector(a, b, ir.VectorType(_INT, LANES)([*picks]))

        if like == _WIDE:
            even, odd = (mix(read(k), read(k + 2), 0, 1, 2, 3) for k in (0, 1))
            columns = [mix(even, odd, k, k + 4, k + 2, k + 6) for k in (0, 1)]
        else:
            columns = [builder.extract_element(read(0), _INT(k)) for k in (0, 1)]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(like, 2)(like, pairs, rows, types.int64), generate


@intrinsic
def rewired(typing_context: Any, value: Any, keep: Any, shift: Any, flip: Any) -> Any:
    """Return ``(bits & keep) << shift ^ flip`` for the bits of each lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = ir.VectorType(_LONG, LANES) if value == _WIDE else _LONG
        terms = [builder.bitcast(term, _DOUBLE) for term in args[1:]]
        terms = [_widen(builder, term) if value == _WIDE else term for term in terms]
        bits, keep, shift, flip = (builder.bitcast(v, whole) for v in (args[0], *terms))
        bits = builder.xor(builder.shl(builder.and_(bits, keep), shift), flip)
        return builder.bitcast(bits, args[0].type)

    return value(value, types.int64, types.int64, types.int64), generate


@intrinsic
def where_equal(typing_context: Any, a: Any, b: Any, value: Any) -> Any:
    """Return `value` in each lane in which `a` equals `b`, and zero in the others."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right, kept = (_widen(builder, v) if a == _WIDE else v for v in args)
        is_equal = builder.fcmp_ordered("==", left, right)
        return builder.select(is_equal, kept, kept.type(None))

    return a(a, types.float64, types.float64), generate


@intrinsic
def store(typing_context: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write the lanes of `value` to an array of doubles."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, args, args[2].type), 8)

    return types.void(array, types.int64, value), generate


@intrinsic
def prefetch(typing_context: Any, array: Any, offset: Any) -> Any:
    """Start loading an element into the cache. Never faults."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, array, args, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        call = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(call, [address, _INT(0), _INT(3), _INT(1)])

    return types.void(array, types.int64), generate


@intrinsic
def fma(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """Return ``a * b + c``, in one instruction where the processor has it."""
    signature = (_WIDE if _WIDE in (a, b, c) else types.float64)(a, b, c)
    return signature, lambda _, builder, __, args: _fused(builder, *args)


def _fused(builder: Any, *args: Any) -> Any:
    kind, name = _DOUBLE, "llvm.fmuladd.f64"
    if any(value.type == _VECTOR for value in args):
        args = tuple(_widen(builder, value) for value in args)
        kind, name = _VECTOR, f"llvm.fmuladd.v{LANES}f64"
    function = ir.FunctionType(kind, [kind] * 3)
    call = cgutils.get_or_insert_function(builder.module, function, name)
    return builder.call(call, args)


@intrinsic
def add_product(typing_context: Any, array: Any, offset: Any, a: Any, b: Any) -> Any:
    """Add ``a * b`` to as many doubles as `b` has lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, array, args, args[3].type)
        old = builder.load(address, align=8)
        builder.store(_fused(builder, *args[2:], old), address, 8)

    return types.void(array, types.int64, a, b), generate


@intrinsic
def to_bits(typing_context: Any, value: Any) -> Any:
    """Return a float's bit pattern."""
    signature = types.int64(types.float64)
    return signature, lambda _, builder, __, args: builder.bitcast(*args, _LONG)


@intrinsic
def from_bits(typing_context: Any, bits: Any) -> Any:
    """Return the float with a bit pattern."""
    signature = types.float64(types.int64)
    return signature, lambda _, builder, __, args: builder.bitcast(*args, _DOUBLE)


def _define_operator(function: Any, instruction: str) -> None:
    pairs = (_WIDE, _WIDE), (_WIDE, types.float64), (types.float64, _WIDE)
    type_callable(function)(lambda _: lambda a, b: _WIDE if (a, b) in pairs else None)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*(_widen(builder, one) for one in args))

    for pair in pairs:
        lower_builtin(function, *pair)(generate)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
