"""The V-update through cvxpylayers: the reference back end, which also runs what the native one cannot.

`data.py` scales a surrogate into real parameters, `program.py` states the cone program that takes them,
and `solver.py` solves and differentiates it. `constraints.py` adds a user's `Constraints` to that program,
and to the one in `projection.py` that finds a start.
"""

from collections.abc import Callable

import cvxpy as cp
import torch
from torch import Tensor

from torchpct._support import clock
from torchpct.network.system import System
from torchpct.updates.conic.data import parameters, to_beams
from torchpct.updates.conic.program import Structure, build
from torchpct.updates.conic.solver import ACCURACY, solve
from torchpct.updates.interface import Settings, Update
from torchpct.updates.surrogates import Surrogate
from torchpct.utilities import Utility


def maximise(system: System, utility: Utility, surrogate: Surrogate, settings: Settings) -> Update:
    """The V-update, solved for each sample on its own. One that fails gets zero beams, and no gradient."""
    values, links = parameters(system, utility, surrogate), surrogate.sinr[0].numel()
    answers, solved = [], []
    for sample in range(len(system)):
        with clock.paused():
            program = build(Structure.of(system, utility, surrogate, values, sample), settings.dual)
        own = [values[name][sample].cpu() for name in program.parameters]
        found = solve(program, own, settings.accuracy or ACCURACY)
        solved.append(found is not None)
        answers.append(found or (own[0].new_zeros(program.solution.shape), own[0].new_zeros(links)))
    solutions, *duals = (torch.stack(part).to(system.device) for part in zip(*answers, strict=False))
    beams, multipliers = to_beams(system, surrogate, solutions), None
    if settings.dual:
        multipliers = duals[0].view_as(surrogate.sinr)
        if surrogate.log1p_rate:
            multipliers = multipliers / (1 + surrogate.values(system, beams)).clamp(min=1e-12)
    return Update(beams, torch.tensor(solved, device=system.device), multipliers=multipliers)


def plain_problem(
    system: System, utility: Utility, surrogate: Surrogate
) -> tuple[cp.Problem, Callable[[], Tensor]]:
    """The V-update of one sample as a CVXPY problem with its parameters set, for any solver.

    Calls with the same structure return the same problem, so CVXPY compiles it once. The function that
    comes with it reads the beams after `problem.solve()`.
    """
    values = parameters(system, utility, surrogate)
    program = build(Structure.of(system, utility, surrogate, values, 0), False)
    for name, parameter in program.parameters.items():
        parameter.value = values[name][0].detach().cpu().numpy()
    return program.problem, lambda: to_beams(
        system, surrogate, values["base"].new_tensor(program.solution.value)[None]
    )
