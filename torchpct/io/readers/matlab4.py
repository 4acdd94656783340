"""MATLAB v4: a row of named matrices, each after five integers. SciPy reads them once their sizes check."""

import struct
from pathlib import Path

from torchpct.errors import InputError
from torchpct.io.arrays import Entries
from torchpct.io.limits import check_loadable
from torchpct.io.readers.matlab import variables

_BYTES = (8, 4, 4, 2, 2, 1)  # of a number, by the tens digit of the type code
_SPARSE = 2  # its units digit. Such a matrix keeps its imaginary part in a column


def entries(path: Path) -> Entries:
    """Every array of the file, with its key."""
    check_loadable(path, path.stat().st_size)
    data = path.read_bytes()
    order = "<" if int.from_bytes(data[:4], "little") < 5000 else ">"
    start = 0
    while start < len(data):
        code, rows, columns, imaginary, name = struct.unpack_from(f"{order}5I", data, start)
        if code // 1000 in (2, 3, 4):
            raise InputError(f"{path} holds VAX or Cray numbers. Load it in MATLAB, and save it with -v7.")
        parts = 2 if imaginary and code % 10 != _SPARSE else 1
        stop = start + 20 + name + rows * columns * parts * _BYTES[code // 10 % 10]
        if stop > len(data):
            raise ValueError(f"the variable at byte {start:,} is incomplete")
        yield from variables(path, data[start:stop])
        start = stop
