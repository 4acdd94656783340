"""`torchpct inspect`: what a file holds, and how `solve` could read it."""

import argparse
import contextlib
import shlex
import textwrap
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from torchpct.cli.console import describe_sizes, print_columns
from torchpct.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from torchpct.io.arrays import Array
    from torchpct.io.inspection.contents import Item

_LINES, _WIDTH, _KEY_WIDTH = 24, 110, 36
_ARRAYS_READ, _OTHER_COMMANDS = 4, 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help=".npz, .npy, .mat, .h5, .pt or .csv")
    parser.add_argument("--key", metavar="NAME", help="show only this array, named as for solve")
    parser.add_argument("--all", action="store_true", help="list every array, not only a screenful")


def run(args: argparse.Namespace) -> int:
    from torchpct.io import keys
    from torchpct.io.inspection.contents import list_items
    from torchpct.io.readers import open_arrays

    arrays = open_arrays(args.file)
    items = list_items(arrays, args.key)
    command = f"  torchpct solve {shlex.quote(str(args.file))} --percentile 5"
    if keys.is_result(arrays):
        advice = ["This is a result of torchpct solve."]
    else:
        advice = _own_file(arrays, args.file, args.key, command) or _suggestions(arrays, items, command)
    room = len(items) if args.all else max(_LINES - len(advice) - 2, 2)
    shown = items if len(items) <= room else items[: room - 1]
    rows = [_row(item, arrays, args.all) for item in shown]
    print_columns([("Array", "Type and shape", "Values"), *rows], heading=True)
    if len(shown) < len(items):
        print(f"and {len(items) - len(shown):,} more, which --all lists")
    print("", *advice, sep="\n")
    return 0


def _own_file(arrays: Mapping[str, "Array"], path: Path, key: str | None, command: str) -> list[str]:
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


def _suggestions(arrays: Mapping[str, "Array"], items: list["Item"], command: str) -> list[str]:
    from torchpct.io.inspection.suggestions import readings
    from torchpct.io.inspection.verdict import choices, verdict

    likely = [item for item in items if item.odds > items[0].odds / 300]
    found, problems = [], []
    for item in likely[:_ARRAYS_READ]:
        try:
            found += [(item, ways)] if (ways := readings(arrays, item)) else []
        except InputError as error:
            problems.append(str(error))
    if problems and not found:
        return textwrap.wrap(problems[0], _WIDTH, max_lines=6)
    if not found:
        return ["Nothing here looks like a channel. If one is, name it with --key, and its axes with --axes."]
    item, (best, *rivals) = found[0]
    word, why = verdict([item for item, _ in found] + likely[_ARRAYS_READ:], found[0][1])
    sizes = describe_sizes(best.shape, item.gains)
    lines = [f"{word}{'. The best guess' * (word == 'Cannot tell')}: {sizes}", f"{command} {best.flags}"]
    for line in why + choices(item, best):
        lines += textwrap.wrap(line, _WIDTH, initial_indent="  - ", subsequent_indent="    ", max_lines=3)
    others = [ways[0] for _, ways in found[1:]]
    others = [way for way in rivals if way.probability > 0.003][
        : min(3, _OTHER_COMMANDS - len(others))
    ] + others
    return lines + ["Other readings:"] * bool(others) + [f"{command} {way.flags}" for way in others]


def _row(item: "Item", arrays: Mapping[str, "Array"], whole: bool) -> tuple[str, str, str]:
    from torchpct.io.inspection.contents import shapes_of

    summary = item.remark
    if item.array.numeric and item.array.size and (item.units == "loss" or not summary):
        try:
            summary = ", ".join(filter(None, (_range(item.values, item.units == "linear"), summary)))
            summary += " (first part)" * (item.values.size < item.array.size)
        except InputError as error:
            summary = str(error)
    summary = summary or item.array.problem
    key = item.key if item.key.isprintable() else repr(item.key)
    key = key if whole or len(key) <= _KEY_WIDTH else "…" + key[1 - _KEY_WIDTH :]
    return key, shapes_of(item, arrays), summary if whole else _cut(summary, 80)


def _cut(text: str, width: int) -> str:
    return text if len(text) <= width else text[: width - 1] + "…"


def _range(values: "np.ndarray", gains: bool) -> str:
    """Complex values as the dB of their power, and real ones as they are and, if gains, in dB."""
    import numpy as np

    if values.size == 1:
        return f"{values.item():g}"
    finite = values[np.isfinite(values)]
    sizes = abs(finite[finite != 0].astype(complex))
    facts = (
        [] if values.dtype.kind == "c" or not finite.size else [f"{finite.min():.4g} to {finite.max():.4g}"]
    )
    if sizes.size and (values.dtype.kind == "c" or gains):
        factor, name = (20, "power") if values.dtype.kind == "c" else (10, "as gains")
        low, middle, high = factor * np.log10(np.percentile(sizes, (0, 50, 100)))
        facts.append(f"{name} {low:.1f} to {high:.1f} dB, median {middle:.1f} dB")
    if values.dtype.kind == "c" and sizes.size < finite.size:
        facts.append(f"{finite.size - sizes.size:,} zero")
    if finite.size < values.size:
        facts.append(f"{values.size - finite.size:,} NaN or infinite")
    return ", ".join(facts)
