"""Estimating the path loss along each axis of an array, cautiously enough to refuse a layout for it.

Users and transmitters differ in path loss, and antennas and subcarriers do not. So the variance of ln|h|²
along an axis is compared with the π²/6 that Rayleigh fading alone gives.
"""

import math
from dataclasses import dataclass

import numpy as np

PROBED = 2**17  # how many entries of an array are read to estimate its path loss
# The variance of ln|h|² under Rayleigh fading, and the variance of one entry's estimate of it. A line of
# sight or correlation gives less, so any excess is path loss or shadowing.
FADING, FADING_ERROR = math.pi**2 / 6, 11.9
_DB = 10 / math.log(10)


@dataclass(frozen=True)
class AxisPathLoss:
    """The path loss along one axis.

    Attributes:
        excess: the variance of ln(power) along it, less the most that fading gives.
        error: the standard error of `excess`, or infinity where nothing can be measured.
    """

    excess: float = 0.0
    error: float = math.inf

    @property
    def varies(self) -> bool:
        """Whether the power along it surely differs by more than fading."""
        return self.excess > max(4 * self.error, 0.4)

    @property
    def spread_db(self) -> float:
        """The standard deviation in dB of the path loss along it, or 0 if `excess` is negative."""
        return _DB * math.sqrt(max(self.excess, 0))


def path_loss_by_axis(values: np.ndarray) -> list[AxisPathLoss]:
    """The path loss along each axis of complex amplitudes or real power gains. Zeros count as missing."""
    levels = log_power(values)
    long = [axis for axis, length in enumerate(values.shape) if length > 1]
    # Fading that is correlated along an axis averages out more slowly, and makes every estimate noisier.
    independent = {axis: _effective_length(values.shape[axis], _coherence(values, axis)) for axis in long}
    axes = [AxisPathLoss()] * values.ndim
    for axis in long:
        others = [other for other in long if other != axis]
        pools = {(), *((other,) for other in others), tuple(others)}
        estimates = [_excess_variance(levels, axis, pool, independent) for pool in sorted(pools)]
        excess, error = max(estimates, key=lambda estimate: estimate[0] / estimate[1])
        if excess < 3 * error:
            excess, error = min(estimates, key=lambda estimate: estimate[1])
        axes[axis] = AxisPathLoss(excess, error)
    return axes


def log_power(values: np.ndarray) -> np.ndarray:
    """ln|h|² of complex amplitudes h and ln g of real gains g, with NaN where that is not finite."""
    with np.errstate(all="ignore"):
        levels = 2 * np.log(abs(values.astype(complex))) if np.iscomplexobj(values) else np.log(values * 1.0)
    return np.where(np.isfinite(levels), levels, np.nan).astype(float)


def unit_phasors(values: np.ndarray) -> np.ndarray:
    """h/|h|, with 0 where h is 0 or not finite."""
    known = np.isfinite(values) & (values != 0)
    return np.exp(1j * np.angle(np.where(known, values, 1))) * known


def mean_of_known(values: np.ndarray, axes: tuple[int, ...] | None = None) -> np.ndarray:
    """The mean of what is not NaN, with the axes kept."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axes, keepdims=True) / (~np.isnan(values)).sum(axes, keepdims=True)


def _excess_variance(
    levels: np.ndarray, axis: int, pool: tuple[int, ...], independent: dict[int, float]
) -> tuple[float, float]:
    """The excess variance along `axis` and its error, after fading is averaged out over the axes `pool`.

    The error is at least 0.06. Where nothing can be measured, the result is (0, infinity).
    """
    means = mean_of_known(levels, pool)
    degrees_of_freedom = float(np.maximum((~np.isnan(means)).sum(axis) - 1, 0).sum())
    if not degrees_of_freedom:
        return 0.0, math.inf
    variance = float(np.nansum((means - mean_of_known(means, (axis,))) ** 2)) / degrees_of_freedom
    pooled = math.prod(independent[other] for other in pool)
    degrees_of_freedom *= math.prod(
        independent[other] / levels.shape[other] for other in independent if other not in (*pool, axis)
    )
    fading_variance = FADING / pooled
    squared_error = 2 * fading_variance**2 + (FADING_ERROR - 2 * FADING**2) / pooled**3
    # A few strong paths are correlated in ways that neighbours do not show.
    return variance - fading_variance, math.hypot(math.sqrt(squared_error / degrees_of_freedom), 0.06)


def _coherence(values: np.ndarray, axis: int) -> float:
    """The squared correlation of neighbours' phases, if each line along the axis may turn at its own rate.

    It is at least 0, and is 0 for real values or fewer than two pairs of neighbours.
    """
    if not np.iscomplexobj(values):
        return 0.0
    phasors = np.moveaxis(unit_phasors(values), axis, -1)
    steps = phasors[..., 1:] * phasors[..., :-1].conj()
    counts = (steps != 0).sum(-1)
    pairs = float(counts.sum())
    if pairs < 2:
        return 0.0
    overall = max(0.0, (abs(steps.sum()) ** 2 - pairs) / (pairs * (pairs - 1)))
    within = float((counts * (counts - 1)).sum())
    by_line = float((abs(steps.sum(-1)) ** 2 - counts).sum()) / within if within else 0.0
    return max(overall, by_line)


def _effective_length(length: int, coherence: float) -> float:
    """How many independent entries `length` correlated ones are worth, if correlation falls geometrically."""
    lags = np.arange(1, length)
    # Phases alone are less correlated than the values.
    return length / (1 + 2 * float(((1 - lags / length) * min(1.0, coherence) ** (0.7 * lags)).sum()))
