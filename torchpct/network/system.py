"""The normalised form of a network, which every method works on.

Sizes: S samples, F bands, K users, G messages, D streams a message, B transmitters, N receive and
M transmit antennas. Each user has a message of its own (G = K) unless multicast groups share one.

A *beam* carries one stream of one message in one band: beams are [S, F, G, D, M], or J = GD a band.
A *link* is one user decoding one of its streams: L = KD a band.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

_PER_SAMPLE = ("coupling", "serving", "cells", "error", "offset")


def power(values: Tensor) -> Tensor:
    """|values|², with a gradient at zero."""
    return values.real.square() + values.imag.square()


def root(values: Tensor) -> Tensor:
    """√values, with a zero gradient in place of an infinite one at zero."""
    positive = values > 0
    return torch.where(positive, values, 1).sqrt() * positive


def _off_diagonal(matrices: Tensor) -> Tensor:
    return matrices * (1 - torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device))


@dataclass(frozen=True, eq=False)
class System:
    """A network in units in which noise and budgets are 1, in double precision.

    Power control is the case of one single-antenna transmitter for each user.

    Attributes:
        coupling: complex `channel` for beamforming, real `gains` for power control.
        serving: [S, G], the transmitter of each message.
        cells: [S, G], its cell, for per-cell utilities.
        budgets: [B, P, M]. Budget p of transmitter b is Σ budgets[b, p, m] |v_m|² ≤ 1, summed over
            its beams in all bands. The first is the total power, with all weights 1.
        streams: D.
        groups: [K], the message of each user, for multicast.
        error: [S, F, K, B], the variance of the estimation error of each channel entry.
        floors: [G], least rates in bit/s/Hz, 0 for none.
        offset: [S, G], added to the rates before the utility is taken, in bit/s/Hz.
    """

    coupling: Tensor
    serving: Tensor
    cells: Tensor
    budgets: Tensor
    streams: int = 1
    groups: Tensor | None = None
    error: Tensor | None = None
    floors: Tensor | None = None
    offset: Tensor | None = None

    def __len__(self) -> int:
        return len(self.coupling)

    def __getitem__(self, samples: slice | Tensor) -> "System":
        fields = {name: getattr(self, name) for name in _PER_SAMPLE}
        return replace(self, **{name: value[samples] for name, value in fields.items() if value is not None})

    @property
    def device(self) -> torch.device:
        return self.coupling.device

    @property
    def requires_grad(self) -> bool:
        return any(isinstance(value, Tensor) and value.requires_grad for value in vars(self).values())

    @property
    def gains(self) -> Tensor | None:
        """[S, F, K, K] for power control: the power gain to user k from user j's transmitter."""
        return None if self.coupling.is_complex() else self.coupling

    @property
    def cross(self) -> Tensor:
        """`gains` with a zero diagonal. It is kept for reuse unless it would hold a graph."""
        return _off_diagonal(self.coupling) if self.coupling.requires_grad else self._constant_cross

    @cached_property
    def _constant_cross(self) -> Tensor:
        return _off_diagonal(self.coupling)

    @property
    def channel(self) -> Tensor:
        """[S, F, K, B, N, M]."""
        return self.coupling if self.gains is None else root(self.gains)[..., None, None] + 0j

    @property
    def beam_shape(self) -> tuple[int, int, int, int, int]:
        """(S, F, G, D, M)."""
        return (len(self), self.coupling.shape[1], self.serving.shape[1], self.streams, self.budgets.shape[2])

    @property
    def messages(self) -> Tensor:
        """[K], the message that each user wants."""
        return torch.arange(self.serving.shape[1], device=self.device) if self.groups is None else self.groups

    @property
    def own_beam(self) -> Tensor:
        """[L], the beam that each link decodes."""
        return (
            self.messages[:, None] * self.streams + torch.arange(self.streams, device=self.device)
        ).flatten()

    @property
    def interferes(self) -> Tensor:
        """[L, J], whether beam j disturbs link l.

        A user decodes its streams in order and cancels each, so that they sum to the log-det rate.
        """
        own = self.own_beam[:, None]
        beam = torch.arange(self.serving.shape[1] * self.streams, device=self.device)
        return (beam > own) | (beam // self.streams != own // self.streams)

    @property
    def beam_serving(self) -> Tensor:
        """[S, J], the transmitter of each beam."""
        return self.serving.repeat_interleave(self.streams, dim=1)

    @property
    def direct(self) -> Tensor:
        """[S, F, K, N, M], each user's channel from its own transmitter."""
        return self.channel.take_along_dim(self.serving[:, None, self.messages, None, None, None], 3)[
            :, :, :, 0
        ]

    @property
    def snr(self) -> Tensor:
        """[S, K], detached: each user's SNR over one antenna pair, with its transmitter's whole budget."""
        if self.gains is not None:
            return self.gains.detach().diagonal(dim1=2, dim2=3).mean(1)
        return power(self.direct.detach()).mean((1, 3, 4))

    def with_noise(self, factor: Tensor) -> "System":
        """This system with each sample's noise multiplied by its `factor` [S]."""
        factor = factor[:, None, None, None]
        divisor = factor.sqrt()[..., None, None] if self.gains is None else factor
        error = None if self.error is None else self.error / factor
        return replace(self, coupling=self.coupling / divisor, error=error)

    def antenna_powers(self, beams: Tensor) -> Tensor:
        """[S, F, B, M], the power that each antenna sends."""
        sent = power(beams).sum(3)
        total = sent.new_zeros(*sent.shape[:2], len(self.budgets), sent.shape[3])
        return total.scatter_add(2, self.serving[:, None, :, None].expand_as(sent), sent)

    def loads(self, beams: Tensor) -> Tensor:
        """[S, B, P], the share of each budget in use."""
        return (self.antenna_powers(beams).sum(1)[:, :, None] * self.budgets).sum(-1)

    def fit_budgets(self, beams: Tensor) -> Tensor:
        """Scale down the beams of each transmitter that breaks one of its budgets."""
        scale = self.loads(beams).amax(-1).clamp(min=1).rsqrt()
        return beams * scale.gather(1, self.serving)[:, None, :, None, None]
