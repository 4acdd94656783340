"""The second moments of the estimation error E = H − Ĥ, from which the robust bound follows.

The bound counts the mean power E|uᴴEv|² of each beam v at each receiver u as noise. That power is linear in
the products conj(u_a) u_b and in the products conj(v_a) v_b. Which products count at an end of the link is
stated by its *width* w:

    w = 0    only their trace, the power, since the error is the same at all antennas
    w = 1    the power of each antenna
    w > 1    all products within each block of w consecutive antennas, whose errors are correlated

A block-diagonal matrix is stored as [antennas, w], each row holding the entries of its own block.

`network/system.py` defines the sizes in the shapes.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchpct.network.algebra import Batched, abs2, antenna_powers

_LOADING = 1e-12  # of a block's trace, so that a singular one has a Cholesky factor


@dataclass(frozen=True, eq=False)
class ErrorModel(Batched):
    """E|uᴴEv|² = Σ_pq moments_pq products(u)_p products(v)_q, for each receiver and transmitter.

    Attributes:
        moments: [S, F, R, B, P, Q], where R counts the users, or in the uplink the stations. It is real
            unless a width is above 1, and then the other width is 0. P and Q count the products at the two
            ends, which p and q index.
        receive_width, transmit_width: the widths at the two ends.
    """

    moments: Tensor
    receive_width: int = 0
    transmit_width: int = 0

    @property
    def uniform(self) -> bool:
        """Whether one variance describes each link."""
        return not (self.receive_width or self.transmit_width)

    @property
    def mean_variance(self) -> Tensor:
        """[S, F, R, B], the mean of the variances of each link's entries."""
        if self.uniform:
            return self.moments[..., 0, 0]
        width = max(self.receive_width, self.transmit_width)
        blocks = self.moments.flatten(4).unflatten(4, (-1, width, width))
        return blocks.diagonal(dim1=5, dim2=6).real.mean((4, 5))

    def over(self, factor: Tensor) -> Self:
        """The model with each sample's error power divided by its `factor` [S]."""
        return replace(self, moments=self.moments / factor.view(-1, 1, 1, 1, 1, 1))

    def at(self, receivers: Tensor) -> Self:
        """The model whose k-th receiver is this one's `receivers` [S, K]."""
        return replace(self, moments=self.moments.take_along_dim(receivers[:, None, :, None, None, None], 2))

    def noise(self, beams: Tensor, serving: Tensor) -> Tensor:
        """The covariance of Σ_j E v_j s_j at each receiver, for beams [S, F, G, D, M] sent by `serving`.

        It is the power [S, F, R] at each antenna if that is white, and otherwise [S, F, R, N, w].
        """
        if self.uniform:
            return leaked_power(self.moments[..., 0, 0], beams, serving)
        sent = _sent_products(beams, serving, self.moments.shape[3], self.transmit_width)
        noise = torch.einsum("sfrbpq,sfbq->sfrp", self.moments, sent.to(self.moments.dtype))
        return noise.unflatten(3, (-1, self.receive_width)) if self.receive_width else noise[..., 0].real

    def leak(self, filters: Tensor) -> Tensor:
        """The T with E|uᴴEv|² = vᴴTv, as `EffectiveChannels.leak`, for the receivers u [S, F, R · D, N]."""
        received = _products(filters, self.receive_width).unflatten(2, (self.moments.shape[2], -1))
        if self.uniform:
            return (received * self.moments[:, :, :, None, :, 0, 0]).flatten(2, 3)
        leak = torch.einsum("sfrbpq,sfrdp->sfrdbq", self.moments, received.to(self.moments.dtype))
        leak = leak.flatten(2, 3)
        return leak.unflatten(4, (-1, self.transmit_width)) if self.transmit_width else leak[..., 0].real


def _products(vectors: Tensor, width: int) -> Tensor:
    """The products conj(x_a) x_b that count at this width, along the last axis."""
    if width <= 1:
        return abs2(vectors) if width else abs2(vectors).sum(-1, keepdim=True)
    blocks = vectors.unflatten(-1, (-1, width))
    return (blocks.conj()[..., None] * blocks[..., None, :]).flatten(-3)


def _sent_products(beams: Tensor, serving: Tensor, transmitters: int, width: int) -> Tensor:
    """[S, F, B, Q], the sum of `_products` over each transmitter's beams."""
    sent = _products(beams, width).sum(3)
    total = sent.new_zeros(*sent.shape[:2], transmitters, sent.shape[3])
    return total.scatter_add(2, serving[:, None, :, None].expand_as(sent), sent)


def leaked_power(leak: Tensor, beams: Tensor, serving: Tensor) -> Tensor:
    """Σ_j v_jᴴ T_l,b(j) v_j, [S, F, L], for the `EffectiveChannels.leak` T and beams [S, F, G, D, M]."""
    if leak.ndim == 4:
        return (leak * antenna_powers(beams, serving, leak.shape[3]).sum(-1)[:, :, None]).sum(-1)
    sent = _sent_products(beams, serving, leak.shape[3], leak.shape[5])
    return (leak.flatten(3) @ sent.flatten(2)[..., None])[..., 0].real


def leaked_by_beam(leak: Tensor, beams: Tensor, serving: Tensor) -> Tensor:
    """The terms of `leaked_power`, [S, F, L, J], for beams [S, F, J, M] and their transmitters [S, J]."""
    if leak.ndim == 4:
        return leak.take_along_dim(serving[:, None, None], 3) * abs2(beams).sum(-1)[:, :, None]
    own = leak.flatten(4).take_along_dim(serving[:, None, None, :, None], 3)
    return (own * _products(beams, leak.shape[5])[:, :, None]).sum(-1).real


def block_factors(matrices: Tensor) -> Tensor:
    """Lower triangular F [..., block, w, w] with FFᴴ = C, for positive semidefinite C [..., antennas, w].

    Each block's diagonal first gains `_LOADING` times its trace. A block of zeros has the factor 0.
    """
    blocks = matrices.unflatten(-2, (-1, matrices.shape[-1]))
    trace = blocks.detach().diagonal(dim1=-2, dim2=-1).real.sum(-1)[..., None, None]
    identity = torch.eye(blocks.shape[-1], dtype=trace.dtype, device=trace.device)
    return torch.linalg.cholesky_ex(blocks + (_LOADING * trace).where(trace > 0, 1) * identity).L * (
        trace > 0
    )


def block_diagonal(blocks: Tensor) -> Tensor:
    """The full matrices [..., antennas, antennas] of the `blocks` [..., block, w, w]."""
    return blocks.movedim(-3, -1).diag_embed(dim1=-4, dim2=-2).flatten(-2).flatten(-3, -2)
