"""`torchpct inspect`: what a file holds, and how `solve` could read it."""

import argparse
import contextlib
import shlex
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchpct.cli.console import describe_sizes, print_columns
from torchpct.errors import InputError
from torchpct.io.options import flag

_SCREEN_LINES = 24


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help=".npz, .npy, .mat, .h5, .pt or .csv")
    parser.add_argument("--key", metavar="NAME", help="show only this array, named as for solve")
    parser.add_argument("--all", action="store_true", help="list every array, not only a screenful")


def run(args: argparse.Namespace) -> int:
    """Print the file's arrays and the advice on reading it. Without --all, both fit on one screen."""
    from torchpct.io import keys
    from torchpct.io.inspection.advice import advise
    from torchpct.io.inspection.entries import list_entries
    from torchpct.io.inspection.listing import listing_row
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
    rows = [listing_row(entry, arrays, args.all) for entry in shown]
    print_columns([("Array", "Type and shape", "Values"), *rows], heading=True)
    if len(shown) < len(entries):
        print(f"and {len(entries) - len(shown):,} more, which --all lists")
    print("", *advice, sep="\n")
    return 0


def _native_file_advice(arrays: Mapping[str, Any], path: Path, key: str | None, command: str) -> list[str]:
    """The command for a file in one of torchpct's own formats, or an empty list for any other."""
    from torchpct.io import keys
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
