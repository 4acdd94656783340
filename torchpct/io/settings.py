"""The arguments of `Network` other than the channel, from the options or else from the file.

Everything here follows the declarations in `network/settings.py`. A setting is named only where it has logic
of its own.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchpct.errors import InputError
from torchpct.io.arrays import Array, not_numbers, warn
from torchpct.io.axes import SampleReader
from torchpct.io.budgets import site_labels, total_budget
from torchpct.io.keys import beside, is_native, is_own, own_name, scalar
from torchpct.io.layouts import LAYOUTS
from torchpct.io.options import DBM_OPTION_OF, LINK_ARRAYS, OPTION_OF, FileOptions, flag
from torchpct.io.versions import CHANNEL_FORMAT
from torchpct.network.settings import NO_ERROR, SETTINGS, Form, Kind, Setting

# The axis that counts the users, for the forms that always have one.
_USER_AXIS = {Form.INDICES: -1, Form.BUDGET_WEIGHTS: -1, Form.SITE_MASK: -2}


@dataclass
class FileSettings:
    """Gathers the settings of one file.

    Attributes:
        arrays: the file's arrays.
        reader: the reader of the channel.
        users: the numbers of the chosen users.
        kind: what the file holds. Gains are `Kind.GAINS` in the uplink too.
        path, key: the file, and the name of the channel in it.
        values: the settings for the chosen users. Those with a sample axis cover all samples of the file.
        link_keys: the key of each setting that has the channel's axes, and is not in `values`.
    """

    arrays: Mapping[str, Array]
    reader: SampleReader
    options: FileOptions
    users: np.ndarray
    kind: Kind
    values: dict[str, Any] = field(init=False)
    link_keys: dict[str, str] = field(init=False)

    def __post_init__(self) -> None:
        self.path, self.key = self.reader.array.path, self.reader.array.key
        given, total = self._given(), self.reader.shape[2]
        stored = self._stored(given)
        self._accounted = {*given, *stored.keys() - LINK_ARRAYS}
        if self.options.users is not None:
            # An option may be written for the chosen users or for all. What is stored is for all.
            given = self._of_chosen_users(given, stored) if len(self.users) < total else given
            stored = self._of_chosen_users(stored, stored)
        self.values = stored | given
        self.link_keys = {name: self.values.pop(name) for name in LINK_ARRAYS if name in self.values}
        if self.options.cluster_size == 0:
            del self.values["clusters"]
        self._check_kind(given)
        self._complete_sites()
        self._check_complete()
        self._check_shapes()

    def for_samples(self, numbers: np.ndarray) -> dict[str, Any]:
        """The `values` of the samples with these numbers."""
        return self.values | {name: self.values[name][numbers] for name in self._by_sample()}

    def unused_keys(self, others: Iterable[str]) -> list[str]:
        """The keys that are not read, overridden or among `others`, and that a user may expect to count.

        In another program's file, those are only the keys that are named like a setting.
        """
        named = self.key, self.options.imag_key, "format_version", *["uplink"] * self.reader.uplink
        used = {*named, *others, *self._accounted, *self.link_keys.values()}
        used = used - {"serving"} | {"signal"} if self.kind == Kind.COEFFICIENTS else used
        native = is_native(self.arrays) and self._has_native_key
        expected = [key for key in self.arrays if native or own_name(key) in (*SETTINGS, "uplink")]
        return [key for key in expected if used.isdisjoint((key, own_name(key)))]

    @property
    def _has_native_key(self) -> bool:
        return self.key in ("channel", "gains") or self.kind == Kind.COEFFICIENTS

    def _by_sample(self) -> list[str]:
        return [name for name, value in self.values.items() if SETTINGS[name].has_sample_axis(np.ndim(value))]

    def _given(self) -> dict[str, Any]:
        """The settings that the options give."""
        given = {name: getattr(self.options, option) for name, option in OPTION_OF.items()}
        for name, option in DBM_OPTION_OF.items():
            if (dbm := getattr(self.options, option)) is not None:
                given[name] = _watts(dbm)
        if self.options.clusters is not None:
            given["clusters"] = self.options.clusters
        if "site" in self.reader.names and self.options.sites is not None:
            raise InputError("The axis called site says where the antennas are. Leave out --sites.")
        return {name: value for name, value in given.items() if value is not None}

    def _stored(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The settings that the file, its axes and its layout hold, other than those `given`."""
        own, unversioned = is_own(self.arrays, self.key), []
        stored: dict[str, Any] = {}
        # An option for one form of the error replaces all of them in the file.
        skipped = {
            *given,
            *(NO_ERROR if NO_ERROR.keys() & given.keys() or self.key == "true_channel" else ()),
        }
        if "serving" not in given and "cell" in self.reader.names:
            stored["serving"] = self._serving_by_cell()
        for name, declared in SETTINGS.items():
            array = beside(self.arrays, self.key, name)
            one_array = declared.form not in (Form.CODE, Form.NAMED_ARRAYS)
            applies = one_array and {Kind.DOWNLINK, self.kind} & {*declared.kinds}
            if array is None or not applies or name in skipped or name in stored:
                continue
            if name in LINK_ARRAYS:
                stored |= {name: name} if self._has_native_key else {}
            elif own or declared.in_any_file:
                stored[name] = _read(array, declared, own)
            else:
                unversioned.append(name)
        unversioned += ["uplink"] * ("uplink" in self.arrays and not (own or self.reader.uplink))
        if unversioned and self._has_native_key:
            warn(
                f"{self.path} has no format_version, so these keys are ignored: "
                f"{', '.join(unversioned)}. Save format_version = {CHANNEL_FORMAT} beside them if they are "
                "meant for torchpct."
            )
        samples, _, users, transmitters, _, _ = self.reader.shape
        if own and self.arrays["format_version"].matlab and samples > 1:
            # MATLAB stores [sample, 1] as a vector. It is restored where it can be nothing else.
            for name, value in stored.items():
                if SETTINGS[name].form == Form.LEVELS and np.shape(value) == (samples,):
                    stored[name] = value if self._count(SETTINGS[name], stored) == samples else value[:, None]
        if self.options.layout and (noise_power := LAYOUTS[self.options.layout].noise_power):
            stored.setdefault("noise_power", noise_power)
        if self.kind in (Kind.GAINS, Kind.COEFFICIENTS) and users == transmitters:
            stored.setdefault("serving", np.arange(users))
        return stored

    def _is_per_user(self, declared: Setting, stored: Mapping[str, Any]) -> bool:
        """Whether a setting's `per` means the users of this file."""
        uplink, own_budgets = self.reader.uplink, self.kind == Kind.COEFFICIENTS and "loads" not in stored
        meaning = {"user": True, "message": True, "receiver": not uplink, "budget": uplink or own_budgets}
        return meaning.get(declared.per, False)

    def _count(self, declared: Setting, stored: Mapping[str, Any]) -> int:
        """How many values a setting of the form `LEVELS` has in one sample of the file."""
        _, _, users, stations, user_antennas, station_antennas = self.reader.shape
        if self._is_per_user(declared, stored):
            return users
        counts = {
            "receiver": stations,
            "budget": np.shape(stored["loads"])[-2] if np.ndim(stored.get("loads", 0)) > 1 else stations,
            "antenna": user_antennas if self.reader.uplink else station_antennas,
            "station antenna": station_antennas,
            "site": len(np.unique(stored.get("sites", 0))),
        }
        return counts.get(declared.per, users)

    def _of_chosen_users(self, settings: Mapping[str, Any], stored: Mapping[str, Any]) -> dict[str, Any]:
        """The settings, with each that has a value for every user of the file cut down to `users`."""
        chosen, total = dict(settings), self.reader.shape[2]
        for name, value in settings.items():
            axis = _USER_AXIS.get(SETTINGS[name].form, -self._is_per_user(SETTINGS[name], stored))
            if SETTINGS[name].form == Form.LINK_MATRICES:  # the users follow the samples and any bands
                axis = 1 + (self.reader.shape[1] > 1 and np.ndim(value) > 5) - np.ndim(value)
            if axis and np.ndim(value) >= -axis and np.shape(value)[axis] == total:
                chosen[name] = np.take(np.asarray(value), self.users, axis)
        if np.shape(settings.get("groups", 0)) == (total,):
            kept, chosen["groups"] = np.unique(chosen["groups"], return_inverse=True)
            for name, value in settings.items():
                if SETTINGS[name].per == "message" and np.shape(value) == (np.max(settings["groups"]) + 1,):
                    chosen[name] = np.asarray(value)[..., kept.astype(int)]
        return chosen

    def _serving_by_cell(self) -> np.ndarray:
        """Each user's transmitter [user], where the array has an axis of cells: cell b is served by tx b."""
        cells, transmitters = self.reader.lengths["cell"], self.reader.lengths["tx"]
        if cells > transmitters:
            raise InputError(
                f"Cell b is served by tx b, but --axes gives {cells} cells and {transmitters} tx. "
                "Check the axes, or add --serving."
            )
        return np.repeat(np.arange(cells), self.reader.lengths["user"])

    def _check_kind(self, given: Mapping[str, Any]) -> None:
        """Refuse the settings that the file's kind of problem does not take."""
        shared_budget = self.options.max_total_power is not None
        if self.kind not in (Kind.GAINS, Kind.COEFFICIENTS):
            if shared_budget:
                raise InputError(
                    "--max-total-power is for power control. With antennas, the users of a transmitter "
                    "already share its --max-power."
                )
            return
        for name in [name for name in self.values if not {Kind.GAINS, self.kind} & {*SETTINGS[name].kinds}]:
            if np.any(value := self.values.pop(name)) and not np.array_equal(value, SETTINGS[name].default):
                raise InputError(
                    f"{flag(name)} needs complex channels with antennas, not gains. Leave it out."
                )

    def _complete_sites(self) -> None:
        """Complete `sites` and `max_power` where sites have budgets or make clusters."""
        values, antennas = self.values, self.reader.shape[-1]
        needing = [name for name in values if SETTINGS[name].per == "site" or name == "clusters"]
        if not needing:
            if self.options.sites is not None:
                raise InputError(
                    "--sites is for site budgets or clusters. Add --max-site-power W or --cluster-size N."
                )
            if self.options.cluster_size == 0:
                values.pop("sites", None)
            return
        if "site" in self.reader.names:
            values["sites"] = self.reader.lengths["site"]
        elif "sites" not in values and self.options.layout == "bjornson-cell-free":
            values["sites"] = self._access_points(antennas)
        if values.get("sites") is None:
            raise InputError(
                f"{self.path} does not say how its {antennas} antennas make sites, which "
                f"{flag(needing[0])} needs. Add --sites with their number, or call an axis site in --axes."
            )
        values["sites"] = site_labels(values["sites"], antennas)
        if "max_power" not in values and "max_site_power" in values:
            values["max_power"] = total_budget(values["sites"], values["max_site_power"])

    def _access_points(self, antennas: int) -> int | None:
        """The number of access points, or None if the file's variables do not give one that fits.

        These have the cell-free book's names, not the paper's: L access points of N antennas each, or else
        the N×N×L×K correlation matrices R of K users.
        """
        sites, each = (scalar(beside(self.arrays, self.key, name)) for name in ("L", "N"))
        matrices = beside(self.arrays, self.key, "R")
        if not (sites and each) and matrices and len(matrices.shape) == 4:
            _, each, sites, _ = matrices.shape
        return int(sites) if sites and each and sites * each == antennas else None

    def _check_complete(self) -> None:
        """Name, in one error, everything that a network needs and that is still missing."""
        reader, missing = self.reader, {}
        if "serving" not in self.values and (count := reader.lengths["tx"]) > 1:
            ends = "base stations" if reader.uplink else "transmitters"
            question = f"which of its {count} {ends} serves each of its {len(self.users)} users"
            missing[question] = "--serving (such as 0,0,1,1, or strongest)"
        if "noise_power" not in self.values:
            missing["the noise power"] = "--noise-power W (or --noise-dbm)"
        needs_budget = self.options.max_total_power is None or "loads" in self.values
        if needs_budget and "max_power" not in self.values:
            other = "--max-site-power" if "site" in reader.names and not reader.uplink else "--max-power-dbm"
            missing["the power budget"] = f"--max-power W (or {other})"
        if missing:
            raise InputError(
                f"{self.path} does not give {' or '.join(missing)}. Add {' and '.join(missing.values())}."
            )

    def _check_shapes(self) -> None:
        """Check what `Network` cannot see in a few samples: the sample axis of each setting."""
        values, path, users = self.values, self.path, len(self.users)
        samples, _, _, transmitters, _, _ = self.reader.shape
        if self.kind == Kind.COEFFICIENTS:
            del values["serving"]
        if not isinstance(values.get("serving", ""), str):
            serving = np.asarray(values["serving"])
            if users == 1 and serving.shape == (samples,):  # MATLAB's column, for one user
                serving = serving[:, None]
            values["serving"] = np.atleast_1d(serving)
            if values["serving"].shape not in ((users,), (samples, users)):
                raise InputError(
                    f"serving has shape {list(serving.shape)}, but {path} is read as {samples:,} samples of "
                    f"{users} users and {transmitters} tx. Give one transmitter for each user, or check "
                    "--axes."
                )
        for name in self._by_sample():
            values[name] = np.asarray(values[name])
            if len(values[name]) != samples:
                raise InputError(
                    f"{name} has shape {list(values[name].shape)}, whose first axis must be the "
                    f"{samples:,} samples of {path}. Leave that axis out if they share it."
                )


