"""From a system and a utility to the `Setting` of the duality layers."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpct._support import derivatives
from torchpct.learned.duality.demand import Demand, Gradient, Level, Percentile
from torchpct.learned.duality.layer import Budgets, Setting
from torchpct.learned.duality.links import nudges
from torchpct.learned.duality.rows import Partition
from torchpct.network import rates
from torchpct.network.system import System
from torchpct.utilities import SLqP, Utility
from torchpct.utilities.graph import Graph, NotNativeError, Operation

_UNIT = -1  # in place of a parameter's column


def pose(
    system: System, utility: Utility, start: Tensor, percentile_only: bool, first: Tensor | None = None
) -> Setting:
    """The setting, in the precision of the model's `start`. Samples must agree on any cells that matter."""
    _, bands, users, streams, antennas = system.beam_shape
    like, links = start, bands * users * streams

    def by_link(values: Tensor) -> Tensor:
        if links == users:
            return values
        return values[:, None, :, None].expand(-1, bands, -1, streams).flatten(1)

    serving = by_link(system.serving)
    cells = neighbours = Partition(serving, system.transmitters)
    if system.uplink:
        neighbours = Partition(by_link(system.channel.receiver_index), system.channel.coupling.shape[2])
    if system.power.shared_budgets is not None:
        cells = Partition(torch.zeros_like(serving[:1]), 1)

    demand: Demand
    count = utility._plain_count(users)
    if percentile_only or (count and 2 * count <= users + 1 and _is_plain(system)):
        count = count or SLqP(percentile=25).count_for(users)
        demand = _percentile(count, users, not percentile_only, like.dtype, like.device)
    else:
        demand = _gradient(system, utility, by_link(torch.arange(users, device=system.device)[None]), like)
    return Setting(
        cells,
        neighbours,
        demand,
        _budgets(system, serving, like),
        start.view(4, 1, 1).unbind(),
        None if percentile_only else _ripple(links, like.dtype, like.device),
        None if first is None else first.to(like),
        users,
        links // users,
        1 if system.power_control else system.channel.coupling.shape[4],
        antennas,
        system.power.shared_budgets is None and (system.power_control or system.uplink),
        not percentile_only,
    )


def has_graph(system: System, utility: Utility) -> bool:
    """Whether the layers can read the utility's kinks and curvature, and not only its gradient."""
    plain = utility._plain_count(system.serving.shape[1]) is not None
    return plain or _plans_for(system, utility, torch.float32) is not None


def _is_plain(system: System) -> bool:
    """Whether each user is one link of a downlink or of power control, under total budgets alone."""
    _, bands, _, streams, _ = system.beam_shape
    extras = (
        system.uplink or None,
        system.rate.offset,
        system.rate.cap,
        system.power.shared_budgets,
        system.power.clusters,
    )
    return bands * streams * system.power.budgets.shape[2] == 1 and all(extra is None for extra in extras)


def _constant(function: Any) -> Any:
    """Cache a function's tensors, made so that any later call can differentiate through them."""

    @lru_cache(maxsize=256)
    def cached(*arguments: Any) -> Any:
        with derivatives.untransformed(), torch.inference_mode(False):
            return function(*arguments)

    return cached


@_constant
def _percentile(count: int, users: int, lifted: bool, dtype: torch.dtype, device: torch.device) -> Percentile:
    everyone = Partition(torch.zeros(1, users, dtype=torch.long, device=device), 1)
    return Percentile(torch.full((1, 1), count, dtype=dtype, device=device), everyone, lifted)


