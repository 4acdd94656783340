"""Hybrid precoding in one cell: phase shifters after one radio chain for each user. See docs/own-loss.md."""

import torch
from torch import nn

import torchpct


class Hybrid(nn.Module):
    """Takes the phases of learned digital beams, and learns a digital precoder for the chains behind them."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.width = width
        self.messages = nn.ModuleList(torchpct.nn.MessagePassing(width) for _ in range(2))
        self.read = nn.ModuleList(nn.Linear(width, 3) for _ in range(2))
        self.optimal_form = torchpct.nn.OptimalForm()

    def _beams(
        self, stage: int, network: torchpct.Network, utility: torchpct.utilities.Utility
    ) -> torch.Tensor:
        graph = torchpct.nn.Graph(network, utility)
        state = self.messages[stage](graph.nodes, graph.edges)
        return self.optimal_form(graph, *self.read[stage](state).exp().unbind(-1)).beamformers

    def forward(self, network: torchpct.Network, utility: torchpct.utilities.Utility) -> dict:
        """`analog` [sample, chain, tx_ant] of modulus 1, `digital` [sample, user, chain] and the product."""
        analog = self._beams(0, network, utility).sgn()
        # In an orthonormal basis of the analog beams, the digital precoder has the same power budget.
        basis, triangle = torch.linalg.qr(analog.mT)
        reduced = network.replace(channel=network.channel.to(basis.dtype) @ basis[:, None, None])
        digital = torch.linalg.solve(triangle, self._beams(1, reduced, utility).mT).mT
        return {"beamformers": digital @ analog, "analog": analog, "digital": digital}


def loss(network: torchpct.Network, utility: torchpct.utilities.Utility, output: dict) -> torch.Tensor:
    """Minus the utility with phase shifters of three bits. The gradient skips the rounding."""
    angle, step = output["analog"].angle(), 2 * torch.pi / 8
    rounded = angle + (step * (angle / step).round() - angle).detach()
    return -utility(network.rates(network.project(output["digital"] @ torch.exp(1j * rounded))))
