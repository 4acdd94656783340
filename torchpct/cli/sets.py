"""The channels that `compare`'s flags name: a file's or a preset's, each chunk with its true channel."""

import argparse
from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields
from typing import TYPE_CHECKING, NamedTuple

from torchpct.cli import flags
from torchpct.errors import InputError
from torchpct.io.options import FileOptions, flag
from torchpct.scenarios import Scenario, draw_true_channel

if TYPE_CHECKING:
    from torchpct.network import Network

DRAWS = 64
SCENARIO_FLAGS = tuple(field.name for field in fields(Scenario))
# The file flags that change a preset's networks too, after they are drawn.
NETWORK_FLAGS = ("streams", "max_antenna_power", "min_rate", "csi_error", "snr_gap_db", "max_rate")
_COUNTERPARTS = {
    "noise_power": "noise_dbm_per_hz",
    "noise_dbm": "noise_dbm_per_hz",
    "max_power": "max_power_dbm",
    "max_site_power": "max_power_dbm",
    "sites": "cells",
    "users": "total_users",
    "serving": "association",
    "gains": "power_control",
}

_Pair = tuple["Network", "Network"]


class ChannelSet(NamedTuple):
    """Samples that can be read more than once.

    Attributes:
        batches: starts at the first chunk.
        numbers: the samples' positions in the whole file.
        total: the samples in the whole file.
        fingerprint: text that changes with the samples.
    """

    batches: Callable[[], Iterator[_Pair]]
    numbers: Sequence[int]
    total: int
    fingerprint: str


def open_set(args: argparse.Namespace, check: bool = True) -> ChannelSet:
    """The set, after going through a file's samples for bad values if `check`."""
    # An exclusive group would take the value of an unknown flag for the file, and blame that.
    if (args.file is None) == (args.preset is None):
        raise InputError("compare needs one set of channels. Give either a file or --preset.")
    return _simulate(args) if args.preset else _read(args, check)


def _read(args: argparse.Namespace, check: bool) -> ChannelSet:
    from torchpct.io.source import open_channels

    if args.draws is not None:
        raise InputError("--draws is for --preset. To use part of a file, give --samples.")
    shared = {field.name for field in fields(FileOptions)}
    if unfit := [name for name in SCENARIO_FLAGS if name not in shared and getattr(args, name) is not None]:
        raise InputError(f"{flag(unfit[0])} changes a preset, not a file. Leave it out, or give --preset.")
    options = flags.file_options(args)
    source = open_channels(args.file, **options)
    if check:
        source.check()
    stored, total = source.truth(), len(source)
    if args.samples is not None and args.result:
        total = len(open_channels(args.file, **options | {"samples": None}))

    def pair(rows: range) -> _Pair:
        network = source[rows.start : rows.stop]
        if stored is not None and network.csi_error:
            return network, stored[rows.start : rows.stop]
        return network, draw_true_channel(network, args.seed, first=source.numbers[rows.start])

    return ChannelSet(lambda: map(pair, source.chunks()), source.numbers, total, source.fingerprint)


def _simulate(args: argparse.Namespace) -> ChannelSet:
    from torchpct.io.limits import check_problem
    from torchpct.io.source import split

    changes = {
        name: value
        for name, value in flags.file_options(args).items()
        if value is not None and value is not False and name not in SCENARIO_FLAGS
    }
    if "samples" in changes:
        raise InputError("--samples is for a file. Give a preset's number of samples as --draws.")
    if unfit := [name for name in changes if name not in NETWORK_FLAGS]:
        own = _COUNTERPARTS.get(unfit[0])
        remedy = f"For a preset, give {flag(own)}" if own else "Leave it out"
        raise InputError(f"{flag(unfit[0])} is for a file. {remedy}.")
    scenario, samples = flags.scenario_from(args), args.draws or DRAWS
    shape = (samples, *scenario._fading_shape)
    check_problem(args.preset, shape, "Choose a smaller network, or fewer draws.")

    def pair(rows: range) -> _Pair:
        network = scenario.draw(len(rows), args.seed, first=rows.start).replace(**changes)
        return network, draw_true_channel(network, args.seed, first=rows.start)

    fingerprint = repr((scenario, changes, args.seed))
    return ChannelSet(lambda: map(pair, split(shape)), range(samples), samples, fingerprint)
