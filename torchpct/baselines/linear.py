"""Linear beamformers in closed form. `network/system.py` explains the sizes.

All but greedy zero forcing share each budget equally among a transmitter's beams.

Stream d of user k counts as a user with a single antenna, g_lb = H_kbᴴ u_kd, where u_kd is the d-th left
singular vector of the direct channel. Its rate is still that of the best receiver.
"""

import torch
from torch import Tensor

from torchpct.baselines.selection import select, water_fill
from torchpct.baselines.weights import linear_weights
from torchpct.network.algebra import abs2, safe_sqrt, unit_vectors
from torchpct.network.error_model import block_diagonal, block_factors
from torchpct.network.features import EVERY_PROBLEM, Feature
from torchpct.network.optimal_form import optimal_form
from torchpct.network.system import System
from torchpct.solvers import initialisers
from torchpct.solvers.method import method
from torchpct.solvers.one_shot import one_shot
from torchpct.solvers.run import Options, Run
from torchpct.utilities import Utility

# Here only `robust_mmse` reads the estimation error. The others take the estimate for the channel.
_HANDLED = frozenset({Feature.BEAMS, Feature.BANDS, Feature.STREAMS, Feature.ERROR})


@method(*EVERY_PROBLEM - {Feature.FLOORS, Feature.CONSTRAINTS})
def matched_filter(system: System, utility: Utility, options: Options) -> Run:
    """Maximum-ratio transmission, v_k ∝ g_k,b(k), which is also the start of the paper's algorithms."""
    return one_shot(system, utility, initialisers.matched_filter(system))


@method(*_HANDLED, Feature.GAP, Feature.BUDGETS)
def zf(system: System, utility: Utility, options: Options) -> Run:
    """Zero forcing within each cell. With more streams than antennas it is the least-squares fit."""
    directions = _zero_force(system, _effective_rows(system), _served(system))
    return one_shot(system, utility, initialisers.equal_power(system, directions))


@method(*_HANDLED, Feature.GAP, Feature.BUDGETS, Feature.CLUSTERS)
def rzf(system: System, utility: Utility, options: Options) -> Run:
    """Regularised zero forcing: v_l ∝ (L_b σ²/P I + Σ_j g_jb g_jbᴴ)⁻¹ g_lb over the L_b streams of the cell.

    P is the budget of one band. The beams are scaled down together into any site or antenna budgets. With
    clusters, each beam is designed on the antennas of its own cluster.
    """
    return one_shot(system, utility, _regularised(system, None))


@method(*_HANDLED, Feature.GAP, Feature.BUDGETS, Feature.CLUSTERS, robust=True)
def robust_mmse(system: System, utility: Utility, options: Options) -> Run:
    """The robust MMSE precoder: v_l ∝ (L_b σ²/P I + Σ_j (g_jb g_jbᴴ + C_jb))⁻¹ g_lb, and otherwise `rzf`.

    C_jb is the covariance of the estimation error in g_jb.
    """
    leak = None
    if (error := system.channel.error) is not None:
        leak = error.leak(stream_combiners(system.direct, system.streams).flatten(2, 3).conj())
    return one_shot(system, utility, _regularised(system, leak))


def _regularised(system: System, leak: Tensor | None) -> Tensor:
    """The beams of `rzf`, with each cell's sum of any `EffectiveChannels.leak` in the inverted matrix."""
    served = _served(system)
    channels, count = _effective_rows(system).conj() * served[..., None], served.shape[3]
    loading = system.beam_shape[1] * served.sum(-1, keepdim=True).clamp(min=1)
    if leak is not None:
        leak = leak[..., None, None] if leak.ndim == 4 else leak
        summed = (leak * served.mT[..., None, None]).sum(2)
        if summed.shape[4] == 1:
            loading = loading + summed[..., 0]
        else:  # the columns of its factor count as further channels
            channels = torch.cat([channels, block_diagonal(block_factors(summed)).mT], 3)
    if system.power.clusters is None:
        directions = _at_own_transmitter(system, optimal_form(channels, loading=loading)[:, :, :, :count])
    else:
        parts = []
        links = torch.arange(count, device=system.device).view(-1, 1, 1, 1, system.streams)
        for user, cluster in enumerate(system.power.clusters[:, None, None].unbind(3)):
            own = system.serving[:, user, None, None, None]
            cell = channels.take_along_dim(own[..., None], 2), None, loading.take_along_dim(own, 2)
            parts.append(optimal_form(*cell, mask=cluster, links=links[user]))
        directions = torch.cat(parts, 2)
    return initialisers.equal_power(system, directions)


