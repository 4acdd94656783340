"""Share a run out among threads, by sample.

Each thread takes its samples from start to finish. Threading each operation instead gains little:
the tensors are small, and PyTorch's idle workers spin on the cores that the V-update needs next.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from threading import Event
from typing import NamedTuple

import torch

from torchpct._support import clock
from torchpct.solvers.run import Run

# With fewer samples, a thread's share is mostly Python, which runs on one core at a time.
_LEAST_SAMPLES = 8


class Share(NamedTuple):
    """Some samples, the threads for their V-updates, and a signal that their answer is no longer wanted.

    A `trial` needs one step only.
    """

    rows: slice
    threads: int | None
    abandoned: Event
    trial: bool = False


@contextmanager
def limited(count: int | None) -> Iterator[None]:
    """Give PyTorch this many threads for the block. None leaves it as it is."""
    before = torch.get_num_threads()
    if count is None or count == before:
        yield
        return
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def share_out(run: Callable[[Share], Run], samples: int, threads: int | None) -> Run:
    """Call `run` on shares of the samples at once, without gradients, and join the answers."""
    threads = threads or torch.get_num_threads()
    count, abandoned = max(1, min(threads, samples // _LEAST_SAMPLES)), Event()

    @torch.no_grad()
    def take(index: int) -> Run:
        rows = slice(samples * index // count, samples * (index + 1) // count)
        lag = began - clock.now() if index else 0.0  # each thread has a clock of its own
        part = run(Share(rows, (threads + index) // count, abandoned))
        return replace(part, clock=[time + lag for time in part.clock])

    with limited(1), ThreadPoolExecutor(count) as pool:
        if count > 1:
            # Any compilation must happen on this thread, where Ctrl-C reaches it and the clock stops.
            run(Share(slice(1), 1, abandoned, trial=True))
        began = clock.now()
        try:
            others = pool.map(take, range(1, count))
            return _join([take(0), *others])
        finally:
            abandoned.set()  # so that Ctrl-C waits for one step at most


def _join(parts: list[Run]) -> Run:
    """A part that ended early repeats its last utility."""
    if len(parts) == 1:
        return parts[0]
    steps = torch.arange(max(len(part.history) for part in parts))
    return Run(
        torch.cat([part.beams for part in parts]),
        torch.cat([part.history[steps.clamp(max=len(part.history) - 1)] for part in parts], 1),
        [max(part.clock[min(step, len(part.clock) - 1)] for part in parts) for step in range(len(steps))],
        torch.cat([part.iterations for part in parts]),
        torch.cat([part.status for part in parts]),
    )
