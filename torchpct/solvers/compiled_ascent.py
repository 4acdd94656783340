"""A batch of climbs as arrays for the kernel, shared out among threads."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpct._kernels.interior_point.epigraph import Work
from torchpct._kernels.runtime.simd import aligned, padded
from torchpct._kernels.trust_region import channels, climb
from torchpct._kernels.trust_region.climber import Climber, Course
from torchpct._kernels.trust_region.gains import Gains
from torchpct._kernels.trust_region.lanczos import Krylov
from torchpct._kernels.trust_region.links import Links
from torchpct._support import progress
from torchpct.network.algebra import safe_sqrt
from torchpct.network.system import System
from torchpct.solvers.run import MOST_RECORDED, Ascent
from torchpct.updates.interface import Settings
from torchpct.updates.native.batch import Batch
from torchpct.updates.native.plan import array
from torchpct.updates.surrogates import Fractional, Quadratic, Surrogate
from torchpct.utilities import Utility

# Exact V-updates cost a third more. Finite differences need them, but are not taken over this many links.
_MANY_LINKS, _LOOSEST = 1000, 1e-6
# Climbs of so few channel entries and steps end within about a second, so Ctrl-C can wait for them.
_FEW_ENTRIES, _FEW_STEPS = 2**13, 1000
_PIECES = 32  # for each thread, since climbs differ in length


class Climbs(NamedTuple):
    """What `run` finds. `Course` explains the fields, and `sinr` is its history as [step, S, F, L]."""

    beams: Tensor
    sinr: Tensor
    costs: Tensor
    steps: Tensor
    stationarity: Tensor


def run(system: System, utility: Utility, start: Tensor, ascent: Ascent, accuracy: float = 0.0) -> Climbs:
    """Climb from the beams `start`, on the CPU. An `accuracy` asks for the paper's steps, to that gap."""
    samples, bands, messages, streams, _ = system.beam_shape
    surrogate = _blank(system)
    batch = Batch(system, utility, surrogate, Settings(threads=1), keep=True)
    point = array(start.flatten(2, 3) if not system.power_control else start[..., 0, 0].abs()).copy()
    batch.point, flat = point, point.reshape(samples, -1).view(float)
    beam = (array(system.channel.own_beam) + messages * streams * np.arange(bands)[:, None]).ravel()
    change = np.empty_like(point)
    recorded = min(ascent.iterations, MOST_RECORDED) + 1
    course = Course(
        ascent.iterations,
        float(ascent.tolerance),
        float(accuracy),
        _LOOSEST if len(beam) > _MANY_LINKS else 0.0,
        float(ascent.target),
        flat,
        np.empty_like(flat),
        change.reshape(samples, -1).view(float),
        np.empty((recorded, samples, len(beam))),
        np.zeros(samples),
        np.empty((recorded, samples)),
        np.zeros(samples, np.int64),
        np.zeros(samples),
    )
    make_model = batch.models(point)
    make_medium, width = (_channels if not system.power_control else _gains)(system, surrogate, point, change)

    def equip(job: int) -> Climber:
        program, links = batch.jobs[job][0], Links.allocate(beam, width)
        spaces = make_medium(), make_model(program), program, Work.allocate(program)
        krylov = Krylov.allocate(0 if accuracy else 2 * links.base.size)
        return Climber(*spaces, batch.jobs[job][1], links, krylov, course)

    compiled = climb.climb.prepare(type(surrogate), lambda: (equip(0), 0, 0))
    sizes = [len(job.samples) for _, job in batch.jobs]
    threads = min(ascent.settings.threads or torch.get_num_threads(), samples)
    if threads == 1 and system.channel.coupling.numel() <= _FEW_ENTRIES and ascent.iterations <= _FEW_STEPS:
        for job, size in enumerate(sizes):  # another thread would start late, and with cold caches
            compiled(equip(job), 0, size)
        progress.advance(int(course.steps.sum()))
    else:
        _share_out(compiled, equip, sizes, threads, batch.stop, course.steps)

    # A sample that has stopped repeats its last row.
    last = np.minimum(course.steps, len(course.history) - 1)
    rows = np.minimum(np.arange(last.max() + 1)[:, None], last)
    sinr = course.history[rows, np.arange(samples)].reshape(len(rows), samples, bands, -1)
    beams = course.best.view(point.dtype).reshape(system.beam_shape).astype(complex, copy=False)
    found = beams, sinr, course.costs[rows, np.arange(samples)], course.steps, course.stationarity
    return Climbs(*(torch.from_numpy(part).to(system.device) for part in found))


