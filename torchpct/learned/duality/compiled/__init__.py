"""The duality layers, compiled for inference in single precision.

`layer.py` and `demand.py` are recorded once for each shape of problem (`recording.py`), and a small machine
runs the record. Only the filters and the controller are written twice. A sample runs alone from start to
finish, so its answer does not depend on its batch.
"""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any

import numpy as np
from torch import Tensor

from torchpct._kernels.duality import driver
from torchpct._kernels.duality.driver import Answers, Batch, Bench
from torchpct._kernels.duality.lanes import WIDTH
from torchpct._support import clock
from torchpct.learned.duality import links
from torchpct.learned.duality.compiled.bench import Nodes, Outline, Shape, build
from torchpct.learned.duality.compiled.recording import room
from torchpct.learned.duality.layer import Setting
from torchpct.learned.duality.rows import Partition
from torchpct.network.system import System

# A call takes samples with about this many channel entries, so that Ctrl-C never waits long.
_CALL_ENTRIES = 2**17
_PIECES = 4  # for each thread, since samples settle at different depths
_NO_NODES = Nodes(0, 1, 0, 0, 0)
_benches = threading.local()


def run(
    system: System,
    setting: Setting,
    weights: tuple[Tensor, ...],
    caution: float,
    depth: int,
    patience: int,
    tolerance: float,
    threads: int,
) -> Answers:
    """Run up to `depth` layers. A sample stops once `patience` of them, if not 0, gain under `tolerance`.

    `weights` are the controller's, and `caution` is that of `first_receivers`. A sample that has
    stopped repeats its last step.
    """
    samples, bands, users, streams, antennas = system.beam_shape
    rows: list[np.ndarray] = []
    outline = _outline(setting, rows)
    rows = [row if len(row) == samples else row.repeat(samples, 0) for row in rows]
    joined = np.ascontiguousarray(np.concatenate(rows, 1), np.float32)
    arrays, sending, receiving = _arrays(system, caution)
    sense, recall, sense_bias, mix, mix_bias, act, act_bias = map(_numpy, weights)
    numbers = np.concatenate([sense.T, recall.T, sense_bias, mix.T, mix_bias, act.T, act_bias], None)
    finds = not system.power_control and not arrays[6].size
    plain = finds and setting.budgets is None and system.channel.error is None and system.rate.cap is None
    shape = Shape(outline, bands, users * streams, sending, receiving, len(sense), finds)
    batch = Batch._make(
        (joined, *arrays, streams, float(system.rate.gap), caution, patience, float(tolerance))
    )
    answers = Answers(
        np.empty((samples, bands * users * streams, antennas), np.complex128),
        np.empty((depth + 1, samples, users)),
        np.empty((depth + 1, samples)),
        np.empty(samples, np.int64),
        np.empty((samples, users * plain)),
    )
    bench = _bench(shape, numbers)
    kernel = driver.run.prepare(Bench, lambda: (bench, batch, answers, 0, 0))
    pieces = 1 if threads == 1 else _PIECES * threads
    size = max(1, min(_CALL_ENTRIES * samples // system.channel.coupling.numel(), -(-samples // pieces)))
    firsts = range(0, samples, size)

    def take(first: int) -> None:
        kernel(_bench(shape, numbers), batch, answers, first, min(first + size, samples))

    if threads == 1 or len(firsts) == 1:
        for first in firsts:
            kernel(bench, batch, answers, first, min(first + size, samples))
    else:
        list(_pool(threads, os.getpid()).map(take, firsts))
    layers = answers.layers.tolist()
    steps = max(layers) + 1
    for sample, last in enumerate(layers):
        if last + 1 < steps:
            answers.rates[last:steps, sample] = answers.rates[last, sample]
            answers.values[last:steps, sample] = answers.values[last, sample]
    return answers._replace(rates=answers.rates[:steps], values=answers.values[:steps])


@lru_cache(maxsize=1)
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Threads that last, and so keep their benches. A forked process needs its own."""
    return ThreadPoolExecutor(threads)


def _numpy(values: Tensor) -> np.ndarray:
    return values.numpy(force=values.requires_grad or values.is_conj())  # forcing takes three times as long


def _outline(tree: Any, rows: list[np.ndarray]) -> Any:
    """A setting with outlines in place of its rows, which are added to `rows`."""
    if isinstance(tree, tuple):
        return tuple.__new__(type(tree), [_outline(branch, rows) for branch in tree])
    if isinstance(tree, Partition):
        rows.append(tree.index.numpy())
        return Outline(rows[-1].shape[1], tree.parts)
    if isinstance(tree, Tensor):
        rows.append(_numpy(tree))
        return Outline(rows[-1].shape[1])
    return tree


def _arrays(system: System, caution: float) -> tuple[Any, Nodes, Nodes]:
    """The arrays of a `Batch` from `channel` to `cross`, and the sizes at the two ends."""
    samples = len(system)

    def array(values: Tensor | None, axes: int, dtype: type) -> np.ndarray:
        if values is None:
            return np.empty((samples,) + (0,) * (axes - 1), dtype)
        return np.ascontiguousarray(_numpy(values), dtype)

    channel = first = signal = cross = None
    if system.power_control:
        sending = receiving = links.Ends(system.serving, None)
        signal, cross = system.gains.signal / system.rate.gap, system.gains.cross
    else:
        channel, (sending, receiving) = system.channel.coupling, links.ends(system)
        if system.streams > 1 or system.uplink or system.power.clusters is not None:
            first = links.first_receivers(system, caution).flatten(1, 2)
    arrays = [
        array(channel, 6, np.complex128),
        *(array(end.sites, 2, np.int64) for end in (sending, receiving)),
        *(array(end.masks, 3, np.bool_) for end in (sending, receiving)),
        array(system.channel.error, 4, np.float64),
        array(first, 3, np.complex128),
        array(signal, 3, np.float64),
        array(cross, 4, np.float64),
    ]
    if channel is None:
        return arrays, _NO_NODES, _NO_NODES
    _, _, listeners, transmitters, receive, transmit = channel.shape
    return (
        arrays,
        _nodes(arrays[1], arrays[3], transmitters, transmit, system.streams, True),
        _nodes(arrays[2], arrays[4], listeners, receive, system.streams, first is not None),
    )


def _nodes(
    sites: np.ndarray, masks: np.ndarray, count: int, antennas: int, streams: int, may_split: bool
) -> Nodes:
    if masks.size:
        return Nodes(count, antennas, masks.shape[1], int(masks.sum(2).max()), streams)
    labels = sites[0] if len(sites) == 1 else (sites + count * np.arange(len(sites))[:, None]).ravel()
    # Rounding up lets batches with other cells share a bench.
    slots = min(sites.shape[1], room(int(np.bincount(labels).max())))
    if may_split and count <= WIDTH // 2 and antennas > sites.shape[1]:
        return Nodes(count, antennas, count * WIDTH, room(antennas) // WIDTH, slots, split=True)
    return Nodes(count, antennas, count, antennas, slots)


def _bench(shape: Shape, weights: np.ndarray) -> Bench:
    """This thread's bench for the shape, with the controller's weights."""
    if not hasattr(_benches, "build"):
        _benches.build = lru_cache(maxsize=8)(clock.paused()(build))
    bench = _benches.build(shape)
    bench.memory[bench.at.first : bench.at.first + len(weights)] = weights
    return bench
