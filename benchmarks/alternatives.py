"""The CVXPY side of `speed.py`: the V-update, real-valued and compiled once, in its fastest form."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from torchpct import SLqP
from torchpct.network import rates
from torchpct.network.system import System
from torchpct.updates import conic
from torchpct.updates.surrogates import Quadratic, Surrogate, surrogate_rates

BuiltProblem = tuple[cp.Problem, Callable[[], Tensor]]
SOLVERS = [
    *(("Clarabel", tolerance) for tolerance in (1e-8, 1e-7, 1e-6, 1e-5)),
    *(("SCS", tolerance) for tolerance in (1e-5, 1e-6, 1e-7)),
]


@dataclass(frozen=True)
class Case:
    """A batch of V-updates."""

    system: System
    utility: SLqP
    surrogate: Surrogate

    def __getitem__(self, samples: slice | Tensor) -> "Case":
        parts = {
            name: value[samples] for name, value in vars(self.surrogate).items() if torch.is_tensor(value)
        }
        return Case(self.system[samples], self.utility, replace(self.surrogate, **parts))

    def objective(self, beams: Tensor) -> Tensor:
        """[S], what the V-update maximises: the utility of the surrogate rates of these beams."""
        return rates.utility_of_rates(
            self.system, self.utility, surrogate_rates(self.system, self.surrogate, beams)
        )


@dataclass(frozen=True)
class Timing:
    """Seconds for one V-update, and the worst relative shortfall of its objective. `again` times it anew."""

    name: str
    seconds: float
    error: float
    again: Callable[[], float] | None = None


def fastest(case: Case, optimum: Tensor, accuracy: float) -> Timing:
    """The fastest way that comes within `accuracy` of the optimum on every sample, or the most accurate."""
    timings: list[Timing] = []
    ways = {}
    for solver, tolerance in SOLVERS:
        for form, build in (("scaled", _scaled), ("direct", _direct)):
            limit = min((timing.seconds for timing in timings if timing.error <= accuracy), default=math.inf)
            run = partial(_time, case, optimum, build, solver, tolerance)
            if found := run(2 * limit, accuracy):
                name = f"{solver} at {tolerance:g}, {form} form"
                ways[name] = build, solver, tolerance
                timings.append(Timing(name, *found, lambda run=run: run(math.inf, accuracy)[0]))
    needed = max(accuracy, min(timing.error for timing in timings))
    seconds = {timing: 0.0 for timing in timings if timing.error <= needed}
    # The candidates take turns on a few draws, so that a drift in the processor's speed affects all alike.
    for draw in range(0, len(optimum), 4):
        one = slice(draw, draw + 1)
        for timing in seconds:
            seconds[timing] += _time(case[one], optimum[one], *ways[timing.name], math.inf, accuracy)[0]
    return min(seconds, key=seconds.get)


def _time(
    case: Case,
    optimum: Tensor,
    build: Callable[[Case], BuiltProblem],
    solver: str,
    tolerance: float,
    limit: float,
    accuracy: float,
) -> tuple[float, float] | None:
    """Only `problem.solve` is timed. None if it fails, or cannot beat an accurate way that takes `limit`."""
    options = {"max_threads": 1, "tol_gap_abs": tolerance, "tol_gap_rel": tolerance, "tol_feas": tolerance}
    if solver == "SCS":
        options = {"eps_abs": tolerance, "eps_rel": tolerance, "time_limit_secs": min(4 * limit, 10)}
    seconds, error, samples = 0.0, 0.0, len(case.system)
    for sample in range(samples):
        one = case[sample : sample + 1]
        problem, read = build(one)
        with warnings.catch_warnings(action="ignore"):
            if sample == 0:
                problem.get_problem_data(solver.upper())  # compile
            began = time.perf_counter()
            try:
                problem.solve(solver.upper(), **options)
            except cp.SolverError:
                return None
        seconds += time.perf_counter() - began
        if problem.variables()[0].value is None:
            return None
        error = max(error, float((1 - one.objective(read()) / optimum[sample]).nan_to_num(1)))
        if limit < math.inf and (error > accuracy or seconds > min(samples, 2 * sample + 3) * limit):
            return None
    return seconds / samples, error


def _scaled(case: Case) -> BuiltProblem:
    """The cvxpylayers back end's programme: scaled link by link, with second-order cones only."""
    return conic.plain_problem(case.system, case.utility, case.surrogate)


