"""`.npy` and `.npz`. Whatever is not compressed is read in parts."""

import math
import os
import zipfile
from functools import cache, partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from torchpct.errors import InputError
from torchpct.io.arrays import UNNAMED, Array, Box, Entries, box_shape, not_numbers, unreadable
from torchpct.io.limits import STREAMED_BYTES, check_bytes, check_loadable

_WINDOW_BYTES = 2**24
_PICKLE = (
    "is pickled, as numpy.save leaves a dict or a ragged list. Pickles could run code, and are never loaded: "
    "save each array of numbers by name with numpy.savez"
)
_OTHER_COMPRESSIONS = (9, 98, 93, 95)  # Deflate64, PPMd, Zstandard and XZ


def entries(path: Path) -> Entries:
    """Every array of the file, with its key."""
    with path.open("rb") as file:
        if file.read(len(npy.MAGIC_PREFIX)) == npy.MAGIC_PREFIX:
            file.seek(0)
            if (header := _header(path, file, path.stat().st_size)) is None:
                raise not_numbers(unreadable(path, _PICKLE))
            shape, by_columns, dtype = header
            array = Array(path, shape, dtype, partial(_read_box, path, file.tell(), shape, dtype))
            yield UNNAMED, array.reversed() if by_columns else array
            return
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        if members and not any(member.filename.endswith(".npy") for member in members):
            archive.open(members[0]).close()  # which compares its two copies of the name
            sheet = {"xl/workbook.xml", "content.xml"} & set(archive.namelist())
            kind = "a spreadsheet. Save it as CSV" if sheet else "an archive, but no .npz. Unpack it first"
            raise InputError(f"{path} is {kind}.")
        for member in members:
            yield member.filename.removesuffix(".npy"), _member(path, archive, member)


def _header(path: Path, file: IO[bytes], length: int) -> tuple[tuple[int, ...], bool, np.dtype] | None:
    """The shape as stored, whether that is column by column, and the type. None for a pickle.

    `length` is the size in bytes of the file, header included.
    """
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, by_columns, dtype = read(file)
    if dtype.hasobject:
        return None
    declared = math.prod(shape) * dtype.itemsize
    check_bytes(path, declared, STREAMED_BYTES, "Split it into several files.")
    held = length - file.tell()
    if 0 <= declared < held:
        file.seek(declared, os.SEEK_CUR)
        if file.read(len(npy.MAGIC_PREFIX)) == npy.MAGIC_PREFIX:
            raise InputError(
                f"{path} holds several arrays, saved one after another. Save them with numpy.savez."
            )
    if min(shape, default=0) < 0 or declared != held:
        raise ValueError(f"it declares {declared:,} bytes of data and holds {held:,}")
    return shape[::-1] if by_columns else shape, by_columns, dtype


def _member(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Array:
    """The array of one member of an archive. Its checksum is verified when it is first read."""
    if member.flag_bits & 1 or member.compress_type in _OTHER_COMPRESSIONS:
        raise InputError(
            f"{path} is encrypted, or compressed in a way that NumPy does not write. Unpack it, and give the "
            ".npy file inside."
        )
    with archive.open(member) as file:
        if not member.filename.endswith(".npy") or member.filename.startswith("__MACOSX/"):
            return unreadable(path)
        if (header := _header(path, file, member.file_size)) is None:
            return unreadable(path, _PICKLE)
        shape, by_columns, dtype = header
        header_bytes = file.tell()

    @cache
    def inflated() -> np.ndarray:
        check_loadable(path, member.file_size)
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            values = npy.read_array(file, allow_pickle=False)
        return values.T if by_columns else values

    @cache
    def verified_offset() -> int:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            while file.read(_WINDOW_BYTES):  # zipfile compares the checksum at the end
                pass
        # The data follow a 30-byte local header, which ends with the lengths of two more fields.
        lengths = np.fromfile(path, "<u2", count=2, offset=member.header_offset + 26)
        return member.header_offset + 30 + int(lengths.sum()) + header_bytes

    def fetch(box: Box) -> np.ndarray:
        if member.compress_type == zipfile.ZIP_STORED:
            return _read_box(path, verified_offset(), shape, dtype, box)
        return inflated()[box]

    array = Array(path, shape, dtype, fetch)
    return array.reversed() if by_columns else array


def _read_box(path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype, box: Box) -> np.ndarray:
    """Copy a box out of a stored array.

    Only a window of the file is mapped at a time, so that memory stays flat even when the box is spread
    over the whole file, as it is when samples are the last axis.
    """
    values = np.empty(box_shape(box), dtype)
    if not values.nbytes:
        return values
    if not shape:
        return np.fromfile(path, dtype, count=1, offset=offset).reshape(())
    row_bytes = math.prod(shape[1:]) * dtype.itemsize
    step = max(1, _WINDOW_BYTES // row_bytes)
    for row in range(0, len(values), step):
        start = offset + (box[0].start + row) * row_bytes
        if row_bytes > _WINDOW_BYTES:
            values[row] = _read_box(path, start, shape[1:], dtype, box[1:])
        else:
            target = values[row : row + step]
            target[:] = np.memmap(path, dtype, "r", start, (len(target), *shape[1:]))[:, *box[1:]]
    return values
