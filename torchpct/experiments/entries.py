"""The rows of a comparison: methods, trained networks and result files, each under a label of its own."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from torchpct.errors import InputError
from torchpct.experiments.result_files import ResultFile
from torchpct.io.arrays import reading
from torchpct.methods import dispatch, registry
from torchpct.methods.solving import solve
from torchpct.network import Network
from torchpct.network.features import Feature
from torchpct.solution import Solution
from torchpct.solvers.models import Model
from torchpct.utilities import Utility, parse_utility

NON_ROBUST_SUFFIX = " (naive)"
"""What ends the label of a row whose design takes the estimated channel to be exact."""

# The options of `solve` that apply only to some rows, each with the value that it has when it is not given.
_ROW_OPTIONS = {
    "iterations": None,
    "tolerance": None,
    "starts": 1,
    "backend": "native",
    "then": None,
    "rounds": None,
}


@dataclass(frozen=True, eq=False)
class Entry:
    """One row of a comparison, and how its beamformers are obtained.

    Attributes:
        label: its own name, which no other entry has.
        method, checkpoint: as for `solve`.
        ignores_error: whether the estimation error is hidden from the method.
        result_file: where to read the beamformers, in place of solving for them.
        pool: the label of the row that it shares with other seeds of the same training, if any.
    """

    label: str
    method: str | Model = "auto"
    checkpoint: str | None = None
    ignores_error: bool = False
    result_file: ResultFile | None = None
    pool: str | None = None

    @property
    def row(self) -> str:
        """The label of its row in tables and legends."""
        return self.pool or self.label

    @property
    def is_model(self) -> bool:
        """Whether it is a trained network or a user's model, and not an algorithm."""
        if self.checkpoint or not isinstance(self.method, str):
            return True
        return dispatch.is_dotted(self.method) or registry.find(self.method).trained

    @property
    def fingerprint(self) -> str:
        """Text that changes with the method, its weights or the result file, to key finished chunks by."""
        if self.result_file:
            return self.result_file.fingerprint
        assert isinstance(self.method, str)  # only the command keeps chunks, and it names its models
        with reading(Path(self.checkpoint or self.method)):
            weights = dispatch.fingerprint(self.method, self.checkpoint) or None
        return repr((self.method, weights, self.ignores_error))

    @cached_property
    def _has_rounds(self) -> bool:
        """Whether it is the method `distributed`, or such a model."""
        if self.result_file or not self.is_model:
            return False
        with warnings.catch_warnings(action="ignore"):
            return dispatch.has_rounds(dispatch.resolve(self.method, self.checkpoint))

    def ignored_options(self) -> set[str]:
        """The options of `solve` that do not apply to this row. A model always runs all of its layers."""
        is_algorithm = not (self.result_file or self.is_model)
        handles = registry.find(str(self.method)).handles if is_algorithm else frozenset()
        iterates = Feature.START in handles
        applies = {
            "iterations": iterates,
            "tolerance": iterates,
            "backend": (iterates or self.is_model) and self.method not in ("sqp", "learned"),
            "starts": Feature.STARTS in handles,
            "then": Feature.THEN in handles,
            "slack": Feature.THEN in handles,
            "rounds": self._has_rounds,
        }
        return {name for name, used in applies.items() if not used}

    def solve(self, network: Network, utility: Utility, options: dict[str, Any], first: int = 0) -> Solution:
        """Call `solve` with the options that apply. `first` is the position of `network` in the whole set."""
        if self.result_file:
            beamformers = self.result_file.read(range(first, first + len(network)))
            scoring = {name: options[name] for name in ("robust", "seed") if name in options}
            return solve(network, utility, lambda *_: beamformers, **scoring)
        # A closed form ignores these two itself, and `solve` still checks their values.
        ignored = self.ignored_options() - (set() if self.is_model else {"iterations", "tolerance"})
        options = {name: value for name, value in options.items() if name not in ignored}
        options |= {"robust": "none"} if self.ignores_error else {}
        return solve(network, utility, self.method, checkpoint=self.checkpoint, **options)

    def warm_up(self, network: Network, utility: Utility, options: dict[str, Any]) -> None:
        """Run one iteration on one sample, so that a refusal comes early and compilation is not timed.

        A utility with tensors may have weights for each sample, so it is run on all of them.
        """
        weighted = utility._holds_tensors or parse_utility(options.get("then", utility))._holds_tensors
        with warnings.catch_warnings(action="ignore"):
            self.solve(
                network if weighted else network[:1], utility, options | {"iterations": 1, "starts": 1}
            )


