"""The twin of `controller.py`. Everything lies in one array `m`, and a matrix is an address and a stride."""

from typing import Any, NamedTuple

import numpy as np

from torchpct._kernels.duality.constants import DISTINCT_LAYERS, OUTPUTS
from torchpct._kernels.duality.lanes import (
    WIDTH,
    exp,
    fill,
    fma,
    get,
    if_less,
    load,
    places,
    put,
    sqrt,
    store,
    summed,
    transpose,
)
from torchpct._kernels.runtime.jit import inline, kernel


class Layout(NamedTuple):
    """Sizes and addresses. Rows of links are `stride` apart, and rows of gains `pitch` apart.

    Attributes:
        cross, back: the gains that disturb, [band, from, to] and [band, to, from].
        first, second, third: the controller's matrices by column, each followed by its biases.
        inputs: the features, then the memory.
        hidden: the state, then its averages.
        spare: room for sixteen more rows than the width.
        neighbours, level, powers, down_floor, uplink, up_floor: the rows of the `Coupling`.
    """

    bands: int
    links: int
    stride: int
    pitch: int
    cross: int
    back: int
    features: int
    width: int
    first: int
    second: int
    third: int
    inputs: int
    hidden: int
    spare: int
    outputs: int
    cells: int
    neighbours: int
    level: int
    powers: int
    down_floor: int
    uplink: int
    up_floor: int


@kernel
def correct(m: np.ndarray, at: Layout, sources: np.ndarray, layer: int) -> None:
    """Fill the outputs from the features, whose addresses and steps are the `sources`."""
    count, stride, width, quarter = at.bands * at.links, at.stride, at.width, at.width // 4
    memory, context, span = at.inputs + at.features * stride, at.hidden + width * stride, at.features + width
    for feature in range(at.features):
        source, step = sources[feature, 0], sources[feature, 1]
        for j in range(0, count, WIDTH):
            x = load(m, source + j * step)
            store(x / sqrt(if_less(x, 0.0, 0.0 - x, x) + 0.2), m, at.inputs + feature * stride + j)
    known = span if layer else at.features
    layer = min(layer, DISTINCT_LAYERS - 1)
    _product(m, at.hidden, stride, at.first, width, at.inputs, stride, width, known, count)
    for row in range(width):
        bias = get(m, at.first + width * span + layer * width + row)
        for j in range(at.hidden + row * stride, at.hidden + row * stride + count, WIDTH):
            store(_silu(load(m, j) + bias), m, j)

    _pool(m, at, context, quarter)
    for row in range(quarter, 2 * quarter):
        mean = fill(0.0)
        for j in range(0, count, WIDTH):
            term = load(m, at.hidden + row * stride + j) * load(m, at.level + j)
            mean = mean + if_less(places(), count - j, term, 0.0)
        for j in range(0, count, WIDTH):
            store(summed(mean), m, context + row * stride + j)
    _pass(m, at, 2 * quarter, at.cross, at.powers, at.down_floor)
    _pass(m, at, 3 * quarter, at.back, at.uplink, at.up_floor)

    _product(m, at.spare, stride, at.second, width, at.hidden, stride, width, 2 * width, count)
    for j in range(0, count, WIDTH):
        squares = fill(0.0)
        for row in range(width):
            place = row * stride + j
            x = load(m, at.spare + place) + get(m, at.second + 2 * width * width + row)
            x = load(m, at.hidden + place) + _silu(x)
            squares = fma(x, x, squares)
            store(x, m, memory + place)
        scale = 1.0 / sqrt(squares / width + 1.0)
        for row in range(width):
            store(load(m, memory + row * stride + j) * scale, m, memory + row * stride + j)
    _product(m, at.outputs, stride, at.third, OUTPUTS, memory, stride, OUTPUTS, width, count)
    for row in range(OUTPUTS):
        bias = get(m, at.third + OUTPUTS * (width + layer) + row)
        for j in range(at.outputs + row * stride, at.outputs + row * stride + count, WIDTH):
            store(fma(load(m, j), 0.5, bias), m, j)


