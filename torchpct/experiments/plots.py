"""The plots of a comparison and of a sweep. Each function returns a figure, and writes nothing."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from torchpct.experiments.comparison import Comparison
from torchpct.experiments.figures import new_figure, plot_band, plot_cdf, style
from torchpct.experiments.sweeps import Sweep, Value, value_text

_HORIZONTAL_LINE: dict[str, Any] = {"linestyle": "--", "marker": ""}
_SHARE_LABEL = "% of the best mean utility"
_MOST_TICKS = 12


def utility_against_iteration(comparison: Comparison) -> Figure:
    """The mean utility after each step, on an axis that is linear up to 10 and logarithmic beyond.

    A row that takes no steps is a horizontal line.
    """
    figure, (axes,) = new_figure(comparison.title)
    for index, (label, scores) in enumerate(comparison.scores.items()):
        if len(scores.history) > 1:
            marked = list(range(min(len(scores.history), 11)))
            axes.plot(scores.history, markevery=marked, **style(index, label))
        else:
            axes.axhline(scores.history[0], **style(index, label) | _HORIZONTAL_LINE)
    steps = max(1, *(len(scores.history) - 1 for scores in comparison.scores.values()))
    axes.set_xscale("symlog", linthresh=10)
    ticks = [0, 1, 2, 3, 5, 10, 20, 50, *(10**power for power in range(2, 7))]
    axes.set_xticks(ticks, map(str, ticks))
    axes.set(xlim=(-0.2, 1.05 * steps), xlabel="iteration, or layer", ylabel=_history_label(comparison))
    return figure


def utility_against_time(comparison: Comparison) -> Figure:
    """The mean utility against the solving time per sample, with a marker where each method stops.

    The good methods are hard to tell apart there, so a second panel shows the top 5% of the range. It is left
    out where a share of the best means nothing: unless the best is positive and finite, and the channels
    are exact.
    """
    best = max(scores.history[-1] for scores in comparison.scores.values())
    magnified = 0 < best < np.inf and not comparison.truth
    figure, panels = new_figure(comparison.title, 1 + magnified)
    for axes, factor in zip(panels, (1, 100 / best if magnified else 1), strict=False):
        for index, (label, scores) in enumerate(comparison.scores.items()):
            curve, line = factor * scores.history, style(index, label)
            if scores.elapsed[-1] > 0:
                line.update(markersize=8, markeredgecolor="white", markevery=[-1])
                axes.plot(1e3 * scores.elapsed, curve, **line)
            else:  # a result file that states no time
                axes.axhline(curve[-1], **line | _HORIZONTAL_LINE)
        axes.set(xscale="log", xlabel="solving time a sample (ms)")
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    panels[0].set_ylabel(_history_label(comparison))
    if magnified:
        panels[1].set(ylabel=_SHARE_LABEL, ylim=(95, 100.2))
    return figure


def rate_cdf(comparison: Comparison) -> Figure:
    """The empirical CDF of the true user rates of all samples, whole and for the weakest fifth."""
    figure, (whole, edge) = new_figure(comparison.title + comparison.scored_on, 2)
    factor, unit = comparison.rate_unit
    for axes in (whole, edge):
        for index, (label, scores) in enumerate(comparison.scores.items()):
            plot_cdf(axes, factor * scores.rates, label, index)
        axes.set_xlabel(f"user rate ({unit})")
    edge_end = factor * max(np.quantile(scores.rates, 0.2) for scores in comparison.scores.values())
    least = factor * min(scores.rates.min() for scores in comparison.scores.values())
    left = 0.95 * least if least > edge_end / 2 else 0
    whole.set(title="all users", ylabel="share of users at or below the rate", ylim=(0, 1))
    edge.set(title="the weakest fifth", xlim=(left, 1.05 * edge_end if edge_end > 0 else None), ylim=(0, 0.2))
    return figure


COMPARISON_PLOTS = (utility_against_iteration, utility_against_time, rate_cdf)


def _history_label(comparison: Comparison) -> str:
    return "mean utility on the estimate, as designed" if comparison.truth else "mean utility"


def utility_against_parameter(sweep: Sweep) -> Figure:
    """The mean utility against the swept parameter, and beside it the paired comparison with the best row."""
    curves = sweep.curves()
    figure, panels = new_figure(sweep.title, min(2, len(curves)))
    shares = all(np.isfinite(curve["share_of_best"]).all() for curve in curves.values())
    paired = ("share_of_best", 100, _SHARE_LABEL) if shares else ("gap_to_best", 1, "gap to the best")
    columns = [("utility", 1, "mean utility"), paired]
    values = next(iter(curves.values()))[sweep.parameter].tolist()
    positions = values if sweep.numeric else list(range(len(values)))
    for axes, (column, factor, ylabel) in zip(panels, columns, strict=False):
        for index, (label, curve) in enumerate(curves.items()):
            mean, margin = factor * curve[column], factor * curve[f"{column}_ci95"]
            line = style(index, label)
            if sweep.numeric and len(positions) > 1:
                plot_band(axes, positions, mean, margin, line)
            else:  # nothing lies between two names
                shift = 0.5 * ((index + 0.5) / len(curves) - 0.5) * (not sweep.numeric)
                axes.errorbar(np.add(positions, shift), mean, margin, linestyle="none", capsize=2, **line)
        axes.set(xlabel=sweep.parameter, ylabel=ylabel)
        _set_value_ticks(axes, positions, values)
    return figure


def _set_value_ticks(axes: Axes, positions: list[float], values: list[Value]) -> None:
    """Put a tick at each value if they fit, on a logarithmic axis if that spreads them more evenly."""

    def least_gap(points: np.ndarray) -> float:
        return np.diff(points).min() / np.ptp(points) if len(points) > 1 else math.inf

    gap = least_gap(np.array(positions))
    if 0 < 8 * positions[0] <= positions[-1] and least_gap(np.log(positions)) > gap:
        axes.set_xscale("log")
        gap = least_gap(np.log(positions))
    if gap > 1 / _MOST_TICKS or isinstance(values[0], str):
        axes.set_xticks(positions, map(value_text, values))
        axes.minorticks_off()
