"""The V-update as a real, vectorised cone program, whose parameters `data.py` fills in.

Links and beams of all bands form one vector each, band by band.
"""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from torch import Tensor

from torchpct.network.cones import Cones
from torchpct.network.system import System
from torchpct.updates.conic.constraints import require
from torchpct.updates.surrogates import Quadratic, Surrogate
from torchpct.utilities import Utility
from torchpct.utilities.parameters import Conic

_SQUARE_ROOTS, _QUADRATURE_NODES = 5, 4


class Structure(NamedTuple):
    """Everything about a sample that is not a parameter. Samples that share it share a program."""

    utility: Utility
    cells: tuple[int, ...] | None  # of each message, and None for a utility that ignores them
    log1p_rate: bool  # whether a link's rate is log(1 + q), as in MQFT and QFT, and not q itself
    bands: int
    serving: tuple[int, ...] | None  # of each beam, and None for power control
    own_beam: tuple[int, ...]
    counted: bytes  # `Quadratic.counted`
    messages: tuple[int, ...]  # each user's message, which is its multicast group if it has one
    floored: tuple[int, ...]  # the messages that have a rate floor
    clusters: bytes  # the antennas of each message, and empty for all
    constraints: Cones | None
    power_control: bool
    shapes: tuple[tuple[str, tuple[int, ...]], ...]  # of the parameters, by name

    @classmethod
    def of(
        cls, system: System, utility: Utility, surrogate: Surrogate, values: dict[str, Tensor], sample: int
    ) -> "Structure":
        """The structure of one sample, whose parameters are among the `values`."""
        serving, counted = None, b""
        if isinstance(surrogate, Quadratic):
            serving = tuple(system.channel.beam_serving[sample].tolist())
            counted = surrogate.counted(system).cpu().numpy().tobytes()
        return cls(
            utility,
            tuple(system.cells[sample].tolist()) if utility._uses_cells else None,
            surrogate.log1p_rate,
            system.beam_shape[1],
            serving,
            tuple(system.channel.own_beam.tolist()),
            counted,
            tuple(system.channel.messages.tolist()),
            () if system.rate.floors is None else tuple(system.rate.floors.nonzero()[:, 0].tolist()),
            b"" if system.power.clusters is None else system.power.clusters[sample].cpu().numpy().tobytes(),
            system.power.cones,
            system.power_control,
            tuple((name, tuple(value.shape[1:])) for name, value in values.items()),
        )


@dataclass(frozen=True, eq=False)
class Program:
    """A problem, the parameters that it uses by name, and the variable that `data.to_beams` reads.

    `rate_multipliers` are the dual variables of the links' rates, if it was built with them.
    """

    problem: cp.Problem
    parameters: dict[str, cp.Parameter]
    solution: cp.Variable
    rate_multipliers: cp.Variable | None = None


@dataclass
class _Builder:
    """Collects a program's parameters and constraints. `model[name]` is the parameter of that name."""

    shapes: dict[str, tuple[int, ...]]
    parameters: dict[str, cp.Parameter] = field(default_factory=dict)
    constraints: list[Any] = field(default_factory=list)

    def __getitem__(self, name: str) -> cp.Parameter:
        if name not in self.parameters:
            self.parameters[name] = cp.Parameter(self.shapes[name], name=name)
        return self.parameters[name]

    def times(self, name: str, values: Any) -> Any:
        """The parameter of this name times `values`, entry by entry."""
        return cp.multiply(self[name], values)

    def bound_squares(self, rows: Any, bounds: Any, factors: Any = 1) -> None:
        """‖rows[i]‖² ≤ bounds[i] · factors[i], as one vectorised second-order cone."""
        gap = _column(bounds - factors) / 2
        self.constraints.append(cp.SOC((bounds + factors) / 2, cp.hstack([rows, gap]), axis=1))


