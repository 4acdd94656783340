"""A `Plan`: the checked options of `solve` and the method that they name, which solves network after network.

`solve` makes a plan and calls it once. `prepare` and the scheduler keep theirs.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from torchpct._support import checks, clock, derivatives
from torchpct._support.warn import warn_caller
from torchpct.errors import InputError, ModelWarning
from torchpct.learned.model import Layered
from torchpct.methods import dispatch
from torchpct.methods.implicit_gradient import with_implicit_gradient
from torchpct.methods.lexicographic import check_second, with_second_objective
from torchpct.methods.scoring import to_solution
from torchpct.methods.stochastic_design import with_stochastic_design
from torchpct.network import Network, memory, rates, units
from torchpct.network.features import Feature
from torchpct.network.robust import Design, StochasticProblem
from torchpct.network.system import System
from torchpct.solution import Solution
from torchpct.solvers import models
from torchpct.solvers.method import Method, Shortcut
from torchpct.solvers.models import Model
from torchpct.solvers.run import Options, Run
from torchpct.solvers.threads import torch_threads
from torchpct.updates.interface import Settings
from torchpct.utilities import Utility, parse_utility


class _Task(NamedTuple):
    """A plan applied to one network.

    Attributes:
        network: as the method may see it: without a true channel, and under robust="none" without an error.
        system, utility: the normalised problem, on which the answer is scored.
        designed: the system that the method gets. It has no error if the method cannot use one.
        method, subject: the method, and how a message refers to it.
        options: the plan's, with the normalised start.
    """

    network: Network
    system: System
    utility: Utility
    designed: System
    method: Method
    subject: str
    options: Options


class Plan(NamedTuple):
    """All of a call of `solve` that holds for any network on one device.

    Attributes:
        utility: as the user stated it.
        method: a name in the registry, or a model that is already imported or loaded.
        design: what `robust` names.
        options: the checked options, without the start.
        start: beamformers in √W, which are checked against each network, or None.
    """

    utility: Utility
    method: str | Model
    design: Design
    options: Options
    start: Any

    @property
    def runs_users_model(self) -> bool:
        """Whether the method is a user's own model, which may return more than beamformers."""
        return not isinstance(self.method, str | Layered)

    def with_seed(self, seed: int) -> "Plan":
        """The same plan with another `seed` of `solve`."""
        return self._replace(options=replace(self.options, seed=_checked_seed(seed)))

    def solve(self, network: Network) -> Solution:
        """Normalise the network, run the method on it, and score the answer."""
        began, extras = clock.now(), None
        with torch_threads(self.options.threads):
            task = self._task(network)
            if self.runs_users_model:
                exact = network.true_channel is None and not network._has_error
                task, extras = self._with_models_answer(task, exact)
            run = self._composed(task).run(task.designed, task.utility, task.options)
            scored = task.network, task.system, task.utility
            return to_solution(run, *scored, self.utility, network.true_channel, began, extras)

    def shortcut(self, network: Network) -> Shortcut | None:
        """Check that the method can solve this network, and return its `Shortcut` for it if it has one."""
        task = self._task(network)
        if task.method.shortcut is None or derivatives.tracked() or self._composed(task) is not task.method:
            return None
        return task.method.shortcut(task.designed, task.utility, task.options)

    def _task(self, network: Network) -> _Task:
        """The normalised problem and its method. It raises if the method or the memory cannot take it."""
        self.design.check(network)
        network, options = network._without_truth(), self.options
        network = network._without_error() if self.design.kind == "none" else network
        system, utility = units.build_problem(network, self.utility)
        if self.start is not None:
            options = replace(options, start=system.power.fit_budgets(units.to_beams(network, self.start)))
        checkpoint = None if self.runs_users_model else options.checkpoint
        method, subject = dispatch.choose(self.method, checkpoint, network, self.utility)
        designed = system
        if not (method.robust or method.trained) and network._has_error:
            message = f"{subject} knows nothing of estimation error, so it takes the estimate for the truth."
            warn_caller(message, ModelWarning)
            designed, _ = units.build_problem(network._without_error(), self.utility)
        dispatch.check_support(method, subject, designed, options)
        if Feature.IMPLICIT in method.handles:  # it takes V-updates
            memory.check(network, updates=True)
        return _Task(network, system, utility, designed, method, subject, options)

    def _with_models_answer(self, task: _Task, exact: bool) -> tuple[_Task, dict[str, Tensor] | None]:
        """Call the user's model. Returns a task whose method gives that answer, and `Solution.extras`.

        The task is on the channel that the model returned, if any. Only an `exact` channel may be changed.
        """
        assert not isinstance(self.method, str)
        with models.evaluating(self.method):
            output = models.output_of(self.method, task.network, self.utility, task.system, exact)
        if output.changed is not None:
            changed = units.build_problem(output.changed, self.utility)[0]
            task = task._replace(network=output.changed, system=changed, designed=changed)
        method = replace(
            task.method, run=lambda system, utility, _: models.as_run(system, utility, output.beams)
        )
        return task._replace(method=method), output.extras

    def _composed(self, task: _Task) -> Method:
        """The task's method, inside the steps that the utility and the options add to it."""
        method, options = task.method, task.options
        if task.utility._divides_by_power and not (Feature.THEN in method.handles or self.runs_users_model):
            method = replace(method, run=partial(_scored_by_efficiency, method))
        if options.gradient == "implicit":
            method = with_implicit_gradient(method)
        if options.then is not None:
            method = with_second_objective(method, task.network)
        if self.design.stochastic:
            problem = StochasticProblem(task.network, task.system, task.utility, self.design, options.seed)
            method = with_stochastic_design(method, task.subject, problem)
        return method


