"""The duality layers that every station runs alike, on the large-scale gains and the messages.

Station c's interference from beam j at user k, G_cjk, is never sent whole. Its message gives the sums of G
over the beams and over the users, and the layers run on the matrix of rank one with those sums. That matrix
has the exact SINRs of both directions at the powers of the message, so the layers have the same fixed point
as with all channels in one place. Where several stations serve a user, the terms between their parts of the
interference are missing, and the user's measured SINR corrects its direct gain.

`distributed/__init__.py` defines the sizes in the shapes, and `duality/layer.py` the symbols.
"""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpct.learned.distributed.knowledge import Statistics
from torchpct.learned.duality import Duality, layer
from torchpct.learned.duality.controller import Corrections
from torchpct.learned.duality.links import LinkGains
from torchpct.learned.duality.setup import build_setup
from torchpct.learned.duality.utility_weights import SlqpWeights
from torchpct.network.algebra import safe_sqrt
from torchpct.utilities import Utility

TINY = 1e-30
# The layers before the first message, and after each round. Each layer has a bias of the controller: those
# before the first message share the first four, and the last round has the last three.
_FIRST_BIASES, _ROUND_BIASES, _LAST_BIASES = (0, 1, 2, 3, 3), (4, 5, 6), (7, 8, 9)


def shift_decay(rounds: int) -> float:
    """The factor on the learned shifts after so many rounds.

    They hedge against what is not yet known, and would keep later rounds off the stationary point.
    """
    return 0.5 ** max(rounds - 1, 0)


class Message(NamedTuple):
    """What the stations send in a round, each [S, C, K], about their vectors w for the agreed λ and μ.

    The first two are 0, and are not sent, for the users that a station does not serve.

    Attributes:
        amplitudes: the signal g_kᴴw_k of each user.
        powers: ‖w_k‖².
        interference: Σ_j s_j G_jk, what all its vectors cause at user k, with the `Agreement.scales` s.
    """

    amplitudes: Tensor
    powers: Tensor
    interference: Tensor

    def dual_interference(self, prices: Tensor) -> Tensor:
        """Σ_i G_ki λ_i, [S, C, K], for μ [S, C]. By the definition of w it is g_kᴴw_k − μ‖w_k‖²."""
        return (self.amplitudes - prices[..., None] * self.powers).clamp(min=0)


class Agreement(NamedTuple):
    """What all stations conclude from the messages so far, in double precision.

    Attributes:
        powers, dual_powers: p and λ, [S, K].
        prices: μ, [S, C].
        site_weights: [S, C], the ω by which p_k = Σ_c ω_c ‖v_ck‖². It is 1 for a base station of one site.
        other_powers: [S, C, K], Σ ω ‖w_k‖² over the other stations' last messages.
        reported_duals, reported_prices: the λ and μ of the last messages.
        parts: the last messages as they would be for the beams v with the agreed powers.
        costs: [S, C, K], Σ_i G_ki λ_i of those beams.
        signal, interference: [S, K], the sums of their `amplitudes` and `interference` over the stations.
        weights: [S, K], ∂U/∂r_k as λ implies it, with a mean of 1.
        lag: [S, K], how far each log SINR is below the mean under those weights.
    """

    powers: Tensor
    dual_powers: Tensor
    prices: Tensor
    site_weights: Tensor
    other_powers: Tensor
    reported_duals: Tensor
    reported_prices: Tensor
    parts: Message
    costs: Tensor
    signal: Tensor
    interference: Tensor
    weights: Tensor
    lag: Tensor

    def of(self, stations: slice) -> "Agreement":
        """The same with only these stations on the axis C."""
        by_station = ("prices", "site_weights", "other_powers", "reported_prices", "costs")
        parts = Message(*(each[:, stations] for each in self.parts))
        return self._replace(parts=parts, **{name: getattr(self, name)[:, stations] for name in by_station})

    def scales(self, powers: Tensor) -> Tensor:
        """The s [S, C, K] with which beams v = √s w have about the agreed powers, for ‖w‖² = `powers`."""
        return self.powers[:, None] / (self.site_weights[..., None] * powers + self.other_powers + TINY)


