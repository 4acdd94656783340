"""The compiled ascents as `Run`s, and the measure of how far some beams are from a local optimum.

The *stationarity* of beams is the gain that a second-order model finds near them, as a share of the utility's
size. That size is how far the utility moves for a relative change in all rates. `_kernels/trust_region/` has
the model.

`network/system.py` defines the sizes in the shapes, such as S.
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
from torchpct.solvers.rate_caps import trim_to_cap
from torchpct.solvers.run import Ascent, Run, step_times
from torchpct.updates.backends import is_native
from torchpct.updates.interface import NATIVE_ACCURACY, Settings
from torchpct.utilities import Utility

_FIRST_ORDER_STATIONARITY = 1e-4  # below this, a first-order ascent has converged
_ROUNDING_STATIONARITY = 1e-6  # below this, an ascent that rounding has stopped has converged
_CONIC_ACCURACY = 1e-9
_HUGE_RATE = 1e4  # in nats, more than any link can have


def ascend(system: System, utility: Utility, start: Tensor, ascent: Ascent) -> Run:
    """Take trust-region Newton steps, without gradients, until the stationarity is below the tolerance.

    The status is `CONVERGED` at a stationarity of at most max(tolerance, 1e-6), else `STALLED` if steps were
    left, and else `ITERATION_LIMIT`. The beams are trimmed to any rate cap.
    """
    run = _run_kernel(system, utility, start, ascent, 0.0)
    assert run.stationarity is not None
    stationarity = _zero_at_upper_bound(system, utility, run.history[-1], run.stationarity)
    status = run.status.masked_fill(run.iterations < ascent.iterations, Status.STALLED._code)
    status[stationarity <= max(ascent.tolerance, _ROUNDING_STATIONARITY)] = Status.CONVERGED._code
    return replace(run, beams=trim_to_cap(system, run.beams), status=status, stationarity=stationarity)


def compiled_mqft(system: System, utility: Utility, start: Tensor, ascent: Ascent) -> Run:
    """Take the paper's MQFT steps in compiled code, with the stopping rules of `loop.iterate`.

    The history is the best utility so far.
    """
    run = _run_kernel(system, utility, start, ascent, ascent.settings.accuracy or NATIVE_ACCURACY)
    assert run.stationarity is not None  # here it holds the last step's relative gain
    run.status[run.stationarity < ascent.tolerance] = Status.CONVERGED._code
    run.status[run.stationarity == math.inf] = Status.STALLED._code
    run.status[~run.history[0].isfinite()] = Status.FAILED._code
    # The kernel rounds the utility in another way, so what it saw as a rise could show as a fall.
    return replace(run, history=run.history.cummax(0).values, stationarity=None)


def _run_kernel(system: System, utility: Utility, start: Tensor, ascent: Ascent, accuracy: float) -> Run:
    """The kernel's run, in which every status is `ITERATION_LIMIT` for the caller to refine.

    An `accuracy` of 0 selects trust-region steps, and the run's `stationarity` is then what it says. Any
    other selects MQFT steps with V-updates to that duality gap. The field then holds the last step's relative
    gain, which is infinite if that step failed.
    """
    compiled, began = _compiled_ascent(), clock.now()
    beams, sinr, costs, steps, measure = compiled.run(
        system.with_fewer_antennas(), utility, start, ascent, accuracy
    )
    achieved = system.rate.message_rates(sinr.log1p().flatten(0, 1)).unflatten(0, sinr.shape[:2])
    history = -costs if utility._subtracts_power else rates.utility_of_rates(system, utility, achieved)
    times = step_times(began, clock.now(), steps.clamp(max=len(history) - 1))
    status = torch.full_like(steps, Status.ITERATION_LIMIT._code)
    return Run(beams, history, times, steps, status, stationarity=measure)


def check_stationarity(
    system: System, utility: Utility, run: Run, settings: Settings, tolerance: float
) -> Run:
    """Measure the samples that stopped on small steps, and mark those far from an optimum as `SLOWED`.

    Off the native back end the stationarity is only estimated, from the last step.
    "Far" is a stationarity above max(10 · tolerance, 1e-4).
    """
    if not len(rows := (run.status == Status.CONVERGED._code).nonzero()[:, 0]):
        return run
    part = system[rows]
    if is_native(system, utility, settings):
        found = derivatives.constant("Stationarity", _measure, part, utility, run.beams[rows], settings)
    else:
        found = derivatives.constant("Stationarity", _bound_from_last_step, system, run)[rows]
    found = _zero_at_upper_bound(part, utility, run.history[-1][rows], found)
    close = found <= max(10 * tolerance, _FIRST_ORDER_STATIONARITY)
    return replace(
        run,
        status=run.status.index_fill(0, rows[~close], Status.SLOWED._code),
        stationarity=run.measured.index_copy(0, rows, found),
    )


@torch.no_grad()
def _zero_at_upper_bound(system: System, utility: Utility, value: Tensor, stationarity: Tensor) -> Tensor:
    """The stationarity [S], with 0 where users without a channel hold the utility at its upper bound.

    The utility then has no size to measure against, as with a minimum rate of 0.
    """
    if (stationarity <= _ROUNDING_STATIONARITY).all() or system.power.prices is not None:
        return stationarity
    connected = (system.snr > 0).repeat_interleave(system.streams, 1)[:, None]
    bound = rates.utility_of_rates(
        system, utility, system.rate.message_rates(_HUGE_RATE * connected.double())
    )
    return stationarity.masked_fill((system.snr == 0).any(1) & (value >= bound) & value.isfinite(), 0)


def _measure(system: System, utility: Utility, beams: Tensor, settings: Settings) -> Tensor:
    """The stationarity [S] of beams, from an ascent of no steps."""
    ascent = Ascent("newton", settings, 0, 1e-3 * _FIRST_ORDER_STATIONARITY)
    return _compiled_ascent().run(system.with_fewer_antennas(), utility, beams, ascent).stationarity


def _bound_from_last_step(system: System, run: Run) -> Tensor:
    """A cautious stationarity [S] from the last step, which covers about 1 / SINR of the way at worst.

    It is max(that step's relative change, 1e-9) · (10 + the largest SINR).
    """
    last = run.iterations.clamp(max=len(run.history) - 1)
    before, after = run.history.gather(0, torch.stack([(last - 1).clamp(min=0), last]))
    step = ((after - before) / after.abs()).abs().nan_to_num(0).clamp(min=_CONIC_ACCURACY)
    return step * (10 + rates.receivers(system, run.beams).sinr.amax((1, 2)))


def _compiled_ascent() -> ModuleType:
    """The module `compiled_ascent`, which loads on first use since Numba takes a second to import."""
    with clock.paused():
        from torchpct.solvers import compiled_ascent
    return compiled_ascent
