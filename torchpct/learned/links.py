"""The linear algebra of a duality layer, laid out for few passes over memory.

Sizes are those of `system.py`. Receivers are [S, N, K] and hold the conjugate of the paper's u_k, so
that user k hears Σ_n receivers[n, k] y_n. Matrices between users are [S, from, to].
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpct.network.system import System

# Diagonal loading, relative to the trace, that keeps a covariance invertible in single precision.
_LOADING = 1e-6


def squared(values: Tensor) -> Tensor:
    """|values|², reading the interleaved parts once."""
    parts = torch.view_as_real(values)
    real, imaginary = (parts * parts).unbind(-1)
    return real + imaginary


def unit(vectors: Tensor, dim: int) -> Tensor:
    """Scale complex vectors to length 1. Zero stays zero."""
    return vectors * (squared(vectors).sum(dim, keepdim=True) + 1e-22).rsqrt()


class Response(NamedTuple):
    """Unit beam directions [S, K, M], their MMSE receivers, and the power gains between the two.

    `direct` is [S, K]. `cross` is [S, from, to], with a zero diagonal.
    """

    directions: Tensor
    receivers: Tensor
    direct: Tensor
    cross: Tensor


class PowerLinks:
    """The gains of one-band power control: each user is a cell, with nothing to steer."""

    antennas = receive_antennas = 1

    def __init__(self, system: System, dtype: torch.dtype) -> None:
        gains = system.coupling[:, 0].to(dtype)
        self._direct = gains.diagonal(dim1=1, dim2=2).contiguous()
        self._cross = (gains - self._direct.diag_embed()).mT.contiguous()
        self.cell_sizes = torch.ones_like(self._direct)
        self._ones = self.cell_sizes[:, None] + 0j

    def total(self, values: Tensor) -> Tensor:
        return values

    spread = pool = total

    def first_receivers(self, caution: Tensor) -> Tensor:
        return self._ones

    def strengths(self, receivers: Tensor) -> Tensor:
        return self._direct

    def respond(self, receivers: Tensor, uplink: Tensor, prices: Tensor, powers: Tensor) -> Response:
        return Response(self._ones.mT, self._ones, self._direct, self._cross)


class BeamLinks:
    """The channels of one-band beamforming, packed by transmitter."""

    def __init__(self, system: System, dtype: torch.dtype) -> None:
        channel, serving = system.channel[:, 0], system.serving
        samples, users, transmitters, self.receive_antennas, self.antennas = channel.shape
        packed = channel.permute(0, 2, 3, 1, 4).to(dtype.to_complex(), memory_format=torch.contiguous_format)
        self._flat = packed.flatten(2, 3).mT  # [S, B, M, N·K]
        self._by_antenna = [part.mT.contiguous() for part in packed.unbind(2)]  # N of [S, B, M, K]
        index = torch.arange(samples, device=system.device)[:, None]
        self._own = channel[index, torch.arange(users, device=system.device), serving].to(packed)
        self._own_by_antenna = [part.contiguous() for part in self._own.unbind(2)]

        members = torch.nn.functional.one_hot(serving, transmitters)
        rank = members.cumsum(1).gather(2, serving[..., None])[..., 0] - 1
        self._width = int(rank.max()) + 1
        self._slots = ((index * transmitters + serving) * self._width + rank).flatten()
        self._in_order = users == transmitters * self._width and bool((self._slots.diff() == 1).all())
        self._serving, self._members = serving, members.to(dtype)
        self.cell_sizes = self._members.sum(1)
        self._means = (self._members / self.cell_sizes.clamp(min=1)[:, None]) @ self._members.mT

    def total(self, values: Tensor) -> Tensor:
        """Sum [S, K] over the users of each cell, to [S, B]."""
        return values.new_zeros(self.cell_sizes.shape).scatter_add_(1, self._serving, values)

    def spread(self, values: Tensor) -> Tensor:
        """Give each user its cell's value, from [S, B] to [S, K]."""
        return values.gather(1, self._serving)

    def pool(self, values: Tensor) -> Tensor:
        """Give each user its cell's mean of [S, X, K]."""
        return values @ self._means

    def first_receivers(self, caution: Tensor) -> Tensor:
        """The top eigenvector of (I + caution · Σ_b≠b(k) H_kb H_kbᴴ / M)⁻¹ H_k,b(k) H_k,b(k)ᴴ."""
        samples, users, receive, _ = self._own.shape
        if receive == 1:
            return self._own.new_ones(samples, 1, users)
        weights = (1 - self._members).mT * (caution / self.antennas)
        leakage = _gram(self._by_antenna, lambda product: (product.sum(2) * weights).sum(1))
        signal = _gram(self._own_by_antenna, lambda product: product.sum(2))
        matrix = _eliminate(_loaded(leakage.permute(2, 3, 0, 1), 1).permute(2, 3, 0, 1), signal)
        # Squaring runs the power method on every start at once, and has no trouble with ties.
        for _ in range(5):
            matrix = unit(matrix.flatten(0, 1), 0).view_as(matrix)
            matrix = (matrix[:, :, None] * matrix).sum(1)
        longest = squared(matrix).sum(0, keepdim=True).max(1, keepdim=True).indices
        return unit(matrix.take_along_dim(longest, 1)[:, 0], 0).transpose(0, 1).contiguous()

    def matched_receivers(self, beams: Tensor) -> Tensor:
        """u_k ∝ H_k,b(k) v_k for beams [S, K, M]."""
        return unit((self._own * beams[:, :, None].to(self._own)).sum(3).conj_physical(), 2).mT

    def strengths(self, receivers: Tensor) -> Tensor:
        """‖u_kᴴ H_k,b(k)‖² as [S, K]."""
        return squared(self._wanted(receivers)).sum(2)

    def respond(self, receivers: Tensor, uplink: Tensor, prices: Tensor, powers: Tensor) -> Response:
        """Steer the beams for these receivers, then the receivers for those beams at `powers` [S, K]."""
        directions = self._directions(receivers, uplink, prices)
        arrivals = self._by_user(directions @ self._flat).unflatten(2, (self.receive_antennas, -1))
        return Response(self._by_user(directions), *_listen(arrivals, powers))

    def _wanted(self, receivers: Tensor) -> Tensor:
        return _combine(receivers[..., None], self._own_by_antenna)

    def _directions(self, receivers: Tensor, uplink: Tensor, prices: Tensor) -> Tensor:
        """Unit d_k ∝ (μ_b I + Σ_j λ_j g_jb g_jbᴴ)⁻¹ g_kb in padded slots, [S, B, slot, M].

        λ is `uplink` [S, K], μ is `prices` [S, B] and g_jb = H_jbᴴ u_j.
        """
        heard = _combine((receivers * uplink.sqrt()[:, None])[:, :, None, None], self._by_antenna)
        wanted = unit(self._wanted(receivers), 2).flatten(0, 1)
        if not self._in_order:
            padded = wanted.new_zeros(prices.numel() * self._width, self.antennas)
            wanted = padded.index_copy(0, self._slots, wanted)
        covariance = _loaded(heard @ heard.mH, prices[..., None])
        solved = torch.linalg.solve_ex(covariance, wanted.view(*prices.shape, self._width, -1).mT).result
        return unit(solved.mH.resolve_conj(), 3)

    def _by_user(self, slots: Tensor) -> Tensor:
        """From [S, B, slot, X] to [S, K, X]."""
        rows = slots.flatten(0, 2)
        return (rows if self._in_order else rows.index_select(0, self._slots)).view(*self._serving.shape, -1)


