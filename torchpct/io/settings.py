"""Everything about a network but its channel: from the options, or else from the file."""

import warnings
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from torchpct.errors import ChannelWarning, InputError
from torchpct.io.arrays import Array, not_numbers
from torchpct.io.axes import SampleReader
from torchpct.io.keys import SETTINGS, beside, is_own, scalar
from torchpct.io.layouts import LAYOUTS
from torchpct.io.options import FileOptions, flag
from torchpct.io.selection import of_users
from torchpct.io.sites import site_labels, total_budget
from torchpct.io.versions import CHANNEL_FORMAT
from torchpct.network.settings import SETTINGS as DECLARED

BEAMFORMING = ("streams", "max_antenna_power", "sites", "max_site_power", "csi_error", "groups", "clusters")
# Other programs' files may use these names for something else, so they count only beside format_version.
OWN_SETTINGS = ("min_rate", "snr_gap_db", "max_rate", *BEAMFORMING)

Kind = Literal["downlink", "uplink", "coefficients"]


def gather(
    arrays: Mapping[str, Array],
    key: str,
    reader: SampleReader,
    options: FileOptions,
    gains: bool,
    users: np.ndarray,
    kind: Kind,
) -> dict[str, Any]:
    """The arguments of `Network` after the channel, for `users`.

    Those with a sample axis cover all the samples of the file.
    """
    _, _, total, transmitters, _, _ = reader.shape
    given = _given(options, reader)
    stored = _stored(arrays, key, reader, given, kind)
    if key == "true_channel":
        stored["csi_error"] = 0.0
    if options.layout and LAYOUTS[options.layout].noise_power:
        stored.setdefault("noise_power", LAYOUTS[options.layout].noise_power)
    if gains and total == transmitters:
        stored.setdefault("serving", np.arange(total))
    if options.users is not None:
        # An option may be written for the chosen users, or for all. What is stored is for all.
        levels = ["noise_power"] * (kind != "uplink")
        levels += ["max_power"] * (kind != "downlink" and "loads" not in stored)
        if len(users) < total:
            given = of_users(given, users, total, levels)
        stored = of_users(stored, users, total, levels)
    settings = stored | given
    if options.cluster_size == 0:
        del settings["clusters"]
    if gains:
        for name in BEAMFORMING:
            if np.any(value := settings.pop(name, None)) and not (name == "streams" and value == 1):
                typed = flag("cluster_size" if name == "clusters" else name)
                raise InputError(f"{typed} needs complex channels with antennas, not gains. Leave it out.")
    _place_sites(settings, arrays, key, reader, options)
    _require(settings, reader, len(users), kind)
    if kind == "coefficients":
        del settings["serving"]
    if not isinstance(settings.get("serving", ""), str):
        settings["serving"] = _check_serving(np.asarray(settings["serving"]), reader, len(users))
    for name in by_sample(settings):
        settings[name] = np.asarray(settings[name])
        if len(settings[name]) != reader.shape[0]:
            raise InputError(
                f"{name} has shape {list(settings[name].shape)}, whose first axis must be the "
                f"{reader.shape[0]:,} samples of {reader.path}. Leave that axis out if they share it."
            )
    return settings


def by_sample(settings: Mapping[str, Any]) -> list[str]:
    """The settings that have a sample axis."""
    return [name for name, value in settings.items() if DECLARED[name].has_sample_axis(np.ndim(value))]


def _given(options: FileOptions, reader: SampleReader) -> dict[str, Any]:
    given = {name: getattr(options, name, None) for name in (*SETTINGS, *OWN_SETTINGS)}
    for name, dbm in (("noise_power", options.noise_dbm), ("max_power", options.max_power_dbm)):
        if dbm is not None:
            given[name] = _watts(dbm)
    if options.cluster_size is not None:
        given["clusters"] = options.cluster_size
    if "site" in reader.names and options.sites is not None:
        raise InputError("The axis called site says where the antennas are. Leave out --sites.")
    return {name: value for name, value in given.items() if value is not None}


def _stored(
    arrays: Mapping[str, Array], key: str, reader: SampleReader, given: dict[str, Any], kind: Kind
) -> dict[str, Any]:
    """The settings that the file and its axes hold, other than those `given`."""
    own, coefficients = is_own(arrays, key), kind == "coefficients"
    common = (*SETTINGS, *["loads"] * coefficients)
    guarded = (*OWN_SETTINGS, *["cells"] * coefficients)
    unread = [
        name
        for name in (*guarded, *["uplink"] * (kind == "downlink"))
        if name in arrays and name not in given
    ]
    if unread and not own and (coefficients or key in ("channel", "gains")):
        warnings.warn(
            f"{reader.path} has no format_version, so these keys are ignored: {', '.join(unread)}. "
            f"Save format_version = {CHANNEL_FORMAT} beside them if they are meant for torchpct.",
            ChannelWarning,
            stacklevel=3,
        )
    stored = {}
    if "serving" not in given and "cell" in reader.names:
        stored["serving"] = _serving_by_cell(reader)
    for name in (*common, *(guarded if own else ())):
        if name not in given | stored and (array := beside(arrays, key, name)) is not None:
            stored[name] = _read(array, name, own)
    if own and arrays["format_version"].matlab and reader.shape[0] > 1:
        _restore_columns(stored, reader, kind)
    return stored


