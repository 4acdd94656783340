"""The nearest beams that keep a system's budgets, clusters and constraints."""

from functools import lru_cache

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from torchpct._support import clock
from torchpct.network.cones import Cones
from torchpct.network.system import System
from torchpct.updates.conic.constraints import require
from torchpct.updates.conic.program import Program
from torchpct.updates.conic.solver import solve
from torchpct.updates.interface import Update

# Beams this near to feasible ones, against their own length, count as feasible: single precision does no
# better. The solver cannot tell a distance below the second figure from 0.
_ROUNDING, _ZERO = 1e-5, 1e-9
_ACCURACY = 1e-7


def project(system: System, beams: Tensor) -> Update:
    """Feasible beams are returned as they are. A sample that has none gets zeros, and is not `solved`."""
    assert system.constraints is not None
    assert system.constraint_entries is not None
    shape, loads, found, solved = system.beam_shape[1:], _loads(system), [], []
    for sample, given in enumerate(beams):
        clusters = b"" if system.clusters is None else system.clusters[sample].cpu().numpy().tobytes()
        with clock.paused():
            program = _build(system.constraints, shape, loads.shape[1], clusters, system.gains is not None)
        values = [torch.cat([given.real, given.imag], -1).flatten(0, 2), loads[sample]]
        values.append(system.constraint_entries[sample])
        answer = solve(program, [value.cpu() for value in values], _ACCURACY)
        solved.append(answer is not None)
        if answer is None:
            found.append(0 * given)
            continue
        nearest = torch.complex(*answer[0].to(system.device).chunk(2, -1)).reshape(shape)
        distance, length = (torch.linalg.vector_norm(part.detach()) for part in (nearest - given, given))
        found.append(given if distance <= _ROUNDING * length + _ZERO else nearest)
    return Update(torch.stack(found), torch.tensor(solved, device=system.device))


def _loads(system: System) -> Tensor:
    """[S, budget, G·M], the share of each budget that a unit of each message's power on an antenna takes."""
    if system.shared_budgets is not None:
        return system.shared_budgets
    sends = torch.nn.functional.one_hot(system.serving, system.transmitters).mT
    return (sends[:, :, None, :, None] * system.budgets[:, :, :, None]).flatten(3).flatten(1, 2)


@lru_cache(maxsize=32)
def _build(cones: Cones, shape: tuple[int, ...], budgets: int, clusters: bytes, amplitudes: bool) -> Program:
    _, messages, _, antennas = shape
    beams, powers = cp.Variable((np.prod(shape[:3]), 2 * antennas)), cp.Variable(messages * antennas)
    given, loads = cp.Parameter(beams.shape), cp.Parameter((budgets, powers.size))
    entries = cp.Parameter(len(cones.rows))

    # A row for each message and antenna, which holds both parts of all its bands and streams.
    places = np.arange(beams.size).reshape(*shape[:3], 2, antennas).transpose(1, 4, 0, 2, 3)
    sent = cp.reshape(cp.vec(beams, order="C")[places.ravel()], (powers.size, -1), order="C")
    gap = cp.reshape(powers - 1, (-1, 1), order="C")
    constraints = [cp.SOC(powers + 1, cp.hstack([2 * sent, gap]), axis=1), loads @ powers <= 1]
    if clusters and not (allowed := np.frombuffer(clusters, bool)).all():
        constraints.append(sent[np.flatnonzero(~allowed)] == 0)
    constraints += require(cones, entries, beams[:, :antennas], beams[:, antennas:], amplitudes)
    problem = cp.Problem(cp.Minimize(cp.norm(beams - given, "fro")), constraints)
    return Program(problem, {"given": given, "loads": loads, "entries": entries}, beams)
