"""The checks on a network's settings: one for each `Form`, and then the rules that join several settings.

`network/system.py` defines the sizes in the shapes.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpct._support import checks
from torchpct.errors import ChannelWarning, InputError
from torchpct.network import units
from torchpct.network.algebra import abs2
from torchpct.network.constraints import Constraints
from torchpct.network.error_model import block_diagonal
from torchpct.network.settings import (
    CHANNEL_ARRAYS,
    NO_ERROR,
    SETTINGS,
    Form,
    Kind,
    NetworkSettings,
    Setting,
    settings_of,
)

# A covariance may miss being Hermitian and positive semidefinite by this share of its largest entry.
_ROUNDING = 1e-4


def apply_settings(network: NetworkSettings, given: Mapping[str, Any]) -> None:
    """Check each setting against the network's channel, and make it an attribute."""
    if unknown := given.keys() - SETTINGS.keys():
        raise TypeError(f"Network got an unexpected keyword argument {min(unknown)!r}")
    network.serving = _association(network, given.get("serving"))
    for name, declared in SETTINGS.items():
        value = given.get(name, declared.default)
        # Only the levels must turn their default into a tensor.
        if name == "serving" or (
            value is declared.default and (value is None or declared.form != Form.LEVELS)
        ):
            continue
        if network._kind not in declared.kinds:
            raise no_such_setting(network._kind, name)
        setattr(network, name, _CHECKS[declared.form](network, declared, value))
    _check_sites(network)
    _check_streams_and_rates(network)
    _check_error(network)
    if network.constraints is not None:
        units.with_constraints(network, units.normalise(network))  # so that a fault shows where it was made
    _warn_of_silent_users(network)


def no_such_setting(kind: Kind, name: str) -> InputError:
    """The error for a setting that this kind of network does not take."""
    subject, names = (
        "An uplink" if kind == Kind.UPLINK else f"A {kind} network",
        (*CHANNEL_ARRAYS[kind], *settings_of(kind)),
    )
    return InputError(f"{subject} has no {name}: leave it out, or choose from {', '.join(names)}.")


def axis_size(network: NetworkSettings, per: str) -> tuple[int, str]:
    """How many values a setting has in one sample, for its `Setting.per`, and the word for what has one."""
    users, ends, receive, transmit = network.channel.shape[-4:]
    match per:
        case "receiver":
            return (ends, "station") if network.uplink else (users, "user")
        case "budget" if network.loads is not None:
            return network.loads.shape[-2], "budget"
        case "budget":
            return (users, "user") if network.uplink else (ends, "transmitter")
        case "antenna":
            return transmit, "antenna"
        case "station antenna":
            return (receive, "receive antenna") if network.uplink else (transmit, "transmit antenna")
        case "site" if network.sites is not None:
            return int(network.sites.max()) + 1, "site"
        case "site":
            raise InputError("sites and max_site_power go together: give the site of each antenna.")
        case "message" if network.groups is not None:
            return int(network.groups.max()) + 1, "group"
    return users, "user"


def _association(network: NetworkSettings, serving: Any) -> Tensor:
    """Each user's transmitter, or in the uplink its station, [K] or [S, K].

    `serving` may be "strongest", or None if there is only one to choose.
    """
    channel, end = units.channel_with_bands(network), "station" if network.uplink else "transmitter"
    users, transmitters = channel.shape[2:4]
    if isinstance(serving, str):
        if serving != "strongest":
            raise InputError(f"serving is {serving!r}: give {end} indices or 'strongest'.")
        return abs2(channel.detach().to(torch.complex128)).sum((1, 4, 5)).argmax(-1)
    if serving is None:
        if transmitters > 1:
            raise InputError(
                f"serving is needed with {transmitters} {end}s: give each user's {end}, "
                "counted from 0, or 'strongest'."
            )
        serving = [0] * users
    return _indices(network, SETTINGS["serving"], checks.indices("serving", serving, transmitters, f"{end}s"))


def _number(network: NetworkSettings, declared: Setting, value: Any) -> float:
    """One real number in the setting's range, which may not carry a gradient."""
    name, number = declared.name, checks.numbers(declared.name, value)
    if number.requires_grad:
        instead = ", or give error_variance, which can" * (name == "csi_error")
        raise InputError(f"{name} cannot carry a gradient: detach it{instead}.")
    if declared.most < torch.inf:
        return float(checks.within(name, number, 0, declared.most))
    return float(checks.levels(name, number, 1, "network", declared.unit, declared.allow_zero))


