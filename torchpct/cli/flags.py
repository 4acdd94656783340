"""The groups of flags that several commands share."""

import argparse
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, get_args, get_origin

from torchpct.experiments import FIGURE_FORMATS
from torchpct.io.options import DBM_OPTION_OF, FileOptions, ReadingOptions, flag
from torchpct.network.settings import SETTINGS, Form
from torchpct.scenarios import PRESETS, Scenario

if TYPE_CHECKING:
    from torchpct.utilities import Utility

DEFAULT_DRAWS = 64  # of a preset, for `compare`
FILE_FLAGS = tuple(field.name for field in fields(FileOptions) if field.name != "clusters")
SCENARIO_FLAGS = tuple(field.name for field in fields(Scenario))
_SOLVER_FLAGS = ("backend", "iterations", "tolerance", "starts", "seed", "threads")


def positive_int(text: str) -> int:
    """An argparse type for whole numbers from 1."""
    if not text.strip().isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1")
    return int(text)


COUNT: dict[str, Any] = {"type": positive_int, "metavar": "N"}
"""The arguments of a flag that takes a whole number from 1."""


def add_output_flags(parser: argparse.ArgumentParser, default: str, text: str) -> None:
    """Add --out and --format, for a command that writes a folder of tables and figures."""
    parser.add_argument("--out", default=default, metavar="FOLDER", help=f"{text} (default: {default})")
    figures = "of the figures: pdf and svg have the width of a paper's column (default: png, for a screen)"
    parser.add_argument("--format", choices=FIGURE_FORMATS, default="png", help=figures)


def add_file_flags(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each attribute of `FileOptions` but `clusters`, from its declaration."""
    add = parser.add_argument_group("reading the file").add_argument
    for option in fields(ReadingOptions):
        add(flag(option.name), **option.metadata)

    add = parser.add_argument_group(
        "the network", "These override the file. Powers and floors take one value, or a list with commas."
    ).add_argument
    parsers: dict[Form, Callable[[str], Any]] = {
        Form.NUMBER: float,
        Form.COUNT: positive_int,
        Form.LEVELS: _levels,
        Form.SHARED_LEVELS: _levels,
        Form.INDICES: _indices,
        Form.LABELS: _counts,
        Form.SITE_MASK: int,
    }
    for name, declared in SETTINGS.items():
        if declared.flag:
            text = declared.help.replace("%", "%%")
            add(declared.flag, type=parsers.get(declared.form, str), metavar=declared.metavar, help=text)
        if name in DBM_OPTION_OF:
            add(flag(DBM_OPTION_OF[name]), type=_levels, metavar="X", help="the same in dBm")
    add("--max-total-power", type=float, metavar="W", help="power control: one budget that all users share")


def file_options(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `open_channels` and `load_network`."""
    return {name: getattr(args, name) for name in FILE_FLAGS}


def add_utility_flags(parser: argparse.ArgumentParser, required: bool = True) -> None:
    """Add --percentile, --count and --utility, of which one may be given, and a second objective."""
    group = parser.add_argument_group("what to maximise")
    add = group.add_mutually_exclusive_group(required=required).add_argument
    add("--percentile", type=float, metavar="Q", help="the sum of the lowest Q%% of rates; 100 is sum-rate")
    add("--count", type=positive_int, metavar="KQ", help="the sum of the KQ lowest rates; 1 is max-min")
    add("--utility", metavar="EXPR", help="any utility, as in 'sum + 10*slqp(25%%)'")
    add = group.add_argument
    add("--then", metavar="EXPR", help="a second objective for what the first leaves: sum, least_power, ...")
    add("--slack", type=float, metavar="X", help="the share of the first that it may cost (default: 0.001)")


def utility_from(args: argparse.Namespace) -> "Utility":
    """The utility that the flags name."""
    from torchpct.utilities import SLqP, parse_utility

    if args.utility is not None:
        return parse_utility(args.utility)
    return SLqP(percentile=args.percentile, count=args.count)


def add_solver_flags(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """Add the settings of `solve` that all rows of a comparison share, and return their group."""
    group = parser.add_argument_group("solving")
    add = group.add_argument
    add("--backend", choices=("native", "cvxpylayers"), default="native", help="what solves the V-updates")
    add("--iterations", type=int, metavar="N", help="the most iterations")
    add("--tolerance", type=float, metavar="X", help="relative change at which to stop; 0 never stops early")
    add("--starts", **COUNT, default=1, help="auto adds N - 1 random starts to its own")
    add("--seed", type=int, default=0, metavar="N", help="for whatever is random (default: 0)")
    designs = "bound, mean, 'outage(10%%)' or none"
    add(
        "--robust",
        default="bound",
        metavar="DESIGN",
        help=f"for estimated channels: {designs} (default: bound)",
    )
    add("--rounds", type=int, metavar="N", help="rounds of messages, for the method distributed (default: 2)")
    add("--threads", **COUNT, help="threads to use (default: as PyTorch)")
    return group


def solver_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments of `solve` from the flags, less a default `robust` and absent later ones."""
    from torchpct.methods.lexicographic import check_second

    options = {name: getattr(args, name) for name in _SOLVER_FLAGS}
    if args.robust != "bound":  # left out otherwise, so that the chunks of an earlier release still resume
        options["robust"] = args.robust
    if args.rounds is not None:
        options["rounds"] = args.rounds
    then, slack = check_second(utility_from(args), args.then, args.slack)
    return options if then is None else options | {"then": str(then), "slack": slack}


def add_scenario_flags(parser: argparse.ArgumentParser, beside_file: bool = False) -> None:
    """Add --preset, and a flag for each parameter of `Scenario` that the file flags lack if `beside_file`."""
    add = parser.add_argument_group(
        "the scenario", "Each flag changes the preset. The defaults are those of the preset paper."
    ).add_argument
    start = "simulated channels, in place of a file" if beside_file else "the scenario (default: paper)"
    add("--preset", choices=PRESETS, default=None if beside_file else "paper", help=start)
    for field in fields(Scenario):
        if beside_file and field.name in FILE_FLAGS:
            continue
        kind: dict[str, Any]
        if field.type is bool:
            kind = {"action": argparse.BooleanOptionalAction}
        elif get_origin(field.type) is Literal:
            kind = {"choices": get_args(field.type)}
        elif field.type in (float, float | None):
            kind = {"type": float, "metavar": "X"}
        else:
            kind = {"type": int if field.type is int else _counts, "metavar": "N"}
        default = f"{field.default:g}" if field.type is float else field.default
        text = f"{field.metadata['help']} (default: {default})"
        add(flag(field.name), help=text.replace("%", "%%"), **kind)


def scenario_from(args: argparse.Namespace) -> Scenario:
    """The preset, with the changes that the flags make."""
    given = {name: getattr(args, name) for name in SCENARIO_FLAGS}
    return Scenario.preset(args.preset, **{name: value for name, value in given.items() if value is not None})


def _numbers(kind: type, expected: str, text: str) -> Any:
    """One number of this type, or a tuple of those that commas separate."""
    try:
        values = tuple(map(kind, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not {expected}") from None
    return values if len(values) > 1 else values[0]


_levels = partial(_numbers, float, "a number, or numbers separated by commas")
_counts = partial(_numbers, int, "a whole number, or whole numbers separated by commas")


def _indices(text: str) -> Any:
    return text if text == "strongest" else _numbers(int, "strongest, or transmitters such as 0,0,1,1", text)
