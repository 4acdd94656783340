"""A primal-dual interior-point method with Mehrotra's corrector, and its implicit derivative.

For multipliers y and slacks w of the rows h, and variables x, each Newton step solves

    [ S + w/y    A ] [ Δy ]   [ target/y − h − drift ]
    [   Aᵀ      −H ] [ Δx ] = [       −(c + Aᵀy)     ],    A = ∂h/∂x,  H = −Σ y ∇²h.

A sample is solved when the utility of beams within the budgets is near the dual bound. Residuals are
no guide: a row whose multiplier is tiny can be far from met while they look small.

A *warm* start takes y and w from the answer to a nearby problem. They lie on the boundary, so it mixes
in as large a share of the cold start as the share of the utility by which the problem has moved.
"""

from typing import Any, NamedTuple

import numpy as np

from torchpct._kernels.interior_point.epigraph import (
    LN2,
    Work,
    add_bends,
    add_parameter_gradient,
    add_rows,
    balance,
    load,
    start,
    utility,
)
from torchpct._kernels.interior_point.ldl import clear, factorise, solve
from torchpct._kernels.interior_point.model import (
    advance,
    begin,
    curvature,
    evaluate,
    fit,
    keep,
    pull,
    push,
    spent,
)
from torchpct._kernels.interior_point.program import Program
from torchpct._kernels.runtime.entry import Entry
from torchpct._kernels.runtime.jit import inline, kernel, paste

_MOST_STEPS, _MOST_WARM_STEPS = 100, 30
_LEAST_SHARE = 1e-9  # of the cold start in a warm one
_ROUNDING = 1e-6  # a gap that lingers below this has met the limits of double precision
# A step stops short of the boundary by a tenth of what the predictor did, but within these shares.
_NEAREST, _FARTHEST = 1e-5, 0.02
# Newton's model of a logarithm or an exponential holds only so far: these limit one step.
_MOST_SHRINKING, _MOST_NATS = 0.7, 2.0
# Proximal terms leave the solution as it is. The first gives a pivot to variables that appear only
# linearly. The second stops the rounding in a tight row's y/w from swamping the curvature along it.
_PROXIMAL, _ROW_PROXIMAL = 1e-6, 1e-9
# A band's rate is eliminated before its rows. Where it is linear, it gets this share of the logarithm's
# curvature, since a vanishing pivot would cancel all the digits of its user's row.
_RATE_PROXIMAL = 1e-6


class Job(NamedTuple):
    """Samples that share a programme, and what is found for each.

    Attributes:
        samples: [n], their indices in the batch.
        sinr, offset: [S, links], for the whole batch: at the anchor, and in bit/s/Hz.
        parameters: [S, n], for the whole batch, from `program.parameters`.
        iterate, slack: [n, unknowns], at the answer.
        size: [n], of the utility there, as in `Trace`, plus the cost.
        gap: [n], between the answer and the dual bound, relative to that.
        value: [n], the objective of the answer: its utility less its cost.
        steps: [n], the Newton steps taken so far.
        stop: [1], a flag that another thread sets to end every solve at its next step.
    """

    samples: np.ndarray
    sinr: np.ndarray
    offset: np.ndarray
    parameters: np.ndarray
    iterate: np.ndarray
    slack: np.ndarray
    size: np.ndarray
    gap: np.ndarray
    value: np.ndarray
    steps: np.ndarray
    stop: np.ndarray

    @classmethod
    def allocate(
        cls,
        program: Program,
        samples: np.ndarray,
        sinr: np.ndarray,
        offset: np.ndarray,
        parameters: np.ndarray,
        stop: np.ndarray,
    ) -> "Job":
        iterate, slack = np.zeros((2, len(samples), len(program.constant)))
        size, gap, value, steps = np.zeros((4, len(samples)))
        return cls(samples.copy(), sinr, offset, parameters, iterate, slack, size, gap, value, steps, stop)


@Entry
def maximise(model: Any, program: Program, work: Work, job: Job, accuracy: float) -> None:
    """Solve each sample to a relative gap of `accuracy`, warm where the job holds an answer."""
    for index in range(len(job.samples)):
        solve_sample(model, program, work, job, index, accuracy, job.size[index] > 0)


@kernel
def solve_sample(
    model: Any, program: Program, work: Work, job: Job, index: int, accuracy: float, warm: bool
) -> float:
    """Solve one of a job's samples, or keep the best beams seen, and return the objective of its answer.

    If `warm`, it first tries from the answer that the job holds, provided that one was found.
    """
    warm = warm and job.size[index] > 0 and job.gap[index] < 1
    while True:
        job.value[index] = _attempt(model, program, work, job, index, accuracy, warm)
        if not warm or job.gap[index] <= max(accuracy, _ROUNDING):
            return job.value[index]
        warm = False


