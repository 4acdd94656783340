"""Warnings of channels that are valid, but probably not what was meant."""

import math
import warnings
from contextlib import AbstractContextManager
from typing import Any

import torch

from torchpct.errors import ChannelWarning, InputError
from torchpct.io.arrays import warn
from torchpct.network import Network, units
from torchpct.network.algebra import abs2

_LOW_DB, _HIGH_DB = -40, 100
_UNIT_TOLERANCE = 0.05


def without_channel_warnings() -> AbstractContextManager[Any]:
    """Silence the warnings of `Network`, where `ChannelStatistics` will warn once for all the samples."""
    return warnings.catch_warnings(action="ignore", category=ChannelWarning)


class ChannelStatistics:
    """The range of SNRs, the users with no channel and the mean link powers of a set, chunk by chunk.

    A user's SNR is its transmitter's whole budget, times the mean |entry|² of their link, over the noise.
    `users` are the users' numbers in their file, or None to count from 0. `db` says that the file holds gains
    in dB, and only changes a warning's advice.
    """

    def __init__(self, db: bool = False, users: Any = None) -> None:
        self._db, self._users = db, users
        self._lowest, self._highest = math.inf, 0.0
        self._samples = self._silent = 0
        self._first_silent = ""
        self._link_power = torch.zeros(())
        self._antenna_pairs = 1

    def add(self, network: Network, numbers: range) -> None:
        """Take in a network whose samples have these numbers in their file."""
        with torch.no_grad():
            links = abs2(units.channel_with_bands(network).to(torch.complex128)).mean((1, 4, 5)).cpu()
            snr = units.normalise(network).snr.cpu()
        if not links.isfinite().all():
            raise InputError(
                "The channel's power overflows double precision. Check its units and number type."
            )
        silent = snr == 0
        if silent.any() and not self._silent:
            sample, user = silent.nonzero()[0].tolist()
            user = user if self._users is None else self._users[user]
            self._first_silent = f"User {user} of sample {numbers[sample]}"
        self._silent += int(silent.sum())
        self._lowest = min(self._lowest, float(snr.masked_fill(silent, math.inf).min()))
        self._highest = max(self._highest, float(snr.max()))
        self._link_power = self._link_power + links.sum(0)
        self._samples += len(network)
        self._antenna_pairs = math.prod(network.channel.shape[-2:])

    def warn(self) -> None:
        """Warn once of all-zero channels, of implausible SNRs, and of channels that seem normalised."""
        if self._silent:
            warn(
                f"{self._first_silent} has an all-zero channel from its transmitter, so its rate is 0 "
                f"({self._silent:,} in all). Leave such users out with --users if they should not count."
            )
        if self._highest:
            self._warn_of_snrs(10 * math.log10(self._lowest), 10 * math.log10(self._highest))
        mean = self._link_power / self._samples
        at_unit = (((mean * scale - 1).abs() < _UNIT_TOLERANCE).all() for scale in (1, self._antenna_pairs))
        if mean.numel() > 1 and any(at_unit):
            warn(
                "Every link has unit power, so the channels seem normalised and no user is at a cell edge. "
                "If path loss was meant, save them without normalising (Sionna: normalize_channel=False)."
            )

    def _warn_of_snrs(self, lowest: float, highest: float) -> None:
        """Warn if this range of SNRs in dB lies wholly outside the plausible one."""
        if highest < _LOW_DB or lowest > _HIGH_DB:
            side = f"below {_LOW_DB}" if highest < _LOW_DB else f"above {_HIGH_DB}"
            in_db = "and --db takes gains, so path losses need --loss-db"
            channels = in_db if self._db else "channels are amplitudes, and --gains are linear powers"
            warn(
                f"Every SNR is {side} dB (from {lowest:.0f} to {highest:.0f} dB). Check the units: "
                f"--noise-power and --max-power are in W, {channels}."
            )
