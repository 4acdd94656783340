"""Tensor weights in a utility, which may differ by sample and carry gradients.

The back ends cache their programmes by the utility, and solvers slice the system but never the utility. So
before a solve, each tensor of a utility moves into `System.parameters`, [sample, P], and the utility keeps
a `Slot` that says in which columns it is. P is the number of columns.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import torch
from torch import Tensor

from torchpct.errors import InputError
from torchpct.utilities.constants import Numbers, as_text, check_weights
from torchpct.utilities.graph import Graph


class Slot(NamedTuple):
    """The `size` columns of the parameters from `start`: one for each entry of a vector, or one for all."""

    start: int
    size: int

    def columns(self, labels: Iterable[int]) -> list[int]:
        """The column for each of these positions in the vector."""
        return [self.start + (label if self.size > 1 else 0) for label in labels]

    def read(self, parameters: Tensor | None) -> Tensor:
        """Its columns [..., size] of the parameters [..., P]."""
        assert parameters is not None, "a utility with slots needs its system's parameters"
        return parameters[..., self.start : self.start + self.size]

    def __str__(self) -> str:
        return "weights"


class Gate(NamedTuple):
    """Indicators of where a tensor weight is positive (`on`) and where it is 0 (`off`).

    A logarithm would forbid a rate of 0 even under a weight of 0. So it is given on · rate + off, which is
    the rate where the weight is positive and 1 elsewhere.
    """

    on: Slot
    off: Slot

    def of_entry(self, label: int) -> "Gate":
        """The gate of the vector's entry `label`, which applies to all users inside that entry."""
        return Gate(*(Slot(slot.columns([label])[0], 1) for slot in self))

    def nodes(self, graph: Graph, rates: Sequence[int], users: Sequence[int]) -> list[int]:
        """Add on · rate + off to `graph` for each of the users, whose rates are the nodes `rates`."""
        return [
            graph.sum([graph.scaled(rate, on), graph.parameter(off)])
            for rate, on, off in zip(rates, self.on.columns(users), self.off.columns(users), strict=True)
        ]

    def convex(self, conic: "Conic", rates: Any, users: Sequence[int]) -> Any:
        """on · rates + off in CVXPY."""
        return conic.times(self.on.columns(users), rates) + conic.parameters[self.off.columns(users)]


@dataclass
class Conic:
    """One sample's parameters as a CVXPY vector, and the constraints that a utility adds to its problem."""

    parameters: Any = None
    constraints: list[Any] = field(default_factory=list)

    def times(self, columns: list[int], values: Any) -> Any:
        """The non-negative parameters in `columns` times concave `values`, entry by entry.

        CVXPY's rules for parametrised problems need a new variable t ≤ values in the product.
        """
        import cvxpy as cp

        variable = cp.Variable(len(columns))
        self.constraints.append(variable == values if values.is_affine() else variable <= values)
        return cp.multiply(self.parameters[columns], variable)


class Weights:
    """Non-negative weights in a tensor.

    A tensor that requires grad is kept, so that the utility follows an optimiser. Any other is copied.

    Args:
        tensor: [], [entry] or [sample, entry] for a vector, and [] or [sample] for a utility.
        whole: whether the weights multiply a utility, and not a vector.
        inverse: whether the weights are the tensor's reciprocals.
    """

    def __init__(self, tensor: Tensor | np.ndarray, whole: bool, inverse: bool = False) -> None:
        if isinstance(tensor, np.ndarray):
            check_weights(tensor.ravel())
            tensor = torch.from_numpy(tensor.astype(float))
        if tensor.is_complex() or tensor.dtype == torch.bool or not tensor.numel() or tensor.ndim > 2 - whole:
            shapes = "[] or [sample], for a whole utility" if whole else "[user] or [sample, user]"
            raise InputError(
                f"a tensor of weights must hold real numbers in the shape {shapes}, "
                f"not {str(tensor.dtype).removeprefix('torch.')} of shape {list(tensor.shape)}"
            )
        self._tensor = tensor if tensor.requires_grad else tensor.clone()
        self._whole, self._inverse = whole, inverse
        self.values()

    @staticmethod
    def accepts(value: object) -> TypeGuard[Tensor | np.ndarray]:
        """Whether `value` is to be held as tensor weights, and not as a list of numbers."""
        return isinstance(value, Tensor) or (isinstance(value, np.ndarray) and value.ndim == 2)

    def values(self) -> Tensor:
        """The weights as they are now, checked: [entry] or [sample, entry]."""
        values = self._tensor.double()
        if not (values.isfinite() & (values >= 0)).all():
            check_weights(values.detach().flatten()[(values >= 0).flatten().byte().argmin()].item())
            raise InputError("a weight must be finite, and the tensor holds infinity: replace it")
        if self._inverse and not values.all():
            raise InputError("cannot divide by a tensor that holds 0: use positive divisors")
        values = values.reciprocal() if self._inverse else values
        return values[..., None] if self._whole or not values.ndim else values

    def lower_bound(self, lowest: float) -> float:
        """A lower bound on the weights times anything of at least `lowest`."""
        if self._tensor.requires_grad:
            return 0.0 if lowest >= 0 else -np.inf
        values = self.values()
        return float((values * lowest).where(values > 0, 0).min())

    def plain(self) -> "Numbers | Weights":
        """The weights as plain numbers if they are fixed and the same for every sample, or else `self`."""
        return self if self._tensor.requires_grad or self._tensor.ndim > 1 - self._whole else self._numbers()

    def _numbers(self) -> Numbers:
        values = self.values().detach()
        return tuple(values.tolist()) if self._tensor.ndim else values.item()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Weights) or self._tensor.requires_grad or other._tensor.requires_grad:
            return self is other
        return torch.equal(self.values().cpu(), other.values().cpu())

    def __hash__(self) -> int:
        return hash(self._whole)

    def __str__(self) -> str:
        if self._tensor.ndim > 1 - self._whole:
            return f"tensor({as_text(tuple(self._tensor.shape))})"
        return as_text(self._numbers())


@dataclass
class ParameterStore:
    """Collects a utility's tensors, each [size] or [sample, size], as columns of one parameter matrix."""

    parts: list[Tensor] = field(default_factory=list)

    def add(self, values: Tensor) -> Slot:
        """Append the values, and return their columns."""
        start = sum(part.shape[-1] for part in self.parts)
        self.parts.append(values)
        return Slot(start, values.shape[-1])

    def add_gate(self, weights: Tensor) -> Gate:
        """Append the indicators of where the weights are positive and where they are 0."""
        return Gate(self.add((weights > 0).double()), self.add((weights == 0).double()))

    def joined(self) -> Tensor:
        """All columns side by side: [P], or [sample, P] if any part differs by sample."""
        counts = {len(part) for part in self.parts if part.ndim > 1}
        if len(counts - {1}) > 1:
            raise InputError(f"the utility has weights for {sorted(counts)} samples: make the counts equal")
        samples = (max(counts),) if counts else ()
        return torch.cat([part.to(self.parts[0].device).expand(*samples, -1) for part in self.parts], -1)


def for_samples(parameters: Tensor, samples: int) -> Tensor:
    """Expand parameters of shape [P], [1, P] or [sample, P] to [sample, P]."""
    if parameters.ndim > 1 and len(parameters) not in (1, samples):
        raise InputError(
            f"the utility has weights for {len(parameters)} samples, and there are {samples}: "
            "give one row for each sample, or one vector for all"
        )
    return parameters.expand(samples, -1)
