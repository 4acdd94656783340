"""What training maximises, and the scores that it reports."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpct.learned.model import values
from torchpct.network import rates
from torchpct.network.algebra import abs2, safe_sqrt
from torchpct.network.system import System
from torchpct.solution import Status
from torchpct.solvers.feasibility import meets
from torchpct.solvers.initialisers import matched_filter
from torchpct.updates.backends import project
from torchpct.utilities import Utility

# In units of the utility, for a user with none of its floor, or for beams a budget away from the constraints.
_PENALTY = 10


class Score(NamedTuple):
    """Of one set.

    Attributes:
        utility: its mean.
        gain: the relative gain on the matched filter, in which an infeasible sample counts as −1.
        infeasible: the share of samples that miss a floor or a constraint, if there are any.
    """

    utility: float
    gain: float
    infeasible: float | None


def score(system: System, utility: Utility, beams: Tensor, status: Tensor) -> Score:
    """The score of beams, with each sample's `Status._code`."""
    value = rates.utility_of_beams(system, utility, beams)
    start = matched_filter(system)
    plain = rates.user_rates(system, start)
    scale = system.power.cost(start) if utility._counts_power else _scale(system, utility, plain)
    missed = (status == Status.FLOORS_UNMET._code) | ~meets(system, beams)
    gains = torch.where(missed, -scale, value - rates.utility_of_rates(system, utility, plain, start))
    share = (
        None if system.rate.floors is None and system.power.cones is None else missed.double().mean().item()
    )
    return Score(value.mean().item(), (gains.mean() / scale.mean()).item(), share)


def loss(system: System, utility: Utility, achieved: Tensor, costs: Tensor | None = None) -> Tensor:
    """Minus the utility of rates [step, S, K], each relative to its own scale, with weight step³.

    For SLqP its gradient is that of −log SLqP, so weak and strong networks count the same.
    A shortfall from the rate floors is penalised, since a model may not meet them by construction.
    `costs` [step, S] are the powers of `least_power`.
    """
    worth = _worth(system, utility, achieved) if costs is None else _thrift(system, achieved, costs)
    weights = torch.arange(len(achieved)).to(worth) ** 3 if len(achieved) > 1 else worth.new_ones(1)
    return -worth.mean(1) @ (weights / weights.sum())


def trespass(system: System, beams: Tensor) -> Tensor:
    """A penalty on the distance from a user's `Constraints`, for a model with no V-update to keep them."""
    with torch.no_grad():
        nearest = project(system, beams.detach())
    distance = safe_sqrt(abs2(beams - nearest.beams).flatten(1).sum(1))
    return _PENALTY * (distance * nearest.solved).mean()


def _worth(system: System, utility: Utility, achieved: Tensor) -> Tensor:
    scales = torch.stack([_scale(system, utility, step.detach()) for step in achieved])
    worth = values(system, utility, achieved) / scales
    if system.rate.floors is None:
        return worth
    shortfall = (system.rate.floors - achieved).clamp(min=0) / system.rate.floors.clamp(min=1e-12)
    return worth - _PENALTY * shortfall.sum(-1)


def _thrift(system: System, achieved: Tensor, costs: Tensor) -> Tensor:
    """Minus the logarithm of the power. The shortfall is logarithmic too, or silence would pay."""
    assert system.rate.floors is not None
    shortfall = (system.rate.floors / achieved.clamp(min=1e-30)).clamp(min=1).log()
    return -costs.clamp(min=1e-300).log() - _PENALTY * shortfall.sum(-1)


def _scale(system: System, utility: Utility, achieved: Tensor) -> Tensor:
    """Σ_k r_k ∂U/∂r_k as [S]: U itself for a utility that grows in proportion.

    That vanishes where a utility saturates, so it is at least a tenth of the rise from rates of 0.
    """
    here, above, silent = (
        rates.utility_of_rates(system, utility, factor * achieved) for factor in (1, 1.01, 0)
    )
    return torch.maximum(100 * (above - here), 0.1 * (here - silent).nan_to_num(0, 0, 0)).clamp(min=1e-12)
