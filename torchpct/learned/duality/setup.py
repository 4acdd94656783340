"""From a `System` and a utility to the `LayerSetup` that the duality layers read.

`network/system.py` defines the sizes in the shapes, such as S.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpct._support import derivatives
from torchpct.learned.duality.budget_mixture import ExtraBudgets
from torchpct.learned.duality.features import CLOSED_FORM_SLQP
from torchpct.learned.duality.layer import LayerSetup
from torchpct.learned.duality.links import perturbation
from torchpct.learned.duality.rows import Partition
from torchpct.learned.duality.utility_weights import GraphLevel, GraphWeights, SlqpWeights, UtilityWeights
from torchpct.network import rates
from torchpct.network.system import System
from torchpct.utilities import SLqP, Utility
from torchpct.utilities.graph import Graph, NotNativeError, Operation

_NO_PARAMETER = -1  # in place of a parameter's column


def build_setup(
    system: System, utility: Utility, like: Tensor, format_1: bool, initial_powers: Tensor | None = None
) -> LayerSetup:
    """The `LayerSetup`, in the precision and on the device of the tensor `like`.

    If the utility depends on the cells, all samples must have the same ones. Layers of `format_1` follow
    SLqP whatever the utility, and take the 25th percentile if it is not SLqP.
    """
    _, bands, users, streams, antennas = system.beam_shape
    links = bands * users * streams

    def by_link(values: Tensor) -> Tensor:
        """Repeat each user's value for its bands and streams, from [S, K] to [S, links]."""
        if links == users:
            return values
        return values[:, None, :, None].expand(-1, bands, -1, streams).flatten(1)

    serving = by_link(system.serving)
    cells = neighbours = Partition(serving, system.transmitters)
    if system.uplink:
        neighbours = Partition(by_link(system.channel.receiver_index), system.channel.coupling.shape[2])
    if system.power.shared_budgets is not None:
        cells = Partition(torch.zeros_like(serving[:1]), 1)

    weighting: UtilityWeights
    count = utility._slqp_count(users)
    if format_1 or (count and 2 * count <= users + 1 and system.features <= CLOSED_FORM_SLQP):
        count = count or SLqP(percentile=25).count_for(users)
        weighting = _slqp_weights(count, users, not format_1, like.dtype, like.device)
    else:
        owners = by_link(torch.arange(users, device=system.device)[None])
        weighting = _graph_weights(system, utility, Partition(owners, users), like)
    return LayerSetup(
        cells,
        neighbours,
        weighting,
        _extra_budgets(system, serving, like),
        None if format_1 else _perturbation(links, like.dtype, like.device),
        None if initial_powers is None else initial_powers.to(like),
        users,
        links // users,
        1 if system.power_control else system.channel.coupling.shape[4],
        antennas,
        system.power.shared_budgets is None and (system.power_control or system.uplink),
        not format_1,
    )


def has_graph(system: System, utility: Utility) -> bool:
    """Whether the utility has an expression graph, from which the layers read its kinks and curvature."""
    plain = utility._slqp_count(system.serving.shape[1]) is not None
    return plain or _graph_levels_for(system, utility, torch.float32) is not None


def _cached_constant(function: Any) -> Any:
    """Cache a function's tensors. They are made outside inference mode and `torch.func`, to suit any call."""

    @lru_cache(maxsize=256)
    def cached(*arguments: Any) -> Any:
        with derivatives.untransformed(), torch.inference_mode(False):
            return function(*arguments)

    return cached


@_cached_constant
def _slqp_weights(
    count: int, users: int, unbiased: bool, dtype: torch.dtype, device: torch.device
) -> SlqpWeights:
    """The `SlqpWeights` for K_q = `count`."""
    everyone = Partition(torch.zeros(1, users, dtype=torch.long, device=device), 1)
    return SlqpWeights(torch.full((1, 1), count, dtype=dtype, device=device), everyone, unbiased)


