"""The paper's own MQFT iteration without gradients: the compiled twin of `loop.iterate` over a `Step`.

In PyTorch the receivers and the bookkeeping of one sample take four times as long as its V-update.
"""

import numpy as np

from torchpct._kernels.interior_point.interior import solve_sample
from torchpct._kernels.runtime.jit import inline, kernel
from torchpct._kernels.runtime.structs import fields
from torchpct._kernels.trust_region.climber import SOLVED, Climber, appraise, begin, foresee, record
from torchpct._kernels.trust_region.links import try_best
from torchpct._kernels.trust_region.medium import pose

_SHARE = 1e-3  # of the last step's gain, which a V-update may leave


@kernel
def iterate(climber: Climber, index: int) -> float:
    """Returns the objective's last relative change: NaN if no step was taken, and infinite if it failed."""
    medium, model, program, work, job, links, _, course = fields(climber)
    sample = job.samples[index]
    best, change, move, share = begin(climber, sample), np.nan, np.inf, 0.0
    while np.isfinite(best) and course.steps[sample] < course.limit and not job.stop[0]:
        try_best(links, 0.0, False)
        pose(medium, sample, links)
        foresee(course, sample, share)
        before, warm = best, course.steps[sample] > 0
        accuracy = max(min(_SHARE * change, course.loosest) if warm else course.loosest, course.accuracy)
        if solve_sample(model, program, work, job, index, accuracy, warm) > -np.inf:
            # The next move is guessed to be this one, shrunk as this one has.
            length = _note_move(course.point[sample], course.best[sample], course.change[sample])
            move, share = length, length / max(move, length + 1e-300)
            best = appraise(climber, sample, best, 0.0, 0.0)
        course.steps[sample] += 1
        record(climber, sample)
        if best == before and not job.gap[index] <= max(accuracy, SOLVED):
            return np.inf
        change = (best - before) / max(abs(best), 1e-300)
        if change < course.tolerance and accuracy <= max(course.tolerance, course.accuracy):
            break
    return change


@inline
def _note_move(new: np.ndarray, old: np.ndarray, move: np.ndarray) -> float:
    """Returns its squared length."""
    length = 0.0
    for at in range(len(move)):
        move[at] = new[at] - old[at]
        length += move[at] ** 2
    return length
