"""The check of each `Form` of setting. `system.py` defines the sizes in the shapes."""

from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torchpct._support import checks
from torchpct.errors import InputError
from torchpct.network import units
from torchpct.network.algebra import abs2
from torchpct.network.arrays import as_numbers, complex_channel, power_gains
from torchpct.network.constraints import Constraints
from torchpct.network.error_model import block_diagonal
from torchpct.network.extras import Extras
from torchpct.network.settings import (
    SETTINGS,
    Form,
    NetworkSettings,
    Setting,
)

# A covariance may miss being Hermitian and positive semidefinite by this share of its largest entry.
_ROUNDING = 1e-4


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


def association(network: NetworkSettings, serving: Any) -> Tensor:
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
        antennas = abs2(units.own_links(network).detach().to(torch.complex128)).sum(
            (1, 4 if network.uplink else 3)
        )
        norms = antennas.new_zeros(samples, users, count).index_add(2, network.sites, antennas)
        return norms.argsort(dim=-1, descending=True, stable=True).argsort(-1) < int(value)
    chosen = checks.numbers(declared.name, as_numbers(value))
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


def _site_values(network: NetworkSettings, declared: Setting, value: Any) -> Tensor:
    """Real values [S, K, B], or with sites [S, K, B × site]. Coefficients may have any last length."""
    values, samples = checks.numbers(declared.name, value), len(network.channel)
    users, stations = network.channel.shape[-4:-2]
    lengths = {"rx" if network.uplink else "tx": stations}
    if network.signal is not None:
        lengths = {"site": max((1, *values.shape[-1:]))}
    elif network.sites is not None:
        lengths["site" if stations == 1 else "tx × site"] = stations * axis_size(network, "site")[0]
    if values.shape not in [(*rows, users, n) for rows in ((), (1,), (samples,)) for n in lengths.values()]:
        shapes = (f"[sample, user, {axis}] = {[samples, users, n]}" for axis, n in lengths.items())
        raise InputError(f"{declared.name} has shape {list(values.shape)}, but needs {' or '.join(shapes)}.")
    return _any_levels(declared, values).to(network.channel.device).expand(samples, -1, -1)


def _named_arrays(network: NetworkSettings, declared: Setting, value: Any) -> Extras:
    """Finite tensors [S, ...] by name, on the channel's device. None stands for no arrays."""
    value, samples = {} if value is None else value, len(network.channel)
    if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
        raise InputError(f"{declared.name} must map names to arrays, as in {{'to_surface': array}}.")
    tensors = {name: checks.numbers(f"{declared.name}[{name!r}]", as_numbers(v)) for name, v in value.items()}
    for name, values in tensors.items():
        if values.shape[:1] != (samples,) or 0 in values.shape:
            raise InputError(
                f"{declared.name}[{name!r}] has shape {list(values.shape)}, but its first axis must be the "
                f"{samples} samples, and none may be empty. Repeat it along a new axis if they share it."
            )
    return Extras({name: values.to(network.channel.device) for name, values in tensors.items()})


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


CHECKS: dict[Form, Callable[[NetworkSettings, Setting, Any], Any]] = {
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
    Form.SITE_VALUES: _site_values,
    Form.CHANNEL: _channel,
    Form.NAMED_ARRAYS: _named_arrays,
    Form.CODE: _constraints,
}