def _count(network: NetworkSettings, declared: Setting, value: Any) -> int:
    return checks.whole(declared.name, value, 1)


def _levels(network: NetworkSettings, declared: Setting, value: Any) -> Tensor:
    """Real values in the setting's range and in a shape of `Form.LEVELS` or `Form.SHARED_LEVELS`."""
    name, values, samples = declared.name, checks.numbers(declared.name, value), len(network.channel)
    size, per = axis_size(network, declared.per)
    if values.ndim < 2 or declared.form == Form.SHARED_LEVELS:
        return checks.levels(name, values, size, per, declared.unit, declared.allow_zero)
    if values.shape not in ((samples, size), (samples, 1)):
        raise InputError(
            f"{name} has shape {list(values.shape)}, but must be one real number or one for each {per} "
            f"({size}), or differ by sample as [{samples}, {size}] or [{samples}, 1]."
        )
    return _any_levels(declared, values)


def _any_levels(declared: Setting, values: Tensor) -> Tensor:
    """Real values of any shape that are in the setting's range, in double precision."""
    flat = checks.levels(
        declared.name, values.flatten(), values.numel(), "entry", declared.unit, declared.allow_zero
    )
    return flat.view(values.shape)


def _indices(network: NetworkSettings, declared: Setting, value: Any) -> Tensor:
    """Whole numbers from 0, [(S,) K], on the channel's device."""
    values, samples, users = (
        checks.indices(declared.name, value),
        len(network.channel),
        network.channel.shape[-4],
    )
    if values.shape not in ((users,), (samples, users)):
        raise InputError(
            f"{declared.name} has shape {list(values.shape)}, but the channel needs [user] = [{users}] or "
            f"[sample, user] = [{samples}, {users}]."
        )
    return values.to(network.channel.device)


def _labels(network: NetworkSettings, declared: Setting, value: Any) -> Tensor:
    return checks.labels(declared.name, value, *axis_size(network, declared.per)).to(network.channel.device)


def _site_mask(network: NetworkSettings, declared: Setting, value: Any) -> Tensor:
    """Booleans [(S,) K, site]: those given, or for a number each user's so many strongest sites."""
    if network.sites is None:
        raise InputError(f"{declared.name} needs sites: give the site of each antenna of a base station.")
    channel = units.channel_with_bands(network)
    samples, users, count = len(channel), channel.shape[2], int(network.sites.max()) + 1
    if isinstance(value, Integral) and not isinstance(value, bool):
        if not 1 <= int(value) <= count:
            raise InputError(f"A cluster of {value} sites is impossible: choose from 1 to {count}.")
        antennas = abs2(_own_links(network).to(torch.complex128)).sum((1, 3, 5 if network.uplink else 4))
        norms = antennas.new_zeros(samples, users, count).index_add(2, network.sites, antennas)
        return norms.argsort(dim=-1, descending=True, stable=True).argsort(-1) < int(value)
    chosen = checks.numbers(declared.name, _as_numbers(value))
    if chosen.shape not in ((users, count), (samples, users, count)) or ((chosen != 0) & (chosen != 1)).any():
        raise InputError(
            f"{declared.name} must be booleans of shape [user, site] = [{users}, {count}] or "
            f"[sample, user, site], or a number of sites. It has shape {list(chosen.shape)}, or entries "
            "other than 0 and 1."
        )
    if not chosen.any(-1).all():
        *sample, user = (~chosen.bool().any(-1)).nonzero()[0].tolist()
        where = f" in sample {sample[0]}" if sample else ""
        raise InputError(f"User {user} has an empty cluster{where}: give it a site, or remove the user.")
    return chosen.bool().to(channel.device)


def _budget_weights(network: NetworkSettings, declared: Setting, value: Any) -> Tensor:
    """Weights ≥ 0, [(S,) budget, K], that put every user in some budget."""
    weights, samples, users = (
        power_gains(declared.name, value),
        len(network.channel),
        network.channel.shape[-4],
    )
    if weights.shape[:-2] not in ((), (samples,)) or weights.ndim < 2 or weights.shape[-1] != users:
        raise InputError(
            f"{declared.name} has shape {list(weights.shape)}, but needs [budget, user] or "
            f"[sample, budget, user], with {samples} samples and {users} users."
        )
    if (free := ~weights.ne(0).any(-2)).any():
        raise InputError(
            f"User {free.nonzero()[0, -1]} is in no budget, so its power has no limit: give it a positive "
            f"entry in {declared.name}."
        )
    return weights


