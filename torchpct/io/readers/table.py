"""A matrix of gains as text, the way people and spreadsheets write it: one row a user, one column a tx."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from torchpct.errors import InputError
from torchpct.io.arrays import UNNAMED, Entries, Labels, first_few, in_memory, warn
from torchpct.io.limits import TEXT_BYTES, check_bytes

_NUMBER = re.compile(r"(?i)[+-]?((\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?|inf|infinity)")
# Meant as a value, whether or not it can be read as one: 0.5, (80), 1+2j, -80 dB, NaN, #DIV/0!, but no date
_VALUE = re.compile(
    r"(?i)(?!\d+[-./]\d+[-./]\d+$)(?=[^a-z]*\d)[\d\s.,;|()%eij+-]+(db)?"
    r"|[+-]?inf(inity)?|nan|n/?a|null|#[\w/]+[!?]|#n/a|-+|\?"
)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_LABELS = re.compile(r"(?i)(user|ue|rx|link|row)?[ _]?(id|index|no\.?)?|#|.*[/\\].*|unnamed: 0")
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|mean|average):?")


@dataclass(frozen=True)
class _Row:
    """The cells of one row, and its line number for messages."""

    line: int
    cells: list[str]

    def within(self, columns: range) -> list[str]:
        return self.cells[columns.start : columns.stop]


@dataclass
class _Table:
    """The matrix is the `columns` of `body`, and `headings` are the rows above it that are as wide."""

    path: Path
    headings: list[_Row]
    body: list[_Row]
    columns: range


def entries(path: Path) -> Entries:
    """The file's one matrix, with the labels around it."""
    check_bytes(path, path.stat().st_size, TEXT_BYTES, "Save it as .npy.")
    text = unicodedata.normalize("NFKC", _decode(path.read_bytes())).replace("\N{MINUS SIGN}", "-")
    separator = _choose_separator(text)
    rows = _split_rows(text, separator)
    table = _find_matrix(path, [row for row in rows if not _is_comment(row.cells[0])])
    _drop_numbering(table)
    gains = _parse_gains(table)
    _check_labels(table)
    _check_thousands_marks(table, separator)
    row_labels = tuple(" ".join(row.cells[: table.columns.start]).strip() for row in table.body)
    words = " ".join(re.findall(r"[^\W\d_]{2,}", text))
    yield UNNAMED, in_memory(path, gains, table=Labels(_headings(table, rows, separator), row_labels, words))


def _decode(data: bytes) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or a legacy code page."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if data.count(0) > len(data) / 4:  # UTF-16 without a mark: every other byte of a digit is zero
        return data.decode("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be")
    # Numbers read the same in every code page, and the words are only labels.
    return data.decode("utf-8-sig", errors="replace")


def _split_rows(text: str, separator: str) -> list[_Row]:
    """The rows that are not blank."""
    lines = re.split(r"\r\n|\r|\n", text.rstrip("\x1a"))
    spaced = (" ".join(line.split()) for line in lines) if separator == " " else lines
    reader = csv.reader(spaced, delimiter=separator, skipinitialspace=True)
    rows = (_Row(reader.line_num, [cell.strip().lstrip("'") for cell in cells]) for cells in reader)
    return [row for row in rows if any(row.cells)]


def _choose_separator(text: str) -> str:
    """The separator that splits the text into the most numbers."""

    def score(separator: str) -> int:
        total = 0
        for row in _split_rows(text, separator):
            numbers = _count(_NUMBER, row.cells)
            # Spaces also part the words of a heading such as "BS 1".
            if not _is_comment(row.cells[0]) and (separator != " " or 2 * numbers > len(row.cells)):
                # Commas split 0,5;0,25 into numbers too, but leave a broken one between them.
                total += numbers - 2 * sum(bool(re.search(r"\d[;|\s]+[\d+-]", cell)) for cell in row.cells)
        return total

    return max([separator for separator in ",;\t|" if separator in text] + [" "], key=score)


def _is_comment(first: str) -> bool:
    """Whether a row with this first cell is a comment. A lone # and a value such as #N/A are not."""
    return first.startswith(("#", "%")) and first != "#" and not _VALUE.fullmatch(first)


def _count(pattern: re.Pattern[str], cells: list[str]) -> int:
    """How many of the cells match the pattern in full."""
    return sum(bool(pattern.fullmatch(cell)) for cell in cells)


def _find_matrix(path: Path, rows: list[_Row]) -> _Table:
    """Find the matrix among titles, labels and notes. A row that is half values counts, so none is lost."""
    spans: Counter[range] = Counter()
    for row in rows:
        if found := [column for column, cell in enumerate(row.cells) if _VALUE.fullmatch(cell)]:
            spans[range(found[0], found[-1] + 1)] += len(found)
    columns = spans.most_common(1)[0][0] if spans else range(1)
    found = [at for at, row in enumerate(rows) if 2 * _count(_VALUE, row.within(columns)) >= len(columns)]
    # A spreadsheet's (88.2) and 88.2- are real numbers, and are refused later with their line.
    if not any(_NUMBER.fullmatch(cell.strip("()-")) for index in found for cell in rows[index].cells):
        raise InputError(
            f"{path} holds no rows of real numbers. A table must hold power gains, one row a user and one "
            "column a transmitter. Save complex channels as .npz or .mat."
        )
    above, body, below = rows[: found[0]], rows[found[0] : found[-1] + 1], rows[found[-1] + 1 :]
    for row in above + below:
        cells = [cell for cell in row.cells[columns.start :] if cell]
        if cells and _count(_VALUE, cells) == len(cells):
            raise _bad_line(path, row, f"has {len(cells)} of {len(columns)} gains", "Complete or delete it")
    return _Table(path, [row for row in above if any(row.cells[columns.stop - 1 :])], body, columns)


