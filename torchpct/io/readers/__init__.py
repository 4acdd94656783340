"""One reader for each file format, chosen by the file's first bytes."""

import struct
import zipfile
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from torchpct._support.atomic import local_path
from torchpct.errors import InputError
from torchpct.io import limits
from torchpct.io.arrays import Array, Entries, reading

_HDF5 = b"\x89HDF\r\n\x1a\n"
_TABLES = (".csv", ".tsv", ".txt", ".dat")
_TENSORS = (".pt", ".pth")
_KNOWN = ".npz, .npy, .mat, .h5, .pt or .csv"
# Sound files of other kinds, by their first bytes in lower case.
_OTHER_KINDS = {
    (b"\x1f\x8b", b"bzh9", b"\xfd7zxz", b"7z\xbc\xaf", b"rar!", b"(\xb5/\xfd"): "compressed. Unpack it first",
    (b"# created by octave",): "in Octave's text format. Save it with `save -v7`",
    (b"octave-1-",): "in Octave's binary format. Save it with `save -v7`",
    (b"version https://git-lfs",): "a Git LFS pointer, not the data. Run `git lfs pull`",
    (b"<!doctype html", b"<html"): "a web page, not the data. Download the raw file",
    (b"\xd0\xcf\x11\xe0",): "a spreadsheet or another Office file. Save it as CSV",
    (b"par1", b"arrow1"): "a Parquet or Arrow table. Save it with numpy.savez, or as CSV",
    (b"cdf\x01", b"cdf\x02", b"cdf\x05"): "classic NetCDF. Save it as NetCDF-4, which is HDF5",
    (b"\x0e\x03\x13\x01",): "HDF4. Convert it to HDF5 with h4toh5",
}


def open_arrays(path: str | Path) -> dict[str, Array]:
    """Every array of a file, by the name that selects it: `H`, `sim.H`, `H{2}`, `group/H`, `H[0]`."""
    path = local_path(path)
    arrays: dict[str, Array] = {}
    with reading(path):
        reader = import_module(f"{__name__}.{_reader_for(path)}")
        for entry in reader.entries(path):
            arrays.update(_fields(*entry))
            if len(arrays) > limits.ARRAYS:
                raise InputError(f"{path} holds more than {limits.ARRAYS:,} arrays. Save the channels alone.")
    if not arrays:
        raise InputError(
            f"{path} holds no arrays. Save the channels in it, or copy it again if it is cut short."
        )
    return arrays


def _fields(name: str, array: Array) -> Entries:
    """Records of two parts are complex numbers, and other records give an array for each field."""
    array = array.with_complex_fields()
    if not array.dtype.names:
        yield name, replace(array, key=name)
    for field in array.dtype.names or ():
        yield from _fields(f"{name}.{field}", array.field(field))


def _reader_for(path: Path) -> str:
    """The name of the module that reads the file. A file of any other kind is refused as what it is."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file. Give a {_KNOWN} file.")
    with path.open("rb") as file:
        head = file.read(4096)
        # HDF5 starts at byte 0, or after a user's block of 512 bytes, or 1,024, 2,048 and so on.
        for offset in (0, *(2**power for power in range(9, path.stat().st_size.bit_length()))):
            file.seek(offset)
            if file.read(len(_HDF5)) == _HDF5 and not head.startswith(b"PK"):
                return "hdf5"
    suffix = path.suffix.lower()
    if not head:
        raise InputError(f"{path} is empty. Copy or save it again, or wait for the program that writes it.")
    if head.startswith(b"\x93NUMPY"):
        return "numpy_files"
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with zipfile.ZipFile(path) as archive:
            from_torch = any(name.endswith("/data.pkl") for name in archive.namelist())
        return "tensors" if from_torch else "numpy_files"
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "matlab"
    if head[:1] == b"\x80" and head[1:2] in (b"\x02", b"\x03", b"\x04", b"\x05"):
        if suffix in _TENSORS:
            return "tensors"
        raise InputError(f"{path} is a pickle, which could run code when loaded. Save it with numpy.savez.")
    for marks, kind in _OTHER_KINDS.items():
        if head.lstrip().lower().startswith(marks):
            raise InputError(f"{path} is {kind}.")
    if suffix in _TABLES:
        return "table"
    if _is_matlab_4(head):
        return "matlab4"
    raise InputError(f"{path} {_unknown(head, suffix)}.")


def _is_matlab_4(head: bytes) -> bool:
    """Version 4 has no signature, but starts with a type code, rows, columns, a flag and a name."""
    for order in "<>" if len(head) > 20 else "":
        code, _, _, imaginary, length = struct.unpack_from(f"{order}5I", head)
        if code < 5000 and imaginary < 2 and length > 1 and head[20:21].isalpha():
            return True
    return False


def _unknown(head: bytes, suffix: str) -> str:
    """What to say of a file whose first bytes match no format, as the rest of a sentence."""
    if head.isascii() and "".join(head.decode().split()).isprintable():
        return (
            f"is text, in none of the formats {_KNOWN}. If it is a table of gains, as from MATLAB's "
            "`save -ascii`, end its name with .txt"
        )
    if suffix in (".npz", ".npy", ".mat", ".h5", ".hdf5", *_TENSORS):
        return f"does not begin as a {suffix} file does, so it is damaged or misnamed. Copy or save it again"
    return f"is in none of the formats {_KNOWN}. Save it in one of them"