def _link_values(network: NetworkSettings, declared: Setting, value: Any) -> Tensor:
    """A scalar, or values with a full sample axis that `units.link_values` broadcasts against the channel."""
    values, full = checks.numbers(declared.name, value), network.channel.shape
    links, axis = (full[0], *full[-4:-2]), -2 if network.uplink else -1
    sites = network.sites if values.ndim == len(full) else None
    if sites is not None and values.shape[axis] == sites.max() + 1 < full[axis]:
        values = values.index_select(axis, sites.to(values.device))
    shape = {3: links, len(full) - 2: full[:-2], len(full): full}.get(values.ndim, ())
    if len(shape) != values.ndim or any(
        n not in (1, size) for n, size in zip(values.shape, shape, strict=True)
    ):
        raise InputError(
            f"{declared.name} has shape {list(values.shape)}, but needs [sample, user, tx] = "
            f"{list(links)}, "
            f"or the channel's axes {list(full if network.gains is None else full[:-2])}. Any of them may "
            "have length 1."
        )
    values = _any_levels(declared, values).to(network.channel.device)
    return values.expand(full[0], *values.shape[1:]) if values.ndim else values


def _link_matrices(network: NetworkSettings, declared: Setting, value: Any) -> Tensor:
    """Covariances with a full sample axis, whose blocks, if they have any, are of consecutive antennas."""
    name, full = declared.name, network.channel.shape
    values = checks.numbers(name, value).to(network.channel.device, torch.complex128)
    station, blocked = full[-2 if network.uplink else -1], values.ndim == len(full) + 1
    links = (full[0], *full[-4:-2]) if values.ndim == 5 else full[:-2]
    if (
        values.ndim != len(links) + 2 + blocked
        or any(n not in (1, size) for n, size in zip(values.shape, links, strict=False))
        or values.shape[-1] != values.shape[-2]
        or values.shape[len(links) : -1].numel() not in (station, station if blocked else full[-1])
    ):
        raise InputError(
            f"{name} has shape {list(values.shape)}, but needs [sample, (band,) user, tx, antenna, antenna] "
            f"= {[*full[:-2], station, station]}, or with one block for each site "
            f"[{', '.join(map(str, full[:-2]))}, site, n, n] with site × n = {station}."
        )
    values = _positive_semidefinite(name, values)
    sites, (count, size) = network.sites, values.shape[-3:-1]
    if blocked and count > 1 and sites is not None:
        if sites.bincount().tolist() != [size] * count:
            raise InputError(
                f"{name} has {count} blocks of {size} antennas, but the sites have "
                f"{sites.bincount().tolist()}: give one block for each site, or the whole matrix."
            )
        if (sites.diff() < 0).any():
            place = sites.argsort(stable=True).argsort()
            values = block_diagonal(values)[..., None, place[:, None], place]
    return values.expand(full[0], *values.shape[1:])


def _positive_semidefinite(name: str, matrices: Tensor) -> Tensor:
    """The matrices, less the rounding by which they miss being Hermitian and positive semidefinite."""
    hermitian, given = (matrices + matrices.mH) / 2, matrices.detach()
    least, allowed = torch.linalg.eigvalsh(hermitian.detach())[..., 0], _ROUNDING * given.abs().amax((-2, -1))
    for wrong, what in (
        ((given - given.mH).abs().amax((-2, -1)) > allowed, "Hermitian"),
        (least < -allowed, "positive semidefinite"),
    ):
        if wrong.any():
            raise InputError(
                f"{name}{wrong.nonzero()[0].tolist()} is not {what}, as a covariance is: give the mean of "
                "eᴴe over the rows e of that link's error."
            )
    return hermitian - least.clamp(max=0)[..., None, None] * torch.eye(given.shape[-1], device=given.device)


def _channel(network: NetworkSettings, declared: Setting, value: Any) -> Tensor:
    """An array of the kind and the shape of the network's own channel or gains."""
    if network.gains is None:
        like, values = network.channel, complex_channel(declared.name, value)
    else:
        like, values = network.gains, power_gains(declared.name, value)
    if values.shape != like.shape:
        raise InputError(
            f"{declared.name} has shape {list(values.shape)}, but must have that of the "
            f"{'channel' if network.gains is None else 'gains'}, {list(like.shape)}."
        )
    return values.to(like.device)


def _constraints(network: NetworkSettings, declared: Setting, value: Any) -> Constraints:
    if not isinstance(value, Constraints):
        raise InputError(
            f"{declared.name} is a {type(value).__name__}: give a function that returns them, "
            "wrapped as torchpct.Constraints(function)."
        )
    return value


