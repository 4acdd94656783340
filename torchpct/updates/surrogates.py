"""Concave minorants of the link rates, which a V-update maximises. `system.py` explains the sizes.

Each has a concave `values` q, [S, F, L], and the surrogate rate in nats is log(1 + q) if it is
`logarithmic` and q otherwise. With the receivers of some beams, it equals the rate at those beams.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpct.errors import InputError
from torchpct.network.rates import Receivers, arrivals, combine, interference
from torchpct.network.system import System, power, root

# Below this SNR, dividing a receiver by its signal would only magnify rounding.
_FAINT = 1e-9


@dataclass(frozen=True)
class Quadratic:
    """q_l(V) = c_l + 2 α_l Re(g_l,b(own)ᴴ v_own) − Σ_j m_lj |g_l,b(j)ᴴ v_j|² − Σ_b e_lb ‖V_b‖².

    m is `System.interferes`. Unless the surrogate is logarithmic, a link's own beam counts too.

    Attributes:
        directions: g = Hᴴu, [S, F, L, B, M].
        signal: α, [S, F, L].
        constant: c, [S, F, L].
        leak: e, [S, F, L, B], from estimation error or self-interference.
        logarithmic: True for MQFT, False for SGqP-WMSE.
        sinr, anchor: [S, F, L], and the beams that the receivers came from. A solver may start there.
        hint: from the `Update` of a nearby surrogate.
    """

    directions: Tensor
    signal: Tensor
    constant: Tensor
    leak: Tensor | None
    logarithmic: bool
    sinr: Tensor
    anchor: Tensor
    hint: Tensor | None = None

    def counted(self, system: System) -> Tensor:
        """m, [L, J]."""
        own = torch.nn.functional.one_hot(system.own_beam).bool()
        return system.interferes if self.logarithmic else system.interferes | own

    def values(self, system: System, beams: Tensor) -> Tensor:
        heard = arrivals(self.directions.conj()[..., None, :], beams.flatten(2, 3), system.beam_serving)[
            ..., 0
        ]
        wanted = heard.gather(2, system.own_beam.expand(*heard.shape[:2], 1, -1))[:, :, 0]
        values = (
            self.constant + 2 * self.signal * wanted.real - (power(heard) * self.counted(system).T).sum(2)
        )
        if self.leak is not None:
            values = values - (self.leak * system.antenna_powers(beams).sum(-1)[:, :, None]).sum(-1)
        return values


@dataclass(frozen=True)
class Fractional:
    """The power-control transforms, which are concave in the powers p = |v|².

    With I = n + Cp, QFT is q_k = 2 a_k √p_k − I_k and LFT is q_k = log(I_k + a_k p_k) − I_k + 1.

    Attributes:
        cross: C, [S, F, K, K], with any self-interference on its diagonal.
        signal: a, [S, F, K].
        noise: n, [S, F, K].
        logarithmic: True for QFT, False for LFT.
        sinr, powers: [S, F, K], where the surrogate is tight. A solver may start there.
        hint: from the `Update` of a nearby surrogate.
    """

    cross: Tensor
    signal: Tensor
    noise: Tensor
    logarithmic: bool
    sinr: Tensor
    powers: Tensor
    hint: Tensor | None = None

    def values(self, system: System, beams: Tensor) -> Tensor:
        return self.values_at(power(beams[..., 0, 0]))

    def values_at(self, powers: Tensor) -> Tensor:
        floor = self.noise + (self.cross @ powers[..., None])[..., 0]
        if self.logarithmic:
            return 2 * self.signal * root(powers) - floor
        return (floor + self.signal * powers).log() - floor + 1


Surrogate = Quadratic | Fractional


def surrogate_rates(system: System, surrogate: Surrogate, beams: Tensor) -> Tensor:
    """[S, G] in bit/s/Hz, without the system's offset."""
    values = surrogate.values(system, beams)
    return combine(system, values.clamp(min=-1).log1p() if surrogate.logarithmic else values)


def mqft(system: System, beams: Tensor, receivers: Receivers) -> Surrogate:
    """Algorithm 1: log(1 + (2 Re(χᴴa) − χᴴBχ) / Γ). On gains it is QFT."""
    if system.gains is not None:
        weights, direct = power(receivers.filters[..., 0]) / system.gap, system.signal / system.gap
        return _fractional(system, weights, root(weights * direct), True, beams, receivers)
    scale = 1 / math.sqrt(system.gap)
    directions, noise, leak = project(system, receivers.filters * scale)
    signal = torch.full_like(noise, scale)
    return Quadratic(directions, signal, -noise, leak, True, receivers.sinr.detach(), beams.detach())


def wmse(system: System, beams: Tensor, receivers: Receivers) -> Surrogate:
    """Algorithm 2: 1 + log w − w · MSE, with the weight w = 1 + γ and the MMSE receiver χ / w.

    That bounds log(1 + γ). The rate log(1 + γ/Γ) is convex in it, so a gap takes the tangent, whose slope
    is (1 + γ) / (Γ + γ).
    """
    if system.shared_budgets is not None:
        raise InputError("wmse cannot handle budgets that users share. Use mqft, qft or lft.")
    sinr, plain = receivers.sinr, system.gap * receivers.sinr
    slope, length = (1 + plain) / (system.gap + plain), (system.gap + plain).sqrt()
    directions, noise, leak = project(system, receivers.filters / length[..., None])
    constant = sinr.log1p() - slope * plain - noise
    return Quadratic(directions, slope * length, constant, leak, False, sinr.detach(), beams.detach())


def lft(system: System, beams: Tensor, receivers: Receivers) -> Surrogate:
    """log(x(A/Γ + B)) − xB + 1 with x = 1 / B, for the signal A and the interference and noise B.

    The receiver is χ = √A / B, so it gives x wherever there is a signal.
    """
    powers = power(beams[..., 0, 0])
    signal, heard = system.signal * powers, power(receivers.filters[..., 0])
    known = (signal > _FAINT) & (heard > 0)
    weights = root(heard / signal.where(known, 1)).where(known, 1 / interference(system, powers))
    return _fractional(system, weights, weights * system.signal / system.gap, False, beams, receivers)


SURROGATES = {"mqft": mqft, "wmse": wmse, "qft": mqft, "lft": lft}


def project(system: System, filters: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """Hᴴu, ‖u‖² and the leak of the estimation error, for receivers u [S, F, L, N]."""
    error = system.error if system.self_interference is None else system.self_interference.diag_embed()
    if system.stations is None:
        by_user = filters.unflatten(2, (-1, system.streams))
        directions = torch.einsum("sfkdn,sfkbnm->sfkdbm", by_user.conj(), system.channel).conj().flatten(2, 3)
    else:
        if system.apertures is not None:
            filters = filters * system.apertures.repeat_interleave(system.streams, dim=1)[:, None]
        stations = system.stations.repeat_interleave(system.streams, dim=1)
        directions = arrivals(system.channel.transpose(2, 3).mT, filters.conj(), stations).conj()
        error = None if error is None else error.take_along_dim(system.stations[:, None, :, None], 2)
    noise = power(filters).sum(-1)
    if error is None:
        return directions, noise, None
    return directions, noise, noise[..., None] * error.repeat_interleave(system.streams, dim=2)


def _fractional(
    system: System, weights: Tensor, signal: Tensor, logarithmic: bool, beams: Tensor, receivers: Receivers
) -> Fractional:
    powers = power(beams.detach()[..., 0, 0])
    return Fractional(
        system.cross * weights[..., None], signal, weights, logarithmic, receivers.sinr.detach(), powers
    )
