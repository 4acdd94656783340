"""The power-control experiments run at two noise levels, on the same drops."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchpct.experiments.figures import new_figure
from torchpct.experiments.paper.experiment import (
    DrawBatch,
    Experiment,
    Measurements,
    Metric,
    title_with_draws,
)
from torchpct.scenarios import Scenario

# The paper's noise density, and that of the authors' later code, with their presets.
_PRESETS = {"−143 dBm/Hz": "power-control", "−150 dBm/Hz": "power-control-150"}


def at_both_noise_levels(
    title: str,
    measure: Callable[[DrawBatch, Scenario], Measurements],
    plot_panel: Callable[[Axes, Measurements], None],
    metrics: Callable[[str, Measurements], list[Metric]],
    **scenario: Any,
) -> Experiment:
    """An experiment from functions that each deal with one noise level.

    Its measurements have the noise level as their second axis, and its figure has a panel for each level.
    `metrics` is given the level's name, and `scenario` holds the changes to the power-control presets.
    """

    def measure_both(draws: DrawBatch) -> Measurements:
        parts = [measure(draws, Scenario.preset(preset, **scenario)) for preset in _PRESETS.values()]
        return {name: np.stack([part[name] for part in parts], 1) for name in parts[0]}

    def by_level(data: Measurements) -> list[tuple[str, Measurements]]:
        return [
            (level, {name: x[:, index] for name, x in data.items()}) for index, level in enumerate(_PRESETS)
        ]

    def plot(data: Measurements) -> Figure:
        figure, panels = new_figure(title_with_draws(title, data), len(_PRESETS))
        for axes, (level, part) in zip(panels, by_level(data), strict=True):
            axes.set_title(level)
            plot_panel(axes, part)
        return figure

    return Experiment(measure_both, plot, lambda data: [m for part in by_level(data) for m in metrics(*part)])
