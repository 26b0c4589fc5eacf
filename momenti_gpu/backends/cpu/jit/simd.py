"""Vectors for Numba kernels: sixteen lanes, or 32 where they are *wide*, which fills a 512-bit register with shorts.

The auto-vectoriser cannot keep values in registers across an outer loop, or turn a comparison into
a bit mask. These are plain LLVM vectors, so one source serves AVX2, AVX-512 and NEON. Indices are flat
offsets into C-contiguous arrays, and are not checked.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .floats import with_address

LANES, WIDE = 16, 32
Lanes: TypeAlias = Any
_INT32 = ir.IntType(32)


def aligned(count: int, dtype: type = np.float32) -> Any:
    """Allocates zeroed scratch space on cache lines of its own."""
    spare: Any = np.zeros(count + 192 // np.dtype(dtype).itemsize, dtype)
    skip = (64 + -spare.__array_interface__["data"][0] % 64) // spare.itemsize
    return spare[skip : skip + count]


class Vector(types.Type):
    """The Numba type of some lanes."""

    def __init__(self, element: Any, count: int = LANES) -> None:
        self.element, self.count = element, count
        super().__init__(f"Vector({element} x {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """Tells Numba to hold one in an LLVM vector."""

    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.element).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


def _resize(builder: Any, value: Any, element: Any) -> Any:
    """Converts a number, or lanes, between float32 and float64. One that has this type already stays."""
    kind = ir.VectorType(element, LANES) if isinstance(value.type, ir.VectorType) else element
    convert = builder.fptrunc if isinstance(element, ir.FloatType) else builder.fpext
    return value if value.type == kind else convert(value, kind)


def _lanes_at(builder: Any, address: Any, count: int = LANES) -> Any:
    """Reads so many items."""
    return builder.load(builder.bitcast(address, ir.VectorType(address.type.pointee, count).as_pointer()), align=1)


def _broadcast(builder: Any, scalar: Any, count: int = LANES) -> Any:
    """Returns a vector with this value in every lane."""
    empty = ir.Constant(ir.VectorType(scalar.type, count), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, count), None))


def _call(builder: Any, name: str, vector: Any, *others: Any, flags: tuple[str, ...] = ()) -> Any:
    """Calls one of LLVM's own vector functions."""
    suffix = vector.type.element.intrinsic_name
    kind = ir.FunctionType(vector.type, [vector.type] * (1 + len(others)))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{vector.type.count}{suffix}")
    return builder.call(function, [vector, *others], fastmath=flags)


def _call_on_numbers(builder: Any, name: str, *numbers: Any) -> Any:
    """Does the same for two numbers, neither of which is NaN."""
    function = builder.module.declare_intrinsic(
        f"llvm.{name}", [numbers[0].type], ir.FunctionType(numbers[0].type, [each.type for each in numbers])
    )
    return builder.call(function, numbers, fastmath=("nnan", "nsz"))


def _bits(builder: Any, flags: Any) -> Any:
    """Returns a vector of flags as the low bits of an integer."""
    return builder.zext(builder.bitcast(flags, ir.IntType(flags.type.count)), ir.IntType(64))


def _unary(result: Callable[[Any], Any], emit: Callable[..., Any]) -> Any:
    """Defines an operation on one value. `result` maps its type to the result's, and `emit` writes the code."""

    def typed(typing: Any, value: Any) -> Any:
        return result(value)(value), lambda context, builder, _, arguments: emit(builder, *arguments)

    return intrinsic(typed)


def _binary(result: Callable[[Any], Any], emit: Callable[..., Any]) -> Any:
    """Does the same for two values."""

    def typed(typing: Any, left: Any, right: Any) -> Any:
        return result(left)(left, right), lambda context, builder, _, arguments: emit(builder, *arguments)

    return intrinsic(typed)


