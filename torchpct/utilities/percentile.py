"""The paper's percentile functions: the sum-least-qth-percentile (SLqP), and the sum-greatest (SGqP)."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchpct.errors import InputError
from torchpct.utilities.base import as_rates
from torchpct.utilities.classic import Reduction, lower_bound_of_sum
from torchpct.utilities.constants import as_text, check_number
from torchpct.utilities.expression import RateBatch, Symbols
from torchpct.utilities.graph import Graph
from torchpct.utilities.terms import RATES, Argument


@dataclass(frozen=True, init=False)
class SLqP(Reduction):
    """The sum of the K_q smallest rates, or of the K_q smallest entries of `of`.

    Give either `percentile`, q in (0, 100], for K_q = max(1, ⌈qK/100⌉), or `count`, which is K_q itself.
    K_q = 1 is the minimum and K_q = K the sum.
    """

    percentile: float | None
    count: int | None
    _name = "slqp"

    def __init__(
        self, of: Argument = RATES, *, percentile: float | None = None, count: int | None = None
    ) -> None:
        if isinstance(of, Real):
            raise InputError(f"say what {of} is: write percentile={of} or count={of}")
        super().__init__(of)
        percentile, count = _check_size(percentile, count)
        object.__setattr__(self, "percentile", percentile)
        object.__setattr__(self, "count", count)

    def count_for(self, users: int) -> int:
        """K_q, among this many users."""
        if self.count is not None and self.count > users:
            raise InputError(
                f"the count is {self.count}, but there are only {users} to choose from in {self}: "
                f"use a count of at most {users}, or a percentile"
            )
        # Rounding first keeps 7% of 100 users at 7.
        return self.count or max(1, math.ceil(round((self.percentile or 0) * users / 100, 9)))

    @property
    def _lower_bound(self) -> float:
        return lower_bound_of_sum(self.of)

    def _slqp_count(self, users: int) -> int | None:
        return self.count_for(users) if self.of == RATES else None

    def _evaluate(self, batch: RateBatch) -> Tensor:
        entries = self.of._evaluate(batch)
        values = entries.filled(math.inf)
        if entries.present is None:
            return values.topk(self.count_for(values.shape[-1]), largest=False).values.sum(-1)
        sizes, which = entries.present.sum(-1).unique(return_inverse=True)
        counts = sizes.new_tensor([self.count_for(size) for size in sizes.tolist()])[which]
        ranks = torch.arange(values.shape[-1], device=values.device)
        return values.sort().values.where(ranks < counts[..., None], 0).sum(-1)

    def _node(self, graph: Graph, symbols: Symbols) -> int:
        nodes = self.of._nodes(graph, symbols)
        return graph.smallest(nodes, self.count_for(len(nodes)))

    def _convex(self, symbols: Symbols) -> Any:
        import cvxpy as cp

        entries = self.of._convex(symbols)
        count = self.count_for(entries.size)
        # At either end, the epigraph of sum_smallest has a direction that changes nothing.
        if count == entries.size:
            return cp.sum(entries)
        return cp.min(entries) if count == 1 else cp.sum_smallest(entries, count)

    def __str__(self) -> str:
        return self._text(after=f"{as_text(self.percentile)}%" if self.percentile else f"count={self.count}")


@dataclass(frozen=True, kw_only=True)
class SGqP:
    """The sum of the K_q greatest entries, with K_q as for `SLqP`: SGqP(x) = −SLqP(−x).

    It is convex, so it is a cost to evaluate, such as the weighted MSEs of Algorithm 2, and not a utility.
    """

    percentile: float | None = None
    count: int | None = None

    _refusal = (
        "SGqP, the sum of the greatest values, is convex, and a utility must be concave and non-decreasing. "
        "Use SLqP: with method 'wmse', it minimises the SGqP of the weighted MSEs"
    )

    def __post_init__(self) -> None:
        _check_size(self.percentile, self.count)

    def __call__(self, values: Tensor) -> Tensor:
        """Map [..., user] to [...]."""
        return -SLqP(percentile=self.percentile, count=self.count)(-as_rates(values))


def _check_size(percentile: float | None, count: int | None) -> tuple[float | None, int | None]:
    """Check that exactly one of the two is given and is in range, and return them as plain numbers."""
    if (percentile is None) == (count is None):
        raise InputError("give exactly one of percentile and count, such as percentile=5 or count=2")
    if count is not None:
        number = check_number(count, "the count")
        if number < 1 or not number.is_integer():
            raise InputError(f"the count must be a whole number of users, at least 1, not {number:g}")
        return None, int(number)
    number = check_number(percentile, "the percentile")
    if not 0 < number <= 100:
        raise InputError(f"the percentile must be in (0, 100], such as 5 for 5%, not {number:g}")
    return number, None
