"""The elimination order and storage of the Newton matrix, worked out once for each problem shape.

There are three kinds of unknown, eliminated in this order and numbered in the reverse.

- *Light* ones have few neighbours, as each user's epigraph variable has, and go entry by entry.
- *Bordered* ones are light but for a dense row over the core. Power control's links are such.
- The *core* is dense, and its upper triangle is used.

Bands meet only in the budgets and the users' rates, so the core is a block arrow: a block for each band,
and then a *tip* that all share. A dense row holds only its own band's columns and the tip's, which makes
time and memory linear in the bands.
"""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, combinations
from typing import NamedTuple

import numpy as np

from torchpct._kernels.runtime.simd import padded

BLOCK = 4  # dense rows that are eliminated together
_LIGHT_DEGREE = 6


class Arrow(NamedTuple):
    """The first unknowns, which keep their order.

    They are `block` in the core for each band, `tip` more in the core, and a bordered one for each band
    that `bordered` lists.
    """

    bands: int
    block: int
    tip: int = 0
    bordered: Sequence[int] = ()


class Pattern(NamedTuple):
    """Entries are stored as the dense rows, of the core and then the borders, and then the sparse ones.

    Attributes:
        core, dense: the numbers of core unknowns and of dense rows, both padded.
        span, width: the columns of a band's block, and of a dense row. One band's block takes in the tip.
        shift: for each dense row, the position of its first column. The tip's rows have the last band's.
        sign: of each pivot: 1 for a constraint's multiplier, −1 for a variable, 0 for padding.
        diagonal: where each unknown's diagonal entry is.
        sparse: the light and bordered unknowns, in the order of elimination.
        first: the i-th of them has the sparse entries first[i] to first[i + 1].
        neighbour: the other unknown of each of those entries, counted from first[0].
        target: the entry that each product of two of them updates, in the order of elimination.
        tasks: [n, 2], the first of some rows of the core to update, and whether to eliminate them then.
        first_source, source: the dense rows that each task subtracts.
    """

    core: int
    dense: int
    span: int
    width: int
    shift: np.ndarray
    sign: np.ndarray
    diagonal: np.ndarray
    sparse: np.ndarray
    first: np.ndarray
    neighbour: np.ndarray
    target: np.ndarray
    tasks: np.ndarray
    first_source: np.ndarray
    source: np.ndarray


def unsigned(values: Iterable[int]) -> np.ndarray:
    """Indices that kernels need not check for wrapping around."""
    return np.array(list(values), np.uint32)


