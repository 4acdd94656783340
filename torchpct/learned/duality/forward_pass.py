"""Run the duality layers on a batch, compiled or in PyTorch, and keep each sample's best layer.

`network/system.py` defines the sizes in the shapes, such as S.
"""

import math
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpct._kernels.duality.constants import reuses_corrections
from torchpct._support import clock, derivatives
from torchpct.learned.duality import features, layer
from torchpct.learned.duality.controller import Controller, Corrections
from torchpct.learned.duality.links import BeamLinks, PowerLinks
from torchpct.learned.duality.rows import map_leaves
from torchpct.learned.duality.setup import AutogradWeights, build_setup
from torchpct.learned.duality.utility_weights import SlqpWeights
from torchpct.learned.model import Trace
from torchpct.network import rates
from torchpct.network.system import System
from torchpct.solution import Status
from torchpct.solvers.initialisers import matched_filter
from torchpct.solvers.method import Shortcut
from torchpct.utilities import Utility

if TYPE_CHECKING:
    from torchpct.learned.duality.compiled import KernelCall

# PyTorch takes blocks of about this many channel entries, whose temporaries stay in the CPU's cache.
_BLOCK_ENTRIES = 2**20
# Gradients through many nearly converged layers explode, so `truncate` cuts them there.
_FIRST_CUT, _CUT_EVERY = 14, 7
# The weight of leakage in the first receivers, before its factor exp(2 · `Duality.start`[0]).
_LEAKAGE_WEIGHT = 0.3


class RunOptions(NamedTuple):
    """The weights of a `Duality`, and how to run them.

    Attributes:
        start, controller, general, truncate: the model's attributes of those names.
        depth: the most layers that run.
        tolerance: a sample stops once its last few layers have raised its utility by less than this share.
            With 0, all layers run.
        threads: for the compiled kernel. None is as many as PyTorch uses.
        keep_beams: whether to return `Trace.layer_beams`, which only PyTorch can.
    """

    start: Tensor
    controller: Controller
    general: Controller | None
    truncate: bool
    depth: int
    tolerance: float
    threads: int | None
    keep_beams: bool


