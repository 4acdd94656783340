"""Several methods on the same channels."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchpct.errors import InputError
from torchpct.methods import table
from torchpct.methods.solving import solve
from torchpct.network import Network, rates, units
from torchpct.solution import Solution, Status
from torchpct.utilities import Utility

NAIVE = " (naive)"


@dataclass(frozen=True)
class Entry:
    """One row of a comparison. A `naive` one takes an estimated channel for the true one."""

    label: str
    method: str = "auto"
    checkpoint: str | None = None
    naive: bool = False

    @property
    def trained(self) -> bool:
        return self.checkpoint is not None or table.find(self.method).trained

    def solve(self, network: Network, utility: Utility, options: dict[str, Any]) -> Solution:
        """Solve with those of `solve`'s options that apply: a trained network always runs whole."""
        unused = ["iterations", "tolerance"] if self.trained else []
        if self.trained or self.method != "auto":
            unused.append("starts")
        options = {name: value for name, value in options.items() if name not in unused}
        if self.naive and network.csi_error:
            network = network.replace(csi_error=0.0)
        return solve(network, utility, self.method, checkpoint=self.checkpoint, **options)


@dataclass(frozen=True)
class Result:
    """How one entry did.

    Attributes:
        utility: [sample], on the true channel.
        rates: [sample, user] in bit/s/Hz, on the true channel.
        iterations: [sample].
        statuses: how many samples ended in each way.
        history: [step], the mean utility at the start and after each step, on the channel designed for.
        elapsed: [step], the seconds a sample at each of those.
        seconds: the whole solving time a sample.
    """

    entry: Entry
    utility: np.ndarray
    rates: np.ndarray
    iterations: np.ndarray
    statuses: Counter[Status]
    history: np.ndarray
    elapsed: np.ndarray
    seconds: float


@dataclass(frozen=True)
class Comparison:
    """The results of every entry, and what they were measured on."""

    results: list[Result]
    utility: Utility
    bandwidth_hz: float | None
    csi_error: float

    @property
    def samples(self) -> int:
        return len(self.results[0].utility)

    @property
    def title(self) -> str:
        return f"{self.utility!s:.70} on {self.samples} sample{'s' * (self.samples > 1)}"

    @property
    def rate_unit(self) -> tuple[float, str]:
        """The factor from bit/s/Hz to the unit in which user rates are shown, and its name."""
        return (self.bandwidth_hz / 1e6, "Mbps") if self.bandwidth_hz else (1.0, "bit/s/Hz")


def default_methods(network: Network, utility: Utility) -> list[str]:
    """The usual methods that can run on this problem."""
    usual = ["auto", "learned", "unrolled-mqft", "mqft", "wmse", "rzf", "matched-filter"]
    if network.power_control:
        usual = ["auto", "learned", "qft", "lft", "wmmse", "full-power"]
    refusals = {}
    for name in usual:
        try:
            _rehearse(Entry(name, name, naive=True), network, utility, {})
        except InputError as error:
            refusals[name] = error
    if "auto" in refusals:
        raise refusals["auto"]
    return [name for name in usual if name not in refusals]


def list_entries(
    methods: Sequence[str], checkpoints: Sequence[str] = (), estimated: bool = False
) -> list[Entry]:
    """The rows for methods and checkpoints. On `estimated` channels, a robust method gets a naive twin."""
    for name in methods:
        table.find(name)
    entries = [Entry(name, name) for name in dict.fromkeys(methods)]
    stems = {path: Path(path).stem for path in checkpoints}
    for path, stem in stems.items():
        # Training runs all call their best checkpoint the same.
        clash = stem in table.METHODS or list(stems.values()).count(stem) > 1
        label = path if clash else stem
        entries.append(Entry(f"{label} (checkpoint)" if label in table.METHODS else label, checkpoint=path))
    if not entries:
        raise InputError("There is nothing to compare: name a method or a checkpoint.")
    if not estimated:
        return entries
    twins = []
    for entry in entries:
        if table.find(entry.method).robust and not entry.trained:
            twins.append(entry)
        twins.append(replace(entry, label=entry.label + NAIVE, naive=True))
    return twins


def compare(
    batches: Iterable[tuple[Network, Network]],
    utility: Utility,
    entries: Sequence[Entry],
    options: dict[str, Any] | None = None,
    advance: Callable[[Entry, int], None] | None = None,
) -> Comparison:
    """Design on the first network of each pair and score on the second, which may be the same one.

    `options` go to `solve`, and `advance` hears of each entry's finished samples.
    """
    options = options or {}
    parts: dict[Entry, list[Result]] = {entry: [] for entry in entries}
    for index, (network, truth) in enumerate(batches):
        for entry in entries if index == 0 else ():
            _rehearse(entry, network, utility, options)
        for entry in entries:
            parts[entry].append(_score(entry, entry.solve(network, utility, options), truth, utility))
            if advance:
                advance(entry, len(network))
    return Comparison(
        [_join(each) for each in parts.values()], utility, network.bandwidth_hz, network.csi_error
    )


def _rehearse(entry: Entry, network: Network, utility: Utility, options: dict[str, Any]) -> None:
    """One step on one sample, so that a refusal comes early and first-call costs stay off the clock."""
    with warnings.catch_warnings(action="ignore"):
        entry.solve(network[:1], utility, options | {"iterations": 1, "starts": 1})


def _score(entry: Entry, solution: Solution, truth: Network, utility: Utility) -> Result:
    achieved = truth.rates(solution.beamformers).detach()
    return Result(
        entry,
        rates.value(units.normalise(truth), utility, achieved).cpu().numpy(),
        achieved.cpu().numpy(),
        solution.iterations.cpu().numpy(),
        Counter(solution.status),
        solution.history.mean(0).cpu().numpy(),
        solution.seconds.numpy() / len(truth),
        solution.solve_seconds / len(truth),
    )


def _join(parts: Sequence[Result]) -> Result:
    sizes = [len(part.utility) for part in parts]
    steps = max(len(part.history) for part in parts)

    def mean_curve(curves: Iterable[np.ndarray]) -> np.ndarray:
        return np.average([np.pad(curve, (0, steps - len(curve)), "edge") for curve in curves], 0, sizes)

    return Result(
        parts[0].entry,
        np.concatenate([part.utility for part in parts]),
        np.concatenate([part.rates for part in parts]),
        np.concatenate([part.iterations for part in parts]),
        sum((part.statuses for part in parts), Counter()),
        mean_curve(part.history for part in parts),
        mean_curve(part.elapsed for part in parts),
        float(np.average([part.seconds for part in parts], weights=sizes)),
    )
