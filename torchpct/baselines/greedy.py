"""A start for utilities like the sum rate, whose peaks differ in who is served at all."""

import torch
from torch import Tensor

from torchpct.baselines.linear import greedy_zero_forcing, zf_greedy
from torchpct.baselines.selection import switch_on
from torchpct.network import rates
from torchpct.network.system import System
from torchpct.solvers.initialisers import matched_filter
from torchpct.solvers.method import features
from torchpct.solvers.run import Options
from torchpct.utilities import Utility

_ASLEEP = 1e-6  # the amplitude of a link that is left out: at exactly 0 it could never come back
_EFFORT = 40_000  # seeds times pairs of links


def handles(system: System) -> bool:
    """Whether there is a greedy search for this system."""
    return system.power_control or zf_greedy.handles.issuperset(features(system, Options()))


def rewards_selection(system: System, utility: Utility) -> Tensor:
    """[S], whether serving some user alone is worth more than serving nobody."""
    return (_worth(system, utility) > 0).any(1)


def start(system: System, utility: Utility) -> Tensor:
    """Beams [S, F, G, D, M]: greedy on/off for power control, and else greedy zero forcing."""
    weights, spread = _worth(system, utility), matched_filter(system)
    if not system.power_control:
        return system.power.fit_budgets(greedy_zero_forcing(system, weights) + _ASLEEP * spread)
    _, bands, users = system.gains.signal.shape
    seeds = min(max(_EFFORT // users**2, 1), users)
    signal, weights = system.gains.signal / (bands * system.rate.gap), weights[:, None].expand(-1, bands, -1)
    on = switch_on(signal, system.gains.cross / bands, weights, seeds)
    return system.power.fit_budgets((on / bands**0.5).clamp(min=_ASLEEP)[..., None, None].to(spread))


def _worth(system: System, utility: Utility) -> Tensor:
    """[S, G], what the utility gains when one user alone has 1 bit/s/Hz, in place of nobody."""
    nobody = torch.zeros_like(system.serving, dtype=torch.float64)
    users = nobody.shape[1]
    if (count := utility._plain_count(users)) is not None or system.power.prices is not None:
        return nobody + (count == users)
    alone = rates.utility_of_rates(system, utility, torch.eye(users).to(nobody)[:, None] + nobody)
    return (alone - rates.utility_of_rates(system, utility, nobody)).T.nan_to_num(0, 0, 0).clamp(min=0)
