"""A file's arrays as a short list, with those likeliest to be the channel first."""

import contextlib
import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from torchpct.errors import InputError
from torchpct.io import keys
from torchpct.io.arrays import Array
from torchpct.io.columns import looks_like_losses, mentions
from torchpct.io.inspection import names
from torchpct.io.measures import PROBED

_EXAMINED = 60  # arrays whose values are read to rank them
_RAYS = re.compile(r"(?i)(?<![a-z])(rays?|paths|path_params|mpcs?|cir|do[ad])(?![a-z])")
_UNLIKELY = 0.003


@dataclass
class Item:
    """An array, or numbered arrays that are shown as one.

    Attributes:
        key: its name, with `*` for the numbers.
        members: the names of the arrays that it stands for.
        chosen: the key to solve: `key`, or the largest member if they cannot be stacked.
        imag_key: the imaginary part that belongs to it.
        units: `complex`, `parts` for a real and an imaginary half, or for gains `linear`, `db` or `loss`.
        odds: how likely it is to be the channel, against the other items.
        remark: what it seems to be, if that is not a channel or is easy to misread.
        needs_key: whether `solve` would not find it by itself.
    """

    key: str
    members: list[str]
    chosen: str
    array: Array
    imag_key: str | None = None
    units: str = ""
    odds: float = 0.0
    remark: str = ""
    needs_key: bool = True

    @cached_property
    def values(self) -> np.ndarray:
        """The first part of the array."""
        return self.array.corner(PROBED)

    @property
    def gains(self) -> bool:
        return self.units in ("linear", "db", "loss")


def list_items(arrays: Mapping[str, Array], key: str | None = None) -> list[Item]:
    """Every array, or the one that `key` names."""
    if key is None:
        items = [
            Item(pattern if len(members) > 1 else members[0], members, largest, arrays[largest])
            for pattern, members in _families(arrays).items()
            for largest in [max(members, key=lambda name: arrays[name].size)]
        ]
    else:
        items = [Item(key, [key], key, keys.select(arrays, key))]
    for item in items:
        item.odds = _odds_unread(item)
    examined = sorted(items, key=lambda item: -item.odds)[:_EXAMINED]
    for item in items:
        item.odds = 0.0
    for item in examined:
        try:
            _examine(item, arrays)
        except InputError as error:
            if len(items) == 1:
                raise
            item.odds, item.remark = 0.0, str(error)
    halves = {item.imag_key for item in items}
    candidates = keys.candidates(arrays)
    for item in items:
        item.needs_key = candidates != [item.chosen]
        if item.chosen in halves:
            item.odds, item.remark = 0.0, "an imaginary part"
    return sorted(items, key=lambda item: (-item.odds, item.array.size < 2))


def _families(arrays: Mapping[str, Array]) -> dict[str, list[str]]:
    """Numbered arrays together, unless only their names are alike, as those of `numpy.savez` may be."""
    families: dict[str, list[str]] = {}
    for pattern, members in keys.families(list(arrays)).items():
        kinds = {(arrays[name].dtype.kind == "c", arrays[name].size > 1) for name in members}
        unlike = len(kinds) > 1 or (len(members) < 4 and len({arrays[name].shape for name in members}) > 1)
        apart = unlike and len(members) <= 8 and (pattern.endswith("*") or len(kinds) > 1)
        families |= {name: [name] for name in members} if apart else {pattern: members}
    return families


def _odds_unread(item: Item) -> float:
    """By name, type and shape."""
    array = item.array
    long = sum(length > 1 for length in array.shape) + (len(item.members) > 1)
    if not array.numeric or array.size < 2 or re.split(r"[./]", item.key)[-1] in keys.SETTINGS:
        return 0.0
    whole = array.dtype.kind == "c" or bool(item.imag_key)
    return names.name_odds(item.key, not whole) * (1 if whole else 0.2) * (0, 1e-4, 0.5, 1)[min(long, 3)]


def _examine(item: Item, arrays: Mapping[str, Array]) -> None:
    if not (item.array.numeric and item.array.size):
        return
    if len(item.members) > 1 and not _stack(item, arrays):
        return
    if item.array.dtype.kind != "c" and (partner := _imag_key(item, arrays)):
        item.array, item.imag_key = keys.select(arrays, item.chosen, partner), partner
    if not (odds := _odds_unread(item)):
        return
    values = item.values.squeeze()
    if not (np.isfinite(values) & (values != 0)).any():
        item.remark = "no values but 0 or NaN" + " at its start" * (values.size < item.array.size)
        item.odds = odds * _UNLIKELY * (values.size < item.array.size)
        return
    with np.errstate(all="ignore"):
        if values.dtype.kind == "c":
            item.units, (factor, item.remark) = "complex", _complex_kind(values.astype(complex))
        else:
            item.units, factor, item.remark = _real_kind(item, values.astype(float))
    item.odds = odds * factor


def _imag_key(item: Item, arrays: Mapping[str, Array]) -> str | None:
    partner = keys.imag_partner(item.members[0] if item.array.stacked else item.chosen, arrays)
    if partner is None or arrays[partner].dtype.kind not in "iuf":
        return None
    return next(iter(keys.families([partner]))) if item.array.stacked and partner != item.key else partner


