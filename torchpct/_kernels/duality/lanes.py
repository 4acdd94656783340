"""Eight single-precision numbers as one value, real or complex.

Values combine with each other and with scalars by +, − and *, and divide by real ones. `load` and `store`
take eight floats of an array. `cload` and `cstore` take sixteen: the real parts, then the imaginary ones.
"""

import math
import operator
from functools import partial
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

from torchpct._kernels.runtime.jit import inline, kernel

WIDTH = 8

_VECTOR, _WHOLE = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)
_INDEX = ir.IntType(32)


class _Floats(types.Type):
    def __init__(self, parts: int) -> None:
        self.parts = parts
        super().__init__(f"Floats{parts}")


@register_model(_Floats)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Floats) -> None:
        super().__init__(manager, kind, ir.ArrayType(_VECTOR, kind.parts))


def _split(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    if isinstance(kind, _Floats):
        return [builder.extract_value(value, part) for part in range(kind.parts)]
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_VECTOR(ir.Undefined), number, _INDEX(0))
    return [builder.shuffle_vector(first, first, _WHOLE(None))]


def _lanewise(emit: Any, parts: int = 0) -> Any:
    """An operation from `emit(builder, *parts) -> parts`. By default it is complex if any operand is."""

    @intrinsic
    def operation(typing: Any, *kinds: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = zip(kinds, cgutils.unpack_tuple(builder, arguments[0]), strict=True)
            return cgutils.pack_array(builder, emit(builder, *(_split(context, builder, *v) for v in values)))

        result = _Floats(parts or max(getattr(kind, "parts", 1) for kind in kinds))
        return result(types.StarArgTuple.from_types(kinds)), generate

    return operation


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    signature = ir.FunctionType(_VECTOR, [_VECTOR] * len(vectors))
    return builder.call(
        cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v8f32"), vectors
    )


def _multiply(builder: Any, left: list[Any], right: list[Any], addend: Any = ()) -> list[Any]:
    result = dict(enumerate(addend))
    for i, a in enumerate(left):
        for j, b in enumerate(right):
            factor, part = builder.fneg(a) if i and j else a, (i + j) % 2
            fused = part in result
            result[part] = (
                _call(builder, "fmuladd", factor, b, result[part]) if fused else builder.fmul(factor, b)
            )
    return [result[part] for part in sorted(result)]


def _add(builder: Any, left: list[Any], right: list[Any]) -> list[Any]:
    return [*map(builder.fadd, left, right), *left[len(right) :], *right[len(left) :]]


def _conjugate(builder: Any, parts: list[Any]) -> list[Any]:
    return [parts[0], builder.fneg(parts[1])]


def _choose(builder: Any, left: list[Any], right: list[Any], then: list[Any], other: list[Any]) -> list[Any]:
    less = builder.fcmp_ordered("<", *left, *right)
    return [builder.select(less, a, b) for a, b in zip(then, other, strict=True)]


def _power_of_two(builder: Any, exponent: list[Any]) -> list[Any]:
    biased = builder.add(builder.fptosi(*exponent, _WHOLE), _WHOLE([127] * WIDTH))
    return [builder.bitcast(builder.shl(biased, _WHOLE([23] * WIDTH)), _VECTOR)]


def _decompose(builder: Any, value: list[Any]) -> list[Any]:
    """m in [√½, √2) and e, with m · 2^e the value."""
    bits, shift = builder.bitcast(*value, _WHOLE), _WHOLE([23] * WIDTH)
    exponent = builder.ashr(builder.sub(bits, _WHOLE([0x3F3504F3] * WIDTH)), shift)
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), _VECTOR)
    return [mantissa, builder.sitofp(exponent, _VECTOR)]


def _fold(combine: Any, builder: Any, parts: list[Any]) -> list[Any]:
    for half in (4, 2, 1):
        swap = _WHOLE([lane ^ half for lane in range(WIDTH)])
        parts = combine(builder, parts, [builder.shuffle_vector(part, part, swap) for part in parts])
    return parts


def _deal(builder: Any, first: list[Any], second: list[Any]) -> list[Any]:
    return [
        builder.shuffle_vector(*first, *second, _WHOLE(list(range(start, 2 * WIDTH, 2)))) for start in (0, 1)
    ]


