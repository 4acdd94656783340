"""The tables of a comparison or a sweep as text, and their layout for a terminal and for a notebook."""

import html
import math
from collections.abc import Sequence
from typing import NamedTuple

from rich import box
from rich.console import Group
from rich.table import Table

from torchpct.experiments.comparison import Comparison
from torchpct.experiments.labels import parameter_words, with_unit
from torchpct.experiments.statistics import MeanWithInterval
from torchpct.experiments.sweeps import Sweep, value_text
from torchpct.experiments.tables import COUNTS, Row, table_rows

INTERVAL_NOTE = "± is a 95% confidence interval of the mean"
_VALUES_IN_A_TABLE = 3  # of a sweep, which is as many as fit in a paper's column


class TextTable(NamedTuple):
    """A table of text, in no particular markup.

    Attributes:
        title: what it shows.
        columns: the cells of each column, by its heading. The first column names the rows, and the others
            hold numbers. A heading may have several lines.
    """

    title: str
    columns: dict[str, list[str]]

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*self.columns.values(), strict=True))


def _largest(rows: Sequence[Row], key: str) -> float:
    """The largest finite magnitude in a column, which sets its number of decimals."""
    return max((abs(row[key]) for row in rows if math.isfinite(row[key])), default=1)


def _cells(rows: Sequence[Row], key: str, scale: float, factor: float = 1, margins: bool = True) -> list[str]:
    """A column times `factor`, with its intervals if it has any, and with a dash in place of NaN."""
    pairs = [(row[key], row.get(f"{key}_ci95", math.nan) if margins else math.nan) for row in rows]
    texts = (MeanWithInterval(factor * mean, factor * margin).text(scale) for mean, margin in pairs)
    return [text.replace("nan", "-") for text in texts]


def _gain_cells(rows: Sequence[Row]) -> list[str]:
    """The gains over the reference, with up to two more decimals than the utility, as intervals need."""
    scale, margins = _largest(rows, "utility"), [row["gain_over_reference_ci95"] for row in rows]
    finest = min((1000 * margin for margin in margins if margin > 0), default=scale)
    return _cells(rows, "gain_over_reference", max(scale / 100, min(scale, finest)))


def _capitalised(text: str) -> str:
    return text[0].upper() + text[1:]


def _all_finite(rows: Sequence[Row], key: str) -> bool:
    return all(math.isfinite(row[key]) for row in rows)


def comparison_tables(comparison: Comparison, heading: str = "", for_paper: bool = False) -> list[TextTable]:
    """The main columns of `table_rows`, in tables that are each narrow enough for a terminal.

    Further tables hold the paired comparison with a reference, the spread over seeds, and what estimated
    channels promised. `for_paper` names the utility in words, and leaves out the steps to fit a column.
    """
    rows, (factor, rate_unit) = table_rows(comparison), comparison.rate_unit
    scale, rate_scale = _largest(rows, "utility"), factor * _largest(rows, "rate_mean")
    methods = {"method": list(comparison.scores)}

    def in_unit(words: str) -> str:
        return with_unit(words, comparison.utility.unit, "\n")

    columns = methods | {
        in_unit("true utility" if comparison.truth else "utility"): _cells(rows, "utility", scale)
    }
    if _all_finite(rows, "share_of_best"):
        columns["% of best"] = _cells(rows, "share_of_best", 99, 100)
    else:
        columns[in_unit("gap to best")] = _cells(rows, "gap_to_best", scale)
    if (then := comparison.then) is not None:
        columns[with_unit("then", then.unit, "\n")] = _cells(
            rows, "then", _largest(rows, "then"), margins=False
        )
    columns[f"5th pct\nrate\n({rate_unit})"] = _cells(rows, "rate_5th_percentile", rate_scale, factor)
    columns[f"mean\nrate\n({rate_unit})"] = _cells(rows, "rate_mean", rate_scale, factor)
    for key, words in COUNTS.items():
        if key in rows[0] and not (for_paper and key == "iterations"):
            columns[words] = _cells(rows, key, max(100, _largest(rows, key)))
    columns["time per\nsample\n(ms)"] = _cells(rows, "ms_per_sample", 10)
    title = comparison.title + comparison.scored_on
    if for_paper and (words := comparison.utility.words) != "utility":
        title = f"{_capitalised(words)}: {title}"
    tables = [TextTable(heading + title, columns)]

    if comparison.reference is not None:
        columns = methods | {in_unit("gain"): _gain_cells(rows)}
        if any(math.isfinite(row["share_of_reference"]) for row in rows):
            columns["% of reference"] = _cells(rows, "share_of_reference", 99, 100)
        tables.append(TextTable(f"Paired with {comparison.reference}", columns))
    if pooled := [row for row in rows if row.get("seeds", 1) > 1]:
        columns = {"method": [row["method"] for row in pooled]}
        for words, key in (("deviation", "std"), ("worst", "min"), ("best", "max")):
            columns[in_unit(words)] = _cells(pooled, f"utility_seed_{key}", scale)
        tables.append(TextTable("The spread of the mean utility over seeds", columns))
    if comparison.truth:
        columns = methods | {
            in_unit("promised\nutility"): _cells(rows, "promised_utility", scale),
            "% of promised\nrates missed": _cells(rows, "missed_share", 100, 100),
        }
        if any(math.isfinite(row["gain_over_naive"]) for row in rows):
            columns[in_unit("true gain over\nthe naive row")] = _cells(rows, "gain_over_naive", scale)
        tables.append(TextTable("What the estimates promised", columns))
    return tables


