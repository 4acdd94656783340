"""The state of a compiled ascent, and the steps that the trust-region method and the MQFT iteration share.

`network/system.py` defines the sizes in the shapes.
"""

from typing import Any, NamedTuple

import numpy as np

from torchpct._kernels.interior_point.epigraph import load_parameters, utility
from torchpct._kernels.interior_point.linear_algebra import copy
from torchpct._kernels.interior_point.program import Program
from torchpct._kernels.interior_point.state import SolverState, Subproblems
from torchpct._kernels.interior_point.surrogate_interface import anchor_cost
from torchpct._kernels.runtime.jit import inline, kernel
from torchpct._kernels.runtime.structs import fields
from torchpct._kernels.trust_region.channel_operator import covariances, load
from torchpct._kernels.trust_region.lanczos import LanczosBasis
from torchpct._kernels.trust_region.receivers import LinkReceivers, factorise_covariances, set_mmse_receivers


class AscentRuns(NamedTuple):
    """The stopping rules and the results of the ascents of a whole batch. All threads share it.

    Attributes:
        max_steps: the most V-updates for a sample. With 0 it takes one, and only measures the stationarity.
        tolerance: the `stationarity` at which to stop.
        min_gap, max_gap: the range of the V-updates' relative duality gap in the MQFT iteration. A `min_gap`
            of 0 asks for trust-region steps instead.
        target: an objective at which the trust-region method stops.
        point: [S, ·], the V-update's unknown viewed as real numbers. It starts as the initial beams.
        best: [S, ·], likewise the best beams so far, which are the result.
        change: [S, ·], likewise the channel operator's `change`: the predicted move of the beams.
        sinr_history: [step, S, links], the best beams' SINRs over the SNR gap, at the start and after each
            V-update. Later steps share its last row.
        cost, cost_history: [S] and [step, S], the cost of the power of those beams.
        steps: [S], the V-updates taken.
        stationarity: [S], the gain that the quadratic model still predicts, over the objective's scale. It is
            0 at the target, and infinite after a V-update that failed. In the MQFT iteration it is only the
            last relative change in the objective, or NaN if no step was taken.
    """

    max_steps: int
    tolerance: float
    min_gap: float
    max_gap: float
    target: float
    point: np.ndarray
    best: np.ndarray
    change: np.ndarray
    sinr_history: np.ndarray
    cost: np.ndarray
    cost_history: np.ndarray
    steps: np.ndarray
    stationarity: np.ndarray


class AscentState(NamedTuple):
    """All that one thread works with.

    Attributes:
        operator: a `MimoOperator` or a `GainOperator`. It writes the arrays that `surrogate` reads.
        surrogate, program, state, problems: the arguments of the interior-point solver. The surrogate's
            `anchor` and `point` are both `runs.point`.
    """

    operator: Any
    surrogate: Any
    program: Program
    state: SolverState
    problems: Subproblems
    links: LinkReceivers
    basis: LanczosBasis
    runs: AscentRuns


@kernel
def load_sample(ascent: AscentState, sample: int) -> float:
    """Load a sample, accept and record its initial beams, and return their objective."""
    load(ascent.operator, sample)
    load_parameters(ascent.program, ascent.state, ascent.problems.parameters[sample])
    objective = accept_if_better(ascent, sample, -np.inf, 0.0, 0.0)
    record_history(ascent, sample)
    return objective


@kernel
def predict_beams(runs: AscentRuns, sample: int, factor: float) -> None:
    """Start the next V-update at `best` + `factor` · `change`.

    It starts at `best` alone if that move is longer than half of `best`, since the prediction is then poor.
    """
    point, best, change = runs.point[sample], runs.best[sample], runs.change[sample]
    best_norm2, move_norm2 = 0.0, 0.0
    for at in range(len(best) if factor > 0 else 0):
        best_norm2, move_norm2 = best_norm2 + best[at] ** 2, move_norm2 + (factor * change[at]) ** 2
    copy(best, point)
    for at in range(len(best) if move_norm2 < best_norm2 / 4 else 0):
        point[at] += factor * change[at]


@kernel
def accept_if_better(
    ascent: AscentState, sample: int, best: float, typical_sinr: float, slack: float
) -> float:
    """Evaluate the true objective of the beams in `point`, and return the higher of it and `best`.

    Unless it is below `best` by more than `slack` times the objective's scale, the beams become the best so
    far and their MMSE receivers are recomputed. Either way, `links` holds their signals and covariances.
    """
    operator, surrogate, program, state, problems, links, _, runs = fields(ascent)
    covariances(operator, sample, links)
    factorise_covariances(links)
    for link in range(len(links.sinr)):
        state.nodes.value[link] = links.sinr[link] / operator.snr_gap
    cost = anchor_cost(surrogate, sample)
    objective = utility(program, state.nodes, problems.offset[sample], True) - cost
    if not objective < best - slack * (state.nodes.scale[program.graph.root] + cost):
        set_mmse_receivers(links, typical_sinr)
        runs.cost[sample] = cost
        copy(runs.point[sample], runs.best[sample])
        for link in range(len(links.sinr)):
            problems.sinr[sample, link] = links.sinr[link] / operator.snr_gap
    return max(best, objective)


@inline
def record_history(ascent: AscentState, sample: int) -> None:
    """Write the SINRs and the cost of the best beams to the history's row for the present step."""
    runs = ascent.runs
    row = min(runs.steps[sample], len(runs.sinr_history) - 1)
    copy(ascent.problems.sinr[sample], runs.sinr_history[row, sample])
    runs.cost_history[row, sample] = runs.cost[sample]
