"""The form that `Constraints` take in a `System`: Az lies in some cones, where z = [x, u, 1].

x is the real parts of a sample's beams [F, G, D, M] and then the imaginary ones, and u any further variables.
`Cones` is the pattern of A, which all samples share. Its entries are a tensor with a row for each sample.

`network/system.py` defines the sizes in the shapes.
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
        exponential: how many triples of rows (a, b, c) have b exp(a / b) ≤ c.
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
        return entries * factors[:, torch.tensor(self.columns, device=factors.device)]