@_cached_constant
def _perturbation(links: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return perturbation(links, 1).T.to(device, dtype)


def _extra_budgets(system: System, serving: Tensor, like: Tensor) -> ExtraBudgets | None:
    """The antenna, site or shared budgets as a sparse matrix. None if each cell has only its total power."""
    if system.power.shared_budgets is not None:
        weights = system.power.shared_budgets[:, None]
    elif system.power.budgets.shape[2] > 1:
        weights = system.power.budgets
    else:
        return None
    _, cells, count, antennas = weights.shape
    cell, budget, antenna = (weights != 0).any(0).nonzero().T
    return ExtraBudgets(
        weights[:, cell, budget, antenna].to(like),
        Partition((cell * count + budget)[None], cells * count),
        Partition((cell * antennas + antenna)[None], cells * antennas),
        Partition(torch.arange(cells * count, device=like.device)[None] // count, cells),
        serving.to(like),
    )


def _graph_weights(system: System, utility: Utility, users: Partition, like: Tensor) -> GraphWeights:
    """The weighting for any utility. Numbers of the utility that differ by sample are filled in here."""
    offset = like.new_zeros(1, 1) if system.rate.offset is None else system.rate.offset.to(like)
    cap = None if system.rate.cap is None else like.new_full((1, 1), system.rate.cap)
    if (templates := _graph_levels_for(system, utility, like.dtype)) is None:
        weighting = AutogradWeights(users, (), offset, cap)
        weighting.problem = system, utility
        return weighting
    if system.parameters is None:
        return GraphWeights(users, tuple(template.level for template in templates), offset, cap)
    numbers = torch.nn.functional.pad(system.parameters.to(like), (0, 1), value=1)
    levels = tuple(
        level._replace(weight=level.weight * numbers[:, weights], offset=level.offset * numbers[:, offsets])
        for level, weights, offsets in templates
    )
    return GraphWeights(users, levels, offset, cap)


class AutogradWeights(GraphWeights):
    """A utility with no graph. Its weights are a running mean of its gradient, which smooths its kinks.

    The state is (the number of steps so far, (the users' weights,)).
    """

    problem: tuple[System, Utility]

    def initialise(self, has_channel: Tensor) -> Any:
        return 1, (1 + 0 * self.users.total(has_channel),)

    def _value(self, achieved: Tensor) -> Tensor:
        system, utility = self.problem
        value = rates.utility_of_rates(system, utility, (achieved - self.offset).double())
        return value[:, None].to(achieved)

    def _update_slopes(self, state: Any, values: Tensor, sensitivity: Tensor) -> tuple[Any, Tensor]:
        """Move the weights 3/(steps + 6) of the way to the gradient over its mean. `pinned` is 0.5."""
        steps, (weights,) = state
        with torch.inference_mode(False), torch.enable_grad():
            at = values.detach().clone().requires_grad_()
            (slopes,) = torch.autograd.grad(self._value(at).sum(), at)
        slopes = slopes / (slopes.mean(1, keepdim=True) + 1e-30)
        return (steps + 1, (weights.lerp(slopes, 3 / (steps + 6)),)), 0 * weights + 0.5


class _LevelTemplate(NamedTuple):
    """A level, and the columns of `System.parameters` that multiply its weights and its offsets.

    The column `_NO_PARAMETER`, −1, selects a 1 that is appended to the parameters.
    """

    level: GraphLevel
    weights: list[int]
    offsets: list[int]


def _graph_levels_for(system: System, utility: Utility, dtype: torch.dtype) -> list[_LevelTemplate] | None:
    """`_graph_levels` for the first sample's cells, or None if the utility has no graph."""
    cells = tuple(system.cells[0].tolist()) if utility._uses_cells else None
    try:
        return _graph_levels(utility, system.serving.shape[1], cells, dtype, system.device)
    except NotNativeError:
        return None


@_cached_constant
def _graph_levels(
    utility: Utility, users: int, cells: Sequence[int] | None, dtype: torch.dtype, device: torch.device
) -> list[_LevelTemplate]:
    """Cut the utility's expression graph into levels, from the users' rates up to the root.

    A node's level is the length of the longest path to it from a rate. A node that is used more than one
    level further up is copied through the levels between, so that every edge joins neighbouring levels.
    """
    graph = Graph()
    root = utility._objective(graph, [graph.input() for _ in range(users)], cells)
    depths: list[int] = []
    for node in graph.nodes:
        deepest_child = max((depths[child] for child in node.children), default=0)
        depths.append(0 if node.operation == Operation.INPUT else 1 + deepest_child)

    def row(values: Sequence[float], kind: torch.dtype = dtype) -> Tensor:
        return torch.tensor([values], dtype=kind, device=device)

    templates, needed = [], [root]
    for depth in range(max(1, depths[root]), 0, -1):
        below = {user: user for user in range(users)} if depth == 1 else {}
        edges, nodes = [], []
        for place, index in enumerate(needed):
            operation, children, weights, number = graph.nodes[index]
            if depths[index] < depth:
                operation, children, weights, number = Operation.SUM, (index,), (1.0,), 0.0
            curved = operation in (Operation.LOG, Operation.POWER)
            column = int(number) if operation in (Operation.SCALED, Operation.PARAMETER) else _NO_PARAMETER
            offset = {Operation.SUM: number, Operation.PARAMETER: 1.0}.get(operation, 0.0)
            nodes.append((offset, column, number * (operation == Operation.SMALLEST)))
            for child, weight in zip(children, weights or [1.0] * len(children), strict=True):
                source = below.setdefault(child, len(below))
                edges.append((source, place, weight, column, curved, number * curved))
        edges = edges or [(0, 0, 0.0, _NO_PARAMETER, False, 0.0)]  # a level of constants still needs an edge
        sources, places, weights, columns, curves, exponents = zip(*edges, strict=True)
        offsets, offset_columns, counts = zip(*nodes, strict=True)
        level = GraphLevel(
            Partition(row(sources, torch.long), len(below) or 1),
            Partition(row(places, torch.long), len(needed)),
            row(weights),
            row(offsets),
            row(counts) if any(counts) else None,
            row(curves) if any(curves) else None,
            row(exponents) if any(curves) else None,
        )
        templates.append(_LevelTemplate(level, list(columns), list(offset_columns)))
        needed = list(below) or [0]
    return templates[::-1]
