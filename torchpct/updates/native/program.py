"""A V-update as a smooth convex programme: maximise cᵀx subject to rows h(x, V) ≥ 0.

Each link has a variable z for its rate in bit/s/Hz, and the row q(V) − (2^z − 1) or q(V) − z ln 2.
Every other node of the utility's graph adds variables and rows that bound its value from below.
"""

from collections import Counter
from dataclasses import dataclass, field
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchpct.updates.interface import FLOOR_MARGIN
from torchpct.updates.native.ordering import Ordering, Pattern, unsigned
from torchpct.updates.native.tape import Tape
from torchpct.utilities import Utility
from torchpct.utilities.graph import Graph, Operation


@dataclass(frozen=True)
class Shape:
    """All that a programme depends on besides the utility. `system.py` explains the sizes.

    `budgets` counts the budget rows of beamforming. It is 0 for power control, whose powers (LFT)
    or amplitudes (QFT) are variables of the programme. `sources` counts the cells by which those are
    summed, and is 0 if they are not. `shared` lists the users of each budget, if they share budgets.
    """

    bands: int
    streams: int
    messages: tuple[int, ...]
    budgets: int
    sources: int
    logarithmic: bool
    cells: tuple[int, ...] | None
    floors: tuple[float, ...] | None
    shared: tuple[tuple[int, ...], ...] = ()


class Kind(IntEnum):
    """The function of one variable in a term."""

    LINEAR = 0
    SQUARE = 1
    LOG = 2
    POWER = 3


class Program(NamedTuple):
    """Rows and variables are known by their position in the Newton matrix.

    Attributes:
        rows, variables: the positions of each. They start with the link rows and with any powers, which
            are consecutive.
        constant: at a row, its constant, and at a variable, its coefficient c in the objective.
        rate, rate_entry: each link's variable z, and the entry that joins it to the link's row.
        term_*: the terms coefficient · kind(variable) of the other rows, and the entry of each.
        positive: the variables that must stay above 0.
        bounds: [n, 3], a variable and two slots of `Trace.value`. It starts at the smaller.
        priced: [n, 2], a row and the node whose worth limits the row's multiplier.
        power_rows: [n], for power control the budget rows, then for LFT the rows p ≥ 0.
        power_entry: the entry that joins each of a link's rows to its own power.
    """

    tape: Tape
    pattern: Pattern
    logarithmic: bool
    rows: np.ndarray
    variables: np.ndarray
    constant: np.ndarray
    rate: np.ndarray
    rate_entry: np.ndarray
    term_row: np.ndarray
    term_variable: np.ndarray
    term_entry: np.ndarray
    term_kind: np.ndarray
    term_coefficient: np.ndarray
    term_exponent: np.ndarray
    positive: np.ndarray
    bounds: np.ndarray
    priced: np.ndarray
    power_rows: np.ndarray
    power_entry: np.ndarray


class _Term(NamedTuple):
    variable: int
    coefficient: float = 1.0
    kind: Kind = Kind.LINEAR
    exponent: float = 0.0


class _Sum(NamedTuple):
    terms: tuple[_Term, ...]
    constant: float = 0.0

    @property
    def variable(self) -> int | None:
        """The variable that the sum is, if it is just one."""
        return (
            self.terms[0].variable if self.terms and self == _Sum((_Term(self.terms[0].variable),)) else None
        )

    def minus(self, variable: int) -> "_Sum":
        return _Sum((*self.terms, _Term(variable, -1.0)), self.constant)


