"""A utility of long-term average rates, written as a utility of one slot's rates r.

The new average is share · (offset + r), where the offset comes from the earlier slots. So the scheduler
solves each slot for `Averaged(Scaled(utility, share), offset)`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchpct.utilities import Efficiency, Utility
from torchpct.utilities.expression import RateBatch, Symbols
from torchpct.utilities.graph import Graph
from torchpct.utilities.parameters import Conic


@dataclass(frozen=True, eq=False)
class Averaged(Utility):
    """utility(offset + rates), for the rates of one slot.

    Attributes:
        offset: [sample, user] in bit/s/Hz, with groups in place of users under multicast.
        previous: the last slot's beams, in the units of this slot's `System`. `auto` may start from them.
        power: for an efficiency, the share and the offset [sample] in W that make the average sent power
            share · (offset + P) from this slot's P.
    """

    utility: Utility
    offset: Tensor
    previous: Tensor | None = None
    power: tuple[float, Tensor] | None = None

    def __call__(self, rates: Tensor, cells: Tensor | None = None, powers: Tensor | None = None) -> Tensor:
        if self.power is None or powers is None:
            return self.utility(rates + self.offset, cells)
        assert isinstance(self.utility, Efficiency)
        share, offset = self.power
        return self.utility(rates + self.offset, cells, share * (offset + powers.sum(-1))[..., None])

    @property
    def _subtracts_power(self) -> bool:
        return self.utility._subtracts_power

    def _split_tensors(self) -> tuple[Utility, dict[str, Tensor]]:
        utility, fields = self.utility._split_tensors()
        past = {"offset": self.offset} | ({} if self.previous is None else {"previous": self.previous})
        if self.power is not None:
            (share, offset), (factor, circuit) = self.power, fields["consumption"].tolist()
            slope = torch.full_like(offset, share * factor)
            fields["consumption"] = torch.stack([slope, circuit + slope * offset], 1)
        return utility, fields | past

    def __str__(self) -> str:
        return str(self.utility)


@dataclass(frozen=True)
class Scaled(Utility):
    """utility(share · rates). The back ends leave the factor out where it does not move the maximiser."""

    utility: Utility
    share: float

    def __post_init__(self) -> None:
        """Skip the checks of nesting, which apply only to what users write."""

    @property
    def _parts(self) -> tuple[Utility]:
        return (self.utility,)

    @property
    def _homogeneous(self) -> bool:
        return self.utility._homogeneous

    @property
    def _scale_free(self) -> bool:
        return self.utility._scale_free

    @property
    def _subtracts_power(self) -> bool:
        return self.utility._subtracts_power

    @property
    def _equivalent_objective(self) -> Utility:
        return replace(self, utility=self.utility._equivalent_objective)

    def _equivalent_objective_after(self, loss: Tensor, batch: RateBatch) -> Tensor:
        return self.utility._equivalent_objective_after(loss, batch._replace(rates=self.share * batch.rates))

    def _node(self, graph: Graph, symbols: Symbols) -> int:
        rates = [graph.sum([rate], [self.share]) for rate in symbols.rates]
        return self.utility._node(graph, symbols._replace(rates=rates))

    def _convex(self, symbols: Symbols) -> Any:
        return self.utility._convex(symbols._replace(rates=self.share * symbols.rates))

    def _evaluate(self, batch: RateBatch) -> Tensor:
        return self.utility._evaluate(batch._replace(rates=self.share * batch.rates))

    def _objective(self, graph: Graph, rates: Sequence[int], cells: Sequence[int] | None) -> int:
        rates = rates if self._scale_free else [graph.sum([rate], [self.share]) for rate in rates]
        return self.utility._objective(graph, rates, cells)

    def _expression(self, rates: Any, cells: Sequence[int] | None, conic: Conic | None = None) -> Any:
        return self.utility._expression(rates if self._scale_free else self.share * rates, cells, conic)

    def _slqp_count(self, users: int) -> int | None:
        return self.utility._slqp_count(users)

    def __str__(self) -> str:
        return str(self.utility)
