"""The base class of the package's own models, and one way to run either those or a user's model.

Unlike a user's model, they report the rates after each layer and declare the features that they support.
`network/system.py` explains the sizes.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, TypeGuard

import torch
from torch import Tensor, nn

from torchpct._support import clock, derivatives
from torchpct.errors import InputError
from torchpct.learned.coverage import Coverage
from torchpct.network import Network, rates, units
from torchpct.network.features import Feature
from torchpct.network.system import System
from torchpct.solvers import models
from torchpct.solvers.method import features
from torchpct.solvers.run import Options
from torchpct.updates.interface import Settings
from torchpct.utilities import Utility, parse_utility

_NO_OPTIONS = Options()


class Problem(NamedTuple):
    """The input of a model's layers.

    Attributes:
        system, utility: the normalised problem.
        settings: how to solve its V-updates.
        stated: the network and the utility as the user gave them, which a user's model is called with.
        tolerance: the relative change below which the duality layers stop early. None is their default,
            and 0 runs every layer.
        greedy_start: whether the duality layers may also run from a greedy start.
        keep_beams: whether `Trace.layer_beams` is wanted, which costs the duality layers time.
    """

    system: System
    utility: Utility
    settings: Settings = Settings()
    stated: tuple[Network, Utility] | None = None
    tolerance: float | None = None
    greedy_start: bool = True
    keep_beams: bool = False


class Trace(NamedTuple):
    """The result of one forward pass, with the rates after each layer.

    Attributes:
        beams: [S, F, G, D, M], those of each sample's best layer.
        rates: [step, S, G] in bit/s/Hz, at the start and after each layer, differentiable.
        iterations: [S], the layers that each sample ran. One that stopped early repeats its last rates.
        status: [S], each a `Status._code`.
        clock: `clock.now()` at each step.
        layer_beams: for each step, the `beams` that the model would return if it ended there. The duality
            layers give them only under `Problem.keep_beams`.
        steps: what a controller chose for each link, by name, detached.
        history: [step, S], the best utility so far, if the model knows it.
        exact_rates: [S, G], the rates of `beams` in double precision, if it knows them.
        proposed_rates: `rates`, but with those that each rejected step would have given, for training.
        exchanged: [S], the real numbers that the busiest station sent, for a model with local knowledge.
    """

    beams: Tensor
    rates: Tensor
    iterations: Tensor
    status: Tensor
    clock: list[float]
    layer_beams: tuple[Tensor, ...] = ()
    steps: dict[str, Tensor] | None = None
    history: Tensor | None = None
    exact_rates: Tensor | None = None
    proposed_rates: Tensor | None = None
    exchanged: Tensor | None = None

    def costs(self, system: System) -> Tensor | None:
        """The total power [step, S] in W where the objective is `least_power`, and otherwise None."""
        if system.power.prices is None:
            return None
        return torch.stack([system.power.cost(beams) for beams in self.layer_beams])

    def values(self, system: System, utility: Utility) -> Tensor:
        """The objective at the start and after each layer, [step, S]."""
        costs = self.costs(system)
        return rates.utility_of_rates(system, utility, self.rates) if costs is None else -costs


class Layered(nn.Module, ABC):
    """A model that reports each layer's rates, which `solve` uses for its history and `fit` for its loss.

    Attributes:
        coverage: the problems that it was trained on.
    """

    def __init__(self) -> None:
        super().__init__()
        self.coverage = Coverage()

    @derivatives.uncompiled
    def forward(self, network: Network, utility: Utility | str) -> Tensor:
        """Beamformers [sample, (band,) user, tx_ant(, stream)] in √W, within the budgets."""
        utility = parse_utility(utility)
        problem = Problem(
            *models.checked_problem(network, utility, type(self).__name__), stated=(network, utility)
        )
        beams = self.trace(problem).beams
        models.warn_if_infeasible(problem.system, beams)
        beams = beams + zero_with_gradients(self) if torch.is_grad_enabled() else beams
        return units.to_beamformers(network, beams)

    @property
    @abstractmethod
    def handles(self) -> frozenset[Feature]:
        """The features of a problem that it supports."""

    @abstractmethod
    def trace(self, problem: Problem, iterations: int | None = None) -> Trace:
        """Run `iterations` layers, or by default as many as the model was built with."""

    def step_parameters(self) -> dict[str, float]:
        """The scalars that are worth watching in training, by name."""
        scalars = ((name, value) for name, value in self.named_parameters() if not value.ndim)
        return {name: value.item() for name, value in scalars if not value.is_complex()}

    def outside_training(self, system: System, utility: Utility) -> list[str]:
        """Each way in which this problem lies outside the model's training.

        The list is empty if there is none, or if the model has no record of its training.
        """
        return self.coverage.outside_training(system, utility)

    def unsupported(self, system: System) -> Feature | None:
        """The first feature of a system that the model does not support, if there is one."""
        return next((each for each in features(system, _NO_OPTIONS) if each not in self.handles), None)

    def check(self, system: System) -> None:
        """Refuse a system that the model cannot run."""
        if feature := self.unsupported(system):
            raise InputError(
                f"{type(self).__name__} cannot handle {feature.value}: use auto, or Unrolled mqft steps "
                "from the matched filter or a start of your own."
            )


def zero_with_gradients(model: nn.Module) -> Tensor | int:
    """A 0 that depends on every parameter. Without it, DDP would wait for the gradient of an unused one."""
    return 0 * sum(weight.sum().real for weight in model.parameters() if weight.requires_grad)


def is_layered(model: models.Model | None) -> TypeGuard[Layered]:
    """Whether `trace` gives the model's answer. A subclass's `forward`, or a hook, may give another."""
    hooked = getattr(model, "_forward_hooks", None) or getattr(model, "_forward_pre_hooks", None)
    return isinstance(model, Layered) and type(model).forward is Layered.forward and not hooked


def trace(model: models.Model, problem: Problem, iterations: int | None = None) -> Trace:
    """Run any model. A user's model counts as a single layer, and its answer is checked."""
    if is_layered(model):
        return model.trace(problem, iterations)
    assert problem.stated is not None
    return single_step(problem.system, models.call(model, *problem.stated, problem.system))


def single_step(system: System, beams: Tensor) -> Trace:
    """The trace of a model that gives these beams in one step."""
    achieved, status = rates.user_rates(system, beams)[None], models.status_of(system, beams)
    return Trace(beams, achieved, torch.zeros_like(status), status, [clock.now()], (beams,))
