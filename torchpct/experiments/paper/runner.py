"""Run an experiment in batches of draws, saving after each, and write its data, plot and metrics."""

import logging
from collections.abc import Callable
from pathlib import Path
from pkgutil import resolve_name
from zipfile import BadZipFile

import numpy as np

from torchpct.errors import InputError
from torchpct.experiments import FIGURE_FORMATS
from torchpct.experiments.figures import new_figure, render
from torchpct.experiments.folders import has_content, replace_files
from torchpct.experiments.latex import to_latex
from torchpct.experiments.paper import EXPERIMENTS
from torchpct.experiments.paper.experiment import DrawBatch, Experiment, Measurements, Metric
from torchpct.experiments.statistics import MeanWithInterval
from torchpct.experiments.tables import to_csv
from torchpct.experiments.text_tables import INTERVAL_NOTE, TextTable
from torchpct.io.writing import write_arrays

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1
FAILURES = "solves that stalled or failed"
_REMEDY = "move it, or change --out"


def reproduce(
    name: str,
    folder: Path,
    draws: int,
    seed: int,
    threads: int | None,
    on_progress: Callable[[int], None],
    file_format: str = "png",
) -> list[Metric]:
    """Measure the draws that NAME.npz in `folder` lacks, write the plot and tables, and return the metrics.

    NAME.npz only ever grows, by one batch at a time. The plot, NAME.csv and NAME.tex are replaced together at
    the end, and plots in other formats are removed if the numbers have changed.
    `on_progress` is called with the number of finished draws.
    """
    spec, path = EXPERIMENTS[name], folder / f"{name}.npz"
    experiment: Experiment = resolve_name(f"{__package__}.{spec.module}:{name.upper().replace('-', '_')}")
    data = load(path, seed)
    if data:
        kept = min(draws, len(data["failed_solves"]))
        logger.info(f"{kept} of {draws} draws come from {path}. Delete it to measure them afresh.")
    while (done := len(data.get("failed_solves", ()))) < draws:
        on_progress(done)
        batch = DrawBatch(range(done, min(done + spec.batch, draws)), seed, threads)
        new = experiment.measure(batch) | {"failed_solves": batch.failed}
        stored, made = ({key: values.shape[1:] for key, values in each.items()} for each in (data, new))
        if data and stored != made:
            raise InputError(f"{path} holds other measurements than {name} makes: {_REMEDY}.")
        data = {key: np.concatenate([data[key], values]) if data else values for key, values in new.items()}
        write_arrays(path, [], {"format_version": FORMAT_VERSION, "seed": seed, **data})
    on_progress(draws)

    data = {key: values[:draws] for key, values in data.items()}
    failed = data.pop("failed_solves").sum()
    title = f"{experiment.title} (draws: {draws})"
    figure, panels = new_figure(title, experiment.panels)
    try:
        experiment.plot(data, *panels)
        metrics = list(experiment.metrics(data))
    except KeyError as error:
        raise InputError(f"{path} lacks the measurement {error}: {_REMEDY}.") from None
    if failed:
        metrics.append(Metric(FAILURES, MeanWithInterval(float(failed))))
    rows = [
        {"quantity": quantity, "mean": mean, "ci95": margin, "draws": draws, "paper": paper}
        for quantity, (mean, margin), paper in metrics
    ]
    columns = {
        "quantity": [metric.quantity for metric in metrics],
        "measured": [str(metric.measured) for metric in metrics],
        "paper": [metric.paper for metric in metrics],
    }
    files = {
        f"{name}.{file_format}": render(figure, file_format),
        f"{name}.csv": (table := to_csv(rows)),
        f"{name}.tex": to_latex([TextTable(title, columns)], [INTERVAL_NOTE + "."] * (draws > 1)),
    }
    earlier = folder / f"{name}.csv"
    outdated = FIGURE_FORMATS if earlier.exists() and not has_content(earlier, table) else ()
    replace_files(folder, name, files, [f"{name}.{each}" for each in outdated])
    return metrics


def load(path: Path, seed: int) -> Measurements:
    """The measurements that an earlier run with this seed saved, which are empty if there was none.

    They include `failed_solves`. A file that is damaged, newer or made with another seed is refused.
    """
    if not path.exists():
        return {}
    try:
        with np.load(path, allow_pickle=False) as file:
            data = dict(file)
        version = int(data.pop("format_version"))
        if version <= FORMAT_VERSION:
            stored_seed, _ = int(data.pop("seed")), len(data["failed_solves"])
    except (OSError, ValueError, KeyError, TypeError, EOFError, BadZipFile):
        raise InputError(f"{path} is damaged or not an experiment's data: {_REMEDY}.") from None
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format {version}, which is newer than this torchpct reads: upgrade.")
    if stored_seed != seed:
        raise InputError(f"{path} was made with --seed {stored_seed}: use that seed, or change --out.")
    return data
