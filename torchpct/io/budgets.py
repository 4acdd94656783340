"""Budgets that are shared: those of cell-free sites, and one for all users of a power-control problem."""

from typing import Any

import numpy as np
import torch

from torchpct._support import checks
from torchpct.errors import InputError
from torchpct.network import Network, units
from torchpct.network.settings import Kind, settings_of
from torchpct.network.uplink_gains import coefficient_arguments


def site_labels(sites: Any, antennas: int) -> Any:
    """The site of each antenna, [tx_ant]. A single number counts equal sites, with antennas site by site."""
    if np.ndim(sites):
        return sites
    if np.asarray(sites).dtype.kind not in "iuf" or sites < 1 or sites % 1 or antennas % sites:
        raise InputError(
            f"{antennas} antennas do not make {sites!r} equal sites. Give --sites as the number of sites, "
            "or as the site of each antenna, such as 0,0,1,1,1."
        )
    return np.repeat(np.arange(int(sites)), antennas // int(sites))


def total_budget(sites: Any, max_site_power: Any) -> Any:
    """The sum of the sites' budgets in W: a `max_power` that adds no constraint to them."""
    count = len(checks.indices("sites", sites).unique())
    budgets = checks.numbers("max_site_power", max_site_power)
    for row in torch.atleast_2d(budgets)[:1]:  # `Network` checks the other samples
        checks.levels("max_site_power", row, count, "site")
    budgets = budgets.double() if budgets.ndim == 2 else budgets.double().squeeze()
    return budgets.expand(*budgets.shape[:-1], count).sum(-1, keepdim=budgets.ndim == 2)


def with_total_power(network: Network, max_total_power: Any, keep_budgets: bool) -> Network:
    """A power-control network as coefficients, under the budget Σ_k p_k ≤ `max_total_power` in W.

    Here p_k is the power for user k. The network's own budgets hold too if `keep_budgets`.
    """
    assert network.gains is not None
    samples, users = len(network), network.gains.shape[-2]
    total = checks.levels("max_total_power", max_total_power, 1, "network")
    arguments = {name: getattr(network, name) for name in settings_of(Kind.COEFFICIENTS)}
    arguments |= {"signal": network.signal, "interference": network.interference}
    budgets = network.max_power
    if network.signal is None:
        arguments |= coefficient_arguments(network, network.gains, network.true_channel)
        budgets = budgets.expand(samples, network.gains.shape[-1]).gather(1, units.message_serving(network))
    if keep_budgets:
        loads = torch.eye(users) if network.loads is None else network.loads
        budgets = budgets.expand(samples, loads.shape[-2])
        arguments["loads"] = torch.nn.functional.pad(loads, (0, 0, 0, 1), value=1)
        arguments["max_power"] = torch.cat([budgets, total.expand(samples, 1)], 1)
    else:
        arguments |= {"loads": torch.ones(1, users), "max_power": total}
    return Network.from_coefficients(**arguments)