@lru_cache(maxsize=32)
def build(structure: Structure, dual: bool) -> Program:
    """The program that maximises the utility of the surrogate rates. `dual` adds the links' multipliers.

    Each association of users to transmitters has a program of its own.
    """
    model = _Builder(dict(structure.shapes))
    solution, link_rates = (_power_control if structure.serving is None else _beamforming)(model, structure)
    rate_multipliers = None
    if dual:
        bounds, link_rates = link_rates, cp.Variable(link_rates.size)
        model.constraints.append(link_rates <= bounds)
        rate_multipliers = model.constraints[-1].dual_variables[0]
    users, messages = len(structure.messages), list(structure.messages)
    streams = len(structure.own_beam) // users
    link_rates = model["base"] + link_rates
    if "cap" in model.shapes:
        uncapped, link_rates = link_rates, cp.Variable(link_rates.size)
        model.constraints += [link_rates <= uncapped, link_rates <= model["cap"]]
    rates = np.tile(np.repeat(np.eye(users), streams, axis=1), structure.bands) @ link_rates
    if messages != list(range(users)):
        members, rates = rates, cp.Variable(max(messages) + 1)
        model.constraints.append(rates[messages] <= members)
    if structure.floored:
        model.constraints.append(rates[list(structure.floored)] >= model["floors"])
    if structure.constraints is not None:
        if structure.serving is None:
            parts = solution, np.zeros(solution.size)
        else:
            parts = solution[:, : solution.shape[1] // 2], solution[:, solution.shape[1] // 2 :]
        model.constraints += require(structure.constraints, model["entries"], *parts, structure.power_control)
    if "offset" in model.shapes:
        rates = rates + model["offset"]
    conic = Conic(model["parameters"] if "parameters" in model.shapes else None, model.constraints)
    objective = structure.utility._expression(rates, structure.cells, conic)
    if "prices" in model.shapes:
        objective = objective - model["prices"] @ _powers(model, structure, solution)
    problem = cp.Problem(cp.Maximize(objective), model.constraints)
    return Program(problem, model.parameters, solution, rate_multipliers)


def _powers(model: _Builder, structure: Structure, solution: cp.Variable) -> cp.Variable:
    """A variable that is at least the power of each beam."""
    if structure.serving is None and not structure.log1p_rate:
        return solution
    powers = cp.Variable(solution.shape[0])
    model.bound_squares(solution if solution.ndim > 1 else _column(solution), powers)
    return powers


def _logarithm(model: _Builder, change: Any) -> Any:
    """log(1 + δ) for each link's δ = step · change, in the model's unit of rate, by second-order cones.

    Exponential cones cannot resolve a weak link's δ, and take Clarabel several times as many steps. So follow
    Fawzi, Saunderson and Parrilo: take five square roots, (1 + y)³² = 1 + δ, and then
    log(1 + y) = ∫₀¹ y / (1 + ty) dt by Gauss–Legendre quadrature. The relative error is below 1e-8 for a rate
    that moves by 10 nats in one update, and 1e-6 for 20.
    """
    for level in range(1, _SQUARE_ROOTS + 1):
        # The variable is 2^level · y / step, which stays close to the change.
        inner = cp.Variable(change.size)
        model.bound_squares(_column(model.times("root step", inner)) / 2 ** ((level + 1) / 2), change - inner)
        change = inner
    nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
    rise = change
    for node, weight in zip((nodes + 1) / 2 ** (_SQUARE_ROOTS + 1), weights / 2, strict=True):
        # y / (1 + ty) = y − t y² / (1 + ty)
        loss = cp.Variable(change.size)
        squares = _column(np.sqrt(node) * model.times("root step", change))
        model.bound_squares(squares, loss, 1 + node * model.times("step", change))
        rise = rise - weight * loss
    return model.times("rise", rise)


def _beamforming(model: _Builder, structure: Structure) -> tuple[cp.Variable, Any]:
    """The beams, as rows [Re v, Im v], and the rise in each link's rate."""
    serving, bands, links = np.array(structure.serving), structure.bands, len(structure.own_beam)
    beams = cp.Variable((bands * len(serving), model.shapes["own"][1]))
    if structure.clusters:
        allowed = np.frombuffer(structure.clusters, bool).reshape(max(structure.messages) + 1, -1)
        outside = ~np.tile(allowed.repeat(len(serving) // len(allowed), 0), (bands, 2))
        model.constraints += [beams[outside] == 0] if outside.any() else []
    first = len(serving) * np.arange(bands)[:, None]
    sent_by = {int(tx): first + np.flatnonzero(serving == tx) for tx in np.unique(serving)}

    # Columns go transmitter by transmitter.
    order = np.argsort(serving, kind="stable")
    counted = np.frombuffer(structure.counted, bool).reshape(links, -1)[:, order]

    def amplitudes(name: str) -> list[Any]:
        return [
            cp.hstack([model[f"{name} {band} {tx}"] @ beams[rows[band]].T for tx, rows in sent_by.items()])
            for band in range(bands)
        ]

    received = amplitudes("channel")
    real = cp.vstack([cp.multiply(counted, parts[:links]) for parts in received])
    imaginary = cp.vstack([cp.multiply(counted, parts[links:]) for parts in received])
    if not structure.log1p_rate:
        own = np.tile(order == np.array(structure.own_beam)[:, None], (bands, 1))
        real = real - cp.multiply(own, _column(model["centre"]))

    change = cp.Variable(bands * links)
    signal = cp.sum(model.times("own", beams[(first + structure.own_beam).ravel()]), axis=1)
    interference_bound = model["constant"] + signal - change
    if "leak 0" in model.shapes:
        interference_bound = interference_bound - cp.hstack(
            [_leaked_power(model, beams, sent_by, band) for band in range(bands)]
        )
    disturbances = [real, imaginary]
    if "leak factor 0 0" in model.shapes:
        leaked = [cp.reshape(parts, (2 * links, -1), order="C") for parts in amplitudes("leak factor")]
        disturbances += [cp.vstack([parts[top : top + links] for parts in leaked]) for top in (0, links)]
    model.bound_squares(cp.hstack(disturbances), interference_bound)

    for tx, rows in sent_by.items():
        _limit_power(model, beams[rows.ravel()], tx)
    return beams, _logarithm(model, change) if structure.log1p_rate else model.times("rise", change)


def _leaked_power(model: _Builder, beams: cp.Variable, sent_by: dict[int, np.ndarray], band: int) -> Any:
    """Each link's noise from a diagonal leak in one band, by the powers of transmitters or of antennas."""
    leak, antennas = model[f"leak {band}"], beams.shape[1] // 2
    each = leak.shape[1] // sum(name.startswith("channel 0 ") for name in model.shapes)
    powers = cp.Variable(len(sent_by) * each)
    for index, rows in enumerate(sent_by.values()):
        sent = beams[rows[band]]
        sent = cp.vstack([sent[:, :antennas], sent[:, antennas:]]).T if each > 1 else cp.vec(sent, "F")[None]
        model.bound_squares(sent, powers[index * each : (index + 1) * each])
    return leak[:, [tx * each + antenna for tx in sent_by for antenna in range(each)]] @ powers


def _limit_power(model: _Builder, beams: Any, tx: int) -> None:
    """Keep the `beams` of transmitter `tx` within its total power, and any budgets of antennas or sites."""
    if f"budgets {tx}" not in model.shapes:
        model.constraints.append(cp.SOC(cp.Constant(1), cp.vec(beams, order="F")))
        return
    antennas = beams.shape[1] // 2
    powers = cp.Variable(antennas)
    model.bound_squares(cp.vstack([beams[:, :antennas], beams[:, antennas:]]).T, powers)
    model.constraints.append(model[f"budgets {tx}"] @ powers <= 1)


def _power_control(model: _Builder, structure: Structure) -> tuple[cp.Variable, Any]:
    """The amplitudes for QFT or the powers for LFT, and the rise in each link's rate."""
    bands, users = structure.bands, len(structure.messages)
    powers, change = cp.Variable(bands * users), cp.Variable(bands * users)
    if "shared budgets" in model.shapes:
        model.constraints.append(model["shared budgets"] @ powers <= 1)
    else:
        model.constraints.append(np.tile(np.eye(users), bands) @ model.times("powers", powers) <= 1)
    cross = cp.hstack([model[f"cross {f}"] @ powers[f * users : (f + 1) * users] for f in range(bands)])
    if structure.log1p_rate:
        amplitudes = cp.Variable(bands * users)
        model.bound_squares(_column(amplitudes), powers)
        model.constraints.append(change == model["constant"] + model.times("own", amplitudes) - cross)
        return amplitudes, _logarithm(model, change)
    interference = cp.Variable(bands * users)
    model.constraints += [
        powers >= 0,
        interference == cross,
        change == model["constant"] + model.times("own", powers) + interference,
    ]
    return powers, _logarithm(model, change) + model["lft constant"] - model.times("lft slope", interference)


def _column(vector: Any) -> Any:
    return cp.reshape(vector, (-1, 1), order="F")
