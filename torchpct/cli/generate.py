"""`torchpct generate`: simulated channel sets."""

import argparse
import contextlib
import dataclasses
import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchpct.cli import flags
from torchpct.cli.console import describe_sizes, progress_bar
from torchpct.errors import InputError
from torchpct.io.options import flag
from torchpct.scenarios import Scenario

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="FILE", help="the channel file: .npz, .mat or .h5")
    add("--samples", type=flags.positive_int, default=100, metavar="N", help="drops to draw (default: 100)")
    add("--seed", type=int, default=0, metavar="N", help="the same seed gives the same drops (default: 0)")
    estimate = "make the channel an estimate with this error, and write true_channel beside it"
    add("--csi-error", type=float, default=0.0, metavar="FRACTION", help=estimate)
    flags.add_scenario_flags(parser)


def run(args: argparse.Namespace) -> int:
    """Draw the set a chunk at a time, and write it."""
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
    _note_unused_flags(args, scenario)
    print(f"Wrote {args.out}: {describe_sizes(shape, scenario.power_control, scenario.uplink)}.")
    return 0


def _note_unused_flags(args: argparse.Namespace, scenario: Scenario) -> None:
    """Name each flag without which the first drops are the same, as an angular spread is without paths."""
    samples = min(args.samples, 4)
    drawn = vars(scenario.draw(samples, args.seed))
    for name, value in dataclasses.asdict(Scenario.preset(args.preset)).items():
        with contextlib.suppress(InputError):  # raised if the other flags need this one
            without = dataclasses.replace(scenario, **{name: value})
            if without != scenario and without._fading_shape == scenario._fading_shape:
                other = vars(without.draw(samples, args.seed))
                if other.keys() == drawn.keys() and all(np.array_equal(other[n], drawn[n]) for n in drawn):
                    logger.info(f"{flag(name)} makes no difference to the first {samples} drops.")
