"""From a utility's graph to its epigraph form: variables and rows that bound each node's value from below.

Every node is concave and non-decreasing, so at the optimum the bounds that matter are tight.
"""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from torchpct._kernels.interior_point.program import TermKind
from torchpct.utilities.graph import Graph, Operation

ONE = -1  # in place of a variable, in a term that is a multiple of a parameter


class Term(NamedTuple):
    """coefficient · f(variable), with f given by `kind`, times the parameter in `column` if there is one."""

    variable: int
    coefficient: float = 1.0
    kind: TermKind = TermKind.LINEAR
    exponent: float = 0.0
    column: int | None = None


class Expression(NamedTuple):
    """A sum of terms and a constant."""

    terms: tuple[Term, ...]
    constant: float = 0.0

    @property
    def variable(self) -> int | None:
        """The variable that the expression is, if it is nothing more."""
        return self.terms[0].variable if self.terms and self == _single(self.terms[0].variable) else None

    def minus(self, variable: int, column: int | None = None) -> "Expression":
        """This expression less a variable, which the parameter in `column` multiplies if given."""
        return Expression((*self.terms, Term(variable, -1.0, column=column)), self.constant)


def _single(variable: int) -> Expression:
    """The expression that is just one variable."""
    return Expression((Term(variable),))


@dataclass
class ProgramBuilder:
    """Collects the rows and variables of a programme, and numbers them together as they are made.

    Attributes:
        signs: for each unknown, 1 for a row and −1 for a variable.
        rows: the expression that each row keeps at or above 0.
        variable_nodes, row_nodes, positive: as in `Program`.
    """

    signs: list[int]
    rows: dict[int, Expression] = field(default_factory=dict)
    variable_nodes: dict[int, tuple[int, int]] = field(default_factory=dict)
    row_nodes: dict[int, int] = field(default_factory=dict)
    positive: set[int] = field(default_factory=set)

    def variable(self, slot: int) -> int:
        """A new variable, which starts at `NodeValues.value[slot]`."""
        self.signs.append(-1)
        self.variable_nodes[len(self.signs) - 1] = (slot, slot)
        return len(self.signs) - 1

    def row(self, expression: Expression, node: int | None = None) -> int:
        """A new row, `expression` ≥ 0, which is on the scale of the graph's `node` if one is given."""
        self.signs.append(1)
        self.rows[len(self.signs) - 1] = expression
        if node is not None:
            self.row_nodes[len(self.signs) - 1] = node
        return len(self.signs) - 1

    def lower_bound(self, expression: Expression, node: int) -> int:
        """A new variable that is at most `expression`, the value of `node`."""
        variable = self.variable(node)
        self.row(expression.minus(variable), node)
        return variable

    def lower(self, graph: Graph, root: int) -> list[Expression]:
        """Add the graph's variables and rows, its floors among them.

        Returns for each node a linear expression that the rows keep at or below the node's value.
        """
        floored = (node for node, _, _ in graph.floors)
        uses = Counter([root, *floored, *(child for node in graph.nodes for child in node.children)])
        expressions: list[Expression] = []
        for index, node in enumerate(graph.nodes):
            if node.operation == Operation.INPUT:
                expressions.append(_single(self.variable(index)))
            elif node.operation == Operation.PARAMETER:
                expressions.append(Expression((Term(ONE, column=int(node.parameter)),)))
            elif node.operation == Operation.SUM:
                expressions.append(
                    _weighted_sum(
                        [expressions[child] for child in node.children], node.weights, node.parameter
                    )
                )
            elif node.operation == Operation.SCALED:
                expressions.append(
                    self._scaled(expressions[node.children[0]], node.children[0], int(node.parameter))
                )
            elif node.operation == Operation.SMALLEST:
                # The sum of the k smallest of n is the most that Σ z − (n − k) t can be with z ≤ t.
                slot = len(graph.nodes) + index
                threshold, capped = self.variable(slot), []
                for child in node.children:
                    variable = self._private_variable(expressions[child], child, uses[child], slot)
                    self.row(_single(threshold).minus(variable), index)
                    capped.append(Term(variable))
                expressions.append(Expression((*capped, Term(threshold, node.parameter - len(capped)))))
            else:
                (child,) = node.children
                argument = expressions[child].variable
                argument = self.lower_bound(expressions[child], child) if argument is None else argument
                self.positive.add(argument)
                kind = TermKind.LOG if node.operation == Operation.LOG else TermKind.POWER
                expressions.append(
                    _single(self.lower_bound(Expression((Term(argument, 1.0, kind, node.parameter),)), index))
                )
        for index, _, column in graph.floors:
            self.row(expressions[index].minus(ONE, column), index)
        return expressions

    def _private_variable(self, expression: Expression, node: int, uses: int, cap: int) -> int:
        """A variable below a node's value that nothing else uses. It starts no higher than the slot `cap`.

        `uses` counts the node's uses in the graph. With more than one, the variable is always new.
        """
        variable = expression.variable
        if variable is None or uses > 1 or self.variable_nodes[variable] != (node, node):
            variable = self.lower_bound(expression, node)
        self.variable_nodes[variable] = (node, cap)
        return variable

    def _scaled(self, expression: Expression, node: int, column: int) -> Expression:
        """`expression` times the parameter in `column`, through a new variable if it has parameters."""
        if any(term.column is not None for term in expression.terms):
            expression = _single(self.lower_bound(expression, node))
        constant = [Term(ONE, expression.constant)] if expression.constant else []
        return Expression(tuple(term._replace(column=column) for term in (*expression.terms, *constant)))


def _weighted_sum(parts: list[Expression], weights: tuple[float, ...], offset: float) -> Expression:
    """offset + Σ weights · parts."""
    pairs = list(zip(parts, weights, strict=True))
    terms = (t._replace(coefficient=weight * t.coefficient) for part, weight in pairs for t in part.terms)
    return Expression(tuple(terms), offset + sum(weight * part.constant for part, weight in pairs))
