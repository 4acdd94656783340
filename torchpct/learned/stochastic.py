"""A few learned steps of stochastic gradient ascent, which take beams from the bound to "mean" or "outage".

They unroll the iteration of `solvers/stochastic.py`, on the same objective and the same draws of the error.
A graph network chooses each beam's step, and corrects the noisy gradient along directions that need no draws.

`network/system.py` defines the sizes in the shapes.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpct._support import checks
from torchpct.errors import InputError
from torchpct.learned.model import Layered, Problem, Trace, is_layered, single_step, trace
from torchpct.learned.steps.controller import StepController
from torchpct.network import rates
from torchpct.network.algebra import Packing, abs2, unit_vectors
from torchpct.network.error_model import leaked_by_beam
from torchpct.network.features import EVERY_PROBLEM, Feature
from torchpct.network.robust import StochasticProblem
from torchpct.network.sampling import RateSampler
from torchpct.network.system import System
from torchpct.solvers import models, stochastic
from torchpct.solvers.initialisers import matched_filter
from torchpct.utilities import Utility

# The directions along which a beam's unit vector moves, and then the two parts of its power's step.
DIRECTIONS = ("gradient", "momentum", "own_channel", "cell_power", "cell_beams")
OUTPUTS = (*DIRECTIONS, "power_gain", "power_shift")
_FEATURES = 24
# The steps know nothing of these, so the solver's own iteration refines such a problem.
_LEFT_TO_THE_SOLVER = frozenset({Feature.FLOORS, Feature.MULTICAST, Feature.LEAST_POWER})
_TINY = 1e-20


class UnrolledStochastic(Layered):
    """A `start` that designs for the bound, and the learned steps that follow it under "mean" or "outage".

    Under any other design, and when it is called as a module, it is its start. Untrained, the steps are
    normalised gradient ascent.

    Args:
        layers: the number of steps. They share their weights.
        start: any model. None is the matched filter.
        width: of the controller, a multiple of 4.
    """

    algorithm = "stochastic"

    def __init__(self, layers: int = 3, start: models.Model | None = None, *, width: int = 32) -> None:
        super().__init__()
        self.layers, self.width = checks.whole("layers", layers, 1), checks.whole("step_width", width, 4)
        if width % 4:
            raise InputError(f"The width of the steps' controller must be a multiple of 4, not {width}.")
        self.start = start if start is None else models.check_model(start, "start")
        self.controller = StepController(width, _FEATURES, {"step": OUTPUTS})

    @property
    def handles(self) -> frozenset[Feature]:
        return self.start.handles if is_layered(self.start) else EVERY_PROBLEM

    def check(self, system: System) -> None:
        if is_layered(self.start):
            self.start.check(system)

    def outside_training(self, system: System, utility: Utility) -> list[str]:
        # The steps see a utility only through its gradient, so they carry over to any.
        return self.coverage.outside_training(system, None)

    def extra_repr(self) -> str:
        return f"layers={self.layers}, width={self.width}"

    def trace(self, problem: Problem, iterations: int | None = None) -> Trace:
        """The trace of the start, for which `iterations` counts."""
        if self.start is None:
            return single_step(problem.system, matched_filter(problem.system))
        return trace(self.start, problem, iterations)

    @contextmanager
    def recording(self, chosen: dict[str, Tensor]) -> Iterator[None]:
        """A block that puts the controller's outputs into `chosen`, under "layer_1/gradient" and so on."""

        def record(_: Any, arguments: tuple[Any, ...], result: tuple[dict[str, Tensor], Tensor]) -> None:
            chosen.update(
                {f"layer_{arguments[1] + 1}/{name}": each.detach() for name, each in result[0].items()}
            )

        with self.controller.register_forward_hook(record):
            yield

    def refine(self, problem: StochasticProblem, start: Tensor) -> Tensor:
        """The beams [S, F, G, D, M] after the steps from `start`, within the budgets.

        With u = v / ‖v‖, a step is u ← u + c Σ_i a_i d_i, scaled back to unit length, and
        log p ← log p + c (a_gain ρ + a_shift). The controller gives the a, `_directions` the d, and ρ is
        `_Gradient.power`. The factor c is in proportion to the rates' spread over the error, so the steps
        vanish with it. The draws' gradient and the features count as constants in any derivative.

        With floors, multicast or `least_power`, the solver's ascent runs instead, and has no derivative.
        """
        system = problem.system
        if system.features & _LEFT_TO_THE_SOLVER:
            return stochastic.ascend(problem, start.detach())
        dtype, sampler = self.controller.mix.weight.dtype.to_complex(), problem.sampler()
        with torch.no_grad():
            links = _Links.at(problem, start, dtype)
        beams, memory = start.to(dtype).flatten(2, 3), None
        move, power_step, weights = torch.zeros_like(beams), torch.zeros_like(links.slope), None
        for layer in range(self.layers):
            found = _Gradient.at(problem, sampler, links, beams.detach(), weights)
            if weights is None:
                graph = links.graph(found.benefit)
            weights, directions = found.weights, _directions(links, beams.detach(), found, move.detach())
            agreement = _inner(unit_vectors(directions[..., 0, :]), unit_vectors(move.detach())).real[..., 0]
            history = (
                3 * agreement,
                4 * power_step.detach(),
                agreement.new_tensor(2 * layer / self.layers - 1),
            )
            features = torch.stack(torch.broadcast_tensors(*links.features, *found.features, *history), 3)
            outputs, memory = self.controller("step", layer, features.nan_to_num(0, 0, 0), graph, memory)

            sizes = [outputs[name] + 0.2 * (name == "gradient") for name in DIRECTIONS]
            move = (directions * (found.spread[..., None] * torch.stack(sizes, 3))[..., None]).sum(3)
            power_step = (0.2 + outputs["power_gain"] / 2) * found.power + outputs["power_shift"] / 2
            power_step = (found.spread * power_step).clamp(-2, 2)
            length = (_inner(beams, beams).real + _TINY).sqrt()
            turned = beams + length * move
            gain = (power_step[..., None] / 2).exp() * length * (_inner(turned, turned).real + _TINY).rsqrt()
            fitted = system.power.fit_antennas((gain * turned).view(start.shape))
            beams = fitted.to(dtype).flatten(2, 3)
        return system.power.fit_budgets(fitted.to(start.dtype))


