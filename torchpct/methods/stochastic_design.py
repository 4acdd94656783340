"""`robust="mean"` and `robust="outage(q%)"`: run a method for the bound, and refine its answer on draws."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchpct._support import clock, derivatives
from torchpct._support.warn import warn_caller
from torchpct.errors import InputError, ModelWarning
from torchpct.network.features import Feature
from torchpct.network.robust import StochasticProblem
from torchpct.network.system import System
from torchpct.solution import Status
from torchpct.solvers import stochastic
from torchpct.solvers.floors import FloorShare
from torchpct.solvers.method import Method, features
from torchpct.solvers.run import Options, Run
from torchpct.utilities import Utility

_UNSUPPORTED = frozenset({Feature.CONSTRAINTS, Feature.THEN, Feature.IMPLICIT})
# Learned steps move the beams by far more than the last duality layers do, so those may stop early.
_START_TOLERANCE = 1e-2


def with_stochastic_design(method: Method, subject: str, problem: StochasticProblem) -> Method:
    """The method, followed by its steps towards the design if it has any, and scored by the design.

    `subject` is how a warning names the method.
    """
    if Feature.STOCHASTIC in method.handles:
        method = replace(method, run=partial(_run_and_refine, method, problem))
    elif method.robust:
        message = (
            f"{subject} has no steps towards {problem.design}, and is only scored by it: use auto or learned."
        )
        warn_caller(message, ModelWarning)
    return replace(method, run=partial(_run_and_score, method, problem))


def _run_and_score(
    method: Method, problem: StochasticProblem, system: System, utility: Utility, options: Options
) -> Run:
    """The method's run, with the design's rates and objective on further draws. Floors apply to those."""
    run = method.run(system, utility, options)
    reported, value = problem.reseeded(2).evaluate(run.beams)
    if Feature.STOCHASTIC not in method.handles:  # its own history is of the bound
        run = replace(run, history=value.detach()[None], clock=run.clock[-1:])
    status = run.status
    if (floors := problem.system.rate.floors) is not None:
        status = status.masked_fill(status == Status.FLOORS_UNMET._code, Status.DONE._code)
        status = status.where((reported >= floors).all(1), Status.FLOORS_UNMET._code)
    return replace(run, rates=reported, value=value, status=status)


def _run_and_refine(
    method: Method, problem: StochasticProblem, system: System, utility: Utility, options: Options
) -> Run:
    """The history is the design's objective before and after the refinement."""
    subject = f"robust={problem.design}"
    if refused := [feature for feature in features(system, options) if feature in _UNSUPPORTED]:
        raise InputError(f"{subject} cannot handle {refused[0].value}: use robust=bound.")
    run = derivatives.constant(subject, partial(_refine, method, problem), system, options)
    message = f"{subject} has no derivative: use robust=bound, or detach the solution's beamformers."
    return replace(run, beams=derivatives.undefined(run.beams, (system, options), message))


def _refine(method: Method, problem: StochasticProblem, system: System, options: Options) -> Run:
    """Each sample keeps the refined beams unless they are worse than the bound's on the same, fresh draws."""
    if method.refine is not None and options.tolerance is None and options.iterations is None:
        options = replace(options, tolerance=_START_TOLERANCE)
    with torch.no_grad():
        first = method.run(system, problem.utility, options)
    # Autograd cannot save the tensors that a caller made in inference mode, but it can save their copies.
    with torch.inference_mode(False), torch.no_grad():
        system, start = derivatives.map_tensors(_plain_copy, (system, first.beams))
        problem = problem._replace(network=problem.network._mapped(_plain_copy), system=system)
        refine = method.refine or stochastic.ascend
        refined = torch.cat([refine(block, start[rows]) for rows, block in problem.blocks()])
        (old_rates, old), (new_rates, new) = (
            problem.reseeded(1).evaluate(each, 4) for each in (start, refined)
        )
    better = new > old
    if (floors := system.rate.floors) is not None:
        share = FloorShare(tuple(floors.tolist()))
        old_share, new_share = (share(each).clamp(max=1) for each in (old_rates, new_rates))
        better = torch.where(old_share == new_share, better, new_share > old_share)
    return Run(
        refined.where(better[:, None, None, None, None], start),
        torch.stack([old, new.where(better, old)]),
        [first.clock[-1], clock.now()],
        first.iterations,
        first.status.where(first.status == Status.ITERATION_LIMIT._code, Status.DONE._code),
        stage=first.stage,
    )


def _plain_copy(values: Tensor) -> Tensor:
    return values.detach().clone()
