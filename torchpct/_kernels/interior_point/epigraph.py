"""The rows of the programme that come from the utility: their residuals, derivatives and starting point.

Each link has a rate variable z in bit/s/Hz, which includes its offset. With r = (z − offset) ln 2, its row is
q − (e^r − 1) if `log1p_rate`, and q − r otherwise. The surrogate adds q. Every other row is a
constant plus terms coefficient · f(x), and bounds a node of the utility's graph from below. `newton_step.py`
defines the symbols.

q is the surrogate's concave value, and not the paper's percentile. P counts a sample's parameters.
"""

import math

import numpy as np

from torchpct._kernels.interior_point.linear_algebra import copy
from torchpct._kernels.interior_point.program import Program, TermKind
from torchpct._kernels.interior_point.state import SolverState
from torchpct._kernels.interior_point.utility_graph import NodeValues, backpropagate, evaluate
from torchpct._kernels.runtime.jit import inline, kernel

LN2 = math.log(2)
_LINEAR, _SQUARE, _LOG = int(TermKind.LINEAR), int(TermKind.SQUARE), int(TermKind.LOG)


@kernel
def load_parameters(program: Program, state: SolverState, parameters: np.ndarray) -> None:
    """Put a sample's `parameters` [P] into the state's constants, coefficients and graph."""
    copy(parameters[: len(state.nodes.parameters)], state.nodes.parameters)
    copy(program.constant, state.constant)
    state.constant[len(program.constant)] = program.objective_constant
    for index in range(len(program.parameter_node)):
        added = program.parameter_coefficient[index] * parameters[program.parameter_column[index]]
        state.constant[program.parameter_node[index]] += added
    for index in range(len(program.scaled_terms)):
        term, column = program.scaled_terms[index, 0], program.scaled_terms[index, 1]
        state.coefficient[term] = program.term_coefficient[term] * parameters[column]


@kernel
def add_parameter_gradient(program: Program, state: SolverState, gradient: np.ndarray) -> None:
    """Add a loss's gradient in the parameters to `gradient` [P], from the adjoint solution in `state.step`.

    It is right for the parameters of linear terms, and the others need none.
    """
    iterate, adjoint = state.iterate, state.step
    for index in range(len(program.parameter_node)):
        node = program.parameter_node[index]
        if node < len(adjoint):
            gradient[program.parameter_column[index]] += program.parameter_coefficient[index] * adjoint[node]
    for index in range(len(program.scaled_terms)):
        term, column = program.scaled_terms[index, 0], program.scaled_terms[index, 1]
        row, variable = program.term_row[term], program.term_variable[term]
        change = adjoint[row] * iterate[variable] + iterate[row] * adjoint[variable]
        gradient[column] += program.term_coefficient[term] * change


@kernel
def add_rows(program: Program, state: SolverState, offset: np.ndarray) -> None:
    """Add every term but the links' q to `residual` (h and c + Aᵀy) and to the KKT matrix (A and −H)."""
    iterate, residual, entries = state.iterate, state.residual, state.kkt.entries
    diagonal = program.pattern.diagonal
    for link in range(len(program.rate)):
        row, rate = program.rows[link], program.rate[link]
        value, slope = LN2 * (iterate[rate] - offset[link]), LN2
        if program.log1p_rate:
            value = np.expm1(value)
            slope, state.exp_rate[link] = LN2 * (1 + value), 1 + value
            entries[diagonal[rate]] -= iterate[row] * slope * LN2
        residual[row] -= value
        residual[rate] -= iterate[row] * slope
        entries[program.rate_entry[link]] -= slope
    for term in range(len(program.term_row)):
        row, variable, kind = program.term_row[term], program.term_variable[term], program.term_kind[term]
        x, coefficient = iterate[variable], state.coefficient[term]
        value, slope = x, 1.0
        if kind != _LINEAR:
            if kind == _SQUARE:
                value, slope, curvature = x * x, 2 * x, 2.0
            else:
                exponent = program.term_exponent[term]
                slope = x ** (exponent - 1)
                value = np.log(x) if kind == _LOG else x * slope / exponent
                curvature = (exponent - 1) * slope / x
            entries[diagonal[variable]] += iterate[row] * coefficient * curvature
        residual[row] += coefficient * value
        residual[variable] += iterate[row] * coefficient * slope
        entries[program.term_entry[term]] += coefficient * slope


@inline
def balance_link_multipliers(program: Program, state: SolverState, offset: np.ndarray) -> None:
    """Rescale each link's multiplier so that the Lagrangian's gradient in its rate is 0.

    No multiplier changes by more than a factor of 100. It overwrites the residuals and adds to the KKT
    matrix, so `compute_residuals` must follow.
    """
    copy(state.constant[:-1], state.residual)
    add_rows(program, state, offset)
    for link in range(len(program.rate)):
        row, slope = program.rows[link], LN2 * (state.exp_rate[link] if program.log1p_rate else 1.0)
        factor = 1 + state.residual[program.rate[link]] / (slope * state.iterate[row])
        state.iterate[row] *= min(max(factor, 0.01), 100.0)