class _Links(NamedTuple):
    """What the steps keep of the start's links, each seen through its MMSE receiver under the bound.

    Attributes:
        packing: of the beams by transmitter.
        own: [S, F, J, M], the unit vector along each link's own channel.
        allowed: booleans [S, 1, J, M], the antennas of each beam's cluster, or None for all.
        same: [S, 1, J, J], 1 where two beams have the same transmitter.
        shares: [S, F, J, J], the share of the interference and noise at link l that beam j causes.
        slope: [S, F, J], ∂r / ∂ log SINR in bit/s/Hz.
        features: the controller's features that stay the same at every step.
    """

    packing: Packing
    own: Tensor
    allowed: Tensor | None
    same: Tensor
    shares: Tensor
    slope: Tensor
    features: list[Tensor]

    @classmethod
    def at(cls, problem: StochasticProblem, beams: Tensor, dtype: torch.dtype) -> "_Links":
        system, channel, real = problem.system, problem.system.channel, dtype.to_real()
        serving, (filters, sinr) = channel.beam_serving, rates.receivers(system, beams)
        effective = channel.effective(unit_vectors(filters))
        assert effective.leak is not None
        received = abs2(channel.amplitudes(effective.directions, beams)).mT
        leaked = leaked_by_beam(effective.leak, beams.flatten(2, 3), serving)
        disturbing = received * channel.interferes + leaked
        interference = 1 + disturbing.sum(3)
        shares, same = (
            disturbing / interference[..., None],
            serving[:, None, :, None] == serving[:, None, None],
        )
        own_error = leaked.diagonal(dim1=2, dim2=3) / (received.diagonal(dim1=2, dim2=3) + _TINY)
        outage = problem.design.outage
        features = [
            *((sinr + 1e-6).log() / 2, interference.log() / 2, (own_error + 1e-3).log() / 2),
            *(2 * leaked.sum(3) / interference, 2 * (shares * same).sum(3)),
            (same.sum(3) / beams.shape[4]).log(),
            *sinr.new_tensor([2 * (outage > 0), math.log(10 * outage or 1), 1 / filters.shape[3]]),
        ]
        own = effective.directions.take_along_dim(serving[:, None, :, None, None], 3)[:, :, :, 0]
        allowed = system.power.clusters
        if allowed is not None:
            allowed = allowed.repeat_interleave(system.streams, 1)[:, None]
        return cls(
            Packing(serving, beams.shape[1], system.transmitters),
            unit_vectors(own if allowed is None else own * allowed).to(dtype),
            allowed,
            same.to(real),
            shares.to(real),
            (sinr / (1 + sinr) / math.log(2)).to(real),
            [each.to(real) for each in features],
        )

    def by_transmitter(self, values: Tensor) -> Tensor:
        """The sum of `values` [S, F, J] over all beams and bands of each beam's transmitter, [S, 1, J]."""
        return (self.same @ values.sum(1, keepdim=True)[..., None])[..., 0]

    def graph(self, benefit: Tensor) -> Tensor:
        """The weights [S, F, 4, J, J] of the controller's means, for `_Gradient.benefit`.

        They are over a beam's transmitter, over the links that matter to the utility, over the beams that
        disturb it, and over the links that it disturbs.
        """
        caused = self.shares.mT * benefit[:, :, None]
        means = [
            each / (each.sum(3, keepdim=True) + _TINY) for each in (self.same, benefit[:, :, None], caused)
        ]
        return torch.stack(torch.broadcast_tensors(*means[:2], self.shares, means[2]), 2)


