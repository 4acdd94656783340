"""User weights that are read off a utility, for the baselines that maximise a weighted sum rate.

`network/system.py` defines the sizes in the shapes.
"""

from functools import lru_cache

import torch
from torch import Tensor

from torchpct.network import rates
from torchpct.network.system import System
from torchpct.utilities import Utility
from torchpct.utilities.expression import RateBatch

_SIMPLEX_SIZE = 2.0**14  # bit/s/Hz, beyond any sum rate


@torch.no_grad()
def linear_weights(system: System, utility: Utility) -> Tensor:
    """[S, K]: w for each sample whose utility is Σ w_k r_k plus a constant, and otherwise 1.

    A concave function is linear on a simplex if and only if its value at the centre is the mean of those at
    the corners. So this reads the weights however the utility was written.
    """
    ones = torch.ones_like(system.serving, dtype=torch.float64)
    users = ones.shape[1]
    if utility._slqp_count(users) is not None:
        return ones
    slopes = _rises(system, utility, _SIMPLEX_SIZE) / _SIMPLEX_SIZE
    centre = torch.stack([ones * _SIMPLEX_SIZE / (users + 1), 0 * ones])
    at_centre, at_origin = rates.utility_of_rates(system, utility, centre)
    total = slopes.sum(1)
    linear = ((users + 1) * (at_centre - at_origin) / _SIMPLEX_SIZE - total).abs() < 1e-9 * total
    return torch.where(linear[:, None], slopes, ones)


def single_user_gains(system: System, utility: Utility) -> Tensor:
    """U(e_k) − U(0), [S, G]: what the utility gains if user k alone has 1 bit/s/Hz. It is 0 if not finite.

    Negative gains are raised to 0. With a plain SLqP or a price on power, it is 1 for the sum rate, else 0.
    """
    zeros = torch.zeros_like(system.serving, dtype=torch.float64)
    if (count := utility._slqp_count(zeros.shape[1])) is not None or system.power.prices is not None:
        return zeros + (count == zeros.shape[1])
    return zeros + _rises(system, utility, 1.0).nan_to_num(0, 0, 0).clamp(min=0)


def _rises(system: System, utility: Utility, rate: float) -> Tensor:
    """U(rate · e_k) − U(0) for each user k, as [S, G], or as [1, G] if it is the same for all samples."""
    samples, users = system.serving.shape
    by_sample = system.parameters is not None or system.rate.offset is not None
    if by_sample or utility._uses_cells or utility._holds_tensors:
        corners = rate * torch.eye(users + 1, users, dtype=torch.float64, device=system.device)
        values = rates.utility_of_rates(system, utility, corners[:, None].expand(-1, samples, -1)).T
    else:
        values = system.power.budgets.new_tensor([_at_corners(utility, users, rate)])
    return values[:, :-1] - values[:, -1:]


@lru_cache(maxsize=32)
def _at_corners(utility: Utility, users: int, rate: float) -> list[float]:
    """U(rate · e_1), …, U(rate · e_K) and U(0), for a utility that is the same for every sample."""
    corners = rate * torch.eye(users + 1, users, dtype=torch.float64, device="cpu")
    return utility._value(RateBatch(corners, None, None)).tolist()
