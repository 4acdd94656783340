"""Compiled inference for the duality layers, in single precision.

`layer.py` and what it calls are recorded as a list of instructions, once for each shape of problem, and the
interpreter in `_kernels/duality` runs that list. Only the filters, the controller and the final rates have
kernels of their own. Each sample runs alone from start to finish, so its answer does not depend on its batch.
"""

import threading
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpct._kernels.duality import driver
from torchpct._kernels.duality.driver import Outputs, SampleArrays, Workspace
from torchpct._kernels.runtime.simd import WIDTH, padded
from torchpct._kernels.runtime.threads import parallel_map
from torchpct._support import clock
from torchpct.learned.duality import features, links
from torchpct.learned.duality.compiled.workspace import NodeSizes, ProblemShape, RowSpec, build
from torchpct.learned.duality.layer import LayerSetup
from torchpct.learned.duality.rows import Partition
from torchpct.network.system import System

# A call takes samples with about this many channel entries, so that Ctrl-C never waits long.
_CALL_ENTRIES = 2**17
_PIECES = 4  # for each thread, since samples settle at different depths
_NO_NODES = NodeSizes(0, 1, 0, 0, 0)
_PLAIN = {int, bool, type(None)}  # the entries of a `LayerSetup` that are not rows
_thread_state = threading.local()


