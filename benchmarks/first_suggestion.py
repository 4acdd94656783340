"""How often `torchpct inspect` is right on generated files, for each confidence that it states.

A command is right if its array, its units and every one of its axes are. The table counts the files whose
first command is right, and those for which any printed command is. Seeds below 100,000 were used to develop
the rules, so measure on others.
"""

import argparse
import contextlib
import io
import re
import shlex
import tempfile
from collections import defaultdict
from pathlib import Path

from mixed_files import Case, write_case

from torchpct.cli.main import main as torchpct

UNIT_FLAGS = {"--loss-db": "loss", "--db": "db", "--amplitudes": "amplitude", "--gains": "linear"}


def inspect_output(path: Path) -> str:
    """What `torchpct inspect` prints for a file."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        torchpct(["inspect", str(path)])
    return printed.getvalue()


def is_right(case: Case, command: str) -> bool:
    """Whether a `solve` command reads the right array, in the right units and with the right axes."""
    words = shlex.split(command)
    flags = dict(zip(words, [*words[1:], ""], strict=True))
    table = case.path.suffix == ".csv"
    units = next((name for flag, name in UNIT_FLAGS.items() if flag in flags), "linear" if table else "")
    axes = tuple(flags.get("--axes", "user,tx" if table else "").split(","))
    return (flags.get("--key", case.key), units, axes) == (case.key, case.units, case.axes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=100_000, help="of the first file")
    parser.add_argument("--misses", action="store_true", help="show each output that is confident and wrong")
    args = parser.parse_args()
    groups, longest = defaultdict(list), 0
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(args.seed, args.seed + args.files):
            case = write_case(Path(folder), seed)
            printed = inspect_output(case.path)
            case.path.unlink()
            longest = max(longest, printed.count("\n"))
            right = [is_right(case, command) for command in re.findall(r"torchpct solve .*", printed)]
            stated = re.search(r"^(Sure|Likely|Cannot tell)", printed, re.MULTILINE)
            confidence = stated[0] if stated else "no command"
            for group in (("all", ""), ("confidence", confidence), *case.about.items()):
                groups[group].append((any(right[:1]), any(right), len(right)))
            if args.misses and confidence in ("Sure", "Likely") and not right[0]:
                print(case, printed, sep="\n")
    print(f"{'':24} files  first is right  any is right  commands a file")
    for (heading, name), results in sorted(groups.items()):
        first, offered, commands = map(sum, zip(*results, strict=True))
        print(
            f"{heading:10} {name:13} {len(results):5} {first:15} {offered:13} {commands / len(results):16.1f}"
        )
    print(f"The longest output has {longest} lines.")


if __name__ == "__main__":
    main()
