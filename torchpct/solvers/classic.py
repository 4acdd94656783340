"""The paper's algorithms exactly: its starts, and no acceleration."""

import torch
from torch import Tensor

from torchpct.network.features import EVERY_PROBLEM, Feature
from torchpct.network.system import System
from torchpct.solvers.floors import ascend_above_floors
from torchpct.solvers.initialisers import matched_filter, random_start
from torchpct.solvers.method import CLIMBING, method
from torchpct.solvers.run import Ascent, Options, Run
from torchpct.solvers.trust_region import verified
from torchpct.updates.interface import Settings
from torchpct.utilities import Utility

ITERATIONS = 100
TOLERANCE = 1e-5
_POWER_CONTROL = (Feature.POWERS, Feature.GAP, Feature.SELF_INTERFERENCE, Feature.SHARED_BUDGETS)


@method(*EVERY_PROBLEM, *CLIMBING, robust=True)
def mqft(system: System, utility: Utility, options: Options) -> Run:
    """Algorithm 1, from the matched filter."""
    return _run("mqft", system, utility, options)


@method(*EVERY_PROBLEM - {Feature.SHARED_BUDGETS}, *CLIMBING, robust=True)
def wmse(system: System, utility: Utility, options: Options) -> Run:
    """Algorithm 2, SGqP-WMSE, from the matched filter."""
    return _run("wmse", system, utility, options)


@method(*_POWER_CONTROL, Feature.BANDS, Feature.FLOORS, Feature.CONSTRAINTS, *CLIMBING)
def qft(system: System, utility: Utility, options: Options) -> Run:
    """The quadratic fractional transform, from uniformly random powers."""
    return _run("qft", system, utility, options)


@method(*_POWER_CONTROL, Feature.BANDS, Feature.FLOORS, *CLIMBING)
def lft(system: System, utility: Utility, options: Options) -> Run:
    """The logarithmic fractional transform, from uniformly random powers."""
    return _run("lft", system, utility, options)


def _start(algorithm: str, system: System, options: Options) -> Tensor:
    if options.start is not None:
        return options.start
    if algorithm in ("qft", "lft"):
        return random_start(system, torch.Generator().manual_seed(options.seed))
    return matched_filter(system)


def _run(algorithm: str, system: System, utility: Utility, options: Options) -> Run:
    start, settings = _start(algorithm, system, options), Settings(options.backend, threads=options.threads)
    iterations = ITERATIONS if options.iterations is None else options.iterations
    tolerance = TOLERANCE if options.tolerance is None else options.tolerance
    run = ascend_above_floors(system, utility, start, Ascent(algorithm, settings, iterations, tolerance))
    return verified(system, utility, run, settings, tolerance)
