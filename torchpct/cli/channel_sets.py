"""The channels that a command's flags name, from a file or a preset. Flags of the other kind are refused."""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

from torchpct.cli import flags
from torchpct.cli.flags import FILE_FLAGS, SCENARIO_FLAGS
from torchpct.errors import InputError
from torchpct.experiments.channel_set import ChannelSet
from torchpct.io.limits import check_problem
from torchpct.io.options import OPTION_OF, flag, is_given
from torchpct.io.source import open_channels, split
from torchpct.network import Network
from torchpct.scenarios import Scenario

# For a flag that only applies to a file, the flag that does the same for a preset.
_PRESET_EQUIVALENTS = {
    "noise_power": "noise_dbm_per_hz",
    "noise_dbm": "noise_dbm_per_hz",
    "max_power": "max_power_dbm",
    "max_site_power": "max_power_dbm",
    "sites": "cells",
    "users": "total_users",
    "serving": "association",
    "gains": "power_control",
}
_SET_BY_PRESET = (*SCENARIO_FLAGS, *_PRESET_EQUIVALENTS)
# The flags of the settings that a preset leaves open. They change its networks after they are drawn.
NETWORK_FLAGS = tuple(
    name for name, option in OPTION_OF.items() if name == option and name not in _SET_BY_PRESET
)


def open_channel_set(args: argparse.Namespace, check: bool = True) -> ChannelSet:
    """The samples of the file or the preset. With `check`, a file is first searched for bad values."""
    # An exclusive group would take the value of an unknown flag for the file, and blame that.
    if (args.file is None) == (args.preset is None):
        raise InputError("compare needs one set of channels. Give either a file or --preset.")
    if args.file:
        return _from_file(args, check)
    options = flags.file_options(args).items()
    changes = {name: value for name, value in options if is_given(value) and name not in SCENARIO_FLAGS}
    if "samples" in changes:
        raise InputError("--samples is for a file. Give a preset's number of samples as --draws.")
    if wrong := [name for name in changes if name not in NETWORK_FLAGS]:
        own = _PRESET_EQUIVALENTS.get(wrong[0])
        remedy = f"For a preset, give {flag(own)}" if own else "Leave it out"
        raise InputError(f"{flag(wrong[0])} is for a file. {remedy}.")
    return draw_channel_set(args, args.draws or flags.DEFAULT_DRAWS, changes)


def _from_file(args: argparse.Namespace, check: bool) -> ChannelSet:
    """The chosen samples of a channel file, with its true channel and error if it has them."""
    if args.draws is not None:
        raise InputError("--draws is for --preset. To use part of a file, give --samples.")
    for name in SCENARIO_FLAGS:
        if name not in FILE_FLAGS and getattr(args, name) is not None:
            raise InputError(f"{flag(name)} changes a preset, not a file. Leave it out, or give --preset.")
    source = open_channels(args.file, **flags.file_options(args))
    if check:
        source.check()

    def chunks() -> Iterator[Network]:
        return (source[rows.start : rows.stop] for rows in source.chunks())

    return ChannelSet(chunks, source.numbers, source._reader.shape[0], source.fingerprint)


def draw_channel_set(args: argparse.Namespace, samples: int, changes: dict[str, Any]) -> ChannelSet:
    """Seeded draws of the scenario that the flags describe, with these `changes` to each network."""
    scenario = flags.scenario_from(args)
    shape = (samples, *scenario._fading_shape)
    check_problem(args.preset, shape, "Choose a smaller network, or draw fewer samples.")

    def chunks() -> Iterator[Network]:
        for rows in split(shape):
            network = scenario.draw(len(rows), args.seed, first=rows.start)
            yield network.replace(**changes) if changes else network

    return ChannelSet(chunks, range(samples), samples, repr((scenario, changes, args.seed)))


def warn_of_unused_flags(args: argparse.Namespace) -> None:
    """Name each flag that changes the preset but not its draws, as an angular spread does without paths."""
    scenario, preset = flags.scenario_from(args), Scenario.preset(args.preset)
    for name, reason in scenario._unused_parameters().items():
        if getattr(scenario, name) != getattr(preset, name):
            warnings.warn(f"{flag(name)} makes no difference here, because {reason}.", stacklevel=2)
