"""The one argument that the station's compiled functions take: a record that also points to every array.

`w.now` is a field of the path's status, and `w.customers[who]` a row of an array. Passing a single pointer
keeps calls cheap, and it compiles much sooner than twenty arrays would. An index is not checked, and is not
negative.
"""

import hashlib
import operator
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

World = Any
ROOM = ("room", "u8", 144)  # the last field of a status, in which `attach` keeps the pointers


class Pointer(types.Type):
    """The address of the first item of an array."""

    def __init__(self, item: Any) -> None:
        self.item = item
        super().__init__(f"Pointer{_VERSION}({item})")

    @property
    def mangling_args(self) -> Any:
        return "Pointer", (self.item,)


class _WorldType(types.Record):
    @property
    def dtype(self) -> np.dtype:
        return np.dtype(f"V{self.size}")


register_model(Pointer)(models.OpaqueModel)
register_model(_WorldType)(models.RecordModel)


@type_callable(operator.getitem)
def _type_of_item(context: Any) -> Any:
    return lambda pointer, index: pointer.item if isinstance(pointer, Pointer) else None


@type_callable(operator.setitem)
def _type_of_store(context: Any) -> Any:
    return lambda pointer, index, value: types.none if isinstance(pointer, Pointer) else None


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    first = builder.bitcast(arguments[0], context.get_data_type(signature.args[0].item).as_pointer())
    return builder.gep(
        first, [context.cast(builder, arguments[1], signature.args[1], types.intp)], inbounds=True
    )


@lower_builtin(operator.getitem, Pointer, types.Integer)
def _item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return context.unpack_value(
        builder, signature.args[0].item, _address(context, builder, signature, arguments)
    )


@lower_builtin(operator.setitem, Pointer, types.Integer, types.Any)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    item = signature.args[0].item
    value = context.cast(builder, arguments[2], signature.args[2], item)
    context.pack_value(builder, item, value, _address(context, builder, signature, arguments))
    return context.get_dummy_value()


# Cached kernels are told apart by their arguments' types, so a change to this code must change a type's name.
_VERSION = hashlib.sha256(b"".join(f.__code__.co_code for f in (_address, _item, _store))).hexdigest()[:8]


@intrinsic
def attach(typing: Any, status: Any, groups: Any) -> Any:
    """The status (an array of one record) as a world that also has the fields of some named tuples."""
    record = status.dtype
    fields = [(name, {"type": record.typeof(name), "offset": record.offset(name)}) for name in record.fields]
    offset, added = record.offset(ROOM[0]), []
    for group in groups:
        for name, given in zip(group.fields, group, strict=True):
            kept = Pointer(given.dtype) if isinstance(given, types.Array) else given
            added.append((given, kept, offset))
            fields.append((name, {"type": kept, "offset": offset}))
            offset += cpu_target.target_context.get_abi_sizeof(cpu_target.target_context.get_data_type(kept))
    assert offset <= record.size, "the status has too little room"

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(status)(context, builder, arguments[0]).data
        values = [
            x
            for group in cgutils.unpack_tuple(builder, arguments[1])
            for x in cgutils.unpack_tuple(builder, group)
        ]
        for value, (given, kept, at) in zip(values, added, strict=True):
            if isinstance(kept, Pointer):
                value = builder.bitcast(
                    context.make_array(given)(context, builder, value).data, cgutils.voidptr_t
                )
            context.pack_value(
                builder,
                kept,
                value,
                cgutils.get_record_member(builder, data, at, context.get_data_type(kept)),
            )
        return data

    return _WorldType(fields, record.size, True)(status, groups), emit
