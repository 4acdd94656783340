"""The baselines of cell-free research, which also run on cells: MMSE precoders and fractional powers.

Equations are numbered as in Demir, Björnson and Sanguinetti, "Foundations of User-Centric Cell-Free Massive
MIMO" (2021). The book limits each site's mean power over the fading, as `mean_power_precoder` does. The
methods meet the budgets in every sample. `sites.py` explains the sizes, and β is `Network.large_scale`.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpct.baselines import site_precoders
from torchpct.baselines.sites import Sites, cluster_mask, large_scale_gains, ratio, share_a_site
from torchpct.network import Network, units
from torchpct.network.algebra import abs2, safe_sqrt, unit_vectors
from torchpct.network.features import Feature
from torchpct.network.system import System
from torchpct.solvers.initialisers import matched_filter
from torchpct.solvers.method import network_method
from torchpct.solvers.one_shot import one_shot
from torchpct.solvers.run import Options, Run
from torchpct.utilities import Utility

PRECODERS = ("local-mmse", "fractional", "local-team-mmse", "partial-mmse")
_DOWNLINK = (
    *(Feature.BEAMS, Feature.BANDS, Feature.STREAMS, Feature.BUDGETS),
    *(Feature.CLUSTERS, Feature.ERROR, Feature.GAP),
)


@network_method(*_DOWNLINK)
def local_mmse(system: System, utility: Utility, options: Options, network: Network) -> Run:
    """Local MMSE precoding (6.25), with each site's budget shared equally among its streams."""
    sites = Sites.of(network, system)
    return _local_run(network, system, utility, sites, torch.ones_like(sites.budgets))


@network_method(*_DOWNLINK, Feature.UPLINK, Feature.POWERS, Feature.SELF_INTERFERENCE, Feature.SHARED_BUDGETS)
def fractional(system: System, utility: Utility, options: Options, network: Network) -> Run:
    """Fractional power allocation, from the large-scale gains alone.

    In the downlink, each site shares its budget in proportion to √β, along the local MMSE directions (6.36).
    Otherwise g_k is the sum of β over the sites that serve user k. With `loads`, the powers are those of
    `_shared_budget_powers`. Without them, user k sends the share √(g_min / g_k) of its budget, where g_min is
    the least g above 0 among the users that share a site with it (7.35 with υ = −0.5).
    """
    serving = units.message_serving(network) * (network.signal is None)  # coefficients only have sites
    gains = _own_gains(large_scale_gains(network, "fractional"), serving)
    if not (system.uplink or system.power_control):
        return _local_run(network, system, utility, Sites.of(network, system), safe_sqrt(gains))
    clusters = cluster_mask(network) if network.signal is None else gains > 0
    weights = ratio(gains.new_ones(()), safe_sqrt((gains * clusters).sum(2)))
    if network.loads is None:
        shares = ratio(weights, (share_a_site(serving, clusters) * weights[:, None]).amax(2))
        beams = matched_filter(system) * safe_sqrt(shares)[:, None, :, None, None]
    else:
        powers = _shared_budget_powers(weights, units.budget_shares(network, network.loads))
        amplitudes = safe_sqrt(powers / units.power_units(network) / system.beam_shape[1])
        beams = amplitudes[:, None, :, None, None].expand(system.beam_shape).to(torch.complex128)
    return one_shot(system, utility, beams)


def _shared_budget_powers(weights: Tensor, loads: Tensor) -> Tensor:
    """Powers [S, K] in W by (7.43) with υ = −0.5 and κ = 0.5, for `weights` g^υ and `units.budget_shares`.

    With ω_k the largest of user k's loads, p_k = g_k^υ ω_k^−κ / max_l Σ_i g_i^υ ω_i^(1−κ). Here l runs over
    the budgets that k draws on, and i over the users that draw on l.
    """
    largest, draws = loads.amax(1).sqrt(), loads > 0
    sums = (draws * (weights * largest)[:, None]).sum(2, keepdim=True)
    return ratio(weights / largest, (draws * sums).amax(1))


@network_method(*_DOWNLINK)
def local_team_mmse(system: System, utility: Utility, options: Options, network: Network) -> Run:
    """The local team MMSE precoder of Miretti, Björnson and Gesbert (2022), with mean `_equal_powers`.

    A site that would exceed a budget in this sample scales its own beams down.
    """
    sites = Sites.of(network, system)
    means = _local_means(network, sites, "local-team-mmse", options.seed)
    weights = _team_weights(sites, means)
    powers = (weights**2 * means.power).expand(-1, system.beam_shape[1], -1, -1, -1)
    directions = site_precoders.local_mmse(sites, _channel(network, system))
    beams = directions * (weights * _equal_powers(sites, powers))[..., None]
    return _run(network, system, utility, sites, beams)


def _local_means(network: Network, sites: Sites, method: str, seed: int = 0) -> site_precoders.LocalMeans:
    """The network's `local_means`. The error for a network without large-scale gains names the `method`."""
    gains = large_scale_gains(network, method)
    return site_precoders.local_means(sites, gains, network.channel.shape[-2], seed)


