"""A V-update as a smooth convex programme: maximise cᵀx subject to rows h(x, V) ≥ 0.

Each link has a variable z for its rate in bit/s/Hz, and the row q(V) − (2^z − 1) or q(V) − z ln 2.
Every other node of the utility's graph adds variables and rows that bound its value from below.
A ceiling is one more row on each z. The price of power is the model's part of the objective.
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

from torchpct._kernels.interior_point.ordering import Arrow, Ordering, unsigned
from torchpct._kernels.interior_point.program import Kind, Program
from torchpct._kernels.interior_point.tape import Tape
from torchpct.network.system import System
from torchpct.updates.interface import FLOOR_MARGIN
from torchpct.updates.native.lowering import ONE, Builder, Sum, Term
from torchpct.utilities import Utility
from torchpct.utilities.graph import Graph


@dataclass(frozen=True)
class Shape:
    """All that a programme depends on besides the utility. `system.py` explains the sizes.

    `budgets` counts the budget rows of beamforming. It is 0 for power control, whose powers (LFT)
    or amplitudes (QFT) are variables of the programme. `sources` counts the cells by which those are
    summed, and is 0 if they are not. `shared` lists the users of each budget, if they share budgets.
    `parameters` counts the system's, and `floored` lists the messages that have a floor.
    `ceiling` is the system's, or infinite.
    """

    bands: int
    streams: int
    messages: tuple[int, ...]
    budgets: int
    sources: int
    logarithmic: bool
    cells: tuple[int, ...] | None
    parameters: int
    floored: tuple[int, ...]
    shared: tuple[tuple[int, ...], ...] = ()
    ceiling: float = math.inf


@lru_cache(maxsize=1024)
def compile_program(utility: Utility, shape: Shape) -> Program:
    """Raises `NotNativeError` for a utility that has no graph."""
    columns = count(shape.parameters)  # taken in the order of `parameters`
    graph, root = _graph(utility, shape, columns)
    links = shape.bands * len(shape.messages) * shape.streams
    layout = _layout(shape, links)
    builder = Builder(layout.signs)
    rows = range(layout.links, layout.links + links + shape.budgets)
    variables = range(layout.powers, layout.powers + (0 if shape.budgets else links))
    power_rows = [] if shape.budgets else _limit_powers(builder, shape, variables, columns)
    sums = builder.lower(graph, root)
    if shape.ceiling < math.inf:
        _limit_rates(builder, shape, sums[:links], columns)

    rates = [(row, expression.terms[0].variable) for row, expression in zip(rows[:links], sums, strict=False)]
    own = list(enumerate([*variables] * layout.rows_per_link, layout.links))
    every = [(row, term) for row, expression in builder.rows.items() for term in expression.terms]
    terms = [(row, term) for row, term in every if term.variable != ONE]
    ordering = Ordering(
        builder.signs, [*rates, *own, *((row, term.variable) for row, term in terms)], layout.arrow
    )
    at = ordering.position
    constant = np.zeros(len(ordering.pattern.sign))
    for row, expression in builder.rows.items():
        constant[at[row]] = expression.constant
    weight = np.zeros_like(constant)
    weight[[at[row] for row in (*rows, *builder.rows)]] = shape.bands
    weight[[at[row] for row in (*rows[:links], *power_rows[len(shape.shared or shape.messages) :])]] = 1
    added = [(at[row], term.column or 0, term.coefficient) for row, term in every if term.variable == ONE]
    for term in sums[root].terms:
        node = len(constant) if term.variable == ONE else at[term.variable]
        if term.column is None:
            constant[node] += term.coefficient
        else:
            added.append((node, term.column, term.coefficient))
    scaled = [(index, term.column) for index, (_, term) in enumerate(terms) if term.column is not None]
    return Program(
        Tape.record(graph, links, root),
        ordering.pattern,
        shape.logarithmic,
        float(shape.ceiling),
        shape.bands,
        unsigned(at[row] for row in (*rows, *builder.rows)),
        unsigned(at[variable] for variable in (*variables, *builder.bounds)),
        constant,
        weight,
        float(sums[root].constant),
        unsigned(node for node, _, _ in added),
        unsigned(column for _, column, _ in added),
        np.array([coefficient for _, _, coefficient in added], float),
        unsigned(n for pair in scaled for n in pair).reshape(-1, 2),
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


def parameters(system: System) -> Tensor:
    """[S, n]: the system's parameters, the floors, the weights of shared budgets and the ceilings."""
    parts = [
        system.power.budgets.new_zeros(len(system), 0) if system.parameters is None else system.parameters
    ]
    # The graph's rates include the offset, and floors and ceilings are on the rates without it.
    offset = (
        system.power.budgets.new_zeros(system.serving.shape)
        if system.rate.offset is None
        else system.rate.offset
    )
    if system.rate.floors is not None:
        pairs = torch.stack([system.rate.floors * factor + offset for factor in (1, 1 + FLOOR_MARGIN)], 2)
        parts.append(pairs[:, system.rate.floors > 0].flatten(1))
    if system.power.shared_budgets is not None:
        # Their gradient comes with that of the other budgets, from the rows' multipliers.
        parts.append(system.power.shared_budgets.detach()[:, system.power.shared_budgets.any(0)])
    if system.rate.cap is not None:
        parts.append(system.rate.cap + offset / (system.beam_shape[1] * system.streams))
    return torch.cat(parts, 1)


