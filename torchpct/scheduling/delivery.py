"""What the slots of a run on estimated channels promised, and what they delivered."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpct.network import Network, units
from torchpct.network.estimation import is_missed, true_rates
from torchpct.network.robust import Design
from torchpct.scenarios.csi import with_true_channel
from torchpct.solution import Solution


class Delivery(NamedTuple):
    """Means [sample, user] over the slots that had a true channel or an estimation error.

    Attributes:
        promised: the rates of the solutions, in bit/s/Hz.
        true: the rates of their beamformers on the true channel.
        delivered: the true rates, or under an outage design the promised rates with 0 for a missed one.
            For a `drawn` slot, the scheduler's averages take the promised rates and not these.
        missed: the share of the slots in which the true rate was below the promised one.
        slots: how many slots these means cover.
        drawn: how many of them had no true channel, and were scored on a seeded draw from the error.
    """

    promised: Tensor
    true: Tensor
    delivered: Tensor
    missed: Tensor
    slots: int
    drawn: int

    def _merged(self, earlier: "Delivery | None") -> "Delivery":
        """The means over these slots and the earlier ones."""
        if earlier is None:
            return self
        slots, new = self.slots + earlier.slots, torch.stack(self[:4])
        promised, true, delivered, missed = torch.stack(earlier[:4]).to(new).lerp(new, self.slots / slots)
        return Delivery(promised, true, delivered, missed, slots, self.drawn + earlier.drawn)


@torch.no_grad()
def score_slot(network: Network, solution: Solution, design: Design, seed: int) -> Delivery | None:
    """One slot's `Delivery`, or None if its channel is exact. A sample that failed has rates of 0."""
    true = solution.true_rates
    if true is None and network._has_error:
        beams = units.to_beams(network, solution.beamformers.nan_to_num(0, 0, 0))
        true = true_rates(with_true_channel(network, seed), units.normalise(network), beams)
    if true is None:
        return None
    promised, true = solution.rates.nan_to_num(0, 0, 0), true.nan_to_num(0, 0, 0)
    missed = is_missed(true, promised)
    delivered = promised * ~missed if design.outage else true
    return Delivery(promised, true, delivered, missed.to(true), 1, int(solution.true_rates is None))
