"""Record the layer for one shape of problem, and allocate the memory in which the kernel runs it."""

from typing import Any, NamedTuple

import numpy as np

from torchpct._kernels.duality import opcodes
from torchpct._kernels.duality.constants import LAYER_BIASES, OUTPUTS
from torchpct._kernels.duality.controller_kernel import Layout
from torchpct._kernels.duality.driver import Workspace
from torchpct._kernels.duality.links_kernel import LinkVectors, RowAddresses
from torchpct._kernels.duality.mmse_filters import FilterSpace
from torchpct._kernels.runtime.simd import (
    WIDTH,
    aligned,
    padded,
)
from torchpct.learned.duality import layer
from torchpct.learned.duality.compiled import recording
from torchpct.learned.duality.compiled.recording import Recorder, Row, rows_in
from torchpct.learned.duality.controller import Corrections, Neighbourhood
from torchpct.learned.duality.links import perturbation
from torchpct.learned.duality.rows import map_leaves


class RowSpec(NamedTuple):
    """Stands for a row with `size` entries or, if `parts` is not 0, for a `Partition` of such a row."""

    size: int
    parts: int = 0


class NodeSizes(NamedTuple):
    """The sizes of the `FilterSpace` at one end of the links.

    Attributes:
        sites, antennas: the number of sites, and the antennas of each.
        nodes, width, slots: the number of nodes, and the most antennas and links that a node has.
        split: as in `FilterSpace`.
    """

    sites: int
    antennas: int
    nodes: int
    width: int
    slots: int
    split: bool = False


class ProblemShape(NamedTuple):
    """All that a `Workspace` depends on, and so the key under which it is cached.

    Attributes:
        setup: a `LayerSetup` with a `RowSpec` for each row.
        bands, links: F, and the links L in each band.
        sending, receiving: the sizes at the two ends. Power control has no nodes.
        width: the controller's number of hidden units.
        finds_receivers: whether the kernel chooses the first receivers.
    """

    setup: Any
    bands: int
    links: int
    sending: NodeSizes
    receiving: NodeSizes
    width: int
    finds_receivers: bool


