"""The layers of a graph network: one that passes messages, and one that makes beams."""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torchpct._support import checks
from torchpct.errors import InputError
from torchpct.learned.blocks.graph import Graph
from torchpct.network import Network

_LEAST = 1e-12


class MessagePassing(nn.Module):
    """One round of messages between the nodes of a `Graph`. Reordering the nodes reorders its output.

    With x_l a linear map of node l's features and last state, and y = SiLU(x), the node gathers

        max_j (A y_j + B e_lj)   and, for each edge feature c,   Σ_j e_ljc C_c y_j / (1 + Σ_j |e_ljc|).

    A perceptron of those and y_l is added to x_l, and the sum is scaled to a mean square below 1. Neither
    aggregate grows with the number of nodes, so the same weights serve any size. Bands exchange no messages.

    Args:
        width: the size of each node's state.
        node_features, edge_features: how many there are, if you give tensors of your own.
    """

    def __init__(
        self,
        width: int = 32,
        node_features: int = Graph.NODE_FEATURES,
        edge_features: int = Graph.EDGE_FEATURES,
    ) -> None:
        super().__init__()
        self.width = checks.whole("width", width, 1)
        self.node_features = checks.whole("node_features", node_features, 1)
        self.edge_features = checks.whole("edge_features", edge_features, 1)
        message = -(-width // 4)
        self.embed = nn.Linear(node_features, width)
        self.recall = nn.Linear(width, width, bias=False)
        self.send = nn.Linear(width, (edge_features + 1) * message)
        self.edge = nn.Linear(edge_features, message, bias=False)
        self.mix = nn.Linear(width + (edge_features + 1) * message, 2 * width)
        self.update = nn.Linear(2 * width, width)

    def forward(self, nodes: Tensor, edges: Tensor, state: Tensor | None = None) -> Tensor:
        """The nodes' next state, [..., node, width], in the precision of the weights.

        Args:
            nodes: [..., node, feature], such as `Graph.nodes`.
            edges: [..., node, node, feature], such as `Graph.edges`. Entry [l, j] is the edge from j to l.
            state: the result of the last round, if there was one.
        """
        of_nodes, of_edges = (list(getattr(values, "shape", ())) for values in (nodes, edges))
        count = of_nodes[-2:-1]
        if of_nodes[-1:] != [self.node_features] or of_edges[-3:] != [*count, *count, self.edge_features]:
            raise InputError(
                f"MessagePassing needs nodes [..., node, {self.node_features}] and edges [..., node, node, "
                f"{self.edge_features}], not {of_nodes} and {of_edges}: give it graph.nodes and graph.edges, "
                "or build it with your node_features and edge_features."
            )
        precision = self.embed.weight.dtype
        own, edges = self.embed(nodes.to(precision)), edges.movedim(-1, -3).to(precision)
        own = own if state is None else own + self.recall(state)
        active = silu(own)
        sent = self.send(active).unflatten(-1, (self.edge_features + 1, -1)).transpose(-3, -2)
        means = edges @ sent[..., 1:, :, :] / (1 + edges.abs().sum(-1, keepdim=True))
        pairs = (self.edge.weight @ edges.flatten(-2)).unflatten(-1, (*count, *count))
        largest = (pairs + sent[..., 0, :, :].mT[..., None, :]).max(-1).values.mT
        gathered = torch.cat([active, largest, means.transpose(-3, -2).flatten(-2)], -1)
        own = own + self.update(silu(self.mix(gathered)))
        return own * (1 + own.square().mean(-1, keepdim=True)).rsqrt()


class OptimalForm(nn.Module):
    """Beams of the optimal form within the budgets, from a weight and a power for each link.

    Link l of transmitter b gets the beam √p_l d / ‖d‖, with

        d = (μ_b I + Σ_j λ_j g_jb g_jbᴴ)⁻¹ g_lb,    μ_b = price_b Σ_{j of b} λ_j.

    Here g_jb = H_jbᴴ u_j is the channel to link j through its receiver, in units in which the noise and the
    budgets are 1. Every Pareto-optimal beam has this form under total power budgets (Björnson, Bengtsson and
    Ottersten, 2014). Equal weights give regularised zero forcing. The receivers are the MMSE ones of the
    graph's beams, so repeating the layer improves them too. Estimation error adds Σ_j λ_j e_jb to μ_b, and a
    beam stays within its cluster. In power control only the powers matter. It has no parameters.
    """

    def forward(
        self, graph: Graph | Network, weights: Tensor, powers: Tensor, prices: Tensor | None = None
    ) -> Graph:
        """The graph with the new beams, which are its `beamformers`.

        Args:
            graph: a `Graph`, or a network for its default one.
            weights: the dual uplink powers λ ≥ 0. Only their ratios matter.
            powers: p ≥ 0, as shares of the transmitter's budget. A transmitter that would break a budget
                scales all its beams down.
            prices: factors above 0, of which a transmitter takes its links' geometric mean. The default is 1.

        The last three are [sample, band, link], or [sample, link] for all bands alike. Negative values count
        as 0, and weights and prices are kept within 12 decades of their mean and of 1.
        """
        graph = graph if isinstance(graph, Graph) else Graph(graph)
        links = graph._links
        weights, powers = _by_link("weights", weights, graph), _by_link("powers", powers, graph)
        weights = (weights / (weights.mean((1, 2), keepdim=True) + 1e-300)).clamp(min=_LEAST)
        if prices is None:
            prices = torch.ones_like(weights)
        else:
            logs = _by_link("prices", prices, graph).clamp(_LEAST, 1 / _LEAST).log()
            prices = (links.transmitter_sums(logs) / links.transmitter_sums(torch.ones_like(logs))).exp()
        vectors = graph._directions
        if not links.system.power_control:
            loading = prices * links.transmitter_sums(weights)
            vectors = links.optimal_beams(graph._signals.receivers, weights, loading)
        return graph._moved(vectors, weights, powers, prices)


def _by_link(name: str, values: Tensor, graph: Graph) -> Tensor:
    """A user's `values` as [S, F, L] in double precision, and at least 0."""
    samples, bands, links = shape = graph._links.shape
    if not isinstance(values, Tensor) or values.is_complex() or values.shape not in (shape, (samples, links)):
        given = (
            f"{values.dtype} of shape {list(values.shape)}" if isinstance(values, Tensor) else repr(values)
        )
        raise InputError(
            f"{name} must be a real tensor [sample, band, link], here {list(shape)}, not {given:.60}."
        )
    return values.double().clamp(min=0).view(samples, -1, links).expand(samples, bands, links)
