"""Divides a network into what each station measures and what all stations know.

`distributed/__init__.py` defines the sizes in the shapes.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchpct.baselines.sites import Sites, large_scale_gains
from torchpct.network import Network, units
from torchpct.network.algebra import safe_sqrt
from torchpct.network.channels import Downlink
from torchpct.network.power_constraints import PowerConstraints
from torchpct.network.system import System


class Measured(NamedTuple):
    """What stations know of their own links. A station's code only reads its own index of the axis C.

    Attributes:
        channel: [S, C, K, N, W], its channels or estimates to all users.
        error: the covariance [S, C, K, W, W] of their error, or its variance [S, C, K, 1, 1], or None.
        antenna_budgets: [S, C, W], or None if the antennas have none of their own.
    """

    channel: Tensor
    error: Tensor | None
    antenna_budgets: Tensor | None


class Statistics(NamedTuple):
    """What all stations know without any message. The association and the clusters count as given.

    Attributes:
        gains: [S, C, K], the large-scale gains.
        serves: booleans [S, C, K], whether the station sends to the user.
        antennas: [C], the number that each station has.
        layout: a system with the problem's cells and rate model, in which each station is one antenna with a
            budget of its own. Its channel is 0.
    """

    gains: Tensor
    serves: Tensor
    antennas: Tensor
    layout: System


class Stations:
    """The stations of a downlink with one band and one stream for each user."""

    def __init__(self, network: Network, system: System) -> None:
        self._network, self._system, self._sites = network, system, Sites.of(network, system)
        own_cell = torch.nn.functional.one_hot(system.serving, system.transmitters)[..., None]
        self._serves = (own_cell * self._sites.clusters[:, :, None]).flatten(2).mT
        self._watts = (own_cell * self._sites.budgets[:, :, None]).amax(1)  # [S, B, L]
        self._shares = self._watts / units.power_units(network)[..., None]  # of the transmitter's budget

    def measured(self) -> Measured:
        sites, shares = self._sites, self._shares.flatten(1)
        channel = sites.by_site(self._system.channel.matrices[:, 0]).permute(0, 2, 4, 1, 3, 5).flatten(1, 2)
        covariance = budgets = None
        if (error := self._system.channel.error) is not None:
            moments, width = error.moments[:, 0].mean(3), error.transmit_width
            if width:
                covariance = sites.blocks(moments, width)
            else:
                covariance = moments[..., None, None].expand(-1, -1, -1, len(sites.antennas), -1, -1)
            covariance = covariance.flatten(2, 3).transpose(1, 2) * shares[..., None, None, None]
        if (limits := self._network.max_antenna_power) is not None:
            limits = limits.to(shares.device).expand(len(shares), self._system.beam_shape[4])
            budgets = (limits[:, None, sites.antennas] / self._watts[..., None].clamp(min=1e-300)).flatten(
                1, 2
            )
        return Measured(channel * safe_sqrt(shares)[..., None, None, None], covariance, budgets)

    def statistics(self) -> Statistics:
        system, sites = self._system, self._sites
        gains = large_scale_gains(self._network, "distributed") * self._watts[:, None]
        (samples, cells, count), users = self._watts.shape, system.serving.shape[1]
        receive, zero = system.channel.coupling.shape[4], system.channel.coupling.new_zeros(())
        channel = Downlink(zero.expand(samples, 1, users, cells, receive, count), system.serving)
        budgets = torch.eye(count, dtype=torch.float64, device=system.device).expand(samples, cells, -1, -1)
        return Statistics(
            (gains.flatten(2) / sites.noise[..., None]).mT,
            self._serves.bool(),
            sites.present.sum(1).repeat(cells),
            replace(system, channel=channel, power=PowerConstraints(system.serving, budgets), previous=None),
        )

    def joined(self, beams: Tensor) -> Tensor:
        """The system's beams [S, 1, K, 1, M] from the stations' own, [S, C, K, W]."""
        by_cell = beams.unflatten(1, self._shares.shape[1:]) * safe_sqrt(self._shares)[..., None, None]
        return self._sites.by_antenna(by_cell.sum(1).transpose(1, 2))[:, None, :, None]
