"""Reading the large-scale gains of a channel file, for each transmitter or for each of its sites."""

import itertools
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from torchpct._support import checks
from torchpct.errors import InputError
from torchpct.io import keys
from torchpct.io.arrays import Array
from torchpct.io.axes import SampleReader
from torchpct.io.grouped_axes import GroupLengths, ungroup
from torchpct.io.link_arrays import link_values_reader
from torchpct.io.options import flag
from torchpct.io.settings import FileSettings
from torchpct.network.settings import SETTINGS

_PROBED = 2**12  # entries
# A reader, and the site [antenna] that each of its columns is for. None is a column for each antenna, or one.
_Columns = tuple[SampleReader, np.ndarray | None]


@dataclass(frozen=True)
class LargeScaleReader:
    """An array of large-scale gains, and how its values belong to a station's antennas.

    Attributes:
        reader: gives [sample, band, user, tx, rx_ant, column].
        columns: [antenna], the column of each antenna, where there are several columns.
        sites: [antenna], the site of each antenna in the network, which is 0 if it has none.
    """

    reader: SampleReader
    columns: np.ndarray
    sites: np.ndarray

    def by_site(self, values: np.ndarray) -> np.ndarray:
        """From what `reader` gives to `Network.large_scale`, averaged over bands and a site's antennas."""
        values = values.mean((1, 4), dtype=float)
        if values.shape[-1] > 1 and not np.array_equal(self.columns, self.sites):
            members = self.sites[:, None] == np.unique(self.sites)
            values = values[..., self.columns] @ (members / members.sum(0))
        return values.reshape(*values.shape[:2], -1)


def find(settings: FileSettings, lengths: GroupLengths) -> LargeScaleReader | None:
    """The reader of a file's large-scale gains, if it has any. The channel's stored axes hold `lengths`.

    A file of an earlier format may mean something else by the key `large_scale`. If that array does not fit,
    it is taken out of the `settings`, and so is listed as unused.
    """
    if (key := settings.link_keys.get("large_scale")) is None:
        return None
    arrays, options, channel = settings.arrays, settings.options, settings.reader
    own, antennas = keys.is_own(arrays, settings.key), channel.shape[-1]
    sites = checks.labels("sites", settings.values.get("sites", [0] * antennas), antennas, "antenna").numpy()
    try:
        array, found = keys.select(arrays, key, flag=flag("large_scale")), None
        if own or (key == "large_scale" and not (options.axes or options.layout)):
            saved = arrays["sites"].read().ravel() if own and "sites" in arrays else sites
            found = _as_saved(array, channel, saved)
        reader, columns = found or _by_axes(array, channel, lengths, sites)
        if array.is_complex or (array.corner(_PROBED) < 0).any():
            raise InputError(f"{array} is complex or negative. Give the linear mean of |h|², not dB.")
    except InputError:
        if (
            options.large_scale_key
            or keys.own_format(arrays, settings.key) >= SETTINGS["large_scale"].file_version
        ):
            raise
        del settings.link_keys["large_scale"]
        return None
    return LargeScaleReader(reader, np.arange(antennas) if columns is None else columns, sites)


def _as_saved(array: Array, channel: SampleReader, sites: np.ndarray) -> _Columns | None:
    """An array with the axes of `Network.large_scale` for these `sites` [antenna], or None for other axes."""
    samples, _, users, stations, _, antennas = channel.shape
    length, count = array.shape[2] if len(array.shape) > 2 else 1, len(np.unique(sites))
    if not array.has_shape((samples, users, length)):
        return None
    array = array.with_unit_axes((samples, users, length))
    if length != stations * count or len(sites) != antennas:
        return SampleReader(array, ("sample", "user", "tx")), None
    split = ungroup(array, [(samples,), (users,), (stations, count)])
    return SampleReader(split, ("sample", "user", "tx", "site")), np.unique(sites, return_inverse=True)[1]


def _by_axes(array: Array, channel: SampleReader, lengths: GroupLengths, sites: np.ndarray) -> _Columns:
    """An array that has some of the channel's axes.

    Where no axis is called site, that of a station's antennas may have one entry for each of the `sites`.
    """
    names = channel.stored_names
    if sites.any() and "site" not in names and "tx_ant" in channel.names:
        axis, place = channel.names.index("tx_ant"), itertools.count()
        by_site = [
            tuple(int(sites.max()) + 1 if next(place) == axis else n for n in group) for group in lengths
        ]
        with suppress(InputError):
            return link_values_reader(
                array, (*names[:axis], "site", *names[axis + 1 :]), by_site, channel.uplink
            ), sites
    return link_values_reader(array, names, lengths, channel.uplink), None
