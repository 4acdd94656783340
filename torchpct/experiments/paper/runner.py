"""Run an experiment in batches, keeping each, and write its data, plot and findings."""

from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from torchpct._support.atomic import atomic_path
from torchpct.errors import InputError
from torchpct.experiments.figures import save
from torchpct.experiments.paper import EXPERIMENTS
from torchpct.experiments.paper.experiment import Data, Draws, Experiment, Finding
from torchpct.experiments.statistics import Estimate
from torchpct.experiments.tables import write_csv

FORMAT_VERSION = 1
FAILURES = "solves that stalled or failed"


def find(name: str) -> Experiment:
    """The experiment of that name."""
    if name not in EXPERIMENTS:
        raise InputError(f"There is no experiment {name!r}: choose from {', '.join(EXPERIMENTS)}.")
    module = import_module(f"torchpct.experiments.paper.{EXPERIMENTS[name]}")
    return getattr(module, name.upper().replace("-", "_"))


def reproduce(
    name: str,
    folder: Path,
    draws: int,
    seed: int = 0,
    threads: int | None = None,
    report: Callable[[int], None] = lambda finished: None,
) -> list[Finding]:
    """Write NAME.npz, NAME.png and NAME.csv, measuring only the draws that NAME.npz lacks."""
    experiment, path = find(name), folder / f"{name}.npz"
    data = load(path, seed)
    while (done := len(data.get("failed_solves", ()))) < draws:
        report(done)
        batch = Draws(range(done, min(done + experiment.batch, draws)), seed, threads)
        new = experiment.measure(batch) | {"failed_solves": batch.failed}
        if data and _layout(data) != _layout(new):
            raise InputError(f"{path} holds other measurements than {name} makes: move it, or change --out.")
        data = {key: np.concatenate([data[key], values]) if data else values for key, values in new.items()}
        with atomic_path(path) as temporary:
            stored: dict[str, Any] = {"format_version": FORMAT_VERSION, "seed": seed, **data}
            np.savez(temporary, **stored)
    report(draws)

    data = {key: values[:draws] for key, values in data.items()}
    failed = data.pop("failed_solves").sum()
    try:
        figure, findings = experiment.plot(data), experiment.findings(data)
    except KeyError as error:
        raise InputError(f"{path} lacks the measurement {error}: move it, or change --out.") from None
    if failed:
        findings.append(Finding(FAILURES, Estimate(float(failed), np.nan)))
    save(figure, path.with_suffix(".png"))
    rows = [
        {"quantity": quantity, "mean": mean, "ci95": margin, "draws": draws, "paper": paper}
        for quantity, (mean, margin), paper in findings
    ]
    write_csv(path.with_suffix(".csv"), rows)
    return findings


def load(path: Path, seed: int) -> Data:
    """The draws that an earlier run with this seed finished, if any."""
    if not path.exists():
        return {}
    try:
        with np.load(path, allow_pickle=False) as file:
            data = dict(file)
        version = int(data.pop("format_version"))
        if version <= FORMAT_VERSION:
            stored_seed, _ = int(data.pop("seed")), len(data["failed_solves"])
    except (OSError, ValueError, KeyError, TypeError, EOFError, BadZipFile):
        raise InputError(
            f"{path} is damaged or not an experiment's data: move it, or change --out."
        ) from None
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format {version}, which is newer than this torchpct reads: upgrade.")
    if stored_seed != seed:
        raise InputError(f"{path} was made with --seed {stored_seed}: use that seed, or change --out.")
    return data


def _layout(data: Data) -> dict[str, tuple[int, ...]]:
    return {key: values.shape[1:] for key, values in data.items()}
