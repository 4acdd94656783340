"""A utility's graph as arrays, and its value and sensitivities at given link rates.

`utilities/graph.py` defines the operations. All are concave and non-decreasing.
"""

from itertools import accumulate
from typing import NamedTuple, Self

import numpy as np

from torchpct._kernels.interior_point.ordering import unsigned
from torchpct._kernels.runtime.jit import inline, kernel
from torchpct.utilities.graph import Graph, Operation

_SUM, _SMALLEST, _LOG = int(Operation.SUM), int(Operation.SMALLEST), int(Operation.LOG)
_POWER, _PARAMETER, _SCALED = int(Operation.POWER), int(Operation.PARAMETER), int(Operation.SCALED)


class UtilityGraph(NamedTuple):
    """A `Graph` in arrays, with its nodes in the order of evaluation.

    Attributes:
        links: the number of inputs, which are the first nodes: the links' rates in bit/s/Hz.
        root: the node whose value is the utility.
        columns: the number of a sample's parameters that it uses.
        operation, parameter: [nodes], as in `Node`.
        first_child: [nodes + 1]. Node i has the edges from first_child[i] up to first_child[i + 1].
        children, weight: [edges], the node that each edge leads to, and its weight in a sum.
        floors: [n, 2], a node and the column of the parameter that is its least allowed value.
    """

    links: int
    root: int
    columns: int
    operation: np.ndarray
    parameter: np.ndarray
    first_child: np.ndarray
    children: np.ndarray
    weight: np.ndarray
    floors: np.ndarray

    @classmethod
    def from_graph(cls, source: Graph, links: int, root: int) -> Self:
        """The arrays of a graph whose first `links` nodes are its inputs."""
        nodes = source.nodes
        columns = [int(node.parameter) for node in nodes if node.operation in (_PARAMETER, _SCALED)]
        return cls(
            links,
            root,
            1 + max([-1, *columns, *(column for floor in source.floors for column in floor[1:])]),
            unsigned(node.operation for node in nodes),
            np.array([node.parameter for node in nodes], float),
            unsigned(accumulate((len(node.children) for node in nodes), initial=0)),
            unsigned(child for node in nodes for child in node.children),
            np.array([w for node in nodes for w in node.weights or [1] * len(node.children)], float),
            unsigned(floor[:2] for floor in source.floors).reshape(-1, 2),
        )


class NodeValues(NamedTuple):
    """What `evaluate` and `backpropagate` find at each node, for one sample.

    Attributes:
        value: [2 · nodes], each node's value, and then for a SMALLEST node the largest child that it counts.
        scale: [nodes], Σ |r · ∂value/∂r| over the links' rates r: how far the value moves for a relative
            change in all rates. Tolerances are relative to it, since a sum of logarithms may pass through 0.
        sensitivity: [nodes], the most that the utility can gain from one more unit of the node's value.
        parameters: those of the sample, which `epigraph.load_parameters` puts there.
        smallest: scratch for the children that a SMALLEST node counts.
    """

    value: np.ndarray
    scale: np.ndarray
    sensitivity: np.ndarray
    parameters: np.ndarray
    smallest: np.ndarray

    @classmethod
    def allocate(cls, graph: UtilityGraph) -> Self:
        nodes = len(graph.operation)
        vectors = map(np.zeros, (2 * nodes, nodes, nodes, graph.columns))
        return cls._make([*vectors, np.zeros(len(graph.children) + 1, np.uint32)])


@kernel
def evaluate(graph: UtilityGraph, nodes: NodeValues) -> float:
    """Find each node's `value` and `scale` from those of the inputs, and return the utility.

    It is −∞ where the utility is undefined or a rate is below its floor.
    """
    value, scale, count = nodes.value, nodes.scale, len(graph.operation)
    defined = True
    for node in range(graph.links, count):
        operation, parameter = graph.operation[node], graph.parameter[node]
        first, last = graph.first_child[node], graph.first_child[node + 1]
        value[node], scale[node] = 0.0, 0.0
        if operation == _SUM:
            value[node] = parameter
            for edge in range(first, last):
                value[node] += graph.weight[edge] * value[graph.children[edge]]
                scale[node] += graph.weight[edge] * scale[graph.children[edge]]
        elif operation == _SMALLEST:
            _select_smallest(value, graph.children[first:last], int(parameter), nodes.smallest)
            for child in nodes.smallest[: int(parameter)]:
                value[node] += value[child]
                scale[node] += scale[child]
                value[count + node] = value[child]
        elif operation == _PARAMETER:
            value[node] = nodes.parameters[int(parameter)]
        elif operation == _SCALED:
            weight, child = nodes.parameters[int(parameter)], graph.children[first]
            if weight != 0:  # a weight of 0 drops its child, even one of −∞
                value[node], scale[node] = weight * value[child], weight * scale[child]
        else:
            child = graph.children[first]
            argument = max(value[child], 0.0)
            defined = defined and value[child] >= 0
            value[node] = np.log(argument) if operation == _LOG else argument**parameter / parameter
            scale[node] = scale[child] * max(value[child], 1e-100) ** (parameter - 1)
    for index in range(len(graph.floors)):
        defined = defined and value[graph.floors[index, 0]] >= nodes.parameters[graph.floors[index, 1]]
    for node in range(count):
        defined = defined and not np.isnan(value[node])
    return value[graph.root] if defined else -np.inf


@inline
def _select_smallest(value: np.ndarray, children: np.ndarray, count: int, chosen: np.ndarray) -> None:
    """Put the `count` children of least `value` at the start of `chosen`, in order, by insertion sort."""
    for seen in range(len(children)):
        place = min(seen, count)
        while place > 0 and value[chosen[place - 1]] > value[children[seen]]:
            chosen[place] = chosen[place - 1]
            place -= 1
        chosen[place] = children[seen]


@kernel
def backpropagate(graph: UtilityGraph, nodes: NodeValues, floor_cost: float) -> None:
    """Find each node's `sensitivity` by the chain rule, after `evaluate`.

    A SMALLEST node passes its sensitivity to all its children, since any of them may come to count. A node
    with a floor gains `floor_cost` / its scale, as an estimate of that floor's multiplier.
    """
    sensitivity = nodes.sensitivity
    for node in range(len(sensitivity)):
        sensitivity[node] = 1.0 if node == graph.root else 0.0
    for index in range(len(graph.floors)):
        node = graph.floors[index, 0]
        sensitivity[node] += floor_cost / nodes.scale[node] if nodes.scale[node] > 0 else 0.0
    for node in range(len(sensitivity) - 1, graph.links - 1, -1):
        for edge in range(graph.first_child[node], graph.first_child[node + 1]):
            child, slope = graph.children[edge], graph.weight[edge]
            if graph.operation[node] == _SCALED:
                slope = nodes.parameters[int(graph.parameter[node])]
            elif graph.operation[node] == _LOG or graph.operation[node] == _POWER:
                slope = max(nodes.value[child], 1e-100) ** (graph.parameter[node] - 1)
            sensitivity[child] += sensitivity[node] * slope
