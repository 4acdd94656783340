"""Choosing the channel among a file's arrays, and stacking arrays that were saved one by one."""

import itertools
import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from torchpct.errors import InputError
from torchpct.io.arrays import Array, Box, join_parts, not_numbers
from torchpct.network import settings

# The settings whose keys count in any program's file.
SETTINGS = tuple(name for name, declared in settings.SETTINGS.items() if declared.in_any_file)
_SUBSCRIPT = re.compile(r"(?<=[{(])[\d,*:]+(?=[})])")
_NUMBERED = {
    "user": r"\w*users?|h?ues?|ut|rx",
    "tx": r"h?bs|tx|\w*stations?|sectors?",
    "sample": r"\w*(sample|drop|reali[sz]ation|trial|run|scene|snapshot|seed)s?",
}
_PART_NAMES = (("real", "imag"), ("Real", "Imag"), ("REAL", "IMAG"), ("re", "im"), ("Re", "Im"), ("r", "i"))


def select(arrays: Mapping[str, Array], key: str, imag_key: str | None = None) -> Array:
    """The array that `key` names. Each `*` in it stands for a number, and becomes a leading axis."""
    array = _stack(arrays, key) if key not in arrays else arrays[key]
    if not array.numeric:
        raise not_numbers(array, key)
    if imag_key is None:
        return array
    imag = select(arrays, imag_key)
    if imag.shape != array.shape or "c" in (array.dtype.kind, imag.dtype.kind):
        raise InputError(
            f"--key and --imag-key must name real arrays of one shape, but {key} is {describe(array)} and "
            f"{imag_key} is {describe(imag)}."
        )
    return join_parts(array, imag)


def default_key(arrays: Mapping[str, Array], stack: bool) -> str:
    """The one array that can be the channel; if `stack`, the one family of numbered arrays will do."""
    for key in ("channel", "gains"):
        if key in arrays and is_native(arrays):
            return key
    if has_coefficients(arrays):
        return "interference"
    if is_result(arrays):
        raise InputError(
            f"{arrays['rates'].path} is a result, not a channel file. Give the file it was made from."
        )
    names = candidates(arrays) or [name for name in arrays if arrays[name].dtype.kind == "c"] or list(arrays)
    if stack and len(names) > 1 and len(families(names)) == 1:
        return next(iter(families(names)))
    if len(names) == 1:
        return names[0]
    path = arrays[names[0]].path
    if len(names) == 2 and (real := next((name for name in names if imag_partner(name, arrays)), None)):
        raise InputError(
            f"{path} seems to hold real and imaginary parts: "
            f"add --key {real} --imag-key {imag_partner(real, arrays)}."
        )
    raise InputError(f"{path} holds several arrays. Choose the channel with --key: {_key_listing(arrays)}.")


def beside(arrays: Mapping[str, Array], key: str, name: str) -> Array | None:
    """The array called `name` in the channel's own struct or group, or else at the top of the file."""
    return arrays.get(re.sub(r"[^./]*$", name, key, count=1), arrays.get(name))


def sibling(arrays: Mapping[str, Array], key: str, name: str) -> bool:
    """Whether the arrays that `key` matches have another called `name` beside them."""
    other = re.sub(r"[^./{(\[]*(?=([{(\[][^./]*)?$)", name, key, count=1)
    return bool(members(arrays, other))


def stacked_names(key: str) -> list[str | None]:
    """For each `*` of a key, the axis that the word before it names, as `user{*}` does."""
    words = [re.findall(r"([a-z]*)[_{(\[/]?$", part.lower())[0] for part in re.split(r"\*|:", key)[:-1]]
    return [
        next((axis for axis, known in _NUMBERED.items() if re.fullmatch(known, word)), None) for word in words
    ]


def scalar(array: Array | None) -> float | None:
    """The value of an array that is one real number."""
    return array.read().item() if array and array.size == 1 and array.dtype.kind in "biuf" else None


def is_native(arrays: Mapping[str, Array]) -> bool:
    """Whether a file follows torchpct's own format. Elsewhere, `channel` is too common a name to tell."""
    npz = next(iter(arrays.values())).path.suffix.lower() == ".npz"
    return npz or "format_version" in arrays or {"noise_power", "max_power"} <= arrays.keys()


def is_own(arrays: Mapping[str, Array], key: str) -> bool:
    """Whether all of a file's keys have torchpct's meaning, beside the array `key`."""
    return "format_version" in arrays and key in ("channel", "true_channel", "gains", "interference")


def has_coefficients(arrays: Mapping[str, Array]) -> bool:
    """Whether a file holds the coefficients of a power-control problem, and no complex channel."""
    return {"signal", "interference"} <= arrays.keys() and all(a.dtype.kind != "c" for a in arrays.values())


def is_result(arrays: Mapping[str, Array]) -> bool:
    """Whether a file is what `solve` writes."""
    return {"beamformers", "rates", "status"} <= arrays.keys()


def candidates(arrays: Mapping[str, Array]) -> list[str]:
    """The arrays that are neither single numbers nor known settings."""
    return [
        name
        for name, array in arrays.items()
        if array.numeric and array.size > 1 and re.split(r"[./]", name)[-1] not in SETTINGS
    ]


