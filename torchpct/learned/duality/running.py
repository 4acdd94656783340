"""Run the duality layers over samples, compiled or in PyTorch, and keep each sample's best layer."""

import math
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpct._kernels.duality.constants import is_held
from torchpct._support import clock, derivatives
from torchpct.learned.duality import layer
from torchpct.learned.duality.controller import Controller, Corrections
from torchpct.learned.duality.demand import Percentile
from torchpct.learned.duality.links import BeamLinks, PowerLinks
from torchpct.learned.duality.posing import Opaque, pose
from torchpct.network import rates
from torchpct.network.system import System
from torchpct.solvers.initialisers import matched_filter
from torchpct.utilities import Utility

# PyTorch takes blocks of about this many channel entries, whose temporaries stay in the CPU's cache.
_BLOCK_ENTRIES = 2**20
# Gradients through many nearly converged layers explode, so `truncate` cuts them there.
_FIRST_CUT, _CUT_EVERY = 14, 7


class Plan(NamedTuple):
    """The weights and `truncate` of a `Duality`, and how to run it.

    A sample stops at `depth` layers, or once its last few have gained less than the `tolerance`, if not 0.
    """

    start: Tensor
    controller: Controller
    general: Controller | None
    truncate: bool
    depth: int
    tolerance: float
    threads: int


class Part(NamedTuple):
    """Some samples' best beams, each step's rates [step, S, G], and the layers that each ran.

    `history` and `exact` are as in a `Trace`.
    """

    beams: Tensor
    rates: Tensor
    layers: Tensor
    history: Tensor | None = None
    exact: Tensor | None = None