fill = _lanewise(lambda builder, value: value)
pair = _lanewise(lambda builder, first, second: first + second, 2)  # from real and imaginary parts
real = _lanewise(lambda builder, value: value[:1], 1)
imag = _lanewise(lambda builder, value: value[1:], 1)
conj = _lanewise(_conjugate)
fma = _lanewise(_multiply)  # a * b + c
inner = _lanewise(lambda builder, a, b: _multiply(builder, a, _conjugate(builder, b))[:1], 1)  # Re(a b̄)
if_less = _lanewise(_choose)  # if_less(a, b, then, otherwise)
sqrt = _lanewise(lambda builder, value: [_call(builder, "sqrt", *value)])
summed = _lanewise(partial(_fold, _add))  # in every lane
largest = _lanewise(partial(_fold, lambda builder, a, b: _choose(builder, a, b, b, a)))
places = _lanewise(lambda builder: [_VECTOR(list(map(float, range(WIDTH))))], 1)  # 0 to 7
_dealt = _lanewise(_deal, 2)  # the even lanes of two values, and their odd ones
_floor = _lanewise(lambda builder, value: [_call(builder, "floor", *value)])
_two_to, _parts = _lanewise(_power_of_two), _lanewise(_decompose, 2)


def _overload(symbol: Any, emit: Any) -> None:
    operation = _lanewise(emit)

    @overload(symbol, strict=False, jit_options={"forceinline": True, "_nrt": False})
    def choose(left: Any, right: Any) -> Any:
        if isinstance(left, _Floats) or isinstance(right, _Floats):
            return lambda left, right: operation(left, right)
        return None


_overload(operator.add, _add)
_overload(operator.sub, lambda builder, a, b: _add(builder, a, [builder.fneg(part) for part in b]))
_overload(operator.mul, _multiply)
_overload(operator.truediv, lambda builder, a, b: [builder.fdiv(part, *b) for part in a])


def _address(context: Any, builder: Any, kind: Any, arguments: Any, target: Any) -> Any:
    array, index = arguments
    view, at = context.make_array(kind)(context, builder, array), cgutils.unpack_tuple(builder, index)
    at += [at[0].type(0)] * (kind.ndim - len(at))
    return builder.bitcast(cgutils.get_item_pointer(context, builder, kind, view, at), target.as_pointer())


def _access(value: Any) -> tuple[Any, Any]:
    """`read(array, *index)` and `write(value, array, *index)`. Indices left out are 0."""

    @intrinsic
    def read(typing: Any, array: Any, *index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            address = _address(context, builder, array, arguments, context.get_value_type(value))
            return builder.load(address, align=4)

        return value(array, types.StarArgTuple.from_types([types.intp] * len(index))), generate

    @intrinsic
    def write(typing: Any, given: Any, array: Any, *index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            address = _address(context, builder, array, arguments[1:], arguments[0].type)
            builder.store(arguments[0], address, align=4)

        return types.void(value, array, types.StarArgTuple.from_types([types.intp] * len(index))), generate

    return read, write


(load, store), (cload, cstore), (get, put) = map(_access, (_Floats(1), _Floats(2), types.float32))
_LN2 = math.log(2)


@kernel
def transpose(m: Any, source: int, pitch: int, target: int, stride: int) -> None:
    """Copy the columns of an 8×8 block, whose rows are `pitch` apart, to rows that are `stride` apart."""
    a = _dealt(load(m, source), load(m, source + pitch))
    b = _dealt(load(m, source + 2 * pitch), load(m, source + 3 * pitch))
    c = _dealt(load(m, source + 4 * pitch), load(m, source + 5 * pitch))
    d = _dealt(load(m, source + 6 * pitch), load(m, source + 7 * pitch))
    for half in range(2):
        upper = _dealt(imag(a), imag(b)) if half else _dealt(real(a), real(b))
        lower = _dealt(imag(c), imag(d)) if half else _dealt(real(c), real(d))
        for quarter in range(2):
            rows = _dealt(imag(upper), imag(lower)) if quarter else _dealt(real(upper), real(lower))
            store(real(rows), m, target + (half + 2 * quarter) * stride)
            store(imag(rows), m, target + (half + 2 * quarter + 4) * stride)


@inline
def exp(x: Any) -> Any:
    """e^x, which stays within e^±87."""
    x = if_less(x, -87.0, -87.0, if_less(87.0, x, 87.0, x))
    whole = _floor(fma(x, 1 / _LN2, 0.5))
    x = fma(whole, 0.693359375 - _LN2, fma(whole, -0.693359375, x))
    series = fma(fma(fma(fma(x, 1 / 720, 1 / 120), x, 1 / 24), x, 1 / 6), x, 0.5)
    return fma(fma(series, x, 1.0), x, 1.0) * _two_to(whole)


@inline
def log(x: Any) -> Any:
    """ln x for a positive x, −88 at 0, and NaN for one that is not finite."""
    parts = _parts(x)
    ratio = (real(parts) - 1.0) / (real(parts) + 1.0)
    square = ratio * ratio
    series = fma(fma(fma(square, 2 / 7, 2 / 5), square, 2 / 3), square, 2.0)
    return fma(series, ratio, fma(imag(parts), _LN2, x - x))
