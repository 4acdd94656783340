"""Stand-ins for the tensors of `rows.py`, which write down the operations that a layer does on them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchpct._kernels.duality import codes
from torchpct._kernels.duality.lanes import WIDTH


def room(size: int) -> int:
    """The floats that a row takes: whole groups of lanes."""
    return -(-size // WIDTH) * WIDTH


class Tape:
    """Instructions, and the addresses of their rows in one array of floats."""

    def __init__(self) -> None:
        self.instructions: list[list[int]] = []
        self.size = 0
        self.constants: dict[float, Row] = {}
        self._known: dict[tuple[Any, ...], Row] = {}

    def reserve(self, floats: int) -> int:
        self.size += room(floats)
        return self.size - room(floats)

    def row(self, size: int) -> "Row":
        # Bands start anywhere in a row, so a group of lanes may run past its end.
        return Row(self, self.reserve(size + (WIDTH - 1) * (size > 1)), size)

    def emit(self, code: int, *operands: "Row | float", size: int = 0, into: "Row | None" = None) -> "Row":
        """Add an instruction, whose result has this `size` or else that of its operands."""
        rows = [each if isinstance(each, Row) else self._constant(each) for each in operands]
        key = code, size, *rows
        if code not in (codes.COPY, codes.CORRECT) and key in self._known:
            return self._known[key]
        length = max(row.size for row in rows) if into is None else into.size
        result = self._known[key] = into or self.row(size or length)
        places = [number for row in rows for number in (row.address, row.size > 1)]
        words = [code, rows[0].size if code >= codes.TOTAL else length, result.address, result.size, *places]
        self.instructions.append(words + [0] * (codes.LENGTH - len(words)))
        return result

    def take(self) -> np.ndarray:
        """The instructions so far, which start a new list."""
        taken, self.instructions, self._known = np.array(self.instructions, np.int32), [], {}
        return taken

    def _constant(self, value: float) -> "Row":
        if value not in self.constants:
            self.constants[value] = self.row(1)
        return self.constants[value]


def _method(code: int, swapped: bool = False) -> Callable[..., "Row"]:
    return lambda *operands: operands[0].tape.emit(code, *(operands[::-1] if swapped else operands))


@dataclass(frozen=True, eq=False)
class Row:
    """In place of a tensor [S, size]."""

    tape: Tape
    address: int
    size: int
    dtype = None

    __add__ = __radd__ = _method(codes.ADD)
    __mul__ = __rmul__ = _method(codes.MULTIPLY)
    __sub__, __rsub__ = _method(codes.SUBTRACT), _method(codes.SUBTRACT, swapped=True)
    __truediv__, __rtruediv__ = _method(codes.DIVIDE), _method(codes.DIVIDE, swapped=True)
    __lt__, minimum, maximum = map(_method, (codes.LESS, codes.MINIMUM, codes.MAXIMUM))
    exp, log, log1p, sigmoid, sqrt = map(
        _method, (codes.EXP, codes.LOG, codes.LOG1P, codes.SIGMOID, codes.SQRT)
    )

    @property
    def shape(self) -> tuple[int, int]:
        return 1, self.size

    def __neg__(self) -> "Row":
        return 0 - self

    def to(self, dtype: None) -> "Row":
        return self

    def abs(self) -> "Row":
        return self.tape.emit(codes.MAXIMUM, self, -self)

    def clamp(self, min: float | None = None, max: float | None = None) -> "Row":
        raised = self if min is None else self.tape.emit(codes.MAXIMUM, self, min)
        return raised if max is None else self.tape.emit(codes.MINIMUM, raised, max)

    def sum(self, axis: int, keepdim: bool) -> "Row":
        return self.tape.emit(codes.SUM, self, size=1)

    def amax(self, axis: int, keepdim: bool) -> "Row":
        return self.tape.emit(codes.AMAX, self, size=1)


@dataclass(frozen=True, eq=False)
class Parts:
    """In place of a `Partition`."""

    index: Row
    parts: int

    def total(self, values: Row) -> Row:
        if self.parts == 1 and values.size == self.index.size:
            return values.sum(1, True)
        return self.index.tape.emit(codes.TOTAL, self.index, values, size=self.parts)

    def largest(self, values: Row) -> Row:
        return self.index.tape.emit(codes.LARGEST, self.index, values, size=self.parts)

    def spread(self, values: Row) -> Row:
        return self.index.tape.emit(codes.SPREAD, self.index, values, size=self.index.size)

    def rank(self, values: Row) -> Row:
        return self.index.tape.emit(codes.RANK, self.index, values, size=self.index.size)

    def piece(self, low: Row, high: Row, slope: Row, goal: Row) -> Row:
        return self.index.tape.emit(codes.PIECE, self.index, low, high, slope, goal, size=self.parts)


@dataclass(frozen=True, eq=False)
class Gains:
    """In place of a `Response`, whose rows the filters fill."""

    direct: Row
    turn: tuple[Row, ...]

    def arriving(self, powers: Row) -> Row:
        return powers.tape.emit(codes.ARRIVING, powers)

    def returning(self, uplink: Row) -> Row:
        return uplink.tape.emit(codes.RETURNING, uplink)

    def radiated(self, powers: Row, serving: Row, antennas: int) -> Row:
        return powers.tape.emit(codes.RADIATED, serving, powers, size=antennas)


def needed(instructions: np.ndarray, wanted: Iterable[Row]) -> np.ndarray:
    """Those that the `wanted` rows depend on."""
    addresses, kept = {row.address for row in wanted}, []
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


def mapped(function: Callable[[Any], Any], tree: Any) -> Any:
    """Nested tuples with `function` applied to each leaf."""
    if not isinstance(tree, tuple):
        return function(tree)
    return tuple.__new__(type(tree), [mapped(function, branch) for branch in tree])
