"""The base class of the algebra, which utilities and vectors of terms share.

A `Utility` is one number, and `Terms` are a vector, such as the users' rates, their logarithms, or a
utility for each cell. The algebra offers only operations that keep both concave and non-decreasing in the
rates.

Each expression can be written in three forms:
    `_evaluate`         its value in PyTorch, for scores and losses
    `_node`, `_nodes`   nodes of a `Graph`, for the native back end
    `_convex`           a CVXPY expression, for the cvxpylayers back end
"""

import copy
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np
from torch import Tensor

from torchpct.errors import InputError
from torchpct.utilities.constants import Numbers, check_numbers, check_weights
from torchpct.utilities.parameters import Conic, Gate, ParameterStore, Slot, Weights

MAX_DEPTH = 16


class RateBatch(NamedTuple):
    """The input from which an expression is evaluated in PyTorch.

    Attributes:
        rates: [..., user], in bit/s/Hz.
        cells: each user's cell, [..., user] or [user].
        parameters: [..., P], the P values that the utility's slots refer to. None if it has no slots.
        members: [..., user], a mask of the users in the current cell or group. None is all users.
    """

    rates: Tensor
    cells: Tensor | None
    parameters: Tensor | None = None
    members: Tensor | None = None


class Symbols(NamedTuple):
    """The input from which an expression is built as graph nodes or in CVXPY, for one sample.

    Attributes:
        rates: the users' rates, as a list of nodes or a CVXPY vector.
        cells: each user's cell.
        members: the users in the current cell or group.
        conic: for CVXPY, the parameters and the list to which constraints are added.
        dropped: the positions of the current vector's entries that have a fixed weight of 0.
        gates: those of the tensor weights that multiply the current vector.
    """

    rates: Any
    cells: Sequence[int] | None
    members: Sequence[int]
    conic: Conic
    dropped: frozenset[int] = frozenset()
    gates: tuple[Gate, ...] = ()

    def inside(self, label: int, members: Sequence[int]) -> "Symbols":
        """The symbols for the utility that is entry `label` of the current vector, and acts on `members`."""
        gates = tuple(gate.of_entry(label) for gate in self.gates)
        return self._replace(members=members, dropped=frozenset(), gates=gates)

    def kept(self, labels: Iterable[int]) -> list[int]:
        """The labels that are not dropped."""
        return [label for label in labels if label not in self.dropped]