class Ordering:
    """Orders a symmetric quasi-definite matrix. `position` maps each unknown to its new number.

    Args:
        signs: of each unknown's pivot.
        edges: the sparse off-diagonal entries.
        arrow: the unknowns that have dense entries.
    """

    def __init__(self, signs: Sequence[int], edges: Iterable[tuple[int, int]], arrow: Arrow) -> None:
        neighbours: list[set[int]] = [set() for _ in signs]
        for a, b in edges:
            neighbours[a].add(b)
            neighbours[b].add(a)
        blocks = [range(band * arrow.block, (band + 1) * arrow.block) for band in range(arrow.bands)]
        given = blocks[-1].stop + arrow.tip
        bordered = range(given, given + len(arrow.bordered))
        free = range(bordered.stop, len(signs))
        bands = _bands(neighbours, arrow, bordered, free)
        # Constraints go first, so that each variable has a pivot by the time that it is eliminated.
        light = [
            node
            for sign in (1, -1)
            for node in _minimum_degree(neighbours, [n for n in free if signs[n] == sign], bands)
        ]
        for node in bordered:
            _eliminate(neighbours, node)
        tip = [*range(blocks[-1].stop, given), *sorted(set(free) - set(light), key=lambda n: (-signs[n], n))]
        span = padded(arrow.block + len(tip) if arrow.bands == 1 else arrow.block)
        tip_start = arrow.block if arrow.bands == 1 else arrow.bands * span
        self._core = padded(tip_start + len(tip))
        self._dense = self._core + padded(len(bordered))
        self._span, self._last = span, (arrow.bands - 1) * span
        self._width = self._core - self._last
        groups: list[tuple[Sequence[int], int]] = [(nodes, band * span) for band, nodes in enumerate(blocks)]
        groups += [(tip, tip_start), (bordered, self._core), (light, self._dense)]
        self.position = at = {node: start + n for nodes, start in groups for n, node in enumerate(nodes)}

        size, sparse = self._dense + len(light), [*light, *bordered]
        later = [sorted(at[o] for o in neighbours[n] if n in free or o in bordered) for n in sparse]
        diagonals = self._width * self._dense - self._core
        self._entries = {(i, i): diagonals + i for i in range(self._core, size)}
        first = list(accumulate(map(len, later), initial=diagonals + size))
        for node, start, others in zip(sparse, first, later, strict=False):
            self._entries |= {(min(at[node], o), max(at[node], o)): start + n for n, o in enumerate(others)}

        sign = np.zeros(size)
        sign[list(at.values())] = [signs[node] for node in at]
        shift = np.minimum(np.arange(self._dense) // span * span, self._last)
        shift[self._core : self._core + len(bordered)] = span * np.array(arrow.bordered)
        reaching: dict[tuple[int, int], list[int]] = {}
        for node, band in zip(bordered, arrow.bordered, strict=True):
            reached = (at[other] // BLOCK * BLOCK for other in neighbours[node] if at[other] < self._core)
            for top in {*range(band * span, band * span + arrow.block, BLOCK), *reached}:
                reaching.setdefault((band, top), []).append(at[node])
        tasks, sources = zip(*self._tasks(arrow.bands, sign, reaching), strict=True)
        self.pattern = Pattern(
            self._core,
            self._dense,
            span,
            self._width,
            shift,
            sign,
            unsigned(self.entry(i, i) for i in range(size)),
            unsigned(at[node] for node in sparse),
            unsigned(first),
            unsigned(other for others in later for other in others),
            unsigned(self.entry(a, b) for others in later for n, a in enumerate(others) for b in others[n:]),
            np.array(tasks, np.int64),
            unsigned(accumulate(map(len, sources), initial=0)),
            unsigned(row for rows in sources for row in rows),
        )

    def entry(self, a: int, b: int) -> int:
        """Where the entry of the unknowns at two positions is stored."""
        a, b = min(a, b), max(a, b)
        if a >= self._core or b >= self._dense:
            return self._entries[a, b]
        row, other = (a, b) if b < self._core else (b, a)
        return row * self._width + (other % self._span if other < self._last else other - self._last)

    def _tasks(
        self, bands: int, sign: np.ndarray, reaching: dict[tuple[int, int], list[int]]
    ) -> Iterator[tuple[tuple[int, bool], list[int]]]:
        """Each band's block, and its update of the tip while it is in the cache, and then the tip."""
        tip = range(bands * self._span, self._core)
        for band in range(bands + 1):
            own = range(band * self._span, (band + 1) * self._span) if band < bands else tip
            rows = [row for row in own if sign[row]]
            for top in [*own[::BLOCK], *(tip[::BLOCK] if band < bands else ())]:
                if sign[top]:
                    yield (top, top in own), [*reaching.get((band, top), ()), *rows[: top - own.start]]


def _bands(neighbours: list[set[int]], arrow: Arrow, bordered: range, free: range) -> dict[int, int]:
    """The band of each unknown that belongs to one of several, as a link's rate does."""
    if arrow.bands == 1:
        return {}
    bands = {node: node // arrow.block for node in range(arrow.bands * arrow.block)}
    bands |= zip(bordered, arrow.bordered, strict=True)
    touched = ((node, {bands[other] for other in neighbours[node] if other in bands}) for node in free)
    return bands | {node: found.pop() for node, found in touched if len(found) == 1}


def _eliminate(neighbours: list[set[int]], node: int) -> None:
    """Join a node's neighbours and take it out of the graph. It keeps its own list."""
    for a, b in combinations(neighbours[node], 2):
        neighbours[a].add(b)
        neighbours[b].add(a)
    for other in neighbours[node]:
        neighbours[other].remove(node)


def _minimum_degree(neighbours: list[set[int]], candidates: list[int], bands: dict[int, int]) -> list[int]:
    """Eliminate the candidate with the fewest neighbours, while those are few and it would join no bands.

    One that has a band goes whatever its degree, or the tip would grow with the bands.
    """

    def degree(node: int) -> int:
        return min(len(neighbours[node]), _LIGHT_DEGREE) if node in bands else len(neighbours[node])

    waiting, order = set(candidates), []
    queue = sorted((degree(node), node) for node in candidates)
    while queue and queue[0][0] <= _LIGHT_DEGREE:
        count, node = heapq.heappop(queue)
        if node not in waiting or count != degree(node):
            continue
        if len({bands[other] for other in neighbours[node] if other in bands}) <= 1:
            waiting.remove(node)
            order.append(node)
            _eliminate(neighbours, node)
            for other in neighbours[node]:
                if other in waiting and degree(other) <= _LIGHT_DEGREE:
                    heapq.heappush(queue, (degree(other), other))
    return order
