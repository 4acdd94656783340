"""The native back end of the V-update: from tensors to the compiled interior-point solver, and back.

lowering, program   the utility's epigraph form and the whole convex programme, built once for each shape
setup               what all V-updates of one system share
batch               each V-update's arrays, and its threads

The solver itself is in `_kernels/interior_point/`, and docs/native-solver.md has the whole picture.

`network/system.py` defines the sizes in the shapes.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpct.network.algebra import safe_sqrt
from torchpct.network.system import System
from torchpct.updates.interface import Settings, Update
from torchpct.updates.native.batch import Batch
from torchpct.updates.native.program import parameters
from torchpct.updates.surrogates import Fractional, Quadratic, Surrogate
from torchpct.utilities import Utility


def maximise(system: System, utility: Utility, surrogate: Surrogate, settings: Settings) -> Update:
    """Maximise the utility of the surrogate rates on the CPU, and return the result on the system's device.

    It is differentiable in the surrogate, the utility's parameters, the budgets and the prices.
    """
    tensors = _tracked(surrogate) | _tracked_budgets(system) | _tracked(system.power, "prices")
    device, tracked = system.device, torch.is_grad_enabled() and (bool(tensors) or system.requires_grad)
    batch = Batch(system, utility, surrogate, settings, keep=settings.warm and not tracked)
    if tracked:
        point, multipliers = _ImplicitSolve.apply(batch, parameters(system), *tensors.values())
    else:
        point = torch.from_numpy(batch.solve()).to(device)
        multipliers = torch.from_numpy(batch.multipliers).to(device)
    if isinstance(surrogate, Fractional):
        point = (point if surrogate.log1p_rate else _amplitudes(surrogate, point)) + 0j
    hint = torch.from_numpy(batch.hint).to(device) if settings.warm else None
    solved = torch.from_numpy(batch.solved).to(device)
    dual = multipliers.where(solved[:, None], 0).view_as(surrogate.sinr) if settings.dual else None
    return Update(point.reshape(system.beam_shape), solved, hint, dual)


def _amplitudes(surrogate: Fractional, powers: Tensor) -> Tensor:
    """√p for LFT. A power at its bound 0 passes no gradient, since the root would magnify its rounding."""
    if powers.requires_grad:
        rates = (surrogate.signal * powers).detach().log1p()
        powers = powers.where(rates > 1e-8 * rates.sum((1, 2), keepdim=True), powers.detach())
    return safe_sqrt(powers)


def _tracked(owner: Any, *names: str) -> dict[str, Tensor]:
    """Those of an object's fields `names`, or of all its fields, that are tensors and need a gradient."""
    fields = ((name, getattr(owner, name)) for name in names or vars(owner))
    return {name: value for name, value in fields if isinstance(value, Tensor) and value.requires_grad}


def _tracked_budgets(system: System) -> dict[str, Tensor]:
    """The weights of the budgets that the solver uses, if they need a gradient."""
    return _tracked(system.power, "budgets" if system.power.shared_budgets is None else "shared_budgets")


def _cost(system: System, surrogate: Surrogate, point: Tensor) -> Tensor:
    """The cost of the power of a `point`, summed over the batch."""
    if isinstance(surrogate, Quadratic):
        return system.power.cost(point.view(system.beam_shape)).sum()
    assert system.power.prices is not None
    return (system.power.prices * (point ** (2 if surrogate.log1p_rate else 1)).sum(1)).sum()


def _leaves(tensors: dict[str, Tensor]) -> dict[str, Any]:
    """The same values as the leaves of a new autograd graph."""
    return {name: value.detach().requires_grad_() for name, value in tensors.items()}


def _row_values(system: System, surrogate: Surrogate, point: Tensor, budgets: bool) -> Tensor:
    """The links' surrogate values at a `point`, [S, F · L], and with `budgets` each budget's unused share.

    Power control adds only shared budgets.
    """
    if isinstance(surrogate, Quadratic):
        beams = point.view(system.beam_shape)
        values = surrogate.values(system, beams).flatten(1)
        return torch.cat([values, 1 - system.power.loads(beams).flatten(1)], 1) if budgets else values
    powers = point ** (2 if surrogate.log1p_rate else 1)
    values = surrogate.values_at(powers).flatten(1)
    if system.power.shared_budgets is None or not budgets:
        return values
    return torch.cat([values, 1 - (system.power.shared_budgets * powers.sum(1, keepdim=True)).sum(-1)], 1)


class _ImplicitSolve(torch.autograd.Function):
    """The optimal point V and the links' multipliers η, differentiated by the implicit function theorem.

    Let θ be the tensors of the surrogate, the budgets and the prices, and h the rows of `_row_values`. With
    the adjoints a of V and b of the multipliers y, which one solve with the KKT matrix gives, a loss has the
    gradient ∂/∂θ (b · h(V) + a · ∇_V (y · h(V) − cost)). It is 0 for a sample that was not solved.
    `backends.maximise` refuses every other kind of derivative, and frees the batch after the backward pass.
    """

    @staticmethod
    def forward(context: Any, batch: Batch, parameters: Tensor, *tracked: Tensor) -> tuple[Tensor, Tensor]:
        context.batch, device = batch, batch.system.device
        return torch.tensor(batch.solve(), device=device), torch.tensor(batch.multipliers, device=device)

    @staticmethod
    def backward(context: Any, gradient: Tensor, eta_gradient: Tensor) -> tuple[Tensor | None, ...]:
        batch: Batch = context.batch
        system, solved = batch.system, batch.solved
        point = torch.tensor(batch.point, device=system.device, requires_grad=True)
        with torch.enable_grad():
            own, budgets = _leaves(_tracked(batch.surrogate)), _leaves(_tracked_budgets(system))
            surrogate = replace(batch.surrogate, **own)
            values = _row_values(system.with_power(**budgets), surrogate, point, bool(budgets))
            adjoints = batch.adjoints(gradient, values.shape[1], eta_gradient)
            arrays = (batch.first_multipliers(values.shape[1]), *adjoints)
            multipliers, a, b, parameter_gradient = (torch.from_numpy(x).to(system.device) for x in arrays)
            (slope,) = torch.autograd.grad(values, point, multipliers, create_graph=True)
            gradients, leaves = [parameter_gradient], [*own.values(), *budgets.values()]
            if leaves:
                gradients += torch.autograd.grad((values, slope), leaves, (b, a))
            if prices := _leaves(_tracked(system.power, "prices")):
                cost = _cost(system.with_power(**prices), batch.surrogate, point)
                (slope,) = torch.autograd.grad(-cost, point, create_graph=True)
                gradients += torch.autograd.grad(slope, prices["prices"], a)
        for values in gradients if not solved.all() else ():
            values[torch.from_numpy(~solved)] = 0
        return None, *gradients
