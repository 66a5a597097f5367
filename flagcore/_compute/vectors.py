"""What `lanes` offers, taught to Numba as LLVM's vectors. LLVM fits those to any processor."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES, TAPS = 8, 9
COUNTING = np.arange(LANES, dtype=np.float32)
_VECTOR, _WIDE = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.DoubleType(), LANES)
_INDEX, _FUSED = ir.IntType(32), ("contract",)
_NUMBERS = (types.float32, types.complex64), (types.float64, types.complex128)  # [wide][parts - 1]


class _Lanes(types.Type):
    def __init__(self, parts: int, wide: bool = False) -> None:
        self.parts, self.wide = parts, wide
        super().__init__(f"lanes{parts}" + "wide" * wide)


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        chunks = [_WIDE, _WIDE.element] if kind.wide else [_VECTOR]  # The ninth tap stands apart.
        super().__init__(manager, kind, ir.LiteralStructType([chunk for chunk in chunks for _ in range(kind.parts)]))


def _count(kind: Any) -> int:
    """Of the parts: 1 for what is real, and 2 for what is complex."""
    if isinstance(kind, types.Array):
        return max(kind.ndim, _count(kind.dtype))
    return kind.parts if isinstance(kind, _Lanes) else 1 + isinstance(kind, types.Complex)


def _shuffled(builder: Any, one: Any, other: Any, order: Any) -> Any:
    return builder.shuffle_vector(one, other, ir.Constant(ir.VectorType(_INDEX, len(order)), list(order)))


def _is_wide(*kinds: Any) -> bool:
    return any(isinstance(kind, _Lanes) and kind.wide for kind in kinds)


def _parts(context: Any, builder: Any, value: Any, kind: Any, wide: bool = False, ninth: bool = False) -> list:
    """Of lanes, or of a number in every lane."""
    if isinstance(kind, _Lanes):
        return [builder.extract_value(value, ninth * kind.parts + part) for part in range(kind.parts)]
    value, vector = context.cast(builder, value, kind, _NUMBERS[wide][_count(kind) - 1]), _WIDE if wide else _VECTOR
    numbers = [builder.extract_value(value, part) for part in range(2)] if _count(kind) == 2 else [value]
    firsts = [builder.insert_element(vector(ir.Undefined), number, _INDEX(0)) for number in numbers]
    return numbers if ninth else [_shuffled(builder, first, first, [0] * LANES) for first in firsts]


def _packed(builder: Any, parts: list) -> Any:
    value = ir.LiteralStructType([part.type for part in parts])(ir.Undefined)
    for index, part in enumerate(parts):
        value = builder.insert_value(value, part, index)
    return value


def _lowered(make: Callable[..., list]) -> Callable[..., Any]:
    """`make` takes the builder and each argument's parts, and gives the result's."""

    def lower(context: Any, builder: Any, signature: Any, values: list) -> Any:
        pairs, wide = list(zip(values, signature.args, strict=True)), _is_wide(*signature.args)
        chunks = [
            make(builder, *(_parts(context, builder, *pair, wide, ninth) for pair in pairs))
            for ninth in (False, True)[: 1 + wide]
        ]
        if isinstance(signature.return_type, _Lanes):
            return _packed(builder, [part for chunk in chunks for part in chunk])
        parts = _plus(builder, *chunks) if wide else chunks[0]
        return _packed(builder, parts) if len(parts) == 2 else parts[0]

    return lower


def _plus(builder: Any, a: list, b: list) -> list:
    return [builder.fadd(x, y, flags=_FUSED) for x, y in zip(a, b, strict=False)] + a[len(b) :] + b[len(a) :]


def _minus(builder: Any, a: list, b: list) -> list:
    return _plus(builder, a, [builder.fneg(part) for part in b])


def _times(builder: Any, a: list, b: list) -> list:
    products = [builder.fmul(x, y, flags=_FUSED) for x in a for y in b]
    return products if len(products) < 4 else _plus(builder, products[:2], [builder.fneg(products[3]), products[2]])


def _typer(context: Any) -> Callable[[Any, Any], Any]:
    def result(a: Any, b: Any) -> Any:
        some = isinstance(a, _Lanes) or isinstance(b, _Lanes)
        return _Lanes(max(_count(a), _count(b)), _is_wide(a, b)) if some else None

    return result


for _name, _make in (("add", _plus), ("sub", _minus), ("mul", _times)):
    for _operator in (getattr(operator, _name), getattr(operator, "i" + _name)):
        type_callable(_operator)(_typer)
        for _kinds in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
            lower_builtin(_operator, *_kinds)(_lowered(_make))


def _function(result: Callable[[Any], Any], make: Callable[..., list]) -> Any:
    return intrinsic(lambda _, value: (result(value)(value), _lowered(make)))


def _power(builder: Any, value: list) -> list:
    return _plus(builder, *(_times(builder, [part], [part]) for part in value))


def _total(builder: Any, value: list) -> list:
    if not isinstance(value[0].type, ir.VectorType):
        return value
    both, order = _shuffled(builder, value[0], value[-1], range(2 * LANES)), np.arange(2 * LANES).reshape(2, -1)
    while order.shape[1] > 1:
        both = builder.fadd(*(_shuffled(builder, both, both, half.ravel().tolist()) for half in np.hsplit(order, 2)))
        order = np.arange(order.size // 2).reshape(2, -1)
    return [builder.extract_element(both, _INDEX(part)) for part in range(len(value))]


every = _function(lambda kind: _Lanes(_count(kind)), lambda _, value: value)  # A number in every lane.
conj = _function(lambda kind: kind, lambda builder, value: [value[0], builder.fneg(value[1])])
real = _function(lambda _: _Lanes(1), lambda _, value: value[:1])
imag = _function(lambda _: _Lanes(1), lambda _, value: value[1:])
times_j = _function(lambda _: _Lanes(2), lambda _, value: [_VECTOR([-0.0] * LANES), value[0]])  # Of real lanes.
squared = _function(lambda _: _Lanes(1), _power)  # The power of complex lanes.
total = _function(lambda kind: _NUMBERS[kind.wide][kind.parts - 1], _total)


@intrinsic
def head(_: Any, value: Any, count: Any) -> Any:
    """With zeros after the first `count` lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: list) -> Any:
        before = builder.block
        with builder.if_then(builder.icmp_signed("<", values[1], values[1].type(LANES)), likely=False):
            kept = builder.fcmp_ordered("<", _VECTOR(COUNTING.tolist()), *_parts(context, builder, values[1], count))
            parts = [builder.select(kept, part, _VECTOR(None)) for part in _parts(context, builder, values[0], value)]
            short, within = _packed(builder, parts), builder.block
        result = builder.phi(short.type)
        result.add_incoming(values[0], before)
        result.add_incoming(short, within)
        return result

    return value(value, count), lower