def _at_item(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Gives the code of an operation on array[index]. emit(builder, address, dtype, its other arguments) writes it."""

    def lowered(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        item = context.get_value_type(signature.args[0].dtype)
        return with_address(
            context, builder, signature, arguments, lambda address: emit(builder, address, item, *arguments[2:])
        )

    return lowered


@intrinsic
def at(typing: Any, array: Any, index: Any) -> Any:
    """Reads one item."""
    return array.dtype(array, index), _at_item(lambda b, address, item: _resize(b, b.load(address), item))


@intrinsic
def is_float64(typing: Any, array: Any) -> Any:
    """Is a constant, so that the compiler drops the branch for the other type."""
    return types.boolean(array), lambda context, *_: context.get_constant(types.boolean, array.dtype == types.float64)


@intrinsic
def put(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Writes one item, converted to the array's dtype."""

    def write(builder: Any, address: Any, item: Any, number: Any) -> None:
        builder.store(_resize(builder, number, address.type.pointee), address)

    return types.void(array, index, array.dtype), _at_item(write)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Reads sixteen items from this index."""
    return Vector(array.dtype)(array, index), _at_item(lambda b, address, item: _resize(b, _lanes_at(b, address), item))


@intrinsic
def load_wide(typing: Any, array: Any, index: Any) -> Any:
    """Reads 32 items from this index."""
    return Vector(array.dtype, WIDE)(array, index), _at_item(lambda b, address, _: _lanes_at(b, address, WIDE))


def _picked(builder: Any, one: Any, other: Any, lanes: Iterable[int]) -> Any:
    """Picks these lanes of two vectors laid end to end."""
    picks = list(lanes)
    return builder.shuffle_vector(one, other, ir.Constant(ir.VectorType(_INT32, len(picks)), picks))


def _scaled_difference(builder: Any, address: Any, other: Any, scale: Any) -> Any:
    """Computes (the items at this address - other) * scale in the items' own dtype, and gives it as float32."""
    scale = _broadcast(builder, _resize(builder, scale, address.type.pointee))
    difference = builder.fsub(_lanes_at(builder, address), other)
    return _resize(builder, builder.fmul(difference, scale), ir.FloatType())


@intrinsic
def load_from(typing: Any, array: Any, index: Any, centre: Any, scale: Any) -> Any:
    """Computes (sixteen items - centre) * scale, as float32. The centre must be a number that the array could hold."""

    def read(builder: Any, address: Any, item: Any, centre: Any, scale: Any) -> Any:
        other = _broadcast(builder, _resize(builder, centre, address.type.pointee))
        return _scaled_difference(builder, address, other, scale)

    return Vector(types.float32)(array, index, types.float64, types.float64), _at_item(read)


@intrinsic
def load_gap(typing: Any, array: Any, index: Any, apart: Any, scale: Any) -> Any:
    """Computes (sixteen items - those so far after them) * scale, as float32."""

    def read(builder: Any, address: Any, item: Any, apart: Any, scale: Any) -> Any:
        return _scaled_difference(builder, address, _lanes_at(builder, builder.gep(address, [apart])), scale)

    return Vector(types.float32)(array, index, types.intp, types.float64), _at_item(read)


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Writes the lanes from this index."""

    def write(builder: Any, address: Any, item: Any, lanes: Any) -> None:
        builder.store(lanes, builder.bitcast(address, lanes.type.as_pointer()), align=1)

    return types.void(array, index, Vector(array.dtype, value.count)), _at_item(write)


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Asks for an item's cache line, and does not wait for it."""

    def ask(builder: Any, address: Any, item: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), _INT32(0), _INT32(3), _INT32(1)])

    return types.void(array, index), _at_item(ask)


def _interleave(builder: Any, rows: list[Any], stride: int, pattern: list[int], other: list[int]) -> list[Any]:
    """Shuffles each row with the one `stride` further on, in two ways."""
    mixed = list(rows)
    for first in (index for index in range(len(rows)) if not index & stride):
        for place, picks in ((first, pattern), (first + stride, other)):
            mixed[place] = _picked(builder, rows[first], rows[first + stride], picks)
    return mixed


@intrinsic
def turn_square(typing: Any, source: Any, index: Any, pitch: Any, target: Any, place: Any, target_pitch: Any) -> Any:
    """Transposes eight rows of eight items, which fit the registers of any machine, from one array to another."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def rows_of(first: int) -> list[Any]:
            data = context.make_array(signature.args[first])(context, builder, arguments[first]).data
            start, skip = arguments[first + 1 : first + 3]
            places = (builder.gep(data, [builder.add(start, builder.mul(skip, skip.type(row)))]) for row in range(8))
            return [builder.bitcast(each, ir.VectorType(data.type.pointee, 8).as_pointer()) for each in places]

        rows = [builder.load(address, align=1) for address in rows_of(0)]
        rows = _interleave(builder, rows, 1, [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15])
        rows = _interleave(builder, rows, 2, [0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15])
        rows = _interleave(builder, rows, 4, [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15])
        for row, address in zip((0, 2, 1, 3, 4, 6, 5, 7), rows_of(3), strict=True):
            builder.store(rows[row], address, align=1)

    return types.void(source, types.intp, types.intp, source, types.intp, types.intp), emit


@intrinsic
def splat_like(typing: Any, array: Any, value: Any) -> Any:
    """Returns the value in every lane, in the array's dtype."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _broadcast(builder, context.cast(builder, arguments[1], value, array.dtype))

    return Vector(array.dtype)(array, value), emit


