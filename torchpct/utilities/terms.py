"""Vectors for a utility to act on: the rates, weighted, shifted or in logarithms, or a list of utilities."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpct.errors import InputError
from torchpct.utilities.base import Utility
from torchpct.utilities.constants import Numbers, as_text, check_numbers
from torchpct.utilities.expression import Expression, RateBatch, Symbols, TensorWeighted, Unary
from torchpct.utilities.graph import Graph
from torchpct.utilities.parameters import Gate, Slot, Weights


class Entries(NamedTuple):
    """A vector's values [..., entry], and a mask of those that count. None means all of them."""

    values: Tensor
    present: Tensor | None = None

    def filled(self, value: float) -> Tensor:
        """The values, with `value` in place of those that are not present."""
        return self.values if self.present is None else self.values.where(self.present, value)

    def sum(self) -> Tensor:
        return self.filled(0).sum(-1)

    def mean(self) -> Tensor:
        return self.sum() / (self.values.shape[-1] if self.present is None else self.present.sum(-1))

    def map_positive(self, function: Callable[[Tensor], Tensor], otherwise: float) -> "Entries":
        """function(x) where x > 0, and `otherwise` elsewhere. All gradients stay finite."""
        positive = self.values > 0
        return Entries(function(self.values.where(positive, 1)).where(positive, otherwise), self.present)


class Terms(Expression, ABC):
    """A vector whose entries are each concave and non-decreasing in the rates.

    Terms multiply by non-negative weights and add offsets: one number, or one for each entry. Weights may
    be a tensor, [entry] or [sample, entry], which gradients reach.
    """

    @abstractmethod
    def _evaluate(self, batch: RateBatch) -> Entries:
        """Every entry, and which of them are present."""

    @abstractmethod
    def _positions(self, symbols: Symbols) -> Sequence[int]:
        """The positions of the entries that are present, which `_nodes` and `_convex` return in order."""

    @abstractmethod
    def _nodes(self, graph: Graph, symbols: Symbols) -> list[int]:
        """Add the entries to `graph`, or raise NotNativeError."""

    @property
    def _entry_name(self) -> str:
        """What one entry stands for, in messages."""
        return "user"

    def _check_length(self, length: int, size: int) -> None:
        """Refuse `length` weights or offsets for `size` entries."""
        # The last cells may be empty, and then the users do not show that they exist.
        if length < size or (length > size and self._entry_name != "cell"):
            raise InputError(
                f"the utility has a list of {length} numbers for {self}, which has {size} "
                f"entries: give one for each {self._entry_name}"
            )

    def __mul__(self, weights: Any) -> "Terms":
        if Weights.accepts(weights):
            return _Weighted(self, Weights(weights, whole=False))
        return self._affine(self._check_factor(weights), 0.0)

    def __add__(self, offsets: Any) -> "Terms":
        if isinstance(offsets, Expression):
            raise InputError(f"cannot add {offsets} to the vector {self}: reduce it first, as sum({self})")
        return self._affine(1.0, check_numbers(offsets, "an offset"))

    __radd__ = __add__
    __rmul__ = __mul__

    def __sub__(self, offsets: Any) -> "Terms":
        return self + self._negated(offsets)

    def __truediv__(self, divisors: Any) -> "Terms":
        if Weights.accepts(divisors):
            return _Weighted(self, Weights(divisors, whole=False, inverse=True))
        return self * self._reciprocal(divisors)

    def _affine(self, weights: Numbers, offsets: Numbers) -> "Terms":
        """weights · self + offsets, in its simplest form."""
        return self if (weights, offsets) == (1, 0) else _Affine(self, weights, offsets)


