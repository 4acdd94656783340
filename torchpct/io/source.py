"""A channel file as a sequence of samples, read only when asked for."""

import hashlib
import logging
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from textwrap import shorten
from typing import Any

import numpy as np

from torchpct._support import checks
from torchpct._support.atomic import local_path
from torchpct.errors import InputError
from torchpct.io import extras, keys, large_scale, limits
from torchpct.io.arrays import Array, file_fingerprint, warn
from torchpct.io.axes import SampleReader, parse_axes
from torchpct.io.budgets import with_total_power
from torchpct.io.coefficients import find_signal, signal_reader
from torchpct.io.columns import gain_columns, labelled_axes, looks_like_losses, mentions_db
from torchpct.io.data_warnings import ChannelStatistics, without_channel_warnings
from torchpct.io.grouped_axes import group_lengths, ungroup
from torchpct.io.layout_validation import AxisReading, layout_axes
from torchpct.io.layouts import LAYOUTS
from torchpct.io.link_arrays import channel_like_reader, link_values_reader
from torchpct.io.native import native_axes
from torchpct.io.options import LINK_ARRAYS, OPTION_OF, FileOptions, flag
from torchpct.io.readers import open_arrays
from torchpct.io.selection import choose_samples, choose_users
from torchpct.io.settings import FileSettings
from torchpct.io.uplink import antenna_warning, directed_axes, is_uplink
from torchpct.io.versions import CHANNEL_FORMAT, check_version
from torchpct.network import Network
from torchpct.network.settings import SETTINGS, Form, Kind
from torchpct.network.uplink_gains import from_uplink_gains

logger = logging.getLogger(__name__)

# A chunk holds about this many entries, but enough samples to share between threads where memory allows.
_CHUNK_ENTRIES, _CHUNK_SAMPLES, _MOST_CHUNK_ENTRIES = 2**18, (16, 1024), 2**24
_PROBED = 2**12  # entries


def open_channels(path: str | Path, **options: Any) -> "ChannelSource":
    """Open a channel file without reading its samples. The options are those of `FileOptions`."""
    return ChannelSource(local_path(path), FileOptions.from_mapping(options))


def load_network(path: str | Path, **options: Any) -> Network:
    """Read a channel file, and warn of likely mistakes. The options are those of `FileOptions`."""
    source = open_channels(path, **options)
    network = source[:]
    source._check_values(network)
    return network


