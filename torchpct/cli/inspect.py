"""`torchpct inspect`: what a file holds, and how `solve` could read it."""

import argparse
import contextlib
import shlex
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from torchpct.cli.console import describe_sizes, print_columns
from torchpct.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from torchpct.io.arrays import Array
    from torchpct.io.inspection.entries import Entry

_SCREEN_LINES, _KEY_WIDTH = 24, 36


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help=".npz, .npy, .mat, .h5, .pt or .csv")
    parser.add_argument("--key", metavar="NAME", help="show only this array, named as for solve")
    parser.add_argument("--all", action="store_true", help="list every array, not only a screenful")


def run(args: argparse.Namespace) -> int:
    """Print the file's arrays and the advice on reading it. Without --all, both fit on one screen."""
    from torchpct.io import keys
    from torchpct.io.inspection.advice import advise
    from torchpct.io.inspection.entries import list_entries
    from torchpct.io.readers import open_arrays

    arrays = open_arrays(args.file)
    entries = list_entries(arrays, args.key)
    command = f"  torchpct solve {shlex.quote(str(args.file))} --percentile 5"
    if keys.is_result(arrays):
        advice = ["This is a result of torchpct solve."]
    else:
        advice = _native_file_advice(arrays, args.file, args.key, command) or advise(arrays, entries, command)
    room = len(entries) if args.all else max(_SCREEN_LINES - len(advice) - 2, 2)
    shown = entries if len(entries) <= room else entries[: room - 1]
    rows = [_table_row(entry, arrays, args.all) for entry in shown]
    print_columns([("Array", "Type and shape", "Values"), *rows], heading=True)
    if len(shown) < len(entries):
        print(f"and {len(entries) - len(shown):,} more, which --all lists")
    print("", *advice, sep="\n")
    return 0


def _native_file_advice(
    arrays: Mapping[str, "Array"], path: Path, key: str | None, command: str
) -> list[str]:
    """The command for a file in one of torchpct's own formats, or nothing."""
    from torchpct.io import keys
    from torchpct.io.options import flag
    from torchpct.io.source import open_channels

    missing = [name for name in ("noise_power", "max_power") if name not in arrays]
    if not missing or "format_version" in arrays or keys.has_coefficients(arrays):
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
            source = open_channels(path, **dict.fromkeys(missing, 1.0))
            if key in (None, source.key):
                sizes = describe_sizes(source.shape, source.power_control, source.uplink)
                flags = "".join(f" {flag(name)} W" for name in missing)
                return [f"This is a torchpct channel file: {sizes}", command + flags]
    return []


def _table_row(entry: "Entry", arrays: Mapping[str, "Array"], uncut: bool) -> tuple[str, str, str]:
    """An entry's key, its type and shape, and a summary of its values. Long ones are cut, unless `uncut`."""
    from torchpct.io.inspection.entries import describe_shape

    summary = entry.remark
    if entry.array.numeric and entry.array.size and (entry.kind == "loss" or not summary):
        try:
            summary = ", ".join(
                filter(None, (_describe_values(entry.values, entry.kind == "linear"), summary))
            )
            summary += " (first part)" * (entry.values.size < entry.array.size)
        except InputError as error:
            summary = str(error)
    summary = summary or entry.array.problem
    key = entry.key if entry.key.isprintable() else repr(entry.key)
    key = key if uncut or len(key) <= _KEY_WIDTH else "…" + key[1 - _KEY_WIDTH :]
    return key, describe_shape(entry, arrays), summary if uncut or len(summary) <= 80 else summary[:79] + "…"


def _describe_values(values: "np.ndarray", gains: bool) -> str:
    """The range of the values in words: as stored if real, and in dB if complex or `gains`."""
    import numpy as np

    if values.size == 1:
        return f"{values.item():g}"
    finite = values[np.isfinite(values)]
    moduli = abs(finite[finite != 0].astype(complex))
    facts = (
        [] if values.dtype.kind == "c" or not finite.size else [f"{finite.min():.4g} to {finite.max():.4g}"]
    )
    if moduli.size and (values.dtype.kind == "c" or gains):
        factor, name = (20, "power") if values.dtype.kind == "c" else (10, "as gains")
        low, middle, high = factor * np.log10(np.percentile(moduli, (0, 50, 100)))
        facts.append(f"{name} {low:.1f} to {high:.1f} dB, median {middle:.1f} dB")
    if values.dtype.kind == "c" and moduli.size < finite.size:
        facts.append(f"{finite.size - moduli.size:,} zero")
    if finite.size < values.size:
        facts.append(f"{values.size - finite.size:,} NaN or infinite")
    return ", ".join(facts)