@dataclass(frozen=True)
class Rates(Terms):
    """The users' rates, in bit/s/Hz. `weights * Rates()` gives each user a weight."""

    _lower_bound = 0.0
    _homogeneous = True

    def _evaluate(self, batch: RateBatch) -> Entries:
        return Entries(batch.rates, batch.members)

    def _positions(self, symbols: Symbols) -> Sequence[int]:
        return symbols.kept(symbols.members)

    def _nodes(self, graph: Graph, symbols: Symbols) -> list[int]:
        users = self._positions(symbols)
        nodes = [symbols.rates[user] for user in users]
        for gate in symbols.gates:
            nodes = gate.nodes(graph, nodes, users)
        return nodes

    def _convex(self, symbols: Symbols) -> Any:
        users = list(self._positions(symbols))
        rates = symbols.rates if len(users) == symbols.rates.size else symbols.rates[users]
        for gate in symbols.gates:
            rates = gate.convex(symbols.conic, rates, users)
        return rates

    def __str__(self) -> str:
        return "rates"


RATES = Rates()
Argument = Terms | Utility | Sequence[Utility]


def as_terms(argument: object) -> Terms:
    """The argument of a utility as a vector. A utility or a list of utilities gives an entry for each."""
    if isinstance(argument, Terms):
        return argument
    parts = argument if isinstance(argument, list | tuple) and argument else [argument]
    return _Stack(tuple(map(check_utility, parts)))


def check_utility(value: object) -> Utility:
    """Refuse anything but a utility, with the reason."""
    if isinstance(value, Utility):
        return value
    if isinstance(value, Terms):
        raise InputError(f"{value} is a vector, not a utility: reduce it to one number, as in sum({value})")
    if isinstance(value, type) and issubclass(value, Expression):
        raise InputError(f"{value.__name__} is a class: call it, as {value.__name__}(...)")
    raise InputError(
        getattr(value, "_refusal", None)
        or f"{value!r:.60} is not a utility: use one such as SLqP(percentile=5), "
        "or Custom(function) for a function written with CVXPY"
    )


def check_non_negative(terms: Terms, name: str) -> None:
    """Refuse terms that may be negative as the argument of the function `name`."""
    if terms._lower_bound < 0:
        raise InputError(
            f"{name}({terms}) is not concave and non-decreasing at all rates, because {terms} can be "
            f"negative, where {name} is not defined. Give it something non-negative, such as log(1 + rates)"
        )


@dataclass(frozen=True)
class _Entrywise(Unary, Terms):
    """A function of each entry of `of`."""

    of: Terms

    @property
    def _entry_name(self) -> str:
        return self.of._entry_name

    def _positions(self, symbols: Symbols) -> Sequence[int]:
        return self.of._positions(symbols)


@dataclass(frozen=True, init=False)
class Log(_Entrywise):
    """The natural logarithm of each entry: of each user's rate, by default. It is −∞ at 0."""

    _undefined_below_zero = True

    def __init__(self, of: Argument = RATES) -> None:
        super().__init__(as_terms(of))
        check_non_negative(self.of, "log")

    @property
    def _lower_bound(self) -> float:
        return math.log(self.of._lower_bound) if self.of._lower_bound > 0 else -math.inf

    def _evaluate(self, batch: RateBatch) -> Entries:
        return self.of._evaluate(batch).map_positive(torch.log, -math.inf)

    def _nodes(self, graph: Graph, symbols: Symbols) -> list[int]:
        return [graph.log(node) for node in self.of._nodes(graph, symbols)]

    def _convex(self, symbols: Symbols) -> Any:
        import cvxpy as cp

        return cp.log(self.of._convex(symbols))

    def __str__(self) -> str:
        # A lone utility keeps its brackets: without them, the text means one number.
        return f"log([{self.of}])" if isinstance(self.of, _Stack) else f"log({self.of})"


