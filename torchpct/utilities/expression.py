"""What the two kinds of expression in the algebra share.

A `Utility` is one number, and `Terms` are a vector: the users' rates, their logarithms, a utility for each
cell. Both are concave and non-decreasing in the rates by construction. Each has three readings: in PyTorch
(`_evaluate`), as nodes for the native back end (`_node`, `_nodes`) and in CVXPY (`_convex`).
"""

import copy
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np
from torch import Tensor

from torchpct.errors import InputError
from torchpct.utilities.constants import Numbers, check_numbers, check_weights
from torchpct.utilities.parameters import Conic, Gate, Slot, Store, Weights

MAX_DEPTH = 16


class RateBatch(NamedTuple):
    """Rates in PyTorch. `members` marks the users of the cell or group in hand, and None is everybody.

    `parameters`, [..., P], are what the utility's slots refer to.
    """

    rates: Tensor
    cells: Tensor | None
    parameters: Tensor | None = None
    members: Tensor | None = None


class Symbols(NamedTuple):
    """One sample's rates, as graph nodes or a CVXPY vector.

    `members` lists the users in hand, and `dropped` the entries to leave out of the vector in hand.
    `gates` are those of the weights on that vector.
    """

    rates: Any
    cells: Sequence[int] | None
    members: Sequence[int]
    conic: Conic
    dropped: frozenset[int] = frozenset()
    gates: tuple[Gate, ...] = ()

    def inside(self, label: int, members: Sequence[int]) -> "Symbols":
        """The symbols of the utility that is one entry of the vector in hand."""
        gates = tuple(gate.of_entry(label) for gate in self.gates)
        return self._replace(members=members, dropped=frozenset(), gates=gates)

    def kept(self, labels: Iterable[int]) -> list[int]:
        return [label for label in labels if label not in self.dropped]


class Expression:
    """What utilities and terms share. Immutable and hashable by value."""

    # Makes `array * expression` call __rmul__, rather than multiply entry by entry.
    __array_ufunc__ = None

    def __post_init__(self) -> None:
        if self._depth > MAX_DEPTH:
            raise InputError(f"the utility is nested more than {MAX_DEPTH} deep: simplify it")
        if any(part._counts_power for part in self._parts):
            raise InputError(
                "least_power stands alone, since watts and rates do not mix. To save power at little loss, "
                "put it after a utility with then (--then least_power)"
            )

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
    def _holds_tensors(self) -> bool:
        """Whether there are weights still to be lifted into parameters."""
        return any(part._holds_tensors for part in self._parts)

    @property
    def _counts_power(self) -> bool:
        """Whether the total power in W is to be taken from the value, which `rates.value` does."""
        return False

    @property
    def _needs_positive(self) -> bool:
        """Whether the value may be undefined at a negative rate, which a surrogate can have."""
        return any(part._needs_positive for part in self._parts)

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

    def _lifted(self, store: Store) -> Self:
        """A copy whose tensors have moved to `store`."""
        lifted = copy.copy(self)
        vars(lifted).update({name: _lift(field, store) for name, field in vars(self).items()})
        return lifted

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


class Tensorial(Expression):
    """An expression `of` times a tensor of `weights`. Once lifted, they are a slot, and may have a `gate`."""

    of: Any
    weights: Weights | Slot
    gate: Gate | None

    @property
    def _parts(self) -> tuple[Any]:
        return (self.of,)

    @property
    def _holds_tensors(self) -> bool:
        return isinstance(self.weights, Weights)

    @property
    def _lowest(self) -> float:
        # Once lifted, the weights have passed every check that this bound is for.
        return self.weights.lowest(self.of._lowest) if isinstance(self.weights, Weights) else math.inf

    @property
    def _homogeneous(self) -> bool:
        return self.of._homogeneous

    @property
    def _slot(self) -> Slot:
        assert isinstance(self.weights, Slot), "back ends take the utility that units.build_problem returns"
        return self.weights

    def _lifted(self, store: Store) -> Self:
        assert isinstance(self.weights, Weights)
        lifted, values = super()._lifted(store), self.weights.values()
        gate = store.add_gate(values) if self.of._needs_positive else None
        vars(lifted).update(weights=store.add(values), gate=gate)
        return lifted

    def _gated(self, symbols: Symbols) -> Symbols:
        return symbols if self.gate is None else symbols._replace(gates=(*symbols.gates, self.gate))

    @staticmethod
    def _product(weights: Tensor, values: Tensor) -> Tensor:
        """A weight of 0 drops its entry even where that is −∞."""
        return weights * values.where((weights > 0) | values.isfinite(), 0)


def _lift(field: Any, store: Store) -> Any:
    if isinstance(field, Expression):
        return field._lifted(store) if field._holds_tensors else field
    return tuple(_lift(item, store) for item in field) if type(field) is tuple else field
