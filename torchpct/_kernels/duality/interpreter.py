"""Runs the instructions of `opcodes.py` on the rows of one sample.

`network/system.py` defines the sizes in the shapes.
"""

from typing import Any

import numpy as np

from torchpct._kernels.duality import opcodes
from torchpct._kernels.duality.controller_kernel import Layout, run_controller
from torchpct._kernels.runtime.jit import kernel
from torchpct._kernels.runtime.simd import (
    WIDTH,
    fill32,
    fma,
    get,
    if_less,
    largest,
    load,
    put,
    sqrt,
    store,
    summed,
)
from torchpct._kernels.runtime.simd32 import exp, lane_numbers, log

_ZERO = np.float32(0)


@kernel
def run(
    mem: np.ndarray, program: np.ndarray, layout: Layout, features: np.ndarray, beams: np.ndarray, layer: Any
) -> None:
    """Execute a `program` [instruction, word].

    `features` and `layer` are for the controller, and `beams` [M, 2, link] for the antennas' powers. Below,
    the operands have the length `n`, and the first two have the addresses `a`, `b` and the steps `i`, `j`.
    """
    for line in range(len(program)):
        code, n, out, size = program[line, 0], program[line, 1], program[line, 2], program[line, 3]
        a, i, b, j = program[line, 4], program[line, 5], program[line, 6], program[line, 7]
        if code == opcodes.MULTIPLY:
            for k in range(0, n, WIDTH):
                store(load(mem, a + k * i) * load(mem, b + k * j), mem, out + k)
        elif code == opcodes.ADD:
            for k in range(0, n, WIDTH):
                store(load(mem, a + k * i) + load(mem, b + k * j), mem, out + k)
        elif code == opcodes.SUBTRACT:
            for k in range(0, n, WIDTH):
                store(load(mem, a + k * i) - load(mem, b + k * j), mem, out + k)
        elif code == opcodes.DIVIDE:
            for k in range(0, n, WIDTH):
                store(load(mem, a + k * i) / load(mem, b + k * j), mem, out + k)
        elif code == opcodes.MINIMUM:
            for k in range(0, n, WIDTH):
                x, y = load(mem, a + k * i), load(mem, b + k * j)
                store(if_less(y, x, y, x), mem, out + k)
        elif code == opcodes.MAXIMUM:
            for k in range(0, n, WIDTH):
                x, y = load(mem, a + k * i), load(mem, b + k * j)
                store(if_less(x, y, y, x), mem, out + k)
        elif code == opcodes.LESS:
            for k in range(0, n, WIDTH):
                store(if_less(load(mem, a + k * i), load(mem, b + k * j), 1.0, 0.0), mem, out + k)
        elif code == opcodes.EXP:
            for k in range(0, n, WIDTH):
                store(exp(load(mem, a + k)), mem, out + k)
        elif code == opcodes.LOG:
            for k in range(0, n, WIDTH):
                store(log(load(mem, a + k)), mem, out + k)
        elif code == opcodes.LOG1P:
            for k in range(0, n, WIDTH):
                x = load(mem, a + k)
                y = x + 1.0
                store(log(y) + (x - (y - 1.0)) / y, mem, out + k)  # with what the sum rounded away
        elif code == opcodes.SIGMOID:
            for k in range(0, n, WIDTH):
                store(1.0 / (exp(0.0 - load(mem, a + k)) + 1.0), mem, out + k)
        elif code == opcodes.SQRT:
            for k in range(0, n, WIDTH):
                store(sqrt(load(mem, a + k)), mem, out + k)
        elif code == opcodes.COPY:
            for k in range(0, n, WIDTH):
                store(load(mem, a + k * i), mem, out + k)
        elif code == opcodes.CONTROLLER:
            run_controller(mem, layout, features, layer)
        else:
            if code >= opcodes.INTERFERENCE:
                _times_gains(
                    mem,
                    layout,
                    layout.cross if code == opcodes.INTERFERENCE else layout.cross_transposed,
                    a,
                    out,
                )
            elif code == opcodes.ANTENNA_POWERS:
                _antenna_powers(mem, beams, n, out, size, a, b)
            elif code == opcodes.FIND_LEVEL:
                _find_level(mem, n, out, size, a, b, program[line, 8], program[line, 10], program[line, 12])
            elif code == opcodes.RANK:
                _rank(mem, n, out, a, b)
            elif code >= opcodes.TOTAL:
                _by_part(mem, code, n, out, size, a, b, j)
            else:
                _reduce(mem, code, n, out, a)
            if size == 1:  # one number fills its lanes
                store(fill32(get(mem, out)), mem, out)


