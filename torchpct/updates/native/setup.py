"""What all the V-updates of one system share: their programmes, constant arrays and workspaces."""

import math
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from torch import Tensor

from torchpct._kernels.interior_point.beam_workspace import BeamStructure, BeamWorkspace
from torchpct._kernels.interior_point.beamforming import BeamSurrogate
from torchpct._kernels.interior_point.power_control import PowerSurrogate, PowerWorkspace
from torchpct._kernels.interior_point.state import SolverState
from torchpct._support import clock
from torchpct.network.system import System
from torchpct.updates.native.program import Program, ProgramShape, compile_program, parameters
from torchpct.updates.surrogates import Quadratic, Surrogate
from torchpct.utilities import Utility

_cached: WeakKeyDictionary[System, tuple[Any, "SolverSetup"]] = WeakKeyDictionary()


class SolverSetup:
    """The part of the solver's input that depends only on the system, the utility and the kind of surrogate.

    Attributes:
        programs: each programme, with the indices of the samples that it describes.
        offset, parameters: as in `Subproblems`.
        workspaces: the kernels' surrogate and the `SolverState` that each job of the last V-update used.
    """

    def __init__(self, system: System, utility: Utility, surrogate: Surrogate) -> None:
        _, bands, _, streams, _ = system.beam_shape
        self._shape = _program_shape(system, surrogate)
        self.programs, self.parameters = _programs(system, utility, self._shape), array(parameters(system))
        self.offset = np.zeros((len(system), surrogate.sinr[0].numel()))
        if system.rate.offset is not None:
            per_link = system.rate.offset[:, system.channel.own_beam // streams].repeat(1, bands)
            self.offset = array(per_link / (bands * streams))
        self.workspaces: dict[int, tuple[Any, SolverState]] = {}
        self._fields: dict[str, Any] = {
            "prices": array_or_zeros(system.power.prices, len(system), system.transmitters)
        }
        if isinstance(surrogate, Quadratic):
            self._fields |= _beamforming_fields(system, surrogate)
        else:
            self._fields["cells"] = array(system.cells)
            self._fields["shared_budgets"] = array_or_zeros(system.power.shared_budgets, 0, 0, 0)

    @classmethod
    def cached(cls, system: System, utility: Utility, surrogate: Surrogate) -> "SolverSetup":
        """The setup of the last call if it had the same arguments. It lasts as long as the system does."""
        key = id(utility), type(surrogate), surrogate.log1p_rate, utility
        found = _cached.get(system)
        if found is None or found[0] != key:
            found = _cached[system] = key, cls(system, utility, surrogate)
        return found[1]

    def kernel_surrogate(self, program: Program, data: dict[str, Any]) -> BeamSurrogate | PowerSurrogate:
        """The kernels' form of a surrogate, with a new workspace. `data` has the fields that change."""
        if "structure" in self._fields:
            return BeamSurrogate(
                work=BeamWorkspace.allocate(self._fields["structure"]), **self._fields, **data
            )
        bands, users, totals = self._shape.bands, len(self._shape.messages), self._shape.cell_totals
        stride = users if totals or bands == 1 else program.pattern.span
        first_link, first_power = int(program.rows[0]), int(program.variables[0])
        work = PowerWorkspace.allocate(bands, users, totals)
        return PowerSurrogate(
            program.log1p_rate,
            totals,
            first_link,
            first_power,
            stride,
            program.power_entry,
            work,
            **self._fields,
            **data,
        )


def array(values: Tensor) -> np.ndarray:
    """A contiguous array on the CPU, which shares the tensor's memory where it can."""
    return np.ascontiguousarray(values.numpy(force=True))


def array_or_zeros(values: Tensor | None, *shape: int) -> np.ndarray:
    """`array(values)`, or for None zeros of this shape, since a kernel's field always has one type."""
    return np.zeros(shape) if values is None else array(values)


def _beamforming_fields(system: System, surrogate: Quadratic) -> dict[str, Any]:
    """The fields of a `BeamSurrogate` that the receivers do not change, but for the prices."""
    clusters, budgets = np.zeros((0, 0, 0), bool), array(system.power.budgets)
    if system.power.clusters is not None and not system.power.clusters.all():
        clusters = array(system.power.clusters).repeat(system.streams, 1)
    leak = surrogate.leak
    structure = BeamStructure.build(
        array(system.channel.own_beam),
        array(surrogate.counted(system)),
        budgets.max((0, 1)) > 0,
        system.transmitters,
        system.beam_shape[1],
        int(clusters.sum(2).max()) if clusters.size else None,
        None if leak is None else leak.shape[5] if leak.ndim > 4 else 0,
    )
    serving = array(system.channel.beam_serving)
    return {"structure": structure, "clusters": clusters, "budgets": budgets, "serving": serving}


def _cell_totals(system: System, surrogate: Surrogate) -> int:
    """The number of cells, if it pays for power control to work with their total powers, and otherwise 0."""
    # A system given by coefficients has gains that differ between the users of one cell.
    if isinstance(surrogate, Quadratic) or system.gains.self_interference is not None:
        return 0
    cells = system.gains.cell_count
    return 0 if 3 * cells > system.cells.shape[1] else cells


def _program_shape(system: System, surrogate: Surrogate) -> ProgramShape:
    """The shape of the system's programme, for a utility that ignores the cells."""
    floors, shared = system.rate.floors, system.power.shared_budgets
    weights = () if shared is None else array(shared.amax(0))
    return ProgramShape(
        bands=system.beam_shape[1],
        streams=system.streams,
        messages=tuple(system.channel.messages.tolist()),
        budgets=system.power.budgets.shape[1:3].numel() if isinstance(surrogate, Quadratic) else 0,
        cell_totals=_cell_totals(system, surrogate),
        log1p_rate=surrogate.log1p_rate,
        parameters=0 if system.parameters is None else system.parameters.shape[1],
        floored=() if floors is None else tuple(floors.nonzero()[:, 0].tolist()),
        shared_budgets=tuple(tuple(np.flatnonzero(row).tolist()) for row in weights),
        rate_cap=math.inf if system.rate.cap is None else system.rate.cap,
    )


def _programs(system: System, utility: Utility, shape: ProgramShape) -> list[tuple[Program, np.ndarray]]:
    """Each programme with its samples. A per-cell utility needs one for each assignment of users to cells."""
    shapes = [(shape, np.arange(len(system)))]
    if utility._uses_cells:
        assignments, which = np.unique(array(system.cells), axis=0, return_inverse=True)
        shapes = [
            (replace(shape, cells=tuple(cells)), np.flatnonzero(which == n))
            for n, cells in enumerate(assignments.tolist())
        ]
    with clock.paused():
        return [(compile_program(utility, shape), samples) for shape, samples in shapes]
