"""The main loop of the interior-point method, its cold and warm starts, and its implicit derivative.

`newton_step.py` states the programme and defines the symbols. A sample is solved when the objective of beams
within the budgets is near the dual bound. The residuals are no guide: a row whose multiplier is tiny can be
far from met while they look small.

A warm start takes y and w from the solution of a nearby problem. They lie on the boundary, so it mixes in a
share of the cold start, as large as the relative change in the objective between the two problems.

`network/system.py` defines the sizes in the shapes.
"""

from typing import Any

import numpy as np

from torchpct._kernels.interior_point import epigraph, ldl, newton_step
from torchpct._kernels.interior_point import surrogate_interface as interface
from torchpct._kernels.interior_point.linear_algebra import copy
from torchpct._kernels.interior_point.program import Program
from torchpct._kernels.interior_point.state import SolverState, Subproblems
from torchpct._kernels.runtime.entry import Entry
from torchpct._kernels.runtime.jit import kernel, paste

ALMOST_SOLVED = 1e-5  # a solve that ends short of its accuracy still counts if its gap is this small
_MAX_STEPS, _MAX_WARM_STEPS = 100, 30
_MIN_COLD_SHARE = 1e-9
_ROUNDING_GAP = 1e-6  # a gap that stays below this and no longer falls has met the limits of double precision


@Entry
def maximise(
    surrogate: Any, program: Program, state: SolverState, problems: Subproblems, accuracy: float
) -> None:
    """Solve each of the `problems` to a relative gap of `accuracy`, warm where it holds a solution."""
    for index in range(len(problems.samples)):
        solve_sample(surrogate, program, state, problems, index, accuracy, problems.scale[index] > 0)


@kernel
def solve_sample(
    surrogate: Any,
    program: Program,
    state: SolverState,
    problems: Subproblems,
    index: int,
    accuracy: float,
    warm: bool,
) -> float:
    """Solve one of the `problems`, and return the objective of the best beams found, or −∞ for none.

    The beams go to the surrogate's `point`, and the rest of the solution to `problems`. If `warm`, it starts
    from the solution that `problems` holds, and falls back on a cold start if that does not converge.
    """
    warm = warm and problems.scale[index] > 0 and problems.gap[index] < 1
    while True:
        problems.objective[index] = _iterate(surrogate, program, state, problems, index, accuracy, warm)
        if not warm or problems.gap[index] <= max(accuracy, _ROUNDING_GAP):
            return problems.objective[index]
        warm = False


@paste
def _iterate(
    surrogate: Any,
    program: Program,
    state: SolverState,
    problems: Subproblems,
    index: int,
    accuracy: float,
    warm: bool,
) -> float:
    """Take Newton steps from one start until the gap is within `accuracy`, and return the best objective."""
    sample, root = problems.samples[index], program.graph.root
    offset = problems.offset[sample]
    scale, cold_share = _cold_start(surrogate, program, state, problems, sample), 1.0
    if warm:
        for row in program.rows:
            state.step[row], state.slack_step[row] = state.iterate[row], state.slack[row]
        change = (
            state.nodes.value[root] - interface.anchor_cost(surrogate, sample) - problems.objective[index]
        )
        cold_share = _warm_start(program, state, problems, index, 2 * abs(change) / scale / program.bands)
    best, problems.gap[index], steps_at_rounding = -np.inf, np.inf, 0
    for iteration in range(_MAX_WARM_STEPS if warm else _MAX_STEPS):
        if problems.stop[0]:
            break
        cost_term = newton_step.compute_residuals(surrogate, program, state, sample, offset)
        if iteration == 0 and cold_share < 1:
            # The beams' distance from the Lagrangian's maximiser shows a change that the objective hides.
            distance = 0.0
            for row in program.rows:
                distance += state.iterate[row] * state.correction[row] / (2 * scale)
            if distance > 1000 * cold_share:
                _warm_start(program, state, problems, index, min(distance / 10, 1e4 * cold_share))
                continue
        bound, complementarity = newton_step.dual_bound(program, state, cost_term)
        if not np.isfinite(bound + complementarity):
            break

        # The primal objective is that of the iterate's beams, scaled into the budgets.
        cost = interface.scale_to_budgets(surrogate, sample, state.residual, state.nodes.value)
        objective = epigraph.utility(program, state.nodes, offset, program.log1p_rate) - cost
        if objective > best and state.nodes.scale[root] + cost > 0:
            scale = state.nodes.scale[root] + cost
        gap = max(bound - objective, complementarity / 10) / scale
        # Near the optimum the later iterate is the better one, since its multipliers give the gradient.
        if objective > best or gap <= max(accuracy, min(problems.gap[index], _ROUNDING_GAP)):
            best, problems.scale[index] = objective, scale
            interface.save_solution(surrogate, sample)
            copy(state.iterate, problems.iterate[index])
            copy(state.slack, problems.slack[index])
        steps_at_rounding += complementarity <= max(accuracy, _ROUNDING_GAP / 100) * scale
        problems.gap[index] = min(problems.gap[index], max(bound - best, complementarity / 10) / scale)
        if gap <= accuracy or (steps_at_rounding > 8 and problems.gap[index] < _ROUNDING_GAP):
            break

        problems.steps[index] += 1
        newton_step.factorise_kkt(surrogate, program, state, sample, scale)
        # Aiming the complementarity far below the accuracy only costs digits.
        step_length = newton_step.predictor_corrector(program, state, complementarity, 0.2 * accuracy * scale)
        step_length = interface.take_step(surrogate, sample, state.step, step_length)
        for node in range(len(state.step)):
            state.iterate[node] += step_length * state.step[node]
            state.slack[node] += step_length * state.slack_step[node]
    return best


