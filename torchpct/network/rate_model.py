"""From the links' SINRs to the rates that the utility sees. `system.py` explains the sizes."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchpct.network.algebra import Batched
from torchpct.network.features import Feature


@dataclass(frozen=True, eq=False)
class RateModel(Batched):
    """A link's rate is min(log₂(1 + SINR / Γ), cap), and a user's is the sum over its bands and streams.

    Attributes:
        streams: D.
        groups: [K], the message of each user, for multicast. A message has its weakest user's rate.
        gap: the SNR gap Γ ≥ 1.
        cap: the most that a link's rate counts for, in bit/s/Hz.
        floors: [G], the least rate of each message in bit/s/Hz, 0 for none.
        offset: [S, G] in bit/s/Hz, added to the rates before the utility is taken. The scheduler's past
            rates enter here.

    A field is None where the problem has no multicast, cap, floors or offset.
    """

    SHARED = ("groups", "floors")

    streams: int = 1
    groups: Tensor | None = None
    gap: float = 1.0
    cap: float | None = None
    floors: Tensor | None = None
    offset: Tensor | None = None

    @property
    def features(self) -> dict[Feature, bool]:
        """Whether it has each feature that concerns it."""
        return {
            Feature.GAP: self.gap != 1,
            Feature.RATE_CAP: self.cap is not None,
            Feature.FLOORS: self.floors is not None,
            Feature.PAST_RATES: self.offset is not None,
        }

    def message_rates(self, link_rates: Tensor) -> Tensor:
        """Each message's rate in bit/s/Hz, [S, G], from the links' rates in nats, [S, F, L]."""
        if self.cap is not None:
            link_rates = link_rates.clamp(max=self.cap * math.log(2))
        rates = link_rates.unflatten(2, (-1, self.streams)).sum((1, 3)) / math.log(2)
        if self.groups is None:
            return rates
        unset = rates.new_full((len(rates), int(self.groups.max()) + 1), math.inf)
        return unset.scatter_reduce(1, self.groups.expand_as(rates), rates, "amin")

    def with_offset(self, rates: Tensor) -> Tensor:
        """The argument of the utility, [S, G], for these message rates."""
        return rates if self.offset is None else rates + self.offset
