"""The uplink of single antennas, as a power-control problem."""

from typing import Any

import torch

from torchpct.network import units, validation
from torchpct.network.algebra import safe_sqrt
from torchpct.network.network import Network


def from_uplink_gains(gains: Any, serving: Any, noise_power: Any, max_power: Any, **options: Any) -> Network:
    """Coefficients from power gains [sample, (band,) user, rx], with the arguments of `from_uplink`."""
    gains = validation.power_gains("gains", gains)
    uplink = Network.from_uplink(safe_sqrt(gains)[..., None, None], serving, noise_power, max_power)
    stations = units.message_serving(uplink)
    heard = gains.take_along_dim(stations.view(len(gains), *[1] * (gains.ndim - 2), -1), -1).mT
    noise = uplink.noise_power
    if noise.ndim:
        noise = noise.expand(len(gains), gains.shape[-1]).gather(1, stations)
    others = heard * ~torch.eye(heard.shape[-1], dtype=torch.bool, device=heard.device)
    signal = heard.diagonal(dim1=-2, dim2=-1)
    return Network.from_coefficients(signal, others, noise, max_power, cells=uplink.serving, **options)
