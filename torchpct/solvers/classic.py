"""The paper's algorithms as published, with its starts and without acceleration."""

import torch
from torch import Tensor

from torchpct.network import rates
from torchpct.network.features import EVERY_PROBLEM, Feature
from torchpct.network.system import System
from torchpct.solvers.floors import ascend_above_floors
from torchpct.solvers.initialisers import matched_filter, random_start
from torchpct.solvers.method import ITERATIVE, method
from torchpct.solvers.run import Ascent, Options, Run
from torchpct.solvers.trust_region import check_stationarity
from torchpct.utilities import Utility

ITERATIONS = 100
TOLERANCE = 1e-5
_POWER_CONTROL = {
    *(Feature.POWERS, Feature.BANDS, Feature.FLOORS, Feature.LEAST_POWER, Feature.GAP, Feature.ERROR),
    *(Feature.SELF_INTERFERENCE, Feature.SHARED_BUDGETS),
}


@method(*EVERY_PROBLEM, *ITERATIVE, robust=True)
def mqft(system: System, utility: Utility, options: Options) -> Run:
    """Algorithm 1, the multidimensional quadratic fractional transform, from the matched filter."""
    return _run("mqft", system, utility, options)


@method(*EVERY_PROBLEM - {Feature.SHARED_BUDGETS}, *ITERATIVE, robust=True)
def wmse(system: System, utility: Utility, options: Options) -> Run:
    """Algorithm 2, which minimises the sum of the greatest weighted MSEs, from the matched filter."""
    return _run("wmse", system, utility, options)


@method(*_POWER_CONTROL, Feature.CONSTRAINTS, *ITERATIVE, robust=True)
def qft(system: System, utility: Utility, options: Options) -> Run:
    """The quadratic fractional transform, from uniformly random powers."""
    return _run("qft", system, utility, options)


@method(*_POWER_CONTROL, *ITERATIVE, robust=True)
def lft(system: System, utility: Utility, options: Options) -> Run:
    """The logarithmic fractional transform, from uniformly random powers."""
    return _run("lft", system, utility, options)


def _start(algorithm: str, system: System, options: Options) -> Tensor:
    """The given start, or else the paper's for this algorithm."""
    if options.start is not None:
        return options.start
    if algorithm in ("qft", "lft"):
        return random_start(system, torch.Generator().manual_seed(options.seed))
    return matched_filter(system)


def _run(algorithm: str, system: System, utility: Utility, options: Options) -> Run:
    """Ascend until the steps are small, and then check that the answer is near a local optimum."""
    start, settings = _start(algorithm, system, options), options.settings
    iterations = ITERATIONS if options.iterations is None else options.iterations
    tolerance = TOLERANCE if options.tolerance is None else options.tolerance
    run = ascend_above_floors(system, utility, start, Ascent(algorithm, settings, iterations, tolerance))
    priced = rates.with_efficiency_price(system, utility, run.beams)
    return check_stationarity(priced, utility, run, settings, tolerance)
