"""Three published networks for learned power control, built from the blocks and extended to beamforming.

docs/reference-models.md credits them, and says where each differs from its publication.
`network/system.py` defines the sizes, and `blocks/graph.py` the symbols.
"""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchpct._support import checks, clock
from torchpct.errors import InputError
from torchpct.learned.blocks.graph import Graph
from torchpct.learned.blocks.layers import MessagePassing, OptimalForm
from torchpct.learned.model import Layered, Problem, Trace
from torchpct.network import rates
from torchpct.network.algebra import abs2, safe_sqrt
from torchpct.network.features import EVERY_PROBLEM, Feature
from torchpct.network.system import System
from torchpct.solution import Status
from torchpct.utilities import Utility

HANDLES = EVERY_PROBLEM - {Feature.MULTICAST, Feature.FLOORS, Feature.LEAST_POWER, Feature.CONSTRAINTS}
_LARGEST_STEP = 6  # of a logarithm, in one layer


class ReferenceModel(Layered):
    """A model whose layers each give a `Graph`. The answer is the last layer's.

    Attributes:
        KIND: its `model.kind`.
    """

    KIND: ClassVar[str]

    def __init__(self, layers: int, width: int) -> None:
        super().__init__()
        self.layers, self.width = checks.whole("layers", layers, 1), checks.whole("width", width, 1)

    @property
    def handles(self) -> frozenset[Feature]:
        return HANDLES

    def extra_repr(self) -> str:
        return f"layers={self.layers}, width={self.width}"

    @abstractmethod
    def _graphs(self, graph: Graph, layers: int) -> Iterator[Graph]:
        """The graph at the start and after each layer. `graph` is the default one."""

    def trace(self, problem: Problem, iterations: int | None = None) -> Trace:
        system, by_layer, kept, times = problem.system, [], [], []
        self.check(system)
        depth = self.layers if iterations is None else iterations
        # Steps in the logarithms of the powers add up over the layers, and so would half precision's errors.
        with torch.autocast(system.device.type, enabled=False):
            for graph in self._graphs(Graph._of(system, problem.utility), depth):
                by_layer.append(graph.rates)
                kept += [graph._beams] if problem.keep_beams else []
                times.append(clock.now())
        achieved = torch.stack(by_layer)
        status = torch.full((len(system),), Status.DONE._code, device=system.device)
        history = rates.utility_of_rates(system, problem.utility, achieved).detach()
        layers = torch.full_like(status, len(achieved) - 1)
        return Trace(graph._beams, achieved, layers, status, times, tuple(kept), history=history)

    def outside_training(self, system: System, utility: Utility) -> list[str]:
        """As for any model, but the sum, which `Coverage` takes for SLqP with K_q = K, is told apart."""
        ranges, users = self.coverage.ranges, system.serving.shape[1]
        if "percentile" in ranges:
            # The sum of K rates is recorded as the percentile 100 (K − 1) / K.
            only_sums, some_sums = (
                percentile >= 100 * (count - 1) / count
                for percentile, count in zip(ranges["percentile"], ranges["users"], strict=True)
            )
            if some_sums and utility._slqp_count(users) == users:
                return self.coverage.outside_training(system, None)
            if only_sums and ranges["percentile"][0] > 0 and str(utility) not in self.coverage.utilities:
                known = " and ".join(["sum", *self.coverage.utilities])
                return [f"{known}, not {utility}", *self.coverage.outside_training(system, None)]
        return super().outside_training(system, utility)


class GNN(ReferenceModel):
    """A message-passing network for any size, after Shen, Shi, Zhang and Letaief (2021).

    Each layer passes messages once, multiplies each link's weight, power and price by what its node
    proposes, and makes beams of the `OptimalForm`. The next layer sees the features of those beams.

    Args:
        layers: how many run by default. They share their weights.
        width: the size of each node's state.
    """

    KIND = "gnn"

    def __init__(self, layers: int = 10, width: int = 48) -> None:
        super().__init__(layers, width)
        self.messages, self.read, self.optimal_form = MessagePassing(width), _Steps(width), OptimalForm()

    def _graphs(self, graph: Graph, layers: int) -> Iterator[Graph]:
        state = None
        yield graph
        for _ in range(layers):
            state = self.messages(graph.nodes, graph.edges, state)
            weight, power, price = self.read(state)
            graph = self.optimal_form(
                graph, weight * graph.weights, power * graph.powers, price * graph.prices
            )
            yield graph


