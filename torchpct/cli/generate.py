"""`torchpct generate`: simulated channel sets, their coefficients, and the plot of a drop."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from torchpct.cli import flags
from torchpct.cli.console import describe_sizes, progress_bar
from torchpct.errors import InputError
from torchpct.scenarios import Scenario

if TYPE_CHECKING:
    from torchpct.network import Network

_COEFFICIENT_FLAGS = ("slots", "utility", "checkpoint", "rounds")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    add = parser.add_argument
    add("--out", type=Path, metavar="FILE", help="the channel file: .npz, .mat or .h5")
    add("--plot", type=Path, metavar="FILE", help="a map of the first drop: .png, .pdf or .svg")
    add("--samples", **flags.COUNT, default=100, help="drops to draw (default: 100)")
    add("--seed", type=int, default=0, metavar="N", help="the same seed gives the same drops (default: 0)")
    estimate = "make the channel an estimate with this error, and write true_channel beside it"
    add("--csi-error", type=float, default=0.0, metavar="FRACTION", help=estimate)
    add = parser.add_argument_group("power control on statistics").add_argument
    add(
        "--coefficients",
        metavar="METHOD",
        help="write the coefficients of this method's beams, such as local-mmse",
    )
    add("--slots", **flags.COUNT, help="draws of the fading to average in each drop (default: 500)")
    add("--utility", metavar="EXPR", help="what the method designs its beams for (default: 'slqp(10%%)')")
    add("--rounds", type=int, metavar="N", help="rounds of messages, for the method distributed")
    add("--checkpoint", type=Path, metavar="FILE", help="the trained network that the method runs")
    flags.add_scenario_flags(parser)


def run(args: argparse.Namespace) -> int:
    """Write the set a chunk at a time, and then the plot."""
    from torchpct.cli.channel_sets import warn_of_unused_flags
    from torchpct.io.writing import check_output

    scenario = flags.scenario_from(args)
    _check_flags(args, scenario)
    if args.plot:
        args.plot = check_output(args.plot, suffixes=(".png", ".pdf", ".svg"))
    if args.out:
        _write_set(args, scenario)
    if args.plot:
        _write_plot(args, scenario)
    warn_of_unused_flags(args)
    return 0


def _check_flags(args: argparse.Namespace, scenario: Scenario) -> None:
    """Refuse flags that contradict each other, or that would be ignored."""
    if not args.out and (args.coefficients is not None or not args.plot):
        raise InputError("generate needs a file to write. Give --out, or for only a map of one drop --plot.")
    if args.csi_error and scenario.power_control:
        raise InputError(
            "--csi-error needs complex channels, and power control has only gains. Leave one out."
        )
    if args.csi_error and args.coefficients is not None:
        raise InputError(
            "--coefficients averages over the scenario's own estimates. Give --pilot-power-dbm in place "
            "of --csi-error."
        )
    for name in _COEFFICIENT_FLAGS:
        if getattr(args, name) is not None and args.coefficients is None:
            raise InputError(f"--{name} is for --coefficients. Leave it out, or give --coefficients too.")


def _write_set(args: argparse.Namespace, scenario: Scenario) -> None:
    """Write the channels or the coefficients, and say what the file holds."""
    from torchpct.io.networks import save_in_parts
    from torchpct.io.writing import check_output
    from torchpct.network import units

    check_output(args.out, [args.checkpoint])
    drawn, shape = (_channels if args.coefficients is None else _coefficients)(args, scenario), ()

    def parts() -> Iterator["Network"]:
        nonlocal shape
        for network in drawn:
            shape = (args.samples, *units.channel_with_bands(network).shape[1:])
            yield network
            progress.advance(task, len(network))

    with progress_bar() as progress:
        task = progress.add_task("Drawing", total=args.samples)
        save_in_parts(args.out, parts(), args.samples)
    sizes = describe_sizes(shape, scenario.power_control, scenario.uplink)
    if args.coefficients is not None:
        link = "uplink" if scenario.uplink else "downlink"
        sizes = (
            f"the {link} coefficients of {args.coefficients} for {args.samples:,} × {scenario.users:,} users"
        )
    print(f"Wrote {args.out}: {sizes}.")


def _channels(args: argparse.Namespace, scenario: Scenario) -> Iterator["Network"]:
    """The drawn networks, a chunk at a time."""
    from torchpct.cli.channel_sets import draw_channel_set
    from torchpct.scenarios.csi import with_true_channel

    channels = draw_channel_set(args, args.samples, {"csi_error": args.csi_error} if args.csi_error else {})
    return (with_true_channel(network, args.seed, rows) for rows, network in channels.numbered_chunks())


def _coefficients(args: argparse.Namespace, scenario: Scenario) -> Iterator["Network"]:
    """The coefficients, a drop at a time."""
    options = {name: getattr(args, name) for name in _COEFFICIENT_FLAGS if getattr(args, name) is not None}
    return (
        scenario.coefficients(1, args.seed, args.coefficients, first=drop, **options)
        for drop in range(args.samples)
    )


def _write_plot(args: argparse.Namespace, scenario: Scenario) -> None:
    from torchpct._support.atomic import atomic_path
    from torchpct.experiments import figures
    from torchpct.experiments.drop_plot import plot_drop

    scenario.positions(1)  # refuses a network that is too large
    with atomic_path(args.plot) as temporary:
        temporary.write_bytes(figures.render(plot_drop(scenario, args.seed), args.plot.suffix[1:].lower()))
    print(f"Wrote {args.plot}: the sites and users of the first drop.")
