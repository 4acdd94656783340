"""Trust-region Newton ascent on the receivers, with one V-update for each trial step.

Let F(χ) be the optimum of the MQFT V-update for the receivers χ. Its local maxima are those of the utility.
Around a *centre* χ, and in the coordinates x of `receivers.py`, its quadratic model is

    F(χ + x) ≈ F(χ) + 2gᵀx − xᵀ(I − T)x,

where Tx is the change in g as the V-update's solution follows x. That product costs one more solve with the
V-update's KKT matrix. The paper's iteration takes the *MQFT step* x = g, which is slow where T has
eigenvalues near 1, as it has at high SINR. The beams are optimal for every trial step, so the utility's
kinks, the budgets and the floors never enter the model.

The loop is algorithm 4.1 of Nocedal and Wright, Numerical Optimization, with MQFT steps where those do as
well. The gain that the model still predicts, over the objective's scale, is the measure of stationarity.

Here g is half the gradient of F in x, and not an effective channel.
"""

import numpy as np

from torchpct._kernels.interior_point import ldl
from torchpct._kernels.interior_point.solver import ALMOST_SOLVED, factorise_at_solution, solve_sample
from torchpct._kernels.interior_point.surrogate_interface import back_substitute, reduce_rhs
from torchpct._kernels.runtime.entry import Entry
from torchpct._kernels.runtime.jit import inline, kernel, paste
from torchpct._kernels.runtime.structs import fields
from torchpct._kernels.trust_region import lanczos, receivers
from torchpct._kernels.trust_region.channel_operator import build_surrogate, jvp, vjp
from torchpct._kernels.trust_region.mqft import iterate_mqft
from torchpct._kernels.trust_region.state import (
    AscentState,
    accept_if_better,
    load_sample,
    predict_beams,
    record_history,
)

_MIN_GAP, _MAX_GAP = 1e-11, 1e-4  # the range of a V-update's duality gap, which follows the predicted gain
_ROUNDING = 1e-10  # of two objectives that are this close, the later beams are the nearer to the optimum
_MQFT_THRESHOLD = 1e-4  # the least relative gain for which an MQFT step is taken, doubled after each


@Entry
def ascend(ascent: AscentState, first: int, last: int) -> None:
    """Run the MQFT iteration or the trust-region method for `ascent.problems.samples[first:last]`."""
    for index in range(first, last):
        if not ascent.problems.stop[0]:
            measure = iterate_mqft(ascent, index) if ascent.runs.min_gap else _trust_region(ascent, index)
            ascent.runs.stationarity[ascent.problems.samples[index]] = measure


