"""The small network that corrects the steps of the duality layers."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torchpct._kernels.duality.constants import DISTINCT_LAYERS, OUTPUTS
from torchpct.learned.duality.links import Response
from torchpct.learned.duality.rows import Partition


class Corrections(NamedTuple):
    """The controller's outputs, each a row that is 0 before training. `layer.py` applies them."""

    shortfall: Tensor
    uplink_gain: Tensor
    uplink_shift: Tensor
    uplink_momentum: Tensor
    uplink_tracking: Tensor
    power_gain: Tensor
    power_shift: Tensor
    power_tracking: Tensor
    sharing: Tensor
    price_gain: Tensor
    price_shift: Tensor
    price_momentum: Tensor
    receiver_gain: Tensor
    receiver_momentum: Tensor
    forecast_shift: Tensor
    forecast_momentum: Tensor


class Coupling(NamedTuple):
    """Who matters to whom.

    Attributes:
        neighbours: the links of each cell.
        level: each link's weight in the common SINR level.
        powers, down_floor: p, and the interference and noise at each receiver.
        uplink, up_floor: the same in the dual uplink, where interference runs the other way.
    """

    neighbours: Partition
    level: Tensor
    powers: Tensor
    down_floor: Tensor
    uplink: Tensor
    up_floor: Tensor


class Controller(nn.Module):
    """A recurrent graph network, with one set of weights for every link and layer.

    Each link mixes its features and memory with four averages: over its cell, over the links that
    set the common level, over those that disturb it, and over those that it disturbs. Averages
    make it independent of the order and number of users. `compiled/correcting.py` is its twin.
    """

    def __init__(self, features: int, width: int) -> None:
        super().__init__()
        self.width = width
        self.sense = nn.Linear(features, width, bias=False)
        self.recall = nn.Linear(width, width, bias=False)
        self.mix = nn.Linear(2 * width, width)
        self.act = nn.Parameter(torch.zeros(OUTPUTS, width))
        self.sense_bias = nn.Parameter(torch.zeros(DISTINCT_LAYERS, width))
        self.act_bias = nn.Parameter(torch.zeros(DISTINCT_LAYERS, OUTPUTS))

    @property
    def weights(self) -> tuple[Tensor, ...]:
        """All of them: each matrix in turn, followed by its biases."""
        mix = self.mix
        return (
            self.sense.weight,
            self.recall.weight,
            self.sense_bias,
            mix.weight,
            mix.bias,
            self.act,
            self.act_bias,
        )

    def forward(
        self, layer: int, memory: Tensor | None, rows: list[Tensor], response: Response, coupling: Coupling
    ) -> tuple[Corrections, Tensor]:
        """From the `rows` of features and the memory [width, S·links] to corrections and the next memory.

        With links on the last axis, every product below runs along contiguous memory.
        """
        layer, shape = min(layer, DISTINCT_LAYERS - 1), coupling.level.shape
        features = torch.stack(torch.broadcast_tensors(*rows))
        # A signed square root keeps small errors visible beside large ones.
        features = features * (features.abs() + 0.2).rsqrt()
        state = torch.addmm(self.sense_bias[layer, :, None], self.sense.weight, features.flatten(1))
        if memory is not None:
            state = state.addmm_(self.recall.weight, memory)
        state = silu(state)
        cell, level, down, up = state.unflatten(1, shape).chunk(4)
        averages = [
            _pooled(cell, coupling.neighbours),
            (level * coupling.level).sum(2, keepdim=True).expand_as(level),
            _passed(down * coupling.powers, response.cross) / coupling.down_floor,
            _passed(up * coupling.uplink, response.cross.mT) / coupling.up_floor,
        ]
        context = torch.cat(averages).flatten(1)
        own, shared = self.mix.weight.chunk(2, 1)
        state = state + silu(torch.addmm(self.mix.bias[:, None], own, state).addmm_(shared, context))
        memory = state * ((state * state).mean(0) + 1).rsqrt()
        outputs = torch.addmm(self.act_bias[layer, :, None], self.act, memory, alpha=0.5)
        return Corrections(*outputs.unflatten(1, shape)), memory


def _pooled(values: Tensor, cells: Partition) -> Tensor:
    """The mean of [X, S, links] over each link's cell."""
    index = cells.index.expand_as(values)
    sums = values.new_zeros(*values.shape[:2], cells.parts).scatter_add(2, index, values)
    return sums.gather(2, index) / cells.spread(cells.total(values.new_ones(1, 1)))


def _passed(values: Tensor, gains: Tensor) -> Tensor:
    """[X, S, links] through gains [S, F, from, to]."""
    by_band = values.unflatten(2, (gains.shape[1], -1)).permute(1, 2, 0, 3)
    return (by_band @ gains).permute(2, 0, 1, 3).flatten(2)
