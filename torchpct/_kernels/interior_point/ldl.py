"""The LDLᵀ factorisation of the KKT matrix, in the order and storage of `ordering.py`.

The matrix is quasi-definite, so the sign of each pivot is known and no pivoting is needed. A *block* here is
`BLOCK` consecutive rows of the dense core, known by its `top` row.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from torchpct._kernels.interior_point.ordering import BLOCK, KktPattern
from torchpct._kernels.runtime.jit import inline, kernel, paste
from torchpct._kernels.runtime.simd import WIDTH, aligned, fill, fma, get, load, put, store, total
from torchpct._kernels.runtime.structs import fields

# The matrix is singular to working precision near the solution, so pivots are kept above the rounding.
_MIN_PIVOT = 1e-15
_ABOVE_DIAGONAL = np.triu(np.ones((WIDTH, WIDTH)), 1)


class KktMatrix(NamedTuple):
    """The KKT matrix, and after `factorise` its factors.

    Attributes:
        pattern: where each entry is stored.
        entries: the matrix, and then DLᵀ without the corners of the blocks.
        dense: [pattern.dense, pattern.width], a view of the dense rows of `entries`.
        inverse: [unknowns], the diagonal of D⁻¹.
        magnitude: [unknowns], an estimate of each pivot's rounding scale: the absolute values of its diagonal
            entry and of its updates through sparse entries. Updates from dense rows are not counted.
        scaled: scratch for the entries of −L that update one block.
        corners: [blocks, BLOCK, BLOCK], L on the diagonal of each block, which `dense` leaves out.
    """

    pattern: KktPattern
    entries: np.ndarray
    dense: np.ndarray
    inverse: np.ndarray
    magnitude: np.ndarray
    scaled: np.ndarray
    corners: np.ndarray

    @classmethod
    def allocate(cls, pattern: KktPattern) -> Self:
        entries, unknowns = aligned(int(pattern.first[-1]) + WIDTH), len(pattern.sign)
        dense = entries[: pattern.dense * pattern.width].reshape(pattern.dense, pattern.width)
        scaled = aligned(int(np.diff(pattern.first_source).max()), WIDTH)
        corners = aligned(pattern.core // BLOCK, BLOCK, BLOCK)
        return cls(pattern, entries, dense, aligned(unknowns), aligned(unknowns), scaled, corners)


@inline
def clear(kkt: KktMatrix) -> None:
    """Set the matrix to 0."""
    for entry in range(0, kkt.pattern.first[-1], WIDTH):
        store(fill(0.0), kkt.entries, entry)


@inline
def _inverse_pivot(pivot: float, magnitude: float, sign: float) -> float:
    """1 / pivot, with the pivot forced to its known `sign` and kept above the rounding of its `magnitude`."""
    return sign / max(abs(pivot), _MIN_PIVOT * magnitude, 1e-300)


@kernel
def factorise(kkt: KktMatrix) -> None:
    """Replace the matrix with its factors LDLᵀ."""
    pattern, entries, dense, inverse, magnitude, _, _ = fields(kkt)
    first, update = pattern.first, 0
    for node in range(len(magnitude)):
        magnitude[node] = abs(entries[pattern.diagonal[node]])

    # The sparse and bordered unknowns are eliminated one by one.
    for index in range(len(pattern.sparse)):
        node, end = pattern.sparse[index], first[index + 1]
        inverse[node] = _inverse_pivot(entries[pattern.diagonal[node]], magnitude[node], pattern.sign[node])
        for entry in range(first[index], end):
            neighbour, factor = pattern.neighbour[entry - first[0]], get(entries, entry) * inverse[node]
            magnitude[neighbour] += abs(factor * get(entries, entry))
            for other in range(entry, end):
                entries[pattern.target[update]] -= factor * get(entries, other)
                update += 1
            for column in range(0, pattern.width if node < pattern.dense else 0, WIDTH):
                border = fma(-factor, load(dense, node, column), load(dense, neighbour, column))
                store(border, dense, neighbour, column)

    # The dense core is factorised left-looking, `BLOCK` rows at a time.
    for task in range(len(pattern.tasks)):
        top = pattern.tasks[task, 0]
        _update_block(kkt, top, pattern.source[pattern.first_source[task] : pattern.first_source[task + 1]])
        if pattern.tasks[task, 1]:
            _eliminate_block(kkt, top)


@inline
def _load_block(dense: np.ndarray, top: int, column: int) -> Any:
    """One group of columns of a block's four rows."""
    a, b = load(dense, top, column), load(dense, top + 1, column)
    return a, b, load(dense, top + 2, column), load(dense, top + 3, column)


