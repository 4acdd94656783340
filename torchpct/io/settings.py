"""Everything about a network but its channel: from the options, or else from the file."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchpct.errors import ChannelWarning, InputError
from torchpct.io.arrays import Array, not_numbers
from torchpct.io.axes import SampleReader
from torchpct.io.keys import SETTINGS, beside, scalar
from torchpct.io.layouts import LAYOUTS
from torchpct.io.options import FileOptions, flag
from torchpct.io.selection import of_users
from torchpct.io.sites import site_labels, total_budget

BEAMFORMING = ("streams", "max_antenna_power", "sites", "max_site_power", "csi_error", "groups")
# Other programs' files may use these names for something else, so they count only beside format_version.
_OWN_SETTINGS = ("min_rate", *BEAMFORMING)


def gather(
    arrays: Mapping[str, Array],
    key: str,
    reader: SampleReader,
    options: FileOptions,
    gains: bool,
    users: np.ndarray,
) -> dict[str, Any]:
    """The arguments of `Network` after the channel, for `users`.

    A `serving` with two axes covers all the samples of the file.
    """
    _, _, total, transmitters, _, _ = reader.shape
    given = _given(options, reader)
    stored = _stored(arrays, key, reader, given)
    if key == "true_channel":
        stored["csi_error"] = 0.0
    if options.layout and LAYOUTS[options.layout].noise_power:
        stored.setdefault("noise_power", LAYOUTS[options.layout].noise_power)
    if gains and total == transmitters:
        stored.setdefault("serving", np.arange(total))
    if options.users is not None:
        # An option may be written for the chosen users, or for all. What is stored is for all.
        if len(users) < total:
            given = of_users(given, users, total)
        stored = of_users(stored, users, total)
    settings = stored | given
    if gains:
        for name in BEAMFORMING:
            if np.any(value := settings.pop(name, None)) and not (name == "streams" and value == 1):
                raise InputError(
                    f"{flag(name)} needs complex channels with antennas, not gains. Leave it out."
                )
    _place_sites(settings, arrays, key, reader, options)
    _require(settings, reader, len(users))
    if not isinstance(settings.get("serving", ""), str):
        settings["serving"] = _check_serving(np.asarray(settings["serving"]), reader, len(users))
    return settings


def _given(options: FileOptions, reader: SampleReader) -> dict[str, Any]:
    given = {name: getattr(options, name, None) for name in (*SETTINGS, *_OWN_SETTINGS)}
    for name, dbm in (("noise_power", options.noise_dbm), ("max_power", options.max_power_dbm)):
        if dbm is not None:
            given[name] = _watts(dbm)
    if "site" in reader.names and options.sites is not None:
        raise InputError("The axis called site says where the antennas are. Leave out --sites.")
    return {name: value for name, value in given.items() if value is not None}


def _stored(
    arrays: Mapping[str, Array], key: str, reader: SampleReader, given: dict[str, Any]
) -> dict[str, Any]:
    """The settings that the file and its axes hold, other than those `given`."""
    own = "format_version" in arrays and key in ("channel", "true_channel", "gains")
    unread = [name for name in _OWN_SETTINGS if name in arrays and name not in given]
    if unread and not own and key in ("channel", "gains"):
        warnings.warn(
            f"{reader.path} has no format_version, so these keys are ignored: {', '.join(unread)}. "
            "Save format_version = 1 beside them if they are meant for torchpct.",
            ChannelWarning,
            stacklevel=3,
        )
    stored = {}
    if "serving" not in given and "cell" in reader.names:
        stored["serving"] = _serving_by_cell(reader)
    for name in (*SETTINGS, *(_OWN_SETTINGS if own else ())):
        if name not in given | stored and (array := beside(arrays, key, name)) is not None:
            stored[name] = _read(array, name, own)
    return stored


def _place_sites(
    settings: dict[str, Any],
    arrays: Mapping[str, Array],
    key: str,
    reader: SampleReader,
    options: FileOptions,
) -> None:
    """Complete `sites` and `max_power` where each site has a budget."""
    if "max_site_power" not in settings:
        if options.sites is not None:
            raise InputError("--sites is for a budget at each site. Add --max-site-power W.")
        return
    antennas = reader.shape[-1]
    if "site" in reader.names:
        settings["sites"] = reader.length("site")
    elif "sites" not in settings and options.layout == "bjornson-cell-free":
        settings["sites"] = _access_points(arrays, key, antennas)
    if settings.get("sites") is None:
        raise InputError(
            f"{reader.path} does not say how its {antennas} antennas make sites, which --max-site-power "
            "needs. Add --sites with their number, or call an axis site in --axes."
        )
    settings["sites"] = site_labels(settings["sites"], antennas)
    if "max_power" not in settings:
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


def _require(settings: dict[str, Any], reader: SampleReader, users: int) -> None:
    transmitters = reader.length("tx")
    missing = {}
    if "serving" not in settings and transmitters > 1:
        missing[f"which of its {transmitters} transmitters serves each of its {users} users"] = (
            "--serving (such as 0,0,1,1, or strongest)"
        )
    if "noise_power" not in settings:
        missing["the noise power"] = "--noise-power W (or --noise-dbm)"
    if "max_power" not in settings:
        other = "--max-site-power" if "site" in reader.names else "--max-power-dbm"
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
