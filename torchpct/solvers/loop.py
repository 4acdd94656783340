"""The one driver loop, with history, stopping and a status for each sample."""

import math
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import replace
from threading import Event

import torch
from torch import Tensor

from torchpct._support import clock, derivatives, progress
from torchpct.network.system import System
from torchpct.solution import Status
from torchpct.solvers import trust_region
from torchpct.solvers.run import MOST_RECORDED, Ascent, Run
from torchpct.solvers.step import State, Step
from torchpct.solvers.threads import Share, share_out
from torchpct.updates.backends import is_native
from torchpct.utilities import Utility
from torchpct.utilities.objectives import Keeping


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
    those steps failed.
    """
    state = State.at(system, utility, start)
    beams, latest = start, state.utility.detach()
    history, times = [latest], [clock.now()]
    running = torch.arange(len(system), device=system.device)
    taken, quiet = torch.zeros_like(running), torch.zeros_like(running)
    status = torch.where(latest >= target, Status.CONVERGED._code, Status.ITERATION_LIMIT._code)
    status[~latest.isfinite()] = Status.FAILED._code

    for _ in range(iterations):
        going = status[running] == Status.ITERATION_LIMIT._code
        if not going.all():
            beams = beams.index_copy(0, running, state.beams)
            running, system, state = running[going], system[going], State(*(field[going] for field in state))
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
        quiet[running] = (quiet[running] + 1) * slow
        ended = (quiet[running] >= patience) | (after >= target)
        status[running[ended]] = torch.where(stuck[ended], Status.STALLED._code, Status.CONVERGED._code)
    return Run(beams.index_copy(0, running, state.beams), torch.stack(history), times, taken, status)


def ascend(system: System, utility: Utility, start: Tensor, ascent: Ascent) -> Run:
    """Climb from the beams `start`, in compiled code where it can be done there."""
    algorithm, settings, iterations, tolerance, accelerated, target = ascent
    if algorithm == "newton":
        return trust_region.climb(system, utility, start, ascent)
    threaded = (
        not derivatives.tracked(system, start)
        and system.device.type == "cpu"
        and is_native(system, utility, settings)
    )
    if threaded and _has_twin(system, utility, ascent):
        return trust_region.iterate(system, utility, start, ascent)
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
    return share_out(run, len(system), settings.threads)


def _has_twin(system: System, utility: Utility, ascent: Ascent) -> bool:
    """The compiled iteration guards no floor, trims no power, and knows the utility only as its objective."""
    plain = ascent.algorithm in ("mqft", "qft") and not ascent.accelerated and ascent.target == math.inf
    free = system.rate.floors is None and system.rate.cap is None and not isinstance(utility, Keeping)
    return plain and free and utility._goal is utility and 0 < ascent.iterations <= MOST_RECORDED
