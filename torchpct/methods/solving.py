"""`solve`: from a network and a utility, through a method, to a `Solution`."""

import math
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchpct._support import checks, clock, derivatives
from torchpct.errors import InputError, ModelWarning
from torchpct.learned.model import Layered
from torchpct.methods.dispatch import check_support, choose, resolve
from torchpct.methods.implicit_gradient import with_implicit_gradient
from torchpct.methods.lexicographic import check_second, with_second_objective
from torchpct.methods.stochastic_design import with_stochastic_design
from torchpct.network import Network, memory, rates, units
from torchpct.network.estimation import rates_on
from torchpct.network.features import Feature
from torchpct.network.robust import Design, StochasticProblem
from torchpct.network.system import System
from torchpct.solution import Solution, Status
from torchpct.solvers import models
from torchpct.solvers.feasibility import meets_constraints
from torchpct.solvers.method import Method
from torchpct.solvers.models import Model
from torchpct.solvers.run import Options, Run
from torchpct.solvers.threads import torch_threads
from torchpct.updates.interface import Settings
from torchpct.utilities import Utility, parse_utility

_STATUSES = tuple(Status)


@derivatives.uncompiled
def solve(
    network: Network,
    utility: Utility | str,
    method: str | Model = "auto",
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
) -> Solution:
    """Maximise the utility of the user rates, for each sample on its own.

    The result is on the channel's device, and is differentiable in a channel that requires grad.

    Args:
        network: the problems.
        utility: such as `SLqP(percentile=5)`, or its text.
        method: a name from docs/methods.md, or a model: any callable (network, utility) -> beamformers, or
            -> a dict that holds them, as docs/own-loss.md explains.
        backend: what solves the V-updates, "native" or "cvxpylayers".
        iterations: the most steps to take.
        tolerance: where a sample stops: for `auto` its stationarity, and else the relative change in
            utility. 0 never stops early.
        starts: `auto` tries one fewer random starts than this, after its own.
        seed: for random starts and the random baselines.
        checkpoint: a trained network, run in place of `auto` or of a method's shipped weights.
        start: beamformers to iterate from, shaped like `Solution.beamformers`.
        threads: how many to use. The default is `torch.get_num_threads()`.
        gradient: "unrolled" differentiates every iteration that ran. "implicit" goes on to full precision
            and differentiates that answer, in memory that does not grow with the iterations.
        then: a second objective, such as "sum" or "least_power", to maximise from the first one's answer.
        slack: the share of each sample's first utility that `then` may cost, 0.001 by default.
        robust: the design for a network with estimation error. "bound" counts the error's mean power as
            noise. "mean" maximises the mean utility over the error. "outage(10%)" maximises the utility of
            the rates that hold nine times in ten. "none" takes the estimate for the truth.
        rounds: how often the stations of `distributed` exchange messages, 2 by default. With 0 they never do.
    """
    if not isinstance(network, Network):
        raise InputError(
            f"solve needs a Network, not a {type(network).__name__}: wrap it in torchpct.Network."
        )
    utility = parse_utility(utility)
    then, slack = check_second(utility, then, slack)
    if tolerance is not None:
        tolerance = float(checks.levels("tolerance", tolerance, 1, "run", "linear terms", allow_zero=True))
    if gradient not in ("unrolled", "implicit"):
        raise InputError(f"There is no gradient {gradient!r}: choose unrolled or implicit.")
    design = Design.parse(robust)
    design.check(network)
    began, truth, network = clock.now(), network.true_channel, network._without_truth()
    exact = truth is None and not network._has_error
    network = network._without_error() if design.kind == "none" else network
    with torch_threads(None if threads is None else checks.whole("threads", threads, 1)):
        stated, (system, utility) = utility, units.build_problem(network, utility)
        options = Options(
            backend=Settings(backend).backend,
            iterations=None if iterations is None else checks.whole("iterations", iterations, 0),
            tolerance=tolerance,
            starts=checks.whole("starts", starts, 1),
            seed=checks.whole("seed", seed, 0) % 2**63,
            checkpoint=checkpoint,
            start=None if start is None else system.power.fit_budgets(units.to_beams(network, start)),
            threads=threads,
            gradient=gradient,
            then=then,
            slack=slack,
            rounds=None if rounds is None else checks.whole("rounds", rounds, 0),
        )
        with clock.paused():
            chosen, subject, own = _choose(method, checkpoint, network, stated)
        designed = system
        if not (chosen.robust or chosen.trained) and network._has_error:
            message = f"{subject} knows nothing of estimation error, so it takes the estimate for the truth."
            warnings.warn(message, ModelWarning, stacklevel=3)
            designed, _ = units.build_problem(network._without_error(), stated)
        check_support(chosen, subject, designed, options)
        if Feature.IMPLICIT in chosen.handles:  # it takes V-updates
            memory.check(network, updates=True)
        if own is not None:
            with models.evaluating(own):
                output = models.output_of(own, network, stated, system, exact)
            if output.changed is not None:
                network = output.changed
                designed = system = units.build_problem(network, stated)[0]
            chosen = replace(chosen, run=lambda *_: models.as_run(system, utility, output.beams))
        elif utility._divides_by_power and Feature.THEN not in chosen.handles:
            chosen = replace(chosen, run=partial(_scored_by_efficiency, chosen))
        if gradient == "implicit":
            chosen = with_implicit_gradient(chosen)
        if then is not None:
            chosen = with_second_objective(chosen, network)
        if design.stochastic:
            problem = StochasticProblem(network, system, utility, design, options.seed)
            chosen = with_stochastic_design(chosen, subject, problem)
        run = chosen.run(designed, utility, options)
        achieved, value, codes, combiners = run.rates, run.value, run.status, None
        if achieved is None or network.uplink:
            receivers = rates.receivers(system, run.beams)
            combiners = units.to_combiners(network, receivers)
            achieved = system.rate.message_rates(receivers.sinr.log1p()) if achieved is None else achieved
        if value is None:
            value = rates.utility_of_rates(system, utility, achieved, run.beams)
        true_rates = None if truth is None else rates_on(truth, network, system, run.beams)

    if not all(map(math.isfinite, value.tolist())):
        # Floors that cannot be met explain a rate of 0 in a logarithm, but not a NaN.
        explained = (codes == Status.FLOORS_UNMET._code) & ~value.isnan()
        codes = codes.where(value.isfinite() | explained, Status.FAILED._code)
    if utility._divides_by_power and (negative := int((value < 0).sum())):
        message = (
            f"The utility inside {stated} is negative for {negative} of {len(value)} samples, where power "
            "does not count. Use one that is positive: geomean for pf, or harmonic_mean for alpha_fair(2)."
        )
        warnings.warn(message, ModelWarning, stacklevel=3)
    if system.power.cones is not None:
        codes = codes.where(meets_constraints(system, run.beams), Status.INFEASIBLE._code)
    sent = run.beams * units.budget_amplitudes(network)
    return Solution(
        beamformers=units.to_public_axes(sent),
        powers=torch.view_as_real(sent).square().sum((1, 3, 4, 5)),
        rates=achieved,
        utility=value,
        iterations=run.iterations,
        status=tuple(_STATUSES[code] for code in codes.tolist()),
        history=run.history.T.contiguous(),
        seconds=torch.from_numpy(np.array(run.clock) - began),
        solve_seconds=clock.now() - began,
        combiners=combiners,
        differentiable=run.differentiable,
        stationarity=run.measured,
        true_rates=true_rates,
        stage=run.stage,
        exchanged=run.exchanged,
        extras=None if own is None else output.extras,
    )


def _choose(
    method: str | Model, checkpoint: str | Path | None, network: Network, utility: Utility
) -> tuple[Method, str, Model | None]:
    """What `choose` returns, and the model itself if it is a user's own, which may return more than beams."""
    found = resolve(method, checkpoint, network.channel.device)
    own = None if isinstance(found, str | Layered) else found
    if own is None and checkpoint is not None:  # messages then name the file
        return *choose(method, checkpoint, network, utility), None
    return *choose(found, None, network, utility), own


def _scored_by_efficiency(method: Method, system: System, utility: Utility, options: Options) -> Run:
    """The run of a method whose own history is of an efficiency's numerator. Only its last step is kept."""
    run = method.run(system, utility, options)
    history = rates.utility_of_beams(system, utility, run.beams).detach()[None]
    return replace(run, history=history, clock=run.clock[-1:])
