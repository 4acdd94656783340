"""The loop that iterates a step, with a history, a stopping rule and a status for each sample."""

import math
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import replace
from threading import Event

import torch
from torch import Tensor

from torchpct._support import clock, derivatives, progress
from torchpct.network.features import Feature
from torchpct.network.system import System
from torchpct.solution import Status
from torchpct.solvers import dinkelbach, trust_region
from torchpct.solvers.run import MOST_RECORDED, Ascent, Run
from torchpct.solvers.step import State, Step
from torchpct.solvers.threads import Share, run_in_shares
from torchpct.updates.backends import NATIVE, is_native
from torchpct.utilities import Utility
from torchpct.utilities.objectives import Lexicographic

# The compiled MQFT iteration neither guards the floors nor trims the power above a cap.
COMPILED_ITERATION = NATIVE - {Feature.FLOORS, Feature.RATE_CAP}


def iterate(
    system: System,
    utility: Utility,
    start: Tensor,
    step: Callable[[System, State], State],
    iterations: int,
    tolerance: float,
    patience: int = 1,
    target: float = math.inf,
) -> Run:
    """Apply `step` to the samples that are still running, at most `iterations` times.

    A sample has converged when its utility reaches `target`, or has changed by less than
    `tolerance` of its size in each of `patience` steps in a row. It has stalled if the last of
    those steps failed. It is `FAILED` if its first utility is not finite, and otherwise ends at the
    `ITERATION_LIMIT`. An infinite `target` is none.
    """
    state = State.at(system, utility, start)
    beams, latest = start, state.utility.detach()
    history, times = [latest], [clock.now()]
    running = torch.arange(len(system), device=system.device)
    taken, small_steps = torch.zeros_like(running), torch.zeros_like(running)
    status = torch.where(latest >= target, Status.CONVERGED._code, Status.ITERATION_LIMIT._code)
    status[~latest.isfinite()] = Status.FAILED._code

    for _ in range(iterations):
        active = status[running] == Status.ITERATION_LIMIT._code
        if not active.all():
            beams = beams.index_copy(0, running, state.beams)
            running, system, state = (
                running[active],
                system[active],
                State(*(field[active] for field in state)),
            )
        if not len(running):
            break
        state = step(system, state)
        before, after = latest[running], state.utility.detach()
        latest = latest.index_copy(0, running, after)
        history.append(latest)
        times.append(clock.now())
        taken[running] += 1
        progress.advance(len(running))

        stuck = ~state.solved & (after == before)
        slow = stuck | ((after - before).abs() < tolerance * after.abs().clamp(min=1e-300))
        small_steps[running] = (small_steps[running] + 1) * slow
        ended = (small_steps[running] >= patience) | (after >= target)
        status[running[ended]] = torch.where(stuck[ended], Status.STALLED._code, Status.CONVERGED._code)
    return Run(beams.index_copy(0, running, state.beams), torch.stack(history), times, taken, status)


def ascend(system: System, utility: Utility, start: Tensor, ascent: Ascent) -> Run:
    """Run the ascent from the beams `start`, in compiled code wherever that supports the problem."""
    algorithm, settings, iterations, tolerance, accelerated, target = ascent
    if algorithm == "newton":
        return (dinkelbach if utility._divides_by_power else trust_region).ascend(
            system, utility, start, ascent
        )
    threaded = (
        not derivatives.tracked(system, start)
        and system.device.type == "cpu"
        and is_native(system, utility, settings)
    )
    if threaded and _runs_compiled(system, utility, ascent):
        return trust_region.compiled_mqft(system, utility, start, ascent)
    module, patience = Step(algorithm), 3 if accelerated else 1

    def run(share: Share) -> Run:
        own = replace(settings, threads=share.threads, warm=True)

        def step(system: System, state: State) -> State:
            if share.abandoned.is_set():
                raise CancelledError
            # A rejected step resets the streak, so the next is a plain one, which cannot descend.
            momentum = (state.streak - 1).clamp(min=0) / (state.streak + 2) if accelerated else None
            return module(system, utility, state, own, momentum)

        rows, most = share.rows, min(iterations, 1) if share.trial else iterations
        return iterate(system[rows], utility, start[rows], step, most, tolerance, patience, target)

    # A backward pass would take the shares one by one, so with gradients only the V-update is threaded.
    if not threaded:
        return run(Share(slice(None), settings.threads, Event()))
    return run_in_shares(run, len(system), settings.threads)


def _runs_compiled(system: System, utility: Utility, ascent: Ascent) -> bool:
    """Whether the compiled MQFT loop supports this algorithm, utility, problem and number of steps."""
    plain = ascent.algorithm in ("mqft", "qft") and not ascent.accelerated and ascent.target == math.inf
    direct = utility._equivalent_objective is utility and not isinstance(utility, Lexicographic)
    return (
        plain and direct and system.features <= COMPILED_ITERATION and 0 < ascent.iterations <= MOST_RECORDED
    )
