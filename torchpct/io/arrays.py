"""What every reader gives: arrays whose shape is known before their values are read."""

import errno
import math
import os
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchpct.errors import ChannelWarning, InputError
from torchpct.io.limits import check_loadable

Box = tuple[slice, ...]  # one slice for each axis, with its start and stop, and no step

UNNAMED = "data"  # the key of what a format stores without a name
# The names of the real and imaginary parts in a record, which sort in reverse into this order.
_COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"), ("real", "imaginary"))
_PATH_FAILURES = ("ENOENT", "EISDIR", "ENOTDIR", "EACCES", "EPERM", "ELOOP", "ENAMETOOLONG")
# The system's own failures. A damaged file gives others, such as EINVAL for a seek to a wild offset.
_SYSTEM_FAILURES = ("EIO", "EMFILE", "ENFILE", "ENOMEM", "ESTALE", "ENODEV")


@dataclass(frozen=True)
class Labels:
    """The words around a table of gains."""

    columns: tuple[str, ...] = ()  # one heading for each, or none
    rows: tuple[str, ...] = ()
    words: str = ""  # its titles, headings and notes


@dataclass(frozen=True)
class Array:
    """An array in a file, with its axes in the order that the writing program shows them.

    Attributes:
        fetch: reads the values in a box. `read` calls it, and turns its errors into `InputError`.
        key: the `--key` that selects it. `str` gives it with the file, as messages name the array.
        matlab: whether trailing axes of length 1 may be missing, and vectors have two axes.
        table: its labels, if it comes from a CSV file and so holds gains.
        places: its subscripts, from 1, in each MATLAB cell or struct array around it.
        problem: why it cannot be read, as the rest of a sentence that begins with its name, or "".
        stacked: how many leading axes run over several arrays of the file.
        uneven: the axes along which those arrays differ in length, and are padded with zeros.
    """

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[Box], Any]
    key: str = "The array"
    matlab: bool = False
    table: Labels | None = None
    places: tuple[tuple[int, ...], ...] = ()
    problem: str = ""
    stacked: int = 0
    uneven: tuple[int, ...] = ()

    def __str__(self) -> str:
        return f"{self.key} in {self.path}" if self.path.name else self.key

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def numeric(self) -> bool:
        return self.dtype.kind in "biufc"

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    @property
    def description(self) -> str:
        """Its kind and shape in words, such as `complex 8×35×7`."""
        kind = "complex" if self.is_complex else "real"
        return f"{kind} {shape_text(self.shape) or 'scalar'}" if self.numeric else "not read as numbers"

    def read(self, box: Box | None = None) -> np.ndarray:
        """The values in `box`, or all of them."""
        if box is None:
            check_loadable(self.path, self.size * self.dtype.itemsize)
            box = tuple(slice(0, length) for length in self.shape)
        with reading(self.path):
            return np.asarray(self.fetch(box))

    def corner(self, entries: int, whole: Collection[int] = ()) -> np.ndarray:
        """The first `entries` values or so: the longest axes are cut short, other than those in `whole`."""
        lengths = list(self.shape)
        axes = [axis for axis in range(len(lengths)) if axis not in whole]
        while math.prod(lengths) > entries and any(lengths[axis] > 1 for axis in axes):
            lengths[max(axes, key=lengths.__getitem__)] //= 2
        return self.read(tuple(slice(0, length) for length in lengths))

    def has_shape(self, shape: Sequence[int], squeeze: bool = False) -> bool:
        """Whether it has this shape, but for axes of length 1: any if `squeeze`, or MATLAB's last ones."""
        if squeeze:
            return [n for n in self.shape if n != 1] == [n for n in shape if n != 1]
        return self.shape + (1,) * (len(shape) - len(self.shape)) * self.matlab == tuple(shape)

    def with_unit_axes(self, shape: tuple[int, ...]) -> "Array":
        """The array in a shape that differs from its own only by axes of length 1."""
        if shape == self.shape:
            return self

        def fetch(box: Box) -> np.ndarray:
            parts = (part for part, length in zip(box, shape, strict=True) if length != 1)
            values = self.read(tuple(slice(0, 1) if length == 1 else next(parts) for length in self.shape))
            return values.reshape(box_shape(box))

        return replace(self, shape=shape, fetch=fetch)

    def reversed(self) -> "Array":
        """With the axes in the opposite order, for data stored column by column."""
        return replace(self, shape=self.shape[::-1], fetch=lambda box: self.read(box[::-1]).T)

    def with_complex_fields(self) -> "Array":
        """Complex if each element is a record of a real and an imaginary part, and otherwise unchanged."""
        fields = {name.lower(): name for name in self.dtype.names or ()}
        if (pair := tuple(sorted(fields, reverse=True))) not in _COMPLEX_FIELDS:
            return self
        real, imag = (fields[name] for name in pair)
        first, second = self.dtype[real], self.dtype[imag]
        if first.shape != second.shape or not {first.base.kind, second.base.kind} <= set("iuf"):
            return self
        dtype = np.result_type(first.base, second.base, np.complex64)
        return self._derive(first.shape, dtype, lambda records: to_complex(records[real], records[imag]))

    def field(self, name: str) -> "Array":
        """One field of an array of records."""
        return self._derive(self.dtype[name].shape, self.dtype[name].base, lambda records: records[name])

    def unpacked(self) -> "Array":
        """With the axes of an element that is itself an array, as HDF5 allows, after its own."""
        return self._derive(self.dtype.shape, self.dtype.base, np.asarray) if self.dtype.shape else self

    def _derive(self, inner: tuple[int, ...], dtype: np.dtype, convert: Callable[..., np.ndarray]) -> "Array":
        """The array that `convert` makes of this one's values, with the further axes `inner`."""
        rank = len(self.shape)

        def fetch(box: Box) -> np.ndarray:
            return convert(self.read(box[:rank]))[(slice(None),) * rank + box[rank:]]

        return replace(self, shape=self.shape + inner, dtype=dtype, fetch=fetch)


