"""`torchpct compare`: several methods on one set or along a sweep, as tables, plots and TensorBoard runs."""

import argparse
import logging
import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from torchpct.cli import flags, sets, sweep
from torchpct.cli.console import progress_bar, stdout_console
from torchpct.errors import InputError

if TYPE_CHECKING:
    from torchpct.experiments.comparison import Comparison
    from torchpct.experiments.entries import Entry
    from torchpct.experiments.scores import Chunks
    from torchpct.network import Network
    from torchpct.utilities import Utility

logger = logging.getLogger(__name__)

_RUNS, _CHUNKS = "tensorboard", "compare.partial"


class _Point(NamedTuple):
    """One comparison. In a sweep, `value` is the parameter's, and `args` already hold it."""

    args: argparse.Namespace
    parameter: str | None = None
    value: Any = None

    @property
    def text(self) -> str:
        from torchpct.experiments.sweeps import text

        return text(self.value)

    @property
    def results(self) -> dict[str, Path]:
        """The file that each --result stands for."""
        given = self.args.result
        return {path: Path(path.replace("{}", self.text) if self.parameter else path) for path in given}

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(
                f"At {self.parameter}={self.text}: {error}" if self.parameter else error
            ) from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, nargs="?", help="channels: .npz, .npy, .mat, .h5, .pt or .csv")
    add("--draws", type=flags.positive_int, metavar="N", help=f"samples of a preset (default: {sets.DRAWS})")
    add(
        "--sweep",
        action="append",
        metavar="NAME=A,B,...",
        help="compare at each value of a scenario parameter, the noise, the budget or the percentile",
    )
    add(
        "--out",
        type=Path,
        default=Path("runs/compare"),
        metavar="FOLDER",
        help="the same command resumes an interrupted run (default: %(default)s)",
    )
    flags.add_utility_flags(parser, required=False)
    add = flags.add_solver_flags(parser).add_argument
    add(
        "--methods",
        metavar="A,B,...",
        help="any methods of solve, or models as mine.Mine (default: the usual ones that fit)",
    )
    repeated: dict[str, Any] = {"action": "append", "default": [], "metavar": "PATH"}
    add("--checkpoint", help="a trained network to add; repeat for more", **repeated)
    add("--result", help="a file of beamformers to score, whoever wrote it; repeat for more", **repeated)
    flags.add_file_flags(parser)
    flags.add_scenario_flags(parser, beside_file=True)


def run(args: argparse.Namespace) -> int:
    from torchpct.experiments import figures, plots, sweeps, tables, tensorboard
    from torchpct.experiments.folders import output_folder
    from torchpct.io.writing import writing

    parameter, points = _points(args)
    for name, content in ((_RUNS, "TensorBoard runs"), (_CHUNKS, "finished chunks")):
        if (args.out / name).is_file():
            raise InputError(f"{args.out / name} is a file, where the {content} go. Choose another --out.")
    names = ["table.csv", *(f"{plot.__name__}.png" for plot in plots.PLOTS)]
    names = ["sweep.csv", "sweep.png"] if parameter else names
    results = [path for point in points for path in point.results.values()]

    with output_folder(args.out, names, (args.file, *args.checkpoint, *results)):
        entries = _prepare(points)
        measured = [_measure(point, entries, number, len(points)) for number, point in enumerate(points, 1)]
        outcomes = {point.value: outcome for point, (outcome, _) in zip(points, measured, strict=True)}
        if parameter:
            swept = sweeps.Sweep(parameter, outcomes)
            rows, drawn = swept.rows(), {"sweep": sweeps.plot(swept)}
            runs = tensorboard.sweep_runs(swept)
        else:
            outcome = outcomes[None]
            rows, drawn = tables.summarise(outcome), {plot.__name__: plot(outcome) for plot in plots.PLOTS}
            runs = tensorboard.comparison_runs(outcome)
        with writing(args.out):
            tables.write_csv(args.out / names[0], rows)
            for name, figure in drawn.items():
                figures.save(figure, args.out / f"{name}.png")
            tensorboard.write(args.out / _RUNS, runs, drawn)
            for _, chunks in measured:
                chunks.discard()
    if (args.out / _CHUNKS).exists():
        logger.info(f"{args.out / _CHUNKS} holds chunks of a run with other settings. They were not used.")
    console = stdout_console()
    console.print(f"\nWrote {', '.join(names)} to {args.out}.")
    console.print(f"To overlay the runs: tensorboard --logdir {shlex.quote(str(args.out / _RUNS))}")
    console.print("Then open http://localhost:6006/?smoothing=0, since smoothing delays the curves.")
    return int(any(outcome.failed for outcome in outcomes.values()))


