"""The training loss: minus the utility after each layer, with penalties for what a model may violate.

`network/system.py` defines the sizes in the shapes, such as S.
"""

import math
from collections.abc import Sequence
from itertools import zip_longest

import torch
from torch import Tensor

from torchpct.network import rates
from torchpct.network.algebra import abs2, safe_sqrt
from torchpct.network.robust import StochasticProblem
from torchpct.network.system import System
from torchpct.updates.backends import project
from torchpct.utilities import Utility

# The loss of a user with none of its rate floor, or of beams at a unit distance from the constraints.
_PENALTY = 10


def utility_loss(
    system: System,
    utility: Utility,
    achieved: Tensor,
    costs: Tensor | None = None,
    beams: Sequence[Tensor] = (),
    values: Tensor | None = None,
) -> Tensor:
    """The scalar −Σ_t w_t mean_S U(r_t) / `utility_scale`(r_t), with weights w_t ∝ t³ that sum to 1.

    The scale is held constant. For SLqP the gradient is then that of −log SLqP, so weak and strong networks
    count the same. A shortfall from the rate floors is penalised, since a model may not meet them by
    construction.

    Args:
        achieved: the rates r_t at the start (t = 0) and after each layer, [step, S, G] in bit/s/Hz. A model
            without layers has one step, of weight 1.
        costs: for `least_power`, the total powers [step, S] in W. Minus their logarithm replaces U / scale.
        beams: those of each step, which an efficiency needs. It and its scale are over their consumed power.
        values: [step, S] in place of U(r_t), as the objective of a stochastic design.
    """
    floors = system.rate.floors
    if costs is not None:
        assert floors is not None
        # The shortfall is logarithmic too, or sending nothing would minimise the loss.
        shortfall = (floors / achieved.clamp(min=1e-30)).clamp(min=1).log()
        objective = -costs.clamp(min=1e-300).log() - _PENALTY * shortfall.sum(-1)
    else:
        steps = list(zip_longest(achieved, beams if utility._divides_by_power else ()))
        with torch.no_grad():
            scales = torch.stack([utility_scale(system, utility, *step) for step in steps])
        if values is None and utility._divides_by_power:
            values = torch.stack([rates.utility_of_rates(system, utility, *step) for step in steps])
        objective = (rates.utility_of_rates(system, utility, achieved) if values is None else values) / scales
        if floors is not None:
            shortfall = (floors - achieved).clamp(min=0) / floors.clamp(min=1e-12)
            objective = objective - _PENALTY * shortfall.sum(-1)
    weights = objective.new_tensor([step**3 for step in range(len(achieved))] if len(achieved) > 1 else [1])
    return -objective.mean(1) @ (weights / weights.sum())


def stochastic_loss(problem: StochasticProblem, beams: Tensor) -> tuple[Tensor, Tensor]:
    """`utility_loss` of a stochastic design's objective at these beams, and that objective [S].

    It takes 256 fresh draws of the true channel, or as many as put 25 below an outage's quantile.
    """
    _, system, utility, design, _ = problem
    count = math.ceil(25 / design.outage) if design.outage else 256
    drawn = problem.sampler()(beams.to(torch.complex64), count).double()
    reported, value = design.objective(system, utility, drawn, beams, smoothing=0.05)
    costs = None if system.power.prices is None else system.power.cost(beams)[None]
    return utility_loss(system, utility, reported[None], costs, [beams], value[None]), value


def constraint_penalty(system: System, beams: Tensor) -> Tensor:
    """A multiple of the mean distance from beams [S, F, G, D, M] to the set that `Constraints` allow.

    It is for a model with no V-update to enforce them. A sample with no feasible point adds 0.
    """
    with torch.no_grad():
        nearest = project(system, beams.detach())
    distance = safe_sqrt(abs2(beams - nearest.beams).flatten(1).sum(1))
    return _PENALTY * (distance * nearest.solved).mean()


def utility_scale(system: System, utility: Utility, achieved: Tensor, beams: Tensor | None = None) -> Tensor:
    """Σ_k r_k ∂U/∂r_k at rates [S, G], as [S], by a finite difference. For SLqP it is U itself.

    That sum vanishes where a utility saturates, so the result is at least 1e-12, and at least
    (U(r) − U(0)) / 10 where that is finite. An efficiency needs the `beams`, whose power is held fixed.
    """
    here, above, at_zero = (
        rates.utility_of_rates(system, utility, factor * achieved, beams) for factor in (1, 1.01, 0)
    )
    return torch.maximum(100 * (above - here), 0.1 * (here - at_zero).nan_to_num(0, 0, 0)).clamp(min=1e-12)
