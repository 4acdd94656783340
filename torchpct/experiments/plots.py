"""The plots of a comparison."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from torchpct.experiments.comparison import Comparison
from torchpct.experiments.figures import new_figure, plain, plot_cdf, style


def utility_against_iteration(comparison: Comparison) -> Figure:
    """The mean utility after each step, on an axis that is linear up to 10 and logarithmic beyond."""
    figure, (axes,) = new_figure(comparison.title)
    for index, (label, result) in enumerate(comparison.results.items()):
        if len(result.history) > 1:
            marked = list(range(min(len(result.history), 11)))
            axes.plot(result.history, label=plain(label), markevery=marked, **style(index))
        else:
            colour = style(index)["color"]
            axes.axhline(result.history[0], label=plain(label), color=colour, linestyle="--")
    steps = max(1, *(len(result.history) - 1 for result in comparison.results.values()))
    axes.set_xscale("symlog", linthresh=10)
    ticks = [0, 1, 2, 3, 5, 10, 20, 50, *(10**power for power in range(2, 7))]
    axes.set_xticks(ticks, map(str, ticks))
    axes.set(xlim=(-0.2, 1.05 * steps), xlabel="iteration, or layer", ylabel=_history_label(comparison))
    return figure


def utility_against_time(comparison: Comparison) -> Figure:
    """The mean utility against the solving time a sample. A marker is where a method stops.

    Good methods crowd at the top, so a second panel magnifies it, where shares of the best make sense.
    """
    best = max(result.history[-1] for result in comparison.results.values())
    magnified = 0 < best < np.inf and not comparison.csi_error
    figure, panels = new_figure(comparison.title, 1 + magnified)
    for index, (label, result) in enumerate(comparison.results.items()):
        if not result.elapsed[-1] > 0:  # a result file that states no time
            for axes, level in zip(panels, (1, 100 / best if magnified else 1), strict=False):
                axes.axhline(
                    level * result.history[-1], label=plain(label), color=style(index)["color"], ls="--"
                )
            continue
        curves = [result.history, 100 * result.history / best] if magnified else [result.history]
        line = style(index)
        line.update(markersize=8, markeredgecolor="white", markevery=[-1])
        for axes, curve in zip(panels, curves, strict=True):
            axes.plot(1e3 * result.elapsed, curve, label=plain(label), **line)
    for axes in panels:
        axes.set(xscale="log", xlabel="solving time a sample (ms)")
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    panels[0].set_ylabel(_history_label(comparison))
    if magnified:
        panels[1].set(ylabel="% of the best mean utility", ylim=(95, 100.2))
    return figure


def rate_cdf(comparison: Comparison) -> Figure:
    """The distribution of user rates over all samples, whole and at the cell edge."""
    figure, (whole, edge) = new_figure(comparison.title, 2)
    factor, unit = comparison.rate_unit
    for axes in (whole, edge):
        for index, (label, result) in enumerate(comparison.results.items()):
            plot_cdf(axes, factor * result.rates, plain(label), index)
        axes.set_xlabel(f"user rate ({unit})")
    fifth = factor * max(np.quantile(result.rates, 0.2) for result in comparison.results.values())
    least = factor * min(result.rates.min() for result in comparison.results.values())
    left = 0.95 * least if least > fifth / 2 else 0
    whole.set(title="all users", ylabel="share of users at or below the rate", ylim=(0, 1))
    edge.set(title="the weakest fifth", xlim=(left, 1.05 * fifth if fifth > 0 else None), ylim=(0, 0.2))
    return figure


PLOTS = (utility_against_iteration, utility_against_time, rate_cdf)


def _history_label(comparison: Comparison) -> str:
    return "mean utility on the estimate, as designed" if comparison.csi_error else "mean utility"
