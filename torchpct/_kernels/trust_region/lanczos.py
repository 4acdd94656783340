"""The trust-region step in a Krylov space (Gould, Lucidi, Roma and Toint, 1999).

It maximises 2gᵀx − xᵀ(I − T)x over ‖x‖ ≤ radius, where the symmetric T is known only by its products.
In the Lanczos basis that starts from g, I − T is tridiagonal, so trying another radius costs no product.
"""

from typing import NamedTuple

import numpy as np

from torchpct._kernels.runtime.jit import inline, kernel
from torchpct._kernels.runtime.simd import WIDTH, aligned, fill, fma, load, padded, store, total
from torchpct._kernels.runtime.structs import fields

_MOST_VECTORS = 400


class Krylov(NamedTuple):
    """One thread's work space.

    Attributes:
        basis: orthonormal rows, of which the first is along g.
        diagonal, beside: I − T in that basis. `beside[0]` is ‖g‖, and `beside[k]` joins rows k − 1 and k.
        weights: the step in that basis.
    """

    basis: np.ndarray
    diagonal: np.ndarray
    beside: np.ndarray
    weights: np.ndarray
    pivots: np.ndarray

    @classmethod
    def allocate(cls, unknowns: int) -> "Krylov":
        most = min(unknowns, _MOST_VECTORS)
        return cls(aligned(most + 1, padded(unknowns)), *np.zeros((4, most + 1)))


@inline
def _dot(basis: np.ndarray, first: int, second: int) -> float:
    product = fill(0.0)
    for at in range(0, basis.shape[1], WIDTH):
        product = fma(load(basis, first, at), load(basis, second, at), product)
    return total(product)


@kernel
def extend(krylov: Krylov, count: int) -> None:
    """Make row `count` of the basis orthonormal to the others. It holds g, or T times the row before it."""
    basis = krylov.basis
    # The last two rows hold nearly all that there is to remove. A second pass takes out the rounding.
    for turn in range(min(count, 2) + count):
        row = count - 1 - turn if turn < min(count, 2) else turn - min(count, 2)
        along = _dot(basis, row, count)
        if turn == 0:
            krylov.diagonal[row] = 1 - along
        for at in range(0, basis.shape[1], WIDTH):
            store(fma(-along, load(basis, row, at), load(basis, count, at)), basis, count, at)
    krylov.beside[count] = length = np.sqrt(_dot(basis, count, count))
    for at in range(0, basis.shape[1] if length > 0 else 0, WIDTH):
        store(load(basis, count, at) * (1 / length), basis, count, at)


@kernel
def restrict(krylov: Krylov, count: int, radius: float, shift: float) -> tuple[float, float, float]:
    """Set `weights` to the step (I − T + shift)⁻¹g among `count` rows, from a guess at the shift.

    Returns the shift, which is 0 if the step lies inside the radius, the step's length and its gain.
    """
    slope = krylov.beside[0]
    low, high = -1.0, slope / radius
    for row in range(count):  # Gershgorin's discs
        reach = krylov.beside[row] * (row > 0) + krylov.beside[row + 1] * (row + 1 < count)
        high = max(high, slope / radius + reach - krylov.diagonal[row])
    shift = min(shift, high)
    for turn in range(100):
        length, bend = _shifted_solve(krylov, count, shift)
        if length <= 1.05 * radius and (shift == 0 or length >= 0.95 * radius or shift == high > 0 < turn):
            break
        low, high = (low, shift) if length < radius else (shift, high)
        # Newton's method on 1/length, which is nearly linear in the shift, or else bisection.
        shift = max(shift + length**2 / bend * (length / radius - 1), 0.0)
        if not low < shift < high:
            shift = (max(low, 0.0) + high) / 2
        if high - low <= 1e-14 * high or turn == 98:
            shift = high
    return shift, length, slope * krylov.weights[0] + shift * length**2


@inline
def _shifted_solve(krylov: Krylov, count: int, shift: float) -> tuple[float, float]:
    """‖x‖ and xᵀ(I − T + shift)⁻¹x for the step x. The first is infinite unless that matrix is definite."""
    _, diagonal, beside, weights, pivots = fields(krylov)
    carried, lost = beside[0], 0.0
    for row in range(count):
        pivots[row] = diagonal[row] + shift - lost
        if not pivots[row] > 0:
            return np.inf, np.nan
        weights[row] = carried / pivots[row]
        carried, lost = beside[row + 1] * weights[row], beside[row + 1] ** 2 / pivots[row]
    for row in range(count - 2, -1, -1):
        weights[row] += beside[row + 1] / pivots[row] * weights[row + 1]
    square, bend, carried = 0.0, 0.0, 0.0
    for row in range(count):
        carried += weights[row]
        square, bend = square + weights[row] ** 2, bend + carried**2 / pivots[row]
        carried *= beside[row + 1] / pivots[row]
    return np.sqrt(square), bend


@inline
def residual(krylov: Krylov, count: int) -> float:
    """What is left of g after the step, which lies along the next row of the basis."""
    return krylov.beside[count] * krylov.weights[count - 1]


@kernel
def assemble(krylov: Krylov, count: int, shift: float, step: np.ndarray) -> None:
    """The step, with its residual added: a plain iteration for the links too slight to steer the basis."""
    krylov.weights[count] = residual(krylov, count) / (1 + shift)
    for at in range(0, len(step), WIDTH):
        entries = fill(0.0)
        for row in range(count + 1):
            entries = fma(krylov.weights[row], load(krylov.basis, row, at), entries)
        store(entries, step, at)
