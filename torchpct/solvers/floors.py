"""Rate floors: first reach them, then climb without leaving them."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchpct._support import clock, derivatives
from torchpct.network import rates
from torchpct.network.system import System
from torchpct.solution import Status
from torchpct.solvers.feasibility import feasible_start
from torchpct.solvers.loop import ascend
from torchpct.solvers.run import Ascent, Run
from torchpct.utilities import Utility
from torchpct.utilities.expression import RateBatch, Symbols
from torchpct.utilities.graph import Graph
from torchpct.utilities.objectives import Keeping

# The search for beams that meet the floors ends a little above them, to leave the V-update an interior.
_TARGET, _SEARCH_ITERATIONS, _SEARCH_TOLERANCE = 1.001, 500, 1e-7


@dataclass(frozen=True)
class FloorShare(Utility):
    """min_k r_k / floor_k over the users that have a floor, which is at least 1 where all are met."""

    floors: tuple[float, ...]
    _homogeneous = True

    @property
    def _users(self) -> list[int]:
        return [user for user, floor in enumerate(self.floors) if floor > 0]

    def _evaluate(self, batch: RateBatch) -> Tensor:
        return (batch.rates[..., self._users] / batch.rates.new_tensor(self.floors)[self._users]).amin(-1)

    def _convex(self, symbols: Symbols) -> Any:
        import cvxpy as cp

        return cp.min(
            cp.multiply([1 / self.floors[user] for user in self._users], symbols.rates[self._users])
        )

    def _node(self, graph: Graph, symbols: Symbols) -> int:
        rates = symbols.rates
        return graph.smallest([graph.sum([rates[user]], [1 / self.floors[user]]) for user in self._users], 1)


def ascend_above_floors(system: System, utility: Utility, start: Tensor, ascent: Ascent) -> Run:
    """`ascend`, from beams that meet the system's constraints and floors. Without the first, zero beams."""
    if system.power.cones is None:
        return _ascend_above_floors(system, utility, start, ascent)
    beams, found, *_ = feasible_start(system, start)
    silent = _ended(system, utility, beams, Status.INFEASIBLE)
    if not len(rows := found.nonzero()[:, 0]):
        return silent
    return silent.continued(rows, _ascend_above_floors(system[rows], utility, beams[rows], ascent))


def _ended(system: System, utility: Utility, beams: Tensor, status: Status) -> Run:
    run = Run.fixed(beams, rates.utility_of_beams(system, utility, beams).detach()[None], [clock.now()])
    return replace(run, status=torch.full_like(run.status, status._code))


def _ascend_above_floors(system: System, utility: Utility, start: Tensor, ascent: Ascent) -> Run:
    """`ascend`, from beams that meet the system's floors if it has any.

    Those come from maximising `FloorShare` with MQFT, since WMSE crawls at high SINR. Its steps count
    in neither the iterations nor the history. A sample that never meets the floors keeps the closest beams.
    """
    if system.rate.floors is None:
        return ascend(system, utility, start, ascent)
    share, free = (
        FloorShare(tuple(system.rate.floors.tolist())),
        system.with_rate(floors=None, offset=None).with_power(prices=None),
    )
    # Beams that keep a first utility have met the floors, and the search would lose that utility.
    target = 0.0 if isinstance(utility, Keeping) else _TARGET
    seeker = "newton" if ascent.algorithm == "newton" else "mqft"
    search = ascend(
        free,
        share,
        start,
        Ascent(seeker, ascent.settings, _SEARCH_ITERATIONS, _SEARCH_TOLERANCE, True, target),
    )
    beams = search.beams
    if search.iterations.any():
        message = "The search for beams that meet the floors has no derivative in min_rate: detach it."
        beams = derivatives.undefined(beams, system.rate.floors, message)
    met = (rates.user_rates(system, beams) >= system.rate.floors).all(-1).nonzero()[:, 0]
    closest = _ended(system, utility, beams, Status.FLOORS_UNMET)
    if not len(met):
        return closest
    run = ascend(system[met], utility, beams[met], ascent)
    return closest.continued(met, run)
