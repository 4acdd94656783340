"""Receivers, SINRs and rates of normalised beams. `system.py` explains the sizes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpct.errors import InputError
from torchpct.network.system import System, power, root
from torchpct.utilities import Utility
from torchpct.utilities.expression import Batch

# Large batches go through in blocks of about this many channel entries, which stay in the CPU's cache.
_CACHE_ENTRIES = 2**18
# Beside interference of this many times its power, rounding changes the noise in a covariance by 1e-6.
DROWNING = 1e10


class Receivers(NamedTuple):
    """The paper's χ = B⁻¹a, [S, F, L, N], and the SINR over the gap, aᴴB⁻¹a / Γ, [S, F, L].

    a is the wanted signal, and B the covariance of the interference and noise.
    """

    filters: Tensor
    sinr: Tensor


def arrivals(channel: Tensor, beams: Tensor, serving: Tensor) -> Tensor:
    """H_k,b(j) v_j as [S, F, J, K, N], of a channel [S, F, K, B, N, M], beams [S, F, J, M] and b [S, J]."""
    samples, bands, users, transmitters, receive, antennas = channel.shape
    # Packing the beams by transmitter makes this one matrix product each, with no copy of H for each beam.
    rank = torch.nn.functional.one_hot(serving, transmitters).cumsum(1).gather(2, serving[..., None])[..., 0]
    width = int(rank.max())
    first = torch.arange(samples * bands, device=beams.device).view(samples, bands, 1) * transmitters * width
    slots = (first + (serving * width + rank - 1)[:, None]).flatten()
    packed = beams.new_zeros(samples * bands * transmitters * width, antennas)
    packed = packed.index_copy(0, slots, beams.flatten(0, 2)).view(-1, width, antennas)
    by_transmitter = channel.transpose(2, 3).reshape(-1, users * receive, antennas)
    return (
        (packed @ by_transmitter.mT)
        .flatten(0, 1)
        .index_select(0, slots)
        .view(samples, bands, -1, users, receive)
    )


def interference(system: System, powers: Tensor) -> Tensor:
    """1 + Σ_j cross_kj p_j as [S, F, K], for power control."""
    return 1 + (powers[..., None, :] @ system.cross.mT)[..., 0, :]


def receivers(system: System, beams: Tensor) -> Receivers:
    """The receivers that maximise each link's SINR.

    Estimation error counts as noise, which makes the rate a lower bound on its mean over the error.
    """
    if system.gains is not None:
        amplitudes, direct = beams[..., 0, 0], system.signal
        floor = interference(system, power(amplitudes))
        filters = amplitudes * root(direct) / floor
        return Receivers(filters[..., None], direct * power(amplitudes) / (system.gap * floor))

    size = max(1, _CACHE_ENTRIES // system.channel[0].numel())
    if len(system) > size and system.device.type == "cpu":
        parts = [
            receivers(system[at : at + size], beams[at : at + size]) for at in range(0, len(system), size)
        ]
        return Receivers(*map(torch.cat, zip(*parts, strict=True)))

    heard = arrivals(system.channel, beams.flatten(2, 3), system.beam_serving).permute(0, 1, 3, 4, 2)
    noise = torch.ones(heard.shape[:3], dtype=torch.float64, device=system.device)
    if system.error is not None:
        noise = noise + (system.error * system.antenna_powers(beams).sum(-1)[:, :, None]).sum(-1)
    if system.stations is None:
        filters, wanted = _at_users(system, heard, noise)
    else:
        filters, wanted = _at_stations(system, system.stations, heard, noise)
    return Receivers(filters, (wanted.conj() * filters).real.sum(-1).clamp(min=0) / system.gap)


def _at_users(system: System, heard: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """χ and a, from what each user hears of each beam, [S, F, K, N, J], and its noise [S, F, K]."""
    if system.streams > 1:
        heard, noise = (values.repeat_interleave(system.streams, dim=2) for values in (heard, noise))
    wanted = heard.gather(4, system.own_beam[:, None, None].expand(*heard.shape[:4], 1))[..., 0]
    unwanted = heard * system.interferes[:, None]
    if heard.shape[3] == 1:
        return wanted / (noise[..., None] + power(unwanted).sum(-1)), wanted
    loading = noise[..., None].expand(wanted.shape)
    covariance = unwanted @ unwanted.mH + torch.diag_embed(loading)
    powers = covariance.detach().diagonal(dim1=3, dim2=4).real
    if not (powers > DROWNING).any():
        return torch.linalg.solve_ex(covariance, wanted[..., None]).result[..., 0], wanted
    # The factor B = RᴴR comes from the amplitudes, which span half as many decades.
    factor = torch.linalg.qr(torch.cat([unwanted.mH, torch.diag_embed(loading.sqrt())], 3)).R
    filters = torch.cholesky_solve(wanted[..., None], factor, upper=True)[..., 0]
    return filters.where(powers.isfinite(), math.nan), wanted  # a sample whose powers overflow has failed


def _at_stations(system: System, stations: Tensor, heard: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """χ and a, from what each station hears of each beam, [S, F, R, N, J], and its noise [S, F, R]."""
    if system.apertures is None:
        return _combiners(heard, noise, stations, system.streams)
    # Each user has a station of its own, made of the antennas that listen to it.
    samples, bands, _, receive, _ = heard.shape
    listening, antennas = system.apertures.sort(dim=-1, descending=True, stable=True)
    width = int(listening.sum(-1).max())
    listening, antennas = listening[:, None, :, :width, None], antennas[..., :width]
    rows = (stations[..., None] * receive + antennas).view(samples, 1, -1, 1)
    heard = heard.flatten(2, 3).take_along_dim(rows, 2).unflatten(2, (-1, width)) * listening
    narrow = _combiners(heard, noise.take_along_dim(stations[:, None], 2), system.serving, system.streams)
    places = antennas.repeat_interleave(system.streams, dim=1)[:, None].expand(-1, bands, -1, -1)
    filters, wanted = (part.new_zeros(*part.shape[:3], receive).scatter(3, places, part) for part in narrow)
    return filters, wanted


def _combiners(heard: Tensor, noise: Tensor, stations: Tensor, streams: int) -> tuple[Tensor, Tensor]:
    """χ and a for the uplink, with one factorisation for each station.

    Its users share the covariance C = σ²I + AAᴴ of all that it hears. A user's MMSE combiners W = C⁻¹A_k
    have the error covariance E = LLᴴ, and stream d has χ = (WL⁻ᴴ)_d / L_dd. E is summed from its
    positive parts, since the textbook I − WᴴA_k cancels at high SINR.
    """
    receive, beams = heard.shape[3:]
    loading = noise[..., None, None] * torch.eye(min(receive, beams), device=heard.device)
    if receive <= beams:
        every = torch.linalg.solve_ex(heard @ heard.mH + loading, heard).result
    else:
        every = torch.linalg.solve_ex(heard.mH @ heard + loading, heard.mH).result.mH
    own = stations.repeat_interleave(streams, dim=1)
    mmse, wanted = (part.take_along_dim(own[:, None, None, None], 2)[:, :, 0].mT for part in (every, heard))
    passed = arrivals(heard.permute(0, 1, 4, 2, 3)[..., None, :], mmse.conj(), own)[..., 0]
    spread = noise.take_along_dim(own[:, None], 2).sqrt()[..., None] * mmse.conj()
    errors = torch.cat([torch.eye(beams, device=heard.device) - passed, spread], -1)
    if streams == 1:
        return mmse / power(errors).sum(-1, keepdim=True), wanted
    errors = errors.unflatten(2, (-1, streams))
    factor = torch.linalg.cholesky_ex(errors @ errors.mH).L
    rows = torch.linalg.solve_triangular(factor, mmse.conj().unflatten(2, (-1, streams)), upper=False)
    return (rows.conj() / factor.diagonal(dim1=3, dim2=4).real[..., None]).flatten(2, 3), wanted


def combine(system: System, link_rates: Tensor) -> Tensor:
    """Turn link rates in nats, [S, F, L], into message rates in bit/s/Hz, [S, G].

    Bands and streams add up, each to the ceiling at most. A multicast group has its weakest member's rate.
    """
    if system.ceiling is not None:
        link_rates = link_rates.clamp(max=system.ceiling * math.log(2))
    rates = link_rates.unflatten(2, (-1, system.streams)).sum((1, 3)) / math.log(2)
    if system.groups is None:
        return rates
    unset = rates.new_full((len(rates), system.serving.shape[1]), math.inf)
    return unset.scatter_reduce(1, system.groups.expand_as(rates), rates, "amin")


def user_rates(system: System, beams: Tensor) -> Tensor:
    """[S, G] in bit/s/Hz."""
    return combine(system, receivers(system, beams).sinr.log1p())


def value(system: System, utility: Utility, rates: Tensor, beams: Tensor | None = None) -> Tensor:
    """The utility [S] of rates [S, G], with the system's offset added, less any cost of their `beams`."""
    rates = rates if system.offset is None else rates + system.offset
    if utility._holds_tensors:
        return utility(rates, system.cells)
    worth = utility._value(Batch(rates, system.cells, system.parameters))
    if not utility._counts_power:
        return worth
    if beams is None:
        raise InputError("This method only knows utilities of the rates. For least_power, use auto or mqft.")
    return worth - system.cost(beams)


def score(system: System, utility: Utility, beams: Tensor) -> Tensor:
    """The utility [S] of beams."""
    return value(system, utility, user_rates(system, beams), beams)
