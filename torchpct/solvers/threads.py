"""Split the samples of a batch among threads, each of which runs the whole ascent on its share.

Threading each operation instead gains little: the tensors are small, and PyTorch's idle workers spin on
the cores that the V-update needs next.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from threading import Event
from typing import NamedTuple

import torch

from torchpct._kernels.runtime.threads import parallel_map
from torchpct._support import clock, progress
from torchpct.solvers.run import Run

# With fewer samples, a thread's share is mostly Python, which runs on one core at a time.
_LEAST_SAMPLES = 8


class Share(NamedTuple):
    """One thread's part of a batch.

    Attributes:
        rows: its samples.
        threads: how many threads its V-updates may use. None is the default number.
        abandoned: is set after Ctrl-C or an error in another share, and the run should then raise.
        trial: whether the run only serves to compile the kernels, so that one step is enough.
    """

    rows: slice
    threads: int | None
    abandoned: Event
    trial: bool = False


@contextmanager
def torch_threads(count: int | None) -> Iterator[None]:
    """Set PyTorch's number of threads for the block. None leaves it as it is."""
    before = torch.get_num_threads()
    if count is None or count == before:
        yield
        return
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def run_in_shares(run: Callable[[Share], Run], samples: int, threads: int | None) -> Run:
    """Call `run` on shares of the samples at once, without gradients, and join the answers."""
    threads = threads or torch.get_num_threads()
    count, abandoned = max(1, min(threads, samples // _LEAST_SAMPLES)), Event()
    steps: list[int] = []

    def run_share(index: int) -> Run:
        rows = slice(samples * index // count, samples * (index + 1) // count)
        if torch.get_num_threads() > 1:  # OpenMP keeps a count for each thread, and this one may be old
            torch.set_num_threads(1)
        lag = began - clock.now()  # each thread has a clock of its own
        with torch.no_grad(), progress.watched(steps.append):
            part = run(Share(rows, (threads + index) // count, abandoned))
        return replace(part, clock=[time + lag for time in part.clock])

    with torch_threads(1), torch.no_grad():
        if count == 1:
            return run(Share(slice(samples), threads, abandoned))
        # Any compilation must happen on this thread, where Ctrl-C reaches it and the clock stops.
        run(Share(slice(1), 1, abandoned, trial=True))
        began = clock.now()
        return _join(parallel_map(run_share, range(count), count, abandoned.set, lambda: sum(steps)))


def _join(parts: list[Run]) -> Run:
    """Concatenate runs along their samples. The history of one that ended early repeats its last utility."""
    steps = torch.arange(max(len(part.history) for part in parts), device=parts[0].history.device)
    return Run(
        torch.cat([part.beams for part in parts]),
        torch.cat([part.history[steps.clamp(max=len(part.history) - 1)] for part in parts], 1),
        [max(part.clock[min(step, len(part.clock) - 1)] for part in parts) for step in range(len(steps))],
        torch.cat([part.iterations for part in parts]),
        torch.cat([part.status for part in parts]),
    )
