"""Run the instructions of `codes.py` on one sample's rows, which lie in the array `m`."""

from typing import Any

import numpy as np

from torchpct._kernels.duality import codes
from torchpct._kernels.duality.correcting import Layout, correct
from torchpct._kernels.duality.lanes import (
    WIDTH,
    exp,
    fill,
    fma,
    get,
    if_less,
    largest,
    load,
    log,
    places,
    put,
    sqrt,
    store,
    summed,
)
from torchpct._kernels.runtime.jit import kernel

_ZERO = np.float32(0)


@kernel
def run(
    m: np.ndarray, program: np.ndarray, at: Layout, sources: np.ndarray, beams: np.ndarray, layer: Any
) -> None:
    """`sources` and `layer` are for the controller, and `beams` [M, 2, link] for the antennas' powers."""
    for line in range(len(program)):
        code, n, out, size = program[line, 0], program[line, 1], program[line, 2], program[line, 3]
        a, i, b, j = program[line, 4], program[line, 5], program[line, 6], program[line, 7]
        if code == codes.MULTIPLY:
            for k in range(0, n, WIDTH):
                store(load(m, a + k * i) * load(m, b + k * j), m, out + k)
        elif code == codes.ADD:
            for k in range(0, n, WIDTH):
                store(load(m, a + k * i) + load(m, b + k * j), m, out + k)
        elif code == codes.SUBTRACT:
            for k in range(0, n, WIDTH):
                store(load(m, a + k * i) - load(m, b + k * j), m, out + k)
        elif code == codes.DIVIDE:
            for k in range(0, n, WIDTH):
                store(load(m, a + k * i) / load(m, b + k * j), m, out + k)
        elif code == codes.MINIMUM:
            for k in range(0, n, WIDTH):
                x, y = load(m, a + k * i), load(m, b + k * j)
                store(if_less(y, x, y, x), m, out + k)
        elif code == codes.MAXIMUM:
            for k in range(0, n, WIDTH):
                x, y = load(m, a + k * i), load(m, b + k * j)
                store(if_less(x, y, y, x), m, out + k)
        elif code == codes.LESS:
            for k in range(0, n, WIDTH):
                store(if_less(load(m, a + k * i), load(m, b + k * j), 1.0, 0.0), m, out + k)
        elif code == codes.EXP:
            for k in range(0, n, WIDTH):
                store(exp(load(m, a + k)), m, out + k)
        elif code == codes.LOG:
            for k in range(0, n, WIDTH):
                store(log(load(m, a + k)), m, out + k)
        elif code == codes.LOG1P:
            for k in range(0, n, WIDTH):
                x = load(m, a + k)
                y = x + 1.0
                store(log(y) + (x - (y - 1.0)) / y, m, out + k)  # with what the sum rounded away
        elif code == codes.SIGMOID:
            for k in range(0, n, WIDTH):
                store(1.0 / (exp(0.0 - load(m, a + k)) + 1.0), m, out + k)
        elif code == codes.SQRT:
            for k in range(0, n, WIDTH):
                store(sqrt(load(m, a + k)), m, out + k)
        elif code == codes.COPY:
            for k in range(0, n, WIDTH):
                store(load(m, a + k * i), m, out + k)
        elif code == codes.CORRECT:
            correct(m, at, sources, layer)
        else:
            if code >= codes.ARRIVING:
                _through(m, at, at.cross if code == codes.ARRIVING else at.back, a, out)
            elif code == codes.RADIATED:
                _radiated(m, beams, n, out, size, a, b)
            elif code == codes.PIECE:
                _piece(m, n, out, size, a, b, program[line, 8], program[line, 10], program[line, 12])
            elif code == codes.RANK:
                _rank(m, n, out, a, b)
            elif code >= codes.TOTAL:
                _by_part(m, code, n, out, size, a, b, j)
            else:
                _reduce(m, code, n, out, a)
            if size == 1:  # one number fills its lanes
                store(fill(get(m, out)), m, out)


