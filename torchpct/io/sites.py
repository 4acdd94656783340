"""Cell-free networks: which antennas share a site, and the budget that the sites leave a transmitter."""

from typing import Any

import numpy as np
import torch

from torchpct._support import checks
from torchpct.errors import InputError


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
    """The sum of the sites' budgets in W: a `max_power` that takes nothing from them."""
    count = len(checks.indices("sites", sites).unique())
    budgets = checks.numbers("max_site_power", max_site_power)
    for row in torch.atleast_2d(budgets)[:1]:  # `Network` checks the other samples
        checks.levels("max_site_power", row, count, "site")
    budgets = budgets.double() if budgets.ndim == 2 else budgets.double().squeeze()
    return budgets.expand(*budgets.shape[:-1], count).sum(-1, keepdim=budgets.ndim == 2)
