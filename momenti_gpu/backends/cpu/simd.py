"""Sixteen-lane vectors for Numba kernels.

The auto-vectoriser cannot keep values in registers across an outer loop, or turn a comparison into
a bit mask. These are plain LLVM vectors, so one source serves AVX2, AVX-512 and NEON. Indices are flat
offsets into C-contiguous arrays, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
Lanes: TypeAlias = Any
_INT32 = ir.IntType(32)


def aligned(count: int, dtype: type = np.float32) -> Any:
    """Scratch space on cache lines of its own."""
    spare: Any = np.zeros(count + 64, dtype)
    skip = 16 + -spare.ctypes.data % 64 // spare.itemsize
    return spare[skip : skip + count]


class Vector(types.Type):
    """The Numba type of sixteen lanes."""

    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"Vector({element})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """Tells Numba to hold one in an LLVM vector."""

    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.element).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of the item that the first two arguments name: an array and a flat index."""
    assert signature.args[0].layout == "C", "a flat index needs a C-contiguous array"
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [context.cast(builder, arguments[1], signature.args[1], types.intp)])


def _vector_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The same, as a pointer to sixteen items."""
    vector = context.get_value_type(Vector(signature.args[0].dtype))
    return builder.bitcast(_address(context, builder, signature, arguments), vector.as_pointer())


def _broadcast(builder: Any, scalar: Any) -> Any:
    """A vector with this value in every lane."""
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, LANES), None))


def _call(builder: Any, name: str, vector: Any, *others: Any, flags: tuple[str, ...] = ()) -> Any:
    """Calls one of LLVM's own vector functions."""
    suffix = "f32" if isinstance(vector.type.element, ir.FloatType) else "f64"
    kind = ir.FunctionType(vector.type, [vector.type] * (1 + len(others)))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}{suffix}")
    return builder.call(function, [vector, *others], fastmath=flags)


def _bits(builder: Any, flags: Any) -> Any:
    """A vector of flags as the low bits of an integer."""
    return builder.zext(builder.bitcast(flags, ir.IntType(LANES)), ir.IntType(64))


def _unary(result: Callable[[Any], Any], emit: Callable[..., Any]) -> Any:
    """An operation on one value. `result` maps its type to the result's, and `emit` writes the code."""

    def typed(typing: Any, value: Any) -> Any:
        return result(value)(value), lambda context, builder, _, arguments: emit(builder, *arguments)

    return intrinsic(typed)


def _binary(result: Callable[[Any], Any], emit: Callable[..., Any]) -> Any:
    """The same for two values."""

    def typed(typing: Any, left: Any, right: Any) -> Any:
        return result(left)(left, right), lambda context, builder, _, arguments: emit(builder, *arguments)

    return intrinsic(typed)


@intrinsic
def at(typing: Any, array: Any, index: Any) -> Any:
    """One item."""
    return array.dtype(array, index), lambda c, builder, s, a: builder.load(_address(c, builder, s, a))


@intrinsic
def is_float64(typing: Any, array: Any) -> Any:
    """A constant, so that the compiler drops the branch for the other type."""
    return types.boolean(array), lambda context, *_: context.get_constant(types.boolean, array.dtype == types.float64)


