"""Products of small dense matrices, and Gram-Schmidt, written in the short vectors of `runtime/simd.py`.

Complex matrices are planar, as that module explains. A function works on the columns from `begin` (or 0) up
to `end`, in whole groups of `WIDTH`, so rows must be padded to such groups.

Each inner loop works on two rows and one group of columns. That is sixteen multiply-adds of four numbers for
at most twelve loads, and as many sums as the sixteen registers of AVX2 can hold.
"""

from typing import Any

import numpy as np

from torchpct._kernels.runtime import simd
from torchpct._kernels.runtime.jit import inline, kernel
from torchpct._kernels.runtime.simd import WIDTH, abs2, conj, fill, fma, get, load, put, store, total


@inline
def zero(values: np.ndarray) -> None:
    """Set a padded real vector to 0."""
    for column in range(0, len(values), WIDTH):
        store(fill(0.0), values, column)


@inline
def copy(source: np.ndarray, target: np.ndarray) -> None:
    """Copy a real vector to the start of another. Slice assignment would need reference counting."""
    for at in range(len(source)):
        target[at] = source[at]


@inline
def real_dot(left: np.ndarray, right: np.ndarray) -> float:
    """The inner product of two padded real vectors."""
    product = fill(0.0)
    for column in range(0, len(left), WIDTH):
        product = fma(load(left, column), load(right, column), product)
    return total(product)


@inline
def add_multiple(factor: complex, source: np.ndarray, target: np.ndarray, begin: int, end: int) -> None:
    """Add `factor` times `source` to `target`. They are vectors, real or complex."""
    for column in range(begin, end, WIDTH):
        store(fma(factor, load(source, column), load(target, column)), target, column)


@inline
def dot(left: np.ndarray, right: np.ndarray, begin: int, end: int) -> complex:
    """Σ_c left[c] · right[c] for complex vectors, with neither conjugated."""
    product = fill(0j)
    for column in range(begin, end, WIDTH):
        product = fma(load(left, column), load(right, column), product)
    return total(product)


@kernel
def multiply(
    factors: np.ndarray, at: int, rows: np.ndarray, out: np.ndarray, begin: int, end: int, add: bool
) -> None:
    """A matrix product: set out[j] to Σ_m factors[j, at + m] · rows[m], or `add` that to it."""
    for column in range(begin, end, WIDTH):
        for j in range(0, len(out), 2):
            k = min(j + 1, len(out) - 1)
            upper, lower = fill(0j), fill(0j)
            if add:
                upper, lower = load(out, j, column), load(out, k, column)
            for m in range(len(rows)):
                right = load(rows, m, column)
                simd.prefetch(rows, m, column + 2 * WIDTH)
                upper = fma(get(factors, j, at + m), right, upper)
                lower = fma(get(factors, k, at + m), right, lower)
            store(upper, out, j, column)
            store(lower, out, k, column)


@kernel
def project(left: np.ndarray, rows: np.ndarray, out: np.ndarray, begin: int, end: int, sign: float) -> None:
    """A product with a transpose: set out[j, m] to sign · conj(Σ_c left[j, c] · rows[m, c])."""
    for j in range(0, len(left), 2):
        k = min(j + 1, len(left) - 1)
        for m in range(len(rows)):
            upper, lower = fill(0j), fill(0j)
            for column in range(begin, end, WIDTH):
                right = load(rows, m, column)
                upper = fma(load(left, j, column), right, upper)
                lower = fma(load(left, k, column), right, lower)
            put(total(conj(upper) * sign), out, j, m)
            put(total(conj(lower) * sign), out, k, m)


@inline
def gram(rows: np.ndarray, left: int, column: int) -> tuple[Any, Any]:
    """Part of a Gram matrix: Σ_m conj(rows[m, c]) · rows[m, a].

    It returns one vector over the group of columns c from `column` for a = `left`, and one for a = `left` +
    1.
    """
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
        a, b = fma(upper.real, simd.real(right), a), fma(upper.imag, simd.imag(right), b)
        c, d = fma(lower.real, simd.real(right), c), fma(lower.imag, simd.imag(right), d)
    return a + b, c + d


@inline
def scale_columns(source: np.ndarray, scale: np.ndarray, rows: np.ndarray, end: int) -> None:
    """Set `rows` to `source` with each column multiplied by its `scale`."""
    for row in range(len(rows)):
        for column in range(0, end, WIDTH):
            store(load(source, row, column) * load(scale, column), rows, row, column)


@inline
def _squared_norm(rows: np.ndarray, row: int, end: int) -> float:
    """Σ_c |rows[row, c]|²."""
    power = fill(0.0)
    for column in range(0, end, WIDTH):
        power = power + abs2(load(rows, row, column))
    return total(power)


@inline
def _project_out(rows: np.ndarray, unit: int, row: int, end: int) -> None:
    """Remove from a row its component along the row `unit`, which has norm 1."""
    overlap = fill(0j)
    for column in range(0, end, WIDTH):
        overlap = fma(conj(load(rows, unit, column)), load(rows, row, column), overlap)
    add_multiple(-total(overlap), rows[unit], rows[row], 0, end)


@inline
def _project_out_two(rows: np.ndarray, unit: int, row: int, end: int) -> None:
    """Remove from a row its components along the orthonormal rows `unit` and `unit` + 1, in one pass."""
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
def orthonormalise(rows: np.ndarray, first_diagonal: int, end: int, norms: np.ndarray) -> None:
    """Make the rows orthonormal in place, by modified Gram-Schmidt with reorthogonalisation where needed.

    Row m must be 0 after the column `first_diagonal` + m. `norms` is scratch, with an entry for each row.
    """
    for row in range(len(rows)):
        norms[row] = _squared_norm(rows, row, end)
    for top in range(0, len(rows), 2):
        stop = min(end, first_diagonal + top + 2)
        for row in range(top, min(top + 2, len(rows))):
            for unit in range(top, row):
                _project_out(rows, unit, row, stop)
            power = _squared_norm(rows, row, stop)
            if power < 1e-6 * norms[row]:
                # What is left of the row is mostly rounding, as with slack budgets and spare antennas.
                for unit in range(row):
                    _project_out(rows, unit, row, stop)
                power = _squared_norm(rows, row, stop)
            scale = 1 / np.sqrt(power)
            for column in range(0, stop, WIDTH):
                store(load(rows, row, column) * scale, rows, row, column)
        for row in range(top + 2, len(rows)):
            _project_out_two(rows, top, row, stop)
