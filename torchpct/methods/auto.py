"""The method `auto`: local ascent from the starts in `stages.py`, of which each sample keeps the best."""

from dataclasses import replace

import torch
from torch import Tensor

from torchpct._support import derivatives
from torchpct.learned.methods import learned_start
from torchpct.methods import stages
from torchpct.network import rates
from torchpct.network.features import EVERY_PROBLEM, Feature
from torchpct.network.system import System
from torchpct.solution import Status
from torchpct.solvers import trust_region
from torchpct.solvers.dinkelbach import attach_implicit_gradient
from torchpct.solvers.floors import ascend_above_floors
from torchpct.solvers.implicit import GRADIENT_TOLERANCE
from torchpct.solvers.method import ITERATIVE, method
from torchpct.solvers.multistart import Multistart
from torchpct.solvers.run import Ascent, Options, Run
from torchpct.updates.backends import is_native
from torchpct.utilities import Utility

ITERATIONS = 500
TOLERANCE, FIRST_ORDER_TOLERANCE = 1e-8, 1e-6
_FEW_ITERATIONS = 50  # a limit below this leaves no room to converge


@method(*EVERY_PROBLEM, *ITERATIVE, Feature.STARTS, robust=True)
def auto(system: System, utility: Utility, options: Options) -> Run:
    """Trust-region ascent to a local optimum, whose derivative is then taken implicitly.

    With a tolerance of 0, fewer than 50 iterations, or off the native back end, the steps are those of MQFT
    with Nesterov momentum instead, and the derivative is that of the unrolled steps.
    """
    brief = options.tolerance == 0 or (
        options.iterations is not None and options.iterations < _FEW_ITERATIONS
    )
    if brief or not is_native(system, utility, options.settings):
        tolerance = FIRST_ORDER_TOLERANCE if options.tolerance is None else options.tolerance
        # A brief run depends on its start, which must then be the same with and without a gradient.
        run = _run_stages(system, utility, options, "mqft", tolerance, brief)
        system = rates.with_efficiency_price(system, utility, run.beams)
        return trust_region.check_stationarity(system, utility, run, options.settings, tolerance)
    tracked = derivatives.tracked(system, options.start)
    tolerance = options.tolerance or (GRADIENT_TOLERANCE if tracked else TOLERANCE)
    run = derivatives.constant("The method auto", _run_stages, system, utility, options, "newton", tolerance)
    if not tracked:
        return run
    converged = run.status == Status.CONVERGED._code
    beams, differentiable = attach_implicit_gradient(system, utility, run.beams, options.settings, converged)
    # A local optimum does not move with its start.
    beams = beams if options.start is None else beams + 0 * options.start
    return replace(run, beams=beams, differentiable=differentiable)


def _run_stages(
    system: System,
    utility: Utility,
    options: Options,
    algorithm: str,
    tolerance: float,
    unrolled: bool = False,
) -> Run:
    """Run each stage for the samples to which it applies, and record which stage won for each.

    `unrolled` is passed to `learned_start` as `differentiable`.
    """
    newton, iterations = (
        algorithm == "newton",
        ITERATIONS if options.iterations is None else options.iterations,
    )

    def ascend(system: System, start: Tensor, looser: float | None) -> Run:
        # Small first-order steps say little about the distance to an optimum, so they are never cut short.
        own = max(looser, tolerance) if newton and looser is not None else tolerance
        return ascend_above_floors(
            system, utility, start, Ascent(algorithm, options.settings, iterations, own, True)
        )

    learned = learned_start(system, utility, differentiable=unrolled) if options.start is None else None
    context, table = stages.Context(system, utility, options, newton, learned), enumerate(stages.STAGES)
    label, stage = next((label, stage) for label, stage in table if stage.applies(context))
    [[(start, _)]] = stage.rounds(context)
    beams = start if isinstance(start, Tensor) else start(system)
    assert isinstance(beams, Tensor)
    context.search = search = Multistart(system, ascend, beams, label)
    for label, stage in table:
        for starts in stage.rounds(context) if (rows := _rows(stage, context)) is not None else ():
            assert rows is not None
            if stage.tolerance is None:
                search.add(starts, rows, label)
            else:
                search.screen(starts[0], rows, label, stage.tolerance)
            if (rows := _rows(stage, context)) is None:
                break
    return replace(
        search.result(), stage=tuple(stages.STAGES[label].name for label in search.winner.tolist())
    )


def _rows(stage: stages.Stage, context: stages.Context) -> Tensor | None:
    """The samples to which a stage applies, or None if there are none."""
    applies, system = stage.applies(context), context.system
    if isinstance(applies, bool):
        return torch.arange(len(system), device=system.device) if applies else None
    return rows if len(rows := applies.nonzero()[:, 0]) else None
