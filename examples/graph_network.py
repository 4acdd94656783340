"""A graph network of any size. docs/own-model.md trains it and compares it with `auto`."""

import torch

import torchpct


class GraphNetwork(torch.nn.Module):
    """Rounds of message passing, each of which corrects the links' weights and powers and makes new beams.

    Args:
        width: the size of each node's state.
        rounds: the number of rounds, which share their parameters.
    """

    def __init__(self, width: int = 32, rounds: int = 6) -> None:
        super().__init__()
        self.width, self.rounds = width, rounds
        self.messages = torchpct.nn.MessagePassing(width)
        self.read = torch.nn.Linear(width, 2)
        self.optimal_form = torchpct.nn.OptimalForm()

    def forward(self, network: torchpct.Network, utility: torchpct.utilities.Utility) -> torch.Tensor:
        graph, state = torchpct.nn.Graph(network, utility), None
        for _ in range(self.rounds):
            state = self.messages(graph.nodes, graph.edges, state)
            weight, power = self.read(state).exp().unbind(-1)
            graph = self.optimal_form(graph, weight * graph.weights, power * graph.powers)
        return graph.beamformers
