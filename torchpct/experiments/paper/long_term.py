"""The SLqP of long-term average rates: QFT and LFT against proportional-fair WMMSE."""

from functools import partial
from itertools import islice

import numpy as np
from matplotlib.axes import Axes

from torchpct.experiments.figures import plot_cdf
from torchpct.experiments.paper.experiment import (
    TO_MBPS,
    DrawBatch,
    Experiment,
    Measurements,
    Metric,
    at_both_noise_levels,
    by_noise_level,
    plot_by_noise_level,
)
from torchpct.experiments.statistics import Estimate
from torchpct.scenarios import Scenario
from torchpct.scheduling.scheduler import Scheduler
from torchpct.utilities import SLqP

_SLOTS = 60
# The averages start from 0, and WMMSE-PF takes about 25 slots to settle.
_WARM_UP_SLOTS = 30
# The method, its most iterations a slot, and the paper's Mbps. The paper gives no iteration counts, and
# WMMSE-PF depends on them, so it also runs with those of QFT and LFT.
_SCHEDULERS = {
    "qft": ("qft", 10, "11.85"),
    "lft": ("lft", 10, "11.99"),
    "wmmse-pf": ("wmmse-pf", 100, "7.56"),
    "wmmse-pf-10": ("wmmse-pf", 10, "7.56"),
}
_RATIOS = (("qft", "wmmse-pf", "1.57"), ("qft", "wmmse-pf-10", "1.57"), ("lft", "qft", "1.012"))


def _measure(draws: DrawBatch) -> Measurements:
    """For each scheduler, the SLqP of the average rates [draw, noise level, slot] in Mbps, and its time."""

    def measure(scenario: Scenario) -> Measurements:
        data = {}
        for name, (method, iterations, _) in _SCHEDULERS.items():
            scheduler = Scheduler(
                SLqP(count=28),
                method,
                forgetting=0.3,
                iterations=iterations,
                seed=draws.seed,
                threads=draws.threads,
            )
            solutions = [scheduler.step(slot) for slot in islice(draws.slots(scenario), _SLOTS)]
            for solution in solutions:
                draws.count_failures(solution.status)
            seconds = sum(solution.solve_seconds for solution in solutions) / len(draws.numbers)
            data[f"{name}_mbps"] = TO_MBPS * np.stack([solution.utility.numpy() for solution in solutions], 1)
            data[f"{name}_seconds"] = np.full(len(draws.numbers), seconds)
        return data

    return at_both_noise_levels(measure, users_per_cell=20)


def _plot_panel(axes: Axes, data: Measurements) -> None:
    """The CDF of each scheduler's SLqP over all draws and the slots after the warm-up."""
    for index, name in enumerate(_SCHEDULERS):
        plot_cdf(axes, data[f"{name}_mbps"][:, _WARM_UP_SLOTS:], name, index)
    axes.set(xlabel="SLqP of the average rates (Mbps)", ylabel="share of slots at or below it", ylim=(0, 1))


def _metrics(data: Measurements) -> list[Metric]:
    """Each scheduler's mean SLqP after the warm-up slots, the ratios of those, and the time per slot."""
    metrics = []
    for level, part in by_noise_level(data):
        means = {name: part[f"{name}_mbps"][:, _WARM_UP_SLOTS:].mean(1) for name in _SCHEDULERS}
        for name, (_, _, claim) in _SCHEDULERS.items():
            metrics.append(Metric(f"{level}: {name}, Mbps", Estimate.of(means[name]), claim))
        for first, second, claim in _RATIOS:
            ratio = Estimate.of_ratio(means[first], means[second])
            metrics.append(Metric(f"{level}: {first} / {second}", ratio, claim))
    for name in _SCHEDULERS:
        milliseconds = 1e3 * data[f"{name}_seconds"].mean() / _SLOTS
        metrics.append(Metric(f"{name}, ms a slot", Estimate(milliseconds)))
    return metrics


LONG_TERM = Experiment(
    _measure,
    partial(plot_by_noise_level, "Long-term SLqP, K = 140, Kq = 28", plot_panel=_plot_panel),
    _metrics,
    draws=10,
    quick_draws=1,
    batch=2,
)
