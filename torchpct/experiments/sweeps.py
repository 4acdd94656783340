"""A comparison at each value of one parameter, on the same draws."""

from dataclasses import dataclass

import numpy as np

from torchpct.experiments.comparison import Comparison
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
    def title(self) -> str:
        """The utility, unless that is what changes, and the samples and channels on which it was scored."""
        point = max(self.points.values(), key=lambda each: each.truth is not None)
        fixed = all(str(each.utility) == str(point.utility) for each in self.points.values())
        samples = f"{point.samples} sample{'s' * (point.samples > 1)}"
        bands = ", with 95% confidence bands" * (point.samples > 1)
        return f"{str(point.utility) if fixed else 'SLqP':.70} on {samples}{point.scored_on}{bands}"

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
