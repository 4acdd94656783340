"""One Newton step of the primal-dual interior-point method, with Mehrotra's predictor and corrector.

The programme is to maximise cᵀx subject to the rows h(x, V) ≥ 0. Each row has a multiplier y > 0 and a slack
w > 0. The perturbed optimality conditions are c + Aᵀy = 0, h = w and y · w = target. With Δw eliminated,
Newton's method on them solves the KKT system

    [ S + w/y    A ] [ Δy ]   [ target/y − h ]
    [   Aᵀ      −H ] [ Δx ] = [  −(c + Aᵀy)  ] − correction,    A = ∂h/∂x,  H = −Σ y ∇²h.

The beams V are not among its unknowns: `beam_elimination.py` replaces them with the Schur complement S and a
`correction`. See Nocedal and Wright, Numerical Optimization, sections 14.2 and 19.3.
"""

from typing import Any

import numpy as np

from torchpct._kernels.interior_point import epigraph, ldl
from torchpct._kernels.interior_point.program import Program
from torchpct._kernels.interior_point.state import SolverState
from torchpct._kernels.interior_point.surrogate_interface import add_residuals, add_to_kkt
from torchpct._kernels.runtime.jit import inline, kernel, paste

# A step stops short of the boundary by a tenth of what the predictor did, but within these fractions.
_MIN_MARGIN, _MAX_MARGIN = 1e-5, 0.02
# Newton's model of a logarithm or an exponential holds only nearby. So one step may lower a positive variable
# by at most this fraction, and raise a rate by at most this many nats.
_MAX_DECREASE, _MAX_NATS = 0.7, 2.0
# Proximal terms regularise the matrix and leave the solution as it is. The first gives a pivot to variables
# that appear only linearly. The second keeps rounding in an active row's y/w from swamping the curvature.
_VARIABLE_REGULARISATION, _ROW_REGULARISATION = 1e-6, 1e-9
# With several bands a link's rate is eliminated before its row. Where the rate is linear, it gets this share
# of the logarithm's curvature, since a vanishing pivot would cancel all the digits of its user's row.
_RATE_REGULARISATION = 1e-6


@paste
def compute_residuals(
    surrogate: Any, program: Program, state: SolverState, sample: int, offset: np.ndarray
) -> float:
    """Set `residual` and `correction` at the iterate, and start the KKT matrix with the utility's A and H.

    Returns the part of the dual bound that comes from the cost of power.
    """
    ldl.clear(state.kkt)
    for node in range(len(state.residual)):
        state.residual[node], state.correction[node] = state.constant[node], 0.0
    cost_term = add_residuals(surrogate, sample, state.iterate, state.residual, state.correction)
    epigraph.add_rows(program, state, offset)
    return cost_term


@inline
def dual_bound(program: Program, state: SolverState, cost_term: float) -> tuple[float, float]:
    """The dual bound on the optimum, and the complementarity Σ y · w, after `compute_residuals`.

    The Lagrangian is quadratic in the beams, so its maximum over them is cᵀx + yᵀ(h + correction / 2) plus
    the `cost_term`. Adding Σ |x · (c + Aᵀy)| allows for what the variables could still gain. It is a
    strict upper bound once c + Aᵀy = 0, and an estimate before.
    """
    bound, complementarity = cost_term + state.constant[len(state.iterate)], 0.0
    for row in program.rows:
        complementarity += state.iterate[row] * state.slack[row]
        bound += state.iterate[row] * (state.residual[row] + state.correction[row] / 2)
    for variable in program.variables:
        x = state.iterate[variable]
        bound += state.constant[variable] * x + abs(state.residual[variable] * x)
    return bound, complementarity


