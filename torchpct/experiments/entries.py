"""The rows of a comparison: methods, trained networks and result files, each under a label of its own."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torchpct.errors import InputError
from torchpct.experiments.stored import StoredResult
from torchpct.io.arrays import reading
from torchpct.methods import dispatch, registry
from torchpct.methods.solving import solve
from torchpct.network import Network
from torchpct.network.features import Feature
from torchpct.solution import Solution
from torchpct.utilities import Utility

NAIVE = " (naive)"


@dataclass(frozen=True)
class Entry:
    """One row of a comparison. A `naive` one takes an estimated channel for the true one."""

    label: str
    method: str = "auto"
    checkpoint: str | None = None
    naive: bool = False
    stored: StoredResult | None = None

    @property
    def trained(self) -> bool:
        return (
            self.checkpoint is not None
            or dispatch.is_dotted(self.method)
            or registry.find(self.method).trained
        )

    @property
    def follows(self) -> bool:
        """Whether it goes on to a second objective. The others are only scored by it."""
        named = self.method in registry.METHODS and not (self.stored or self.trained)
        return named and Feature.THEN in registry.find(self.method).handles

    @property
    def fingerprint(self) -> str:
        """Text that changes with whatever gives the answers."""
        if self.stored:
            return self.stored.fingerprint
        with reading(Path(self.checkpoint or "")):
            weights = dispatch.fingerprint(self.method, self.checkpoint) or None
        return repr((self.method, weights, self.naive))

    def solve(self, network: Network, utility: Utility, options: dict[str, Any], first: int = 0) -> Solution:
        """Solve the samples numbered from `first`, with those of `solve`'s options that apply.

        A trained network always runs whole.
        """
        if self.stored:
            beamformers = self.stored.read(range(first, first + len(network)))
            return solve(network, utility, lambda *_: beamformers)
        unused = ["iterations", "tolerance"] if self.trained else []
        if self.trained or self.method != "auto":
            unused.append("starts")
        if not self.follows:
            unused += ["then", "slack"]
        options = {name: value for name, value in options.items() if name not in unused}
        if self.naive and network.csi_error:
            network = network.replace(csi_error=0.0)
        return solve(network, utility, self.method, checkpoint=self.checkpoint, **options)

    def rehearse(self, network: Network, utility: Utility, options: dict[str, Any]) -> None:
        """One step on one sample, so that a refusal comes early and first-call costs stay off the clock."""
        with warnings.catch_warnings(action="ignore"):
            self.solve(network[:1], utility, options | {"iterations": 1, "starts": 1})


def default_methods(network: Network, utility: Utility) -> list[str]:
    """The usual methods that can run on this problem."""
    usual = ["auto", "learned", "unrolled-mqft", "mqft", "wmse", "rzf", "matched-filter"]
    if network.uplink:
        usual[-2:] = "fractional-power", "full-power"
    if network.power_control:
        usual = ["auto", "learned", "qft", "lft", "wmmse", "full-power"]
    refusals = {}
    for name in usual:
        try:
            Entry(name, name, naive=True).rehearse(network, utility, {})
        except InputError as error:
            refusals[name] = error
    if "auto" in refusals:
        raise refusals["auto"]
    return [name for name in usual if name not in refusals]


def list_entries(
    methods: Sequence[str], checkpoints: Sequence[str] = (), estimated: bool = False
) -> list[Entry]:
    """The rows for methods and checkpoints. On `estimated` channels, a robust method gets a naive twin.

    A user's class among the methods runs the checkpoints that were saved from it, and then has no other row.
    """
    owners = {path: dispatch.owner(path, methods) for path in checkpoints}
    alone = [
        name for name in dict.fromkeys(methods) if not (name in owners.values() and dispatch.is_class(name))
    ]
    with warnings.catch_warnings(action="ignore"):
        for name in alone:
            dispatch.resolve(name)
    entries = [Entry(name, name) for name in alone]
    labels = file_labels(checkpoints, "checkpoint", entries)
    entries += [Entry(label, owners[path] or "auto", path) for path, label in labels.items()]
    if not estimated:
        return entries
    twins = []
    for entry in entries:
        if not entry.trained and registry.find(entry.method).robust:
            twins.append(entry)
        twins.append(replace(entry, label=entry.label + NAIVE, naive=True))
    return twins


def file_labels(paths: Sequence[str], kind: str, others: Sequence[Entry]) -> dict[str, str]:
    """A label for each path: its stem, unless a method, another entry or another of the files has that."""
    taken = {*registry.METHODS, *(entry.label.removesuffix(NAIVE) for entry in others)}
    stems = {path: Path(path).stem.replace("{}", "").strip("_- ") for path in paths}
    labels = {}
    for path, stem in stems.items():
        # Training runs all call their best checkpoint the same.
        clash = not stem or stem in taken or list(stems.values()).count(stem) > 1
        label = path if clash else stem
        labels[path] = f"{label} ({kind})" if label in taken else label
    return labels