def _watts(dbm: Any) -> np.ndarray:
    """Powers in dBm, in W. Values beyond ±1000 dBm are refused."""
    levels = np.asarray(dbm)
    if levels.dtype.kind not in "iuf" or not (abs(levels) <= 1000).all():
        raise InputError(f"{dbm} is not a power in dBm. Give a number such as 43 or -92.")
    return 10 ** (levels / 10 - 3)


def _read(array: Array, declared: Setting, own: bool) -> Any:
    """A setting's stored value, without the axes and the floating point that MATLAB adds.

    `own` says that the file is torchpct's. In any other MATLAB file, a `serving` with no 0 gets a warning.
    """
    if not array.numeric:
        raise not_numbers(array)
    values = array.read()
    if values.size == 1 and declared.form in (Form.NUMBER, Form.COUNT, Form.SITE_MASK):
        number = values.item()
        whole = declared.form != Form.NUMBER and values.dtype.kind != "c" and float(number).is_integer()
        return int(number) if whole else number
    matrix = declared.form in (Form.SITE_MASK, Form.BUDGET_WEIGHTS)
    if not matrix and values.ndim == 2 and (1 in values.shape if array.matlab else values.size == 1):
        values = values.ravel()
    if declared.name == "serving" and array.matlab and not own and values.size and values.min() >= 1:
        warn(
            f"{array} never names transmitter 0. It is read as counting from 0: "
            "subtract 1 if it counts from 1, as MATLAB does."
        )
    return values
