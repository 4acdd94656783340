"""The duality network: layers of `layer.py`, for beamforming or power control."""

from typing import Any

import torch
from torch import Tensor, nn

from torchpct._support import checks, clock
from torchpct.errors import InputError
from torchpct.learned import layer
from torchpct.learned.controller import Controller, Corrections
from torchpct.learned.links import BeamLinks, Links, PowerLinks
from torchpct.learned.model import Model, Trace, values
from torchpct.network.system import System
from torchpct.solvers.starts import matched_filter
from torchpct.updates.interface import Settings
from torchpct.utilities import SLqP, Utility

# Samples go through in blocks of about this many channel entries, whose temporaries stay in the CPU's cache.
_BLOCK_ENTRIES = 2**20
# Gradients through many nearly converged layers explode, so training cuts them there.
_FIRST_CUT, _CUT_EVERY = 14, 7


class DualityNetwork(Model):
    """Duality layers, which keep the best layer's answer for each sample.

    They work in the precision of their weights, which is single unless converted.
    The layers steer by SLqP's optimality conditions. Any other utility enters only through training
    and the choice of the best layer.

    Args:
        layers: how many run by default. They share their weights, so any number can run.
        width: of the controller, a multiple of 4.
        power_control: whether it is for power control, not beamforming.
    """

    def __init__(self, layers: int, width: int, power_control: bool = False) -> None:
        super().__init__()
        self.layers, self.width = checks.whole("layers", layers, 1), checks.whole("width", width, 4)
        if width % 4:
            raise InputError(f"width must be a multiple of 4, not {width}.")
        self.power_control = power_control
        self.controller = Controller(width)
        self.start = nn.Parameter(torch.zeros(4))

    @property
    def design(self) -> dict[str, Any]:
        kind = "power" if self.power_control else "duality"
        return {"kind": kind, "layers": self.layers, "width": self.width}

    def step_parameters(self) -> dict[str, float]:
        means = self.controller.act_bias.detach().mean(0)
        return dict(zip(Corrections._fields, means.tolist(), strict=True))

    def forward(
        self, system: System, utility: Utility, settings: Settings, iterations: int | None = None
    ) -> Trace:
        depth, began = self.layers if iterations is None else iterations, clock.now()
        size = len(system)
        if system.device.type == "cpu":
            size = max(1, _BLOCK_ENTRIES // system.coupling[0].numel())
        # SINRs span too many decades for half precision, which has no complex products either.
        with torch.autocast(system.device.type, enabled=False):
            blocks = [self._run(system[at : at + size], utility, depth) for at in range(0, len(system), size)]
        beams, achieved, seconds = zip(*blocks, strict=True)
        times = [began + sum(step) for step in zip(*seconds, strict=True)]
        stalled = torch.zeros(len(system), dtype=torch.bool, device=system.device)
        return Trace(
            system.fit_budgets(_rescue(system, torch.cat(beams))), torch.cat(achieved, 1), times, stalled
        )

    def _run(self, system: System, utility: Utility, depth: int) -> tuple[Tensor, Tensor, list[float]]:
        """The best beams, each step's rates, and the seconds up to each step."""
        began, users = clock.now(), system.serving.shape[1]
        count = utility._plain_count(users) or SLqP(percentile=25).count_for(users)
        links = (PowerLinks if self.power_control else BeamLinks)(system, self.start.dtype)
        problem, now = self._begin(links, count)
        past = layer.Past.still(now)

        response = problem.links.respond(now.receivers, now.uplink, now.prices, now.forecast)
        steps = [(response.directions, now.powers, layer.user_rates(response, now.powers))]
        seconds = [clock.now() - began]
        for index in range(depth):
            if self.training and index >= _FIRST_CUT and index % _CUT_EVERY == 0:
                now, past = layer.Variables(*map(Tensor.detach, now)), past.detach()
            if index:
                response = problem.links.respond(now.receivers, now.uplink, now.prices, now.forecast)
            now, past = layer.advance(self.controller, index, problem, now, past, response)
            steps.append((response.directions, now.powers, layer.user_rates(response, now.powers)))
            seconds.append(clock.now() - began)

        directions, powers, achieved = (torch.stack(each) for each in zip(*steps, strict=True))
        achieved = achieved.double()
        best = values(system, utility, achieved.detach()).nan_to_num(-torch.inf).argmax(0)
        chosen = best, torch.arange(len(system), device=system.device)
        beams = directions[chosen] * powers[chosen].sqrt()[..., None]
        return beams.to(torch.complex128)[:, None, :, None], achieved, seconds

    def _begin(self, links: Links, count: int) -> tuple[layer.Problem, layer.Variables]:
        """Start from receivers that shun the other cells, and powers that partly invert the channels."""
        caution, uplink_slope, power_slope, price_slope = self.start
        receivers = links.first_receivers(0.3 * (2 * caution).exp())
        strengths = links.strengths(receivers)
        problem = layer.Problem.of(links, count, strengths)
        weakness = -(strengths + problem.padding).log()
        uplink = (weakness * (1 + uplink_slope)).softmax(1).clamp(min=1e-14)
        powers = (weakness * (0.5 + power_slope)).softmax(1).clamp(min=1e-14)
        loads = links.total(powers)
        powers = powers / (loads.amax(1, keepdim=True) if self.power_control else links.spread(loads))
        prices = layer.shares((links.total(uplink) + 1e-14) ** (1 + price_slope))
        return problem, layer.Variables(powers, uplink, prices, receivers, powers)


def _rescue(system: System, beams: Tensor) -> Tensor:
    """Give the matched filter to samples whose gains are beyond single precision."""
    size = torch.view_as_real(beams.detach()).abs().flatten(1).sum(1)
    lost = (~size.isfinite() | (size < 1e-9)).nonzero()[:, 0]
    return beams.index_copy(0, lost, matched_filter(system[lost])) if len(lost) else beams
