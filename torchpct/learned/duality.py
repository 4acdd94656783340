"""The duality network: layers of `layer.py`, for beamforming or power control."""

import torch
from torch import Tensor, nn

from torchpct._support import checks, clock
from torchpct.errors import InputError
from torchpct.learned import layer
from torchpct.learned.controller import Controller, Corrections
from torchpct.learned.links import BeamLinks, Links, PowerLinks
from torchpct.learned.model import Layered, Problem, Trace, values
from torchpct.network.system import System
from torchpct.solution import Status
from torchpct.solvers.method import Feature
from torchpct.solvers.starts import matched_filter
from torchpct.utilities import SLqP, Utility

# Samples go through in blocks of about this many channel entries, whose temporaries stay in the CPU's cache.
_BLOCK_ENTRIES = 2**20
# Gradients through many nearly converged layers explode, so `truncate` cuts them there.
_FIRST_CUT, _CUT_EVERY = 14, 7


class Duality(Layered):
    """A model of duality layers, with no convex solve. Each sample keeps its best layer's answer.

    They work in the precision of their weights, which is single unless converted.
    The layers steer by SLqP's optimality conditions. Any other utility enters only through training
    and the choice of the best layer.

    Args:
        layers: how many run by default. They share their weights, so any number can run.
        width: of the controller, a multiple of 4.
        power_control: True or False refuses the other kind of network, as trained weights should.
        truncate: cut the gradient every 7 layers from the 14th, as `torchpct fit` does. Training of
            deep stacks is then steadier, but the gradient is no longer the derivative.
    """

    def __init__(
        self, layers: int = 32, width: int = 32, *, power_control: bool | None = None, truncate: bool = False
    ) -> None:
        super().__init__()
        self.layers, self.width = checks.whole("layers", layers, 1), checks.whole("width", width, 4)
        if width % 4:
            raise InputError(f"width must be a multiple of 4, not {width}.")
        self.power_control, self.truncate = power_control, truncate
        self.controller = Controller(width)
        self.start = nn.Parameter(torch.zeros(4))

    @property
    def handles(self) -> frozenset[Feature]:
        return frozenset({Feature.BEAMS, Feature.POWERS})

    def check(self, system: System) -> None:
        super().check(system)
        if self.power_control not in (None, system.gains is not None):
            made, given = ("power control", "beamforming")[:: 1 if self.power_control else -1]
            raise InputError(
                f"This network is for {made}, and these channels are for {given}: use a network for {given}."
            )
        if self.start.dtype not in (torch.float32, torch.float64):
            raise InputError(f"Duality layers cannot work in {self.start.dtype}: convert them with .float().")

    def extra_repr(self) -> str:
        return f"layers={self.layers}, width={self.width}"

    def step_parameters(self) -> dict[str, float]:
        means = self.controller.act_bias.detach().mean(0)
        return dict(zip(Corrections._fields, means.tolist(), strict=True))

    def trace(self, problem: Problem, iterations: int | None = None) -> Trace:
        system, utility = problem.system, problem.utility
        self.check(system)
        depth, began = self.layers if iterations is None else iterations, clock.now()
        size = len(system)
        if system.device.type == "cpu":
            size = max(1, _BLOCK_ENTRIES // system.coupling[0].numel())
        # SINRs span too many decades for half precision, which has no complex products either.
        with torch.autocast(system.device.type, enabled=False):
            blocks = [self._run(system[at : at + size], utility, depth) for at in range(0, len(system), size)]
        beams, achieved, seconds = zip(*blocks, strict=True)
        times = [began + sum(step) for step in zip(*seconds, strict=True)]
        status = torch.full((len(system),), Status.DONE._code, device=system.device)
        return Trace(
            system.fit_budgets(_rescue(system, torch.cat(beams))), torch.cat(achieved, 1), times, status
        )

    def _run(self, system: System, utility: Utility, depth: int) -> tuple[Tensor, Tensor, list[float]]:
        """The best beams, each step's rates, and the seconds up to each step."""
        began, users = clock.now(), system.serving.shape[1]
        count = utility._plain_count(users) or SLqP(percentile=25).count_for(users)
        links = (BeamLinks if system.gains is None else PowerLinks)(system, self.start.dtype)
        problem, now = self._begin(links, count)
        past = layer.Past.still(now)

        response = problem.links.respond(now.receivers, now.uplink, now.prices, now.forecast)
        steps = [(response.directions, now.powers, layer.user_rates(response, now.powers))]
        seconds = [clock.now() - began]
        for index in range(depth):
            if self.truncate and index >= _FIRST_CUT and index % _CUT_EVERY == 0:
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
        powers = powers / (
            loads.amax(1, keepdim=True) if isinstance(links, PowerLinks) else links.spread(loads)
        )
        prices = layer.shares((links.total(uplink) + 1e-14) ** (1 + price_slope))
        return problem, layer.Variables(powers, uplink, prices, receivers, powers)


def _rescue(system: System, beams: Tensor) -> Tensor:
    """Give the matched filter to samples whose gains are beyond single precision."""
    size = torch.view_as_real(beams.detach()).abs().flatten(1).sum(1)
    lost = (~size.isfinite() | (size < 1e-9)).nonzero()[:, 0]
    return beams.index_copy(0, lost, matched_filter(system[lost])) if len(lost) else beams
