"""The native V-update: a compiled interior-point solver that knows the problem's structure.

plan, batch         what a system's V-updates share, and each one's arrays
program, ordering   the convex programme and its Newton matrix, laid out once for each shape
interior            the loop and its adjoint
epigraph, tape      the utility's part of it, which `lowering` turns into rows
beams, powers       the surrogate's part of it, behind `model`
blocks, schur       how the beams leave the Newton system, over the `columns` of each block
ldl, whitening      linear algebra, written in the short vectors of `simd`
jit, pipeline       how kernels are compiled and cached, with named tuples passed as `structs`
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
    """Solve on the CPU, and return the answer on the system's device."""
    tensors, device = _parameters(surrogate) | _budgets(system) | _prices(system), system.device
    tracked = torch.is_grad_enabled() and (bool(tensors) or system.requires_grad)
    batch = Batch(system, utility, surrogate, settings, keep=settings.warm and not tracked)
    if tracked:
        point, multipliers = _Solve.apply(batch, parameters(system), *tensors.values())
    else:
        point = torch.from_numpy(batch.solve()).to(device)
        multipliers = torch.from_numpy(batch.multipliers).to(device)
    if isinstance(surrogate, Fractional):
        point = (point if surrogate.logarithmic else _amplitudes(surrogate, point)) + 0j
    hint = torch.from_numpy(batch.hint).to(device) if settings.warm else None
    solved = torch.from_numpy(batch.solved).to(device)
    dual = multipliers.where(solved[:, None], 0).view_as(surrogate.sinr) if settings.dual else None
    return Update(point.reshape(system.beam_shape), solved, hint, dual)


def _amplitudes(surrogate: Fractional, powers: Tensor) -> Tensor:
    """√p. A power that rests on its bound 0 passes no gradient, since the root would magnify its rounding."""
    if powers.requires_grad:
        rates = (surrogate.signal * powers).detach().log1p()
        powers = powers.where(rates > 1e-8 * rates.sum((1, 2), keepdim=True), powers.detach())
    return safe_sqrt(powers)


def _parameters(surrogate: Surrogate) -> dict[str, Tensor]:
    return {
        name: value
        for name, value in vars(surrogate).items()
        if isinstance(value, Tensor) and value.requires_grad
    }


def _budgets(system: System) -> dict[str, Tensor]:
    """The weights of the budgets, if they need a gradient."""
    name = "budgets" if system.power.shared_budgets is None else "shared_budgets"
    return {name: getattr(system.power, name)} if getattr(system.power, name).requires_grad else {}


def _prices(system: System) -> dict[str, Tensor]:
    return (
        {"prices": system.power.prices}
        if system.power.prices is not None and system.power.prices.requires_grad
        else {}
    )


def _cost(system: System, surrogate: Surrogate, point: Tensor) -> Tensor:
    """The price of the whole batch's power."""
    if isinstance(surrogate, Quadratic):
        return system.power.cost(point.view(system.beam_shape)).sum()
    assert system.power.prices is not None
    return (system.power.prices * (point ** (2 if surrogate.logarithmic else 1)).sum(1)).sum()


def _leaves(tensors: dict[str, Tensor]) -> dict[str, Any]:
    return {name: value.detach().requires_grad_() for name, value in tensors.items()}


def _rows(system: System, surrogate: Surrogate, point: Tensor) -> Tensor:
    """The links' q, [S, F · L], and then what is left of each budget that needs a gradient."""
    if isinstance(surrogate, Quadratic):
        beams = point.view(system.beam_shape)
        values = surrogate.values(system, beams).flatten(1)
        return (
            torch.cat([values, 1 - system.power.loads(beams).flatten(1)], 1) if _budgets(system) else values
        )
    powers = point ** (2 if surrogate.logarithmic else 1)
    values = surrogate.values_at(powers).flatten(1)
    if system.power.shared_budgets is None or not _budgets(system):
        return values
    return torch.cat([values, 1 - (system.power.shared_budgets * powers.sum(1, keepdim=True)).sum(-1)], 1)


class _Solve(torch.autograd.Function):
    """The optimal point and η as functions of θ, the parameters of the surrogate, the budgets and the prices.

    With adjoints a of the point V and b of the multipliers η, a loss has the gradient
    ∂/∂θ (b · q(V) + a · ∇_V (η · q(V) − cost)). It is 0 for a sample that was not solved.
    `backends.maximise` refuses every other kind of derivative, and frees the batch after the backward pass.
    """

    @staticmethod
    def forward(context: Any, batch: Batch, given: Tensor, *others: Tensor) -> tuple[Tensor, Tensor]:
        context.batch, device = batch, batch.system.device
        return torch.tensor(batch.solve(), device=device), torch.tensor(batch.multipliers, device=device)

    @staticmethod
    def backward(context: Any, gradient: Tensor, in_multipliers: Tensor) -> tuple[Tensor | None, ...]:
        batch: Batch = context.batch
        system, solved = batch.system, batch.solved
        point = torch.tensor(batch.point, device=system.device, requires_grad=True)
        with torch.enable_grad():
            own, budgets = (_leaves(part) for part in (_parameters(batch.surrogate), _budgets(system)))
            values = _rows(system.with_power(**budgets), replace(batch.surrogate, **own), point)
            adjoints = batch.adjoints(gradient, values.shape[1], in_multipliers)
            arrays = (batch.first_multipliers(values.shape[1]), *adjoints)
            multipliers, moved, rows, given = (torch.from_numpy(part).to(system.device) for part in arrays)
            (slope,) = torch.autograd.grad(values, point, multipliers, create_graph=True)
            gradients, leaves = [given], [*own.values(), *budgets.values()]
            if leaves:
                gradients += torch.autograd.grad((values, slope), leaves, (rows, moved))
            if prices := _leaves(_prices(system)):
                cost = _cost(system.with_power(**prices), batch.surrogate, point)
                (slope,) = torch.autograd.grad(-cost, point, create_graph=True)
                gradients += torch.autograd.grad(slope, prices["prices"], moved)
        for values in gradients if not solved.all() else ():
            values[torch.from_numpy(~solved)] = 0
        return None, *gradients
