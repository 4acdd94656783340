"""The trust-region subproblem in a Krylov space, by the method of Gould, Lucidi, Roma and Toint (1999).

It maximises 2gᵀx − xᵀ(I − T)x over ‖x‖ ≤ radius, where the symmetric T is known only by its products. In the
Lanczos basis that starts from g, I − T is tridiagonal, so trying another radius costs no product. The
solution is x = (I − T + shift)⁻¹g, where the *shift* ≥ 0 is the multiplier of the bound on ‖x‖.
"""

from typing import NamedTuple, Self

import numpy as np

from torchpct._kernels.interior_point.linear_algebra import add_multiple, real_dot
from torchpct._kernels.runtime.jit import inline, kernel
from torchpct._kernels.runtime.simd import WIDTH, aligned, fill, fma, load, padded, store
from torchpct._kernels.runtime.structs import fields

_MAX_VECTORS = 400


class LanczosBasis(NamedTuple):
    """One thread's Lanczos basis, and the subproblem in it.

    Attributes:
        vectors: orthonormal rows, of which the first is along g.
        diagonal, off_diagonal: I − T in that basis. `off_diagonal[k]` is the negated entry between vectors
            k − 1 and k, and `off_diagonal[0]` is ‖g‖.
        coefficients: the step x in that basis.
        pivots: D in the LDLᵀ factorisation of the tridiagonal I − T + shift.
    """

    vectors: np.ndarray
    diagonal: np.ndarray
    off_diagonal: np.ndarray
    coefficients: np.ndarray
    pivots: np.ndarray

    @classmethod
    def allocate(cls, unknowns: int) -> Self:
        most = min(unknowns, _MAX_VECTORS)
        return cls(aligned(most + 1, padded(unknowns)), *np.zeros((4, most + 1)))


@inline
def gradient_norm(basis: LanczosBasis) -> float:
    """‖g‖, after `extend` has made the first vector."""
    return basis.off_diagonal[0]


@kernel
def extend(basis: LanczosBasis, dimension: int) -> None:
    """One Lanczos step: make `vectors[dimension]` orthonormal to the others, and extend the tridiagonal.

    The caller has put g there if `dimension` is 0, and otherwise T times the vector before it.
    """
    vectors = basis.vectors
    # The three-term recurrence comes first, and then a full reorthogonalisation against rounding.
    for n in range(min(dimension, 2) + dimension):
        row = dimension - 1 - n if n < min(dimension, 2) else n - min(dimension, 2)
        overlap = real_dot(vectors[row], vectors[dimension])
        if n == 0:
            basis.diagonal[row] = 1 - overlap
        add_multiple(-overlap, vectors[row], vectors[dimension], 0, vectors.shape[1])
    basis.off_diagonal[dimension] = length = np.sqrt(real_dot(vectors[dimension], vectors[dimension]))
    for at in range(0, vectors.shape[1] if length > 0 else 0, WIDTH):
        store(load(vectors, dimension, at) * (1 / length), vectors, dimension, at)


@kernel
def solve_subproblem(
    basis: LanczosBasis, dimension: int, radius: float, shift: float
) -> tuple[float, float, float]:
    """Set `coefficients` to the best step among the first `dimension` vectors, from a guess at the `shift`.

    It is the Moré-Sorensen iteration (Nocedal and Wright, section 4.3), to within 5% of the radius. Returns
    the shift, which is 0 if the step lies inside the radius, the step's norm and the model's gain.
    """
    slope, off_diagonal = gradient_norm(basis), basis.off_diagonal
    low, high = -1.0, slope / radius
    for row in range(dimension):  # Gershgorin's discs bound the shift
        disc_radius = off_diagonal[row] * (row > 0) + off_diagonal[row + 1] * (row + 1 < dimension)
        high = max(high, slope / radius + disc_radius - basis.diagonal[row])
    shift = min(shift, high)
    for attempt in range(100):
        length, curvature = _shifted_solve(basis, dimension, shift)
        if length <= 1.05 * radius and (shift == 0 or length >= 0.95 * radius or shift == high > 0 < attempt):
            break
        low, high = (low, shift) if length < radius else (shift, high)
        # Newton's method on the secular equation 1/‖x‖ = 1/radius, or else bisection.
        shift = max(shift + length**2 / curvature * (length / radius - 1), 0.0)
        if not low < shift < high:
            shift = (max(low, 0.0) + high) / 2
        if high - low <= 1e-14 * high or attempt == 98:
            shift = high
    return shift, length, slope * basis.coefficients[0] + shift * length**2


@inline
def _shifted_solve(basis: LanczosBasis, dimension: int, shift: float) -> tuple[float, float]:
    """Set `coefficients` to x = (I − T + shift)⁻¹g, and return ‖x‖ and xᵀ(I − T + shift)⁻¹x.

    The norm is infinite unless that matrix is positive definite.
    """
    _, diagonal, off_diagonal, coefficients, pivots = fields(basis)
    carried, eliminated = off_diagonal[0], 0.0
    for row in range(dimension):
        pivots[row] = diagonal[row] + shift - eliminated
        if not pivots[row] > 0:
            return np.inf, np.nan
        coefficients[row] = carried / pivots[row]
        carried = off_diagonal[row + 1] * coefficients[row]
        eliminated = off_diagonal[row + 1] ** 2 / pivots[row]
    for row in range(dimension - 2, -1, -1):
        coefficients[row] += off_diagonal[row + 1] / pivots[row] * coefficients[row + 1]
    square, curvature, carried = 0.0, 0.0, 0.0
    for row in range(dimension):
        carried += coefficients[row]
        square, curvature = square + coefficients[row] ** 2, curvature + carried**2 / pivots[row]
        carried *= off_diagonal[row + 1] / pivots[row]
    return np.sqrt(square), curvature


@inline
def residual(basis: LanczosBasis, dimension: int) -> float:
    """The residual g − (I − T + shift)x of the step, as a multiple of the next vector of the basis."""
    return basis.off_diagonal[dimension] * basis.coefficients[dimension - 1]


@kernel
def assemble_step(basis: LanczosBasis, dimension: int, shift: float, step: np.ndarray) -> None:
    """Set `step` to x plus its residual / (1 + shift), in the coordinates of `receivers.py`.

    The residual's term is an MQFT step for the links whose multipliers are too small to show in the basis.
    """
    basis.coefficients[dimension] = residual(basis, dimension) / (1 + shift)
    for at in range(0, len(step), WIDTH):
        entries = fill(0.0)
        for row in range(dimension + 1):
            entries = fma(basis.coefficients[row], load(basis.vectors, row, at), entries)
        store(entries, step, at)
