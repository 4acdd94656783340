"""The channel model of the uplink: each user is a transmitter (B = K), and one of R stations decodes it.

`network/system.py` defines the sizes in the shapes.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from torchpct.network.algebra import abs2, received_signals
from torchpct.network.channels import ChannelModel, EffectiveChannels, Receivers
from torchpct.network.error_model import ErrorModel
from torchpct.network.features import Feature


@dataclass(frozen=True, eq=False)
class Uplink(ChannelModel):
    """Users send, and each one's station decodes it. `coupling` is [S, F, R, B, N, M].

    Attributes:
        stations: [S, K], the station that decodes each user.
    """

    stations: Tensor = field(kw_only=True)

    @property
    def features(self) -> dict[Feature, bool]:
        return super().features | {Feature.UPLINK: True}

    @property
    def receiver_index(self) -> Tensor:
        return self.stations

    @property
    def direct(self) -> Tensor:
        direct = self.coupling.take_along_dim(self.stations[:, None, None, :, None, None], 2)[:, :, 0]
        return direct if self.apertures is None else direct * self.apertures[:, None, :, :, None]

    def effective(self, filters: Tensor) -> EffectiveChannels:
        if self.apertures is not None:
            filters = filters * self.apertures.repeat_interleave(self.streams, dim=1)[:, None]
        stations = self.stations.repeat_interleave(self.streams, dim=1)
        directions = received_signals(self.coupling.transpose(2, 3).mT, filters.conj(), stations).conj()
        return self._effective(directions, filters)

    @property
    def _error_by_user(self) -> ErrorModel | None:
        return None if self.error is None else self.error.at(self.stations)

    def _whitened_receivers(self, received: Tensor, added: Tensor, gap: float) -> Receivers:
        if self.apertures is None or added.shape[4] == 1:
            return super()._whitened_receivers(received, added, gap)
        # Whitening mixes antennas, so each user first gets a station of only those that it may use.
        own, used = self.stations[:, None, :, None, None], self.apertures.unflatten(2, (-1, added.shape[4]))
        received = received.take_along_dim(own, 2) * self.apertures[:, None, :, :, None]
        added = added.take_along_dim(own, 2) * (used[..., None] & used[..., None, :]).flatten(2, 3)[:, None]
        return ChannelModel._whitened_receivers(replace(self, stations=self.serving), received, added, gap)

    def _best_filters(self, received: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        if self.apertures is None:
            return _combiners(received, noise, self.stations, self.streams)
        # Each user has a station of its own, made of the antennas that combine its signal.
        samples, bands, _, receive, _ = received.shape
        active, antennas = self.apertures.sort(dim=-1, descending=True, stable=True)
        width = int(active.sum(-1).max())
        active, antennas = active[:, None, :, :width, None], antennas[..., :width]
        rows = (self.stations[..., None] * receive + antennas).view(samples, 1, -1, 1)
        received = received.flatten(2, 3).take_along_dim(rows, 2).unflatten(2, (-1, width)) * active
        narrow = _combiners(
            received, noise.take_along_dim(self.stations[:, None], 2), self.serving, self.streams
        )
        places = antennas.repeat_interleave(self.streams, dim=1)[:, None].expand(-1, bands, -1, -1)
        filters, wanted = (
            part.new_zeros(*part.shape[:3], receive).scatter(3, places, part) for part in narrow
        )
        return filters, wanted

    def with_fewer_antennas(self) -> Self:
        """A model with the same SINRs and at most BM receive antennas. It has no gradient.

        A station receives [H_1 … H_B] = QR in white noise, so Qᴴy holds all that y does. With apertures,
        each user gets a station of its own. An error that makes the noise coloured keeps all antennas.
        """
        *_, users, receive, antennas = self.coupling.shape
        active = receive if self.apertures is None else int(self.apertures.sum(-1).max())
        if active <= users * antennas or (self.error is not None and self.error.receive_width):
            return self
        stacked, model = self.coupling.transpose(3, 4).flatten(4), self
        if self.apertures is None:
            factor = torch.linalg.qr(stacked, mode="r").R
        else:
            pairs = zip(self.stations.split(1, 1), self.apertures.split(1, 1), strict=True)
            masked = (
                stacked.take_along_dim(station[:, None, :, None, None], 2) * mask[:, None, :, :, None]
                for station, mask in pairs
            )
            factor = torch.cat([torch.linalg.qr(each, mode="r").R for each in masked], 2)
            model = replace(self, stations=self.serving, apertures=None, error=self._error_by_user)
        return replace(model, coupling=factor.unflatten(4, (users, antennas)).transpose(3, 4).contiguous())


def _combiners(received: Tensor, noise: Tensor, stations: Tensor, streams: int) -> tuple[Tensor, Tensor]:
    """χ and a, [S, F, L, N], from each station's signals A [S, F, R, N, J] and noise power σ² [S, F, R].

    A station's users share the covariance C = σ²I + AAᴴ, so it is factorised once. A user's MMSE combiners
    W = C⁻¹A_k have the error covariance E = LLᴴ, and stream d has χ = (WL⁻ᴴ)_d / L_dd. E is summed from its
    positive parts, since the textbook I − WᴴA_k cancels at high SINR.
    """
    receive, beams = received.shape[3:]
    loading = noise[..., None, None] * torch.eye(min(receive, beams), device=received.device)
    if receive <= beams:
        every = torch.linalg.solve_ex(received @ received.mH + loading, received).result
    else:
        every = torch.linalg.solve_ex(received.mH @ received + loading, received.mH).result.mH
    own = stations.repeat_interleave(streams, dim=1)
    mmse, wanted = (
        part.take_along_dim(own[:, None, None, None], 2)[:, :, 0].mT for part in (every, received)
    )
    responses = received_signals(received.permute(0, 1, 4, 2, 3)[..., None, :], mmse.conj(), own)[..., 0]
    noise_terms = noise.take_along_dim(own[:, None], 2).sqrt()[..., None] * mmse.conj()
    errors = torch.cat([torch.eye(beams, device=received.device) - responses, noise_terms], -1)
    if streams == 1:
        return mmse / abs2(errors).sum(-1, keepdim=True), wanted
    errors = errors.unflatten(2, (-1, streams))
    factor = torch.linalg.cholesky_ex(errors @ errors.mH).L
    rows = torch.linalg.solve_triangular(factor, mmse.conj().unflatten(2, (-1, streams)), upper=False)
    return (rows.conj() / factor.diagonal(dim1=3, dim2=4).real[..., None]).flatten(2, 3), wanted
