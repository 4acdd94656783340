"""The SLqP of long-term average rates: QFT and LFT against proportional-fair WMMSE."""

from functools import partial
from itertools import islice

import numpy as np
from matplotlib.axes import Axes

from torchpct.experiments.figures import plot_cdf
from torchpct.experiments.paper.experiment import (
    MBPS,
    Data,
    Draws,
    Experiment,
    Finding,
    at_both_noise_levels,
    by_noise_level,
    noise_panels,
)
from torchpct.experiments.statistics import Estimate
from torchpct.scenarios import Scenario
from torchpct.scheduling.scheduler import Scheduler
from torchpct.utilities import SLqP

_SLOTS = 60
# The averages start from 0, and WMMSE-PF takes about 25 slots to settle.
_WARM_UP = 30
# The method, its most iterations a slot, and the paper's Mbps. The paper gives no iteration counts, and
# WMMSE-PF depends on them, so it also runs with those of QFT and LFT.
_RUNS = {
    "qft": ("qft", 10, "11.85"),
    "lft": ("lft", 10, "11.99"),
    "wmmse-pf": ("wmmse-pf", 100, "7.56"),
    "wmmse-pf-10": ("wmmse-pf", 10, "7.56"),
}
_RATIOS = (("qft", "wmmse-pf", "1.57"), ("qft", "wmmse-pf-10", "1.57"), ("lft", "qft", "1.012"))


def _measure(draws: Draws) -> Data:
    def measure(scenario: Scenario) -> Data:
        data = {}
        for name, (method, iterations, _) in _RUNS.items():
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
                draws.count(solution.status)
            seconds = sum(solution.solve_seconds for solution in solutions) / len(draws.numbers)
            data[f"{name}_mbps"] = MBPS * np.stack([solution.utility.numpy() for solution in solutions], 1)
            data[f"{name}_seconds"] = np.full(len(draws.numbers), seconds)
        return data

    return at_both_noise_levels(measure, users_per_cell=20)


def _draw(axes: Axes, data: Data) -> None:
    for index, name in enumerate(_RUNS):
        plot_cdf(axes, data[f"{name}_mbps"][:, _WARM_UP:], name, index)
    axes.set(xlabel="SLqP of the average rates (Mbps)", ylabel="share of slots at or below it", ylim=(0, 1))


def _findings(data: Data) -> list[Finding]:
    findings = []
    for level, part in by_noise_level(data):
        means = {name: part[f"{name}_mbps"][:, _WARM_UP:].mean(1) for name in _RUNS}
        for name, (_, _, claim) in _RUNS.items():
            findings.append(Finding(f"{level}: {name}, Mbps", Estimate.of(means[name]), claim))
        for first, second, claim in _RATIOS:
            ratio = Estimate.of_ratio(means[first], means[second])
            findings.append(Finding(f"{level}: {first} / {second}", ratio, claim))
    for name in _RUNS:
        milliseconds = 1e3 * data[f"{name}_seconds"].mean() / _SLOTS
        findings.append(Finding(f"{name}, ms a slot", Estimate(milliseconds, np.nan)))
    return findings


LONG_TERM = Experiment(
    _measure,
    partial(noise_panels, "Long-term SLqP, K = 140, Kq = 28", draw=_draw),
    _findings,
    draws=10,
    quick_draws=1,
    batch=2,
)