@kernel
def _trust_region(ascent: AscentState, index: int) -> float:
    """Ascend for one sample until its stationarity is within the tolerance, and return the stationarity.

    It also ends at `max_steps` or on `stop`. It returns 0 at the target, and infinity if the V-update of an
    MQFT step fails before the stationarity is below `ALMOST_SOLVED`.
    """
    operator, surrogate, program, state, problems, links, basis, runs = fields(ascent)
    sample, tolerance = problems.samples[index], runs.tolerance
    best, typical_sinr = load_sample(ascent, sample), 1.0
    for sinr in links.sinr:
        if sinr > 1e-100:
            typical_sinr = min(typical_sinr, sinr)
    receivers.set_mmse_receivers(links, typical_sinr)
    receivers.propose_mmse(links, typical_sinr, False)
    centre_value, scale, actual_gain, mqft_threshold = -np.inf, 1.0, 0.0, _MQFT_THRESHOLD
    radius, step_norm, predicted_gain, shift, dimension = 0.0, 0.0, np.inf, 0.0, 0
    stationarity, mqft_step, tried_wide_radius, reactivations = np.inf, True, False, 0
    tangent_step_norm = np.inf  # the norm of the step for which `change` predicts the beams' move
    while best < runs.target:
        # Evaluate F at the trial receivers.
        accuracy = min(max(1e-2 * predicted_gain / scale, _MIN_GAP), _MAX_GAP) if runs.max_steps else _MIN_GAP
        predict_beams(runs, sample, 0.0 if mqft_step else step_norm / tangent_step_norm)
        build_surrogate(operator, sample, links)
        value = solve_sample(surrogate, program, state, problems, index, accuracy, centre_value > -np.inf)
        solved = value > -np.inf and problems.gap[index] <= max(accuracy, ALMOST_SOLVED)
        if solved:
            best = accept_if_better(ascent, sample, best, typical_sinr, _ROUNDING)
        runs.steps[sample] += 1
        record_history(ascent, sample)
        last_step = runs.steps[sample] >= runs.max_steps or problems.stop[0]
        if best >= runs.target:
            break
        if mqft_step and not solved:
            return stationarity if stationarity < ALMOST_SOLVED else np.inf

        # Update the radius, and accept or reject the step, by the ratio of actual to predicted gain.
        ratio = (value - centre_value) / predicted_gain if solved else -1.0
        if not mqft_step:
            shrink = 1.0 if ratio > 0.25 else 0.5 if ratio > 0 else 1 / 3
            radius = max(radius, 2 * step_norm) if ratio > 0.7 else shrink * step_norm
        if mqft_step or ratio > 0:
            actual_gain, centre_value, scale = value - centre_value, value, problems.scale[index]
            # Far from an optimum, the MMSE receivers alone gain a good share of what the last step did.
            mmse_gain = best - centre_value
            far = mmse_gain > actual_gain / 4 or actual_gain == np.inf
            if far and mmse_gain > mqft_threshold * scale and not last_step:
                receivers.propose_mmse(links, typical_sinr, False)
                predicted_gain, mqft_step, mqft_threshold = mmse_gain, True, 2 * mqft_threshold
                continue
            typical_sinr, inactive_gain = _build_model(ascent, index)
            # The model sees neither the inactive links nor what an inexact V-update left.
            unmodelled_gain = inactive_gain + max(problems.gap[index] - _MIN_GAP, 0.0) * scale
            # A start that needed no MQFT step is near its optimum, where the model holds for long steps.
            radius = radius or (10 if runs.steps[sample] == 1 else 3) * lanczos.gradient_norm(basis)
            dimension, mqft_threshold = 0, _MQFT_THRESHOLD
            tried_wide_radius = tried_wide_radius and actual_gain < 10 * tolerance * scale
        elif (
            step_norm <= 2 * lanczos.gradient_norm(basis)
            and not last_step
            and predicted_gain > tolerance * scale
        ):
            receivers.propose_mmse(links, typical_sinr, False)  # as long as the rejected step, and safe
            mqft_step = True
            continue

        # Solve the subproblem. A small gain proves stationarity only once a wide radius has been tried.
        new_model, wide_radius = dimension == 0, 0.1 * np.sqrt(scale * _condition_estimate(links))
        radius = wide_radius if last_step else max(radius, 1.5 * lanczos.gradient_norm(basis))
        while True:
            found = _solve_model(ascent, sample, dimension, new_model, radius, scale)
            dimension, shift, step_norm, predicted_gain, truncated_gain = found
            model_gain = predicted_gain + truncated_gain
            if tried_wide_radius or radius >= wide_radius or shift == 0 or model_gain > tolerance * scale:
                break
            radius, tried_wide_radius = wide_radius, True
        stationarity = (model_gain + unmodelled_gain) / scale
        if last_step or stationarity <= tolerance or not np.isfinite(stationarity):
            return stationarity

        # Choose the next trial receivers.
        mqft_step = model_gain <= unmodelled_gain
        if mqft_step:
            reactivate = inactive_gain > unmodelled_gain / 2
            reactivations += reactivate
            if reactivations > 2 * len(links.sinr):  # those links only become inactive again
                return model_gain / scale
            receivers.propose_mmse(links, typical_sinr, reactivate)
        else:
            lanczos.assemble_step(basis, dimension, shift, links.step)
            receivers.propose_step(links)
            if new_model:
                _solution_tangent(ascent, sample, links.step)
                tangent_step_norm = step_norm
    return 0.0