@intrinsic
def resize_like(typing: Any, array: Any, vector: Any) -> Any:
    """Returns the lanes in the array's dtype."""
    return Vector(array.dtype)(array, vector), lambda c, b, _, a: _resize(b, a[1], c.get_value_type(array.dtype))


def _has(feature: str) -> bool:
    """Says whether Numba compiles for this extension of x86."""
    if config.CPU_FEATURES is not None:
        return f"+{feature}" in config.CPU_FEATURES.split(",")
    return bool(
        config.ENABLE_AVX
        and binding.get_process_triple().startswith("x86")
        and binding.get_host_cpu_features().get(feature)
    )


def _on_x86(builder: Any, avx2: str, avx512: str, element: Any, operands: Any) -> Any:
    """Names an instruction that LLVM does not find by itself. It reads shorts as `element`, and gives shorts."""
    result = operands[0].type
    if result.count == WIDE and not _has("avx512bw"):
        halves = (
            _on_x86(builder, avx2, avx512, element, [_picked(builder, each, each, half) for each in operands])
            for half in (range(LANES), range(LANES, WIDE))
        )
        return _picked(builder, next(halves), next(halves), range(WIDE))
    kind = ir.VectorType(element, 16 * result.count // element.width)
    name = f"llvm.x86.avx512.{avx512}.512" if result.count == WIDE else f"llvm.x86.avx2.{avx2}"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(result, [kind, kind]), name)
    return builder.call(function, [builder.bitcast(each, kind) for each in operands])


@intrinsic
def scaled(typing: Any, vector: Any, fraction: Any) -> Any:
    """Multiplies unsigned 16-bit lanes by a count of 65,536ths, and rounds down."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if _has("avx2"):
            return _on_x86(builder, "pmulhu.w", "pmulhu.w", ir.IntType(16), arguments)
        long = ir.VectorType(_INT32, vector.count)
        product = builder.mul(*(builder.zext(argument, long) for argument in arguments))
        return builder.trunc(builder.lshr(product, ir.Constant(long, [16] * vector.count)), arguments[0].type)

    return vector(vector, vector), emit


@intrinsic
def byte_products(typing: Any, unsigned: Any, signed: Any) -> Any:
    """Gives the sum of the two products of the two bytes in each 16-bit lane. That must fit an int16."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if _has("avx2"):
            return _on_x86(builder, "pmadd.ub.sw", "pmaddubs.w", ir.IntType(8), arguments)
        left, right = arguments
        eight = ir.Constant(left.type, [8] * unsigned.count)
        low = builder.mul(builder.lshr(builder.shl(left, eight), eight), builder.ashr(builder.shl(right, eight), eight))
        return builder.add(low, builder.mul(builder.lshr(left, eight), builder.ashr(right, eight)))

    return unsigned(unsigned, unsigned), emit


@intrinsic
def where_below(typing: Any, left: Any, right: Any, chosen: Any, other: Any) -> Any:
    """Takes `chosen` in the lanes where left < right, and `other` in the rest."""
    return chosen(left, right, chosen, other), lambda c, b, _, a: b.select(b.fcmp_ordered("<", *a[:2]), *a[2:])


