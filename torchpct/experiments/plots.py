"""The plots of a comparison and of a sweep. Each function returns a figure, and writes nothing."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from torchpct.experiments.comparison import Comparison
from torchpct.experiments.figures import new_figure, plot_band, plot_cdf, style
from torchpct.experiments.labels import parameter_words, with_unit
from torchpct.experiments.sweeps import Sweep, Value, value_text

_SHARE_LABEL = "% of the best mean utility"
_MOST_TICKS = 12
_MARKED_STEPS = (*range(9), *(round(10 * 1.5**power) for power in range(24)))


def utility_against_iteration(comparison: Comparison) -> Figure:
    """The mean utility after each step, on an axis that is linear up to 10 and logarithmic beyond.

    A row that takes no steps is a horizontal line.
    """
    figure, (axes,) = new_figure(comparison.title)
    for index, (label, scores) in enumerate(comparison.scores.items()):
        if len(scores.history) > 1:
            # Each series marks other steps, so that markers do not hide each other where curves meet.
            marked = [step for step in _MARKED_STEPS[index % 3 :: 3] if step < len(scores.history) - 1]
            axes.plot(scores.history, markevery=[*marked, -1], **style(index, label))
        else:
            _plot_level(axes, scores.history[0], label, index)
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
                line.update(markersize=7, markevery=[-1])
                axes.plot(1e3 * scores.elapsed, curve, **line)
            else:  # a result file that states no time
                _plot_level(axes, curve[-1], label, index)
        axes.set(xscale="log", xlabel="solving time per sample (ms)")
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
        axes.set(
            xlabel=f"{'true ' * bool(comparison.truth)}user rate ({unit})", ylabel="cumulative share of users"
        )
    edge_end = factor * max(np.quantile(scores.rates, 0.2) for scores in comparison.scores.values())
    least = factor * min(scores.rates.min() for scores in comparison.scores.values())
    left = 0.95 * least if least > edge_end / 2 else 0
    whole.set(title="all users", ylim=(0, 1))
    edge.set(title="the weakest fifth", xlim=(left, 1.05 * edge_end if edge_end > 0 else None), ylim=(0, 0.2))
    return figure


COMPARISON_PLOTS = (utility_against_iteration, utility_against_time, rate_cdf)


def _history_label(comparison: Comparison) -> str:
    utility = comparison.utility
    return with_unit(utility.words + ", as designed on the estimate" * bool(comparison.truth), utility.unit)


def _plot_level(axes: Axes, value: float, label: str, index: int) -> None:
    """Draw a horizontal line across the panel, with markers, in the style of the series at `index`."""
    line = axes.axhline(value, **style(index, label), markevery=slice(2 + index % 4, None, 5))
    line.set_data(np.linspace(0, 1, 21), np.full(21, value))


def utility_against_parameter(sweep: Sweep) -> Figure:
    """The mean utility against the swept parameter, and paired with the reference or the best row."""
    curves, unit = sweep.curves(), sweep.objective.unit
    figure, panels = new_figure(sweep.title, min(2, len(curves)))
    if sweep.reference is None:
        share, gap = (
            ("share_of_best", 100, _SHARE_LABEL),
            ("gap_to_best", 1, with_unit("gap to the best", unit)),
        )
    else:
        share = ("share_of_reference", 100, "% of the reference's utility")
        gap = ("gain_over_reference", 1, with_unit("gain over the reference", unit))
    shares = all(np.isfinite(curve[share[0]]).all() for curve in curves.values())
    columns = [("utility", 1, sweep.objective.label), share if shares else gap]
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
                line["linestyle"] = "none"
                axes.errorbar(np.add(positions, shift), mean, margin, capsize=2, **line)
        axes.set(xlabel=with_unit(*parameter_words(sweep.parameter)), ylabel=ylabel)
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
