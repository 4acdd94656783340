"""Greedy user selection and water-filling for zero forcing (Dimić and Sidiropoulos, 2005).

A link with the *cost* c needs the power c for an SINR of 1. Under zero forcing, c_l = [(G Gᴴ)⁻¹]_ll for the
rows G of the links that are served together, each divided by its noise amplitude.

L counts the candidate links here.
`network/system.py` defines the sizes in the shapes.
"""

import torch
from torch import Tensor

from torchpct.network.algebra import abs2


def water_fill(costs: Tensor, weights: Tensor, budget: float) -> Tensor:
    """The powers p = (w ν − c)⁺ along the last axis that maximise Σ w log(1 + p/c) with Σ p = budget.

    A link of weight 0 gets none, whatever its cost.
    """
    used = weights > 0
    costs = torch.where(used, costs, 0)
    order = torch.where(used, costs / weights, torch.inf).argsort(-1)
    total_weights, total_costs = _prefix_sums(
        torch.stack([weights.gather(-1, order), costs.gather(-1, order)])
    )
    # The water level ν is the least of those that the first 1, 2, … links in this order would have alone.
    levels = (budget + total_costs) / torch.where(total_weights > 0, total_weights, 1)
    powers = (weights * levels.amin(-1, keepdim=True) - costs).clamp(min=0)
    # At a very low SNR the subtraction leaves few digits.
    total = powers.sum(-1, keepdim=True)
    return budget * powers / torch.where(total > 0, total, 1)


def _prefix_sums(values: Tensor) -> Tensor:
    """`values.cumsum(-1)` by recursive doubling, since CUDA has no deterministic floating-point cumsum."""
    for level in range((values.shape[-1] - 1).bit_length()):
        values = values + torch.nn.functional.pad(values[..., : -(2**level)], (2**level, 0))
    return values


@torch.no_grad()
def select(rows: Tensor, weights: Tensor, budget: float) -> Tensor:
    """Which of the links [..., L] to serve, from their rows [..., L, M] and weights [..., L].

    Each round adds the link with which the weighted sum rate is highest, until every link would lower it.
    """
    chosen = torch.zeros_like(weights, dtype=torch.bool)
    negligible = 1e-12 * abs2(rows).sum(-1)
    # Gram–Schmidt: each row is Σ_i mix_i (the i-th chosen row) + a residual that is orthogonal to those rows.
    residuals, mix = rows, rows[..., :0]
    # For each candidate, these list the costs and the weights of the chosen links, followed by its own.
    costs = set_weights = weights[..., None, :0]
    sum_rate = torch.zeros_like(weights[..., :1])
    for _ in range(min(rows.shape[-2:])):
        gains = abs2(residuals).sum(-1)
        eligible = (gains > negligible) & (weights > 0) & ~chosen
        own_cost = 1 / torch.where(eligible, gains, 1)[..., None]
        costs = torch.cat([costs + abs2(mix) * own_cost, own_cost], -1)
        set_weights = torch.cat([set_weights.expand(mix.shape), weights[..., None]], -1)
        sum_rates = (set_weights * (water_fill(costs, set_weights, budget) / costs).log1p()).sum(-1)
        best, pick = sum_rates.masked_fill(~eligible, -1).max(-1, keepdim=True)
        # A link that costs the others nothing stays, since its band may later get more than this budget.
        added = best >= sum_rate * (1 - 1e-12)
        if not added.any():
            break
        chosen = chosen.scatter(-1, pick, added | chosen.gather(-1, pick))
        sum_rate = torch.where(added, best, torch.inf)

        costs, set_weights, pivot, pivot_mix = (
            values.take_along_dim(pick[..., None], -2) for values in (costs, set_weights, residuals, mix)
        )
        along = residuals @ pivot.mH * costs[..., -1:]
        residuals, mix = residuals - along * pivot, torch.cat([mix - along * pivot_mix, along], -1)
    return chosen


@torch.no_grad()
def switch_on(signal: Tensor, cross: Tensor, weights: Tensor, restarts: int) -> Tensor:
    """Which links [..., K] to run at full power, for a high Σ_k w_k log(1 + signal_k / (1 + Σ_j cross_kj)).

    The search starts from each of the `restarts` best single links, and switches on the best further link
    while that sum rises. `signal` and `weights` are [..., K], and `cross` is [..., K, K].
    """
    users, self_interference = signal.shape[-1], cross.diagonal(dim1=-2, dim2=-1)
    sum_rate, first = (weights * (signal / (1 + self_interference)).log1p()).topk(restarts)
    identity = torch.eye(users, dtype=torch.bool, device=signal.device)
    # Only the links that are on have a rate, and they are few, so `members` lists them.
    on, signal, weights, members = (
        identity[first],
        signal[..., None, :],
        weights[..., None, :],
        first[..., None],
    )
    for _ in range(users - 1):
        interference = 1 + on.to(cross) @ cross.mT
        own_rates = weights * (signal / (interference + self_interference[..., None, :])).log1p()
        member_signal, member_interference, member_weights = (
            part.take_along_dim(members, -1)[..., None] for part in (signal, interference, weights)
        )
        added = cross[..., None, :, :].take_along_dim(members[..., None], -2)
        member_rates = (member_weights * (member_signal / (member_interference + added)).log1p()).sum(-2)
        best, pick = (own_rates + member_rates).masked_fill(on, -1).max(-1)
        rising = (best > sum_rate) & (on.sum(-1) == members.shape[-1])
        if not rising.any():
            break
        on, sum_rate = on | identity[pick] & rising[..., None], best.where(rising, sum_rate)
        members = torch.cat([members, pick[..., None]], -1)
    return on.take_along_dim(sum_rate.argmax(-1)[..., None, None], -2)[..., 0, :]
