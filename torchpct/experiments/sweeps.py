"""A comparison at each value of one parameter, on the same draws."""

from dataclasses import dataclass

import numpy as np

from torchpct.experiments.comparison import Comparison
from torchpct.experiments.labels import Objective
from torchpct.experiments.tables import Row, table_rows

Value = float | int | bool | str


@dataclass(frozen=True)
class Sweep:
    """The comparisons along a sweep.

    Attributes:
        parameter: the name of what changes.
        points: the comparison at each of its values, all with the same rows.
    """

    parameter: str
    points: dict[Value, Comparison]

    @property
    def numeric(self) -> bool:
        """Whether the values are numbers, and not names or switches."""
        return not any(isinstance(value, str | bool) for value in self.points)

    @property
    def objective(self) -> Objective:
        """The utility, or SLqP in general if its percentile or count is what changes."""
        first, *others = {point.utility for point in self.points.values()}
        return Objective("SLqP", "sum of the lowest rates", first.unit) if others else first

    @property
    def reference(self) -> str | None:
        """The label of the row that the others are paired with, if any."""
        return next(iter(self.points.values())).reference

    @property
    def samples_text(self) -> str:
        """The number of samples at each value, and the channels on which they were scored."""
        point = max(self.points.values(), key=lambda each: each.truth is not None)
        return f"{point.samples} sample{'s' * (point.samples > 1)}{point.scored_on}"

    @property
    def title(self) -> str:
        bands = ", with 95% confidence bands" * any(point.samples > 1 for point in self.points.values())
        return f"{self.objective.text:.70} on {self.samples_text}{bands}"

    def rows(self) -> list[Row]:
        """The rows of each value's table, after a column for that value."""
        estimated = any(point.truth for point in self.points.values())
        return [
            {self.parameter: value} | row
            for value, point in self.points.items()
            for row in table_rows(point, estimated)
        ]

    def curves(self) -> dict[str, dict[str, np.ndarray]]:
        """For each row's label, each column of the table as an array [value]. Numeric values are sorted."""
        rows = sorted(self.rows(), key=lambda row: row[self.parameter] if self.numeric else 0)
        return {
            label: {key: np.array([row[key] for row in rows if row["method"] == label]) for key in rows[0]}
            for label in dict.fromkeys(row["method"] for row in rows)
        }


def value_text(value: Value) -> str:
    """A value of the parameter, as a user would type it."""
    return f"{value:.12g}" if isinstance(value, float) else str(value).lower()
