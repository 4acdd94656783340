"""The utility's part of the interior-point method: its rows, their start, and the utility itself."""

import math
from typing import NamedTuple

import numpy as np

from torchpct._kernels.interior_point.ldl import Matrix
from torchpct._kernels.interior_point.program import Kind, Program
from torchpct._kernels.interior_point.tape import Trace, backward, forward, weigh_floors
from torchpct._kernels.runtime.jit import inline, kernel
from torchpct._kernels.runtime.simd import aligned, padded

LN2 = math.log(2)
_LINEAR, _SQUARE, _LOG = int(Kind.LINEAR), int(Kind.SQUARE), int(Kind.LOG)


class Work(NamedTuple):
    """One thread's work space. `model.py` explains the vectors' layout.

    Attributes:
        constant, coefficient: the programme's `constant` and then `level`, and its `term_coefficient`, with
            the parameters of the sample in hand.
        slack: w, which each row's h approaches.
        step, slack_step: the Newton direction.
        target: what it aims each row's multiplier times slack at.
        reach: the natural size of each of the utility's variables, and of each of its rows' multipliers.
        growth: each link's 2^z, without the offset.
    """

    matrix: Matrix
    trace: Trace
    constant: np.ndarray
    coefficient: np.ndarray
    iterate: np.ndarray
    slack: np.ndarray
    residual: np.ndarray
    drift: np.ndarray
    step: np.ndarray
    slack_step: np.ndarray
    target: np.ndarray
    reach: np.ndarray
    growth: np.ndarray

    @classmethod
    def allocate(cls, program: Program) -> "Work":
        size = len(program.constant)
        vectors = (vector[:size] for vector in aligned(9, padded(size)))
        loaded = np.zeros(size + 1), program.term_coefficient.copy()
        return cls(Matrix.allocate(program.pattern), Trace.allocate(program.tape), *loaded, *vectors)


@kernel
def load(program: Program, work: Work, parameters: np.ndarray) -> None:
    """Take a sample's parameters in hand."""
    for column in range(len(work.trace.parameters)):
        work.trace.parameters[column] = parameters[column]
    for node in range(len(program.constant)):
        work.constant[node] = program.constant[node]
    work.constant[len(program.constant)] = program.level
    for index in range(len(program.added_node)):
        added = program.added_coefficient[index] * parameters[program.added_column[index]]
        work.constant[program.added_node[index]] += added
    for index in range(len(program.scaled)):
        term, column = program.scaled[index, 0], program.scaled[index, 1]
        work.coefficient[term] = program.term_coefficient[term] * parameters[column]


@kernel
def add_parameter_gradient(program: Program, work: Work, gradient: np.ndarray) -> None:
    """Add a loss's gradient in the parameters, from the solution of the adjoint system in `work.step`.

    It is right for the parameters of linear terms, and the others need none.
    """
    iterate, adjoint = work.iterate, work.step
    for index in range(len(program.added_node)):
        node = program.added_node[index]
        if node < len(adjoint):
            gradient[program.added_column[index]] += program.added_coefficient[index] * adjoint[node]
    for index in range(len(program.scaled)):
        term, column = program.scaled[index, 0], program.scaled[index, 1]
        row, variable = program.term_row[term], program.term_variable[term]
        change = adjoint[row] * iterate[variable] + iterate[row] * adjoint[variable]
        gradient[column] += program.term_coefficient[term] * change


@kernel
def add_rows(program: Program, work: Work, offset: np.ndarray) -> None:
    """Add every term but the links' q to the residual and the Newton matrix."""
    iterate, residual, entries, diagonal = (
        work.iterate,
        work.residual,
        work.matrix.entries,
        program.pattern.diagonal,
    )
    for link in range(len(program.rate)):
        row, rate = program.rows[link], program.rate[link]
        value, slope = LN2 * (iterate[rate] - offset[link]), LN2
        if program.logarithmic:
            value = np.expm1(value)
            slope, work.growth[link] = LN2 * (1 + value), 1 + value
            entries[diagonal[rate]] -= iterate[row] * slope * LN2
        residual[row] -= value
        residual[rate] -= iterate[row] * slope
        entries[program.rate_entry[link]] -= slope
    for term in range(len(program.term_row)):
        row, variable, kind = program.term_row[term], program.term_variable[term], program.term_kind[term]
        x, coefficient = iterate[variable], work.coefficient[term]
        value, slope = x, 1.0
        if kind != _LINEAR:
            if kind == _SQUARE:
                value, slope, bend = x * x, 2 * x, 2.0
            else:
                exponent = program.term_exponent[term]
                slope = x ** (exponent - 1)
                value, bend = np.log(x) if kind == _LOG else x * slope / exponent, (exponent - 1) * slope / x
            entries[diagonal[variable]] += iterate[row] * coefficient * bend
        residual[row] += coefficient * value
        residual[variable] += iterate[row] * coefficient * slope
        entries[program.term_entry[term]] += coefficient * slope


