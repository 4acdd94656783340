"""Initial beams [S, F, G, D, M] for the iterative methods. All are within the budgets.

`network/system.py` defines the sizes in the shapes, such as S.
"""

from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchpct._support import derivatives
from torchpct.network.algebra import unit_vectors
from torchpct.network.system import System

_TIE = 1e-9  # between eigenvalues of order 1
_matched_filters: WeakKeyDictionary[System, Tensor] = WeakKeyDictionary()


def equal_power(system: System, directions: Tensor) -> Tensor:
    """Beams along `directions` [S, F, G, D, M] that share each transmitter's budget equally.

    They are then scaled down into any antenna or shared budgets.
    """
    _, bands, _, streams, _ = system.beam_shape
    messages_here = (system.serving[:, :, None] == system.serving[:, None]).sum(-1, dtype=torch.float64)
    share = (messages_here * bands * streams).rsqrt()[:, None, :, None, None]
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


def _shared_matched_filter(system: System) -> Tensor:
    """The matched filter, computed once for all the random starts of a system that has no gradient."""
    if derivatives.tracked(system):
        return matched_filter(system)
    if system not in _matched_filters:
        _matched_filters[system] = matched_filter(system)
    return _matched_filters[system]


def perturbed_matched_filter(system: System) -> Tensor:
    """The matched filter with each entry changed at random by about 1%, in the same way for every sample.

    The iterations preserve symmetry, so users with the same channel would otherwise keep the same beam.

    The result is scaled down into the budgets.
    """
    noise = _complex_normal(system, torch.Generator().manual_seed(0))
    return system.power.fit_budgets(
        matched_filter(system) * (1 + 0.01 * (noise.real if system.power_control else noise))
    )


def _complex_normal(system: System, generator: torch.Generator) -> Tensor:
    """CN(0, 1) entries for one sample's beams, [F, G, D, M]. Every device gets the same draw."""
    return torch.randn(system.beam_shape[1:], generator=generator, dtype=torch.complex128, device="cpu").to(
        system.device
    )


def _uniform(system: System, generator: torch.Generator, dtype: torch.dtype = torch.float64) -> Tensor:
    """One number from [0, 1) for each of one sample's beams, [F, G, D, 1]."""
    return torch.rand(*system.beam_shape[1:4], 1, generator=generator, dtype=dtype, device="cpu").to(
        system.device
    )


def random_start(system: System, generator: torch.Generator, favourite: int | None = None) -> Tensor:
    """Uniformly random powers, as the paper starts power control, along randomly perturbed matched filters.

    With a `favourite` message, that one and a random share of the others are at full power and the rest are
    almost off, which leads to other local optima. Every sample gets the same draw, so that its answer does
    not depend on its place in the batch.
    """
    shares = _uniform(system, generator)
    if favourite is not None:
        kept = _uniform(system, generator, torch.float32) < 0.5 * torch.rand(
            (), generator=generator, device="cpu"
        )
        kept[:, favourite] = True
        shares = torch.where(kept, 1, 1e-3 * shares)
    beams = _shared_matched_filter(system)
    if not system.power_control:
        change = unit_vectors(_complex_normal(system, generator)) * (
            beams != 0
        )  # padded antennas stay silent
        beams = equal_power(system, unit_vectors(beams) + change)
    return beams * shares.sqrt()


def random_directions(system: System, generator: torch.Generator) -> Tensor:
    """Isotropic directions with powers spread over 30 dB, or uniformly random powers for power control."""
    if system.power_control:
        return random_start(system, generator)
    beams = equal_power(system, _complex_normal(system, generator) * (_shared_matched_filter(system) != 0))
    return beams * 10 ** (-1.5 * _uniform(system, generator))


def left_vectors(matrices: Tensor, count: int) -> Tensor:
    """The `count` leading left singular vectors of [..., N, M], as columns whose largest entry is real."""
    gram = matrices @ matrices.mH
    if gram.shape[-1] == 1:
        return torch.ones_like(gram)
    values, basis = torch.linalg.eigh(gram.detach().nan_to_num(0, 0, 0))
    if derivatives.tracked(gram):
        basis = basis @ _eigenvector_derivative(values, basis.mH @ (gram - gram.detach()) @ basis, count)
    vectors = basis.flip(-1)[..., :count]
    return vectors * vectors.take_along_dim(vectors.abs().argmax(-2, keepdim=True), -2).sgn().conj()


def _eigenvector_derivative(values: Tensor, change: Tensor, count: int) -> Tensor:
    """The eigenvectors of diag(values) + change, at change = 0: the identity, with derivatives of any order.

    Those of `eigh` are NaN if any two eigenvalues tie, as with padded antennas, so ties are split slightly.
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
