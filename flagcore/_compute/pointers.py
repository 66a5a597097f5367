"""Hand a named tuple to a kernel's helpers by pointer.

Numba copies every field of a tuple at each call, and an array counts as seven fields or more. For a large tuple, that
takes longer to run and to compile than the helper does.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_getattr_generic, models, register_model


class _Pointer(types.Type):
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"pointer to {target.name}")


@register_model(_Pointer)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Pointer) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Pointer

    def generic_resolve(self, kind: _Pointer, name: str) -> Any:
        if name not in kind.target.fields:
            return None
        field = kind.target[kind.target.fields.index(name)]
        return _Pointer(field) if isinstance(field, types.BaseNamedTuple) else field


@lower_getattr_generic(_Pointer)
def _get_field(context: Any, builder: Any, kind: _Pointer, pointer: Any, name: str) -> Any:
    index = kind.target.fields.index(name)
    address = cgutils.gep_inbounds(builder, pointer, 0, index)
    return address if isinstance(kind.target[index], types.BaseNamedTuple) else builder.load(address)


@intrinsic
def pointer_to(_: Any, value: Any) -> Any:
    """It has the tuple's fields, and holds until this line runs again or its function returns.

    Use it only in an `inner_kernel` or a `helper`, which count no references to arrays.
    """

    def lower(context: Any, builder: Any, signature: Any, values: list) -> Any:
        return cgutils.alloca_once_value(builder, values[0])

    return _Pointer(value)(value), lower
