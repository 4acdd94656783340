"""Concave minorants of the link rates, which a V-update maximises.

Each has a concave `values` q, [S, F, L], and the surrogate rate in nats is log(1 + q) if it is
`log1p_rate` and q otherwise. With the receivers of some beams, it equals the rate at those beams.

q is not the paper's percentile here. γ is a link's SINR and Γ the SNR gap. `network/channels.py` defines the
receiver χ, the signal a and the covariance B.
`network/system.py` defines the sizes in the shapes.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpct.errors import InputError
from torchpct.network.algebra import abs2, safe_sqrt
from torchpct.network.channels import Receivers
from torchpct.network.error_model import leaked_power
from torchpct.network.system import System

# Below this SNR, dividing a receiver by its signal would only magnify rounding.
_LEAST_SNR = 1e-9


@dataclass(frozen=True)
class Quadratic:
    """q_l(V) = c_l + 2 α_l Re(g_l,b(own)ᴴ v_own) − Σ_j m_lj |g_l,b(j)ᴴ v_j|² − Σ_j v_jᴴ T_l,b(j) v_j.

    m is `ChannelModel.interferes`. Unless `log1p_rate`, a link's own beam counts too.

    Attributes:
        directions: g = Hᴴu, [S, F, L, B, M].
        signal: α, [S, F, L].
        constant: c, [S, F, L].
        leak: T, as in `EffectiveChannels`, from estimation error or self-interference. None without either.
        log1p_rate: True for MQFT, False for SGqP-WMSE.
        sinr, anchor: γ / Γ, [S, F, L], and the beams that the receivers came from. A solver may start there.
        hint: the warm start from the `Update` of a nearby surrogate.
        origin: under an efficiency, the beams at which it was built, with their gradient. They set the price.
    """

    directions: Tensor
    signal: Tensor
    constant: Tensor
    leak: Tensor | None
    log1p_rate: bool
    sinr: Tensor
    anchor: Tensor
    hint: Tensor | None = None
    origin: Tensor | None = None

    def counted(self, system: System) -> Tensor:
        """m, [L, J]: whether the power of beam j is subtracted in q_l."""
        own = torch.nn.functional.one_hot(system.channel.own_beam).bool()
        return system.channel.interferes if self.log1p_rate else system.channel.interferes | own

    def values(self, system: System, beams: Tensor) -> Tensor:
        """q, [S, F, L], at the beams V."""
        received = system.channel.amplitudes(self.directions, beams)
        wanted = received.gather(2, system.channel.own_beam.expand(*received.shape[:2], 1, -1))[:, :, 0]
        values = (
            self.constant + 2 * self.signal * wanted.real - (abs2(received) * self.counted(system).T).sum(2)
        )
        if self.leak is not None:
            values = values - leaked_power(self.leak, beams, system.serving)
        return values


@dataclass(frozen=True)
class Fractional:
    """The power-control transforms, which are concave in the powers p = |v|².

    With I = n + Cp, QFT is q_k = 2 a_k √p_k − I_k and LFT is q_k = log(I_k + a_k p_k) − I_k + 1.

    Attributes:
        cross: C, [S, F, K, K], with any self-interference on its diagonal.
        signal: a, [S, F, K].
        noise: n, [S, F, K].
        log1p_rate: True for QFT, False for LFT.
        sinr, powers: γ / Γ and p, [S, F, K], where the surrogate is tight. A solver may start there.
        hint: the warm start from the `Update` of a nearby surrogate.
        origin: under an efficiency, the beams at which it was built, with their gradient. They set the price.
    """

    cross: Tensor
    signal: Tensor
    noise: Tensor
    log1p_rate: bool
    sinr: Tensor
    powers: Tensor
    hint: Tensor | None = None
    origin: Tensor | None = None

    def values(self, system: System, beams: Tensor) -> Tensor:
        """q, [S, F, K], at the beams v."""
        return self.values_at(abs2(beams[..., 0, 0]))

    def values_at(self, powers: Tensor) -> Tensor:
        """q, [S, F, K], at the powers p [S, F, K]."""
        interference = self.noise + (self.cross @ powers[..., None])[..., 0]
        if self.log1p_rate:
            return 2 * self.signal * safe_sqrt(powers) - interference
        return (interference + self.signal * powers).log() - interference + 1


Surrogate = Quadratic | Fractional


def surrogate_rates(system: System, surrogate: Surrogate, beams: Tensor) -> Tensor:
    """The surrogate's lower bound on the rates, [S, G] in bit/s/Hz, without the system's offset.

    Each link's rate is capped as the true one is. With `log1p_rate` it is −∞ where q ≤ −1.
    """
    values = surrogate.values(system, beams)
    return system.rate.message_rates(values.clamp(min=-1).log1p() if surrogate.log1p_rate else values)


def mqft(system: System, beams: Tensor, receivers: Receivers) -> Surrogate:
    """Algorithm 1: log(1 + (2 Re(χᴴa) − χᴴBχ) / Γ). On gains it is QFT."""
    if system.power_control:
        weights, direct = (
            abs2(receivers.filters[..., 0]) / system.rate.gap,
            system.gains.signal / system.rate.gap,
        )
        return _fractional(system, weights, safe_sqrt(weights * direct), True, beams, receivers)
    scale = 1 / math.sqrt(system.rate.gap)
    directions, noise, leak = system.channel.effective(receivers.filters * scale)
    signal = torch.full_like(noise, scale)
    sinr, origin = receivers.sinr.detach(), _origin(system, beams)
    return Quadratic(directions, signal, -noise, leak, True, sinr, beams.detach(), origin=origin)


def wmse(system: System, beams: Tensor, receivers: Receivers) -> Surrogate:
    """Algorithm 2: 1 + log w − w · MSE, with the weight w = 1 + γ and the MMSE receiver χ / w.

    That bounds log(1 + γ). The rate log(1 + γ/Γ) is convex in it, so a gap takes the tangent, whose slope
    is (1 + γ) / (Γ + γ).
    """
    if system.power.shared_budgets is not None:
        raise InputError("wmse cannot handle budgets that users share. Use mqft, qft or lft.")
    sinr, raw_sinr = receivers.sinr, system.rate.gap * receivers.sinr
    slope, length = (1 + raw_sinr) / (system.rate.gap + raw_sinr), (system.rate.gap + raw_sinr).sqrt()
    directions, noise, leak = system.channel.effective(receivers.filters / length[..., None])
    constant = sinr.log1p() - slope * raw_sinr - noise
    sinr, origin = sinr.detach(), _origin(system, beams)
    return Quadratic(directions, slope * length, constant, leak, False, sinr, beams.detach(), origin=origin)


def lft(system: System, beams: Tensor, receivers: Receivers) -> Surrogate:
    """log(x(A/Γ + B)) − xB + 1 with x = 1 / B, for the signal A and the interference and noise B.

    The receiver is χ = √A / B, so it gives x wherever there is a signal.
    """
    powers = abs2(beams[..., 0, 0])
    signal, received = system.gains.signal * powers, abs2(receivers.filters[..., 0])
    known = (signal > _LEAST_SNR) & (received > 0)
    weights = safe_sqrt(received / signal.where(known, 1)).where(known, 1 / system.gains.interference(powers))
    return _fractional(
        system, weights, weights * system.gains.signal / system.rate.gap, False, beams, receivers
    )


SURROGATES = {"mqft": mqft, "wmse": wmse, "qft": mqft, "lft": lft}


def _fractional(
    system: System, weights: Tensor, signal: Tensor, log1p_rate: bool, beams: Tensor, receivers: Receivers
) -> Fractional:
    """The power-control surrogate in which each user's noise and interference is multiplied by its weight."""
    powers = abs2(beams.detach()[..., 0, 0])
    cross, sinr = system.gains.cross * weights[..., None], receivers.sinr.detach()
    return Fractional(cross, signal, weights, log1p_rate, sinr, powers, origin=_origin(system, beams))


def _origin(system: System, beams: Tensor) -> Tensor | None:
    """The beams, if the system is that of an efficiency and has no price yet."""
    return beams if system.power.consumption is not None and system.power.prices is None else None