class _Gradient(NamedTuple):
    """What one set of draws tells of the objective U at some beams. U is in units of Σ_k r_k ∂U/∂r_k.

    Attributes:
        weights: [S, G], ∂U/∂r_k, averaged over the steps so far.
        benefit: [S, F, J], ∂U/∂ log SINR by those weights, each raised by 0.3 of their mean.
        direction: [S, F, J, M], ‖v‖ ∂U/∂v̄ over the benefit.
        power: [S, F, J], ∂U/∂ log p less the price of a spent budget, over the benefit, clamped to ±2.
        spread: [S, 1, 1], 3 times the rates' standard deviation over their mean, weighted, and at most 1.5.
        features: the controller's features that change with each step.
    """

    weights: Tensor
    benefit: Tensor
    direction: Tensor
    power: Tensor
    spread: Tensor
    features: list[Tensor]

    @classmethod
    def at(
        cls,
        problem: StochasticProblem,
        sampler: RateSampler,
        links: _Links,
        beams: Tensor,
        old: Tensor | None,
    ) -> "_Gradient":
        """`beams` are [S, F, J, M], and `old` are the last step's `weights`."""
        system, design = problem.system, problem.design
        with torch.enable_grad():
            leaf = beams.view(system.beam_shape).requires_grad_()
            drawn = sampler(leaf, math.ceil(8 / design.outage) + 16 if design.outage else 96)
            reported, value = design.objective(system, problem.utility, drawn, leaf, smoothing=0.5)
            gradient, by_rate = torch.autograd.grad(value.sum(), (leaf, drawn))
        drawn, reported, fresh = drawn.detach(), reported.detach(), by_rate.sum(0).clamp(min=0) + _TINY
        mean = drawn.mean(0) + 1e-12
        deviation = (drawn - mean).square().mean(0).sqrt() + 1e-4 * mean
        scale = (fresh * mean).sum(1, keepdim=True)
        fresh, gradient = fresh / scale, gradient.flatten(2, 3) / (2 * scale[..., None, None])
        weights = fresh if old is None else fresh.lerp(old, 0.6)
        level = (fresh * reported).sum(1, keepdim=True) / fresh.sum(1, keepdim=True)

        def by_beam(values: Tensor) -> Tensor:
            return values.repeat_interleave(system.streams, 1)[:, None]

        benefit = by_beam(weights + 0.3 * weights.mean(1, keepdim=True)) * (
            links.slope + 1e-3 * by_beam(mean)
        )
        powers, radial = _inner(beams, beams).real[..., 0] + _TINY, _inner(beams, gradient).real[..., 0]
        load = system.power.loads(leaf.detach()).amax(2).gather(1, system.channel.beam_serving)[:, None]
        share, cell_gain = powers / links.by_transmitter(powers), links.by_transmitter(radial)
        power = (radial - (load > 0.98) * cell_gain.clamp(min=0) * share) / benefit
        direction = gradient * (powers.sqrt() / benefit)[..., None]
        relative = [each / each.mean(1, keepdim=True) for each in (fresh, weights)]
        by_user = [
            (reported - level) / deviation,
            2 * (reported / level + 1e-3).log(),
            (deviation / mean).log() + 1,
        ]
        features = [
            *map(by_beam, [*by_user, *((each + 0.03).log() for each in relative)]),
            relative[0].square().mean(1).log()[:, None, None],
            *(power, 3 * cell_gain / links.by_transmitter(benefit), 2 * (load + 1e-6).log().to(power.dtype)),
            (share * links.same.sum(3) * beams.shape[1] + 1e-6).log() / 2,
            (benefit[:, :, None] @ links.shares)[:, :, 0] / benefit,
            (_inner(direction, direction).real[..., 0] + 1e-8).log() / 2,
        ]
        spread = 3 * (fresh * deviation).sum(1).clamp(max=0.5)[:, None, None]
        return cls(weights, benefit, direction, power.clamp(-2, 2), spread, features)


def _directions(links: _Links, beams: Tensor, found: _Gradient, last: Tensor) -> Tensor:
    """The `DIRECTIONS` [S, F, J, 5, M] for the unit vectors u of `beams`, each orthogonal to its u.

    They are the gradient, with its length squashed to below 0.5; the `last` move; ĝĝᴴu for the link's own
    channel ĝ; and Σ_i w_i u_i u_iᴴu over the transmitter's beams i, with w_i its share of the power and with
    w_i = 1. Moving against the last two makes the beams orthogonal, which steadies the interference that
    passes through the error.
    """
    units, packing = unit_vectors(beams), links.packing
    packed, powers = packing.pack(units), packing.pack(_inner(beams, beams).real)
    overlaps, shares = packed @ packed.mH, powers.mT / (powers.sum(3, keepdim=True) + _TINY)
    cell = [packing.unpack(each @ packed) for each in (0.5 * overlaps * shares, 0.2 * overlaps)]
    stacked = torch.stack([found.direction, last, 0.3 * links.own * _inner(links.own, units), *cell], 3)
    stacked = stacked if links.allowed is None else stacked * links.allowed[:, :, :, None]
    stacked = stacked - units[:, :, :, None] * _inner(units[:, :, :, None], stacked)
    gradient = stacked[:, :, :, 0]
    gradient *= 0.5 * (_inner(gradient, gradient).real + 1).rsqrt()
    return stacked


def _inner(first: Tensor, second: Tensor) -> Tensor:
    """firstᴴ second along the last axis, which is kept with length 1."""
    return (first.conj() * second).sum(-1, keepdim=True)
