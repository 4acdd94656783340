"""`torchpct solve`: from a channel file to a result file, a chunk at a time."""

import argparse
import logging
from pathlib import Path

from torchpct.cli import flags
from torchpct.cli.console import counting_steps, progress_bar
from torchpct.methods.registry import METHODS

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    parser.add_argument("file", type=Path, help="channels: .npz, .npy, .mat, .h5, .pt or .csv")
    formats = ".npz, .mat or .h5; the same command resumes an interrupted run"
    parser.add_argument("--out", type=Path, metavar="RESULT", help=formats)
    flags.add_utility_flags(parser)
    add = flags.add_solver_flags(parser).add_argument
    known = f"{', '.join(METHODS)}, or a model of your own, such as mine.Mine (default: auto)"
    add("--method", default="auto", metavar="NAME", help=known)
    add("--checkpoint", metavar="PATH", help="a trained network to run: a file, or a shipped model's name")
    add("--chunk-size", **flags.COUNT, help="samples at once (default: by their size)")
    flags.add_file_flags(parser)


def run(args: argparse.Namespace) -> int:
    """Solve each chunk that an earlier run did not finish, print the summary, and give the exit status.

    The status is 1 if any sample failed, and otherwise 0.
    """
    from torchpct.cli.summary import Summary
    from torchpct.io.arrays import reading
    from torchpct.io.results import ResultWriter
    from torchpct.io.source import open_channels
    from torchpct.methods.dispatch import fingerprint
    from torchpct.methods.solving import solve

    utility = flags.utility_from(args)
    source = open_channels(args.file, **flags.file_options(args))
    options = {"method": args.method, "checkpoint": args.checkpoint, **flags.solver_options(args)}
    writer = None
    if args.out is not None:
        with reading(Path(args.checkpoint or args.method)):
            weights = fingerprint(args.method, args.checkpoint)
        identity = (source.fingerprint, str(utility), options | {"threads": None}, weights)
        writer = ResultWriter(args.out, len(source), repr(identity), inputs=(args.file, args.checkpoint))
    source.check()
    summary = Summary(source, utility, args.checkpoint or args.method, options)

    progress = progress_bar()
    task = progress.add_task("Solving", total=len(source))
    with progress, counting_steps(progress, task, "Solving"):
        for rows in source.chunks(args.chunk_size):
            network = source[rows.start : rows.stop]
            solution = writer.get(rows) if writer else None
            resumed = solution is not None
            if solution is None:
                solution = solve(network, utility, **options)
                if writer:
                    writer.add(rows, solution, network._association)
            elif writer and not summary.resumed:
                logger.info(f"Resuming from the chunks in {writer.folder}.")
            summary.add(rows, network, solution, resumed)
            progress.advance(task, len(rows))
    if writer:
        writer.finish()
    summary.note_unused_options()
    summary.print(args.out)
    return int(summary.failed)
