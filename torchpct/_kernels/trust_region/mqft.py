"""The paper's Algorithm 1 (MQFT) without gradients: set χ = B⁻¹a, solve the V-update, and repeat.

It takes the same steps as the PyTorch iteration in `solvers/`. There, the receivers and the bookkeeping of
one sample take four times as long as its V-update.
"""

import numpy as np

from torchpct._kernels.interior_point.solver import ALMOST_SOLVED, solve_sample
from torchpct._kernels.runtime.jit import inline, kernel
from torchpct._kernels.runtime.structs import fields
from torchpct._kernels.trust_region.channel_operator import build_surrogate
from torchpct._kernels.trust_region.receivers import propose_mmse
from torchpct._kernels.trust_region.state import (
    AscentState,
    accept_if_better,
    load_sample,
    predict_beams,
    record_history,
)

_GAP_PER_GAIN = 1e-3  # a V-update's duality gap may be this share of the last step's gain


@kernel
def iterate_mqft(ascent: AscentState, index: int) -> float:
    """Iterate for one sample until the objective's relative change is below the tolerance.

    Returns the last such change. It is NaN if no step was taken, and infinite if the iteration stalled, which
    means that a V-update neither converged nor improved the beams.
    """
    operator, surrogate, program, state, problems, links, _, runs = fields(ascent)
    sample = problems.samples[index]
    best, change, last_move, extrapolation = load_sample(ascent, sample), np.nan, np.inf, 0.0
    while np.isfinite(best) and runs.steps[sample] < runs.max_steps and not problems.stop[0]:
        propose_mmse(links, 0.0, False)
        build_surrogate(operator, sample, links)
        predict_beams(runs, sample, extrapolation)
        previous, warm = best, runs.steps[sample] > 0
        accuracy = max(min(_GAP_PER_GAIN * change, runs.max_gap) if warm else runs.max_gap, runs.min_gap)
        if solve_sample(surrogate, program, state, problems, index, accuracy, warm) > -np.inf:
            # The beams' next move is predicted to be this one, times the factor by which this one shrank.
            move = _subtract(runs.point[sample], runs.best[sample], runs.change[sample])
            last_move, extrapolation = move, move / max(last_move, move + 1e-300)
            best = accept_if_better(ascent, sample, best, 0.0, 0.0)
        runs.steps[sample] += 1
        record_history(ascent, sample)
        if best == previous and not problems.gap[index] <= max(accuracy, ALMOST_SOLVED):
            return np.inf
        change = (best - previous) / max(abs(best), 1e-300)
        if change < runs.tolerance and accuracy <= max(runs.tolerance, runs.min_gap):
            break
    return change


@inline
def _subtract(new: np.ndarray, old: np.ndarray, difference: np.ndarray) -> float:
    """Set `difference` to `new` − `old`, and return its squared norm."""
    norm2 = 0.0
    for at in range(len(difference)):
        difference[at] = new[at] - old[at]
        norm2 += difference[at] ** 2
    return norm2
