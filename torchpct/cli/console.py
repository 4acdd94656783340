"""The output of commands: results go to stdout, and progress, notes and warnings go to stderr."""

import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from torchpct._support.progress import watched
from torchpct.errors import ChannelWarning, ModelWarning

if TYPE_CHECKING:
    from rich.console import Console
    from rich.progress import Progress, TaskID


def stdout_console() -> "Console":
    """A console that prints text as it is, and does not wrap what goes to a file or a pipe."""
    from rich.console import Console

    width = None if sys.stdout.isatty() else 1000
    return Console(markup=False, highlight=False, emoji=False, width=width)


def print_columns(rows: Sequence[Sequence[str]], heading: bool = False) -> None:
    """Print text in aligned columns. Lines are never cut or wrapped, so that they can be copied.

    With `heading`, the first row is bold.
    """
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    console = stdout_console()
    for index, row in enumerate(rows):
        line = "  ".join(map(str.ljust, row, widths)).rstrip()
        console.print(line, style="bold" if heading and not index else None, soft_wrap=True)


def describe_sizes(shape: tuple[int, ...], power_control: bool, uplink: bool = False) -> str:
    """Channels [sample, band, user, tx, rx_ant, tx_ant] in words."""
    samples, bands, users, transmitters, receive, antennas = shape
    counts = {"sample": samples, "user": users, "base station" if uplink else "transmitter": transmitters}
    counts |= {"band": bands} if bands > 1 else {}
    words = [f"{count:,} {name}{'s' * (count != 1)}" for name, count in counts.items()]
    words.append("power gains" if power_control else f"{antennas} transmit × {receive} receive antennas")
    return ", ".join(words + ["uplink"] * uplink)


def progress_bar() -> "Progress":
    """A progress bar on stderr, shown only on a terminal and removed at the end."""
    from rich import progress
    from rich.console import Console

    # Older versions of Rich print an empty line when even a disabled bar ends.
    console = Console(stderr=True)
    console.quiet = not console.is_terminal
    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not console.is_terminal,
    )


@contextmanager
def counting_steps(progress: "Progress", task: "TaskID", title: str) -> Iterator[None]:
    """Show the V-updates so far beside the bar, which does not move during one long sample."""
    total = 0

    def show(steps: int) -> None:
        nonlocal total
        total += steps
        progress.update(task, description=f"{title}, {total:,} steps")

    with watched(show):
        yield


class _StderrHandler(logging.Handler):
    """Prints log records to whatever `sys.stderr` is at the time, because a progress bar replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        print(self.format(record), file=sys.stderr, flush=True)


@contextmanager
def messages_on_stderr() -> Iterator[None]:
    """Show torchpct's log from INFO up, and each distinct warning once, without its source line."""
    shown = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"warning: {message}", file=sys.stderr, flush=True)

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a legacy code page has no × or ²
            stream.reconfigure(errors="replace")
    logger, handler = logging.getLogger("torchpct"), _StderrHandler()
    level, propagate = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", ChannelWarning)
            warnings.simplefilter("always", ModelWarning)
            warnings.showwarning = show
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate
