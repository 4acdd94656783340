"""Receivers, SINRs and rates of normalised beams. `system.py` explains the sizes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpct.network.system import System, power, root
from torchpct.utilities import Utility

# Large batches go through in blocks of about this many channel entries, which stay in the CPU's cache.
_CACHE_ENTRIES = 2**18


class Receivers(NamedTuple):
    """The paper's χ = B⁻¹a, [S, F, L, N], and the SINR aᴴB⁻¹a, [S, F, L].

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
    """1 + Σ_j≠k G_kj p_j as [S, F, K], for power control."""
    return 1 + (powers[..., None, :] @ system.cross.mT)[..., 0, :]


def receivers(system: System, beams: Tensor) -> Receivers:
    """The receivers that maximise each link's SINR.

    Estimation error counts as noise, which makes the rate a lower bound on its mean over the error.
    """
    if system.gains is not None:
        amplitudes, direct = beams[..., 0, 0], system.gains.diagonal(dim1=2, dim2=3)
        floor = interference(system, power(amplitudes))
        filters = amplitudes * root(direct) / floor
        return Receivers(filters[..., None], direct * power(amplitudes) / floor)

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
    if system.streams > 1:
        heard, noise = (values.repeat_interleave(system.streams, dim=2) for values in (heard, noise))
    wanted = heard.gather(4, system.own_beam[:, None, None].expand(*heard.shape[:4], 1))[..., 0]
    unwanted = heard * system.interferes[:, None]
    if heard.shape[3] == 1:
        filters = wanted / (noise[..., None] + power(unwanted).sum(-1))
    else:
        covariance = unwanted @ unwanted.mH + torch.diag_embed(noise[..., None].expand(wanted.shape))
        filters = torch.linalg.solve_ex(covariance, wanted[..., None]).result[..., 0]
    return Receivers(filters, (wanted.conj() * filters).real.sum(-1).clamp(min=0))


def combine(system: System, link_rates: Tensor) -> Tensor:
    """Turn link rates in nats, [S, F, L], into message rates in bit/s/Hz, [S, G].

    Bands and streams add up, and a multicast group has the rate of its weakest member.
    """
    rates = link_rates.unflatten(2, (-1, system.streams)).sum((1, 3)) / math.log(2)
    if system.groups is None:
        return rates
    unset = rates.new_full(system.serving.shape, math.inf)
    return unset.scatter_reduce(1, system.groups.expand_as(rates), rates, "amin")


def user_rates(system: System, beams: Tensor) -> Tensor:
    """[S, G] in bit/s/Hz."""
    return combine(system, receivers(system, beams).sinr.log1p())


def value(system: System, utility: Utility, rates: Tensor) -> Tensor:
    """The utility [S] of rates [S, G], with the system's offset added."""
    return utility(rates if system.offset is None else rates + system.offset, system.cells)


def score(system: System, utility: Utility, beams: Tensor) -> Tensor:
    """The utility [S] of beams."""
    return value(system, utility, user_rates(system, beams))
