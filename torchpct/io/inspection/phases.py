"""How the phases of neighbouring entries are related, which marks antennas, subcarriers and times.

Everything is measured on z = h/|h|, so that path loss plays no part.
"""

import math
from dataclasses import dataclass

import numpy as np

_FAINT = 0.2  # of the strongest axis: users share that much, through the phase of a reference antenna


@dataclass(frozen=True)
class Neighbours:
    """The relation along one axis.

    Attributes:
        kind: `white` for none; `turning` at a rate that differs by link, as a steering vector does; `sloped`
            at one rate, as a delay does; `steady` or, if nearly equal, `smooth`, without turning; `fixed` by
            a part that never changes; or nothing if too little can be measured.
        steady: |E z′z̄|² over neighbours z and z′.
        turning: what that gains if each line along the axis may turn at its own rate.
    """

    kind: str = ""
    steady: float = 0.0
    turning: float = 0.0

    @property
    def related(self) -> bool:
        return self.kind not in ("white", "")

    @property
    def strength(self) -> float:
        return (self.steady + self.turning) * self.related


def phasors_of(values: np.ndarray) -> np.ndarray:
    """z, with 0 for what is missing. A mean that all entries share marks no axis, and is taken out."""
    known = np.isfinite(values) & (values != 0)
    phasors = np.where(known, np.exp(1j * np.angle(np.where(known, values, 1))), 0)
    phasors = np.where(known, phasors - phasors.sum() / max(known.sum(), 1), 0)
    return phasors / max(math.sqrt((abs(phasors) ** 2).mean()), 1e-3)


def neighbours(phasors: np.ndarray) -> list[Neighbours]:
    """The relation along each axis."""
    found = [_along(np.moveaxis(phasors, axis, 0)) for axis in range(phasors.ndim)]
    strongest = max(each.strength for each in found)
    return [Neighbours("white") if 0 < each.strength < _FAINT * strongest else each for each in found]


def agreement(phasors: np.ndarray, stepped: int, across: int, lag: int = 1) -> float:
    """How alike a step of `lag` along one axis turns the phase at neighbours along another, from 0 to 1."""
    plane = np.moveaxis(phasors, (stepped, across), (0, 1))
    steps = plane[lag:] * plane[:-lag].conj()
    return float((steps[:, 1:] * steps[:, :-1].conj()).real.mean())


def bearings(phasors: np.ndarray, found: list[Neighbours]) -> tuple[str, ...]:
    """For each axis, whether the rate of the axis that turns most is `kept` along it, or `changed`."""
    turner = max(range(len(found)), key=lambda axis: found[axis].turning * found[axis].related)
    own = found[turner]
    if not own.related or own.turning < max(0.05, 10 / math.sqrt(phasors.size)):
        return ("",) * len(found)
    shares = [
        math.nan if axis == turner else (agreement(phasors, turner, axis) - own.steady) / own.turning
        for axis in range(len(found))
    ]
    return tuple("kept" if share > 0.6 else "changed" if share < 0.3 else "" for share in shares)


def _along(lines: np.ndarray) -> Neighbours:
    steps = lines[1:] * lines[:-1].conj()
    count, pairs, near = len(steps), steps.size, steps.mean()
    steady = max(0.0, abs(near) ** 2 - 1 / pairs)
    within = (abs(steps.sum(0)) ** 2 - (abs(steps) ** 2).sum(0)).mean() / max(count * (count - 1), 1)
    turning = max(0.0, float(within) - steady)
    steady *= steady > max(0.02, 10 / pairs)
    turning *= turning > max(0.03, 6 / math.sqrt(pairs * count))
    half = len(lines) // 2
    far = (lines[half:] * lines[:-half].conj()).mean()
    if not steady and not turning:
        kind = "white" if pairs > 40 else ""
    elif turning > max(0.5 * steady, 0.1) or not steady:
        kind = "turning"
    elif half > 1 and far.real > 0.85 * abs(near):
        kind = "fixed"
    elif abs(np.angle(near)) > max(0.04, 3 * math.sqrt((1 - min(steady, 1)) / (steady * pairs))):
        kind = "sloped"
    else:
        kind = "smooth" if steady > 0.6 and half > 2 else "steady"
    return Neighbours(kind, steady, turning)
