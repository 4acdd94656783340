"""Antenna, site and shared budgets in the duality layers.

A cell with several budgets Σ_m w_cm P_m ≤ 1 on its antenna powers P_m has a multiplier for each. The layers
write that multiplier as μ θ_c: the cell's one price μ times a *mixture* θ of sum about 1. The cell then has
the single budget Σ_m ω_m P_m ≤ 1, with the *antenna weights* ω_m = Σ_c θ_c w_cm, and the rest of the layer
works as under a total budget. Each layer moves θ towards the budgets that are the most loaded.
Here c counts budgets and m antennas. θ is normalised and then floored, so its sum may be a little above 1.

`network/system.py` defines the sizes in the shapes, such as S.
"""

from typing import NamedTuple

from torch import Tensor

from torchpct.learned.duality.links import LinkGains
from torchpct.learned.duality.rows import Partition, less


class Mixture(NamedTuple):
    """Rows [S, budgets]: `weights` is θ, not the budgets' entries w, and `step` the last step of log θ."""

    weights: Tensor
    step: Tensor


class ExtraBudgets(NamedTuple):
    """The budgets of all cells, where a cell has more than its total power.

    Attributes:
        weights: [S, entries], the entries w_cm that are not 0.
        budgets, antennas: those entries, grouped by their budget c and by their antenna m.
        cells: the budgets, grouped by cell.
        serving: [S, links], each link's transmitter.
    """

    weights: Tensor
    budgets: Partition
    antennas: Partition
    cells: Partition
    serving: Tensor

    def loads(self, gains: LinkGains, powers: Tensor) -> Tensor:
        """Σ_m w_cm P_m, [S, budgets]: the share in use of each budget, at these link powers."""
        sent = gains.antenna_powers(powers, self.serving, self.antennas.parts)
        return self.budgets.total(self.weights * self.antennas.spread(sent))

    def largest_load(self, gains: LinkGains, powers: Tensor) -> Tensor:
        """[S, cells], the largest of each cell's `loads`."""
        return self.cells.largest(self.loads(gains, powers))

    def even_mixture(self) -> tuple[Mixture, Tensor]:
        """Equal weights on the budgets that are not empty, and their antenna weights ω, [S, B·M]."""
        weights = less(-self.budgets.total(self.weights), 0)
        return self._normalised(weights, 0 * weights)

    def next_mixture(self, old: Mixture, loads: Tensor) -> tuple[Mixture, Tensor]:
        """θ and ω, `_normalised` after log θ_c += step_c, for the `loads` [S, budgets].

        With e_c = log(load_c / Σ θ load), the step is e + (the last step)/2 if those two have the same sign,
        and else e/2. It is clamped to ±0.5.
        """
        mean = self.cells.spread(self.cells.total(old.weights * loads))
        error = ((loads + 1e-14) / (mean + 1e-14)).log()
        step = (error / 2 + less(-error * old.step, 0) * (error + old.step) / 2).clamp(-0.5, 0.5)
        return self._normalised(old.weights * step.exp(), step)

    def _normalised(self, theta: Tensor, step: Tensor) -> tuple[Mixture, Tensor]:
        """Scale each cell's θ to a sum of 1, floor it at 0.04 / (budgets a cell), and return it with ω."""
        # A budget that is slack keeps enough weight to come back in a few layers.
        least = 0.04 * self.cells.parts / self.budgets.parts
        theta = (theta / self.cells.spread(self.cells.total(theta))).clamp(min=least)
        return Mixture(theta, step), self.antennas.total(self.weights * self.budgets.spread(theta))
