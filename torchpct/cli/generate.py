"""`torchpct generate`: simulated channel sets."""

import argparse
from collections.abc import Iterator
from pathlib import Path

from torchpct.cli import flags
from torchpct.cli.console import describe_sizes, progress_bar
from torchpct.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="FILE", help="the channel file: .npz, .mat or .h5")
    add("--samples", **flags.COUNT, default=100, help="drops to draw (default: 100)")
    add("--seed", type=int, default=0, metavar="N", help="the same seed gives the same drops (default: 0)")
    estimate = "make the channel an estimate with this error, and write true_channel beside it"
    add("--csi-error", type=float, default=0.0, metavar="FRACTION", help=estimate)
    flags.add_scenario_flags(parser)


def run(args: argparse.Namespace) -> int:
    """Draw the set a chunk at a time, and write it."""
    from torchpct.cli.channel_sets import draw_channel_set, warn_of_unused_flags
    from torchpct.io.networks import save_in_parts
    from torchpct.network import Network, units
    from torchpct.scenarios.csi import with_true_channel

    scenario = flags.scenario_from(args)
    if args.csi_error and scenario.power_control:
        raise InputError(
            "--csi-error needs complex channels, and power control has only gains. Leave one out."
        )
    channels = draw_channel_set(args, args.samples, {"csi_error": args.csi_error} if args.csi_error else {})

    def parts() -> Iterator[Network]:
        for rows, network in channels.numbered_chunks():
            yield with_true_channel(network, args.seed, rows)
            progress.advance(task, len(rows))

    with progress_bar() as progress:
        task = progress.add_task("Drawing", total=args.samples)
        save_in_parts(args.out, parts(), args.samples)
    shape = (args.samples, *units.channel_with_bands(scenario.draw(1)).shape[1:])
    warn_of_unused_flags(args)
    print(f"Wrote {args.out}: {describe_sizes(shape, scenario.power_control, scenario.uplink)}.")
    return 0
