"""MATLAB files up to v7, through SciPy. Version 7.3 is HDF5.

SciPy trusts the sizes and type codes in a file, and crashes the interpreter on some wrong ones, so each
variable's structure is checked before SciPy sees it.
"""

import inspect
import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from torchpct.io.arrays import Array, Entries, in_memory, unreadable
from torchpct.io.limits import check_loadable, check_nesting

# Codes from MathWorks' "MAT-File Format": element types, then array classes.
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
_CONTAINER_HEADINGS = {_CELL: 3, _STRUCT: 5, _OBJECT: 6, _FUNCTION: 3, _OPAQUE: 4}
_COMPLEX_FLAG = 0x800

OBJECT = (
    "is a MATLAB object, such as a table or a qd_channel, which only MATLAB can open. Save its numbers as "
    "plain arrays"
)


def entries(path: Path) -> Entries:
    """Every array of the file, with its key."""
    with path.open("rb") as file:
        header = file.read(128)
        order = "<" if header.endswith(b"IM") else ">"
        located = list(_locate_variables(file, order, path.stat().st_size))
        check_loadable(path, sum(declared for *_, declared in located))
        for kind, start, stored, declared in located:
            file.seek(start)
            element = _inflate(file.read(stored)[8:], declared) if kind == _COMPRESSED else file.read(stored)
            _check_matrix(path, memoryview(element)[8:], order)
            yield from variables(path, header + element)


def variables(path: Path, data: bytes) -> Entries:
    """The arrays in the checked contents of a file."""
    # SciPy 1.15 added the choice of sparse type, and later versions warn unless it is made.
    choice = {"spmatrix": False} if "spmatrix" in inspect.signature(scipy.io.loadmat).parameters else {}
    for name, value in scipy.io.loadmat(io.BytesIO(data), **choice).items():
        if not name.startswith("__"):
            yield from _flatten(path, name, value)


def elements(shape: tuple[int, ...], read: Callable[[tuple[int, ...], str], Entries]) -> Entries:
    """The arrays of a cell or struct array.

    `read` gets each position with MATLAB's subscript: `2` in a vector, or else `2,1`.
    """
    vector = len(shape) == 2 and 1 in shape
    for index in np.ndindex(shape):
        place = tuple(part + 1 for part in index)
        for name, array in read(index, str(max(place)) if vector else ",".join(map(str, place))):
            yield name, replace(array, places=(place, *array.places))


def sparse_array(path: Path, shape: tuple[int, ...], dtype: np.dtype, load: Callable[[], Any]) -> Array:
    """An Array that expands the sparse matrix from `load` when it is first read."""

    @cache
    def dense() -> np.ndarray:
        check_loadable(path, math.prod(shape) * dtype.itemsize)
        matrix = load()
        matrix.check_format(full_check=True)
        return matrix.toarray()

    return Array(path, shape, dtype, lambda box: dense()[box], matlab=True)


def _flatten(path: Path, name: str, value: Any) -> Entries:
    """The arrays in a variable that SciPy loaded, with keys such as `sim.H` and `H{2}`."""
    if scipy.sparse.issparse(value):
        yield name, sparse_array(path, value.shape, value.dtype, value.tocsc)
    elif type(value) is not np.ndarray:  # SciPy gives objects and function handles as subclasses
        yield name, unreadable(path, OBJECT)
    elif value.dtype.names:

        def fields(index: tuple[int, ...], subscript: str) -> Entries:
            for field in value.dtype.names or ():
                prefix = f"{name}({subscript})" if subscript else name
                yield from _flatten(path, f"{prefix}.{field}", value[index][field])

        yield from fields((0,) * value.ndim, "") if value.size == 1 else elements(value.shape, fields)
    elif value.dtype.hasobject:
        yield from elements(value.shape, lambda index, at: _flatten(path, f"{name}{{{at}}}", value[index]))
    else:
        yield name, in_memory(path, value, matlab=True)


def _locate_variables(file: IO[bytes], order: str, length: int) -> Iterator[tuple[int, int, int, int]]:
    """Each variable's element type, position, stored bytes and bytes once inflated.

    `length` is the size of the file in bytes.
    """
    start = file.tell()
    while start < length:
        file.seek(start)
        kind, stored = struct.unpack(f"{order}II", file.read(8))
        if kind not in (_MATRIX, _COMPRESSED) or start + 8 + stored > length:
            raise ValueError(f"the variable at byte {start:,} is incomplete")
        declared = stored
        if kind == _COMPRESSED:
            _, declared = struct.unpack(f"{order}II", zlib.decompressobj().decompress(file.read(4096), 8))
        yield kind, start, 8 + stored, 8 + declared
        start += 8 + stored


def _inflate(compressed: bytes, declared: int) -> bytes:
    """Decompress a variable, to no more than the size that it declares."""
    stream = zlib.decompressobj()
    element = stream.decompress(compressed, declared + 8)
    if not stream.eof:
        raise ValueError("a compressed variable does not end where it says")
    return element


def _tagged_elements(body: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type code and the bytes of each data element in the body of a matrix."""
    position = 0
    while position < len(body):
        kind, size = struct.unpack_from(f"{order}II", body, position)
        if kind >> 16:  # up to four bytes share the tag
            kind, size, start, following = kind & 0xFFFF, kind >> 16, position + 4, position + 8
        else:
            start, following = position + 8, position + 8 + size + -size % 8
        if start + size > min(following, len(body)):
            raise ValueError("an element overruns its variable")
        yield kind, body[start : start + size]
        position = following


def _check_matrix(path: Path, body: memoryview, order: str, depth: int = 0) -> None:
    """Raise unless a matrix has the parts that its class calls for, and room for the size it declares."""
    check_nesting(path, depth)
    parts = list(_tagged_elements(body, order))
    if not parts:
        return
    flags, _ = struct.unpack(f"{order}II", parts[0][1])
    array_class = flags & 0xFF
    if array_class in _CONTAINER_HEADINGS:
        count = _CONTAINER_HEADINGS[array_class]
        headings, members = parts[:count], parts[count:]
    else:
        count = (6 if array_class == _SPARSE else 4) + bool(flags & _COMPLEX_FLAG)
        headings, members = parts, []
    known = all(kind in _PLAIN_TYPES for kind, _ in headings) and all(kind == _MATRIX for kind, _ in members)
    if len(headings) != count or not known:
        raise ValueError("a variable has an unknown structure")
    if array_class != _OPAQUE:
        shape = np.frombuffer(parts[1][1], f"{order}u4").tolist()
        if len(shape) < 2 or (array_class != _SPARSE and math.prod(shape) > len(body)):
            raise ValueError("a variable declares more elements than it holds")
    for _, member in members:
        _check_matrix(path, member, order, depth + 1)
