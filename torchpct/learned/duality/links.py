"""The linear algebra of a duality layer, in PyTorch.

Sizes are those of `system.py`, and a row has an entry for each link of each band. A receiver holds the
conjugate of the paper's u, so that a link's gain is |uᵀHd|² and its two ends are alike: each is the MMSE
filter of what it hears from the other. `compiled/filters.py` is the twin of this file.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpct._kernels.duality.constants import LEAST_ERROR, LOADING, SQUARINGS
from torchpct.network import rates
from torchpct.network.algebra import abs2, unit_vectors
from torchpct.network.system import System
from torchpct.solvers import initialisers

_NUDGE = 3e-4


def unit(vectors: Tensor) -> Tensor:
    """Scale the last axis to length 1. Zero stays zero."""
    return vectors * (abs2(vectors).sum(-1, keepdim=True) + 1e-22).rsqrt()


class Request(NamedTuple):
    """What the filters are made for.

    Attributes:
        uplink, price, powers: rows of λ, of μ and of the powers that the receivers expect.
        gain, momentum: rows that weigh the last pull on the receivers, and their last move.
        metric: [S, B·M], the weight of each antenna in its transmitter's budget. None is 1.
    """

    uplink: Tensor
    price: Tensor
    powers: Tensor
    gain: Tensor
    momentum: Tensor
    metric: Tensor | None


class Response(NamedTuple):
    """Beams at unit power and their gains through MMSE receivers.

    Attributes:
        direct: a row, each link's own gain over the SNR gap.
        turn: four rows, on the pull towards the MMSE receivers and their last move: |pull|², |move|²,
            and the inner product of the move with this pull and with the one before.
        cross: [S, F, from, to], the gains that disturb.
        directions: [S, F, L, M].
    """

    direct: Tensor
    turn: tuple[Tensor, ...]
    cross: Tensor
    directions: Tensor

    def arriving(self, powers: Tensor) -> Tensor:
        """The interference at each receiver."""
        return (powers.view(*self.cross.shape[:2], 1, -1) @ self.cross).flatten(1)

    def returning(self, uplink: Tensor) -> Tensor:
        """The interference at each beam in the dual uplink."""
        return (uplink.view(*self.cross.shape[:2], 1, -1) @ self.cross.mT).flatten(1)

    def radiated(self, powers: Tensor, serving: Tensor, antennas: int) -> Tensor:
        """The power of each of the B·M `antennas`, for the row of each link's transmitter."""
        sent = abs2(self.directions).flatten(1, 2) * powers[..., None]
        places = serving.long()[..., None].expand_as(sent)
        summed = sent.new_zeros(len(sent), antennas // sent.shape[2], sent.shape[2])
        return summed.scatter_add(1, places, sent).flatten(1)


class Ends(NamedTuple):
    """One end of every link in a band: `sites` [S, L], and `masks` [S, K, A] of each user's antennas."""

    sites: Tensor
    masks: Tensor | None


def ends(system: System) -> tuple[Ends, Ends]:
    """The transmitting and the receiving ends."""
    sending, receiving = system.serving, system.channel.receiver_index
    if system.streams > 1:
        sending, receiving = (each.repeat_interleave(system.streams, dim=1) for each in (sending, receiving))
    return Ends(sending, system.power.clusters), Ends(receiving, system.channel.apertures)


def nudges(links: int, antennas: int) -> Tensor:
    """Factors near 1, [links, antennas]. The layers keep a symmetry, so alike links would never part."""
    return 1 + _NUDGE * (2.4 * torch.arange(1, links + 1)[:, None] * torch.arange(1, antennas + 1)).cos()


def first_receivers(system: System, caution: Tensor | float, dtype: torch.dtype = torch.complex128) -> Tensor:
    """The top eigenvectors of (I + caution · Σ_b≠b(k) H_kb H_kbᴴ / M)⁻¹ H_k,b(k) H_k,b(k)ᴴ, as [S, F, L, N].

    A station has too many antennas for that, and takes the MMSE receivers of the matched filter.
    """
    if system.uplink:
        filters = rates.receivers(system, initialisers.matched_filter(system)).filters
        return unit_vectors(filters).conj().resolve_conj().to(dtype)
    own = system.direct.to(dtype)
    if own.shape[3] == 1:
        return torch.ones_like(own[..., 0])
    others = system.serving[..., None] != torch.arange(system.transmitters, device=system.device)
    leaked = (system.channel.matrices.to(dtype) * others[:, None, ..., None, None]).transpose(3, 4).flatten(4)
    leakage = _loaded(leaked.conj() @ leaked.mT * (caution / own.shape[4]), 1)
    signal, found = own.conj() @ own.mT, []
    for _ in range(system.streams):
        matrix = torch.linalg.solve_ex(leakage, signal).result
        # Squaring runs the power method on every start at once, and has no trouble with ties.
        for _ in range(SQUARINGS):
            matrix = unit(matrix.flatten(3)).view_as(matrix)
            matrix = (matrix[..., None] * matrix[..., None, :, :]).sum(4)
        longest = abs2(matrix).sum(3, keepdim=True).argmax(4, keepdim=True)
        found.append(unit(matrix.take_along_dim(longest, 4)[..., 0]))
        taken = (signal * found[-1][..., None, :]).sum(4)
        taken = taken * ((found[-1].conj() * taken).real.sum(3, keepdim=True).abs() + 1e-22).rsqrt()
        signal = signal - taken[..., None] * taken[..., None, :].conj()
    return torch.stack(found, 3).flatten(2, 3)


class PowerLinks:
    """The gains of power control, with nothing to steer."""

    def __init__(self, system: System, dtype: torch.dtype) -> None:
        self._direct = (system.gains.signal / system.rate.gap).to(dtype)
        self._cross = system.gains.cross.mT.to(dtype).contiguous()

    def begin(self, caution: Tensor, nudge: bool) -> Tensor:
        return self._direct.flatten(1)

    def respond(self, request: Request) -> Response:
        scale = torch.ones_like(self._direct)
        scale = scale if request.metric is None else scale / request.metric[:, None]
        cross = self._cross if request.metric is None else self._cross * scale[..., None]
        direct = (self._direct * scale).flatten(1)
        return Response(direct, (torch.zeros_like(direct),) * 4, cross, scale.sqrt()[..., None] + 0j)

    def detach(self) -> None:
        pass


class BeamLinks:
    """The channels of beamforming, and the receivers [S, F, L, N] that the beams are steered for."""

    def __init__(self, system: System, dtype: torch.dtype) -> None:
        self._system, channel = system, system.channel.matrices.to(dtype.to_complex())
        sending, receiving = self._ends = ends(system)
        self._steer = _Side(channel.permute(0, 1, 2, 4, 3, 5), sending, receiving.sites, system.streams)
        self._listen = _Side(channel.permute(0, 1, 3, 5, 2, 4), receiving, sending.sites, system.streams)
        self._own = system.direct.to(channel.dtype).repeat_interleave(system.streams, dim=2)
        self._disturbs = system.channel.interferes.T
        self._leak = None
        if system.channel.error is not None:
            error = system.channel.error.to(dtype).take_along_dim(receiving.sites[:, None, :, None], 2)
            self._leak = error.take_along_dim(sending.sites[:, None, None], 3).mT  # [S, F, from, to]

    def begin(self, caution: Tensor, nudge: bool) -> Tensor:
        """Choose the first receivers, and return each link's gain through them with a matched beam."""
        receivers = first_receivers(self._system, caution, self._own.dtype)
        if nudge:
            receivers = unit(receivers * nudges(*receivers.shape[2:]).to(receivers.real))
        return self.begin_with(receivers)

    def begin_with(self, receivers: Tensor) -> Tensor:
        """The same for given receivers."""
        self._receivers, self._moves = receivers, False
        self._move = self._pull = torch.zeros_like(receivers)
        return abs2((receivers[..., None] * self._own).sum(3)).sum(3).flatten(1)

    def respond(self, request: Request) -> Response:
        """Move the receivers, steer the beams for them, and find the MMSE receivers of those beams."""
        uplink, price, powers, gain, momentum = (
            row.expand_as(request.uplink).view(*self._own.shape[:3], 1) for row in request[:5]
        )
        receivers, before = self._receivers, self._pull
        if self._moves:
            receivers = unit(receivers + gain * self._pull + momentum * self._move)

        metric = None
        if request.metric is not None:
            metric = request.metric.view(len(price), -1, self._own.shape[4])
            metric = metric.take_along_dim(self._ends[0].sites[..., None], 1)[:, None]
            price = price * metric
        if self._leak is not None:
            price = price + self._leak @ uplink
        directions = self._steer.filters(receivers, uplink[..., 0], price, backwards=True)[0]
        if metric is not None:
            directions = directions * ((abs2(directions) * metric).sum(3, keepdim=True) + 1e-22).rsqrt()

        noise, leak = torch.ones_like(powers), powers.new_zeros(())
        if self._leak is not None:
            leak = self._leak * abs2(directions).sum(3, keepdim=True)
            noise = noise + leak.mT @ powers
        best, heard = self._listen.filters(directions, powers[..., 0], noise)
        gains = self._listen.gains(best, heard)
        direct = gains.diagonal(dim1=2, dim2=3).flatten(1) / self._system.rate.gap

        turn: tuple[Tensor, ...] = (torch.zeros_like(direct),) * 4
        if receivers.shape[3] > 1:
            pull = best * unit((best.conj() * receivers).sum(3, keepdim=True)) - receivers
            move = receivers - self._receivers
            pairs = ((pull, pull), (move, move), (pull, move), (before, move))
            turn = tuple((first * second.conj()).real.sum(3).flatten(1) for first, second in pairs)
            self._receivers, self._move, self._pull, self._moves = receivers, move, pull, True
        return Response(direct, turn, gains * self._disturbs + leak, directions)

    def detach(self) -> None:
        """Cut the gradient to earlier layers."""
        self._receivers, self._move, self._pull = map(
            Tensor.detach, (self._receivers, self._move, self._pull)
        )


class _Slots:
    """Links side by side with the others of their site, so that each site takes one matrix product."""

    def __init__(self, sites: Tensor, count: int, bands: int) -> None:
        members = torch.nn.functional.one_hot(sites, count)
        rank = members.cumsum(1).gather(2, sites[..., None])[..., 0] - 1
        self.shape = (len(sites), bands, count, int(rank.max()) + 1)
        first = torch.arange(len(sites) * bands, device=sites.device).view(-1, bands, 1) * count
        self._places = ((first + sites[:, None]) * self.shape[3] + rank[:, None]).flatten()
        self._in_order = sites.shape[1] == count * self.shape[3] and bool((self._places.diff() == 1).all())
        self.alone = (members.mT * (members.sum(1) == 1)[..., None])[:, None]  # [S, 1, site, L]

    def pack(self, values: Tensor) -> Tensor:
        """From [S, F, L, X] to [S, F, site, slot, X]."""
        if not self._in_order:
            empty = values.new_zeros(*self.shape, values.shape[3]).flatten(0, 3)
            values = empty.index_copy(0, self._places, values.flatten(0, 2))
        return values.reshape(*self.shape, -1)

    def unpack(self, values: Tensor) -> Tensor:
        """The inverse of `pack`."""
        if self._in_order:
            return values.flatten(2, 3)
        return values.flatten(0, 3).index_select(0, self._places).view(*self.shape[:2], -1, values.shape[4])


class _Side:
    """The filters at one end of the links. A *node* is a site, or a user's own antennas at its site."""

    def __init__(self, channel: Tensor, near: Ends, far: Tensor, streams: int) -> None:
        """The channel is [S, F, far site, its antenna, near site, its antenna]."""
        _, bands, far_sites, _, sites, self._antennas = channel.shape
        self._channel, self._streams = channel.flatten(4).contiguous(), streams
        self._far, nodes, self._places = _Slots(far, far_sites, bands), near.sites, None
        if near.masks is not None:
            used, places = near.masks.sort(dim=2, descending=True, stable=True)
            width, sites = int(used.sum(2).max()), used.shape[1]
            self._used, places = used[:, None, :, None, :width], places[..., :width]
            self._columns = (near.sites[:, ::streams, None] * self._antennas + places).flatten(1)
            self._places = places.repeat_interleave(streams, dim=1)[:, None].expand(-1, bands, -1, -1)
            nodes = torch.arange(far.shape[1], device=far.device).expand_as(far) // streams
        self._nodes, self._near = nodes, _Slots(nodes, sites, bands)

    def filters(
        self, vectors: Tensor, weights: Tensor, noise: Tensor, backwards: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Unit filters conj(C⁻¹h_l) with C = noise + Σ_j weights_j h_j h_jᴴ, and h as [S, F, node, j, A].

        h_j is what a node hears of link j's far `vectors`. `noise` is the diagonal [S, F, L, 1 or A].
        A user's earlier streams are left out of C, or `backwards` its later ones.
        """
        heard = self._far.unpack(self._far.pack(vectors) @ self._channel)
        if self._places is not None:
            heard = heard.take_along_dim(self._columns[:, None, None], 3)
            noise = noise if noise.shape[3] == 1 else noise.gather(3, self._places)
        heard = heard.unflatten(3, (self._near.shape[2], -1))
        wanted = heard.take_along_dim(self._nodes[:, None, :, None, None], 3)[:, :, :, 0]
        heard = heard.transpose(2, 3)
        if self._places is not None:
            heard, wanted = (
                heard * self._used,
                wanted * self._used[:, :, :, 0].repeat_interleave(self._streams, 2),
            )
        if self._antennas == 1:
            return torch.ones_like(wanted), heard
        found = self._solve(heard, wanted, weights, noise)
        found = unit(_cancel(found, wanted, self._streams, backwards)).conj()
        if self._places is not None:
            found = found.new_zeros(*found.shape[:3], self._antennas).scatter(3, self._places, found)
        return found, heard

    def gains(self, filters: Tensor, heard: Tensor) -> Tensor:
        """The power gains through these filters, [S, F, from, to]."""
        filters = filters if self._places is None else filters.gather(3, self._places)
        return abs2(self._near.unpack(self._near.pack(filters) @ heard.mT)).mT

    def _solve(self, heard: Tensor, wanted: Tensor, weights: Tensor, noise: Tensor) -> Tensor:
        """weights_l C⁻¹h_l, in the space of the antennas or of the links, whichever is smaller."""
        near, (links, antennas) = self._near, heard.shape[3:]
        noise = near.pack(noise)[:, :, :, 0]
        noise = noise + (noise == 0)  # a site with no link
        if antennas <= links:
            # A link's own term only scales its filter. Where it can go, it need not be rounded.
            covariance = (heard * (weights[:, :, None] * (1 - near.alone))[..., None]).mT @ heard.conj()
            right = near.pack(wanted * weights[..., None]).mT
            return near.unpack(torch.linalg.solve_ex(_loaded(covariance, noise), right).result.mT)
        scaled = heard / noise[..., None, :]
        gram = heard.conj() @ scaled.mT
        gram = gram + (1 / weights[:, :, None] + LOADING * gram.diagonal(dim1=3, dim2=4).real).diag_embed()
        right = near.pack(torch.eye(links).to(heard).expand(*heard.shape[:2], -1, -1)).mT
        return near.unpack(torch.linalg.solve_ex(gram, right).result.mT @ scaled)


def _cancel(filters: Tensor, wanted: Tensor, streams: int, backwards: bool) -> Tensor:
    """Take each user's decoded streams out of the covariance, by Sherman and Morrison's formula."""
    if streams > 1:
        found, own = (list(each.unflatten(2, (-1, streams)).unbind(3)) for each in (filters, wanted))
        order = list(range(streams))[:: -1 if backwards else 1]
        for place, done in enumerate(order):
            error = 1 - (own[done].conj() * found[done]).real.sum(3, keepdim=True)
            for stream in order[place + 1 :]:
                overlap = (own[done].conj() * found[stream]).sum(3, keepdim=True)
                found[stream] = found[stream] + found[done] * (overlap / error.clamp(min=LEAST_ERROR))
        filters = torch.stack(found, 3).flatten(2, 3)
    # Their lengths span more decades than single precision can square.
    return filters / (
        torch.view_as_real(filters.detach().resolve_conj()).abs().sum((3, 4))[..., None] + 1e-36
    )


def _loaded(covariance: Tensor, noise: Tensor | float) -> Tensor:
    """Add noise, and the loading, to the diagonal."""
    diagonal = covariance.diagonal(dim1=-2, dim2=-1).real
    return covariance + (noise + LOADING * diagonal.sum(-1, keepdim=True)).expand_as(diagonal).diag_embed()
