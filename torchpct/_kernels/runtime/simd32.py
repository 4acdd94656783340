"""Functions that exist only for the single-precision vectors of `simd.py`."""

import math
from typing import Any

from llvmlite import ir
from numba.core import types

from torchpct._kernels.runtime.jit import inline, kernel
from torchpct._kernels.runtime.simd import (
    INTEGERS,
    WIDTH,
    Parts,
    call_llvm,
    fma,
    if_less,
    imag,
    lanewise,
    load,
    real,
    store,
)

_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_MANTISSA_BITS, _EXPONENT_BIAS = INTEGERS([23] * WIDTH), INTEGERS([127] * WIDTH)
_SQRT_HALF = INTEGERS([0x3F3504F3] * WIDTH)  # as the bits of a float
_LN2 = math.log(2)


def _emit_exp2(builder: Any, exponent: Parts) -> Parts:
    """2^e, for whole numbers e."""
    biased = builder.add(builder.fptosi(*exponent, INTEGERS), _EXPONENT_BIAS)
    return [builder.bitcast(builder.shl(biased, _MANTISSA_BITS), _FLOATS)]


def _emit_frexp(builder: Any, value: Parts) -> Parts:
    """The pair of m in [√½, √2) and a whole number e, such that m · 2^e is the value."""
    bits = builder.bitcast(*value, INTEGERS)
    exponent = builder.ashr(builder.sub(bits, _SQRT_HALF), _MANTISSA_BITS)
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, _MANTISSA_BITS)), _FLOATS)
    return [mantissa, builder.sitofp(exponent, _FLOATS)]


def _emit_deinterleave(builder: Any, first: Parts, second: Parts) -> Parts:
    """The pair of the even lanes of two vectors, and their odd lanes."""
    lanes = list(range(2 * WIDTH))
    return [builder.shuffle_vector(*first, *second, INTEGERS(lanes[start::2])) for start in (0, 1)]


# A pair of real vectors is returned as a complex vector, which `real` and `imag` take apart.
_frexp, _deinterleave = lanewise(_emit_frexp, is_complex=True), lanewise(_emit_deinterleave, is_complex=True)
_exp2 = lanewise(_emit_exp2)
_floor = lanewise(lambda builder, x: [call_llvm(builder, "floor", *x)])
# lane_numbers() is the vector 0, 1, ..., 7.
lane_numbers = lanewise(lambda builder: [_FLOATS(list(map(float, range(WIDTH))))], precision=types.float32)


@kernel
def transpose(m: Any, source: int, pitch: int, target: int, stride: int) -> None:
    """Transpose an 8×8 block of the flat array `m`.

    The block starts at `source`, with rows that are `pitch` apart. Its transpose starts at `target`, with
    rows that are `stride` apart.
    """
    a = _deinterleave(load(m, source), load(m, source + pitch))
    b = _deinterleave(load(m, source + 2 * pitch), load(m, source + 3 * pitch))
    c = _deinterleave(load(m, source + 4 * pitch), load(m, source + 5 * pitch))
    d = _deinterleave(load(m, source + 6 * pitch), load(m, source + 7 * pitch))
    for half in range(2):
        top = _deinterleave(imag(a), imag(b)) if half else _deinterleave(real(a), real(b))
        low = _deinterleave(imag(c), imag(d)) if half else _deinterleave(real(c), real(d))
        for quarter in range(2):
            rows = _deinterleave(imag(top), imag(low)) if quarter else _deinterleave(real(top), real(low))
            store(real(rows), m, target + (half + 2 * quarter) * stride)
            store(imag(rows), m, target + (half + 2 * quarter + 4) * stride)


@inline
def exp(x: Any) -> Any:
    """e^x, with x clamped to ±87. It is 2^n e^r for x = n ln 2 + r, with Taylor's series for e^r."""
    x = if_less(x, -87.0, -87.0, if_less(87.0, x, 87.0, x))
    whole = _floor(fma(x, 1 / _LN2, 0.5))
    x = fma(whole, 0.693359375 - _LN2, fma(whole, -0.693359375, x))  # ln 2 in two parts, the first exact
    series = fma(fma(fma(fma(x, 1 / 720, 1 / 120), x, 1 / 24), x, 1 / 6), x, 0.5)
    return fma(fma(series, x, 1.0), x, 1.0) * _exp2(whole)


@inline
def log(x: Any) -> Any:
    """ln x for a positive x, −88 at 0, and NaN for an x that is not finite.

    For x = m · 2^e it is e ln 2 + 2 artanh((m − 1) / (m + 1)), with Taylor's series for artanh.
    """
    parts = _frexp(x)
    ratio = (real(parts) - 1.0) / (real(parts) + 1.0)
    square = ratio * ratio
    series = fma(fma(fma(square, 2 / 7, 2 / 5), square, 2 / 3), square, 2.0)
    return fma(series, ratio, fma(imag(parts), _LN2, x - x))
