"""The native V-update: a compiled interior-point solver that knows the problem's structure.

program, ordering   the convex programme and its Newton matrix, laid out once for each shape
interior            the loop and its adjoint
epigraph, tape      the utility's part of it
beams, powers       the surrogate's part of it, behind `model`
ldl, whitening      linear algebra, written in the short vectors of `simd`
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchpct.network.system import System, root
from torchpct.updates.interface import Settings, Update
from torchpct.updates.native.batch import Batch
from torchpct.updates.surrogates import Fractional, Quadratic, Surrogate
from torchpct.utilities import Utility


def maximise(system: System, utility: Utility, surrogate: Surrogate, settings: Settings) -> Update:
    """Solve on the CPU, and return the answer on the system's device."""
    batch = Batch(system, utility, surrogate, settings)
    point = _Solve.apply(batch, *_parameters(surrogate).values())
    if isinstance(surrogate, Fractional):
        point = (point if surrogate.logarithmic else _amplitudes(surrogate, point)) + 0j
    return Update(point.reshape(system.beam_shape), torch.from_numpy(batch.solved).to(system.device))


def _amplitudes(surrogate: Fractional, powers: Tensor) -> Tensor:
    """√p. A power that rests on its bound 0 passes no gradient, since the root would magnify its rounding."""
    if powers.requires_grad:
        rates = (surrogate.signal * powers).detach().log1p()
        powers = powers.where(rates > 1e-8 * rates.sum((1, 2), keepdim=True), powers.detach())
    return root(powers)


def _parameters(surrogate: Surrogate) -> dict[str, Tensor]:
    return {
        name: value
        for name, value in vars(surrogate).items()
        if isinstance(value, Tensor) and value.requires_grad
    }


class _Solve(torch.autograd.Function):
    """The optimal point as a function of the surrogate's parameters θ.

    With adjoints a of the point V and b of the multipliers η, a loss has the gradient
    ∂/∂θ (b · q(V) + a · ∇_V η · q(V)). It is 0 for a sample that was not solved.
    """

    @staticmethod
    def forward(context: Any, batch: Batch, *parameters: Tensor) -> Tensor:
        context.batch = batch
        return torch.tensor(batch.solve(), device=batch.system.device)

    @staticmethod
    @once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        batch: Batch = context.batch
        system, solved = batch.system, batch.solved
        arrays = (batch.point.copy(), batch.multipliers, *batch.adjoints(gradient))
        point, multipliers, moved, rows = (torch.from_numpy(values).to(system.device) for values in arrays)
        with torch.enable_grad():
            parameters = {
                name: value.detach().requires_grad_() for name, value in _parameters(batch.surrogate).items()
            }
            changes: dict[str, Any] = parameters
            surrogate = replace(batch.surrogate, **changes)
            if isinstance(surrogate, Quadratic):
                values = surrogate.values(system, point.requires_grad_().view(system.beam_shape)).flatten(1)
            else:
                values = surrogate.values_at(
                    point.requires_grad_() ** (2 if surrogate.logarithmic else 1)
                ).flatten(1)
            (slope,) = torch.autograd.grad(values, point, multipliers, create_graph=True)
            gradients = torch.autograd.grad((values, slope), list(parameters.values()), (rows, moved))
        for values in gradients if not solved.all() else ():
            values[torch.from_numpy(~solved)] = 0
        return None, *gradients