def _addresses(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> list:
    """Of the one or two vectors that lanes take up there."""
    array, vector = context.make_array(kind)(context, builder, array), _WIDE if kind.dtype == types.float64 else _VECTOR
    first = builder.bitcast(builder.gep(array.data, [index]), ir.IntType(8).as_pointer())
    second = builder.gep(first, [builder.extract_value(array.strides, 0) if kind.ndim == 2 else _INDEX(4 * LANES)])
    return [builder.bitcast(each, vector.as_pointer()) for each in (first, second)[: _count(kind)]]


def _load(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> list:
    parts = [builder.load(each, align=4) for each in _addresses(context, builder, kind, array, index)]
    if kind.dtype != types.complex64:
        return parts
    return [_shuffled(builder, parts[0], parts[1], range(part, 2 * LANES, 2)) for part in range(2)]


def _ninth(context: Any, builder: Any, kind: Any, row: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, row).data, [builder.add(index, index.type(LANES))])


@intrinsic
def take(_: Any, array: Any, index: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: list) -> Any:
        return _packed(builder, _load(context, builder, array, *values))

    return (_Lanes(_count(array))(array, types.intp), lower) if array.dtype in _NUMBERS[False] else None


@intrinsic
def taps(_: Any, row: Any, index: Any) -> Any:
    """Of a complex64 or a float64 row."""

    def lower(context: Any, builder: Any, signature: Any, values: list) -> Any:
        parts = [
            part if part.type == _WIDE else builder.fpext(part, _WIDE) for part in _load(context, builder, row, *values)
        ]
        last = builder.load(_ninth(context, builder, row, *values))
        return _packed(builder, parts + _parts(context, builder, last, row.dtype, True, True))

    return (
        (_Lanes(_count(row), True)(row, types.intp), lower) if row.dtype in (types.float64, types.complex64) else None
    )


@intrinsic
def put(_: Any, array: Any, index: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: list) -> Any:
        parts = [*_parts(context, builder, values[2], value), _VECTOR(None)][: _count(array)]
        if array.dtype == types.complex64:
            orders = np.arange(2 * LANES).reshape(2, -1).T.reshape(2, -1).tolist()
            parts = [_shuffled(builder, parts[0], parts[1], order) for order in orders]
        for part, address in zip(parts, _addresses(context, builder, array, *values[:2]), strict=True):
            builder.store(part, address, align=4)
        if value.wide:
            builder.store(builder.extract_value(values[2], 1), _ninth(context, builder, array, *values[:2]))
        return context.get_dummy_value()

    fits = array.dtype == types.float64 and value.parts == 1 if value.wide else array.dtype in _NUMBERS[False]
    return (types.none(array, types.intp, value), lower) if fits else None
