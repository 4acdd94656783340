"""The table of a comparison, for the terminal and as CSV."""

import csv
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from rich import box
from rich.table import Table

from torchpct._support.atomic import atomic_path
from torchpct.experiments.comparison import Comparison
from torchpct.experiments.entries import NAIVE
from torchpct.experiments.statistics import Estimate

# Where a spreadsheet could start a formula. Some split cells at semicolons or tabs, whatever the file meant.
_FORMULA = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[\s\"]*[=+\-@＝＋－＠])")


def summarise(comparison: Comparison) -> list[dict[str, Any]]:
    """One row for each entry, all with the same keys. docs/compare.md explains them."""
    results, best = comparison.results, comparison.best
    estimated = comparison.csi_error or any(label.endswith(NAIVE) for label in results)
    rows = []
    for label, result in results.items():
        missing = Estimate(math.nan, math.nan)
        # A share of a utility that can be negative means nothing.
        positive = min(result.utility.min(), best.utility.min()) >= 0
        estimates = {
            "utility": Estimate.of(result.utility),
            "share_of_best": Estimate.of_ratio(result.utility, best.utility) if positive else missing,
            "gap_to_best": Estimate.of_difference(best.utility, result.utility),
        }
        if estimated:
            twin = results.get(label + NAIVE)
            estimates["gain_over_naive"] = (
                Estimate.of_difference(result.utility, twin.utility) if twin else missing
            )
        if result.second is not None:
            estimates["then"] = Estimate.of(result.second)
        row: dict[str, Any] = {"method": label}
        for name, estimate in estimates.items():
            row |= {name: estimate.mean, f"{name}_ci95": estimate.margin}
        row |= {
            "rate_5th_percentile": float(np.percentile(result.rates, 5)),
            "rate_mean": float(result.rates.mean()),
            "iterations": float(result.iterations.mean()),
            "ms_per_sample": 1e3 * result.seconds,
            "failed": result.failed,
            "samples": comparison.samples,
        }
        rows.append(row)
    return rows


def terminal_table(comparison: Comparison, heading: str = "") -> Table:
    """The main columns of `summarise`, with notes on robust designs and failures below."""
    rows, (factor, unit) = summarise(comparison), comparison.rate_unit
    shares = all(math.isfinite(row["share_of_best"]) for row in rows)
    truth = f", designed with {comparison.csi_error:.3g} error, scored on the true channel"
    table = Table(
        title=heading + comparison.title + (truth if comparison.csi_error else ""),
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        collapse_padding=True,
        caption_justify="left",
        caption_style="none",
    )
    table.add_column("method", overflow="fold")
    against = "% of best" if shares else "gap to best"
    second = ["then"] * (comparison.then is not None)
    for column in ("utility", against, *second, f"5th pct\n{unit}", f"mean\n{unit}", "steps", "ms a\nsample"):
        table.add_column(column, justify="right", no_wrap=True)

    scale = max((abs(row["utility"]) for row in rows if math.isfinite(row["utility"])), default=1)
    rate_scale = factor * max(row["rate_mean"] for row in rows)
    notes = ["± is a 95% confidence interval of the mean."] if comparison.samples > 1 else []
    if second and (others := [label for label in comparison.results if label not in comparison.followers]):
        notes.append(f"Scored by {comparison.then} without maximising it: {', '.join(others)}.")
    second_scale = max(
        (abs(row[name]) for row in rows for name in second if math.isfinite(row[name])), default=1
    )
    for row, result in zip(rows, comparison.results.values(), strict=True):
        share = Estimate(100 * row["share_of_best"], 100 * row["share_of_best_ci95"])
        table.add_row(
            row["method"],
            _estimate(row, "utility").text(scale),
            share.text(99) if shares else _estimate(row, "gap_to_best").text(scale),
            *(Estimate(row[name], math.nan).text(second_scale) for name in second),
            Estimate(factor * row["rate_5th_percentile"], math.nan).text(rate_scale),
            Estimate(factor * row["rate_mean"], math.nan).text(rate_scale),
            f"{row['iterations']:.1f}".replace("nan", "-"),
            f"{row['ms_per_sample']:.2f}".replace("nan", "-"),
        )
        if comparison.csi_error and math.isfinite(row.get("gain_over_naive", math.nan)):
            notes.append(f"{row['method']} gains {_estimate(row, 'gain_over_naive')} over its naive design.")
        for status, count in result.statuses.items():
            if status.failed:
                notes.append(f"{row['method']}: {count} {status}. {status.remedy}")
    table.caption = "\n".join(notes)
    return table


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write rows that share their keys. Text that a spreadsheet would run gets an apostrophe before it."""
    with atomic_path(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        for row in rows:
            writer.writerow(
                {key: _FORMULA.sub("'", v) if isinstance(v, str) else v for key, v in row.items()}
            )


def _estimate(row: Mapping[str, Any], name: str) -> Estimate:
    return Estimate(row[name], row[f"{name}_ci95"])
