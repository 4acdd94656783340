"""From a network's physical units to those of a `System`, and back. `system.py` explains the sizes.

R counts an uplink's stations, and P the shared budgets.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpct._support import checks, clock
from torchpct.errors import InputError
from torchpct.network import memory, rates
from torchpct.network.algebra import abs2
from torchpct.network.channels import ChannelModel, Downlink, PowerGains, Receivers
from torchpct.network.error_model import ErrorModel
from torchpct.network.power_constraints import PowerConstraints
from torchpct.network.rate_model import RateModel
from torchpct.network.settings import NetworkSettings
from torchpct.network.system import System
from torchpct.network.uplink import Uplink
from torchpct.utilities import Utility
from torchpct.utilities.parameters import for_samples


def channel_with_bands(network: NetworkSettings) -> Tensor:
    """The channel with its band axis, [S, F, K, B, N, M]. In the uplink B counts the stations."""
    return network.channel if network.channel.ndim == 6 else network.channel[:, None]


def own_links(network: NetworkSettings) -> Tensor:
    """The channel between each user and its own base station, [S, F, K, N, M], whatever its cluster."""
    own = network.serving.expand(network.channel.shape[0], -1)[:, None, :, None, None, None]
    return channel_with_bands(network).take_along_dim(own, 3)[:, :, :, 0]


def message_serving(network: NetworkSettings) -> Tensor:
    """[S, G], the transmitter of each message, or in the uplink its station."""
    serving = network.serving.expand(network.channel.shape[0], -1)
    if network.groups is None:
        return serving
    shared = serving.new_zeros(network.channel.shape[0], int(network.groups.max()) + 1)
    return shared.scatter(1, network.groups.expand_as(serving), serving)


def link_values(network: NetworkSettings, values: Tensor) -> Tensor:
    """A setting of the form `LINK_VALUES` with six axes, to broadcast against `channel_with_bands`."""
    if values.ndim < 5:
        values = values[..., None, None] if values.ndim else values.view(1, 1, 1, 1, 1)
    return values if values.ndim == 6 else values[:, None]


def normalise(network: NetworkSettings) -> System:
    """The network with unit noise and budgets: H is multiplied by √(budget / noise power)."""
    memory.check(network)
    cells = message_serving(network)
    channel, power = (_beamforming if network.gains is None else _power_control)(network, cells)
    floors = None
    if network.min_rate is not None and network.min_rate.any():
        floors = network.min_rate.to(cells.device).expand(cells.shape[1])
    rate = RateModel(network.streams, network.groups, _gap(network), network.max_rate, floors)
    return System(channel, power, rate, cells if network.cells is None else network.cells.expand_as(cells))


def _gap(network: NetworkSettings) -> float:
    return 10 ** (network.snr_gap_db / 10)


def _beamforming(network: NetworkSettings, serving: Tensor) -> tuple[ChannelModel, PowerConstraints]:
    """The normalised channel model and constraints of a downlink or an uplink."""
    matrices = _receivers_first(network, channel_with_bands(network).to(torch.complex128)) * amplification(
        network
    )
    error = _error(network)
    if network.csi_error:
        error = ErrorModel(network.csi_error * abs2(matrices).mean((4, 5), keepdim=True))
    antennas = None
    if network.clusters is not None and network.sites is not None and not network.clusters.all():
        antennas = network.clusters[..., network.sites].to(matrices.device).expand(len(matrices), -1, -1)
    if network.uplink:
        users = _own_transmitters(serving)
        uplink = Uplink(matrices, users, network.streams, None, error, antennas, stations=serving)
        return uplink, PowerConstraints(users, _budgets(network))
    if antennas is not None and network.groups is not None:
        members = torch.nn.functional.one_hot(network.groups).T.double()
        antennas = members @ antennas.double() > 0
    downlink = Downlink(matrices, serving, network.streams, network.groups, error)
    return downlink, PowerConstraints(serving, _budgets(network), clusters=antennas)


def _power_control(network: NetworkSettings, serving: Tensor) -> tuple[ChannelModel, PowerConstraints]:
    """The normalised gains and budgets of power control, in which each user is a transmitter of its own."""
    assert network.gains is not None
    users, scale = _own_transmitters(serving), _scale(network)
    shape = (len(serving), -1, *network.gains.shape[-2:])
    gains, own, shared = network.gains.reshape(shape) * scale, None, None
    if network.interference is not None:
        own = network.interference.reshape(shape).diagonal(dim1=2, dim2=3) * scale.diagonal(dim1=2, dim2=3)
    else:
        gains = gains.take_along_dim(serving[:, None, None], 3)
    if (model := _error(network)) is not None:
        # The error adds to every interferer's gain, and on a user's own link it is self-interference.
        error = model.mean_variance.take_along_dim(serving[:, None, None], 3)
        leaked = error.diagonal(dim1=2, dim2=3)
        gains, own = gains + (error - leaked.diag_embed()), leaked if own is None else own + leaked
    if network.loads is not None:
        shared = (budget_shares(network, network.loads) * power_units(network)[:, None]).expand(
            len(users), -1, -1
        )
    power = PowerConstraints(users, scale.new_ones(*serving.shape, 1, 1), shared)
    return PowerGains(gains, users, self_interference=own, cell_count=int(serving.max()) + 1), power


def _receivers_first(network: NetworkSettings, values: Tensor) -> Tensor:
    """From the axes [S, F, user, base station, …] to [S, F, receiver, transmitter, …]."""
    return values.transpose(2, 3) if network.uplink else values


def _error(network: NetworkSettings) -> ErrorModel | None:
    """The normalised `error_variance` or `error_covariance`, or None if the network has neither."""
    if network.error_variance is not None:
        moments = link_values(network, network.error_variance)
        widths = [int(size > 1) for size in moments.shape[4:]]
    elif network.error_covariance is not None:
        covariance, receiving = error_covariance(network)
        width, moments = covariance.shape[5], covariance.flatten(4)[..., None]
        width, moments = width * (moments.shape[4] > 1), moments if width > 1 else moments.real
        widths, moments = ([width, 0], moments) if receiving else ([0, width], moments.mT)
    else:
        return None
    moments = moments.expand(*channel_with_bands(network).shape[:4], -1, -1)
    return ErrorModel(_receivers_first(network, moments) * _scale(network)[..., None, None], *widths)


def error_covariance(network: NetworkSettings) -> tuple[Tensor, bool]:
    """The covariance [S, F, K, B, antennas, w] as `error_model.py` stores it, and whether it is of rx_ant.

    It is 0 on the antennas that only pad an array.
    """
    values, channel = network.error_covariance, network.channel
    assert values is not None
    blocked, width = values.ndim > channel.ndim, values.shape[-1]
    receiving = network.uplink and (blocked or width != channel.shape[-1])
    values = values if blocked else values[..., None, :, :]
    present = present_antennas(network)[0 if receiving else 1].flatten(4).unflatten(4, (-1, width))
    values = (values if values.ndim == 7 else values[:, None]) * (present[..., None] & present[..., None, :])
    return values.flatten(4, 5), receiving


def present_antennas(network: NetworkSettings) -> tuple[Tensor, Tensor]:
    """Masks of the receive and of the transmit antennas, to broadcast against `channel_with_bands`.

    An antenna only pads its array if its channels are all 0, and those of the whole array are not.
    """
    used = (channel_with_bands(network) != 0).any(1, keepdim=True)
    senders, receivers = (2, 3) if network.uplink else (3, 2)
    receive, transmit = used.any((senders, 5), keepdim=True), used.any((receivers, 4), keepdim=True)
    return receive | ~receive.any(4, keepdim=True), transmit | ~transmit.any(5, keepdim=True)


def _own_transmitters(serving: Tensor) -> Tensor:
    return torch.arange(serving.shape[1], device=serving.device).expand_as(serving)


def _by_sample(network: NetworkSettings, levels: Tensor, size: int) -> Tensor:
    """[S or 1, size] on the channel's device."""
    return levels.to(network.channel.device).expand(-1 if levels.ndim == 2 else 1, size)


