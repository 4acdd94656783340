"""`then`, or lexicographic optimisation: maximise a second objective, and keep nearly all of the first.

`network/system.py` defines the sizes in the shapes, such as S.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpct._support import checks
from torchpct.errors import InputError
from torchpct.network import Network, rates, units
from torchpct.network.system import System
from torchpct.solution import Status
from torchpct.solvers.method import Method
from torchpct.solvers.reactivation import reactivate
from torchpct.solvers.run import Options, Run
from torchpct.utilities import Utility, parse_utility
from torchpct.utilities.expression import RateBatch
from torchpct.utilities.objectives import Lexicographic

SLACK = 0.001
_SILENT = 1e-6  # a share of the mean rate of a link


def check_second(utility: Utility, then: Utility | str | None, slack: Any) -> tuple[Utility | None, float]:
    """Check and parse the second objective and its slack, as a user gave them after the first `utility`.

    Without `then`, the objective returned is None.
    """
    if then is None:
        if slack is not None:
            raise InputError("slack is what a second objective may cost: name one with then (--then sum).")
        return None, SLACK
    if utility._subtracts_power or utility._divides_by_power:
        raise InputError(f"{utility} leaves nothing for a second objective: leave out then, or swap the two.")
    given = checks.numbers("slack", SLACK if slack is None else slack)
    if given.requires_grad or given.is_complex() or given.numel() != 1 or not 0 <= given.item() < 1:
        raise InputError(
            f"slack is the share of the first utility to give up, one plain number in [0, 1), "
            f"not {slack}. For 1%, write 0.01."
        )
    return parse_utility(then), float(given)


def with_second_objective(method: Method, network: Network) -> Method:
    """The method, run once for the utility and once more for `options.then`."""
    return replace(method, run=partial(_run, method, network))


def _run(method: Method, network: Network, system: System, utility: Utility, options: Options) -> Run:
    """Maximise `then` subject to utility ≥ U − slack · |U|, for the first optimum U. See `Lexicographic.at`.

    A sample keeps its first answer if U is not finite, or if its status is `FLOORS_UNMET` or `INFEASIBLE`.
    """
    then, plain = options.then, replace(options, then=None)
    assert then is not None
    if (
        not then._subtracts_power
    ):  # so that a utility that does not fit the network is refused before any work
        rates.utility_of_rates(
            *units.build_problem(network, then), torch.ones_like(system.serving, dtype=torch.float64)
        )
    first = method.run(system, utility, plain)
    solved = first.history[-1].isfinite() & (first.status != Status.FLOORS_UNMET._code)
    solved &= first.status != Status.INFEASIBLE._code
    if not len(rows := solved.nonzero()[:, 0]):
        return first

    achieved = system.rate.with_offset(rates.user_rates(system, first.beams))
    # A sample that takes no part must not put NaN in the gradients of the others' weights.
    batch = RateBatch(achieved.where(solved[:, None], 1), system.cells, system.parameters)
    objective, parameters = Lexicographic.at(then, utility, batch, options.slack)
    priced = units.with_power_prices(network, system) if then._subtracts_power else system
    if then._divides_by_power:
        priced = units.with_consumption(network, system, then._split_tensors()[1]["consumption"])
    problem, start = replace(priced, parameters=parameters)[rows], first.beams[rows]
    if not then._subtracts_power and system.power.cones is None:
        start = reactivate(problem, start, partial(_is_feasible, problem, objective), _SILENT)
    part = method.run(problem, objective, replace(plain, start=start, starts=1))
    second = first.continued(rows, part)
    return replace(
        first.then(second, rates.utility_of_beams(system, utility, second.beams).detach()[None]),
        status=first.status.where(second.status == Status.CONVERGED._code, second.status),
        differentiable=(
            None
            if part.differentiable is None
            else torch.zeros_like(solved).index_copy(0, rows, part.differentiable)
        ),
    )


def _is_feasible(system: System, objective: Lexicographic, achieved: Tensor) -> Tensor:
    """[S], whether the rates [S, G] keep the first utility at its level and meet the floors."""
    kept = rates.utility_of_rates(system, objective, achieved).isfinite()
    return kept if system.rate.floors is None else kept & (achieved >= system.rate.floors).all(1)
