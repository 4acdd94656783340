"""One iteration of the paper's algorithms, as a layer."""

from typing import Any

import torch
from torch import Tensor, nn

from torchpct._support import derivatives
from torchpct.errors import InputError
from torchpct.network import Network, rates, units
from torchpct.solvers import classic, models
from torchpct.solvers.method import features
from torchpct.solvers.run import Options
from torchpct.solvers.step import State, advance, check_algorithm
from torchpct.updates.interface import Settings
from torchpct.utilities import Utility

# Scaling into a budget has a kink where the budget is just spent, which is where most beamformers lie.
# Up to this load the receivers come from the beamformers as given, so that the layer is smooth there.
_MOST_LOAD = 1.01


class VUpdate(nn.Module):
    """One iteration of `solve`: receivers in closed form, then the beamformers by an exact convex solve.

    It has no parameters. Gradients pass through the solve to the channel, the noise, the budgets, the
    utility's weights, and the beamformers and receivers passed in.

    Args:
        algorithm: "mqft" or "wmse", or for power control also "qft" or "lft".
        backend: "native" or "cvxpylayers".
        safeguard: a sample keeps its beamformers if the step would lower its utility, which guessed
            receivers can do. False takes the step anyway, so that a poor guess still gets a gradient.
    """

    def __init__(self, algorithm: str = "mqft", backend: str = "native", *, safeguard: bool = True) -> None:
        super().__init__()
        self.algorithm, self.backend = check_algorithm(algorithm), Settings(backend).backend
        self.safeguard = safeguard

    def extra_repr(self) -> str:
        return f"{self.algorithm!r}, backend={self.backend!r}"

    @derivatives.uncompiled
    def forward(
        self, network: Network, utility: Utility | str, beamformers: Any, receivers: Any = None
    ) -> Tensor:
        """The next beamformers, within the budgets.

        Args:
            network, utility: as for `solve`.
            beamformers: [sample, (band,) user, tx_ant(, stream)] in √W. Like the `start` of `solve`, they
                are scaled down into the budgets, and moved to meet any constraints and rate floors.
            receivers: shaped like `network.receivers(beamformers)`, and used in their place.
        """
        system, utility = models.checked_problem(network, utility, "VUpdate")
        for feature in features(system, Options()):
            if feature not in getattr(classic, self.algorithm).handles:
                raise InputError(f"A V-update of {self.algorithm} cannot handle {feature.value}: use mqft.")
        settings, given = Settings(self.backend), units.to_beams(network, beamformers)
        fitted = system.power.fit_budgets(given)
        state = State.at(system, utility, models.made_feasible(system, utility, fitted, settings))

        close = torch.isclose(state.beams, given, rtol=_MOST_LOAD**0.5 - 1, atol=0).flatten(1).all(1)
        anchor = given.where(close[:, None, None, None, None], state.beams)
        chosen = rates.receivers(system, anchor)
        if receivers is not None:
            chosen = chosen._replace(filters=units.to_filters(network, receivers))
        state = advance(self.algorithm, system, utility, state, anchor, chosen, settings, self.safeguard)
        models.warn_if_infeasible(system, state.beams)
        # An input that the answer does not depend on still gets its zero gradient, or DDP would wait for it.
        unused = 0 * (given.sum() + chosen.filters.sum())
        return units.to_beamformers(network, state.beams + unused)
