"""A utility applied to each cell, or to each group of users."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpct.errors import InputError
from torchpct.utilities.base import Utility
from torchpct.utilities.constants import as_text, check_numbers
from torchpct.utilities.expression import Expression, RateBatch, Symbols
from torchpct.utilities.terms import Entries, OfUtilities, check_utility

# Each split multiplies the work by the number of its parts.
MAX_SPLITS = 2


@dataclass(frozen=True)
class _Split(OfUtilities):
    """`utility` of each part of a partition of the users. An empty part has no entry."""

    utility: Utility

    def __post_init__(self) -> None:
        check_utility(self.utility)
        super().__post_init__()
        if _split_depth(self) > MAX_SPLITS:
            raise InputError(
                f"per_cell and per_group are nested more than {MAX_SPLITS} deep: "
                "give the finest groups to one per_group"
            )

    @abstractmethod
    def _partition(self, batch: RateBatch) -> Tensor:
        """Each user's part, counted from 0, in a shape that broadcasts to the rates."""

    @abstractmethod
    def _symbolic_partition(self, symbols: Symbols) -> Sequence[int]:
        """Each user's part, for the one sample of `symbols`."""

    @property
    def _parts(self) -> tuple[Utility]:
        return (self.utility,)

    def _evaluate(self, batch: RateBatch) -> Entries:
        partition = self._partition(batch).expand(batch.rates.shape)
        parts = torch.arange(int(partition.max()) + 1 if partition.numel() else 1, device=partition.device)
        members = partition[..., None, :] == parts[:, None]
        if batch.members is not None:
            members = members & batch.members[..., None, :]
        present = members.any(-1)
        # An empty part borrows the users of an occupied one, so that no utility meets an empty vector.
        occupied = members.take_along_dim(present.byte().argmax(-1)[..., None, None], -2)
        members = members.where(present[..., None], occupied)
        rates = batch.rates[..., None, :].expand(members.shape)
        device = batch.rates.device
        cells = None if batch.cells is None else torch.as_tensor(batch.cells, device=device)[..., None, :]
        parameters = None if batch.parameters is None else batch.parameters[..., None, :]
        return Entries(self.utility._evaluate(RateBatch(rates, cells, parameters, members)), present)

    def _positions(self, symbols: Symbols) -> Sequence[int]:
        partition = self._symbolic_partition(symbols)
        return symbols.kept(sorted({int(partition[user]) for user in symbols.members}))

    def _utility_at(self, label: int, symbols: Symbols) -> tuple[Utility, Sequence[int]]:
        partition = self._symbolic_partition(symbols)
        return self.utility, [user for user in symbols.members if partition[user] == label]


def _split_depth(expression: Expression) -> int:
    """How deeply `PerCell` and `PerGroup` are nested in the expression."""
    return isinstance(expression, _Split) + max(map(_split_depth, expression._parts), default=0)


@dataclass(frozen=True)
class PerCell(_Split):
    """`utility` of each cell's users: a vector with an entry for each cell that serves somebody.

    A percentile counts within the cell. User weights inside still cover every user of the network.
    """

    _uses_cells = True
    _entry_name = "cell"

    def _partition(self, batch: RateBatch) -> Tensor:
        if batch.cells is None:
            raise InputError(f"{self} needs each user's cell: call utility(rates, cells)")
        cells = torch.as_tensor(batch.cells, device=batch.rates.device)
        sizes = zip(cells.shape[::-1], batch.rates.shape[::-1], strict=False)
        fits = cells.ndim <= batch.rates.ndim and all(own in (1, size) for own, size in sizes)
        if not fits or cells.shape[-1:] != batch.rates.shape[-1:]:
            raise InputError(
                f"cells has shape {list(cells.shape)} and rates {list(batch.rates.shape)}: "
                "give one cell for each user"
            )
        if cells.is_floating_point() or (cells < 0).any():
            raise InputError("cells must be integers, counted from 0")
        return cells

    def _symbolic_partition(self, symbols: Symbols) -> Sequence[int]:
        assert symbols.cells is not None
        return symbols.cells

    def __str__(self) -> str:
        return f"per_cell({self.utility})"


@dataclass(frozen=True)
class PerGroup(_Split):
    """`utility` of each group's users: a vector with an entry for each group, in the order of their labels.

    `groups` gives every user an integer label.
    """

    groups: Sequence[int]
    _entry_name = "group"

    def __post_init__(self) -> None:
        super().__post_init__()
        labels = check_numbers(self.groups, "groups")
        if not isinstance(labels, tuple) or not all(label.is_integer() for label in labels):
            raise InputError("groups must list an integer label for each user, such as [0, 0, 1, 1]")
        ranks = {label: rank for rank, label in enumerate(sorted(set(labels)))}
        object.__setattr__(self, "groups", tuple(ranks[label] for label in labels))

    def _partition(self, batch: RateBatch) -> Tensor:
        if len(self.groups) != batch.rates.shape[-1]:
            raise InputError(
                f"per_group has {len(self.groups)} labels for {batch.rates.shape[-1]} users: "
                "give one for each user"
            )
        return torch.tensor(self.groups, device=batch.rates.device)

    def _symbolic_partition(self, symbols: Symbols) -> Sequence[int]:
        return self.groups

    def __str__(self) -> str:
        return f"per_group({self.utility}, {as_text(tuple(self.groups))})"
