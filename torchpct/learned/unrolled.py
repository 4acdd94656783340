"""The unrolled network: a trainable start, then the solvers' own step with trainable parameters."""

from dataclasses import replace

import torch
from torch import nn

from torchpct._support import checks, clock
from torchpct.errors import InputError
from torchpct.learned.links import BeamLinks, unit
from torchpct.learned.model import Layered, Problem, Trace, costs, is_layered, single_step, trace
from torchpct.network.system import System
from torchpct.solution import Status
from torchpct.solvers import classic, models
from torchpct.solvers.method import EVERY_PROBLEM, Feature
from torchpct.solvers.starts import matched_filter
from torchpct.solvers.step import State, Step
from torchpct.updates.interface import Settings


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

    def check(self, system: System) -> None:
        if feature := self.misfit(system):
            raise InputError(
                f"The start scalars cannot handle {feature.value}: use the start matched-filter."
            )

    def trace(self, problem: Problem, iterations: int | None = None) -> Trace:
        self.check(system := problem.system)
        plain, links = matched_filter(system)[:, 0, :, 0], BeamLinks(system, torch.float64)
        receivers = links.matched_receivers(plain)
        strengths = links.strengths(receivers) + 1e-20
        even = 1 / links.spread(links.cell_sizes)
        prices = self.loading.exp().expand_as(links.cell_sizes)
        nulled = links.respond(receivers, even, prices, even).directions
        shares = (-self.inversion * strengths.log()).exp()
        shares = shares / links.spread(links.total(shares))
        beams = unit(unit(plain, 2).lerp(nulled, self.nulling.to(plain)), 2)
        return single_step(system, (beams * shares.sqrt()[..., None])[:, None, :, None])


class Unrolled(Layered):
    """A model of `layers` exact V-updates with trainable steps. Untrained, they are the classic algorithm's.

    Args:
        algorithm: "mqft" or "wmse", or for power control also "qft" or "lft".
        layers: the number of V-updates.
        start: the model that comes before them, and is trained with them. None is the matched filter,
            which for power control is full power.
        backend: what solves the V-updates, "native" or "cvxpylayers".
    """

    def __init__(
        self,
        algorithm: str = "mqft",
        layers: int = 3,
        start: models.Model | None = None,
        *,
        backend: str = "native",
    ) -> None:
        super().__init__()
        if start is not None:
            models.check_model(start, "start")
        self.algorithm, self.start, self.backend = algorithm, start, Settings(backend).backend
        self.steps = nn.ModuleList(Step(algorithm, True) for _ in range(checks.whole("layers", layers, 1)))

    @property
    def handles(self) -> frozenset[Feature]:
        start = self.start.handles if isinstance(self.start, Layered) else EVERY_PROBLEM
        return (start | {Feature.CONSTRAINTS}) & getattr(classic, self.algorithm).handles

    def check(self, system: System) -> None:
        if is_layered(self.start):
            self.start.check(system.unconstrained())
        super().check(system)

    def extra_repr(self) -> str:
        return f"{self.algorithm!r}, backend={self.backend!r}"

    def trace(self, problem: Problem, iterations: int | None = None) -> Trace:
        if iterations is not None and iterations > len(self.steps):
            raise InputError(
                f"This network has {len(self.steps)} V-updates, not {iterations}: "
                "ask for fewer iterations, or use auto to go on to convergence."
            )
        system, utility, settings, _ = problem
        self.check(system)
        # The reference back end runs if either the model or its caller asks for it.
        settings = settings if self.backend == "native" else replace(settings, backend=self.backend)
        # A start that cannot keep the constraints runs without them, and is then moved into them.
        blind = is_layered(self.start) and Feature.CONSTRAINTS not in self.start.handles
        opening = problem._replace(system=system.unconstrained()) if blind else problem
        beams = matched_filter(system) if self.start is None else trace(self.start, opening).beams
        state = State.at(system, utility, models.made_feasible(system, utility, beams, settings))
        achieved, times, path = [state.rates(system)], [clock.now()], [state.beams]
        stalled = ~state.solved
        for step in list(self.steps)[:iterations]:
            # A step that overshoots can leave the V-update no feasible point. It is rejected, not stalled.
            overshoots = (state.streak > 0) & bool(step.extrapolation or step.receiver_step)
            state = step(system, utility, state, settings)
            stalled = ~state.solved & (state.streak == 0) & ~overshoots
            achieved.append(state.rates(system))
            path.append(state.beams)
            times.append(clock.now())
        status = models.verdict(system, state.beams)
        status = status.masked_fill(stalled & (status == Status.DONE._code), Status.STALLED._code)
        return Trace(state.beams, torch.stack(achieved), times, status, costs=costs(system, path))
