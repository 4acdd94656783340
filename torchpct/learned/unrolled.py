"""The unrolled network: a trainable start, then exact V-updates with learned steps."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchpct._support import checks, clock
from torchpct.errors import InputError, ModelWarning
from torchpct.learned.duality import Duality
from torchpct.learned.duality.links import BeamLinks, Request, unit
from torchpct.learned.duality.rows import Partition
from torchpct.learned.model import Layered, Problem, Trace, costs, is_layered, single_step, trace
from torchpct.learned.steps.controller import StepController
from torchpct.learned.steps.guide import Guide
from torchpct.network.features import EVERY_PROBLEM, Feature
from torchpct.network.system import System
from torchpct.solution import Status
from torchpct.solvers import classic, models
from torchpct.solvers.initialisers import matched_filter
from torchpct.solvers.step import State, Step, check_algorithm
from torchpct.updates.interface import Settings
from torchpct.utilities import Utility


class ScalarStart(Layered):
    """The matched filter, moved by three scalars that are 0 before training.

    `nulling` turns each beam towards regularised zero-forcing, whose loading is exp(`loading`).
    `inversion` shares a cell's power in proportion to strength^(−inversion).
    """

    def __init__(self) -> None:
        super().__init__()
        self.nulling, self.loading, self.inversion = (nn.Parameter(torch.zeros(())) for _ in range(3))

    @property
    def handles(self) -> frozenset[Feature]:
        return frozenset({Feature.BEAMS})

    def trace(self, problem: Problem, iterations: int | None = None) -> Trace:
        self.check(system := problem.system)
        plain, links = matched_filter(system)[:, 0, :, 0], BeamLinks(system, torch.float64)
        receivers = unit((system.direct * plain[:, None, :, None]).sum(4).conj_physical())
        strengths, cells = links.begin_with(receivers) + 1e-20, Partition(system.serving, system.transmitters)
        even = 1 / cells.spread(cells.total(torch.ones_like(strengths)))
        request = Request(even, self.loading.exp() + 0 * even, even, 0 * even, 0 * even, None)
        nulled = links.respond(request).directions[:, 0]
        shares = (-self.inversion * strengths.log()).exp()
        shares = shares / cells.spread(cells.total(shares))
        beams = unit(unit(plain).lerp(nulled, self.nulling.to(plain)))
        return single_step(system, (beams * shares.sqrt()[..., None])[:, None, :, None])


class Unrolled(Layered):
    """A model of `layers` exact V-updates with trainable steps. Untrained, they are the classic algorithm's.

    Args:
        algorithm: "mqft" or "wmse", or for power control also "qft" or "lft".
        layers: the number of V-updates.
        start: the model that comes before them, and is trained with them. None is the matched filter,
            which for power control is full power.
        width: of the controller that chooses each link's step, a multiple of 4. With 0 there is none, and
            each layer has the two scalars of `Step` instead.
        backend: what solves the V-updates, "native" or "cvxpylayers".
    """

    def __init__(
        self,
        algorithm: str = "mqft",
        layers: int = 3,
        start: models.Model | None = None,
        *,
        width: int = 32,
        backend: str = "native",
    ) -> None:
        super().__init__()
        if start is not None:
            models.check_model(start, "start")
        self.algorithm, self.backend = check_algorithm(algorithm), Settings(backend).backend
        self.layers, self.width = checks.whole("layers", layers, 1), checks.whole("width", width, 0)
        if width % 4:
            raise InputError(f"The width of the steps' controller must be a multiple of 4, not {width}.")
        self.start, self.controller = start, StepController(width) if width else None
        self.steps = nn.ModuleList(Step(algorithm, True) for _ in range(0 if width else layers))

    @property
    def handles(self) -> frozenset[Feature]:
        return EVERY_PROBLEM & getattr(classic, self.algorithm).handles

    def gaps(self, system: System, utility: Utility) -> list[str]:
        # A controller sees a utility only through its multipliers, so training on several covers others.
        varied = (
            self.controller is not None and self.coverage.utilities and "percentile" in self.coverage.ranges
        )
        return self.coverage.gaps(system, None if varied else utility)

    def extra_repr(self) -> str:
        return f"{self.algorithm!r}, layers={self.layers}, width={self.width}, backend={self.backend!r}"

    def trace(self, problem: Problem, iterations: int | None = None) -> Trace:
        depth = self.layers if iterations is None else iterations
        if depth > self.layers:
            raise InputError(
                f"This network has {self.layers} V-updates, not {iterations}: "
                "ask for fewer iterations, or use auto to go on to convergence."
            )
        system, utility, settings = problem.system, problem.utility, problem.settings
        self.check(system)
        # The reference back end runs if either the model or its caller asks for it.
        settings = settings if self.backend == "native" else replace(settings, backend=self.backend)
        state = State.at(
            system, utility, models.made_feasible(system, utility, self._begin(problem), settings)
        )
        achieved, times, path = [state.rates(system)], [clock.now()], [state.beams]
        stalled = ~state.solved
        guide = None if self.controller is None else Guide(self.controller, system, utility, state)
        for layer in range(depth):
            if guide is None:
                step = self.steps[layer]
                overshoots = (state.streak > 0) & bool(step.extrapolation or step.receiver_step)
                state = step(system, utility, state, settings)
            else:
                state = guide.step(self.algorithm, state, settings, last=layer + 1 == depth)
                overshoots = guide.moved
            # A step that overshoots can leave the V-update no feasible point. It is rejected, not stalled.
            stalled = ~state.solved & (state.streak == 0) & ~overshoots
            achieved.append(state.rates(system))
            path.append(state.beams)
            times.append(clock.now())
        status = models.verdict(system, state.beams)
        status = status.masked_fill(stalled & (status == Status.DONE._code), Status.STALLED._code)
        passed = Trace(state.beams, torch.stack(achieved), times, status, costs=costs(system, path))
        return passed._replace(steps=guide.outputs, tried=torch.stack(guide.tried)) if guide else passed

    def _begin(self, problem: Problem) -> Tensor:
        """The start's beams. One that cannot keep floors or constraints runs without them."""
        system = problem.system
        if self.start is None or (isinstance(self.start, Duality) and problem.utility._counts_power):
            return matched_filter(system)
        if is_layered(self.start):
            if Feature.CONSTRAINTS not in self.start.handles:
                system = system.with_power(cones=None, cone_entries=None)
            if Feature.FLOORS not in self.start.handles:
                system = system.with_rate(floors=None)
            feature, on_gains = self.start.misfit(system), system.power_control
            if isinstance(self.start, Duality) and self.start.power_control not in (None, on_gains):
                feature = Feature.POWERS if on_gains else Feature.BEAMS
            if feature:
                warnings.warn(
                    f"This network's start cannot handle {feature.value}, so its V-updates begin at the "
                    "matched filter. unrolled-plain was trained for that.",
                    ModelWarning,
                    stacklevel=2,
                )
                return matched_filter(system)
        return trace(self.start, problem._replace(system=system)).beams
