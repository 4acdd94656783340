"""List a file's arrays, and score how likely each is to be the channel, from its name, shape and values."""

import contextlib
import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchpct.errors import InputError
from torchpct.io import keys
from torchpct.io.arrays import Array
from torchpct.io.columns import looks_like_losses, mentions_db
from torchpct.io.inspection import name_hints
from torchpct.io.path_loss import PROBED

_EXAMINED = 60  # arrays whose values are read to rank them
_RAYS = re.compile(r"(?i)(?<![a-z])(rays?|paths|path_params|mpcs?|cir|do[ad])(?![a-z])")
_RAYS_REMARK = "lists of rays, not channels: build the channels from them first"
_UNLIKELY = 0.003  # the likelihood ratio of values that look like something else


@dataclass
class Entry:
    """An array, or a family of numbered arrays, that takes one line of the listing.

    Attributes:
        key: its name, with `*` for the numbers.
        members: the names of the arrays that it stands for.
        array: what `solve` is to read: the stacked members, or the largest if they cannot be stacked.
        imag_key: the key of its imaginary part, or None.
        kind: `complex`; `parts` if an axis holds real and imaginary parts; for gains, `linear` (powers or
            amplitudes), `db` or `loss`; or "" if it cannot be a channel or was not examined.
        score: its weight as the channel. Only its ratio to those of the other entries matters.
        remark: what it seems to be, if that is not a channel or is easy to misread.
        needs_key: whether `solve` would not find it by itself.
    """

    key: str
    members: list[str]
    array: Array
    imag_key: str | None = None
    kind: str = ""
    score: float = 0.0
    remark: str = ""
    needs_key: bool = True

    @cached_property
    def values(self) -> np.ndarray:
        """The first part of the array."""
        return self.array.corner(PROBED)

    @property
    def gains(self) -> bool:
        return self.kind in ("linear", "db", "loss")


def list_entries(arrays: Mapping[str, Array], key: str | None = None) -> list[Entry]:
    """Every array, or the one that `key` names, with the highest score first.

    Only the `_EXAMINED` likeliest by name and shape are read. The others have a score of 0.
    """
    if key is None:
        entries = []
        for pattern, members in _families(arrays).items():
            largest = max((arrays[name] for name in members), key=lambda array: array.size)
            entries.append(Entry(pattern if len(members) > 1 else members[0], members, largest))
    else:
        entries = [Entry(key, [key], keys.select(arrays, key))]
    for entry in sorted(entries, key=_score_unread, reverse=True)[:_EXAMINED]:
        try:
            _examine(entry, arrays)
        except InputError as error:
            if len(entries) == 1:
                raise
            entry.score, entry.remark = 0.0, str(error)
    imaginary_parts = {entry.imag_key for entry in entries}
    candidates = keys.candidates(arrays)
    for entry in entries:
        entry.needs_key = candidates != [entry.array.key]
        if entry.array.key in imaginary_parts:
            entry.score, entry.remark = 0.0, "an imaginary part"
    return sorted(entries, key=lambda entry: (-entry.score, entry.array.size < 2))


def _families(arrays: Mapping[str, Array]) -> dict[str, list[str]]:
    """Numbered arrays together, unless only their names are alike, as those of `numpy.savez` may be."""
    families: dict[str, list[str]] = {}
    for pattern, members in keys.families(list(arrays)).items():
        kinds = {(arrays[name].is_complex, arrays[name].size > 1) for name in members}
        unlike = len(kinds) > 1 or (len(members) < 4 and len({arrays[name].shape for name in members}) > 1)
        apart = unlike and len(members) <= 8 and (pattern.endswith("*") or len(kinds) > 1)
        families |= {name: [name] for name in members} if apart else {pattern: members}
    return families


def _score_unread(entry: Entry) -> float:
    """The score by name, type and shape, which needs no values to be read."""
    array = entry.array
    long = sum(length > 1 for length in array.shape) + (len(entry.members) > 1)
    if not keys.is_candidate(array):
        return 0.0
    is_complex = array.is_complex or bool(entry.imag_key)
    by_shape = (1 if is_complex else 0.2) * (0, 1e-4, 0.5, 1)[min(long, 3)]
    return by_shape * name_hints.channel_name_ratio(entry.key, not is_complex)


def _examine(entry: Entry, arrays: Mapping[str, Array]) -> None:
    """Stack an entry's members, join its imaginary part, and set its kind, score and remark."""
    if not (entry.array.numeric and entry.array.size) or (entry.members[1:] and not _stack(entry, arrays)):
        return
    if not entry.array.is_complex and (partner := _imag_key(entry, arrays)):
        entry.array, entry.imag_key = keys.select(arrays, entry.array.key, partner), partner
    if not (score := _score_unread(entry)):
        return
    values = entry.values.squeeze()
    if not (np.isfinite(values) & (values != 0)).any():
        entry.remark = "no values but 0 or NaN" + " at its start" * (values.size < entry.array.size)
        entry.score = score * _UNLIKELY * (values.size < entry.array.size)
        return
    with np.errstate(all="ignore"):
        if values.dtype.kind == "c":
            entry.kind, (factor, entry.remark) = "complex", _complex_kind(values.astype(complex))
        else:
            entry.kind, factor, entry.remark = _real_kind(entry, values.astype(float))
    entry.score = score * factor


