"""Several methods on the same channels."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchpct.experiments.entries import Entry
from torchpct.experiments.scores import Chunks, Scores, join
from torchpct.network import Network, units
from torchpct.solution import Solution
from torchpct.utilities import Utility, parse_utility


@dataclass(frozen=True)
class Comparison:
    """The scores of every entry by its label, and what they were measured on.

    `then` is any second objective, and `followers` are the labels of the entries that maximised it.
    """

    results: dict[str, Scores]
    utility: Utility
    bandwidth_hz: float | None
    csi_error: float
    then: Utility | None = None
    followers: tuple[str, ...] = ()

    @property
    def samples(self) -> int:
        return len(next(iter(self.results.values())).utility)

    @property
    def best(self) -> Scores:
        """The highest in mean utility of those that failed least, since missing a floor can pay."""
        return max(
            self.results.values(),
            key=lambda each: (-each.failed, np.nan_to_num(each.utility.mean(), nan=-math.inf)),
        )

    @property
    def failed(self) -> bool:
        return any(result.failed for result in self.results.values())

    @property
    def title(self) -> str:
        then = "" if self.then is None else f", then {self.then!s:.30},"
        return f"{self.utility!s:.70}{then} on {self.samples} sample{'s' * (self.samples > 1)}"

    @property
    def rate_unit(self) -> tuple[float, str]:
        """The factor from bit/s/Hz to the unit in which user rates are shown, and its name."""
        return (self.bandwidth_hz / 1e6, "Mbps") if self.bandwidth_hz else (1.0, "bit/s/Hz")


@torch.no_grad()
def compare(
    batches: Iterable[tuple[Network, Network]],
    utility: Utility,
    entries: Sequence[Entry],
    options: dict[str, Any] | None = None,
    advance: Callable[[Entry, int], None] | None = None,
    chunks: Chunks | None = None,
) -> Comparison:
    """Design on the first network of each pair and score on the second, which may be the same one.

    `options` go to `solve`, and `advance` hears of each entry's finished samples. What `chunks` holds is
    not measured again, and the rest is added to it.
    """
    options, first = options or {}, 0
    then = parse_utility(options["then"]) if "then" in options else None
    parts: dict[Entry, list[Scores]] = {entry: [] for entry in entries}
    settings = repr((str(utility), options))
    questions = {entry: settings + entry.fingerprint for entry in entries}
    for network, truth in batches:
        rows = range(first, first + len(network))
        for entry in entries if first == 0 else ():
            entry.rehearse(network, utility, options)
        for entry in entries:
            scores = chunks.get(questions[entry], rows) if chunks else None
            if scores is None:
                scores = _score(entry, entry.solve(network, utility, options, first), truth, utility, then)
                if chunks:
                    chunks.add(questions[entry], rows, scores)
            parts[entry].append(scores)
            if advance:
                advance(entry, len(network))
        first = rows.stop
    results = {entry.label: join(each) for entry, each in parts.items()}
    followers = tuple(entry.label for entry in entries if then is not None and entry.follows)
    return Comparison(results, utility, network.bandwidth_hz, network.csi_error, then, followers)


def _score(
    entry: Entry, solution: Solution, truth: Network, utility: Utility, then: Utility | None
) -> Scores:
    achieved = truth.rates(solution.beamformers)
    iterations, seconds = solution.iterations.double().cpu().numpy(), solution.solve_seconds / len(truth)
    elapsed = solution.seconds.numpy() / len(truth)
    if entry.stored:
        iterations, seconds = np.full(len(truth), entry.stored.iterations), entry.stored.seconds
        elapsed = np.array([seconds])
    return Scores(
        units.utility_of_beamformers(truth, utility, solution.beamformers).cpu().numpy(),
        achieved.cpu().numpy(),
        iterations,
        Counter(solution.status),
        solution.history.mean(0).cpu().numpy(),
        elapsed,
        seconds,
        None
        if then is None
        else units.utility_of_beamformers(truth, then, solution.beamformers).cpu().numpy(),
    )
