"""What every plot shares. Figures are made without pyplot, so they need no display and keep no state."""

import io
import itertools
import textwrap
import warnings
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from matplotlib import rc_context, rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, findSystemFonts, fontManager, get_font
from matplotlib.text import Text

from torchpct.experiments.folders import SIGNATURE

# Okabe and Ito's colours, which stay distinct under colour blindness, with grey in place of yellow.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777", "#000000")
_MARKERS = "osD^v+x"
# With the markers, these tell 56 series apart in grey.
_DASHES = (
    "-",
    (0, (5, 1.5)),
    (0, (1, 1)),
    (0, (5, 1, 1, 1)),
    (0, (2.5, 2.5)),
    (0, (4, 1, 1, 1, 1, 1)),
    (0, (9, 2)),
    (0, (1, 2.5)),
)
_LEGEND_ROWS = 15
_COLUMN_WIDTH, _PANEL_HEIGHT = 3.5, 2.25  # inches. The width is that of IEEE's columns
_COLUMN_FONT_SIZE = 8  # points
# Publishers refuse Type 3 fonts. Without dates or random names, the same figure gives the same file.
_VECTOR_SETTINGS: dict[Any, Any] = {"pdf.fonttype": 42, "svg.hashsalt": "torchpct"}
_METADATA = {"pdf": {"Creator": SIGNATURE, "CreationDate": None}, "svg": {"Creator": SIGNATURE, "Date": None}}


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
    marker, dashes = _MARKERS[index % len(_MARKERS)], _DASHES[index % len(_DASHES)]
    return {"label": label, "color": _colour(index), "linestyle": dashes, "marker": marker, "markersize": 4}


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
    levels, first = np.linspace(0, 1, 501), (25 + 11 * index) % 50
    markers = [first, first + 50, *range(150 + first, 501, 100)]  # two of them within the weakest fifth
    axes.plot(np.quantile(values, levels), levels, markevery=markers, **style(index, label))


def render(figure: Figure, file_format: str = "png") -> bytes:
    """Return the file's content, after giving several series one legend. This changes the figure.

    A PNG is for a screen: its panels are side by side, and it is widened for the legend. A PDF or an SVG is
    for a paper: it has the width of a column, with the panels one above another and no title.
    """
    series: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        series.update(zip(labels, handles, strict=True))
    for_paper = file_format != "png"
    if for_paper:
        _fit_column(figure)
    if len(series) > 1:
        add_legend = _legend_above if for_paper else _legend_beside
        add_legend(figure, list(series.values()), *_drawable(list(series)))
    with rc_context(_VECTOR_SETTINGS):
        figure.savefig(content := io.BytesIO(), format=file_format, metadata=_METADATA.get(file_format))
    return content.getvalue()


def _fit_column(figure: Figure) -> None:
    """Stack the panels at the width of a column, with small type, thin lines and no title."""
    figure.suptitle("").set_visible(False)
    figure.set_size_inches(_COLUMN_WIDTH, _PANEL_HEIGHT * len(figure.axes))
    grid = figure.add_gridspec(len(figure.axes), 1)
    for index, axes in enumerate(figure.axes):
        axes.set_subplotspec(grid[index])
        axes.tick_params(which="both", labelsize=_COLUMN_FONT_SIZE)
        axes.set_ylabel(_wrapped_axis_label(axes.get_ylabel()))
        for line in axes.lines:
            line.set(linewidth=1.1, markersize=min(line.get_markersize(), 6))
    for text in figure.findobj(Text):
        text.set_fontsize(_COLUMN_FONT_SIZE)


def _wrapped_axis_label(label: str) -> str:
    """The label in lines that are no longer than a panel is high. A unit in brackets stays on one line."""
    words, bracket, unit = label.partition(" (")
    kept_together = words + bracket + unit.replace(" ", "\N{NO-BREAK SPACE}")
    return textwrap.fill(kept_together, 31, break_on_hyphens=False)


def _legend_beside(figure: Figure, handles: list[Artist], labels: list[str], families: list[str]) -> None:
    """Put the legend at the right, and widen the figure if it is wide."""
    layout: dict[str, Any] = {"loc": "outside right center", "ncols": -(-len(labels) // _LEGEND_ROWS)}
    legend = figure.legend(
        handles, labels, frameon=False, handlelength=3, prop={"family": families}, **layout
    )
    figure.set_figwidth(figure.get_figwidth() + max(0, legend.get_window_extent().width / figure.dpi - 2))


def _legend_above(figure: Figure, handles: list[Artist], labels: list[str], families: list[str]) -> None:
    """Put the legend at the top, in as many columns as fit, and add its height to the figure's."""
    labels = [textwrap.fill(label.replace(r"\$", "$"), 46).replace("$", r"\$") for label in labels]
    layout: dict[str, Any] = {"loc": "outside upper center", "handlelength": 3, "columnspacing": 1}
    layout |= {"handletextpad": 0.4, "borderpad": 0, "labelspacing": 0.3, "frameon": False}
    for columns in (4, 3, 2, 1):
        font = {"family": families, "size": _COLUMN_FONT_SIZE - 1}
        legend = figure.legend(handles, labels, ncols=columns, prop=font, **layout)
        extent = legend.get_window_extent()
        if extent.width / figure.dpi < 0.98 * _COLUMN_WIDTH or columns == 1:
            break
        legend.remove()
    figure.set_figheight(figure.get_figheight() + extent.height / figure.dpi)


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
