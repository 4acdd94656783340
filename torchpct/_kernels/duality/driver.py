"""The compiled loop over samples and layers: the twin of `_run_in_pytorch` in `running.py`."""

from typing import NamedTuple

import numpy as np

from torchpct._kernels.duality import exact, machine, responding
from torchpct._kernels.duality.constants import is_held
from torchpct._kernels.duality.correcting import Layout
from torchpct._kernels.duality.filters import Side, arrange
from torchpct._kernels.duality.lanes import WIDTH, fill, get, load, put, store
from torchpct._kernels.duality.responding import Rows, Vectors
from torchpct._kernels.runtime.entry import Entry
from torchpct._kernels.runtime.jit import inline, kernel
from torchpct._kernels.runtime.structs import fields

_is_held = inline(is_held)


class Bench(NamedTuple):
    """The recorded layer, and room for one sample at a time.

    Attributes:
        memory: every row.
        begin, score, advance: the instructions of those functions of `layer.py`.
        coast: `advance` with the controller's last answer.
        sources: the address and step of each of the controller's features.
        inputs: the address and length of each row of the `Setting`.
        kept: the best layer's beams at unit power, and `levels` its powers.
        nudges: [antenna, link], factors on the first receivers.
        left, right: room for finding those, and `room` for the exact rates.
    """

    memory: np.ndarray
    at: Layout
    rows: Rows
    begin: np.ndarray
    score: np.ndarray
    advance: np.ndarray
    coast: np.ndarray
    sources: np.ndarray
    inputs: np.ndarray
    steer: Side
    listen: Side
    vectors: Vectors
    kept: np.ndarray
    levels: np.ndarray
    nudges: np.ndarray
    left: np.ndarray
    right: np.ndarray
    room: np.ndarray


class Batch(NamedTuple):
    """The samples. An array that does not apply has no entries.

    Attributes:
        rows: the `Setting`'s, end to end.
        sending, receiving, clusters, apertures: the sites and masks of the links' `Ends`.
        receivers: [S, link, N], the first ones, where the kernel does not find them.
        signal, cross: for power control, with the gap in the signal.
    """

    rows: np.ndarray
    channel: np.ndarray
    sending: np.ndarray
    receiving: np.ndarray
    clusters: np.ndarray
    apertures: np.ndarray
    error: np.ndarray
    receivers: np.ndarray
    signal: np.ndarray
    cross: np.ndarray
    streams: int
    gap: float
    caution: float
    patience: int
    tolerance: float


class Answers(NamedTuple):
    """What each sample comes to.

    Attributes:
        beams: [S, link, M], those of its best layer.
        rates: [step, S, K], and `values` [step, S] the best so far, for the `layers` [S] that it ran.
        exact: [S, K], the rates of the beams, which are then within the budgets. Empty if not wanted.
    """

    beams: np.ndarray
    rates: np.ndarray
    values: np.ndarray
    layers: np.ndarray
    exact: np.ndarray


@Entry
def run(bench: Bench, batch: Batch, answers: Answers, first: int, stop: int) -> None:
    """Answer these samples."""
    m, at, rows, vectors = bench.memory, bench.at, bench.rows, bench.vectors
    beams, count, depth = vectors.beams, at.bands * at.links, len(answers.rates) - 1
    for sample in range(first, stop):
        _load(bench, batch, sample)
        machine.run(m, bench.begin, at, bench.sources, beams, 0)
        best, step = -np.inf, 0
        for step in range(depth + 1):
            if step != 1:
                _respond(bench, batch, sample, step > 0)
            if step:
                program = bench.coast if _is_held(step) else bench.advance
                machine.run(m, program, at, bench.sources, beams, step - 1)
            machine.run(m, bench.score, at, bench.sources, beams, step)
            for user in range(answers.rates.shape[2]):
                answers.rates[step, sample, user] = get(m, rows.rates + user)
            if get(m, rows.value) > best or not step:
                best = get(m, rows.value) if get(m, rows.value) > best else best
                for link in range(0, count, WIDTH):
                    store(load(m, rows.powers + link), bench.levels, link)
                    for antenna in range(len(beams)):
                        store(load(beams, antenna, 0, link), bench.kept, antenna, 0, link)
                        store(load(beams, antenna, 1, link), bench.kept, antenna, 1, link)
            answers.values[step, sample] = best
            if 0 < batch.patience <= step:
                gain = best - answers.values[step - batch.patience, sample]
                if not gain > batch.tolerance * get(m, rows.scale):
                    break
        answers.layers[sample] = step
        for link in range(count):
            amplitude = np.sqrt(np.float64(bench.levels[link]))
            for antenna in range(len(beams)):
                x, y = get(bench.kept, antenna, 0, link), get(bench.kept, antenna, 1, link)
                answers.beams[sample, link, antenna] = complex(amplitude * x, amplitude * y)
        if answers.exact.size:
            channel, serving = batch.channel[sample], batch.sending[sample]
            exact.finish(
                channel, serving, answers.beams[sample], bench.room, batch.gap, answers.exact[sample]
            )


@kernel
def _load(bench: Bench, batch: Batch, sample: int) -> None:
    m, vectors, column = bench.memory, bench.vectors, 0
    for row in range(len(bench.inputs)):
        address, size = bench.inputs[row, 0], bench.inputs[row, 1]
        store(fill(get(batch.rows, sample, column)), m, address)
        for k in range(1, size):
            put(get(batch.rows, sample, column + k), m, address + k)
        column += size
    if batch.signal.size:
        signal, cross = batch.signal[sample], batch.cross[sample]
        responding.scale_gains(m, bench.at, bench.rows, -1, vectors.beams, signal, cross)
        return
    channel, sending, receiving = batch.channel[sample], batch.sending[sample], batch.receiving[sample]
    arrange(bench.steer, channel, sending, receiving, batch.clusters[sample], True)
    arrange(bench.listen, channel, receiving, sending, batch.apertures[sample], False)
    for each in fields(vectors):
        responding.clear(each)
    for link in range(batch.receivers.shape[1]):
        for antenna in range(batch.receivers.shape[2]):
            put(batch.receivers[sample, link, antenna].real, vectors.receivers, antenna, 0, link)
            put(batch.receivers[sample, link, antenna].imag, vectors.receivers, antenna, 1, link)
    if not batch.receivers.size:
        responding.first_receivers(bench.listen, vectors.receivers, bench.left, bench.right, batch.caution)
    responding.measure(bench.steer, vectors.receivers, m, bench.rows.strengths, bench.nudges)


@kernel
def _respond(bench: Bench, batch: Batch, sample: int, moves: bool) -> None:
    m, at, rows, vectors = bench.memory, bench.at, bench.rows, bench.vectors
    if not batch.signal.size:
        error, streams = batch.error[sample], batch.streams
        responding.steer_beams(m, rows, bench.steer, vectors, batch.sending[sample], error, streams, moves)
        responding.listen(
            m, at, rows, bench.listen, vectors, batch.receiving[sample], error, streams, batch.gap
        )
    elif rows.metric >= 0:
        responding.scale_gains(
            m, at, rows, rows.metric, vectors.beams, batch.signal[sample], batch.cross[sample]
        )