def _restore_columns(stored: dict[str, Any], reader: SampleReader, kind: Kind) -> None:
    """Make [sample, 1] of a level that MATLAB stores as a vector, where it can be nothing else."""
    samples, _, users, stations, _, antennas = reader.shape
    listeners, senders = (stations, users) if kind == "uplink" else (users, stations)
    sizes = {
        "noise_power": listeners,
        "max_power": np.shape(stored["loads"])[-2] if np.ndim(stored.get("loads", 0)) > 1 else senders,
        "max_antenna_power": reader.shape[4] if kind == "uplink" else antennas,
        "max_site_power": len(np.unique(stored.get("sites", 0))),
    }
    for name, size in sizes.items():
        if np.shape(stored.get(name, 0)) == (samples,) != (size,):
            stored[name] = stored[name][:, None]


def _place_sites(
    settings: dict[str, Any],
    arrays: Mapping[str, Array],
    key: str,
    reader: SampleReader,
    options: FileOptions,
) -> None:
    """Complete `sites` and `max_power` where sites have budgets or make clusters."""
    if "max_site_power" not in settings and "clusters" not in settings:
        if options.sites is not None:
            raise InputError(
                "--sites is for site budgets or clusters. Add --max-site-power W or --cluster-size N."
            )
        if options.cluster_size == 0:
            settings.pop("sites", None)
        return
    antennas = reader.shape[-1]
    if "site" in reader.names:
        settings["sites"] = reader.length("site")
    elif "sites" not in settings and options.layout == "bjornson-cell-free":
        settings["sites"] = _access_points(arrays, key, antennas)
    if settings.get("sites") is None:
        needing = "--max-site-power" if "max_site_power" in settings else "--cluster-size"
        raise InputError(
            f"{reader.path} does not say how its {antennas} antennas make sites, which {needing} "
            "needs. Add --sites with their number, or call an axis site in --axes."
        )
    settings["sites"] = site_labels(settings["sites"], antennas)
    if "max_power" not in settings and "max_site_power" in settings:
        settings["max_power"] = total_budget(settings["sites"], settings["max_site_power"])


def _access_points(arrays: Mapping[str, Array], key: str, antennas: int) -> int | None:
    """L, if the workspace has the cell-free book's L and N, or its N×N×L×K correlation matrices R."""
    sites, each = (scalar(beside(arrays, key, name)) for name in ("L", "N"))
    if not (sites and each) and (matrices := beside(arrays, key, "R")) and len(matrices.shape) == 4:
        _, each, sites, _ = matrices.shape
    return int(sites) if sites and each and sites * each == antennas else None


def _watts(dbm: Any) -> np.ndarray:
    levels = np.asarray(dbm)
    if levels.dtype.kind not in "iuf" or not (abs(levels) <= 1000).all():
        raise InputError(f"{dbm} is not a power in dBm. Give a number such as 43 or -92.")
    return 10 ** (levels / 10 - 3)


def _serving_by_cell(reader: SampleReader) -> np.ndarray:
    cells, transmitters = reader.length("cell"), reader.length("tx")
    if cells > transmitters:
        raise InputError(
            f"Cell b is served by tx b, but --axes gives {cells} cells and {transmitters} tx. "
            "Check the axes, or add --serving."
        )
    return np.repeat(np.arange(cells), reader.length("user"))


def _read(array: Array, name: str, own: bool) -> Any:
    if not array.numeric:
        raise not_numbers(array, name)
    values = array.read()
    if name == "clusters" and values.size == 1:
        return int(values.item())
    if name in ("clusters", "loads"):
        return values
    if values.ndim == 2 and (1 in values.shape if array.matlab else values.size == 1):
        values = values.ravel()
    if name == "serving" and array.matlab and not own and values.size and values.min() >= 1:
        warnings.warn(
            f"serving in {array.path} never names transmitter 0. It is read as counting from 0: "
            "subtract 1 if it counts from 1, as MATLAB does.",
            ChannelWarning,
            stacklevel=2,
        )
    if name == "streams" and values.size == 1 and values.dtype.kind == "f" and values.item().is_integer():
        values = values.astype(int)
    return values.item() if values.size == 1 and name in ("streams", "csi_error") else values


def _require(settings: dict[str, Any], reader: SampleReader, users: int, kind: Kind) -> None:
    transmitters, ends = reader.length("tx"), "base stations" if kind == "uplink" else "transmitters"
    missing = {}
    if "serving" not in settings and transmitters > 1:
        missing[f"which of its {transmitters} {ends} serves each of its {users} users"] = (
            "--serving (such as 0,0,1,1, or strongest)"
        )
    if "noise_power" not in settings:
        missing["the noise power"] = "--noise-power W (or --noise-dbm)"
    if "max_power" not in settings:
        other = "--max-site-power" if "site" in reader.names and kind == "downlink" else "--max-power-dbm"
        missing["the power budget"] = f"--max-power W (or {other})"
    if missing:
        raise InputError(
            f"{reader.path} does not give {' or '.join(missing)}. Add {' and '.join(missing.values())}."
        )


def _check_serving(serving: np.ndarray, reader: SampleReader, users: int) -> np.ndarray:
    samples, _, _, transmitters, _, _ = reader.shape
    if users == 1 and serving.shape == (samples,):  # MATLAB's column, for one user
        serving = serving[:, None]
    if np.atleast_1d(serving).shape not in ((users,), (samples, users)):
        raise InputError(
            f"serving has shape {list(serving.shape)}, but {reader.path} is read as {samples:,} samples of "
            f"{users} users and {transmitters} tx. Give one transmitter for each user, or check --axes."
        )
    return np.atleast_1d(serving)