def _drop_numbering(table: _Table) -> None:
    """Set aside a first row or column that numbers the transmitters or users."""
    top = table.body[0].within(table.columns)
    corner = bool(top) and not _VALUE.fullmatch(top[0])
    labelled = corner or bool(_count(_LABELS, table.body[0].cells[: table.columns.start]))
    if len(table.body) > 1 and _is_numbering(table.path, "row", top[corner:], labelled):
        table.headings.append(table.body.pop(0))
    first = table.columns[:1]
    side = ["".join(row.within(first)) for row in table.body]
    labelled = any(_LABELS.fullmatch(row.cells[first.start]) for row in table.headings)
    whole = all(re.fullmatch(r"\d+([.,]0*)?", cell) for cell in side)
    if len(table.columns) > 1 and ((labelled and whole) or _is_numbering(table.path, "column", side, False)):
        table.columns = table.columns[1:]


def _is_numbering(path: Path, what: str, cells: list[str], labelled: bool) -> bool:
    """Whether cells are a numbering: they count up from 0 or 1, and are `labelled` or at least three.

    Two or more such cells with no label get a warning of the reading taken.
    """
    if not any(cells == [str(first + step) for step in range(len(cells))] for first in (0, 1)):
        return False
    if not labelled and len(cells) > 1:
        reading = "as numbering, not gains" if len(cells) > 2 else "as gains, not numbering"
        warn(
            f"The first {what} of {path} ({first_few(cells)}) is read {reading}. "
            "Write gains with a decimal point, or label the numbering, to say which it is."
        )
    return labelled or len(cells) > 2


def _check_labels(table: _Table) -> None:
    """Refuse a row of totals, and a transmitter without gains."""
    path, columns = table.path, table.columns
    remedy = "Keep only the matrix, one row a user and one column a transmitter"
    for heading in table.headings:
        names = heading.within(columns)
        for column, name in enumerate(heading.cells):
            numbered = all(re.search(r"\d$", cell) for cell in (name, *names))
            if numbered and not any("".join(row.cells[column : column + 1]) for row in table.body):
                raise _bad_line(path, heading, f"names a column {name!r} with no gains", "Fill or delete it")
    for row in table.body:
        if _count(_TOTAL, row.cells[: columns.start]):
            raise _bad_line(path, row, "is a total, not a user", remedy)


def _check_thousands_marks(table: _Table, separator: str) -> None:
    """Refuse 1,250 among whole numbers, unless the separator shows that the mark is a decimal one."""
    cells = [(row, cell) for row in table.body for cell in row.within(table.columns) if cell != "0"]
    marked = [(row, cell) for row, cell in cells if not re.fullmatch(r"\d{1,3}", cell)]
    if 0 < len(marked) < len(cells) and all(_THOUSANDS.fullmatch(cell) for _, cell in marked):
        row, cell = marked[0]
        if (cell[-4], separator) not in ((".", ","), (".", " "), (",", ";")):
            whole = cell[:-4] + cell[-3:]
            found = f"has {cell}, whose mark may set off thousands or decimals"
            raise _bad_line(table.path, row, found, f"Write {whole}, or {cell}0 for the fraction")


def _headings(table: _Table, rows: list[_Row], separator: str) -> tuple[str, ...]:
    """The heading of each column, from the row above the matrix that names the most of them.

    That may be a comment, as numpy.savetxt writes it, or lack a cell over the row labels, as R does.
    The result is empty if no row names enough of them.
    """
    columns, best = table.columns, [""]
    for row in (row for row in rows if row.line < table.body[0].line):
        cells = [row.cells[0].lstrip("#% "), *row.cells[1:]]
        if separator == " ":
            cells = re.findall(r"\S+(?: \d+\b)?(?: [(\[]\S+)?", " ".join(cells))
        if len(cells) == len(columns):
            cells = [""] * columns.start + cells
        names = cells[columns.start : columns.stop]
        # Words that only happen to be as many as the columns are no headings.
        prose = separator == " " or _is_comment(row.cells[0])
        if prose and not (len(cells) == columns.stop and any(re.search(r"[^\W\d][ _]?\d", n) for n in names)):
            continue
        named = len(set(names) - {""})
        needed = max(len(set(best) - {""}), len(names) / 2, min(2, len(names)))
        if len(names) == len(columns) and named >= needed:
            best = names
    return tuple(best) if any(best) else ()


def _parse_gains(table: _Table) -> list[list[float]]:
    """The matrix as numbers. A cell that is no number, an uneven row and mixed decimal marks are refused."""
    path, columns = table.path, table.columns
    marks: dict[str, str] = {}
    matrix = []
    for row in table.body:
        cells = row.within(columns)
        for column, cell in enumerate(cells, columns.start + 1):
            if not _NUMBER.fullmatch(cell):
                found = f"has {repr(cell[:40]) if cell else 'nothing'} in column {column}"
                raise _bad_line(path, row, found, "Write a plain real number: 0 for no link, or -inf in dB")
            marks.update({mark: cell for mark in ".," if mark in cell})
        if (length := len(cells) + _count(_VALUE, row.cells[columns.stop :])) != len(columns):
            found = f"has {length} values where other lines have {len(columns)}"
            raise _bad_line(path, row, found, "Give every user a gain from every transmitter")
        if len(marks) > 1:
            found = f"mixes decimal marks ({marks['.']} and {marks[',']})"
            raise _bad_line(path, row, found, "Use one of them, and no thousands separator")
        matrix.append([float(cell.replace(",", ".")) for cell in cells])
    return matrix


def _bad_line(path: Path, row: _Row, found: str, remedy: str) -> InputError:
    return InputError(f"Line {row.line} of {path} {found}. {remedy}.")