@paste
def _cold_start(
    surrogate: Any, program: Program, state: SolverState, problems: Subproblems, sample: int
) -> float:
    """Load a sample, start near the central path at its anchor, and return the objective's scale there."""
    epigraph.load_parameters(program, state, problems.parameters[sample])
    cost = interface.anchor_cost(surrogate, sample)
    scale = epigraph.cold_start(program, state, problems.sinr[sample], problems.offset[sample], cost)
    interface.initialise(surrogate, sample, program, scale / len(program.rate), state.iterate, state.slack)
    return scale


@kernel
def _warm_start(
    program: Program, state: SolverState, problems: Subproblems, index: int, share: float
) -> float:
    """Set (y, w) to (1 − share) · the stored solution + share · the cold start. Returns the share used.

    The caller has put the cold start's y and w in `step` and `slack_step`. The share is clamped between
    `_MIN_COLD_SHARE` and 1. With several bands, `balance_link_multipliers` then rescales the links' y.
    """
    share = max(share, _MIN_COLD_SHARE) if share < 1 else 1.0
    for row in program.rows:
        state.iterate[row] = (1 - share) * problems.iterate[index, row] + share * state.step[row]
        state.slack[row] = (1 - share) * problems.slack[index, row] + share * state.slack_step[row]
    if program.bands > 1:  # or the links of one user would disagree on what its rate is worth
        epigraph.balance_link_multipliers(program, state, problems.offset[problems.samples[index]])
    return share


@Entry
def differentiate(
    surrogate: Any,
    program: Program,
    state: SolverState,
    problems: Subproblems,
    point_gradient: np.ndarray,
    row_gradient: np.ndarray,
    parameter_gradient: np.ndarray,
) -> None:
    """Solve the adjoint system at each solution, which must be the surrogate's anchor.

    The KKT matrix there is the Jacobian of the optimality conditions, so by the implicit function theorem one
    more solve with it gives a loss's gradient in the problem's data.

    Args:
        point_gradient: the loss's gradient in the surrogate's `point`. It is replaced with the adjoint.
        row_gradient: [S, n], the same for the multipliers of the first n of `program.rows`.
        parameter_gradient: [S, P], to which the loss's gradient in `problems.parameters` is added.
    """
    for index in range(len(problems.samples)):
        if problems.stop[0]:
            break
        sample = problems.samples[index]
        factorise_at_solution(surrogate, program, state, problems, index)
        interface.reduce_rhs(surrogate, sample, point_gradient, state.step)
        for n in range(row_gradient.shape[1]):
            state.step[program.rows[n]] -= row_gradient[sample, n]
        ldl.solve(state.kkt, state.step)
        interface.back_substitute(surrogate, sample, state.step, point_gradient)
        epigraph.add_parameter_gradient(program, state, parameter_gradient[sample])
        for n in range(row_gradient.shape[1]):
            row_gradient[sample, n] = state.step[program.rows[n]]


@kernel
def factorise_at_solution(
    surrogate: Any, program: Program, state: SolverState, problems: Subproblems, index: int
) -> None:
    """Factorise the KKT matrix at a sample's solution, which must be the anchor, and set `step` to 0."""
    sample = problems.samples[index]
    _cold_start(surrogate, program, state, problems, sample)
    for node in range(len(state.iterate)):
        state.iterate[node], state.slack[node] = problems.iterate[index, node], problems.slack[index, node]
        state.step[node] = 0.0
    newton_step.compute_residuals(surrogate, program, state, sample, problems.offset[sample])
    newton_step.factorise_kkt(surrogate, program, state, sample, problems.scale[index])
