"""samples.npz: the scores of every row on every sample, from which all tables and figures can be made again.

docs/formats.md lists the arrays. Text is only ever a value, and never part of a key.
"""

import io
import math
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np

from torchpct.errors import InputError
from torchpct.experiments.comparison import Comparison
from torchpct.experiments.folders import SIGNATURE
from torchpct.experiments.labels import Objective
from torchpct.experiments.scores import PER_SAMPLE, PER_STEP, Scores
from torchpct.experiments.sweeps import Sweep
from torchpct.experiments.tables import table_rows
from torchpct.io.arrays import reading
from torchpct.solution import Status

FORMAT_VERSION = 1
FILE_NAME = "samples.npz"

Arrays = dict[str, np.ndarray]


def to_arrays(result: Comparison | Sweep) -> Arrays:
    """The arrays of the file. In a sweep, the keys of the comparison at value number N start with "N/"."""
    arrays: dict[str, Any] = {"format_version": FORMAT_VERSION}
    if isinstance(result, Sweep):
        arrays |= {"parameter": result.parameter, "values": list(result.points)}
        for index, point in enumerate(result.points.values()):
            arrays |= {f"{index}/{key}": values for key, values in _comparison_arrays(point).items()}
    else:
        arrays |= _comparison_arrays(result)
    return {key: np.asarray(values) for key, values in arrays.items()}


def _comparison_arrays(comparison: Comparison) -> dict[str, Any]:
    """The runs' scores, stacked. NaN fills the end of a short curve, and any score that a run lacks."""
    runs = list(comparison.runs.values())
    lengths = [len(run.history) for run in runs]
    arrays: dict[str, Any] = {
        "method": list(comparison.runs),
        "row": [comparison.pools.get(label, label) for label in comparison.runs],
        "objective": comparison.utility,
        "curve_length": lengths,
        "seconds": [run.seconds for run in runs],
        "statuses": [sorted(status.value for status in run.statuses.elements()) for run in runs],
    }
    for name in PER_SAMPLE:
        if any(held := [run.arrays([name]) for run in runs]):
            arrays[name] = [each.get(name, np.full(comparison.samples, math.nan)) for each in held]
    for name in PER_STEP:
        arrays[name] = curves = np.full((len(runs), max(lengths)), math.nan)
        for curve, run, length in zip(curves, runs, lengths, strict=True):
            curve[:length] = getattr(run, name)
    optional = {name: getattr(comparison, name) for name in ("bandwidth_hz", "truth", "reference")}
    optional["second_objective"] = comparison.then
    return arrays | {name: value for name, value in optional.items() if value is not None}


def to_bytes(result: Comparison | Sweep) -> bytes:
    """The content of the file."""
    np.savez(content := io.BytesIO(), **to_arrays(result))  # type: ignore[arg-type]
    with ZipFile(content, "a") as archive:
        archive.comment = SIGNATURE.encode()
    return content.getvalue()


def read(path: Path) -> Comparison | Sweep:
    """The comparison or the sweep in a file. One that is damaged, newer or of another kind is refused."""
    with reading(path):
        content = io.BytesIO(path.read_bytes())
    try:
        with np.load(content, allow_pickle=False) as file:
            arrays = dict(file)
        version = int(arrays["format_version"])
        result = from_arrays(arrays) if version <= FORMAT_VERSION else None
    except (OSError, ValueError, LookupError, TypeError, EOFError, BadZipFile):
        raise InputError(
            f"{path} is damaged or does not hold a comparison. Give the {FILE_NAME} that compare wrote."
        ) from None
    if result is None:
        raise InputError(
            f"{path} has format {version}, and this torchpct reads up to format {FORMAT_VERSION}. "
            "Upgrade torchpct."
        )
    return result


def from_arrays(arrays: Arrays) -> Comparison | Sweep:
    """The inverse of `to_arrays`."""
    if "parameter" not in arrays:
        return _comparison_from(arrays)
    points = {}
    for index, value in enumerate(arrays["values"].tolist()):
        prefix = f"{index}/"
        own = {key.removeprefix(prefix): each for key, each in arrays.items() if key.startswith(prefix)}
        points[value] = _comparison_from(own)
    return Sweep(arrays["parameter"].item(), points)


def _comparison_from(arrays: Mapping[str, np.ndarray]) -> Comparison:
    labels, runs = arrays["method"].tolist(), {}
    for index, label in enumerate(labels):
        runs[label] = Scores(
            statuses=Counter(map(Status, arrays["statuses"][index].tolist())),
            seconds=float(arrays["seconds"][index]),
            **{name: arrays[name][index] for name in PER_SAMPLE if name in arrays},
            **{name: arrays[name][index, : arrays["curve_length"][index]] for name in PER_STEP},
        )
    comparison = Comparison(
        runs,
        Objective(*arrays["objective"].tolist()),
        then=Objective(*arrays["second_objective"].tolist()) if "second_objective" in arrays else None,
        pools={label: row for label, row in zip(labels, arrays["row"].tolist(), strict=True) if row != label},
        **{name: arrays[name].item() for name in ("bandwidth_hz", "truth", "reference") if name in arrays},
    )
    table_rows(comparison)  # which fails if the arrays do not fit together
    return comparison
