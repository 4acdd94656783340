"""Weighted sum-rate maximisation by WMMSE (Shi, Razaviyayn, Luo and He, 2011).

Each iteration takes the MMSE receivers and weights, and then minimises the weighted mean squared error over
the beams. That has a closed form under total power budgets. Further budgets, clusters, or several streams
with an SNR gap take a V-update. `network/system.py` explains the sizes.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchpct._support import clock
from torchpct.baselines.weights import linear_weights
from torchpct.network import rates
from torchpct.network.algebra import abs2
from torchpct.network.channels import Receivers
from torchpct.network.features import Feature
from torchpct.network.system import System
from torchpct.solution import Status
from torchpct.solvers.initialisers import matched_filter
from torchpct.solvers.method import method, without_gradient
from torchpct.solvers.run import Options, Run
from torchpct.updates import surrogates
from torchpct.updates.backends import maximise
from torchpct.updates.interface import Settings
from torchpct.utilities import Sum, Utility

ITERATIONS = 500
TOLERANCE = 1e-6
_HANDLED = frozenset(
    {Feature.BEAMS, Feature.POWERS, Feature.UPLINK, Feature.BANDS, Feature.STREAMS, Feature.START}
    | {Feature.BUDGETS, Feature.CLUSTERS, Feature.GAP, Feature.SELF_INTERFERENCE, Feature.ERROR}
)


@method(*_HANDLED)
@without_gradient
def wmmse(system: System, utility: Utility, options: Options) -> Run:
    """Maximise the utility if it is a weighted sum of the rates, and otherwise the sum rate."""
    return maximise_weighted_rate(system, linear_weights(system, utility), utility, options)


@method(*_HANDLED)
@without_gradient
def cwsr(system: System, utility: Utility, options: Options) -> Run:
    """Channel-weighted sum rate: each user's weight is 1/‖H‖², of its direct channel over all bands."""
    strength = abs2(system.direct).sum((1, 3, 4))
    return maximise_weighted_rate(system, torch.where(strength > 0, 1 / strength, 0), utility, options)


@method(*_HANDLED)
@without_gradient
def wmmse_pf(system: System, utility: Utility, options: Options) -> Run:
    """Weighted sum-rate WMMSE with the proportional-fair weights 1 / r̄, for the past average rates r̄.

    They are equal with no past, and span at most a factor of 1e9.
    """
    weights = torch.ones_like(system.serving, dtype=torch.float64)
    if system.rate.offset is not None:
        # The offset is proportional to the past average. The bound keeps a user who never had a rate finite.
        relative = system.rate.offset / system.rate.offset.amax(-1, keepdim=True).clamp(min=1e-300)
        weights = 1 / relative.clamp(min=1e-9)
    return maximise_weighted_rate(system, weights, utility, options)


@torch.no_grad()
def maximise_weighted_rate(system: System, weights: Tensor, utility: Utility, options: Options) -> Run:
    """Ascend Σ_k weights_k r_k, for weights [S, K] ≥ 0, from `options.start` or the matched filter.

    `utility` only fills the history. A sample stops when its weighted sum does, so this cannot use
    `solvers.loop`, which watches the utility.
    """
    tolerance = TOLERANCE if options.tolerance is None else options.tolerance
    weights = weights / weights.amax(-1, keepdim=True).clamp(min=1e-300)
    beams = (matched_filter(system) if options.start is None else options.start).clone()
    receivers = rates.receivers(system, beams)
    achieved = system.rate.message_rates(receivers.sinr.log1p())
    history, times = [rates.utility_of_rates(system, utility, achieved)], [clock.now()]
    running, subset = torch.arange(len(system), device=system.device), system
    taken = torch.zeros_like(running)
    status = torch.full_like(running, Status.ITERATION_LIMIT._code)

    update = _update_powers if system.power_control else _update_beams
    # In these cases the beams of a transmitter share neither one multiplier nor one matrix.
    several_budgets, streams_with_gap = (
        system.power.budgets.shape[2] > 1,
        min(system.streams, system.rate.gap) > 1,
    )
    if several_budgets or system.power.clusters is not None or streams_with_gap:
        update = partial(_update_by_solver, Settings(options.backend, threads=options.threads))
    for _ in range(ITERATIONS if options.iterations is None else options.iterations):
        beams[running] = new = subset.power.fit_budgets(update(subset, weights, beams[running], receivers))
        receivers = rates.receivers(subset, new)
        before = (weights * achieved[running]).sum(-1)
        achieved[running] = subset.rate.message_rates(receivers.sinr.log1p())
        after = (weights * achieved[running]).sum(-1)
        history.append(rates.utility_of_rates(system, utility, achieved))
        times.append(clock.now())
        taken[running] += 1

        unconverged = (after - before).abs() >= tolerance * after.clamp(min=1e-300)
        status[running[~unconverged]] = Status.CONVERGED._code
        if not unconverged.any():
            break
        if not unconverged.all():
            running, subset, weights = running[unconverged], subset[unconverged], weights[unconverged]
            receivers = Receivers(*(field[unconverged] for field in receivers))
    return Run(beams, torch.stack(history), times, taken, status)


