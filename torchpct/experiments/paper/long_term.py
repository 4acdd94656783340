"""The SLqP of long-term average rates: QFT and LFT against proportional-fair WMMSE."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
from matplotlib.axes import Axes

from torchpct.experiments.figures import plot_cdf
from torchpct.experiments.paper.experiment import (
    TO_MBPS,
    DrawBatch,
    Measurements,
    Metric,
    at_both_noise_levels,
)
from torchpct.experiments.statistics import MeanWithInterval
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


def _measure(draws: DrawBatch, scenario: Scenario) -> Measurements:
    """For each scheduler, the SLqP of the average rates [draw, slot] in Mbps, and its seconds [draw]."""
    data = {}
    for name, (method, iterations, _) in _SCHEDULERS.items():
        scheduler = Scheduler(SLqP(count=28), method, forgetting=0.3, iterations=iterations, **draws.options)
        solutions = [scheduler.step(slot) for slot in islice(draws.slots(scenario), _SLOTS)]
        for solution in solutions:
            draws.count_failures(solution.status)
        seconds = sum(solution.solve_seconds for solution in solutions) / len(draws.numbers)
        data[f"{name}_mbps"] = TO_MBPS * np.stack([solution.utility.numpy() for solution in solutions], 1)
        data[f"{name}_seconds"] = np.full(len(draws.numbers), seconds)
    return data


def _plot(data: Measurements, axes: Axes) -> None:
    """The CDF of each scheduler's SLqP over all draws and the slots after the warm-up."""
    for index, name in enumerate(_SCHEDULERS):
        plot_cdf(axes, data[f"{name}_mbps"][:, _WARM_UP_SLOTS:], name, index)
    axes.set(xlabel="SLqP of the average rates (Mbps)", ylabel="share of slots at or below it", ylim=(0, 1))


def _rate_metrics(level: str, data: Measurements) -> Iterator[Metric]:
    """Each scheduler's mean SLqP after the warm-up slots, and the ratios of those that the paper gives."""
    means = {name: data[f"{name}_mbps"][:, _WARM_UP_SLOTS:].mean(1) for name in _SCHEDULERS}
    for name, (*_, claim) in _SCHEDULERS.items():
        yield Metric.mean(f"{level}: {name}, Mbps", means[name], claim)
    for a, b, claim in _RATIOS:
        yield Metric(f"{level}: {a} / {b}", MeanWithInterval.of_ratio(means[a], means[b]), claim)


def _all_metrics(data: Measurements) -> Iterator[Metric]:
    """The rates at each noise level, and then each scheduler's solving time per slot over both levels."""
    yield from _RATES.metrics(data)
    for name in _SCHEDULERS:
        yield Metric(f"{name}, ms a slot", MeanWithInterval(1e3 * data[f"{name}_seconds"].mean() / _SLOTS))


_RATES = at_both_noise_levels(
    "Long-term SLqP, K = 140, Kq = 28", _measure, _plot, _rate_metrics, users_per_cell=20
)
LONG_TERM = replace(_RATES, metrics=_all_metrics)
