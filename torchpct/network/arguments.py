"""Checks on the arguments of `Network` that involve its channel."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpct._support import checks
from torchpct.errors import ChannelWarning, InputError
from torchpct.network import units
from torchpct.network.description import Description
from torchpct.network.system import power


def associate(channel: Tensor, serving: Any, end: str) -> Tensor:
    """Each user's transmitter or station (its `end`), [K] or [S, K], for a channel [S, F, K, B, N, M]."""
    samples, _, users, transmitters = channel.shape[:4]
    if isinstance(serving, str):
        if serving != "strongest":
            raise InputError(f"serving is {serving!r}: give {end} indices or 'strongest'.")
        return power(channel.detach().to(torch.complex128)).sum((1, 4, 5)).argmax(-1)
    if serving is None:
        if transmitters > 1:
            raise InputError(
                f"serving is needed with {transmitters} {end}s: give each user's {end}, "
                "counted from 0, or 'strongest'."
            )
        serving = [0] * users
    serving = checks.indices("serving", serving, transmitters, f"{end}s")
    return per_user("serving", serving, samples, users).to(channel.device)


def set_sites(network: Description, sites: Any, max_site_power: Any, clusters: Any) -> None:
    """Give a network its `sites`, and what goes with them."""
    channel = units.banded(network)
    if sites is None:
        if max_site_power is not None:
            raise InputError("sites and max_site_power go together: give the site of each antenna.")
        if clusters is not None:
            raise InputError("clusters needs sites: give the site of each antenna of a base station.")
        return
    if max_site_power is None and clusters is None and not network.uplink:
        raise InputError("sites and max_site_power go together: give both, or sites with clusters.")
    axis, kind = (-2, "receive") if network.uplink else (-1, "transmit")
    network.sites = checks.labels("sites", sites, channel.shape[axis], f"{kind} antenna")
    if max_site_power is not None:
        count = len(network.sites.unique())
        network.max_site_power = checks.sample_levels(
            "max_site_power", max_site_power, len(channel), count, "site"
        )
    if clusters is not None:
        network.clusters = _clusters(channel, network.serving, network.sites, clusters, network.uplink)


def _clusters(channel: Tensor, serving: Tensor, sites: Tensor, given: Any, uplink: bool) -> Tensor:
    """Booleans [(S,) K, site]: those `given`, or for a number each user's so many strongest sites."""
    samples, users, count = len(channel), channel.shape[2], int(sites.max()) + 1
    if isinstance(given, Integral) and not isinstance(given, bool):
        if not 1 <= int(given) <= count:
            raise InputError(f"A cluster of {given} sites is impossible: choose from 1 to {count}.")
        own = channel.detach().take_along_dim(serving.expand(samples, -1)[:, None, :, None, None, None], 3)
        antennas = power(own.to(torch.complex128)).sum((1, 3, 5 if uplink else 4))
        norms = antennas.new_zeros(samples, users, count).index_add(2, sites.to(own.device), antennas)
        return norms.argsort(dim=-1, descending=True, stable=True).argsort(-1) < int(given)
    chosen = checks.numbers("clusters", _as_numbers(given))
    if chosen.shape not in ((users, count), (samples, users, count)) or ((chosen != 0) & (chosen != 1)).any():
        raise InputError(
            f"clusters must be booleans of shape [user, site] = [{users}, {count}] or [sample, user, site], "
            f"or a number of sites. It has shape {list(chosen.shape)}, or entries other than 0 and 1."
        )
    if not chosen.any(-1).all():
        *sample, user = (~chosen.bool().any(-1)).nonzero()[0].tolist()
        where = f" in sample {sample[0]}" if sample else ""
        raise InputError(f"User {user} has an empty cluster{where}: give it a site, or remove the user.")
    return chosen.bool().to(channel.device)


def _as_numbers(values: Any) -> Any:
    """Booleans as 0 and 1. Anything else is left for `checks.numbers` to judge."""
    if isinstance(values, Tensor):
        return values.long() if values.dtype == torch.bool else values
    with suppress(ValueError, RuntimeError):
        if (array := np.asarray(values)).dtype == bool:
            return array.astype(int)
    return values


