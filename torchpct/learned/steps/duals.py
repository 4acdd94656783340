"""A V-update's multipliers, and the beams that they imply for other receivers."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpct.learned.steps.reception import TINY, Reception, direction
from torchpct.network.algebra import abs2, antenna_powers, received_signals
from torchpct.network.channels import Receivers
from torchpct.network.system import System
from torchpct.updates.interface import Update
from torchpct.updates.surrogates import Quadratic, Surrogate

# The share of the guess that is mixed in, since multipliers that are 0 come back as rounding.
_GUESSED = 1e-3


class Duals(NamedTuple):
    """Multipliers, up to a factor for each sample.

    Attributes:
        worths: [S, F, L], the rise of the utility with each link's rate, with mean 1.
        costs: λ, [S, F, L], what a unit of interference costs at each unit receiver, with sum 1.
        prices: μ, [S, B, M], what a unit of power costs at each antenna.
    """

    worths: Tensor
    costs: Tensor
    prices: Tensor

    @classmethod
    def guess(cls, system: System, now: Reception) -> "Duals":
        """Before any V-update: weak links cost more, and a transmitter's price is the sum of its links'."""
        strengths = abs2(now.wanted) / now.powers[..., system.channel.own_beam]
        # This is 1 / strength, except that a link with no channel asks nothing of the others.
        costs = _shares(strengths / (strengths + 1e-6 * strengths.mean((1, 2), keepdim=True) + TINY) ** 2)
        prices = by_transmitter(system, costs) + _GUESSED / system.transmitters
        return cls(torch.ones_like(costs), costs, prices[..., None].expand(-1, -1, system.beam_shape[-1]))

    def after(self, system: System, surrogate: Surrogate, receivers: Receivers, update: Update) -> "Duals":
        """Those of the `update` that maximised the surrogate of these receivers, with a little of these."""
        assert update.multipliers is not None
        multipliers = update.multipliers.clamp(min=0)
        costs = multipliers * abs2(receivers.filters).sum(-1) / system.rate.gap
        if surrogate.logarithmic:
            worths = multipliers * (1 + surrogate.values(system, update.beams)).clamp(min=0)
        else:
            worths, costs = multipliers, costs / (1 + receivers.sinr)
        total = costs.sum((1, 2), keepdim=True) + TINY**2
        prices = self.prices
        if isinstance(surrogate, Quadratic):
            prices = _prices(system, surrogate, multipliers / total, update.beams) + _GUESSED * prices
        return Duals(_shares(worths) * worths[0].numel(), costs / total + _GUESSED * self.costs, prices)


def by_transmitter(system: System, values: Tensor) -> Tensor:
    """Sum `values` [S, F, L] over each transmitter's links, to [S, B]."""
    total = values.new_zeros(len(system), system.transmitters)
    return total.scatter_add(1, system.channel.beam_serving[:, system.channel.own_beam], values.sum(1))


def look_ahead(system: System, now: Reception, costs: Tensor, prices: Tensor) -> tuple[Tensor, Tensor]:
    """The beams of a V-update for these receivers, if its multipliers stayed, at today's powers.

    They solve (diag μ_b + Σ_l λ_l g_lb g_lbᴴ) v_j = Σ_l λ_l c_lj g_lb. The coefficient c_lj is
    s_l + I_l / s_l* on the beam's own links, g_lᴴv_j on links that cancel it, and otherwise 0.

    Also returns the leverage [S, F, J, L] in [0, 1): the share of a change in link l's channel that
    beam j's transmitter would null again.
    """
    serving, scales = system.channel.beam_serving, prices.rsqrt()[:, None, :, :, None]
    columns = now.directions.permute(0, 1, 3, 4, 2)
    if system.power.clusters is not None:  # each beam is then a transmitter of its own
        columns, scales = (
            part.take_along_dim(serving[:, None, :, None, None], 2) for part in (columns, scales)
        )
        scales = scales * system.power.clusters.repeat_interleave(system.streams, dim=1)[:, None, :, :, None]
        serving = torch.arange(serving.shape[1], device=system.device).expand_as(serving)
    roots = (costs + TINY).sqrt()[:, :, None]
    columns = columns * (scales * roots[:, :, None])
    antennas, links = columns.shape[3:]
    identity = torch.eye(min(antennas, links), dtype=prices.dtype, device=system.device)
    if antennas <= links:
        solved = torch.linalg.inv_ex(identity + columns @ columns.mH).inverse @ columns
    else:
        solved = columns @ torch.linalg.inv_ex(identity + columns.mH @ columns).inverse
    leverage = (columns.conj() * solved).real.sum(3).take_along_dim(serving[:, None, :, None], 2)

    own = torch.nn.functional.one_hot(system.channel.own_beam).T
    reach = now.floor * now.wanted / (abs2(now.wanted) + TINY)
    coefficients = roots * (own * reach[:, :, None] + ~system.channel.interferes.T * now.heard)
    beams = received_signals((scales * solved).transpose(2, 3)[..., None, :], coefficients, serving)[..., 0]
    return (direction(beams) * now.powers.sqrt()[..., None]).view(system.beam_shape), leverage


def _prices(system: System, surrogate: Quadratic, multipliers: Tensor, beams: Tensor) -> Tensor:
    """μ from the stationarity of the beams, ∂(η · q)/∂v* = diag(μ) v, so that every constraint has a part."""
    directions, flat = surrogate.directions, beams.flatten(2, 3)
    heard = system.channel.amplitudes(directions, beams)
    own = torch.nn.functional.one_hot(system.channel.own_beam).T
    pulls = multipliers[:, :, None] * (
        own * surrogate.signal[:, :, None] - surrogate.counted(system).T * heard
    )
    slope = received_signals(
        directions.permute(0, 1, 4, 3, 2)[..., None, :], pulls, system.channel.beam_serving
    )[..., 0]
    paid = (flat.conj() * slope).real.sum(1)
    sent = antenna_powers(beams, system.serving, system.transmitters).sum(1)
    paid = torch.zeros_like(sent).scatter_add(1, system.channel.beam_serving[..., None].expand_as(paid), paid)
    # An antenna that is almost silent takes its transmitter's mean.
    paid, sent = (part + 1e-3 * part.mean(-1, keepdim=True) for part in (paid, sent))
    return (paid / (sent + TINY)).clamp(min=0)


def _shares(values: Tensor) -> Tensor:
    return (values + TINY**2) / (values + TINY**2).sum((1, 2), keepdim=True)
