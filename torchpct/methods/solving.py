"""`solve`: from a network and a utility, through a method, to a `Solution`."""

from pathlib import Path
from typing import Any

from torchpct._support import derivatives
from torchpct.methods import planning
from torchpct.network import Network
from torchpct.solution import Solution
from torchpct.solvers.models import Model
from torchpct.utilities import Utility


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

    The result is on the channel's device, and is differentiable in a channel that requires grad. For one
    channel after another, `prepare` is faster.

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
    planning.check_network(network, "solve")
    plan = planning.plan(
        network, utility, method,
        backend=backend, iterations=iterations, tolerance=tolerance, starts=starts, seed=seed,
        checkpoint=checkpoint, start=start, threads=threads, gradient=gradient, then=then, slack=slack,
        robust=robust, rounds=rounds,
    )  # fmt: skip
    return plan.solve(network)
