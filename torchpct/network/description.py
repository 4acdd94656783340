"""What a network holds, once checked."""

from torch import Tensor

from torchpct.network.constraints import Constraints

# The number of axes with which each attribute may have a sample axis, and 0 if it always has one.
SAMPLED = {
    "channel": 0,
    "gains": 0,
    "signal": 0,
    "interference": 0,
    "serving": 2,
    "noise_power": 2,
    "max_power": 2,
    "max_antenna_power": 2,
    "max_site_power": 2,
    "cells": 2,
    "clusters": 3,
    "loads": 3,
}


class Description:
    """The attributes of `Network`, which explains them.

    The defaults also serve a network that was pickled before one of them existed.
    """

    channel: Tensor
    serving: Tensor
    noise_power: Tensor
    max_power: Tensor
    gains: Tensor | None = None
    streams: int = 1
    max_antenna_power: Tensor | None = None
    sites: Tensor | None = None
    max_site_power: Tensor | None = None
    min_rate: Tensor | None = None
    csi_error: float = 0.0
    groups: Tensor | None = None
    bandwidth_hz: float | None = None
    clusters: Tensor | None = None
    snr_gap_db: float = 0.0
    max_rate: float | None = None
    uplink: bool = False
    signal: Tensor | None = None
    interference: Tensor | None = None
    loads: Tensor | None = None
    cells: Tensor | None = None
    constraints: Constraints | None = None


def per_sample(network: Description) -> dict[str, Tensor]:
    """The attributes whose first axis is the sample."""
    held = {name: getattr(network, name) for name in SAMPLED}
    return {name: v for name, v in held.items() if v is not None and SAMPLED[name] in (0, v.ndim)}
