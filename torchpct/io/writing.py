"""Writing arrays as .npz, .mat or .h5: atomically, and a chunk of samples at a time."""

import io
import os
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from torchpct._support.atomic import atomic_path, local_path, writing
from torchpct.errors import InputError

SUFFIXES = (".npz", ".mat", ".h5")
_MAT_VARIABLE_BYTES = 2**31
_HDF5_CHUNK_BYTES = 2**18

Arrays = Mapping[str, np.ndarray]


def check_output(
    path: str | Path, inputs: Iterable[str | Path | None] = (), suffixes: Sequence[str] = SUFFIXES
) -> Path:
    """Refuse an output that has another suffix, would replace an input, or cannot be written.

    Return its `local_path`. An empty `suffixes` allows any suffix.
    """
    path = local_path(path)
    with writing(path):
        sources = [os.path.expanduser(source) for source in inputs if source]
        if path.exists() and any(os.path.exists(source) and path.samefile(source) for source in sources):
            raise InputError(f"The output {path} would replace an input. Choose another name.")
        if path.exists() and not path.is_file():
            raise InputError(f"The output {path} is a folder or a device. Give the name of a file.")
        if suffixes and path.suffix.lower() not in suffixes:
            raise InputError(
                f"The output {path} is of no known format. End its name with {', '.join(suffixes)}."
            )
        if not path.parent.is_dir():
            raise InputError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"Cannot write {path}: it is read-only. Choose another name.")
        with tempfile.TemporaryFile(dir=path.parent):
            return path


def check_capacity(path: Path, chunk: Arrays, samples: int) -> None:
    """Refuse to go on if `samples` samples like those of `chunk` are too many for the format."""
    for name, values in chunk.items():
        if path.suffix.lower() == ".mat" and values[:1].nbytes * samples >= _MAT_VARIABLE_BYTES:
            raise InputError(
                f"{name} would pass the 2 GiB that a variable in {path} can hold. Write .h5 or .npz."
            )


def write_arrays(path: Path, chunks: Iterable[Arrays], shared: Mapping[str, Any]) -> None:
    """Write the arrays of `chunks`, joined along their first axis, and those of `shared` as they are."""
    write = {".npz": _write_npz, ".mat": _write_mat, ".h5": _write_hdf5}[path.suffix.lower()]
    with atomic_path(path) as temporary:
        write(temporary, chunks, {name: np.asarray(value) for name, value in shared.items()})


def _write_npz(path: Path, chunks: Iterable[Arrays], shared: Arrays) -> None:
    """Write an uncompressed archive, as `numpy.savez` would, without holding all the chunks at once."""
    # An archive takes one member at a time, so each array waits in a file of its own.
    with ExitStack() as stack:
        spools: dict[str, tuple[IO[bytes], dict[str, Any]]] = {}
        samples = 0
        for chunk in chunks:
            for name, values in chunk.items():
                if name not in spools:
                    header = npy.header_data_from_array_1_0(np.ascontiguousarray(values))
                    spools[name] = stack.enter_context(tempfile.TemporaryFile(dir=path.parent)), header
                spools[name][0].write(values.tobytes())
            samples += len(values)
        archive = stack.enter_context(zipfile.ZipFile(path, "w"))
        for name, (spool, header) in spools.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array_header_1_0(member, header | {"shape": (samples, *header["shape"][1:])})
                spool.seek(0)
                shutil.copyfileobj(spool, member, 2**20)
        for name, values in shared.items():
            with archive.open(f"{name}.npy", "w") as member:
                npy.write_array(member, values, allow_pickle=False)


class _DeferredErrorFile(io.FileIO):
    """A file that keeps a failed write's error for later. HDF5 crashes when it closes a file after one."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        remaining = memoryview(data).cast("B")
        size = len(remaining)
        try:
            while remaining and not self.error:
                remaining = remaining[super().write(remaining) :]
        except OSError as error:
            self.error = error.with_traceback(None)
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self.error = self.error or error.with_traceback(None)
        return size or 0

    def raise_error(self) -> None:
        """Raise the error of the first write that failed, if one did."""
        if self.error:
            raise self.error


def _write_hdf5(path: Path, chunks: Iterable[Arrays], shared: Arrays) -> None:
    """Append each chunk to resizable datasets, which carry checksums."""
    import h5py

    with _DeferredErrorFile(path, "w+") as raw, ExitStack() as stack:
        stack.callback(raw.raise_error)
        file = stack.enter_context(h5py.File(raw, "w"))
        for chunk in chunks:
            for name, values in chunk.items():
                if values.dtype.kind == "U":
                    values = values.astype(f"S{values.itemsize // 4}")
                if name not in file:
                    rest = values.shape[1:]
                    rows = min(len(values), max(1, _HDF5_CHUNK_BYTES // values[:1].nbytes))
                    layout = {"maxshape": (None, *rest), "chunks": (rows, *rest), "fletcher32": True}
                    file.create_dataset(name, (0, *rest), values.dtype, **layout)
                dataset = file[name]
                dataset.resize(len(dataset) + len(values), axis=0)
                dataset[-len(values) :] = values
                raw.raise_error()
        file.update(shared)


def _write_mat(path: Path, chunks: Iterable[Arrays], shared: Arrays) -> None:
    """Write a MATLAB v5 file, for which all the chunks must be joined in memory."""
    import scipy.io

    parts = list(chunks)
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    # MATLAB rounds the result of any arithmetic on an integer array.
    arrays = {
        name: values.astype(float) if values.dtype.kind in "iu" else values
        for name, values in {**joined, **shared}.items()
    }
    with path.open("wb") as file:
        scipy.io.savemat(file, arrays, oned_as="column")