def budget_shares(network: NetworkSettings, loads: Tensor) -> Tensor:
    """[S or 1, P, K], the share of each shared budget that a watt of each user takes."""
    return (
        loads.to(network.channel.device) / _by_sample(network, network.max_power, loads.shape[-2])[..., None]
    )


def power_units(network: NetworkSettings) -> Tensor:
    """[S or 1, B] in W: each transmitter's budget, or under shared ones the most that it may send."""
    if network.loads is not None:
        return 1 / budget_shares(network, network.loads).amax(1)
    return _by_sample(network, network.max_power, network.channel.shape[-4 if network.uplink else -3])


def _noise(network: NetworkSettings) -> Tensor:
    """[S or 1, K], or for the uplink [S or 1, R], in W."""
    return _by_sample(network, network.noise_power, network.channel.shape[-3 if network.uplink else -4])


def _scale(network: NetworkSettings) -> Tensor:
    """[S or 1, 1, K or R, B], each transmitter's budget over each receiver's noise."""
    return (power_units(network)[:, None] / _noise(network)[..., None])[:, None]


def amplification(network: NetworkSettings) -> Tensor:
    """√(budget / noise power), which normalises a channel [S, F, receiver, transmitter, N, M] as a factor."""
    if network.max_power.ndim == network.noise_power.ndim == 0:  # the usual case, in a third of the time
        return (network.max_power / network.noise_power).sqrt().to(network.channel.device)
    return _scale(network).sqrt()[..., None, None]