@inline
def _silu(x: Any) -> Any:
    return x / (exp(0.0 - x) + 1.0)


@kernel
def _pool(m: np.ndarray, at: Layout, context: int, rows: int) -> None:
    """Means over each cell. Eight rows go at once, and the sums take the lanes' places in `spare`."""
    count = at.bands * at.links
    for first in range(0, rows, WIDTH):
        for cell in range(2 * at.cells):
            store(fill(0.0), m, at.spare + cell * WIDTH)
        for j in range(count):
            sums = at.spare + 2 * WIDTH * int(get(m, at.neighbours + j))
            put(get(m, sums + WIDTH) + np.float32(1), m, sums + WIDTH)
            for row in range(min(WIDTH, rows - first)):
                put(get(m, sums + row) + get(m, at.hidden + (first + row) * at.stride + j), m, sums + row)
        for sums in range(at.spare, at.spare + 2 * WIDTH * at.cells, 2 * WIDTH):
            store(load(m, sums) / get(m, sums + WIDTH), m, sums)
        for j in range(count):
            sums = at.spare + 2 * WIDTH * int(get(m, at.neighbours + j))
            for row in range(min(WIDTH, rows - first)):
                put(get(m, sums + row), m, context + (first + row) * at.stride + j)


@kernel
def _pass(m: np.ndarray, at: Layout, first: int, gains: int, weights: int, floor: int) -> None:
    """A quarter of the state, averaged over the links that each one hears through these gains."""
    count, stride, rows, links = at.bands * at.links, at.stride, at.width // 4, at.links
    source, target = at.hidden + first * stride, at.hidden + (at.width + first) * stride
    for row in range(rows):
        for j in range(0, count, WIDTH):
            store(load(m, source + row * stride + j) * load(m, weights + j), m, at.spare + row * stride + j)
    height = (rows + WIDTH - 1) // WIDTH * WIDTH
    columns = at.spare + height * stride
    for row in range(0, rows, WIDTH):
        for j in range(0, count, WIDTH):
            transpose(m, at.spare + row * stride + j, stride, columns + j * height + row, height)
    for j in range(0, count, links):
        left, right = columns + j * height, gains + j * at.pitch
        _product(m, target + j, stride, left, height, right, at.pitch, rows, links, links)
    for j in range(0, count, WIDTH):
        scale = 1.0 / load(m, floor + j)
        for row in range(rows):
            store(load(m, target + row * stride + j) * scale, m, target + row * stride + j)


@kernel
def _product(
    m: np.ndarray,
    out: int,
    out_stride: int,
    left: int,
    left_stride: int,
    right: int,
    right_stride: int,
    rows: int,
    inner: int,
    columns: int,
) -> None:
    """out = left · right, with `left` by column. It writes whole blocks of eight rows and columns."""
    for row in range(0, rows, 8):
        for j in range(0, columns, WIDTH):
            a = b = c = d = e = f = g = h = fill(0.0)
            for i in range(inner):
                x, w = load(m, right + i * right_stride + j), left + i * left_stride + row
                a, b = fma(x, get(m, w), a), fma(x, get(m, w + 1), b)
                c, d = fma(x, get(m, w + 2), c), fma(x, get(m, w + 3), d)
                e, f = fma(x, get(m, w + 4), e), fma(x, get(m, w + 5), f)
                g, h = fma(x, get(m, w + 6), g), fma(x, get(m, w + 7), h)
            place = out + row * out_stride + j
            store(a, m, place)
            store(b, m, place + out_stride)
            store(c, m, place + 2 * out_stride)
            store(d, m, place + 3 * out_stride)
            store(e, m, place + 4 * out_stride)
            store(f, m, place + 5 * out_stride)
            store(g, m, place + 6 * out_stride)
            store(h, m, place + 7 * out_stride)