def run(options: RunOptions, system: System, utility: Utility, powers: Tensor | None = None) -> Trace:
    """Run the layers, from their own start or from the `powers` [S, links]. The trace has no clock yet.

    A general model takes the compiled kernel only on a CPU, in single precision, for supported features and a
    utility with a graph, with at most one error variance for each link, and with neither a derivative nor
    `keep_beams` wanted.
    """

    def in_groups(groups: list[Tensor]) -> Trace:
        parts = [
            run(options, system[rows], utility, None if powers is None else powers[rows]) for rows in groups
        ]
        return concatenate(parts, torch.cat(groups).argsort())

    if _graph_differs_by_sample(options, system, utility):
        kinds = system.cells.unique(dim=0, return_inverse=True)[1]
        return in_groups(list(kinds.argsort(stable=True).split(kinds.bincount().tolist())))

    setup = build_setup(system, utility, options.start, options.general is None, powers)
    controller = _controller(options, setup)
    weights, compilable = controller.weights, _can_compile(options, system, utility, setup)
    if compilable and not _needs_derivative(system, options.start, *weights):
        return _run_compiled(options, system, setup, weights)

    size = max(1, _BLOCK_ENTRIES // system.channel.coupling[0].numel())
    if system.channel.coupling.is_cpu and len(system) > size:
        return in_groups(list(torch.arange(len(system), device=system.device).split(size)))
    # SINRs span too many decades for half precision, which has no complex products either.
    with torch.autocast(system.device.type, enabled=False):
        results = _run_in_pytorch(options, system, utility, setup, controller)
    if isinstance(setup.weighting, AutogradWeights) and not options.truncate:
        message = (
            f"Duality layers have no derivative for {utility}, because they step along its own gradient: "
            "write it with the package's utilities, or train with Duality(truncate=True)."
        )
        sources = system, options.start, weights
        return results._replace(beams=derivatives.undefined(results.beams, sources, message))
    return results


def shortcut(options: RunOptions, system: System, utility: Utility) -> Shortcut | None:
    """The beams of `run` for other channels of this system, if the kernel leaves nothing to PyTorch."""
    if not system.features <= features.COMPILED_RATES or _graph_differs_by_sample(options, system, utility):
        return None
    setup = build_setup(system, utility, options.start, options.general is None)
    # The utility's numbers are copied into the call, and the user may change a tensor of them.
    if system.parameters is not None or not _can_compile(options, system, utility, setup):
        return None
    call = _kernel_call(options, system, setup, _controller(options, setup).weights)
    always_finite = bool(utility._slqp_count(setup.users))

    def beams(channel: np.ndarray) -> np.ndarray | None:
        found = call.run(channel)
        usable = found.exact.min() > 0 and (
            always_finite
            or rates.utility_of_rates(system, utility, torch.from_numpy(found.exact)).isfinite().all()
        )
        return found.beams if usable else None

    return beams


def _graph_differs_by_sample(options: RunOptions, system: System, utility: Utility) -> bool:
    """Whether the layers read a graph of the utility that depends on cells which differ by sample."""
    return (
        options.general is not None and utility._uses_cells and bool((system.cells != system.cells[:1]).any())
    )


def _controller(options: RunOptions, setup: layer.LayerSetup) -> Controller:
    controller = options.controller if isinstance(setup.weighting, SlqpWeights) else options.general
    assert controller is not None
    return controller


def _can_compile(options: RunOptions, system: System, utility: Utility, setup: layer.LayerSetup) -> bool:
    """Whether the kernel takes this problem, if no derivative is wanted."""
    if options.general is not None:
        known = system.features <= features.COMPILED and not isinstance(setup.weighting, AutogradWeights)
    else:  # the kernel ranks layers by SLqP, and format 1 ranks them by the utility that was asked for
        known = system.features <= features.FORMAT_1_COMPILED and bool(utility._slqp_count(setup.users))
    channel = system.channel
    known = known and (channel.error is None or channel.error.uniform)
    return (
        known and channel.coupling.is_cpu and options.start.dtype == torch.float32 and not options.keep_beams
    )


def concatenate(parts: list[Trace], order: Tensor) -> Trace:
    """Join the parts along the sample axis, and take the samples with the indices `order`."""
    layers = torch.cat([part.iterations for part in parts])[order]
    steps = torch.arange(int(layers.max()) + 1, device=layers.device)

    def join(by_step: list[Tensor]) -> Tensor:
        """Join tensors [step, S, ...], of which the shorter ones repeat their last step."""
        return torch.cat([each[steps.clamp(max=len(each) - 1)] for each in by_step], 1)[:, order]

    beams, achieved = torch.cat([part.beams for part in parts])[order], join([part.rates for part in parts])
    kept = join([torch.stack(part.layer_beams) for part in parts]).unbind() if parts[0].layer_beams else ()
    return _untimed_trace(beams, achieved, layers, layer_beams=kept)


def _untimed_trace(beams: Tensor, achieved: Tensor, layers: Tensor, **details: Any) -> Trace:
    """A `Trace` in which every sample is done. `Duality.trace` adds the clock once all parts have run."""
    return Trace(beams, achieved, layers, torch.full_like(layers, Status.DONE._code), [], **details)


def _run_in_pytorch(
    options: RunOptions, system: System, utility: Utility, setup: layer.LayerSetup, controller: Controller
) -> Trace:
    """The differentiable loop over layers. `_kernels/duality/driver.py` computes the same."""
    links = (PowerLinks if system.power_control else BeamLinks)(system, options.start.dtype)
    strengths = links.initialise(_LEAKAGE_WEIGHT * (2 * options.start[0]).exp(), options.general is not None)
    constants, state = layer.initialise(setup, strengths, options.start[1:].view(3, 1, 1).unbind())
    memory: Tensor | None = None
    corrections: Any = None

    def correct(*arguments: Any) -> Corrections:
        nonlocal corrections, memory
        if not (setup.general and reuses_corrections(step)):
            corrections, memory = controller(step - 1, memory, *arguments)
        return corrections

    steps, values, patience = [], [], _patience(options, setup)
    best_values: list[Tensor] = []
    layers = torch.full((len(system),), options.depth, device=system.device)
    for step in range(options.depth + 1):
        if options.truncate and step > _FIRST_CUT and step % _CUT_EVERY == 1:
            state, corrections, memory = map_leaves(_detach, (state, corrections, memory))
            links.detach()
        if step != 1:  # step 0 only scores the start, so its gains still hold
            gains = links.update_filters(state.inputs)
        if step:
            state = layer.advance(setup, constants, state, gains, correct)
        score = layer.score(setup, state, gains)
        steps.append((gains.directions, score.powers, score.rates))
        values.append(score.value.detach()[:, 0].nan_to_num(-torch.inf))
        best_values.append(values[-1].maximum(best_values[-1]) if step else values[-1])
        if 0 < patience <= step:
            rise = best_values[-1] - best_values[-1 - patience]
            rising = rise > options.tolerance * score.scale.detach()[:, 0]
            layers = layers.where(rising, layers.clamp(max=step))
            if (layers <= step).all():
                break

    directions, powers, achieved = (torch.stack(each) for each in zip(*steps, strict=True))
    samples = torch.arange(len(system), device=system.device)
    reached = torch.arange(len(steps), device=system.device)[:, None].minimum(layers), samples
    achieved, ranking = achieved[reached].double(), torch.stack(values)[reached]
    if options.general is None:
        ranking = rates.utility_of_rates(system, utility, achieved.detach()).nan_to_num(-torch.inf)

    def best_beams(last: int) -> Tensor:
        """The beams of each sample's best layer, from the start to the layer `last`."""
        best = ranking[: last + 1].argmax(0), samples
        beams = directions[best] * powers[best].sqrt().view(*directions.shape[1:4], 1)
        return _within_budgets(system, beams.to(torch.complex128).view(system.beam_shape))

    kept = tuple(map(best_beams, range(len(steps)))) if options.keep_beams else ()
    return _untimed_trace(best_beams(len(steps) - 1), achieved, layers, layer_beams=kept)


def _run_compiled(
    options: RunOptions, system: System, setup: layer.LayerSetup, weights: tuple[Tensor, ...]
) -> Trace:
    """Run the kernel, and finish in PyTorch whatever it leaves undone. `weights` are the controller's."""
    found = _compiled().with_whole_history(_kernel_call(options, system, setup, weights).run())
    beams = torch.from_numpy(found.beams.reshape(system.beam_shape))
    achieved, layers = torch.from_numpy(found.rates), torch.from_numpy(found.layers)
    history = torch.from_numpy(found.values) if isinstance(setup.weighting, SlqpWeights) else None
    # A sum of rates that is NaN or 0 marks a sample that PyTorch must look at again.
    if found.exact.size and found.exact.sum(1).min() > 0:
        exact = torch.from_numpy(found.exact)
        return _untimed_trace(beams, achieved, layers, history=history, exact_rates=exact)
    return _untimed_trace(_within_budgets(system, beams), achieved, layers, history=history)


def _kernel_call(
    options: RunOptions, system: System, setup: layer.LayerSetup, weights: tuple[Tensor, ...]
) -> "KernelCall":
    log_leakage, *exponents = options.start.tolist()
    start = _LEAKAGE_WEIGHT * math.exp(2 * log_leakage), exponents
    stopping = options.depth, _patience(options, setup), options.tolerance
    return _compiled().KernelCall(system, setup, weights, *start, *stopping, options.threads)


@cache
def _compiled() -> ModuleType:
    """The package `compiled`, which is imported on first use because Numba takes a second to import."""
    with clock.paused():
        from torchpct.learned.duality import compiled
    return compiled


def _patience(options: RunOptions, setup: layer.LayerSetup) -> int:
    """The number of layers over which a sample's gain is measured, or 0 if it never stops early.

    The gain is less even where slopes or budget mixtures are also iterated, so the span is longer there.
    """
    if not options.tolerance:
        return 0
    return 12 if isinstance(setup.weighting, SlqpWeights) else 20 if setup.budgets is None else 40


def _needs_derivative(system: System, *weights: Tensor) -> bool:
    """`derivatives.tracked`, without its slow walk through everything that a system holds."""
    wanted = torch.is_grad_enabled() and (system.requires_grad or any(each.requires_grad for each in weights))
    return wanted or derivatives.tracked() or torch.jit.is_tracing()


def _detach(leaf: Any) -> Any:
    return leaf.detach() if isinstance(leaf, Tensor) else leaf


def _within_budgets(system: System, beams: Tensor) -> Tensor:
    """Scale beams into the budgets. Non-finite or near-zero samples get the matched filter."""
    size = torch.view_as_real(beams.detach()).abs().flatten(1).sum(1)
    failed = (~size.isfinite() | (size < 1e-9)).nonzero()[:, 0]
    beams = beams.index_copy(0, failed, matched_filter(system[failed])) if len(failed) else beams
    return system.power.fit_budgets(beams)