class ChannelSource:
    """The samples of a channel file. A slice, an index or a list of indices gives a `Network`.

    Attributes:
        path: the file.
        key: the array that holds the channel.
        axes: the names of that array's axes.
        shape: [sample, band, user, tx, rx_ant, tx_ant] of the chosen samples and users, with rx for tx in
            an uplink.
        numbers: those samples' positions in the file.
        users: those users' positions in the file.
        power_control: whether the file holds gains or coefficients.
        uplink: whether it is read as an uplink.
    """

    _gives_truth = False  # whether this is the `truth()` of another source

    def __init__(self, path: Path, options: FileOptions) -> None:
        self.path, self._options = path, options
        arrays = open_arrays(path)
        # Another program's file may have a format_version of its own.
        described = options.axes or options.layout or options.power_control
        if {"channel", "gains", "interference"} & arrays.keys() or not described:
            check_version(arrays, CHANNEL_FORMAT)
        named = [getattr(options, OPTION_OF[name]) for name in LINK_ARRAYS if name in OPTION_OF]
        named += [] if "format_version" in arrays else extras.requested_names(options.extras)
        others = {name: array for name, array in arrays.items() if name not in named}
        self.key = options.key or keys.default_key(others or arrays, stack=options.layout is not None)
        self._array = array = gain_columns(keys.select(arrays, self.key, options.imag_key), options.columns)
        signal = find_signal(arrays, self.key, options)
        self.power_control = bool(options.power_control or array.table or signal or self.key == "gains")
        self.uplink = is_uplink(arrays, self.key, options)
        # The stored values are the gains in dB times this. It is 0 for linear ones.
        self._db_sign = -1 if options.loss_db else int(options.db)

        self._axis_reading = AxisReading(()) if options.axes is not None else self._implied_axes(arrays)
        groups = parse_axes(self._axis_reading.axes if options.axes is None else options.axes)
        self.axes = directed_axes(sum(groups, ()), self.uplink, options)
        self._lengths = group_lengths(array, groups, options.sizes)
        self._reader = SampleReader(ungroup(array, self._lengths), self.axes, self.uplink)
        self._signal = signal and signal_reader(signal, self._reader)
        self._check_kind(array)

        samples, bands, users, stations, *antennas = self._reader.shape
        self.users = choose_users(options.users, users, path)
        chosen = len(self.users)
        limits.check_problem(path, (samples, bands, chosen, stations, *antennas), _remedy_for_size(chosen))
        self.numbers = choose_samples(options.samples, samples, path)
        antennas = antennas[::-1] if self.uplink else antennas
        self.shape = (len(self.numbers), bands, chosen, chosen if signal else stations, *antennas)

        kind = Kind.GAINS if self.power_control else Kind.UPLINK if self.uplink else Kind.DOWNLINK
        kind = Kind.COEFFICIENTS if signal else kind
        self._settings = FileSettings(arrays, self._reader, options, self.users, kind)
        if isinstance(serving := self._settings.values.get("serving"), np.ndarray):
            # Only the whole of it shows that it counts from 1.
            checks.indices("serving", serving, self.shape[3], "transmitters")
        self._large_scale = large_scale.find(self._settings, self._lengths)
        self._extras = extras.find_extras(arrays, self.key, options.extras, samples)
        linked = {
            name: keys.select(arrays, key, flag=flag(name))
            for name, key in self._settings.link_keys.items()
            if name != "large_scale"
        }
        self._link_readers = {
            name: channel_like_reader(arrays, values, self._reader, self._lengths)
            if SETTINGS[name].form == Form.CHANNEL
            else link_values_reader(values, self.axes, self._lengths, self.uplink)
            for name, values in linked.items()
        }

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, samples: int | slice | Sequence[int]) -> Network:
        if isinstance(samples, slice):
            numbers = np.asarray(self.numbers[samples], dtype=int)
        else:
            numbers = np.array([self.numbers[index] for index in np.ravel(samples)], dtype=int)
        if not len(numbers):
            raise InputError(
                f"The selection holds none of the {len(self)} samples. Choose from 0:{len(self)}."
            )
        if (size := 16 * len(numbers) * math.prod(self.shape[1:])) > limits.LOADED_BYTES:
            raise InputError(
                f"{len(numbers):,} samples of {self.path} take {size / 2**30:,.1f} GiB, past the limit of "
                f"{limits.LOADED_BYTES / 2**30:g} GiB at once. Choose fewer with --samples."
            )
        with without_channel_warnings():
            network = self._network(numbers)
            if (total := self._options.max_total_power) is not None:
                network = with_total_power(network, total, keep_budgets="max_power" in self._settings.values)
            if self._gives_truth and network.true_channel is not None:
                return network._with_exact_channel(network.true_channel)
            return network

    def __reduce__(self) -> tuple[Any, ...]:
        # Another process opens the file for itself.
        return type(self), (self.path, self._options), {"_gives_truth": self._gives_truth, "key": self.key}

    @property
    def fingerprint(self) -> str:
        """Text that changes with the file, and with anything that changes what is read from it."""
        options = self._options
        identity = (
            file_fingerprint(self.path),
            (self.key, options.imag_key, options.columns, self._settings.link_keys),
            (self.axes, self._lengths, self.numbers, self.users.tolist()),
            (self._conjugate, self.power_control, self.uplink, self._db_sign, options.amplitudes),
            {name: np.asarray(value).tobytes() for name, value in self._settings.values.items()},
            options.max_total_power,
            *self._extras,
        )
        return hashlib.sha256(repr(identity).encode()).hexdigest()

    def chunks(self, size: int | None = None) -> Iterator[range]:
        """Consecutive ranges that cover the samples, each of `size` or of what suits the network."""
        return split(self.shape, size)

    def check(self) -> None:
        """Go through every sample, to refuse bad values and warn of likely mistakes before work starts."""
        self._check_values(self)

    def truth(self) -> "ChannelSource | None":
        """A source whose channels are the true ones, or None unless the file holds them beside an estimate.

        Its association and clusters are those chosen on the estimate, which is all that the network knows.
        """
        if self._gives_truth or "true_channel" not in self._link_readers:
            return None
        truth = ChannelSource(self.path, self._options)
        truth._gives_truth, truth.key = True, self._link_readers["true_channel"].array.key
        return truth

    @property
    def _conjugate(self) -> bool:
        """Whether the stored values are the conjugates of the H in y = Hx."""
        layout = self._options.layout
        # What a layout writes for hᴴx in the downlink is the uplink's own channel.
        return self._options.conjugate or bool(layout and LAYOUTS[layout].conjugate and not self.uplink)

    def _implied_axes(self, arrays: Mapping[str, Array]) -> AxisReading:
        """The axes of a file without `--axes`: from its layout, its labels, or torchpct's own format."""
        options, array = self._options, self._array
        if options.layout is not None:
            return layout_axes(options.layout, array, arrays, options.subcarriers, options.serving)
        if axes := labelled_axes(array):
            return AxisReading(axes)
        # With --users, a list of transmitters may be for those users alone.
        serving = options.serving if options.users is None else None
        if reading := native_axes(array, arrays, self.power_control, serving):
            return reading
        raise InputError(
            f"{array} is {array.description}, and the file does not say which axis is "
            f"which. Add --axes or --layout: `torchpct inspect {self.path}` shows the likeliest."
        )

    def _check_kind(self, array: Array) -> None:
        """Refuse flags that contradict the array: gains are real, have no antennas, and alone take dB."""
        if self._options.db and not self.power_control:
            raise InputError("--db is for power gains. Add --gains, or give complex amplitudes without --db.")
        if self.power_control and self._reader.complex:
            given = "amplitudes" if self._options.amplitudes else "gains"
            raise InputError(f"{array} is complex, but {given} are real. Leave out --{given}.")
        if self.power_control and (self._reader.shape[4:] != (1, 1) or "site" in self.axes):
            raise InputError(
                f"{array} is read as gains, which have no antennas or sites. Check --axes, or drop --gains."
            )

    def _network(self, numbers: np.ndarray) -> Network:
        """The network of the samples with these numbers in the file."""
        channel, arguments = self._read_channel(self._reader, numbers), self._settings.for_samples(numbers)
        for name, reader in self._link_readers.items():
            read = self._read_channel if SETTINGS[name].form == Form.CHANNEL else self._read_link_values
            # Coefficients have the users along their last axis too.
            arguments[name] = read(reader, numbers)[..., self.users if self._signal else slice(None)]
        if self._large_scale is not None:
            gains = self._read_linear(self._large_scale.reader, numbers)
            arguments["large_scale"] = self._large_scale.by_site(gains)
        if self._extras:
            arguments["extras"] = {name: extras.read_rows(v, numbers) for name, v in self._extras.items()}
        if self._conjugate and "error_covariance" in arguments:
            arguments["error_covariance"] = arguments["error_covariance"].conj()
        if self._signal:
            signal = self._read_channel(self._signal, numbers)[..., 0]
            return Network.from_coefficients(signal, channel[..., self.users], **arguments)
        if self.power_control and self.uplink:
            required = {"serving": None, "max_power": 1.0}
            return from_uplink_gains(channel, **required | arguments)
        build = Network.from_gains if self.power_control else Network.from_uplink if self.uplink else Network
        return build(channel, **arguments)

    def _read_channel(self, reader: SampleReader, numbers: np.ndarray) -> np.ndarray:
        """Complex channels or linear power gains, with the axes that `Network` takes."""
        values, refuse = reader.read(numbers, self.users), partial(self._refuse, reader, numbers)
        if values.dtype.kind in "biu" or self._db_sign or self._options.amplitudes:
            values = values.astype(float)
        if self._db_sign < 0 and values.max() < 0:
            refuse(values < 0, "only negative losses", "If they are gains, give --gains --db")
        if self._db_sign:  # an amplitude and its power are the same number of dB
            with np.errstate(over="ignore"):
                values = 10 ** (self._db_sign * values / 10)
        refuse(~np.isfinite(values), "NaN or infinity", "Remove or replace those values")
        if self._signal:
            refuse(values < 0, "a negative coefficient", "Give linear powers, not dB")
        elif self.power_control:
            refuse(values < 0, "a negative gain", "Add --db if the gains are in dB")
        if self._options.amplitudes and not self._db_sign:
            values = values**2
        return self._in_network_order(values.conj() if self._conjugate else values, self.power_control)

    def _read_link_values(self, reader: SampleReader, numbers: np.ndarray) -> np.ndarray:
        """Linear real values [sample, (band,) user, tx], and the antennas' axes if they vary along those."""
        values = self._read_linear(reader, numbers)
        return self._in_network_order(values, per_link=bool((values == values[..., :1, :1]).all()))

    def _read_linear(self, reader: SampleReader, numbers: np.ndarray) -> np.ndarray:
        """Finite values that are at least 0, with the reader's six axes."""
        values = reader.read(numbers, self.users)
        bad = ~np.isfinite(values) | (values.real < 0)
        self._refuse(reader, numbers, bad, "a negative value, NaN or infinity", "Give linear values, not dB")
        return values

    def _in_network_order(self, values: np.ndarray, per_link: bool) -> np.ndarray:
        """From a reader's six axes to those of `Network`, without the antennas' if `per_link`."""
        values = values[:, 0] if self.shape[1] == 1 else values
        return values[..., 0, 0] if per_link else values.swapaxes(-1, -2) if self.uplink else values

    def _refuse(
        self, reader: SampleReader, numbers: np.ndarray, bad: np.ndarray, what: str, remedy: str
    ) -> None:
        """Raise an error that locates the first `bad` entry, if there is one."""
        if bad.any():
            sample, _, user, tx, _, _ = np.unravel_index(bad.argmax(), bad.shape)
            raise InputError(
                f"{reader.array} holds {what}, first at sample {numbers[sample]}, "
                f"user {self.users[user]}, tx {tx}. {remedy}."
            )

    def _check_values(self, samples: "ChannelSource | Network") -> None:
        """Read all of `samples`, and then give each note and warning about the file once."""
        statistics = ChannelStatistics(self._db_sign > 0, self.users)
        for rows in self.chunks():
            part = slice(rows.start, rows.stop)
            statistics.add(samples[part], self.numbers[part])
        if self._axis_reading.note:
            logger.info(self._axis_reading.note)
        if unused := self._settings.unused_keys(array.key for array in self._extras.values()):
            logger.info(f"These keys of {self.path} are not used: {shorten(', '.join(unused), 200)}.")
        if self._options.conjugate and not self._reader.complex:
            logger.info(f"--conjugate changes nothing, since {self._array} is real.")
        if self._db_sign and (linear := self._link_readers.get("error_variance")):
            logger.info(f"{linear.array} is read as a linear variance, although the gains are in dB.")
        if self._db_sign and self._large_scale:
            logger.info(f"{self._large_scale.reader.array} is read as linear, although the gains are in dB.")
        antennas = antenna_warning(self._reader, self._options)
        for message in filter(None, (*self._axis_reading.warnings, self._quantity_warning(), antennas)):
            warn(message)
        statistics.warn()

    def _quantity_warning(self) -> str | None:
        """A warning if the array seems to hold another quantity than it is read as, or None."""
        if self._signal:
            return None
        if self.power_control and self._db_sign >= 0 and looks_like_losses(self._array.corner(_PROBED)):
            return (
                f"{self._array} looks like path losses in dB, but is read as gains. Give "
                "--loss-db if it holds losses."
            )
        if mentions_db(self._array) and not self._db_sign:
            return f"{self.path} mentions dB, but its gains are read as linear. Add --db if they are in dB."
        if self._array.table and re.search("(?i)rsrp|rssi|dbm", " ".join(self._array.table.columns)):
            return (
                f"The headings of {self.path} name received powers, which are read as gains. They include "
                "the transmit power: subtract it from them."
            )
        if not (self.power_control or self._reader.complex):
            return (
                f"{self._array} is real, and is read as amplitudes. Add --gains if it holds power gains, or "
                "--amplitudes for power control on |h|, or give the imaginary part with --imag-key or a "
                "re_im axis."
            )
        return None


def _remedy_for_size(users: int) -> str:
    if users > 100:
        return "Choose some with --users, as in --users 0:40, or check the order of --axes."
    return "Check the order of --axes, or save a part of the data."


def split(shape: tuple[int, ...], size: int | None = None) -> Iterator[range]:
    """Consecutive ranges of `size` samples, for channels [sample, band, user, tx, rx_ant, tx_ant].

    The last may be shorter. If `size` is None, it is chosen from the memory that one sample takes.
    """
    if size is None:
        entries = limits.working_entries(shape)
        size = int(np.clip(_CHUNK_ENTRIES // entries, *_CHUNK_SAMPLES))
        size = max(1, min(size, _MOST_CHUNK_ENTRIES // entries))
    size = checks.whole("size", size, 1)
    return (range(start, min(start + size, shape[0])) for start in range(0, shape[0], size))
