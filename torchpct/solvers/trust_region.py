"""Climb to a peak with Newton steps, and measure how far some beams are from one.

The *stationarity* of beams is what a second-order model says is left to gain near them, as a share of the
utility's size: how far the utility moves for a relative change in all rates. `newton/climb.py` has the model.
"""

import math
from dataclasses import replace
from types import ModuleType

import torch
from torch import Tensor

from torchpct._support import clock, derivatives
from torchpct.network import rates
from torchpct.network.system import System
from torchpct.solution import Status
from torchpct.solvers.rate_caps import trim
from torchpct.solvers.run import Ascent, Run, paced
from torchpct.updates.backends import is_native
from torchpct.updates.interface import NATIVE_ACCURACY, Settings
from torchpct.utilities import Utility

_NEAR = 1e-4  # the stationarity at which a first-order climb has converged
_CONIC_ACCURACY = 1e-9
_ANY_RATE = 1e4  # nats, more than a link can have
_ROUNDING = 1e-6  # a climb that double precision stops this near to a peak has converged


def climb(system: System, utility: Utility, start: Tensor, ascent: Ascent) -> Run:
    """Take Newton steps, without gradients, to a stationarity of the tolerance."""
    run = _compiled(system, utility, start, ascent, 0.0)
    assert run.stationarity is not None
    stationarity = _zero_if_capped(system, utility, run.history[-1], run.stationarity)
    status = run.status.masked_fill(run.iterations < ascent.iterations, Status.STALLED._code)
    status[stationarity <= max(ascent.tolerance, _ROUNDING)] = Status.CONVERGED._code
    return replace(run, beams=trim(system, run.beams), status=status, stationarity=stationarity)


def iterate(system: System, utility: Utility, start: Tensor, ascent: Ascent) -> Run:
    """Take the paper's steps in compiled code. `loop.iterate` gives the rules."""
    run = _compiled(system, utility, start, ascent, ascent.settings.accuracy or NATIVE_ACCURACY)
    assert run.stationarity is not None
    run.status[run.stationarity < ascent.tolerance] = Status.CONVERGED._code
    run.status[run.stationarity == math.inf] = Status.STALLED._code
    run.status[~run.history[0].isfinite()] = Status.FAILED._code
    # The kernel rounds the utility in another way, so what it saw as a rise could show as a fall.
    return replace(run, history=run.history.cummax(0).values, stationarity=None)


def _compiled(system: System, utility: Utility, start: Tensor, ascent: Ascent, accuracy: float) -> Run:
    """The kernel's run, with its own measure as the stationarity, and every status the iteration limit."""
    kernels, began = _kernels(), clock.now()
    beams, sinr, costs, steps, measure = kernels.run(
        system.with_fewer_antennas(), utility, start, ascent, accuracy
    )
    achieved = system.rate.message_rates(sinr.log1p().flatten(0, 1)).unflatten(0, sinr.shape[:2])
    history = -costs if utility._counts_power else rates.utility_of_rates(system, utility, achieved)
    times = paced(began, clock.now(), steps.clamp(max=len(history) - 1))
    status = torch.full_like(steps, Status.ITERATION_LIMIT._code)
    return Run(beams, history, times, steps, status, stationarity=measure)


def verified(system: System, utility: Utility, run: Run, settings: Settings, tolerance: float) -> Run:
    """Measure the samples whose steps became small. One that is not near a peak has only slowed."""
    if not len(rows := (run.status == Status.CONVERGED._code).nonzero()[:, 0]):
        return run
    if is_native(system, utility, settings):
        found = derivatives.constant(
            "Stationarity", _measure, system[rows], utility, run.beams[rows], settings
        )
    else:
        found = derivatives.constant("Stationarity", _extrapolate, system, run)[rows]
    found = _zero_if_capped(system[rows], utility, run.history[-1][rows], found)
    status = torch.where(found <= max(10 * tolerance, _NEAR), Status.CONVERGED._code, Status.SLOWED._code)
    return replace(
        run,
        status=run.status.index_copy(0, rows, status),
        stationarity=run.measured.index_copy(0, rows, found),
    )


@torch.no_grad()
def _zero_if_capped(system: System, utility: Utility, value: Tensor, stationarity: Tensor) -> Tensor:
    """Users with no channel can pin the utility, which then has no size to measure against."""
    if (stationarity <= _ROUNDING).all() or system.power.prices is not None:
        return stationarity
    links = (system.snr > 0).repeat_interleave(system.streams, 1)[:, None]
    highest = rates.utility_of_rates(system, utility, system.rate.message_rates(_ANY_RATE * links.double()))
    return stationarity.masked_fill((system.snr == 0).any(1) & (value >= highest) & value.isfinite(), 0)


def _measure(system: System, utility: Utility, beams: Tensor, settings: Settings) -> Tensor:
    return (
        _kernels()
        .run(system.with_fewer_antennas(), utility, beams, Ascent("newton", settings, 0, 1e-3 * _NEAR))
        .stationarity
    )


def _extrapolate(system: System, run: Run) -> Tensor:
    """Without the native model, from the last step: it covers about 1 / SINR of the way, at worst."""
    last = run.iterations.clamp(max=len(run.history) - 1)
    before, after = run.history.gather(0, torch.stack([(last - 1).clamp(min=0), last]))
    step = ((after - before) / after.abs()).abs().nan_to_num(0).clamp(min=_CONIC_ACCURACY)
    return step * (10 + rates.receivers(system, run.beams).sinr.amax((1, 2)))


def _kernels() -> ModuleType:
    """They load on first use, since Numba takes a second to import."""
    with clock.paused():
        from torchpct.solvers import compiled_ascent
    return compiled_ascent
