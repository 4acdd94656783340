"""A user's `Constraints`, in the canonical form of `network/cones.py`, as part of a cone program.

`network/system.py` defines the sizes in the shapes.
"""

from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr
from torch import Tensor

from torchpct.network.cones import Cones
from torchpct.network.power_constraints import PowerConstraints


def require(cones: Cones, entries: cp.Parameter, real: Any, imaginary: Any, amplitudes: bool) -> list[Any]:
    """The cones as CVXPY constraints on the `real` and `imaginary` parts of the beams, each [F·J, M].

    `entries` are the non-zero coefficients of their rows. For power control the beams are `amplitudes`, the
    square roots of the powers, and are also held real and non-negative.
    """
    parts = [cp.vec(real, order="C"), cp.vec(imaginary, order="C")]
    parts += [cp.Variable(free)] if (free := cones.width - cones.beams - 1) else []
    terms = cp.multiply(entries, cp.hstack([*parts, np.ones(1)])[cones.columns])
    sizes = (cones.zero, cones.nonnegative, sum(cones.lorentz), sum(map(_triangle_size, cones.semidefinite)))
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
        upper[np.triu_indices(side)] = semidefinite + np.arange(_triangle_size(side))
        weights = np.where(np.eye(side), 1, 0.5**0.5)
        found.append(cp.multiply(weights, rows(np.maximum(upper, upper.T))) >> 0)
        semidefinite += _triangle_size(side)
    if cones.exponential:
        found.append(cp.ExpCone(*(rows(np.arange(exponential + at, total, 3)) for at in range(3))))
    if amplitudes:
        found += [real >= 0] if isinstance(imaginary, np.ndarray) else [real >= 0, imaginary == 0]
    return found


def _triangle_size(side: int) -> int:
    return side * (side + 1) // 2


def equilibrate(power: PowerConstraints, units: Tensor) -> Tensor:
    """The cones' entries [S, ·], scaled towards 1 with the same feasible set, for beams in `units`.

    A cap of 1e-14 W is far below any solver's tolerance, and beyond its own equilibration. So the rows and
    the further variables get the scales that fit the logarithms of the entries best, as in Curtis and Reid's
    scaling. Each block of entries that must scale together counts once, by its largest.
    """
    assert power.cones is not None
    assert power.cone_entries is not None
    entries, factors = power.cones.rescaled(power.cone_entries, units), []
    cone, block, effects = _scaling_blocks(power.cones)
    for sizes in entries.detach().abs().nan_to_num(0, 0).cpu().numpy():
        largest = _group_maxima(sizes, block)
        scales = lsqr(effects[largest > 0], -np.log2(largest[largest > 0]))[0]
        factor = np.exp2(effects @ (2 * np.round(scales / 2)))[block]
        top = _group_maxima(sizes * factor, cone)
        factors.append(factor * np.exp2(-np.round(np.log2(np.where(top > 0, top, 1))))[cone])
    return entries * entries.new_tensor(np.stack(factors))


@lru_cache(maxsize=32)
def _scaling_blocks(cones: Cones) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """The cone and the block of each entry, and the map from the scales' logarithms to the blocks'."""
    cone, first, second = _row_scales(cones)[cones.rows].T
    # The beams are one column here. They keep their scale, as the constant does.
    column, free = np.maximum(cones.columns - cones.beams + 1, 0), cones.width - cones.beams - 1
    blocks, block = np.unique(np.stack([first, second, column]), axis=1, return_inverse=True)
    of_rows = sparse.eye_array(second.max() + 1, format="csr")
    of_columns = sparse.eye_array(free + 2, free, k=-1, format="csr")
    effects = sparse.hstack([(of_rows[blocks[0]] + of_rows[blocks[1]]) / 2, of_columns[blocks[2]]], "csr")
    return cone, block.ravel(), effects


def _row_scales(cones: Cones) -> np.ndarray:
    """[row, 3], the index of each row's cone and of two scales.

    A cone stays the same if each of its rows is multiplied by the geometric mean of its two scales.
    """
    kinds = [[(0, 0)]] * (cones.zero + cones.nonnegative)
    for size, rotated in zip(cones.lorentz, cones.rotated, strict=True):
        kinds.append([(0, 0), (1, 1)] + [(0, 1)] * (size - 2) if rotated else [(0, 0)] * size)
    kinds += [list(zip(*np.triu_indices(side), strict=True)) for side in cones.semidefinite]
    kinds += [[(0, 0)] * 3] * cones.exponential
    found, used = [], 0
    for index, pairs in enumerate(kinds):
        found += [(index, used + first, used + second) for first, second in pairs]
        used += max(pairs)[1] + 1
    return np.array(found)


def _group_maxima(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The largest of the non-negative `values` in each group."""
    largest = np.zeros(groups.max() + 1)
    np.maximum.at(largest, groups, values)
    return largest
