"""`torchpct.compare`, and its result."""

import inspect
import io
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from rich.console import Console

from torchpct._support.atomic import local_path
from torchpct.errors import InputError
from torchpct.experiments import FIGURE_FORMATS, samples, text_tables
from torchpct.experiments.channel_set import ChannelSet
from torchpct.experiments.comparison import Comparison, run_comparison
from torchpct.experiments.entries import Entry, default_methods, ignored_option_notes, list_entries
from torchpct.experiments.folders import output_folder
from torchpct.experiments.pooling import find_reference, pool_by_seed
from torchpct.experiments.sweeps import Sweep
from torchpct.experiments.tables import table_rows
from torchpct.methods.lexicographic import check_second
from torchpct.methods.solving import solve
from torchpct.network import Network
from torchpct.solvers.models import Model, check_model, name_of
from torchpct.utilities import Utility, parse_utility

Candidate = str | Path | Model
"""A method's name, a checkpoint's path or a model."""

# The arguments of `solve` that are not options of `compare`.
_NOT_SHARED = ("network", "utility", "method", "checkpoint", "start", "gradient")


class ComparisonReport:
    """The result of `compare`. It shows as a table in a notebook, and `print` shows it in a terminal."""

    def __init__(self, result: Comparison | Sweep, notes: Sequence[str] = ()) -> None:
        self._result, self._notes = result, [*text_tables.table_notes(result), *notes]

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The rows of `table.csv`, each as a dict by column, which `pandas.DataFrame` takes."""
        return self._result.rows() if isinstance(self._result, Sweep) else table_rows(self._result)

    @property
    def samples(self) -> dict[str, np.ndarray]:
        """The arrays of `samples.npz`, such as `rates` [method, sample, user] in bit/s/Hz."""
        return samples.to_arrays(self._result)

    def save(self, folder: str | Path, format: str = "png") -> None:
        """Write the files of `torchpct compare`, in place of any earlier comparison in the folder.

        Args:
            folder: it is created if need be.
            format: of the figures: "png" for a screen, or "pdf" or "svg" at the width of a paper's column.
        """
        from torchpct.experiments import report  # it loads Matplotlib and TensorBoard

        if format not in FIGURE_FORMATS:
            raise InputError(
                f"There is no figure format {format!r}. Choose from {', '.join(FIGURE_FORMATS)}."
            )
        folder = local_path(folder)
        with output_folder(folder, report.file_names(isinstance(self._result, Sweep), format)):
            report.check_subfolder(folder / report.RUNS_FOLDER, "TensorBoard runs")
            report.write_report(folder, self._result, format)

    @classmethod
    def load(cls, path: str | Path, reference: str | None = None) -> "ComparisonReport":
        """Read a saved comparison or sweep, to show it or save it in another format without solving again.

        Args:
            path: a `samples.npz`, or the folder that holds it.
            reference: the row to pair the others with, in place of the saved one.
        """
        path = local_path(path)
        result = samples.read(path / samples.FILE_NAME if path.is_dir() else path)

        def paired(point: Comparison) -> Comparison:
            return replace(point, reference=find_reference(reference, point.scores) or point.reference)

        if isinstance(result, Sweep):
            return cls(replace(result, points={value: paired(each) for value, each in result.points.items()}))
        return cls(paired(result))

    def __getstate__(self) -> tuple[dict[str, np.ndarray], list[str]]:
        """A pickle holds the arrays of `samples.npz`, so that it depends on no private class."""
        return self.samples, self._notes

    def __setstate__(self, state: tuple[dict[str, np.ndarray], list[str]]) -> None:
        self._result, self._notes = samples.from_arrays(state[0]), state[1]

    def _tables(self) -> list[text_tables.TextTable]:
        if isinstance(self._result, Sweep):
            return text_tables.sweep_tables(self._result)
        return text_tables.comparison_tables(self._result)

    def __repr__(self) -> str:
        text = io.StringIO()
        console = Console(
            file=text, width=1000, markup=False, emoji=False, color_system=None, force_jupyter=False
        )
        console.print(text_tables.to_terminal(self._tables(), self._notes))
        return "\n".join(line.rstrip() for line in text.getvalue().splitlines())

    def _repr_html_(self) -> str:
        return text_tables.to_html(self._tables(), self._notes)


@torch.no_grad()
def compare(
    network: Network,
    utility: Utility | str,
    methods: Iterable[Candidate] | Mapping[str, Candidate | Sequence[Candidate]] | None = None,
    *,
    reference: str | Model | None = None,
    **options: Any,
) -> ComparisonReport:
    """Solve every sample with every method, and score them all in the same way, as `torchpct compare` does.

    Estimated channels are scored on the network's `true_channel`, or else on a seeded draw from its error.

    Args:
        network: the problems, which each method solves as one batch.
        utility: what is maximised and scored, such as "slqp(10%)".
        methods: a list of methods' names, models and checkpoints' paths. Checkpoints that differ only in
            their seeds share a row. A dict gives each row its label, and a list among its values is pooled
            into one row. The default is `auto` and the usual methods that fit the problem.
        reference: the label of a row, or one of the models. Every row's gain over it and ratio to it are
            then given, with intervals that are paired by sample.
        options: arguments of `solve`, such as `iterations`, `seed`, `robust` and `then`. Each is given to the
            rows that it applies to.
    """
    if not isinstance(network, Network):
        raise InputError(
            f"compare needs a Network, not a {type(network).__name__}: wrap it in torchpct.Network."
        )
    known = [name for name in inspect.signature(solve).parameters if name not in _NOT_SHARED]
    if unknown := [name for name in options if name not in known]:
        raise InputError(f"compare has no option {unknown[0]}. Choose from reference, {', '.join(known)}.")
    utility = parse_utility(utility)
    options = {name: value for name, value in options.items() if value is not None}
    check_second(utility, options.get("then"), options.get("slack"))
    if methods is None:
        methods = default_methods(network, utility)
    if isinstance(methods, Mapping):
        entries = [
            e for label, each in methods.items() for e in _labelled_entries(label, each, network._has_error)
        ]
    else:
        entries = pool_by_seed(_listed_entries(_as_list(methods), network._has_error))
    if not entries:
        raise InputError("There is nothing to compare: name a method, a model or a checkpoint.")
    labels = [entry.label for entry in entries] + list({entry.pool for entry in entries if entry.pool})
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise InputError(f"Two rows would be called {repeated[0]}. Give one of them another label.")
    row: Any = next(
        (entry.row for entry in entries if callable(reference) and entry.method is reference), reference
    )
    row = find_reference(row, (entry.row for entry in entries))
    channels = ChannelSet([network].__iter__, range(len(network)), len(network))
    comparison = replace(run_comparison(channels, utility, entries, options), reference=row)
    return ComparisonReport(comparison, ignored_option_notes(entries, options))


def _as_list(candidates: Any) -> list[Any]:
    """Several candidates, or a single one, as a list. A model may itself be iterable, as `Sequential` is."""
    single = isinstance(candidates, str) or callable(candidates) or not isinstance(candidates, Iterable)
    return [candidates] if single else list(candidates)


def _listed_entries(candidates: Sequence[Candidate], with_error: bool) -> list[Entry]:
    """The rows for names, paths and models, in the order given. A model has its class's name."""
    paths, names, models = [], [], []
    for each in candidates:
        if isinstance(each, os.PathLike) or (isinstance(each, str) and each.endswith((".pt", ".ckpt"))):
            paths.append(os.fspath(each))
        elif isinstance(each, str):
            names.append(each)
        else:
            models.append(check_model(each, "An entry of methods"))
    entries = list_entries(names, paths, with_error)
    for model in models:
        taken = {entry.label for entry in entries}
        labels = (name_of(model) + f" {number}" * (number > 1) for number in range(1, len(taken) + 2))
        entries.append(Entry(next(label for label in labels if label not in taken), model))
    keys = [os.fspath(each) if isinstance(each, str | os.PathLike) else id(each) for each in candidates]
    return sorted(
        entries,
        key=lambda e: keys.index(e.checkpoint or (e.method if isinstance(e.method, str) else id(e.method))),
    )


def _labelled_entries(label: str, candidates: Any, with_error: bool) -> list[Entry]:
    """The entries of one row under the user's label, and any further row that ignores the error."""
    if not isinstance(label, str) or not label.strip():
        raise InputError(
            f"The keys of methods are the rows' labels, so each must be text, not {label!r:.60}."
        )
    candidates = _as_list(candidates)
    entries = _listed_entries(candidates, with_error)
    if len(candidates) == 1:
        named = isinstance(name := candidates[0], str) and not entries[0].checkpoint
        return [replace(e, label=label + (e.label.removeprefix(name) if named else "")) for e in entries]
    if not entries or not all(entry.is_model for entry in entries):
        raise InputError(
            f"The row {label} pools a list, which must hold a model or a checkpoint for each seed."
        )
    return [replace(entry, label=f"{label} #{number}", pool=label) for number, entry in enumerate(entries, 1)]
