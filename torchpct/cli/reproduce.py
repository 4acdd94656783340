"""`torchpct reproduce`: the paper's experiments, each as a plot, its data and a table of its metrics."""

import argparse

from torchpct.cli import flags
from torchpct.cli.console import progress_bar, stdout_console
from torchpct.experiments.paper import EXPERIMENTS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", choices=(*EXPERIMENTS, "all"), metavar="NAME", help="one of %(choices)s")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="the same networks, on a few draws")
    size.add_argument("--draws", type=flags.positive_int, metavar="N", help="default: by experiment")
    add = parser.add_argument
    add(
        "--out",
        default="runs/paper",
        metavar="FOLDER",
        help="draws that are already here are kept, so a run resumes (default: %(default)s)",
    )
    add("--seed", type=int, default=0, metavar="N", help="of the draws (default: 0)")
    add("--threads", type=flags.positive_int, metavar="N", help="threads to use (default: as PyTorch)")


def run(args: argparse.Namespace) -> int:
    """Run the named experiments, and return the exit status: 1 if any solve failed, and otherwise 0."""
    from torchpct._support import checks
    from torchpct._support.atomic import local_path
    from torchpct.experiments.folders import output_folder
    from torchpct.experiments.paper import runner

    args.out = local_path(args.out)
    names = list(EXPERIMENTS) if args.name == "all" else [args.name]
    checks.whole("--seed", args.seed, 0)
    failed = False
    with output_folder(args.out, (name + suffix for name in names for suffix in (".npz", ".png", ".csv"))):
        for name in names:
            runner.load(args.out / f"{name}.npz", args.seed)  # any refusal comes before the long work
        for name in names:
            failed |= _reproduce(name, args)
    return int(failed)


def _reproduce(name: str, args: argparse.Namespace) -> bool:
    """Run and print one experiment, and return whether any solve failed."""
    from rich import box
    from rich.table import Table

    from torchpct.experiments.paper import runner

    draws = args.draws or (EXPERIMENTS[name].quick_draws if args.quick else EXPERIMENTS[name].draws)
    with progress_bar() as progress:
        task = progress.add_task(name, total=draws)
        metrics = runner.reproduce(
            name, args.out, draws, args.seed, args.threads, lambda done: progress.update(task, completed=done)
        )
    table = Table("", "measured, ± 95% interval", "paper", box=box.SIMPLE_HEAD)
    for quantity, measured, paper in metrics:
        table.add_row(quantity, str(measured), paper)
    stdout_console().print(f"{name} (draws: {draws}): {args.out / name}.png, .csv and .npz", table)
    return any(metric.quantity == runner.FAILURES for metric in metrics)
