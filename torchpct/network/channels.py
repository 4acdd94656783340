"""The channel model: what each link receives, its best receiver and its SINR. `system.py` explains the sizes.

A link with the receiver u gets its own beam as a = H v, and interference and noise with the covariance

    B = Σ_j H_b(j) v_j v_jᴴ H_b(j)ᴴ + I + (the covariance of what all beams send through the error),

summed over the beams j that disturb it. If the error in the channel from transmitter b has the variance e_b,
the last term is Σ_b e_b ‖V_b‖² I, where ‖V_b‖² is that transmitter's power. `error_model.py` has the other
forms. A link's SINR is |uᴴa|² / uᴴBu, which is largest at u = χ = B⁻¹a.

B is that covariance in formulas, and counts the transmitters in shapes. Γ is the SNR gap.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchpct.network.algebra import Batched, abs2, received_signals, safe_sqrt
from torchpct.network.error_model import ErrorModel, leaked_power
from torchpct.network.features import Feature
from torchpct.network.precision import ILL_CONDITIONED_INR

# Large batches go through in blocks of about this many channel entries, which stay in the CPU's cache.
_CACHE_ENTRIES = 2**18


class Receivers(NamedTuple):
    """The paper's χ = B⁻¹a, [S, F, L, N], and the SINR over the gap, aᴴB⁻¹a / Γ, [S, F, L]."""

    filters: Tensor
    sinr: Tensor


class EffectiveChannels(NamedTuple):
    """The channel as each link sees it through a fixed receiver u.

    Attributes:
        directions: g = Hᴴu from each transmitter, [S, F, L, B, M], so that a beam v arrives as gᴴv.
        noise: ‖u‖², [S, F, L].
        leak: T, by which a beam v adds the noise vᴴTv through estimation error or self-interference. It is
            [S, F, L, B] where T is a multiple of I, or [S, F, L, B, M, w] for the block-diagonal matrices of
            `error_model.py`. None if there is neither.
    """

    directions: Tensor
    noise: Tensor
    leak: Tensor | None


