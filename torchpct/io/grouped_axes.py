"""Stored axes that hold several, written as in einops: `--axes "(user rx_ant),tx_ant" --sizes rx_ant=2`."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from torchpct.errors import InputError
from torchpct.io.arrays import Array, Box, box_shape
from torchpct.io.axes import FIXED_LENGTHS, stored_lengths

_SMALL_READ = 2**20  # entries, below which one read is quicker than several exact ones

# For each stored axis, the lengths of the axes that it holds, of which the last runs fastest.
GroupLengths = list[tuple[int, ...]]


def group_lengths(
    array: Array, groups: list[tuple[str, ...]], sizes: str | Mapping[str, int] | None
) -> GroupLengths:
    """The length of each name in `groups`. One name in each group may be missing from `sizes`."""
    known, lengths = _parse_sizes(sizes), []
    if unused := known.keys() - {name for group in groups if len(group) > 1 for name in group}:
        raise InputError(
            f"--sizes gives {min(unused)}, which is in no parentheses of --axes. Leave it out, or write "
            "the axes as in --axes '(user rx_ant),tx_ant'."
        )
    known |= FIXED_LENGTHS
    for group, length in zip(groups, stored_lengths(array, groups), strict=True):
        missing = [name for name in group if name not in known]
        rest, remainder = divmod(length, math.prod(known.get(name, 1) for name in group))
        if len(group) > 1 and (remainder or len(missing) > 1 or (not missing and rest > 1)):
            raise InputError(
                f"The axis ({' '.join(group)}) of {array} has length {length}. Give --sizes "
                f"for all but one of its parts, with a product that divides {length}, as in "
                f"--sizes {group[-1]}=N."
            )
        lengths.append(tuple(known.get(name, rest) for name in group) if len(group) > 1 else (length,))
    return lengths


def ungroup(array: Array, lengths: GroupLengths) -> Array:
    """The array with an axis for each of the `lengths`. Nothing is read yet."""
    array = array.with_unit_axes(tuple(map(math.prod, lengths)))
    for axis, parts in reversed(list(enumerate(lengths))):
        for inner in reversed(parts[1:]):
            array = _split(array, axis, inner)
    return array


def _split(array: Array, axis: int, inner: int) -> Array:
    """The array with `axis` split in two, of which the second has the length `inner`."""

    def fetch(box: Box) -> np.ndarray:
        before, (outer, part), after = box[:axis], box[axis : axis + 2], box[axis + 2 :]

        def read(start: int, stop: int) -> np.ndarray:
            return array.read((*before, slice(start, stop), *after))

        spanned = math.prod(box_shape((*before, outer, *after))) * inner
        if part.stop - part.start < inner and spanned > _SMALL_READ:
            starts = range(outer.start * inner, outer.stop * inner, inner)
            return np.stack([read(start + part.start, start + part.stop) for start in starts], axis)
        values = read(outer.start * inner, outer.stop * inner)
        shape = (*values.shape[:axis], -1, inner, *values.shape[axis + 1 :])
        return values.reshape(shape)[(slice(None),) * (axis + 1) + (part,)]

    if axis in array.uneven:
        raise InputError(
            f"The stacked arrays in {array.path} differ in length along an axis in parentheses. Choose one "
            "array with --key."
        )
    shape = (*array.shape[:axis], array.shape[axis] // inner, inner, *array.shape[axis + 1 :])
    uneven = tuple(other + (other > axis) for other in array.uneven)
    return replace(array, shape=shape, fetch=fetch, uneven=uneven)


def _parse_sizes(sizes: str | Mapping[str, int] | None) -> dict[str, int]:
    """The length of each axis that `--sizes` names, from a mapping or text such as `rx_ant=2,user=6`."""
    text = ",".join(f"{name}={n}" for name, n in sizes.items()) if isinstance(sizes, Mapping) else sizes
    pair = r"(\w+)\s*=\s*([1-9]\d*)"
    pairs = re.findall(pair, text := str(text or ""))
    if re.sub(pair, "", text).strip(", ") or len(dict(pairs)) < len(pairs):
        raise InputError(f"--sizes is {sizes!r}. Give each length once, as in --sizes rx_ant=2,user=6.")
    return {name: int(length) for name, length in pairs}
