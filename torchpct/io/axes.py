"""From an array with named axes to samples in the order [sample, band, user, tx, rx_ant, tx_ant]."""

import difflib
import math
import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from torchpct.errors import InputError
from torchpct.io.arrays import Array, box_shape, shape_text, to_complex

# Samples come first and re_im last, a cell's users follow each other, and so do a site's antennas.
ORDER = ("sample", "_", "band", "cell", "user", "tx", "rx_ant", "site", "tx_ant", "re_im")
# The axes that merge into each of [sample, band, user, tx, rx_ant, tx_ant].
MERGED = (("sample",), ("band",), ("cell", "user"), ("tx",), ("rx_ant",), ("site", "tx_ant"))
FIXED_LENGTHS = {"_": 1, "re_im": 2}
_SAMPLES, _USERS = 0, 2
_MIRRORED = {"tx": "rx", "rx": "tx", "tx_ant": "rx_ant", "rx_ant": "tx_ant"}


def parse_axes(axes: str | Sequence[str]) -> list[tuple[str, ...]]:
    """The names that each stored axis holds, from a list or from text such as `(user rx_ant),tx_ant`."""
    text = axes if isinstance(axes, str) else ",".join(map(str, axes))
    entries = [entry.strip() for entry in re.split(r",(?![^()]*\))", text)]
    groups = [
        tuple(re.split(r"[\s,]+", entry[1:-1].strip())) if re.fullmatch(r"\(.*\)", entry) else (entry,)
        for entry in entries
    ]
    names = [name for group in groups for name in group]
    known = (*ORDER, "rx")
    for name in names:
        if name not in known:
            close = difflib.get_close_matches(name, known, n=1)
            hint = f" Did you mean {close[0]}?" if close else ""
            raise InputError(f"--axes has no axis {name!r}.{hint} The names are {', '.join(known)}.")
        if names.count(name) > 1 and name not in ("sample", "_"):
            raise InputError(f"--axes names {name} twice. Only sample and _ may repeat.")
    return groups


def stored_lengths(array: Array, groups: Sequence[tuple[str, ...]]) -> tuple[int, ...]:
    """The array's length along each of the named axes, with those of length 1 as MATLAB means them."""
    shape, found = array.shape, f"{array} is {shape_text(array.shape) or 'a scalar'}"
    if array.matlab and len(groups) == 1 and len(shape) == 2 and 1 in shape:
        shape = (array.size,)
    if not array.size:
        raise InputError(f"{found}, which is empty. Choose another array with --key.")
    if len(groups) < len(shape) or (len(groups) > len(shape) and not array.matlab):
        named = ",".join(f"({' '.join(group)})" if len(group) > 1 else group[0] for group in groups)
        raise InputError(
            f"{found}, with {len(shape)} axes, but --axes names {len(groups)} ({named}). "
            "Name every axis in order, with _ for one of length 1, and several in one axis as (user rx_ant)."
        )
    return shape + (1,) * (len(groups) - len(shape))


def mirrored(names: Sequence[str]) -> tuple[str, ...]:
    """The names of the same axes in the other direction."""
    return tuple(_MIRRORED.get(name, name) for name in names)


def axis_lengths(names: Sequence[str], shape: Sequence[int]) -> defaultdict[str, int]:
    """The length of each named axis. Axes of one name multiply, and one that is left out has length 1."""
    lengths: defaultdict[str, int] = defaultdict(lambda: 1)
    for name, length in zip(names, shape, strict=False):
        lengths[name] *= length
    return lengths


def merged_shape(names: Sequence[str], shape: Sequence[int]) -> tuple[int, ...]:
    """[sample, band, user, tx, rx_ant, tx_ant]. An axis that is left out has length 1."""
    lengths = axis_lengths(names, shape)
    return tuple(math.prod(lengths[name] for name in group) for group in MERGED)


def sorting(names: Sequence[str]) -> list[int]:
    """The permutation after which axes merge by reshaping."""
    return sorted(range(len(names)), key=lambda axis: ORDER.index(names[axis]))


class SampleReader:
    """Reads some samples and users of an array whose axes are called `names`.

    An uplink is read as the reciprocal downlink, so that the base stations are always the axis tx.

    Attributes:
        array: what it reads, with an axis for each name.
        stored_names: the names as given.
        names: the names in that downlink.
        lengths: the `axis_lengths` by those names.
        shape: [sample, band, user, tx, rx_ant, tx_ant] of the whole array, in that downlink.
        complex: whether the values that it gives are complex.
    """

    def __init__(self, array: Array, names: tuple[str, ...], uplink: bool = False) -> None:
        self.uplink, found = uplink, f"{array} is {shape_text(array.shape) or 'a scalar'}"
        self.stored_names, self.names = names, mirrored(names) if uplink else names
        self.array = array.with_unit_axes(stored_lengths(array, [(name,) for name in names]))
        for axis, (name, length) in enumerate(zip(names, self.array.shape, strict=True)):
            if length != (needed := FIXED_LENGTHS.get(name, length)):
                raise InputError(
                    f"{found}, but the axis called {name} must have length {needed}. Check --axes."
                )
            if axis in array.uneven and name not in ("rx_ant", "tx_ant"):
                raise InputError(
                    f"The arrays {array} differ along {name}, and only antenna counts may "
                    "differ. Choose one array with --key."
                )
        if "re_im" in names and array.is_complex:
            raise InputError(f"{found} and is complex already. Remove re_im from --axes.")
        self.complex = "re_im" in names or array.is_complex
        self.lengths = axis_lengths(self.names, self.array.shape)
        self.shape = merged_shape(self.names, self.array.shape)

    def read(self, samples: np.ndarray, users: np.ndarray) -> np.ndarray:
        """The samples and users with these numbers: [sample, band, user, tx, rx_ant, tx_ant], as stored."""
        wanted = {_SAMPLES: samples, _USERS: users}
        values = self._read_sorted({axis: np.unique(numbers) for axis, numbers in wanted.items()})
        for axis, numbers in wanted.items():
            if (np.diff(numbers) <= 0).any():
                values = values.take(np.unique(numbers, return_inverse=True)[1], axis)
        return values

    def _read_sorted(self, wanted: dict[int, np.ndarray]) -> np.ndarray:
        """Read the box around what is wanted, or around each half of it if that box is mostly others."""
        box, order = [slice(0, length) for length in self.array.shape], sorting(self.names)
        picks = {}
        for merged, numbers in wanted.items():
            axes = [axis for axis in order if self.names[axis] in MERGED[merged]]
            positions = np.unravel_index(numbers, [self.array.shape[axis] for axis in axes]) if axes else ()
            spans = [int(np.ptp(position)) + 1 for position in positions]
            if math.prod(spans) > 2 * len(numbers):
                halves = [self._read_sorted(wanted | {merged: half}) for half in np.array_split(numbers, 2)]
                return np.concatenate(halves, merged)
            for axis, position in zip(axes, positions, strict=True):
                box[axis] = slice(int(position.min()), int(position.max()) + 1)
            if math.prod(spans) > len(numbers):
                picks[merged] = np.ravel_multi_index([part - part.min() for part in positions], spans)
        values = self.array.read(tuple(box)).transpose(order)
        if "re_im" in self.names:
            values = to_complex(values[..., 0], values[..., 1])
        values = values.reshape(merged_shape(self.names, box_shape(box)))
        for merged, pick in picks.items():
            values = values.take(pick, merged)
        return values
