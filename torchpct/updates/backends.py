"""The V-update behind one interface: maximise the utility of the surrogate rates within the budgets.

A back end is a module with `maximise(system, utility, surrogate, settings) -> Update`. It adds
the rate model's offset to the rates, keeps them above its floors, and is differentiable in the surrogate.
Each loads on first use, since Numba and CVXPY take a second each to import.
"""

from dataclasses import replace

from torch import Tensor

from torchpct._support import clock, derivatives
from torchpct.network import rates
from torchpct.network.features import EVERY_PROBLEM, Feature
from torchpct.network.system import System
from torchpct.updates.interface import Settings, Update
from torchpct.updates.surrogates import Surrogate
from torchpct.utilities import Utility
from torchpct.utilities.graph import Graph, NotNativeError

NATIVE = EVERY_PROBLEM - {Feature.CONSTRAINTS}
_CONSTANTS = "The native V-update has no derivative in min_rate or in past rates: detach them."


def is_native(system: System, utility: Utility, settings: Settings) -> bool:
    """Whether `maximise` runs the native back end, the only one that several threads may call at once."""
    if settings.backend != "native" or not system.features <= NATIVE:
        return False
    graph, cells = Graph(), system.cells[0].tolist()
    try:
        utility._objective(graph, [graph.input() for _ in cells], cells)
    except NotNativeError:
        return False
    return True


def maximise(system: System, utility: Utility, surrogate: Surrogate, settings: Settings) -> Update:
    """Run the chosen back end, or cvxpylayers for `Constraints` or a utility that the native one lacks.

    For an efficiency it is a step of Dinkelbach's method, with the price at the surrogate's `origin`.
    """
    if surrogate.origin is not None:
        system = rates.with_efficiency_price(system, utility, surrogate.origin)
        surrogate = replace(surrogate, origin=None)
    return derivatives.first_order("A V-update", _maximise, system, utility, surrogate, settings)


def project(system: System, beams: Tensor) -> Update:
    """The nearest beams that meet the budgets and the user's `Constraints`, or the same beams if they do."""
    with clock.paused():
        from torchpct.updates.conic import projection
    return derivatives.first_order("A projection onto the constraints", projection.project, system, beams)


def _maximise(system: System, utility: Utility, surrogate: Surrogate, settings: Settings) -> Update:
    """The V-update on plain tensors, outside any `torch.func` transform."""
    if settings.backend == "native" and system.features <= NATIVE:
        with clock.paused():
            from torchpct.updates import native
        try:
            update = native.maximise(system, utility, surrogate, settings)
        except NotNativeError:
            pass
        else:
            constants = (system.rate.floors, system.rate.offset)
            if update.multipliers is not None:
                marked = derivatives.undefined(update.multipliers, constants, _CONSTANTS)
                update = update._replace(multipliers=marked)
            return update._replace(beams=derivatives.undefined(update.beams, constants, _CONSTANTS))
    with clock.paused():
        from torchpct.updates import conic
    return conic.maximise(system, utility, surrogate, settings)
