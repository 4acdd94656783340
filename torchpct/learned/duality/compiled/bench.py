"""Record the layer for one shape of problem, and make room to run it."""

from typing import Any, NamedTuple

import numpy as np

from torchpct._kernels.duality import codes
from torchpct._kernels.duality.constants import DISTINCT_LAYERS, OUTPUTS
from torchpct._kernels.duality.correcting import Layout
from torchpct._kernels.duality.driver import Bench
from torchpct._kernels.duality.filters import Side
from torchpct._kernels.duality.lanes import WIDTH
from torchpct._kernels.duality.responding import Rows, Vectors
from torchpct._kernels.runtime.simd import aligned
from torchpct.learned.duality import layer
from torchpct.learned.duality.compiled.recording import Gains, Parts, Row, Tape, mapped, needed, room, rows_in
from torchpct.learned.duality.controller import Corrections, Coupling
from torchpct.learned.duality.links import nudges


class Outline(NamedTuple):
    """In a setting, in place of a row of this `size`, or of a partition into `parts`."""

    size: int
    parts: int = 0


class Nodes(NamedTuple):
    """The sizes at one end of the links: sites of so many antennas, and nodes as in a `Side`."""

    sites: int
    antennas: int
    nodes: int
    width: int
    slots: int
    split: bool = False


class Shape(NamedTuple):
    """All that a `Bench` depends on. `setting` is a `Setting` of outlines, and `width` the controller's."""

    setting: Any
    bands: int
    links: int
    sending: Nodes
    receiving: Nodes
    width: int
    finds_receivers: bool


def build(shape: Shape) -> Bench:
    """A bench, with all but the controller's weights in its memory."""
    tape, inputs, count, width = Tape(), [], shape.bands * shape.links, shape.width
    stride, pitch = room(count + WIDTH - 1), room(shape.links)

    def stand_in(tree: Any) -> Any:
        if not isinstance(tree, Outline):
            return tuple.__new__(type(tree), map(stand_in, tree)) if isinstance(tree, tuple) else tree
        inputs.append(tape.row(tree.size))
        return Parts(inputs[-1], tree.parts) if tree.parts else inputs[-1]

    def block(rows: int) -> list[Any]:
        first = tape.reserve(rows * stride)
        return [Row(tape, first + row * stride, count) for row in range(rows)]

    setting, (strengths, direct, *turn), outputs = stand_in(shape.setting), block(6), block(OUTPUTS)
    gains: Any = Gains(direct, tuple(turn))
    seen: list[Any] = []

    def correct(features: list[Any], response: Any, coupling: Coupling) -> Corrections:
        seen.extend([features, coupling])
        tape.emit(codes.CORRECT, direct)
        return Corrections(*outputs)

    def copied(row: Any) -> Any:
        return tape.emit(codes.COPY, row) if isinstance(row, Row) else row

    fixed, state = layer.begin(setting, strengths)
    state = mapped(copied, state)  # each variable gets a row of its own
    begin = tape.take()
    score: Any = layer.score(setting, state, gains)
    scoring = tape.take()
    moved = layer.advance(setting, fixed, state, gains, correct)
    for new, old in zip(rows_in(moved), rows_in(state), strict=True):
        tape.emit(codes.COPY, new, into=old)
    (features, coupling), advance = seen, tape.take()

    span, cells = len(features) + width, coupling.neighbours.parts
    floats = {
        "cross": (count + WIDTH) * pitch,
        "back": (count + WIDTH) * pitch,
        "inputs": span * stride,
        "hidden": (2 * width + WIDTH) * stride,
        "spare": max((width + 2 * WIDTH) * stride, 2 * WIDTH * cells),
    }
    # The controller's weights lie end to end.
    sizes = np.cumsum(
        [width * (span + DISTINCT_LAYERS), width * (2 * width + 1), OUTPUTS * (width + DISTINCT_LAYERS)]
    )
    first = tape.reserve(int(sizes[2]))
    places = {"first": first, "second": first + int(sizes[0]), "third": first + int(sizes[1])}
    places |= {name: tape.reserve(size) for name, size in floats.items()}
    places |= {name: getattr(row, "index", row).address for name, row in coupling._asdict().items()}
    at = Layout(
        shape.bands, shape.links, stride, pitch,
        features=len(features), width=width, outputs=outputs[0].address, cells=cells, **places,
    )  # fmt: skip
    memory = aligned(tape.size + WIDTH, dtype=np.float32)
    for value, row in tape.constants.items():
        memory[row.address : row.address + WIDTH] = value
    rows = (*state.request, direct, turn[0], strengths, *score)

    sent, received = shape.sending.antennas, shape.receiving.antennas
    factors = np.ones((received, stride), np.float32)
    if setting.ripple is not None:
        factors[:, :count] = np.tile(nudges(shape.links, received).numpy().T, shape.bands)
    square = received * shape.finds_receivers
    return Bench(
        memory,
        at,
        Rows(*(-1 if row is None else row.address for row in rows)),
        begin,
        scoring,
        advance,
        needed(advance, rows_in(state)) if setting.general else advance,
        np.array([(row.address, row.size > 1) for row in features], np.int32),
        np.array([(row.address, row.size) for row in inputs], np.int32),
        _side(shape, shape.sending, shape.receiving),
        _side(shape, shape.receiving, shape.sending),
        Vectors(_floats(sent, 2, stride), *(_floats(received, 2, stride) for _ in range(4))),
        _floats(sent, 2, stride),
        _floats(stride),
        factors,
        _floats(square, square, 2 * WIDTH),
        _floats(square, square, 2 * WIDTH),
        np.zeros((square + 2, square), np.complex128),
    )


def _floats(*shape: int) -> np.ndarray:
    return aligned(*shape, dtype=np.float32)


def _side(shape: Shape, near: Nodes, far: Nodes) -> Side:
    nodes, links, lanes = room(near.nodes), shape.links, 2 * WIDTH
    order = links if near.split else min(links, near.width)
    return Side(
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
