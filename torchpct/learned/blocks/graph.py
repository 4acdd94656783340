"""A network as a graph, whose features are ratios of powers and so depend on no unit.

`network/system.py` defines the sizes. For link l with the gains G of `link_channels.py`,

    downlink:      γ_l = p_l G_ll / I_l,    I_l = 1 + Σ_j G_lj p_j,
    dual uplink:   γ'_l = λ_l G_ll / J_l,   J_l = μ_b(l) + Σ_j λ_j G_jl.

At a stationary point of the utility U, γ' = γ and λ_l ∝ (∂U/∂r_l) γ_l / ((1 + γ_l) I_l).
Trained weights depend on the order and the scale of the features.
"""

import copy
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpct.learned.blocks.link_channels import LinkChannels, dual_sums, sums
from torchpct.network import Network, rates, units
from torchpct.network.algebra import abs2, safe_sqrt, unit_vectors
from torchpct.network.system import System
from torchpct.solvers import models
from torchpct.utilities import Sum, Utility

_TINY = 1e-12
_RATE_STEP = 0.2  # the relative change of a rate over which the utility's slope is measured


class Signals(NamedTuple):
    """What the links receive from a graph's beams. All are [S, F, L], but for the first two.

    Attributes:
        receivers: the unit MMSE receivers, [S, F, L, N].
        cross, direct: G_lj, [S, F, L, L], and G_ll.
        interference, sinr: I and γ, without the SNR gap.
    """

    receivers: Tensor
    cross: Tensor
    direct: Tensor
    interference: Tensor
    sinr: Tensor


