"""The table of a comparison: its rows as plain data, and as CSV."""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchpct.experiments.comparison import Comparison
from torchpct.experiments.entries import NON_ROBUST_SUFFIX
from torchpct.experiments.statistics import MeanWithInterval

Row = dict[str, Any]

COUNTS = {"iterations": "steps", "exchanged": "numbers\nsent"}
"""The attributes of `Scores` that count a cost of each sample, with their headings.

Each has a column of means if any row has it.
"""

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
    counts = [name for name in COUNTS if any(scores.arrays([name]) for scores in comparison.scores.values())]
    for label, scores in comparison.scores.items():
        means = {
            "utility": MeanWithInterval.of(scores.utility),
            "share_of_best": _share(scores.utility, best),
            "gap_to_best": MeanWithInterval.of_difference(best, scores.utility),
        }
        if comparison.reference is not None:
            reference = comparison.scores[comparison.reference].utility
            means["gain_over_reference"] = MeanWithInterval.of_difference(scores.utility, reference)
            means["share_of_reference"] = _share(scores.utility, reference)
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
            **{name: float(np.mean(scores.arrays([name]).get(name, math.nan))) for name in counts},
            "ms_per_sample": 1e3 * scores.seconds,
            "failed": scores.failed,
            "samples": comparison.samples,
        }
        if error_columns:
            promised = MeanWithInterval.of(scores.utility if scores.promised is None else scores.promised)
            missed = _NONE_MISSED if scores.missed is None else MeanWithInterval.of(scores.missed)
            row |= _with_margins({"promised_utility": promised, "missed_share": missed})
            row["true_channel_drawn"] = int(comparison.truth == "drawn")
        if comparison.reference is not None:
            row["is_reference"] = int(label == comparison.reference)
        if comparison.pools:
            row |= _seed_spread([comparison.runs[run].utility.mean() for run in comparison.members[label]])
        rows.append(row)
    return rows


def _share(utility: np.ndarray, other: np.ndarray) -> MeanWithInterval:
    """The ratio of two means [sample], or NaN if either utility is ever negative, or the other is all 0."""
    meaningful = min(utility.min(), other.min()) >= 0 and other.any()
    return MeanWithInterval.of_ratio(utility, other) if meaningful else _MISSING


def _seed_spread(means: Sequence[float]) -> Row:
    """The number of seeds, and for several the sample deviation and the range of their mean utilities."""
    values = np.array(means if len(means) > 1 else [math.nan] * 2)
    with np.errstate(invalid="ignore"):
        spread = values.std(ddof=1), values.min(), values.max()
    named = zip(("std", "min", "max"), spread, strict=True)
    return {"seeds": len(means)} | {f"utility_seed_{name}": float(value) for name, value in named}


def _with_margins(means: Mapping[str, MeanWithInterval]) -> Row:
    """The columns NAME and NAME_ci95 for each mean."""
    return {name + end: x for name, mean in means.items() for end, x in zip(("", "_ci95"), mean, strict=True)}


def to_csv(rows: Sequence[Row]) -> bytes:
    """Rows with the same keys as UTF-8. Text that a spreadsheet would run gets an apostrophe before it."""
    writer = csv.DictWriter(text := io.StringIO(), list(rows[0]))
    writer.writeheader()
    for row in rows:
        writer.writerow({key: _FORMULA.sub("'", v) if isinstance(v, str) else v for key, v in row.items()})
    return text.getvalue().encode(errors="replace")
