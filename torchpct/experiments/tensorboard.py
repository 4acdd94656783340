"""A comparison or a sweep as TensorBoard runs: one for each row, with the same tags, so that they overlay.

TensorBoard has only whole steps on a linear axis, and opens with its first two groups of tags in view, so the
tags and steps are chosen for that. The event files are built in memory: `SummaryWriter` writes from a thread
of its own, where a full disk would end in a traceback.
"""

import io
import re
import time
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
from PIL import Image
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard.summary import hparams

from torchpct.experiments.comparison import Comparison
from torchpct.experiments.scores import Scores
from torchpct.experiments.sweeps import Sweep, value_text
from torchpct.experiments.tables import table_rows

EVENT_FILES = "*/events.out.tfevents.*.compare"
"""The pattern of the files that `event_files` makes, which tells them from a user's own runs."""

_OPTIONAL_METRICS = (
    "gain_over_reference",
    "utility_seed_std",
    "promised_utility",
    "missed_share",
    "true_channel_drawn",
)
_FINAL_METRICS = ("utility", "utility_ci95", "share_of_best", "rate_5th_percentile", "ms_per_sample")
_SWEEP_METRICS = {
    "sweep": ("utility", "share_of_best", "gain_over_reference", "then", "promised_utility", "missed_share"),
    "sweep_details": ("rate_5th_percentile", "rate_mean", "ms_per_sample", "true_channel_drawn"),
}
_FIRST_STEPS = 20

Run = list[tuple[int, Summary]]
"""The summaries of one run, each with its step."""


def comparison_runs(comparison: Comparison) -> dict[str, Run]:
    """Each row's convergence curves, rate percentiles and final scores, by its label."""
    factor, unit = comparison.rate_unit
    all_scores, by_percentile = comparison.scores.values(), f"{unit.replace('/', '_')}_by_percentile"
    window = min(_FIRST_STEPS, max(1, *(len(scores.history) - 1 for scores in all_scores)))
    latest = max((scores.elapsed[-1] for scores in all_scores if scores.elapsed[-1] > 0), default=0)
    suffix, runs = "_on_estimate" if comparison.truth else "", {}
    for scores, row in zip(all_scores, table_rows(comparison), strict=True):
        # Within the window a method that has stopped holds its value, so that a closed form is a line.
        held = np.pad(scores.history, (0, window), "edge")[: window + 1]
        timed = np.isfinite(scores.elapsed)
        microseconds = np.rint(1e6 * scores.elapsed[timed]).astype(int)
        percentiles = factor * np.percentile(scores.rates, range(100))
        final = {f"final/{key}": row[key] for key in _FINAL_METRICS + _OPTIONAL_METRICS if key in row}
        curves = {
            f"convergence{suffix}/utility_by_first_steps": enumerate(held),
            f"convergence{suffix}/utility_by_100_log10_µs": _by_log_time(scores, latest),
            f"cell_edge/{by_percentile}": enumerate(percentiles[:21]),
            f"curves{suffix}/utility_by_step": enumerate(scores.history),
            f"curves{suffix}/utility_by_µs": zip(microseconds, scores.history[timed], strict=True),
            f"curves/{by_percentile}": enumerate(percentiles),
        }
        settings = {"method": row["method"], "objective": comparison.utility.text, "samples": row["samples"]}
        runs[row["method"]] = [
            *_scalars(curves),
            *((0, summary) for summary in hparams(settings, final)),
            *_scalars({tag: [(0, value)] for tag, value in final.items()}),
        ]
    return runs


def sweep_runs(sweep: Sweep) -> dict[str, Run]:
    """Each row's scores as curves whose steps stand for the values of the swept parameter."""
    runs = {}
    for label, columns in sweep.curves().items():
        axis, steps = _whole_steps(sweep, columns[sweep.parameter].tolist())
        curves = {
            f"{group}/{key}_by_{axis}": zip(steps, columns[key], strict=True)
            for group, keys in _SWEEP_METRICS.items()
            for key in keys
            if key in columns
        }
        runs[label] = _scalars(curves)
    return runs


def _scalars(curves: Mapping[str, Iterable[tuple[int, float]]]) -> Run:
    """The summaries of curves of (step, value), by tag. Of several values at one step, the last is kept.

    NaN is left out, but for the final scores, which the HParams table needs from every run.
    """
    return [
        (step, Summary(value=[Summary.Value(tag=tag, simple_value=value)]))
        for tag, curve in curves.items()
        for step, value in dict(curve).items()
        if tag.startswith("final/") or not np.isnan(value)
    ]


def _by_log_time(scores: Scores, latest: float) -> Iterable[tuple[int, float]]:
    """The utility reached by each step 100 log₁₀(time in µs), up to a little after `latest` seconds.

    Steps as fine as these are hardly delayed by TensorBoard's smoothing.
    """
    if not scores.elapsed[-1] > 0:
        return []
    reached = np.ceil(100 * np.log10(np.maximum(1e6 * scores.elapsed, 1))).astype(int)
    steps = np.arange(reached[0], max(reached[-1], np.ceil(100 * np.log10(1e6 * latest))) + 11, dtype=int)
    return zip(steps, scores.history[np.searchsorted(reached, steps, "right") - 1], strict=True)


def _whole_steps(sweep: Sweep, values: Sequence[Any]) -> tuple[str, Sequence[int]]:
    """The name of the axis and its steps: the values times a power of ten, or else their positions."""
    if sweep.numeric:
        exact = [Decimal(value_text(value)).normalize() for value in values]
        digits = max(0, *(-int(value.as_tuple().exponent) for value in exact))
        steps = [int(value.scaleb(digits)) for value in exact]
        if max(map(abs, steps)) < 2**53:
            return sweep.parameter + f"_times_1e{digits}" * bool(digits), steps
    return f"{sweep.parameter}_from_0_({','.join(map(value_text, values))})", range(len(values))


def event_files(runs: Mapping[str, Run], plots: Mapping[str, bytes]) -> dict[str, bytes]:
    """The event file of each run, and of a run `plots` with these PNG images, by its relative path."""
    images: Run = []
    for name, png in plots.items():
        width, height = Image.open(io.BytesIO(png)).size
        image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png)
        images.append((0, Summary(value=[Summary.Value(tag=f"plots/{name}", image=image)])))
    now, files, taken = time.time(), {}, set()
    for label, run in [("plots", images), *runs.items()]:
        # A folder's name has at most 255 bytes, and some file systems ignore its case.
        words = "_".join(re.findall(r"[\w.-]+", label)).strip(".")
        name = words.encode()[-200:].decode(errors="ignore") or "run"
        while name.casefold() in taken:
            name += "_"
        taken.add(name.casefold())
        writer = RecordWriter(content := io.BytesIO())
        writer.write(Event(wall_time=now, file_version="brain.Event:2").SerializeToString())
        for step, summary in run:
            writer.write(Event(wall_time=now, step=step, summary=summary).SerializeToString())
        files[f"{name}/events.out.tfevents.{now:.6f}.compare"] = content.getvalue()
    return files
