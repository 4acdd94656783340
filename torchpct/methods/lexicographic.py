"""`then`: climb a second objective from a method's answer, and keep nearly all of the first."""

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
from torchpct.solvers.feasibility import meets
from torchpct.solvers.initialisers import matched_filter
from torchpct.solvers.method import Method
from torchpct.solvers.run import Options, Run
from torchpct.utilities import Utility, parse_utility
from torchpct.utilities.expression import RateBatch
from torchpct.utilities.objectives import Keeping

SLACK = 0.001
_SILENT = 1e-6  # of the mean rate of a link
_WAKING = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)  # amplitudes, against the matched filter's


def check_second(utility: Utility, then: Utility | str | None, slack: Any) -> tuple[Utility | None, float]:
    """`then` and `slack` as a user gave them, checked. `utility` is the first."""
    if then is None:
        if slack is not None:
            raise InputError("slack is what a second objective may cost: name one with then (--then sum).")
        return None, SLACK
    if utility._counts_power:
        raise InputError(
            "least_power leaves nothing for a second objective: leave out then, or swap the two."
        )
    given = checks.numbers("slack", SLACK if slack is None else slack)
    if given.requires_grad or given.is_complex() or given.numel() != 1 or not 0 <= given.item() < 1:
        raise InputError(
            f"slack is the share of the first utility to give up, one plain number in [0, 1), "
            f"not {slack}. For 1%, write 0.01."
        )
    return parse_utility(then), float(given)


def followed(method: Method, network: Network) -> Method:
    """The method, run once for the utility and once more for `options.then`."""
    return replace(method, run=partial(_run, method, network))


def _run(method: Method, network: Network, system: System, utility: Utility, options: Options) -> Run:
    then, plain = options.then, replace(options, then=None)
    assert then is not None
    if not then._counts_power:  # so that a misfit is refused before the first climb
        rates.utility_of_rates(
            *units.build_problem(network, then), torch.ones_like(system.serving, dtype=torch.float64)
        )
    first = method.run(system, utility, plain)
    unmet = (first.status == Status.FLOORS_UNMET._code) | (first.status == Status.INFEASIBLE._code)
    sound = first.history[-1].isfinite() & ~unmet
    sound &= first.status != Status.INFEASIBLE._code
    if not len(rows := sound.nonzero()[:, 0]):
        return first

    achieved = rates.user_rates(system, first.beams)
    achieved = achieved if system.rate.offset is None else achieved + system.rate.offset
    # A sample that takes no part must not put NaN in the gradients of the others' weights.
    batch = RateBatch(achieved.where(sound[:, None], 1), system.cells, system.parameters)
    keeping, parameters = Keeping.at(then, utility, batch, options.slack)
    posed = replace(
        units.with_power_prices(network, system) if then._counts_power else system, parameters=parameters
    )
    posed, start = posed[rows], first.beams[rows]
    if not then._counts_power and system.power.cones is None:
        start = _woken(posed, keeping, start)
    part = method.run(posed, keeping, replace(plain, start=start, starts=1))
    second = first.continued(rows, part)
    if part.differentiable is not None:
        second = replace(
            second, differentiable=torch.zeros_like(sound).index_copy(0, rows, part.differentiable)
        )
    return replace(
        second,
        history=torch.cat(
            [first.history, rates.utility_of_beams(system, utility, second.beams).detach()[None]]
        ),
        clock=[*first.clock, second.clock[-1]],
        iterations=first.iterations + second.iterations,
        status=first.status.where(second.status == Status.CONVERGED._code, second.status),
    )


def _woken(system: System, keeping: Keeping, beams: Tensor) -> Tensor:
    """The beams, with the silent ones as loud as the slack allows, since no iteration moves a beam of 0."""
    links = rates.receivers(system, beams.detach()).sinr.log1p()
    heard = links.new_zeros(beams.shape[:4]).flatten(2).index_add(2, system.channel.own_beam, links)
    silent = (heard <= _SILENT * links.mean((1, 2), keepdim=True)).view(*beams.shape[:4], 1)
    waiting = silent.flatten(1).any(1)
    if not waiting.any():
        return beams
    loud, chosen = matched_filter(system), beams
    for amplitude in _WAKING:
        tried = system.power.fit_budgets((amplitude * loud).where(silent, beams))
        achieved = rates.user_rates(system, tried.detach())
        fits = waiting & rates.utility_of_rates(system, keeping, achieved).isfinite() & meets(system, tried)
        if system.rate.floors is not None:
            fits &= (achieved >= system.rate.floors).all(1)
        chosen, waiting = tried.where(fits[:, None, None, None, None], chosen), waiting & ~fits
        if not waiting.any():
            break
    return chosen
