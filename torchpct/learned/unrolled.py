"""The unrolled network: a trainable start, then the solvers' own step with trainable parameters."""

from typing import Any

import torch
from torch import Tensor, nn

from torchpct._support import checks, clock
from torchpct.errors import InputError
from torchpct.learned.duality import DualityNetwork
from torchpct.learned.links import BeamLinks, unit
from torchpct.learned.model import Model, Trace
from torchpct.network.system import System
from torchpct.solvers.starts import matched_filter
from torchpct.solvers.step import State, Step
from torchpct.updates.interface import Settings
from torchpct.utilities import Utility


class ScalarStart(nn.Module):
    """The matched filter, moved by three scalars that are 0 before training.

    `nulling` turns each beam towards regularised zero-forcing, whose loading is exp(`loading`).
    `inversion` shares a cell's power in proportion to strength^(−inversion).
    """

    def __init__(self) -> None:
        super().__init__()
        self.nulling, self.loading, self.inversion = (nn.Parameter(torch.zeros(())) for _ in range(3))

    def forward(self, system: System) -> Tensor:
        """Beams [S, 1, K, 1, M]."""
        plain, links = matched_filter(system)[:, 0, :, 0], BeamLinks(system, torch.float64)
        receivers = links.matched_receivers(plain)
        strengths = links.strengths(receivers) + 1e-20
        even = 1 / links.spread(links.cell_sizes)
        prices = self.loading.exp().expand_as(links.cell_sizes)
        nulled = links.respond(receivers, even, prices, even).directions
        shares = (-self.inversion * strengths.log()).exp()
        shares = shares / links.spread(links.total(shares))
        beams = unit(unit(plain, 2).lerp(nulled, self.nulling.to(plain)), 2)
        return (beams * shares.sqrt()[..., None])[:, None, :, None]


class UnrolledNetwork(Model):
    """`layers` exact V-updates. From the matched filter or untrained scalars, it is the classic algorithm.

    Args:
        algorithm: "mqft" or "wmse".
        layers: the number of V-updates.
        start: what comes before them. None is the matched filter.
    """

    power_control = False

    def __init__(self, algorithm: str, layers: int, start: ScalarStart | DualityNetwork | None) -> None:
        super().__init__()
        self.algorithm, self.start = algorithm, start
        self.steps = nn.ModuleList(Step(algorithm, True) for _ in range(checks.whole("layers", layers, 1)))

    @property
    def design(self) -> dict[str, Any]:
        design = {"kind": f"unrolled-{self.algorithm}", "layers": len(self.steps)}
        if isinstance(self.start, DualityNetwork):
            return design | {"start": "duality", "start_layers": self.start.layers, "width": self.start.width}
        return design | {"start": "matched-filter" if self.start is None else "scalars"}

    def step_parameters(self) -> dict[str, float]:
        return {name: value.item() for name, value in self.named_parameters() if not value.ndim}

    def forward(
        self, system: System, utility: Utility, settings: Settings, iterations: int | None = None
    ) -> Trace:
        if iterations is not None and iterations > len(self.steps):
            raise InputError(
                f"This network has {len(self.steps)} V-updates, not {iterations}: "
                "ask for fewer iterations, or use auto to go on to convergence."
            )
        state = self._begin(system, utility, settings)
        achieved, times = [state.rates(system)], [clock.now()]
        stalled = ~state.solved
        for step in list(self.steps)[:iterations]:
            # A step that overshoots can leave the V-update no feasible point. It is rejected, not stalled.
            overshoots = (state.streak > 0) & bool(step.extrapolation or step.receiver_step)
            state = step(system, utility, state, settings)
            stalled = ~state.solved & (state.streak == 0) & ~overshoots
            achieved.append(state.rates(system))
            times.append(clock.now())
        return Trace(state.beams, torch.stack(achieved), times, stalled)

    def _begin(self, system: System, utility: Utility, settings: Settings) -> State:
        if isinstance(self.start, DualityNetwork):
            beams = self.start(system, utility, settings).beams
        else:
            beams = matched_filter(system) if self.start is None else self.start(system)
        return State.at(system, utility, beams)