@paste
def factorise_kkt(surrogate: Any, program: Program, state: SolverState, sample: int, scale: float) -> None:
    """Complete the KKT matrix with the surrogate's part, w/y and the regularisation, and factorise it.

    It follows `compute_residuals`. `scale` is that of the objective, as in `Subproblems`.
    """
    iterate, scaling, link_scale = state.iterate, state.scaling, scale / len(program.rate)
    add_to_kkt(surrogate, sample, iterate, state.kkt)
    entries, diagonal, complementarity = state.kkt.entries, program.pattern.diagonal, 0.0
    for row in program.rows:
        entries[diagonal[row]] += state.slack[row] / iterate[row]
        if scaling[row] > 0:
            entries[diagonal[row]] += _ROW_REGULARISATION * link_scale / max(scaling[row], iterate[row]) ** 2
        complementarity += state.slack[row] * iterate[row]
    proximal = _VARIABLE_REGULARISATION * complementarity / len(program.rows)
    for index in range(len(program.variable_nodes)):
        variable = program.variable_nodes[index, 0]
        entries[diagonal[variable]] -= proximal / (abs(iterate[variable]) + scaling[variable]) ** 2
    if program.pattern.core > program.pattern.width and not program.log1p_rate:
        for link in range(len(program.rate)):
            entries[diagonal[program.rate[link]]] -= _RATE_REGULARISATION * iterate[program.rows[link]]
    ldl.factorise(state.kkt)


@kernel
def predictor_corrector(program: Program, state: SolverState, complementarity: float, floor: float) -> float:
    """Set `step` and `slack_step` to Mehrotra's direction, after `factorise_kkt`. Returns the step length.

    The direction aims the `complementarity` Σ y · w at σ times its present value, but not below `floor`. The
    centring parameter is σ = (the complementarity after the predictor / the present one)³.
    """
    iterate, slack, step, slack_step = state.iterate, state.slack, state.step, state.slack_step

    # The predictor is the affine-scaling direction, which aims at y · w = 0.
    for row in program.rows:
        state.target[row] = 0.0
    affine_length = min(1.0, _solve_direction(program, state))
    predicted, weights = 0.0, 0.0
    for row in program.rows:
        weights += program.barrier_weight[row]
        predicted += (iterate[row] + affine_length * step[row]) * (
            slack[row] + affine_length * slack_step[row]
        )

    # The corrector adds centring and the second-order terms, which would overshoot after a short predictor.
    sigma = (predicted / complementarity) ** 3
    barrier = min(max(complementarity * sigma, floor), complementarity) / weights
    damping = np.sqrt(affine_length)
    for row in program.rows:
        state.target[row] = barrier * program.barrier_weight[row] - damping * step[row] * slack_step[row]
    epigraph.add_second_order_terms(program, state, affine_length)
    margin = min(max((1 - affine_length) / 10, _MIN_MARGIN), _MAX_MARGIN)
    return min(1.0, (1 - margin) * _solve_direction(program, state))


@kernel
def _solve_direction(program: Program, state: SolverState) -> float:
    """Solve the KKT system for `target`, into `step` and `slack_step`. Returns the longest step length.

    That length keeps y ≥ 0 and w ≥ 0, and keeps within `_MAX_DECREASE` and `_MAX_NATS`. It may exceed 1.
    """
    iterate, slack, step, slack_step = state.iterate, state.slack, state.step, state.slack_step
    for node in range(len(step)):
        step[node] = -state.residual[node] - state.correction[node]
    for row in program.rows:
        step[row] += state.target[row] / iterate[row]
    ldl.solve(state.kkt, step)
    inverse_length = 0.0
    for row in program.rows:
        inverse = 1 / iterate[row]
        slack_step[row] = (state.target[row] - slack[row] * step[row]) * inverse - slack[row]
        inverse_length = max(inverse_length, -step[row] * inverse, -slack_step[row] / slack[row])
    for variable in program.positive:
        inverse_length = max(inverse_length, -step[variable] / (_MAX_DECREASE * iterate[variable]))
    if program.log1p_rate:
        for rate in program.rate:
            inverse_length = max(inverse_length, step[rate] * (epigraph.LN2 / _MAX_NATS))
    return 1 / inverse_length
