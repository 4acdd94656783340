"""SIMD vectors for the kernels' inner loops: eight real or complex numbers as one value.

Rows here are a few dozen numbers long, too short for BLAS calls or automatic vectorisation to pay.
Kernels step through them `WIDTH` at a time, and LLVM maps each operation to what the processor has.

Vectors combine with each other and with scalars by +, − and *, and divide by real ones. A vector is in
single or double precision: that of the array that it was loaded from, or of `fill32` or `fill`. A scalar
operand is converted to the vectors' precision, and vectors of different precisions do not combine.

Complex numbers are stored *planar*: a group of `WIDTH` real parts is followed by its imaginary parts.
Reach the entries of such an array only by the functions below, never by indexing.

    load(array, *index), store(vector, array, *index)     `WIDTH` entries of a real or complex array
    cload(array, *index), cstore(vector, array, *index)   2 · `WIDTH` floats, as one complex vector
    get(array, *index), put(scalar, array, *index)        one entry

Trailing indices that are left out are 0, and negative ones do not count from the end. In the checked mode
of `jit.py`, an access raises `IndexError` unless it lies within the array's shape on every axis.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, errors, types
from numba.extending import intrinsic, models, overload, register_model

from torchpct._kernels.runtime.jit import CHECK_BOUNDS

WIDTH = 8

INTEGERS = ir.VectorType(ir.IntType(32), WIDTH)
_INDEX = ir.IntType(32)
_CACHE_LINE = 64  # bytes

# The LLVM vectors of a value: its real part, and its imaginary part if it is complex.
Parts = list[Any]


def padded(size: int) -> int:
    """`size` rounded up to a multiple of `WIDTH`."""
    return -(-size // WIDTH) * WIDTH


def aligned(*shape: int, dtype: Any = np.float64) -> np.ndarray:
    """An array of zeros that starts on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, raw, -raw.ctypes.data % _CACHE_LINE)


