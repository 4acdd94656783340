"""A channel file as a sequence of samples, read only when asked for."""

import hashlib
import logging
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from torchpct._support import checks
from torchpct.errors import ChannelWarning, InputError
from torchpct.io import keys, limits, settings
from torchpct.io.arrays import Array
from torchpct.io.axes import SampleReader, mirrored, parse_axes
from torchpct.io.claims import Claim, layout_axes
from torchpct.io.coefficients import find_signal, signal_reader
from torchpct.io.columns import gain_columns, labelled_axes, looks_like_losses, mentions
from torchpct.io.layouts import LAYOUTS
from torchpct.io.native import native_axes
from torchpct.io.options import FileOptions
from torchpct.io.readers import open_arrays
from torchpct.io.selection import choose_samples, choose_users
from torchpct.io.slips import Survey, without_channel_warnings
from torchpct.io.uplink import directed_axes, doubt_antennas, is_uplink
from torchpct.io.versions import CHANNEL_FORMAT, check_version
from torchpct.network import Network
from torchpct.network.uplink_gains import from_uplink_gains

logger = logging.getLogger(__name__)

# A chunk holds about this many entries, but enough samples to share between threads where memory allows.
_CHUNK_ENTRIES, _CHUNK_SAMPLES, _MOST_CHUNK_ENTRIES = 2**18, (16, 1024), 2**24
_PROBED = 2**12  # entries


def open_channels(path: str | Path, **options: Any) -> "ChannelSource":
    """Open a channel file without reading its samples. The options are those of `FileOptions`."""
    return ChannelSource(Path(path), FileOptions.from_mapping(options))