@paste
def _attempt(
    model: Any, program: Program, work: Work, job: Job, index: int, accuracy: float, warm: bool
) -> float:
    sample = job.samples[index]
    offset = job.offset[sample]
    size = _begin(model, program, work, job, sample)
    share = 1.0
    if warm:
        for row in program.rows:
            work.step[row], work.slack_step[row] = work.iterate[row], work.slack[row]
        risen = 2 * abs(work.trace.value[program.tape.root] - spent(model, sample) - job.value[index]) / size
        share = _mix(program, work, job, index, risen / program.bands)
    best, job.gap[index], idle = -np.inf, np.inf, 0
    for count in range(_MOST_WARM_STEPS if warm else _MOST_STEPS):
        if job.stop[0]:
            break
        bound = _linearise(model, program, work, sample, offset)
        if count == 0 and share < 1:
            # The beams' distance from the Lagrangian's peak shows a move that the utility hides.
            moved = 0.0
            for row in program.rows:
                moved += work.iterate[row] * work.drift[row] / (2 * size)
            if moved > 1000 * share:
                _mix(program, work, job, index, min(moved / 10, 1e4 * share))
                continue
        bound, complementarity = _dual_bound(program, work, bound)
        if not np.isfinite(bound + complementarity):
            break

        cost = fit(model, sample, work.residual, work.trace.value)
        value = utility(program, work.trace, offset, program.logarithmic) - cost
        if value > best and work.trace.size[program.tape.root] + cost > 0:
            size = work.trace.size[program.tape.root] + cost
        gap = max(bound - value, complementarity / 10) / size
        # Near the optimum the later iterate is the better one, since its multipliers give the gradient.
        if value > best or gap <= max(accuracy, min(job.gap[index], _ROUNDING)):
            best, job.size[index] = value, size
            keep(model, sample)
            for node in range(len(work.iterate)):
                job.iterate[index, node], job.slack[index, node] = work.iterate[node], work.slack[node]
        idle += complementarity <= max(accuracy, _ROUNDING / 100) * size
        job.gap[index] = min(job.gap[index], max(bound - best, complementarity / 10) / size)
        if gap <= accuracy or (idle > 8 and job.gap[index] < _ROUNDING):
            break

        job.steps[index] += 1
        _factorise(model, program, work, sample, size)
        # Aiming far below the accuracy only costs digits.
        length = _plan(program, work, complementarity, 0.2 * accuracy * size)
        length = advance(model, sample, work.step, length)
        for node in range(len(work.step)):
            work.iterate[node] += length * work.step[node]
            work.slack[node] += length * work.slack_step[node]
    return best


@Entry
def differentiate(
    model: Any,
    program: Program,
    work: Work,
    job: Job,
    gradient: np.ndarray,
    rows: np.ndarray,
    parameters: np.ndarray,
) -> None:
    """Solve the adjoint system at each answer, which must be the model's anchor.

    The Newton matrix there is the Jacobian of the optimality conditions. `gradient`, a loss's in the
    answer, becomes the answer's adjoint, and `rows` [S, n] does the same for the first n rows' multipliers.
    `parameters` gains the loss's gradient in the job's.
    """
    for index in range(len(job.samples)):
        if job.stop[0]:
            break
        sample = job.samples[index]
        factorise_answer(model, program, work, job, index)
        pull(model, sample, gradient, work.step)
        for link in range(rows.shape[1]):
            work.step[program.rows[link]] -= rows[sample, link]
        solve(work.matrix, work.step)
        push(model, sample, work.step, gradient)
        add_parameter_gradient(program, work, parameters[sample])
        for link in range(rows.shape[1]):
            rows[sample, link] = work.step[program.rows[link]]


@kernel
def factorise_answer(model: Any, program: Program, work: Work, job: Job, index: int) -> None:
    """Factorise the Newton matrix at a sample's answer, which must be the model's anchor."""
    sample = job.samples[index]
    _begin(model, program, work, job, sample)
    for node in range(len(work.iterate)):
        work.iterate[node], work.slack[node] = job.iterate[index, node], job.slack[index, node]
        work.step[node] = 0.0
    _linearise(model, program, work, sample, job.offset[sample])
    _factorise(model, program, work, sample, job.size[index])


@paste
def _begin(model: Any, program: Program, work: Work, job: Job, sample: int) -> float:
    load(program, work, job.parameters[sample])
    size = start(program, work, job.sinr[sample], job.offset[sample], spent(model, sample))
    begin(model, sample, program, size / len(program.rate), work.iterate, work.slack)
    return size


