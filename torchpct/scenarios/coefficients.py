"""Power control on statistics: the use-and-then-forget bound of a method's beams, by Monte Carlo.

The receiver takes the mean of a user's effective channel for the signal, and all else for noise. See Demir,
Björnson and Sanguinetti, "Foundations of User-Centric Cell-Free Massive MIMO" (2021), chapter 7.

In the shapes, T counts slots, F bands, K users, B transmitters and M the antennas of one. The slots of a drop
go to the method a chunk at a time, as the samples of one network.
"""

import copy
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpct.baselines.cell_free import PRECODERS, mean_power_precoder
from torchpct.errors import InputError
from torchpct.methods.solving import solve
from torchpct.network import Network, units
from torchpct.network.algebra import abs2, received_signals
from torchpct.network.settings import per_sample
from torchpct.scenarios.drops import Drop, draw_drop
from torchpct.scenarios.estimators import channel_slots
from torchpct.scenarios.fading import Generators, draw_fading
from torchpct.scenarios.networks import as_channel, error_setting, to_network
from torchpct.scenarios.parameters import Parameters, check_whole, watts
from torchpct.scenarios.pilots import clusters_by_pilot
from torchpct.scenarios.seeding import Seed, Stream, generators
from torchpct.solvers.models import Model
from torchpct.utilities import Utility, parse_utility

Precoder = Callable[[Network], Tensor]
"""From slots of a downlink to their beams [T, (F,) K, M], in any unit that is the same in all slots."""

Designer = Callable[[Network], Precoder]
"""From one slot of a drop to the precoder of all its slots."""

_CHUNK_ENTRIES = 2**18  # of the channels that are held at once


def beam_designer(
    scenario: Parameters, method: str | Model, utility: Utility | str, options: dict[str, Any]
) -> Designer:
    """The `Designer` of a method's beams.

    The matched filter and the cell-free `PRECODERS` are taken as in the book, without the scaling into each
    slot's budgets. Any other beams are those of `solve`, each turned so that its user's estimated gain is
    real and positive: a method may leave that phase arbitrary, and the gain would then average to 0.
    """
    utility, closed_form = parse_utility(utility), method in ("matched-filter", *PRECODERS)
    if closed_form and options:
        raise InputError(
            f"The method {method} has a closed form, which takes no {min(options)}. Leave it out."
        )

    def solved(slots: Network) -> Tensor:
        solution = solve(slots, utility, method, **options)
        if "channel" in (solution.extras or {}):
            raise InputError(
                "The model changes the channel, and coefficients average beams over the scenario's own "
                "channels. Give a model that returns only beamformers."
            )
        beams = solution.beamformers
        gains = (slots.direct_channel[..., 0, :] * beams).sum(-1, keepdim=True)
        return beams * torch.exp(-1j * gains.angle())

    def design(first_slot: Network) -> Precoder:
        if not closed_form:
            return solved
        if method == "matched-filter":
            return lambda slots: slots.direct_channel[..., 0, :].conj()
        uplink_power = watts(scenario.max_power_dbm) if scenario.uplink else None
        precoder = mean_power_precoder(str(method), first_slot, uplink_power=uplink_power)
        return lambda slots: precoder(slots.channel)

    return design


def _with_bands(network: Network, values: Tensor) -> Tensor:
    """`values` with an axis of bands after the first, which has length 1 if the network has none."""
    return values if network.channel.ndim == 6 else values[:, None]


@torch.no_grad()
def coefficients(scenario: Parameters, numbers: range, seed: Seed, slots: int, design: Designer) -> Network:
    """The network of `Scenario.coefficients`, for the drops with these numbers."""
    check_whole("slots", slots, 2)
    if scenario.power_control:
        raise InputError(
            "Coefficients average beams over complex channels, and power_control draws only gains. Turn it "
            "off, and set tx_antennas and rx_antennas to 1."
        )
    if scenario.rx_antennas > 1:
        raise InputError(
            "Coefficients describe users with one antenna, who need no knowledge of the channel to combine. "
            "Set rx_antennas to 1."
        )
    downlink = replace(scenario, uplink=False)
    drops = [_of_one_drop(downlink, number, seed, slots, design) for number in numbers]
    arrays = {name: torch.stack([drop[name] for drop in drops]) for name in drops[0]}
    if scenario.uplink:
        arrays |= {"interference": arrays["interference"].mT.contiguous()}
        del arrays["loads"]
    return Network.from_coefficients(
        noise_power=scenario._noise_power,
        max_power=watts(scenario.max_power_dbm),
        bandwidth_hz=scenario.bandwidth_hz * scenario.data_share,
        **arrays,
    )