def build(shape: ProblemShape) -> Workspace:
    """Record `layer.initialise`, `score` and `advance`, and allocate all arrays.

    The recorded `advance` ends by copying the new state over the old, so it can run again and again.
    The caller copies in the controller's weights.
    """
    recorder, inputs, count, width = Recorder(), [], shape.bands * shape.links, shape.width
    stride, pitch = padded(count + WIDTH - 1), padded(shape.links)

    def traced(tree: Any) -> Any:
        """Replace each `RowSpec` in nested tuples by a row that the kernel will load."""
        if not isinstance(tree, RowSpec):
            return tuple.__new__(type(tree), map(traced, tree)) if isinstance(tree, tuple) else tree
        inputs.append(recorder.row(tree.size))
        return recording.TracedPartition(inputs[-1], tree.parts) if tree.parts else inputs[-1]

    def block(rows: int) -> list[Any]:
        """Rows over all links that lie `stride` apart, for a kernel to fill."""
        first = recorder.reserve(rows * stride)
        return [Row(recorder, first + row * stride, count) for row in range(rows)]

    setup, (strengths, direct, *motion), outputs = traced(shape.setup), block(6), block(OUTPUTS)
    gains: Any = recording.TracedGains(direct, tuple(motion))
    controller_inputs: list[Any] = []

    def correct(features: list[Any], gains: Any, neighbourhood: Neighbourhood) -> Corrections:
        controller_inputs.extend([features, neighbourhood])
        recorder.emit(opcodes.CONTROLLER, direct)
        return Corrections(*outputs)

    def copied(row: Any) -> Any:
        return recorder.emit(opcodes.COPY, row) if isinstance(row, Row) else row

    constants, state = layer.initialise(setup, strengths, traced((RowSpec(1),) * 3))
    state = map_leaves(copied, state)  # each variable gets a row of its own
    initialise = recorder.take()
    score: Any = layer.score(setup, state, gains)
    scoring = recorder.take()
    moved = layer.advance(setup, constants, state, gains, correct)
    for new, old in zip(rows_in(moved), rows_in(state), strict=True):
        recorder.emit(opcodes.COPY, new, into=old)
    (features, neighbourhood), advance = controller_inputs, recorder.take()

    span, cells = len(features) + width, neighbourhood.neighbours.parts
    floats = {
        "cross": (count + WIDTH) * pitch,
        "cross_transposed": (count + WIDTH) * pitch,
        "inputs": span * stride,
        "hidden": (2 * width + WIDTH) * stride,
        "scratch": max((width + 2 * WIDTH) * stride, 2 * WIDTH * cells),
    }
    # The controller's three blocks of weights lie end to end.
    input_size, mixing_size = width * (span + LAYER_BIASES), width * (2 * width + 1)
    first = recorder.reserve(input_size + mixing_size + OUTPUTS * (width + LAYER_BIASES))
    second = first + input_size
    places = {"input_weights": first, "mixing_weights": second, "output_weights": second + mixing_size}
    places |= {name: recorder.reserve(size) for name, size in floats.items()}
    places |= {name: getattr(row, "index", row).address for name, row in neighbourhood._asdict().items()}
    layout = Layout(
        shape.bands, shape.links, stride, pitch,
        features=len(features), width=width, outputs=outputs[0].address, cells=cells, **places,
    )  # fmt: skip
    memory = aligned(recorder.size + WIDTH, dtype=np.float32)
    for value, row in recorder.constants.items():
        memory[row.address : row.address + WIDTH] = value
    rows = (*state.inputs, direct, motion[0], strengths, *score)

    sent, received = shape.sending.antennas, shape.receiving.antennas
    factors = np.ones((received, stride), np.float32)
    if setup.perturbation is not None:
        factors[:, :count] = np.tile(perturbation(shape.links, received).numpy().T, shape.bands)
    square = received * shape.finds_receivers
    return Workspace(
        memory,
        layout,
        RowAddresses(*(-1 if row is None else row.address for row in rows)),
        initialise,
        scoring,
        advance,
        recording.dependencies(advance, rows_in(state)) if setup.general else advance,
        np.array([(row.address, row.size > 1) for row in features], np.int32),
        np.array([(row.address, row.size) for row in inputs], np.int32),
        _filter_space(shape, shape.sending, shape.receiving),
        _filter_space(shape, shape.receiving, shape.sending),
        LinkVectors(_floats(sent, 2, stride), *(_floats(received, 2, stride) for _ in range(4))),
        _floats(sent, 2, stride),
        _floats(stride),
        factors,
        _floats(square, square, 2 * WIDTH),
        _floats(square, square, 2 * WIDTH),
        np.zeros((square + 2, square), np.complex128),
    )


def _floats(*shape: int) -> np.ndarray:
    return aligned(*shape, dtype=np.float32)


def _filter_space(shape: ProblemShape, near: NodeSizes, far: NodeSizes) -> FilterSpace:
    """The arrays for making the filters at the `near` end."""
    nodes, links, lanes = padded(near.nodes), shape.links, 2 * WIDTH
    order = links if near.split else min(links, near.width)
    return FilterSpace(
        _floats(shape.bands, nodes // WIDTH, far.sites, near.width, far.antennas, lanes),
        np.zeros((nodes, near.slots), np.int64),
        np.zeros(nodes, np.int64),
        np.zeros((nodes, near.width), np.int64),
        np.zeros(links, np.int64),
        np.zeros(2, np.int64),
        _floats(links, near.width, lanes),
        _floats(links, near.width, lanes),
        _floats(order, order, lanes),
        _floats(near.width, WIDTH),
        _floats(near.slots, near.width, lanes),
        _floats(near.slots, near.width, lanes),
        _floats(near.slots, links, lanes),
        near.split,
    )