@dataclass
class _Builder:
    """Numbers the unknowns as they are made. `signs` is 1 for a row and −1 for a variable."""

    signs: list[int]
    rows: dict[int, _Sum] = field(default_factory=dict)
    bounds: dict[int, tuple[int, int]] = field(default_factory=dict)
    priced: dict[int, int] = field(default_factory=dict)
    positive: set[int] = field(default_factory=set)

    def variable(self, slot: int) -> int:
        self.signs.append(-1)
        self.bounds[len(self.signs) - 1] = (slot, slot)
        return len(self.signs) - 1

    def row(self, expression: _Sum, node: int | None = None) -> int:
        self.signs.append(1)
        self.rows[len(self.signs) - 1] = expression
        if node is not None:
            self.priced[len(self.signs) - 1] = node
        return len(self.signs) - 1

    def below(self, expression: _Sum, node: int) -> int:
        """A new variable that is at most `expression`, the value of `node`."""
        variable = self.variable(node)
        self.row(expression.minus(variable), node)
        return variable

    def lower(self, graph: Graph, root: int, floors: dict[int, float]) -> list[_Sum]:
        """For each node, a linear expression that the rows keep at or below its value."""
        uses = Counter([root, *floors, *(child for node in graph.nodes for child in node.children)])
        sums: list[_Sum] = []
        for index, node in enumerate(graph.nodes):
            if node.operation == Operation.INPUT:
                sums.append(_Sum((_Term(self.variable(index)),)))
            elif node.operation == Operation.SUM:
                parts = [
                    (sums[child], weight) for child, weight in zip(node.children, node.weights, strict=True)
                ]
                terms = tuple(
                    _Term(t.variable, weight * t.coefficient) for part, weight in parts for t in part.terms
                )
                sums.append(
                    _Sum(terms, node.parameter + sum(weight * part.constant for part, weight in parts))
                )
            elif node.operation == Operation.SMALLEST:
                # The sum of the k smallest of n is the most that Σ z − (n − k) t can be with z ≤ t.
                slot = len(graph.nodes) + index
                level, capped = self.variable(slot), []
                for child in node.children:
                    variable = sums[child].variable
                    if variable is None or uses[child] > 1 or self.bounds[variable] != (child, child):
                        variable = self.below(sums[child], child)
                    self.bounds[variable] = (child, slot)
                    self.row(_Sum((_Term(level),)).minus(variable), index)
                    capped.append(_Term(variable))
                sums.append(_Sum((*capped, _Term(level, node.parameter - len(capped)))))
            else:
                (child,) = node.children
                argument = sums[child].variable
                argument = self.below(sums[child], child) if argument is None else argument
                self.positive.add(argument)
                kind = Kind.LOG if node.operation == Operation.LOG else Kind.POWER
                sums.append(
                    _Sum((_Term(self.below(_Sum((_Term(argument, 1.0, kind, node.parameter),)), index)),))
                )
        for index, floor in floors.items():
            self.row(_Sum(sums[index].terms, sums[index].constant - floor * (1 + FLOOR_MARGIN)))
        return sums

    def limit_powers(self, shape: Shape, powers: range) -> list[int]:
        """The rows that bound the powers. Their terms come first, for `Powers` to weigh by sample."""
        users, kind = len(shape.messages), Kind.SQUARE if shape.logarithmic else Kind.LINEAR
        rows = [
            self.row(_Sum(tuple(_Term(p, -1.0, kind) for user in members for p in powers[user::users]), 1.0))
            for members in shape.shared or [(user,) for user in range(users)]
        ]
        return rows if shape.logarithmic else rows + [self.row(_Sum((_Term(p),))) for p in powers]


