"""From tensors to the compiled ascents of `_kernels/trust_region/`, and back.

`network/system.py` defines the sizes in the shapes.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpct._kernels.interior_point.state import SolverState
from torchpct._kernels.runtime.simd import aligned, padded
from torchpct._kernels.runtime.threads import parallel_map
from torchpct._kernels.trust_region.ascent import ascend
from torchpct._kernels.trust_region.error_moments import ErrorMoments
from torchpct._kernels.trust_region.gain_operator import GainOperator
from torchpct._kernels.trust_region.lanczos import LanczosBasis
from torchpct._kernels.trust_region.mimo_operator import MimoOperator, MimoWorkspace
from torchpct._kernels.trust_region.receivers import LinkReceivers
from torchpct._kernels.trust_region.state import AscentRuns, AscentState
from torchpct._support import progress
from torchpct.network.algebra import safe_sqrt
from torchpct.network.system import System
from torchpct.solvers.run import MOST_RECORDED, Ascent
from torchpct.updates.interface import Settings
from torchpct.updates.native.batch import Batch
from torchpct.updates.native.setup import array
from torchpct.updates.surrogates import Fractional, Quadratic, Surrogate
from torchpct.utilities import Utility

# Above this many links, MQFT's V-updates may stop at this gap. Exact ones cost a third more, and only finite
# differences need them, which nobody takes over so many links.
_MANY_LINKS, _MAX_GAP = 1000, 1e-6
# Ascents of so few channel entries and steps end within about a second, so Ctrl-C can wait for them.
_FEW_ENTRIES, _FEW_STEPS = 2**13, 1000
_CHUNKS_PER_THREAD = 32  # since ascents differ in length


class AscentResult(NamedTuple):
    """What `run` returns, on the system's device. A sample that has stopped repeats its last step.

    Attributes:
        beams: [S, F, G, D, M], the best that each sample found.
        sinr: [step, S, F, L], the best beams' SINRs over the SNR gap, at the start and after each V-update.
            Steps past `MOST_RECORDED` share the last row.
        costs: [step, S], the cost of their power.
        steps, stationarity: [S], as in `AscentRuns`.
    """

    beams: Tensor
    sinr: Tensor
    costs: Tensor
    steps: Tensor
    stationarity: Tensor


def run(
    system: System, utility: Utility, start: Tensor, ascent: Ascent, accuracy: float = 0.0
) -> AscentResult:
    """Ascend from the beams `start` [S, F, G, D, M], on the CPU and without gradients.

    By default it takes trust-region Newton steps. An `accuracy` above 0 asks for the paper's MQFT iteration
    instead, with V-updates solved to that relative duality gap. Above `_MANY_LINKS` links, V-updates far from
    convergence may stop at `_MAX_GAP`.
    """
    samples, bands, messages, streams, _ = system.beam_shape
    surrogate = _empty_surrogate(system)
    batch = Batch(system, utility, surrogate, Settings(threads=1), keep=True)
    batch.point = point = array(
        start[..., 0, 0].abs() if system.power_control else start.flatten(2, 3)
    ).copy()
    change, data = np.empty_like(point), batch.surrogate_data(anchor=point)
    own_beam = (array(system.channel.own_beam) + messages * streams * np.arange(bands)[:, None]).ravel()
    recorded, flat = min(ascent.iterations, MOST_RECORDED) + 1, point.reshape(samples, -1).view(float)
    runs = AscentRuns(
        ascent.iterations,
        float(ascent.tolerance),
        float(accuracy),
        _MAX_GAP if len(own_beam) > _MANY_LINKS else 0.0,
        float(ascent.target),
        point=flat,
        best=np.empty_like(flat),
        change=change.reshape(samples, -1).view(float),
        sinr_history=np.empty((recorded, samples, len(own_beam))),
        cost=np.zeros(samples),
        cost_history=np.empty((recorded, samples)),
        steps=np.zeros(samples, np.int64),
        stationarity=np.zeros(samples),
    )
    new_operator, width = (_gain_operator if system.power_control else _mimo_operator)(system, data, change)

    def new_state(job: int) -> AscentState:
        (program, problems), links = batch.jobs[job], LinkReceivers.allocate(own_beam, width)
        solver = batch.setup.kernel_surrogate(program, data), program, SolverState.allocate(program), problems
        basis = LanczosBasis.allocate(0 if accuracy else 2 * links.centre.size)
        return AscentState(new_operator(), *solver, links, basis, runs)

    compiled = ascend.prepare(type(surrogate), lambda: (new_state(0), 0, 0))
    sizes = [len(problems.samples) for _, problems in batch.jobs]
    threads = min(ascent.settings.threads or torch.get_num_threads(), samples)
    if threads == 1 and system.channel.coupling.numel() <= _FEW_ENTRIES and ascent.iterations <= _FEW_STEPS:
        for job, size in enumerate(sizes):  # another thread would start late, and with cold caches
            compiled(new_state(job), 0, size)
        progress.advance(int(runs.steps.sum()))
    else:
        # The threads take chunks in turn, and each keeps its state while its chunks are of one job.
        length = math.ceil(samples / (1 if threads == 1 else threads * _CHUNKS_PER_THREAD))
        chunks = iter([(job, first) for job, size in enumerate(sizes) for first in range(0, size, length)])

        def take_chunks(_: int) -> None:
            state_for = lru_cache(maxsize=1)(new_state)
            for job, first in chunks:
                compiled(state_for(job), first, min(first + length, sizes[job]))

        parallel_map(
            take_chunks, range(threads), threads, lambda: batch.stop.fill(1), lambda: int(runs.steps.sum())
        )

    last = np.minimum(runs.steps, recorded - 1)
    rows = np.minimum(np.arange(last.max() + 1)[:, None], last), np.arange(samples)
    sinr = runs.sinr_history[rows].reshape(-1, samples, bands, len(own_beam) // bands)
    beams = runs.best.view(point.dtype).reshape(system.beam_shape).astype(complex, copy=False)
    found = beams, sinr, runs.cost_history[rows], runs.steps, runs.stationarity
    return AscentResult(*(torch.from_numpy(part).to(system.device) for part in found))


def _empty_surrogate(system: System) -> Surrogate:
    """An MQFT surrogate for the kernels to fill in. It is on the CPU, so that they can share its memory."""
    samples, bands, _, _, antennas = system.beam_shape
    links = len(system.channel.own_beam)

    def empty(*shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
        return torch.empty(samples, bands, links, *shape, dtype=dtype, device="cpu")

    if system.power_control:
        return Fractional(empty(links), empty(), empty(), True, empty(), empty())
    directions = empty(system.transmitters, antennas, dtype=torch.complex128)
    leak = None
    if (error := system.channel.error) is not None:
        leak = empty(system.transmitters)
        if error.transmit_width:
            leak = empty(system.transmitters, antennas, error.transmit_width, dtype=torch.complex128)
    return Quadratic(directions, empty().fill_(system.rate.gap**-0.5), empty(), leak, True, empty(), empty())


def _mimo_operator(system: System, data: dict[str, Any], change: np.ndarray) -> tuple[Callable[[], Any], int]:
    """A function that makes one thread's `MimoOperator`, and W, the most receive antennas any link uses.

    `data` is from `Batch.surrogate_data`, and `change` has the shape of its point.
    """
    channel, own_beam, beams = array(system.channel.matrices), array(system.channel.own_beam), change.shape[2]
    _, _, receivers, _, receive, _ = channel.shape
    users = np.arange(len(own_beam)) // system.streams
    receiver = array(system.channel.receiver_index).take(users, 1)
    rows = receiver[..., None] * receive + np.arange(receive)
    if system.channel.apertures is not None:
        used = array(system.channel.apertures).take(users, 1)
        rows = np.sort(np.where(used, rows, receivers * receive))[..., : used.sum(-1).max()]
    masks = aligned(2, len(own_beam), padded(beams))
    masks[0, :, :beams], masks[1, np.arange(len(own_beam)), own_beam] = array(system.channel.interferes), 1
    serving, model = array(system.channel.beam_serving), system.channel.error
    error, moments, widths = np.zeros((0,) * 4), np.zeros((0,) * 6, complex), (0, 0)
    if model is not None and model.uniform:
        error = array(model.mean_variance)
    elif model is not None:
        moments, widths = array(model.moments + 0j), (model.receive_width, model.transmit_width)
    fields: list[Any] = [
        float(system.rate.gap),
        channel,
        serving,
        error,
        np.ascontiguousarray(rows),
        receiver,
    ]
    fields += [*masks, data["point"], change]
    fields += [data[name] for name in ("directions", "constant", "leak", "leak_matrices")]

    def new_operator() -> MimoOperator:
        varying = ErrorMoments(moments, *widths, receive, np.zeros(moments.shape[3::2], complex))
        return MimoOperator(MimoWorkspace.allocate(channel.shape, beams), varying, *fields)

    return new_operator, rows.shape[2]


def _gain_operator(system: System, data: dict[str, Any], change: np.ndarray) -> tuple[Callable[[], Any], int]:
    """The same as `_mimo_operator`, for a `GainOperator`."""
    _, bands, users = change.shape
    fields: list[Any] = [
        float(system.rate.gap),
        array(system.gains.cross),
        array(safe_sqrt(system.gains.signal)),
    ]
    fields += [data["point"], change, data["cross"], data["signal"], data["noise"]]
    return lambda: GainOperator(aligned(bands, users, padded(users)), aligned(padded(users)), *fields), 1
