"""Beams to start from."""

import torch
from torch import Tensor

from torchpct._support import derivatives
from torchpct.network.algebra import unit_vectors
from torchpct.network.system import System

_TIE = 1e-9  # between eigenvalues of order 1


def equal_power(system: System, directions: Tensor) -> Tensor:
    """Beams along `directions` [S, F, G, D, M] that share each transmitter's budget equally."""
    _, bands, _, streams, _ = system.beam_shape
    neighbours = (system.serving[:, :, None] == system.serving[:, None]).sum(-1, dtype=torch.float64)
    share = (neighbours * bands * streams).rsqrt()[:, None, :, None, None]
    return system.power.fit_budgets(unit_vectors(directions) * share)


def matched_filter(system: System) -> Tensor:
    """The paper's start: equal powers along the top right singular vectors of each direct channel.

    A multicast group takes the sum of its members' vectors. For power control it is full power.
    """
    if system.power_control:
        return equal_power(
            system, torch.ones(system.beam_shape, dtype=torch.complex128, device=system.device)
        )
    direct = system.direct
    direct = direct / direct.detach().abs().amax((3, 4), keepdim=True).clamp(min=1e-300)
    if not system.uplink:
        directions = (left_vectors(direct, system.streams).mH @ direct).conj()
    else:  # the users' side is the small one
        directions = (direct.mH @ (direct @ left_vectors(direct.mH, system.streams))).mT
    if system.channel.groups is not None:
        directions = directions.new_zeros(system.beam_shape).index_add(
            2, system.channel.groups, unit_vectors(directions)
        )
    return equal_power(system, directions)


def nudged(system: System, beams: Tensor) -> Tensor:
    """Beams with each entry changed by about 1%, the same way for every sample.

    The iterations keep a symmetry, so users with the same channel would never part from the same beam.
    """
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(system.beam_shape[1:], generator=generator, dtype=torch.complex128)
    factor = 1 + 0.01 * (noise if not system.power_control else noise.real)
    return system.power.fit_budgets(beams * factor.to(system.device))


def random_start(system: System, generator: torch.Generator, favourite: int | None = None) -> Tensor:
    """Uniform powers, as the paper starts power control, along randomly turned matched filters.

    With a `favourite` message, that one and a random share of the beams are at full power and the rest
    almost off, which reaches other local optima.
    Every sample gets the same draw, so that its answer does not depend on its place in the batch.
    """
    shape = system.beam_shape[1:]
    shares = torch.rand(*shape[:3], 1, generator=generator, dtype=torch.float64)
    if favourite is not None:
        kept = torch.rand(shares.shape, generator=generator) < 0.5 * torch.rand((), generator=generator)
        kept[:, favourite] = True
        shares = torch.where(kept, 1, 1e-3 * shares)
    beams = matched_filter(system)
    if not system.power_control:
        turn = unit_vectors(torch.randn(shape, generator=generator, dtype=torch.complex128)).to(system.device)
        beams = equal_power(system, unit_vectors(beams) + turn * (beams != 0))  # padded antennas stay silent
    return beams * shares.sqrt().to(system.device)


def scattered(system: System, generator: torch.Generator) -> Tensor:
    """Random directions with powers over 30 dB, or uniform powers for power control."""
    if system.power_control:
        return random_start(system, generator)
    directions = torch.randn(system.beam_shape[1:], generator=generator, dtype=torch.complex128)
    amplitudes = 10 ** (-1.5 * torch.rand(*directions.shape[:3], 1, generator=generator, dtype=torch.float64))
    beams = equal_power(system, directions.to(system.device) * (matched_filter(system) != 0))
    return beams * amplitudes.to(system.device)


def left_vectors(matrices: Tensor, count: int) -> Tensor:
    """The `count` leading left singular vectors, as columns whose largest entry is real."""
    gram = matrices @ matrices.mH
    if gram.shape[-1] == 1:
        return torch.ones_like(gram)
    values, basis = torch.linalg.eigh(gram.detach().nan_to_num(0, 0, 0))
    if derivatives.tracked(gram):
        basis = basis @ _turn(values, basis.mH @ (gram - gram.detach()) @ basis, count)
    vectors = basis.flip(-1)[..., :count]
    return vectors * vectors.take_along_dim(vectors.abs().argmax(-2, keepdim=True), -2).sgn().conj()


def _turn(values: Tensor, change: Tensor, count: int) -> Tensor:
    """The eigenvectors of diag(values) + change, at change = 0: the identity, with derivatives of any order.

    Those of `eigh` are NaN if any two eigenvalues tie, as with padded antennas, so ties are parted slightly.
    One of the `count` leading vectors has no derivative towards a vector that it ties with, and gets 0.
    """
    index = torch.arange(values.shape[-1], device=values.device)
    ties = (values.diff(prepend=values[..., :1] - 1) <= _TIE).cumsum(-1)
    cluster, leading = index - ties, index >= len(index) - count
    tied = (cluster[..., None] == cluster[..., None, :]) & (index[:, None] != index)
    change = torch.where(tied & (leading[:, None] | leading) | ~change.isfinite(), 0, change)
    vectors = torch.linalg.eigh((values + _TIE * ties.double()).diag_embed() + change).eigenvectors
    if vectors.requires_grad:
        # One failed sample's NaN would make the backward pass of `eigh` raise for the whole batch.
        vectors.register_hook(lambda slope: slope if slope is None else slope.where(slope.isfinite(), 0))
    return vectors
