"""The operations in which a duality layer is written: on rows of numbers, and on partitions of their entries.

A row is a tensor [S, n], or [S, 1] for one number of each sample. `compiled/recording.py` has classes with
the same methods, so the same code of the layer serves both training and compiled inference.

`network/system.py` defines the sizes in the shapes, such as S.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Partition:
    """A grouping of the n entries of a row into parts, such as links into cells.

    Attributes:
        index: [S or 1, n], the part of each entry.
        parts: how many parts there are. Some may be empty.
    """

    index: Tensor
    parts: int

    def total(self, values: Tensor) -> Tensor:
        """The sum over each part, from [S, n] to [S, parts]."""
        values, index = torch.broadcast_tensors(values, self.index)
        return values.new_zeros(len(values), self.parts).scatter_add(1, index, values)

    def largest(self, values: Tensor) -> Tensor:
        """The greatest entry of each part, or 0 if that is more, from [S, n] to [S, parts]."""
        values, index = torch.broadcast_tensors(values, self.index)
        return values.new_zeros(len(values), self.parts).scatter_reduce(1, index, values, "amax")

    def spread(self, values: Tensor) -> Tensor:
        """Give each entry the value of its part, from [S, parts] to [S, n]."""
        samples = max(len(values), len(self.index))
        return values.expand(samples, self.parts).gather(1, self.index.expand(samples, -1))

    def rank(self, values: Tensor) -> Tensor:
        """[S, n], how many entries of the same part are smaller than each one. Ties go by position."""
        order = values.argsort(dim=1, stable=True).argsort(1)
        return ((order[:, None] < order[..., None]) & self._same_part).sum(2).to(values.dtype)

    @torch.no_grad()
    def find_level(self, low: Tensor, high: Tensor, slope: Tensor, goal: Tensor) -> Tensor:
        """Bracket each part's water level t, at which Σ slope · (clamp(t, low, high) − low) = goal.

        The sum is piecewise linear in t. The result, [S, parts], is the middle of the linear piece that holds
        the solution, from which one Newton step is exact. It has no gradient, and is 0 if no piece does.
        """
        breakpoints, index = torch.cat([low, high], 1), self.index.expand_as(low).repeat(1, 2)
        filled = slope[:, None] * (breakpoints[..., None].clamp(low[:, None], high[:, None]) - low[:, None])
        below_goal = (filled * self._same_part.repeat(1, 2, 1)).sum(2) <= self.spread(goal).repeat(1, 2)
        infinity = low.new_full((len(low), self.parts), torch.inf)
        below = (-infinity).scatter_reduce(1, index, breakpoints.where(below_goal, -torch.inf), "amax")
        above = infinity.scatter_reduce(1, index, breakpoints.where(~below_goal, torch.inf), "amin")
        return ((below + above) / 2).nan_to_num(0, 0, 0)

    @property
    def _same_part(self) -> Tensor:
        return self.index[:, None] == self.index[..., None]


def less(left: Tensor, right: Tensor | float) -> Tensor:
    """1 where left < right, and else 0."""
    return (left < right).to(left.dtype)


def total(values: Tensor) -> Tensor:
    """The sum of a row, [S, 1]."""
    return values.sum(1, keepdim=True)


def shares(values: Tensor) -> Tensor:
    """Scale a row to sum to 1."""
    return values / total(values)


def map_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    """Nested tuples, named or not, with the `function` applied to everything in them that is no tuple."""
    if not isinstance(tree, tuple):
        return function(tree)
    return tuple.__new__(type(tree), [map_leaves(function, branch) for branch in tree])
