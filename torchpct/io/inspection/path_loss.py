"""Whether path loss changes along an axis, as it does among users and not among antennas.

Fading alone gives ln|h|² a variance of at most π²/6, so any more is path loss. A smaller one shows as a
pattern along one axis that repeats at the two ends of another. Correlated fading repeats too, but by at most
π²/6 times the agreement of its phases.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from torchpct.io.inspection.phases import Neighbours, agreement
from torchpct.io.measures import FADING, FADING_ERROR

_VARIANCES = np.geomspace(0.05, 60, 60)  # of ln(path loss): 1 to 34 dB


@dataclass(frozen=True)
class _Estimate:
    """A variance of ln(path loss), its standard error, and the most of it that fading could give."""

    variance: float
    error: float
    ceiling: float

    @property
    def ratio(self) -> float:
        """Its likelihood if path loss changes, over that if not."""

        def density(truths: np.ndarray, slack: float) -> float:
            errors = np.hypot(self.error, slack * truths)
            return float((np.exp(-0.5 * ((max(self.variance, 0) - truths) / errors) ** 2) / errors).mean())

        fading = density(np.linspace(0, 1, 12) * self.ceiling, 0.2)
        without = 0.5 * density(np.zeros(1), 0) + 0.49 * fading + 0.01 * density(_VARIANCES[:20], 0.3)
        return min(1e4, (density(_VARIANCES, 0.3) + 1e-6) / (without + 1e-10))


def path_loss(
    levels: np.ndarray, phasors: np.ndarray | None, found: Sequence[Neighbours], axis: int
) -> tuple[float, float]:
    """The likelihood ratio that path loss changes along `axis` of ln|h|², and its deviation in dB."""
    levels = (levels - levels.mean(axis, keepdims=True)) / math.sqrt(1 - 1 / levels.shape[axis])
    # How many independent entries each axis is worth.
    worth = [
        max(1, (length - (at == axis)) * (1 - each.strength**2) / (1 + each.strength**2))
        for at, (length, each) in enumerate(zip(levels.shape, found, strict=True))
    ]
    whole = _Estimate(
        float((levels**2).mean()) - FADING, math.hypot(math.sqrt(FADING_ERROR / math.prod(worth)), 0.1), 0.3
    )
    estimates = [whole, *_repeats(levels, phasors, found, axis, worth)]
    best = max(estimates, key=lambda estimate: estimate.ratio)
    if best.ratio < 5:
        best = min(estimates, key=lambda estimate: estimate.error + 0.1 * estimate.ceiling)
    variance = max(0, *(estimate.variance for estimate in estimates))
    # Two users may well be equally far away, and many are not.
    return max(best.ratio, 1 / min(levels.shape[axis], 6) ** 3), 10 / math.log(10) * math.sqrt(variance)


def _repeats(
    levels: np.ndarray, phasors: np.ndarray | None, found: Sequence[Neighbours], axis: int, worth: list[float]
) -> Iterator[_Estimate]:
    for other, length in enumerate(levels.shape):
        if other != axis:
            lines, related = np.moveaxis(levels, other, 0), found[other].related
            end = max(1, length // (3 if related else 2))
            first, last = lines[:end].mean(0), lines[-end:].mean(0)
            noise = float(((first - last) ** 2).mean()) / 2
            lines_worth = math.prod(worth) / worth[other]
            error = math.hypot(1.3 * noise * (1 + 4 / lines_worth) / math.sqrt(lines_worth), 0.01)
            if phasors is None:
                shared = 0.3 * related
            else:
                shared = max(0.0, agreement(phasors, other, axis, max(1, length - 2 * end + end // 2)))
            yield _Estimate(float((first * last).mean()), error, FADING * min(shared, 1))
