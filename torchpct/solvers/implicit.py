"""The derivative of a converged answer, from the one MQFT iteration that leaves it in place.

An iteration maps receivers χ to beams V(χ, θ), and those to receivers χ′(χ, θ), for the problem's data θ.
At a local optimum χ′ = χ, so a loss with the gradient g in the beams has the gradient gᵀ∂V/∂θ + yᵀ∂χ′/∂θ,
where

    (I − ∂χ′/∂χ)ᵀ y = (∂V/∂χ)ᵀ g.

GMRES solves that with one backward pass through the V-update for each step. The matrix is singular, since a
beam's phase and the mix of a user's streams are free, but a loss that ignores them has a solution.

`network/system.py` defines the sizes in the shapes, such as S.
"""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpct._support import derivatives
from torchpct.errors import GradientWarning
from torchpct.network import rates
from torchpct.network.algebra import abs2
from torchpct.network.system import System
from torchpct.solvers.krylov import gmres
from torchpct.solvers.rate_caps import trim_to_cap
from torchpct.updates import surrogates
from torchpct.updates.backends import maximise
from torchpct.updates.interface import Settings
from torchpct.utilities import Utility

# A gradient's error is about the root of the utility's, so the usual tolerances are too loose for it.
GRADIENT_TOLERANCE = 1e-11
_GMRES_TOLERANCE, _GMRES_ACCEPTED, _GMRES_STEPS = 1e-8, 1e-3, 400  # relative residuals, and a limit
_SILENT = 1e-8  # a link's share of the sum rate
_SLIGHT = 1e-3  # a relative change that matters to a gradient


class Attached(NamedTuple):
    """The beams that were given, now with their derivative, and [S] whether every rate has one."""

    beams: Tensor
    differentiable: Tensor


def attach_implicit_gradient(
    system: System, utility: Utility, beams: Tensor, settings: Settings, converged: Tensor
) -> Attached:
    """Give beams that were found without gradients the derivative of their local optimum.

    `converged` [S] marks the samples that a solver has reported as converged. Any other counts too if an
    iteration leaves it in place. The rest get a warning, and the gradient that they would have if they were
    at a local optimum.
    """
    subject = "An implicit gradient"
    found, settled = derivatives.first_order(
        subject, _attach, system, utility, beams.detach(), settings, converged
    )
    if derivatives.tracked(system):
        _warn(
            ~settled,
            "did not converge, so the implicit gradient is only an estimate there. Allow more iterations, "
            "or leave out of the loss the samples that are not Solution.differentiable.",
        )
    return found


def _attach(
    system: System, utility: Utility, beams: Tensor, settings: Settings, converged: Tensor
) -> tuple[Attached, Tensor]:
    """Build the graph of one MQFT iteration from the beams. Also returns [S], whether each has converged."""
    with torch.no_grad():
        receivers = rates.receivers(system, beams)
        link_rates = receivers.sinr.log1p()
        achieved = system.rate.message_rates(link_rates)
        undetermined = _undetermined_rates(system, utility, achieved)
        # Each receiver is measured against its own size. A silent link stays silent, so it is left out.
        active = (link_rates > _SILENT * link_rates.sum((1, 2), keepdim=True))[..., None]
        size = abs2(receivers.filters).sum(-1, keepdim=True).sqrt().where(active, 1)
    change = torch.zeros_like(receivers.filters).requires_grad_(derivatives.tracked(system))
    moved = receivers._replace(filters=receivers.filters + active * size * change)
    update = maximise(system, utility, surrogates.mqft(system, beams, moved), settings)
    update = update._replace(beams=trim_to_cap(system, update.beams))
    after = rates.receivers(system, update.beams)

    # An iteration covers about 1 / SINR of the way to the optimum, at worst.
    drift = ((system.rate.message_rates(after.sinr.log1p()) - achieved).abs() * ~undetermined).amax(1)
    stationary = drift * (10 + receivers.sinr.amax((1, 2))) <= _SLIGHT * achieved.mean(1)
    settled = update.solved & (converged | stationary)
    optimum = _Optimum(
        beams, change, undetermined, system.power.cones is None, _held_by_cap(system, utility, achieved)
    )
    attached = _FixedPoint.apply(optimum, update.beams, active * after.filters / size)
    return Attached(attached, settled & ~undetermined.any(1)), settled


