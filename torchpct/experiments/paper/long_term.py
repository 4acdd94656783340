"""The SLqP of long-term average rates: QFT and LFT against proportional-fair WMMSE."""

from itertools import islice

import numpy as np
from matplotlib.axes import Axes

from torchpct.experiments.figures import plot_cdf
from torchpct.experiments.paper.experiment import TO_MBPS, DrawBatch, Experiment, Measurements, Metric
from torchpct.experiments.paper.noise_levels import at_both_noise_levels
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


def _measure(draws: DrawBatch, scenario: Scenario) -> Measurements:
    """For each scheduler, the SLqP of the average rates [draw, slot] in Mbps, and its seconds [draw]."""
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


def _plot_panel(axes: Axes, data: Measurements) -> None:
    """The CDF of each scheduler's SLqP over all draws and the slots after the warm-up."""
    for index, name in enumerate(_SCHEDULERS):
        plot_cdf(axes, data[f"{name}_mbps"][:, _WARM_UP_SLOTS:], name, index)
    axes.set(xlabel="SLqP of the average rates (Mbps)", ylabel="share of slots at or below it", ylim=(0, 1))


def _rate_metrics(level: str, data: Measurements) -> list[Metric]:
    """Each scheduler's mean SLqP after the warm-up slots, and the ratios of those that the paper gives."""
    means = {name: data[f"{name}_mbps"][:, _WARM_UP_SLOTS:].mean(1) for name in _SCHEDULERS}
    return [
        *(
            Metric(f"{level}: {name}, Mbps", Estimate.of(means[name]), claim)
            for name, (*_, claim) in _SCHEDULERS.items()
        ),
        *(
            Metric(f"{level}: {a} / {b}", Estimate.of_ratio(means[a], means[b]), claim)
            for a, b, claim in _RATIOS
        ),
    ]


def _time_metrics(data: Measurements) -> list[Metric]:
    """Each scheduler's solving time per slot, over both noise levels."""
    seconds = {name: data[f"{name}_seconds"].mean() / _SLOTS for name in _SCHEDULERS}
    return [Metric(f"{name}, ms a slot", Estimate(1e3 * value)) for name, value in seconds.items()]


_RATES = at_both_noise_levels(
    "Long-term SLqP, K = 140, Kq = 28", _measure, _plot_panel, _rate_metrics, users_per_cell=20
)
LONG_TERM = Experiment(_RATES.measure, _RATES.plot, lambda data: _RATES.metrics(data) + _time_metrics(data))
