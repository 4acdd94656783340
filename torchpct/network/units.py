"""From a network's physical units to those of a `System`, and back. `system.py` explains the sizes."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpct._support import checks, clock
from torchpct.errors import InputError
from torchpct.network import memory, rates
from torchpct.network.description import Description
from torchpct.network.rates import Receivers
from torchpct.network.system import System, power
from torchpct.utilities import Utility
from torchpct.utilities.parameters import for_samples


def banded(network: Description) -> Tensor:
    """The channel with its band axis, [S, F, K, B, N, M]. In the uplink B counts the stations."""
    return network.channel if network.channel.ndim == 6 else network.channel[:, None]


def message_serving(network: Description) -> Tensor:
    """[S, G], the transmitter of each message, or in the uplink its station."""
    serving = network.serving.expand(network.channel.shape[0], -1)
    if network.groups is None:
        return serving
    shared = serving.new_zeros(network.channel.shape[0], int(network.groups.max()) + 1)
    return shared.scatter(1, network.groups.expand_as(serving), serving)


def normalise(network: Description) -> System:
    """Divide the channel by the noise amplitude and multiply it by the root of the budget."""
    memory.check(network)
    system = _normalise_beams(network) if network.gains is None else _normalise_powers(network, network.gains)
    floors = None
    if network.min_rate is not None and network.min_rate.any():
        floors = network.min_rate.to(system.device).expand(system.serving.shape[1])
    return replace(system, floors=floors, gap=_gap(network), ceiling=network.max_rate)


def _gap(network: Description) -> float:
    return 10 ** (network.snr_gap_db / 10)


def _normalise_beams(network: Description) -> System:
    channel, serving = banded(network).to(torch.complex128), message_serving(network)
    channel = channel.transpose(2, 3) if network.uplink else channel
    channel = channel * _amplification(network)
    error = network.csi_error * power(channel).mean((4, 5)) if network.csi_error else None
    system = System(channel, serving, serving, _budgets(network), network.streams, network.groups, error)
    antennas = None
    if network.clusters is not None and network.sites is not None and not network.clusters.all():
        antennas = network.clusters[..., network.sites].to(channel.device).expand(len(channel), -1, -1)
    if network.uplink:
        return replace(system, serving=_own_transmitters(serving), stations=serving, apertures=antennas)
    if antennas is not None and network.groups is not None:
        members = torch.nn.functional.one_hot(network.groups).T.double()
        antennas = members @ antennas.double() > 0
    return system if antennas is None else replace(system, clusters=antennas)


def _normalise_powers(network: Description, gains: Tensor) -> System:
    serving, scale = message_serving(network), _scale(network)
    shape = (len(gains), -1, *gains.shape[-2:])
    links, budgets = _own_transmitters(serving), scale.new_ones(*serving.shape, 1, 1)
    if network.signal is None or network.interference is None:
        return System(
            (gains.reshape(shape) * scale).take_along_dim(serving[:, None, None], 3), links, serving, budgets
        )
    interference = network.interference.reshape(shape) * scale
    signal = network.signal.reshape(interference.shape[:3]) * scale.diagonal(dim1=2, dim2=3)
    shared = (
        None if network.loads is None else _shares(network, network.loads) * power_units(network)[:, None]
    )
    return System(
        interference.diagonal_scatter(signal, dim1=2, dim2=3),
        links,
        links if network.cells is None else network.cells.expand_as(links),
        budgets,
        self_interference=interference.diagonal(dim1=2, dim2=3),
        shared_budgets=None if shared is None else shared.expand(len(links), -1, -1),
    )


def _own_transmitters(serving: Tensor) -> Tensor:
    return torch.arange(serving.shape[1], device=serving.device).expand_as(serving)


def _by_sample(network: Description, levels: Tensor, size: int) -> Tensor:
    """[S or 1, size] on the channel's device."""
    return levels.to(network.channel.device).expand(-1 if levels.ndim == 2 else 1, size)