def _team_weights(sites: Sites, means: site_precoders.LocalMeans) -> Tensor:
    """The weights c [S, 1, K, D, L] of the local MMSE directions that minimise the whole cluster's MSE.

    The optimal local precoder mixes a site's directions to all users. For independent estimates of zero mean,
    only the user's own remains, and c_l + Σ_{i ≠ l} (1 − mse_i) c_i = 1 at each site l of the cluster. So
    c_l is in proportion to 1 / mse_l.
    """
    return sites.clusters[:, None, :, None] / means.mse


@network_method(*_DOWNLINK)
def partial_mmse(system: System, utility: Utility, options: Options, network: Network) -> Run:
    """Partial MMSE precoding (6.17), which a user's cluster computes jointly, at the `_equal_powers`."""
    sites = Sites.of(network, system)
    directions = site_precoders.partial_mmse(sites, _channel(network, system))
    beams = directions * _equal_powers(sites, abs2(directions).sum(5))[..., None]
    return _run(network, system, utility, sites, beams, jointly=True)


def _equal_powers(sites: Sites, powers: Tensor) -> Tensor:
    """The factors [S, F, K, D, 1] on directions that have the `powers` [S, F, K, D, L] at their sites.

    Each stream gets the most that all streams could have without overloading a site of its own cluster.
    """
    totals = powers.sum(4, keepdim=True)
    busiest = (sites.loads(ratio(powers, totals).sum((1, 3))) * sites.clusters).amax(2)
    return safe_sqrt(ratio(powers.new_ones(()), totals * busiest[:, None, :, None, None]))


def _own_gains(gains: Tensor, serving: Tensor) -> Tensor:
    """[S, K, L or 1], the `large_scale_gains` at each user's own base station."""
    return gains.take_along_dim(serving[..., None, None], 2)[:, :, 0]


def _channel(network: Network, system: System) -> Tensor:
    """The system's channel in the units of `sites.py`."""
    return system.channel.matrices * units.power_units(network).rsqrt()[:, None, None, :, None, None]


def _local_run(network: Network, system: System, utility: Utility, sites: Sites, weights: Tensor) -> Run:
    """The run of local MMSE directions, with each site's budget shared by the `weights` [S, K, L]."""
    powers = sites.shares(weights)[:, None, :, None] / (system.beam_shape[1] * system.streams)
    directions = site_precoders.local_mmse(sites, _channel(network, system))
    return _run(network, system, utility, sites, unit_vectors(directions) * safe_sqrt(powers)[..., None])


def _run(
    network: Network, system: System, utility: Utility, sites: Sites, beams: Tensor, jointly: bool = False
) -> Run:
    """The run of beams [S, F, K, D, L, W] in √W, with each site scaled down into all its budgets.

    With `jointly`, each beam is scaled as a whole, by the least factor among its sites.
    """
    loads = sites.loads(abs2(beams).sum((1, 3, 5)))
    if network.max_antenna_power is not None:
        loads = torch.maximum(loads, sites.antenna_loads(beams, network.max_antenna_power))
    loads = (loads * sites.clusters).amax(2, keepdim=True) if jointly else loads
    factors = loads.clamp(min=1).rsqrt()[:, None, :, None] / units.budget_amplitudes(network)
    return one_shot(system, utility, sites.by_antenna(beams * factors[..., None]))


def mean_power_precoder(name: str, network: Network, uplink_power: Any = None) -> Callable[[Tensor], Tensor]:
    """One of the `PRECODERS` as a function of the estimates, with no scaling that differs between slots.

    The function maps channels [slot, (band,) user, tx, rx_ant, tx_ant] to beamformers, which have an
    arbitrary but fixed scale for each user. "local-mmse" and "fractional" both give the book's distributed
    precoder, in which the sites' mean powers follow (6.36).

    Args:
        name: the method.
        network: one sample of a downlink, whose settings and error hold for all slots.
        uplink_power: each user's power in W, if the beamformers are to be the combiners of the reciprocal
            uplink. The local MMSE combiners of the sites are then added without weights.
    """
    sites = Sites.of(network, system := units.normalise(network))
    if uplink_power is not None:
        powers = torch.as_tensor(uplink_power, dtype=torch.float64, device=system.device)
        powers = powers.expand_as(sites.dual_powers) / (system.beam_shape[1] * system.streams)
        sites = replace(sites, dual_powers=powers)
    weights = sites.clusters[:, None, :, None].double()
    if name == "local-team-mmse":
        weights = _team_weights(sites, _local_means(network, sites, name))
    elif name != "partial-mmse" and uplink_power is None and weights.shape[4] > 1:
        powers = sites.shares(safe_sqrt(_own_gains(large_scale_gains(network, name), sites.serving)))
        weights = safe_sqrt(ratio(powers[:, None, :, None], _local_means(network, sites, name).power))
    directions = site_precoders.partial_mmse if name == "partial-mmse" else site_precoders.local_mmse

    def precoder(channel: Tensor) -> Tensor:
        channel = (channel if channel.ndim == 6 else channel[:, None]).to(torch.complex128)
        beams = directions(sites, channel * sites.noise.rsqrt()[:, None, :, None, None, None])
        return units.to_public_axes(sites.by_antenna(beams * weights[..., None]))

    return precoder
