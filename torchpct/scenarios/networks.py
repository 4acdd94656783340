"""From the simulator's downlink channels to a `Network` of the scenario's kind."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchpct.network import Network
from torchpct.network.uplink_gains import from_uplink_gains
from torchpct.scenarios.drops import Drop
from torchpct.scenarios.parameters import Parameters, watts
from torchpct.scenarios.pilots import clusters_by_pilot


def to_network(
    scenario: Parameters,
    drop: Drop,
    channel: np.ndarray,
    error: np.ndarray | None = None,
    true: np.ndarray | None = None,
) -> Network:
    """The `Network` of these drops, for downlink channels [sample, *_fading_shape].

    For an estimate, `error` and `true` are those of `channel_slots`.
    """
    budget = watts(scenario.max_power_dbm)
    settings: dict[str, Any] = {
        "noise_power": scenario._noise_power,
        "max_power": budget,
        "bandwidth_hz": scenario.bandwidth_hz * scenario.data_share,
        "large_scale": drop.gains,
    }
    if error is not None and true is not None:
        settings |= error_setting(scenario, error) | {"true_channel": as_channel(scenario, true)}
    if scenario._joint:
        settings["clusters"] = (
            clusters_by_pilot(scenario, drop) if scenario.pilot_clusters else scenario.cluster_size or None
        )
        settings["sites"] = np.arange(scenario.stations).repeat(scenario.tx_antennas)
        if not scenario.uplink:
            settings |= {"max_site_power": budget, "max_power": budget * scenario.stations}
    build: Callable[..., Network] = Network.from_uplink if scenario.uplink else Network
    if scenario.power_control:
        build = from_uplink_gains if scenario.uplink else Network.from_gains
    return build(as_channel(scenario, channel), None if scenario._joint else drop.serving, **settings)


def as_channel(scenario: Parameters, links: np.ndarray) -> np.ndarray:
    """Downlink channels [sample, *_fading_shape] as the network's own channel, or as its gains."""
    if scenario._joint:
        links = links.swapaxes(3, 4).reshape(*links.shape[:3], 1, links.shape[4], -1)
    links = links[:, 0] if scenario.bands == 1 else links
    if scenario.power_control:
        return abs(links[..., 0, 0]) ** 2
    return np.ascontiguousarray(links.swapaxes(-1, -2) if scenario.uplink else links)


def error_setting(scenario: Parameters, error: np.ndarray) -> dict[str, np.ndarray]:
    """The argument of `Network` that states an error of `channel_slots`."""
    error = error.repeat(scenario.bands // error.shape[1], 1)
    if scenario._joint and not scenario._correlated_at_station:
        return {"error_variance": as_channel(scenario, error.repeat(scenario.tx_antennas, -1))}
    error = error[:, 0] if scenario.bands == 1 else error
    if scenario._correlated_at_user:
        return {"error_covariance": error}
    if not scenario._correlated_at_station:
        return {"error_variance": error[..., 0, 0]}
    # The uplink's is E[eeᴴ] for columns e, and an axis of blocks marks it as that of the station's array.
    if scenario._joint or scenario.uplink:
        error = np.expand_dims(error, -4 if scenario._joint else -3)
    return {"error_covariance": error.conj() if scenario.uplink else error}
