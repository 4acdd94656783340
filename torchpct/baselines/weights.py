"""The user weights of the baselines that maximise a weighted sum rate."""

import torch
from torch import Tensor

from torchpct.network import rates
from torchpct.network.system import System
from torchpct.utilities import Utility

_SIMPLEX_SIZE = 2.0**14  # bit/s/Hz, beyond any sum rate


@torch.no_grad()
def linear_weights(system: System, utility: Utility) -> Tensor:
    """[S, K]: w for each sample whose utility is Σ w_k r_k plus a constant, and otherwise 1.

    A concave function is linear on a simplex if and only if its value at the centre is the mean of those at
    the corners. So this reads the weights however the utility was written.
    """
    ones = torch.ones_like(system.serving, dtype=torch.float64)
    users = ones.shape[1]
    if utility._plain_count(users) is not None:
        return ones
    origin = rates.utility_of_rates(system, utility, 0 * ones)

    def rise(point: Tensor | float) -> Tensor:
        return (
            rates.utility_of_rates(system, utility, _SIMPLEX_SIZE * point * ones) - origin
        ) / _SIMPLEX_SIZE

    slopes = torch.stack(
        [rise(corner) for corner in torch.eye(users, dtype=ones.dtype, device=ones.device)], 1
    )
    total = slopes.sum(1)
    linear = ((users + 1) * rise(1 / (users + 1)) - total).abs() < 1e-9 * total
    return torch.where(linear[:, None], slopes, ones)
