"""The base class of utilities, and their sums and multiples. `expression.py` explains the algebra."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchpct.errors import InputError
from torchpct.utilities.constants import Numbers, as_text, check_numbers
from torchpct.utilities.expression import Expression, RateBatch, Symbols, TensorWeighted
from torchpct.utilities.graph import Graph, NotNativeError
from torchpct.utilities.parameters import Conic, Gate, ParameterStore, Slot, Weights, for_samples


class Utility(Expression):
    """A concave, non-decreasing function of user rates in bit/s/Hz.

    Utilities add, and multiply by non-negative numbers or tensors. `str` gives text that
    `parse_utility` reads.
    """

    def __call__(self, rates: Tensor, cells: Tensor | None = None) -> Tensor:
        """Map rates [..., user] to [...], differentiably.

        `cells`, [..., user] or [user], is each user's cell. Only per-cell utilities need it.
        """
        rates, (utility, fields) = as_rates(rates), self._split_tensors()
        parameters = fields["parameters"].to(rates) if "parameters" in fields else None
        if parameters is not None and parameters.ndim > 1:
            rates = rates if rates.ndim > 1 else rates.expand(len(parameters), -1)
            parameters = for_samples(parameters, rates.shape[-2])
        return utility._value(RateBatch(rates, cells, parameters))

    def _value(self, batch: RateBatch) -> Tensor:
        """The value [...] of a utility whose tensors are in `batch.parameters`. A NaN rate makes it NaN."""
        # Sorting and masking would otherwise hide a NaN.
        return self._evaluate(batch).masked_fill(batch.rates.isnan().any(-1), math.nan)

    def _objective(self, graph: Graph, rates: Sequence[int], cells: Sequence[int] | None) -> int:
        """Add the utility, or an increasing function of it, to `graph`, and return its node.

        `rates` are the nodes of the users' rates, and `cells` gives each user's cell.
        """
        return self._equivalent_objective._node(graph, Symbols(rates, cells, range(len(rates)), Conic()))

    def _expression(self, rates: Any, cells: Sequence[int] | None, conic: Conic | None = None) -> Any:
        """The utility of a CVXPY vector, or an increasing function of it. Parameters need a `conic`."""
        return self._equivalent_objective._convex(Symbols(rates, cells, range(rates.size), conic or Conic()))

    @property
    def _equivalent_objective(self) -> "Utility":
        """An increasing function of the utility that is simpler to maximise, as Σ ln x is for (Π x)^(1/n)."""
        return self

    def _equivalent_objective_after(self, loss: Tensor, batch: RateBatch) -> Tensor:
        """The `_equivalent_objective` [...] where the utility is `loss` below its value for `batch`."""
        return self._evaluate(batch) - loss

    def _relative_slope(self, batch: RateBatch) -> Tensor:
        """For a utility that `_divides_by_power`, Dinkelbach's price times the consumed power, [...]."""
        raise NotImplementedError

    def _split_tensors(self) -> tuple["Utility", dict[str, Tensor]]:
        """Separate the utility from its tensors, so that a solver can cache by it and slice the samples.

        Returns a utility that refers to its tensors by slots, and the fields of a `System` that hold them.
        """
        if not self._holds_tensors:
            return self, {}
        store = ParameterStore()
        return self._extract_tensors(store), {"parameters": store.joined()}

    def _slqp_count(self, users: int) -> int | None:
        """K_q, if this is the sum of the K_q smallest rates and nothing else, and otherwise None."""
        return None

    @property
    def _scale_free(self) -> bool:
        """Whether scaling all rates alike is known to leave the maximiser unchanged."""
        return self._homogeneous

    def _evaluate(self, batch: RateBatch) -> Tensor:
        """The value [...] in PyTorch, over the users in `batch.members`."""
        raise NotImplementedError

    def _node(self, graph: Graph, symbols: Symbols) -> int:
        """Add the value to `graph`, or raise NotNativeError."""
        raise NotNativeError

    def __add__(self, other: "Utility | float") -> "Utility":
        left = _as_combination(self)
        if isinstance(other, Utility):
            right = _as_combination(other)
            return _combine(left.addends + right.addends, left.offset + right.offset)
        if refusal := getattr(other, "_refusal", None):
            raise InputError(refusal)
        if isinstance(other, Expression):
            raise InputError(f"cannot add the vector {other} to a utility: reduce it first, as sum({other})")
        return _combine(left.addends, left.offset + self._check_scalar(check_numbers(other, "an offset")))

    def __mul__(self, weight: float | Tensor) -> "Utility":
        if Weights.accepts(weight):
            return _Multiple(self, Weights(weight, whole=True))
        factor, inner = self._check_scalar(self._check_factor(weight)), _as_combination(self)
        return _combine(tuple((factor * w, utility) for w, utility in inner.addends), factor * inner.offset)

    __radd__ = __add__
    __rmul__ = __mul__

    def __sub__(self, other: float) -> "Utility":
        return self + self._negated(other)

    def __truediv__(self, divisor: float | Tensor) -> "Utility":
        if Weights.accepts(divisor):
            return _Multiple(self, Weights(divisor, whole=True, inverse=True))
        return self * self._reciprocal(divisor)

    def _check_scalar(self, numbers: Numbers) -> float:
        if isinstance(numbers, tuple):
            raise InputError(
                f"{self} is one number, so it cannot take a list. Weight the rates inside it, "
                "as in min([1, 2, 3] * rates)"
            )
        return numbers