@_constant
def _ripple(links: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return nudges(links, 1).T.to(device, dtype)


def _budgets(system: System, serving: Tensor, like: Tensor) -> Budgets | None:
    if system.power.shared_budgets is not None:
        weights = system.power.shared_budgets[:, None]
    elif system.power.budgets.shape[2] > 1:
        weights = system.power.budgets
    else:
        return None
    _, cells, count, antennas = weights.shape
    cell, budget, antenna = (weights != 0).any(0).nonzero().T
    return Budgets(
        weights[:, cell, budget, antenna].to(like),
        Partition((cell * count + budget)[None], cells * count),
        Partition((cell * antennas + antenna)[None], cells * antennas),
        Partition(torch.arange(cells * count, device=like.device)[None] // count, cells),
        serving.to(like),
    )


def _gradient(system: System, utility: Utility, owners: Tensor, like: Tensor) -> Gradient:
    users = system.serving.shape[1]
    offset = like.new_zeros(1, 1) if system.rate.offset is None else system.rate.offset.to(like)
    ceiling = None if system.rate.cap is None else like.new_full((1, 1), system.rate.cap)
    if (plans := _plans_for(system, utility, like.dtype)) is None:
        demand = Opaque(Partition(owners, users), (), offset, ceiling)
        demand.problem = system, utility
        return demand
    levels = tuple(plan.level for plan in plans)
    if system.parameters is not None:
        numbers = torch.nn.functional.pad(system.parameters.to(like), (0, 1), value=1)
        levels = tuple(
            level._replace(
                weight=level.weight * numbers[:, weights], offset=level.offset * numbers[:, offsets]
            )
            for level, weights, offsets in plans
        )
    return Gradient(Partition(owners, users), levels, offset, ceiling)


class Opaque(Gradient):
    """A utility with no graph. Its weights are a running mean of its gradient, which smooths its kinks."""

    problem: tuple[System, Utility]

    def begin(self, live: Tensor) -> Any:
        return 1, (1 + 0 * self.users.total(live),)

    def _value(self, achieved: Tensor) -> Tensor:
        system, utility = self.problem
        return rates.utility_of_rates(system, utility, (achieved - self.offset).double())[:, None].to(
            achieved
        )

    def _adapt(self, carried: Any, values: Tensor, give: Tensor) -> tuple[Any, Tensor]:
        steps, (weights,) = carried
        with torch.inference_mode(False), torch.enable_grad():
            at = values.detach().clone().requires_grad_()
            (slopes,) = torch.autograd.grad(self._value(at).sum(), at)
        slopes = slopes / (slopes.mean(1, keepdim=True) + 1e-30)
        return (steps + 1, (weights.lerp(slopes, 3 / (steps + 6)),)), 0 * weights + 0.5


class _Plan(NamedTuple):
    """A level, and the columns of the parameters that multiply its weights and its offsets."""

    level: Level
    weights: list[int]
    offsets: list[int]


def _plans_for(system: System, utility: Utility, dtype: torch.dtype) -> list[_Plan] | None:
    cells = tuple(system.cells[0].tolist()) if utility._uses_cells else None
    try:
        return _plans(utility, system.serving.shape[1], cells, dtype, system.device)
    except NotNativeError:
        return None


@_constant
def _plans(
    utility: Utility, users: int, cells: Sequence[int] | None, dtype: torch.dtype, device: torch.device
) -> list[_Plan]:
    """The utility's graph by level. A node that is used further up is passed through the levels between."""
    graph = Graph()
    root = utility._objective(graph, [graph.input() for _ in range(users)], cells)
    depths: list[int] = []
    for node in graph.nodes:
        depths.append(
            node.operation != Operation.INPUT and 1 + max((depths[c] for c in node.children), default=0)
        )

    def row(values: Sequence[float], kind: torch.dtype = dtype) -> Tensor:
        return torch.tensor([values], dtype=kind, device=device)

    plans, wanted = [], [root]
    for depth in range(max(1, depths[root]), 0, -1):
        below = {user: user for user in range(users)} if depth == 1 else {}
        edges, nodes = [], []
        for place, index in enumerate(wanted):
            operation, children, weights, number = graph.nodes[index]
            if depths[index] < depth:
                operation, children, weights, number = Operation.SUM, (index,), (1.0,), 0.0
            curved = operation in (Operation.LOG, Operation.POWER)
            column = int(number) if operation in (Operation.SCALED, Operation.PARAMETER) else _UNIT
            offset = {Operation.SUM: number, Operation.PARAMETER: 1.0}.get(operation, 0.0)
            nodes.append((offset, column, number * (operation == Operation.SMALLEST)))
            for child, weight in zip(children, weights or [1.0] * len(children), strict=True):
                source = below.setdefault(child, len(below))
                edges.append((source, place, weight, column, curved, number * curved))
        # A level of constants still needs an edge.
        sources, places, weights, columns, curves, exponents = zip(
            *edges or [(0, 0, 0.0, _UNIT, False, 0.0)], strict=True
        )
        offsets, offset_columns, counts = zip(*nodes, strict=True)
        level = Level(
            Partition(row(sources, torch.long), len(below) or 1),
            Partition(row(places, torch.long), len(wanted)),
            row(weights),
            row(offsets),
            row(counts) if any(counts) else None,
            row(curves) if any(curves) else None,
            row(exponents) if any(curves) else None,
        )
        plans.append(_Plan(level, list(columns), list(offset_columns)))
        wanted = list(below) or [0]
    return plans[::-1]
