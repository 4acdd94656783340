"""The Euclidean projection of beams onto a system's budgets, clusters and `Constraints`.

`network/system.py` defines the sizes in the shapes.
"""

from functools import lru_cache

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from torchpct._support import clock
from torchpct.network.cones import Cones
from torchpct.network.system import System
from torchpct.updates.conic.constraints import equilibrate, require
from torchpct.updates.conic.program import Program
from torchpct.updates.conic.solver import solve
from torchpct.updates.interface import Update

_ROUNDING = 1e-5  # beams this near to feasible ones, against their length, count as feasible
_ZERO = 1e-12  # a length that counts as 0, in units of the budgets
_SHRUNK = 1e-2  # a projection that shortens the beams by more than this is solved again


def project(system: System, beams: Tensor) -> Update:
    """The feasible beams nearest to `beams`. A sample that has none gets zeros, and is not `solved`.

    Beams within `_ROUNDING` of feasible ones are returned unchanged.
    """
    found = [_nearest(system[sample : sample + 1], given) for sample, given in enumerate(beams)]
    nearest = torch.stack([0 * old if new is None else new for new, old in zip(found, beams, strict=True)])
    return Update(nearest, torch.tensor([new is not None for new in found], device=system.device))


def _nearest(system: System, given: Tensor) -> Tensor | None:
    """Project one sample, in units of the given beams' length or, if that fails, of the budgets."""
    length = _length(given)
    nearest = _solve(system, given, length) if length > _ZERO else None
    if nearest is None and (nearest := _solve(system, given, 1.0)) is None:
        return None
    if _length(nearest - given) <= _ROUNDING * length + _ZERO:
        return given
    # A far shorter answer is only accurate against the longer unit.
    return _nearest(system, nearest) if _ZERO < _length(nearest) < _SHRUNK * length else nearest


def _length(beams: Tensor) -> float:
    return float(torch.linalg.vector_norm(beams.detach()))


def _solve(system: System, given: Tensor, unit: float) -> Tensor | None:
    """The projection of one sample's beams [F, G, D, M], with variables in this `unit`. None if it fails."""
    power, loads = system.power, _budget_loads(system)[0] * unit**2
    assert power.cones is not None
    clusters = b"" if power.clusters is None else power.clusters.cpu().numpy().tobytes()
    with clock.paused():
        program = _build(power.cones, given.shape, len(loads), clusters, system.power_control)
    entries = equilibrate(power, loads.new_full(system.beam_shape, unit))
    values = (torch.cat([given.real, given.imag], -1).flatten(0, 2) / unit, loads, entries[0])
    if (answer := solve(program, [value.cpu() for value in values])) is None:
        return None
    return unit * torch.complex(*answer[0].to(system.device).chunk(2, -1)).reshape(given.shape)


def _budget_loads(system: System) -> Tensor:
    """[S, budget, G·M], the share of each budget that a unit of each message's power on an antenna takes."""
    if system.power.shared_budgets is not None:
        return system.power.shared_budgets
    sends = torch.nn.functional.one_hot(system.serving, system.transmitters).mT
    return (sends[:, :, None, :, None] * system.power.budgets[:, :, :, None]).flatten(3).flatten(1, 2)


@lru_cache(maxsize=32)
def _build(cones: Cones, shape: tuple[int, ...], budgets: int, clusters: bytes, amplitudes: bool) -> Program:
    """The program min ‖V − given‖ over the feasible beams of this `shape`, as rows [Re v, Im v]."""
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
