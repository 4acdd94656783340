"""Named tuples as C structs, which kernels pass to each other by pointer.

Numba would pass a tuple field by field, up to a thousand numbers in a call, and compile for twice as long.
"""

import hashlib
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)


class Struct(types.Type):
    """Numba's type of a named tuple of the class `instance_class`. `fields` maps names to their types."""

    def __init__(self, instance_class: Any, kinds: tuple[types.Type, ...]) -> None:
        self.instance_class = instance_class
        self.fields = dict(zip(instance_class._fields, kinds, strict=True))
        digest = hashlib.sha256(f"{instance_class}{self.fields}".encode()).hexdigest()
        super().__init__(f"{instance_class.__name__}_{digest[:12]}")


def type_of(value: Any) -> types.Type:
    """Numba's type of an entry's argument, with a `Struct` for each named tuple."""
    return (
        Struct(type(value), tuple(map(type_of, value))) if hasattr(value, "_fields") else numba.typeof(value)
    )


@register_model(Struct)
class _Model(models.PrimitiveModel):
    """A pointer to the fields. A field that is itself a struct is stored in place."""

    def __init__(self, manager: Any, kind: Struct) -> None:
        stored = [
            manager[field].be_type.pointee if isinstance(field, Struct) else manager[field].get_value_type()
            for field in kind.fields.values()
        ]
        super().__init__(manager, kind, ir.LiteralStructType(stored).as_pointer())


@infer_getattr
class _FieldTypes(AttributeTemplate):
    """Tells Numba the type of `struct.name`."""

    key = Struct

    def generic_resolve(self, kind: Struct, name: str) -> types.Type | None:
        return kind.fields.get(name)


@lower_getattr_generic(Struct)
def _field(context: Any, builder: Any, kind: Struct, struct: Any, name: str) -> Any:
    """Emit the code of `struct.name`."""
    address = cgutils.gep_inbounds(builder, struct, 0, list(kind.fields).index(name))
    return address if isinstance(kind.fields[name], Struct) else builder.load(address)


@intrinsic
def fields(typing: Any, kind: Struct) -> Any:
    """All fields of a struct as a plain tuple, which a kernel can unpack."""
    result = types.Tuple(tuple(kind.fields.values()))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        found = [_field(context, builder, kind, arguments[0], name) for name in kind.fields]
        return context.make_tuple(builder, result, found)

    return result(kind), generate


@unbox(Struct)
def _unbox(kind: Struct, given: Any, c: Any) -> NativeValue:
    """Emit the code that copies a named tuple from Python to a struct on the entry's stack."""
    struct = cgutils.alloca_once(c.builder, c.context.get_value_type(kind).pointee)
    return NativeValue(struct, is_error=_fill(kind, given, struct, c))


def _fill(kind: Struct, given: Any, struct: Any, c: Any) -> Any:
    """Emit the code that copies the fields, and return a flag that is set if any of them fails."""
    failed = cgutils.false_bit
    for index, field in enumerate(kind.fields.values()):
        item, address = c.pyapi.tuple_getitem(given, index), cgutils.gep_inbounds(c.builder, struct, 0, index)
        if isinstance(field, Struct):
            error = _fill(field, item, address, c)
        elif isinstance(field, types.Array):
            raw = c.builder.bitcast(address, c.pyapi.voidptr)
            error = cgutils.is_not_null(c.builder, c.pyapi.numba_array_adaptor(item, raw))
        else:
            value = c.unbox(field, item)
            c.builder.store(value.value, address)
            error = value.is_error
        failed = c.builder.or_(failed, error)
    return failed
