"""A user's `Constraints`: a test of whether beams meet them, and a start that does.

`network/system.py` defines the sizes in the shapes, such as S.
"""

import torch
from torch import Tensor

from torchpct._support import derivatives
from torchpct.network.algebra import abs2
from torchpct.network.system import System
from torchpct.updates.backends import project
from torchpct.updates.interface import Update

_SILENT = 1e-10  # a beam that keeps less than this share of its power counts as silenced
# Multiples of a start whose projections silence other beams: a small one passes a bound on a sum of norms,
# and one with another phase passes a bound on a sign.
_VARIANTS = (1e-3, -1, 1j, -1j)


def meets_constraints(system: System, beams: Tensor) -> Tensor:
    """[S], whether beams within the budgets meet the system's constraints too, to within rounding."""
    if system.power.cones is None:
        return torch.ones(len(system), dtype=torch.bool, device=system.device)
    nearest = derivatives.constant("A test of feasibility", project, system, beams)
    return nearest.solved & (nearest.beams == beams).flatten(1).all(1)


def feasible_start(system: System, start: Tensor) -> Update:
    """Feasible beams at or near the projection of `start`. A sample with none gets zeros, not `solved`.

    No iteration moves a beam of 0. So where the nearest point silences one, other feasible points are
    mixed in.
    """
    beams, solved, *_ = project(system, start)
    for factor in _VARIANTS:
        silenced = abs2(beams).sum(-1) < _SILENT * abs2(start).sum(-1)
        if not len(rows := (solved & silenced.flatten(1).any(1)).nonzero()[:, 0]):
            break
        other = project(system[rows], factor * start[rows])
        share = 0.1 * other.solved.double()[:, None, None, None, None]
        beams = beams.index_copy(0, rows, beams[rows] + share * (other.beams - beams[rows]))
    return Update(system.power.fit_budgets(beams), solved)
