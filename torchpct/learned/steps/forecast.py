"""One learned step: a forecast of the receivers that the next V-update should be given.

docs/unrolled.md describes the parts of a step, and what each output of the controller does.

`network/system.py` defines the sizes in the shapes, such as S.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchpct.learned.steps.controller import StepController
from torchpct.learned.steps.multipliers import Multipliers, predict_beams, sum_by_transmitter
from torchpct.learned.steps.receivers import TINY, LinkSignals, discounted_mmse
from torchpct.network import rates
from torchpct.network.algebra import abs2
from torchpct.network.channels import Receivers
from torchpct.network.system import System
from torchpct.solvers.step import State, accept
from torchpct.updates.backends import maximise
from torchpct.updates.interface import Settings
from torchpct.updates.surrogates import SURROGATES
from torchpct.utilities import Utility

_LEAST_SINR = 1e-8  # added before a logarithm or a quotient, so that links below it look alike
_Outputs = dict[str, Tensor]


class LearnedSteps:
    """Takes one batch through the learned steps, and holds what one step passes on to the next.

    Attributes:
        non_classic: [S], whether the last step differed from that of the classic algorithm.
        proposed_rates: [S, G] at the start and after each step. Where they carry a gradient, those of a
            rejected step are the rates that it would have given.
        outputs: the controller's, detached, each [S, F, L] under "layer_1/final_trust" and so on.
    """

    def __init__(self, controller: StepController, system: System, utility: Utility, state: State) -> None:
        self._controller, self._system, self._utility, self._layer = controller, system, utility, 0
        self._utility_kind = _between_min_and_mean(system, utility, state)
        self._filters, self._memory = state.filters, None
        self._last = LinkSignals.of(system, state.beams, state.filters)
        self._multipliers = self._guess = Multipliers.guess(system, self._last)
        self._leverage = torch.zeros_like(self._last.cross_powers)
        self.non_classic, self.proposed_rates = torch.zeros_like(state.solved), [state.rates(system)]
        self.outputs: _Outputs = {}

        own, serving = system.channel.own_beam, system.channel.beam_serving
        self._transmitters = serving[:, own]  # [S, L]
        self._same_transmitter = (self._transmitters[:, None, :, None] == serving[:, None, None]).double()
        self._links_per_beam = (own[:, None] == own).sum(1).double()  # above 1 for multicast
        cells = system.cells[:, None, own // system.streams]
        same_cell = (cells[..., None] == cells[:, :, None]).double()
        self._cell_mean = same_cell / same_cell.sum(3, keepdim=True)

    def step(self, algorithm: str, state: State, settings: Settings, last: bool) -> State:
        """One iteration of the algorithm, with forecast receivers in place of those of `state`.

        The `last` one computes no multipliers, which only a later forecast would use.
        """
        system, (anchor, receivers) = self._system, self._forecast(state)
        surrogate = SURROGATES[algorithm](system, anchor, receivers)
        update = maximise(system, self._utility, surrogate, replace(settings, dual=not last))
        if not last:
            self._multipliers = self._guess.after(system, surrogate, receivers, update)
        self._filters, self._layer = receivers.filters, self._layer + 1
        self.non_classic = (receivers.filters != state.filters).flatten(1).any(1)
        state = accept(system, self._utility, state, update)
        proposed, rejected = state.rates(system), self.non_classic & update.solved & (state.streak == 0)
        if proposed.requires_grad and rejected.any():
            beams = update.beams.where(rejected[:, None, None, None, None], state.beams)
            proposed = rates.user_rates(system, beams)
        self.proposed_rates.append(proposed)
        return state

    def _forecast(self, state: State) -> tuple[Tensor, Receivers]:
        """The beams that are expected of the next V-update, and their receivers.

        The receivers are updated, the beams follow in closed form, the powers adapt, and the receivers are
        updated again. Each link then moves by its `trust` from the classic receiver to this one. A sample
        takes the classic step, which cannot lower the utility, if its last step was rejected, if its forecast
        is not finite, or if the objective counts power.
        """
        system, multipliers, log_sinr = self._system, self._multipliers, _log(state.sinr)
        links = LinkSignals.of(system, state.beams, self._filters) if self._layer else self._last

        move, outputs = self._run_controller("before", links, multipliers, log_sinr)
        links = self._update_receivers(links, links.beams, move, outputs)
        counts = sum_by_transmitter(system, torch.ones_like(log_sinr)).clamp(min=1)
        price_step = sum_by_transmitter(system, outputs["price"]) / counts
        multipliers = multipliers._replace(
            dual_powers=multipliers.dual_powers * _bounded_exp(2 * outputs["cost"]),
            prices=multipliers.prices * _bounded_exp(2 * price_step)[..., None],
        )
        beams, self._leverage = predict_beams(system, links, multipliers)
        links = LinkSignals.through(system, beams, links.receivers, links.effective)

        move, outputs = self._run_controller("ahead", links, multipliers, log_sinr)
        links = self._update_receivers(links, self._update_powers(links, log_sinr, outputs), move, outputs)

        _, outputs = self._run_controller("final", links, multipliers, log_sinr)
        trust = (2 * outputs["trust"]).tanh()
        self.outputs[f"layer_{self._layer + 1}/final_trust"] = trust.detach()
        signal, interference = (_bounded_exp(outputs[name] / 2) for name in ("signal", "interference"))
        filters = state.filters + trust[..., None] * (links.filters - state.filters)
        filters = filters * (signal / interference)[..., None]
        sinr_gain = (links.sinr + _LEAST_SINR) / (state.sinr + _LEAST_SINR)
        sinr = state.sinr * sinr_gain**trust * signal.square() / interference
        beams = state.beams + self._mean_by_beam(trust) * (links.beams - state.beams)

        usable = (abs2(filters).sum(-1) + sinr).sum((1, 2)).isfinite() & beams.sum((1, 2, 3, 4)).isfinite()
        usable &= (state.streak > 0) | (self._layer == 0)
        # The forecast is of a rise in the rates, which an objective that counts power does not seek.
        usable = (usable & (not self._utility._subtracts_power))[:, None, None]
        receivers = Receivers(filters.where(usable[..., None], state.filters), sinr.where(usable, state.sinr))
        return beams.where(usable[..., None, None], state.beams), receivers

    def _update_receivers(
        self, links: LinkSignals, beams: Tensor, move: Tensor, outputs: _Outputs
    ) -> LinkSignals:
        """The signals of `beams` after a `discounted_mmse` step, with overshoot and momentum along `move`."""
        discount = (
            (2 * outputs["discount"] - 2)[..., None]
            + (2 * outputs["cell_discount"] + 2)[..., None] * self._same_transmitter
            + (2 * outputs["null_discount"] + 1)[..., None] * self._leverage.mT
        )
        damping = 0.05 * _bounded_exp(2 * outputs["damping"])
        fidelity = min(self._layer, 1) + outputs["fidelity"]
        filters = discounted_mmse(self._system, links, beams, (-discount).sigmoid(), damping, fidelity)
        overshoot = outputs["overshoot"][..., None] * (filters - links.filters)
        momentum = (outputs["momentum"] * links.signal / links.interference)[..., None] * move
        return LinkSignals.of(self._system, beams, filters + overshoot + momentum)

    def _update_powers(self, links: LinkSignals, log_sinr: Tensor, outputs: _Outputs) -> Tensor:
        """The beams, with more power for the links whose SINR has gained less than that of the others.

        The beams are then scaled down into the budgets.
        """
        lag = (log_sinr if self._layer else 0) - _log(links.sinr)
        step = (0.5 + outputs["power_gain"]) * self._centred(lag) + outputs["power_shift"]
        return self._system.power.fit_budgets(links.beams * _bounded_exp(self._mean_by_beam(step) / 2))

    def _run_controller(
        self, stage: str, links: LinkSignals, multipliers: Multipliers, log_sinr: Tensor
    ) -> tuple[Tensor, _Outputs]:
        """The receivers' move [S, F, L, N] since the controller last ran, and its outputs for this stage.

        `log_sinr` is that of the accepted iterate. Trained weights depend on the order and the scale of the
        features, and of the four weighted means that make the graph.
        """
        system, last, own = self._system, self._last, self._system.channel.own_beam
        move, powers = links.receivers - last.receivers, links.powers[..., own]
        (weights, dual_powers, prices), interference = multipliers, links.interference
        price = prices.mean(-1).gather(1, self._transmitters)[:, None]
        load = system.power.loads(links.beams).amax(-1).gather(1, self._transmitters)[:, None]
        # In the dual uplink λ are the powers, μ is the noise, and interference runs the other way.
        caused = links.cross_powers[:, :, own]
        dual_received = caused * dual_powers[:, :, None] / powers[..., None]
        dual_interference, gain = price + dual_received.sum(3), abs2(links.signal) / powers
        downlink, uplink = _log(links.sinr), _log(dual_powers * gain / (system.rate.gap * dual_interference))
        implied_weights = (dual_powers * interference * (1 + 1 / (links.sinr + _LEAST_SINR))).log()
        cell_size = self._same_transmitter.sum(3)
        features = [
            *(downlink / 2, self._centred(downlink), downlink - uplink, downlink - log_sinr),
            *(interference.log() / 2, (dual_interference / price).log() / 2),
            *((weights + 0.05).log(), self._centred(implied_weights)),
            (dual_powers / price * cell_size).log() / 2,
            (powers * cell_size * system.beam_shape[1] + 1e-6).log() / 2,
            *((load + 1e-3).log(), (price * system.transmitters).log() / 2),
            2 * self._leverage[:, :, own].diagonal(dim1=2, dim2=3) - 1,
            2 * (links.cross_powers.mT * self._same_transmitter).sum(3) / interference,
            # The changes since the controller last ran.
            *(downlink - _log(last.sinr), (interference / last.interference).log()),
            ((powers + 1e-9) / (last.powers[..., own] + 1e-9)).log(),
            (abs2(move).sum(-1) + 1e-6).log() / 4 + 1,
            # The kind of problem.
            *((cell_size / system.beam_shape[-1]).log(), downlink.new_full((), 1 / move.shape[-1])),
            *(2 * self._utility_kind, 2 * _closeness_to_floor(system, links)),
        ]
        graph = (
            self._cell_mean,
            (weights / (weights.sum(2, keepdim=True) + TINY))[:, :, None],
            caused.mT / (self._links_per_beam * interference[..., None]),
            dual_received / dual_interference[..., None],
        )
        stacked = torch.stack(torch.broadcast_tensors(*features), 3)
        means = torch.stack(torch.broadcast_tensors(*graph), 2)
        outputs, self._memory = self._controller(stage, self._layer, stacked, means, self._memory)
        self._last, prefix = links, f"layer_{self._layer + 1}/{stage}_"
        self.outputs |= {prefix + name: values.detach() for name, values in outputs.items()}
        return move, outputs

    def _centred(self, values: Tensor) -> Tensor:
        """`values` [S, F, L] less their mean over the links, which is weighted by the `rate_weights`."""
        return values - (values * self._multipliers.rate_weights).mean((1, 2), keepdim=True)

    def _mean_by_beam(self, values: Tensor) -> Tensor:
        """The mean of `values` [S, F, L] over each beam's links, as [S, F, G, D, 1]."""
        shape, own = self._system.beam_shape[:4], self._system.channel.own_beam
        total = values.new_zeros(shape).flatten(2).index_add(2, own, values / self._links_per_beam)
        return total.view(*shape, 1)


