"""`torchpct compare`: several methods on one set or along a sweep, as tables, plots and TensorBoard runs."""

import argparse
from pathlib import Path
from typing import Any

from torchpct.cli import flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    add = parser.add_argument
    add("file", type=Path, nargs="?", help="channels: .npz, .npy, .mat, .h5, .pt or .csv")
    add("--draws", **flags.COUNT, help=f"samples of a preset (default: {flags.DEFAULT_DRAWS})")
    sweep = "compare at each value of a scenario parameter, the noise, the budget or the percentile"
    add("--sweep", action="append", metavar="NAME=A,B,...", help=sweep)
    flags.add_output_flags(parser, "runs/compare", "the same command resumes an interrupted run")
    flags.add_utility_flags(parser, required=False)
    add = flags.add_solver_flags(parser).add_argument
    methods = "any methods of solve, or models as mine.Mine (default: the usual ones that fit)"
    add("--methods", metavar="A,B,...", help=methods)
    repeated: dict[str, Any] = {"action": "append", "default": [], "metavar": "PATH"}
    add(
        "--checkpoint",
        help="a trained network to add; repeat for more. Those that differ only in their seeds share a row",
        **repeated,
    )
    add("--result", help="a file of beamformers to score, whoever wrote it; repeat for more", **repeated)
    add("--reference", metavar="ROW", help="give each row's gain over this one, with paired intervals")
    flags.add_file_flags(parser)
    flags.add_scenario_flags(parser, beside_file=True)


def run(args: argparse.Namespace) -> int:
    from torchpct.cli import compare_runner  # it loads PyTorch, which --help does not need

    return compare_runner.run(args)
