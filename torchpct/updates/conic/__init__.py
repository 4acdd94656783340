"""The V-update through cvxpylayers: the reference, and the route for utilities that have no graph.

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
from torchpct.updates.conic.solver import solve
from torchpct.updates.interface import Settings, Update
from torchpct.updates.surrogates import Surrogate
from torchpct.utilities import Utility

_ACCURACY = 1e-7


def maximise(system: System, utility: Utility, surrogate: Surrogate, settings: Settings) -> Update:
    """Solve each sample on its own. One that fails gets zero beams, and no gradient."""
    values = parameters(system, utility, surrogate)
    worths: list[Tensor] = []
    solutions, solved = [], []
    for sample in range(len(system)):
        with clock.paused():
            program = build(Structure.of(system, utility, surrogate, values, sample), settings.dual)
        own = [values[name][sample].cpu() for name in program.parameters]
        found = solve(program, own, settings.accuracy or _ACCURACY)
        solved.append(found is not None)
        found = found or (own[0].new_zeros(program.solution.shape), own[0].new_zeros(values["base"].shape[1]))
        solutions.append(found[0])
        worths += found[1:]
    beams = to_beams(system, surrogate, torch.stack(solutions).to(system.device))
    update = Update(beams, torch.tensor(solved, device=system.device))
    if not settings.dual:
        return update
    multipliers = torch.stack(worths).to(system.device).view_as(surrogate.sinr)
    if surrogate.logarithmic:
        multipliers = multipliers / (1 + surrogate.values(system, beams)).clamp(min=1e-12)
    return update._replace(multipliers=multipliers)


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
    return program.problem, lambda: to_beams(system, surrogate, torch.tensor(program.solution.value)[None])
