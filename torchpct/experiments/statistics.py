"""Sample means over independent draws, with their confidence intervals."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit


class MeanWithInterval(NamedTuple):
    """A mean, and the half-width of its 95% Student-t interval, which is NaN where there is none."""

    mean: float
    margin: float = math.nan

    @classmethod
    def of(cls, values: np.ndarray) -> "MeanWithInterval":
        """The mean of `values` [draw], with the margin t(0.975, n − 1) · deviation / √n of n draws."""
        count = len(values)
        with np.errstate(invalid="ignore"):
            error = values.std(ddof=1) / math.sqrt(count) if count > 1 else math.nan
            return cls(float(values.mean()), float(stdtrit(count - 1, 0.975) * error))

    @classmethod
    def of_difference(cls, first: np.ndarray, second: np.ndarray) -> "MeanWithInterval":
        """The mean of first − second on the same draws. Pairing removes the variance that both share."""
        with np.errstate(invalid="ignore"):
            return cls.of(first - second)

    @classmethod
    def of_ratio(cls, first: np.ndarray, second: np.ndarray) -> "MeanWithInterval":
        """The ratio r of two means on the same draws.

        By the delta method, its margin is that of the mean of (first − r · second) / mean(second).
        """
        with np.errstate(invalid="ignore", divide="ignore"):
            ratio = first.mean() / second.mean()
            return cls(float(ratio), cls.of((first - ratio * second) / second.mean()).margin)

    def text(self, scale: float) -> str:
        """Mean ± margin, with the decimals that give `scale` four significant digits, to align a column.

        A margin of 0 or NaN is left out. A `scale` that is not positive and finite gives three decimals.
        """
        decimals = max(0, 3 - math.floor(math.log10(scale))) if 0 < scale < math.inf else 3
        return f"{self.mean:.{decimals}f}" + (f" ± {self.margin:.{decimals}f}" if self.margin > 0 else "")

    def __str__(self) -> str:
        return self.text(max(abs(self.mean), 1e-3)) if self.margin > 0 else f"{self.mean:.4g}"
