"""Take away the power that goes to rates above the cap.

A V-update is indifferent to such power wherever it harms no rate that counts. For fixed receivers, the
share s_j of its power that beam j keeps solves s = min(1, Γ(2^cap − 1)(noise + Cs) / signal), which is
linear once it is known which beams are cut. Alternating that with new receivers is Newton's method, so it
takes a few steps however strongly the links interfere. No beam grows, so no rate under the cap falls.

Γ is the SNR gap, and C holds the power with which each beam disturbs each link.
`network/system.py` defines the sizes in the shapes.
"""

import math

import torch
from torch import Tensor

from torchpct.network import rates
from torchpct.network.algebra import abs2
from torchpct.network.error_model import leaked_by_beam
from torchpct.network.system import System
from torchpct.solvers.feasibility import meets_constraints

_MOST_STEPS, _TOLERANCE = 30, 1e-9


def trim_to_cap(system: System, beams: Tensor) -> Tensor:
    """The beams, each scaled down until its weakest link is no higher than the cap.

    A sample keeps its beams if the scaled ones would break the user's `Constraints`.
    """
    if system.rate.cap is None:
        return beams
    with torch.no_grad():
        shares = torch.ones_like(beams[..., 0].real).flatten(2)
        for _ in range(_MOST_STEPS):
            before, shares = shares, _newton_step(system, beams, shares)
            if ((shares - before).abs() <= _TOLERANCE * before).all():
                break
    if (shares == 1).all():
        return beams
    # At its fixed point, one Newton step has the derivative of the answer.
    trimmed = _scaled(beams, _newton_step(system, beams, shares))
    if system.power.cones is None:
        return trimmed
    # Less power can break a user's constraint, such as a lower bound. Such a sample keeps its beams.
    return trimmed.where(meets_constraints(system, trimmed)[:, None, None, None, None], beams)


def _scaled(beams: Tensor, shares: Tensor) -> Tensor:
    """The beams with their powers multiplied by `shares` [S, F, J]."""
    return beams * shares.sqrt().view(*beams.shape[:4], 1)


def _newton_step(system: System, beams: Tensor, shares: Tensor) -> Tensor:
    """The shares [S, F, J] that solve the equation above, for the receivers of the beams at these shares.

    A share that falls outside (0, 1) is reset to 1.
    """
    assert system.rate.cap is not None
    with torch.no_grad():
        filters = rates.receivers(system, _scaled(beams, shares)).filters
    directions, noise, leak = system.channel.effective(filters)
    flat, serving, own = beams.flatten(2, 3), system.channel.beam_serving, system.channel.own_beam
    received = abs2(system.channel.amplitudes(directions, beams)).mT  # [S, F, L, J]
    links = torch.arange(len(own), device=own.device)
    signal, cross = received[:, :, links, own], received * system.channel.interferes
    if leak is not None:
        cross = cross + leaked_by_beam(leak, flat, serving)
    # Slightly above the cap, so that rounding cannot leave a rate below it.
    target = (1 + _TOLERANCE) * system.rate.gap * math.expm1(min(system.rate.cap, 200) * math.log(2))
    scale = target / signal.where(signal > 0, 1)

    # Each beam follows the one of its links that needs the most.
    needs = (scale * (noise + (cross @ shares[..., None])[..., 0])).detach().where(signal > 0, torch.inf)
    decodes = torch.nn.functional.one_hot(own).bool()
    need, link = needs[..., None].where(decodes, -1).max(2)
    cut = need < 1
    rows = (scale[..., None] * cross).take_along_dim(link[..., None], 2).where(cut[..., None], 0)
    matrix = torch.eye(flat.shape[2], dtype=rows.dtype, device=rows.device) - rows
    found = torch.linalg.solve_ex(matrix, (scale * noise).gather(2, link).where(cut, 1)).result
    return found.where(cut & (found > 0) & (found < 1), 1)
