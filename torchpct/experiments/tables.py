"""The table of a comparison: its rows as plain data, and their layout for the terminal and as CSV."""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from rich import box
from rich.console import Group
from rich.table import Table

from torchpct.experiments.comparison import Comparison
from torchpct.experiments.entries import NON_ROBUST_SUFFIX
from torchpct.experiments.statistics import MeanWithInterval

Row = dict[str, Any]

# Where a spreadsheet could start a formula. Some split cells at semicolons or tabs, whatever the file meant.
_FORMULA = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[\s\"]*[=+\-@＝＋－＠])")
_MISSING, _NONE_MISSED = MeanWithInterval(math.nan), MeanWithInterval(0.0, 0.0)


def table_rows(comparison: Comparison, error_columns: bool = False) -> list[Row]:
    """One row for each entry, all with the same keys, which docs/compare.md explains.

    The columns on estimation error are there if the channels are estimates, or if `error_columns` is set.
    A value that does not apply is NaN, as `share_of_best` is where a utility is negative.
    """
    best, rows = comparison.best.utility, []
    error_columns |= comparison.truth is not None
    for label, scores in comparison.scores.items():
        # A share of a utility that can be negative means nothing.
        positive = min(scores.utility.min(), best.min()) >= 0
        means = {
            "utility": MeanWithInterval.of(scores.utility),
            "share_of_best": MeanWithInterval.of_ratio(scores.utility, best) if positive else _MISSING,
            "gap_to_best": MeanWithInterval.of_difference(best, scores.utility),
        }
        if error_columns:
            non_robust = comparison.scores.get(label + NON_ROBUST_SUFFIX)
            baseline = non_robust.utility if non_robust else np.full_like(scores.utility, math.nan)
            means["gain_over_naive"] = MeanWithInterval.of_difference(scores.utility, baseline)
        if scores.second is not None:
            means["then"] = MeanWithInterval.of(scores.second)
        row = {"method": label} | _with_margins(means)
        row |= {
            "rate_5th_percentile": float(np.percentile(scores.rates, 5)),
            "rate_mean": float(scores.rates.mean()),
            "iterations": float(scores.iterations.mean()),
            "ms_per_sample": 1e3 * scores.seconds,
            "failed": scores.failed,
            "samples": comparison.samples,
        }
        if error_columns:
            promised = MeanWithInterval.of(scores.utility if scores.promised is None else scores.promised)
            missed = _NONE_MISSED if scores.missed is None else MeanWithInterval.of(scores.missed)
            row |= _with_margins({"promised_utility": promised, "missed_share": missed})
            row["true_channel_drawn"] = int(comparison.truth == "drawn")
        rows.append(row)
    return rows


def _with_margins(means: Mapping[str, MeanWithInterval]) -> Row:
    """The columns NAME and NAME_ci95 for each mean."""
    return {name + end: x for name, mean in means.items() for end, x in zip(("", "_ci95"), mean, strict=True)}


def terminal_table(comparison: Comparison, heading: str = "", notes: Sequence[str] = ()) -> Group:
    """The main columns of `table_rows`, with `notes` and any failures below.

    For estimated channels, a second table sets what each row promised beside what it achieved.
    """
    rows, (factor, unit) = table_rows(comparison), comparison.rate_unit

    def largest(key: str) -> float:
        return max((abs(row[key]) for row in rows if math.isfinite(row[key])), default=1)

    def means(key: str, scale: float, factor: float = 1, margins: bool = True) -> list[str]:
        pairs = [(row[key], row[f"{key}_ci95"] if margins else math.nan) for row in rows]
        return [MeanWithInterval(factor * mean, factor * margin).text(scale) for mean, margin in pairs]

    scale, rate_scale = largest("utility"), factor * largest("rate_mean")
    columns = {"true utility" if comparison.truth else "utility": means("utility", scale)}
    if all(math.isfinite(row["share_of_best"]) for row in rows):
        columns["% of best"] = means("share_of_best", 99, 100)
    else:
        columns["gap to best"] = means("gap_to_best", scale)
    if comparison.then is not None:
        columns["then"] = means("then", largest("then"), margins=False)
    columns |= {
        f"5th pct\n{unit}": means("rate_5th_percentile", rate_scale, factor, margins=False),
        f"mean\n{unit}": means("rate_mean", rate_scale, factor, margins=False),
        "steps": [f"{row['iterations']:.1f}" for row in rows],
        "ms a\nsample": [f"{row['ms_per_sample']:.2f}" for row in rows],
    }
    tables = [_table(heading + comparison.title + comparison.scored_on, comparison, columns)]
    if comparison.truth:
        columns = {
            "promised\nutility": means("promised_utility", scale),
            "% of promised\nrates missed": means("missed_share", 100, 100),
        }
        if any(math.isfinite(row["gain_over_naive"]) for row in rows):
            columns["true gain over\nthe naive row"] = means("gain_over_naive", scale)
        tables.append(_table("What the estimates promised", comparison, columns))

    lines = ["± is a 95% confidence interval of the mean."] * (comparison.samples > 1) + list(notes)
    for label, scores in comparison.scores.items():
        failures = [(status, count) for status, count in scores.statuses.items() if status.failed]
        lines += [f"{label}: {count} {status}. {status.remedy}" for status, count in failures]
    return Group(*tables, *lines)


def _table(title: str, comparison: Comparison, columns: Mapping[str, Sequence[str]]) -> Table:
    """A table of the rows' labels and these columns of numbers, with a dash in place of NaN."""
    table = Table(title=title, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    table.add_column("method", overflow="fold")
    for name in columns:
        table.add_column(name, justify="right", no_wrap=True)
    for label, *cells in zip(comparison.scores, *columns.values(), strict=True):
        table.add_row(label, *(cell.replace("nan", "-") for cell in cells))
    return table


def to_csv(rows: Sequence[Row]) -> bytes:
    """Rows with the same keys as UTF-8. Text that a spreadsheet would run gets an apostrophe before it."""
    writer = csv.DictWriter(text := io.StringIO(), list(rows[0]))
    writer.writeheader()
    for row in rows:
        writer.writerow({key: _FORMULA.sub("'", v) if isinstance(v, str) else v for key, v in row.items()})
    return text.getvalue().encode(errors="replace")