@method(*_HANDLED, Feature.GAP)
def zf_nulling(system: System, utility: Utility, options: Options) -> Run:
    """Zero forcing that spends its M − L_b spare antennas on nulls at the strongest links of other cells."""
    rows, served = _effective_rows(system), _served(system)
    antennas = (rows != 0).any(3).sum(-1, keepdim=True)  # without those that only pad the array
    strength = abs2(rows.detach()).sum(-1).masked_fill(served, torch.inf)
    rank = strength.argsort(dim=-1, descending=True, stable=True).argsort(-1)
    directions = _zero_force(system, rows, served | (rank < antennas))
    return one_shot(system, utility, initialisers.equal_power(system, directions))


@method(*_HANDLED)
def zf_greedy(system: System, utility: Utility, options: Options) -> Run:
    """Zero forcing with greedy selection and water-filling, for the weights that `wmmse` would take."""
    return one_shot(system, utility, greedy_zero_forcing(system, linear_weights(system, utility)))


def greedy_zero_forcing(system: System, weights: Tensor) -> Tensor:
    """Beams for a high Σ_k weights_k r_k, with weights [S, K] ≥ 0. Streams that are left out get no beam.

    Each transmitter selects streams in each band, at an equal share of its budget, and then water-fills over
    all bands. The other transmitters count as noise, as if they sent their budgets evenly in all directions.
    """
    rows, served, bands = _effective_rows(system), _served(system), system.beam_shape[1]
    antennas = (rows != 0).any(3).sum(-1, keepdim=True).clamp(min=1)
    others = served.any(-1, keepdim=True) & ~served
    noise = 1 + (abs2(rows).sum(-1) * others / (bands * antennas)).sum(2, keepdim=True)
    rows = rows / noise.sqrt()[..., None]
    weights = (weights.repeat_interleave(system.streams, 1)[:, None, None] * served).expand(rows.shape[:4])

    # Only a cell's own links are candidates, so the search leaves the others out.
    cell = served.argsort(dim=-1, descending=True, stable=True)[..., : int(served.sum(-1).max())]
    picked = select(rows.take_along_dim(cell[..., None], 3), weights.take_along_dim(cell, 3), 1 / bands)
    chosen = torch.zeros_like(weights, dtype=torch.bool).scatter(3, cell.expand_as(picked), picked)

    directions = unit_vectors(_zero_force(system, rows, chosen))
    gains = abs2((_at_own_transmitter(system, rows) * directions).sum(-1)).flatten(2)[:, :, None]
    costs = (1 / torch.where(gains > 0, gains, 1)).expand_as(weights)
    costs, weights = (values.transpose(1, 2).flatten(2) for values in (costs, weights * chosen))
    powers = water_fill(costs, weights, 1).sum(1).view(*system.beam_shape[:4], 1)
    return system.power.fit_budgets(directions * safe_sqrt(powers))


def _served(system: System) -> Tensor:
    """[S, 1, B, L], whether transmitter b serves link l."""
    return torch.nn.functional.one_hot(system.channel.beam_serving, system.transmitters).mT[:, None].bool()


def stream_combiners(direct: Tensor, streams: int) -> Tensor:
    """The rows u_lᴴ, [S, F, K, D, N], of direct channels [S, F, K, N, M]. Beyond the rank they are 0."""
    direct = direct / direct.detach().abs().amax((3, 4), keepdim=True).clamp(min=1e-300)
    combiners = initialisers.left_vectors(direct, streams).mH
    return combiners * (abs2((combiners @ direct).detach()).sum(-1, keepdim=True) > 1e-14)


def _effective_rows(system: System) -> Tensor:
    """The rows g_lbᴴ = u_lᴴ H_kb, [S, F, B, L, M]."""
    combiners = stream_combiners(system.direct, system.streams)
    return torch.einsum("sfkdn,sfkbnm->sfbkdm", combiners, system.channel.matrices).flatten(3, 4)


def _zero_force(system: System, rows: Tensor, chosen: Tensor) -> Tensor:
    """The pseudo-inverse of each transmitter's `chosen` rows [S, F, B, L], as directions [S, F, K, D, M]."""
    # Unit rows give the same directions, and keep a weak user above the rank cut-off.
    rows = unit_vectors(rows) * chosen[..., None]
    columns = torch.linalg.pinv(torch.where(rows.isfinite(), rows, 0))
    # Rounding leaves noise in the column of a user with no channel.
    return _at_own_transmitter(system, columns.mT * (rows != 0).any(-1, keepdim=True))


def _at_own_transmitter(system: System, vectors: Tensor) -> Tensor:
    """Each link's vector at its own transmitter, from [S, F, B, L, M] to [S, F, K, D, M]."""
    own = vectors.take_along_dim(system.channel.beam_serving[:, None, None, :, None], 2)
    return own[:, :, 0].unflatten(2, (-1, system.streams))
