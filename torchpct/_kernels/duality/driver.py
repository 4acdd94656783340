"""The compiled loop over samples and layers, which computes the same as `forward_pass._run_in_pytorch`.

`network/system.py` defines the sizes in the shapes.
"""

from typing import NamedTuple

import numpy as np

from torchpct._kernels.duality import interpreter, links_kernel
from torchpct._kernels.duality.constants import reuses_corrections
from torchpct._kernels.duality.controller_kernel import Layout
from torchpct._kernels.duality.exact_rates import fit_and_score
from torchpct._kernels.duality.links_kernel import LinkVectors, RowAddresses
from torchpct._kernels.duality.mmse_filters import FilterSpace, load_channel
from torchpct._kernels.runtime.entry import Entry
from torchpct._kernels.runtime.jit import inline, kernel
from torchpct._kernels.runtime.simd import WIDTH, fill32, get, load, put, store
from torchpct._kernels.runtime.structs import fields

_reuses_corrections = inline(reuses_corrections)


class Workspace(NamedTuple):
    """The recorded layer, and the arrays in which one thread works on one sample at a time.

    Attributes:
        memory: all rows, and the controller's weights. `layout` and `rows` hold addresses in it.
        initialise, score, advance: the instructions of those functions of `layer.py`.
        advance_reusing: `advance` without the controller and its features.
        features: [feature, 2], the address and stride of each of the controller's features.
        inputs: [row, 2], the address and length of each row of the `LayerSetup`.
        transmit, receive: for making the beams and the receivers.
        best_beams, best_powers: the unit beams [M, 2, link] and powers [link] of the best layer so far.
        perturbation: [N, link], factors on the first receivers.
        left, right: matrices for `links_kernel.initial_receivers`.
        scratch: for `fit_and_score`.
    """

    memory: np.ndarray
    layout: Layout
    rows: RowAddresses
    initialise: np.ndarray
    score: np.ndarray
    advance: np.ndarray
    advance_reusing: np.ndarray
    features: np.ndarray
    inputs: np.ndarray
    transmit: FilterSpace
    receive: FilterSpace
    vectors: LinkVectors
    best_beams: np.ndarray
    best_powers: np.ndarray
    perturbation: np.ndarray
    left: np.ndarray
    right: np.ndarray
    scratch: np.ndarray


