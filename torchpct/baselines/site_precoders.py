"""Local and partial MMSE directions, and the means over the fading that weigh the sites against each other.

`sites.py` explains the sizes and the units. A channel is [S, F, K, B, N, M], and directions are
[S, F, K, D, L, W]. A link receives a beam v as hᴴv, λ is its power in the dual uplink, and C the covariance
of the error in h. The formulas are those of Demir, Björnson and Sanguinetti, "Foundations of User-Centric
Cell-Free Massive MIMO" (2021), with each stream in the place of a user.
"""

from dataclasses import fields
from typing import NamedTuple

import torch
from torch import Tensor

from torchpct._support import derivatives
from torchpct.baselines.linear import stream_combiners
from torchpct.baselines.sites import Sites, share_a_site
from torchpct.network.algebra import abs2, safe_sqrt
from torchpct.network.optimal_form import optimal_form

_DRAWS, _ENTRIES_AT_ONCE = 256, 2**19
_LEAST_MSE = 1e-12  # below which it is lost in rounding


def local_mmse(sites: Sites, channel: Tensor) -> Tensor:
    """v_kl = (I + Σ_j λ_j (ĥ_jl ĥ_jlᴴ + C_jl))⁻¹ ĥ_kl over all users j, at all sites of k's transmitter."""
    return _local_mmse(sites, _local_links(sites, channel))


def _local_mmse(sites: Sites, links: Tensor) -> Tensor:
    """The same from the `_local_links`."""
    weights = sites.dual_powers.repeat_interleave(links.shape[5], 1)[:, None, None, None]
    vectors = _site_mmse(links.flatten(4, 5), weights, sites.loading(sites.dual_powers))
    return _own_streams(sites, vectors.unflatten(4, links.shape[4:6]))


def _site_mmse(rows: Tensor, weights: Tensor, loading: Tensor) -> Tensor:
    """What one site computes, from its own estimates alone. The sites are among the leading axes.

    Args:
        rows: ĥ_jᴴ for every link j, [..., J, W].
        weights: λ, [..., J].
        loading: I + Σ_j λ_j C_j, [..., W, W].
    """
    estimates = rows.conj().resolve_conj()
    if rows.shape[-2] < rows.shape[-1]:  # the W × W matrix would be singular to rounding at a high SNR
        whitening = _whitening(loading).to(rows.dtype)
        return optimal_form(estimates @ whitening.mT, weights) @ whitening.conj()
    covariance = loading + (estimates * weights[..., None]).mT @ rows
    return estimates @ torch.linalg.inv_ex(covariance).inverse.mT


def _whitening(loading: Tensor) -> Tensor:
    """T with TᴴT = `loading`⁻¹, so (loading + Σ_j λ_j h_j h_jᴴ)⁻¹ h is Tᴴ times `optimal_form` of Th."""
    return torch.linalg.inv_ex(torch.linalg.cholesky_ex(loading).L).inverse


def _local_links(sites: Sites, channel: Tensor) -> Tensor:
    """The rows ĥᴴ that each site can form by itself, [S, F, B, L, K, D or N, W]. The first D are the streams.

    Sites that send jointly must agree on a receiver without talking, so stream d is meant for antenna d. A
    station of one site takes its own users' strongest directions. It cannot know the receivers of other
    cells, so it counts all their antennas, each with the weight D/N.
    """
    streams, receive = sites.streams, channel.shape[4]
    if len(sites.antennas) > 1 or receive == 1:
        rows = channel[:, :, :, :, :streams]
    else:
        direct = sites.of_own_station(channel)
        own = torch.nn.functional.pad(
            stream_combiners(direct, streams) @ direct, (0, 0, 0, receive - streams)
        )
        serves = torch.nn.functional.one_hot(sites.serving, channel.shape[3]).bool()[
            :, None, :, :, None, None
        ]
        rows = torch.where(serves, own[:, :, :, None], channel * (streams / receive) ** 0.5)
    return sites.by_site(rows).permute(0, 1, 3, 5, 2, 4, 6).contiguous()


def _own_streams(sites: Sites, vectors: Tensor) -> Tensor:
    """From the axes of `_local_links` to those of directions."""
    return sites.of_own_station(vectors[..., : sites.streams, :].permute(0, 1, 4, 2, 5, 3, 6))