def _imag_key(entry: Entry, arrays: Mapping[str, Array]) -> str | None:
    """The key of the real array, or stack of arrays, whose name marks it as this entry's imaginary part."""
    partner = keys.imag_partner(entry.members[0] if entry.array.stacked else entry.array.key, arrays)
    if partner is None or arrays[partner].dtype.kind not in "iuf":
        return None
    return next(iter(keys.families([partner]))) if entry.array.stacked and partner != entry.key else partner


def _stack(entry: Entry, arrays: Mapping[str, Array]) -> bool:
    """Stack the members if they fit together, and return whether they can be channels."""
    shapes = {arrays[name].shape for name in entry.members}
    rank = max(map(len, shapes))
    lengths = np.array([shape + (1,) * (rank - len(shape)) for shape in shapes])
    uneven = np.flatnonzero(np.ptp(lengths, axis=0)).tolist()
    ragged = len(entry.members) > 8 and len(uneven) == 1 and lengths[:, uneven].min() <= 1
    if not entry.array.is_complex and rank == 2 and ragged:
        entry.remark = _RAYS_REMARK
        return False
    if entry.array.is_complex and uneven == [2] and ("*,*" in entry.key or "coeff" in entry.key):
        entry.remark = "path coefficients, not channels: save the frequency response (QuaDRiGa: fr)"
        return False
    # Only users' antennas are likely to differ within one network.
    if not uneven or (entry.array.is_complex and len(uneven) == 1 and lengths[:, uneven].max() <= 4):
        with contextlib.suppress(InputError):  # some are missing
            entry.array = keys.select(arrays, entry.key)
    return True


def _complex_kind(values: np.ndarray) -> tuple[float, str]:
    """The likelihood ratio that complex values are a channel, and what else they seem to be."""
    values = np.where(np.isfinite(values), values, 0)
    moduli = abs(values[values != 0])
    values, scale, moduli = values / moduli.max(), moduli.max(), moduli / moduli.max()
    if moduli.size >= 32 and len(np.unique(values.ravel()[:2048].round(9))) <= min(64, moduli.size / 8):
        return (_UNLIKELY, "few distinct values, like symbols") if scale > 0.01 else (0.3, "")
    if moduli.min() > 1 - 1e-4:
        return (_UNLIKELY, "all of one modulus, like phases") if scale > 0.01 else (0.3, "")
    pairs = list(itertools.combinations(range(values.ndim), 2))
    for first, second in pairs:
        square = values.shape[first] == values.shape[second]
        if square and np.allclose(values, values.swapaxes(first, second).conj(), rtol=1e-4, atol=1e-12):
            return _UNLIKELY, "Hermitian, like covariances"
    power = abs(values) ** 2
    for norms in map(power.sum, [*range(values.ndim), *pairs]):
        if norms.size > 1 and np.ptp(norms) < 1e-4 * norms.max():
            return 0.1, "normalised, like beamformers"
    return 5 if scale < 0.01 else 1, ""  # little else is as weak as path loss makes a channel


def _real_kind(entry: Entry, values: np.ndarray) -> tuple[str, float, str]:
    """The kind of real values, the likelihood ratio that they are a channel, and a remark."""
    finite = values[np.isfinite(values)]
    in_db = "db" in name_hints.words(entry.key) or mentions_db(entry.array)
    if entry.array.table is None and _RAYS.search(entry.key):
        return "", 0.0, _RAYS_REMARK
    integers = bool((finite % 1 == 0).all())
    signed = 0.25 < (finite < 0).sum() / np.count_nonzero(finite) < 0.75
    if signed and not in_db and not entry.array.table:
        if 2 in entry.array.shape[entry.array.stacked :] and values.ndim > 2:
            return "parts", 0.5 if integers else 5, ""
        if finite.std() < 3:
            return "", 0.0, "signed, like real parts alone: give the imaginary ones with --imag-key"
    if finite.min() < 0 or (in_db and not looks_like_losses(finite)):
        usual = -200 < np.median(finite) < -40
        return "db", 3 if usual else 1 if in_db else 0.2, "" if usual or in_db else "perhaps gains in dB"
    if looks_like_losses(finite):
        return "loss", 1, "like path losses in dB"
    return "linear", _UNLIKELY if integers else 5 if np.median(finite) < 1e-3 else 0.2, ""
