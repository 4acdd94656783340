"""Products and Gram-Schmidt on planar complex matrices, over a range of their columns.

Each inner loop works on two rows and one group of columns. That is sixteen multiply-adds of four numbers
for at most twelve loads, and as many sums as the sixteen registers of AVX2 can hold.
"""

from typing import Any

import numpy as np

from torchpct._kernels.runtime.jit import inline, kernel
from torchpct._kernels.runtime.simd import (
    WIDTH,
    abs2,
    conj,
    fill,
    fma,
    get,
    imag,
    load,
    prefetch,
    put,
    real,
    store,
    total,
)


@inline
def zero(values: np.ndarray) -> None:
    """Clear a real vector."""
    for column in range(0, len(values), WIDTH):
        store(fill(0.0), values, column)


@inline
def add_multiple(factor: complex, source: np.ndarray, target: np.ndarray, begin: int, end: int) -> None:
    """Add `factor` times one vector to another."""
    for column in range(begin, end, WIDTH):
        store(fma(factor, load(source, column), load(target, column)), target, column)


@inline
def dot(left: np.ndarray, right: np.ndarray, begin: int, end: int) -> complex:
    """Σ_c left[c] · right[c]."""
    product = fill(0j)
    for column in range(begin, end, WIDTH):
        product = fma(load(left, column), load(right, column), product)
    return total(product)


@kernel
def multiply(
    factors: np.ndarray, at: int, rows: np.ndarray, out: np.ndarray, begin: int, end: int, add: bool
) -> None:
    """Set out[j] to Σ_m factors[j, at + m] · rows[m], or `add` that to it."""
    for column in range(begin, end, WIDTH):
        for j in range(0, len(out), 2):
            k = min(j + 1, len(out) - 1)
            upper, lower = fill(0j), fill(0j)
            if add:
                upper, lower = load(out, j, column), load(out, k, column)
            for m in range(len(rows)):
                right = load(rows, m, column)
                prefetch(rows, m, column + 2 * WIDTH)
                upper = fma(get(factors, j, at + m), right, upper)
                lower = fma(get(factors, k, at + m), right, lower)
            store(upper, out, j, column)
            store(lower, out, k, column)


@kernel
def project(given: np.ndarray, rows: np.ndarray, out: np.ndarray, begin: int, end: int, sign: float) -> None:
    """Set out[j, m] to sign · conj(Σ_c given[j, c] · rows[m, c])."""
    for j in range(0, len(given), 2):
        k = min(j + 1, len(given) - 1)
        for m in range(len(rows)):
            upper, lower = fill(0j), fill(0j)
            for column in range(begin, end, WIDTH):
                right = load(rows, m, column)
                upper = fma(load(given, j, column), right, upper)
                lower = fma(load(given, k, column), right, lower)
            put(total(conj(upper) * sign), out, j, m)
            put(total(conj(lower) * sign), out, k, m)


@inline
def gram(rows: np.ndarray, left: int, column: int) -> tuple[Any, Any]:
    """Σ_m conj(rows[m]) · rows[m, a] in one group of columns, for a = left and left + 1."""
    upper, lower = fill(0j), fill(0j)
    for row in range(len(rows)):
        right = conj(load(rows, row, column))  # its signs fold into the products, as a scalar's would not
        upper = fma(right, get(rows, row, left), upper)
        lower = fma(right, get(rows, row, left + 1), lower)
    return upper, lower


@inline
def real_gram(rows: np.ndarray, left: int, column: int) -> tuple[Any, Any]:
    """The real parts of `gram`, in half the time."""
    a, b, c, d = fill(0.0), fill(0.0), fill(0.0), fill(0.0)
    for row in range(len(rows)):
        right, upper, lower = load(rows, row, column), get(rows, row, left), get(rows, row, left + 1)
        a, b = fma(upper.real, real(right), a), fma(upper.imag, imag(right), b)
        c, d = fma(lower.real, real(right), c), fma(lower.imag, imag(right), d)
    return a + b, c + d


@inline
def scale_columns(source: np.ndarray, scale: np.ndarray, rows: np.ndarray, end: int) -> None:
    """Set `rows` to `source` with each column multiplied by its `scale`."""
    for row in range(len(rows)):
        for column in range(0, end, WIDTH):
            store(load(source, row, column) * load(scale, column), rows, row, column)


@inline
def _power(rows: np.ndarray, row: int, end: int) -> float:
    power = fill(0.0)
    for column in range(0, end, WIDTH):
        power = power + abs2(load(rows, row, column))
    return total(power)


@inline
def _project_out(rows: np.ndarray, unit: int, row: int, end: int) -> None:
    along = fill(0j)
    for column in range(0, end, WIDTH):
        along = fma(conj(load(rows, unit, column)), load(rows, row, column), along)
    add_multiple(-total(along), rows[unit], rows[row], 0, end)


@inline
def _project_out_two(rows: np.ndarray, unit: int, row: int, end: int) -> None:
    upper, lower = fill(0j), fill(0j)
    for column in range(0, end, WIDTH):
        entries = load(rows, row, column)
        upper = fma(conj(load(rows, unit, column)), entries, upper)
        lower = fma(conj(load(rows, unit + 1, column)), entries, lower)
    first, second = -total(upper), -total(lower)
    for column in range(0, end, WIDTH):
        entries = fma(first, load(rows, unit, column), load(rows, row, column))
        store(fma(second, load(rows, unit + 1, column), entries), rows, row, column)


@kernel
def orthonormalise(rows: np.ndarray, reach: int, end: int, before: np.ndarray) -> None:
    """Modified Gram-Schmidt, of rows whose m-th is zero after the column reach + m. `before` is scratch."""
    for row in range(len(rows)):
        before[row] = _power(rows, row, end)
    for top in range(0, len(rows), 2):
        stop = min(end, reach + top + 2)
        for row in range(top, min(top + 2, len(rows))):
            for unit in range(top, row):
                _project_out(rows, unit, row, stop)
            power = _power(rows, row, stop)
            if power < 1e-6 * before[row]:
                # What is left of the row is mostly rounding, as with slack budgets and spare antennas.
                for unit in range(row):
                    _project_out(rows, unit, row, stop)
                power = _power(rows, row, stop)
            scale = 1 / np.sqrt(power)
            for column in range(0, stop, WIDTH):
                store(load(rows, row, column) * scale, rows, row, column)
        for row in range(top + 2, len(rows)):
            _project_out_two(rows, top, row, stop)