@kernel
def _mix(program: Program, work: Work, job: Job, index: int, share: float) -> float:
    """Start from the job's answer with a `share` of the cold start, and return the share taken.

    The caller has set the cold start aside in the step's vectors.
    """
    share = max(share, _LEAST_SHARE) if share < 1 else 1.0
    for row in program.rows:
        work.iterate[row] = (1 - share) * job.iterate[index, row] + share * work.step[row]
        work.slack[row] = (1 - share) * job.slack[index, row] + share * work.slack_step[row]
    if program.bands > 1:  # or the links of a user would disagree on its price
        balance(program, work, job.offset[job.samples[index]])
    return share


@paste
def _linearise(model: Any, program: Program, work: Work, sample: int, offset: np.ndarray) -> float:
    """Returns the cost's part of the dual bound."""
    clear(work.matrix)
    for node in range(len(work.residual)):
        work.residual[node], work.drift[node] = work.constant[node], 0.0
    part = evaluate(model, sample, work.iterate, work.residual, work.drift)
    add_rows(program, work, offset)
    return part


@inline
def _dual_bound(program: Program, work: Work, part: float) -> tuple[float, float]:
    """The Lagrangian's maximum over the beams, plus what its gradient in x could add; and Σ yw."""
    bound, complementarity = part + work.constant[len(work.iterate)], 0.0
    for row in program.rows:
        complementarity += work.iterate[row] * work.slack[row]
        bound += work.iterate[row] * (work.residual[row] + work.drift[row] / 2)
    for variable in program.variables:
        x = work.iterate[variable]
        bound += work.constant[variable] * x + abs(work.residual[variable] * x)
    return bound, complementarity


@paste
def _factorise(model: Any, program: Program, work: Work, sample: int, size: float) -> None:
    centre = size / len(program.rate)
    curvature(model, sample, work.iterate, work.matrix)
    entries, diagonal, complementarity = work.matrix.entries, program.pattern.diagonal, 0.0
    for row in program.rows:
        entries[diagonal[row]] += work.slack[row] / work.iterate[row]
        if work.reach[row] > 0:
            entries[diagonal[row]] += _ROW_PROXIMAL * centre / max(work.reach[row], work.iterate[row]) ** 2
        complementarity += work.slack[row] * work.iterate[row]
    proximal = _PROXIMAL * complementarity / len(program.rows)
    for index in range(len(program.bounds)):
        variable = program.bounds[index, 0]
        entries[diagonal[variable]] -= proximal / (abs(work.iterate[variable]) + work.reach[variable]) ** 2
    for link in range(len(program.rate) if program.pattern.core > program.pattern.width else 0):
        if not program.logarithmic:
            entries[diagonal[program.rate[link]]] -= _RATE_PROXIMAL * work.iterate[program.rows[link]]
    factorise(work.matrix)


@kernel
def _plan(program: Program, work: Work, complementarity: float, least: float) -> float:
    """Predict and correct the step, aiming Σ yw no lower than `least`, and return its length."""
    iterate, slack, step, slack_step = work.iterate, work.slack, work.step, work.slack_step
    for row in program.rows:
        work.target[row] = 0.0
    length = min(1.0, _direction(program, work))
    predicted, weights = 0.0, 0.0
    for row in program.rows:
        weights += program.weight[row]
        predicted += (iterate[row] + length * step[row]) * (slack[row] + length * slack_step[row])

    aim = min(max(complementarity * (predicted / complementarity) ** 3, least), complementarity)
    # After a short predictor, the full second-order term would overshoot.
    centre, trust = aim / weights, np.sqrt(length)
    for row in program.rows:
        work.target[row] = centre * program.weight[row] - trust * step[row] * slack_step[row]
    add_bends(program, work, length)
    margin = min(max((1 - length) / 10, _NEAREST), _FARTHEST)
    return min(1.0, (1 - margin) * _direction(program, work))


@kernel
def _direction(program: Program, work: Work) -> float:
    """Solve for the step towards `work.target`, and return how far it may go."""
    iterate, slack, target = work.iterate, work.slack, work.target
    step, slack_step = work.step, work.slack_step
    for node in range(len(step)):
        step[node] = -work.residual[node] - work.drift[node]
    for row in program.rows:
        step[row] += target[row] / iterate[row]
    solve(work.matrix, step)
    excess = 0.0
    for row in program.rows:
        inverse = 1 / iterate[row]
        slack_step[row] = (target[row] - slack[row] * step[row]) * inverse - slack[row]
        excess = max(excess, -step[row] * inverse, -slack_step[row] / slack[row])
    for variable in program.positive:
        excess = max(excess, -step[variable] / (_MOST_SHRINKING * iterate[variable]))
    if program.logarithmic:
        for rate in program.rate:
            excess = max(excess, step[rate] * (LN2 / _MOST_NATS))
    return 1 / excess
