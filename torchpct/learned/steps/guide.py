"""One learned step: a forecast of the receivers that the next V-update should be given."""

from dataclasses import replace

import torch
from torch import Tensor

from torchpct.learned.steps.controller import StepController
from torchpct.learned.steps.duals import Duals, by_transmitter, look_ahead
from torchpct.learned.steps.reception import TINY, Reception, turned
from torchpct.network import rates
from torchpct.network.algebra import abs2
from torchpct.network.channels import Receivers
from torchpct.network.system import System
from torchpct.solvers.step import State, accept
from torchpct.updates.backends import maximise
from torchpct.updates.interface import Settings
from torchpct.updates.surrogates import SURROGATES
from torchpct.utilities import Utility

_FAINT = 1e-8  # an SINR below which links look alike


class Guide:
    """Leads one batch through the layers, and remembers what they found.

    Attributes:
        moved: [S], whether the last step differed from the classic one.
        tried: the rates [S, G] at the start and, where they carry a gradient, of each step's proposal.
        outputs: the controller's, detached, each [S, F, L] under "layer_1/final_trust" and so on.
    """

    def __init__(self, controller: StepController, system: System, utility: Utility, state: State) -> None:
        self._controller, self._system, self._utility, self._layer = controller, system, utility, 0
        self._breadth = _breadth(system, utility, state)
        self._filters, self._memory = state.filters, None
        self._last = self._first = Reception.of(system, state.beams, state.filters)
        self._duals = self._guess = Duals.guess(system, self._first)
        self._leverage = torch.zeros_like(self._first.unwanted)
        self.moved = torch.zeros_like(state.solved)
        self.tried = [state.rates(system)]
        self.outputs: dict[str, Tensor] = {}

        own = system.channel.own_beam
        self._senders = system.channel.beam_serving[:, own]
        self._same_sender = (self._senders[:, :, None] == system.channel.beam_serving[:, None])[
            :, None
        ].double()
        self._members = (own[:, None] == own).sum(1).double()
        cells = system.cells[:, own // system.streams]
        same_cell = (cells[:, :, None] == cells[:, None])[:, None].double()
        self._cell_mean = same_cell / same_cell.sum(3, keepdim=True)

    def step(self, algorithm: str, state: State, settings: Settings, last: bool) -> State:
        """The solvers' own step, with the forecast in place of the receivers of `state`."""
        system, (anchor, receivers) = self._system, self._forecast(state)
        surrogate = SURROGATES[algorithm](system, anchor, receivers)
        update = maximise(system, self._utility, surrogate, replace(settings, dual=not last))
        if not last:
            self._duals = self._guess.after(system, surrogate, receivers, update)
        self._filters, self._layer = receivers.filters, self._layer + 1
        self.moved = (receivers.filters != state.filters).flatten(1).any(1)
        state = accept(system, self._utility, state, update)
        tried, rejected = state.rates(system), self.moved & update.solved & (state.streak == 0)
        if tried.requires_grad and rejected.any():
            beams = update.beams.where(rejected[:, None, None, None, None], state.beams)
            tried = rates.user_rates(system, beams)
        self.tried.append(tried)
        return state

    def _forecast(self, state: State) -> tuple[Tensor, Receivers]:
        """The beams that are expected of the next V-update, and their receivers.

        The receivers turn, the beams follow in closed form, the powers adapt and the receivers turn again.
        Each link then moves by its `trust` from the classic receiver to this one. A sample whose last step
        was rejected takes the classic step, which cannot fail.
        """
        system, duals, anchor = self._system, self._duals, state.beams
        now = Reception.of(system, state.beams, self._filters) if self._layer else self._first
        reached = (state.sinr + _FAINT).log()

        move, sizes = self._consult("before", now, duals, reached)
        now = self._turn(now, now.beams, move, sizes)
        links = by_transmitter(system, torch.ones_like(reached)).clamp(min=1)
        duals = duals._replace(
            costs=duals.costs * _factor(2 * sizes["cost"]),
            prices=duals.prices * _factor(2 * by_transmitter(system, sizes["price"]) / links)[..., None],
        )
        beams, self._leverage = look_ahead(system, now, duals.costs, duals.prices)
        now = now.with_beams(system, beams)

        move, sizes = self._consult("ahead", now, duals, reached)
        now = self._turn(now, self._powered(now, reached, sizes), move, sizes)

        _, sizes = self._consult("final", now, duals, reached)
        trust = (2 * sizes["trust"]).tanh()
        self.outputs[f"layer_{self._layer + 1}/final_trust"] = trust.detach()
        signal, floor = _factor(sizes["signal"] / 2), _factor(sizes["interference"] / 2)
        filters = (state.filters + trust[..., None] * (now.filters - state.filters)) * (signal / floor)[
            ..., None
        ]
        sinr = state.sinr * ((now.sinr + _FAINT) / (state.sinr + _FAINT)) ** trust * signal.square() / floor
        beams = anchor + self._by_beam(trust) * (now.beams - anchor)

        usable = (abs2(filters).sum(-1) + sinr).sum((1, 2)).isfinite() & beams.sum((1, 2, 3, 4)).isfinite()
        usable &= (state.streak > 0) | (self._layer == 0)
        # The forecast is of a rise in the rates, which an objective that counts power does not seek.
        usable = (usable & (not self._utility._counts_power))[:, None, None]
        return beams.where(usable[..., None, None], anchor), Receivers(
            filters.where(usable[..., None], state.filters), sinr.where(usable, state.sinr)
        )

    def _turn(self, now: Reception, beams: Tensor, move: Tensor, sizes: dict[str, Tensor]) -> Reception:
        """`beams` through receivers that have turned towards them, and gone on with their last `move`."""
        discount = (
            (2 * sizes["discount"] - 2)[..., None]
            + (2 * sizes["cell_discount"] + 2)[..., None] * self._same_sender
            + (2 * sizes["null_discount"] + 1)[..., None] * self._leverage.mT
        )
        damping, fidelity = 0.05 * _factor(2 * sizes["damping"]), min(self._layer, 1) + sizes["fidelity"]
        filters = now.filters
        aim = turned(self._system, now, beams, (-discount).sigmoid(), damping, fidelity)
        onward = (sizes["momentum"] * now.wanted / now.floor)[..., None] * move
        return Reception.of(
            self._system, beams, aim + sizes["overshoot"][..., None] * (aim - filters) + onward
        )

    def _powered(self, now: Reception, reached: Tensor, sizes: dict[str, Tensor]) -> Tensor:
        """The beams, with more power for links whose SINR has gained less than the others'."""
        lag = (reached if self._layer else 0) - (now.sinr + _FAINT).log()
        step = (0.5 + sizes["power_gain"]) * (lag - self._mean(lag)) + sizes["power_shift"]
        return self._system.power.fit_budgets(now.beams * _factor(self._by_beam(step) / 2))

    def _consult(
        self, stage: str, now: Reception, duals: Duals, reached: Tensor
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """The receivers' move since the last consultation, and the controller's outputs."""
        system, last, own = self._system, self._last, self._system.channel.own_beam
        move, powers = now.receivers - last.receivers, now.powers[..., own]
        price = duals.prices.mean(-1).gather(1, self._senders)[:, None]
        # In the dual uplink the costs are the powers, the prices the noise, and interference runs backwards.
        sent = now.unwanted[:, :, own]
        returned = sent * duals.costs[:, :, None] / powers[..., None]
        up_floor, gain = price + returned.sum(3), abs2(now.wanted) / powers
        down, up = (
            (each + _FAINT).log() for each in (now.sinr, duals.costs * gain / (system.rate.gap * up_floor))
        )
        implied = (duals.costs * now.floor * (1 + 1 / (now.sinr + _FAINT))).log()
        load = system.power.loads(now.beams).amax(-1).gather(1, self._senders)[:, None]
        sharers = self._same_sender.sum(3)
        features = [
            *(down / 2, down - self._mean(down), down - up, down - reached),
            *(now.floor.log() / 2, (up_floor / price).log() / 2),
            *((duals.worths + 0.05).log(), implied - self._mean(implied)),
            (duals.costs / price * sharers).log() / 2,
            (powers * sharers * system.beam_shape[1] + 1e-6).log() / 2,
            (load + 1e-3).log(),
            (price * system.transmitters).log() / 2,
            2 * self._leverage[:, :, own].diagonal(dim1=2, dim2=3) - 1,
            2 * (now.unwanted.mT * self._same_sender).sum(3) / now.floor,
            down - (last.sinr + _FAINT).log(),
            (now.floor / last.floor).log(),
            ((powers + 1e-9) / (last.powers[..., own] + 1e-9)).log(),
            (abs2(move).sum(-1) + 1e-6).log() / 4 + 1,
            (sharers / system.beam_shape[-1]).log(),
            down.new_full((), 1 / move.shape[-1]),
            2 * self._breadth,
            2 * _need(system, now),
        ]
        graph = (
            self._cell_mean,
            (duals.worths / (duals.worths.sum(2, keepdim=True) + TINY))[:, :, None],
            sent.mT / (self._members * now.floor[..., None]),
            returned / up_floor[..., None],
        )
        sizes, self._memory = self._controller(
            stage,
            self._layer,
            torch.stack(torch.broadcast_tensors(*features), 3),
            torch.stack(torch.broadcast_tensors(*graph), 2),
            self._memory,
        )
        self._last = now
        self.outputs |= {f"layer_{self._layer + 1}/{stage}_{name}": sizes[name].detach() for name in sizes}
        return move, sizes

    def _mean(self, values: Tensor) -> Tensor:
        """[S, 1, 1], over the links by their worth."""
        return (values * self._duals.worths).mean((1, 2), keepdim=True)

    def _by_beam(self, values: Tensor) -> Tensor:
        """The mean of `values` [S, F, L] over each beam's links, as [S, F, G, D, 1]."""
        shape = self._system.beam_shape[:4]
        total = (
            values.new_zeros(shape)
            .flatten(2)
            .index_add(2, self._system.channel.own_beam, values / self._members)
        )
        return total.view(*shape, 1)


def _breadth(system: System, utility: Utility, state: State) -> Tensor:
    """[S, 1, 1], where the utility lies between the least rate (0) and the mean (1).

    Until there are multipliers, this is all that the controller knows of the utility.
    """
    achieved = state.rates(system) + 1e-3
    probes = achieved, achieved.amin(1, keepdim=True), achieved.mean(1, keepdim=True)
    here, least, mean = (
        rates.utility_of_rates(system, utility, each.expand_as(achieved), state.beams) for each in probes
    )
    return ((here - least) / (mean - least + 1e-9 * mean.abs() + TINY)).clamp(0, 2)[:, None, None]


def _need(system: System, now: Reception) -> Tensor:
    """[S, 1, L], near 1 for a user whose rate is close to its floor, and 0 without one."""
    if system.rate.floors is None:
        return now.sinr.new_zeros(())
    achieved = system.rate.message_rates(now.sinr.log1p())
    return (system.rate.floors / (achieved + 1e-9)).tanh()[:, None, system.channel.own_beam // system.streams]


def _factor(exponent: Tensor) -> Tensor:
    """About exp(exponent), but smoothly bounded."""
    return (5 * (exponent / 5).tanh()).exp()
