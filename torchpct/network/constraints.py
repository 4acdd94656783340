"""Convex constraints on the beamformers, which users write with CVXPY."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpct._support import checks
from torchpct.errors import InputError


class Constraints:
    """Convex constraints on each sample's beamformers, for `Network(..., constraints=)`.

    For example, `Constraints(lambda beamformers, g: [cp.norm(beamformers @ g) <= 0.3], g=channels)` caps the
    interference at a protected receiver. V-updates then run through cvxpylayers.

    Args:
        function: returns a list of CVXPY constraints. It gets one sample's beamformers as a complex CVXPY
            expression [(band,) user, tx_ant(, stream)] in √W, and each tensor's sample by name. It may make
            variables of its own.
        tensors: real or complex, [sample, ...]. A scalar, or [1, ...], serves every sample. Gradients reach
            them if they enter by CVXPY's rules for parameters (DPP), and raise otherwise.
    """

    def __init__(self, function: Callable[..., Any], /, **tensors: Any) -> None:
        if not callable(function):
            raise InputError(
                "Constraints takes a function of the beamformers, such as "
                "lambda beamformers: [cp.norm(beamformers @ g) <= 0.3]."
            )
        self.function = function
        self.tensors = {name: checks.numbers(name, values) for name, values in tensors.items()}

    def __repr__(self) -> str:
        shapes = (f"{name}={list(values.shape)}" for name, values in self.tensors.items())
        return f"Constraints({', '.join([getattr(self.function, '__name__', 'function'), *shapes])})"

    def _by_sample(self, samples: int) -> dict[str, Tensor]:
        """The tensors in double precision, each with a row for every sample."""
        found = {}
        for name, values in self.tensors.items():
            if 0 in values.shape or values.shape[:1] not in ((), (1,), (samples,)):
                raise InputError(
                    f"The constraints' {name} has shape {list(values.shape)}, but needs [sample, ...] for "
                    f"{samples} samples, no axis empty. Give {name}[None] if all samples share it."
                )
            precise = values.to(torch.complex128 if values.is_complex() else torch.float64)
            found[name] = precise.expand(samples, *values.shape[1:])
        return found

    def _select(self, samples: slice | Tensor) -> "Constraints":
        return self._changed(lambda values: values if values.shape[:1] in ((), (1,)) else values[samples])

    def _changed(self, change: Callable[[Tensor], Tensor]) -> "Constraints":
        other = copy.copy(self)
        other.tensors = {name: change(values) for name, values in self.tensors.items()}
        return other