@kernel
def _reduce(mem: np.ndarray, code: int, n: int, out: int, row: int) -> None:
    """The sum or the maximum of a row with n entries."""
    neutral = lanes = fill32(_ZERO if code == opcodes.SUM else get(mem, row))
    for k in range(0, n, WIDTH):
        x = if_less(lane_numbers(), n - k, load(mem, row + k), neutral)
        lanes = lanes + x if code == opcodes.SUM else if_less(lanes, x, x, lanes)
    store(summed(lanes) if code == opcodes.SUM else largest(lanes), mem, out)


@kernel
def _by_part(
    mem: np.ndarray, code: int, n: int, out: int, size: int, index: int, values: int, step: int
) -> None:
    """`Partition.spread`, `total` or `largest`, as the opcode says."""
    if code == opcodes.SPREAD:
        for k in range(n):
            put(get(mem, values + step * int(get(mem, index + k))), mem, out + k)
        return
    for k in range(0, size, WIDTH):
        store(fill32(0.0), mem, out + k)
    # Neighbours are mostly of one part, whose result then stays in a register.
    place, result = out, _ZERO
    for k in range(n):
        target, x = out + int(get(mem, index + k)), get(mem, values + k * step)
        if target != place:
            put(result, mem, place)
            place, result = target, get(mem, target)
        result = result + x if code == opcodes.TOTAL else max(result, x)
    put(result, mem, place)


@kernel
def _rank(mem: np.ndarray, n: int, out: int, index: int, values: int) -> None:
    """`Partition.rank`."""
    for k in range(0, n, WIDTH):
        own, parts, here, before = (
            load(mem, values + k),
            load(mem, index + k),
            lane_numbers() + k,
            fill32(0.0),
        )
        for other in range(n):
            x, part_difference = get(mem, values + other), parts - get(mem, index + other)
            earlier = if_less(x, own, 1.0, if_less(own, x, 0.0, if_less(other, here, 1.0, 0.0)))
            before = before + if_less(part_difference * part_difference, 0.5, earlier, 0.0)
        store(before, mem, out + k)


@kernel
def _find_level(
    mem: np.ndarray, n: int, out: int, size: int, index: int, low: int, high: int, slope: int, goal: int
) -> None:
    """`Partition.find_level`. Only breakpoints inside the bracket so far are tried.

    The result is the middle of the last bracket, or 0 if that is unbounded.
    """
    for part in range(size):
        below, above = np.float32(-np.inf), np.float32(np.inf)
        for end in range(2 * n):
            level = get(mem, (low if end % 2 else high) + end // 2)
            if get(mem, index + end // 2) == part and below < level < above:
                filled = _ZERO
                for k in range(n):
                    if get(mem, index + k) == part:
                        least = get(mem, low + k)
                        filled += get(mem, slope + k) * (min(max(level, least), get(mem, high + k)) - least)
                below, above = (level, above) if filled <= get(mem, goal + part) else (below, level)
        put((below + above) / 2 if np.isfinite(below + above) else 0.0, mem, out + part)


@kernel
def _times_gains(mem: np.ndarray, layout: Layout, gains: int, row: int, out: int) -> None:
    """out_l = Σ_j row_j gains_jl, within each band."""
    links, pitch = layout.links, layout.pitch
    for first in range(0, layout.bands * links, links):
        for k in range(0, links, WIDTH):
            even, odd, column = fill32(0.0), fill32(0.0), gains + first * pitch + k
            for j in range(0, links - 1, 2):
                even = fma(load(mem, column + j * pitch), get(mem, row + first + j), even)
                odd = fma(load(mem, column + (j + 1) * pitch), get(mem, row + first + j + 1), odd)
            if links % 2:
                even = fma(load(mem, column + (links - 1) * pitch), get(mem, row + first + links - 1), even)
            store(even + odd, mem, out + first + k)


@kernel
def _antenna_powers(
    mem: np.ndarray, beams: np.ndarray, n: int, out: int, size: int, serving: int, powers: int
) -> None:
    """`LinkGains.antenna_powers`."""
    for k in range(0, size, WIDTH):
        store(fill32(0.0), mem, out + k)
    for antenna in range(len(beams)):
        for k in range(n):
            place = out + int(get(mem, serving + k)) * len(beams) + antenna
            x, y = get(beams, antenna, 0, k), get(beams, antenna, 1, k)
            put(get(mem, place) + get(mem, powers + k) * (x * x + y * y), mem, place)