class SampleArrays(NamedTuple):
    """A batch of problems, and when to stop. An array that does not apply has no entries.

    Attributes:
        rows: [S, entries], the rows of the `LayerSetup`, end to end.
        channel: [S, F, R, B, N, M], to each of R receiving sites.
        sending, receiving, clusters, apertures: the sites [S, L] and masks [S, K, A] of the two `LinkEnds`.
            A counts a site's antennas.
        error: [S, F, R, B], the variance of the estimation error.
        receivers: [S, link, N], the first receivers, unless the kernel is to find them.
        signal, cross: [S, F, K] and [S, F, to, from] for power control. The signal is divided by the gap.
        streams, gap: D and the SNR gap Γ.
        leakage_weight, patience, tolerance: as in `compiled.run`.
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
    leakage_weight: float
    patience: int
    tolerance: float


class Outputs(NamedTuple):
    """The arrays that the kernel fills.

    Attributes:
        beams: [S, link, M], those of each sample's best layer.
        rates: [step, S, K], up to the last layer that each sample ran.
        values: [step, S], the best `Score.value` so far.
        layers: [S], how many each sample ran.
        exact: [S, K], the rates of the beams, which are then within the budgets. Empty if not wanted, and
            NaN where double precision would lose the noise beside the interference.
    """

    beams: np.ndarray
    rates: np.ndarray
    values: np.ndarray
    layers: np.ndarray
    exact: np.ndarray


@Entry
def run(workspace: Workspace, batch: SampleArrays, outputs: Outputs, first: int, stop: int) -> None:
    """Run the layers on the samples from `first` up to `stop`, and fill their part of the outputs."""
    mem, layout, rows, vectors = workspace.memory, workspace.layout, workspace.rows, workspace.vectors
    beams, count, depth = vectors.beams, layout.bands * layout.links, len(outputs.rates) - 1
    best_beams, best_powers = workspace.best_beams, workspace.best_powers
    for sample in range(first, stop):
        _load_sample(workspace, batch, sample)
        interpreter.run(mem, workspace.initialise, layout, workspace.features, beams, 0)
        best, step = -np.inf, 0
        for step in range(depth + 1):
            if step != 1:
                _update_filters(workspace, batch, sample, step > 0)
            if step:
                program = workspace.advance_reusing if _reuses_corrections(step) else workspace.advance
                interpreter.run(mem, program, layout, workspace.features, beams, step - 1)
            interpreter.run(mem, workspace.score, layout, workspace.features, beams, step)
            for user in range(outputs.rates.shape[2]):
                outputs.rates[step, sample, user] = get(mem, rows.rates + user)
            if get(mem, rows.value) > best or not step:
                best = get(mem, rows.value) if get(mem, rows.value) > best else best
                for link in range(0, count, WIDTH):
                    store(load(mem, rows.powers + link), best_powers, link)
                    for antenna in range(len(beams)):
                        store(load(beams, antenna, 0, link), best_beams, antenna, 0, link)
                        store(load(beams, antenna, 1, link), best_beams, antenna, 1, link)
            outputs.values[step, sample] = best
            if 0 < batch.patience <= step:
                gain = best - outputs.values[step - batch.patience, sample]
                if not gain > batch.tolerance * get(mem, rows.scale):
                    break
        outputs.layers[sample] = step
        for link in range(count):
            amplitude = np.sqrt(np.float64(best_powers[link]))
            for antenna in range(len(beams)):
                x, y = get(best_beams, antenna, 0, link), get(best_beams, antenna, 1, link)
                outputs.beams[sample, link, antenna] = complex(amplitude * x, amplitude * y)
        if outputs.exact.size:
            channel, serving, found = batch.channel[sample], batch.sending[sample], outputs.beams[sample]
            fit_and_score(channel, serving, found, workspace.scratch, batch.gap, outputs.exact[sample])


@kernel
def _load_sample(workspace: Workspace, batch: SampleArrays, sample: int) -> None:
    """Copy a sample into the workspace, and find its first receivers and its links' strengths."""
    mem, rows, vectors, column = workspace.memory, workspace.rows, workspace.vectors, 0
    transmit, receive, receivers = workspace.transmit, workspace.receive, vectors.receivers
    for row in range(len(workspace.inputs)):
        address, size = workspace.inputs[row, 0], workspace.inputs[row, 1]
        store(fill32(get(batch.rows, sample, column)), mem, address)
        for k in range(1, size):
            put(get(batch.rows, sample, column + k), mem, address + k)
        column += size
    if batch.signal.size:
        signal, cross = batch.signal[sample], batch.cross[sample]
        links_kernel.power_control_gains(mem, workspace.layout, rows, -1, vectors.beams, signal, cross)
        return
    channel, sending, receiving = batch.channel[sample], batch.sending[sample], batch.receiving[sample]
    load_channel(transmit, channel, sending, receiving, batch.clusters[sample], True)
    load_channel(receive, channel, receiving, sending, batch.apertures[sample], False)
    for each in fields(vectors):
        links_kernel.clear(each)
    for link in range(batch.receivers.shape[1]):
        for antenna in range(batch.receivers.shape[2]):
            put(batch.receivers[sample, link, antenna].real, receivers, antenna, 0, link)
            put(batch.receivers[sample, link, antenna].imag, receivers, antenna, 1, link)
    if not batch.receivers.size:
        left, right = workspace.left, workspace.right
        links_kernel.initial_receivers(receive, receivers, left, right, batch.leakage_weight)
    links_kernel.initial_strengths(transmit, receivers, mem, rows.strengths, workspace.perturbation)


@kernel
def _update_filters(workspace: Workspace, batch: SampleArrays, sample: int, move: bool) -> None:
    """Make the beams and the gains for the current state. The receivers first take a step if they `move`."""
    mem, layout, rows, vectors = workspace.memory, workspace.layout, workspace.rows, workspace.vectors
    error, streams, gap = batch.error[sample], batch.streams, batch.gap
    if not batch.signal.size:
        sending, receiving, receive = batch.sending[sample], batch.receiving[sample], workspace.receive
        links_kernel.update_beams(mem, rows, workspace.transmit, vectors, sending, error, streams, move)
        links_kernel.update_receivers(mem, layout, rows, receive, vectors, receiving, error, streams, gap)
    elif rows.antenna_weights >= 0:
        weights, signal, cross = rows.antenna_weights, batch.signal[sample], batch.cross[sample]
        links_kernel.power_control_gains(mem, layout, rows, weights, vectors.beams, signal, cross)