@dataclass(frozen=True)
class Power(_Entrywise):
    """x^p / p of each entry x ≥ 0, for an `exponent` p below 1 and not 0."""

    exponent: float

    @property
    def _lower_bound(self) -> float:
        return 0.0 if self.exponent > 0 else -math.inf

    def _evaluate(self, batch: RateBatch) -> Entries:
        entries = self.of._evaluate(batch)
        return entries.map_positive(lambda x: x**self.exponent / self.exponent, self._lower_bound)

    def _nodes(self, graph: Graph, symbols: Symbols) -> list[int]:
        return [graph.power(node, self.exponent) for node in self.of._nodes(graph, symbols)]

    def _convex(self, symbols: Symbols) -> Any:
        import cvxpy as cp

        # CVXPY rounds the exponent to a fraction, which must not be 0.
        if abs(self.exponent) < 1e-6:
            return cp.log(self.of._convex(symbols)) + 1 / self.exponent
        return cp.power(self.of._convex(symbols), self.exponent, max_denom=2**20) / self.exponent


class _Linear(_Entrywise):
    """weights · of + offsets. Two are equal if their weights are, whether in a list or a fixed tensor."""

    weights: Any
    offsets: Numbers

    def _with_plain_weights(self) -> Terms:
        """The same vector, with numbers in place of any fixed tensor that all samples share."""
        weights = self.weights.plain() if isinstance(self.weights, Weights) else self.weights
        if isinstance(weights, Weights | Slot):
            return self
        inner = self.of._with_plain_weights() if isinstance(self.of, _Linear) else self.of
        return inner._affine(weights, self.offsets)

    @property
    def _equality_key(self) -> object:
        plain = self._with_plain_weights()
        return (plain.of, plain.weights, plain.offsets) if isinstance(plain, _Linear) else (plain,)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Linear) and self._equality_key == other._equality_key

    def __hash__(self) -> int:
        return hash(self._equality_key)


@dataclass(frozen=True, eq=False)
class _Affine(_Linear):
    """weights · of + offsets, each of which is one number or a list with one for each entry."""

    weights: Numbers
    offsets: Numbers

    def _affine(self, weights: Numbers, offsets: Numbers) -> Terms:
        lengths = {len(n) for n in (weights, offsets, self.weights, self.offsets) if isinstance(n, tuple)}
        if len(lengths) > 1:
            raise InputError(f"the lists around {self.of} have lengths {sorted(lengths)}: make them equal")
        with np.errstate(over="ignore"):
            scaled = np.multiply(weights, self.weights)
            shifted = np.add(np.multiply(weights, self.offsets) if self.offsets else 0.0, offsets)
        return self.of._affine(check_numbers(scaled, "a weight"), check_numbers(shifted, "an offset"))

    @property
    def _lower_bound(self) -> float:
        weights = np.array(self.weights)
        return float(np.min(weights * np.where(weights > 0, self.of._lower_bound, 0) + self.offsets))

    @property
    def _homogeneous(self) -> bool:
        return self.of._homogeneous and not self.offsets

    def _evaluate(self, batch: RateBatch) -> Entries:
        values, present = self.of._evaluate(batch)
        weights, offsets = (self._as_tensor(numbers, values) for numbers in (self.weights, self.offsets))
        # A weight of 0 drops its entry even where that is −∞.
        return Entries(weights * values.where(weights > 0, 0) + offsets, present)

    def _as_tensor(self, numbers: Numbers, values: Tensor) -> Tensor:
        """The weights or offsets as a tensor that broadcasts to the values [..., entry]."""
        size = values.shape[-1]
        if isinstance(numbers, tuple):
            self.of._check_length(len(numbers), size)
            numbers = numbers[:size]
        return values.new_tensor(numbers)

    def _present_entries(self, symbols: Symbols) -> tuple[Symbols, np.ndarray, np.ndarray]:
        """Symbols for `of`, and the weights and offsets of the entries that are present.

        An entry of weight 0 is dropped, or a logarithm in it would still forbid a rate of 0.
        """
        labels = np.array(self._positions(symbols), dtype=int)
        weights, offsets = (
            np.array(numbers)[labels] if isinstance(numbers, tuple) else np.full(len(labels), numbers)
            for numbers in (self.weights, self.offsets)
        )
        return symbols._replace(dropped=symbols.dropped | set(labels[weights == 0])), weights, offsets

    def _nodes(self, graph: Graph, symbols: Symbols) -> list[int]:
        inner, weights, offsets = self._present_entries(symbols)
        nodes = iter(self.of._nodes(graph, inner))
        return [
            graph.sum([next(nodes)], [weight], offset) if weight else graph.sum([], offset=offset)
            for weight, offset in zip(weights.tolist(), offsets.tolist(), strict=True)
        ]

    def _convex(self, symbols: Symbols) -> Any:
        import cvxpy as cp

        inner, weights, offsets = self._present_entries(symbols)
        if not weights.any():
            return cp.Constant(offsets)
        return np.diag(weights)[:, weights > 0] @ self.of._convex(inner) + offsets

    def __str__(self) -> str:
        text = str(self.of) if self.weights == 1 else f"{as_text(self.weights)}*{self.of}"
        return f"{text} + {as_text(self.offsets)}" if self.offsets else text

    __repr__ = __str__


