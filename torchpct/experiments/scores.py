"""The scores of one row of a comparison, and the finished chunks from which an interrupted run resumes."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from torch import Tensor

from torchpct.errors import InputError
from torchpct.io.arrays import reading
from torchpct.io.readers import open_arrays
from torchpct.io.results import chunk_path, write_chunk
from torchpct.io.versions import check_version
from torchpct.network import Network, rates, units
from torchpct.network.estimation import is_missed
from torchpct.solution import Solution, Status
from torchpct.utilities import Efficiency, Utility

FORMAT_VERSION = 1
PER_SAMPLE = ("utility", "rates", "iterations", "second", "promised", "missed", "exchanged")
PER_STEP = ("history", "elapsed")


@dataclass(frozen=True)
class Scores:
    """What one row achieved. Iterations and times are NaN for a result file that does not state them.

    Attributes:
        utility: [sample], on the true channel.
        rates: [sample, user] in bit/s/Hz, on the true channel.
        iterations: [sample].
        statuses: how many samples ended with each status.
        history: [step], the mean utility at the start and after each step, on the channel designed for.
        elapsed: [step], the seconds per sample at which each of those was reached.
        seconds: the whole solving time per sample.
        second: [sample], the value of the second objective on the true channel, if there is one.
        promised: [sample], the utility that `solve` reports from the estimate. None for exact channels.
        missed: [sample], the share of users whose true rate is below the promised one. None likewise.
        exchanged: [sample], the real numbers that the busiest station sent, for a method with messages.
    """

    utility: np.ndarray
    rates: np.ndarray
    iterations: np.ndarray
    statuses: Counter[Status]
    history: np.ndarray
    elapsed: np.ndarray
    seconds: float
    second: np.ndarray | None = None
    promised: np.ndarray | None = None
    missed: np.ndarray | None = None
    exchanged: np.ndarray | None = None

    @property
    def failed(self) -> int:
        """The number of samples that failed."""
        return sum(count for status, count in self.statuses.items() if status.failed)

    def arrays(self, names: Iterable[str]) -> dict[str, np.ndarray]:
        """Those of the named attributes that are not None."""
        return {name: values for name in names if (values := getattr(self, name)) is not None}


def true_rates(solution: Solution) -> Tensor:
    """The rates [sample, user] on the true channel. Without one, they are the promised rates."""
    return solution.rates if solution.true_rates is None else solution.true_rates


def true_utility(solution: Solution, network: Network, utility: Utility) -> np.ndarray:
    """The utility [sample] of the `true_rates` and the sent powers. For `least_power` it is in W."""
    if utility._subtracts_power:
        return -solution.powers.sum(1).numpy(force=True)
    if isinstance(utility, Efficiency):
        cells = units.normalise(network).cells
        return utility(true_rates(solution), cells, solution.powers).numpy(force=True)
    system, utility = units.build_problem(network, utility)
    return rates.utility_of_rates(system, utility, true_rates(solution)).numpy(force=True)


def missed_share(solution: Solution) -> np.ndarray:
    """The share [sample] of users whose true rate is below the promised one."""
    return is_missed(true_rates(solution), solution.rates).double().mean(1).numpy(force=True)


def join(parts: Sequence[Scores]) -> Scores:
    """The scores of consecutive chunks of samples as one."""
    held = parts[0].arrays(PER_SAMPLE)
    return _merged(parts, {name: np.concatenate([getattr(part, name) for part in parts]) for name in held})


def pool(runs: Sequence[Scores]) -> Scores:
    """The mean of several runs on the same samples. It has the rates and the statuses of all."""
    if len(runs) == 1:
        return runs[0]
    held = [name for name in PER_SAMPLE if all(run.arrays([name]) for run in runs)]
    means = {name: np.mean([getattr(run, name) for run in runs], 0) for name in held}
    return _merged(runs, means | {"rates": np.concatenate([run.rates for run in runs], 1)})


def _merged(parts: Sequence[Scores], per_sample: dict[str, np.ndarray]) -> Scores:
    """Scores with these arrays, and the parts' mean time and curves, each held at its last value."""
    sizes, steps = [len(part.utility) for part in parts], max(len(part.history) for part in parts)
    arrays = dict(per_sample)
    for name in PER_STEP:
        curves = [np.pad(getattr(part, name), (0, steps - len(part.history)), "edge") for part in parts]
        arrays[name] = np.average(curves, 0, sizes)
    seconds = float(np.average([part.seconds for part in parts], weights=sizes))
    return Scores(statuses=sum((part.statuses for part in parts), Counter()), seconds=seconds, **arrays)


@dataclass
class ChunkStore:
    """The scores of finished chunks of samples, kept in `folder` until the whole comparison is written.

    A chunk's file is named by a digest of its key, which must change with anything that changes the scores.
    A run therefore only ever resumes from its own chunks. docs/formats.md lists the arrays of a file.

    Attributes:
        used: the files that this run has read or written. Rows with the same key share one.
        resumed: how many of those files an earlier run wrote.
    """

    folder: Path
    used: set[Path] = field(default_factory=set)
    resumed: int = 0

    def get(self, key: tuple[str, ...], rows: range) -> Scores | None:
        """The scores of these samples, or None unless they are stored and intact."""
        path = chunk_path(self.folder, (FORMAT_VERSION, *key), rows)
        try:
            stored = open_arrays(path)
            check_version(stored, FORMAT_VERSION)
            with reading(path):
                scores = Scores(
                    statuses=Counter(map(Status, stored["statuses"].read())),
                    seconds=float(stored["seconds"].read()),
                    **{name: stored[name].read() for name in PER_SAMPLE + PER_STEP if name in stored},
                )
        except InputError:
            return None
        self.resumed += path not in self.used
        self.used.add(path)
        return scores

    def add(self, key: tuple[str, ...], rows: range, scores: Scores) -> None:
        """Store the scores of these samples."""
        self.used.add(path := chunk_path(self.folder, (FORMAT_VERSION, *key), rows))
        arrays = scores.arrays((*PER_SAMPLE, *PER_STEP, "seconds"))
        statuses = [status.value for status in scores.statuses.elements()]
        write_chunk(path, {**arrays, "statuses": statuses, "format_version": FORMAT_VERSION})
