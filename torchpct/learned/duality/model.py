"""The duality network: layers of `layer.py`, for beamforming or power control."""

import math
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchpct._support import checks, clock, derivatives
from torchpct.errors import InputError
from torchpct.learned.duality import layer
from torchpct.learned.duality.controller import Controller, Corrections
from torchpct.learned.duality.demand import Percentile
from torchpct.learned.duality.links import BeamLinks, PowerLinks
from torchpct.learned.duality.posing import Opaque, has_graph, pose
from torchpct.learned.model import Layered, Problem, Trace, values
from torchpct.network.system import System
from torchpct.solution import Status
from torchpct.solvers.method import Feature
from torchpct.solvers.starts import matched_filter
from torchpct.utilities import Utility

HANDLES = frozenset(
    {
        *(Feature.BEAMS, Feature.POWERS, Feature.BANDS, Feature.STREAMS, Feature.BUDGETS, Feature.ERROR),
        *(Feature.UPLINK, Feature.CLUSTERS, Feature.GAP, Feature.SELF_INTERFERENCE, Feature.SHARED_BUDGETS),
    }
)
# A sample has settled once this many layers raise its utility by less than the tolerance.
PATIENCE, TOLERANCE = 8, 5e-5
# PyTorch takes blocks of about this many channel entries, whose temporaries stay in the CPU's cache.
_BLOCK_ENTRIES = 2**20
# Gradients through many nearly converged layers explode, so `truncate` cuts them there.
_FIRST_CUT, _CUT_EVERY = 14, 7


class _Stop(NamedTuple):
    """The most layers, and when a sample has settled. With no patience, none does."""

    depth: int
    patience: int
    tolerance: float


class _Part(NamedTuple):
    """Some samples' best beams, each step's rates [step, S, G], and the layers that each ran.

    `history` and `exact` are as in a `Trace`.
    """

    beams: Tensor
    rates: Tensor
    layers: Tensor
    history: Tensor | None = None
    exact: Tensor | None = None


