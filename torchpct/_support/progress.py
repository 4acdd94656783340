"""Reports of the steps that a solver has taken, from which a command shows its progress."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

INTERVAL = 0.2  # seconds between reports from compiled code

_watcher: ContextVar[Callable[[int], None] | None] = ContextVar("watcher", default=None)


def advance(steps: int) -> None:
    """Report that this many more steps have been taken, summed over the samples."""
    if watcher := _watcher.get():
        watcher(steps)


@contextmanager
def watched(watcher: Callable[[int], None]) -> Iterator[None]:
    """Pass this thread's reports to `watcher` during the block."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)
