"""The line that `inspect` lists for each array: its key, its type and shape, and a summary of its values."""

import math
from collections.abc import Mapping

import numpy as np

from torchpct.errors import InputError
from torchpct.io.arrays import Array, shape_text
from torchpct.io.inspection.entries import Entry

_KEY_WIDTH, _SUMMARY_WIDTH = 36, 80


def listing_row(entry: Entry, arrays: Mapping[str, Array], uncut: bool) -> tuple[str, str, str]:
    """The three columns of an entry's line. A long key or summary is cut, unless `uncut`."""
    key = entry.key if entry.key.isprintable() else repr(entry.key)
    summary = _describe_values(entry) or entry.array.problem
    if not uncut:
        key = key if len(key) <= _KEY_WIDTH else "…" + key[1 - _KEY_WIDTH :]
        summary = summary if len(summary) <= _SUMMARY_WIDTH else summary[: _SUMMARY_WIDTH - 1] + "…"
    return key, _describe_shape(entry, arrays), summary


def _describe_shape(entry: Entry, arrays: Mapping[str, Array]) -> str:
    """The type and shape in words, such as `complex 8×4`, or `120 arrays, real 8×0 to 8×6`."""
    if entry.array.key == entry.key:
        return entry.array.description
    smallest = min((arrays[name].shape for name in entry.members), key=math.prod)
    kind, _, largest = entry.array.description.partition(" ")
    span = f"{shape_text(smallest)} to " * (smallest != entry.array.shape and entry.array.numeric)
    return f"{len(entry.members):,} arrays, {kind} {span}{largest}"


def _describe_values(entry: Entry) -> str:
    """The entry's remark, or else the range of its values. Path losses get both."""
    if not (entry.array.numeric and entry.array.size) or (entry.remark and entry.kind != "loss"):
        return entry.remark
    try:
        facts = [*_value_range(entry.values, entry.kind == "linear"), entry.remark]
    except InputError as error:
        return str(error)
    return ", ".join(filter(None, facts)) + " (first part)" * (entry.values.size < entry.array.size)


def _value_range(values: np.ndarray, gains: bool) -> list[str]:
    """Phrases on the range of the values: as stored if real, and in dB if complex or `gains`."""
    if values.size == 1:
        return [f"{values.item():g}"]
    finite, is_complex = values[np.isfinite(values)], np.iscomplexobj(values)
    moduli = abs(finite[finite != 0].astype(complex))
    facts = [f"{finite.min():.4g} to {finite.max():.4g}"] if finite.size and not is_complex else []
    if moduli.size and (is_complex or gains):
        factor, name = (20, "power") if is_complex else (10, "as gains")
        low, middle, high = factor * np.log10(np.percentile(moduli, (0, 50, 100)))
        facts.append(f"{name} {low:.1f} to {high:.1f} dB, median {middle:.1f} dB")
    if is_complex and moduli.size < finite.size:
        facts.append(f"{finite.size - moduli.size:,} zero")
    if finite.size < values.size:
        facts.append(f"{values.size - finite.size:,} NaN or infinite")
    return facts
