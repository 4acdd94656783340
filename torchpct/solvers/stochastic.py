"""Stochastic gradient ascent on the "mean" and "outage" designs, from beams that were designed for the bound.

Each step draws the estimation error afresh, so the beams cannot overfit a fixed set of draws.

`network/system.py` defines the sizes in the shapes.
"""

import math

import torch
from torch import Tensor

from torchpct._support import clock, progress
from torchpct.network.algebra import abs2
from torchpct.network.robust import Design, StochasticProblem

STEPS = 200
_LEARNING_RATE = 0.025
_SMOOTHING = 0.5  # of an outage's objective at the first step. It falls to 0.
# Floors are aimed at with a margin for the sampling error of the rates. The step is that of their
# multipliers.
_FLOOR_MARGIN, _DUAL_STEP = 1.03, 0.3


def _draws(design: Design, step: int) -> int:
    """How many draws a step takes.

    The mean's gradient is unbiased, so few will do. The utility of noisy quantiles is biased, so their number
    doubles with each quarter of the steps, from as many as put ten below the quantile.
    """
    return math.ceil(10 / design.outage) * 2 ** (4 * step // STEPS) if design.outage else 32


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
        drawn = sampler(beams.to(torch.complex64), _draws(design, step)).double()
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
