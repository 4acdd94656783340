"""The least rate over three bands, against the power budget."""

from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from torchpct.experiments.paper.experiment import (
    TO_MBPS,
    DrawBatch,
    Experiment,
    Measurements,
    Metric,
    at_both_noise_levels,
    by_noise_level,
    plot_by_noise_level,
    plot_mean,
)
from torchpct.experiments.statistics import Estimate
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


def _measure(draws: DrawBatch) -> Measurements:
    """The least rate that each method reaches, [draw, noise level, budget] in Mbps."""

    def measure(scenario: Scenario) -> Measurements:
        networks = [draws.network(replace(scenario, max_power_dbm=dbm)) for dbm in _POWERS_DBM]
        return {
            name: TO_MBPS
            * np.stack([draws.history(each, Minimum(), name, _STEPS)[:, -1] for each in networks], 1)
            for name in _METHODS
        }

    return at_both_noise_levels(measure, users_per_cell=8, bands=3)


def _plot_panel(axes: Axes, data: Measurements) -> None:
    for index, name in enumerate(_METHODS):
        plot_mean(axes, data[name], name, index, _POWERS_DBM)
    axes.set(xlabel="budget of each user (dBm)", ylabel="least rate (Mbps)", xticks=_POWERS_DBM)


def _metrics(data: Measurements) -> list[Metric]:
    """Each method's least rate at the paper's usual budget of 43 dBm."""
    return [
        Metric(f"{level}, 43 dBm: {name}, Mbps", Estimate.of(part[name][:, _POWERS_DBM.index(43)]), claim)
        for level, part in by_noise_level(data)
        for name, claim in _METHODS.items()
    ]


BANDS = Experiment(
    _measure,
    partial(plot_by_noise_level, "Max-min rate over 3 bands, K = 56", plot_panel=_plot_panel),
    _metrics,
    draws=100,
    quick_draws=5,
    batch=10,
)