@dataclass(frozen=True, eq=False)
class _Weighted(TensorWeighted, _Linear):
    """weights · of, for weights in a tensor."""

    weights: Weights | Slot
    gate: Gate | None = None
    offsets = 0.0

    def _evaluate(self, batch: RateBatch) -> Entries:
        (values, present), weights = self.of._evaluate(batch), self._slot.read(batch.parameters)
        if self._slot.size > 1:
            self.of._check_length(self._slot.size, values.shape[-1])
        return Entries(self._product(weights[..., : values.shape[-1]], values), present)

    def _nodes(self, graph: Graph, symbols: Symbols) -> list[int]:
        nodes = self.of._nodes(graph, self._with_gate(symbols))
        return list(map(graph.scaled, nodes, self._slot.columns(self._positions(symbols))))

    def _convex(self, symbols: Symbols) -> Any:
        values = self.of._convex(self._with_gate(symbols))
        return symbols.conic.times(self._slot.columns(self._positions(symbols)), values)

    def __str__(self) -> str:
        shifted = isinstance(self.of, _Affine) and self.of.offsets
        return f"{self.weights}*({self.of})" if shifted else f"{self.weights}*{self.of}"

    __repr__ = __str__


class OfUtilities(Terms):
    """A vector each of whose entries is the value of one of the utilities in `_parts`."""

    @abstractmethod
    def _utility_at(self, label: int, symbols: Symbols) -> tuple[Utility, Sequence[int]]:
        """The utility of the entry at this position, and the users that it acts on."""

    @property
    def _lower_bound(self) -> float:
        return min(utility._lower_bound for utility in self._parts)

    @property
    def _homogeneous(self) -> bool:
        return all(utility._homogeneous for utility in self._parts)

    def _utilities_with_symbols(self, symbols: Symbols) -> Iterator[tuple[Utility, Symbols]]:
        for label in self._positions(symbols):
            utility, members = self._utility_at(label, symbols)
            yield utility, symbols.inside(label, members)

    def _nodes(self, graph: Graph, symbols: Symbols) -> list[int]:
        return [utility._node(graph, inner) for utility, inner in self._utilities_with_symbols(symbols)]

    def _convex(self, symbols: Symbols) -> Any:
        import cvxpy as cp

        return cp.hstack([utility._convex(inner) for utility, inner in self._utilities_with_symbols(symbols)])


@dataclass(frozen=True)
class _Stack(OfUtilities):
    """One entry for each utility in a list."""

    utilities: tuple[Utility, ...]
    _entry_name = "utility"

    @property
    def _parts(self) -> tuple[Utility, ...]:
        return self.utilities

    def _evaluate(self, batch: RateBatch) -> Entries:
        return Entries(torch.stack([utility._evaluate(batch) for utility in self.utilities], -1))

    def _positions(self, symbols: Symbols) -> Sequence[int]:
        return symbols.kept(range(len(self.utilities)))

    def _utility_at(self, label: int, symbols: Symbols) -> tuple[Utility, Sequence[int]]:
        return self.utilities[label], symbols.members

    def __str__(self) -> str:
        return ", ".join(map(str, self.utilities))

    def __repr__(self) -> str:
        return repr(list(self.utilities))
