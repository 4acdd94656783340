"""A comparison at each value of one parameter, on the same draws."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchpct.experiments.comparison import Comparison
from torchpct.experiments.figures import new_figure, plain, style
from torchpct.experiments.tables import summarise

Value = float | int | bool | str
_MOST_TICKS = 12


@dataclass(frozen=True)
class Sweep:
    """`points` has the comparison at each value of `parameter`, all with the same entries."""

    parameter: str
    points: dict[Value, Comparison]

    @property
    def numeric(self) -> bool:
        return not any(isinstance(value, str | bool) for value in self.points)

    @property
    def objective(self) -> str:
        """The utility's text, unless that is what changes."""
        texts = {str(point.utility) for point in self.points.values()}
        return texts.pop() if len(texts) == 1 else "SLqP"

    def rows(self) -> list[dict[str, Any]]:
        """The rows of each value's table, after a column for that value."""
        points = self.points.items()
        return [{self.parameter: value} | row for value, point in points for row in summarise(point)]

    def curves(self) -> dict[str, dict[str, np.ndarray]]:
        """Each entry's columns along the values, which are in rising order if they are numbers."""
        rows = sorted(self.rows(), key=lambda row: row[self.parameter] if self.numeric else 0)
        return {
            label: {key: np.array([row[key] for row in rows if row["method"] == label]) for key in rows[0]}
            for label in dict.fromkeys(row["method"] for row in rows)
        }


def text(value: Value) -> str:
    """A value as one would type it."""
    return f"{value:.12g}" if isinstance(value, float) else str(value).lower()


def plot(sweep: Sweep) -> Figure:
    """The mean utility against the parameter, and beside it the paired comparison with the best entry."""
    samples, curves = next(iter(sweep.points.values())).samples, sweep.curves()
    bands = ", with 95% confidence bands" if samples > 1 else ""
    title = f"{sweep.objective:.70} on {samples} sample{'s' * (samples > 1)}{bands}"
    figure, panels = new_figure(title, min(2, len(curves)))
    shares = all(np.isfinite(curve["share_of_best"]).all() for curve in curves.values())
    columns = [
        ("utility", 1, "mean utility"),
        ("share_of_best", 100, "% of the best mean utility")
        if shares
        else ("gap_to_best", 1, "gap to the best"),
    ]
    values = next(iter(curves.values()))[sweep.parameter].tolist()
    places = values if sweep.numeric else list(range(len(values)))
    for axes, (column, factor, meaning) in zip(panels, columns, strict=False):
        for index, (label, curve) in enumerate(curves.items()):
            mean, margin = factor * curve[column], factor * curve[f"{column}_ci95"]
            line: dict[str, Any] = style(index) | {"label": plain(label)}
            if sweep.numeric and len(places) > 1:
                axes.plot(places, mean, **line)
                axes.fill_between(places, mean - margin, mean + margin, color=line["color"], alpha=0.15, lw=0)
            else:  # nothing lies between two names
                shift = 0.5 * ((index + 0.5) / len(curves) - 0.5) * (not sweep.numeric)
                axes.errorbar(np.add(places, shift), mean, margin, linestyle="none", capsize=2, **line)
        axes.set(xlabel=sweep.parameter, ylabel=meaning)
        _mark_values(axes, places, values)
    return figure


def _mark_values(axes: Axes, places: list[float], values: list[Value]) -> None:
    """Tick the values, on a logarithmic axis if that spreads a wide range more evenly."""

    def least_gap(positions: np.ndarray) -> float:
        return np.diff(positions).min() / np.ptp(positions) if len(positions) > 1 else math.inf

    gap = least_gap(np.array(places))
    if 0 < 8 * places[0] <= places[-1] and least_gap(np.log(places)) > gap:
        axes.set_xscale("log")
        gap = least_gap(np.log(places))
    if gap > 1 / _MOST_TICKS or isinstance(values[0], str):
        axes.set_xticks(places, map(text, values))
        axes.minorticks_off()
