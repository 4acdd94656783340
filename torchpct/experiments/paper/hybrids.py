"""Hybrid utilities in power control, by QFT: the trade-off, per-cell SLqP and proportional-fair SLqP."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from matplotlib.axes import Axes

from torchpct.experiments.figures import style
from torchpct.experiments.paper.experiment import (
    TO_MBPS,
    DrawBatch,
    Experiment,
    Measurements,
    Metric,
    at_both_noise_levels,
    by_noise_level,
    percent_of_draws,
    plot_by_noise_level,
    plot_mean,
)
from torchpct.experiments.statistics import Estimate
from torchpct.scenarios import Scenario
from torchpct.utilities import GeometricMean, Log, Mean, Minimum, PerCell, SLqP, Sum, Utility

_WEIGHTS = (0, 3, 10, 30, 100)
_PAPER_MBPS = {"sum": {0: "415", 100: "60"}, "edge": {0: "0", 10: "6.1", 100: "9.4"}}
_ACROSS_CELLS: dict[str, Callable[[PerCell], Utility]] = {
    "arithmetic_mean": Mean,
    "geometric_mean": GeometricMean,
    "minimum": Minimum,
}
_STEPS = 20


def _measure_tradeoff(draws: DrawBatch) -> Measurements:
    """Maximise sum rate + w × SLqP at 25%, and return both terms as [draw, noise level, w] in Mbps."""

    def measure(scenario: Scenario) -> Measurements:
        network, edge = draws.network(scenario), SLqP(percentile=25)
        runs = [draws.solve(network, Sum() + w * edge if w else Sum(), "qft").rates for w in _WEIGHTS]
        mbps = TO_MBPS * torch.stack(runs, 1)
        return {"sum_mbps": mbps.sum(-1).numpy(), "edge_mbps": edge(mbps).numpy()}

    return at_both_noise_levels(measure, users_per_cell=8)


def _plot_tradeoff_panel(axes: Axes, data: Measurements) -> None:
    """The edge rate against the sum rate as w grows, beside the two end points that the paper reports."""
    points = np.array([data["sum_mbps"], data["edge_mbps"]])
    axes.plot(*points.mean(1), **style(0, "mean"))
    axes.plot(*np.median(points, 1), **style(1, "median"))
    for weight, point in zip(_WEIGHTS, points.mean(1).T, strict=True):
        if weight in _PAPER_MBPS["edge"]:
            axes.annotate(f"w = {weight}", tuple(point), (4, 4), textcoords="offset points", fontsize=8)
    axes.plot([415, 60], [0, 9.4], "k*", markersize=9, label="paper")
    axes.margins(x=0.1)
    axes.set(xlabel="sum rate (Mbps)", ylabel="25th-percentile SLqP rate (Mbps)", xlim=(0, None))


def _tradeoff_metrics(data: Measurements) -> list[Metric]:
    """The sum rate and the edge rate at the weights for which the paper gives one."""
    return [
        Metric(
            f"{level}, w = {weight}: {name} rate, Mbps",
            Estimate.of(part[f"{name}_mbps"][:, _WEIGHTS.index(weight)]),
            claims.get(weight, ""),
        )
        for level, part in by_noise_level(data)
        for weight in (0, 10, 100)
        for name, claims in _PAPER_MBPS.items()
    ]


def _measure_per_cell(percentile: float, draws: DrawBatch) -> Measurements:
    """The history [draw, noise level, step] of each mean, or the minimum, of the cells' SLqP rates."""

    def measure(scenario: Scenario) -> Measurements:
        network, cells = draws.network(scenario), PerCell(SLqP(percentile=percentile))
        return {
            f"{name}_mbps": TO_MBPS * draws.history(network, across(cells), "qft", _STEPS)
            for name, across in _ACROSS_CELLS.items()
        }

    return at_both_noise_levels(measure, users_per_cell=20)


def _plot_per_cell_panel(axes: Axes, data: Measurements) -> None:
    for index, name in enumerate(_ACROSS_CELLS):
        plot_mean(axes, data[f"{name}_mbps"], name.replace("_", " "), index)
    axes.set_ylabel("utility of the cells' SLqP rates (Mbps)")


def _per_cell_metrics(data: Measurements) -> list[Metric]:
    """The final utilities, and how often minimum ≤ geometric mean ≤ arithmetic mean holds among them."""
    metrics = []
    for level, part in by_noise_level(data):
        finals = {name.replace("_", " "): part[f"{name}_mbps"][:, -1] for name in _ACROSS_CELLS}
        metrics += [Metric(f"{level}: {name}, Mbps", Estimate.of(final)) for name, final in finals.items()]
        ordered = (np.diff(list(finals.values()), axis=0) <= 0).all(0)
        metrics.append(Metric(f"{level}: % of draws in falling order", percent_of_draws(ordered), "100"))
    return metrics


def _per_cell(percentile: float) -> Experiment:
    """The experiment on per-cell SLqP at this percentile."""
    plot = partial(
        plot_by_noise_level, f"Per-cell SLqP at {percentile}%, K = 140", plot_panel=_plot_per_cell_panel
    )
    measure = partial(_measure_per_cell, percentile)
    return Experiment(measure, plot, _per_cell_metrics, draws=100, quick_draws=3, batch=5)


def _measure_proportional_fair(draws: DrawBatch) -> Measurements:
    """The history [draw, noise level, step] of the sum of the 7 least values of ln(rate in Mbps)."""

    def measure(scenario: Scenario) -> Measurements:
        history = draws.history(draws.network(scenario), SLqP(Log(), count=7), "qft", _STEPS)
        return {"slqp_of_log_mbps": history + 7 * math.log(TO_MBPS)}

    return at_both_noise_levels(measure, users_per_cell=10)


def _plot_proportional_fair_panel(axes: Axes, data: Measurements) -> None:
    plot_mean(axes, data["slqp_of_log_mbps"], "QFT", 0)
    axes.set_ylabel("sum of the 7 least log(rate in Mbps)")


def _proportional_fair_metrics(data: Measurements) -> list[Metric]:
    """The utility at the start and at the end, and how often it rises at every step."""
    metrics = []
    for level, part in by_noise_level(data):
        history = part["slqp_of_log_mbps"]
        metrics += [
            Metric(f"{level}: at the start", Estimate.of(history[:, 0])),
            Metric(f"{level}: after {_STEPS} iterations", Estimate.of(history[:, -1])),
            Metric(
                f"{level}: % that never decrease", percent_of_draws((np.diff(history) >= 0).all(1)), "100"
            ),
        ]
    return metrics


TRADEOFF = Experiment(
    _measure_tradeoff,
    partial(plot_by_noise_level, "Sum rate + w × SLqP at 25%, K = 56", plot_panel=_plot_tradeoff_panel),
    _tradeoff_metrics,
    draws=200,
    quick_draws=5,
    batch=10,
)
PER_CELL_10 = _per_cell(10)
PER_CELL_5 = _per_cell(5)
PROPORTIONAL_FAIR = Experiment(
    _measure_proportional_fair,
    partial(
        plot_by_noise_level,
        "Proportional-fair SLqP, K = 70, Kq = 7",
        plot_panel=_plot_proportional_fair_panel,
    ),
    _proportional_fair_metrics,
    draws=200,
    quick_draws=10,
    batch=20,
)
