"""Substitutes for the tensors and partitions of `rows.py`, which record the operations that a layer does.

They hold no values. Each operation appends an instruction of `_kernels/duality/opcodes.py` to a `Recorder`.

`network/system.py` defines the sizes in the shapes.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchpct._kernels.duality import opcodes
from torchpct._kernels.runtime.simd import (
    WIDTH,
    padded,
)


class Recorder:
    """A list of instructions, and the allocator of the one array of floats in which all their rows lie.

    Attributes:
        size: the floats allocated so far.
        constants: the row of each number that an instruction reads.
    """

    def __init__(self) -> None:
        self.instructions: list[list[int]] = []
        self.size = 0
        self.constants: dict[float, Row] = {}
        self._results: dict[tuple[Any, ...], Row] = {}

    def reserve(self, floats: int) -> int:
        """Allocate so many floats, rounded up to whole vectors, and return their address."""
        self.size += padded(floats)
        return self.size - padded(floats)

    def row(self, size: int) -> "Row":
        """Allocate a row with `size` entries."""
        # Bands start anywhere in a row, so a group of lanes may run past its end.
        return Row(self, self.reserve(size + (WIDTH - 1) * (size > 1)), size)

    def emit(self, code: int, *operands: "Row | float", size: int = 0, into: "Row | None" = None) -> "Row":
        """Append an instruction and return its result, which has this `size` or else that of its operands.

        `into` is an existing row to write to. An operation that was already recorded on the same operands is
        not repeated, unless it is a copy or `CONTROLLER`, which runs the network of `controller.py`.
        """
        rows = [each if isinstance(each, Row) else self._constant(each) for each in operands]
        key = code, size, *rows
        if code not in (opcodes.COPY, opcodes.CONTROLLER) and key in self._results:
            return self._results[key]
        length = max(row.size for row in rows) if into is None else into.size
        result = self._results[key] = into or self.row(size or length)
        places = [number for row in rows for number in (row.address, row.size > 1)]
        words = [
            code,
            rows[0].size if code >= opcodes.TOTAL else length,
            result.address,
            result.size,
            *places,
        ]
        self.instructions.append(words + [0] * (opcodes.LENGTH - len(words)))
        return result

    def take(self) -> np.ndarray:
        """Return the instructions so far as an array [instruction, word], and start a new list."""
        taken, self.instructions, self._results = np.array(self.instructions, np.int32), [], {}
        return taken

    def _constant(self, value: float) -> "Row":
        if value not in self.constants:
            self.constants[value] = self.row(1)
        return self.constants[value]


def _method(code: int, swapped: bool = False) -> Callable[..., "Row"]:
    """A method of `Row` that records this opcode. `swapped` is for reflected operators such as `1 - row`."""
    return lambda *operands: operands[0].recorder.emit(code, *(operands[::-1] if swapped else operands))


@dataclass(frozen=True, eq=False)
class Row:
    """Stands for a tensor [S, size], whose entries for one sample start at `address`."""

    recorder: Recorder
    address: int
    size: int
    dtype = None

    __add__ = __radd__ = _method(opcodes.ADD)
    __mul__ = __rmul__ = _method(opcodes.MULTIPLY)
    __sub__, __rsub__ = _method(opcodes.SUBTRACT), _method(opcodes.SUBTRACT, swapped=True)
    __truediv__, __rtruediv__ = _method(opcodes.DIVIDE), _method(opcodes.DIVIDE, swapped=True)
    __lt__, minimum, maximum = map(_method, (opcodes.LESS, opcodes.MINIMUM, opcodes.MAXIMUM))
    exp, log, log1p, sigmoid, sqrt = map(
        _method, (opcodes.EXP, opcodes.LOG, opcodes.LOG1P, opcodes.SIGMOID, opcodes.SQRT)
    )

    @property
    def shape(self) -> tuple[int, int]:
        return 1, self.size

    def __neg__(self) -> "Row":
        return 0 - self

    def to(self, dtype: None) -> "Row":
        return self

    def abs(self) -> "Row":
        return self.recorder.emit(opcodes.MAXIMUM, self, -self)

    def clamp(self, min: float | None = None, max: float | None = None) -> "Row":
        raised = self if min is None else self.recorder.emit(opcodes.MAXIMUM, self, min)
        return raised if max is None else self.recorder.emit(opcodes.MINIMUM, raised, max)

    def sum(self, axis: int, keepdim: bool) -> "Row":
        return self.recorder.emit(opcodes.SUM, self, size=1)

    def amax(self, axis: int, keepdim: bool) -> "Row":
        return self.recorder.emit(opcodes.AMAX, self, size=1)


@dataclass(frozen=True, eq=False)
class TracedPartition:
    """Stands for a `Partition`."""

    index: Row
    parts: int

    def total(self, values: Row) -> Row:
        if self.parts == 1 and values.size == self.index.size:
            return values.sum(1, True)
        return self.index.recorder.emit(opcodes.TOTAL, self.index, values, size=self.parts)

    def largest(self, values: Row) -> Row:
        return self.index.recorder.emit(opcodes.LARGEST, self.index, values, size=self.parts)

    def spread(self, values: Row) -> Row:
        return self.index.recorder.emit(opcodes.SPREAD, self.index, values, size=self.index.size)

    def rank(self, values: Row) -> Row:
        return self.index.recorder.emit(opcodes.RANK, self.index, values, size=self.index.size)

    def find_level(self, low: Row, high: Row, slope: Row, goal: Row) -> Row:
        return self.index.recorder.emit(
            opcodes.FIND_LEVEL, self.index, low, high, slope, goal, size=self.parts
        )


@dataclass(frozen=True, eq=False)
class TracedGains:
    """Stands for `LinkGains`. The kernels that make the filters fill its rows."""

    direct: Row
    motion: tuple[Row, ...]

    def interference(self, powers: Row) -> Row:
        return powers.recorder.emit(opcodes.INTERFERENCE, powers)

    def dual_interference(self, dual_powers: Row) -> Row:
        return dual_powers.recorder.emit(opcodes.DUAL_INTERFERENCE, dual_powers)

    def antenna_powers(self, powers: Row, serving: Row, antennas: int) -> Row:
        return powers.recorder.emit(opcodes.ANTENNA_POWERS, serving, powers, size=antennas)


def dependencies(instructions: np.ndarray, results: Iterable[Row]) -> np.ndarray:
    """Only those instructions that the `results` depend on, which must not include the controller's."""
    addresses, kept = {row.address for row in results}, []
    for words in instructions[::-1]:
        if words[2] in addresses:
            addresses.update(words[4::2].tolist())
            kept.append(words)
    return np.array(kept[::-1])


def rows_in(tree: Any) -> Iterator[Row]:
    """The rows of nested tuples, in order."""
    if isinstance(tree, Row):
        yield tree
    elif isinstance(tree, tuple):
        for branch in tree:
            yield from rows_in(branch)