class _Vector(types.Type):
    """Numba's type of a vector whose real and imaginary parts have the float type `precision`."""

    def __init__(self, precision: types.Float, is_complex: bool) -> None:
        self.precision, self.is_complex = precision, is_complex
        self.part = ir.VectorType(ir.FloatType() if precision == types.float32 else ir.DoubleType(), WIDTH)
        super().__init__(f"{'Complex' if is_complex else 'Real'}Vector{precision.bitwidth}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, ir.ArrayType(kind.part, 2) if kind.is_complex else kind.part)


def _is_complex(kind: Any) -> bool:
    return kind.is_complex if isinstance(kind, _Vector) else isinstance(kind, types.Complex)


def _real_type(scalar: Any) -> Any:
    return getattr(scalar, "underlying_float", scalar)


def _common_precision(kinds: tuple[Any, ...]) -> types.Float:
    """That of the vectors among the operands. Scalars alone give double, unless one of them is single."""
    precisions = {kind.precision for kind in kinds if isinstance(kind, _Vector)}
    if len(precisions) > 1:
        raise errors.TypingError(
            "Vectors of single and double precision do not combine. Is a fill32 missing?"
        )
    return types.float32 if types.float32 in (precisions or map(_real_type, kinds)) else types.float64


def _split(builder: Any, kind: Any, value: Any) -> Parts:
    return [builder.extract_value(value, part) for part in (0, 1)] if _is_complex(kind) else [value]


def _join(builder: Any, kind: Any, parts: Parts) -> Any:
    pack = cgutils.pack_array if isinstance(kind, _Vector) else cgutils.make_anonymous_struct
    return pack(builder, parts) if _is_complex(kind) else parts[0]


def _operand(context: Any, builder: Any, result: _Vector, kind: Any, value: Any) -> Parts:
    """The parts of an operand. A scalar is converted to the precision of `result`, and fills every lane."""
    parts = _split(builder, kind, value)
    if isinstance(kind, _Vector):
        return parts
    scalars = [context.cast(builder, part, _real_type(kind), result.precision) for part in parts]
    firsts = [builder.insert_element(result.part(ir.Undefined), scalar, _INDEX(0)) for scalar in scalars]
    return [builder.shuffle_vector(first, first, INTEGERS(None)) for first in firsts]


def lanewise(emit: Callable[..., Parts], is_complex: bool | None = None, precision: Any = None) -> Any:
    """Make a vector operation from `emit(builder, *operands)`, which takes and returns `Parts`.

    By default the result is complex if any operand is, and has the operands' common precision.
    """

    @intrinsic
    def operation(typing: Any, *kinds: Any) -> Any:
        any_complex = any(map(_is_complex, kinds)) if is_complex is None else is_complex
        result = _Vector(precision or _common_precision(kinds), any_complex)

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = zip(kinds, cgutils.unpack_tuple(builder, arguments[0]), strict=True)
            operands = [_operand(context, builder, result, kind, value) for kind, value in values]
            return _join(builder, result, emit(builder, *operands))

        return result(types.StarArgTuple.from_types(kinds)), generate

    return operation


def call_llvm(builder: Any, name: str, *vectors: Any) -> Any:
    """Emit a call of one of LLVM's elementwise functions, such as `sqrt`, on real vectors."""
    kind = vectors[0].type
    signature = ir.FunctionType(kind, [kind] * len(vectors))
    name = f"llvm.{name}.v{WIDTH}{kind.element.intrinsic_name}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), vectors)


def _multiply(builder: Any, left: Parts, right: Parts, addend: Parts | None = None) -> Parts:
    """left · right + addend, by fused multiply-adds."""
    result = dict(enumerate(addend or []))
    for i, a in enumerate(left):
        for j, b in enumerate(right):
            factor, part = builder.fneg(a) if i and j else a, (i + j) % 2
            if part in result:
                result[part] = call_llvm(builder, "fmuladd", factor, b, result[part])
            else:
                result[part] = builder.fmul(factor, b)
    return [result[part] for part in sorted(result)]


def _add(builder: Any, left: Parts, right: Parts) -> Parts:
    return [*map(builder.fadd, left, right), *left[len(right) :], *right[len(left) :]]


def _conjugate(builder: Any, value: Parts) -> Parts:
    return [value[0], builder.fneg(value[1])]


def _inner(builder: Any, left: Parts, right: Parts) -> Parts:
    return _multiply(builder, left, _conjugate(builder, right))[:1]


def _if_less(builder: Any, left: Parts, right: Parts, then: Parts, otherwise: Parts) -> Parts:
    less = builder.fcmp_ordered("<", *left, *right)
    return [builder.select(less, a, b) for a, b in zip(then, otherwise, strict=True)]


def _reduce(combine: Callable[..., Parts], builder: Any, value: Parts) -> Parts:
    """Combine all lanes by a butterfly, which leaves the result in each of them."""
    for half in (4, 2, 1):
        swap = INTEGERS([lane ^ half for lane in range(WIDTH)])
        value = combine(builder, value, [builder.shuffle_vector(part, part, swap) for part in value])
    return value


fill = lanewise(lambda builder, scalar: scalar)  # a scalar in every lane
fill32 = lanewise(lambda builder, scalar: scalar, precision=types.float32)  # the same in single precision
pair = lanewise(lambda builder, a, b: a + b, is_complex=True)  # a + ib, for real a and b
real = lanewise(lambda builder, z: z[:1], is_complex=False)
imag = lanewise(lambda builder, z: z[1:], is_complex=False)
conj = lanewise(_conjugate)
fma = lanewise(_multiply)  # a * b + c
inner = lanewise(_inner, is_complex=False)  # Re(a b̄), for complex a and b
abs2 = lanewise(lambda builder, z: _inner(builder, z, z), is_complex=False)  # |z|², for complex z
sqrt = lanewise(lambda builder, x: [call_llvm(builder, "sqrt", *x)])  # of a real vector
if_less = lanewise(_if_less)  # if_less(a, b, then, otherwise)
summed = lanewise(partial(_reduce, _add))  # the sum of the lanes, in every lane
largest = lanewise(partial(_reduce, lambda builder, a, b: _if_less(builder, a, b, b, a)))  # in every lane


def _define_operator(symbol: Any, emit: Callable[..., Parts]) -> None:
    operation = lanewise(emit)

    @overload(symbol, strict=False, jit_options={"forceinline": True, "_nrt": False})
    def choose(left: Any, right: Any) -> Any:
        if isinstance(left, _Vector) or isinstance(right, _Vector):
            return lambda left, right: operation(left, right)
        return None


_define_operator(operator.add, _add)
_define_operator(operator.sub, lambda builder, a, b: _add(builder, a, [builder.fneg(part) for part in b]))
_define_operator(operator.mul, _multiply)
_define_operator(operator.truediv, lambda builder, a, b: [builder.fdiv(part, *b) for part in a])


@intrinsic
def total(typing: Any, vector: _Vector) -> Any:
    """The sum of the lanes, as a scalar."""
    bits = vector.precision.bitwidth
    scalar = getattr(types, f"complex{2 * bits}") if vector.is_complex else vector.precision

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = _reduce(_add, builder, _split(builder, vector, arguments[0]))
        return _join(builder, scalar, [builder.extract_element(part, _INDEX(0)) for part in sums])

    return scalar(vector), generate


def _addresses(
    context: Any, builder: Any, accessed: Any, kind: Any, array: Any, index: Any, checked: bool = CHECK_BOUNDS
) -> list[Any]:
    """The addresses of the parts of the vector or scalar, of type `accessed`, at an index of an array."""
    view, index = context.make_array(kind)(context, builder, array), cgutils.unpack_tuple(builder, index)
    index += [cgutils.intp_t(0)] * (kind.ndim - len(index))
    address = cgutils.get_item_pointer(context, builder, kind, view, index)
    last = index[-1]  # becomes the last entry on the last axis whose memory is reached
    if isinstance(accessed, _Vector):
        count = 2 * WIDTH if accessed.is_complex and not _is_complex(kind.dtype) else WIDTH
        address = builder.bitcast(address, accessed.part.as_pointer())
        step, last = 1, builder.add(last, last.type(count - 1))
    elif _is_complex(accessed):
        lane = builder.and_(last, last.type(WIDTH - 1))
        address = builder.bitcast(address, context.get_value_type(_real_type(accessed)).as_pointer())
        address = builder.gep(address, [builder.neg(lane)])
        step, last = WIDTH, builder.or_(last, last.type(WIDTH - 1))
    if checked:
        shape = cgutils.unpack_tuple(builder, view.shape)
        outside = cgutils.false_bit
        for place, size in zip([*index, last], [*shape, shape[-1]], strict=True):
            outside = builder.or_(outside, builder.icmp_unsigned(">=", place, size))
        with cgutils.if_unlikely(builder, outside):
            message = f"index is out of bounds in a vector access of {context.fndesc.qualname}"
            context.call_conv.return_user_exc(builder, IndexError, (message,))
    return [address, builder.gep(address, [_INDEX(step)])] if _is_complex(accessed) else [address]


def _index_type(index: tuple[Any, ...]) -> Any:
    return types.StarArgTuple.from_types([types.intp] * len(index))


def _accessors(accessed_type: Callable[[Any], Any]) -> tuple[Any, Any]:
    """Make `read(array, *index)` and `write(value, array, *index)` for values of `accessed_type(dtype)`."""

    @intrinsic
    def read(typing: Any, array: Any, *index: Any) -> Any:
        accessed, alignment = accessed_type(array.dtype), _real_type(array.dtype).bitwidth // 8

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            addresses = _addresses(context, builder, accessed, array, *arguments)
            return _join(builder, accessed, [builder.load(address, align=alignment) for address in addresses])

        return accessed(array, _index_type(index)), generate

    @intrinsic
    def write(typing: Any, value: Any, array: Any, *index: Any) -> Any:
        accessed, alignment = accessed_type(array.dtype), _real_type(array.dtype).bitwidth // 8

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            addresses = _addresses(context, builder, accessed, array, *arguments[1:])
            for part, address in zip(_split(builder, accessed, arguments[0]), addresses, strict=True):
                builder.store(part, address, align=alignment)

        return types.void(accessed, array, _index_type(index)), generate

    return read, write


def _vector_of(dtype: Any) -> _Vector:
    return _Vector(_real_type(dtype), _is_complex(dtype))


load, store = _accessors(_vector_of)
cload, cstore = _accessors(lambda dtype: _Vector(dtype, is_complex=True))
get, put = _accessors(lambda dtype: dtype)


@intrinsic
def prefetch(typing: Any, array: Any, *index: Any) -> Any:
    """Ask for the vector at an index to be brought into the cache. It may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        vector, (value, at) = _vector_of(array.dtype), arguments
        for address in _addresses(context, builder, vector, array, value, at, checked=False):
            # The flags ask for data to be read, and to be kept in every level of the cache.
            builder.call(hint, [builder.bitcast(address, cgutils.voidptr_t), _INDEX(0), _INDEX(3), _INDEX(1)])

    return types.void(array, _index_type(index)), generate