@intrinsic
def lower_item(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Lowers an integer item to this value, atomically."""

    def lower(builder: Any, address: Any, item: Any, number: Any) -> None:
        builder.atomic_rmw("min", address, number, "monotonic")

    return types.void(array, index, array.dtype), _at_item(lower)


def _extreme(builder: Any, vector: Any, comparison: str) -> Any:
    """Returns the least or the greatest lane."""
    return _halving(builder, vector, lambda x, y: builder.select(builder.fcmp_ordered(comparison, x, y), x, y))


def _total(builder: Any, vector: Any) -> Any:
    """Returns the sum of the lanes."""
    return _halving(builder, vector, builder.fadd)


def _halving(builder: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    """Combines the two halves of the lanes, until one is left."""
    lanes = LANES
    while lanes > 1:
        lanes //= 2
        low, high = (_picked(builder, vector, vector, range(first, first + lanes)) for first in (0, lanes))
        vector = combine(low, high)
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
    """Returns the type of a result that is like its argument."""
    return kind


def _mask(kind: Any) -> Any:
    """Returns the type of a result that has a bit for each lane."""
    return types.int64


splat = _unary(Vector, _broadcast)
splat_wide = _unary(lambda kind: Vector(kind, WIDE), lambda b, x: _broadcast(b, x, WIDE))
narrow = _unary(lambda _: Vector(types.float32), lambda b, v: _resize(b, v, ir.FloatType()))
widen = _unary(lambda _: Vector(types.float64), lambda b, v: _resize(b, v, ir.DoubleType()))
lane_numbers = _unary(
    Vector, lambda b, first: b.add(_broadcast(b, first), ir.Constant(ir.VectorType(first.type, LANES), [*range(LANES)]))
)
count_lanes = _unary(_same, lambda b, mask: b.ctpop(mask))
sqrt = _unary(_same, lambda b, v: _call(b, "sqrt", v))
floor = _unary(lambda _: Vector(types.int32), _floor)
absolute = _unary(_same, lambda b, v: _call(b, "fabs", v))
unsigned_min = _binary(_same, lambda b, x, y: _call(b, "umin", x, y))
unsigned_max = _binary(_same, lambda b, x, y: _call(b, "umax", x, y))
total = _unary(lambda vector: vector.element, _total)
least_lane = _unary(lambda vector: vector.element, lambda b, v: _extreme(b, v, "<"))
greatest_lane = _unary(lambda vector: vector.element, lambda b, v: _extreme(b, v, ">"))
nearest = _unary(_same, lambda b, v: _call(b, "rint", v))
# For unsigned 16-bit lanes. The first two stop at 0 and at 65,535.
minus = _binary(_same, lambda b, x, y: _call(b, "usub.sat", x, y))
plus = _binary(_same, lambda b, x, y: _call(b, "uadd.sat", x, y))
quarter = _unary(_same, lambda b, v: b.lshr(v, ir.Constant(v.type, [2] * v.type.count)))
to_float = _unary(lambda _: Vector(types.float32), lambda b, v: b.uitofp(v, ir.VectorType(ir.FloatType(), LANES)))
to_short = _unary(lambda _: Vector(types.uint16), lambda b, v: b.fptoui(v, ir.VectorType(ir.IntType(16), LANES)))
to_int = _unary(lambda _: Vector(types.int32), lambda b, v: b.zext(v, ir.VectorType(_INT32, LANES)))
low_short = _unary(lambda _: Vector(types.uint16), lambda b, v: b.trunc(v, ir.VectorType(ir.IntType(16), LANES)))
lanes_zero = _unary(_mask, lambda b, v: _bits(b, b.icmp_unsigned("==", v, ir.Constant(v.type, None))))
bits_of = _unary(lambda _: types.int64, lambda b, x: b.bitcast(x, ir.IntType(64)))
keep_first = _binary(_same, _keep_first)  # The other lanes become 0.
unless_nan = _binary(_same, _unless_nan)
# Like the x86 instructions, these two give their second argument when either is NaN.
minimum = _binary(_same, lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
maximum = _binary(_same, lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
# For numbers only. Stored over its own argument, `minimum` would become a masked store, which is slow.
lesser = _binary(_same, lambda b, x, y: _call(b, "minnum", x, y, flags=("nnan", "nsz")))
# The same for single numbers, with no branch.
least_of = _binary(_same, lambda b, x, y: _call_on_numbers(b, "minnum", x, y))
greatest_of = _binary(_same, lambda b, x, y: _call_on_numbers(b, "maxnum", x, y))
equal = _binary(_same, lambda b, x, y: b.sext(b.icmp_unsigned("==", x, y), x.type))  # A lane is -1 or 0.
# Bit masks, with lane 0 in the lowest bit.
lanes_nan = _unary(_mask, lambda b, v: _bits(b, b.fcmp_unordered("uno", v, v)))
lanes_at_most = _binary(_mask, lambda b, x, y: _bits(b, b.fcmp_ordered("<=", x, y)))
lanes_at_least = _binary(_mask, lambda b, x, y: _bits(b, b.icmp_signed(">=", x, y)))
first_lane = _unary(_same, lambda b, mask: b.cttz(mask, ir.IntType(1)(1)))


# So many float32 fill two registers, which lets one number that is read from memory serve two instructions.
PAIRED, load_paired, splat_paired = (WIDE, load_wide, splat_wide) if _has("avx512f") else (LANES, load, splat)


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
    ((operator.mul, operator.imul), "fmul", "mul"),
    ((operator.truediv,), "fdiv", "sdiv"),
    ((operator.and_,), None, "and_"),
    ((operator.xor,), None, "xor"),
    ((operator.rshift,), None, "lshr"),
    ((operator.lshift,), None, "shl"),
    ((operator.or_, operator.ior), None, "or_"),
):
    for _function in _functions:
        _define(_function, _floats, _integers)
