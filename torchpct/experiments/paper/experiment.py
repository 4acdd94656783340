"""The declaration of one of the paper's experiments, and the solving and plotting that they share."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchpct.experiments.figures import plot_band, style
from torchpct.experiments.statistics import MeanWithInterval
from torchpct.methods.solving import solve
from torchpct.network import Network
from torchpct.scenarios import Scenario
from torchpct.solution import Solution, Status
from torchpct.utilities import Utility

Measurements = dict[str, np.ndarray]
"""Measurements by name. The first axis of each is the draw."""

TO_MBPS = Scenario().bandwidth_hz / 1e6
"""The factor from bit/s/Hz to Mbps, at the paper's bandwidth."""

# The paper's noise density for power control, and that of the authors' later code, with their presets.
_NOISE_LEVELS = {"−143 dBm/Hz": "power-control", "−150 dBm/Hz": "power-control-150"}


class Metric(NamedTuple):
    """One summary number of an experiment, and what the paper says of it, if anything."""

    quantity: str
    measured: MeanWithInterval
    paper: str = ""

    @classmethod
    def mean(cls, quantity: str, values: np.ndarray, paper: str = "") -> "Metric":
        """The mean of `values` [draw], with its confidence interval."""
        return cls(quantity, MeanWithInterval.of(values), paper)

    @classmethod
    def percent(cls, quantity: str, holds: np.ndarray | np.bool, paper: str = "") -> "Metric":
        """The percentage of draws for which `holds` [draw] is true, with no confidence interval."""
        return cls(quantity, MeanWithInterval(100 * float(holds.mean())), paper)


class DrawBatch:
    """Consecutive random draws of a scenario, with a count of the solves that failed on each.

    Attributes:
        numbers: the draws' positions in the sequence that `seed` fixes.
        options: the arguments that every solve takes.
        failed: [draw], the failures so far.
    """

    def __init__(self, numbers: range, seed: int, threads: int | None) -> None:
        self.numbers, self.seed = numbers, seed
        self.options: dict[str, Any] = {"seed": seed, "threads": threads}
        self.failed = np.zeros(len(numbers), dtype=int)

    def slots(self, scenario: Scenario) -> Iterator[Network]:
        """The networks of these draws in consecutive time slots: the same drops with new fading."""
        return scenario.slots(len(self.numbers), self.seed, first=self.numbers.start)

    def network(self, scenario: Scenario) -> Network:
        """The networks of these draws in the first time slot."""
        return next(self.slots(scenario))

    def solve(self, network: Network, utility: Utility | str, method: str, **options: Any) -> Solution:
        """`solve`, from the paper's start: the matched filter, or uniform powers drawn for each sample."""
        if network.power_control and not method.endswith("-power"):
            options["start"] = solve(network, utility, "uniform-power", seed=self.seed).beamformers
        solution = solve(network, utility, method, **self.options, **options)
        self.count_failures(solution.status)
        return solution

    def count_failures(self, statuses: Sequence[Status]) -> None:
        """Add one to `failed` for each draw whose status is a failure."""
        self.failed += [status.failed for status in statuses]

    def history(self, network: Network, utility: Utility | str, method: str, iterations: int) -> np.ndarray:
        """The utility [draw, iterations + 1]. A run that stops early holds its last value."""
        values = self.solve(network, utility, method, iterations=iterations).history.numpy()
        return np.pad(values, ((0, 0), (0, iterations + 1 - values.shape[1])), "edge")


@dataclass(frozen=True)
class Experiment:
    """One of the paper's figures.

    Attributes:
        title: of the figure.
        measure: solves a batch of draws. A draw's result, timings apart, must not depend on the others.
        plot: takes the measurements of all draws, and then the axes of each panel, on which it draws.
        metrics: the summary numbers, to set beside those of the paper.
        panels: the number of panels in the figure.
    """

    title: str
    measure: Callable[[DrawBatch], Measurements]
    plot: Callable[..., None]
    metrics: Callable[[Measurements], Iterable[Metric]]
    panels: int = 1


def at_both_noise_levels(
    title: str,
    measure: Callable[[DrawBatch, Scenario], Measurements],
    plot: Callable[[Measurements, Axes], None],
    metrics: Callable[[str, Measurements], Iterable[Metric]],
    **changes: Any,
) -> Experiment:
    """A power-control experiment on the same drops at two noise levels, from functions of one level.

    Its measurements have the noise level as their second axis, and its figure has a panel for each level.
    `metrics` is given the level's name, and `changes` are applied to the power-control presets.
    """

    def measure_both(draws: DrawBatch) -> Measurements:
        parts = [measure(draws, Scenario.preset(preset, **changes)) for preset in _NOISE_LEVELS.values()]
        return {name: np.stack([part[name] for part in parts], 1) for name in parts[0]}

    def plot_both(data: Measurements, *panels: Axes) -> None:
        for index, level in enumerate(_NOISE_LEVELS):
            panels[index].set_title(level)
            plot({name: values[:, index] for name, values in data.items()}, panels[index])

    def both_metrics(data: Measurements) -> Iterator[Metric]:
        for index, level in enumerate(_NOISE_LEVELS):
            yield from metrics(level, {name: values[:, index] for name, values in data.items()})

    return Experiment(title, measure_both, plot_both, both_metrics, len(_NOISE_LEVELS))


def plot_mean(
    axes: Axes, values: np.ndarray, label: str, index: int, at: Sequence[float] | None = None
) -> None:
    """The mean of values [draw, point] in its 95% confidence band, against `at` or the iteration."""
    mean, margin = np.array([MeanWithInterval.of(column) for column in values.T]).T
    if at is None:
        at = range(len(mean))
        axes.set_xlabel("iteration")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    plot_band(axes, at, mean, margin, style(index, label) | {"markevery": max(1, len(mean) // 10)})
