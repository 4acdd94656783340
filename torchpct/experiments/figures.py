"""What every plot shares. Figures are made without pyplot, so they need no display and keep no state."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchpct._support.atomic import atomic_path

# Okabe and Ito's colours, which stay distinct under colour blindness, with grey in place of yellow.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777", "#000000")
_MARKERS = "osD^vPX"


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
    """The line style of the series at `index`. No two of the first 56 are alike."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "markersize": 4,
    }


def plot_cdf(axes: Axes, values: np.ndarray, label: str, index: int) -> None:
    """The empirical distribution of `values`, with as many points however many there are."""
    levels = np.linspace(0, 1, 501)
    axes.plot(
        np.quantile(values, levels), levels, label=label, markevery=(25 + 7 * index, 100), **style(index)
    )


def save(figure: Figure, path: Path) -> None:
    """Add one legend for all panels, and write the file."""
    series: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        series.update(zip(labels, handles, strict=True))
    if len(series) > 1:
        figure.legend(series.values(), list(series), loc="outside right center", frameon=False)
    with atomic_path(path) as temporary:
        figure.savefig(temporary)
