"""The links' signals through receivers that need not be optimal, and an update of those receivers.

`network/system.py` defines the sizes in the shapes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpct.network import rates
from torchpct.network.algebra import abs2
from torchpct.network.channels import EffectiveChannels
from torchpct.network.system import System

# Keeps quotients and logarithms finite for a link with no channel or no power. Noise and budgets are 1.
TINY = 1e-24


def normalised(vectors: Tensor) -> Tensor:
    """x / ‖x‖ along the last axis, in a form that is smooth at 0, where it is 0."""
    return vectors * (abs2(vectors).sum(-1, keepdim=True) + TINY**2).rsqrt()


class LinkSignals(NamedTuple):
    """What each link l receives of the beams v_j through a fixed receiver u_l of length 1.

    Attributes:
        beams: v, [S, F, G, D, M].
        receivers: u, [S, F, L, N].
        effective: the channels g = Hᴴu through those receivers.
        amplitudes: g_lᴴv_j, [S, F, J, L].
        cross_powers: |g_lᴴv_j|² where beam j interferes with link l, and 0 elsewhere, [S, F, J, L].
        signal: s, [S, F, L], the amplitude of the link's own beam.
        interference: I, [S, F, L], the power of the interference and the noise.
        sinr: |s|² / ΓI, [S, F, L], for the SNR gap Γ.
    """

    beams: Tensor
    receivers: Tensor
    effective: EffectiveChannels
    amplitudes: Tensor
    cross_powers: Tensor
    signal: Tensor
    interference: Tensor
    sinr: Tensor

    @classmethod
    def of(cls, system: System, beams: Tensor, filters: Tensor) -> "LinkSignals":
        """The signals through `filters` [S, F, L, N] of any length."""
        effective = system.channel.effective(receivers := normalised(filters))
        # A link with no channel has the receiver 0, and must still have noise.
        return cls.through(system, beams, receivers, effective._replace(noise=effective.noise.new_ones(())))

    @classmethod
    def through(
        cls, system: System, beams: Tensor, receivers: Tensor, effective: EffectiveChannels
    ) -> "LinkSignals":
        """The signals through unit receivers whose effective channels are known."""
        amplitudes = system.channel.amplitudes(effective.directions, beams)
        signal, interference = system.channel.signal_and_interference(effective, beams)
        cross_powers = abs2(amplitudes) * system.channel.interferes.T
        sinr = abs2(signal) / (system.rate.gap * interference)
        return cls(beams, receivers, effective, amplitudes, cross_powers, signal, interference, sinr)

    @property
    def filters(self) -> Tensor:
        """χ = u s / I, [S, F, L, N]: the receivers at the length that makes the surrogate tight."""
        return self.receivers * (self.signal / self.interference)[..., None]

    @property
    def powers(self) -> Tensor:
        """‖v_j‖², [S, F, J], kept above 0."""
        return abs2(self.beams).sum(-1).flatten(2) + TINY


def discounted_mmse(
    system: System, links: LinkSignals, beams: Tensor, weights: Tensor, damping: Tensor, fidelity: Tensor
) -> Tensor:
    """The receivers B̃⁻¹(a − κ(B − B̃)χ) for `beams`, [S, F, L, N], where the optimal ones would be B⁻¹a.

    A transmitter nulls its beams at the present receiver χ, so at high SINR B⁻¹a stays close to χ. B̃
    discounts the interference that would be nulled again: it is the covariance B with `weights` [S, F, L, J]
    on the beams, and with more noise by the share `damping` [S, F, L] of the link's `interference`. At
    `fidelity` κ = 1 this is a preconditioned step whose fixed point is B⁻¹a, and at κ = 0 it ignores the
    discounted interference. The noise in B̃ is white, at the level in `links` but at least 0.5.

    With one receive antenna there is no direction to choose, and an uplink's stations have antennas to
    spare. Both get B⁻¹a.
    """
    if system.uplink or links.receivers.shape[-1] == 1:
        return rates.receivers(system, beams).filters
    channel, received = system.channel, system.channel.received(beams)
    received = received.repeat_interleave(system.streams, dim=2) if system.streams > 1 else received
    signal = received.gather(4, channel.own_beam[:, None, None].expand(*received.shape[:4], 1))
    filters, extra_noise = links.filters[..., None], (damping * links.interference)[..., None, None]
    noise = (links.interference - links.cross_powers.sum(2)).clamp(min=0.5)[..., None, None] + extra_noise
    identity = torch.eye(received.shape[3], dtype=noise.dtype, device=system.device)
    covariance = (received * (weights * channel.interferes)[..., None, :]) @ received.mH + noise * identity
    discounted = (1 - weights) * channel.interferes * (filters.conj() * received).sum(3).conj()
    correction = (received * discounted[..., None, :]).sum(-1, keepdim=True) - extra_noise * filters
    return torch.linalg.solve_ex(covariance, signal - fidelity[..., None, None] * correction).result[..., 0]
