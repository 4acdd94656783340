"""The elimination order and storage of the KKT matrix, worked out once for each problem shape.

There are three kinds of unknown, eliminated in this order and numbered in the reverse.

- *Sparse* ones have few neighbours, as each user's epigraph variable has. They are eliminated entry by entry,
  in order of minimum degree.
- *Bordered* ones are sparse but for one dense row over the core. The link rows of power control are such.
- The *core* is dense, and its upper triangle is used.

Bands meet only in the budgets and the users' rates, so the core is a block-arrow matrix: a diagonal block for
each band, and then the arrow's *tip*, which all bands share. A dense row holds only its own band's columns
and the tip's, which makes time and memory linear in the bands.
"""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, combinations
from typing import NamedTuple

import numpy as np

from torchpct._kernels.runtime.simd import padded

BLOCK = 4  # dense rows that are eliminated together
_MAX_SPARSE_DEGREE = 6


class BlockArrow(NamedTuple):
    """The unknowns that have dense entries. They come first, in this order, and keep their order.

    Attributes:
        bands, block: the number of bands, and of core unknowns in each.
        tip: the number of core unknowns that all bands share.
        bordered: the band of each bordered unknown.
    """

    bands: int
    block: int
    tip: int = 0
    bordered: Sequence[int] = ()


class KktPattern(NamedTuple):
    """Where each entry of the KKT matrix is stored, and the steps of its factorisation.

    The dense rows come first, those of the core and then those of the bordered unknowns, and then the sparse
    entries.

    Attributes:
        core, dense: the numbers of core unknowns and of dense rows, both padded.
        span, width: the columns of a band's block, and of a dense row. A single band's block includes the
            tip.
        shift: for each dense row, the position of its first column. The tip's rows have the last band's.
        sign: of each pivot: 1 for a row's multiplier, −1 for a variable, 0 for padding.
        diagonal: where each unknown's diagonal entry is.
        sparse: the sparse and bordered unknowns, in the order of elimination.
        first: the i-th of them has the sparse entries from first[i] up to first[i + 1].
        neighbour: the other unknown of each of those entries, counted from first[0].
        target: the entry that each product of two of them updates, in the order of elimination.
        tasks: [n, 2], the first of `BLOCK` rows of the core to update, and whether to eliminate them then.
        first_source, source: task i subtracts the dense rows source[first_source[i] : first_source[i + 1]].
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


def unsigned(values: Iterable[int | Sequence[int]]) -> np.ndarray:
    """An array of unsigned indices, which Numba need not check for counting from the end."""
    return np.array(list(values), np.uint32)


class Ordering:
    """The symbolic factorisation of a symmetric quasi-definite matrix.

    Args:
        signs: of each unknown's pivot.
        edges: the pairs of unknowns that have a sparse off-diagonal entry.
        arrow: the unknowns that have dense entries.

    Attributes:
        position: the place of each of those unknowns in the ordered matrix.
        pattern: the result, for `ldl.py`.
    """

    def __init__(self, signs: Sequence[int], edges: Iterable[tuple[int, int]], arrow: BlockArrow) -> None:
        neighbours: list[set[int]] = [set() for _ in signs]
        for a, b in edges:
            neighbours[a].add(b)
            neighbours[b].add(a)
        blocks = [range(band * arrow.block, (band + 1) * arrow.block) for band in range(arrow.bands)]
        fixed = blocks[-1].stop + arrow.tip
        bordered = range(fixed, fixed + len(arrow.bordered))
        free = range(bordered.stop, len(signs))
        bands = _bands(neighbours, arrow, bordered, free)
        # Multipliers go first, so that each variable has a pivot by the time that it is eliminated.
        sparse_nodes = [
            node
            for sign in (1, -1)
            for node in _minimum_degree(neighbours, [n for n in free if signs[n] == sign], bands)
        ]
        for node in bordered:
            _eliminate(neighbours, node)
        tip = [
            *range(blocks[-1].stop, fixed),
            *sorted(set(free) - set(sparse_nodes), key=lambda n: (-signs[n], n)),
        ]
        span = padded(arrow.block + len(tip) if arrow.bands == 1 else arrow.block)
        tip_start = arrow.block if arrow.bands == 1 else arrow.bands * span
        self._core = padded(tip_start + len(tip))
        self._dense = self._core + padded(len(bordered))
        self._span, self._last = span, (arrow.bands - 1) * span
        self._width = self._core - self._last
        groups: list[tuple[Sequence[int], int]] = [(nodes, band * span) for band, nodes in enumerate(blocks)]
        groups += [(tip, tip_start), (bordered, self._core), (sparse_nodes, self._dense)]
        self.position = at = {node: start + n for nodes, start in groups for n, node in enumerate(nodes)}

        size, sparse = self._dense + len(sparse_nodes), [*sparse_nodes, *bordered]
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
        self.pattern = KktPattern(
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
        """Yield the `KktPattern.tasks`, each with its source rows.

        Each band's block comes first, then its update of the tip while it is in the cache, and last the tip.
        `reaching` lists the bordered rows that update each (band, first row of a task).
        """
        tip = range(bands * self._span, self._core)
        for band in range(bands + 1):
            own = range(band * self._span, (band + 1) * self._span) if band < bands else tip
            rows = [row for row in own if sign[row]]
            for top in [*own[::BLOCK], *(tip[::BLOCK] if band < bands else ())]:
                if sign[top]:
                    yield (top, top in own), [*reaching.get((band, top), ()), *rows[: top - own.start]]


def _bands(neighbours: list[set[int]], arrow: BlockArrow, bordered: range, free: range) -> dict[int, int]:
    """The band of each unknown that belongs to just one of several bands, as a link's rate does."""
    if arrow.bands == 1:
        return {}
    bands = {node: node // arrow.block for node in range(arrow.bands * arrow.block)}
    bands |= zip(bordered, arrow.bordered, strict=True)
    touched = ((node, {bands[other] for other in neighbours[node] if other in bands}) for node in free)
    return bands | {node: found.pop() for node, found in touched if len(found) == 1}


def _eliminate(neighbours: list[set[int]], node: int) -> None:
    """Take a node out of the graph, and add the fill-in between its neighbours. It keeps its own list."""
    for a, b in combinations(neighbours[node], 2):
        neighbours[a].add(b)
        neighbours[b].add(a)
    for other in neighbours[node]:
        neighbours[other].remove(node)


def _minimum_degree(neighbours: list[set[int]], candidates: list[int], bands: dict[int, int]) -> list[int]:
    """Eliminate candidates in order of minimum degree, and return that order.

    It skips a candidate that has many neighbours or whose fill-in would join two bands. One that belongs to a
    band goes whatever its degree, or the tip would grow with the bands.
    """

    def degree(node: int) -> int:
        return min(len(neighbours[node]), _MAX_SPARSE_DEGREE) if node in bands else len(neighbours[node])

    waiting, order = set(candidates), []
    queue = sorted((degree(node), node) for node in candidates)
    while queue and queue[0][0] <= _MAX_SPARSE_DEGREE:
        count, node = heapq.heappop(queue)
        if node not in waiting or count != degree(node):
            continue
        if len({bands[other] for other in neighbours[node] if other in bands}) <= 1:
            waiting.remove(node)
            order.append(node)
            _eliminate(neighbours, node)
            for other in neighbours[node]:
                if other in waiting and degree(other) <= _MAX_SPARSE_DEGREE:
                    heapq.heappush(queue, (degree(other), other))
    return order
