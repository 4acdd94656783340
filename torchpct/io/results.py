"""Result files, and the finished chunks from which an interrupted run resumes."""

import contextlib
import hashlib
import itertools
import logging
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchpct._support.atomic import WriteError, writing
from torchpct._support.version import __version__
from torchpct.errors import InputError
from torchpct.io.arrays import reading
from torchpct.io.networks import to_numpy
from torchpct.io.readers import open_arrays
from torchpct.io.versions import RESULT_FORMAT, check_version
from torchpct.io.writing import Arrays, check_capacity, check_output, write_arrays
from torchpct.solution import Solution, Status

logger = logging.getLogger(__name__)

_REQUIRED = ("beamformers", "powers", "rates", "utility", "iterations")
# The attributes of a `Solution` that a file holds as numbers, with the first format that has each.
_FORMAT_OF = dict.fromkeys(_REQUIRED, 1) | {"combiners": 2, "stationarity": 2, "true_rates": 3}
_STATUS_TYPE = f"U{max(map(len, Status))}"


def save_solution(path: str | Path, solution: Solution) -> None:
    """Write a result file: .npz, .mat or .h5."""
    path, arrays = check_output(path), _per_sample(solution)
    check_capacity(path, arrays, len(solution.status))
    _write(path, [arrays], solution.solve_seconds)


def load_solution(path: str | Path) -> Solution:
    """Read a result file. It keeps no history, so `history` and `seconds` hold only the final step."""
    arrays = open_arrays(path)
    check_version(arrays, RESULT_FORMAT)
    for name in (*_REQUIRED, "status", "solve_seconds"):
        if name not in arrays:
            raise InputError(
                f"{path} has no {name}, so it is not a result. Give the --out of `torchpct solve`."
            )
    with reading(Path(path)):
        values: dict[str, Any] = {
            name: torch.tensor(arrays[name].read()) for name in _FORMAT_OF.keys() & arrays
        }
        status = tuple(Status(text.strip()) for text in arrays["status"].read().astype(str).ravel())
        seconds = float(arrays["solve_seconds"].read().item())
        if any(len(value) != len(status) for value in values.values()):
            raise ValueError("its arrays differ in their number of samples")
    # MATLAB stores a vector as a column, and whole numbers as floating point.
    values |= {
        name: values[name].ravel() for name in values.keys() & {"utility", "iterations", "stationarity"}
    }
    values["iterations"] = values["iterations"].long()
    return Solution(
        **values,
        status=status,
        history=values["utility"][:, None],
        seconds=torch.tensor([seconds], dtype=torch.float64),
        solve_seconds=seconds,
    )


class ResultWriter:
    """Builds a result file from chunks, which wait in the folder `RESULT.partial` until all are there.

    A chunk is itself a result file. Its name holds a digest of `fingerprint`, which must change with
    anything that changes the answer, so a run only ever resumes from its own chunks. Several processes
    may add chunks, and one then finishes.
    """

    def __init__(
        self, out: str | Path, samples: int, fingerprint: str, inputs: Iterable[str | Path | None] = ()
    ) -> None:
        self.path, self._samples = check_output(out, inputs), samples
        self.folder = self.path.with_name(f"{self.path.name}.partial")
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(
                f"{self.folder} is in the way of this run's chunks. Move it, or choose another output."
            )
        identity = repr((__version__, RESULT_FORMAT, samples, fingerprint))
        self._run = hashlib.sha256(identity.encode()).hexdigest()[:16]
        if any(not chunk.name.startswith((self._run, ".")) for chunk in self.folder.glob("*.npz")):
            logger.info(
                f"{self.folder} holds chunks of a run with other settings or input. They are not used."
            )

    def get(self, rows: range) -> Solution | None:
        """The solution of these samples, if it was finished earlier and is intact."""
        try:
            return load_solution(self._chunk_path(rows))
        except InputError:
            return None

    def has(self, rows: range) -> bool:
        """Whether these samples need no solving."""
        return self.get(rows) is not None

    def add(self, rows: range, solution: Solution, serving: torch.Tensor | None = None) -> None:
        """Keep the solution of these consecutive samples, and the association that it was found for."""
        arrays = dict(_per_sample(solution))
        if serving is not None:
            arrays["serving"] = to_numpy(serving.expand(len(rows), -1))
        check_capacity(self.path, arrays, self._samples)
        with writing(self.folder):
            self.folder.mkdir(exist_ok=True)
        try:
            _write(self._chunk_path(rows), [arrays], solution.solve_seconds)
        except WriteError:
            self._remove_folder_if_empty()
            raise

    def finish(self) -> None:
        """Join the chunks into the result, and then remove them."""
        found = {
            range(*map(int, chunk.stem.split("-")[1:])): chunk
            for chunk in self.folder.glob(f"{self._run}-*.npz")
        }
        cover = [(found[rows], skip) for rows, skip in self._cover(found)]
        seconds = sum(open_arrays(chunk)["solve_seconds"].read().item() for chunk, _ in cover)
        chunks = (
            {name: array.read()[skip:] for name, array in open_arrays(chunk).items() if array.shape}
            for chunk, skip in cover
        )
        _write(self.path, chunks, seconds)
        with writing(self.folder):
            for chunk in found.values():
                chunk.unlink()
            if all(file.name.startswith(".") for file in self.folder.iterdir()):
                for unfinished in self.folder.glob(".*.tmp.npz"):  # what a killed run was writing
                    unfinished.unlink()
        self._remove_folder_if_empty()

    def _remove_folder_if_empty(self) -> None:
        with contextlib.suppress(OSError):
            self.folder.rmdir()

    def _chunk_path(self, rows: range) -> Path:
        return self.folder / f"{self._run}-{rows.start}-{rows.stop}.npz"

    def _cover(self, chunks: Iterable[range]) -> Iterator[tuple[range, int]]:
        """Chunks in order, each with how many samples to skip: they overlap if the chunk size changed."""
        reached = 0
        for rows in sorted(chunks, key=lambda rows: (rows.start, -rows.stop)):
            if reached in rows:
                yield rows, reached - rows.start
                reached = rows.stop
        if reached != self._samples:
            raise InputError(f"{self.folder} lacks sample {reached}. Run the same command again to finish.")


def _per_sample(solution: Solution) -> Arrays:
    """The arrays of a result file whose first axis is the sample."""
    held = {name: getattr(solution, name) for name in _FORMAT_OF}
    arrays = {name: to_numpy(values) for name, values in held.items() if values is not None}
    return arrays | {"status": np.array([status.value for status in solution.status], _STATUS_TYPE)}


def _write(path: Path, chunks: Iterable[Arrays], seconds: float) -> None:
    """Write the joined chunks in the lowest format that holds them."""
    chunks = iter(chunks)
    first = next(chunks)
    version = max(_FORMAT_OF.get(name, 1) for name in first)
    write_arrays(
        path, itertools.chain([first], chunks), {"solve_seconds": seconds, "format_version": version}
    )
