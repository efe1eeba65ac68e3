"""Four-lane arithmetic and prefetching for the kernels.

The compiler's own vectoriser spends as long entering and leaving a loop as a row of
ten features takes, and may sum in a different order in each copy of the loop. Spelling
the lanes out is quicker, and fixes the rounding.

A wide value has a double in each lane. ``+``, ``-`` and ``*`` mix it with floats, and
``&``, ``^`` and ``<<`` with an integer act on each lane's bits. The solver's own
vectors are padded with zeros to whole lanes; `padded` reads the user's as if they were.
Offsets count elements from the start of a contiguous array, and are not checked.

Each function here emits LLVM instructions. Kernels call it without the `builder`.
"""

import operator
from collections.abc import Callable
from functools import wraps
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
from numba.np.arrayobj import populate_array

LANES = 4
LINE = 8  # doubles in a cache line
READ_AHEAD = 256  # elements: enough to cover the latency of memory

_INT, _LONG, _DOUBLE = ir.IntType(32), ir.IntType(64), ir.DoubleType()
_VECTOR, _BITS = ir.VectorType(_DOUBLE, LANES), ir.VectorType(_LONG, LANES)
_EACH_LANE = _BITS([*range(LANES)])


class _WideType(types.Type):
    pass


_WIDE = _WideType("skohbk_wide")
register_model(_WideType)(lambda *key: models.PrimitiveModel(*key, _VECTOR))


def _returns(result: Any) -> Callable[[Any], Any]:
    """Make an intrinsic. `result` is its type, or gives that from the arguments'."""

    def define(emit: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            arguments = list(values)
            for k, kind in enumerate(signature.args):
                if isinstance(kind, types.Array):
                    arguments[k] = context.make_array(kind)(context, builder, values[k])
            return emit(builder, *arguments)

        @wraps(emit)
        def typed(_: Any, *kinds: Any) -> Any:
            kind = result if isinstance(result, types.Type) else result(*kinds)
            given = (types.int64 if isinstance(k, types.Integer) else k for k in kinds)
            return kind(*given), generate

        return intrinsic(typed)

    return define


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in args])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}")
    return builder.call(function, args)


def _widen(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    empty = ir.VectorType(value.type, LANES)(ir.Undefined)
    single = builder.insert_element(empty, value, _INT(0))
    return _mix(builder, single, single, 0, 0, 0, 0)


def _address(builder: Any, array: Any, offset: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(array.data, [offset]), kind.as_pointer())


def _load(builder: Any, array: Any, offset: Any, count: int = LANES) -> Any:
    kind = ir.VectorType(array.data.type.pointee, count)
    values = builder.load(_address(builder, array, offset, kind), align=1)
    return builder.fpext(values, ir.VectorType(_DOUBLE, count))


def _masked(builder: Any, vector: Any, offset: Any, mask: Any) -> Any:
    kind = ir.VectorType(vector.data.type.pointee, LANES)
    name = f"masked.load.v{LANES}{kind.element.intrinsic_name}.p0"
    arguments = _address(builder, vector, offset, kind), _INT(1), mask, kind(None)
    return builder.fpext(_call(builder, name, kind, *arguments), _VECTOR)


def _mix(builder: Any, a: Any, b: Any, *picks: int) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_INT, LANES)([*picks]))


def _fused(builder: Any, *args: Any) -> Any:
    if all(value.type == _DOUBLE for value in args):
        return _call(builder, "fmuladd.f64", _DOUBLE, *args)
    lanes = (_widen(builder, value) for value in args)
    return _call(builder, f"fmuladd.v{LANES}f64", _VECTOR, *lanes)


@_returns(_WIDE)
def wide(builder: Any, value: Any) -> Any:
    """Return `value` in every lane."""
    return _widen(builder, value)


@_returns(types.float64)
def total(builder: Any, lanes: Any) -> Any:
    """Return the sum of the lanes."""
    halves = builder.fadd(lanes, _mix(builder, lanes, lanes, 2, 3, 0, 1))
    return builder.fadd(*(builder.extract_element(halves, _INT(k)) for k in (0, 1)))


@intrinsic
def view(_: Any, array: Any, offset: Any, size: Any) -> Any:
    """Return `size` elements as a read-only vector, at far less cost than a slice."""
    kind = types.Array(array.dtype, 1, "C", readonly=True)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = context.make_array(array)(context, builder, values[0])
        part, step = context.make_array(kind)(context, builder), whole.itemsize
        first = builder.gep(whole.data, values[1:2])
        populate_array(part, first, values[2:], [step], step, None)
        return part._getvalue()

    return kind(array, types.int64, types.int64), generate


@_returns(types.float64)
def item(builder: Any, array: Any, offset: Any) -> Any:
    """Read one element, in double precision."""
    return builder.fpext(builder.load(builder.gep(array.data, [offset])), _DOUBLE)