def _limit_rates(builder: Builder, shape: Shape, rates: list[Sum], columns: Iterator[int]) -> None:
    """A row that holds each link's rate below its message's ceiling."""
    ceilings = [next(columns) for _ in range(max(shape.messages) + 1)]
    for link, rate in enumerate(rates):
        column = ceilings[shape.messages[link // shape.streams % len(shape.messages)]]
        builder.row(Sum((Term(ONE, column=column),)).minus(rate.terms[0].variable), link)


def _limit_powers(builder: Builder, shape: Shape, powers: range, columns: Iterator[int]) -> list[int]:
    """The rows that bound the power variables."""
    users, kind = len(shape.messages), Kind.SQUARE if shape.logarithmic else Kind.LINEAR
    rows = []
    for members in shape.shared or [(user,) for user in range(users)]:
        weights = [(user, next(columns) if shape.shared else None) for user in members]
        terms = (Term(p, -1.0, kind, column=column) for user, column in weights for p in powers[user::users])
        rows.append(builder.row(Sum(tuple(terms), 1.0)))
    return rows if shape.logarithmic else rows + [builder.row(Sum((Term(p),))) for p in powers]


def _graph(utility: Utility, shape: Shape, columns: Iterator[int]) -> tuple[Graph, int]:
    """The utility of the link rates, and its root."""
    graph, users = Graph(), len(shape.messages)
    links = np.reshape(
        [graph.input() for _ in range(shape.bands * users * shape.streams)], (-1, users, shape.streams)
    )
    members: list[list[int]] = [[] for _ in range(max(shape.messages) + 1)]
    for user, message in enumerate(shape.messages):
        members[message].append(graph.sum(links[:, user].flatten().tolist()))
    rates = [graph.smallest(group, 1) for group in members]
    graph.floors += [(rates[message], next(columns), next(columns)) for message in shape.floored]
    return graph, utility._objective(graph, rates, shape.cells)


class _Layout(NamedTuple):
    """The unknowns that the surrogate's model fills in, as `Ordering` takes them, and where some start."""

    signs: list[int]
    arrow: Arrow
    links: int
    powers: int = 0
    rows_per_link: int = 0


def _layout(shape: Shape, links: int) -> _Layout:
    """For beamforming, a core of the link and budget rows. `powers.py` explains that of power control."""
    bands, each = shape.bands, links // shape.bands
    if shape.budgets:
        return _Layout([1] * (links + shape.budgets), Arrow(bands, each, shape.budgets), 0)
    per_link, band = 1 if shape.logarithmic else 2, [link // each for link in range(links)]
    if shape.sources:
        core = ([1] * shape.sources + [-1] * shape.sources) * bands
        signs = core + [1] * (per_link * links) + [-1] * links
        arrow = Arrow(bands, 2 * shape.sources, 0, band * (per_link + 1))
        return _Layout(signs, arrow, len(core), len(core) + per_link * links, per_link)
    return _Layout(
        [-1] * links + [1] * (per_link * links), Arrow(bands, each, 0, band * per_link), links, 0, per_link
    )
