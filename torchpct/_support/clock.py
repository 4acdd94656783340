"""A clock for solving time, which leaves out one-off work such as compilation."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_paused = threading.local()


def now() -> float:
    """Seconds since an arbitrary origin, less the time that this thread has spent in `paused` blocks."""
    return time.perf_counter() - getattr(_paused, "seconds", 0.0)


@contextmanager
def paused() -> Iterator[None]:
    """Leave the time of the block out of `now`."""
    before = now()
    try:
        yield
    finally:
        _paused.seconds = time.perf_counter() - before