@inline
def _store_block(block: Any, dense: np.ndarray, top: int, column: int) -> None:
    """The inverse of `_load_block`."""
    store(block[0], dense, top, column)
    store(block[1], dense, top + 1, column)
    store(block[2], dense, top + 2, column)
    store(block[3], dense, top + 3, column)


@inline
def _multiply_add(block: Any, factors: Any, lanes: Any) -> Any:
    """block[i] + factors[i] · lanes, for each of a block's four rows."""
    a, b = fma(factors[0], lanes, block[0]), fma(factors[1], lanes, block[1])
    return a, b, fma(factors[2], lanes, block[2]), fma(factors[3], lanes, block[3])


@paste
def _update_block(kkt: KktMatrix, top: int, sources: np.ndarray) -> None:
    """Subtract from a block what the eliminated rows `sources` contribute, with sums kept in registers."""
    pattern, dense, scaled, left = kkt.pattern, kkt.dense, kkt.scaled, top - kkt.pattern.shift[top]
    group, lane = left & -WIDTH, left & (WIDTH - 1)
    for n in range(len(sources)):
        store(load(dense, sources[n], group) * -kkt.inverse[sources[n]], scaled, n, 0)
    for column in range(group, pattern.width, WIDTH):
        block = _load_block(dense, top, column)
        for n in range(len(sources)):
            row = scaled[n]
            factors = get(row, lane), get(row, lane + 1), get(row, lane + 2), get(row, lane + 3)
            block = _multiply_add(block, factors, load(dense, sources[n], column))
        _store_block(block, dense, top, column)


