"""The graph network that chooses each link's step sizes. Checkpoints fix the names of its weights.

`network/system.py` defines the sizes in the shapes, such as S.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

FEATURES = 22
_RECEIVER = ("discount", "cell_discount", "null_discount", "damping", "fidelity", "overshoot", "momentum")
# A step runs the controller three times. `forecast.py` applies these outputs, which are 0 before training.
STAGES = {
    "before": (*_RECEIVER, "cost", "price"),
    "ahead": (*_RECEIVER, "power_gain", "power_shift"),
    "final": ("trust", "signal", "interference"),
}
# The first layers have biases of their own, and the rest share the last of them.
_DISTINCT_LAYERS = 3


class Stage(nn.Module):
    """The input layer (`sense`) and the output layer (`act`) of one stage, with a bias for each depth."""

    def __init__(self, features: int, width: int, outputs: int) -> None:
        super().__init__()
        self.sense = nn.Linear(features, width, bias=False)
        self.sense_bias = nn.Parameter(torch.zeros(_DISTINCT_LAYERS, width))
        self.act = nn.Parameter(torch.zeros(width, outputs))
        self.act_bias = nn.Parameter(torch.zeros(_DISTINCT_LAYERS, outputs))


class StepController(nn.Module):
    """A recurrent graph network, with one set of weights for every link and layer.

    Each link mixes its features and its recurrent state (`memory`) with four weighted means over the links
    of its band. The means make it independent of the order and the number of users.
    """

    outputs: Mapping[str, Sequence[str]] = STAGES  # a controller pickled by a release has none of its own

    def __init__(
        self, width: int, features: int = FEATURES, stages: Mapping[str, Sequence[str]] = STAGES
    ) -> None:
        super().__init__()
        self.width, self.outputs = width, dict(stages)
        self.stages = nn.ModuleDict(
            {name: Stage(features, width, len(outputs)) for name, outputs in stages.items()}
        )
        self.recall = nn.Linear(width, width, bias=False)
        self.mix = nn.Linear(2 * width, width)

    def forward(
        self, name: str, layer: int, features: Tensor, graph: Tensor, memory: Tensor | None
    ) -> tuple[dict[str, Tensor], Tensor]:
        """The outputs, each [S, F, L], and the next memory, [S, F, L, width].

        `features` are [S, F, L, FEATURES], and `graph` [S, F, 4, L, L] holds the weights of the means.

        `name` is a key of `STAGES`, and `layer` counts from 0. `memory` is None on the first run.
        """
        stage, layer = self.stages[name], min(layer, _DISTINCT_LAYERS - 1)
        assert isinstance(stage, Stage)
        # A signed square root keeps small errors visible beside large ones.
        squashed = (features * (features.square() + 0.04) ** -0.25).to(stage.act.dtype)
        # The weights' own precision, as in the duality layers, so that autocast does not change the answer.
        with torch.autocast(features.device.type, enabled=False):
            state = stage.sense(squashed) + stage.sense_bias[layer]
            state = silu(state if memory is None else state + self.recall(memory))
            means = graph.to(state.dtype) @ state.unflatten(3, (4, -1)).transpose(2, 3)
            state = state + silu(self.mix(torch.cat([state, means.transpose(2, 3).flatten(3)], 3)))
            memory = state * (state.square().mean(3, keepdim=True) + 1).rsqrt()
            outputs = (0.25 * memory @ stage.act + stage.act_bias[layer]).to(features.dtype)
        return dict(zip(self.outputs[name], outputs.unbind(3), strict=True)), memory
