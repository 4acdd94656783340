"""Rate floors: first find beams that meet them, and then ascend without breaking them."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchpct._support import derivatives
from torchpct.network import rates
from torchpct.network.system import System
from torchpct.solution import Status
from torchpct.solvers.feasibility import feasible_start
from torchpct.solvers.loop import ascend
from torchpct.solvers.one_shot import one_shot
from torchpct.solvers.reactivation import reactivate
from torchpct.solvers.run import Ascent, Run
from torchpct.utilities import Utility
from torchpct.utilities.expression import RateBatch, Symbols
from torchpct.utilities.graph import Graph
from torchpct.utilities.objectives import Lexicographic

# The search for beams that meet the floors ends a little above them, to leave the V-update an interior.
_TARGET, _SEARCH_ITERATIONS, _SEARCH_TOLERANCE = 1.001, 500, 1e-7

_STARVED = 1e-4  # a share of the mean rate of a link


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
    """`loop.ascend`, after moving the start to beams that meet the system's constraints and floors.

    A sample whose constraints no beams meet gets zero beams and the status `INFEASIBLE`. One that cannot
    reach its floors keeps the closest beams found, with the status `FLOORS_UNMET`.
    """
    if system.power.cones is None:
        return _ascend_above_floors(system, utility, start, ascent)
    beams, found, *_ = feasible_start(system, start)
    infeasible = _ended(system, utility, beams, Status.INFEASIBLE)
    if not len(rows := found.nonzero()[:, 0]):
        return infeasible
    return infeasible.continued(rows, _ascend_above_floors(system[rows], utility, beams[rows], ascent))


def _ended(system: System, utility: Utility, beams: Tensor, status: Status) -> Run:
    """A run of no steps, in which every sample has this status."""
    run = one_shot(system, utility, beams)
    return replace(run, status=torch.full_like(run.status, status._code))


def _ascend_above_floors(system: System, utility: Utility, start: Tensor, ascent: Ascent) -> Run:
    """The same without constraints. A sample that cannot meet its floors keeps the closest beams."""
    if (floors := system.rate.floors) is None:
        return ascend(system, utility, start, ascent)
    # Beams that keep a first utility have met the floors, and a search would lose that utility.
    beams = start if isinstance(utility, Lexicographic) else _reach_floors(system, floors, start, ascent)
    closest = _ended(system, utility, beams, Status.FLOORS_UNMET)
    if not len(met := (rates.user_rates(system, beams) >= floors).all(-1).nonzero()[:, 0]):
        return closest
    return closest.continued(met, ascend(system[met], utility, beams[met], ascent))


def _reach_floors(system: System, floors: Tensor, start: Tensor, ascent: Ascent) -> Tensor:
    """Maximise `FloorShare` until it is just above 1. These steps count in neither iterations nor history.

    They are MQFT's for every algorithm but "newton", since WMSE is slow at a high SINR. They drive the users
    with no floor towards a rate of 0, from which no later step would recover. So such users are
    reactivated, at the cost of at most half of the margin above the floors.
    """
    share, free = (
        FloorShare(tuple(floors.tolist())),
        system.with_rate(floors=None, offset=None).with_power(prices=None),
    )
    algorithm = "newton" if ascent.algorithm == "newton" else "mqft"
    search = ascend(
        free,
        share,
        start,
        Ascent(algorithm, ascent.settings, _SEARCH_ITERATIONS, _SEARCH_TOLERANCE, True, _TARGET),
    )
    if not search.iterations.any():
        return search.beams
    reached, moved = search.history[-1], search.iterations > 0
    beams = reactivate(
        free, search.beams, lambda new: moved & (reached > 1) & (share(new) >= (1 + reached) / 2), _STARVED
    )
    message = "The search for beams that meet the floors has no derivative in min_rate: detach it."
    return derivatives.undefined(beams, floors, message)