def _update_beams(system: System, weights: Tensor, beams: Tensor, receivers: Receivers) -> Tensor:
    """V_k = w_k (μ_b I + Σ_l w_l g_lb g_lbᴴ)⁻¹ H_kbᴴ B_k⁻¹ H_kb V_k at b = b(k), with g as in `Quadratic`.

    B_k is the covariance of the noise and the other users' streams. This is the step with matrix weights W:
    over a user's streams, Σ g gᴴ = Hᴴ U W Uᴴ H for the MMSE receiver U.
    """
    surrogate = surrogates.wmse(system, beams, receivers)
    assert isinstance(surrogate, surrogates.Quadratic)
    directions = surrogate.directions.permute(0, 1, 3, 4, 2)  # [S, F, B, M, L]
    weighted = directions * weights.repeat_interleave(system.streams, 1)[:, None, None, None]
    values, basis = torch.linalg.eigh((weighted @ directions.mH).nan_to_num(0, 0, 0))
    served = torch.nn.functional.one_hot(system.channel.beam_serving, system.transmitters).mT
    signal = surrogate.signal[:, :, None, None] * served[:, None, :, None]
    targets = weighted * signal
    if system.streams > 1:
        targets = _without_own_interference(targets, (directions * signal).sum(2), beams)
    targets = basis.mH @ targets
    # With fewer users than antennas, the null space holds only rounding error.
    targets = targets * (values > 1e-14 * values[..., -1:])[..., None]
    inverse = _inverse_within_budget(values, abs2(targets).sum(-1).sqrt())
    return (basis @ (targets * inverse[..., None])).sum(2).mT.reshape(beams.shape)


def _without_own_interference(targets: Tensor, own: Tensor, beams: Tensor) -> Tensor:
    """Turn columns Hᴴχ_d [S, F, B, M, L] into Hᴴ B⁻¹ a_d, given those at the `own` transmitter, [S, F, M, L].

    χ_d counts a user's later streams as interference, so B⁻¹a_d = χ_d + Σ_e>d B⁻¹a_e (a_eᴴ χ_d).
    """
    overlaps = (beams.conj() @ own.mT.reshape(beams.shape).mT).tril(-1)  # [S, F, K, D, D]
    identity = torch.eye(beams.shape[3], dtype=beams.dtype, device=beams.device)
    mixing = torch.linalg.solve_triangular(identity - overlaps, identity, upper=False)
    return torch.einsum("sfbmke,sfked->sfbmkd", targets.unflatten(4, beams.shape[2:4]), mixing).flatten(4)


def _update_powers(system: System, weights: Tensor, beams: Tensor, receivers: Receivers) -> Tensor:
    """`_update_beams` with one antenna at each end, in real arithmetic."""
    filters, plain = receivers.filters.abs()[..., 0], system.rate.gap * receivers.sinr
    weighted = weights[:, None] * filters / (system.rate.gap + plain)
    values = (weighted * filters)[:, :, None] @ (system.gains.cross + system.gains.signal.diag_embed())
    targets = (weighted * (1 + plain) * system.gains.signal.sqrt())[..., None]
    return (targets * _inverse_within_budget(values.mT, targets))[..., None] + 0j


def _update_by_solver(
    settings: Settings, system: System, weights: Tensor, beams: Tensor, receivers: Receivers
) -> Tensor:
    """The beams of least weighted MSE within any budgets and clusters, by a V-update of the plain sum."""
    surrogate = surrogates.wmse(system, beams, receivers)
    assert isinstance(surrogate, surrogates.Quadratic)
    scale = weights.repeat_interleave(system.streams, 1)[:, None].sqrt()
    weighted = replace(
        surrogate,
        directions=surrogate.directions * scale[..., None, None],
        signal=surrogate.signal * scale,
        constant=surrogate.constant * scale.square(),
    )
    return maximise(replace(system, parameters=None), Sum(), weighted, settings).beams


def _inverse_within_budget(values: Tensor, lengths: Tensor) -> Tensor:
    """1/(λ + μ_b) for the least μ_b ≥ 0 with load Σ (length/(λ + μ_b))² ≤ 1. All are [S, F, B, M].

    λ are the eigenvalues `values` of a transmitter's matrix, and `lengths` are the norms of its right-hand
    sides in that eigenbasis. load^−½ is concave in μ, so Newton's method reaches the root from below.
    """
    values = torch.where(lengths > 0, values, 1)
    multiplier = (lengths - values).amax((1, 3), keepdim=True).clamp(min=0)
    for _ in range(50):
        inverse = 1 / (values + multiplier).clamp(min=1e-300)
        terms = (lengths * inverse).square()
        load = terms.sum((1, 3), keepdim=True)
        over = load > 1 + 1e-12
        if not over.any():
            break
        step = (load.sqrt() - 1) * load / (terms * inverse).sum((1, 3), keepdim=True)
        multiplier = torch.where(over, multiplier + step, multiplier)
    return inverse
