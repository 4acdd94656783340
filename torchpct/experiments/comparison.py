"""Run several methods on the same channels, and score them all in the same way."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
import torch

from torchpct.experiments.channel_set import ChannelSet
from torchpct.experiments.entries import Entry
from torchpct.experiments.labels import Objective
from torchpct.experiments.scores import ChunkStore, Scores, join, missed_share, pool, true_rates, true_utility
from torchpct.network import Network
from torchpct.scenarios.csi import with_true_channel
from torchpct.solution import Solution
from torchpct.utilities import Utility, parse_utility

_TRUTH_IN_WORDS = {
    None: "",
    "given": ", scored on the given true channels",
    "drawn": ", scored on true channels drawn from the error",
}


@dataclass(frozen=True)
class Comparison:
    """The scores of all rows, from which every table and plot is made.

    Attributes:
        runs: the scores of each entry, by its label.
        utility: what was maximised and scored.
        bandwidth_hz: the width of a band, or None if it is unknown.
        truth: where the true channels come from: "given" with the estimates, or "drawn" from their stated
            error. It is None if the channels are exact.
        then: the second objective, if any.
        pools: for each run that shares its row with other seeds, the label of that row.
        reference: the label of the row that the others are paired with, if any.
    """

    runs: dict[str, Scores]
    utility: Objective
    bandwidth_hz: float | None = None
    truth: Literal["given", "drawn"] | None = None
    then: Objective | None = None
    pools: dict[str, str] = field(default_factory=dict)
    reference: str | None = None

    @cached_property
    def members(self) -> dict[str, list[str]]:
        """The labels of the runs in each row, by the label of the row."""
        members: dict[str, list[str]] = {}
        for label in self.runs:
            members.setdefault(self.pools.get(label, label), []).append(label)
        return members

    @cached_property
    def scores(self) -> dict[str, Scores]:
        """The scores of each row, by its label."""
        return {row: pool([self.runs[label] for label in labels]) for row, labels in self.members.items()}

    @property
    def samples(self) -> int:
        return len(self.best.utility)

    @property
    def best(self) -> Scores:
        """The row of highest mean utility among those with the fewest failed samples.

        Failures come first because a row that violates a rate floor can have a higher utility.
        """
        return max(
            self.scores.values(),
            key=lambda each: (-each.failed, np.nan_to_num(each.utility.mean(), nan=-math.inf)),
        )

    @property
    def scored_on(self) -> str:
        """The end of a title over true scores, which says where the true channels come from."""
        return _TRUTH_IN_WORDS[self.truth]

    @property
    def title(self) -> str:
        then = "" if self.then is None else f", then {self.then.text:.30},"
        return f"{self.utility.text:.70}{then} on {self.samples} sample{'s' * (self.samples > 1)}"

    @property
    def rate_unit(self) -> tuple[float, str]:
        """The factor from bit/s/Hz to the unit in which user rates are shown, and its name."""
        return (self.bandwidth_hz / 1e6, "Mbps") if self.bandwidth_hz else (1.0, "bit/s/Hz")


@torch.no_grad()
def run_comparison(
    channels: ChannelSet,
    utility: Utility,
    entries: Sequence[Entry],
    options: dict[str, Any],
    on_progress: Callable[[Entry, int], None] = lambda entry, samples: None,
    store: ChunkStore | None = None,
) -> Comparison:
    """Solve every sample with every entry, and score the beamformers on the true channels.

    Those are the networks' own `true_channel`, or else seeded draws from their estimation error, or else the
    channels themselves. `solve` hides the true channel from every method and model.

    Args:
        options: keyword arguments of `solve`. Their `seed` also seeds the draws of the error.
        on_progress: is called with an entry and the number of samples that it has just finished.
        store: the chunks that it holds are not solved again, and the others are added to it.
    """
    then = parse_utility(options["then"]) if "then" in options else None
    parts: dict[str, list[Scores]] = {entry.label: [] for entry in entries}
    fingerprints = [repr((str(utility), options)) + entry.fingerprint if store else "" for entry in entries]
    for rows, network in channels.numbered_chunks():
        truth: Any = "given" if network.true_channel is not None else "drawn" if network._has_error else None
        network = with_true_channel(network, options.get("seed", 0), channels.numbers[rows.start : rows.stop])
        for entry in entries if rows.start == 0 else ():
            entry.warm_up(network, utility, options)
        for entry, fingerprint in zip(entries, fingerprints, strict=True):
            key = (channels.fingerprint, fingerprint + (truth or ""))
            scores = store.get(key, rows) if store else None
            if scores is None:
                solution = entry.solve(network, utility, options, rows.start)
                scores = _score(entry, solution, network, utility, then)
                if store:
                    store.add(key, rows, scores)
            parts[entry.label].append(scores)
            on_progress(entry, len(network))
    joined = {label: join(each) for label, each in parts.items()}
    pools = {entry.label: entry.pool for entry in entries if entry.pool}
    second = None if then is None else Objective.of(then)
    return Comparison(joined, Objective.of(utility), network.bandwidth_hz, truth, second, pools)


def _score(
    entry: Entry, solution: Solution, network: Network, utility: Utility, then: Utility | None
) -> Scores:
    """The scores of one chunk. The promised rates are those that `solve` reports as `Solution.rates`."""
    samples, estimated = len(network), solution.true_rates is not None
    iterations = solution.iterations.double().numpy(force=True)
    seconds, elapsed = solution.solve_seconds / samples, solution.seconds.numpy() / samples
    exchanged = None if solution.exchanged is None else solution.exchanged.double().numpy(force=True)
    if file := entry.result_file:
        exchanged = None if np.isnan(file.exchanged) else np.full(samples, file.exchanged)
        iterations = np.full(samples, file.iterations)
        seconds, elapsed = file.seconds, np.array([file.seconds])
    return Scores(
        utility=true_utility(solution, network, utility),
        rates=true_rates(solution).numpy(force=True),
        iterations=iterations,
        statuses=Counter(solution.status),
        history=solution.history.mean(0).numpy(force=True),
        elapsed=elapsed,
        seconds=seconds,
        second=None if then is None else true_utility(solution, network, then),
        promised=solution.utility.numpy(force=True) if estimated else None,
        missed=missed_share(solution) if estimated else None,
        exchanged=exchanged,
    )
