"""The values of one HDF5 dataset, and the true cause when they cannot be read."""

import contextlib
import math
import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchpct.errors import InputError
from torchpct.io.arrays import Array, Box, box_shape, unreadable
from torchpct.io.limits import STREAMED_BYTES, check_bytes

with contextlib.suppress(ImportError):
    import hdf5plugin  # noqa: F401  (it registers Blosc, Zstandard and other filters)

_READ_AHEAD_BYTES, _READ_AHEAD_FACTOR = 2**26, 16


def dataset(path: Path, node: Any) -> Array:
    """The array in a node of an HDF5 file."""
    if not isinstance(node, h5py.Dataset) or node.shape is None:
        return unreadable(path)
    try:
        dtype = node.dtype
    except TypeError:
        return unreadable(path, "is of an HDF5 type that NumPy has no match for. Save plain numbers")
    # h5py widens a damaged floating-point field in place, and then writes past the end of its buffer.
    if _widened(dtype, node.id.get_type()):
        raise ValueError("a record has an unknown number format")
    array = Array(path, node.shape, dtype, _DatasetReader(path, node)).unpacked()
    check_bytes(path, array.size * array.dtype.itemsize, STREAMED_BYTES, "Split it into several files.")
    return array


def _widened(dtype: Any, stored: Any, in_record: bool = False) -> bool:
    """Whether h5py gave a floating-point field of a record another size than the file stores.

    `in_record` says that `dtype` is itself a field of a record.
    """
    if dtype.shape:
        return _widened(dtype.base, stored.get_super(), in_record)
    if dtype.names:
        return any(_widened(dtype[at], stored.get_member_type(at), True) for at in range(len(dtype.names)))
    return in_record and dtype.kind == "f" and dtype.itemsize != stored.get_size()


class _DatasetReader:
    """Reads boxes of a dataset, and reads ahead where it is compressed.

    A stored block is inflated whole however little of it is wanted, and can span thousands of samples.
    """

    def __init__(self, path: Path, node: Any) -> None:
        self._path, self._node = path, node
        self._kept: tuple[Box, np.ndarray] | None = None
        self._checked = False

    def __call__(self, box: Box) -> np.ndarray:
        node = self._node
        # HDF5 would make up zeros, for as many samples as the file cares to declare.
        if self._kept is None and node.size and not (node.id.get_storage_size() or node.is_virtual):
            raise InputError(f"{self._path} declares {node.name} but holds no data for it. Save it again.")
        if node.is_virtual and not self._checked:
            # It would make up zeros for a missing source too. A dot is this file, and % a pattern of names.
            files = {source.file_name for source in node.virtual_sources()}
            prefixes = os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep)
            names = [name for name in files if "%" not in name]
            moved = [name for name in names if not (self._path.parent / Path(name).name).exists()]
            self._require(moved, ("", str(self._path.parent), *prefixes))
            self._checked = True
        if not node.compression:
            return self._read(box)
        if self._kept is None or not all(map(_contains, self._kept[0], box)):
            self._kept = None
            wider = self._widen(box)
            self._kept = wider, self._read(wider)
        wider, values = self._kept
        inner = (slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, wider, strict=True))
        return values[tuple(inner)].copy()

    def _read(self, box: Box) -> np.ndarray:
        """Read a box, and name a missing filter plugin or external file if that is why it fails."""
        try:
            return self._node[box]
        except OSError as error:
            settings = self._node.id.get_create_plist()
            for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
                if not h5py.h5z.filter_avail(code):
                    label = name.decode(errors="replace").split(";")[0][:40] or "unnamed"
                    raise InputError(
                        f"{self._node.name} in {self._path} needs the HDF5 filter plugin {code} ({label}). "
                        "Run `pip install hdf5plugin`, which has the usual ones, or save it with gzip."
                    ) from error
            self._require([name for name, _, _ in self._node.external or ()])
            raise

    def _require(self, files: list[str], folders: tuple[str, ...] = ("",)) -> None:
        """Refuse unless each of the files exists in one of the folders."""
        for file in files:
            if not any(os.path.exists(os.path.join(folder, file)) for folder in folders):
                raise InputError(
                    f"{self._node.name} in {self._path} keeps its values in {file}, which is missing. "
                    "Copy that file too."
                )

    def _widen(self, box: Box) -> Box:
        """Extend a box towards the ends of the blocks that it touches."""
        wanted = math.prod(box_shape(box)) * self._node.dtype.itemsize
        room, wider = min(_READ_AHEAD_FACTOR, _READ_AHEAD_BYTES // max(1, wanted)), []
        for part, block, length in zip(box, self._node.chunks, self._node.shape, strict=True):
            width = max(1, part.stop - part.start)
            stop = min(length, part.stop + -part.stop % block, part.start + width * max(1, room))
            room //= math.ceil((stop - part.start) / width) or 1
            wider.append(slice(part.start, stop))
        return tuple(wider)


def _contains(outer: slice, inner: slice) -> bool:
    return outer.start <= inner.start and inner.stop <= outer.stop
