"""The beams and receivers of a duality layer, and the power gains between them, in PyTorch.

Sizes are those of `network/system.py`, and a row [S, links] has an entry for each of the F·L links.
With the receivers u, each beam has the optimal form, and with the beams d each receiver has the MMSE form:

    d_l ∝ (μ_b I + Σ_j λ_j g_jb g_jbᴴ)⁻¹ g_lb,    where g_jb = H_jbᴴ u_j and b serves link l,
    u_l ∝ (I + Σ_j p_j a_lj a_ljᴴ)⁻¹ a_ll,        where a_lj = H_l,b(j) d_j.

The code stores the conjugate of u, so that a gain is G_jl = |u_lᵀ H d_j|² and the two formulas are one
function, `MmseFilters.filters`. `_kernels/duality/links_kernel.py` computes the same as this file.

G is a power gain here, and not the number of messages. λ are the dual uplink's powers, μ_b is the price of
transmitter b's power, and p are the transmit powers.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchpct._kernels.duality.constants import LOADING, SQUARINGS
from torchpct.learned.duality.mmse_filters import LinkEnds, MmseFilters, unit
from torchpct.network import rates
from torchpct.network.algebra import abs2, safe_sqrt, unit_vectors
from torchpct.network.error_model import leaked_by_beam
from torchpct.network.system import System
from torchpct.solvers import initialisers

_PERTURBATION = 3e-4


class FilterInputs(NamedTuple):
    """What the next beams and receivers are made from. All but the last are rows [S, links].

    Attributes:
        dual_powers: λ.
        price: μ of each link's cell.
        powers: the powers p that the MMSE receivers assume.
        receiver_step, receiver_momentum: the factors on a receiver's residual and on its last move.
        antenna_weights: [S, B·M], the ω of `budget_mixture.py`, which makes μI into μ diag(ω). None is 1.
    """

    dual_powers: Tensor
    price: Tensor
    powers: Tensor
    receiver_step: Tensor
    receiver_momentum: Tensor
    antenna_weights: Tensor | None


class LinkGains(NamedTuple):
    """Beams at unit power, and their power gains G through the MMSE receivers.

    Attributes:
        direct: [S, links], G_ll over the SNR gap.
        motion: four rows on each receiver's *residual* r, which is the MMSE receiver less the one that the
            beams were made for, and on its last move m: ‖r‖², ‖m‖², Re rᴴm, and Re rᴴm for the previous r.
        cross: [S, F, from j, to l], G_jl where beam j disturbs link l, plus what estimation error leaks.
        directions: [S, F, L, M], the beams d.
    """

    direct: Tensor
    motion: tuple[Tensor, ...]
    cross: Tensor
    directions: Tensor

    def interference(self, powers: Tensor) -> Tensor:
        """Σ_j p_j G_jl, [S, links]: the interference at each receiver, without the noise."""
        return (powers.view(*self.cross.shape[:2], 1, -1) @ self.cross).flatten(1)

    def dual_interference(self, dual_powers: Tensor) -> Tensor:
        """Σ_j G_lj λ_j, [S, links]: the interference at each beam in the dual uplink, without the price."""
        return (dual_powers.view(*self.cross.shape[:2], 1, -1) @ self.cross.mT).flatten(1)

    def antenna_powers(self, powers: Tensor, serving: Tensor, antennas: int) -> Tensor:
        """The power that each of the B·M `antennas` sends, [S, B·M]. `serving` is each link's transmitter."""
        sent = abs2(self.directions).flatten(1, 2) * powers[..., None]
        indices = serving.long()[..., None].expand_as(sent)
        summed = sent.new_zeros(len(sent), antennas // sent.shape[2], sent.shape[2])
        return summed.scatter_add(1, indices, sent).flatten(1)


def link_ends(system: System) -> tuple[LinkEnds, LinkEnds]:
    """The transmitting and the receiving end of every link."""
    sending, receiving = system.serving, system.channel.receiver_index
    if system.streams > 1:
        sending, receiving = (each.repeat_interleave(system.streams, dim=1) for each in (sending, receiving))
    return LinkEnds(sending, system.power.clusters), LinkEnds(receiving, system.channel.apertures)


def perturbation(links: int, antennas: int) -> Tensor:
    """Fixed factors within 0.03% of 1, [links, antennas], on the CPU.

    The layers treat links with the same channel alike, so without the factors their beams would stay equal.
    """
    link, antenna = (
        torch.arange(1, size + 1, dtype=torch.float32, device="cpu") for size in (links, antennas)
    )
    return 1 + _PERTURBATION * (2.4 * link[:, None] * antenna).cos()


def initial_receivers(
    system: System, leakage_weight: Tensor | float, dtype: torch.dtype = torch.complex128
) -> Tensor:
    """Unit receivers [S, F, L, N] that favour the serving transmitter over the others.

    User k takes the top D eigenvectors of (I + w Σ_b≠b(k) H_kb H_kbᴴ / M)⁻¹ H_k,b(k) H_k,b(k)ᴴ, where w is
    the `leakage_weight`. They are found by the power method with deflation. In the uplink a station has too
    many antennas for that, and takes the MMSE receivers of the matched filter.
    """
    if system.uplink:
        filters = rates.receivers(system, initialisers.matched_filter(system)).filters
        return unit_vectors(filters).conj().resolve_conj().to(dtype)
    own = system.direct.to(dtype)
    if own.shape[3] == 1:
        return torch.ones_like(own[..., 0])
    others = system.serving[..., None] != torch.arange(system.transmitters, device=system.device)
    leaked = (system.channel.matrices.to(dtype) * others[:, None, ..., None, None]).transpose(3, 4).flatten(4)
    leakage = leaked.conj() @ leaked.mT * (leakage_weight / own.shape[4])
    diagonal = leakage.diagonal(dim1=3, dim2=4).real
    leakage = leakage + (1 + LOADING * diagonal.sum(3, keepdim=True)).expand_as(diagonal).diag_embed()
    signal, found = own.conj() @ own.mT, []
    for _ in range(system.streams):
        matrix = torch.linalg.solve_ex(leakage, signal).result
        # Squaring runs the power method on every start at once, and has no trouble with ties.
        for _ in range(SQUARINGS):
            matrix = unit(matrix.flatten(3)).view_as(matrix)
            matrix = (matrix[..., None] * matrix[..., None, :, :]).sum(4)
        longest = abs2(matrix).sum(3, keepdim=True).argmax(4, keepdim=True)
        found.append(unit(matrix.take_along_dim(longest, 4)[..., 0]))
        removed = (signal * found[-1][..., None, :]).sum(4)
        removed = removed * ((found[-1].conj() * removed).real.sum(3, keepdim=True).abs() + 1e-22).rsqrt()
        signal = signal - removed[..., None] * removed[..., None, :].conj()
    return torch.stack(found, 3).flatten(2, 3)


class PowerLinks:
    """`BeamLinks` for power control, where the gains are given and there are no filters to choose."""

    def __init__(self, system: System, dtype: torch.dtype) -> None:
        self._direct = (system.gains.signal / system.rate.gap).to(dtype)
        self._cross = system.gains.cross.mT.to(dtype).contiguous()

    def initialise(self, leakage_weight: Tensor, perturb: bool) -> Tensor:
        """Each link's direct gain over the SNR gap, [S, links]."""
        return self._direct.flatten(1)

    def update_filters(self, inputs: FilterInputs) -> LinkGains:
        """The gains. Under shared budgets, a unit of p is the power 1/ω that uses up the cell's mixture."""
        scale, cross = torch.ones_like(self._direct), self._cross
        if inputs.antenna_weights is not None:
            scale = scale / inputs.antenna_weights[:, None]
            cross = cross * scale[..., None]
        direct = (self._direct * scale).flatten(1)
        return LinkGains(direct, (torch.zeros_like(direct),) * 4, cross, scale.sqrt()[..., None] + 0j)

    def detach(self) -> None:
        pass


class BeamLinks:
    """The channels of a batch, and the receivers [S, F, L, N] that the beams are made for.

    Those receivers are a variable of the layers. Each step overshoots the MMSE receiver and has momentum,
    since plain alternation between beams and receivers is slow at a high SINR.

    The kernel only knows an estimation error with one variance for each link, and any other runs here.
    """

    def __init__(self, system: System, dtype: torch.dtype) -> None:
        self._system, channel = system, system.channel.matrices.to(dtype.to_complex())
        sending, receiving = self._ends = link_ends(system)
        self._transmit = MmseFilters(channel.permute(0, 1, 2, 4, 3, 5), sending, receiving, system.streams)
        self._receive = MmseFilters(channel.permute(0, 1, 3, 5, 2, 4), receiving, sending, system.streams)
        self._own = system.direct.to(channel.dtype).repeat_interleave(system.streams, dim=2)
        self._interferes = system.channel.interferes.T
        self._error = error = system.channel.error
        if error is not None:
            moments = error.moments.to(channel.dtype if error.moments.is_complex() else dtype)
            self._error = replace(error, moments=moments).at(receiving.sites)

    def initialise(self, leakage_weight: Tensor, perturb: bool) -> Tensor:
        """Start from `initial_receivers`, and return what `set_receivers` does.

        With `perturb`, the receivers are first multiplied by the factors of `perturbation`.
        """
        receivers = initial_receivers(self._system, leakage_weight, self._own.dtype)
        if perturb:
            receivers = unit(receivers * perturbation(*receivers.shape[2:]).to(receivers.real))
        return self.set_receivers(receivers)

    def set_receivers(self, receivers: Tensor) -> Tensor:
        """Start from these receivers, and return ‖Hᴴu‖², [S, links]: each link's gain with a matched beam."""
        self._receivers, self._has_residual = receivers, False
        self._move = self._residual = torch.zeros_like(receivers)
        return abs2((receivers[..., None] * self._own).sum(3)).sum(3).flatten(1)

    def update_filters(self, inputs: FilterInputs) -> LinkGains:
        """Move the receivers, make the beams for them, and find the gains through their MMSE receivers.

        The move is u ← unit(u + step · residual + momentum · last move). Estimation error adds to the noise
        at the receivers and, by duality, to the price at the transmitters.
        """
        dual_powers, price, powers, receiver_step, receiver_momentum = (
            row.expand_as(inputs.dual_powers).view(*self._own.shape[:3], 1) for row in inputs[:5]
        )
        receivers, old_residual = self._receivers, self._residual
        if self._has_residual:
            receivers = unit(receivers + receiver_step * self._residual + receiver_momentum * self._move)

        antenna_weights = None
        if inputs.antenna_weights is not None:
            antenna_weights = inputs.antenna_weights.view(len(price), -1, self._own.shape[4])
            antenna_weights = antenna_weights.take_along_dim(self._ends[0].sites[..., None], 1)[:, None]
            price = price * antenna_weights
        error, sending, added = self._error, self._ends[0].sites, None
        if error is not None:
            leak = error.leak(receivers.conj())
            added = torch.einsum("sflb...,sfl->sfb...", leak, dual_powers[..., 0].to(leak.dtype))
            added = added.conj().take_along_dim(sending.view(len(sending), 1, -1, *[1] * (added.ndim - 3)), 2)
        directions = self._transmit.filters(receivers, dual_powers[..., 0], price, added, reverse=True)[0]
        if antenna_weights is not None:
            weighted_power = (abs2(directions) * antenna_weights).sum(3, keepdim=True)
            directions = directions * (weighted_power + 1e-22).rsqrt()

        if error is not None:
            added = error.noise((directions * safe_sqrt(powers))[:, :, :, None], sending)
        mmse, effective = self._receive.filters(directions, powers[..., 0], torch.ones_like(powers), added)
        gains = self._receive.gains(mmse, effective)
        leaked = 0 if error is None else leaked_by_beam(error.leak(mmse.conj()), directions, sending).mT
        direct = gains.diagonal(dim1=2, dim2=3).flatten(1) / self._system.rate.gap

        motion: tuple[Tensor, ...] = (torch.zeros_like(direct),) * 4
        if receivers.shape[3] > 1:
            residual = mmse * unit((mmse.conj() * receivers).sum(3, keepdim=True)) - receivers
            move = receivers - self._receivers
            pairs = ((residual, residual), (move, move), (residual, move), (old_residual, move))
            motion = tuple((first * second.conj()).real.sum(3).flatten(1) for first, second in pairs)
            self._receivers, self._move, self._residual, self._has_residual = receivers, move, residual, True
        return LinkGains(direct, motion, gains * self._interferes + leaked, directions)

    def detach(self) -> None:
        """Cut the gradient to earlier layers."""
        kept = self._receivers, self._move, self._residual
        self._receivers, self._move, self._residual = map(Tensor.detach, kept)
