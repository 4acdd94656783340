"""The settings that have the channel's axes, such as the true channel and the error variance."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from torchpct.errors import InputError
from torchpct.io import keys
from torchpct.io.arrays import Array, Box, box_shape, shape_text
from torchpct.io.axes import SampleReader
from torchpct.io.grouped_axes import GroupLengths, ungroup

_WITHIN_LINK = {"rx_ant", "tx_ant", "site", "re_im"}


def channel_like_reader(
    arrays: Mapping[str, Array], array: Array, channel: SampleReader, lengths: GroupLengths
) -> SampleReader:
    """A reader of one of the `arrays` that is stored like the channel, whose stored axes hold `lengths`."""
    key, stored = array.key, tuple(map(math.prod, lengths))
    if channel.complex and not array.is_complex and "re_im" not in channel.names:
        imag = keys.imag_partner(key, arrays)
        if imag is None and (key, channel.array.key) != ("true_channel", "channel"):  # those may well be real
            raise InputError(
                f"{array} is real, but the channel is complex. Save it as a complex array, or "
                "name its parts alike, as in true_re and true_im."
            )
        array = keys.select(arrays, key, imag)
    if not array.has_shape(stored):
        raise InputError(
            f"{array} differs in shape from the channel: it is {array.description}, not "
            f"{shape_text(stored)}. Mend it, or remove it."
        )
    return SampleReader(ungroup(array, lengths), channel.stored_names, channel.uplink)


def link_values_reader(
    array: Array, names: tuple[str, ...], lengths: GroupLengths, uplink: bool
) -> SampleReader:
    """A reader of real values that have some of the axes `names`, and are repeated along the others.

    If they have no axis of antennas or sites, the reader gives one value for each link.
    """
    full = tuple(itertools.chain(*lengths))
    present = _present_axes(array, names, lengths)
    own = iter(length if axis in present else 1 for axis, length in enumerate(full))
    array = ungroup(array, [tuple(itertools.islice(own, len(group))) for group in lengths])
    constant = _WITHIN_LINK if _WITHIN_LINK.isdisjoint(names[axis] for axis in present) else {"re_im"}

    def fetch(box: Box) -> np.ndarray:
        values = array.read(tuple(part if axis in present else slice(0, 1) for axis, part in enumerate(box)))
        return np.broadcast_to(values, box_shape(box)).copy()

    shape = tuple(1 if name in constant else length for name, length in zip(names, full, strict=True))
    real_names = tuple("_" if name == "re_im" else name for name in names)
    return SampleReader(replace(array, shape=shape, fetch=fetch), real_names, uplink)


def _present_axes(array: Array, names: tuple[str, ...], lengths: GroupLengths) -> frozenset[int]:
    """The positions in `names` of the axes, longer than 1, that an array has.

    The usual forms come first: all of the channel's axes, or all but those of antennas and then of bands,
    where any may have length 1. Otherwise the array's lengths must show which axes it has.
    """
    full, counter = tuple(itertools.chain(*lengths)), itertools.count()
    groups = [[next(counter) for _ in group] for group in lengths]
    long = [axis for axis, length in enumerate(full) if length > 1 and names[axis] != "re_im"]
    antennas = _WITHIN_LINK - {"site"}
    for lacking in (set(), {"re_im"}, antennas, _WITHIN_LINK, _WITHIN_LINK | {"band"}):
        kept = [axes for group in groups if (axes := [a for a in group if names[a] not in lacking])]
        if len(kept) == len(array.shape):
            varying = [(axes, length) for axes, length in zip(kept, array.shape, strict=True) if length > 1]
            present = frozenset(axis for axes, _ in varying for axis in axes if full[axis] > 1)
            if present <= {*long} and all(math.prod(full[a] for a in axes) == n for axes, n in varying):
                return present
    fitting = [
        frozenset(axes)
        for count in range(len(long) + 1)
        for axes in itertools.combinations(long, count)
        if array.has_shape([math.prod(full[a] for a in group if a in axes) for group in groups], squeeze=True)
    ]
    fitting = [axes for axes in fitting if antennas.isdisjoint(names[axis] for axis in axes)] or fitting
    if len(fitting) != 1:
        raise InputError(
            f"{array} is {array.description}, which fits the channel's axes "
            f"{','.join(names)} ({shape_text(full)}) in {'several ways' if fitting else 'no way'}. "
            "Save it with all of those axes, and with length 1 for each that it does not vary along."
        )
    return fitting[0]
