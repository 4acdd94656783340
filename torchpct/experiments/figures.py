"""What every plot shares. Figures are made without pyplot, so they need no display and keep no state."""

import io
import itertools
import warnings
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, findSystemFonts, fontManager, get_font

# Okabe and Ito's colours, which stay distinct under colour blindness, with grey in place of yellow.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777", "#000000")
_MARKERS = "osD^vPX"
_LEGEND_ROWS = 15


def new_figure(title: str, panels: int = 1) -> tuple[Figure, list[Axes]]:
    """A titled figure with one row of empty panels, and their axes."""
    figure = Figure(figsize=(3 + 4.2 * panels, 4.2), dpi=130, layout="constrained")
    figure.suptitle(title, wrap=True)
    row = list(figure.subplots(1, panels, squeeze=False)[0])
    for axes in row:
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, row


def style(index: int, label: str) -> dict[str, Any]:
    """The arguments of `Axes.plot` for the series at `index`, with a label that is shown literally."""
    # Matplotlib would hide a label that starts with an underscore, and typeset what is between dollars.
    label = "\u200b" * label.startswith("_") + label.replace("$", r"\$")
    marker = _MARKERS[index % len(_MARKERS)]
    return {"label": label, "color": _colour(index), "marker": marker, "markersize": 4}


@cache
def _colour(index: int) -> str:
    """The colour of the series at `index`.

    After the fixed colours, each is the point of an RGB grid that is farthest from all earlier ones, among
    those dark enough to show on white.
    """
    if index < len(_COLOURS):
        return _COLOURS[index]
    choices = np.array(list(itertools.product(np.linspace(0.1, 0.9, 9), repeat=3)))
    choices = choices[choices @ [0.3, 0.6, 0.1] < 0.7]
    earlier = np.array([to_rgb(_colour(other)) for other in range(index)])
    # The weights roughly follow the eye's sensitivity to red, green and blue.
    distances = (choices[:, None] - earlier) ** 2 @ [3, 4, 2]
    return to_hex(choices[distances.min(1).argmax()])


def plot_band(axes: Axes, at: Any, mean: np.ndarray, margin: np.ndarray, line: dict[str, Any]) -> None:
    """Draw `mean` against `at` in the style `line`, within a shaded band of ± `margin`."""
    axes.plot(at, mean, **line)
    axes.fill_between(at, mean - margin, mean + margin, color=line["color"], alpha=0.15, linewidth=0)


def plot_cdf(axes: Axes, values: np.ndarray, label: str, index: int) -> None:
    """Draw the empirical CDF of `values` through 501 quantiles, in the style of the series at `index`."""
    levels, markers = np.linspace(0, 1, 501), ((25 + 7 * index) % 100, 100)
    axes.plot(np.quantile(values, levels), levels, markevery=markers, **style(index, label))


def render(figure: Figure, file_format: str = "png") -> bytes:
    """Return the file's content. Several series first get one legend, for which the figure is widened."""
    series: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        series.update(zip(labels, handles, strict=True))
    if len(series) > 1:
        labels, families = _drawable(list(series))
        layout: dict[str, Any] = {"loc": "outside right center", "ncols": -(-len(series) // _LEGEND_ROWS)}
        legend = figure.legend(series.values(), labels, frameon=False, prop={"family": families}, **layout)
        figure.set_figwidth(figure.get_figwidth() + max(0, legend.get_window_extent().width / figure.dpi - 2))
    figure.savefig(content := io.BytesIO(), format=file_format)
    return content.getvalue()


def _drawable(labels: list[str]) -> tuple[list[str], list[str]]:
    """The labels of a legend, and the font families that can draw them, starting with the default.

    A label with a character that no installed font has gets its row's number and a ? for each such
    character, with a warning.
    """
    families = list(rcParams["font.family"])
    missing = set(map(ord, "".join(labels))) - get_font(findfont(FontProperties())).get_charmap().keys()
    # Matplotlib's own list of fonts is cached, and would lack one that was installed after the warning.
    for path in sorted(findSystemFonts()) if missing else ():
        with suppress(OSError, RuntimeError):  # a damaged font, or one of bitmaps only
            font = get_font(path)
            found = missing & font.get_charmap().keys()
            if found and font.scalable and "lastresort" not in font.family_name.lower().replace(" ", ""):
                fontManager.addfont(path)
                families.append(font.family_name)
                missing -= found
    drawable = []
    for row, label in enumerate(labels, 1):
        masked = label.translate(dict.fromkeys(missing, "?"))
        drawable.append(label if masked == label else f"row {row}: {masked}")
        if masked != label:
            cause = f"No installed font has all the characters of {label}"
            remedy = "Install a font for that script, such as one of the Noto fonts"
            warnings.warn(f'{cause}, so the plots call it "{drawable[-1]}". {remedy}.', stacklevel=2)
    return drawable, families