class Graph:
    """A network with some beams on it, as a complete graph for each sample and band.

    A node is a *link*: one stream of one user, in the order of the users. The features describe the beams
    as their MMSE receivers see them. They are ratios of powers, so they do not change with the units, and
    they are differentiable. docs/own-model.md lists them.

    Args:
        network: of any kind but multicast.
        utility: from which the features tell how much each user's rate matters. The default is the sum.
        beamformers: in √W. The default is regularised zero forcing, with equal powers that use half of each
            budget.

    Attributes:
        weights, powers, prices: [sample, band, link], as `OptimalForm` takes them. The weights have a mean
            of 1, and the powers are within the budgets.
    """

    NODE_FEATURES = 20
    EDGE_FEATURES = 6

    def __init__(self, network: Network, utility: Utility | str = "sum", beamformers: Any = None) -> None:
        system, utility = models.checked_problem(network, utility, "Graph")
        self._amplitudes = units.budget_amplitudes(network)
        self._begin(system, utility, None if beamformers is None else units.to_beams(network, beamformers))

    @classmethod
    def _of(cls, system: System, utility: Utility) -> "Graph":
        """The graph of a normalised problem. It has `_beams` and no `beamformers`."""
        graph = cls.__new__(cls)
        graph._begin(system, utility, None)
        return graph

    def _begin(self, system: System, utility: Utility, beams: Tensor | None) -> None:
        self._links = links = LinkChannels(system)
        self._utility = Sum() if utility._subtracts_power else utility
        ones = torch.ones(links.shape, dtype=torch.float64, device=system.device)
        if beams is None:
            vectors = links.optimal_beams(links.first_receivers(), ones, links.transmitter_sums(ones))
            self._set(vectors, ones, 0.5 / links.transmitter_sums(ones), ones)
        else:
            vectors = system.power.fit_budgets(beams).flatten(2, 3)
            self._set(vectors, ones, abs2(vectors).sum(3), ones)

    def _set(self, vectors: Tensor, weights: Tensor, powers: Tensor, prices: Tensor) -> None:
        """Take beams along the `vectors` [S, F, L, M], with the `powers` scaled down into the budgets."""
        system = self._links.system
        self._directions = torch.ones_like(vectors) if system.power_control else unit_vectors(vectors)
        self.weights, self.powers, self.prices = weights, powers, prices
        loads = system.power.loads(self._beams).amax(-1)[:, None].gather(2, self._links.serving)
        self.powers, self._loads = powers / loads.clamp(min=1), loads.clamp(max=1).expand_as(powers)

    def _moved(self, vectors: Tensor, weights: Tensor, powers: Tensor, prices: Tensor) -> "Graph":
        """The graph of the same network with other beams, as `_set` takes them."""
        graph = copy.copy(self)
        for name in ("_signals", "_dual", "_importance", "rates", "nodes", "edges"):
            vars(graph).pop(name, None)
        graph._set(vectors, weights, powers, prices)
        return graph

    def __repr__(self) -> str:
        return "Graph(samples={}, bands={}, links={})".format(*self._links.shape)

    @property
    def beamformers(self) -> Tensor:
        """[sample, (band,) user, tx_ant(, stream)] in √W, within the budgets."""
        return units.to_public_axes(self._beams * self._amplitudes)

    @property
    def _beams(self) -> Tensor:
        """The normalised beams, [S, F, K, D, M]."""
        beams = self._directions * safe_sqrt(self.powers)[..., None]
        return beams.unflatten(2, (-1, self._links.system.streams))

    @cached_property
    def rates(self) -> Tensor:
        """[sample, user] in bit/s/Hz. An error that differs among a link's antennas counts as its mean."""
        model = self._links.system.rate
        return model.message_rates((self._signals.sinr / model.gap).log1p())

    @cached_property
    def nodes(self) -> Tensor:
        """[sample, band, link, `NODE_FEATURES`], in double precision."""
        links, (receivers, cross, direct, interference, sinr) = self._links, self._signals
        price, dual_interference = self._dual
        rising, falling, rate = self._importance
        importance, efficiency = (rising + falling) / 2 + _TINY, (sinr + _TINY) / (1 + sinr)
        harm = dual_sums(cross, importance * efficiency / interference) + _TINY
        sharing = links.transmitter_sums(torch.ones_like(sinr))
        dual_over_downlink = self.weights * interference / (dual_interference * (self.powers + _TINY))
        ratios = {
            "sinr": sinr,
            "snr": direct,
            "interference": interference,
            "power": self.powers * sharing,
            "load": self._loads,
            "weight": self.weights,
            "price": self.prices,
            "dual interference": dual_interference / price,
            "dual over downlink sinr": dual_over_downlink,
            "implied importance": _over_mean(self.weights * interference / efficiency),
            "gain over harm": importance * direct / (interference * (1 + sinr)) / harm,
            "rate": rate,
            "mean importance": _mean(importance).expand_as(sinr),
            "links for each antenna": sharing / self._directions.shape[3],
        }
        logs = (torch.stack(list(ratios.values()), -1) + _TINY).log()
        # The distance to the users that matter decides a percentile, so it needs a finer scale.
        levels = logs[..., [list(ratios).index(name) for name in ("sinr", "rate")]]
        levels = 4 * (levels - _mean(levels * importance[..., None]) / _mean(importance[..., None]))
        plain = [rising, falling, efficiency, torch.full_like(sinr, 1 / receivers.shape[3])]
        return torch.cat([torch.cat([logs / 2, levels], -1).asinh(), torch.stack(plain, -1)], -1)

    @cached_property
    def edges(self) -> Tensor:
        """[sample, band, link, link, `EDGE_FEATURES`], from 0 to 1. Entry [l, j] is the edge from j to l."""
        cross, interference = self._signals.cross, self._signals.interference[..., None]
        serving, (rising, falling, _) = self._links.serving, self._importance
        at_full_power = cross / (cross + interference)
        features = [
            cross * (self.powers[:, :, None] / interference),
            cross.mT * (self.weights[:, :, None] / self._dual[1][..., None]),
            at_full_power,
            at_full_power.mT,
            (serving[..., None] == serving[:, :, None]).to(cross).expand_as(cross),
            ((rising + falling) / 2)[:, :, None].expand_as(cross),
        ]
        return torch.stack(features, 2).movedim(2, -1)

    @property
    def edge_index(self) -> Tensor:
        """[2, edge]: the source and the target of each of `edges.flatten(0, 3)`, in `nodes.flatten(0, 2)`."""
        nodes = torch.arange(self.powers.numel(), device=self.powers.device).view(self._links.shape)
        return torch.stack(torch.broadcast_tensors(nodes[..., None, :], nodes[..., None])).flatten(1)

    @cached_property
    def _signals(self) -> Signals:
        receivers, direct, cross = self._links.gains(self._directions, self.powers)
        interference = 1 + sums(cross, self.powers)
        return Signals(receivers, cross, direct, interference, self.powers * direct / interference)

    @cached_property
    def _dual(self) -> tuple[Tensor, Tensor]:
        """μ and J, [S, F, L]."""
        price = self.prices * self._links.transmitter_sums(self.weights)
        return price, price + dual_sums(self._signals.cross, self.weights)

    @cached_property
    def _importance(self) -> tuple[Tensor, Tensor, Tensor]:
        """The utility's slopes as each user's rate rises and falls, and that rate, by link as [S, F, L].

        They are finite differences, which smooth a percentile's kinks, over the largest of the sample.
        """
        system, achieved = self._links.system, self.rates + 1e-6
        steps = (_RATE_STEP * achieved).diag_embed().movedim(1, 0)
        trials = achieved + torch.cat([steps, -steps, torch.zeros_like(steps[:1])])
        values = rates.utility_of_rates(system, self._utility, trials)
        slopes = (values[:-1] - values[-1]).T.unflatten(1, (2, -1)).nan_to_num(0, 0, 0).abs() / achieved[
            :, None
        ]
        slopes = slopes / (slopes.amax((1, 2), keepdim=True) + 1e-30)
        by_link = torch.cat([slopes, achieved[:, None]], 1).repeat_interleave(system.streams, dim=2)
        rising, falling, rate = by_link[:, :, None].expand(-1, -1, *self._links.shape[1:]).unbind(1)
        return rising, falling, rate


def _mean(values: Tensor) -> Tensor:
    """The mean over a sample's bands and links, of values [S, F, L, ...]."""
    return values.mean((1, 2), keepdim=True)


def _over_mean(values: Tensor) -> Tensor:
    return values / _mean(values)
