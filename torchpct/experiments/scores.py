"""How one entry of a comparison did, and the finished chunks from which an interrupted comparison resumes."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from torchpct._support.version import __version__
from torchpct.errors import InputError
from torchpct.io.arrays import reading
from torchpct.io.readers import open_arrays
from torchpct.io.versions import check_version
from torchpct.io.writing import write_arrays, writing
from torchpct.solution import Status

FORMAT_VERSION = 1
_ARRAYS = ("utility", "rates", "iterations", "history", "elapsed")


@dataclass(frozen=True)
class Scores:
    """How one entry did. Iterations and times are NaN for a result file that does not state them.

    Attributes:
        utility: [sample], on the true channel.
        rates: [sample, user] in bit/s/Hz, on the true channel.
        iterations: [sample].
        statuses: how many samples ended in each way.
        history: [step], the mean utility at the start and after each step, on the channel designed for.
        elapsed: [step], the seconds a sample at each of those.
        seconds: the whole solving time a sample.
        second: [sample], the value of any second objective, on the true channel.
    """

    utility: np.ndarray
    rates: np.ndarray
    iterations: np.ndarray
    statuses: Counter[Status]
    history: np.ndarray
    elapsed: np.ndarray
    seconds: float
    second: np.ndarray | None = None

    @property
    def failed(self) -> int:
        """The number of samples that failed."""
        return sum(count for status, count in self.statuses.items() if status.failed)


def join(parts: Sequence[Scores]) -> Scores:
    """The scores of consecutive chunks as one. A chunk that has stopped keeps its last value."""
    sizes = [len(part.utility) for part in parts]
    second = [part.second for part in parts if part.second is not None]
    steps = max(len(part.history) for part in parts)

    def mean_curve(curves: Iterable[np.ndarray]) -> np.ndarray:
        return np.average([np.pad(curve, (0, steps - len(curve)), "edge") for curve in curves], 0, sizes)

    return Scores(
        np.concatenate([part.utility for part in parts]),
        np.concatenate([part.rates for part in parts]),
        np.concatenate([part.iterations for part in parts]),
        sum((part.statuses for part in parts), Counter()),
        mean_curve(part.history for part in parts),
        mean_curve(part.elapsed for part in parts),
        float(np.average([part.seconds for part in parts], weights=sizes)),
        np.concatenate(second) if second else None,
    )


def save(path: Path, scores: Scores) -> None:
    """Write one chunk. docs/formats.md lists its keys."""
    arrays = {name: getattr(scores, name) for name in (*_ARRAYS, "seconds")}
    arrays |= {} if scores.second is None else {"second": scores.second}
    statuses = np.array([status.value for status in scores.statuses.elements()])
    write_arrays(path, [], arrays | {"statuses": statuses, "format_version": FORMAT_VERSION})


def load(path: Path) -> Scores:
    """The inverse of `save`."""
    arrays = open_arrays(path)
    check_version(arrays, FORMAT_VERSION)
    with reading(path):
        return Scores(
            **{name: arrays[name].read() for name in _ARRAYS},
            statuses=Counter(map(Status, arrays["statuses"].read())),
            seconds=float(arrays["seconds"].read()),
            second=arrays["second"].read() if "second" in arrays else None,
        )


@dataclass
class Chunks:
    """The finished chunks for one set of channels, which wait in `folder` until the whole run is written.

    A chunk's name is a digest of `channels` and of the question that it answers. These must change with
    anything that changes the scores, so a run only ever resumes from its own chunks.

    Attributes:
        used: the files that this run has read or written.
        resumed: how many of them an earlier run left.
    """

    folder: Path
    channels: str
    used: set[Path] = field(default_factory=set)
    resumed: int = 0

    def get(self, question: str, rows: range) -> Scores | None:
        """The scores of these samples, if they were finished earlier and are intact."""
        path = self._path(question, rows)
        try:
            scores = load(path)
        except InputError:
            return None
        self.used.add(path)
        self.resumed += 1
        return scores

    def add(self, question: str, rows: range, scores: Scores) -> None:
        with writing(self.folder):
            self.folder.mkdir(exist_ok=True)
        self.used.add(path := self._path(question, rows))
        save(path, scores)

    def discard(self) -> None:
        """Remove this run's chunks. Another run's stay."""
        for path in self.used:
            path.unlink(missing_ok=True)
        with suppress(OSError):
            if all(path.match(".*.tmp.npz") for path in self.folder.iterdir()):
                for unfinished in self.folder.iterdir():  # what a killed run was writing
                    unfinished.unlink()
                self.folder.rmdir()

    def _path(self, question: str, rows: range) -> Path:
        identity = repr((__version__, FORMAT_VERSION, self.channels, question))
        return (
            self.folder / f"{hashlib.sha256(identity.encode()).hexdigest()[:16]}-{rows.start}-{rows.stop}.npz"
        )