def _shares(network: Description, loads: Tensor) -> Tensor:
    """[S or 1, P, K], the share of each shared budget that a watt of each user takes."""
    return (
        loads.to(network.channel.device) / _by_sample(network, network.max_power, loads.shape[-2])[..., None]
    )


def power_units(network: Description) -> Tensor:
    """[S or 1, B] in W: each transmitter's budget, or under shared ones the most that it may send."""
    if network.loads is not None:
        return 1 / _shares(network, network.loads).amax(1)
    return _by_sample(network, network.max_power, network.channel.shape[-4 if network.uplink else -3])


def level_sizes(network: Description) -> dict[str, int]:
    """How many values the noise and each kind of budget can have in one sample."""
    return {
        "noise_power": _noise(network).shape[1],
        "max_power": power_units(network).shape[1] if network.loads is None else network.loads.shape[-2],
        "max_antenna_power": network.channel.shape[-1],
        "max_site_power": 0 if network.sites is None else len(network.sites.unique()),
    }


def _noise(network: Description) -> Tensor:
    """[S or 1, K], or for the uplink [S or 1, R], in W."""
    return _by_sample(network, network.noise_power, network.channel.shape[-3 if network.uplink else -4])


def _scale(network: Description) -> Tensor:
    """[S or 1, 1, K or R, B], each transmitter's budget over each receiver's noise."""
    return (power_units(network)[:, None] / _noise(network)[..., None])[:, None]


def _amplification(network: Description) -> Tensor:
    """The root of `_scale`, to broadcast against a channel."""
    if network.max_power.ndim == network.noise_power.ndim == 0:  # the usual case, in a third of the time
        return (network.max_power / network.noise_power).sqrt().to(network.channel.device)
    return _scale(network).sqrt()[..., None, None]


def _budgets(network: Description) -> Tensor:
    """`System.budgets`."""
    shape = network.channel.shape
    senders, antennas = shape[-4 if network.uplink else -3], shape[-1]
    if network.max_antenna_power is None and network.max_site_power is None:
        return torch.ones(shape[0], senders, 1, antennas, dtype=torch.float64, device=network.channel.device)
    total = power_units(network)[..., None, None]
    budgets = [torch.ones(*total.shape[:3], antennas, dtype=total.dtype, device=total.device)]
    for owners, limit in (
        (torch.arange(antennas), network.max_antenna_power),
        (network.sites, network.max_site_power),
    ):
        if owners is not None and limit is not None:
            members = torch.nn.functional.one_hot(owners).T.to(total.device)
            budgets.append(total * (members / _by_sample(network, limit, len(members))[..., None])[:, None])
    samples = max(map(len, budgets))
    joined = torch.cat([part.expand(samples, -1, -1, -1) for part in budgets], 2)
    return joined.expand(network.channel.shape[0], -1, -1, -1)


def pose(network: Description, utility: Utility) -> tuple[System, Utility]:
    """The problem as methods take it: all that differs by sample is in the system."""
    utility, fields = utility._unbound()
    changes: dict[str, Any] = fields
    system = replace(normalise(network), **changes) if changes else normalise(network)
    if system.parameters is not None:
        system = replace(system, parameters=for_samples(system.parameters, len(system)).to(system.device))
        # This refuses weights of the wrong length, before a kernel reads past them.
        rates.value(system, utility, torch.ones_like(system.serving, dtype=torch.float64))
    if utility._counts_power:
        if system.floors is None:
            raise InputError(
                "least_power alone would send nothing: give rate floors with min_rate (--min-rate), or put "
                "it after another utility with then (--then least_power)."
            )
        system = priced(network, system)
    return constrained(network, system), utility


def constrained(network: Description, system: System) -> System:
    """The system with the network's `Constraints`, if it has any."""
    if network.constraints is None:
        return system
    with clock.paused():
        from torchpct.network.canonical import to_cones
    # The axes of one sample of `squeezed`.
    layout = np.arange(np.prod(system.beam_shape[1:])).reshape(system.beam_shape[1:]).swapaxes(2, 3)
    layout = layout.squeeze(tuple(axis for axis in (0, 3) if layout.shape[axis] == 1))
    found = to_cones(network.constraints, layout, amplitudes(network).expand(system.beam_shape))
    return system if found is None else replace(system, constraints=found[0], constraint_entries=found[1])


