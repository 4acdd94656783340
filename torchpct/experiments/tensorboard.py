"""A comparison or a sweep as TensorBoard runs: one for each entry, with the same tags, so that they overlay.

TensorBoard has only whole steps on a linear axis, and opens with its first two groups of tags in view.
"""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from torchpct.experiments.comparison import Comparison
from torchpct.experiments.scores import Scores
from torchpct.experiments.sweeps import Sweep, text
from torchpct.experiments.tables import summarise

_SUFFIX = ".compare"
_METRICS = ("utility", "utility_ci95", "share_of_best", "rate_5th_percentile", "ms_per_sample")
_SWEPT = {
    **dict.fromkeys(("utility", "share_of_best", "then"), "sweep"),
    **dict.fromkeys(("rate_5th_percentile", "rate_mean", "ms_per_sample"), "sweep_details"),
}
_FIRST_STEPS = 20


class Run(NamedTuple):
    curves: Mapping[str, Mapping[int, float]]
    settings: dict[str, Any] | None = None
    metrics: dict[str, float] | None = None


def comparison_runs(comparison: Comparison) -> dict[str, Run]:
    """Each entry's curves and final scores, by its label."""
    factor, unit = comparison.rate_unit
    results = comparison.results.values()
    window = min(_FIRST_STEPS, max(1, *(len(result.history) - 1 for result in results)))
    latest = max((result.elapsed[-1] for result in results if result.elapsed[-1] > 0), default=0)
    designed = "_on_estimate" if comparison.csi_error else ""
    runs = {}
    for result, row in zip(results, summarise(comparison), strict=True):
        # Within the window a method that has stopped holds its value, so that a closed form is a line.
        held = np.pad(result.history, (0, max(0, window + 1 - len(result.history))), "edge")
        timed = np.isfinite(result.elapsed)
        microseconds = np.rint(1e6 * result.elapsed[timed]).astype(int)
        percentiles = factor * np.percentile(result.rates, range(100))
        curves = {
            f"convergence{designed}/utility_by_first_steps": dict(enumerate(held[: window + 1])),
            f"convergence{designed}/utility_by_100_log10_µs": _by_log_time(result, latest),
            f"cell_edge/{unit.replace('/', '_')}_by_percentile": dict(enumerate(percentiles[:21])),
            f"curves{designed}/utility_by_step": dict(enumerate(result.history)),
            f"curves{designed}/utility_by_µs": dict(zip(microseconds, result.history[timed], strict=True)),
            f"curves/{unit.replace('/', '_')}_by_percentile": dict(enumerate(percentiles)),
        }
        settings = {"method": row["method"], "objective": str(comparison.utility), "samples": row["samples"]}
        runs[row["method"]] = Run(curves, settings, {f"final/{key}": row[key] for key in _METRICS})
    return runs


def sweep_runs(sweep: Sweep) -> dict[str, Run]:
    """Each entry's curves, whose steps are the sweep's values."""
    runs = {}
    for label, columns in sweep.curves().items():
        axis, steps = _whole_steps(sweep, columns[sweep.parameter].tolist())
        tags = {key: f"{group}/{key}_by_{axis}" for key, group in _SWEPT.items() if key in columns}
        curves = {tag: dict(zip(steps, columns[key], strict=True)) for key, tag in tags.items()}
        runs[label] = Run(curves)
    return runs


def _by_log_time(result: Scores, latest: float) -> dict[int, float]:
    """The utility in hand at 100 log₁₀(µs), up to `latest` seconds. Steps so fine are hardly smoothed."""
    if not result.elapsed[-1] > 0:
        return {}
    reached = np.ceil(100 * np.log10(np.maximum(1e6 * result.elapsed, 1))).astype(int)
    steps = np.arange(reached[0], max(reached[-1], np.ceil(100 * np.log10(1e6 * latest))) + 11, dtype=int)
    return dict(zip(steps, result.history[np.searchsorted(reached, steps, "right") - 1], strict=True))


def _whole_steps(sweep: Sweep, values: Sequence[Any]) -> tuple[str, Sequence[int]]:
    """The name of the axis and its steps: the values times a power of ten, or else their positions."""
    if sweep.numeric:
        exact = [Decimal(text(value)).normalize() for value in values]
        digits = max(0, *(-int(value.as_tuple().exponent) for value in exact))
        steps = [int(value.scaleb(digits)) for value in exact]
        if max(map(abs, steps)) < 2**53:
            return sweep.parameter + f"_times_1e{digits}" * bool(digits), steps
    return f"{sweep.parameter}_from_0_({','.join(map(text, values))})", range(len(values))


def write(folder: Path, runs: Mapping[str, Run], figures: Mapping[str, Figure]) -> None:
    """Write the runs and figures, in place of those of an earlier comparison or sweep in `folder`."""
    for stale in list(folder.glob(f"*/events.out.tfevents.*{_SUFFIX}")):
        stale.unlink()
        with suppress(OSError):
            stale.parent.rmdir()
    taken = {"plots"}
    for label, run in runs.items():
        name = re.sub(r"[^\w.-]+", "_", label).strip("_.")[-200:] or "run"
        while name.casefold() in taken:
            name += "_"
        taken.add(name.casefold())
        with SummaryWriter(str(folder / name), filename_suffix=_SUFFIX) as writer:
            for tag, curve in run.curves.items():
                for step, value in curve.items():
                    if not np.isnan(value):
                        writer.add_scalar(tag, value, step)
            if run.settings and run.metrics:
                _add_hparams(writer, run.settings, run.metrics)
    with SummaryWriter(str(folder / "plots"), filename_suffix=_SUFFIX) as writer:
        for name, figure in figures.items():
            writer.add_figure(f"plots/{name}", figure, close=False)


def _add_hparams(writer: SummaryWriter, settings: dict, metrics: dict[str, float]) -> None:
    """`SummaryWriter.add_hparams`, without the second event file that it opens under another name."""
    assert writer.file_writer is not None
    for summary in hparams(settings, metrics):
        writer.file_writer.add_summary(summary)
    for tag, value in metrics.items():
        writer.add_scalar(tag, value, 0)