def as_rates(rates: object) -> Tensor:
    """Rates as a floating-point tensor with at least one user."""
    tensor = torch.as_tensor(rates, device=getattr(rates, "device", "cpu"))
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

    @property
    def _parts(self) -> tuple[Utility, ...]:
        return tuple(utility for _, utility in self.addends)

    @property
    def _lower_bound(self) -> float:
        return self.offset + sum(weight * utility._lower_bound for weight, utility in self.addends)

    @property
    def _homogeneous(self) -> bool:
        return not self.offset and all(utility._homogeneous for utility in self._parts)

    @property
    def _scale_free(self) -> bool:
        return self._parts[0]._scale_free if len(self.addends) == 1 else self._homogeneous

    @property
    def _equivalent_objective(self) -> Utility:
        return self._parts[0]._equivalent_objective if len(self.addends) == 1 else self

    def _equivalent_objective_after(self, loss: Tensor, batch: RateBatch) -> Tensor:
        if len(self.addends) > 1:
            return super()._equivalent_objective_after(loss, batch)
        return self._parts[0]._equivalent_objective_after(loss / self.addends[0][0], batch)

    def _evaluate(self, batch: RateBatch) -> Tensor:
        values = [weight * utility._evaluate(batch) for weight, utility in self.addends]
        return torch.stack(values).sum(0) + self.offset

    def _node(self, graph: Graph, symbols: Symbols) -> int:
        nodes = [utility._node(graph, symbols) for utility in self._parts]
        return graph.sum(nodes, [weight for weight, _ in self.addends], self.offset)

    def _convex(self, symbols: Symbols) -> Any:
        return self.offset + sum(weight * utility._convex(symbols) for weight, utility in self.addends)

    def __str__(self) -> str:
        texts = [str(utility) if w == 1 else f"{as_text(w)}*{utility}" for w, utility in self.addends]
        return " + ".join([*texts, as_text(self.offset)] if self.offset else texts)

    def __repr__(self) -> str:
        return f"parse_utility({str(self)!r})"


def _as_combination(utility: Utility) -> _Combination:
    return utility if isinstance(utility, _Combination) else _Combination(((1.0, utility),), 0.0)


def _combine(addends: tuple[tuple[float, Utility], ...], offset: float) -> Utility:
    """offset + Σ weight · utility in its simplest form, so that `Sum() + 0 * SLqP(...)` is `Sum()`."""
    check_numbers([offset, *(weight for weight, _ in addends)], "weights and offsets")
    kept = tuple((weight, utility) for weight, utility in addends if weight)
    if len(kept) == 1 and kept[0][0] == 1 and not offset:
        return kept[0][1]
    return _Combination(kept, offset) if kept else _Constant(addends[:1], offset)


class _Constant(_Combination):
    """0 · utility + offset. It cannot be maximised, but may be added to, as in `0 * SLqP(...) + Sum()`."""

    @property
    def _lower_bound(self) -> float:
        return self.offset

    def _evaluate(self, batch: RateBatch) -> Tensor:
        return 0 * batch.rates.sum(-1) + self.offset

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise InputError(f"the utility {self} is constant: give it a positive weight")

    _objective = _expression = _equivalent_objective_after = _refuse


@dataclass(frozen=True)
class _Multiple(TensorWeighted, Utility):
    """A utility times a tensor: one weight, or one for each sample."""

    of: Utility
    weights: Weights | Slot
    gate: Gate | None = None

    @property
    def _scale_free(self) -> bool:
        return self.of._scale_free

    @property
    def _equivalent_objective(self) -> Utility:
        return self.of._equivalent_objective

    def _equivalent_objective_after(self, loss: Tensor, batch: RateBatch) -> Tensor:
        weight = self._slot.read(batch.parameters)[..., 0]
        # A weight of 0 leaves nothing to keep.
        loss = (loss / weight.where(weight > 0, 1)).where(weight > 0, self.of._evaluate(batch).abs())
        return self.of._equivalent_objective_after(loss, batch)

    def _evaluate(self, batch: RateBatch) -> Tensor:
        return self._product(self._slot.read(batch.parameters)[..., 0], self.of._evaluate(batch))

    def _node(self, graph: Graph, symbols: Symbols) -> int:
        return graph.scaled(self.of._node(graph, self._with_gate(symbols)), self._slot.start)

    def _convex(self, symbols: Symbols) -> Any:
        return symbols.conic.times([self._slot.start], self.of._convex(self._with_gate(symbols)))[0]

    def __str__(self) -> str:
        inner = f"({self.of})" if isinstance(self.of, _Combination) else self.of
        return f"{self.weights}*{inner}"

    __repr__ = __str__
