"""Reading the large-scale gains of a channel file, for each transmitter or for each of its sites."""

import itertools
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from torchpct.errors import InputError
from torchpct.io.arrays import Array
from torchpct.io.axes import SampleReader
from torchpct.io.grouped_axes import GroupLengths, ungroup
from torchpct.io.link_arrays import link_values_reader


@dataclass(frozen=True)
class LargeScaleReader:
    """An array of large-scale gains, and how its values belong to a station's antennas.

    Attributes:
        reader: gives [sample, band, user, tx, rx_ant, column].
        columns: [antenna], the column of each antenna, or None where there is one column.
    """

    reader: SampleReader
    columns: np.ndarray | None = None

    def by_site(self, values: np.ndarray, sites: np.ndarray | None) -> np.ndarray:
        """From what `reader` gives to `Network.large_scale`, averaged over bands and a site's antennas."""
        values = values.mean((1, 4), dtype=np.result_type(values, float))
        if self.columns is not None and not np.array_equal(self.columns, sites):  # type: ignore[arg-type]
            sites = np.zeros_like(self.columns) if sites is None else sites
            members = sites[:, None] == np.unique(sites)
            values = values[..., self.columns] @ (members / members.sum(0))
        return values.reshape(*values.shape[:2], -1)


def native_reader(array: Array, channel: SampleReader, sites: np.ndarray | None) -> LargeScaleReader | None:
    """A reader of an array with the axes of `Network.large_scale`, or None if it has others.

    `sites` [antenna] are those that the array was saved for.
    """
    samples, _, users, stations, _, _ = channel.shape
    length = array.shape[2] if len(array.shape) > 2 else 1
    if not array.has_shape((samples, users, length)):
        return None
    array = array.with_unit_axes((samples, users, length))
    if sites is None or length == stations or length != stations * len(np.unique(sites)):
        return LargeScaleReader(SampleReader(array, ("sample", "user", "tx")))
    split = ungroup(array, [(samples,), (users,), (stations, length // stations)])
    return LargeScaleReader(SampleReader(split, ("sample", "user", "tx", "site")), sites)


def reader_by_axes(
    array: Array, channel: SampleReader, lengths: GroupLengths, sites: np.ndarray | None
) -> LargeScaleReader:
    """A reader of an array that has some of the channel's axes, whose stored axes hold `lengths`.

    Where no axis is called site, the axis of a station's antennas may have one entry for each of the `sites`.
    """
    names = channel.stored_names
    if sites is not None and "site" not in names and "tx_ant" in channel.names:
        axis, place = channel.names.index("tx_ant"), itertools.count()
        count = len(np.unique(sites))
        by_site = [tuple(count if next(place) == axis else n for n in group) for group in lengths]
        with suppress(InputError):
            reader = link_values_reader(
                array, (*names[:axis], "site", *names[axis + 1 :]), by_site, channel.uplink
            )
            return LargeScaleReader(reader, sites if reader.shape[-1] > 1 else None)
    reader = link_values_reader(array, names, lengths, channel.uplink)
    return LargeScaleReader(reader, np.arange(reader.shape[-1]) if reader.shape[-1] > 1 else None)
