"""A utility's graph as arrays, and its value and sensitivities at given link rates."""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from torchpct._kernels.interior_point.ordering import unsigned
from torchpct._kernels.runtime.jit import inline, kernel
from torchpct.utilities.graph import Graph, Operation

_SUM, _SMALLEST, _LOG = int(Operation.SUM), int(Operation.SMALLEST), int(Operation.LOG)
_POWER, _PARAMETER, _SCALED = int(Operation.POWER), int(Operation.PARAMETER), int(Operation.SCALED)


class Tape(NamedTuple):
    """The nodes of a graph whose first `links` are its inputs.

    `floors` is [n, 2], a node and the column of its least value. `columns` counts the parameters in use.
    """

    links: int
    root: int
    columns: int
    operation: np.ndarray
    parameter: np.ndarray
    first: np.ndarray
    child: np.ndarray
    weight: np.ndarray
    floors: np.ndarray

    @classmethod
    def record(cls, graph: Graph, links: int, root: int) -> "Tape":
        nodes = graph.nodes
        columns = [int(node.parameter) for node in nodes if node.operation in (_PARAMETER, _SCALED)]
        return cls(
            links,
            root,
            1 + max([-1, *columns, *(column for floor in graph.floors for column in floor[1:])]),
            unsigned(node.operation for node in nodes),
            np.array([node.parameter for node in nodes], float),
            unsigned(accumulate((len(node.children) for node in nodes), initial=0)),
            unsigned(child for node in nodes for child in node.children),
            np.array(
                [weight for node in nodes for weight in node.weights or [1] * len(node.children)], float
            ),
            unsigned(n for floor in graph.floors for n in floor[:2]).reshape(-1, 2),
        )


class Trace(NamedTuple):
    """What a pass over the tape finds at each node.

    Attributes:
        value: its value, and at the node's index plus the number of nodes, the last child that a
            SMALLEST node counts.
        size: how far the value moves for a relative change in all rates, which sets the tolerance.
        worth: the most that the utility can gain from a unit of the value.
        parameters: those of the sample in hand, which `epigraph.load` puts there.
    """

    value: np.ndarray
    size: np.ndarray
    worth: np.ndarray
    parameters: np.ndarray
    chosen: np.ndarray

    @classmethod
    def allocate(cls, tape: Tape) -> "Trace":
        nodes = len(tape.operation)
        return cls(
            np.zeros(2 * nodes),
            np.zeros(nodes),
            np.zeros(nodes),
            np.zeros(tape.columns),
            np.zeros(len(tape.child) + 1, np.uint32),
        )


@kernel
def forward(tape: Tape, trace: Trace) -> float:
    """The utility, from the value and size of the inputs. It is −∞ where undefined or below a floor."""
    value, size, nodes = trace.value, trace.size, len(tape.operation)
    defined = True
    for node in range(tape.links, nodes):
        operation, parameter = tape.operation[node], tape.parameter[node]
        first, last = tape.first[node], tape.first[node + 1]
        value[node], size[node] = 0.0, 0.0
        if operation == _SUM:
            value[node] = parameter
            for edge in range(first, last):
                value[node] += tape.weight[edge] * value[tape.child[edge]]
                size[node] += tape.weight[edge] * size[tape.child[edge]]
        elif operation == _SMALLEST:
            _select(value, tape.child[first:last], int(parameter), trace.chosen)
            for child in trace.chosen[: int(parameter)]:
                value[node] += value[child]
                size[node] += size[child]
                value[nodes + node] = value[child]
        elif operation == _PARAMETER:
            value[node] = trace.parameters[int(parameter)]
        elif operation == _SCALED:
            weight = trace.parameters[int(parameter)]
            if weight != 0:  # which drops even −∞
                value[node], size[node] = weight * value[tape.child[first]], weight * size[tape.child[first]]
        else:
            child = tape.child[first]
            argument = max(value[child], 0.0)
            defined = defined and value[child] >= 0
            value[node] = np.log(argument) if operation == _LOG else argument**parameter / parameter
            size[node] = size[child] * max(value[child], 1e-100) ** (parameter - 1)
    for index in range(len(tape.floors)):
        defined = defined and value[tape.floors[index, 0]] >= trace.parameters[tape.floors[index, 1]]
    for node in range(nodes):
        defined = defined and not np.isnan(value[node])
    return value[tape.root] if defined else -np.inf


@inline
def _select(value: np.ndarray, children: np.ndarray, count: int, chosen: np.ndarray) -> None:
    """Put the `count` smallest children at the start of `chosen`, in order."""
    for seen in range(len(children)):
        place = min(seen, count)
        while place > 0 and value[chosen[place - 1]] > value[children[seen]]:
            chosen[place] = chosen[place - 1]
            place -= 1
        chosen[place] = children[seen]


@inline
def backward(tape: Tape, trace: Trace) -> None:
    """Fill in `worth`, after `forward`."""
    _spread(tape, trace, 0.0)


@inline
def weigh_floors(tape: Tape, trace: Trace, size: float) -> None:
    """Fill in `worth` again, on the guess that 1% more on all floors would cost 1% of the `size`."""
    if len(tape.floors):
        _spread(tape, trace, size / len(tape.floors))


@kernel
def _spread(tape: Tape, trace: Trace, each: float) -> None:
    worth = trace.worth
    for node in range(len(worth)):
        worth[node] = 1.0 if node == tape.root else 0.0
    for index in range(len(tape.floors)):
        node = tape.floors[index, 0]
        worth[node] += each / trace.size[node] if trace.size[node] > 0 else 0.0
    for node in range(len(worth) - 1, tape.links - 1, -1):
        for edge in range(tape.first[node], tape.first[node + 1]):
            child, slope = tape.child[edge], tape.weight[edge]
            if tape.operation[node] == _SCALED:
                slope = trace.parameters[int(tape.parameter[node])]
            elif tape.operation[node] == _LOG or tape.operation[node] == _POWER:
                slope = max(trace.value[child], 1e-100) ** (tape.parameter[node] - 1)
            worth[child] += worth[node] * slope
