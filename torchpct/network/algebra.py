"""Tensor operations that the channel models and the solvers share. `system.py` explains the sizes."""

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


def received_signals(channel: Tensor, beams: Tensor, serving: Tensor) -> Tensor:
    """H_k,b(j) v_j as [S, F, J, K, N], of a channel [S, F, K, B, N, M], beams [S, F, J, M] and b [S, J]."""
    samples, bands, users, transmitters, receive, antennas = channel.shape
    # Packing the beams by transmitter makes this one matrix product each, with no copy of H for each beam.
    rank = torch.nn.functional.one_hot(serving, transmitters).cumsum(1).gather(2, serving[..., None])[..., 0]
    width = int(rank.max())
    first = torch.arange(samples * bands, device=beams.device).view(samples, bands, 1) * transmitters * width
    slots = (first + (serving * width + rank - 1)[:, None]).flatten()
    packed = beams.new_zeros(samples * bands * transmitters * width, antennas)
    packed = packed.index_copy(0, slots, beams.flatten(0, 2)).view(-1, width, antennas)
    by_transmitter = channel.transpose(2, 3).reshape(-1, users * receive, antennas)
    received = (packed @ by_transmitter.mT).flatten(0, 1).index_select(0, slots)
    return received.view(samples, bands, -1, users, receive)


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
