"""`Duality`: the module that holds the weights of the duality layers, for beamforming or power control."""

import torch
from torch import nn

from torchpct._support import checks, clock, derivatives
from torchpct.baselines import greedy
from torchpct.errors import InputError
from torchpct.learned.duality import layer
from torchpct.learned.duality.controller import Controller, Corrections
from torchpct.learned.duality.features import FORMAT_1_HANDLES, HANDLES
from torchpct.learned.duality.forward_pass import RunOptions, concatenate, run, shortcut
from torchpct.learned.duality.setup import has_graph
from torchpct.learned.model import Layered, Problem, Trace
from torchpct.network import rates
from torchpct.network.algebra import abs2
from torchpct.network.features import Feature
from torchpct.network.system import System
from torchpct.solvers.method import Shortcut
from torchpct.solvers.run import step_times
from torchpct.utilities import Utility

# Layers of power control cost a third as much, so they go on for longer.
_TOLERANCE, _POWER_TOLERANCE = 1e-4, 1e-5


class Duality(Layered):
    """A model of duality layers, which need no convex solve. Each sample keeps the answer of its best layer.

    The layers work in the precision of their weights, which is single unless you convert them. Where no
    derivative is wanted, single precision on a CPU runs compiled.

    Args:
        layers: the most layers that run by default. A sample stops earlier once its utility stops rising.
            The layers share their weights, so any number of them can run.
        width: the size of each link's hidden state in the controllers, a multiple of 4.
        power_control: True or False refuses the other kind of network, as trained weights should.
            None takes both.
        truncate: cut the gradient every 7 layers from the 14th, as `torchpct fit` does. Training of
            deep stacks is then steadier, but the gradient is no longer the derivative.
        general: False gives the layers of checkpoint format 1. They never stop early, take one link for each
            user, and follow SLqP's optimality conditions whatever the utility.

    Attributes:
        controller: corrects the steps for plain SLqP up to the median, on a network whose features are all in
            `features.CLOSED_FORM_SLQP`. In format 1 it serves every problem.
        general: a second controller, not the flag above, for every other problem. It is None in format 1.
        start: four numbers that shape the start: the weight of leakage in the first receivers, and the
            exponents of the first dual uplink powers, powers and prices.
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
        self.controller = Controller(layer.SLQP_FEATURES, width)
        self.start = nn.Parameter(torch.zeros(4))
        self.general = Controller(layer.GRAPH_FEATURES, width) if general else None

    def generalise(self) -> None:
        """Give layers of format 1 the `general` controller, which begins as a copy of their own."""
        if self.general is None:
            weights = self.controller.state_dict()
            added = layer.GRAPH_FEATURES - layer.SLQP_FEATURES
            weights["sense.weight"] = nn.functional.pad(weights["sense.weight"], (0, added))
            self.general = Controller(layer.GRAPH_FEATURES, self.width).to(self.start)
            self.general.load_state_dict(weights)

    @property
    def handles(self) -> frozenset[Feature]:
        return FORMAT_1_HANDLES if self.general is None else HANDLES

    def check(self, system: System) -> None:
        """Refuse unsupported features, the other kind of network, and half precision."""
        if not system.features <= self.handles:
            super().check(system)
        if self.power_control not in (None, system.power_control):
            made, given = ("power control", "beamforming")[:: 1 if self.power_control else -1]
            raise InputError(
                f"This network is for {made}, and these channels are for {given}: use a network for {given}."
            )
        if self.start.dtype not in (torch.float32, torch.float64):
            raise InputError(f"Duality layers cannot work in {self.start.dtype}: convert them with .float().")

    def outside_training(self, system: System, utility: Utility) -> list[str]:
        any_utility = self.general is not None and has_graph(system, utility)
        return self.coverage.outside_training(system, None if any_utility else utility)

    def extra_repr(self) -> str:
        return f"layers={self.layers}, width={self.width}"

    def step_parameters(self) -> dict[str, float]:
        """The mean over layers of the bias of each of the `Corrections`, for the training log."""
        found: dict[str, float] = {}
        for prefix, controller in (("", self.controller), ("general_", self.general)):
            if controller is not None:
                means = controller.act_bias.detach().mean(0).tolist()
                found |= {prefix + name: mean for name, mean in zip(Corrections._fields, means, strict=True)}
        return found

    def trace(self, problem: Problem, iterations: int | None = None) -> Trace:
        """Run up to `layers` layers, or exactly `iterations` unless the problem gives a tolerance.

        Layers of format 1 never stop early, nor do those in training mode with `truncate`. Otherwise power
        control may also run from a greedy start, and keeps the better answer.
        """
        system, utility, began = problem.system, problem.utility, clock.now()
        options = self._run_options(problem, iterations)
        results = run(options, system, utility)
        if system.power_control and problem.greedy_start and self._may_stop:
            results = _with_greedy_start(options, system, utility, results)
        return results._replace(clock=step_times(began, clock.now(), results.iterations))

    def shortcut(self, problem: Problem, iterations: int | None = None) -> Shortcut | None:
        """The beams of `trace` for other channels, with the present weights. See `forward_pass.shortcut`."""
        return shortcut(self._run_options(problem, iterations), problem.system, problem.utility)

    @property
    def _may_stop(self) -> bool:
        return self.general is not None and not (self.truncate and self.training)

    def _run_options(self, problem: Problem, iterations: int | None) -> RunOptions:
        """How to run this problem, which is refused if the layers cannot."""
        self.check(problem.system)
        if problem.utility._subtracts_power:
            raise InputError("Duality layers only know utilities of the rates. For least_power, use auto.")
        tolerance = problem.tolerance
        if tolerance is None:
            default = _POWER_TOLERANCE if problem.system.power_control else _TOLERANCE
            tolerance = default if iterations is None else 0
        tolerance = tolerance if tolerance and self._may_stop else 0
        depth = self.layers if iterations is None else iterations
        model = self.start, self.controller, self.general, self.truncate
        return RunOptions(*model, depth, tolerance, problem.settings.threads, problem.keep_beams)


def _with_greedy_start(options: RunOptions, system: System, utility: Utility, results: Trace) -> Trace:
    """Run the layers again from greedy on/off powers, and keep each sample's better answer.

    Only samples whose utility may gain by serving some users alone run again. They have many local optima,
    and steps from even powers seldom find the best.
    """
    rows = derivatives.constant("A start", greedy.rewards_selection, system, utility).nonzero()[:, 0]
    if not len(rows):
        return results
    subset = system[rows]
    powers = abs2(derivatives.constant("A start", greedy.start, subset, utility)).flatten(1)
    second = run(options, subset, utility, powers)
    to_beat = rates.utility_of_beams(subset, utility, results.beams[rows])
    wins = rates.utility_of_beams(subset, utility, second.beams) > to_beat
    order = torch.arange(len(system), device=system.device)
    return concatenate([results, second], order.index_copy(0, rows[wins], len(system) + wins.nonzero()[:, 0]))