def _between_min_and_mean(system: System, utility: Utility, state: State) -> Tensor:
    """(U(r) − U(min r)) / (U(mean r) − U(min r)), [S, 1, 1], which is 0 for max-min and 1 for the sum rate.

    Until there are multipliers, this is all that the controller knows of the utility.
    The rates r are first raised by 0.001, and the result is clamped to [0, 2].
    """
    achieved = state.rates(system) + 1e-3
    probes = achieved, achieved.amin(1, keepdim=True), achieved.mean(1, keepdim=True)
    here, least, mean = (
        rates.utility_of_rates(system, utility, each.expand_as(achieved), state.beams) for each in probes
    )
    return ((here - least) / (mean - least + 1e-9 * mean.abs() + TINY)).clamp(0, 2)[:, None, None]


def _closeness_to_floor(system: System, links: LinkSignals) -> Tensor:
    """tanh(floor / rate) of each link's user, [S, 1, L]. It is 0 for a user with no rate floor."""
    if system.rate.floors is None:
        return links.sinr.new_zeros(())
    achieved = system.rate.message_rates(links.sinr.log1p())
    return (system.rate.floors / (achieved + 1e-9)).tanh()[:, None, system.channel.own_beam // system.streams]


def _log(sinr: Tensor) -> Tensor:
    """log(SINR + `_LEAST_SINR`)."""
    return (sinr + _LEAST_SINR).log()


def _bounded_exp(exponent: Tensor) -> Tensor:
    """exp(5 tanh(x / 5)), which is close to exp(x) near 0 and stays between e⁻⁵ and e⁵."""
    return (5 * (exponent / 5).tanh()).exp()