class KernelCall:
    """The kernel's arguments for up to `depth` layers on each sample of a system.

    A sample stops once `patience` layers have together gained less than the relative `tolerance`, unless
    `patience` is 0. `weights` are `Controller.weights`, `leakage_weight` is for `initial_receivers`, and
    `exponents` are for `layer.initialise`. `threads` is by default PyTorch's number at each run.
    """

    def __init__(
        self,
        system: System,
        setup: LayerSetup,
        weights: tuple[Tensor, ...],
        leakage_weight: float,
        exponents: list[float],
        depth: int,
        patience: int,
        tolerance: float,
        threads: int | None,
    ) -> None:
        samples, bands, users, streams, antennas = system.beam_shape
        rows: list[np.ndarray] = []
        specs = _specs(setup, rows)
        rows.append(np.array([exponents]))
        rows = [row if len(row) == samples else row.repeat(samples, 0) for row in rows]
        setup_rows = np.ascontiguousarray(np.concatenate(rows, 1, dtype=np.float32))
        arrays, sending, receiving = _arrays(system, leakage_weight)
        # Each matrix is stored by column. Biases are stored as they are.
        blocks = zip(map(_numpy, weights), (True, True, False, True, False, True, False), strict=True)
        self._weights = np.concatenate([block.T if is_matrix else block for block, is_matrix in blocks], None)
        finds_receivers = system.features <= features.COMPILED_START
        self._shape = ProblemShape(
            specs, bands, users * streams, sending, receiving, len(weights[0]), finds_receivers
        )
        self._batch = SampleArrays._make(
            (setup_rows, *arrays, streams, float(system.rate.gap), leakage_weight, patience, float(tolerance))
        )
        self._beam_shape = samples, bands * users * streams, antennas
        self._rate_shape = depth + 1, samples, users
        self._exact_shape = samples, users if system.features <= features.COMPILED_RATES else 0
        self._most_samples = max(1, _CALL_ENTRIES * samples // system.channel.coupling.numel())
        self._threads = threads

    def run(self, channel: np.ndarray | None = None) -> Outputs:
        """Run the layers. Within `features.COMPILED_RATES`, a `channel` may take the place of the system's.

        It must be contiguous, complex128 and of the same shape, since the kernel checks nothing.
        """
        batch, samples = self._batch, self._beam_shape[0]
        if channel is not None:
            batch = SampleArrays(batch.rows, channel, *batch[2:])
        outputs = Outputs(
            np.empty(self._beam_shape, np.complex128),
            np.empty(self._rate_shape),
            np.empty(self._rate_shape[:2]),
            np.empty(samples, np.int64),
            np.empty(self._exact_shape),
        )
        workspace = self._workspace()
        kernel = driver.run.prepare(Workspace, lambda: (workspace, batch, outputs, 0, 0))
        if samples == 1:
            kernel(workspace, batch, outputs, 0, 1)
            return outputs
        threads = self._threads or torch.get_num_threads()
        size = min(self._most_samples, samples if threads == 1 else -(-samples // (_PIECES * threads)))

        def solve_from(first: int) -> None:
            kernel(self._workspace(), batch, outputs, first, min(first + size, samples))

        if threads == 1:  # handing over to a thread would take longer
            for first in range(0, samples, size):
                solve_from(first)
        else:
            parallel_map(solve_from, range(0, samples, size), threads)
        return outputs

    def _workspace(self) -> Workspace:
        """This thread's cached workspace for the shape, with the controller's weights copied in."""
        state = _thread_state
        if not hasattr(state, "build"):
            state.build, state.weights = lru_cache(maxsize=8)(clock.paused()(build)), None
        if state.weights is not self._weights:  # another call has used this thread since
            state.weights, state.workspace = None, state.build(self._shape)
            first = state.workspace.layout.input_weights
            state.workspace.memory[first : first + len(self._weights)] = self._weights
            state.weights = self._weights
        return state.workspace


def with_whole_history(outputs: Outputs) -> Outputs:
    """The outputs up to the last layer that ran. A sample that had stopped by then repeats its last step."""
    layers = outputs.layers.tolist()
    steps = max(layers) + 1
    for sample, last in enumerate(layers):
        if last + 1 < steps:
            outputs.rates[last:steps, sample] = outputs.rates[last, sample]
            outputs.values[last:steps, sample] = outputs.values[last, sample]
    return outputs._replace(rates=outputs.rates[:steps], values=outputs.values[:steps])


def _numpy(values: Tensor) -> np.ndarray:
    return values.numpy(force=values.requires_grad or values.is_conj())  # forcing takes three times as long


def _specs(tree: Any, rows: list[np.ndarray]) -> Any:
    """A copy of a `LayerSetup` with a `RowSpec` for each of its rows, whose values are appended to `rows`."""
    if isinstance(tree, tuple):
        branches = [each if type(each) in _PLAIN else _specs(each, rows) for each in tree]
        return tuple.__new__(type(tree), branches)
    values, parts = (tree.index, tree.parts) if isinstance(tree, Partition) else (tree, 0)
    rows.append(_numpy(values))
    return RowSpec(rows[-1].shape[1], parts)


def _arrays(system: System, leakage_weight: float) -> tuple[list[np.ndarray], NodeSizes, NodeSizes]:
    """The fields of `SampleArrays` from `channel` to `cross`, and the sizes at both ends of the links."""
    model, streams = system.channel, system.streams
    error = None if model.error is None else model.error.mean_variance
    given: dict[str, Tensor | None]
    if system.power_control:
        given = {"signal": system.gains.signal / system.rate.gap, "cross": system.gains.cross}
    elif system.features <= features.COMPILED_START:  # the usual case, in which PyTorch has nothing to do
        given = {"channel": model.coupling, "sending": system.serving, "error": error}
    else:
        (sending, clusters), (receiving, apertures) = links.link_ends(system)
        first = links.initial_receivers(system, leakage_weight).flatten(1, 2)
        given = {"channel": model.coupling, "sending": sending, "receiving": receiving, "error": error}
        given |= {"clusters": clusters, "apertures": apertures, "receivers": first}
    arrays = dict(_default_arrays(*system.serving.shape))
    for name, values in given.items():
        if values is not None:
            arrays[name] = np.ascontiguousarray(_numpy(values), arrays[name].dtype)
    if system.power_control:
        return list(arrays.values()), _NO_NODES, _NO_NODES
    _, _, receivers, transmitters, receive, transmit = model.coupling.shape
    return (
        list(arrays.values()),
        _nodes(arrays["sending"], arrays["clusters"], transmitters, transmit, streams, True),
        _nodes(arrays["receiving"], arrays["apertures"], receivers, receive, streams, "receivers" in given),
    )


@lru_cache(maxsize=8)
def _default_arrays(samples: int, users: int) -> dict[str, np.ndarray]:
    """The fields of `_arrays` in order, for a problem that gives none: empty, each user at its own site."""
    own_sites = np.tile(np.arange(users, dtype=np.int64), (samples, 1))

    def empty(axes: int, dtype: type) -> np.ndarray:
        return np.empty((samples,) + (0,) * (axes - 1), dtype)

    ends = {
        "sending": own_sites,
        "receiving": own_sites,
        "clusters": empty(3, bool),
        "apertures": empty(3, bool),
    }
    beams = {"channel": empty(6, complex), **ends, "error": empty(4, float), "receivers": empty(3, complex)}
    return beams | {"signal": empty(3, float), "cross": empty(4, float)}


def _nodes(
    sites: np.ndarray, masks: np.ndarray, count: int, antennas: int, streams: int, may_split: bool
) -> NodeSizes:
    """The sizes at one end of the links, which has `count` sites. `sites` and `masks` are its `LinkEnds`.

    A few sites with many antennas would leave most lanes of a vector idle. With `may_split`, each such site
    spreads its antennas over a whole vector.
    """
    if masks.size:
        return NodeSizes(count, antennas, masks.shape[1], int(masks.sum(2).max()), streams)
    labels = sites[0] if len(sites) == 1 else (sites + count * np.arange(len(sites))[:, None]).ravel()
    # Rounding up lets batches with other cells share a workspace.
    slots = min(sites.shape[1], padded(int(np.bincount(labels).max())))
    if may_split and count <= WIDTH // 2 and antennas > sites.shape[1]:
        return NodeSizes(count, antennas, count * WIDTH, padded(antennas) // WIDTH, slots, split=True)
    return NodeSizes(count, antennas, count, antennas, slots)
