"""Hybrid utilities in power control, by QFT: the trade-off, per-cell SLqP and proportional-fair SLqP."""

import math
from collections.abc import Callable, Iterator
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
    plot_mean,
)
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


def _measure_tradeoff(draws: DrawBatch, scenario: Scenario) -> Measurements:
    """Maximise sum rate + w × SLqP at 25%, and return the sum rate and the SLqP, each [draw, w] in Mbps."""
    network, edge = draws.network(scenario), SLqP(percentile=25)
    runs = [draws.solve(network, Sum() + w * edge if w else Sum(), "qft").rates for w in _WEIGHTS]
    mbps = TO_MBPS * torch.stack(runs, 1)
    return {"sum_mbps": mbps.sum(-1).numpy(), "edge_mbps": edge(mbps).numpy()}


def _plot_tradeoff(data: Measurements, axes: Axes) -> None:
    """The SLqP at 25% against the sum rate as its weight w grows, beside the paper's two end points."""
    points = np.array([data["sum_mbps"], data["edge_mbps"]])
    axes.plot(*points.mean(1), **style(0, "mean"))
    axes.plot(*np.median(points, 1), **style(1, "median"))
    for weight, point in zip(_WEIGHTS, points.mean(1).T, strict=True):
        if weight in _PAPER_MBPS["edge"]:
            axes.annotate(f"w = {weight}", tuple(point), (4, 4), textcoords="offset points", fontsize=8)
    axes.plot([415, 60], [0, 9.4], "k*", markersize=9, label="paper")
    axes.margins(x=0.1)
    axes.set(xlabel="sum rate (Mbps)", ylabel="25th-percentile SLqP rate (Mbps)", xlim=(0, None))


def _tradeoff_metrics(level: str, data: Measurements) -> Iterator[Metric]:
    """The sum rate and the SLqP at 25% at the weights for which the paper gives either."""
    for weight in (0, 10, 100):
        for name, claims in _PAPER_MBPS.items():
            values = data[f"{name}_mbps"][:, _WEIGHTS.index(weight)]
            yield Metric.mean(f"{level}, w = {weight}: {name} rate, Mbps", values, claims.get(weight, ""))


def _measure_per_cell(percentile: float, draws: DrawBatch, scenario: Scenario) -> Measurements:
    """The history [draw, step] in Mbps of maximising each mean, and the minimum, of the cells' SLqP rates."""
    network, cells = draws.network(scenario), PerCell(SLqP(percentile=percentile))
    return {
        f"{name}_mbps": TO_MBPS * draws.history(network, across(cells), "qft", _STEPS)
        for name, across in _ACROSS_CELLS.items()
    }


def _plot_per_cell(data: Measurements, axes: Axes) -> None:
    for index, name in enumerate(_ACROSS_CELLS):
        plot_mean(axes, data[f"{name}_mbps"], name.replace("_", " "), index)
    axes.set_ylabel("utility of the cells' SLqP rates (Mbps)")


def _per_cell_metrics(level: str, data: Measurements) -> Iterator[Metric]:
    """The final utilities, and how often minimum ≤ geometric mean ≤ arithmetic mean holds among them."""
    finals = {name.replace("_", " "): data[f"{name}_mbps"][:, -1] for name in _ACROSS_CELLS}
    ordered = (np.diff(list(finals.values()), axis=0) <= 0).all(0)
    for name, final in finals.items():
        yield Metric.mean(f"{level}: {name}, Mbps", final)
    yield Metric.percent(f"{level}: % of draws in falling order", ordered, "100")


def _per_cell(percentile: float) -> Experiment:
    """The experiment on per-cell SLqP at this percentile."""
    title, measure = f"Per-cell SLqP at {percentile}%, K = 140", partial(_measure_per_cell, percentile)
    return at_both_noise_levels(title, measure, _plot_per_cell, _per_cell_metrics, users_per_cell=20)


def _measure_proportional_fair(draws: DrawBatch, scenario: Scenario) -> Measurements:
    """The history [draw, step] of the sum of the 7 least values of ln(rate in Mbps)."""
    history = draws.history(draws.network(scenario), SLqP(Log(), count=7), "qft", _STEPS)
    return {"slqp_of_log_mbps": history + 7 * math.log(TO_MBPS)}


def _plot_proportional_fair(data: Measurements, axes: Axes) -> None:
    plot_mean(axes, data["slqp_of_log_mbps"], "QFT", 0)
    axes.set_ylabel("sum of the 7 least log(rate in Mbps)")


def _proportional_fair_metrics(level: str, data: Measurements) -> Iterator[Metric]:
    """The utility at the start and at the end, and how often it never decreases."""
    history = data["slqp_of_log_mbps"]
    yield Metric.mean(f"{level}: at the start", history[:, 0])
    yield Metric.mean(f"{level}: after {_STEPS} iterations", history[:, -1])
    yield Metric.percent(f"{level}: % that never decrease", (np.diff(history) >= 0).all(1), "100")


TRADEOFF = at_both_noise_levels(
    "Sum rate + w × SLqP at 25%, K = 56",
    _measure_tradeoff,
    _plot_tradeoff,
    _tradeoff_metrics,
    users_per_cell=8,
)
PER_CELL_10 = _per_cell(10)
PER_CELL_5 = _per_cell(5)
PROPORTIONAL_FAIR = at_both_noise_levels(
    "Proportional-fair SLqP, K = 70, Kq = 7",
    _measure_proportional_fair,
    _plot_proportional_fair,
    _proportional_fair_metrics,
    users_per_cell=10,
)
