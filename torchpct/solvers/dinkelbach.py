"""Energy efficiency by Dinkelbach's method (1967), around the trust-region ascent and its implicit gradient.

To maximise U / C, for the consumed power C, a round maximises U − λC with λ the present efficiency. The
first-order methods need no rounds, since `updates/backends.py` sets λ anew for each V-update.

`network/system.py` defines the sizes in the shapes, such as S.
"""

import torch
from torch import Tensor

from torchpct._support import clock, derivatives
from torchpct.network import rates
from torchpct.network.system import System
from torchpct.solution import Status
from torchpct.solvers import implicit, trust_region
from torchpct.solvers.run import MOST_RECORDED, Ascent, Run, step_times
from torchpct.updates.interface import Settings
from torchpct.utilities import Utility

_ROUNDS = 100


def ascend(system: System, utility: Utility, start: Tensor, ascent: Ascent) -> Run:
    """Rounds of `trust_region.ascend`, until one raises a sample's efficiency by less than the tolerance.

    The limit on iterations applies to each round. The history rises at the last step of each round.
    """
    began, beams, value = clock.now(), start, rates.utility_of_beams(system, utility, start)
    rows = torch.arange(len(system), device=system.device)
    steps, status, stationarity = torch.zeros_like(rows), torch.zeros_like(rows), torch.zeros_like(value)
    ends = [(steps, value)]
    for _ in range(_ROUNDS):
        part, before = system[rows], value[rows]
        priced = rates.with_efficiency_price(part, utility, beams[rows])
        run = trust_region.ascend(priced, utility, beams[rows], ascent)
        after = rates.utility_of_beams(part, utility, run.beams)
        better = after > before
        beams = beams.index_copy(0, rows[better], run.beams[better])
        value = value.index_copy(0, rows[better], after[better])
        steps = steps.index_add(0, rows, run.iterations)
        status[rows], stationarity[rows] = run.status, run.measured
        ends.append((steps, value))
        if not len(rows := rows[after - before > ascent.tolerance * after.abs()]):
            break
    status[rows] = Status.ITERATION_LIMIT._code

    ticks = torch.arange(min(int(steps.max()), MOST_RECORDED) + 1, device=system.device)[:, None]
    history = value.expand(len(ticks), -1)
    for taken, reached in ends:
        history = reached.where(ticks >= taken.clamp(max=MOST_RECORDED), history)
    times = step_times(began, clock.now(), steps.clamp(max=MOST_RECORDED))
    return Run(beams, history, times, steps, status, stationarity=stationarity)


def attach_implicit_gradient(
    system: System, utility: Utility, beams: Tensor, settings: Settings, converged: Tensor
) -> implicit.Attached:
    """`implicit.attach_implicit_gradient`, in which the price of an efficiency moves with the problem too.

    The price p is a fixed point of φ(p, θ), the price at the optimum for p. So dp = ∂φ/∂θ dθ / (1 − ∂φ/∂p).
    """
    if not utility._divides_by_power:
        return implicit.attach_implicit_gradient(system, utility, beams, settings, converged)
    arguments = system, utility, beams.detach(), settings, converged
    price, contraction = derivatives.constant("An implicit gradient", _price_and_contraction, *arguments)
    moved = _next_price(price, *arguments)
    price = price + (moved - moved.detach()) / (1 - contraction)
    return implicit.attach_implicit_gradient(system.with_power(prices=price), *arguments[1:])


def _next_price(
    price: Tensor, system: System, utility: Utility, beams: Tensor, settings: Settings, converged: Tensor
) -> Tensor:
    """φ [S, B], with its implicit gradient."""
    at_price = system.with_power(prices=price)
    optimum = implicit.attach_implicit_gradient(at_price, utility, beams, settings, converged)
    prices = rates.with_efficiency_price(system, utility, optimum.beams).power.prices
    assert prices is not None
    return prices


def _price_and_contraction(
    system: System, utility: Utility, beams: Tensor, settings: Settings, converged: Tensor
) -> tuple[Tensor, Tensor]:
    """p [S, B] and ∂φ/∂p [S, 1]. The latter is 0 unless an equivalent objective stands in for the utility."""
    price = rates.with_efficiency_price(system, utility, beams).power.prices
    assert price is not None
    with torch.enable_grad():
        factor = torch.ones_like(price[:, :1], requires_grad=True)
        moved = _next_price(factor * price, system, utility, beams, settings, converged)
        (slope,) = torch.autograd.grad(moved.sum(), factor)
    return price, slope / price.sum(1, keepdim=True).clamp(min=1e-300)
