"""Greedy user selection and water-filling for zero forcing (Dimić and Sidiropoulos, 2005).

A link with the *cost* c needs the power c for an SINR of 1. Under zero forcing, c_l = [(G Gᴴ)⁻¹]_ll for the
rows G of the links that are served together, each divided by its noise amplitude.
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
    shared = weights.gather(-1, order).cumsum(-1)
    levels = (budget + costs.gather(-1, order).cumsum(-1)) / torch.where(shared > 0, shared, 1)
    powers = (weights * levels.min(-1, keepdim=True).values - costs).clamp(min=0)
    # At a very low SNR the subtraction leaves few digits.
    total = powers.sum(-1, keepdim=True)
    return budget * powers / torch.where(total > 0, total, 1)


@torch.no_grad()
def select(rows: Tensor, weights: Tensor, budget: float) -> Tensor:
    """Which of the links [..., L] to serve, from their rows [..., L, M] and weights [..., L].

    Each round adds the link with which the weighted sum rate is highest, until every link would lower it.
    """
    chosen = torch.zeros_like(weights, dtype=torch.bool)
    least = 1e-12 * abs2(rows).sum(-1)
    # Each row is Σ_i mix_i (the i-th chosen row) + its residual, which is orthogonal to the chosen rows.
    residuals, mix = rows, rows[..., :0]
    costs = served = weights[..., None, :0]
    reached = torch.zeros_like(weights[..., :1])
    for _ in range(min(rows.shape[-2:])):
        free = abs2(residuals).sum(-1)
        eligible = (free > least) & (weights > 0) & ~chosen
        own = 1 / torch.where(eligible, free, 1)[..., None]
        costs = torch.cat([costs + abs2(mix) * own, own], -1)
        served = torch.cat([served.expand(mix.shape), weights[..., None]], -1)
        values = (served * (water_fill(costs, served, budget) / costs).log1p()).sum(-1)
        best, pick = values.masked_fill(~eligible, -1).max(-1, keepdim=True)
        # A link that costs the others nothing stays, since its band may later get more than this budget.
        added = best >= reached * (1 - 1e-12)
        if not added.any():
            break
        chosen = chosen.scatter(-1, pick, added | chosen.gather(-1, pick))
        reached = torch.where(added, best, torch.inf)

        costs, served, pivot, its_mix = (
            values.take_along_dim(pick[..., None], -2) for values in (costs, served, residuals, mix)
        )
        along = residuals @ pivot.mH * costs[..., -1:]
        residuals, mix = residuals - along * pivot, torch.cat([mix - along * its_mix, along], -1)
    return chosen


@torch.no_grad()
def switch_on(signal: Tensor, cross: Tensor, weights: Tensor, seeds: int) -> Tensor:
    """Which links [..., K] to run at full power, for a high Σ_k w_k log(1 + signal_k / (1 + Σ_j cross_kj)).

    From each of the `seeds` best single links, the best further link goes on while that sum rises.
    """
    users, worth = signal.shape[-1], weights * (signal / (1 + cross.diagonal(dim1=-2, dim2=-1))).log1p()
    reached, first = worth.topk(seeds)
    on, each = torch.nn.functional.one_hot(first, users).bool(), torch.eye(users, dtype=torch.bool)
    # Only the links that are on have a rate, and they are few, so they are kept as a list.
    signal, weights, members = signal[..., None, :], weights[..., None, :], first[..., None]
    for _ in range(users - 1):
        floor = 1 + on.to(cross) @ cross.mT
        joined = weights * (signal / (floor + cross[..., each][..., None, :])).log1p()
        held, heard, worth = (
            part.take_along_dim(members, -1)[..., None] for part in (signal, floor, weights)
        )
        heard = heard + cross[..., None, :, :].take_along_dim(members[..., None], -2)
        best, pick = (joined + (worth * (held / heard).log1p()).sum(-2)).masked_fill(on, -1).max(-1)
        going = (best > reached) & (on.sum(-1) == members.shape[-1])
        if not going.any():
            break
        on, reached = on | each.to(on.device)[pick] & going[..., None], best.where(going, reached)
        members = torch.cat([members, pick[..., None]], -1)
    return on.take_along_dim(reached.argmax(-1)[..., None, None], -2)[..., 0, :]
