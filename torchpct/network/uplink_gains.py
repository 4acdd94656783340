"""The uplink of single antennas, as a power-control problem."""

from typing import Any

import torch
from torch import Tensor

from torchpct.network import units, validation
from torchpct.network.algebra import safe_sqrt
from torchpct.network.network import Network


def from_uplink_gains(gains: Any, serving: Any, noise_power: Any, max_power: Any, **options: Any) -> Network:
    """Coefficients from power gains [sample, (band,) user, rx], with the arguments of `from_uplink`."""
    gains = validation.power_gains("gains", gains)
    errors: dict[str, Any] = {
        name: options.pop(name) for name in ("error_variance", "error_covariance") if name in options
    }
    if (truth := options.pop("true_channel", None)) is not None:
        truth = validation.power_gains("true_channel", truth)
        errors["true_channel"] = safe_sqrt(truth)[..., None, None]
    uplink = Network.from_uplink(safe_sqrt(gains)[..., None, None], serving, noise_power, max_power, **errors)
    stations = units.message_serving(uplink)

    def at_stations(values: Tensor) -> Tensor:
        """From [sample, (band,) user, rx] to what each user's station receives from each user."""
        return values.take_along_dim(stations.view(len(gains), *[1] * (gains.ndim - 2), -1), -1).mT

    received, variance = at_stations(gains), uplink.error_variance
    if uplink.error_covariance is not None:
        variance = units.error_covariance(uplink)[0].real
    if variance is not None:
        variance = units.link_values(uplink, variance)[..., 0, 0].flatten(0, 4 - gains.ndim)
        options["error_variance"] = at_stations(variance.expand(gains.shape))
    if truth is not None:
        options["true_channel"] = at_stations(truth)
    noise = uplink.noise_power
    if noise.ndim:
        noise = noise.expand(len(gains), gains.shape[-1]).gather(1, stations)
    others = received * ~torch.eye(received.shape[-1], dtype=torch.bool, device=received.device)
    signal = received.diagonal(dim1=-2, dim2=-1)
    return Network.from_coefficients(signal, others, noise, max_power, cells=uplink.serving, **options)