@intrinsic
def put(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Writes one item, converted to the array's dtype."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        item = context.cast(builder, arguments[2], value, array.dtype)
        builder.store(item, _address(context, builder, signature, arguments))

    return types.void(array, index, value), emit


@intrinsic
def set_bits(typing: Any, array: Any, index: Any, bits: Any) -> Any:
    """An atomic or."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        item = context.cast(builder, arguments[2], bits, array.dtype)
        builder.atomic_rmw("or", _address(context, builder, signature, arguments), item, "monotonic")

    return types.void(array, index, bits), emit


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Sixteen items from this index."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_vector_address(context, builder, signature, arguments), align=1)

    return Vector(array.dtype)(array, index), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Writes sixteen items from this index."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _vector_address(context, builder, signature, arguments), align=1)

    return types.void(array, index, value), emit


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Asks for an item's cache line, and does not wait for it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, arguments), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT32(0), _INT32(3), _INT32(1)])

    return types.void(array, index), emit


@intrinsic
def splat_like(typing: Any, array: Any, value: Any) -> Any:
    """The value in every lane, in the array's dtype."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _broadcast(builder, context.cast(builder, arguments[1], value, array.dtype))

    return Vector(array.dtype)(array, value), emit


def _resize(builder: Any, vector: Any, element: Any) -> Any:
    """Converts between float32 and float64 lanes."""
    convert = builder.fptrunc if isinstance(element, ir.FloatType) else builder.fpext
    return vector if vector.type.element == element else convert(vector, ir.VectorType(element, LANES))


@intrinsic
def resize_like(typing: Any, array: Any, vector: Any) -> Any:
    """The lanes in the array's dtype."""
    return Vector(array.dtype)(array, vector), lambda c, b, _, a: _resize(b, a[1], c.get_value_type(array.dtype))


def _total(builder: Any, vector: Any) -> Any:
    """The sum of the lanes, by halving."""
    lanes = LANES
    while lanes > 1:
        lanes //= 2
        low, high = (
            builder.shuffle_vector(
                vector, vector, ir.Constant(ir.VectorType(_INT32, lanes), list(range(first, first + lanes)))
            )
            for first in (0, lanes)
        )
        vector = builder.fadd(low, high)
    return builder.extract_element(vector, _INT32(0))


def _keep_first(builder: Any, vector: Any, count: Any) -> Any:
    """Zeroes the lanes from `count` on."""
    lane = ir.Constant(ir.VectorType(_INT32, LANES), list(range(LANES)))
    kept = builder.icmp_signed("<", lane, _broadcast(builder, builder.trunc(count, _INT32)))
    return builder.select(kept, vector, ir.Constant(vector.type, None))


def _unless_nan(builder: Any, vector: Any, other: Any) -> Any:
    """Takes the other vector's lane wherever this one's is NaN."""
    return builder.select(builder.fcmp_ordered("ord", vector, vector), vector, other)


def _floor(builder: Any, vector: Any) -> Any:
    """Rounds down, to int32."""
    return builder.fptosi(_call(builder, "floor", vector), ir.VectorType(_INT32, LANES))


def _same(kind: Any) -> Any:
    """The type of a result that is like its argument."""
    return kind


def _mask(kind: Any) -> Any:
    """The type of a result that has a bit for each lane."""
    return types.int64


splat = _unary(Vector, _broadcast)
narrow = _unary(lambda _: Vector(types.float32), lambda b, v: _resize(b, v, ir.FloatType()))
widen = _unary(lambda _: Vector(types.float64), lambda b, v: _resize(b, v, ir.DoubleType()))
sqrt = _unary(_same, lambda b, v: _call(b, "sqrt", v))
floor = _unary(lambda _: Vector(types.int32), _floor)
absolute = _unary(_same, lambda b, v: _call(b, "fabs", v))
unsigned_min = _binary(_same, lambda b, x, y: b.select(b.icmp_unsigned("<", x, y), x, y))
total = _unary(lambda vector: vector.element, _total)
keep_first = _binary(_same, _keep_first)  # the other lanes become 0
unless_nan = _binary(_same, _unless_nan)
# Like the x86 instructions, these two give their second argument when either is NaN.
minimum = _binary(_same, lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
maximum = _binary(_same, lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
# For numbers only. Stored over its own argument, `minimum` would become a masked store, which is slow.
lesser = _binary(_same, lambda b, x, y: _call(b, "minnum", x, y, flags=("nnan", "nsz")))
equal = _binary(_same, lambda b, x, y: b.sext(b.icmp_unsigned("==", x, y), x.type))  # -1 or 0
# Bit masks, with lane 0 in the lowest bit.
lanes_nan = _unary(_mask, lambda b, v: _bits(b, b.fcmp_unordered("uno", v, v)))
lanes_at_most = _binary(_mask, lambda b, x, y: _bits(b, b.fcmp_ordered("<=", x, y)))
lanes_at_least = _binary(_mask, lambda b, x, y: _bits(b, b.icmp_signed(">=", x, y)))
count_lanes = _unary(_same, lambda b, mask: b.ctpop(mask))
first_lane = _unary(_same, lambda b, mask: b.cttz(mask, ir.IntType(1)(1)))


def _define(function: Any, for_floats: str | None, for_integers: str) -> None:
    """Makes a Python operator work on two vectors."""

    @type_callable(function)
    def typer(context: Any) -> Any:
        return lambda left, right: left if isinstance(left, Vector) and left == right else None

    @lower_builtin(function, Vector, Vector)
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if for_floats and isinstance(signature.return_type.element, types.Float):
            # Fused multiply-adds are allowed; reordering is not, as the error bounds rely on the order.
            return getattr(builder, for_floats)(*arguments, flags=("contract",))
        return getattr(builder, for_integers)(*arguments)


for _functions, _floats, _integers in (
    ((operator.add, operator.iadd), "fadd", "add"),
    ((operator.sub, operator.isub), "fsub", "sub"),
    ((operator.mul,), "fmul", "mul"),
    ((operator.truediv,), "fdiv", "sdiv"),
    ((operator.and_,), None, "and_"),
    ((operator.rshift,), None, "lshr"),
    ((operator.lshift,), None, "shl"),
    ((operator.or_, operator.ior), None, "or_"),
):
    for _function in _functions:
        _define(_function, _floats, _integers)
