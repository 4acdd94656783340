"""What each link hears through a receiver that need not be its best, and how that receiver turns."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpct.network import rates
from torchpct.network.algebra import abs2
from torchpct.network.system import System

# Keeps quotients and logarithms finite for a link with no channel or no power. Noise and budgets are 1.
TINY = 1e-24


def direction(vectors: Tensor) -> Tensor:
    """Scale the last axis to length 1, smoothly. Zero stays zero."""
    return vectors * (abs2(vectors).sum(-1, keepdim=True) + TINY**2).rsqrt()


class Reception(NamedTuple):
    """Beams heard through unit receivers u.

    Attributes:
        beams: [S, F, G, D, M].
        receivers: u, [S, F, L, N].
        directions, leak: g = Hᴴu and the leak of estimation error, as in `Quadratic`.
        heard: g_lᴴv_j, [S, F, J, L].
        unwanted: its power, where it is interference.
        wanted: s, [S, F, L], that of the link's own beam.
        floor: I, [S, F, L], the interference and noise.
        sinr: |s|² / ΓI, [S, F, L].
    """

    beams: Tensor
    receivers: Tensor
    directions: Tensor
    leak: Tensor | None
    heard: Tensor
    unwanted: Tensor
    wanted: Tensor
    floor: Tensor
    sinr: Tensor

    @classmethod
    def of(cls, system: System, beams: Tensor, filters: Tensor) -> "Reception":
        """Through `filters` of any length."""
        receivers = direction(filters)
        directions, _, leak = system.channel.effective(receivers)
        return cls._through(system, beams, receivers, directions, leak)

    def with_beams(self, system: System, beams: Tensor) -> "Reception":
        """Other beams through the same receivers."""
        return self._through(system, beams, self.receivers, self.directions, self.leak)

    @classmethod
    def _through(
        cls, system: System, beams: Tensor, receivers: Tensor, directions: Tensor, leak: Tensor | None
    ) -> "Reception":
        heard = system.channel.amplitudes(directions, beams)
        wanted = heard.gather(2, system.channel.own_beam.expand(*heard.shape[:2], 1, -1))[:, :, 0]
        unwanted = abs2(heard) * system.channel.interferes.T
        floor = 1 + unwanted.sum(2)
        if leak is not None:
            floor = floor + system.channel.leaked_power(leak, beams)
        sinr = abs2(wanted) / (system.rate.gap * floor)
        return cls(beams, receivers, directions, leak, heard, unwanted, wanted, floor, sinr)

    @property
    def filters(self) -> Tensor:
        """χ = u s / I, the receivers at the length that makes the surrogate tight."""
        return self.receivers * (self.wanted / self.floor)[..., None]

    @property
    def powers(self) -> Tensor:
        """[S, F, J], of each beam."""
        return abs2(self.beams).sum(-1).flatten(2) + TINY


def turned(
    system: System, now: Reception, beams: Tensor, weights: Tensor, damping: Tensor, fidelity: Tensor
) -> Tensor:
    """The receivers B̃⁻¹(a − κ(B − B̃)χ) for `beams`, where the MMSE receivers would be B⁻¹a.

    A transmitter nulls its beams at the receiver that it knows, so the MMSE receiver hardly dares to move.
    B̃ discounts the interference that would be nulled again: it is B with `weights` [S, F, L, J] on the
    beams, and with more noise by the share `damping` [S, F, L] of I. At `fidelity` κ = 1 this is a
    preconditioned step that keeps the MMSE receiver as its fixed point, and at 0 it ignores those beams.

    With one receive antenna there is nothing to turn, and the uplink's stations have antennas to spare.
    Both get the MMSE receivers.
    """
    if system.uplink or now.receivers.shape[-1] == 1:
        return rates.receivers(system, beams).filters
    heard = system.channel.received(beams)
    heard = heard.repeat_interleave(system.streams, dim=2) if system.streams > 1 else heard
    wanted = heard.gather(4, system.channel.own_beam[:, None, None].expand(*heard.shape[:4], 1))
    filters, extra = now.filters[..., None], (damping * now.floor)[..., None, None]
    noise = (now.floor - now.unwanted.sum(2)).clamp(min=0.5)[..., None, None]
    identity = torch.eye(heard.shape[3], dtype=noise.dtype, device=system.device)
    covariance = (heard * (weights * system.channel.interferes)[..., None, :]) @ heard.mH + (
        noise + extra
    ) * identity
    dropped = ((1 - weights) * system.channel.interferes) * (filters.conj() * heard).sum(3).conj()
    ignored = (heard * dropped[..., None, :]).sum(-1, keepdim=True) - extra * filters
    return torch.linalg.solve_ex(covariance, wanted - fidelity[..., None, None] * ignored).result[..., 0]