def _stack(item: Item, arrays: Mapping[str, Array]) -> bool:
    """Stack the members if they fit together, and return whether they can be channels."""
    members = [arrays[name] for name in item.members]
    shapes = {member.shape for member in members}
    rank = max(map(len, shapes))
    lengths = np.array([shape + (1,) * (rank - len(shape)) for shape in shapes])
    uneven = np.flatnonzero(np.ptp(lengths, axis=0)).tolist()
    if item.array.dtype.kind != "c" and rank == 2 and uneven:
        listed = len(members) > 8 and len(uneven) == 1 and lengths[:, uneven].min() <= 1
        if listed or _RAYS.search(item.key):
            item.remark = "lists of rays, not channels: build the channels from them first"
            return False
    if item.array.dtype.kind == "c" and uneven == [2] and ("*,*" in item.key or "coeff" in item.key):
        item.remark = "path coefficients, not channels: save the frequency response (QuaDRiGa: fr)"
        return False
    # Only users' antennas are likely to differ within one network.
    if not uneven or (item.array.dtype.kind == "c" and len(uneven) == 1 and lengths[:, uneven].max() <= 4):
        with contextlib.suppress(InputError):  # some are missing
            item.array, item.chosen = keys.select(arrays, item.key), item.key
    if item.chosen != item.key:
        item.array = replace(item.array, stacked=0)
    return True


def _complex_kind(values: np.ndarray) -> tuple[float, str]:
    """The odds that complex values are a channel, and what else they seem to be."""
    values = np.where(np.isfinite(values), values, 0)
    sizes = abs(values[values != 0])
    values, scale, sizes = values / sizes.max(), sizes.max(), sizes / sizes.max()
    if sizes.size >= 32 and len(np.unique(values.ravel()[:2048].round(9))) <= min(64, sizes.size / 8):
        return (_UNLIKELY, "few distinct values, like symbols") if scale > 0.01 else (0.3, "")
    if sizes.min() > 1 - 1e-4:
        return (_UNLIKELY, "all of one modulus, like phases") if scale > 0.01 else (0.3, "")
    for first, second in itertools.combinations(range(values.ndim), 2):
        square = values.shape[first] == values.shape[second]
        if square and np.allclose(values, values.swapaxes(first, second).conj(), rtol=1e-4, atol=1e-12):
            return _UNLIKELY, "Hermitian, like covariances"
    power = abs(values) ** 2
    for count in (1, 2):
        for axes in itertools.combinations(range(values.ndim), count):
            norms = power.sum(axes)
            if norms.size > 1 and np.ptp(norms) < 1e-4 * norms.max():
                return 0.1, "normalised, like beamformers"
    return _unevenness(scale * sizes, 1), ""


def _unevenness(sizes: np.ndarray, usual: float) -> float:
    """Odds from the moduli. Little else is as weak, or as uneven, as path loss makes a channel."""
    return 5 if sizes.max() < 0.01 or np.log(sizes).std() > usual else 1


def _real_kind(item: Item, values: np.ndarray) -> tuple[str, float, str]:
    """The units of real values, the odds that they are a channel, and a remark."""
    finite = values[np.isfinite(values)]
    own = names.words(item.key)
    in_db = "db" in own or mentions(item.array, "db")
    if item.array.table is None and _RAYS.search(item.key):
        return "", 0.0, "lists of rays, not channels: build the channels from them first"
    whole = bool((finite % 1 == 0).all())
    signed = 0.25 < (finite < 0).sum() / np.count_nonzero(finite) < 0.75
    if signed and not in_db and not item.array.table:
        if 2 in item.array.shape[item.array.stacked :] and values.ndim > 2:
            return "parts", 0.5 if whole else 3 * _unevenness(abs(finite[finite != 0]), 1.4), ""
        if finite.std() < 3:
            return "", 0.0, "signed, like real parts alone: give the imaginary ones with --imag-key"
    if finite.min() < 0 or (in_db and not looks_like_losses(finite)):
        return "db", 3 if -200 < np.median(finite) < -40 else 1 if in_db else 0.2, ""
    if looks_like_losses(finite):
        return "loss", 1, "like path losses in dB"
    if whole:
        return "linear", _UNLIKELY, ""
    decades = float(np.log10(finite[finite > 0]).std())
    return "linear", 5 if np.median(finite) < 1e-4 or decades > 0.9 else 0.3 if decades > 0.4 else 0.05, ""


def shapes_of(item: Item, arrays: Mapping[str, Array]) -> str:
    """Such as `complex 8×4`, or `120 arrays, real 8×0 to 8×6`."""
    if item.chosen == item.key:
        return keys.describe(item.array)
    smallest = min((arrays[name].shape for name in item.members), key=math.prod)
    kind, _, largest = keys.describe(item.array).partition(" ")
    span = f"{'×'.join(map(str, smallest))} to " * (smallest != item.array.shape and item.array.numeric)
    return f"{len(item.members):,} arrays, {kind} {span}{largest}"