class Expression:
    """A concave, non-decreasing function of the rates. It is immutable, and hashable by value."""

    # Makes `array * expression` call __rmul__, rather than multiply entry by entry.
    __array_ufunc__ = None

    def __post_init__(self) -> None:
        if self._nesting_depth > MAX_DEPTH:
            raise InputError(f"the utility is nested more than {MAX_DEPTH} deep: simplify it")
        if any(part._subtracts_power for part in self._parts):
            raise InputError(
                "least_power stands alone, since watts and rates do not mix. To save power at little loss, "
                "put it after a utility with then (--then least_power)"
            )
        if any(part._divides_by_power for part in self._parts):
            raise InputError(
                "efficiency must be the outermost function, since a ratio is not concave: put the rest "
                "inside it, as in efficiency(sum + 10*min, circuit=10)"
            )

    @property
    def _parts(self) -> tuple["Expression", ...]:
        """The expressions that this one is a function of."""
        return ()

    @property
    def _nesting_depth(self) -> int:
        return 1 + max((part._nesting_depth for part in self._parts), default=0)

    @property
    def _uses_cells(self) -> bool:
        """Whether the value depends on `cells`. If not, they may be None."""
        return any(part._uses_cells for part in self._parts)

    @property
    def _holds_tensors(self) -> bool:
        """Whether it holds tensor weights, which `_extract_tensors` must move out before a solve."""
        return any(part._holds_tensors for part in self._parts)

    @property
    def _subtracts_power(self) -> bool:
        """Whether the objective is the value less the total power in W, which the caller subtracts."""
        return False

    @property
    def _divides_by_power(self) -> bool:
        """Whether the objective is the value over the consumed power, by which the caller divides."""
        return False

    @property
    def _undefined_below_zero(self) -> bool:
        """Whether the value may be undefined at a negative rate, which a surrogate can have."""
        return any(part._undefined_below_zero for part in self._parts)

    @property
    def _lower_bound(self) -> float:
        """A lower bound over all networks and rates, which keeps negative values out of logarithms."""
        return -math.inf

    @property
    def _homogeneous(self) -> bool:
        """Whether it is known that f(c · rates) = c · f(rates) for all c > 0."""
        return False

    def _convex(self, symbols: Symbols) -> Any:
        """The value as a CVXPY expression."""
        raise NotImplementedError

    def _extract_tensors(self, store: ParameterStore) -> Self:
        """A copy whose tensor weights have moved to `store`, and are replaced by their slots."""
        copied = copy.copy(self)
        vars(copied).update({name: _extract_from(field, store) for name, field in vars(self).items()})
        return copied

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

    def _check_factor(self, factor: object) -> Numbers:
        """The factor as non-negative numbers. Anything else is refused."""
        if isinstance(factor, Expression):
            raise InputError(
                f"cannot multiply {self} by {factor}: a product of concave functions is not concave. "
                "Their geometric mean is, and has the same optimum: geomean(a, b)"
            )
        return check_weights(factor)

    def _reciprocal(self, divisor: object) -> Any:
        """1 / divisor, for positive numbers. Anything else is refused."""
        if isinstance(divisor, Expression):
            divisor.__rtruediv__(self)
        divisors = np.array(check_weights(divisor))
        if not divisors.all():
            raise InputError(f"cannot divide {self} by 0: use a positive divisor")
        return 1 / divisors

    @staticmethod
    def _negated(other: object) -> Any:
        """−other, for numbers. An expression is refused."""
        return -other if isinstance(other, Expression) else -np.array(check_numbers(other, "an offset"))


class Unary(Expression):
    """A function of the one expression `of`."""

    of: Any

    @property
    def _parts(self) -> tuple[Any]:
        return (self.of,)


class TensorWeighted(Unary):
    """The expression `of` times a tensor of `weights`.

    After `_extract_tensors`, `weights` is a slot, and there is a `gate` if `of` needs positive rates.
    """

    weights: Weights | Slot
    gate: Gate | None

    @property
    def _holds_tensors(self) -> bool:
        return isinstance(self.weights, Weights)

    @property
    def _lower_bound(self) -> float:
        # Weights in a slot have already passed every check that this bound is for.
        if isinstance(self.weights, Slot):
            return math.inf
        return self.weights.lower_bound(self.of._lower_bound)

    @property
    def _homogeneous(self) -> bool:
        return self.of._homogeneous

    @property
    def _slot(self) -> Slot:
        assert isinstance(self.weights, Slot), "back ends take the utility that units.build_problem returns"
        return self.weights

    def _extract_tensors(self, store: ParameterStore) -> Self:
        assert isinstance(self.weights, Weights)
        copied, values = super()._extract_tensors(store), self.weights.values()
        gate = store.add_gate(values) if self.of._undefined_below_zero else None
        vars(copied).update(weights=store.add(values), gate=gate)
        return copied

    def _with_gate(self, symbols: Symbols) -> Symbols:
        return symbols if self.gate is None else symbols._replace(gates=(*symbols.gates, self.gate))

    @staticmethod
    def _product(weights: Tensor, values: Tensor) -> Tensor:
        """weights · values, where a weight of 0 gives 0 even if the value is −∞."""
        return weights * values.where((weights > 0) | values.isfinite(), 0)


def _extract_from(field: Any, store: ParameterStore) -> Any:
    """Apply `_extract_tensors` to the expressions in a field, which may be nested tuples."""
    if isinstance(field, Expression):
        return field._extract_tensors(store) if field._holds_tensors else field
    return tuple(_extract_from(item, store) for item in field) if type(field) is tuple else field
