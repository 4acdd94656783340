"""Tensor operations that the channel models and the solvers share. `system.py` explains the sizes."""

import math
from dataclasses import fields, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor


def abs2(values: Tensor) -> Tensor:
    """|x|² of each complex entry, with a gradient at zero."""
    values = values.resolve_conj()  # vmap, and so jacfwd, cannot take the imaginary part of a lazy conjugate
    return values.real.square() + values.imag.square()


def safe_sqrt(values: Tensor) -> Tensor:
    """√x of each entry, and 0 with a zero gradient wherever x ≤ 0."""
    positive = values > 0
    return torch.where(positive, values, 1).sqrt() * positive


def unit_vectors(vectors: Tensor) -> Tensor:
    """x / ‖x‖ along the last axis. A zero vector stays zero."""
    length = safe_sqrt(abs2(vectors).sum(-1, keepdim=True))
    return vectors / torch.where(length > 0, length, 1)


def antenna_powers(beams: Tensor, serving: Tensor, transmitters: int) -> Tensor:
    """The power that each antenna sends, [S, F, B, M], for beams [S, F, G, D, M] and `serving` [S, G]."""
    sent = abs2(beams).sum(3)
    total = sent.new_zeros(*sent.shape[:2], transmitters, sent.shape[3])
    return total.scatter_add(2, serving[:, None, :, None].expand_as(sent), sent)


class Packing:
    """Arranges the J beams by their transmitter, so that each transmitter needs one matrix product.

    Attributes:
        shape: (S, F, B, W). W is the most beams that any transmitter has, and unused places are 0.
    """

    def __init__(self, serving: Tensor, bands: int, transmitters: int) -> None:
        """`serving` [S, J] is the transmitter of each beam."""
        rank = torch.nn.functional.one_hot(serving, transmitters).cumsum(1).gather(2, serving[..., None])
        samples, width = len(serving), int(rank.max())
        first = torch.arange(samples * bands, device=serving.device).view(samples, bands, 1)
        self._slots = (first * transmitters * width + (serving * width + rank[..., 0] - 1)[:, None]).flatten()
        self.shape = samples, bands, transmitters, width

    def pack(self, values: Tensor) -> Tensor:
        """From [S, F, J, n] to [S, F, B, W, n]."""
        packed = values.new_zeros(math.prod(self.shape), values.shape[3])
        return packed.index_copy(0, self._slots, values.flatten(0, 2)).unflatten(0, self.shape)

    def unpack(self, packed: Tensor) -> Tensor:
        """From [S, F, B, W, n] to [S, F, J, n]."""
        return packed.flatten(0, 3).index_select(0, self._slots).unflatten(0, (*self.shape[:2], -1))


def received_signals(channel: Tensor, beams: Tensor, serving: Tensor) -> Tensor:
    """H_k,b(j) v_j as [S, F, J, K, N], of a channel [S, F, K, B, N, M], beams [S, F, J, M] and b [S, J]."""
    _, bands, users, transmitters, receive, _ = channel.shape
    packing = Packing(serving, bands, transmitters)
    received = packing.pack(beams) @ channel.transpose(2, 3).flatten(3, 4).mT
    return packing.unpack(received).unflatten(3, (users, receive))


class Batched:
    """A dataclass whose tensors have the sample as their first axis, except those named in `SHARED`."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    SHARED: ClassVar[tuple[str, ...]] = ()

    def __getitem__(self, samples: slice | Tensor) -> Self:
        """The same for some of the samples."""
        values = {
            field.name: getattr(self, field.name) for field in fields(self) if field.name not in self.SHARED
        }
        return replace(
            self, **{name: v[samples] for name, v in values.items() if isinstance(v, (Tensor, Batched))}
        )

    @property
    def requires_grad(self) -> bool:
        """Whether any of its tensors does."""
        return True in [getattr(value, "requires_grad", False) for value in vars(self).values()]