class Duality(Layered):
    """A model of duality layers, with no convex solve. Each sample keeps its best layer's answer.

    They work in the precision of their weights, which is single unless converted. Where no derivative
    is wanted, single precision on a CPU runs compiled.

    Args:
        layers: the most that run by default: a sample stops once it has settled. They share their weights,
            so any number can run.
        width: of the controllers, a multiple of 4.
        power_control: True or False refuses the other kind of network, as trained weights should.
        truncate: cut the gradient every 7 layers from the 14th, as `torchpct fit` does. Training of
            deep stacks is then steadier, but the gradient is no longer the derivative.
        general: False gives the layers of checkpoint format 1. They all run, take one link for each user,
            and steer by SLqP's optimality conditions whatever the utility.
    """

    def __init__(
        self,
        layers: int = 32,
        width: int = 32,
        *,
        power_control: bool | None = None,
        truncate: bool = False,
        general: bool = True,
    ) -> None:
        super().__init__()
        self.layers, self.width = checks.whole("layers", layers, 1), checks.whole("width", width, 4)
        if width % 4:
            raise InputError(f"width must be a multiple of 4, not {width}.")
        self.power_control, self.truncate = power_control, truncate
        self.controller = Controller(layer.PERCENTILE_FEATURES, width)
        self.start = nn.Parameter(torch.zeros(4))
        self.general = Controller(layer.GRADIENT_FEATURES, width) if general else None

    def generalise(self) -> None:
        """Give layers of format 1 a controller for other problems, which begins as a copy of their own."""
        if self.general is None:
            weights = self.controller.state_dict()
            added = layer.GRADIENT_FEATURES - layer.PERCENTILE_FEATURES
            weights["sense.weight"] = nn.functional.pad(weights["sense.weight"], (0, added))
            self.general = Controller(layer.GRADIENT_FEATURES, self.width).to(self.start)
            self.general.load_state_dict(weights)

    @property
    def handles(self) -> frozenset[Feature]:
        return frozenset({Feature.BEAMS, Feature.POWERS}) if self.general is None else HANDLES

    def check(self, system: System) -> None:
        super().check(system)
        if self.power_control not in (None, system.gains is not None):
            made, given = ("power control", "beamforming")[:: 1 if self.power_control else -1]
            raise InputError(
                f"This network is for {made}, and these channels are for {given}: use a network for {given}."
            )
        if self.start.dtype not in (torch.float32, torch.float64):
            raise InputError(f"Duality layers cannot work in {self.start.dtype}: convert them with .float().")

    def gaps(self, system: System, utility: Utility) -> list[str]:
        steered = self.general is not None and has_graph(system, utility)
        return self.coverage.gaps(system, None if steered else utility)

    def extra_repr(self) -> str:
        return f"layers={self.layers}, width={self.width}"

    def step_parameters(self) -> dict[str, float]:
        found = {}
        for prefix, controller in (("", self.controller), ("general_", self.general)):
            if controller is not None:
                means = controller.act_bias.detach().mean(0).tolist()
                found |= {prefix + name: mean for name, mean in zip(Corrections._fields, means, strict=True)}
        return found

    def trace(self, problem: Problem, iterations: int | None = None) -> Trace:
        system, utility, began = problem.system, problem.utility, clock.now()
        self.check(system)
        if utility._counts_power:
            raise InputError("Duality layers only know utilities of the rates. For least_power, use auto.")
        tolerance = problem.tolerance
        if tolerance is None:
            tolerance = TOLERANCE if iterations is None else 0
        settles = tolerance > 0 and self.general is not None and not (self.truncate and self.training)
        stop = _Stop(self.layers if iterations is None else iterations, PATIENCE * settles, tolerance)
        threads = problem.settings.threads or torch.get_num_threads()
        if utility._uses_cells and self.general is not None and (system.cells != system.cells[:1]).any():
            # The utility's graph depends on the cells.
            kinds = system.cells.unique(dim=0, return_inverse=True)[1]
            rows = kinds.argsort(stable=True)
            parts = [
                self._run(system[some], utility, stop, threads)
                for some in rows.split(kinds.bincount().tolist())
            ]
            part = _joined(parts, rows.argsort())
        else:
            part = self._run(system, utility, stop, threads)
        status = torch.full((len(system),), Status.DONE._code, device=system.device)
        # The layers of all samples run in turn, so each is given an even share of the time.
        work = np.minimum(part.layers.numpy(force=True), np.arange(len(part.rates))[:, None]).sum(1) + len(
            system
        )
        times = (began + (clock.now() - began) / work[-1] * work).tolist()
        return Trace(
            part.beams,
            part.rates,
            times,
            status,
            iterations=part.layers,
            history=part.history,
            exact=part.exact,
        )

    def _run(self, system: System, utility: Utility, stop: _Stop, threads: int) -> _Part:
        start = self.start
        setting = pose(system, utility, start, self.general is None)
        controller: Any = self.controller if isinstance(setting.demand, Percentile) else self.general
        tracked = derivatives.tracked(system, start, list(controller.parameters())) or torch.jit.is_tracing()
        opaque = isinstance(setting.demand, Opaque)
        # Layers of format 1 can pick their best by a utility that they do not steer by.
        steered = self.general is not None or (utility._plain_count(setting.users) and system.offset is None)
        if (
            steered
            and not (tracked or opaque)
            and start.dtype == torch.float32
            and system.device.type == "cpu"
        ):
            return _run_compiled(system, setting, controller, stop, threads)

        size = len(system)
        if system.device.type == "cpu":
            size = max(1, _BLOCK_ENTRIES // system.coupling[0].numel())
        if len(system) > size:
            blocks = (system[at : at + size] for at in range(0, len(system), size))
            return _joined([self._run(block, utility, stop, threads) for block in blocks], slice(None))
        # SINRs span too many decades for half precision, which has no complex products either.
        with torch.autocast(system.device.type, enabled=False):
            part = self._run_in_pytorch(system, utility, setting, controller, stop)
        if opaque and not self.truncate:
            message = (
                f"Duality layers have no derivative for {utility}, whose own gradient steers them: "
                "write it with the package's utilities, or train with Duality(truncate=True)."
            )
            sources = system, start, list(controller.parameters())
            return part._replace(beams=derivatives.undefined(part.beams, sources, message))
        return part

    def _run_in_pytorch(
        self, system: System, utility: Utility, setting: layer.Setting, controller: Controller, stop: _Stop
    ) -> _Part:
        links = (BeamLinks if system.gains is None else PowerLinks)(system, self.start.dtype)
        strengths = links.begin(0.3 * (2 * self.start[0]).exp(), self.general is not None)
        fixed, now = layer.begin(setting, strengths)
        memory: Tensor | None = None

        def correct(*arguments: Any) -> Corrections:
            nonlocal memory
            fix, memory = controller(step - 1, memory, *arguments)
            return fix

        steps, worth, bests = [], [], []
        layers = torch.full((len(system),), stop.depth, device=system.device)
        for step in range(stop.depth + 1):
            if self.truncate and step > _FIRST_CUT and step % _CUT_EVERY == 1:
                now, memory = _detached((now, memory))
                links.detach()
            if step != 1:
                response = links.respond(now.request)
            if step:
                now = layer.advance(setting, fixed, now, response, correct)
            score = layer.score(setting, now, response)
            steps.append((response.directions, score.powers, score.rates))
            worth.append(score.value.detach()[:, 0].nan_to_num(-torch.inf))
            bests.append(worth[-1].maximum(bests[-1]) if step else worth[-1])
            if 0 < stop.patience <= step:
                rising = bests[-1] - bests[-1 - stop.patience] > stop.tolerance * score.scale.detach()[:, 0]
                layers = layers.where(rising, layers.clamp(max=step))
                if (layers <= step).all():
                    break

        directions, powers, achieved = (torch.stack(each) for each in zip(*steps, strict=True))
        samples = torch.arange(len(system), device=system.device)
        reached = torch.arange(len(steps), device=system.device)[:, None].minimum(layers), samples
        achieved, ranking = achieved[reached].double(), torch.stack(worth)[reached]
        if self.general is None:
            ranking = values(system, utility, achieved.detach()).nan_to_num(-torch.inf)
        best = ranking.argmax(0), samples
        beams = directions[best] * powers[best].sqrt().view(*directions.shape[1:4], 1)
        return _Part(_finished(system, beams.to(torch.complex128).view(system.beam_shape)), achieved, layers)


def _run_compiled(
    system: System, setting: layer.Setting, controller: Controller, stop: _Stop, threads: int
) -> _Part:
    caution = 0.3 * math.exp(2 * setting.start[0].item())
    beams, rates, bests, layers, exact = _compiled().run(system, setting, controller, caution, *stop, threads)
    reached = np.arange(len(system)), np.minimum(np.arange(layers.max() + 1)[:, None], layers)
    history = torch.from_numpy(bests[reached]) if isinstance(setting.demand, Percentile) else None
    beams, rates = torch.from_numpy(beams.reshape(system.beam_shape)), rates[reached].astype(float)
    part = _Part(beams, torch.from_numpy(rates), torch.from_numpy(layers), history)
    if exact.size and exact.sum(1).min() > 0:
        return part._replace(exact=torch.from_numpy(exact))
    return part._replace(beams=_finished(system, beams))


def _compiled() -> ModuleType:
    """It loads on first use, since Numba takes a second to import."""
    with clock.paused():
        from torchpct.learned.duality import compiled
    return compiled


def _detached(tree: Any) -> Any:
    if isinstance(tree, tuple):
        return tuple.__new__(type(tree), map(_detached, tree))
    return tree.detach() if isinstance(tree, Tensor) else tree


def _joined(parts: list[_Part], order: Tensor | slice) -> _Part:
    """One part of several, in this order of their samples. One that ended early repeats its last rates."""
    steps = torch.arange(max(len(part.rates) for part in parts), device=parts[0].layers.device)
    return _Part(
        torch.cat([part.beams for part in parts])[order],
        torch.cat([part.rates[steps.clamp(max=len(part.rates) - 1)] for part in parts], 1)[:, order],
        torch.cat([part.layers for part in parts])[order],
    )


def _finished(system: System, beams: Tensor) -> Tensor:
    """Beams exactly within the budgets. Samples with gains beyond single precision get the matched filter."""
    size = torch.view_as_real(beams.detach()).abs().flatten(1).sum(1)
    lost = (~size.isfinite() | (size < 1e-9)).nonzero()[:, 0]
    return system.fit_budgets(beams.index_copy(0, lost, matched_filter(system[lost])) if len(lost) else beams)