def families(names: list[str]) -> dict[str, list[str]]:
    """Group the names that differ only in subscripts or a final number, under the key that stacks them."""
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(re.sub(r"(?<=[{(\[,])\d+(?=[})\],])|\d+$", "*", name), []).append(name)
    return groups


def imag_partner(name: str, arrays: Mapping[str, Array]) -> str | None:
    """The array whose name says that it is the imaginary part of `name`."""
    for real, imag in _PART_NAMES:
        for partner in (name.removesuffix(real) + imag, imag + name.removeprefix(real)):
            if (
                len(partner) == len(name)
                and partner in arrays
                and arrays[partner].shape == arrays[name].shape
            ):
                return partner
    return None


def describe(array: Array) -> str:
    """The kind and shape of an array in words, such as `complex 8×35×7`."""
    if not array.numeric:
        return "not read as numbers"
    kind = "complex" if array.dtype.kind == "c" else "real"
    return f"{kind} {'×'.join(map(str, array.shape)) or 'scalar'}"


def _key_listing(arrays: Mapping[str, Array]) -> str:
    """Up to eight keys with their shapes, complex arrays first, for an error that asks for `--key`."""
    entries = []
    for pattern, names in families(candidates(arrays) or list(arrays)).items():
        shown = {pattern: names[0]} if len(names) > 4 else {name: name for name in names}
        for key, name in shown.items():
            count = f"{len(names):,} arrays, the first " * (key != name)
            rank = (arrays[name].dtype.kind != "c", name.count("{"))
            entries.append((rank, f"'{key}' ({count}{describe(arrays[name])})"))
    listed = ", ".join(text for _, text in sorted(entries, key=lambda entry: entry[0])[:8])
    return listed + f" and {len(entries) - 8} more, which `torchpct inspect --all` lists" * (len(entries) > 8)


def members(arrays: Mapping[str, Array], key: str) -> dict[tuple[int, ...], Array]:
    """The arrays that `key` matches, by the numbers that each `*` stands for."""
    key = key.replace(" ", "").lstrip("/")
    pattern = re.compile(r"(\d+)".join(map(re.escape, re.split(r"\*|:", key))))
    in_full = ["," in subscript for subscript in _SUBSCRIPT.findall(key)]

    def with_full_subscripts(name: str, array: Array) -> str:
        """As in MATLAB, the cell `H{2}` of a row is also `H{1,2}`."""
        if not any(in_full) or len(in_full) != len(array.places):
            return name
        places = zip(array.places, in_full, strict=True)
        texts = (",".join(map(str, place)) * wanted for place, wanted in places)
        return _SUBSCRIPT.sub(lambda match: next(texts, "") or match[0], name)

    return {
        tuple(map(int, match.groups())): array
        for name, array in arrays.items()
        if (match := pattern.fullmatch(with_full_subscripts(name, array)))
    }


def _stack(arrays: Mapping[str, Array], key: str) -> Array:
    """The arrays that `key` matches, as one with a leading axis for each `*`, padded with zeros."""
    found = members(arrays, key)
    path = next(iter(arrays.values())).path
    if not found:
        inside = {
            name: array for name, array in arrays.items() if re.match(re.escape(key) + r"[{(\[./]", name)
        }
        raise InputError(
            f"{path} has no array '{key}'. Choose one with --key: {_key_listing(inside or arrays)}."
        )
    if () in found:
        return found[()]
    numbers = [sorted(set(column)) for column in zip(*found, strict=True)]
    for position in itertools.product(*numbers):
        if position not in found or not (found[position].numeric and found[position].size):
            raise InputError(
                f"'{key}' in {path} has no numbers at {position}. Fill it, with zeros for no link."
            )
    first = next(iter(found.values()))
    ranks = {len(member.shape) for member in found.values()}
    if len(ranks) > 1 and not first.matlab:
        raise InputError(
            f"The arrays '{key}' in {path} differ in their number of axes. Choose one with --key."
        )
    found = {at: m.with_unit_axes(m.shape + (1,) * (max(ranks) - len(m.shape))) for at, m in found.items()}
    shapes = np.array([member.shape for member in found.values()])
    dtype = np.result_type(*{member.dtype for member in found.values()})
    stacked = len(numbers)

    def fetch(box: Box) -> np.ndarray:
        values = np.zeros([part.stop - part.start for part in box], dtype)
        for index in np.ndindex(values.shape[:stacked]):
            member = found[tuple(numbers[axis][box[axis].start + at] for axis, at in enumerate(index))]
            inner = tuple(
                slice(min(part.start, length), min(part.stop, length))
                for part, length in zip(box[stacked:], member.shape, strict=True)
            )
            target = values[index][tuple(slice(part.stop - part.start) for part in inner)]
            if target.size:
                target[...] = member.read(inner)
        return values

    shape = (*map(len, numbers), *shapes.max(0).tolist())
    uneven = tuple(stacked + axis for axis in np.flatnonzero(np.ptp(shapes, axis=0)).tolist())
    return replace(first, shape=shape, dtype=dtype, fetch=fetch, stacked=stacked, uneven=uneven)
