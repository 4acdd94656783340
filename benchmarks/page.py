"""The tables of docs/performance.md, each of which follows a comment that names it."""

import re
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"


def _find(text: str, table: str) -> re.Match[str]:
    """The table's rows, below its heading."""
    found = re.search(rf"<!-- {table} -->\n\n(?:\|.*\n){{2}}((?:\|.*\n)*)", text)
    if found is None:
        raise SystemExit(f"{PAGE} has no table after <!-- {table} -->.")
    return found


def rows(table: str) -> list[list[str]]:
    lines = _find(PAGE.read_text(), table)[1].splitlines()
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


def show(*cells: str) -> None:
    print(_line(cells), end="", flush=True)


def write(table: str, *cells: str) -> None:
    """Print a row, and put it in the place of the row with the same first cell, or last."""
    show(*cells)
    text, updated = PAGE.read_text(), {row[0]: tuple(row) for row in rows(table)} | {cells[0]: cells}
    begin, end = _find(text, table).span(1)
    PAGE.write_text(text[:begin] + "".join(map(_line, updated.values())) + text[end:])


def _line(cells: tuple[str, ...]) -> str:
    return f"| {' | '.join(cells)} |\n"
