"""How often the first command of `torchpct inspect` is right, on generated files, and how well it knows.

Right means the array, its units and every axis, up to an exchange of two alike axes of equal length. Seeds
below 20,000 were used to develop the ranking, so measure on others.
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


def inspected(path: Path) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        torchpct(["inspect", str(path)])
    return printed.getvalue()


def is_right(case: Case, printed: str) -> bool:
    if not (command := re.search(r"torchpct solve .*", printed)):
        return False
    words = shlex.split(command[0], comments=True)
    flags = dict(zip(words, [*words[1:], ""], strict=True))
    table = case.path.suffix == ".csv"
    units = "loss" if "--loss-db" in flags else "db" if "--db" in flags else ""
    units = units or "linear" * (table or "--gains" in flags)
    axes = flags.get("--axes", "user,tx" * table).split(",")

    def marked(names: list[str] | tuple[str, ...]) -> list[object]:
        return [
            (dict(zip(case.axes, case.shape, strict=True))[name], case.traits.get(name)) for name in names
        ]

    same_array = flags.get("--key", case.key) == case.key and units == case.units
    return same_array and sorted(axes) == sorted(case.axes) and marked(axes) == marked(case.axes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=500)
    parser.add_argument("--seed", type=int, default=20_000, help="of the first file")
    parser.add_argument("--misses", action="store_true", help="show what was printed for each miss")
    args = parser.parse_args()
    groups, longest = defaultdict(list), 0
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(args.seed, args.seed + args.files):
            case = write_case(Path(folder), seed)
            printed = inspected(case.path)
            case.path.unlink()
            right, longest = is_right(case, printed), max(longest, printed.count("\n"))
            verdict = re.search(r"^(Sure|Likely|Cannot tell)", printed, re.MULTILINE)
            for group in (("all", ""), ("verdict", verdict[0] if verdict else "none"), *case.about.items()):
                groups[group].append(right)
            if args.misses and not right:
                print(case, printed, sep="\n")
    for (heading, name), results in sorted(groups.items()):
        print(
            f"{heading:10} {name:12} {sum(results):4} of {len(results):4}  {sum(results) / len(results):.1%}"
        )
    print(f"The longest output has {longest} lines.")


if __name__ == "__main__":
    main()