def run(plan: Plan, system: System, utility: Utility, first: Tensor | None = None) -> Part:
    """Run the layers, from their own start or from the `first` powers [S, link]."""

    def in_groups(groups: list[Tensor]) -> Part:
        parts = [run(plan, system[rows], utility, None if first is None else first[rows]) for rows in groups]
        return joined(parts, torch.cat(groups).argsort())

    general = plan.general is not None
    if general and utility._uses_cells and (system.cells != system.cells[:1]).any():
        # The utility's graph depends on the cells.
        kinds = system.cells.unique(dim=0, return_inverse=True)[1]
        return in_groups(list(kinds.argsort(stable=True).split(kinds.bincount().tolist())))

    setting = pose(system, utility, plan.start, not general, first)
    controller: Any = plan.controller if isinstance(setting.demand, Percentile) else plan.general
    opaque = isinstance(setting.demand, Opaque)
    # Layers of format 1 can pick their best by a utility that they do not steer by.
    steered = not opaque if general else utility._plain_count(setting.users) and system.rate.offset is None
    weights = controller.weights
    on_cpu, plain = system.channel.coupling.is_cpu, not _tracked(system, plan.start, *weights)
    if steered and plain and on_cpu and plan.start.dtype == torch.float32:
        return _run_compiled(plan, system, setting, weights)

    size = max(1, _BLOCK_ENTRIES // system.channel.coupling[0].numel())
    if on_cpu and len(system) > size:
        return in_groups(list(torch.arange(len(system)).split(size)))
    # SINRs span too many decades for half precision, which has no complex products either.
    with torch.autocast(system.device.type, enabled=False):
        part = _run_in_pytorch(plan, system, utility, setting, controller)
    if opaque and not plan.truncate:
        message = (
            f"Duality layers have no derivative for {utility}, whose own gradient steers them: "
            "write it with the package's utilities, or train with Duality(truncate=True)."
        )
        return part._replace(beams=derivatives.undefined(part.beams, (system, plan.start, weights), message))
    return part


def joined(parts: list[Part], order: Tensor) -> Part:
    """These samples of the parts laid end to end. A part that ended early repeats its last rates."""
    layers = torch.cat([part.layers for part in parts])[order]
    steps = torch.arange(int(layers.max()) + 1, device=layers.device)
    achieved = torch.cat([part.rates[steps.clamp(max=len(part.rates) - 1)] for part in parts], 1)
    return Part(torch.cat([part.beams for part in parts])[order], achieved[:, order], layers)


def _run_in_pytorch(
    plan: Plan, system: System, utility: Utility, setting: layer.Setting, controller: Controller
) -> Part:
    links = (BeamLinks if not system.power_control else PowerLinks)(system, plan.start.dtype)
    strengths = links.begin(0.3 * (2 * plan.start[0]).exp(), plan.general is not None)
    fixed, now = layer.begin(setting, strengths)
    memory: Tensor | None = None
    fix: Any = None

    def correct(*arguments: Any) -> Corrections:
        nonlocal fix, memory
        if not (setting.general and is_held(step)):
            fix, memory = controller(step - 1, memory, *arguments)
        return fix

    steps, worth, patience = [], [], _patience(plan, setting)
    bests: list[Tensor] = []
    layers = torch.full((len(system),), plan.depth, device=system.device)
    for step in range(plan.depth + 1):
        if plan.truncate and step > _FIRST_CUT and step % _CUT_EVERY == 1:
            now, fix, memory = _detached((now, fix, memory))
            links.detach()
        if step != 1:
            response = links.respond(now.request)
        if step:
            now = layer.advance(setting, fixed, now, response, correct)
        score = layer.score(setting, now, response)
        steps.append((response.directions, score.powers, score.rates))
        worth.append(score.value.detach()[:, 0].nan_to_num(-torch.inf))
        bests.append(worth[-1].maximum(bests[-1]) if step else worth[-1])
        if 0 < patience <= step:
            rising = bests[-1] - bests[-1 - patience] > plan.tolerance * score.scale.detach()[:, 0]
            layers = layers.where(rising, layers.clamp(max=step))
            if (layers <= step).all():
                break

    directions, powers, achieved = (torch.stack(each) for each in zip(*steps, strict=True))
    samples = torch.arange(len(system), device=system.device)
    reached = torch.arange(len(steps), device=system.device)[:, None].minimum(layers), samples
    achieved, ranking = achieved[reached].double(), torch.stack(worth)[reached]
    if plan.general is None:
        ranking = rates.utility_of_rates(system, utility, achieved.detach()).nan_to_num(-torch.inf)
    best = ranking.argmax(0), samples
    beams = directions[best] * powers[best].sqrt().view(*directions.shape[1:4], 1)
    return Part(_finished(system, beams.to(torch.complex128).view(system.beam_shape)), achieved, layers)


def _run_compiled(plan: Plan, system: System, setting: layer.Setting, weights: tuple[Tensor, ...]) -> Part:
    caution = 0.3 * math.exp(2 * plan.start.tolist()[0])
    found = _compiled().run(
        system,
        setting,
        weights,
        caution,
        plan.depth,
        _patience(plan, setting),
        plan.tolerance,
        plan.threads,
    )
    beams, achieved, layers = map(
        torch.from_numpy, (found.beams.reshape(system.beam_shape), found.rates, found.layers)
    )
    history = torch.from_numpy(found.values) if isinstance(setting.demand, Percentile) else None
    if found.exact.size and found.exact.sum(1).min() > 0:
        return Part(beams, achieved, layers, history, torch.from_numpy(found.exact))
    return Part(_finished(system, beams), achieved, layers, history)


@cache
def _compiled() -> ModuleType:
    """It loads on first use, since Numba takes a second to import."""
    with clock.paused():
        from torchpct.learned.duality import compiled
    return compiled


def _patience(plan: Plan, setting: layer.Setting) -> int:
    """The layers over which a sample's gain is measured. Multipliers that are carried make it less even."""
    if not plan.tolerance:
        return 0
    return 12 if isinstance(setting.demand, Percentile) else 20 if setting.budgets is None else 40


def _tracked(system: System, *weights: Tensor) -> bool:
    """`derivatives.tracked`, without its slow walk through everything that a system holds."""
    wanted = torch.is_grad_enabled() and (system.requires_grad or any(each.requires_grad for each in weights))
    return wanted or derivatives.tracked() or torch.jit.is_tracing()


def _detached(tree: Any) -> Any:
    if isinstance(tree, tuple):
        return tuple.__new__(type(tree), map(_detached, tree))
    return tree.detach() if isinstance(tree, Tensor) else tree


def _finished(system: System, beams: Tensor) -> Tensor:
    """Beams exactly within the budgets. Samples with gains beyond single precision get the matched filter."""
    size = torch.view_as_real(beams.detach()).abs().flatten(1).sum(1)
    lost = (~size.isfinite() | (size < 1e-9)).nonzero()[:, 0]
    return system.power.fit_budgets(
        beams.index_copy(0, lost, matched_filter(system[lost])) if len(lost) else beams
    )