@inline
def _build_model(ascent: AscentState, index: int) -> tuple[float, float]:
    """Centre the quadratic model on the latest V-update: factorise its KKT matrix, and start the basis at g.

    Returns the typical SINR, which is the objective's scale over the sum of the links' multipliers but at
    most 1, and the gain that `receivers.set_centre` expects from the inactive links.
    """
    operator, surrogate, program, state, problems, links, basis, _ = fields(ascent)
    factorise_at_solution(surrogate, program, state, problems, index)
    multiplier_sum = 0.0
    for link in range(len(links.multiplier)):
        links.multiplier[link] = problems.iterate[index, program.rows[link]] / operator.snr_gap
        multiplier_sum += links.multiplier[link]
    typical_sinr = min(1.0, problems.scale[index] / multiplier_sum)
    inactive_gain = receivers.set_centre(links, typical_sinr, basis.vectors[0])
    lanczos.extend(basis, 0)
    return typical_sinr, inactive_gain


@inline
def _condition_estimate(links: receivers.LinkReceivers) -> float:
    """10 plus the highest SINR: about the inverse of the least eigenvalue of I − T that can matter."""
    highest = 0.0
    for sinr in links.sinr:
        highest = max(highest, sinr)
    return 10 + highest


@kernel
def _solve_model(
    ascent: AscentState, sample: int, dimension: int, extend: bool, radius: float, scale: float
) -> tuple[int, float, float, float, float]:
    """Maximise the quadratic model within `radius`, over the first `dimension` Lanczos vectors or more.

    With `extend`, which needs the KKT matrix to be still that of the centre, the basis grows while another
    vector could add much to the gain. `scale` is that of the objective.

    Returns the dimension used, the step's shift, norm and predicted gain as in `lanczos.solve_subproblem`,
    and a bound on the further gain that the truncation of the basis leaves out.
    """
    basis, least_eigenvalue, shift = ascent.basis, 1 / _condition_estimate(ascent.links), 0.0
    if not lanczos.gradient_norm(basis) > 0:
        return 0, 0.0, 0.0, lanczos.gradient_norm(basis), 0.0
    while True:
        if dimension:
            shift, step_norm, gain = lanczos.solve_subproblem(basis, dimension, radius, shift)
            residual = abs(lanczos.residual(basis, dimension))
            truncated_gain = min(residual**2 / (shift + least_eigenvalue), 2 * residual * radius)
            # The forcing term of an inexact Newton method: it falls near the optimum, for fast convergence.
            allowed = gain * min(0.3, 10 * np.sqrt(gain / scale)) + 0.3 * ascent.runs.tolerance * scale
            if not (extend and truncated_gain > allowed and dimension + 1 < len(basis.vectors)):
                return dimension, shift, step_norm, gain, truncated_gain
        _hessian_product(ascent, sample, basis.vectors[dimension], basis.vectors[dimension + 1])
        dimension += 1
        lanczos.extend(basis, dimension)


@paste
def _hessian_product(ascent: AscentState, sample: int, vector: np.ndarray, product: np.ndarray) -> None:
    """Set `product` to T · `vector`. The Hessian of F is −2(I − T)."""
    operator, _, program, state, _, links, _, _ = fields(ascent)
    _solution_tangent(ascent, sample, vector)
    jvp(operator, sample, links)
    for link in range(len(links.multiplier)):
        links.multiplier_change[link] = state.step[program.rows[link]] / operator.snr_gap
    receivers.gradient_change(links, product)


@kernel
def _solution_tangent(ascent: AscentState, sample: int, vector: np.ndarray) -> None:
    """Differentiate the V-update's solution along the step x in `vector`, by one solve with its KKT matrix.

    The change in the beams goes to `operator.change`, and that in the multipliers to `state.step`.
    """
    operator, surrogate, program, state, _, links, _, _ = fields(ascent)
    for node in range(len(state.step)):
        state.step[node] = 0.0
    for link in range(len(links.multiplier)):
        state.step[program.rows[link]] = -receivers.surrogate_change(links, link, vector) / operator.snr_gap
    receivers.from_coordinates(links, vector)
    vjp(operator, sample, links)
    reduce_rhs(surrogate, sample, operator.change, state.step)
    ldl.solve(state.kkt, state.step)
    back_substitute(surrogate, sample, state.step, operator.change)
