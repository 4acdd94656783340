"""A V-update as a smooth convex programme: maximise cᵀx subject to rows h(x, V) ≥ 0.

Each link has a variable z for its rate in bit/s/Hz, and the row q(V) − (2^z − 1) or q(V) − z ln 2, where q is
its surrogate. Every other node of the utility's graph adds variables and rows that bound its value from
below: this is the epigraph form. A cap on the rates is one more row on each z. The cost of power is the
surrogate's part of the objective.

q is not the paper's percentile here.
`network/system.py` defines the sizes in the shapes.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import count
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpct._kernels.interior_point.ordering import BlockArrow, Ordering, unsigned
from torchpct._kernels.interior_point.program import Program, TermKind
from torchpct._kernels.interior_point.utility_graph import UtilityGraph
from torchpct.network.system import System
from torchpct.updates.interface import FLOOR_MARGIN
from torchpct.updates.native.lowering import ONE, Expression, ProgramBuilder, Term
from torchpct.utilities import Utility
from torchpct.utilities.graph import Graph


@dataclass(frozen=True)
class ProgramShape:
    """All that a programme depends on besides the utility, and so the key under which it is cached.

    Attributes:
        bands, streams: F and D.
        messages: the message that each user wants.
        budgets: the number of budget rows in beamforming. It is 0 for power control, whose powers (LFT) or
            amplitudes (QFT) are variables of the programme.
        cell_totals: the number of cells over which those powers are summed, or 0 if they are not.
        log1p_rate: as in the surrogate.
        parameters: the number of the utility's parameters in `System.parameters`.
        floored: the messages that have a rate floor.
        shared_budgets: the users of each budget that users share in power control, or empty.
        rate_cap: the cap on each link's rate in bit/s/Hz, or infinity.
        cells: the cell of each message, or None for a utility that ignores it.
    """

    bands: int
    streams: int
    messages: tuple[int, ...]
    budgets: int
    cell_totals: int
    log1p_rate: bool
    parameters: int
    floored: tuple[int, ...]
    shared_budgets: tuple[tuple[int, ...], ...]
    rate_cap: float
    cells: tuple[int, ...] | None = None


@lru_cache(maxsize=1024)
def compile_program(utility: Utility, shape: ProgramShape) -> Program:
    """Build the rows, order the KKT matrix, and return both as arrays for the kernels.

    Raises `NotNativeError` for a utility that has no graph.
    """
    columns = count(shape.parameters)  # taken in the order of `parameters`
    graph, root = _utility_graph(utility, shape, columns)
    links = shape.bands * len(shape.messages) * shape.streams
    layout = _layout(shape, links)
    builder = ProgramBuilder(layout.signs)
    rows = range(layout.first_link, layout.first_link + links + shape.budgets)
    variables = range(layout.first_power, layout.first_power + (0 if shape.budgets else links))
    power_rows = [] if shape.budgets else _add_power_rows(builder, shape, variables, columns)
    expressions = builder.lower(graph, root)
    if shape.rate_cap < math.inf:
        _add_rate_caps(builder, shape, expressions[:links], columns)

    # Sparse KKT entries join a link's row to its rate and its power, and a row to its terms.
    rates = [(rows[link], expressions[link].terms[0].variable) for link in range(links)]
    own = list(enumerate([*variables] * layout.rows_per_link, layout.first_link))
    all_terms = [(row, term) for row, expression in builder.rows.items() for term in expression.terms]
    terms = [(row, term) for row, term in all_terms if term.variable != ONE]
    edges = [*rates, *own, *((row, term.variable) for row, term in terms)]
    ordering = Ordering(builder.signs, edges, layout.arrow)
    at = ordering.position
    constant = np.zeros(len(ordering.pattern.sign))
    for row, expression in builder.rows.items():
        constant[at[row]] = expression.constant
    weight = np.zeros_like(constant)
    weight[[at[row] for row in (*rows, *builder.rows)]] = shape.bands
    nonnegative_rows = power_rows[len(shape.shared_budgets or shape.messages) :]
    weight[[at[row] for row in (*rows[:links], *nonnegative_rows)]] = 1
    added = [(at[row], term.column or 0, term.coefficient) for row, term in all_terms if term.variable == ONE]
    for term in expressions[root].terms:
        node = len(constant) if term.variable == ONE else at[term.variable]
        if term.column is None:
            constant[node] += term.coefficient
        else:
            added.append((node, term.column, term.coefficient))
    scaled = [(index, term.column) for index, (_, term) in enumerate(terms) if term.column is not None]
    return Program(
        UtilityGraph.from_graph(graph, links, root),
        ordering.pattern,
        shape.log1p_rate,
        float(shape.rate_cap),
        shape.bands,
        unsigned(at[row] for row in (*rows, *builder.rows)),
        unsigned(at[variable] for variable in (*variables, *builder.variable_nodes)),
        constant,
        weight,
        float(expressions[root].constant),
        unsigned(node for node, _, _ in added),
        unsigned(column for _, column, _ in added),
        np.array([coefficient for _, _, coefficient in added], float),
        unsigned(scaled).reshape(-1, 2),
        unsigned(at[rate] for _, rate in rates),
        unsigned(ordering.entry(at[row], at[rate]) for row, rate in rates),
        unsigned(at[row] for row, _ in terms),
        unsigned(at[term.variable] for _, term in terms),
        unsigned(ordering.entry(at[row], at[term.variable]) for row, term in terms),
        unsigned(term.kind for _, term in terms),
        np.array([term.coefficient for _, term in terms], float),
        np.array([term.exponent for _, term in terms], float),
        unsigned(at[variable] for variable in builder.positive),
        unsigned((at[variable], *slots) for variable, slots in builder.variable_nodes.items()).reshape(-1, 3),
        unsigned((at[row], node) for row, node in builder.row_nodes.items()).reshape(-1, 2),
        unsigned(at[row] for row in power_rows),
        unsigned(ordering.entry(at[row], at[power]) for row, power in own),
    )


def parameters(system: System) -> Tensor:
    """[S, P], the programme's P numbers that differ by sample, in the order in which it takes their columns.

    They are the utility's parameters, each floor without and with its margin, the weights of shared budgets,
    and the caps on the rates.
    """
    zeros = system.power.budgets.new_zeros
    parts = [zeros(len(system), 0) if system.parameters is None else system.parameters]
    # The graph's rates include the offset, and floors and caps are on the rates without it.
    offset = zeros(system.serving.shape) if system.rate.offset is None else system.rate.offset
    if system.rate.floors is not None:
        pairs = torch.stack([system.rate.floors * factor + offset for factor in (1, 1 + FLOOR_MARGIN)], 2)
        parts.append(pairs[:, system.rate.floors > 0].flatten(1))
    if system.power.shared_budgets is not None:
        # Their gradient comes with that of the other budgets, from the rows' multipliers.
        parts.append(system.power.shared_budgets.detach()[:, system.power.shared_budgets.any(0)])
    if system.rate.cap is not None:
        parts.append(system.rate.cap + offset / (system.beam_shape[1] * system.streams))
    return torch.cat(parts, 1)


def _add_rate_caps(
    builder: ProgramBuilder, shape: ProgramShape, rates: list[Expression], columns: Iterator[int]
) -> None:
    """Add the row cap − z ≥ 0 for each link's rate z, with one parameter for each message's cap."""
    caps = [next(columns) for _ in range(max(shape.messages) + 1)]
    for link, rate in enumerate(rates):
        column = caps[shape.messages[link // shape.streams % len(shape.messages)]]
        builder.row(Expression((Term(ONE, column=column),)).minus(rate.terms[0].variable), link)


def _add_power_rows(
    builder: ProgramBuilder, shape: ProgramShape, powers: range, columns: Iterator[int]
) -> list[int]:
    """Add and return the rows of power control: 1 − Σ weight · p ≥ 0 for each budget, then for LFT p ≥ 0."""
    users, kind = len(shape.messages), TermKind.SQUARE if shape.log1p_rate else TermKind.LINEAR
    rows = []
    for members in shape.shared_budgets or [(user,) for user in range(users)]:
        weights = [(user, next(columns) if shape.shared_budgets else None) for user in members]
        terms = (Term(p, -1.0, kind, column=column) for user, column in weights for p in powers[user::users])
        rows.append(builder.row(Expression(tuple(terms), 1.0)))
    return rows if shape.log1p_rate else rows + [builder.row(Expression((Term(p),))) for p in powers]


def _utility_graph(utility: Utility, shape: ProgramShape, columns: Iterator[int]) -> tuple[Graph, int]:
    """The graph of the utility as a function of the links' rates, and its root.

    A user's rate is the sum over its bands and streams, and a message has the least rate of its users.
    """
    graph, users = Graph(), len(shape.messages)
    inputs = [graph.input() for _ in range(shape.bands * users * shape.streams)]
    links = np.reshape(inputs, (-1, users, shape.streams))
    members: list[list[int]] = [[] for _ in range(max(shape.messages) + 1)]
    for user, message in enumerate(shape.messages):
        members[message].append(graph.sum(links[:, user].flatten().tolist()))
    rates = [graph.smallest(group, 1) for group in members]
    graph.floors += [(rates[message], next(columns), next(columns)) for message in shape.floored]
    return graph, utility._objective(graph, rates, shape.cells)


class _Layout(NamedTuple):
    """The unknowns whose KKT entries the surrogate fills in, as `Ordering` takes them.

    Attributes:
        signs, arrow: as in `Ordering`.
        first_link, first_power: the numbers of the first link row and of the first power variable.
        rows_per_link: 1 for QFT, 2 for LFT, and 0 for beamforming, which has no power variables.
    """

    signs: list[int]
    arrow: BlockArrow
    first_link: int
    first_power: int = 0
    rows_per_link: int = 0


def _layout(shape: ProgramShape, links: int) -> _Layout:
    """For beamforming, a dense core of the link and budget rows. `power_control.py` explains the others."""
    bands, per_band = shape.bands, links // shape.bands
    if shape.budgets:
        return _Layout([1] * (links + shape.budgets), BlockArrow(bands, per_band, shape.budgets), 0)
    per_link, band = 1 if shape.log1p_rate else 2, [link // per_band for link in range(links)]
    if shape.cell_totals:
        core = ([1] * shape.cell_totals + [-1] * shape.cell_totals) * bands
        signs = core + [1] * (per_link * links) + [-1] * links
        arrow = BlockArrow(bands, 2 * shape.cell_totals, 0, band * (per_link + 1))
        return _Layout(signs, arrow, len(core), len(core) + per_link * links, per_link)
    arrow = BlockArrow(bands, per_band, 0, band * per_link)
    return _Layout([-1] * links + [1] * (per_link * links), arrow, links, 0, per_link)
