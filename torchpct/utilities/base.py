"""The two kinds of expression in the algebra, and their arithmetic.

A `Utility` is one number, and `Terms` are a vector: the users' rates, their logarithms, a utility for each
cell. Both are concave and non-decreasing in the rates by construction. Each has three readings: in PyTorch
(`_evaluate`), as nodes for the native back end (`_node`, `_nodes`) and in CVXPY (`_convex`).
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor

from torchpct.errors import InputError
from torchpct.utilities.constants import Numbers, check_numbers, check_weights, show
from torchpct.utilities.graph import Graph, NotNativeError

MAX_DEPTH = 16


class Batch(NamedTuple):
    """Rates in PyTorch. `members` marks the users of the cell or group in hand, and None is everybody."""

    rates: Tensor
    cells: Tensor | None
    members: Tensor | None = None


class Symbols(NamedTuple):
    """One sample's rates, as graph nodes or a CVXPY vector.

    `members` lists the users in hand, and `dropped` the entries to leave out of the vector in hand.
    """

    rates: Any
    cells: Sequence[int] | None
    members: Sequence[int]
    dropped: frozenset[int] = frozenset()

    def kept(self, labels: Iterable[int]) -> list[int]:
        return [label for label in labels if label not in self.dropped]


class Expression:
    """What utilities and terms share. Immutable and hashable by value."""

    # Makes `array * expression` call __rmul__, rather than multiply entry by entry.
    __array_ufunc__ = None

    def __post_init__(self) -> None:
        if self._depth > MAX_DEPTH:
            raise InputError(f"the utility is nested more than {MAX_DEPTH} deep: simplify it")

    @property
    def _parts(self) -> tuple["Expression", ...]:
        """The expressions that this one is a function of."""
        return ()

    @property
    def _depth(self) -> int:
        return 1 + max((part._depth for part in self._parts), default=0)

    @property
    def _uses_cells(self) -> bool:
        """Whether the value depends on `cells`. If not, they may be None."""
        return any(part._uses_cells for part in self._parts)

    @property
    def _lowest(self) -> float:
        """A lower bound over all networks and rates, which keeps negative values out of logarithms."""
        return -math.inf

    @property
    def _homogeneous(self) -> bool:
        """Whether scaling every rate is known to scale the value alike."""
        return False

    def _convex(self, symbols: Symbols) -> Any:
        """The value as a CVXPY expression."""
        raise NotImplementedError

    def __neg__(self) -> NoReturn:
        raise InputError(
            f"cannot subtract or negate {self}: the result falls as rates rise. "
            "A utility must be concave and non-decreasing, so only add"
        )

    def __rsub__(self, other: object) -> NoReturn:
        self.__neg__()

    def __rtruediv__(self, other: object) -> NoReturn:
        raise InputError(
            f"cannot divide by {self}: the result is not concave and non-decreasing. "
            "For reciprocals, use harmonic_mean or alpha_fair(2)"
        )

    def __pow__(self, exponent: object) -> NoReturn:
        raise InputError(
            f"cannot raise {self} to a power: powers above 1 are convex. "
            "For the concave power x^p / p, use alpha_fair with alpha = 1 - p"
        )

    def _factor(self, factor: object) -> Numbers:
        if isinstance(factor, Expression):
            raise InputError(
                f"cannot multiply {self} by {factor}: a product of concave functions is not concave. "
                "Their geometric mean is, and has the same optimum: geomean(a, b)"
            )
        return check_weights(factor)

    def _reciprocal(self, divisor: object) -> Any:
        if isinstance(divisor, Expression):
            divisor.__rtruediv__(self)
        divisors = np.array(check_weights(divisor))
        if not divisors.all():
            raise InputError(f"cannot divide {self} by 0: use a positive divisor")
        return 1 / divisors

    @staticmethod
    def _negative(other: object) -> Any:
        return -other if isinstance(other, Expression) else -np.array(check_numbers(other, "an offset"))


class Utility(Expression):
    """A concave, non-decreasing function of user rates in bit/s/Hz.

    Utilities add, and multiply by non-negative numbers. `str` gives text that `parse_utility` reads.
    """

    def __call__(self, rates: Tensor, cells: Tensor | None = None) -> Tensor:
        """Map rates [..., user] to [...], differentiably.

        `cells`, [..., user] or [user], is each user's cell. Only per-cell utilities need it.
        """
        rates = as_rates(rates)
        # Sorting and masking would otherwise hide a NaN.
        return self._evaluate(Batch(rates, cells)).masked_fill(rates.isnan().any(-1), math.nan)

    def _objective(self, graph: Graph, rates: Sequence[int], cells: Sequence[int] | None) -> int:
        """Add the utility, or an increasing function of it, to `graph`, and return its node."""
        return self._goal_node(graph, Symbols(rates, cells, range(len(rates))))

    def _expression(self, rates: Any, cells: Sequence[int] | None) -> Any:
        """The utility of a CVXPY vector, or an increasing function of it."""
        return self._goal_convex(Symbols(rates, cells, range(rates.size)))

    def _unbound(self) -> tuple["Utility", dict[str, Tensor]]:
        """The utility without what differs by sample, and that as fields of a `System`, which is sliced."""
        return self, {}

    def _plain_count(self, users: int) -> int | None:
        """K_q, if this is the sum of the K_q smallest rates and nothing else."""
        return None

    @property
    def _scale_free(self) -> bool:
        """Whether the best rates are known to be the same in any unit, so that a solver may choose one."""
        return self._homogeneous

    def _evaluate(self, batch: Batch) -> Tensor:
        """The value, [...]."""
        raise NotImplementedError

    def _node(self, graph: Graph, symbols: Symbols) -> int:
        """Add the value to `graph`, or raise NotNativeError."""
        raise NotNativeError

    def _goal_node(self, graph: Graph, symbols: Symbols) -> int:
        """`_node` for the outermost utility, where any increasing function of it will do."""
        return self._node(graph, symbols)

    def _goal_convex(self, symbols: Symbols) -> Any:
        """`_convex` for the outermost utility."""
        return self._convex(symbols)

    def __add__(self, other: "Utility | float") -> "Utility":
        left = _Combination.around(self)
        if isinstance(other, Utility):
            right = _Combination.around(other)
            return _combine(left.addends + right.addends, left.offset + right.offset)
        if refusal := getattr(other, "_refusal", None):
            raise InputError(refusal)
        if isinstance(other, Expression):
            raise InputError(f"cannot add the vector {other} to a utility: reduce it first, as sum({other})")
        return _combine(left.addends, left.offset + self._single(check_numbers(other, "an offset")))

    def __mul__(self, weight: float) -> "Utility":
        factor, inner = self._single(self._factor(weight)), _Combination.around(self)
        return _combine(tuple((factor * w, utility) for w, utility in inner.addends), factor * inner.offset)

    __radd__ = __add__
    __rmul__ = __mul__

    def __sub__(self, other: float) -> "Utility":
        return self + self._negative(other)

    def __truediv__(self, divisor: float) -> "Utility":
        return self * self._reciprocal(divisor)

    def _single(self, numbers: Numbers) -> float:
        if isinstance(numbers, tuple):
            raise InputError(
                f"{self} is one number, so it cannot take a list. Weight the rates inside it, "
                "as in min([1, 2, 3] * rates)"
            )
        return numbers


def as_rates(rates: object) -> Tensor:
    """Rates as a floating-point tensor with at least one user."""
    tensor = torch.as_tensor(rates)
    if tensor.is_complex() or tensor.ndim == 0 or tensor.shape[-1] == 0:
        raise InputError(
            f"rates must be real, with shape [..., user], not {tensor.dtype} of shape {list(tensor.shape)}"
        )
    return tensor if tensor.is_floating_point() else tensor.double()


@dataclass(frozen=True)
class _Combination(Utility):
    """offset + Σ weight · utility, with weights ≥ 0."""

    addends: tuple[tuple[float, Utility], ...]
    offset: float

    @staticmethod
    def around(utility: Utility) -> "_Combination":
        return utility if isinstance(utility, _Combination) else _Combination(((1.0, utility),), 0.0)

    @property
    def _parts(self) -> tuple[Utility, ...]:
        return tuple(utility for _, utility in self.addends)

    @property
    def _lowest(self) -> float:
        return self.offset + sum(weight * utility._lowest for weight, utility in self.addends)

    @property
    def _homogeneous(self) -> bool:
        return not self.offset and all(utility._homogeneous for utility in self._parts)

    @property
    def _scale_free(self) -> bool:
        return self._parts[0]._scale_free if len(self.addends) == 1 else self._homogeneous

    def _evaluate(self, batch: Batch) -> Tensor:
        values = [weight * utility._evaluate(batch) for weight, utility in self.addends]
        return torch.stack(values).sum(0) + self.offset

    def _node(self, graph: Graph, symbols: Symbols) -> int:
        nodes = [utility._node(graph, symbols) for utility in self._parts]
        return graph.sum(nodes, [weight for weight, _ in self.addends], self.offset)

    def _convex(self, symbols: Symbols) -> Any:
        return self.offset + sum(weight * utility._convex(symbols) for weight, utility in self.addends)

    def _goal_node(self, graph: Graph, symbols: Symbols) -> int:
        if len(self.addends) == 1:
            return self._parts[0]._goal_node(graph, symbols)
        return self._node(graph, symbols)

    def _goal_convex(self, symbols: Symbols) -> Any:
        return self._parts[0]._goal_convex(symbols) if len(self.addends) == 1 else self._convex(symbols)

    def __str__(self) -> str:
        texts = [str(utility) if w == 1 else f"{show(w)}*{utility}" for w, utility in self.addends]
        return " + ".join([*texts, show(self.offset)] if self.offset else texts)

    def __repr__(self) -> str:
        return f"parse_utility({str(self)!r})"


def _combine(addends: tuple[tuple[float, Utility], ...], offset: float) -> Utility:
    """The simplest form of a sum, so that `Sum() + 0 * SLqP(...)` is `Sum()`."""
    check_numbers([offset, *(weight for weight, _ in addends)], "weights and offsets")
    kept = tuple((weight, utility) for weight, utility in addends if weight)
    if len(kept) == 1 and kept[0][0] == 1 and not offset:
        return kept[0][1]
    return _Combination(kept, offset) if kept else _Constant(addends[:1], offset)


class _Constant(_Combination):
    """0 · utility + offset: on its way into a sum, where the weight of a trade-off starts at 0."""

    @property
    def _lowest(self) -> float:
        return self.offset

    def _evaluate(self, batch: Batch) -> Tensor:
        return 0 * batch.rates.sum(-1) + self.offset

    def _objective(self, graph: Graph, rates: Sequence[int], cells: Sequence[int] | None) -> int:
        self._refuse()

    def _expression(self, rates: Any, cells: Sequence[int] | None) -> Any:
        self._refuse()

    def _refuse(self) -> NoReturn:
        raise InputError(f"the utility {self} is constant: give it a positive weight")