def _of_one_drop(
    scenario: Parameters, number: int, seed: Seed, slots: int, design: Designer
) -> dict[str, Tensor]:
    """The arrays of `Network.from_coefficients` for one downlink, without their sample axis.

    With several bands, a load is the largest of the bands' shares. A user who never gets a beam has no
    signal, and loads its strongest serving site.
    """
    drop = draw_drop(scenario, generators(seed, Stream.DROP, [number]))
    serving_sites = torch.from_numpy(_serving_sites(scenario, drop))
    total_gain = total_received = total_sent = torch.zeros((), dtype=torch.float64)
    precoder = None
    for known, truth in _chunks(scenario, drop, serving_sites, number, seed, slots):
        precoder = precoder or design(_with_mean_error(known))
        beams, serving = _with_bands(known, precoder(known)), units.message_serving(known)
        if not beams.isfinite().all():
            raise InputError(f"The method gave beams that are not finite in drop {number}. Choose another.")
        gains = received_signals(truth, beams, serving)[..., 0].mT  # h_k w_j as [T, F, k, j]
        total_gain = total_gain + gains.diagonal(dim1=2, dim2=3).sum(0)
        total_received = total_received + abs2(gains).sum(0)
        total_sent = total_sent + abs2(beams).sum(0)

    # [F, K, site]. A transmitter that is not joint is one site.
    sent = total_sent.unflatten(2, (-1, scenario.tx_antennas)).sum(3) * serving_sites
    power = sent.sum(2)
    power = power.where(power > 0, 1)
    signal = abs2(total_gain) / (slots * power)
    interference = (total_received / power[:, None] - signal.diag_embed()).clamp(min=0)
    loads = (sent / power[..., None]).amax(0)
    large_scale = torch.from_numpy(drop.gains[0]) * serving_sites
    strongest = torch.nn.functional.one_hot(large_scale.argmax(1), scenario.stations)
    return {
        "signal": signal.squeeze(0),
        "interference": interference.squeeze(0),
        "loads": loads.where(loads.any(1, keepdim=True), strongest).T,
        "cells": serving[0],
        "large_scale": large_scale,
    }


def _with_mean_error(slots: Network) -> Network:
    """The first slot, with the mean error variance of all. Limited feedback gives each slot its own."""
    if slots.error_variance is None:
        return slots[0]
    return slots[0].replace(error_variance=slots.error_variance.mean(0, keepdim=True))


def _serving_sites(scenario: Parameters, drop: Drop) -> np.ndarray:
    """Booleans [K, station], the stations that serve each user of one drop in every slot."""
    if scenario.pilot_clusters:
        return clusters_by_pilot(scenario, drop)[0]
    if scenario._joint:
        ranks = (-drop.gains[0]).argsort(kind="stable").argsort()
        return ranks < (scenario.cluster_size or scenario.stations)
    return drop.serving.reshape(-1, 1) == np.arange(scenario.stations)


def _chunks(
    scenario: Parameters, drop: Drop, serving_sites: Tensor, number: int, seed: Seed, slots: int
) -> Iterator[tuple[Network, Tensor]]:
    """Chunks of one drop's slots: the network that the stations know, and the truth [T, F, K, B, 1, M]."""
    size = max(1, _CHUNK_ENTRIES // math.prod(scenario._fading_shape))

    def rngs(stream: Stream, chunk: int) -> Generators:
        """One generator for each slot, so the drop's single sample broadcasts against the slots."""
        within = range(chunk * size, min((chunk + 1) * size, slots))
        return [generators(seed, stream, [number], slot)[0] for slot in within]

    fading = draw_fading(scenario, drop, generators(seed, Stream.PATHS, [number]))
    chunks, checked = channel_slots(scenario, drop, fading, rngs, independent=True), None
    for chunk in itertools.islice(chunks, -(-slots // size)):
        if checked is None:  # once, since checking the error covariances takes longer than drawing a slot
            checked = to_network(scenario, drop, *(each[:1] for each in chunk))._without_truth()
            if scenario.cluster_size:
                checked = checked.replace(clusters=serving_sites)
        changing = {"channel": as_channel(scenario, chunk[0])}
        if scenario.feedback_bits:  # the only error that depends on the slot
            changing |= error_setting(scenario, chunk[1])
        known = copy.copy(checked)
        vars(known).update(
            {name: v.expand(len(chunk[0]), *v.shape[1:]) for name, v in per_sample(checked).items()}
        )
        vars(known).update({name: torch.from_numpy(values) for name, values in changing.items()})
        yield known, _with_bands(known, torch.from_numpy(as_channel(scenario, chunk[-1])))
