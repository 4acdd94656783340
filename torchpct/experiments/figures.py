"""What every plot shares. Figures are made without pyplot, so they need no display and keep no state."""

import itertools
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure

from torchpct._support.atomic import atomic_path

# Okabe and Ito's colours, which stay distinct under colour blindness, with grey in place of yellow.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777", "#000000")
_MARKERS = "osD^vPX"
_LEGEND_ROWS = 15


def new_figure(title: str, panels: int = 1) -> tuple[Figure, list[Axes]]:
    """A row of empty panels."""
    figure = Figure(figsize=(3 + 4.2 * panels, 4.2), dpi=130, layout="constrained")
    figure.suptitle(title, wrap=True)
    row = list(figure.subplots(1, panels, squeeze=False)[0])
    for axes in row:
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, row


def style(index: int) -> dict[str, Any]:
    """The line style of the series at `index`."""
    return {"color": _colour(index), "marker": _MARKERS[index % len(_MARKERS)], "markersize": 4}


@cache
def _colour(index: int) -> str:
    """After the fixed colours, each is the farthest from all before it, of those that show on white."""
    if index < len(_COLOURS):
        return _COLOURS[index]
    choices = np.array(list(itertools.product(np.linspace(0.1, 0.9, 9), repeat=3)))
    choices = choices[choices @ [0.3, 0.6, 0.1] < 0.7]
    earlier = np.array([to_rgb(_colour(other)) for other in range(index)])
    # The weights roughly follow the eye's sensitivity to red, green and blue.
    distances = (choices[:, None] - earlier) ** 2 @ [3, 4, 2]
    return to_hex(choices[distances.min(1).argmax()])


def plot_cdf(axes: Axes, values: np.ndarray, label: str, index: int) -> None:
    """The empirical distribution of `values`, with as many points however many there are."""
    levels = np.linspace(0, 1, 501)
    axes.plot(
        np.quantile(values, levels),
        levels,
        label=label,
        markevery=((25 + 7 * index) % 100, 100),
        **style(index),
    )


def plain(label: str) -> str:
    """A user's text, which Matplotlib would hide after an underscore and typeset between dollars."""
    return "\u200b" * label.startswith("_") + label.replace("$", r"\$")


def add_legend(figure: Figure) -> None:
    """One legend for all panels, in a figure that grows to make room for it."""
    series: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        series.update(zip(labels, handles, strict=True))
    if len(series) > 1:
        columns = -(-len(series) // _LEGEND_ROWS)
        legend = figure.legend(
            series.values(), series, loc="outside right center", frameon=False, ncols=columns
        )
        figure.set_figwidth(figure.get_figwidth() + max(0, legend.get_window_extent().width / figure.dpi - 2))


def save(figure: Figure, path: Path) -> None:
    """Add the legend, and write the file."""
    add_legend(figure)
    with atomic_path(path) as temporary:
        figure.savefig(temporary)
