"""Beams of the optimal form, MMSE receivers and the gains between links, with no branch on any values.

`network/system.py` defines the sizes. There is no multicast here, so link l decodes beam l and J = L.
The receivers u and the beams' directions d have unit length, and G_lj = |u_lᴴ H_l,b(j) d_j|².
"""

from functools import cached_property

import torch
from torch import Tensor

from torchpct.errors import InputError
from torchpct.learned.duality.links import initial_receivers
from torchpct.network.algebra import abs2, safe_sqrt, unit_vectors
from torchpct.network.optimal_form import optimal_form
from torchpct.network.system import System

_LEAKAGE_WEIGHT = 0.3  # of the other transmitters' channels in the first receivers
_LOADING = 1e-13  # keeps the matrices invertible in double precision at any SNR


class LinkChannels:
    """A system's channels, arranged by link.

    An estimation error that differs among a link's antennas counts here as that link's mean variance.

    Attributes:
        shape: (S, F, L).
        serving: [S, 1, L], each link's transmitter.
    """

    def __init__(self, system: System) -> None:
        if system.channel.groups is not None:
            raise InputError(
                "A graph has one beam for each link, so it cannot handle multicast: use auto, or a VUpdate."
            )
        samples, bands, users, streams, _ = system.beam_shape
        self.system, self.shape = system, (samples, bands, users * streams)
        self.serving = system.channel.beam_serving[:, None]

    def transmitter_sums(self, values: Tensor) -> Tensor:
        """For each link, the sum of `values` [S, F, L] over its transmitter's links in all bands."""
        sums = values.new_zeros(len(values), 1, self.system.transmitters)
        sums = sums.scatter_add(2, self.serving, values.sum(1, keepdim=True))
        return sums.gather(2, self.serving).expand(self.shape)

    def first_receivers(self) -> Tensor:
        """Receivers [S, F, L, N] that need no beams: they favour the serving transmitter over the others."""
        system = self.system
        if system.power_control:
            return torch.ones(*self.shape, 1, dtype=torch.complex128, device=system.device)
        if system.uplink:  # stream d is first sent from antenna d
            return unit_vectors(system.direct.mT[:, :, :, : system.streams].flatten(2, 3))
        return initial_receivers(system, _LEAKAGE_WEIGHT).conj().expand(*self.shape, -1)

    def optimal_beams(self, receivers: Tensor, weights: Tensor, prices: Tensor) -> Tensor:
        """(μ_b I + Σ_j λ_j (g_jb g_jbᴴ + e_jb I))⁻¹ g_lb for each link l, [S, F, L, M], not normalised.

        b serves link l, g_jb = H_jbᴴ u_j, and e_jb is the error variance. The `weights` λ and the `prices` μ
        are [S, F, L], and the links of a transmitter must have the same price. A beam is 0 outside its
        cluster.
        """
        system = self.system
        if system.power_control:
            signal, cross = system.gains.signal, system.gains.cross
            return (safe_sqrt(signal) / (prices + weights * signal + dual_sums(cross, weights)))[
                ..., None
            ] + 0j
        if self._error is not None:
            prices = prices + dual_sums(self._error, weights)
        by_user = receivers.conj().unflatten(2, (-1, system.streams)) @ self._by_receiver
        effective = by_user.conj().flatten(2, 3).unflatten(3, (system.transmitters, -1)).transpose(2, 3)
        if (clusters := system.power.clusters) is not None:  # each link has a matrix of its own
            effective = effective.take_along_dim(self.serving[..., None, None], 2)
            mask = clusters.repeat_interleave(system.streams, dim=1)[:, None]
            return self._own_filters(effective * mask[..., None, :], weights[:, :, None], prices)
        loading = prices.new_ones(*self.shape[:2], system.transmitters)
        loading = loading.scatter_reduce(
            2, self.serving.expand(self.shape), prices, "mean", include_self=False
        )
        every = optimal_form(effective, weights[:, :, None], loading[..., None], relative_loading=_LOADING)
        return every.gather(2, self.serving[:, :, None, :, None].expand_as(every[:, :, :1]))[:, :, 0]

    def gains(self, directions: Tensor, powers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The MMSE receivers [S, F, L, N] of these beams, and the gains through them.

        The gains are G_ll, [S, F, L], and G_lj, [S, F, L, L]. The latter is 0 where beam j does not disturb
        link l, and includes what the beam leaks through the estimation error.
        """
        system = self.system
        if system.power_control:
            return torch.ones_like(directions), system.gains.signal, system.gains.cross
        received = (directions[..., None, :] @ self._by_beam).view(*self.shape, system.serving.shape[1], -1)
        received = received.transpose(2, 3)  # [S, F, K, J, N]
        if system.streams > 1:
            received = received.repeat_interleave(system.streams, dim=2)
        disturbs = system.channel.interferes
        if received.shape[4] == 1:
            receivers, gains = torch.ones_like(received[:, :, :, 0]), abs2(received[..., 0])
        else:
            noise = torch.ones_like(powers) if self._error is None else 1 + sums(self._error, powers)
            receivers = unit_vectors(self._own_filters(received, powers[:, :, None] * disturbs, noise))
            gains = abs2((received @ receivers.conj()[..., None])[..., 0])
        cross = gains * disturbs
        return receivers, gains.diagonal(0, 2, 3), cross if self._error is None else cross + self._error

    def _own_filters(self, channels: Tensor, weights: Tensor, loading: Tensor) -> Tensor:
        """Link l's own `optimal_form`, [S, F, L, A], among the L vectors of `channels`[:, :, l]."""
        own = torch.arange(self.shape[2], device=channels.device).view(1, 1, -1, 1)
        found = optimal_form(channels, weights, loading[..., None], links=own, relative_loading=_LOADING)
        return found[:, :, :, 0]

    @cached_property
    def _matrices(self) -> Tensor:
        """H at each user's receiver, [S, F, K, B, N, M], with 0 on the antennas that it may not use."""
        channel = self.system.channel
        if not self.system.uplink:
            return channel.matrices
        matrices = channel.matrices.take_along_dim(channel.receiver_index[:, None, :, None, None, None], 2)
        return (
            matrices if channel.apertures is None else matrices * channel.apertures[:, None, :, None, :, None]
        )

    @cached_property
    def _by_receiver(self) -> Tensor:
        """[S, F, K, N, B·M]."""
        return self._matrices.transpose(3, 4).flatten(4)

    @cached_property
    def _by_beam(self) -> Tensor:
        """[S, F, J, M, K·N], the transposed channel from each beam's transmitter."""
        by_transmitter = self._matrices.permute(0, 1, 3, 5, 2, 4).flatten(4)
        return by_transmitter.take_along_dim(self.serving[..., None, None], 2)

    @cached_property
    def _error(self) -> Tensor | None:
        """[S, F, L, J], the error variance on the way from beam j to link l."""
        channel = self.system.channel
        if channel.error is None:
            return None
        by_link = channel.error.at(channel.receiver_index.repeat_interleave(channel.streams, dim=1))
        return by_link.mean_variance.take_along_dim(self.serving[:, :, None], 3)


def sums(gains: Tensor, powers: Tensor) -> Tensor:
    """Σ_j G_lj p_j, [S, F, L]: what each receiver gets from all beams."""
    return (gains @ powers[..., None])[..., 0]


def dual_sums(gains: Tensor, weights: Tensor) -> Tensor:
    """Σ_j λ_j G_jl, [S, F, L]: what each beam sends to all receivers, weighted."""
    return (weights[..., None, :] @ gains)[..., 0, :]
