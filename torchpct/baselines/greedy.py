"""A start by greedy user selection, for utilities like the sum rate.

The local optima of such a utility differ in which users are served at all, and an ascent from equal powers
seldom finds the best of them.

`network/system.py` defines the sizes in the shapes.
"""

from torch import Tensor

from torchpct.baselines.linear import greedy_zero_forcing, zf_greedy
from torchpct.baselines.selection import switch_on
from torchpct.baselines.weights import single_user_gains
from torchpct.network.features import Feature
from torchpct.network.system import System
from torchpct.solvers.initialisers import matched_filter
from torchpct.utilities import Utility

_OFF_AMPLITUDE = 1e-6  # of a link that is not selected: at exactly 0 no V-update could switch it on again
_SEARCH_BUDGET = 40_000  # the on/off search's number of restarts times the number of pairs of links
_BEAMFORMING = zf_greedy.handles - {Feature.ERROR} | {Feature.LEAST_POWER}


def handles(system: System) -> bool:
    """Whether `start` supports this system."""
    return system.power_control or system.features <= _BEAMFORMING


def rewards_selection(system: System, utility: Utility) -> Tensor:
    """[S], whether the utility is higher with some single user served than with nobody served."""
    return (single_user_gains(system, utility) > 0).any(1)


def start(system: System, utility: Utility) -> Tensor:
    """Beams [S, F, G, D, M] for a high weighted sum rate, with `single_user_gains` as the weights.

    For power control, links are switched on greedily at full power. Beamforming uses greedy zero forcing.
    A link that is left out keeps the amplitude `_OFF_AMPLITUDE`, and the beams are scaled into the budgets.
    """
    weights, matched = single_user_gains(system, utility), matched_filter(system)
    if not system.power_control:
        return system.power.fit_budgets(greedy_zero_forcing(system, weights) + _OFF_AMPLITUDE * matched)
    _, bands, users = system.gains.signal.shape
    restarts = min(max(_SEARCH_BUDGET // users**2, 1), users)
    signal, weights = system.gains.signal / (bands * system.rate.gap), weights[:, None].expand(-1, bands, -1)
    on = switch_on(signal, system.gains.cross / bands, weights, restarts)
    return system.power.fit_budgets((on / bands**0.5).clamp(min=_OFF_AMPLITUDE)[..., None, None].to(matched))
