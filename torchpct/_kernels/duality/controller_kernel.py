"""The forward pass of `learned/duality/controller.py`, whose `Controller` gives the equations.

A matrix is the address of its first row in `mem`, and the stride from one row to the next.
"""

from typing import Any, NamedTuple

import numpy as np

from torchpct._kernels.duality.constants import LAYER_BIASES, OUTPUTS
from torchpct._kernels.runtime.jit import inline, kernel
from torchpct._kernels.runtime.simd import WIDTH, fill32, fma, get, if_less, load, put, sqrt, store, summed
from torchpct._kernels.runtime.simd32 import exp, lane_numbers, transpose


class Layout(NamedTuple):
    """The sizes of a problem, and addresses in `mem`.

    Attributes:
        bands, links: F, and the links L in each band.
        stride, pitch: the distance between rows over all F·L links, and between rows of a matrix of gains.
        cross, cross_transposed: `LinkGains.cross`, as [band, from, to] and as [band, to, from].
        features, width, cells: the numbers of features, of hidden units and of cells.
        input_weights, mixing_weights, output_weights: the matrices [sense, recall], mix and act by column,
            each followed by its biases.
        inputs: a row for each feature, and then the memory m.
        hidden: the rows of h, and then those of its context c.
        scratch: at least width + 16 rows.
        outputs: the rows of the `Corrections`.
        neighbours, level_weights, powers, interference, dual_powers, dual_interference: the `Neighbourhood`.
    """

    bands: int
    links: int
    stride: int
    pitch: int
    cross: int
    cross_transposed: int
    features: int
    width: int
    input_weights: int
    mixing_weights: int
    output_weights: int
    inputs: int
    hidden: int
    scratch: int
    outputs: int
    cells: int
    neighbours: int
    level_weights: int
    powers: int
    interference: int
    dual_powers: int
    dual_interference: int


@kernel
def run_controller(mem: np.ndarray, layout: Layout, features: np.ndarray, layer: int) -> None:
    """Fill the outputs and update the memory. `features` [feature, 2] has each one's address and step."""
    count, stride, width = layout.bands * layout.links, layout.stride, layout.width
    inputs, hidden, scratch, outputs = layout.inputs, layout.hidden, layout.scratch, layout.outputs
    quarter, span = width // 4, layout.features + width
    memory, context = inputs + layout.features * stride, hidden + width * stride
    for feature in range(layout.features):
        source, step = features[feature, 0], features[feature, 1]
        for j in range(0, count, WIDTH):
            x = load(mem, source + j * step)
            store(x / sqrt(if_less(x, 0.0, 0.0 - x, x) + 0.2), mem, inputs + feature * stride + j)
    used_inputs = span if layer else layout.features  # the first layer has no memory
    layer = min(layer, LAYER_BIASES - 1)
    _matmul(mem, hidden, stride, layout.input_weights, width, inputs, stride, width, used_inputs, count)
    for row in range(width):
        bias = get(mem, layout.input_weights + width * span + layer * width + row)
        for j in range(hidden + row * stride, hidden + row * stride + count, WIDTH):
            store(_silu(load(mem, j) + bias), mem, j)

    _cell_means(mem, layout, context, quarter)
    for row in range(quarter, 2 * quarter):
        mean = fill32(0.0)
        for j in range(0, count, WIDTH):
            term = load(mem, hidden + row * stride + j) * load(mem, layout.level_weights + j)
            mean = mean + if_less(lane_numbers(), count - j, term, 0.0)
        for j in range(0, count, WIDTH):
            store(summed(mean), mem, context + row * stride + j)
    _through_gains(mem, layout, 2 * quarter, layout.cross, layout.powers, layout.interference)
    transposed = layout.cross_transposed
    _through_gains(mem, layout, 3 * quarter, transposed, layout.dual_powers, layout.dual_interference)

    _matmul(mem, scratch, stride, layout.mixing_weights, width, hidden, stride, width, 2 * width, count)
    for j in range(0, count, WIDTH):
        squares = fill32(0.0)
        for row in range(width):
            place = row * stride + j
            x = load(mem, scratch + place) + get(mem, layout.mixing_weights + 2 * width * width + row)
            x = load(mem, hidden + place) + _silu(x)
            squares = fma(x, x, squares)
            store(x, mem, memory + place)
        scale = 1.0 / sqrt(squares / width + 1.0)
        for row in range(width):
            store(load(mem, memory + row * stride + j) * scale, mem, memory + row * stride + j)
    _matmul(mem, outputs, stride, layout.output_weights, OUTPUTS, memory, stride, OUTPUTS, width, count)
    for row in range(OUTPUTS):
        bias = get(mem, layout.output_weights + OUTPUTS * (width + layer) + row)
        for j in range(outputs + row * stride, outputs + row * stride + count, WIDTH):
            store(fma(load(mem, j), 0.5, bias), mem, j)