_CHECKS: dict[Form, Callable[[NetworkSettings, Setting, Any], Any]] = {
    Form.NUMBER: _number,
    Form.COUNT: _count,
    Form.LEVELS: _levels,
    Form.SHARED_LEVELS: _levels,
    Form.INDICES: _indices,
    Form.LABELS: _labels,
    Form.SITE_MASK: _site_mask,
    Form.BUDGET_WEIGHTS: _budget_weights,
    Form.LINK_VALUES: _link_values,
    Form.LINK_MATRICES: _link_matrices,
    Form.CHANNEL: _channel,
    Form.CODE: _constraints,
}


def _check_sites(network: NetworkSettings) -> None:
    unused = network.max_site_power is None and network.clusters is None and not network.uplink
    if network.sites is not None and unused:
        raise InputError("sites and max_site_power go together: give both, or sites with clusters.")


def _check_streams_and_rates(network: NetworkSettings) -> None:
    """Refuse more streams than antennas, a group with two transmitters, and floors that the cap forbids."""
    _, bands, _, _, receive, transmit = units.channel_with_bands(network).shape
    if network.streams > min(receive, transmit):
        raise InputError(
            f"{network.streams} streams need as many antennas at each end, but the channel has {receive} "
            f"receive and {transmit} transmit: use at most {min(receive, transmit)}."
        )
    if (
        network.groups is not None
        and (units.message_serving(network)[:, network.groups] != network.serving).any()
    ):
        raise InputError("A multicast group has two transmitters: give its users the same serving.")
    if network.max_rate is not None and network.min_rate is not None:
        floor, most = network.min_rate.max().item(), network.max_rate * bands * network.streams
        if floor >= most * (1 - 1e-5):
            raise InputError(
                f"min_rate is {floor:g}, and max_rate allows a user {most:g} bit/s/Hz over all its "
                "streams and bands: put the floors below that."
            )


def _check_error(network: NetworkSettings) -> None:
    if network.csi_error > 1:
        raise InputError(f"csi_error is a fraction from 0 to 1, not {network.csi_error:g}: 10% is 0.1.")
    given = [name for name in NO_ERROR if isinstance(value := getattr(network, name), Tensor) or value]
    if len(given) > 1:
        raise InputError(f"{given[0]} and {given[1]} both give the estimation error: keep one of them.")


def _own_links(network: NetworkSettings) -> Tensor:
    """The detached channel between each user and its own base station, [S, F, K, 1, N, M]."""
    own = network.serving.expand(len(network.channel), -1)[:, None, :, None, None, None]
    return units.channel_with_bands(network).detach().take_along_dim(own, 3)


def _warn_of_silent_users(network: NetworkSettings) -> None:
    """Give one `ChannelWarning` if any user's own channel is all 0."""
    silent = ~_own_links(network).ne(0).transpose(1, 2).flatten(2).any(2)
    if silent.any():
        sample, user = silent.nonzero()[0].tolist()
        end = "to its station" if network.uplink else "from its transmitter"
        message = (
            f"User {user} of sample {sample} has an all-zero channel {end}, so its rate is 0 "
            f"({int(silent.sum())} in all). Remove such users if they should not count."
        )
        warnings.warn(message, ChannelWarning, stacklevel=4)


def complex_channel(name: str, values: Any) -> Tensor:
    """Finite complex numbers. Real ones are taken as amplitudes."""
    values = checks.numbers(name, values)
    return values if values.is_complex() else values.to(torch.complex128)


def power_gains(name: str, values: Any) -> Tensor:
    """Real numbers that are at least 0, in double precision."""
    values = checks.numbers(name, _as_numbers(values))
    if values.is_complex() or (values < 0).any():
        raise InputError(
            f"{name} must be real and at least 0: give linear powers |h|², not amplitudes or dB."
        )
    return values.double()


def _as_numbers(values: Any) -> Any:
    """Booleans as 0 and 1. Anything else is left for `checks.numbers` to judge."""
    if isinstance(values, Tensor):
        return values.long() if values.dtype == torch.bool else values
    with suppress(ValueError, RuntimeError):
        if (array := np.asarray(values)).dtype == bool:
            return array.astype(int)
    return values


def signal_and_interference(signal: Any, interference: Any) -> tuple[Tensor, Tensor]:
    """The checked coefficients, [S, (F,) K] and [S, (F,) K, K]."""
    signal, interference = power_gains("signal", signal), power_gains("interference", interference)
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
