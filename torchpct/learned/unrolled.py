"""The unrolled network: a trainable start, then exact V-updates with learned steps."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchpct._support import checks, clock
from torchpct.errors import InputError, ModelWarning
from torchpct.learned.duality import Duality
from torchpct.learned.model import Layered, Problem, Trace, is_layered, single_step, trace
from torchpct.learned.steps.controller import StepController
from torchpct.learned.steps.forecast import LearnedSteps
from torchpct.learned.steps.receivers import normalised
from torchpct.network.algebra import abs2
from torchpct.network.features import EVERY_PROBLEM, Feature
from torchpct.network.optimal_form import optimal_form
from torchpct.network.system import System
from torchpct.solution import Status
from torchpct.solvers import classic, models
from torchpct.solvers.initialisers import matched_filter
from torchpct.solvers.step import State, Step, check_algorithm
from torchpct.updates.interface import Settings
from torchpct.utilities import Utility

_RELATIVE_LOADING = 1e-6  # of `ScalarStart`: trained checkpoints depend on it


class ScalarStart(Layered):
    """A start with three trainable scalars. At their initial 0 it is the matched filter.

    Each beam's direction moves by the share `nulling` from the matched filter to that of the optimal form,
    (e^loading I + Σ_l g_lb g_lbᴴ / K_b(l))⁻¹ g_kb, where K_b is the number of users of transmitter b. Each
    transmitter shares out its power in proportion to ‖g_kb‖^(−2 inversion).

    Here g_kb is the channel from transmitter b to user k through that user's matched receiver. The sum leaves
    out a user who is alone at b, and the matrix also gets a small relative loading.
    """

    handles = frozenset({Feature.BEAMS, Feature.LEAST_POWER})

    def __init__(self) -> None:
        super().__init__()
        self.nulling, self.loading, self.inversion = (nn.Parameter(torch.zeros(())) for _ in range(3))

    def trace(self, problem: Problem, iterations: int | None = None) -> Trace:
        self.check(system := problem.system)
        matched, own = matched_filter(system)[:, :, :, 0], system.serving[:, None, None, :, None]
        receivers = normalised((system.direct * matched[..., None, :]).sum(4))
        channels = system.channel.effective(receivers).directions.transpose(2, 3)
        same_cell = (system.serving[:, None, :, None] == system.serving[:, None, None]).double()
        sizes = same_cell.sum(3)[:, :, None]
        # A lone user's own term would only scale its direction, and add to the relative loading.
        lone = nn.functional.one_hot(system.serving, system.transmitters).mT[:, None] * (sizes == 1)
        weights = (1 - lone) / sizes
        nulled = optimal_form(channels, weights, self.loading.exp(), relative_loading=_RELATIVE_LOADING)
        nulled, direct = (vectors.take_along_dim(own, 2)[:, :, 0] for vectors in (nulled, channels))
        directions = normalised(normalised(matched).lerp(normalised(nulled), self.nulling.to(matched)))
        shares = (-self.inversion * (abs2(direct).sum(3, keepdim=True) + 1e-20).log()).exp()
        return single_step(system, (directions * (shares / (same_cell @ shares)).sqrt())[:, :, :, None])


class Unrolled(Layered):
    """A model of `layers` exact V-updates with trainable steps. Untrained, they are the classic algorithm's.

    Args:
        algorithm: "mqft" or "wmse", or for power control also "qft" or "lft".
        layers: the number of V-updates.
        start: the model that comes before them, and is trained with them. None is the matched filter,
            which for power control is full power.
        width: of the controller that chooses each link's step, a multiple of 4. With 0 there is none, and
            each layer has two scalars instead, which extrapolate the beams and the receivers.
        backend: what solves the V-updates, "native" or "cvxpylayers".
    """

    def __init__(
        self,
        algorithm: str = "mqft",
        layers: int = 3,
        start: models.Model | None = None,
        *,
        width: int = 32,
        backend: str = "native",
    ) -> None:
        super().__init__()
        if start is not None:
            models.check_model(start, "start")
        self.algorithm, self.backend = check_algorithm(algorithm), Settings(backend).backend
        self.layers, self.width = checks.whole("layers", layers, 1), checks.whole("width", width, 0)
        if width % 4:
            raise InputError(f"The width of the steps' controller must be a multiple of 4, not {width}.")
        self.start, self.controller = start, StepController(width) if width else None
        self.steps = nn.ModuleList(Step(algorithm, True) for _ in range(0 if width else layers))

    @property
    def handles(self) -> frozenset[Feature]:
        return EVERY_PROBLEM & getattr(classic, self.algorithm).handles

    def outside_training(self, system: System, utility: Utility) -> list[str]:
        # A controller sees a utility only through its multipliers, so training on several covers others.
        varied = self.controller and self.coverage.utilities and "percentile" in self.coverage.ranges
        return self.coverage.outside_training(system, None if varied else utility)

    def extra_repr(self) -> str:
        return f"{self.algorithm!r}, layers={self.layers}, width={self.width}, backend={self.backend!r}"

    def trace(self, problem: Problem, iterations: int | None = None) -> Trace:
        depth = self.layers if iterations is None else iterations
        if depth > self.layers:
            raise InputError(
                f"This network has {self.layers} V-updates, not {iterations}: "
                "ask for fewer iterations, or use auto to go on to convergence."
            )
        system, utility, settings = problem.system, problem.utility, problem.settings
        self.check(system)
        # The reference back end runs if either the model or its caller asks for it.
        settings = settings if self.backend == "native" else replace(settings, backend=self.backend)
        start = models.made_feasible(system, utility, self._start_beams(problem), settings)
        state = State.at(system, utility, start)
        states, times, stalled = [state], [clock.now()], ~state.solved
        learned = self.controller and LearnedSteps(self.controller, system, utility, state)
        for layer in range(depth):
            if learned:
                state = learned.step(self.algorithm, state, settings, last=layer + 1 == depth)
                non_classic = learned.non_classic
            else:
                step = self.steps[layer]
                non_classic = (state.streak > 0) & bool(step.extrapolation or step.receiver_step)
                state = step(system, utility, state, settings)
            # A step that overshoots can leave the V-update no feasible point. It is rejected, not stalled.
            stalled = ~state.solved & (state.streak == 0) & ~non_classic
            states.append(state)
            times.append(clock.now())
        status = models.status_of(system, state.beams)
        status = status.masked_fill(stalled & (status == Status.DONE._code), Status.STALLED._code)
        achieved, path = torch.stack([each.rates(system) for each in states]), [each.beams for each in states]
        result = Trace(state.beams, achieved, torch.full_like(status, depth), status, times, tuple(path))
        if not learned:
            return result
        return result._replace(steps=learned.outputs, proposed_rates=torch.stack(learned.proposed_rates))

    def _start_beams(self, problem: Problem) -> Tensor:
        """The beams of the start. One that does not support floors or constraints runs without them.

        The matched filter is used if `start` is None or duality layers under `least_power`, and, with a
        warning, if the start lacks any other feature.
        """
        system, start = problem.system, self.start
        if start is None or (isinstance(start, Duality) and problem.utility._subtracts_power):
            return matched_filter(system)
        if is_layered(start):
            if Feature.CONSTRAINTS not in start.handles:
                system = system.with_power(cones=None, cone_entries=None)
            if Feature.FLOORS not in start.handles:
                system = system.with_rate(floors=None)
            feature = start.unsupported(system)
            if isinstance(start, Duality) and start.power_control not in (None, system.power_control):
                feature = Feature.POWERS if system.power_control else Feature.BEAMS
            if feature:
                message = (
                    f"This network's start cannot handle {feature.value}, so its V-updates begin at the "
                    "matched filter. unrolled-plain was trained for that."
                )
                warnings.warn(message, ModelWarning, stacklevel=2)
                return matched_filter(system)
        return trace(start, problem._replace(system=system, keep_beams=False)).beams
