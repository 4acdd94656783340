"""The one pool of threads, on which kernels that release the GIL run side by side.

Numba's own pool changes PyTorch's thread count and does not survive a fork. This module does not import
Numba, so code that never compiles anything may use it too.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

from torchpct._support import progress

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# Each executor is one thread. It is a stack, so repeated calls get the same threads and their work spaces.
_idle: list[ThreadPoolExecutor] = []
if hasattr(os, "register_at_fork"):  # a forked process has none of its parent's threads
    os.register_at_fork(after_in_child=_idle.clear)


def parallel_map(
    task: Callable[[_Item], _Result],
    items: Sequence[_Item],
    threads: int,
    stop: Callable[[], object] = lambda: None,
    steps: Callable[[], int] | None = None,
) -> list[_Result]:
    """Return `[task(item) for item in items]`, computed by up to `threads` threads that take items in turn.

    The calling thread only waits, even if `threads` is 1, so Ctrl-C reaches it while a kernel runs. After a
    success the threads are kept, so what a task keeps in a `threading.local` serves later calls. A call never
    shares its threads with another, so a task may itself call this function.

    After Ctrl-C or an error in a task, no further item is started, and the exception is raised here once
    the running tasks have returned.

    Args:
        task: the function to apply.
        items: its arguments, which are started in this order.
        threads: the most tasks that run at once.
        stop: called after Ctrl-C or an error, to tell the running tasks to return early.
        steps: returns how many steps all tasks have taken so far. It is polled for the progress display.
    """
    results: list[Any] = [None] * len(items)
    waiting = iter(range(len(items)))

    def work() -> None:
        for index in waiting:
            results[index] = task(items[index])

    workers = [_idle_worker() for _ in range(min(threads, len(items)))]
    futures: list[Future[None]] = []
    try:
        futures.extend(worker.submit(work) for worker in workers)
        _wait(futures, steps)
    except BaseException:
        list(waiting)  # discards the items that have not started
        stop()
        while wait(futures, progress.INTERVAL).not_done:
            pass
        raise
    _idle.extend(reversed(workers))
    return results


def _idle_worker() -> ThreadPoolExecutor:
    try:
        return _idle.pop()
    except IndexError:
        return ThreadPoolExecutor(1, "torchpct")


def _wait(futures: list[Future[None]], steps: Callable[[], int] | None) -> None:
    """Report progress until all futures are done, and raise the first error among them."""
    running, reported = True, 0
    while running:
        # On Windows, Ctrl-C does not end a wait that has no timeout.
        done, rest = wait(futures, progress.INTERVAL, FIRST_EXCEPTION)
        for future in done:
            future.result()
        running = bool(rest)
        if steps is not None:
            taken = steps()
            progress.advance(taken - reported)
            reported = taken
