"""The compiled climb: V-updates at receivers that a trust-region Newton method chooses.

Let F(χ) be the optimum of the MQFT V-update for the receivers χ. Its peaks are those of the utility. In the
coordinates of `links.py`,

    F(χ + x) ≈ F(χ) + 2gᵀx − xᵀ(I − T)x,

where Tx is the change in g that comes from the V-update's own answer to x: one more solve with its Newton
matrix. The paper's iteration takes x = g, which crawls where T has eigenvalues near 1, as it has at high
SINR. The beams answer every step exactly, so the utility's kinks, budgets and floors never enter here.

The model's gain, as a share of the utility's size, is the measure of stationarity.
"""

import numpy as np

from torchpct._kernels.interior_point.interior import factorise_answer, solve_sample
from torchpct._kernels.interior_point.ldl import solve
from torchpct._kernels.interior_point.model import pull, push
from torchpct._kernels.runtime.entry import Entry
from torchpct._kernels.runtime.jit import inline, kernel, paste
from torchpct._kernels.runtime.structs import fields
from torchpct._kernels.trust_region import lanczos
from torchpct._kernels.trust_region.climber import SOLVED, Climber, appraise, begin, foresee, record
from torchpct._kernels.trust_region.links import (
    Links,
    aim,
    from_changes,
    rebase,
    slope,
    to_moves,
    try_best,
    try_step,
)
from torchpct._kernels.trust_region.medium import hear, pose, press
from torchpct._kernels.trust_region.plain import iterate

_TIGHTEST, _LOOSEST = 1e-11, 1e-4  # the V-update's gap, which follows the gain in sight
_ROUNDING = 1e-10  # within which the later beams are the nearer to the peak
_FAR = 1e-4  # the least share of the utility that earns the paper's step, doubled after each


@Entry
def climb(climber: Climber, first: int, last: int) -> None:
    """Climb for a range of the job's samples."""
    for index in range(first, last):
        if not climber.job.stop[0]:
            measure = iterate(climber, index) if climber.course.accuracy else _ascend(climber, index)
            climber.course.stationarity[climber.job.samples[index]] = measure


@kernel
def _ascend(climber: Climber, index: int) -> float:
    """Climb until the measure of stationarity is below the tolerance, and return that measure."""
    medium, model, program, work, job, links, krylov, course = fields(climber)
    sample, tolerance = job.samples[index], course.tolerance
    best, typical = begin(climber, sample), 1.0  # the utility, and an SINR that is small enough to be typical
    for sinr in links.sinr:
        if sinr > 1e-100:
            typical = min(typical, sinr)
    aim(links, typical)
    try_best(links, typical, False)
    base, size, rise, far = -np.inf, 1.0, 0.0, _FAR  # F and its last rise
    radius, length, gain, shift, count = 0.0, 0.0, np.inf, 0.0, 0
    measure, plain, probed, wakings = np.inf, True, False, 0
    foreseen = np.inf  # the length of the step whose answer `change` holds
    while best < course.target:
        # The V-update, and the receivers of its beams.
        accuracy = min(max(1e-2 * gain / size, _TIGHTEST), _LOOSEST) if course.limit else _TIGHTEST
        foresee(course, sample, 0.0 if plain else length / foreseen)
        pose(medium, sample, links)
        value = solve_sample(model, program, work, job, index, accuracy, base > -np.inf)
        solved = value > -np.inf and job.gap[index] <= max(accuracy, SOLVED)
        if solved:
            best = appraise(climber, sample, best, typical, _ROUNDING)
        course.steps[sample] += 1
        record(climber, sample)
        exhausted = course.steps[sample] >= course.limit or job.stop[0]
        if best >= course.target:
            break
        if plain and not solved:
            return measure if measure < SOLVED else np.inf

        # Keep or refuse the step, by how much of its promise it kept.
        ratio = (value - base) / gain if solved else -1.0
        if not plain:
            shrink = 1.0 if ratio > 0.25 else 0.5 if ratio > 0 else 1 / 3
            radius = max(radius, 2 * length) if ratio > 0.7 else shrink * length
        if plain or ratio > 0:
            rise, base, size = value - base, value, job.size[index]
            # Far from a peak the best receivers alone gain a good share of what the last step did.
            if not exhausted and best - base > far * size and (best - base > rise / 4 or rise == np.inf):
                try_best(links, typical, False)
                gain, plain, far = best - base, True, 2 * far
                continue
            typical, dormant = _linearise(climber, index)
            hidden, count = dormant + max(job.gap[index] - _TIGHTEST, 0.0) * size, 0
            # A start that needed none of the paper's steps is near its peak, where long steps hold.
            radius, far = radius or (10 if course.steps[sample] == 1 else 3) * krylov.beside[0], _FAR
            probed = probed and rise < 10 * tolerance * size
        elif length <= 2 * krylov.beside[0] and not exhausted and gain > tolerance * size:
            try_best(links, typical, False)
            plain = True
            continue

        # The Newton step. A small gain counts only if a wide radius has been tried for more.
        stiffness, fresh = _stiffness(links), count == 0
        wide = 0.1 * np.sqrt(size * stiffness)
        radius = wide if exhausted else max(radius, 1.5 * krylov.beside[0])
        while True:
            count, shift, length, gain, tail = _plan(climber, sample, fresh, count, radius, size, tolerance)
            if probed or radius >= wide or shift == 0 or gain + tail > tolerance * size:
                break
            radius, probed = wide, True
        measure = (gain + tail + hidden) / size
        if exhausted or measure <= tolerance or not np.isfinite(measure):
            return measure
        plain = gain + tail <= hidden
        if plain:
            wakings += dormant > hidden / 2
            if wakings > 2 * len(links.price):  # they only fall silent again
                return (gain + tail) / size
            try_best(links, typical, dormant > hidden / 2)
        else:
            lanczos.assemble(krylov, count, shift, links.step)
            try_step(links)
            if fresh:
                _answer(climber, sample, links.step)
                foreseen = length
    return 0.0


