"""The Lagrange multipliers of a V-update, and the beams that they predict for other receivers.

`network/system.py` defines the sizes in the shapes.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchpct.learned.steps.receivers import TINY, LinkSignals, normalised
from torchpct.network.algebra import abs2, antenna_powers, received_signals
from torchpct.network.channels import Receivers
from torchpct.network.optimal_form import optimal_form
from torchpct.network.system import System
from torchpct.updates.interface import Update
from torchpct.updates.surrogates import Quadratic, Surrogate

# This share of the initial guess is always mixed in, since multipliers that are 0 come back as rounding.
_GUESS_SHARE = 1e-3


class Multipliers(NamedTuple):
    """The multipliers of a V-update, up to a factor for each sample.

    Attributes:
        rate_weights: [S, F, L], the derivative of the utility in each link's rate, scaled to a mean of 1.
        dual_powers: λ, [S, F, L], the cost of a unit of interference at each unit receiver. They are the
            powers of the dual uplink, and sum to 1, or to 1 + `_GUESS_SHARE` from `after`.
        prices: μ, [S, B, M], the cost of a unit of power at each antenna.
    """

    rate_weights: Tensor
    dual_powers: Tensor
    prices: Tensor

    @classmethod
    def guess(cls, system: System, links: LinkSignals) -> "Multipliers":
        """A guess before any V-update: λ_l ∝ 1 / gain_l, and μ_b is the sum of λ over its links.

        λ falls to 0 for a link with no channel, and each μ_b gains `_GUESS_SHARE` / B.
        """
        gains = abs2(links.signal) / links.powers[..., system.channel.own_beam]
        # This is 1 / gain, except that a link with no channel gets 0.
        powers = _shares(gains / (gains + 1e-6 * gains.mean((1, 2), keepdim=True) + TINY) ** 2)
        prices = sum_by_transmitter(system, powers) + _GUESS_SHARE / system.transmitters
        return cls(torch.ones_like(powers), powers, prices[..., None].expand(-1, -1, system.beam_shape[-1]))

    def after(
        self, system: System, surrogate: Surrogate, receivers: Receivers, update: Update
    ) -> "Multipliers":
        """The multipliers of the `update` that maximised the surrogate, plus a small share of this guess.

        The rate weights take no such share. A `Fractional` surrogate keeps the prices of this guess.
        """
        assert update.multipliers is not None
        multipliers = weights = update.multipliers.clamp(min=0)
        powers = multipliers * abs2(receivers.filters).sum(-1) / system.rate.gap
        if surrogate.log1p_rate:
            weights = multipliers * (1 + surrogate.values(system, update.beams)).clamp(min=0)
        else:
            powers = powers / (1 + receivers.sinr)
        total, prices = powers.sum((1, 2), keepdim=True) + TINY**2, self.prices
        if isinstance(surrogate, Quadratic):
            prices = _prices(system, surrogate, multipliers / total, update.beams) + _GUESS_SHARE * prices
        powers = powers / total + _GUESS_SHARE * self.dual_powers
        return Multipliers(_shares(weights) * weights[0].numel(), powers, prices)


def sum_by_transmitter(system: System, values: Tensor) -> Tensor:
    """Sum `values` [S, F, L] over each transmitter's links, to [S, B]."""
    total = values.new_zeros(len(system), system.transmitters)
    return total.scatter_add(1, system.channel.beam_serving[:, system.channel.own_beam], values.sum(1))


def predict_beams(system: System, links: LinkSignals, multipliers: Multipliers) -> tuple[Tensor, Tensor]:
    """The beams of a V-update for these receivers if its multipliers were these, at the present powers.

    They solve (diag μ_b + Σ_l λ_l g_lb g_lbᴴ) v_j = Σ_l λ_l c_lj g_lb. The coefficient c_lj is I_l / s_l*
    on the beam's own links, plus g_lᴴv_j on every link that the beam does not interfere with.

    Returns:
        The beams [S, F, G, D, M], and the leverage λ_l g_lbᴴ (…)⁻¹ g_lb in [0, 1), [S, F, J, L]. That is the
        share of a change in link l's channel that beam j's transmitter would null again.
    """
    channels, prices = links.effective.directions.transpose(2, 3), multipliers.prices[:, None]
    serving, powers, mask = system.channel.beam_serving, (multipliers.dual_powers + TINY)[:, :, None], None
    if system.power.clusters is not None:  # each beam is then a transmitter of its own
        channels = channels.take_along_dim(serving[:, None, :, None, None], 2)
        prices = prices.take_along_dim(serving[:, None, :, None], 2)
        mask = system.power.clusters.repeat_interleave(system.streams, dim=1)[:, None]
        serving = torch.arange(serving.shape[1], device=system.device).expand_as(serving)
    directions = optimal_form(channels, powers, prices, mask=mask)
    leverage = (powers * (channels.conj() * directions).real.sum(4)).take_along_dim(
        serving[:, None, :, None], 2
    )

    own = one_hot(system.channel.own_beam).T
    own_terms = links.interference * links.signal / (abs2(links.signal) + TINY)
    coefficients = powers * (own * own_terms[:, :, None] + ~system.channel.interferes.T * links.amplitudes)
    beams = _combine(directions.transpose(2, 3), coefficients, serving)
    return (normalised(beams) * links.powers.sqrt()[..., None]).view(system.beam_shape), leverage


def _prices(system: System, surrogate: Quadratic, multipliers: Tensor, beams: Tensor) -> Tensor:
    """μ, [S, B, M], fitted to the stationarity condition ∂(η · q)/∂v* = diag(μ) v of the optimal beams.

    η are the `multipliers` of the surrogate values q (not the paper's percentile). Found this way, μ covers
    every constraint on the beams. It is clamped to at least 0.
    """
    channel = system.channel
    linear = one_hot(channel.own_beam).T * surrogate.signal[:, :, None]
    quadratic = surrogate.counted(system).T * channel.amplitudes(surrogate.directions, beams)
    coefficients = multipliers[:, :, None] * (linear - quadratic)
    gradient = _combine(surrogate.directions, coefficients, channel.beam_serving)
    cost = (beams.flatten(2, 3).conj() * gradient).real.sum(1)
    power = antenna_powers(beams, system.serving, system.transmitters).sum(1)
    cost = torch.zeros_like(power).scatter_add(1, channel.beam_serving[..., None].expand_as(cost), cost)
    # An antenna that is almost silent takes its transmitter's mean.
    cost, power = (part + 1e-3 * part.mean(-1, keepdim=True) for part in (cost, power))
    return (cost / (power + TINY)).clamp(min=0)


def _combine(vectors: Tensor, coefficients: Tensor, serving: Tensor) -> Tensor:
    """Σ_l c_jl x_l,b(j), [S, F, J, M], of vectors x [S, F, L, B, M], c [S, F, J, L] and b [S, J]."""
    return received_signals(vectors.permute(0, 1, 4, 3, 2)[..., None, :], coefficients, serving)[..., 0]


def _shares(values: Tensor) -> Tensor:
    """`values` [S, F, L], scaled to a sum of 1 in each sample."""
    return (values + TINY**2) / (values + TINY**2).sum((1, 2), keepdim=True)
