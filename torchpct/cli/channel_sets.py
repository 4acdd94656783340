"""The channels that `compare`'s flags name, from a file or a preset. Flags of the other kind are refused."""

import argparse
import warnings
from dataclasses import fields
from typing import TYPE_CHECKING

from torchpct.cli import flags
from torchpct.errors import InputError
from torchpct.io.options import FileOptions, flag
from torchpct.scenarios import Scenario

if TYPE_CHECKING:
    from torchpct.experiments.channel_set import ChannelSet
    from torchpct.network import Network

DEFAULT_DRAWS = 64
SCENARIO_FLAGS = tuple(field.name for field in fields(Scenario))
# The file flags that change a preset's networks too, after they are drawn.
NETWORK_FLAGS = ("streams", "max_antenna_power", "min_rate", "csi_error", "snr_gap_db", "max_rate")
_ANTENNA_FLAGS = ("tx_antennas", "rx_antennas", "tx_correlation", "rx_correlation")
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


def open_channel_set(args: argparse.Namespace, check: bool = True) -> "ChannelSet":
    """The samples of the file or the preset. With `check`, a file is first searched for bad values."""
    # An exclusive group would take the value of an unknown flag for the file, and blame that.
    if (args.file is None) == (args.preset is None):
        raise InputError("compare needs one set of channels. Give either a file or --preset.")
    return _from_preset(args) if args.preset else _from_file(args, check)


def _from_file(args: argparse.Namespace, check: bool) -> "ChannelSet":
    """The chosen samples of a channel file, with its true channel and error if it has them."""
    from torchpct.experiments.channel_set import ChannelSet
    from torchpct.io.source import open_channels

    if args.draws is not None:
        raise InputError("--draws is for --preset. To use part of a file, give --samples.")
    shared = {field.name for field in fields(FileOptions)}
    if wrong := [name for name in SCENARIO_FLAGS if name not in shared and getattr(args, name) is not None]:
        raise InputError(f"{flag(wrong[0])} changes a preset, not a file. Leave it out, or give --preset.")
    options = flags.file_options(args)
    source = open_channels(args.file, **options)
    if check:
        source.check()
    # A result file may hold the samples of the whole file.
    whole = (
        open_channels(args.file, **options | {"samples": None}) if args.samples and args.result else source
    )
    return ChannelSet(
        lambda: (source[rows.start : rows.stop] for rows in source.chunks()),
        source.numbers,
        len(whole),
        source.fingerprint,
    )


def _from_preset(args: argparse.Namespace) -> "ChannelSet":
    """Seeded draws of a preset, changed by the scenario flags and by `NETWORK_FLAGS`."""
    from torchpct.experiments.channel_set import ChannelSet
    from torchpct.io.limits import check_problem
    from torchpct.io.source import split

    changes = {
        name: value
        for name, value in flags.file_options(args).items()
        if value is not None and value is not False and name not in SCENARIO_FLAGS
    }
    if "samples" in changes:
        raise InputError("--samples is for a file. Give a preset's number of samples as --draws.")
    if wrong := [name for name in changes if name not in NETWORK_FLAGS]:
        own = _PRESET_EQUIVALENTS.get(wrong[0])
        remedy = f"For a preset, give {flag(own)}" if own else "Leave it out"
        raise InputError(f"{flag(wrong[0])} is for a file. {remedy}.")
    scenario, samples = flags.scenario_from(args), args.draws or DEFAULT_DRAWS
    unused = {name: "power control has single antennas" for name in _ANTENNA_FLAGS if scenario.power_control}
    unused |= {} if scenario.paths else {"angular_spread_deg": "it needs --paths"}
    for name, reason in unused.items():
        if getattr(args, name) is not None:
            warnings.warn(f"{flag(name)} is not used, because {reason}.", stacklevel=2)
    shape = (samples, *scenario._fading_shape)
    check_problem(args.preset, shape, "Choose a smaller network, or fewer draws.")

    def draw(rows: range) -> "Network":
        return scenario.draw(len(rows), args.seed, first=rows.start).replace(**changes)

    fingerprint = repr((scenario, changes, args.seed))
    return ChannelSet(lambda: map(draw, split(shape)), range(samples), samples, fingerprint)
