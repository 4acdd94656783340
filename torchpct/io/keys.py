"""Choosing the channel among a file's arrays, and stacking arrays that were saved one by one."""

import itertools
import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from torchpct.errors import InputError
from torchpct.io.arrays import Array, Box, box_shape, not_numbers, to_complex
from torchpct.network import settings

# The settings whose keys count in any program's file.
SETTINGS = tuple(name for name, declared in settings.SETTINGS.items() if declared.in_any_file)
# torchpct's own files put this before the name of each extra, so that none can be taken for a setting.
EXTRA_PREFIX = "extra_"
_SUBSCRIPT = re.compile(r"(?<=[{(])[\d,*:]+(?=[})])")
_NUMBERED = {
    "user": r"\w*users?|h?ues?|ut|rx",
    "tx": r"h?bs|tx|\w*stations?|sectors?",
    "sample": r"\w*(sample|drop|reali[sz]ation|trial|run|scene|snapshot|seed)s?",
}
_PART_NAMES = (("real", "imag"), ("Real", "Imag"), ("REAL", "IMAG"), ("re", "im"), ("Re", "Im"), ("r", "i"))


def select(arrays: Mapping[str, Array], key: str, imag_key: str | None = None, flag: str = "--key") -> Array:
    """The array that `key` names. Each `*` in it stands for a number, and becomes a leading axis.

    `flag` is the one that gave the key, for the error if there is no such array.
    """
    array = arrays[key] if key in arrays else replace(_stack(arrays, key, flag), key=key)
    if not array.numeric:
        raise not_numbers(array)
    if imag_key is None:
        return array
    imag = select(arrays, imag_key, flag="--imag-key")
    if imag.shape != array.shape or array.is_complex or imag.is_complex:
        raise InputError(
            f"--key and --imag-key must name real arrays of one shape, but {key} is {array.description} and "
            f"{imag_key} is {imag.description}."
        )
    dtype = np.result_type(array.dtype, imag.dtype, np.complex64)
    return replace(array, dtype=dtype, fetch=lambda box: to_complex(array.read(box), imag.read(box)))


def default_key(arrays: Mapping[str, Array], stack: bool) -> str:
    """The one array that can be the channel; if `stack`, the one family of numbered arrays will do."""
    for key in ("channel", "gains"):
        if key in arrays and is_native(arrays):
            return key
    if has_coefficients(arrays):
        return "interference"
    path = next(iter(arrays.values())).path
    if is_result(arrays):
        raise InputError(f"{path} is a result, not a channel file. Give the file it was made from.")
    names = candidates(arrays) or [name for name in arrays if arrays[name].is_complex] or list(arrays)
    if stack and len(names) > 1 and len(families(names)) == 1:
        return next(iter(families(names)))
    if len(names) == 1:
        return names[0]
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
    """For each `*` of a key, the axis that the word before it names, as `user{*}` does, or None."""
    words = [re.findall(r"([a-z]*)[_{(\[/]?$", part.lower())[0] for part in re.split(r"\*|:", key)[:-1]]
    return [next((axis for axis in _NUMBERED if re.fullmatch(_NUMBERED[axis], word)), None) for word in words]


def scalar(array: Array | None) -> float | None:
    """The value of an array that is one real number, and None for any other."""
    return array.read().item() if array and array.size == 1 and array.dtype.kind in "biuf" else None


def is_native(arrays: Mapping[str, Array]) -> bool:
    """Whether a file may be torchpct's: any .npz, or one with `format_version` or with noise and budget."""
    npz = next(iter(arrays.values())).path.suffix.lower() == ".npz"
    return npz or "format_version" in arrays or {"noise_power", "max_power"} <= arrays.keys()


def is_own(arrays: Mapping[str, Array], key: str) -> bool:
    """Whether every key has torchpct's meaning: there is a `format_version`, and `key` is a native name."""
    return "format_version" in arrays and key in ("channel", "true_channel", "gains", "interference")


