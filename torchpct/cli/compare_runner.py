"""The work of `torchpct compare`: check the flags at every point of a sweep, run, print and write."""

import argparse
import logging
import os
import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from torchpct._support.atomic import local_path
from torchpct.cli import flags, sweep
from torchpct.cli.channel_sets import open_channel_set, warn_of_unused_flags
from torchpct.cli.console import progress_bar, stdout_console
from torchpct.errors import InputError
from torchpct.experiments import report
from torchpct.experiments.comparison import Comparison, run_comparison
from torchpct.experiments.entries import (
    Entry,
    default_methods,
    file_labels,
    ignored_option_notes,
    list_entries,
)
from torchpct.experiments.folders import output_folder
from torchpct.experiments.pooling import find_reference, pool_by_seed
from torchpct.experiments.result_files import ResultFile
from torchpct.experiments.scores import ChunkStore
from torchpct.experiments.sweeps import Sweep, value_text
from torchpct.experiments.text_tables import comparison_tables, table_notes, to_terminal
from torchpct.io.results import remove_chunks

logger = logging.getLogger(__name__)

_CHUNKS_FOLDER = "compare.partial"


class _Point(NamedTuple):
    """The arguments of one comparison.

    Attributes:
        args: the command's arguments, in a sweep with the parameter set to this point's value.
        name: in a sweep, "parameter=value", and otherwise empty.
    """

    args: argparse.Namespace
    name: str = ""

    @property
    def result_paths(self) -> dict[str, Path]:
        """The file that each --result stands for. In a sweep, {} in its name is replaced by the value."""
        value = self.name.partition("=")[2] or "{}"
        return {given: local_path(given.replace("{}", value)) for given in self.args.result}

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        """Begin the message of any `InputError` in the block with this point's place in the sweep."""
        try:
            yield
        except InputError as error:
            raise InputError(f"At {self.name}: {error}" if self.name else error) from None


def run(args: argparse.Namespace) -> int:
    """Compare, write the report, and return the exit status: 1 if any row failed on any sample, or else 0."""
    out, args.file = local_path(args.out), args.file and local_path(args.file)
    args.checkpoint = [os.path.expanduser(path) for path in args.checkpoint]
    parameter, points = _points(args)
    runs, store = out / report.RUNS_FOLDER, ChunkStore(out / _CHUNKS_FOLDER)
    names = report.file_names(parameter is not None, args.format)
    results = [path for point in points.values() for path in point.result_paths.values()]
    with output_folder(out, names, (args.file, *args.checkpoint, *results)) as written:
        report.check_subfolder(runs, "TensorBoard runs")
        report.check_subfolder(store.folder, "finished chunks")
        entries = _checked_entries(list(points.values()))
        comparisons = {
            value: _run_point(point, entries, store, number, len(points))
            for number, (value, point) in enumerate(points.items(), 1)
        }
        report.write_report(
            out, Sweep(parameter, comparisons) if parameter else comparisons[None], args.format
        )
        remove_chunks(store.folder, store.used)
    if store.resumed:
        logger.info(f"Resumed {store.resumed} of {len(store.used)} chunks from {store.folder}.")
    if store.folder.exists():
        logger.info(f"{store.folder} holds chunks of a run with other settings. They were not used.")
    console = stdout_console()
    console.print(f"\nWrote {', '.join(written)} to {out}.")
    console.print(f"To overlay the runs: tensorboard --logdir {shlex.quote(str(runs))}")
    console.print("Then open http://localhost:6006/?smoothing=0, since smoothing delays the curves.")
    return int(any(scores.failed for each in comparisons.values() for scores in each.scores.values()))


def _points(args: argparse.Namespace) -> tuple[str | None, dict[Any, _Point]]:
    """The swept parameter, and the comparison to run at each of its values.

    Without a sweep the parameter is None, and the one comparison has the key None.
    """
    parameter, points = None, {None: _Point(args)}
    if args.sweep:
        parameter, variants = sweep.expand(args)
        points = {value: _Point(each, f"{parameter}={value_text(value)}") for value, each in variants.items()}
        fixed = [Path(path) for path in args.result if "{}" not in path]
        if fixed and parameter not in sweep.SCORING_ONLY:
            path = fixed[0]
            raise InputError(
                f"{path} answers one value of {parameter} at most. Save a file for each, and put {{}} for "
                f"the value in the name: --result '{path.parent / path.stem}_{{}}{path.suffix}'."
            )
    if parameter not in sweep.UTILITY and all(getattr(args, n) is None for n in (*sweep.UTILITY, "utility")):
        raise InputError("compare needs a utility: one of --percentile, --count and --utility is required.")
    return parameter, points


def _checked_entries(points: Sequence[_Point]) -> list[Entry]:
    """The rows for the methods and checkpoints.

    So that a refusal precedes the work, each result file is checked at every point, and each row is tried at
    every point but the first, which `run_comparison` tries.
    """
    args, defaults = points[0].args, []
    trials: list[Any] = []  # one sample and the utility, for each point
    for point in points:
        with point.named_in_errors():
            utility, channels = flags.utility_from(point.args), open_channel_set(point.args, check=not trials)
            trials.append((next(channels.chunks())[[0]], utility))
            if args.preset:
                warn_of_unused_flags(point.args)
            for given, path in point.result_paths.items():
                ResultFile(path, channels).check(same_settings=not point.name or "{}" in given)
            if args.methods is None:
                defaults.append(default_methods(*trials[-1]))
    if args.methods is None:
        methods = [name for name in defaults[0] if all(name in others for others in defaults)]
    else:
        methods = [name.strip() for name in args.methods.split(",") if name.strip()]
    entries = list_entries(methods, args.checkpoint, any(network._has_error for network, _ in trials))
    entries = pool_by_seed(entries)
    if not entries and not args.result:
        raise InputError("There is nothing to compare: name a method, a checkpoint or a result.")
    for point, (network, utility) in zip(points[1:], trials[1:], strict=True):
        with point.named_in_errors():
            for entry in entries:
                entry.warm_up(network, utility, flags.solver_options(point.args))
    return entries


def _run_point(point: _Point, entries: list[Entry], store: ChunkStore, number: int, total: int) -> Comparison:
    """Run comparison `number` of `total` under a progress bar, and print its table."""
    args = point.args
    with point.named_in_errors(), progress_bar() as progress:
        channels, labels = open_channel_set(args, check=False), file_labels(args.result, "result", entries)
        files = {given: ResultFile(path, channels) for given, path in point.result_paths.items()}
        entries = entries + [Entry(labels[given], result_file=file) for given, file in files.items()]
        reference = find_reference(args.reference, (entry.row for entry in entries))
        if point.name:
            progress.add_task(point.name, total=total, completed=number - 1)
        tasks = {entry: progress.add_task(entry.label, total=len(channels.numbers)) for entry in entries}
        utility, options = flags.utility_from(args), flags.solver_options(args)
        comparison = run_comparison(
            channels, utility, entries, options, lambda entry, n: progress.advance(tasks[entry], n), store
        )
    comparison = replace(comparison, reference=reference)
    notes = table_notes(comparison) + ignored_option_notes(entries, options, "--")
    heading = f"{point.name} ({number} of {total}): " if point.name else ""
    stdout_console().print(to_terminal(comparison_tables(comparison, heading), notes))
    return comparison