@kernel
def _reduce(m: np.ndarray, code: int, n: int, out: int, row: int) -> None:
    neutral = lanes = fill(_ZERO if code == codes.SUM else get(m, row))
    for k in range(0, n, WIDTH):
        x = if_less(places(), n - k, load(m, row + k), neutral)
        lanes = lanes + x if code == codes.SUM else if_less(lanes, x, x, lanes)
    store(summed(lanes) if code == codes.SUM else largest(lanes), m, out)


@kernel
def _by_part(
    m: np.ndarray, code: int, n: int, out: int, size: int, index: int, values: int, step: int
) -> None:
    if code == codes.SPREAD:
        for k in range(n):
            put(get(m, values + step * int(get(m, index + k))), m, out + k)
        return
    for k in range(0, size, WIDTH):
        store(fill(0.0), m, out + k)
    # Neighbours are mostly of one part, whose result then stays in a register.
    place, result = out, _ZERO
    for k in range(n):
        wanted, x = out + int(get(m, index + k)), get(m, values + k * step)
        if wanted != place:
            put(result, m, place)
            place, result = wanted, get(m, wanted)
        result = result + x if code == codes.TOTAL else max(result, x)
    put(result, m, place)


@kernel
def _rank(m: np.ndarray, n: int, out: int, index: int, values: int) -> None:
    for k in range(0, n, WIDTH):
        own, parts, here, before = load(m, values + k), load(m, index + k), places() + k, fill(0.0)
        for other in range(n):
            x, apart = get(m, values + other), parts - get(m, index + other)
            earlier = if_less(x, own, 1.0, if_less(own, x, 0.0, if_less(other, here, 1.0, 0.0)))
            before = before + if_less(apart * apart, 0.5, earlier, 0.0)
        store(before, m, out + k)


@kernel
def _piece(
    m: np.ndarray, n: int, out: int, size: int, index: int, low: int, high: int, slope: int, goal: int
) -> None:
    for part in range(size):
        below, above = np.float32(-np.inf), np.float32(np.inf)
        for end in range(2 * n):
            level = get(m, (low if end % 2 else high) + end // 2)
            if get(m, index + end // 2) == part and below < level < above:
                filled = _ZERO
                for k in range(n):
                    if get(m, index + k) == part:
                        least = get(m, low + k)
                        filled += get(m, slope + k) * (min(max(level, least), get(m, high + k)) - least)
                below, above = (level, above) if filled <= get(m, goal + part) else (below, level)
        put((below + above) / 2 if np.isfinite(below + above) else 0.0, m, out + part)


@kernel
def _through(m: np.ndarray, at: Layout, gains: int, row: int, out: int) -> None:
    """A row times the gains of each band."""
    links, pitch = at.links, at.pitch
    for first in range(0, at.bands * links, links):
        for k in range(0, links, WIDTH):
            even, odd, column = fill(0.0), fill(0.0), gains + first * pitch + k
            for j in range(0, links - 1, 2):
                even = fma(load(m, column + j * pitch), get(m, row + first + j), even)
                odd = fma(load(m, column + (j + 1) * pitch), get(m, row + first + j + 1), odd)
            if links % 2:
                even = fma(load(m, column + (links - 1) * pitch), get(m, row + first + links - 1), even)
            store(even + odd, m, out + first + k)


@kernel
def _radiated(
    m: np.ndarray, beams: np.ndarray, n: int, out: int, size: int, serving: int, powers: int
) -> None:
    for k in range(0, size, WIDTH):
        store(fill(0.0), m, out + k)
    for antenna in range(len(beams)):
        for k in range(n):
            place = out + int(get(m, serving + k)) * len(beams) + antenna
            x, y = get(beams, antenna, 0, k), get(beams, antenna, 1, k)
            put(get(m, place) + get(m, powers + k) * (x * x + y * y), m, place)
