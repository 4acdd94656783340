"""`torchpct reproduce`: the paper's experiments, each as a plot, its data and a table of its metrics."""

import argparse

from torchpct.cli import flags
from torchpct.cli.console import print_columns, progress_bar
from torchpct.experiments.paper import EXPERIMENTS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    parser.add_argument("name", choices=(*EXPERIMENTS, "all"), metavar="NAME", help="one of %(choices)s")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="the same networks, on a few draws")
    size.add_argument("--draws", **flags.COUNT, help="default: by experiment")
    flags.add_output_flags(parser, "runs/paper", "draws that are already here are kept, so a run resumes")
    add = parser.add_argument
    add("--seed", type=int, default=0, metavar="N", help="of the draws (default: 0)")
    add("--threads", **flags.COUNT, help="threads to use (default: as PyTorch)")


def run(args: argparse.Namespace) -> int:
    """Run the named experiments, and return the exit status: 1 if any solve failed, and otherwise 0."""
    from torchpct._support import checks
    from torchpct._support.atomic import local_path
    from torchpct.experiments.folders import output_folder
    from torchpct.experiments.paper import runner
    from torchpct.io.writing import check_output

    args.out = local_path(args.out)
    names = list(EXPERIMENTS) if args.name == "all" else [args.name]
    checks.whole("--seed", args.seed, 0)
    failed = False
    with output_folder(args.out, (f"{name}.{end}" for name in names for end in (args.format, "csv", "tex"))):
        for name in names:  # any refusal comes before the long work
            runner.load(check_output(args.out / f"{name}.npz"), args.seed)
        for name in names:
            failed |= _reproduce(name, args)
    return int(failed)


def _reproduce(name: str, args: argparse.Namespace) -> bool:
    """Run and print one experiment, and return whether any solve failed."""

    from torchpct.experiments.paper import runner

    draws = args.draws or (EXPERIMENTS[name].quick_draws if args.quick else EXPERIMENTS[name].draws)
    with progress_bar() as progress:
        task = progress.add_task(name, total=draws)
        metrics = runner.reproduce(
            name,
            args.out,
            draws,
            args.seed,
            args.threads,
            lambda done: progress.update(task, completed=done),
            args.format,
        )
    print(f"{name} (draws: {draws}): {args.out / name}.{args.format}, .csv, .tex and .npz\n")
    rows = [(quantity, str(measured), paper) for quantity, measured, paper in metrics]
    print_columns([("", "measured, ± 95% interval", "paper"), *rows], heading=True)
    print()
    return any(metric.quantity == runner.FAILURES for metric in metrics)