class UnfoldedWMMSE(ReferenceModel):
    """WMMSE iterations with learned weights, after Chowdhury, Verma, Rao, Swami and Segarra (2021).

    From full power, each layer takes the MMSE receivers u, the weights w = a / MSE + b, and the beams
    v_l = w_l (μI + Σ_j w_j g_j g_jᴴ)⁻¹ g_l with g = Hᴴu, scaled down into the budgets. A graph network gives
    a and b for each link. In power control μ = 0. With beams, μ is a learned multiple of Σ w ‖u‖² over the
    transmitter's links, in place of WMMSE's bisection. Untrained, a = 1 and b is near 0.

    Args:
        layers: how many run by default. They share their weights.
        width: the size of each node's state.
    """

    KIND = "unfolded-wmmse"

    def __init__(self, layers: int = 4, width: int = 32) -> None:
        super().__init__(layers, width)
        self.messages, self.read = MessagePassing(width), _Steps(width)

    def _graphs(self, graph: Graph, layers: int) -> Iterator[Graph]:
        links, state = graph._links, None
        graph = graph._moved(graph._directions, graph.weights, 2 * graph.powers, graph.prices)
        yield graph
        for _ in range(layers):
            state = self.messages(graph.nodes, graph.edges, state)
            slope, offset, price = self.read(state)
            receivers, _, direct, interference, sinr = graph._signals
            mse_weights = slope * (1 + sinr) + offset / 100
            # The length of the MMSE receiver, whose direction is in `receivers`.
            receiver_gain = safe_sqrt(graph.powers * direct) / (interference * (1 + sinr))
            weights = mse_weights * receiver_gain.square() + 1e-40
            loading = links.transmitter_sums(price * weights) * (1e-12 if links.system.power_control else 1)
            vectors = links.optimal_beams(receivers, weights, loading)
            powers = abs2(vectors).sum(3) * (mse_weights * receiver_gain).square()
            graph = graph._moved(vectors, weights / weights.mean((1, 2), keepdim=True), powers, graph.prices)
            yield graph


class MLP(ReferenceModel):
    """A fully connected network for one size, after Sun, Chen, Shi, Hong, Fu and Sidiropoulos (2018).

    It maps the logarithms of the gains between all links to each link's power. With beams, the gains are
    those of regularised zero forcing, and it also gives the weights and prices of the `OptimalForm`.
    The first network that it is given fixes its numbers of bands and links.

    Args:
        layers: the hidden layers, with ReLU.
        width: the units in each.
    """

    KIND = "mlp"

    def __init__(self, layers: int = 3, width: int = 200) -> None:
        super().__init__(layers, width)
        self.hidden = nn.ModuleList(
            [nn.LazyLinear(width), *(nn.Linear(width, width) for _ in range(layers - 1))]
        )
        # Only a layer's inputs can be lazy, so this one is applied transposed. Its last row is the bias.
        self.read, self.optimal_form = nn.LazyLinear(width + 1, bias=False), OptimalForm()

    def check(self, system: System) -> None:
        """Take the system's size if the model has none yet, and refuse any other."""
        super().check(system)
        _, bands, users, streams, _ = system.beam_shape
        links = users * streams
        first: Any = self.hidden[0]
        for layer, inputs in ((first, bands * links**2), (self.read, 3 * bands * links)):
            if nn.parameter.is_lazy(layer.weight):
                with torch.inference_mode(False):
                    layer(torch.zeros(inputs, dtype=layer.weight.dtype, device=layer.weight.device))
            if layer.weight.shape[1] != inputs:
                outputs = self.read.weight.shape[1] // 3
                known = first.weight.shape[1] // outputs
                raise InputError(
                    f"This mlp is for {known} links in {outputs // known} band(s), not {links} in {bands}: "
                    "train one for each size, or use gnn, which takes any."
                )

    def _graphs(self, graph: Graph, layers: int) -> Iterator[Graph]:
        yield graph
        signals, ones = graph._signals, torch.ones_like(graph.powers)
        gains = (signals.cross + signals.direct.diag_embed()).log1p()
        values = nn.functional.layer_norm(gains.flatten(1), [gains[0].numel()]).to(self.read.weight.dtype)
        for layer in self.hidden:
            values = layer(values).relu()
        outputs = (values @ self.read.weight[:-1] + self.read.weight[-1]).view(-1, 3, *ones.shape[1:])
        weights, powers, prices = outputs.double().clamp(-30, 30).unbind(1)
        # A softmax over each transmitter's links and its unused power, which for one link is the sigmoid.
        powers = powers.exp() / (1 + graph._links.transmitter_sums(powers.exp()))
        yield self.optimal_form(graph, weights.exp(), powers, prices.exp())


class _Steps(nn.Module):
    """Three positive factors for each node, from its state. They are 1 before training."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.weight, self.bias = nn.Parameter(torch.zeros(3, width)), nn.Parameter(torch.zeros(3))

    def forward(self, state: Tensor) -> tuple[Tensor, ...]:
        logs = nn.functional.linear(state, self.weight, self.bias).double()
        return (_LARGEST_STEP * (logs / _LARGEST_STEP).tanh()).exp().unbind(-1)
