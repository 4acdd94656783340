"""Objectives beyond a utility of the rates: the least power, and a second utility that keeps the first."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchpct.errors import InputError
from torchpct.utilities.base import Utility
from torchpct.utilities.expression import RateBatch, Symbols
from torchpct.utilities.graph import Graph
from torchpct.utilities.parameters import Conic, ParameterStore, Slot, for_samples

# Both are fractions of the kept utility. A V-update needs a strictly feasible point, so even a slack of 0
# gives up `_LEAST_SLACK`. It is asked for `_MARGIN` more than the level, so that it reaches the level
# although it is solved only to a tolerance.
_LEAST_SLACK, _MARGIN = 1e-7, 5e-8


@dataclass(frozen=True)
class LeastPower(Utility):
    """Minus the total power in W, over all users, bands and streams.

    It needs a constraint on the rates, or the answer is to send nothing: a network's `min_rate`, or a first
    utility that it follows as `then`. The back ends see a utility of 0, and subtract the power.
    """

    _subtracts_power = True

    def __call__(self, rates: Tensor, cells: Tensor | None = None) -> Tensor:
        raise InputError("least_power is not a function of the rates: it is -solution.powers.sum(-1)")

    def _evaluate(self, batch: RateBatch) -> Tensor:
        return batch.rates.new_zeros(batch.rates.shape[:-1])

    def _node(self, graph: Graph, symbols: Symbols) -> int:
        return graph.sum([])

    def _convex(self, symbols: Symbols) -> Any:
        import cvxpy as cp

        return cp.Constant(0)

    def __str__(self) -> str:
        return "least_power"


@dataclass(frozen=True)
class Lexicographic(Utility):
    """The second stage of a lexicographic problem: maximise `of`, subject to `kept` ≥ level.

    Its value is −∞ where the constraint fails, which is still concave. `levels` are three parameters of
    each sample: the level, the value of `kept._equivalent_objective` at that level, and the slightly higher
    value that a V-update is asked for.
    """

    of: Utility
    kept: Utility
    levels: Slot

    def __post_init__(self) -> None:
        """Skip the checks of nesting, which apply only to what users write."""

    @classmethod
    def at(cls, of: Utility, kept: Utility, batch: RateBatch, slack: float) -> tuple["Lexicographic", Tensor]:
        """The objective whose level is the fraction `slack` below the value of `kept` for `batch`.

        The tensors of `kept` must already be in `batch.parameters`. The parameters [sample, P] that are
        returned hold those, the tensors of `of`, and the levels. `slack` is at least 1e-7. Where `kept` is at
        its value for rates of 0, the level is 1 below that value.
        """
        store = ParameterStore([] if batch.parameters is None else [batch.parameters])
        of = of._extract_tensors(store) if of._holds_tensors else of
        now, slack = kept._evaluate(batch), max(slack, _LEAST_SLACK)
        # A utility at its minimum, as with a blocked user, cannot fall, and a level there would leave no
        # strictly feasible point. So its level is set lower by 1.
        least = kept._evaluate(batch._replace(rates=torch.zeros_like(batch.rates)))
        size = now.abs().masked_fill(now <= least, 1 / slack)
        goals = (kept._equivalent_objective_after(share * size, batch) for share in (slack, slack - _MARGIN))
        levels = store.add(torch.stack([now - slack * size, *goals], -1))
        return cls(of, kept, levels), for_samples(store.joined(), len(now)).to(now.device)

    @property
    def _parts(self) -> tuple[Utility, Utility]:
        return self.of, self.kept

    @property
    def _subtracts_power(self) -> bool:
        return self.of._subtracts_power

    @property
    def _divides_by_power(self) -> bool:
        return self.of._divides_by_power

    def _relative_slope(self, batch: RateBatch) -> Tensor:
        return self.of._relative_slope(batch)

    def _evaluate(self, batch: RateBatch) -> Tensor:
        level = self.levels.read(batch.parameters)[..., 0]
        return self.of._evaluate(batch).where(self.kept._evaluate(batch) >= level, -math.inf)

    def _objective(self, graph: Graph, rates: Sequence[int], cells: Sequence[int] | None) -> int:
        node = self.kept._equivalent_objective._node(graph, Symbols(rates, cells, range(len(rates)), Conic()))
        graph.floors.append((node, self.levels.start + 1, self.levels.start + 2))
        return self.of._objective(graph, rates, cells)

    def _expression(self, rates: Any, cells: Sequence[int] | None, conic: Conic | None = None) -> Any:
        assert conic is not None
        goal = self.kept._equivalent_objective._convex(Symbols(rates, cells, range(rates.size), conic))
        conic.constraints.append(goal >= conic.parameters[self.levels.start + 2])
        return self.of._expression(rates, cells, conic)

    def __str__(self) -> str:
        return f"{self.kept}, then {self.of}"