def ignored_option_notes(entries: Sequence[Entry], options: Mapping[str, Any], prefix: str = "") -> list[str]:
    """For each given option that does not apply to every row, a note that names it after `prefix`."""
    notes = []
    for name, default in _ROW_OPTIONS.items():
        unaffected = ", ".join(
            dict.fromkeys(entry.row for entry in entries if name in entry.ignored_options())
        )
        if unaffected and (value := options.get(name, default)) != default:
            scored = f"Scored by {value} without maximising it"
            notes.append(
                f"{scored if name == 'then' else f'{prefix}{name} does not apply to'}: {unaffected}."
            )
    return notes


def default_methods(network: Network, utility: Utility) -> list[str]:
    """`auto`, the trained networks, the paper's algorithms and baselines, less those that refuse."""
    usual = ["learned", "unrolled-mqft", "mqft", "wmse", "rzf", "matched-filter"]
    if network.uplink:
        usual[-2:] = "fractional-power", "full-power"
    if network.power_control:
        usual = ["learned", "qft", "lft", "wmmse", "full-power"]
    Entry("auto").warm_up(network, utility, {})  # what auto refuses is wrong with the problem itself
    able = ["auto"]
    for name in usual:
        with suppress(InputError):
            Entry(name, name).warm_up(network, utility, {})
            able.append(name)
    return able


def list_entries(
    methods: Sequence[str], checkpoints: Sequence[str] = (), with_error: bool = False
) -> list[Entry]:
    """The rows for these methods and checkpoints.

    A user's class among the methods runs the checkpoints that were saved from it, and then has no other row.

    If the channels come `with_error`, a robust algorithm gets a second row from which the error is hidden.
    Any other algorithm ignores the error anyway, which its label says. A model is given it, as by `solve`.
    """
    owners = {path: dispatch.owner(path, methods) for path in checkpoints}
    entries = []
    for name in dict.fromkeys(methods):
        if name in owners.values() and dispatch.is_class(name):
            continue
        with warnings.catch_warnings(action="ignore"):
            dispatch.resolve(name)
        if not with_error or Entry(name, name).is_model:
            entries.append(Entry(name, name))
        elif registry.find(name).robust:
            entries += [Entry(name, name), Entry(name + NON_ROBUST_SUFFIX, name, ignores_error=True)]
        else:
            entries.append(Entry(name + NON_ROBUST_SUFFIX, name))
    labels = file_labels(checkpoints, "checkpoint", entries)
    return entries + [Entry(label, owners[path] or "auto", path) for path, label in labels.items()]


def file_labels(paths: Sequence[str], kind: str, others: Sequence[Entry]) -> dict[str, str]:
    """A label for each path: its stem, or the whole path if a method, an entry or another file has that stem.

    The placeholder `{}` for a sweep's value is left out, with the separators around it. `kind` is added to a
    label that still clashes.
    """
    taken = {*registry.METHODS, *(entry.label for entry in others)}
    stems = {path: Path(path).stem for path in paths}
    stems |= {path: stem.replace("{}", "").strip("_- ") for path, stem in stems.items() if "{}" in stem}
    labels = {}
    for path, stem in stems.items():
        # Training runs all call their best checkpoint the same.
        clash = not stem or stem in taken or list(stems.values()).count(stem) > 1
        label = path if clash else stem
        labels[path] = f"{label} ({kind})" if label in taken else label
    return labels