@paste
def _eliminate_block(kkt: KktMatrix, top: int) -> None:
    """Factorise the block's corner on the diagonal, move its L to `corners`, and apply L⁻¹ to the block.

    It then zeroes the corner in `dense`, and the columns before it in the same group.
    """
    pattern, _, dense, inverse, magnitude, _, corners = fields(kkt)
    corner, left = corners[top // BLOCK], top - pattern.shift[top]
    for i in range(BLOCK):
        row = top + i
        inverse[row] = _inverse_pivot(get(dense, row, left + i), magnitude[row], pattern.sign[row])
        for j in range(i + 1, BLOCK):
            factor = corner[j, i] = get(dense, row, left + j) * inverse[row]
            for column in range(left + j, left + BLOCK):
                put(get(dense, top + j, column) - factor * get(dense, row, column), dense, top + j, column)
    mask = load(_ABOVE_DIAGONAL, top % WIDTH + BLOCK - 1, 0)
    for column in range(left & -WIDTH, pattern.width, WIDTH):
        a, b, c, d = _load_block(dense, top, column)
        b = fma(-corner[1, 0], a, b)
        c = fma(-corner[2, 1], b, fma(-corner[2, 0], a, c))
        d = fma(-corner[3, 2], c, fma(-corner[3, 1], b, fma(-corner[3, 0], a, d)))
        _store_block((a * mask, b * mask, c * mask, d * mask), dense, top, column)
        mask = fill(1.0)


@kernel
def solve(kkt: KktMatrix, vector: np.ndarray) -> None:
    """Solve LDLᵀx = `vector` [unknowns] in place, after `factorise`."""
    pattern, entries, dense, inverse, _, _, corners = fields(kkt)
    first, neighbour = pattern.first, pattern.neighbour
    # Forward substitution: the sparse entries, the dense rows of the bordered unknowns, and the core.
    for index in range(len(pattern.sparse)):
        factor = vector[pattern.sparse[index]] * inverse[pattern.sparse[index]]
        for entry in range(first[index], first[index + 1]):
            vector[neighbour[entry - first[0]]] -= factor * get(entries, entry)
    for row in range(pattern.core, pattern.dense):
        factor = -vector[row] * inverse[row]
        for column in range(0, pattern.width, WIDTH):
            at = _position(pattern, row, column)
            store(fma(factor, load(dense, row, column), load(vector, at)), vector, at)
    for top in range(0, pattern.core, BLOCK):
        corner, own = corners[top // BLOCK], vector[top:]
        own[1] -= corner[1, 0] * own[0]
        own[2] -= corner[2, 0] * own[0] + corner[2, 1] * own[1]
        own[3] -= corner[3, 0] * own[0] + corner[3, 1] * own[1] + corner[3, 2] * own[2]
        _forward_block(kkt, top, vector)

    # Back substitution, in the opposite order.
    for top in range(pattern.core - BLOCK, -1, -BLOCK):
        corner, own, scale = corners[top // BLOCK], vector[top:], inverse[top:]
        _backward_block(kkt, top, vector)
        own[3] = own[3] * scale[3]
        own[2] = own[2] * scale[2] - corner[3, 2] * own[3]
        own[1] = own[1] * scale[1] - corner[3, 1] * own[3] - corner[2, 1] * own[2]
        own[0] = own[0] * scale[0] - corner[3, 0] * own[3] - corner[2, 0] * own[2] - corner[1, 0] * own[1]
    for row in range(pattern.core, pattern.dense):
        known = fill(0.0)
        for column in range(0, pattern.width, WIDTH):
            known = fma(load(dense, row, column), load(vector, _position(pattern, row, column)), known)
        vector[row] -= total(known)
    for index in range(len(pattern.sparse) - 1, -1, -1):
        node = pattern.sparse[index]
        rest = vector[node]
        for entry in range(first[index], first[index + 1]):
            rest -= get(entries, entry) * vector[neighbour[entry - first[0]]]
        vector[node] = rest * inverse[node]


@inline
def _position(pattern: KktPattern, row: int, column: int) -> int:
    """The KKT position of the unknown in a column of a dense row."""
    return column + (pattern.shift[row] if column < pattern.span else pattern.core - pattern.width)


@inline
def _forward_block(kkt: KktMatrix, top: int, vector: np.ndarray) -> None:
    """Forward substitution from a block of the core's rows into the later ones."""
    pattern, own, scale = kkt.pattern, vector[top:], kkt.inverse[top:]
    factors = own[0] * scale[0], own[1] * scale[1], own[2] * scale[2], own[3] * scale[3]
    for column in range((top - pattern.shift[top]) & -WIDTH, pattern.width, WIDTH):
        a, b, c, d = _load_block(kkt.dense, top, column)
        change = fma(factors[0], a, factors[1] * b) + fma(factors[2], c, factors[3] * d)
        at = _position(pattern, top, column)
        store(load(vector, at) - change, vector, at)


@inline
def _backward_block(kkt: KktMatrix, top: int, vector: np.ndarray) -> None:
    """Back substitution from the later rows of the core into a block of them."""
    pattern, known = kkt.pattern, (fill(0.0), fill(0.0), fill(0.0), fill(0.0))
    for column in range(pattern.width - WIDTH, ((top - pattern.shift[top]) & -WIDTH) - 1, -WIDTH):
        later = load(vector, _position(pattern, top, column))
        known = _multiply_add(known, _load_block(kkt.dense, top, column), later)
    own = vector[top:]
    own[0], own[1] = own[0] - total(known[0]), own[1] - total(known[1])
    own[2], own[3] = own[2] - total(known[2]), own[3] - total(known[3])
