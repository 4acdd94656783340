"""From a utility's graph to variables and rows that bound the value of each node from below."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from torchpct._kernels.interior_point.program import Kind
from torchpct.utilities.graph import Graph, Operation

ONE = -1  # in place of a variable, in a term that is a multiple of a parameter


class Term(NamedTuple):
    """coefficient · kind(variable), times the parameter in `column` if there is one."""

    variable: int
    coefficient: float = 1.0
    kind: Kind = Kind.LINEAR
    exponent: float = 0.0
    column: int | None = None


class Sum(NamedTuple):
    terms: tuple[Term, ...]
    constant: float = 0.0

    @property
    def variable(self) -> int | None:
        """The variable that the sum is, if it is just one."""
        return self.terms[0].variable if self.terms and self == _alone(self.terms[0].variable) else None

    def minus(self, variable: int, column: int | None = None) -> "Sum":
        return Sum((*self.terms, Term(variable, -1.0, column=column)), self.constant)


def _alone(variable: int) -> Sum:
    return Sum((Term(variable),))


@dataclass
class Builder:
    """Numbers the unknowns as they are made. `signs` is 1 for a row and −1 for a variable."""

    signs: list[int]
    rows: dict[int, Sum] = field(default_factory=dict)
    bounds: dict[int, tuple[int, int]] = field(default_factory=dict)
    priced: dict[int, int] = field(default_factory=dict)
    positive: set[int] = field(default_factory=set)

    def variable(self, slot: int) -> int:
        self.signs.append(-1)
        self.bounds[len(self.signs) - 1] = (slot, slot)
        return len(self.signs) - 1

    def row(self, expression: Sum, node: int | None = None) -> int:
        self.signs.append(1)
        self.rows[len(self.signs) - 1] = expression
        if node is not None:
            self.priced[len(self.signs) - 1] = node
        return len(self.signs) - 1

    def below(self, expression: Sum, node: int) -> int:
        """A new variable that is at most `expression`, the value of `node`."""
        variable = self.variable(node)
        self.row(expression.minus(variable), node)
        return variable

    def lower(self, graph: Graph, root: int) -> list[Sum]:
        """For each node, a linear expression that the rows keep at or below its value."""
        floored = (node for node, _, _ in graph.floors)
        uses = Counter([root, *floored, *(child for node in graph.nodes for child in node.children)])
        sums: list[Sum] = []
        for index, node in enumerate(graph.nodes):
            if node.operation == Operation.INPUT:
                sums.append(_alone(self.variable(index)))
            elif node.operation == Operation.PARAMETER:
                sums.append(Sum((Term(ONE, column=int(node.parameter)),)))
            elif node.operation == Operation.SUM:
                sums.append(_weighted([sums[child] for child in node.children], node.weights, node.parameter))
            elif node.operation == Operation.SCALED:
                sums.append(self._scaled(sums[node.children[0]], node.children[0], int(node.parameter)))
            elif node.operation == Operation.SMALLEST:
                # The sum of the k smallest of n is the most that Σ z − (n − k) t can be with z ≤ t.
                slot = len(graph.nodes) + index
                level, capped = self.variable(slot), []
                for child in node.children:
                    variable = self._own(sums[child], child, uses[child], slot)
                    self.row(_alone(level).minus(variable), index)
                    capped.append(Term(variable))
                sums.append(Sum((*capped, Term(level, node.parameter - len(capped)))))
            else:
                (child,) = node.children
                argument = sums[child].variable
                argument = self.below(sums[child], child) if argument is None else argument
                self.positive.add(argument)
                kind = Kind.LOG if node.operation == Operation.LOG else Kind.POWER
                sums.append(_alone(self.below(Sum((Term(argument, 1.0, kind, node.parameter),)), index)))
        for index, _, asked in graph.floors:
            self.row(sums[index].minus(ONE, asked), index)
        return sums

    def _own(self, expression: Sum, node: int, uses: int, cap: int) -> int:
        """A variable below a node's value that nothing else uses. It starts at the slot `cap` at most."""
        variable = expression.variable
        if variable is None or uses > 1 or self.bounds[variable] != (node, node):
            variable = self.below(expression, node)
        self.bounds[variable] = (node, cap)
        return variable

    def _scaled(self, expression: Sum, node: int, column: int) -> Sum:
        if any(term.column is not None for term in expression.terms):
            expression = _alone(self.below(expression, node))
        constant = [Term(ONE, expression.constant)] if expression.constant else []
        return Sum(tuple(term._replace(column=column) for term in (*expression.terms, *constant)))


def _weighted(parts: list[Sum], weights: tuple[float, ...], offset: float) -> Sum:
    pairs = list(zip(parts, weights, strict=True))
    terms = (t._replace(coefficient=weight * t.coefficient) for part, weight in pairs for t in part.terms)
    return Sum(tuple(terms), offset + sum(weight * part.constant for part, weight in pairs))
