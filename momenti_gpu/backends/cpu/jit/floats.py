"""Arrays of float32 or float64 that one compiled kernel can read, so that a second dtype means no second wait.

Kernels see float64. Each read branches on the size of an item, which the processor soon learns to foresee.
"""

from collections.abc import Callable
from typing import Annotated, Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import NativeValue, models, register_model, unbox

from momenti_gpu.problem.arrays import Array

# A record's field with this annotation is such an array. It is read only with the functions of simd.py.
Floats: TypeAlias = Annotated[Array, "float32 or float64"]


class EitherFloats(types.Array):
    """The Numba type of one with two axes."""

    def __init__(self) -> None:
        super().__init__(types.float64, 2, "C", name="EitherFloats")


register_model(EitherFloats)(models.ArrayModel)


@unbox(EitherFloats)
def _unbox(kind: EitherFloats, value: Any, call: Any) -> NativeValue:
    """Unboxes an array as Numba does, but without insisting on items of eight bytes."""
    array = call.context.make_array(kind)(call.context, call.builder)
    failure = call.pyapi.numba_array_adaptor(value, call.builder.bitcast(array._getpointer(), call.pyapi.voidptr))
    return NativeValue(array._getvalue(), cgutils.is_not_null(call.builder, failure))


def with_address(context: Any, builder: Any, signature: Any, arguments: Any, emit: Callable[[Any], Any]) -> Any:
    """Calls emit(the address of an item), once for each dtype that the array may have, and joins the results.

    The first two arguments name the item: an array and a flat index.
    """
    kind = signature.args[0]
    assert kind.layout == "C", "a flat index needs a C-contiguous array"
    array = context.make_array(kind)(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    if not isinstance(kind, EitherFloats):
        return emit(builder.gep(array.data, [index]))
    results = []
    with builder.if_else(builder.icmp_signed("==", array.itemsize, array.itemsize.type(4))) as branches:
        for branch, item in zip(branches, (ir.FloatType(), ir.DoubleType()), strict=True):
            with branch:
                results.append(
                    (emit(builder.gep(builder.bitcast(array.data, item.as_pointer()), [index])), builder.block)
                )
    if results[0][0] is None:
        return None
    either = builder.phi(results[0][0].type)
    for result in results:
        either.add_incoming(*result)
    return either