@inline
def add_second_order_terms(program: Program, state: SolverState, share: float) -> None:
    """Add to `correction` a `share` of the second-order terms of each link's 2^z along `step`."""
    for link in range(len(program.rate) if program.log1p_rate else 0):
        row, rate = program.rows[link], program.rate[link]
        nats, factor = LN2 * state.step[rate], share * state.exp_rate[link]
        state.correction[row] -= factor * nats**2 / 2
        state.correction[rate] -= factor * LN2 * nats * (state.step[row] + state.iterate[row] * nats / 2)


@kernel
def utility(program: Program, nodes: NodeValues, offset: np.ndarray, log1p_rate: bool) -> float:
    """The utility of the links' values q, which the caller has put at the start of `nodes.value`.

    A link's rate is min(log₂(1 + q), cap) if `log1p_rate`, and min(q / ln 2, cap) otherwise. The true
    utility is thus that of q = SINR. `offset` [links], in bit/s/Hz, is added to the capped rates. Under the
    logarithm, q is first raised to at least −1.
    """
    for link in range(len(offset)):
        value = nodes.value[link]
        rate = (np.log1p(max(value, -1.0)) if log1p_rate else value) / LN2
        rate = program.rate_cap if rate > program.rate_cap else rate
        nodes.value[link], nodes.scale[link] = rate + offset[link], abs(rate)
    return evaluate(program.graph, nodes)


@kernel
def cold_start(
    program: Program, state: SolverState, sinr: np.ndarray, offset: np.ndarray, cost: float
) -> float:
    """Start the utility's variables and all rows at the rates of `sinr` [links]. Returns the objective's
    scale.

    That is the utility's `NodeValues.scale` plus the `cost` of power. Each row starts with y · w equal to its
    barrier weight times scale / links, and with a slack w on the row's own scale. So links that are 60 dB
    apart start equally near the central path. A scale of 0 is replaced with a small share of the links' own
    scales, or failing that with 1.
    """
    nodes, iterate, slack, residual = state.nodes, state.iterate, state.slack, state.residual
    links = len(sinr)
    for node in range(len(iterate)):
        iterate[node], slack[node], residual[node] = 0.0, 0.0, state.constant[node]
    copy(sinr, nodes.value)
    utility(program, nodes, offset, True)
    backpropagate(program.graph, nodes, 0.0)
    scale = nodes.scale[program.graph.root] + cost
    if scale == 0:  # the users that count have no channel
        for link in range(links):
            scale += 1e-3 * nodes.sensitivity[link] * nodes.scale[link] / links
        scale = scale if scale > 0 else 1.0
    barrier = scale / links
    if len(program.graph.floors):  # the guess is that 1% more on all floors costs 1% of the scale
        backpropagate(program.graph, nodes, scale / len(program.graph.floors))

    for index in range(len(program.variable_nodes)):
        variable, slot = program.variable_nodes[index, 0], program.variable_nodes[index, 1]
        iterate[variable] = min(nodes.value[slot], nodes.value[program.variable_nodes[index, 2]])
        node = slot % len(nodes.sensitivity)
        state.scaling[variable] = max(nodes.scale[node], _node_change(scale, nodes, node))
    for variable in program.positive:
        iterate[variable] = max(iterate[variable], 1e-100)
    add_rows(program, state, offset)

    for link in range(links):
        row = program.rows[link]
        value = sinr[link] if program.log1p_rate else np.log1p(sinr[link])
        slope = LN2 * (1 + value) if program.log1p_rate else LN2
        least = slope * _node_change(barrier, nodes, link)
        slack[row] = max(max(value + residual[row], 0.0) + 0.03 * value, least)
        state.scaling[row] = nodes.sensitivity[link]
    for row in program.rows[links:]:
        slack[row] = max(residual[row], 0.0) + 0.3 * abs(state.constant[row])
    for index in range(len(program.row_nodes)):
        row, node = program.row_nodes[index, 0], program.row_nodes[index, 1]
        slack[row] = max(residual[row], 0.0) + _node_change(
            barrier * program.barrier_weight[row], nodes, node
        )
        state.scaling[row] = nodes.sensitivity[node]
    for row in program.rows:
        iterate[row] = barrier * program.barrier_weight[row] / slack[row]
    return scale


@kernel
def _node_change(utility_change: float, nodes: NodeValues, node: int) -> float:
    """The least change in a node's value that can change the utility by this much, or 1 if none can."""
    return utility_change / nodes.sensitivity[node] if nodes.sensitivity[node] > 0 else 1.0