def _direct(case: Case) -> BuiltProblem:
    """The surrogate as the paper writes it, with exponential cones for the logarithms."""
    system, surrogate = case.system, case.surrogate
    _, _, users, _, antennas = system.beam_shape
    count = case.utility.count_for(users)
    if isinstance(surrogate, Quadratic):
        serving = system.serving[0]
        problem, variable = _beamforming(tuple(serving.tolist()), antennas, count, surrogate.log1p_rate)
        g = surrogate.directions[0, 0]
        own = 2 * surrogate.signal[0, 0, :, None] * g[torch.arange(users), serving]
        values = {"constant": surrogate.constant[0, 0], "own": torch.cat([own.real, own.imag], 1)}
        blocks = torch.cat([torch.cat([g.real, g.imag], 2), torch.cat([-g.imag, g.real], 2)])
        values |= {str(tx): block for tx, block in enumerate(blocks.unbind(1))}
    else:
        problem, variable = _power_control(users, count, surrogate.log1p_rate)
        values = {name: getattr(surrogate, name)[0, 0] for name in ("cross", "signal", "noise")}
    for name, parameter in problem.param_dict.items():
        parameter.value = values[name].numpy()

    def read() -> Tensor:
        found = torch.tensor(variable.value)
        beams = torch.complex(*found.chunk(2, 1)) if found.ndim == 2 else found.clamp(min=0).sqrt() + 0j
        return system.power.fit_budgets(beams.reshape(system.beam_shape))

    return problem, read


@cache
def _beamforming(
    serving: tuple[int, ...], antennas: int, count: int, log1p_rate: bool
) -> tuple[cp.Problem, cp.Variable]:
    """The MQFT or WMSE V-update for SLqP, with real and imaginary parts stacked, and its variable."""
    users, cells = len(serving), [np.flatnonzero(np.equal(serving, tx)) for tx in sorted(set(serving))]
    beams, values = cp.Variable((users, 2 * antennas)), cp.Variable(users)
    amplitudes = cp.hstack(
        [
            cp.Parameter((2 * users, 2 * antennas), name=str(serving[cell[0]])) @ beams[cell].T
            for cell in cells
        ]
    )
    interferes = 1 - log1p_rate * np.eye(users)[:, np.concatenate(cells)]
    signal = cp.sum(cp.multiply(cp.Parameter(beams.shape, name="own"), beams), axis=1)
    slack = cp.Parameter(users, name="constant") + signal - values
    rows = [
        cp.multiply(interferes, amplitudes[:users]),
        cp.multiply(interferes, amplitudes[users:]),
        (slack[:, None] - 1) / 2,
    ]
    limits = [
        cp.SOC((slack + 1) / 2, cp.hstack(rows), axis=1),
        *(cp.norm(beams[cell], "fro") <= 1 for cell in cells),
    ]
    return cp.Problem(
        cp.Maximize(cp.sum_smallest(cp.log1p(values) if log1p_rate else values, count)), limits
    ), beams


@cache
def _power_control(users: int, count: int, qft: bool) -> tuple[cp.Problem, cp.Variable]:
    """The QFT or LFT V-update for SLqP, and its variable, the powers."""
    powers, interference = cp.Variable(users, nonneg=True), cp.Variable(users)
    signal, cross = (
        cp.Parameter(users, name="signal", nonneg=True),
        cp.Parameter((users, users), name="cross"),
    )
    if qft:
        link_rates = cp.log1p(2 * cp.multiply(signal, cp.sqrt(powers)) - interference)
    else:
        link_rates = cp.log(interference + cp.multiply(signal, powers)) - interference + 1
    limits = [powers <= 1, interference == cp.Parameter(users, name="noise") + cross @ powers]
    return cp.Problem(cp.Maximize(cp.sum_smallest(link_rates, count)), limits), powers