@lru_cache(maxsize=1024)
def compile_program(utility: Utility, shape: Shape) -> Program:
    """Raises `NotNativeError` for a utility that has no graph."""
    graph, root, floors = _graph(utility, shape)
    links = shape.bands * len(shape.messages) * shape.streams
    layout = _layout(shape, links)
    builder = _Builder(layout.signs)
    rows = range(layout.links, layout.links + links + shape.budgets)
    variables = range(layout.powers, layout.powers + (0 if shape.budgets else links))
    power_rows = [] if shape.budgets else builder.limit_powers(shape, variables)
    sums = builder.lower(graph, root, floors)

    rates = [(row, expression.terms[0].variable) for row, expression in zip(rows[:links], sums, strict=False)]
    own = list(enumerate([*variables] * layout.rows_per_link, layout.links))
    terms = [(row, term) for row, expression in builder.rows.items() for term in expression.terms]
    ordering = Ordering(
        builder.signs, [*rates, *own, *((row, term.variable) for row, term in terms)], layout.dense
    )
    at = ordering.position
    constant = np.zeros(len(ordering.pattern.sign))
    for row, expression in builder.rows.items():
        constant[at[row]] = expression.constant
    for term in sums[root].terms:
        constant[at[term.variable]] += term.coefficient
    return Program(
        Tape.record(graph, links, root, floors),
        ordering.pattern,
        shape.logarithmic,
        unsigned(at[row] for row in (*rows, *builder.rows)),
        unsigned(at[variable] for variable in (*variables, *builder.bounds)),
        constant,
        unsigned(at[rate] for _, rate in rates),
        unsigned(ordering.entry(at[row], at[rate]) for row, rate in rates),
        unsigned(at[row] for row, _ in terms),
        unsigned(at[term.variable] for _, term in terms),
        unsigned(ordering.entry(at[row], at[term.variable]) for row, term in terms),
        unsigned(term.kind for _, term in terms),
        np.array([term.coefficient for _, term in terms], float),
        np.array([term.exponent for _, term in terms], float),
        unsigned(at[variable] for variable in builder.positive),
        unsigned(n for variable, slots in builder.bounds.items() for n in (at[variable], *slots)).reshape(
            -1, 3
        ),
        unsigned(n for row, node in builder.priced.items() for n in (at[row], node)).reshape(-1, 2),
        unsigned(at[row] for row in power_rows),
        unsigned(ordering.entry(at[row], at[power]) for row, power in own),
    )


def _graph(utility: Utility, shape: Shape) -> tuple[Graph, int, dict[int, float]]:
    """The utility of the link rates, its root, and the floor of each node that has one."""
    graph, users = Graph(), len(shape.messages)
    links = np.reshape(
        [graph.input() for _ in range(shape.bands * users * shape.streams)], (-1, users, shape.streams)
    )
    members: list[list[int]] = [[] for _ in range(max(shape.messages) + 1)]
    for user, message in enumerate(shape.messages):
        members[message].append(graph.sum(links[:, user].flatten().tolist()))
    rates = [graph.smallest(group, 1) for group in members]
    floors = {rate: floor for rate, floor in zip(rates, shape.floors or (), strict=False) if floor > 0}
    return graph, utility._objective(graph, rates, shape.cells), floors


class _Layout(NamedTuple):
    """The unknowns that the surrogate's model fills in, as `Ordering` takes them, and where some start."""

    signs: list[int]
    dense: np.ndarray
    links: int
    powers: int = 0
    rows_per_link: int = 0


def _layout(shape: Shape, links: int) -> _Layout:
    """For beamforming, a core of the link and budget rows. `powers.py` explains that of power control."""
    band = np.arange(links) // (links // shape.bands)
    if shape.budgets:
        dense = np.pad(band[:, None] == band, (0, shape.budgets), constant_values=True)
        return _Layout([1] * len(dense), dense, 0)
    per_link = 1 if shape.logarithmic else 2
    if shape.sources:
        core = np.tile(np.arange(shape.bands).repeat(shape.sources), 2)
        signs = [1] * (len(core) // 2) + [-1] * (len(core) // 2) + [1] * (per_link * links) + [-1] * links
        dense = np.concatenate([core, np.tile(band, per_link + 1)])[:, None] == core
        return _Layout(signs, dense, len(core), len(core) + per_link * links, per_link)
    return _Layout(
        [-1] * links + [1] * (per_link * links),
        np.tile(band, per_link + 1)[:, None] == band,
        links,
        0,
        per_link,
    )