def load_network(path: str | Path, **options: Any) -> Network:
    """Read a channel file, and warn of likely slips. The options are those of `FileOptions`."""
    source = open_channels(path, **options)
    network = source[:]
    source._survey(network)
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

    def __init__(self, path: Path, options: FileOptions) -> None:
        self.path, self._options = path, options
        arrays = open_arrays(path)
        # Another program's file may have a format_version of its own.
        if {"channel", "gains", "interference"} & arrays.keys() or not (
            options.axes or options.layout or options.gains or options.loss_db
        ):
            check_version(arrays, CHANNEL_FORMAT)
        self.key = options.key or keys.default_key(arrays, stack=options.layout is not None)
        self._array = array = gain_columns(keys.select(arrays, self.key, options.imag_key), options.columns)
        signal = find_signal(arrays, self.key, options)
        self.power_control = bool(
            options.gains or options.loss_db or array.table or signal or self.key == "gains"
        )
        self.uplink = is_uplink(arrays, self.key, options)
        # Gains in dB, times this, are the stored values. It is 0 for linear ones.
        self._db_sign = -1 if options.loss_db else int(options.db)
        self._claim = self._name_axes(arrays)
        names = directed_axes(self._claim.axes, self.uplink, options)
        self._reader = SampleReader(array, names, self.key, self.uplink)
        self._signal = signal and signal_reader(signal, self._reader)
        self.axes = mirrored(self._reader.names) if self.uplink else self._reader.names
        samples, bands, users, *others = self._reader.shape
        self.users = choose_users(options.users, users, path)
        limits.check_problem(
            path, (samples, bands, len(self.users), *others), _remedy_for_size(len(self.users))
        )
        self._check_kind()
        self.numbers = choose_samples(options.samples, samples, path)
        ends, antennas = len(self.users) if signal else others[0], others[1:][:: -1 if self.uplink else 1]
        self.shape = (len(self.numbers), bands, len(self.users), ends, *antennas)
        kind: settings.Kind = "coefficients" if signal else "uplink" if self.uplink else "downlink"
        self._settings = settings.gather(
            arrays, self.key, self._reader, options, self.power_control, self.users, kind
        )
        if isinstance(serving := self._settings.get("serving"), np.ndarray):
            # Only the whole of it shows that it counts from 1.
            checks.indices("serving", serving, self.shape[3], "transmitters")
        self._has_truth = self.key == "channel" and "true_channel" in arrays
        if self._has_truth and arrays["true_channel"].shape != array.shape:
            raise InputError(f"true_channel in {path} differs in shape from channel. Mend it, or remove it.")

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
        if (size := len(numbers) * np.prod(self.shape[1:]).item() * 16) > limits.LOADED_BYTES:
            raise InputError(
                f"{len(numbers):,} samples of {self.path} take {size / 2**30:,.1f} GiB, past the limit of "
                f"{limits.LOADED_BYTES / 2**30:g} GiB at once. Choose fewer with --samples."
            )
        values = self._read(numbers)
        arguments = dict(self._settings)
        arguments |= {name: arguments[name][numbers] for name in settings.by_sample(arguments)}
        with without_channel_warnings():
            if self._signal:
                signal = self._read(numbers, self._signal)[..., 0, 0, 0]
                return Network.from_coefficients(signal, values[..., self.users, 0, 0], **arguments)
            if self.power_control:
                build = from_uplink_gains if self.uplink else Network.from_gains
                return build(values[..., 0, 0], arguments.pop("serving", None), **arguments)
            if self.uplink:
                return Network.from_uplink(values.swapaxes(-1, -2), **arguments)
            return Network(values, **arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        # Another process opens the file for itself.
        return type(self), (self.path, self._options)

    @property
    def fingerprint(self) -> str:
        """Text that changes with the file, and with anything that changes what is read from it."""
        status = self.path.stat()
        stated = {name: np.asarray(value).tobytes() for name, value in self._settings.items()}
        read = (
            self.key,
            self._options.imag_key,
            self.axes,
            self._conjugate,
            self.power_control,
            self.uplink,
            self._db_sign,
            self._options.columns,
            self.users.tolist(),
        )
        identity = (str(self.path.resolve()), status.st_size, status.st_mtime_ns, read, self.numbers, stated)
        return hashlib.sha256(repr(identity).encode()).hexdigest()

    def chunks(self, size: int | None = None) -> Iterator[range]:
        """Consecutive ranges that cover the samples, each of `size` or of what suits the network."""
        return split(self.shape, size)

    def check(self) -> None:
        """Go through every sample, to refuse bad values and warn of likely slips before any work starts."""
        self._survey(self)
        if (truth := self.truth()) is not None:
            for rows in self.chunks():
                truth._read(np.asarray(self.numbers[rows.start : rows.stop]))

    def truth(self) -> "ChannelSource | None":
        """The true channels, if the file holds them beside an estimate."""
        if not self._has_truth:
            return None
        changes: dict[str, Any] = {"key": "true_channel", "csi_error": 0.0}
        # The association and the clusters are chosen on the estimate, which is all that the network knows.
        for name in ("serving", "clusters"):
            if isinstance(self._settings.get(name), str | Integral):
                chosen = np.concatenate([getattr(self[rows], name) for rows in self.chunks()])
                changes[name] = np.zeros((self._reader.shape[0], *chosen.shape[1:]), chosen.dtype)
                changes[name][self.numbers] = chosen
        if "clusters" in changes:
            changes["cluster_size"] = None
        return ChannelSource(self.path, replace(self._options, **changes))

    @property
    def _conjugate(self) -> bool:
        layout = self._options.layout
        # What a layout writes for hᴴx in the downlink is the uplink's own channel.
        return self._options.conjugate or bool(layout and LAYOUTS[layout].conjugate and not self.uplink)

    def _name_axes(self, arrays: Mapping[str, Array]) -> Claim:
        options, array = self._options, self._array
        if options.axes is not None:
            return Claim(parse_axes(options.axes))
        if options.layout is not None:
            return layout_axes(options.layout, array, self.key, arrays, options.subcarriers, options.serving)
        if axes := labelled_axes(array):
            return Claim(axes)
        # With --users, a list of transmitters may be for those users alone.
        serving = options.serving if options.users is None else None
        if claim := native_axes(array, self.key, arrays, self.power_control, serving):
            return claim
        raise InputError(
            f"{self.key} in {self.path} is {keys.describe(array)}, and the file does not say which axis is "
            "which. "
            f"Add --axes or --layout: `torchpct inspect {self.path}` shows the likeliest."
        )

    def _check_kind(self) -> None:
        where = f"{self.key} in {self.path}"
        if self._options.db and not self.power_control:
            raise InputError("--db is for power gains. Add --gains, or give complex amplitudes without --db.")
        if self.power_control and self._reader.complex:
            raise InputError(f"{where} is complex, but gains are real powers |h|². Leave out --gains.")
        if self.power_control and (self._reader.shape[4:] != (1, 1) or "site" in self.axes):
            raise InputError(
                f"{where} is read as gains, which have no antennas or sites. Check --axes, or drop --gains."
            )

    def _read(self, numbers: np.ndarray, reader: SampleReader | None = None) -> np.ndarray:
        values = (reader or self._reader).read(numbers, self.users)
        if values.dtype.kind in "biu":
            values = values.astype(float)
        if self._db_sign < 0 and values.max() < 0:
            self._refuse(values < 0, numbers, "only negative losses", "If they are gains, give --gains --db")
        if self._db_sign:
            with np.errstate(over="ignore"):
                values = 10 ** (self._db_sign * values.astype(float) / 10)
        self._refuse(~np.isfinite(values), numbers, "NaN or infinity", "Remove or replace those values")
        if self._signal:
            self._refuse(values < 0, numbers, "a negative coefficient", "Give linear powers, not dB")
        elif self.power_control:
            self._refuse(values < 0, numbers, "a negative gain", "Add --db if the gains are in dB")
        values = values.conj() if self._conjugate else values
        return values[:, 0] if self.shape[1] == 1 else values

    def _refuse(self, bad: np.ndarray, numbers: np.ndarray, what: str, remedy: str) -> None:
        if bad.any():
            sample, _, user, tx, _, _ = np.unravel_index(bad.argmax(), bad.shape)
            key = "signal" if self._signal and bad.shape[3] < self._reader.shape[3] else self.key
            raise InputError(
                f"{key} in {self.path} holds {what}, first at sample {numbers[sample]}, "
                f"user {self.users[user]}, tx {tx}. {remedy}."
            )

    def _survey(self, samples: "ChannelSource | Network") -> None:
        survey = Survey(self._db_sign > 0, self.users)
        for rows in self.chunks():
            part = slice(rows.start, rows.stop)
            survey.add(samples[part], self.numbers[part])
        if self._claim.note:
            logger.info(self._claim.note)
        for doubt in filter(
            None, (*self._claim.doubts, self._doubt(), doubt_antennas(self._reader, self._options))
        ):
            warnings.warn(doubt, ChannelWarning, stacklevel=3)
        survey.warn()

    def _doubt(self) -> str | None:
        if self._signal:
            return None
        if self.power_control and self._db_sign >= 0 and looks_like_losses(self._array.corner(_PROBED)):
            return (
                f"{self.key} in {self.path} looks like path losses in dB, but is read as gains. Give "
                "--loss-db if it holds losses."
            )
        if mentions(self._array, "db") and not self._db_sign:
            return f"{self.path} mentions dB, but its gains are read as linear. Add --db if they are in dB."
        if self._array.table and re.search("(?i)rsrp|rssi|dbm", " ".join(self._array.table.columns)):
            return (
                f"The headings of {self.path} name received powers, which are read as gains. They include "
                "the transmit power: subtract it from them."
            )
        if not (self.power_control or self._reader.complex):
            return (
                f"{self.key} in {self.path} is real, and is read as amplitudes. "
                "Add --gains if it holds power "
                "gains, or give the imaginary part with --imag-key or a re_im axis."
            )
        return None


def _remedy_for_size(users: int) -> str:
    if users > 100:
        return "Choose some with --users, as in --users 0:40, or check the order of --axes."
    return "Check the order of --axes, or save a part of the data."


def split(shape: tuple[int, ...], size: int | None = None) -> Iterator[range]:
    """Chunks of the samples of channels [sample, band, user, tx, rx_ant, tx_ant]."""
    if size is None:
        entries = limits.working_entries(shape)
        size = int(np.clip(_CHUNK_ENTRIES // entries, *_CHUNK_SAMPLES))
        size = max(1, min(size, _MOST_CHUNK_ENTRIES // entries))
    size = checks.whole("size", size, 1)
    return (range(start, min(start + size, shape[0])) for start in range(0, shape[0], size))
