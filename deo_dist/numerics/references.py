"""Passing a large named tuple of tables between compiled functions as one pointer.

numba passes a tuple by value, and each array in it as seven numbers. For a tuple of thirty arrays, most of
the compile time then goes into copying arguments that the optimiser removes again.

A reference can also declare that some fields of its tables' records are constant. The compiler then drops the
branches that depend on them, so one source gives both a general kernel and a faster, special one.
"""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model
from numba.np.arrayobj import record_getattr

Tables = TypeVar("Tables")
Constants = Mapping[str, Mapping[str, float]]
"""For each table's name, the fields that have the same value in all its rows."""


class _Row(types.Record):
    """A record with some constant fields."""

    def __init__(self, record: Any, constants: tuple[tuple[str, float], ...]) -> None:
        self.constants = constants
        fields: list[Any] = [
            (name, {"type": f.type, "offset": f.offset}) for name, f in record.fields.items()
        ]
        super().__init__(fields, record.size, record.aligned)
        self.name += repr(constants)

    @property
    def key(self) -> Any:
        return super().key, self.constants


register_model(_Row)(models.RecordModel)


@lower_getattr_generic(_Row)  # type: ignore[untyped-decorator]
def _read_field(context: Any, builder: Any, kind: _Row, row: Any, name: str) -> Any:
    if name in (constants := dict(kind.constants)):
        return context.get_constant(kind.typeof(name), constants[name])
    return record_getattr(context, builder, kind, row, name)


class _Reference(types.Type):
    def __init__(self, target: Any, constants: Constants) -> None:
        self.target, self.tables = target, dict(zip(target.fields, target.types, strict=True))
        for name, fields in constants.items():
            self.tables[name] = self.tables[name].copy(
                dtype=_Row(self.tables[name].dtype, (*fields.items(),))
            )
        super().__init__(f"reference({target.instance_class.__name__}, {sum(map(len, constants.values()))})")

    @property
    def key(self) -> Any:
        return self.target, *self.tables.values()


@register_model(_Reference)
class _Pointer(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@infer_getattr
class _TableTypes(AttributeTemplate):  # type: ignore[misc]
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:
        return kind.tables.get(name)


@lower_getattr_generic(_Reference)  # type: ignore[untyped-decorator]
def _read_table(context: Any, builder: Any, kind: _Reference, pointer: Any, name: str) -> Any:
    address = cgutils.gep_inbounds(builder, pointer, 0, kind.target.fields.index(name))
    table = cgutils.create_struct_proxy(kind.tables[name])(context, builder)
    for k in range(len(table)):  # load each part separately, so that LLVM knows that each is invariant
        part = builder.load(cgutils.gep_inbounds(builder, address, 0, k))
        part.set_metadata("invariant.load", builder.module.add_metadata([]))
        table[k] = part
    return table._getvalue()


def referrer(constants: Constants) -> Callable[[Tables], Tables]:
    """Return a function for `uncounted` code that gives a reference to a named tuple of arrays.

    Only a `called` function may read the reference, and only until its caller returns.
    """

    def refer(typing: Any, tables: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return cgutils.alloca_once_value(builder, arguments[0])

        return _Reference(tables, constants)(tables), generate

    return cast(Callable[[Tables], Tables], intrinsic(refer))