def _budgets(network: NetworkSettings) -> Tensor:
    """`PowerConstraints.budgets`: the weights of the total power, and of any antennas' and sites' budgets."""
    shape = network.channel.shape
    senders, antennas = shape[-4 if network.uplink else -3], shape[-1]
    if network.max_antenna_power is None and network.max_site_power is None:
        return torch.ones(shape[0], senders, 1, antennas, dtype=torch.float64, device=network.channel.device)
    total = power_units(network)[..., None, None]
    budgets = [torch.ones(*total.shape[:3], antennas, dtype=total.dtype, device=total.device)]
    for owners, limit in (
        (torch.arange(antennas, device=total.device), network.max_antenna_power),
        (network.sites, network.max_site_power),
    ):
        if owners is not None and limit is not None:
            members = torch.nn.functional.one_hot(owners).T.to(total.device)
            budgets.append(total * (members / _by_sample(network, limit, len(members))[..., None])[:, None])
    samples = max(map(len, budgets))
    joined = torch.cat([part.expand(samples, -1, -1, -1) for part in budgets], 2)
    return joined.expand(network.channel.shape[0], -1, -1, -1)


def build_problem(network: NetworkSettings, utility: Utility) -> tuple[System, Utility]:
    """The problem as the methods take it. All that differs by sample moves from the utility to the system."""
    system, (utility, tensors) = normalise(network), utility._split_tensors()
    if "offset" in tensors:
        system = replace(system.with_rate(offset=tensors["offset"]), previous=tensors.get("previous"))
    if "parameters" in tensors:
        system = replace(system, parameters=for_samples(tensors["parameters"], len(system)).to(system.device))
        # This refuses weights of the wrong length, before a kernel reads past them.
        rates.utility_of_rates(system, utility, torch.ones_like(system.serving, dtype=torch.float64))
    if utility._subtracts_power:
        if system.rate.floors is None:
            raise InputError(
                "least_power alone would send nothing: give rate floors with min_rate (--min-rate), or put "
                "it after another utility with then (--then least_power)."
            )
        system = with_power_prices(network, system)
    if "consumption" in tensors:
        system = with_consumption(network, system, tensors["consumption"])
    return with_constraints(network, system), utility


def with_constraints(network: NetworkSettings, system: System) -> System:
    """The system with the network's `Constraints`, if it has any."""
    if network.constraints is None:
        return system
    with clock.paused():
        from torchpct.network.canonical import to_cones
    # The axes of one sample of `to_public_axes`.
    layout = np.arange(np.prod(system.beam_shape[1:])).reshape(system.beam_shape[1:]).swapaxes(2, 3)
    layout = layout.squeeze(tuple(axis for axis in (0, 3) if layout.shape[axis] == 1))
    found = to_cones(network.constraints, layout, budget_amplitudes(network).expand(system.beam_shape))
    return system if found is None else system.with_power(cones=found[0], cone_entries=found[1])


def utility_of_beamformers(network: NetworkSettings, utility: Utility, beamformers: Tensor) -> Tensor:
    """The utility [S] of beamformers in √W, whether or not the network has floors."""
    if utility._subtracts_power:
        return -abs2(beamformers).flatten(1).sum(1)
    return rates.utility_of_beams(*build_problem(network, utility), to_beams(network, beamformers))