Entries = Iterator[tuple[str, Array]]


def box_shape(box: Iterable[slice]) -> list[int]:
    """The length of each side of a box."""
    return [side.stop - side.start for side in box]


def shape_text(shape: Iterable[int]) -> str:
    """A shape for a message, such as 8×35×7."""
    return "×".join(map(str, shape))


def first_few(items: Sequence[Any], most: int = 4) -> str:
    """The first `most` items, for a message."""
    return ", ".join(map(str, items[:most])) + ", …" * (len(items) > most)


def file_fingerprint(path: Path) -> str:
    """Text that changes when the file is written again."""
    status = path.stat()
    return repr((str(path.resolve()), status.st_size, status.st_mtime_ns))


def warn(message: str) -> None:
    """Warn that a file is valid, but probably not read as it was meant."""
    warnings.warn(message, ChannelWarning, stacklevel=3)


def in_memory(path: Path, values: Any, **traits: Any) -> Array:
    """An Array of values that are already loaded."""
    values = np.asarray(values)
    return Array(path, values.shape, values.dtype, values.__getitem__, **traits)


def unreadable(path: Path, problem: str = "") -> Array:
    """A placeholder for an object, a pickle or a broken link, which can be listed but not read."""
    return in_memory(path, np.array(None), problem=problem)


def not_numbers(array: Array) -> InputError:
    """The error for using what is text or `unreadable`."""
    kind = "text" if array.dtype.kind in "SU" else "text or an object"
    problem = array.problem or f"is not a numeric array, but {kind}. Save plain numbers"
    return InputError(f"{array} {problem}.")


def to_complex(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    """real + j·imag, without the arithmetic that would turn an infinite part into NaN."""
    values = real.astype(np.result_type(real, imag, np.complex64))
    values.imag = imag
    return values


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a format's library raises on a bad file into one InputError.

    An `InputError`, a warning and a `MemoryError` pass unchanged.
    """
    try:
        yield
    except (InputError, Warning, MemoryError):
        raise
    except ImportError as error:
        raise InputError(
            f"Reading {path} needs a library that fails to load ({error}). Reinstall it."
        ) from error
    except Exception as error:  # the libraries raise a dozen unrelated types
        code = (error.errno or 0) if isinstance(error, OSError) else 0
        if (name := errno.errorcode.get(code)) in (*_PATH_FAILURES, *_SYSTEM_FAILURES):
            remedy = "Check the path" if name in _PATH_FAILURES else "Try again, or from a local disk"
            raise InputError(f"Cannot read {path}: {os.strerror(code)}. {remedy}.") from error
        cause = (str(error).strip() or type(error).__name__).splitlines()[0][:160].rstrip(".")
        raise InputError(f"{path} is damaged or cut short ({cause}). Copy or save it again.") from error
