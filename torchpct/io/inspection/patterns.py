"""The patterns in an array that tell its axes apart, whatever they turn out to be."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from torchpct.io.inspection.path_loss import path_loss
from torchpct.io.inspection.phases import Neighbours, bearings, neighbours, phasors_of
from torchpct.io.measures import log_power, mean_of_known

_CHANCE = 1e-4


@dataclass(frozen=True)
class Patterns:
    """What was found along the axes, which are given by their positions.

    Attributes:
        path_loss: for each axis, the likelihood ratio that path loss changes along it.
        spread_db: for each axis, by how much.
        neighbours: for each axis, how its neighbours are related.
        bearings: for each axis, whether the direction of the waves is `kept` or `changed` along it.
        lasting: single axes, and pairs, whose pattern of power holds along all the others.
        homes: pairs (users, stations) in which equal groups of users are each strongest at their own station.
        bound: those of two equally long `homes` along which levels depend on each other, as one user's do.
    """

    path_loss: tuple[float, ...]
    spread_db: tuple[float, ...]
    neighbours: list[Neighbours]
    bearings: tuple[str, ...]
    lasting: frozenset[tuple[int, ...]]
    homes: frozenset[tuple[int, int]]
    bound: frozenset[int]


def find_patterns(values: np.ndarray, shape: tuple[int, ...]) -> Patterns:
    """The patterns of complex amplitudes or linear gains, which are the first part of an array of `shape`."""
    levels, axes = log_power(values), range(values.ndim)
    levels = np.nan_to_num(levels - mean_of_known(levels))
    phasors = phasors_of(values) if np.iscomplexobj(values) else None
    found = [_drift(levels, axis) for axis in axes] if phasors is None else neighbours(phasors)
    ratios, spreads = zip(*(path_loss(levels, phasors, found, axis) for axis in axes), strict=True)
    directions = ("",) * values.ndim if phasors is None else bearings(phasors, found)
    whole = [axis for axis in axes if values.shape[axis] == shape[axis] and ratios[axis] > 1]
    homes = frozenset(pair for pair in itertools.permutations(whole, 2) if _at_home(levels, *pair))
    bound = frozenset(b for a, b in homes if shape[a] == shape[b] and _is_bound(levels, a, b))
    return Patterns(ratios, spreads, found, directions, _lasting(levels), homes, bound)


def _means(levels: np.ndarray, kept: tuple[int, ...]) -> np.ndarray:
    return levels.mean(tuple(at for at in range(levels.ndim) if at not in kept), keepdims=True)


def _lasting(levels: np.ndarray) -> frozenset[tuple[int, ...]]:
    """The main effects and two-way interactions that pass an F test against every further axis."""
    squares = {}
    for size in (1, 2, 3):
        for group in itertools.combinations(range(levels.ndim), size):
            effect = _means(levels, group)
            for at in group:
                effect = effect - effect.mean(at, keepdims=True)
            freedom = max(1, math.prod(levels.shape[at] - 1 for at in group))
            squares[group] = (float((effect**2).mean()) / freedom + 1e-12, freedom)

    def chance(group: tuple[int, ...], further: int) -> float:
        (own, freedom), (other, others) = squares[group], squares[tuple(sorted((*group, further)))]
        return fdtrc(freedom, others, own / other)

    return frozenset(
        group
        for group in squares
        if len(group) < min(3, levels.ndim)
        and all(
            # An axis of two or three entries cannot confirm much, but it can still object.
            chance(group, further) < (_CHANCE if levels.shape[further] > 3 else 0.02)
            for further in range(levels.ndim)
            if further not in group
        )
    )


def _drift(levels: np.ndarray, at: int) -> Neighbours:
    """Gains have no phases, but those of neighbouring subcarriers differ less than those far apart."""
    lines = np.moveaxis(levels, at, 0)
    if len(lines) < 8 or lines.size < 100:
        return Neighbours()
    near, far = (((lines[lag:] - lines[:-lag]) ** 2).mean() for lag in (1, len(lines) // 2))
    # Users that are listed cell by cell are alike too, but differ by more than fading does.
    return Neighbours("sloped", 1 - near / far) if near < 0.6 * far and far < 5 else Neighbours()


def _at_home(levels: np.ndarray, users: int, stations: int) -> bool:
    count, cells = levels.shape[users], levels.shape[stations]
    if count % cells or cells < 2:
        return False
    table = np.moveaxis(_means(levels, (users, stations)), (users, stations), (0, 1)).reshape(count, cells)
    table = table - table.mean(0) - table.mean(1, keepdims=True) + table.mean()
    if table.std() < 0.3:
        return False
    for home in (np.arange(count) * cells // count, np.arange(count) % cells):
        hits = int((table.argmax(1) == home).sum())
        chance = math.comb(count, hits) / cells**hits if count < 200 else float(hits < 0.7 * count)
        # Two or three cells can be at home by chance, unless their pattern holds along other axes too.
        repeated = hits == count and (np.moveaxis(levels, (users, stations), (0, 1))[0, 0].size >= 20)
        if hits >= 0.6 * count and (chance < 0.005 or (repeated and table.std() > 1)):
            return True
    return False


def _is_bound(levels: np.ndarray, first: int, second: int) -> bool:
    """Whether levels are more dependent along `second` than along `first`. A user's place moves them all."""
    size = levels.shape[first]
    table = np.moveaxis(levels, (first, second), (0, 1)).reshape(size, size, -1)
    table = table - table.mean(-1, keepdims=True)
    table = table / (np.linalg.norm(table, axis=-1, keepdims=True) + 1e-12)
    along_second, along_first = (
        float(((lines @ lines.swapaxes(1, 2)) ** 2).sum() - size**2)
        for lines in (table, table.swapaxes(0, 1))
    )
    return table.shape[-1] > 8 and along_second > (1.1 + 6 / size**1.5) * along_first > 0
