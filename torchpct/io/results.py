"""Result files, and the finished chunks from which an interrupted run resumes."""

import contextlib
import hashlib
import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchpct._support.atomic import WriteError, writing
from torchpct._support.version import __version__
from torchpct.errors import InputError
from torchpct.io.arrays import reading, warn
from torchpct.io.extras import stored_key
from torchpct.io.keys import EXTRA_PREFIX
from torchpct.io.networks import to_numpy
from torchpct.io.readers import open_arrays
from torchpct.io.versions import RESULT_FORMAT, check_version
from torchpct.io.writing import Arrays, check_capacity, check_output, write_arrays
from torchpct.solution import Solution, Status

logger = logging.getLogger(__name__)

_REQUIRED = ("beamformers", "powers", "rates", "utility", "iterations")
# The attributes of a `Solution` that a file holds as numbers, with the first format that has each.
_FORMAT_OF = dict.fromkeys(_REQUIRED, 1) | {"combiners": 2, "stationarity": 2}
_FORMAT_OF |= {"true_rates": 3, "exchanged": 4}
_EXTRAS_FORMAT = 4
_STATUS_TYPE = f"U{max(map(len, Status))}"


def save_solution(path: str | Path, solution: Solution) -> None:
    """Write a result file: .npz, .mat or .h5."""
    path, arrays = check_output(path), _per_sample(solution)
    check_capacity(path, arrays, len(solution.status))
    write_arrays(path, [arrays], _shared(arrays, solution.solve_seconds))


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
        values: Any = {name: torch.tensor(arrays[name].read()) for name in _FORMAT_OF.keys() & arrays}
        extras = {
            name.removeprefix(EXTRA_PREFIX): torch.tensor(array.read())
            for name, array in arrays.items()
            if name.startswith(EXTRA_PREFIX)
        }
        status = tuple(Status(text.strip()) for text in arrays["status"].read().astype(str).ravel())
        seconds = float(arrays["solve_seconds"].read().item())
        if any(len(value) != len(status) for value in (*values.values(), *extras.values())):
            raise ValueError("its arrays differ in their number of samples")
    # MATLAB stores a vector as a column, and whole numbers as floating point.
    for name in values.keys() & {"utility", "iterations", "stationarity", "exchanged"}:
        values[name] = values[name].ravel()
    for name in values.keys() & {"iterations", "exchanged"}:
        values[name] = values[name].long()
    return Solution(
        **values,
        status=status,
        history=values["utility"][:, None],
        seconds=torch.tensor([seconds], dtype=torch.float64),
        solve_seconds=seconds,
        extras=extras or None,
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
        self._key = (2, samples, fingerprint)  # the number stays, so that a release's chunks still resume
        if {*self.folder.glob("[!.]*.npz")} - {*self._chunks().values()}:
            logger.info(
                f"{self.folder} holds chunks of a run with other settings or input. They are not used."
            )

    def get(self, rows: range) -> Solution | None:
        """The solution of these samples, or None unless it was finished earlier and is intact."""
        try:
            return load_solution(chunk_path(self.folder, self._key, rows))
        except InputError:
            return None

    def add(self, rows: range, solution: Solution, serving: torch.Tensor | None = None) -> None:
        """Keep the solution of these consecutive samples, and the association that it was found for."""
        arrays = dict(_per_sample(solution))
        if serving is not None:
            arrays["serving"] = to_numpy(serving.expand(len(rows), -1))
        check_capacity(self.path, arrays, self._samples)
        arrays |= _shared(arrays, solution.solve_seconds)
        write_chunk(chunk_path(self.folder, self._key, rows), arrays)

    def finish(self) -> None:
        """Join the chunks into the result, and then remove them.

        An array that does not have one type and shape for all samples is left out, with a warning. Only a
        model's own outputs can be such arrays.
        """
        found = self._chunks()
        cover = list(self._cover(found))
        seconds, layouts = 0.0, Counter[tuple[str, Any, tuple[int, ...]]]()
        for chunk, _ in cover:
            arrays = open_arrays(chunk)
            seconds += arrays["solve_seconds"].read().item()
            layouts.update((name, each.dtype, each.shape[1:]) for name, each in arrays.items() if each.shape)
        names = [name for (name, *_), count in layouts.items() if count == len(cover)]
        if uneven := sorted({name for name, *_ in layouts} - {*names}):
            warn(
                f"{self.path} leaves out {', '.join(uneven)}: only an output with the samples on its first "
                "axis, and with one type and one shape for all of them, can be saved."
            )
        opened = ((open_arrays(chunk), skip) for chunk, skip in cover)
        chunks = ({name: arrays[name].read()[skip:] for name in names} for arrays, skip in opened)
        write_arrays(self.path, chunks, _shared(names, seconds))
        remove_chunks(self.folder, found.values())

    def _chunks(self) -> dict[range, Path]:
        """This run's finished chunks, by their samples."""
        files = self.folder.glob(f"{_digest(self._key)}-*.npz")
        return {range(*map(int, file.stem.split("-")[1:])): file for file in files}

    def _cover(self, chunks: Mapping[range, Path]) -> Iterator[tuple[Path, int]]:
        """Chunks in order, each with how many samples to skip: they overlap if the chunk size changed."""
        reached = 0
        for rows in sorted(chunks, key=lambda rows: (rows.start, -rows.stop)):
            if reached in rows:
                yield chunks[rows], reached - rows.start
                reached = rows.stop
        if reached != self._samples:
            raise InputError(f"{self.folder} lacks sample {reached}. Run the same command again to finish.")


def chunk_path(folder: Path, key: tuple[Any, ...], rows: range) -> Path:
    """The file for these samples of a run. `key` must change with anything that changes its content."""
    return folder / f"{_digest(key)}-{rows.start}-{rows.stop}.npz"


def write_chunk(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write a chunk's file, and create its folder. A failed write leaves no empty folder behind."""
    with writing(path.parent):
        path.parent.mkdir(exist_ok=True)
    try:
        write_arrays(path, [], arrays)
    except WriteError:
        with contextlib.suppress(OSError):
            path.parent.rmdir()
        raise


def remove_chunks(folder: Path, chunks: Iterable[Path]) -> None:
    """Remove a run's chunks, and their folder unless it holds anything else."""
    with contextlib.suppress(OSError):
        for chunk in chunks:
            chunk.unlink(missing_ok=True)
        if all(file.name.startswith(".") for file in folder.iterdir()):
            for unfinished in folder.glob(".*.tmp.npz"):  # what a killed run was writing
                unfinished.unlink()
        folder.rmdir()


def _digest(key: tuple[Any, ...]) -> str:
    return hashlib.sha256(repr((__version__, *key)).encode()).hexdigest()[:16]


def _per_sample(solution: Solution) -> Arrays:
    """The arrays of a result file whose first axis is the sample."""
    held = {name: getattr(solution, name) for name in _FORMAT_OF}
    held |= {stored_key(name): values for name, values in (solution.extras or {}).items()}
    arrays = {name: to_numpy(values) for name, values in held.items() if values is not None}
    return arrays | {"status": np.array([status.value for status in solution.status], _STATUS_TYPE)}


def _shared(names: Iterable[str], seconds: float) -> dict[str, Any]:
    """The arrays of a result file that have no sample axis. The format is the lowest that holds `names`."""
    formats = (_EXTRAS_FORMAT if name.startswith(EXTRA_PREFIX) else _FORMAT_OF.get(name, 1) for name in names)
    return {"solve_seconds": seconds, "format_version": max(formats)}