Links = PowerLinks | BeamLinks


def _listen(arrivals: Tensor, powers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """MMSE receivers, and the direct and cross gains through them, of arrivals [S, from, N, to]."""
    wanted = arrivals.diagonal(dim1=1, dim2=3).clone(memory_format=torch.contiguous_format)
    arrivals.diagonal(dim1=1, dim2=3).zero_()
    parts = arrivals.unbind(2)
    if len(parts) == 1:
        return torch.ones_like(wanted), squared(wanted[:, 0]), squared(parts[0])
    if len(parts) == 2:
        filters = _whiten_pair(arrivals, parts, powers, unit(wanted, 1))
    else:
        scaled = (arrivals * powers.sqrt()[..., None, None]).permute(0, 3, 2, 1)
        covariance = _loaded(scaled @ scaled.mH, 1)
        scale = covariance.detach().diagonal(dim1=2, dim2=3).real.sum(2, keepdim=True)
        filters = torch.linalg.solve_ex(covariance, unit(wanted, 1).mT * scale).result.mT
    receivers = unit(filters.conj_physical().contiguous(), 1)
    return receivers, squared((receivers * wanted).sum(1)), squared(_combine(receivers[:, :, None], parts))


def _combine(weights: Tensor, parts: list[Tensor] | tuple[Tensor, ...]) -> Tensor:
    """Σ_n weights[:, n] · parts[n]."""
    first, *rest = weights.unbind(1)
    total = first * parts[0]
    for weight, part in zip(rest, parts[1:], strict=True):
        total = total.addcmul_(weight, part)
    return total


def _gram(parts: list[Tensor], total: Callable[[Tensor], Tensor]) -> Tensor:
    """The Hermitian matrix [N, N, ...] whose entries are total(conj(parts[m]) · parts[n])."""
    size, conjugates = range(len(parts)), [part.conj_physical() for part in parts]
    upper = {(m, n): total(conjugates[m] * parts[n]) for m in size for n in size if m <= n}
    entries = [upper[m, n] if m <= n else upper[n, m].conj() for m in size for n in size]
    return torch.stack(entries).unflatten(0, (len(parts), -1))


def _eliminate(matrix: Tensor, right: Tensor) -> Tensor:
    """matrix⁻¹ right for positive definite [N, N, ...], whose tiny size is not worth a LAPACK call each."""
    rows = list(torch.cat([matrix, right], 1))
    for pivot in range(len(rows)):
        lead = rows[pivot] * rows[pivot][pivot].real.reciprocal()
        rows = [lead if index == pivot else row - row[pivot] * lead for index, row in enumerate(rows)]
    return torch.stack(rows)[:, len(rows) :]


def _loaded(covariance: Tensor, noise: Tensor | float) -> Tensor:
    """Add noise, and the loading, to the diagonal in place."""
    diagonal = covariance.diagonal(dim1=-2, dim2=-1)
    diagonal += noise + _LOADING * diagonal.real.sum(-1, keepdim=True)
    return covariance


def _whiten_pair(arrivals: Tensor, parts: tuple[Tensor, ...], powers: Tensor, wanted: Tensor) -> Tensor:
    """A positive multiple of B⁻¹a for two receive antennas, by the adjugate of B."""
    weights = powers[:, None]
    flat = torch.view_as_real(arrivals).flatten(2)
    real, imaginary = (weights @ (flat * flat)).view(*wanted.shape, 2).unbind(3)
    first, second = (real + imaginary + 1).unbind(1)
    cross = weights @ torch.view_as_real(parts[0] * parts[1].conj()).flatten(2)
    scale = 1 / (first + second)
    mixed = torch.view_as_complex(cross.view(*powers.shape, 2)) * scale
    upper, lower = wanted.unbind(1)
    return torch.stack(
        [
            (second * scale + _LOADING) * upper - mixed * lower,
            (first * scale + _LOADING) * lower - mixed.conj() * upper,
        ],
        1,
    )