@_returns(_WIDE)
def load(builder: Any, array: Any, offset: Any) -> Any:
    """Read a double into each lane."""
    return _load(builder, array, offset)


@_returns(_WIDE)
def padded(builder: Any, vector: Any, offset: Any) -> Any:
    """Do `load` at a multiple of the lanes, with zeros past the vector's end."""
    full = builder.and_(vector.nitems, _LONG(-LANES))
    left = _widen(builder, builder.sub(vector.nitems, full))
    mask = builder.icmp_signed("<", _EACH_LANE, left)
    is_inside = builder.icmp_signed("!=", offset, full)
    with builder.if_else(is_inside, likely=True) as (inside, at_end):
        with inside:
            whole = _load(builder, vector, offset), builder.block
        with at_end:
            part = _masked(builder, vector, offset, mask), builder.block
    lanes = builder.phi(_VECTOR)
    lanes.add_incoming(*whole)
    lanes.add_incoming(*part)
    return lanes


@_returns(_WIDE)
def shifted(builder: Any, vector: Any, offset: Any) -> Any:
    """Do `padded` at any offset, even a negative one. This is slower."""
    places = builder.add(_widen(builder, offset), _EACH_LANE)
    mask = builder.icmp_unsigned("<", places, _widen(builder, vector.nitems))
    return _masked(builder, vector, offset, mask)


@_returns(types.UniTuple(_WIDE, 2))
def gather_pairs(builder: Any, pairs: Any, rows: Any, offset: Any) -> Any:
    """Read both columns of ``pairs[rows[offset:]]``, a row for each lane."""

    def pair(lane: int) -> Any:
        row = builder.load(builder.gep(rows.data, [builder.add(offset, _LONG(lane))]))
        return _load(builder, pairs, builder.shl(builder.sext(row, _LONG), _LONG(1)), 2)

    even, odd = (_mix(builder, pair(k), pair(k + 2), 0, 1, 2, 3) for k in (0, 1))
    columns = [_mix(builder, even, odd, k, k + 4, k + 2, k + 6) for k in (0, 1)]
    return cgutils.pack_array(builder, columns)


@_returns(_WIDE)
def where_equal(builder: Any, lanes: Any, other: Any, value: Any) -> Any:
    """Return `value` in each lane that equals `other`, and zero in the rest."""
    is_equal = builder.fcmp_ordered("==", lanes, _widen(builder, other))
    return builder.select(is_equal, _widen(builder, value), _VECTOR(None))


@_returns(types.void)
def store(builder: Any, array: Any, offset: Any, value: Any) -> None:
    """Write a float, or all lanes, to an array of doubles."""
    builder.store(value, _address(builder, array, offset, value.type), 8)


@_returns(types.void)
def add_product(builder: Any, array: Any, offset: Any, a: Any, b: Any) -> None:
    """Add ``a * b`` to one double, or to one for each lane of `b`."""
    place = _address(builder, array, offset, b.type)
    builder.store(_fused(builder, a, b, builder.load(place, align=8)), place, 8)


@_returns(lambda *kinds: _WIDE if _WIDE in kinds else types.float64)
def fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """Return ``a * b + c``, in one instruction where the processor has it."""
    return _fused(builder, a, b, c)


@_returns(types.void)
def prefetch(builder: Any, array: Any, offset: Any) -> None:
    """Start loading an element into the cache. Never faults."""
    place = _address(builder, array, offset, ir.IntType(8))
    _call(builder, "prefetch.p0", ir.VoidType(), place, _INT(0), _INT(3), _INT(1))


@_returns(types.int64)
def to_bits(builder: Any, value: Any) -> Any:
    """Return a float's bit pattern."""
    return builder.bitcast(value, _LONG)


@_returns(types.float64)
def from_bits(builder: Any, bits: Any) -> Any:
    """Return the float with a bit pattern."""
    return builder.bitcast(bits, _DOUBLE)


def _define_operator(function: Any, instruction: str, kind: Any, *pairs: Any) -> None:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = (builder.bitcast(_widen(builder, value), kind) for value in values)
        return builder.bitcast(getattr(builder, instruction)(*lanes), _VECTOR)

    type_callable(function)(lambda _: lambda a, b: _WIDE if (a, b) in pairs else None)
    for pair in pairs:
        lower_builtin(function, *pair)(generate)


_MIXED = (_WIDE, _WIDE), (_WIDE, types.float64), (types.float64, _WIDE)
_define_operator(operator.add, "fadd", _VECTOR, *_MIXED)
_define_operator(operator.sub, "fsub", _VECTOR, *_MIXED)
_define_operator(operator.mul, "fmul", _VECTOR, *_MIXED)
_define_operator(operator.and_, "and_", _BITS, (_WIDE, types.int64))
_define_operator(operator.xor, "xor", _BITS, (_WIDE, types.int64))
_define_operator(operator.lshift, "shl", _BITS, (_WIDE, types.int64))