def _points(args: argparse.Namespace) -> tuple[str | None, list[_Point]]:
    parameter, points = None, [_Point(args)]
    if args.sweep:
        parameter, variants = sweep.read(args)
        points = [_Point(variant, parameter, value) for value, variant in variants.items()]
        fixed = [path for path in args.result if "{}" not in path]
        if fixed and parameter not in sweep.ONLY_RESCORED:
            path = Path(fixed[0])
            raise InputError(
                f"{path} answers one value of {parameter} at most. Save a file for each, and put {{}} for "
                f"the value in the name: --result '{path.parent / path.stem}_{{}}{path.suffix}'."
            )
    if all(getattr(points[0].args, name) is None for name in (*sweep.UTILITY, "utility")):
        raise InputError("compare needs a utility: one of --percentile, --count and --utility is required.")
    return parameter, points


def _prepare(points: Sequence[_Point]) -> list["Entry"]:
    """The entries that solve, once every point has shown that it can run them and its result files."""
    from torchpct.experiments.entries import default_methods, list_entries

    args = points[0].args
    trials: list[tuple[Network, Utility]] = []
    for point in points:
        with point.named_in_errors():
            utility, channels = flags.utility_from(point.args), sets.open_set(point.args, check=not trials)
            trials.append((next(channels.batches())[0][[0]], utility))
            for entry in _stored(point, channels, []):
                assert entry.stored is not None
                own = point.parameter is None or entry.stored.path not in map(Path, args.result)
                entry.stored.check((network for network, _ in channels.batches()), same_settings=own)

    if args.methods is None:
        usual = []
        for point, trial in zip(points, trials, strict=True):
            with point.named_in_errors():
                usual.append(default_methods(*trial))
        methods = [name for name in usual[0] if all(name in others for others in usual)]
    else:
        methods = [name.strip() for name in args.methods.split(",") if name.strip()]
    entries = list_entries(methods, args.checkpoint, any(network.csi_error for network, _ in trials))
    if not entries and not args.result:
        raise InputError("There is nothing to compare: name a method, a checkpoint or a result.")
    # The first point rehearses as it starts.
    for point, trial in zip(points[1:], trials[1:], strict=True):
        with point.named_in_errors():
            for entry in entries:
                entry.rehearse(*trial, flags.solver_options(point.args))
    return entries


def _stored(point: _Point, channels: sets.ChannelSet, others: Sequence["Entry"]) -> list["Entry"]:
    from torchpct.experiments.entries import Entry, file_labels
    from torchpct.experiments.stored import StoredResult

    if not point.results:
        return []
    network, labels = next(channels.batches())[0], file_labels(point.args.result, "result", others)
    return [
        Entry(labels[given], stored=StoredResult(path, network, channels.numbers, channels.total))
        for given, path in point.results.items()
    ]


def _measure(point: _Point, entries: list["Entry"], number: int, total: int) -> tuple["Comparison", "Chunks"]:
    """Run one comparison, and print its table."""
    from torchpct.experiments.comparison import compare
    from torchpct.experiments.scores import Chunks
    from torchpct.experiments.tables import terminal_table

    args = point.args
    with point.named_in_errors(), progress_bar() as progress:
        channels = sets.open_set(args, check=False)
        entries = entries + _stored(point, channels, entries)
        chunks = Chunks(args.out / _CHUNKS, channels.fingerprint)
        if point.parameter:
            progress.add_task(f"{point.parameter}={point.text}", total=total, completed=number - 1)
        tasks = {entry: progress.add_task(entry.label, total=len(channels.numbers)) for entry in entries}
        outcome = compare(
            channels.batches(),
            flags.utility_from(args),
            entries,
            flags.solver_options(args),
            lambda entry, count: progress.advance(tasks[entry], count),
            chunks,
        )
    if chunks.resumed:
        logger.info(f"Resumed {chunks.resumed} of {len(chunks.used)} chunks from {chunks.folder}.")
    heading = f"{point.parameter}={point.text} ({number} of {total}): " if point.parameter else ""
    stdout_console().print(terminal_table(outcome, heading))
    return outcome, chunks
