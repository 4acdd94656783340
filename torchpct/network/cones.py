"""The form that `Constraints` take in a `System`: Az lies in some cones, where z = [x, u, 1].

x is the real parts of a sample's beams [F, G, D, M] and then the imaginary ones, and u any further variables.
`Cones` is the pattern of A, which all samples share. Its entries are a tensor with a row for each sample.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Cones(NamedTuple):
    """The places of A's entries, and the cones of its rows, in the order of the fields.

    Attributes:
        places: the row of each entry, and then the column of each.
        beams, width: the lengths of x and z.
        zero, nonnegative: how many rows are equations, and inequalities.
        lorentz: the size of each second-order cone, t ≥ ‖y‖ for its rows (t, y).
        rotated: for each of those, whether it is pq ≥ ‖y‖² with p, q ≥ 0 for rows (p, q, y) instead.
        semidefinite: the side of each such matrix. Its rows are its upper triangle, row by row, with the
            entries off the diagonal times √2.
        exponential: how many triples have y exp(x / y) ≤ z.
    """

    places: bytes
    beams: int
    width: int
    zero: int
    nonnegative: int
    lorentz: tuple[int, ...]
    rotated: tuple[bool, ...]
    semidefinite: tuple[int, ...]
    exponential: int

    @property
    def rows(self) -> np.ndarray:
        return np.frombuffer(self.places, np.int64).reshape(2, -1)[0]

    @property
    def columns(self) -> np.ndarray:
        return np.frombuffer(self.places, np.int64).reshape(2, -1)[1]

    def rescaled(self, entries: Tensor, units: Tensor) -> Tensor:
        """The entries [S, ·] for beams that are measured in `units` [S, F, G, D, M]."""
        units = units.flatten(1)
        factors = torch.cat([units, units, units.new_ones(len(units), self.width - self.beams)], 1)
        return entries * factors[:, torch.tensor(self.columns)]

    def balance(self, entries: Tensor) -> Tensor:
        """Factors [S, ·] that bring the entries near 1, and leave the same beams feasible.

        A cap of 1e-14 W is far below any solver's tolerance, and beyond its own equilibration. So the rows
        and u get the scales that fit the logarithms of A best, as Curtis and Reid choose them. Each block of
        entries that must scale together counts once, by its largest.
        """
        from scipy import sparse
        from scipy.sparse.linalg import lsqr

        cone, first, second = self._scales()[self.rows].T
        count = int(second.max()) + 1
        # x is 0 and keeps its scale, as the constant does.
        column = np.maximum(self.columns - self.beams + 1, 0)
        blocks, block = np.unique(np.stack([first, second, column]), axis=1, return_inverse=True)
        free = self.width - self.beams - 1
        design = (
            sparse.eye(count, format="csr")[blocks[0]] / 2 + sparse.eye(count, format="csr")[blocks[1]] / 2,
            sparse.eye(free + 2, free, k=-1, format="csr")[blocks[2]],
        )
        effects, factors = sparse.hstack(design, "csr"), []
        for sizes in entries.detach().abs().cpu().numpy():
            largest = _largest(sizes, block.ravel())
            scales = lsqr(effects[largest > 0], -np.log2(largest[largest > 0]))[0]
            factor = np.exp2(effects @ (2 * np.round(scales / 2)))[block.ravel()]
            top = _largest(sizes * factor, cone)
            factors.append(factor * np.exp2(-np.round(np.log2(np.where(top > 0, top, 1))))[cone])
        return entries.new_tensor(np.stack(factors))

    def _scales(self) -> np.ndarray:
        """For each row, its cone and two scales. Times their geometric mean, the cone is the same set."""
        cones = [[(0, 0)]] * (self.zero + self.nonnegative)
        for size, rotated in zip(self.lorentz, self.rotated, strict=True):
            cones.append([(0, 0), (1, 1)] + [(0, 1)] * (size - 2) if rotated else [(0, 0)] * size)
        cones += [list(zip(*np.triu_indices(side), strict=True)) for side in self.semidefinite]
        cones += [[(0, 0)] * 3] * self.exponential
        found, used = [], 0
        for index, pairs in enumerate(cones):
            found += [(index, used + first, used + second) for first, second in pairs]
            used += max(pairs)[1] + 1
        return np.array(found)


def _largest(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    largest = np.zeros(groups.max() + 1)
    np.maximum.at(largest, groups, values)
    return largest
