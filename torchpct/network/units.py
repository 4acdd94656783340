"""From a network's physical units to those of a `System`, and back. `system.py` explains the sizes."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpct._support import checks
from torchpct.errors import InputError
from torchpct.network import rates
from torchpct.network.description import Description
from torchpct.network.system import System, power
from torchpct.utilities import Utility
from torchpct.utilities.parameters import for_samples


def banded(network: Description) -> Tensor:
    """The channel with its band axis, [S, F, K, B, N, M]."""
    return network.channel if network.channel.ndim == 6 else network.channel[:, None]


def message_serving(network: Description) -> Tensor:
    """[S, G], the transmitter of each message."""
    serving = network.serving.expand(len(network.channel), -1)
    if network.groups is None:
        return serving
    shared = serving.new_zeros(len(network.channel), int(network.groups.max()) + 1)
    return shared.scatter(1, network.groups.expand_as(serving), serving)


def normalise(network: Description) -> System:
    """Divide the channel by the noise amplitude and multiply it by the root of the budget."""
    _, _, users, transmitters, _, antennas = banded(network).shape
    device, serving = network.channel.device, message_serving(network)
    budget = network.max_power.to(device).expand(transmitters)
    scale = budget / network.noise_power.to(device).expand(users)[:, None]
    floors = None
    if network.min_rate is not None and network.min_rate.any():
        floors = network.min_rate.to(device).expand(serving.shape[1])
    if network.gains is not None:
        gains = (network.gains if network.gains.ndim == 4 else network.gains[:, None]) * scale
        gains = gains.take_along_dim(serving[:, None, None], 3)
        links = torch.arange(users, device=device).expand_as(serving)
        return System(gains, links, serving, budget.new_ones(len(serving), users, 1, 1), floors=floors)

    channel = banded(network).to(torch.complex128) * scale.sqrt()[..., None, None]
    budgets = [budget.new_ones(transmitters, 1, antennas)]
    for owners, limit in (
        (torch.arange(antennas), network.max_antenna_power),
        (network.sites, network.max_site_power),
    ):
        if owners is not None and limit is not None:
            weights = (torch.nn.functional.one_hot(owners).to(limit) / limit).T.to(device)
            budgets.append(budget[:, None, None] * weights)
    error = network.csi_error * power(channel).mean((4, 5)) if network.csi_error else None
    return System(
        channel,
        serving,
        serving,
        torch.cat(budgets, 1).expand(len(serving), -1, -1, -1),
        network.streams,
        network.groups,
        error,
        floors,
    )


def pose(network: Description, utility: Utility) -> tuple[System, Utility]:
    """The problem as methods take it: all that differs by sample is in the system."""
    utility, fields = utility._unbound()
    changes: dict[str, Any] = fields
    system = replace(normalise(network), **changes)
    if system.parameters is not None:
        system = replace(system, parameters=for_samples(system.parameters, len(system)).to(system.device))
        # This refuses weights of the wrong length, before a kernel reads past them.
        rates.value(system, utility, torch.ones_like(system.serving, dtype=torch.float64))
    return system, utility


def amplitudes(network: Description) -> Tensor:
    """[S, 1, G, 1, 1], the root of the budget behind each beam."""
    budget = network.max_power.to(network.channel.device).expand(network.channel.shape[-3])
    return budget.sqrt()[message_serving(network)][:, None, :, None, None]


def to_beamformers(network: Description, beams: Tensor) -> Tensor:
    """From normalised [S, F, G, D, M] to √W, with band and stream axes only where there are several."""
    return _squeezed(beams * amplitudes(network))


def to_beams(network: Description, beamformers: Any) -> Tensor:
    """The inverse of `to_beamformers`."""
    scale = amplitudes(network)
    shape = (len(network.channel), banded(network).shape[1], scale.shape[2], network.channel.shape[-1])
    return (
        _unsqueezed("beamformers", beamformers, (*shape, network.streams), "tx_ant").to(scale.device) / scale
    )


def to_receivers(network: Description, filters: Tensor) -> Tensor:
    """From normalised [S, F, L, N] to 1/√W, with the axes of beamformers."""
    return _squeezed(filters.unflatten(2, (-1, network.streams)) / _noise_amplitudes(network))


def to_filters(network: Description, receivers: Any) -> Tensor:
    """The inverse of `to_receivers`."""
    scale, (samples, bands, users, _, receive, _) = _noise_amplitudes(network), banded(network).shape
    filters = _unsqueezed("receivers", receivers, (samples, bands, users, receive, network.streams), "rx_ant")
    return (filters.to(scale.device) * scale).flatten(2, 3)


def _noise_amplitudes(network: Description) -> Tensor:
    """σ, to broadcast against [S, F, K, D, N]."""
    return network.noise_power.to(network.channel.device).sqrt()[..., None, None]


def _squeezed(vectors: Tensor) -> Tensor:
    return vectors.mT.squeeze(4).squeeze(1)


def _unsqueezed(name: str, values: Any, full: tuple[int, ...], antennas: str) -> Tensor:
    """The inverse of `_squeezed`, for a user's `values`, whose shape with every axis would be `full`."""
    values = checks.numbers(name, values)
    expected = [size for axis, size in enumerate(full) if size > 1 or axis not in (1, 4)]
    if list(values.shape) != expected:
        raise InputError(
            f"{name} has shape {list(values.shape)}, but this network needs {expected}: "
            f"[sample, (band,) user, {antennas}(, stream)]."
        )
    return values.to(torch.complex128).reshape(full).mT
