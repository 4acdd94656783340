"""The declaration of one of the paper's experiments, and the solving and plotting that they share."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchpct.experiments.figures import plot_band, style
from torchpct.experiments.statistics import Estimate
from torchpct.methods.solving import solve
from torchpct.network import Network
from torchpct.scenarios import Scenario
from torchpct.solution import Solution, Status
from torchpct.utilities import Utility

Measurements = dict[str, np.ndarray]
"""Measurements by name. The first axis of each is the draw."""

TO_MBPS = Scenario().bandwidth_hz / 1e6
"""The factor from bit/s/Hz to Mbps, at the paper's bandwidth."""


class Metric(NamedTuple):
    """One summary number of an experiment, and what the paper says of it, if anything."""

    quantity: str
    measured: Estimate
    paper: str = ""


class DrawBatch:
    """Consecutive random draws of a scenario, with a count of the solves that failed on each.

    Attributes:
        numbers: the draws' positions in the sequence that `seed` fixes.
        failed: [draw], the failures so far.
    """

    def __init__(self, numbers: range, seed: int, threads: int | None) -> None:
        self.numbers, self.seed, self.threads = numbers, seed, threads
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
        solution = solve(network, utility, method, seed=self.seed, threads=self.threads, **options)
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
        measure: solves a batch of draws. A draw's result, timings apart, must not depend on the others.
        plot: makes the figure from the measurements of all draws.
        metrics: the summary numbers, to set beside those of the paper.
    """

    measure: Callable[[DrawBatch], Measurements]
    plot: Callable[[Measurements], Figure]
    metrics: Callable[[Measurements], list[Metric]]


def title_with_draws(title: str, data: Measurements) -> str:
    """The title, followed by the number of draws."""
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
    plot_band(axes, at, mean, margin, style(index, label) | {"markevery": max(1, len(mean) // 10)})


def percent_of_draws(holds: np.ndarray | np.bool) -> Estimate:
    """The percentage of draws for which `holds` [draw] is true, with no confidence interval."""
    return Estimate(100 * float(holds.mean()))
