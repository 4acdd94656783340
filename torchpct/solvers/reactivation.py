"""Give silent beams some power again. No iteration of the paper's algorithms can move a beam of 0.

`network/system.py` defines the sizes in the shapes, such as S.
"""

from collections.abc import Callable

from torch import Tensor

from torchpct.network import rates
from torchpct.network.system import System
from torchpct.solvers.feasibility import meets_constraints
from torchpct.solvers.initialisers import matched_filter


def reactivate(system: System, beams: Tensor, acceptable: Callable[[Tensor], Tensor], below: float) -> Tensor:
    """The beams, with each silent one replaced by the largest multiple of the matched filter that is allowed.

    A beam is silent if its rate is `below` this share of the mean rate of a link. The multiples are 10⁻² to
    10⁻⁷. One is allowed if the result meets the system's constraints, and if `acceptable` maps its rates
    [S, G] to True. A sample for which none is keeps its beams.
    Each trial is scaled down into the budgets.
    """
    link_rates = rates.receivers(system, beams.detach()).sinr.log1p()
    beam_rates = (
        link_rates.new_zeros(beams.shape[:4]).flatten(2).index_add(2, system.channel.own_beam, link_rates)
    )
    silent = (beam_rates <= below * link_rates.mean((1, 2), keepdim=True)).view(*beams.shape[:4], 1)
    waiting, chosen = silent.flatten(1).any(1), beams
    if not waiting.any():
        return beams
    matched = matched_filter(system)
    for exponent in range(2, 8):
        tried = system.power.fit_budgets((10.0**-exponent * matched).where(silent, beams))
        allowed = (
            waiting & acceptable(rates.user_rates(system, tried.detach())) & meets_constraints(system, tried)
        )
        chosen, waiting = tried.where(allowed[:, None, None, None, None], chosen), waiting & ~allowed
        if not waiting.any():
            break
    return chosen
