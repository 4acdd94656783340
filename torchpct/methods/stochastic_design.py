"""`robust="mean"` and `robust="outage(q%)"`: run a method for the bound, and refine its answer on draws."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchpct._support import clock, derivatives
from torchpct.errors import InputError
from torchpct.network import Network
from torchpct.network.features import Feature
from torchpct.network.robust import Design, sample_blocks
from torchpct.network.system import System
from torchpct.solution import Status
from torchpct.solvers import stochastic
from torchpct.solvers.method import Method, features
from torchpct.solvers.run import Options, Run
from torchpct.utilities import Utility

UNSUPPORTED = frozenset({Feature.CONSTRAINTS, Feature.THEN, Feature.IMPLICIT})


def with_stochastic_design(method: Method, network: Network, design: Design) -> Method:
    """The method, followed by stochastic gradient ascent on the design's objective."""
    return replace(method, run=partial(_run, method, network, design))


def _run(
    method: Method, network: Network, design: Design, system: System, utility: Utility, options: Options
) -> Run:
    """The history is the design's objective before and after the refinement."""
    if refused := [feature for feature in features(system, options) if feature in UNSUPPORTED]:
        raise InputError(f"robust={design} cannot handle {refused[0].value}: use robust=bound.")
    subject = f"robust={design}"
    run = derivatives.constant(subject, _refine, method, network, design, system, utility, options)
    message = f"{subject} has no derivative: use robust=bound, or detach the solution's beamformers."
    return replace(run, beams=derivatives.undefined(run.beams, (system, options), message))


def _refine(
    method: Method, network: Network, design: Design, system: System, utility: Utility, options: Options
) -> Run:
    """Each sample keeps the refined beams unless they are worse than the bound's on the same draws."""
    first = method.run(system, utility, options)
    # Autograd cannot save the tensors that a caller made in inference mode, but it can save their copies.
    with torch.inference_mode(False), torch.enable_grad():
        network = network._mapped(_plain_copy)
        system, start = derivatives.map_tensors(_plain_copy, (system, first.beams))
        blocks = [
            (network[rows], system[rows], utility, design, start[rows]) for rows in sample_blocks(network)
        ]
        refined = torch.cat([stochastic.ascend(*block, options.seed) for block in blocks])
    (old_rates, old), (new_rates, new) = (
        design.evaluate(network, system, utility, beams, options.seed + 1, 4) for beams in (start, refined)
    )
    better = new > old
    if (floors := system.rate.floors) is not None:
        old_share, new_share = (
            (each / floors).where(floors > 0, 1).amin(1).clamp(max=1) for each in (old_rates, new_rates)
        )
        better = torch.where(old_share == new_share, better, new_share > old_share)
    return Run(
        refined.where(better[:, None, None, None, None], start),
        torch.stack([old, new.where(better, old)]),
        [first.clock[-1], clock.now()],
        first.iterations + stochastic.STEPS,
        torch.full_like(first.status, Status.DONE._code),
        stage=first.stage,
    )


def _plain_copy(values: Tensor) -> Tensor:
    return values.detach().clone()