@dataclass(frozen=True, eq=False)
class ChannelModel(Batched, ABC):
    """Who sends each beam, who decodes it, and the channels between them, for unit noise and budgets.

    Attributes:
        coupling: complex matrices H, [S, F, K, B, N, M], or for `PowerGains` real gains.
        serving: [S, G], the transmitter of each message.
        streams: D.
        groups: [K], the message of each user, or None without multicast.
        error: the second moments of the estimation error in H, or None without one.
        apertures: booleans [S, K, N], the receive antennas that may combine each user's signal. None is all.
    """

    SHARED = ("groups",)

    coupling: Tensor
    serving: Tensor
    streams: int = 1
    groups: Tensor | None = None
    error: ErrorModel | None = None
    apertures: Tensor | None = None

    @property
    def features(self) -> dict[Feature, bool]:
        """Whether it has each feature that concerns it."""
        return {
            Feature.BANDS: self.coupling.shape[1] > 1,
            Feature.STREAMS: self.streams > 1,
            Feature.ERROR: self.error is not None,
            Feature.MULTICAST: self.groups is not None,
            Feature.CLUSTERS: self.apertures is not None,
        }

    @property
    def matrices(self) -> Tensor:
        """H, [S, F, K, B, N, M]. In the uplink its third axis is the station."""
        return self.coupling

    @property
    def receiver_index(self) -> Tensor:
        """[S, K], the place along the third axis of `matrices` at which each user's streams are decoded."""
        return torch.arange(self.coupling.shape[2], device=self.coupling.device).expand(
            len(self.coupling), -1
        )

    @property
    def messages(self) -> Tensor:
        """[K], the message that each user wants."""
        if self.groups is None:
            return torch.arange(self.serving.shape[1], device=self.coupling.device)
        return self.groups

    @cached_property
    def own_beam(self) -> Tensor:
        """[L], the beam that each link decodes."""
        streams = torch.arange(self.streams, device=self.coupling.device)
        return (self.messages[:, None] * self.streams + streams).flatten()

    @cached_property
    def interferes(self) -> Tensor:
        """[L, J], whether beam j disturbs link l.

        A user decodes its streams in order and cancels each, so that their rates sum to the log-det rate.
        """
        own = self.own_beam[:, None]
        beam = torch.arange(self.serving.shape[1] * self.streams, device=self.coupling.device)
        return (beam > own) | (beam // self.streams != own // self.streams)

    @property
    def beam_serving(self) -> Tensor:
        """[S, J], the transmitter of each beam."""
        return self.serving.repeat_interleave(self.streams, dim=1)

    @property
    @abstractmethod
    def direct(self) -> Tensor:
        """[S, F, K, N, M], the channel of each user's own link."""

    @abstractmethod
    def effective(self, filters: Tensor) -> EffectiveChannels:
        """The channels through the receivers u, [S, F, L, N]."""

    @abstractmethod
    def _best_filters(self, received: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """χ and a, [S, F, L, N], from each beam's signal [S, F, K, N, J] and the noise power [S, F, K]."""

    def receivers(self, beams: Tensor, gap: float) -> Receivers:
        """The receivers that maximise each link's SINR, and that SINR over the `gap`.

        Estimation error counts as noise, which makes the rate a lower bound on its mean over the error.
        """
        size = max(1, _CACHE_ENTRIES // self.coupling[0].numel())
        if len(beams) > size and beams.is_cpu:
            blocks = [slice(first, first + size) for first in range(0, len(beams), size)]
            parts = [self[block].receivers(beams[block], gap) for block in blocks]
            return Receivers(*map(torch.cat, zip(*parts, strict=True)))
        received = self.received(beams)
        noise = torch.ones(received.shape[:3], dtype=torch.float64, device=beams.device)
        if self.error is not None:
            added = self.error.noise(beams, self.serving)
            if added.ndim > noise.ndim:
                return self._whitened_receivers(received, added, gap)
            noise = noise + added
        return self._white_receivers(received, noise, gap)

    def _white_receivers(self, received: Tensor, noise: Tensor, gap: float) -> Receivers:
        filters, wanted = self._best_filters(received, noise)
        return Receivers(filters, (wanted.conj() * filters).real.sum(-1).clamp(min=0) / gap)

    def _whitened_receivers(self, received: Tensor, added: Tensor, gap: float) -> Receivers:
        """The receivers in noise of the covariance I + `added` = LLᴴ: L⁻ᴴ times those of L⁻¹ `received`."""
        width = added.shape[4]
        identity = torch.eye(width, dtype=received.dtype, device=received.device)
        factor = torch.linalg.cholesky_ex(added.unflatten(3, (-1, width)) + identity).L
        inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
        white = (inverse @ received.unflatten(3, (-1, width))).flatten(3, 4)
        filters, sinr = self._white_receivers(white, added.real.new_ones(added.shape[:3]), gap)
        own = self.receiver_index.repeat_interleave(self.streams, dim=1)
        inverse = inverse.take_along_dim(own[:, None, :, None, None, None], 2)
        return Receivers((inverse.conj() * filters.unflatten(3, (-1, width, 1))).sum(4).flatten(3), sinr)

    def received(self, beams: Tensor) -> Tensor:
        """H_k,b(j) v_j, the signal of each beam at each receive antenna, [S, F, K, N, J]."""
        return received_signals(self.matrices, beams.flatten(2, 3), self.beam_serving).permute(0, 1, 3, 4, 2)

    def amplitudes(self, directions: Tensor, beams: Tensor) -> Tensor:
        """g_l,b(j)ᴴ v_j, [S, F, J, L]: each beam at each link, for `EffectiveChannels.directions` g."""
        return received_signals(directions.conj()[..., None, :], beams.flatten(2, 3), self.beam_serving)[
            ..., 0
        ]

    def signal_and_interference(self, effective: EffectiveChannels, beams: Tensor) -> tuple[Tensor, Tensor]:
        """uᴴa and uᴴBu, [S, F, L], for any fixed receivers u. Their SINR is |uᴴa|² / uᴴBu."""
        amplitudes = self.amplitudes(effective.directions, beams)
        signal = amplitudes.gather(2, self.own_beam.expand(*amplitudes.shape[:2], 1, -1))[:, :, 0]
        interference = effective.noise + (abs2(amplitudes) * self.interferes.T).sum(2)
        if effective.leak is not None:
            interference = interference + leaked_power(effective.leak, beams, self.serving)
        return signal, interference

    def with_noise(self, factor: Tensor) -> Self:
        """The model with each sample's noise power multiplied by its `factor` [S]."""
        error = None if self.error is None else self.error.over(factor)
        return replace(self, coupling=self.coupling / factor.sqrt().view(-1, 1, 1, 1, 1, 1), error=error)

    def with_fewer_antennas(self) -> Self:
        """A model with the same SINRs for all beams, and as few receive antennas as that allows."""
        return self

    def _effective(self, directions: Tensor, filters: Tensor) -> EffectiveChannels:
        """Add ‖u‖² and the leak."""
        error = self._error_by_user
        return EffectiveChannels(
            directions, abs2(filters).sum(-1), None if error is None else error.leak(filters)
        )

    @property
    def _error_by_user(self) -> ErrorModel | None:
        """The error at each user's receiver."""
        return self.error


@dataclass(frozen=True, eq=False)
class Downlink(ChannelModel):
    """Base stations send, and each user decodes its own streams."""

    @property
    def features(self) -> dict[Feature, bool]:
        return super().features | {Feature.BEAMS: True}

    @property
    def direct(self) -> Tensor:
        return self.matrices.take_along_dim(self.serving[:, None, self.messages, None, None, None], 3)[
            :, :, :, 0
        ]

    def effective(self, filters: Tensor) -> EffectiveChannels:
        by_user = filters.unflatten(2, (-1, self.streams))
        directions = torch.einsum("sfkdn,sfkbnm->sfkdbm", by_user.conj(), self.matrices).conj().flatten(2, 3)
        return self._effective(directions, filters)

    def _best_filters(self, received: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        if self.streams > 1:
            received, noise = (values.repeat_interleave(self.streams, dim=2) for values in (received, noise))
        wanted = received.gather(4, self.own_beam[:, None, None].expand(*received.shape[:4], 1))[..., 0]
        unwanted = received * self.interferes[:, None]
        if received.shape[3] == 1:
            return wanted / (noise[..., None] + abs2(unwanted).sum(-1)), wanted
        loading = noise[..., None].expand(wanted.shape)
        covariance = unwanted @ unwanted.mH + torch.diag_embed(loading)
        powers = covariance.detach().diagonal(dim1=3, dim2=4).real
        if not (powers > ILL_CONDITIONED_INR).any():
            return torch.linalg.solve_ex(covariance, wanted[..., None]).result[..., 0], wanted
        # The factor B = RᴴR comes from the amplitudes, which span half as many decades.
        factor = torch.linalg.qr(torch.cat([unwanted.mH, torch.diag_embed(loading.sqrt())], 3)).R
        filters = torch.cholesky_solve(wanted[..., None], factor, upper=True)[..., 0]
        return filters.where(powers.isfinite(), math.nan), wanted  # a sample whose powers overflow has failed


@dataclass(frozen=True, eq=False)
class PowerGains(Downlink):
    """Power control: SINR_k = signal_k p_k / (1 + Σ_j cross_kj p_j), with one transmitter for each user.

    Attributes:
        coupling: [S, F, K, K], the power gain to user k from user j's transmitter.
        self_interference: [S, F, K], the diagonal of `cross`, or None for 0. A network made from
            coefficients or with estimation error always has it.
        cell_count: how many base stations the users of the whole batch have. A part of the batch keeps it, so
            that the solver's layout and warm start stay valid when some samples have finished.
    """

    self_interference: Tensor | None = None
    cell_count: int = 0

    @property
    def features(self) -> dict[Feature, bool]:
        interferes = self.self_interference is not None and bool(self.self_interference.any())
        return super().features | {
            Feature.BEAMS: False,
            Feature.POWERS: True,
            Feature.SELF_INTERFERENCE: interferes,
        }

    @property
    def matrices(self) -> Tensor:
        return safe_sqrt(self.coupling)[..., None, None] + 0j

    @property
    def signal(self) -> Tensor:
        """[S, F, K], the gain of each user's own link."""
        return self.coupling.diagonal(dim1=2, dim2=3)

    @property
    def cross(self) -> Tensor:
        """[S, F, K, K], the gains with the self-interference on the diagonal. Cached if it has no graph."""
        return self._form_cross() if self.requires_grad else self._constant_cross

    @cached_property
    def _constant_cross(self) -> Tensor:
        return self._form_cross()

    def _form_cross(self) -> Tensor:
        others = self.coupling * ~torch.eye(
            self.coupling.shape[-1], dtype=torch.bool, device=self.coupling.device
        )
        return others if self.self_interference is None else others + self.self_interference.diag_embed()

    @property
    def _error_by_user(self) -> ErrorModel | None:
        own = self.self_interference
        return None if own is None else ErrorModel(own.diag_embed()[..., None, None])

    def interference(self, powers: Tensor) -> Tensor:
        """1 + Σ_j cross_kj p_j, [S, F, K], for the powers p [S, F, K]."""
        return 1 + (powers[..., None, :] @ self.cross.mT)[..., 0, :]

    def receivers(self, beams: Tensor, gap: float) -> Receivers:
        amplitudes = beams[..., 0, 0]
        interference = self.interference(abs2(amplitudes))
        filters = amplitudes * safe_sqrt(self.signal) / interference
        return Receivers(filters[..., None], self.signal * abs2(amplitudes) / (gap * interference))

    def with_noise(self, factor: Tensor) -> Self:
        own = None if self.self_interference is None else self.self_interference / factor[:, None, None]
        return replace(self, coupling=self.coupling / factor[:, None, None, None], self_interference=own)
