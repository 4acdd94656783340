"""What an experiment is, and the pieces that several share."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchpct.experiments.figures import new_figure, style
from torchpct.experiments.statistics import Estimate
from torchpct.methods.solving import solve
from torchpct.network import Network
from torchpct.scenarios import Scenario
from torchpct.solution import Solution, Status
from torchpct.utilities import Utility

Data = dict[str, np.ndarray]
"""Measurements by name. The first axis of each is the draw."""

MBPS = Scenario().bandwidth_hz / 1e6
"""Mbps for each bit/s/Hz."""

NOISE_LEVELS = {"−143 dBm/Hz": "power-control", "−150 dBm/Hz": "power-control-150"}
"""The paper's noise density, and that of the authors' later code, with their presets."""


class Finding(NamedTuple):
    """A measured quantity, beside what the paper says of it."""

    quantity: str
    measured: Estimate
    paper: str = ""


class Draws:
    """A run of consecutive draws, and how many solves failed on each."""

    def __init__(self, numbers: range, seed: int, threads: int | None) -> None:
        self.numbers, self.seed, self.threads = numbers, seed, threads
        self.failed = np.zeros(len(numbers), dtype=int)

    def slots(self, scenario: Scenario) -> Iterator[Network]:
        return scenario.slots(len(self.numbers), self.seed, first=self.numbers.start)

    def network(self, scenario: Scenario) -> Network:
        return next(self.slots(scenario))

    def solve(self, network: Network, utility: Utility | str, method: str, **options: Any) -> Solution:
        """`solve`, from the paper's start: the matched filter, or uniform powers drawn for each sample."""
        if network.power_control and not method.endswith("-power"):
            options["start"] = solve(network, utility, "uniform-power", seed=self.seed).beamformers
        solution = solve(network, utility, method, seed=self.seed, threads=self.threads, **options)
        self.count(solution.status)
        return solution

    def count(self, statuses: Sequence[Status]) -> None:
        self.failed += [status.failed for status in statuses]

    def history(self, network: Network, utility: Utility | str, method: str, iterations: int) -> np.ndarray:
        """The utility [draw, iterations + 1]. A run that stops early holds its last value."""
        values = self.solve(network, utility, method, iterations=iterations).history.numpy()
        return np.pad(values, ((0, 0), (0, iterations + 1 - values.shape[1])), "edge")


@dataclass(frozen=True)
class Experiment:
    """One of the paper's figures.

    Attributes:
        measure: runs some draws. A draw's result, timings apart, must not depend on the others.
        plot: draws the figure.
        findings: the figures to set beside the paper's.
        draws: how many a full run takes.
        quick_draws: how many a quick run takes.
        batch: how many run between two saves.
    """

    measure: Callable[[Draws], Data]
    plot: Callable[[Data], Figure]
    findings: Callable[[Data], list[Finding]]
    draws: int
    quick_draws: int
    batch: int


def at_both_noise_levels(measure: Callable[[Scenario], Data], **overrides: Any) -> Data:
    """Measure on the same drops at each noise level, which becomes the second axis."""
    parts = [measure(Scenario.preset(preset, **overrides)) for preset in NOISE_LEVELS.values()]
    return {name: np.stack([part[name] for part in parts], 1) for name in parts[0]}


def by_noise_level(data: Data) -> Iterator[tuple[str, Data]]:
    """Undo `at_both_noise_levels`."""
    for index, level in enumerate(NOISE_LEVELS):
        yield level, {name: values[:, index] for name, values in data.items()}


def noise_panels(title: str, data: Data, draw: Callable[[Axes, Data], None]) -> Figure:
    """A figure with a panel for each noise level."""
    figure, panels = new_figure(titled(title, data), len(NOISE_LEVELS))
    for axes, (level, part) in zip(panels, by_noise_level(data), strict=True):
        axes.set_title(level)
        draw(axes, part)
    return figure


def titled(title: str, data: Data) -> str:
    return f"{title} (draws: {len(next(iter(data.values())))})"


def plot_mean(
    axes: Axes, values: np.ndarray, label: str, index: int, at: Sequence[float] | None = None
) -> None:
    """The mean of values [draw, point] in its 95% confidence band, against `at` or the iteration."""
    mean, margin = np.array([Estimate.of(column) for column in values.T]).T
    if at is None:
        at = range(len(mean))
        axes.set_xlabel("iteration")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.plot(at, mean, label=label, markevery=max(1, len(mean) // 10), **style(index))
    axes.fill_between(at, mean - margin, mean + margin, color=style(index)["color"], alpha=0.15, linewidth=0)


def percent_of_draws(holds: np.ndarray | np.bool) -> Estimate:
    """A plain count, with no interval."""
    return Estimate(100 * float(holds.mean()), np.nan)