@inline
def balance(program: Program, work: Work, offset: np.ndarray) -> None:
    """Move each link's multiplier to the price that the utility's rows put on its rate."""
    for node in range(len(work.residual)):
        work.residual[node] = work.constant[node]
    add_rows(program, work, offset)
    for link in range(len(program.rate)):
        row, slope = program.rows[link], LN2 * (work.growth[link] if program.logarithmic else 1.0)
        factor = 1 + work.residual[program.rate[link]] / (slope * work.iterate[row])
        work.iterate[row] *= min(max(factor, 0.01), 100.0)


@inline
def add_bends(program: Program, work: Work, share: float) -> None:
    """Add to `drift` a `share` of the second-order terms of each link's 2^z, along `step`."""
    for link in range(len(program.rate) if program.logarithmic else 0):
        row, rate = program.rows[link], program.rate[link]
        nats, scale = LN2 * work.step[rate], share * work.growth[link]
        work.drift[row] -= scale * nats**2 / 2
        work.drift[rate] -= scale * LN2 * nats * (work.step[row] + work.iterate[row] * nats / 2)


@kernel
def utility(program: Program, trace: Trace, offset: np.ndarray, logarithmic: bool) -> float:
    """The utility of the links' q, which the caller has put at the start of `trace.value`."""
    for link in range(len(offset)):
        value = trace.value[link]
        rate = (np.log1p(max(value, -1.0)) if logarithmic else value) / LN2
        rate = program.ceiling if rate > program.ceiling else rate
        trace.value[link], trace.size[link] = rate + offset[link], abs(rate)
    return forward(program.tape, trace)


@kernel
def start(program: Program, work: Work, sinr: np.ndarray, offset: np.ndarray, cost: float) -> float:
    """Start at the rates of `sinr`, and return the size of the utility there, plus the `cost`.

    Every row gets a share of that size, by its weight, as its multiplier times slack, with a slack on
    the row's own scale, so that links 60 dB apart start equally near the central path.
    """
    trace, iterate, slack, residual, links = work.trace, work.iterate, work.slack, work.residual, len(sinr)
    for node in range(len(iterate)):
        iterate[node], slack[node], residual[node] = 0.0, 0.0, work.constant[node]
    for link in range(links):
        trace.value[link] = sinr[link]
    utility(program, trace, offset, True)
    backward(program.tape, trace)
    size = trace.size[program.tape.root] + cost
    if size == 0:  # the users that count have no channel
        for link in range(links):
            size += 1e-3 * trace.worth[link] * trace.size[link] / links
        size = size if size > 0 else 1.0
    centre = size / links
    weigh_floors(program.tape, trace, size)

    for index in range(len(program.bounds)):
        variable, slot, cap = program.bounds[index, 0], program.bounds[index, 1], program.bounds[index, 2]
        iterate[variable] = min(trace.value[slot], trace.value[cap])
        node = slot % len(trace.worth)
        work.reach[variable] = max(trace.size[node], _costing(size, trace, node))
    for variable in program.positive:
        iterate[variable] = max(iterate[variable], 1e-100)
    add_rows(program, work, offset)

    for link in range(links):
        row = program.rows[link]
        value = sinr[link] if program.logarithmic else np.log1p(sinr[link])
        slope = LN2 * (1 + value) if program.logarithmic else LN2
        slack[row] = max(
            max(value + residual[row], 0.0) + 0.03 * value, slope * _costing(centre, trace, link)
        )
        work.reach[row] = trace.worth[link]
    for row in program.rows[links:]:
        slack[row] = max(residual[row], 0.0) + 0.3 * abs(work.constant[row])
    for index in range(len(program.priced)):
        row, node = program.priced[index, 0], program.priced[index, 1]
        slack[row] = max(residual[row], 0.0) + _costing(centre * program.weight[row], trace, node)
        work.reach[row] = trace.worth[node]
    for row in program.rows:
        iterate[row] = centre * program.weight[row] / slack[row]
    return size


@kernel
def _costing(amount: float, trace: Trace, node: int) -> float:
    """The least change in a node that can cost `amount` of the utility, or 1 if none can."""
    return amount / trace.worth[node] if trace.worth[node] > 0 else 1.0
