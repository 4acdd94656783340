"""The least rate over three bands, against the power budget."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes

from torchpct.experiments.paper.experiment import (
    TO_MBPS,
    DrawBatch,
    Measurements,
    Metric,
    at_both_noise_levels,
    plot_mean,
)
from torchpct.scenarios import Scenario
from torchpct.utilities import Minimum

_POWERS_DBM = (33, 38, 43, 48, 53)
_STEPS = 20
# With what the paper says of each.
_METHODS = {
    "qft": "best",
    "full-power": "",
    "uniform-power": "best of the random",
    "rayleigh-power": "",
    "exponential-power": "",
    "wmmse": "worst",
}


def _measure(draws: DrawBatch, scenario: Scenario) -> Measurements:
    """The least rate that each method reaches, [draw, budget] in Mbps."""
    networks = [draws.network(replace(scenario, max_power_dbm=dbm)) for dbm in _POWERS_DBM]
    data = {}
    for name in _METHODS:
        final = [draws.history(network, Minimum(), name, _STEPS)[:, -1] for network in networks]
        data[name] = TO_MBPS * np.stack(final, 1)
    return data


def _plot(data: Measurements, axes: Axes) -> None:
    for index, name in enumerate(_METHODS):
        plot_mean(axes, data[name], name, index, _POWERS_DBM)
    axes.set(xlabel="budget of each user (dBm)", ylabel="least rate (Mbps)", xticks=_POWERS_DBM)


def _metrics(level: str, data: Measurements) -> Iterator[Metric]:
    """Each method's least rate at the paper's usual budget of 43 dBm."""
    for name, claim in _METHODS.items():
        yield Metric.mean(f"{level}, 43 dBm: {name}, Mbps", data[name][:, _POWERS_DBM.index(43)], claim)


BANDS = at_both_noise_levels(
    "Max-min rate over 3 bands, K = 56", _measure, _plot, _metrics, users_per_cell=8, bands=3
)