def own_format(arrays: Mapping[str, Array], key: str) -> float:
    """The `format_version` of a file that `is_own`, and 0 for any other."""
    return (scalar(arrays["format_version"]) or 0) if is_own(arrays, key) else 0


def has_coefficients(arrays: Mapping[str, Array]) -> bool:
    """Whether a file holds the coefficients of a power-control problem, and no complex channel."""
    others = (array for name, array in arrays.items() if not name.startswith(EXTRA_PREFIX))
    return {"signal", "interference"} <= arrays.keys() and not any(array.is_complex for array in others)


def is_result(arrays: Mapping[str, Array]) -> bool:
    """Whether a file is what `solve` writes."""
    return {"beamformers", "rates", "status"} <= arrays.keys()


def candidates(arrays: Mapping[str, Array]) -> list[str]:
    """The keys of the arrays that could be the channel."""
    return [name for name, array in arrays.items() if is_candidate(array)]


def is_candidate(array: Array) -> bool:
    """Whether an array could be the channel: it is neither a single number nor a known setting."""
    return array.numeric and array.size > 1 and own_name(array.key) not in SETTINGS


def variable_name(key: str) -> str:
    """The `own_name` without subscripts: H for `sim.H{2}`."""
    return own_name(re.sub(r"[{(\[].*?[})\]]", "", key))


def own_name(key: str) -> str:
    """The last part of a key, without the structs and groups around the array."""
    return re.split(r"[./]", key)[-1]


def families(names: list[str]) -> dict[str, list[str]]:
    """Group the names that differ only in subscripts or a final number, under the key that stacks them."""
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(re.sub(r"(?<=[{(\[,])\d+(?=[})\],])|\d+$", "*", name), []).append(name)
    return groups


def imag_partner(name: str, arrays: Mapping[str, Array]) -> str | None:
    """The array whose name says that it is the imaginary part of `name`, by its key, or None."""
    for real, imag in _PART_NAMES:
        for partner in (name.removesuffix(real) + imag, imag + name.removeprefix(real)):
            other = arrays.get(partner)
            if other and len(partner) == len(name) and other.shape == arrays[name].shape:
                return partner
    return None


def _key_listing(arrays: Mapping[str, Array]) -> str:
    """Up to eight keys with their shapes, complex arrays first, for an error that asks for `--key`."""
    entries = []
    for pattern, names in families(candidates(arrays) or list(arrays)).items():
        shown = {pattern: names[0]} if len(names) > 4 else {name: name for name in names}
        for key, name in shown.items():
            count = f"{len(names):,} arrays, the first " * (key != name)
            rank = (not arrays[name].is_complex, name.count("{"))
            entries.append((rank, f"'{key}' ({count}{arrays[name].description})"))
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


def _stack(arrays: Mapping[str, Array], key: str, flag: str) -> Array:
    """The arrays that `key` matches, as one with a leading axis for each `*`, padded with zeros."""
    found = members(arrays, key)
    path = next(iter(arrays.values())).path
    if not found:
        inside = {name: arrays[name] for name in arrays if re.match(re.escape(key) + r"[{(\[./]", name)}
        listing = _key_listing(inside or arrays)
        raise InputError(f"{path} has no array '{key}'. Choose one with {flag}: {listing}.")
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
        values = np.zeros(box_shape(box), dtype)
        for index in np.ndindex(values.shape[:stacked]):
            member = found[tuple(numbers[axis][box[axis].start + at] for axis, at in enumerate(index))]
            inner = tuple(
                slice(min(part.start, length), min(part.stop, length))
                for part, length in zip(box[stacked:], member.shape, strict=True)
            )
            target = values[index][tuple(map(slice, box_shape(inner)))]
            if target.size:
                target[...] = member.read(inner)
        return values

    shape = (*map(len, numbers), *shapes.max(0).tolist())
    uneven = tuple(stacked + axis for axis in np.flatnonzero(np.ptp(shapes, axis=0)).tolist())
    return replace(first, shape=shape, dtype=dtype, fetch=fetch, stacked=stacked, uneven=uneven)