def plan(
    network: Network,
    utility: Utility | str,
    method: str | Model,
    *,
    backend: str = "native",
    iterations: int | None = None,
    tolerance: float | None = None,
    starts: int = 1,
    seed: int = 0,
    checkpoint: str | Path | None = None,
    start: Any = None,
    threads: int | None = None,
    gradient: str = "unrolled",
    then: Utility | str | None = None,
    slack: float | None = None,
    robust: str = "bound",
    rounds: int | None = None,
) -> Plan:
    """Check the arguments of `solve`, and load the method onto the network's device."""
    utility = parse_utility(utility)
    then, slack = check_second(utility, then, slack)
    if tolerance is not None:
        tolerance = float(checks.levels("tolerance", tolerance, 1, "run", "linear terms", allow_zero=True))
    if gradient not in ("unrolled", "implicit"):
        raise InputError(f"There is no gradient {gradient!r}: choose unrolled or implicit.")
    check_rounds(rounds, iterations)
    design = Design.parse(robust)
    options = Options(
        backend=Settings(backend).backend,
        iterations=None if iterations is None else checks.whole("iterations", iterations, 0),
        tolerance=tolerance,
        starts=checks.whole("starts", starts, 1),
        seed=_checked_seed(seed),
        checkpoint=checkpoint,
        threads=None if threads is None else checks.whole("threads", threads, 1),
        gradient=gradient,
        then=then,
        slack=slack,
        rounds=None if rounds is None else checks.whole("rounds", rounds, 0),
    )
    return Plan(utility, dispatch.resolve(method, checkpoint, network.channel.device), design, options, start)


def check_network(network: Any, caller: str) -> None:
    """Refuse a first argument of the function `caller` that is no `Network`."""
    if not isinstance(network, Network):
        raise InputError(
            f"{caller} needs a Network, not a {type(network).__name__}: wrap it in torchpct.Network."
        )


def check_rounds(rounds: int | None, iterations: int | None) -> None:
    """Refuse two numbers of rounds, since a round of messages is the iteration of `distributed`."""
    if rounds is not None and iterations is not None:
        raise InputError("rounds are the iterations of the method distributed: give only one of the two.")


def _checked_seed(seed: int) -> int:
    return checks.whole("seed", seed, 0) % 2**63


def _scored_by_efficiency(method: Method, system: System, utility: Utility, options: Options) -> Run:
    """The run of a method whose own history is of an efficiency's numerator. Only its last step is kept."""
    run = method.run(system, utility, options)
    history = rates.utility_of_beams(system, utility, run.beams).detach()[None]
    return replace(run, history=history, clock=run.clock[-1:])
