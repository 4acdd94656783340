"""`torchpct generate`: simulated channel sets."""

import argparse
from collections.abc import Iterator
from pathlib import Path

from torchpct.cli import flags
from torchpct.cli.console import describe_sizes, progress_bar
from torchpct.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="FILE", help="the channel file: .npz, .mat or .h5")
    add(
        "--samples",
        type=flags.positive_int,
        default=100,
        metavar="N",
        help="independent drops (default: 100)",
    )
    add("--seed", type=int, default=0, metavar="N", help="the same seed gives the same drops (default: 0)")
    add(
        "--csi-error",
        type=float,
        default=0.0,
        metavar="FRACTION",
        help="make the channel an estimate with this error, and write true_channel beside it",
    )
    flags.add_scenario_flags(parser)


def run(args: argparse.Namespace) -> int:
    from torchpct.io.limits import check_problem
    from torchpct.io.networks import save_in_parts
    from torchpct.io.source import split
    from torchpct.network import Network, units
    from torchpct.scenarios.csi import with_true_channel

    scenario = flags.scenario_from(args)
    if args.csi_error and scenario.power_control:
        raise InputError(
            "--csi-error needs complex channels, and power control has only gains. Leave one out."
        )
    shape = (args.samples, *scenario._fading_shape)
    check_problem(args.out, shape, "Choose a smaller network, or fewer samples.")

    def parts() -> Iterator[Network]:
        for rows in split(shape):
            network = scenario.draw(len(rows), args.seed, first=rows.start)
            if args.csi_error:
                network = network.replace(csi_error=args.csi_error)
            yield with_true_channel(network, args.seed, first=rows.start)
            progress.advance(task, len(rows))

    with progress_bar() as progress:
        task = progress.add_task("Drawing", total=args.samples)
        save_in_parts(args.out, parts(), args.samples)
    shape = (args.samples, *units.channel_with_bands(scenario.draw(1)).shape[1:])
    print(f"Wrote {args.out}: {describe_sizes(shape, scenario.power_control, scenario.uplink)}.")
    return 0
