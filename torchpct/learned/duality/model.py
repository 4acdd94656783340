"""The duality network: layers of `layer.py`, for beamforming or power control."""

import torch
from torch import nn

from torchpct._support import checks, clock, derivatives
from torchpct.baselines import greedy
from torchpct.errors import InputError
from torchpct.learned.duality import layer
from torchpct.learned.duality.controller import Controller, Corrections
from torchpct.learned.duality.posing import has_graph
from torchpct.learned.duality.running import Part, Plan, joined, run
from torchpct.learned.model import Layered, Problem, Trace
from torchpct.network import rates
from torchpct.network.algebra import abs2
from torchpct.network.features import Feature
from torchpct.network.system import System
from torchpct.solution import Status
from torchpct.solvers.run import paced
from torchpct.utilities import Utility

HANDLES = frozenset(
    {
        *(Feature.BEAMS, Feature.POWERS, Feature.BANDS, Feature.STREAMS, Feature.BUDGETS, Feature.ERROR),
        *(Feature.UPLINK, Feature.CLUSTERS, Feature.GAP, Feature.SELF_INTERFERENCE, Feature.SHARED_BUDGETS),
    }
)
# Layers of power control cost a third as much, so they go on for longer.
_TOLERANCE, _POWER_TOLERANCE = 1e-4, 1e-5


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
        if self.power_control not in (None, system.power_control):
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
        found: dict[str, float] = {}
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
            usual = _TOLERANCE if not system.power_control else _POWER_TOLERANCE
            tolerance = usual if iterations is None else 0
        finishes = self.general is not None and not (self.truncate and self.training)
        plan = Plan(
            self.start,
            self.controller,
            self.general,
            self.truncate,
            self.layers if iterations is None else iterations,
            tolerance if finishes else 0,
            problem.settings.threads or torch.get_num_threads(),
        )
        part = run(plan, system, utility)
        if finishes and problem.thorough and system.power_control:
            part = _with_selection(plan, system, utility, part)

        times, status = (
            paced(began, clock.now(), part.layers),
            torch.full_like(part.layers, Status.DONE._code),
        )
        return Trace(
            part.beams,
            part.rates,
            times,
            status,
            iterations=part.layers,
            history=part.history,
            exact=part.exact,
        )


def _with_selection(plan: Plan, system: System, utility: Utility, part: Part) -> Part:
    """Run again from greedy on/off powers where it may pay to serve only some users, and keep the better.

    Such peaks are many, and steps from even powers seldom find the highest.
    """
    rows = derivatives.constant("A start", greedy.rewards_selection, system, utility).nonzero()[:, 0]
    if not len(rows):
        return part
    some = system[rows]
    first = abs2(derivatives.constant("A start", greedy.start, some, utility)).flatten(1)
    second = run(plan, some, utility, first)
    wins = rates.utility_of_beams(some, utility, second.beams) > rates.utility_of_beams(
        some, utility, part.beams[rows]
    )
    order = torch.arange(len(system), device=system.device)
    return joined([part, second], order.index_copy(0, rows[wins], len(system) + wins.nonzero()[:, 0]))
