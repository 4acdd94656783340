"""A utility as the native back end reads it: a graph of scalar, concave, non-decreasing operations."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple


class NotNativeError(Exception):
    """The utility has no graph, so its V-update goes to cvxpylayers."""


class Operation(IntEnum):
    """What a node computes. The method of `Graph` with the same name gives the formula."""

    INPUT = 0
    SUM = 1
    SMALLEST = 2
    LOG = 3
    POWER = 4
    PARAMETER = 5
    SCALED = 6


class Node(NamedTuple):
    """One operation on earlier nodes.

    `weights` belong to a SUM. `parameter` is the offset of a SUM, the count of a SMALLEST, the exponent of
    a POWER, or the column of a PARAMETER or SCALED.
    """

    operation: Operation
    children: tuple[int, ...] = ()
    weights: tuple[float, ...] = ()
    parameter: float = 0.0


@dataclass
class Graph:
    """Nodes in the order of evaluation. Each method adds one and returns its index.

    A *column* is an index into `System.parameters`, whose values come with each sample.

    Attributes:
        nodes: the nodes, each after its children.
        floors: constraints node ≥ level, as (node, column of the level, column of a slightly higher
            level). A solver asks for the higher one, so that its tolerance cannot miss the true one.
    """

    nodes: list[Node] = field(default_factory=list)
    floors: list[tuple[int, int, int]] = field(default_factory=list)

    def input(self) -> int:
        """A rate, in bit/s/Hz."""
        return self._add(Node(Operation.INPUT))

    def parameter(self, column: int) -> int:
        """The parameter in this column, which may have any sign."""
        return self._add(Node(Operation.PARAMETER, parameter=column))

    def scaled(self, child: int, column: int) -> int:
        """The child times the non-negative parameter in this column."""
        return self._add(Node(Operation.SCALED, (child,), parameter=column))

    def sum(
        self, children: Sequence[int], weights: Sequence[float] | None = None, offset: float = 0.0
    ) -> int:
        """offset + Σ weights · children, with weights ≥ 0 that default to 1."""
        weights = [1.0] * len(children) if weights is None else weights
        terms = [(child, float(weight)) for child, weight in zip(children, weights, strict=True) if weight]
        if len(terms) == 1 and terms[0][1] == 1 and offset == 0:
            return terms[0][0]
        return self._add(Node(Operation.SUM, tuple(t[0] for t in terms), tuple(t[1] for t in terms), offset))

    def smallest(self, children: Sequence[int], count: int) -> int:
        """The sum of the `count` smallest children."""
        if count == len(children):  # its epigraph would have no interior
            return self.sum(children)
        return self._add(Node(Operation.SMALLEST, tuple(children), parameter=count))

    def log(self, child: int) -> int:
        """The natural logarithm."""
        return self._add(Node(Operation.LOG, (child,)))

    def power(self, child: int, exponent: float) -> int:
        """child^exponent / exponent, for an exponent below 1 and not 0."""
        return self._add(Node(Operation.POWER, (child,), parameter=exponent))

    def _add(self, node: Node) -> int:
        self.nodes.append(node)
        return len(self.nodes) - 1