class Coordination:
    """The state of the layers, which begins with those on the large-scale gains. It never holds a channel.

    Attributes:
        agreed: the latest `Agreement`.
    """

    def __init__(self, statistics: Statistics, utility: Utility, model: Duality) -> None:
        self._statistics, self._dtype = statistics, model.start.dtype
        layout = statistics.layout
        if 0 < 2 * (utility._slqp_count(layout.serving.shape[1]) or 0) <= layout.serving.shape[1] + 1:
            # A low percentile's best beams hardly depend on a cap, and the layers would oscillate around it.
            layout = layout.with_rate(cap=None)
        setup = build_setup(layout, utility, model.start, format_1=False)
        self._setup = setup._replace(antennas=int(statistics.antennas.sum()) // layout.transmitters)
        closed_form = isinstance(setup.weighting, SlqpWeights)
        self._controller: Any = model.controller if closed_form else model.general
        strengths = (statistics.gains * statistics.serves * statistics.antennas[:, None]).sum(1)
        exponents = model.start[1:].view(3, 1, 1).unbind()
        self._constants, self._state = layer.initialise(self._setup, strengths.to(self._dtype), exponents)
        self._memory: Tensor | None = None
        self._rounds = 0  # that have been received
        self._correction: Tensor | float = 1.0

        for bias in _FIRST_BIASES:
            self._advance(self._expected_message(), (bias,))

    def receive(self, message: Message, measured_sinr: Tensor | None, last: bool) -> None:
        """Take a round's messages, which were made for `agreed`, with any SINRs [S, K], and agree anew."""
        self._rounds += 1
        if measured_sinr is not None:
            signal = (self.agreed.scales(message.powers).sqrt() * message.amplitudes).sum(1).square()
            predicted = signal / (self._statistics.layout.rate.gap * (1 + message.interference.sum(1)))
            self._correction = (measured_sinr + 1e-9) / (predicted + 1e-9)
        self._advance(message, _LAST_BIASES if last else _ROUND_BIASES)

    def _advance(self, message: Message, biases: tuple[int, ...]) -> None:
        """Run a layer for each of the `biases` on the gains that the message describes."""
        duals, prices = self._duals_and_prices()
        # The rank-one gains are dual_interference_j · interference_k over their common sum.
        total = (message.interference * duals[:, None]).sum(2, keepdim=True)
        message = message._replace(interference=message.interference / (total + TINY))
        # `shift_decay` takes the place of the layers' own decay, which counts from here.
        self._state = self._state._replace(layers_run=0 * self._state.layers_run)
        for bias in biases:
            correct = partial(self._correct, bias)
            self._state = layer.advance(
                self._setup, self._constants, self._state, self._gains(message, prices), correct
            )
        self.agreed = self._agreement(message, duals, prices)

    def _correct(self, bias: int, *arguments: Any) -> Corrections:
        corrections, self._memory = self._controller(bias, self._memory, *arguments)
        shifts = ("shortfall", "power_shift", "uplink_shift", "price_shift")
        return corrections._replace(
            **{name: shift_decay(self._rounds) * getattr(corrections, name) for name in shifts}
        )

    def _site_weights(self) -> Tensor:
        weights = self._state.inputs.antenna_weights
        return torch.ones_like(self._statistics.gains[..., 0]) if weights is None else weights.double()

    def _duals_and_prices(self) -> tuple[Tensor, Tensor]:
        """λ [S, K] and each station's μ [S, C]."""
        weights, prices = self._site_weights(), self._state.prices.double()
        prices = prices.repeat_interleave(weights.shape[1] // prices.shape[1], 1) * weights
        return self._state.inputs.dual_powers.double(), prices

    def _gains(self, message: Message, prices: Tensor) -> LinkGains:
        """The gains of beams at unit power, from a message whose `interference` is over its common sum."""
        layout = self._statistics.layout
        norms = (self._site_weights()[..., None] * message.powers).sum(1) + TINY
        direct = message.amplitudes.sum(1).square() / (norms * layout.rate.gap) * self._correction
        cross = (message.dual_interference(prices) / norms[:, None]).mT @ message.interference
        sent = (message.powers / norms[:, None]).unflatten(1, (layout.transmitters, -1)).sum(1).mT
        direct, cross, amplitudes = (each.to(self._dtype) for each in (direct, cross, safe_sqrt(sent)))
        return LinkGains(direct, (torch.zeros_like(direct),) * 4, cross[:, None], amplitudes[:, None] + 0j)

    def _agreement(self, message: Message, reported_duals: Tensor, reported_prices: Tensor) -> Agreement:
        """The state as the stations use it, for a message whose `interference` is over its common sum."""
        powers, site_weights = self._state.powers.double(), self._site_weights()
        duals, prices = self._duals_and_prices()
        weighted = site_weights[..., None] * message.powers
        norms = weighted.sum(1, keepdim=True)
        scales = powers[:, None] / (norms + TINY)
        caused = scales * message.dual_interference(reported_prices)
        parts = Message(
            scales.sqrt() * message.amplitudes,
            scales * message.powers,
            caused.sum(2, keepdim=True) * message.interference,
        )
        signal, interference = parts.amplitudes.sum(1), parts.interference.sum(1)
        sinr = (signal.square() + TINY) / (1 + interference)
        weights = duals * (1 + interference) * (1 + 1 / (sinr + 1e-6))
        weights = weights / weights.mean(1, keepdim=True)
        lag = (weights * sinr.log()).mean(1, keepdim=True) - sinr.log()
        others = (norms - weighted).clamp(min=0)
        return Agreement(
            powers,
            duals,
            prices,
            site_weights,
            others,
            reported_duals,
            reported_prices,
            parts,
            caused,
            signal,
            interference,
            weights,
            lag,
        )

    def _expected_message(self) -> Message:
        """The message to expect under independent Rayleigh fading, with the `interference` of unit power.

        These are the deterministic equivalents for many antennas. With δ the trace of the inverse in
        `Station.beams` and x_k = λ_k β_k δ, the signal is β_k δ, ‖w_k‖² is β_k δ / (∂f/∂δ), and a unit beam
        reaches user k with β_k / (1 + x_k)². Here δ solves f(δ) = μδ + Σ_k x_k / (1 + x_k) = antennas.
        """
        gains, serves, antennas, _ = self._statistics
        duals, prices = self._duals_and_prices()
        loads, prices, antennas = duals[:, None] * gains, prices[..., None], antennas[:, None]

        def excess(trace: Tensor) -> Tensor:
            """f − antennas, at several δ [S, C, n]."""
            return prices * trace - antennas + (1 - 1 / (1 + trace[..., None] * loads[:, :, None])).sum(3)

        # f is concave, so Newton's method converges from the last point of a grid that is below the root.
        with torch.no_grad():
            low, high = antennas / (prices + loads.sum(2, keepdim=True)), antennas / prices
            grid = low * (high / low) ** torch.linspace(0, 1, 12, dtype=low.dtype, device=low.device)
            trace = grid.where(excess(grid) <= 0, low).amax(2, keepdim=True)
        for _ in range(3):
            reaching = gains / (1 + trace * loads).square()
            cost = (duals[:, None] * reaching).sum(2, keepdim=True)
            trace = trace - excess(trace) / (prices + cost)
        amplitudes = gains * trace * serves
        return Message(amplitudes, amplitudes / (prices + cost), reaching)