def sweep_tables(sweep: Sweep) -> list[TextTable]:
    """The utility, with a column for each value, and likewise any gain over a reference and seeds' spread.

    A long sweep goes on in further tables, which have no title.
    """
    rows, unit = sweep.rows(), sweep.objective.unit
    (words, value_unit), tables = parameter_words(sweep.parameter), []
    titles = {
        "utility": f"{sweep.objective.label} by {words}, on {sweep.samples_text}",
        "gain_over_reference": with_unit(f"Paired gain over {sweep.reference}", unit),
        "utility_seed_std": with_unit("Standard deviation of the mean utility over seeds", unit),
    }
    for key in filter(rows[0].__contains__, titles):
        shown = [row for row in rows if key != "utility_seed_std" or row["seeds"] > 1]
        methods = {"method": list(dict.fromkeys(row["method"] for row in shown))}
        columns = []
        for value in sweep.points:
            here = [row for row in shown if row[sweep.parameter] == value]
            cells = _gain_cells(here) if "gain" in key else _cells(here, key, _largest(here, "utility"))
            columns.append((f"{value_text(value)} {value_unit}".strip(), cells))
        for first in range(0, len(columns), _VALUES_IN_A_TABLE):
            title = "" if first else _capitalised(titles[key])
            tables.append(TextTable(title, methods | dict(columns[first : first + _VALUES_IN_A_TABLE])))
    return tables


def table_notes(result: Comparison | Sweep, for_paper: bool = False) -> list[str]:
    """What the intervals mean, and each row's failures. Unless `for_paper`, also remedies and pools."""
    points = result.points if isinstance(result, Sweep) else {"": result}
    first, notes = next(iter(points.values())), []
    if first.samples > 1:
        notes.append(f"{INTERVAL_NOTE}{' over samples' * bool(first.pools)}.")
    for row, labels in {} if for_paper else first.members.items():
        if len(labels) > 1:
            notes.append(f"{row} is the mean of {', '.join(labels)}.")
    for value, point in points.items():
        place = f" at {value_text(value)}" if isinstance(result, Sweep) else ""
        for label, scores in point.scores.items():
            for status, count in scores.statuses.items():
                if status.failed:
                    notes.append(f"{label}{place}: {count} {status}." + f" {status.remedy}" * (not for_paper))
    return notes


def to_terminal(tables: Sequence[TextTable], notes: Sequence[str]) -> Group:
    """The tables and the notes below them, for a Rich console that reads no markup."""
    laid_out = []
    for each in tables:
        table = Table(title=each.title, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        first, *others = each.columns
        table.add_column(first, overflow="fold")
        for heading in others:
            table.add_column(heading, justify="right", no_wrap=True)
        for row in each.rows:
            table.add_row(*row)
        laid_out.append(table)
    return Group(*laid_out, *notes)


def to_html(tables: Sequence[TextTable], notes: Sequence[str]) -> str:
    """The tables and the notes below them, with all text escaped."""

    def line(tag: str, cells: Sequence[str]) -> str:
        first, *others = (html.escape(cell).replace("\n", "<br>") for cell in cells)
        numbers = "".join(f'<{tag} style="text-align: right">{cell}</{tag}>' for cell in others)
        return f'<tr><{tag} style="text-align: left">{first}</{tag}>{numbers}</tr>'

    parts = [
        f"<table><caption>{html.escape(each.title)}</caption><thead>{line('th', list(each.columns))}</thead>"
        f"<tbody>{''.join(line('td', row) for row in each.rows)}</tbody></table>"
        for each in tables
    ]
    parts += [f"<p>{html.escape(note)}</p>" for note in notes]
    # These classes keep a notebook from typesetting what is between two dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
