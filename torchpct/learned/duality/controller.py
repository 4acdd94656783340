"""The small graph network that corrects the step sizes of the duality layers.

`layer.py` defines p, λ, μ, I, J and the gains G_jl. Its J and G are not sizes.

`network/system.py` defines the sizes in the shapes, such as S.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torchpct._kernels.duality.constants import LAYER_BIASES, OUTPUTS
from torchpct.learned.duality.links import LinkGains
from torchpct.learned.duality.rows import Partition


class Corrections(NamedTuple):
    """The controller's outputs. Each is a row [S, links] that is 0 before training.

    `layer.advance` applies them. In their names, `power` is p, `uplink` is λ and `price` is μ. A `gain` is
    added to a step size, a `shift` is added to the step itself, and a `momentum` multiplies the last step.

    Attributes:
        shortfall: the relative change to `SinrTargets.shortfall`.
        power_tracking, uplink_tracking: raise the exponent with which a power follows its interference.
        sharing: its mean raises the exponent with which an overloaded cell scales down the other cells.
        receiver_gain, receiver_momentum: for the step of a receiver towards the MMSE receiver.
        forecast_shift, forecast_momentum: for the logarithm of the powers that the next receivers assume.
    """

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


class Neighbourhood(NamedTuple):
    """The weights of the four averages over links that the controller takes, as rows [S, links].

    Attributes:
        neighbours: the links, grouped by cell.
        level_weights: those of `SinrTargets`, which sum to 1.
        powers, interference: p and I, the interference and noise at each receiver.
        dual_powers, dual_interference: λ and J, the same in the dual uplink.
    """

    neighbours: Partition
    level_weights: Tensor
    powers: Tensor
    interference: Tensor
    dual_powers: Tensor
    dual_interference: Tensor


class Controller(nn.Module):
    """A recurrent graph network, with one set of weights for all links and layers.

    In layer t, for each link with features x and memory m from the controller's previous run, it computes

        h = silu(sense · x / √(|x| + 0.2) + recall · m + sense_bias[t])
        h = h + silu(mix([h, c]))
        m = h / √(1 + mean(h²))
        corrections = act · m / 2 + act_bias[t]

    Deeper layers reuse the last biases.
    So `sense`, `recall` and `act` are the input, recurrent and output weights. Checkpoints fix those names.
    The context c averages a quarter of h in each of four ways: over the link's cell, over all links with the
    level weights, over its interferers j with the weights p_j G_jl / I_l, and over the links j that it
    disturbs with λ_j G_lj / J_l. Averages make the result independent of the order and number of users.
    `_kernels/duality/controller_kernel.py` computes the same.
    """

    def __init__(self, features: int, width: int) -> None:
        super().__init__()
        self.width = width
        self.sense = nn.Linear(features, width, bias=False)
        self.recall = nn.Linear(width, width, bias=False)
        self.mix = nn.Linear(2 * width, width)
        self.act = nn.Parameter(torch.zeros(OUTPUTS, width))
        self.sense_bias = nn.Parameter(torch.zeros(LAYER_BIASES, width))
        self.act_bias = nn.Parameter(torch.zeros(LAYER_BIASES, OUTPUTS))

    @property
    def weights(self) -> tuple[Tensor, ...]:
        """The parameters in the kernel's order: sense, recall, sense_bias, mix, mix_bias, act, act_bias."""
        inputs = self.sense.weight, self.recall.weight, self.sense_bias
        return *inputs, self.mix.weight, self.mix.bias, self.act, self.act_bias

    def forward(
        self,
        layer: int,
        memory: Tensor | None,
        rows: list[Tensor],
        gains: LinkGains,
        neighbourhood: Neighbourhood,
    ) -> tuple[Corrections, Tensor]:
        """The corrections and the next memory, from the `rows` of features and the `memory` [width, S·links].

        `layer` counts from 0, and the first layer has no memory. Links are on the last axis, so that every
        product runs along contiguous memory.
        """
        layer, shape = min(layer, LAYER_BIASES - 1), neighbourhood.level_weights.shape
        features = torch.stack(torch.broadcast_tensors(*rows))
        # A signed square root keeps small errors visible beside large ones.
        features = features * (features.abs() + 0.2).rsqrt()
        state = torch.addmm(self.sense_bias[layer, :, None], self.sense.weight, features.flatten(1))
        if memory is not None:
            state = state.addmm_(self.recall.weight, memory)
        state = silu(state)
        cell, level, down, up = state.unflatten(1, shape).chunk(4)
        averages = [
            _cell_means(cell, neighbourhood.neighbours),
            (level * neighbourhood.level_weights).sum(2, keepdim=True).expand_as(level),
            _through_gains(down * neighbourhood.powers, gains.cross) / neighbourhood.interference,
            _through_gains(up * neighbourhood.dual_powers, gains.cross.mT) / neighbourhood.dual_interference,
        ]
        context = torch.cat(averages).flatten(1)
        own, shared = self.mix.weight.chunk(2, 1)
        state = state + silu(torch.addmm(self.mix.bias[:, None], own, state).addmm_(shared, context))
        memory = state * ((state * state).mean(0) + 1).rsqrt()
        outputs = torch.addmm(self.act_bias[layer, :, None], self.act, memory, alpha=0.5)
        return Corrections(*outputs.unflatten(1, shape)), memory


def _cell_means(values: Tensor, cells: Partition) -> Tensor:
    """Replace each entry of [width/4, S, links] by the mean over its link's cell."""
    index = cells.index.expand_as(values)
    sums = values.new_zeros(*values.shape[:2], cells.parts).scatter_add(2, index, values)
    return sums.gather(2, index) / cells.spread(cells.total(values.new_ones(1, 1)))


def _through_gains(values: Tensor, gains: Tensor) -> Tensor:
    """Σ_j values_j gains_jl within each band, [width/4, S, links], for gains [S, F, from j, to l]."""
    by_band = values.unflatten(2, (gains.shape[1], -1)).permute(1, 2, 0, 3)
    return (by_band @ gains).permute(2, 0, 1, 3).flatten(2)
