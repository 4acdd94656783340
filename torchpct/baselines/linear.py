"""Closed-form beamformers, with each budget shared equally among a transmitter's users and bands.

A user with several antennas counts as one with a single antenna, g_kb = H_kbᴴ u_k, where u_k is
the top left singular vector of its direct channel. Its rate is still that of the best receiver.
"""

import torch
from torch import Tensor

from torchpct.network.system import System, power
from torchpct.solvers import starts
from torchpct.solvers.method import EVERY_PROBLEM, Feature, method
from torchpct.solvers.one_shot import one_shot
from torchpct.solvers.run import Options, Run
from torchpct.utilities import Utility


@method(*EVERY_PROBLEM - {Feature.FLOORS})
def matched_filter(system: System, utility: Utility, options: Options) -> Run:
    """v_k ∝ g_k,b(k), the paper's start."""
    return one_shot(system, utility, starts.matched_filter(system))


@method(Feature.BEAMS, Feature.BANDS)
def zf(system: System, utility: Utility, options: Options) -> Run:
    """Zero forcing within each cell. With more users than antennas it is the least-squares fit."""
    return one_shot(system, utility, _zero_force(system, _effective_rows(system), _served(system)))


@method(Feature.BEAMS, Feature.BANDS)
def rzf(system: System, utility: Utility, options: Options) -> Run:
    """Regularised zero forcing: v_k ∝ (K_b σ²/P I + Σ_j g_jb g_jbᴴ)⁻¹ g_kb over the K_b users of the cell.

    P is the budget of one band.
    """
    served = _served(system)
    rows = _effective_rows(system) * served[..., None]
    _, bands, _, _, antennas = system.beam_shape
    loading = bands * served.sum(-1).clamp(min=1)[..., None, None] * torch.eye(antennas, device=system.device)
    columns = torch.linalg.solve_ex(rows.mH @ rows + loading, rows.mH).result
    return one_shot(system, utility, _own_columns(system, columns))


@method(Feature.BEAMS, Feature.BANDS)
def zf_nulling(system: System, utility: Utility, options: Options) -> Run:
    """Zero forcing that spends its M − K_b spare antennas on nulls at the strongest users of other cells."""
    rows, served = _effective_rows(system), _served(system)
    antennas = (rows != 0).any(3).sum(-1, keepdim=True)  # without those that only pad the array
    strength = power(rows.detach()).sum(-1).masked_fill(served, torch.inf)
    rank = strength.argsort(dim=-1, descending=True, stable=True).argsort(-1)
    return one_shot(system, utility, _zero_force(system, rows, served | (rank < antennas)))


def _served(system: System) -> Tensor:
    """[S, 1, B, K], whether transmitter b serves user k."""
    return torch.nn.functional.one_hot(system.serving, len(system.budgets)).mT[:, None].bool()


def _effective_rows(system: System) -> Tensor:
    """g_kbᴴ as [S, F, B, K, M]."""
    combiners = starts.unit((system.direct @ starts.matched_filter(system).mT)[..., 0])
    return torch.einsum("sfkn,sfkbnm->sfbkm", combiners.conj(), system.channel)


def _zero_force(system: System, rows: Tensor, chosen: Tensor) -> Tensor:
    """Beams that reach none of the `chosen` users [S, F, B, K] but their own."""
    # Unit rows give the same directions, and keep a weak user above the rank cut-off.
    rows = starts.unit(rows) * chosen[..., None]
    columns = torch.linalg.pinv(rows.nan_to_num(0, 0, 0))
    # Rounding leaves noise in the column of a user with no channel.
    return _own_columns(system, columns * (rows != 0).any(-1)[..., None, :])


def _own_columns(system: System, columns: Tensor) -> Tensor:
    """Equal-power beams along column k of its transmitter's matrix, from [S, F, B, M, K]."""
    own = columns.mT.take_along_dim(system.serving[:, None, None, :, None], 2)
    return starts.equal_power(system, own.transpose(2, 3))
