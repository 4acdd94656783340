"""MMSE filters at one end of all links: the beams at the transmitters, or the receivers at the users.

The end whose filters are made is *near*, and the other is *far*. A *site* is a transmitter or a receiving
device. A *node* is a set of antennas whose links share one covariance matrix: a site or, with clusters,
the antennas of a site that one user may use. `_kernels/duality/mmse_filters.py` computes the same.

A counts the antennas of a near site. With clusters, all but the final filters hold only those of a node.
`network/system.py` defines the sizes in the shapes.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchpct._kernels.duality.constants import LEAST_MSE, LOADING
from torchpct.network.algebra import Packing, abs2
from torchpct.network.optimal_form import optimal_form


def unit(vectors: Tensor) -> Tensor:
    """x / ‖x‖ along the last axis, rounded as the kernels round it. A zero vector stays zero."""
    return vectors * (abs2(vectors).sum(-1, keepdim=True) + 1e-22).rsqrt()


class LinkEnds(NamedTuple):
    """One end of every link in a band.

    Attributes:
        sites: [S, L], each link's site.
        masks: booleans [S, K, A], the antennas of its site that each user may use. None allows all.
    """

    sites: Tensor
    masks: Tensor | None


class _SitePacking(Packing):
    """The `Packing` of the links by their site, which copies nothing if they are already in that order.

    Attributes:
        alone: [S, 1, site, L], 1 where a link is the only one of that site.
    """

    def __init__(self, sites: Tensor, count: int, bands: int) -> None:
        super().__init__(sites, bands, count)
        members = torch.nn.functional.one_hot(sites, count)
        self._in_order = sites.shape[1] == count * self.shape[3] and bool((self._slots.diff() == 1).all())
        self.alone = (members.mT * (members.sum(1) == 1)[..., None])[:, None]

    def pack(self, values: Tensor) -> Tensor:
        return values.reshape(*self.shape, -1) if self._in_order else super().pack(values)

    def unpack(self, packed: Tensor) -> Tensor:
        return packed.flatten(2, 3) if self._in_order else super().unpack(packed)


class MmseFilters:
    """The channel as one end of the links sees it, arranged for making that end's filters."""

    def __init__(self, channel: Tensor, near: LinkEnds, far: LinkEnds, streams: int) -> None:
        """The channel is [S, F, far site, its antenna, near site, its antenna]."""
        _, bands, far_sites, _, sites, self._antennas = channel.shape
        self._channel, self._streams = channel.flatten(4).contiguous(), streams
        self._far, nodes, self._indices = _SitePacking(far.sites, far_sites, bands), near.sites, None
        if near.masks is not None:
            used, indices = near.masks.sort(dim=2, descending=True, stable=True)
            width, sites = int(used.sum(2).max()), used.shape[1]
            self._used, indices = used[:, None, :, None, :width], indices[..., :width]
            self._columns = (near.sites[:, ::streams, None] * self._antennas + indices).flatten(1)
            self._indices = indices.repeat_interleave(streams, dim=1)[:, None].expand(-1, bands, -1, -1)
            nodes = torch.arange(nodes.shape[1], device=nodes.device).expand_as(nodes) // streams
        self._nodes, self._near = nodes, _SitePacking(nodes, sites, bands)

    def filters(
        self,
        vectors: Tensor,
        weights: Tensor,
        noise: Tensor,
        added: Tensor | None = None,
        reverse: bool = False,
    ) -> tuple[Tensor, Tensor]:
        """Unit filters conj(C⁻¹h_l), [S, F, L, A], with C = diag(noise) + added + Σ_j weights_j h_j h_jᴴ.

        h_j is the effective channel: link j's far vector, passed through the channel to link l's node.
        It is returned too, as [S, F, node, j, A]. A filter is 0 outside its mask, and 1 at a single antenna.
        C is loaded by `LOADING`, as in `optimal_form`.

        Args:
            vectors: [S, F, L, far antennas], the filters at the far end.
            weights: [S, F, L], the powers p or λ.
            noise: [S, F, L, 1 or A], the noise power or the price, which is the same for a node's links.
            added: what estimation error adds to it: a power [S, F, L], or a block-diagonal matrix
                [S, F, L, A, w] as in `network/error_model.py`.
            reverse: a user's earlier streams are left out of C, since it has cancelled them. With this, its
                later ones are, as in the dual uplink.
        """
        if added is not None and (added.ndim == 3 or added.shape[4] == 1):
            noise, added = noise + added.real.reshape(*noise.shape[:3], -1), None
        effective = self._far.unpack(self._far.pack(vectors) @ self._channel)
        if self._indices is not None:
            effective = effective.take_along_dim(self._columns[:, None, None], 3)
            noise = noise if noise.shape[3] == 1 else noise.gather(3, self._indices)
        effective = effective.unflatten(3, (self._near.shape[2], -1))
        own = effective.take_along_dim(self._nodes[:, None, :, None, None], 3)[:, :, :, 0]
        effective = effective.transpose(2, 3)
        if self._indices is not None:
            effective = effective * self._used
            own = own * self._used[:, :, :, 0].repeat_interleave(self._streams, 2)
        if self._antennas == 1:
            return torch.ones_like(own), effective
        found = self._solve(effective, weights, noise, added)
        found = unit(_cancel_streams(found, own, self._streams, reverse)).conj()
        if self._indices is not None:
            found = found.new_zeros(*found.shape[:3], self._antennas).scatter(3, self._indices, found)
        return found, effective

    def gains(self, filters: Tensor, effective: Tensor) -> Tensor:
        """|filter_lᵀ h_j|², [S, F, from j, to l], for the two results of `filters`."""
        filters = filters if self._indices is None else filters.gather(3, self._indices)
        return abs2(self._near.unpack(self._near.pack(filters) @ effective.mT)).mT

    def _solve(self, effective: Tensor, weights: Tensor, noise: Tensor, blocks: Tensor | None) -> Tensor:
        """weights_l C⁻¹h_l, [S, F, L, A], with no stream cancelled. A node's only link is left out of C.

        If diag(noise) + `blocks` = RRᴴ, then C⁻¹h is R⁻ᴴ times the filter of R⁻¹h in unit noise.
        """
        near, links = self._near, torch.arange(weights.shape[2], device=weights.device).expand_as(weights)
        noise = near.pack(noise)[:, :, :, 0]
        noise = noise + (noise == 0)  # a site with no link
        # A link's own term only scales its filter and adds rounding, so a node with one link leaves it out.
        in_covariance = weights[:, :, None] * (1 - near.alone)
        members = near.pack(links[..., None])[..., 0]
        solve = partial(optimal_form, weights=in_covariance, links=members, relative_loading=LOADING)
        if blocks is None:
            found = solve(effective, loading=noise)
        else:
            matrix = self._node_matrices(blocks)
            loading = noise + LOADING * matrix.diagonal(dim1=3, dim2=4).real
            root = torch.linalg.cholesky_ex(matrix + loading.diag_embed()).L
            white = torch.linalg.solve_triangular(root, effective.mT, upper=False).mT
            found = torch.linalg.solve_triangular(root.mH, solve(white).mT, upper=True).mT
        return near.unpack(found) * weights[..., None]

    def _node_matrices(self, blocks: Tensor) -> Tensor:
        """The full matrix [S, F, node, A, A] of each node, from its links' `blocks` [S, F, L, A, w]."""
        width, antennas = blocks.shape[4], torch.arange(self._antennas, device=blocks.device)
        used: Tensor | int = 1
        if self._indices is not None:
            antennas, used = self._indices[:, :, :: self._streams], self._used * self._used.mT
        rows = self._near.pack(blocks.flatten(3))[:, :, :, 0].unflatten(3, (-1, width))
        antennas = antennas.expand(*rows.shape[:3], -1)[..., None]
        entries = rows.take_along_dim(antennas, 3).take_along_dim(antennas.mT % width, 4)
        return entries * (antennas // width == antennas.mT // width) * used


def _cancel_streams(filters: Tensor, own: Tensor, streams: int, reverse: bool) -> Tensor:
    """Take each user's cancelled streams out of C, by the Sherman-Morrison formula.

    The `filters` [S, F, L, A] are f_l = weights_l C⁻¹h_l, and `own` are the h_l. Removing stream c adds
    f_c (h_cᴴ f_l) / (1 − h_cᴴ f_c) to f_l, with that divisor at least `LEAST_MSE`. The result is scaled so
    that its entries are at most 1.
    """
    if streams > 1:
        result, channels = (list(each.unflatten(2, (-1, streams)).unbind(3)) for each in (filters, own))
        order = list(range(streams))[:: -1 if reverse else 1]
        for place, cancelled in enumerate(order):
            mse = 1 - (channels[cancelled].conj() * result[cancelled]).real.sum(3, keepdim=True)
            for stream in order[place + 1 :]:
                overlap = (channels[cancelled].conj() * result[stream]).sum(3, keepdim=True)
                result[stream] = result[stream] + result[cancelled] * (overlap / mse.clamp(min=LEAST_MSE))
        filters = torch.stack(result, 3).flatten(2, 3)
    # Their lengths span more decades than single precision can square.
    size = torch.view_as_real(filters.detach().resolve_conj()).abs().sum((3, 4))
    return filters / (size[..., None] + 1e-36)
