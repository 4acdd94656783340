"""A system's `Cones` as part of a cone program."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from torchpct.network.cones import Cones


def require(cones: Cones, entries: cp.Parameter, real: Any, imaginary: Any, amplitudes: bool) -> list[Any]:
    """CVXPY constraints on the parts of the beams, each [F·J, M]. `amplitudes` are roots of powers."""
    parts = [cp.vec(real, order="C"), cp.vec(imaginary, order="C")]
    parts += [cp.Variable(free)] if (free := cones.width - cones.beams - 1) else []
    terms = cp.multiply(entries, cp.hstack([*parts, np.ones(1)])[cones.columns])
    sizes = (cones.zero, cones.nonnegative, sum(cones.lorentz), sum(map(_triangle, cones.semidefinite)))
    _, nonnegative, lorentz, semidefinite, exponential = np.cumsum([0, *sizes])
    total, count = exponential + 3 * cones.exponential, len(cones.rows)
    gather = sparse.csr_array((np.ones(count), (cones.rows, np.arange(count))), (total, count))

    def rows(index: np.ndarray) -> Any:
        return cp.reshape(gather[index.ravel()] @ terms, index.shape, order="C")

    found = [rows(np.arange(nonnegative)) == 0] if cones.zero else []
    found += [rows(np.arange(nonnegative, lorentz)) >= 0] if cones.nonnegative else []
    heads = lorentz + np.cumsum([0, *cones.lorentz])[:-1]
    kinds = list(zip(cones.lorentz, cones.rotated, strict=True))
    for kind in dict.fromkeys(kinds):
        block = rows(heads[[other == kind for other in kinds]][:, None] + np.arange(kind[0]))
        if kind[1]:
            block = block @ sparse.block_diag([[[0.5, 0.5], [0.5, -0.5]], sparse.eye(kind[0] - 2)], "csr")
        found.append(cp.SOC(block[:, 0], block[:, 1:], axis=1))
    for side in cones.semidefinite:
        upper = np.zeros((side, side), int)
        upper[np.triu_indices(side)] = semidefinite + np.arange(_triangle(side))
        weights = np.where(np.eye(side), 1, 0.5**0.5)
        found.append(cp.multiply(weights, rows(np.maximum(upper, upper.T))) >> 0)
        semidefinite += _triangle(side)
    if cones.exponential:
        found.append(cp.ExpCone(*(rows(np.arange(exponential + at, total, 3)) for at in range(3))))
    if amplitudes:
        found += [real >= 0] if isinstance(imaginary, np.ndarray) else [real >= 0, imaginary == 0]
    return found


def _triangle(side: int) -> int:
    return side * (side + 1) // 2
