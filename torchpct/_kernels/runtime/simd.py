"""Eight real or complex numbers as one value, for the inner loops.

Rows here are a few dozen numbers long, too short for BLAS calls or automatic vectorisation to pay.
Kernels step through them `WIDTH` at a time, and LLVM maps each operation to what the processor has.

Values combine with each other and with scalars by +, − and *, and divide by real ones. A complex array
is *planar*: each group of `WIDTH` entries holds its real parts, then its imaginary parts. Reach its
entries only by `load`, `store`, `get` and `put`.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 8

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_PAIR = ir.ArrayType(_VECTOR, 2)
_INDEX = ir.IntType(32)


def padded(size: int) -> int:
    """`size` rounded up to whole groups."""
    return -(-size // WIDTH) * WIDTH


def aligned(*shape: int, dtype: Any = np.float64) -> np.ndarray:
    """Zeros that start on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    return np.ndarray(shape, dtype, raw, -raw.ctypes.data % 64)


class _Lanes(types.Type):
    def __init__(self, is_complex: bool) -> None:
        self.is_complex = is_complex
        super().__init__("ComplexLanes" if is_complex else "RealLanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, _PAIR if kind.is_complex else _VECTOR)


def _is_complex(kind: Any) -> bool:
    return kind.is_complex if isinstance(kind, _Lanes) else isinstance(kind, types.Complex)


def _split(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    """The real part as a vector, and the imaginary part if there is one. A scalar fills every lane."""
    parts = [builder.extract_value(value, part) for part in (0, 1)] if _is_complex(kind) else [value]
    if isinstance(kind, _Lanes):
        return parts
    first = [builder.insert_element(_VECTOR(ir.Undefined), part, _INDEX(0)) for part in parts]
    return [builder.shuffle_vector(part, part, ir.VectorType(_INDEX, WIDTH)(None)) for part in first]


def _lanewise(emit: Any, is_complex: bool | None = None) -> Any:
    """An operation from `emit(builder, *parts) -> parts`. It is complex if any operand is, by default."""

    @intrinsic
    def operation(typing: Any, *kinds: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = zip(kinds, cgutils.unpack_tuple(builder, arguments[0]), strict=True)
            parts = emit(builder, *(_split(context, builder, kind, value) for kind, value in values))
            return cgutils.pack_array(builder, parts) if len(parts) == 2 else parts[0]

        result = _Lanes(any(map(_is_complex, kinds)) if is_complex is None else is_complex)
        return result(types.StarArgTuple.from_types(kinds)), generate

    return operation


def _multiply_add(builder: Any, left: list[Any], right: list[Any], total: list[Any]) -> list[Any]:
    signature = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    fused = cgutils.get_or_insert_function(builder.module, signature, f"llvm.fmuladd.v{WIDTH}f64")
    result = dict(enumerate(total))
    for i, a in enumerate(left):
        for j, b in enumerate(right):
            factor, part = builder.fneg(a) if i and j else a, (i + j) % 2
            result[part] = (
                builder.call(fused, [factor, b, result[part]]) if part in result else builder.fmul(factor, b)
            )
    return [result[part] for part in sorted(result)]


def _add(builder: Any, left: list[Any], right: list[Any]) -> list[Any]:
    shared = min(len(left), len(right))
    return [builder.fadd(a, b) for a, b in zip(left, right, strict=False)] + left[shared:] + right[shared:]


def _conjugate(builder: Any, parts: list[Any]) -> list[Any]:
    return [parts[0], builder.fneg(parts[1])]


def _root(builder: Any, parts: list[Any]) -> list[Any]:
    signature = ir.FunctionType(_VECTOR, [_VECTOR])
    root = cgutils.get_or_insert_function(builder.module, signature, f"llvm.sqrt.v{WIDTH}f64")
    return [builder.call(root, parts)]


fill = _lanewise(lambda builder, value: value)
fma = _lanewise(_multiply_add)  # a * b + c
conj = _lanewise(_conjugate)
real = _lanewise(lambda builder, value: value[:1], is_complex=False)
imag = _lanewise(lambda builder, value: value[1:], is_complex=False)
sqrt = _lanewise(_root)  # of real lanes
abs2 = _lanewise(
    lambda builder, z: _multiply_add(builder, z, _conjugate(builder, z), [])[:1], is_complex=False
)


def _overload(symbols: tuple[Any, ...], emit: Any) -> None:
    operation = _lanewise(emit)
    for symbol in symbols:

        @overload(symbol, strict=False, jit_options={"forceinline": True, "_nrt": False})
        def choose(left: Any, right: Any) -> Any:
            if isinstance(left, _Lanes) or isinstance(right, _Lanes):
                return lambda left, right: operation(left, right)
            return None


_overload((operator.add,), _add)
_overload((operator.sub,), lambda builder, a, b: _add(builder, a, [builder.fneg(part) for part in b]))
_overload((operator.mul,), lambda builder, a, b: _multiply_add(builder, a, b, []))
_overload((operator.truediv,), lambda builder, a, b: [builder.fdiv(part, *b) for part in a])


@intrinsic
def total(typing: Any, kind: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = []
        for part in _split(context, builder, kind, arguments[0]):
            for half in (4, 2, 1):
                swap = ir.VectorType(_INDEX, WIDTH)([lane ^ half for lane in range(WIDTH)])
                part = builder.fadd(part, builder.shuffle_vector(part, part, swap))
            sums.append(builder.extract_element(part, _INDEX(0)))
        return cgutils.make_anonymous_struct(builder, sums) if kind.is_complex else sums[0]

    return (types.complex128 if kind.is_complex else types.float64)(kind), generate


def _addresses(context: Any, builder: Any, kind: Any, array: Any, index: list[Any], whole: bool) -> list[Any]:
    """Where the parts of an entry lie, or with `whole` those of the group that it starts."""
    view = context.make_array(kind)(context, builder, array)
    address = cgutils.get_item_pointer(context, builder, kind, view, index)
    addresses = [address]
    if _is_complex(kind.dtype):
        address = builder.bitcast(address, ir.DoubleType().as_pointer())
        if not whole:
            address = builder.gep(address, [builder.neg(builder.and_(index[-1], index[-1].type(WIDTH - 1)))])
        addresses = [address, builder.gep(address, [_INDEX(WIDTH)])]
    return [builder.bitcast(address, _VECTOR.as_pointer()) for address in addresses] if whole else addresses


def _reader(whole: bool) -> Any:
    @intrinsic
    def read(typing: Any, array: Any, *index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            at = cgutils.unpack_tuple(builder, arguments[1])
            parts = [
                builder.load(a, align=8) for a in _addresses(context, builder, array, arguments[0], at, whole)
            ]
            pack = cgutils.pack_array if whole else cgutils.make_anonymous_struct
            return pack(builder, parts) if len(parts) == 2 else parts[0]

        result = _Lanes(_is_complex(array.dtype)) if whole else array.dtype
        return result(array, types.StarArgTuple.from_types([types.intp] * len(index))), generate

    return read


def _writer(whole: bool) -> Any:
    @intrinsic
    def write(typing: Any, value: Any, array: Any, *index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            addresses = _addresses(
                context, builder, array, arguments[1], cgutils.unpack_tuple(builder, arguments[2]), whole
            )
            for part, address in enumerate(addresses):
                stored = builder.extract_value(arguments[0], part) if len(addresses) == 2 else arguments[0]
                builder.store(stored, address, align=8)

        kind = _Lanes(_is_complex(array.dtype)) if whole else array.dtype
        return types.void(kind, array, types.StarArgTuple.from_types([types.intp] * len(index))), generate

    return write


load, store = _reader(whole=True), _writer(whole=True)  # load(array, *index), store(lanes, array, *index)
get, put = _reader(whole=False), _writer(whole=False)  # the same for one entry


@intrinsic
def prefetch(typing: Any, array: Any, *index: Any) -> Any:
    """Ask for a group of entries to be brought into the cache. It may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        byte = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [byte, _INDEX, _INDEX, _INDEX])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        at = cgutils.unpack_tuple(builder, arguments[1])
        for address in _addresses(context, builder, array, arguments[0], at, True):
            builder.call(hint, [builder.bitcast(address, byte), _INDEX(0), _INDEX(3), _INDEX(1)])

    return types.void(array, types.StarArgTuple.from_types([types.intp] * len(index))), generate
