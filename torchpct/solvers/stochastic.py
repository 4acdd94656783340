"""Stochastic gradient ascent on the "mean" and "outage" designs, from beams that were designed for the bound.

Each step draws the estimation error afresh, so the beams cannot overfit a fixed set of draws.

`network/system.py` defines the sizes in the shapes.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchpct._support import clock, derivatives, progress
from torchpct.network.algebra import abs2
from torchpct.network.robust import StochasticProblem

STEPS = 150
_LEARNING_RATE = 0.025
_SMOOTHING, _BELOW, _GROW = 0.5, 10, 3
# Floors are aimed at with a margin for the sampling error of the rates. The step is that of their
# multipliers.
_FLOOR_MARGIN, _DUAL_STEP = 1.03, 0.3


Refine = Callable[[StochasticProblem, Tensor], Tensor]


def refine_by_blocks(refine: Refine | None, problem: StochasticProblem, start: Tensor) -> Tensor:
    """The beams of `refine`, or by default of `ascend`, from `start`, in any of autograd's modes.

    The result has no gradient.
    """
    # Autograd cannot save the tensors that a caller made in inference mode, but it can save their copies.
    with torch.inference_mode(False), torch.no_grad():
        system, start = derivatives.map_tensors(_plain_copy, (problem.system, start))
        problem = problem._replace(network=problem.network._mapped(_plain_copy), system=system)
        return torch.cat([(refine or ascend)(block, start[rows]) for rows, block in problem.blocks()])


def _plain_copy(values: Tensor) -> Tensor:
    return values.detach().clone()


@torch.enable_grad()
def ascend(problem: StochasticProblem, start: Tensor) -> Tensor:
    """Adam on v_j = exp(a_j) (v⁰_j + ‖v⁰_j‖ δ_j / √M), scaled into the budgets, with a step that falls to 0.

    The variables a and δ start at 0, and entries of their gradient that are not finite count as 0.
    The beams' powers differ by orders of magnitude, so each moves relative to its own size at the `start` v⁰.
    Floors enter through an augmented Lagrangian, whose multipliers rise while a floor is missed. The
    arguments must carry no gradient, and the result [S, F, G, D, M] has none.
    """
    _, system, utility, design, _ = problem
    sampler, floors = problem.sampler(), system.rate.floors
    draws = math.ceil(_BELOW / design.outage) if design.outage else 64
    size = abs2(start).mean(-1, keepdim=True).sqrt()
    parameters = change, log_gain = [torch.zeros_like(each, requires_grad=True) for each in (start, size)]
    # There is no momentum, which would overshoot the kinks of a percentile.
    with clock.paused():  # the first optimiser imports much of PyTorch
        optimiser = torch.optim.Adam(parameters, _LEARNING_RATE, (0.0, 0.99), eps=1e-12, maximize=True)
    multipliers = torch.zeros_like(system.serving, dtype=torch.float64)

    def current() -> Tensor:
        return system.power.fit_antennas(log_gain.exp() * (start + size * change))

    for step in range(STEPS):
        beams = current()
        smoothing = _SMOOTHING * (1 - step / STEPS)
        drawn = sampler(beams.to(torch.complex64), draws * 2 ** (_GROW * step // STEPS)).double()
        reported, value = design.objective(system, utility, drawn, beams, smoothing)
        if step == 0:
            scale = value.detach().abs().clamp(min=1e-12)
        value = value / scale
        if floors is not None:
            shortfall = (_FLOOR_MARGIN - reported / floors.clamp(min=1e-12)).where(floors > 0, 0)
            multipliers = (multipliers + _DUAL_STEP * shortfall.detach()).clamp(min=0)
            value = value - ((multipliers + 3 * shortfall.detach()).clamp(min=0) * shortfall).sum(1)
        for parameter, gradient in zip(parameters, torch.autograd.grad(value.sum(), parameters), strict=True):
            parameter.grad = gradient.where(gradient.isfinite(), 0)
        optimiser.param_groups[0]["lr"] = _LEARNING_RATE * (1 - step / STEPS)
        optimiser.step()
        progress.advance(len(start))
    return current().detach()