def ceiling(network: Description, max_rate: Any) -> float:
    """`max_rate`, which must leave room above the floors."""
    given = checks.levels("max_rate", max_rate, 1, "network", "bit/s/Hz")
    if given.requires_grad:
        raise InputError("max_rate cannot carry a gradient: detach it.")
    most = given.item() * units.banded(network).shape[1] * network.streams
    if network.min_rate is not None and (floor := network.min_rate.max().item()) >= most * (1 - 1e-5):
        raise InputError(
            f"min_rate is {floor:g}, and max_rate allows a user {most:g} bit/s/Hz over all its streams and "
            "bands: put the floors below that."
        )
    return given.item()


def coefficients(name: str, values: Any) -> Tensor:
    """Real numbers that are at least 0, in double precision."""
    values = checks.numbers(name, _as_numbers(values))
    if values.is_complex() or (values < 0).any():
        raise InputError(
            f"{name} must be real and at least 0: give linear powers |h|², not amplitudes or dB."
        )
    return values.double()


def signal_and_interference(signal: Any, interference: Any) -> tuple[Tensor, Tensor]:
    """[S, (F,) K] and [S, (F,) K, K]."""
    signal, interference = coefficients("signal", signal), coefficients("interference", interference)
    if (
        signal.ndim not in (2, 3)
        or 0 in signal.shape
        or interference.shape != (*signal.shape, signal.shape[-1])
    ):
        raise InputError(
            f"signal has shape {list(signal.shape)} and interference {list(interference.shape)}, but they "
            "need [sample, (band,) user] and [sample, (band,) user, user]."
        )
    return signal, interference


def per_user(name: str, values: Tensor, samples: int, users: int) -> Tensor:
    """`values`, if they are [K] or [S, K]."""
    if values.shape not in ((users,), (samples, users)):
        raise InputError(
            f"{name} has shape {list(values.shape)}, but the channel needs [user] = [{users}] or "
            f"[sample, user] = [{samples}, {users}]."
        )
    return values


def loads(given: Any, samples: int, users: int) -> Tensor:
    """The weights of shared budgets, [(S,) P, K]."""
    weights = coefficients("loads", given)
    if weights.shape[:-2] not in ((), (samples,)) or weights.ndim < 2 or weights.shape[-1] != users:
        raise InputError(
            f"loads has shape {list(weights.shape)}, but needs [budget, user] or [sample, budget, user], "
            f"with {samples} samples and {users} users."
        )
    if (free := ~weights.ne(0).any(-2)).any():
        raise InputError(
            f"User {free.nonzero()[0, -1]} is in no budget, so its power has no limit: give it a positive "
            "entry in loads."
        )
    return weights


def warn_of_silent_users(channel: Tensor, serving: Tensor, end: str) -> None:
    """Warn of users whose own link is all zero."""
    own = serving.expand(len(channel), -1)[:, None, :, None, None, None]
    silent = ~channel.detach().take_along_dim(own, 3).ne(0).transpose(1, 2).flatten(2).any(2)
    if silent.any():
        sample, user = silent.nonzero()[0].tolist()
        message = (
            f"User {user} of sample {sample} has an all-zero channel {'to' if end == 'station' else 'from'} "
            f"its {end}, so its rate is 0 ({int(silent.sum())} in all). Remove such users if they should not "
            "count."
        )
        warnings.warn(message, ChannelWarning, stacklevel=3)


def pad_links(links: Sequence[Sequence[Any]]) -> Tensor:
    """One channel from `links[user][tx]`, with zeros for the antennas that a link lacks."""
    table = [[checks.numbers("links", link) for link in row] for row in links]
    if not table or not table[0] or any(len(row) != len(table[0]) for row in table):
        raise InputError("links needs one row for each user, with one array for each transmitter.")
    for user, row in enumerate(table):
        for tx, link in enumerate(row):
            if link.ndim < 3 or link.shape != (
                *table[0][0].shape[:-2],
                row[0].shape[-2],
                table[0][tx].shape[-1],
            ):
                raise InputError(
                    f"links[{user}][{tx}] has shape {list(link.shape)}, but needs [sample, (band,) "
                    "rx_ant, tx_ant], with as many antennas as the other links of its user and "
                    "transmitter."
                )
    receive, antennas = max(row[0].shape[-2] for row in table), max(link.shape[-1] for link in table[0])
    padded = [
        torch.nn.functional.pad(link, (0, antennas - link.shape[-1], 0, receive - link.shape[-2]))
        for row in table
        for link in row
    ]
    return torch.stack(padded, -3).unflatten(-3, (len(table), -1))
