"""Named tuples that kernels pass by reference.

Numba passes a tuple field by field, and an array as seven fields. A helper that takes the series and a collector would
get two hundred arguments, which are slow to copy and slower to compile. A record is one pointer instead.
"""

import hashlib
from typing import Any, TypeVar

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

from .floats import EitherFloats, Floats

Fields = TypeVar("Fields", bound=type)


class Record(types.Type):
    """The Numba type of a pointer to a named tuple. It lasts as long as the call of a kernel."""

    def __init__(self, fields: Any) -> None:
        self.fields = fields
        kind = fields.instance_class
        super().__init__(f"{kind.__module__}.{kind.__name__}{fields.types}")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        """Keeps the names of compiled functions short, and the same in every process that shares the cache."""
        return self.fields.instance_class.__name__ + hashlib.sha256(self.name.encode()).hexdigest()[:8], ()


@register_model(Record)
class _RecordModel(models.PrimitiveModel):
    """Tells Numba to hold one in a pointer."""

    def __init__(self, manager: Any, record: Record) -> None:
        super().__init__(manager, record, manager.lookup(record.fields).get_value_type().as_pointer())


@unbox(Record)
def _unbox(record: Record, value: Any, call: Any) -> NativeValue:
    """Copies the tuple to the stack when Python calls a kernel."""
    fields = call.unbox(record.fields, value)
    return NativeValue(cgutils.alloca_once_value(call.builder, fields.value), fields.is_error, fields.cleanup)


@infer_getattr
class _FieldTypes(AttributeTemplate):
    """Gives each field its type."""

    key = Record

    def generic_resolve(self, record: Record, name: str) -> Any:
        """Returns None where there is no such field."""
        return dict(zip(record.fields.fields, record.fields.types, strict=True)).get(name)


@lower_getattr_generic(Record)
def _read_field(context: Any, builder: Any, record: Record, pointer: Any, name: str) -> Any:
    """A tuple never changes, and saying so lets the compiler move reads out of loops."""

    def read(address: Any) -> Any:
        if hasattr(kind := address.type.pointee, "elements"):  # Reading part by part lets unused parts be dropped.
            whole = kind(None)
            for index in range(len(kind.elements)):
                whole = builder.insert_value(whole, read(cgutils.gep_inbounds(builder, address, 0, index)), index)
            return whole
        value = builder.load(address)
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    return read(cgutils.gep_inbounds(builder, pointer, 0, record.fields.fields.index(name)))


def by_reference(kind: Fields) -> Fields:
    """Makes a named tuple a record. Kernels can then read its fields, but not index it or make one."""

    @typeof_impl.register(kind)
    def typed(value: Any, context: Any) -> Record:
        annotated = zip(value, kind.__annotations__.values(), strict=True)
        fields = [EitherFloats() if meant == Floats else typeof_impl(field, context) for field, meant in annotated]
        return Record(types.BaseTuple.from_types(fields, kind))

    return kind