def _share_out(
    compiled: Callable[..., None],
    equip: Callable[[int], Climber],
    sizes: list[int],
    threads: int,
    stop: np.ndarray,
    steps: np.ndarray,
) -> None:
    """Let the threads take pieces of the jobs in turn. This one only waits, so that Ctrl-C reaches it."""
    length = math.ceil(sum(sizes) / (1 if threads == 1 else threads * _PIECES))
    pieces = iter(
        [(job, at, min(at + length, size)) for job, size in enumerate(sizes) for at in range(0, size, length)]
    )

    def take() -> None:
        held = -1
        for job, first, last in pieces:
            if job != held:
                held, climber = job, equip(job)
            compiled(climber, first, last)

    with ThreadPoolExecutor(threads) as pool:
        try:
            workers, shown = [pool.submit(take) for _ in range(threads)], 0
            while True:
                running = wait(workers, progress.INTERVAL).not_done
                taken = int(steps.sum())
                progress.advance(taken - shown)
                shown = taken
                if not running:
                    break
        finally:
            stop[0] = 1
    for worker in workers:
        worker.result()


def _blank(system: System) -> Surrogate:
    """An MQFT surrogate for the kernel to fill in."""
    samples, bands, _, _, antennas = system.beam_shape
    links = (samples, bands, len(system.channel.own_beam))

    def empty(*shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
        return torch.empty(*links, *shape, dtype=dtype)

    if system.power_control:
        return Fractional(empty(links[2]), empty(), empty(), True, empty(), empty())
    directions = empty(system.transmitters, antennas, dtype=torch.complex128)
    leak = None if system.channel.error is None else empty(system.transmitters)
    return Quadratic(directions, empty().fill_(system.rate.gap**-0.5), empty(), leak, True, empty(), empty())


def _channels(
    system: System, surrogate: Any, point: np.ndarray, change: np.ndarray
) -> tuple[Callable[[], Any], int]:
    """What makes a thread's `Channels`, and the number of antennas that a link listens with."""
    channel, own = array(system.channel.matrices), array(system.channel.own_beam)
    samples, _, receivers, _, receive, _ = channel.shape
    users = np.arange(len(own)) // system.streams
    receiver = (
        np.tile(users, (samples, 1))
        if not system.uplink
        else array(system.channel.receiver_index).take(users, 1)
    )
    rows = receiver[..., None] * receive + np.arange(receive)
    if system.channel.apertures is not None:
        listening = array(system.channel.apertures).take(users, 1)
        rows = np.sort(np.where(listening, rows, receivers * receive))[..., : listening.sum(-1).max()]
    masks = aligned(2, len(own), padded(point.shape[2]))
    masks[0, :, : point.shape[2]], masks[1, np.arange(len(own)), own] = array(system.channel.interferes), 1
    none = np.zeros((0, 0, 0, 0))
    data: dict[str, Any] = {
        "gap": float(system.rate.gap),
        "channel": channel,
        "serving": array(system.channel.beam_serving),
        "error": none if system.channel.error is None else array(system.channel.error),
        "rows": np.ascontiguousarray(rows),
        "receiver": receiver,
        "counted": masks[0],
        "owned": masks[1],
        "point": point,
        "change": change,
        "directions": array(surrogate.directions),
        "constant": array(surrogate.constant),
        "leak": none if surrogate.leak is None else array(surrogate.leak),
    }
    space = channel.shape, point.shape[2]
    return lambda: channels.Channels(channels.Space.allocate(*space), **data), rows.shape[2]


def _gains(
    system: System, surrogate: Any, point: np.ndarray, change: np.ndarray
) -> tuple[Callable[[], Any], int]:
    """The same for `Gains`."""
    _, bands, users = point.shape
    data: dict[str, Any] = {
        "gap": float(system.rate.gap),
        "cross": array(system.gains.cross),
        "amplitude": array(safe_sqrt(system.gains.signal)),
        "point": point,
        "change": change,
        "weighted": array(surrogate.cross),
        "signal": array(surrogate.signal),
        "noise": array(surrogate.noise),
    }
    return lambda: Gains(aligned(bands, users, padded(users)), aligned(padded(users)), **data), 1
