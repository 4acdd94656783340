"""From a method's `Run` to a `Solution`: its rates, utility and status, in the network's own units."""

import math

import numpy as np
import torch
from torch import Tensor

from torchpct._support import clock
from torchpct._support.warn import warn_caller
from torchpct.errors import ModelWarning
from torchpct.network import Network, rates, units
from torchpct.network.estimation import rates_on
from torchpct.network.system import System
from torchpct.solution import Solution, Status
from torchpct.solvers.feasibility import meets_constraints
from torchpct.solvers.run import Run
from torchpct.utilities import Utility

_STATUSES = tuple(Status)


def to_solution(
    run: Run,
    network: Network,
    system: System,
    utility: Utility,
    stated: Utility,
    truth: Tensor | None,
    began: float,
    extras: dict[str, Tensor] | None,
) -> Solution:
    """Score a run on the `system` and the `utility`, which are the `network` and the `stated` one normalised.

    `truth` is the true channel, `began` the `clock.now()` from which times count, and `extras` those of a
    user's model.
    """
    achieved, value, combiners = run.rates, run.value, None
    if achieved is None or network.uplink:
        receivers = rates.receivers(system, run.beams)
        combiners = units.to_combiners(network, receivers)
        achieved = system.rate.message_rates(receivers.sinr.log1p()) if achieved is None else achieved
    if value is None:
        value = rates.utility_of_rates(system, utility, achieved, run.beams)
    if utility._divides_by_power:
        _warn_of_negative_efficiency(stated, value)
    true_rates = None if truth is None else rates_on(truth, network, system, run.beams)
    sent = run.beams * units.budget_amplitudes(network)
    return Solution(
        beamformers=units.to_public_axes(sent),
        powers=torch.view_as_real(sent).square().sum((1, 3, 4, 5)),
        rates=achieved,
        utility=value,
        iterations=run.iterations,
        status=_statuses(run, system, value),
        history=run.history.T.contiguous(),
        seconds=torch.from_numpy(np.array(run.clock) - began),
        solve_seconds=clock.now() - began,
        combiners=combiners,
        differentiable=run.differentiable,
        stationarity=run.measured,
        true_rates=true_rates,
        stage=run.stage,
        exchanged=run.exchanged,
        extras=extras,
    )


def _statuses(run: Run, system: System, value: Tensor) -> tuple[Status, ...]:
    """The method's own, but `FAILED` for a utility that is not finite, and `INFEASIBLE` off constraints."""
    codes = run.status
    if not all(map(math.isfinite, value.tolist())):
        # Floors that cannot be met explain a rate of 0 in a logarithm, but not a NaN.
        explained = (codes == Status.FLOORS_UNMET._code) & ~value.isnan()
        codes = codes.where(value.isfinite() | explained, Status.FAILED._code)
    if system.power.cones is not None:
        codes = codes.where(meets_constraints(system, run.beams), Status.INFEASIBLE._code)
    return tuple(_STATUSES[code] for code in codes.tolist())


def _warn_of_negative_efficiency(stated: Utility, value: Tensor) -> None:
    if negative := int((value < 0).sum()):
        message = (
            f"The utility inside {stated} is negative for {negative} of {len(value)} samples, where power "
            "does not count. Use one that is positive: geomean for pf, or harmonic_mean for alpha_fair(2)."
        )
        warn_caller(message, ModelWarning)