@inline
def _silu(x: Any) -> Any:
    return x / (exp(0.0 - x) + 1.0)


@kernel
def _cell_means(mem: np.ndarray, layout: Layout, context: int, rows: int) -> None:
    """Write to `context` the mean over each link's cell of the first `rows` rows of h.

    Eight rows go at once. Each cell has two vectors in the scratch space, for its sums and its count.
    """
    count = layout.bands * layout.links
    for first in range(0, rows, WIDTH):
        for cell in range(2 * layout.cells):
            store(fill32(0.0), mem, layout.scratch + cell * WIDTH)
        for j in range(count):
            sums = layout.scratch + 2 * WIDTH * int(get(mem, layout.neighbours + j))
            put(get(mem, sums + WIDTH) + np.float32(1), mem, sums + WIDTH)
            for row in range(min(WIDTH, rows - first)):
                value = get(mem, layout.hidden + (first + row) * layout.stride + j)
                put(get(mem, sums + row) + value, mem, sums + row)
        for sums in range(layout.scratch, layout.scratch + 2 * WIDTH * layout.cells, 2 * WIDTH):
            store(load(mem, sums) / get(mem, sums + WIDTH), mem, sums)
        for j in range(count):
            sums = layout.scratch + 2 * WIDTH * int(get(mem, layout.neighbours + j))
            for row in range(min(WIDTH, rows - first)):
                put(get(mem, sums + row), mem, context + (first + row) * layout.stride + j)


@kernel
def _through_gains(
    mem: np.ndarray, layout: Layout, first: int, gains: int, weights: int, interference: int
) -> None:
    """c_l = Σ_j h_j weights_j gains_jl / interference_l, for the quarter of h that starts at row `first`."""
    count, stride, rows, links = layout.bands * layout.links, layout.stride, layout.width // 4, layout.links
    source, target = layout.hidden + first * stride, layout.hidden + (layout.width + first) * stride
    for row in range(rows):
        for j in range(0, count, WIDTH):
            weighted = load(mem, source + row * stride + j) * load(mem, weights + j)
            store(weighted, mem, layout.scratch + row * stride + j)
    height = (rows + WIDTH - 1) // WIDTH * WIDTH
    columns = layout.scratch + height * stride
    for row in range(0, rows, WIDTH):
        for j in range(0, count, WIDTH):
            transpose(mem, layout.scratch + row * stride + j, stride, columns + j * height + row, height)
    for j in range(0, count, links):
        left, right = columns + j * height, gains + j * layout.pitch
        _matmul(mem, target + j, stride, left, height, right, layout.pitch, rows, links, links)
    for j in range(0, count, WIDTH):
        scale = 1.0 / load(mem, interference + j)
        for row in range(rows):
            store(load(mem, target + row * stride + j) * scale, mem, target + row * stride + j)


@kernel
def _matmul(
    mem: np.ndarray,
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
    """out [rows, columns] = left [rows, inner] · right [inner, columns], with `left` stored by column.

    It writes whole blocks of eight rows and eight columns.
    """
    for row in range(0, rows, 8):
        for j in range(0, columns, WIDTH):
            a = b = c = d = e = f = g = h = fill32(0.0)
            for i in range(inner):
                x, w = load(mem, right + i * right_stride + j), left + i * left_stride + row
                a, b = fma(x, get(mem, w), a), fma(x, get(mem, w + 1), b)
                c, d = fma(x, get(mem, w + 2), c), fma(x, get(mem, w + 3), d)
                e, f = fma(x, get(mem, w + 4), e), fma(x, get(mem, w + 5), f)
                g, h = fma(x, get(mem, w + 6), g), fma(x, get(mem, w + 7), h)
            place = out + row * out_stride + j
            store(a, mem, place)
            store(b, mem, place + out_stride)
            store(c, mem, place + 2 * out_stride)
            store(d, mem, place + 3 * out_stride)
            store(e, mem, place + 4 * out_stride)
            store(f, mem, place + 5 * out_stride)
            store(g, mem, place + 6 * out_stride)
            store(h, mem, place + 7 * out_stride)
