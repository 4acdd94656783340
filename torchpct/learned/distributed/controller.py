"""The network with which a station adjusts its last beams. `distributed/__init__.py` defines the sizes."""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torchpct.learned.distributed.coordination import TINY

LOCAL_LAYERS, _FEATURES = 3, 18


class LocalController(nn.Module):
    """A small recurrent network over the users of one station. All stations share its weights.

    Attributes:
        trust: for 0, 1, 2 and more rounds, the logit of how far the last beams follow the last agreement.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.input, self.recurrent = nn.Linear(_FEATURES, width), nn.Linear(width, width, bias=False)
        self.mix = nn.Linear(3 * width, width)
        self.output = nn.Parameter(torch.zeros(LOCAL_LAYERS, width + 1, 8))
        self.trust = nn.Parameter(torch.full((4,), -1.0))

    def forward(
        self, layer: int, features: Tensor, pooling: Tensor, memory: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The outputs [S, C, Q, 8] and the next memory, from `features` [S, C, Q, n].

        Each user also sees two means over the station's users, with the weights `pooling` [S, C, 2, Q].
        """
        state = self.input((features * (features.abs() + 0.2).rsqrt()).to(self.output.dtype))
        state = silu(state if memory is None else state + self.recurrent(memory))
        means = (pooling / (pooling.sum(3, keepdim=True) + TINY)).to(state.dtype) @ state
        state = state + silu(
            self.mix(torch.cat([state, means.flatten(2)[:, :, None].expand(*state.shape[:3], -1)], 3))
        )
        memory = state * (state.square().mean(3, keepdim=True) + 1).rsqrt()
        outputs = memory @ self.output[layer, 1:] / 4 + self.output[layer, 0]
        return outputs.double(), memory
