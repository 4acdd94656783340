"""What a layer is written in: rows of numbers, and partitions of their entries.

A row is a tensor [S, n], or [S, 1] for one number of each sample. `compiled/recording.py` has stand-ins
with the same methods, so one text of the layer serves both training and compiled inference.
"""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Partition:
    """The entries of a row in `parts` parts. `index`, [S or 1, n], is the part of each."""

    index: Tensor
    parts: int

    def total(self, values: Tensor) -> Tensor:
        """The sum over each part."""
        values, index = torch.broadcast_tensors(values, self.index)
        return values.new_zeros(len(values), self.parts).scatter_add(1, index, values)

    def largest(self, values: Tensor) -> Tensor:
        """The greatest of each part, or 0 if that is more."""
        values, index = torch.broadcast_tensors(values, self.index)
        return values.new_zeros(len(values), self.parts).scatter_reduce(1, index, values, "amax")

    def spread(self, values: Tensor) -> Tensor:
        """Give each entry the value of its part."""
        samples = max(len(values), len(self.index))
        return values.expand(samples, self.parts).gather(1, self.index.expand(samples, -1))

    def rank(self, values: Tensor) -> Tensor:
        """How many entries of its part come before each one, by value and then by place."""
        order = values.argsort(dim=1, stable=True).argsort(1)
        return ((order[:, None] < order[..., None]) & self._together).sum(2).to(values.dtype)

    @torch.no_grad()
    def piece(self, low: Tensor, high: Tensor, slope: Tensor, goal: Tensor) -> Tensor:
        """For each part, a t on the linear piece where Σ slope · (t.clamp(low, high) − low) = goal."""
        ends, index = torch.cat([low, high], 1), self.index.expand_as(low).repeat(1, 2)
        filled = slope[:, None] * (ends[..., None].clamp(low[:, None], high[:, None]) - low[:, None])
        short = (filled * self._together.repeat(1, 2, 1)).sum(2) <= self.spread(goal).repeat(1, 2)
        none = low.new_full((len(low), self.parts), torch.inf)
        below = (-none).scatter_reduce(1, index, ends.where(short, -torch.inf), "amax")
        above = none.scatter_reduce(1, index, ends.where(~short, torch.inf), "amin")
        return ((below + above) / 2).nan_to_num(0, 0, 0)

    @property
    def _together(self) -> Tensor:
        return self.index[:, None] == self.index[..., None]


def less(left: Tensor, right: Tensor | float) -> Tensor:
    """1 where left < right, and else 0."""
    return (left < right).to(left.dtype)


def total(values: Tensor) -> Tensor:
    """The sum of a row."""
    return values.sum(1, keepdim=True)


def shares(values: Tensor) -> Tensor:
    """Scale a row to sum to 1."""
    return values / total(values)