def _undetermined_rates(system: System, utility: Utility, achieved: Tensor) -> Tensor:
    """[S, G], the rates that could fall at no cost. The optimum is then not unique in them.

    No rate is marked where power has a price. Nor is a rate below 1e-6 of the largest, or one within 0.1% of
    its floor.
    """
    if system.power.prices is not None:  # every rate costs power
        return torch.zeros_like(achieved, dtype=torch.bool)
    value, lowered = rates.utility_of_rates(system, utility, achieved), achieved * (1 - _SLIGHT)
    each = torch.eye(achieved.shape[1], dtype=torch.bool, device=achieved.device)
    free = torch.stack(
        [rates.utility_of_rates(system, utility, lowered.where(one, achieved)) >= value for one in each], 1
    )
    free &= achieved > 1e-6 * achieved.amax(1, keepdim=True)
    return free if system.rate.floors is None else free & (lowered >= system.rate.floors)


def _held_by_cap(system: System, utility: Utility, achieved: Tensor) -> Tensor:
    """[S], where the rate cap alone limits the utility, so that beams in many directions would do.

    It is False with one transmit antenna, and where power has a price.
    """
    _, bands, _, streams, antennas = system.beam_shape
    if system.rate.cap is None or system.power.prices is not None or antennas == 1:
        return torch.zeros_like(achieved[:, 0], dtype=torch.bool)
    most = torch.full_like(achieved, (1 - 1e-9) * system.rate.cap * bands * streams)
    return rates.utility_of_rates(system, utility, achieved) >= rates.utility_of_rates(system, utility, most)


@dataclass(frozen=True)
class _Optimum:
    """The answer, the leaf that perturbs its receivers, and the ways in which the answer is not unique."""

    beams: Tensor
    change: Tensor
    undetermined: Tensor
    free_phases: bool
    held_by_cap: Tensor

    def check(self, gradient: Tensor) -> None:
        """Warn if a loss with this gradient in the beams depends on a part of the answer that is free."""
        moments = gradient.conj() @ self.beams.mT  # [S, F, G, D, D]
        scale = (abs2(gradient).sum((3, 4)) * abs2(self.beams).sum((3, 4))).sqrt().sum((1, 2))
        growth = moments.diagonal(dim1=3, dim2=4).real.sum((1, 3)).abs()
        _warn(
            (growth * self.undetermined).sum(1) > _SLIGHT * growth.sum(1) + 1e-9 * scale,
            "has many best answers, and the loss depends on a rate that differs among them, so it has no "
            "derivative there. Add a little of the sum rate to the utility, which settles every rate.",
        )
        _warn(
            self.held_by_cap & (scale > 0),
            "reaches max_rate with many different beamformers, and the loss depends on which, so it has no "
            'derivative there. Settle them with then="least_power".',
        )
        _warn(
            ((moments - moments.mH).abs().sum((1, 2, 3, 4)) > _SLIGHT * scale) & self.free_phases,
            "gives the loss a dependence on the phases of the beamformers, which the problem leaves free, "
            "so it has no derivative there. Build the loss from rates, powers or covariances.",
        )


class _FixedPoint(torch.autograd.Function):
    """The identity on the answer, whose backward pass solves the equation above by GMRES."""

    @staticmethod
    def forward(ctx: Any, optimum: _Optimum, beams: Tensor, receivers: Tensor) -> Tensor:
        ctx.optimum = optimum
        ctx.save_for_backward(beams, receivers)
        return optimum.beams.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor, Tensor]:
        (beams, receivers), change = ctx.saved_tensors, ctx.optimum.change
        ctx.optimum.check(gradient)

        def shaped(rows: Tensor) -> Tensor:
            return torch.view_as_complex(rows.reshape(*change.shape, 2))

        def vjp(output: Tensor, upstream: Tensor) -> Tensor:
            (found,) = torch.autograd.grad(output, change, upstream, retain_graph=True)
            return torch.view_as_real(found.resolve_conj()).flatten(1)

        right = vjp(beams, gradient)
        adjoint, residual = gmres(
            lambda rows: rows - vjp(receivers, shaped(rows)), right, _GMRES_TOLERANCE, _GMRES_STEPS
        )
        _warn(
            residual > _GMRES_ACCEPTED,
            "is at a local optimum too flat for an implicit gradient, so the one given is only an estimate. "
            "Differentiate a fixed number of iterations instead, with tolerance=0.",
        )
        return None, gradient, shaped(adjoint)


def _warn(samples: Tensor, text: str) -> None:
    """Warn once for all the marked `samples` [S]."""
    if rows := samples.nonzero()[:, 0].tolist():
        others = f" (like {len(rows) - 1} more of the {len(samples)})" if len(rows) > 1 else ""
        warnings.warn(f"Sample {rows[0]}{others} {text}", GradientWarning, stacklevel=2)