@inline
def _linearise(climber: Climber, index: int) -> tuple[float, float]:
    """Make the latest V-update the base. Returns the typical SINR, and the gain that silent links hide."""
    medium, model, program, work, job, links, krylov, _ = fields(climber)
    factorise_answer(model, program, work, job, index)
    prices = 0.0
    for link in range(len(links.price)):
        links.price[link] = job.iterate[index, program.rows[link]] / medium.gap
        prices += links.price[link]
    typical = min(1.0, job.size[index] / prices)
    dormant = rebase(links, typical, krylov.basis[0])
    lanczos.extend(krylov, 0)
    return typical, dormant


@inline
def _stiffness(links: Links) -> float:
    """About the inverse of the least eigenvalue of I − T that can matter: the highest SINR."""
    highest = 0.0
    for link in range(len(links.price)):
        highest = max(highest, links.sinr[link])
    return 10 + highest


@kernel
def _plan(
    climber: Climber, sample: int, fresh: bool, count: int, radius: float, size: float, tolerance: float
) -> tuple[int, float, float, float, float]:
    """Find the step, and grow the basis while the Newton matrix is `fresh` and more of it could pay.

    Returns the rows in use, the step's shift, length and gain, and a bound on what more rows would gain.
    """
    krylov, softest, shift = climber.krylov, 1 / _stiffness(climber.links), 0.0
    if not krylov.beside[0] > 0:
        return 0, 0.0, 0.0, krylov.beside[0], 0.0
    while True:
        if count:
            shift, length, gain = lanczos.restrict(krylov, count, radius, shift)
            left = abs(lanczos.residual(krylov, count))
            tail = min(left**2 / (shift + softest), 2 * left * radius)
            # Near the peak the step must be sharper, for the climb to end in few of them.
            enough = gain * min(0.3, 10 * np.sqrt(gain / size)) + 0.3 * tolerance * size
            if not (fresh and tail > enough and count + 1 < len(krylov.basis)):
                return count, shift, length, gain, tail
        _multiply(climber, sample, krylov.basis[count], krylov.basis[count + 1])
        count += 1
        lanczos.extend(krylov, count)


@paste
def _multiply(climber: Climber, sample: int, vector: np.ndarray, product: np.ndarray) -> None:
    """Set `product` to T times `vector`."""
    medium, _, program, work, _, links, _, _ = fields(climber)
    _answer(climber, sample, vector)
    hear(medium, sample, links)
    for link in range(len(links.price)):
        links.turns[0, link] = work.step[program.rows[link]] / medium.gap
    from_changes(links, product)


@kernel
def _answer(climber: Climber, sample: int, vector: np.ndarray) -> None:
    """How the V-update's point (`change`) and multipliers (`work.step`) follow the move `vector`."""
    medium, model, program, work, _, links, _, _ = fields(climber)
    for node in range(len(work.step)):
        work.step[node] = 0.0
    for link in range(len(links.price)):
        work.step[program.rows[link]] = -slope(links, link, vector) / medium.gap
    to_moves(links, vector)
    press(medium, sample, links)
    pull(model, sample, medium.change, work.step)
    solve(work.matrix, work.step)
    push(model, sample, work.step, medium.change)