def with_power_prices(network: NetworkSettings, system: System) -> System:
    """The system in which the utility is reduced by the beams' power in W."""
    return system.with_power(prices=_watts(network))


def with_consumption(network: NetworkSettings, system: System, numbers: Tensor) -> System:
    """The system for an efficiency. `numbers` [(S,) 2] are 1 / amplifier and the circuit power in W."""
    factor, circuit = numbers.to(system.device).expand(len(system), 2).unbind(1)
    return system.with_power(consumption=factor[:, None] * _watts(network), circuit=circuit)


def _watts(network: NetworkSettings) -> Tensor:
    """[S, B], the power in W of a normalised beam of unit length from each transmitter of the `System`."""
    watts = power_units(network).expand(network.channel.shape[0], -1)
    if network.gains is not None:  # each user has become a transmitter
        watts = watts if network.signal is not None else watts.gather(1, message_serving(network))
    return watts


def budget_amplitudes(network: NetworkSettings) -> Tensor:
    """[S, 1, G, 1, 1], the root of the budget behind each beam."""
    if network.max_power.ndim == 0 and network.loads is None and network.groups is None:  # the usual case
        shape = network.channel.shape
        return network.max_power.to(network.channel.device).sqrt().expand(shape[0], 1, shape[-4], 1, 1)
    budget = power_units(network).expand(network.channel.shape[0], -1)
    budget = budget if network.uplink else budget.gather(1, message_serving(network))
    return budget.sqrt().reshape(budget.shape[0], 1, -1, 1, 1)


def to_beamformers(network: NetworkSettings, beams: Tensor) -> Tensor:
    """From normalised [S, F, G, D, M] to √W, with band and stream axes only where there are several."""
    return to_public_axes(beams * budget_amplitudes(network))


def to_beams(network: NetworkSettings, beamformers: Any) -> Tensor:
    """The inverse of `to_beamformers`."""
    scale = budget_amplitudes(network)
    shape = (
        network.channel.shape[0],
        channel_with_bands(network).shape[1],
        scale.shape[2],
        network.channel.shape[-1],
    )
    return (
        _from_public_axes("beamformers", beamformers, (*shape, network.streams), "tx_ant").to(scale.device)
        / scale
    )


def to_receivers(network: NetworkSettings, filters: Tensor) -> Tensor:
    """From normalised [S, F, L, N] to 1/√W, with the axes of beamformers."""
    return to_public_axes(filters.unflatten(2, (-1, network.streams)) / _noise_amplitudes(network))


def to_combiners(network: NetworkSettings, found: Receivers) -> Tensor | None:
    """The MMSE combiners χ / (1 + SINR) of an uplink, in 1/√W. A downlink has none."""
    if not network.uplink:
        return None
    return to_receivers(network, found.filters / (1 + _gap(network) * found.sinr[..., None]))


def to_filters(network: NetworkSettings, receivers: Any) -> Tensor:
    """The inverse of `to_receivers`."""
    scale, (samples, bands, users, _, receive, _) = (
        _noise_amplitudes(network),
        channel_with_bands(network).shape,
    )
    filters = _from_public_axes(
        "receivers", receivers, (samples, bands, users, receive, network.streams), "rx_ant"
    )
    return (filters.to(scale.device) * scale).flatten(2, 3)


def _noise_amplitudes(network: NetworkSettings) -> Tensor:
    """The root of each user's noise power in √W, to broadcast against [S, F, K, D, N]."""
    noise = _noise(network).expand(network.channel.shape[0], -1)
    noise = noise.gather(1, message_serving(network)) if network.uplink else noise
    return noise.sqrt()[:, None, :, None, None]


def to_public_axes(vectors: Tensor) -> Tensor:
    """From [S, F, G, D, M] to the axes of beamformers."""
    return vectors.mT.squeeze((1, 4))


def _from_public_axes(name: str, values: Any, full: tuple[int, ...], antennas: str) -> Tensor:
    """The inverse of `to_public_axes`, for a user's `values`, whose shape with every axis would be `full`."""
    values = checks.numbers(name, values)
    expected = [size for axis, size in enumerate(full) if size > 1 or axis not in (1, 4)]
    if list(values.shape) != expected:
        raise InputError(
            f"{name} has shape {list(values.shape)}, but this network needs {expected}: "
            f"[sample, (band,) user, {antennas}(, stream)]."
        )
    return values.to(torch.complex128).reshape(full).mT
