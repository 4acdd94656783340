"""What a compiled climb works with, and how it starts, keeps its best beams and records them."""

from typing import Any, NamedTuple

import numpy as np

from torchpct._kernels.interior_point.epigraph import Work, load, utility
from torchpct._kernels.interior_point.interior import Job
from torchpct._kernels.interior_point.model import spent
from torchpct._kernels.interior_point.program import Program
from torchpct._kernels.runtime.jit import inline, kernel
from torchpct._kernels.runtime.structs import fields
from torchpct._kernels.trust_region.lanczos import Krylov
from torchpct._kernels.trust_region.links import (
    Links,
    aim,
    whiten,
)
from torchpct._kernels.trust_region.medium import listen, tune

SOLVED = 1e-5  # the gap within which a V-update counts


class Course(NamedTuple):
    """What a batch of climbs is asked for, and what each finds.

    Attributes:
        limit: the most V-updates for a sample. 0 takes one, and only measures.
        accuracy, loosest: the range of the V-updates' gap in the paper's iteration, or 0 for Newton steps.
        target: an objective at which to stop.
        point, best: [S, ·], the V-update's unknown as reals, which holds the start, and the answer.
        change: [S, ·], the medium's `change`, likewise.
        history: [step, S, links], the SINRs at the start, and of the best beams after each V-update.
        cost, costs: [S] and [step, S], the price of the power of those beams.
        steps, stationarity: [S]. The second is 0 at the target, and infinite after a V-update that failed.
            In the paper's iteration it is only the last relative change in the objective.
    """

    limit: int
    tolerance: float
    accuracy: float
    loosest: float
    target: float
    point: np.ndarray
    best: np.ndarray
    change: np.ndarray
    history: np.ndarray
    cost: np.ndarray
    costs: np.ndarray
    steps: np.ndarray
    stationarity: np.ndarray


class Climber(NamedTuple):
    """All that one thread works with."""

    medium: Any
    model: Any
    program: Program
    work: Work
    job: Job
    links: Links
    krylov: Krylov
    course: Course


@kernel
def foresee(course: Course, sample: int, share: float) -> None:
    """Start the V-update at the best beams, plus a `share` of their first-order answer to the step."""
    point, best, change = course.point[sample], course.best[sample], course.change[sample]
    size, move = 0.0, 0.0
    for at in range(len(best) if share > 0 else 0):
        size, move = size + best[at] ** 2, move + (share * change[at]) ** 2
    _copy(best, point)
    for at in range(len(best) if move < size / 4 else 0):  # a longer move is no guide
        point[at] += share * change[at]


@kernel
def begin(climber: Climber, sample: int) -> float:
    """Load a sample, and return the utility of its start."""
    tune(climber.medium, sample)
    load(climber.program, climber.work, climber.job.parameters[sample])
    value = appraise(climber, sample, -np.inf, 0.0, 0.0)
    record(climber, sample)
    return value


@kernel
def appraise(climber: Climber, sample: int, best: float, typical: float, slack: float) -> float:
    """Keep the latest beams and aim at them, unless their utility is below `best` by a share `slack`.

    Returns the higher of the two utilities.
    """
    medium, model, program, work, job, links, _, course = fields(climber)
    listen(medium, sample, links)
    whiten(links)
    for link in range(len(links.sinr)):
        work.trace.value[link] = links.sinr[link] / medium.gap
    cost = spent(model, sample)
    value = utility(program, work.trace, job.offset[sample], True) - cost
    if not value < best - slack * (work.trace.size[program.tape.root] + cost):
        aim(links, typical)
        course.cost[sample] = cost
        _copy(course.point[sample], course.best[sample])
        for link in range(len(links.sinr)):
            job.sinr[sample, link] = links.sinr[link] / medium.gap
    return max(best, value)


@inline
def record(climber: Climber, sample: int) -> None:
    course = climber.course
    row = min(course.steps[sample], len(course.history) - 1)
    _copy(climber.job.sinr[sample], course.history[row, sample])
    course.costs[row, sample] = course.cost[sample]


@inline
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for at in range(len(source)):
        target[at] = source[at]