def score(network: Description, utility: Utility, beamformers: Tensor) -> Tensor:
    """The utility [S] of beamformers in √W, whether or not the network has floors."""
    if utility._counts_power:
        return -power(beamformers).flatten(1).sum(1)
    return rates.score(*pose(network, utility), to_beams(network, beamformers))


def priced(network: Description, system: System) -> System:
    """The system in which beams cost their power in W."""
    watts = power_units(network).expand(len(system), -1)
    if network.gains is not None:  # each user has become a transmitter
        watts = watts if network.signal is not None else watts.gather(1, message_serving(network))
    return replace(system, prices=watts)


def amplitudes(network: Description) -> Tensor:
    """[S, 1, G, 1, 1], the root of the budget behind each beam."""
    budget = power_units(network).expand(network.channel.shape[0], -1)
    budget = budget if network.uplink else budget.gather(1, message_serving(network))
    return budget.sqrt().reshape(budget.shape[0], 1, -1, 1, 1)


def to_beamformers(network: Description, beams: Tensor) -> Tensor:
    """From normalised [S, F, G, D, M] to √W, with band and stream axes only where there are several."""
    return squeezed(beams * amplitudes(network))


def to_beams(network: Description, beamformers: Any) -> Tensor:
    """The inverse of `to_beamformers`."""
    scale = amplitudes(network)
    shape = (network.channel.shape[0], banded(network).shape[1], scale.shape[2], network.channel.shape[-1])
    return (
        _unsqueezed("beamformers", beamformers, (*shape, network.streams), "tx_ant").to(scale.device) / scale
    )


def to_receivers(network: Description, filters: Tensor) -> Tensor:
    """From normalised [S, F, L, N] to 1/√W, with the axes of beamformers."""
    return squeezed(filters.unflatten(2, (-1, network.streams)) / _noise_amplitudes(network))


def to_combiners(network: Description, found: Receivers) -> Tensor | None:
    """The MMSE combiners χ / (1 + SINR) of an uplink, in 1/√W. A downlink has none."""
    if not network.uplink:
        return None
    return to_receivers(network, found.filters / (1 + _gap(network) * found.sinr[..., None]))


def to_filters(network: Description, receivers: Any) -> Tensor:
    """The inverse of `to_receivers`."""
    scale, (samples, bands, users, _, receive, _) = _noise_amplitudes(network), banded(network).shape
    filters = _unsqueezed("receivers", receivers, (samples, bands, users, receive, network.streams), "rx_ant")
    return (filters.to(scale.device) * scale).flatten(2, 3)


def _noise_amplitudes(network: Description) -> Tensor:
    """σ, to broadcast against [S, F, K, D, N]."""
    noise = _noise(network).expand(network.channel.shape[0], -1)
    noise = noise.gather(1, message_serving(network)) if network.uplink else noise
    return noise.sqrt()[:, None, :, None, None]


def squeezed(vectors: Tensor) -> Tensor:
    """From [S, F, G, D, M] to the axes of beamformers."""
    return vectors.mT.squeeze((1, 4))


def _unsqueezed(name: str, values: Any, full: tuple[int, ...], antennas: str) -> Tensor:
    """The inverse of `squeezed`, for a user's `values`, whose shape with every axis would be `full`."""
    values = checks.numbers(name, values)
    expected = [size for axis, size in enumerate(full) if size > 1 or axis not in (1, 4)]
    if list(values.shape) != expected:
        raise InputError(
            f"{name} has shape {list(values.shape)}, but this network needs {expected}: "
            f"[sample, (band,) user, {antennas}(, stream)]."
        )
    return values.to(torch.complex128).reshape(full).mT