def partial_mmse(sites: Sites, channel: Tensor) -> Tensor:
    """v_k = (I + Σ_j λ_j (ĥ_j ĥ_jᴴ + C_j))⁻¹ ĥ_k on k's cluster, over the users j that share a site with k.

    The errors of different sites count as uncorrelated. A stream's receiver is that of `rzf`.
    """
    streams, channel = sites.streams, sites.by_site(channel)
    if channel.shape[4] > 1:
        direct = sites.of_own_station(channel) * sites.clusters[:, None, :, None, :, None]
        combiners = stream_combiners(direct.flatten(4), streams)
        channel = torch.einsum("sfkdn,sfkbnlw->sfkbdlw", combiners, channel)
    estimates = channel.permute(0, 1, 3, 5, 6, 2, 4).flatten(5).conj().resolve_conj()  # [S, F, B, L, W, KD]
    weights = share_a_site(sites.serving, sites.clusters) * sites.dual_powers[:, None]
    (stations, count), estimates = estimates.shape[2:4], estimates.flatten(2, 3).contiguous()
    links = torch.arange(estimates.shape[4], device=channel.device).view(-1, 1, 1, streams)

    directions = []
    for user, cluster in enumerate(sites.clusters.unbind(1)):
        # The cluster's sites come first, so that the matrices are only as large as the largest cluster.
        used, places = (
            v[:, : int(cluster.sum(1).max())] for v in cluster.sort(dim=1, descending=True, stable=True)
        )
        own = sites.serving[:, user, None] * count + places
        loading = sites.loading(weights[:, user]).expand(-1, -1, stations, count, -1, -1).flatten(2, 3)
        whitening = (_whitening(_at_sites(loading, own)) * used[:, None, :, None, None]).to(estimates.dtype)
        white = (whitening @ _at_sites(estimates, own)).flatten(2, 3).mT
        beams = optimal_form(
            white, weights[:, user].repeat_interleave(streams, 1)[:, None], links=links[user]
        )
        beams = beams.unflatten(3, (places.shape[1], -1)).transpose(2, 3) @ whitening.conj()
        index = places[:, None, :, None, None].expand_as(beams)
        directions.append(beams.new_zeros(*beams.shape[:2], count, *beams.shape[3:]).scatter(2, index, beams))
    return torch.stack(directions, 2).transpose(3, 4)


def _at_sites(values: Tensor, places: Tensor) -> Tensor:
    """`values` [S or 1, F, site, ...] at each sample's `places` [S or 1, C]."""
    if len(places) == 1:
        return values.index_select(2, places[0])
    samples = torch.arange(len(values), device=values.device)[:, None]
    return values[samples, :, places].transpose(1, 2)


class LocalMeans(NamedTuple):
    """Means over the fading for each stream's `local_mmse` direction at each site, [S, 1, K, D, L].

    Attributes:
        power: E‖v_kl‖².
        mse: 1 − λ_k E[ĥ_klᴴ v_kl], the mean squared error if that site alone served the stream.
    """

    power: Tensor
    mse: Tensor


def local_means(sites: Sites, gains: Tensor, receive: int, seed: int) -> LocalMeans:
    """The means over 256 seeded draws, for `large_scale_gains` and users with `receive` antennas.

    The estimates are independent Rayleigh fading, whose variance is the large-scale gain less the error's, or
    that gain itself where nothing would be left. Every sample gets the same draws, and consecutive samples
    with the same statistics are computed once.
    """
    sites = sites.with_mean_error()
    first = torch.ones(len(gains), dtype=torch.bool, device=gains.device)
    if not derivatives.tracked((sites, gains)):  # each sample needs a graph of its own
        held = [getattr(sites, field.name) for field in fields(sites) if field.name not in sites.SHARED]
        changes = [(v[1:] != v[:-1]).flatten(1).any(1) for v in (gains, *held) if isinstance(v, Tensor)]
        first[1:] = torch.stack(changes).any(0)
    shape = (1, *gains.shape[1:3], receive, int(sites.present.sum()))
    generator = torch.Generator().manual_seed(seed)
    parts = [slice(sample, sample + 1) for sample in first.nonzero()[:, 0].tolist()]
    sums: list[Tensor | float] = [0.0] * len(parts)
    size = max(1, _ENTRIES_AT_ONCE // torch.Size(shape).numel())
    for start in range(0, _DRAWS, size):
        count = min(size, _DRAWS - start)
        normal = torch.randn(count, *shape, generator=generator, dtype=torch.complex64, device="cpu")
        normal = normal.to(gains.device, torch.complex128)
        sums = [
            total + _sums(sites[part], gains[part], normal) for total, part in zip(sums, parts, strict=True)
        ]
    power, mse = (torch.stack(sums) / _DRAWS)[first.cumsum(0) - 1].unbind(1)  # type: ignore[arg-type]
    return LocalMeans(power, mse.clamp(min=_LEAST_MSE))


def _sums(sites: Sites, gains: Tensor, normal: Tensor) -> Tensor:
    """The sums of both `LocalMeans` of one sample, stacked, over channels of CN(0, 1) entries `normal`."""
    gains = (gains / sites.noise[..., None, None])[:, None, ..., None]
    variances = gains - sites.error_variances()
    variances = variances.where(variances > 0, gains)  # no MMSE estimate has so large an error
    deviations = sites.by_antenna(safe_sqrt(variances).expand(*variances.shape[:4], *sites.antennas.shape))
    links = _local_links(sites, normal * deviations[:, :, :, :, None])
    directions = _local_mmse(sites, links)
    wanted = (_own_streams(sites, links) * directions).real.sum(5) * sites.dual_powers[:, None, :, None, None]
    return torch.stack([abs2(directions).sum((0, 5)), (1 - wanted).sum(0)])
