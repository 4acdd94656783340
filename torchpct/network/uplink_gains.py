"""Power gains as the coefficients of power control, and so the uplink of single antennas."""

from typing import Any

import torch
from torch import Tensor

from torchpct.network import arrays, units
from torchpct.network.algebra import safe_sqrt
from torchpct.network.network import Network


def coefficient_arguments(network: Network, gains: Tensor, true_gains: Tensor | None) -> dict[str, Any]:
    """The arguments of `Network.from_coefficients` that describe the links of a single-antenna network.

    `gains` and `true_gains` are its power gains [sample, (band,) user, base station]. The network gives the
    direction, the association, the estimation error and the large-scale gains.
    """
    stations = units.message_serving(network)

    def between_users(values: Tensor) -> Tensor:
        """[sample, (band,) user k, user j]: the link over which j's signal reaches k's receiver."""
        links = values.take_along_dim(stations.view(len(gains), *[1] * (gains.ndim - 2), -1), -1)
        return links.mT if network.uplink else links

    received, variance = between_users(gains), network.error_variance
    others = received * ~torch.eye(received.shape[-1], dtype=torch.bool, device=received.device)
    found = {"signal": received.diagonal(dim1=-2, dim2=-1), "interference": others, "cells": network.serving}
    if network.error_covariance is not None:
        variance = units.error_covariance(network)[0].real
    if variance is not None:
        variance = units.link_values(network, variance)[..., 0, 0].flatten(0, 4 - gains.ndim)
        found["error_variance"] = between_users(variance.expand(gains.shape))
    if true_gains is not None:
        found["true_channel"] = between_users(true_gains)
    if network.large_scale is not None:
        found["large_scale"] = network.large_scale * torch.nn.functional.one_hot(stations, gains.shape[-1])
    return found | {"error_covariance": None}


def from_uplink_gains(gains: Any, serving: Any, noise_power: Any, max_power: Any, **options: Any) -> Network:
    """Coefficients from power gains [sample, (band,) user, rx], with the arguments of `from_uplink`."""
    gains = arrays.power_gains("gains", gains)
    of_links = {
        name: options.pop(name, None) for name in ("error_variance", "error_covariance", "large_scale")
    }
    if (truth := options.pop("true_channel", None)) is not None:
        truth = arrays.power_gains("true_channel", truth)
        of_links["true_channel"] = safe_sqrt(truth)[..., None, None]
    uplink = Network.from_uplink(
        safe_sqrt(gains)[..., None, None], serving, noise_power, max_power, **of_links
    )
    noise = uplink.noise_power
    if noise.ndim:
        noise = noise.expand(len(gains), gains.shape[-1]).gather(1, units.message_serving(uplink))
    links = coefficient_arguments(uplink, gains, truth)
    return Network.from_coefficients(noise_power=noise, max_power=max_power, **links, **options)
