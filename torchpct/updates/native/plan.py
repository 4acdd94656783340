"""What all the V-updates of one system share: its programmes, its own arrays and the work spaces."""

from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from torch import Tensor

from torchpct._kernels.interior_point import beams, powers
from torchpct._kernels.interior_point.epigraph import Work
from torchpct._support import clock
from torchpct.network.system import System
from torchpct.updates.native.program import Program, Shape, compile_program, parameters
from torchpct.updates.surrogates import Quadratic, Surrogate
from torchpct.utilities import Utility

_kept: WeakKeyDictionary[System, tuple[Any, "Plan"]] = WeakKeyDictionary()


class Plan:
    """For one system, utility and kind of surrogate.

    Attributes:
        programs: each programme with its samples.
        offset, parameters: as in `interior.Job`.
        spare: a model and its `Work` for each job, left by the last V-update.
    """

    def __init__(self, system: System, utility: Utility, surrogate: Surrogate) -> None:
        _, bands, self._users, streams, _ = system.beam_shape
        self.programs, self.parameters = _programs(system, utility, surrogate), array(parameters(system))
        self.offset = np.zeros((len(system), surrogate.sinr[0].numel()))
        if system.rate.offset is not None:
            per_link = system.rate.offset[:, system.channel.own_beam // streams].repeat(1, bands)
            self.offset = array(per_link / (bands * streams))
        self.spare: dict[int, tuple[Any, Work]] = {}
        self._bands, self._sources = bands, _sources(system, surrogate)
        prices = (
            np.zeros(system.power.budgets.shape[:2])
            if system.power.prices is None
            else array(system.power.prices)
        )
        self._own: dict[str, Any] = {"prices": prices}
        self._own |= (
            _for_beams(system, surrogate) if isinstance(surrogate, Quadratic) else _for_powers(system)
        )
        self._logarithmic = surrogate.logarithmic

    @classmethod
    def kept(cls, system: System, utility: Utility, surrogate: Surrogate) -> "Plan":
        """The plan of the last such call, for as long as the system lives."""
        key = id(utility), type(surrogate), surrogate.logarithmic, utility
        found = _kept.get(system)
        if found is None or found[0] != key:
            found = _kept[system] = key, cls(system, utility, surrogate)
        return found[1]

    def model(self, program: Program, data: dict[str, Any]) -> Any:
        """A model of a surrogate's `data`, with a work space of its own."""
        if "structure" in self._own:
            return beams.Beams(space=beams.Space.allocate(self._own["structure"]), **self._own, **data)
        return powers.Powers(
            self._logarithmic,
            self._sources,
            int(program.rows[0]),
            int(program.variables[0]),
            self._users if self._sources or self._bands == 1 else program.pattern.span,
            program.power_entry,
            powers.Space.allocate(self._bands, self._users, self._sources),
            **self._own,
            **data,
        )


def _for_powers(system: System) -> dict[str, Any]:
    shared = (
        np.zeros((0, 0, 0)) if system.power.shared_budgets is None else array(system.power.shared_budgets)
    )
    return {"cells": array(system.cells), "shared": shared}


def _for_beams(system: System, surrogate: Quadratic) -> dict[str, Any]:
    clusters, budgets = np.zeros((0, 0, 0), bool), array(system.power.budgets)
    if system.power.clusters is not None and not system.power.clusters.all():
        clusters = array(system.power.clusters).repeat(system.streams, 1)
    structure = beams.Structure.build(
        array(system.channel.own_beam),
        array(surrogate.counted(system)),
        budgets.max((0, 1)) > 0,
        system.transmitters,
        system.beam_shape[1],
        int(clusters.sum(2).max()) if clusters.size else None,
        surrogate.leak is not None,
    )
    serving = array(system.channel.beam_serving)
    return {"structure": structure, "clusters": clusters, "budgets": budgets, "serving": serving}


def array(values: Tensor) -> np.ndarray:
    """A contiguous array on the CPU, which shares memory where it can."""
    return np.ascontiguousarray(values.numpy(force=True))


def _sources(system: System, surrogate: Surrogate) -> int:
    """The number of cells, if it pays for power control to work with their total powers, and otherwise 0."""
    # Coefficients differ between the users of a cell.
    if system.power_control and system.gains.self_interference is not None:
        return 0
    cells = int(system.cells.max()) + 1
    return 0 if isinstance(surrogate, Quadratic) or 3 * cells > system.cells.shape[1] else cells


def _programs(system: System, utility: Utility, surrogate: Surrogate) -> list[tuple[Program, np.ndarray]]:
    """Each programme with its samples. A per-cell utility needs one for each association."""
    shape = Shape(
        bands=system.beam_shape[1],
        streams=system.streams,
        messages=tuple(system.channel.messages.tolist()),
        budgets=system.power.budgets.shape[1:3].numel() if isinstance(surrogate, Quadratic) else 0,
        sources=_sources(system, surrogate),
        logarithmic=surrogate.logarithmic,
        cells=None,
        parameters=0 if system.parameters is None else system.parameters.shape[1],
        floored=() if system.rate.floors is None else tuple(system.rate.floors.nonzero()[:, 0].tolist()),
    )
    if system.rate.cap is not None:
        shape = replace(shape, ceiling=system.rate.cap)
    if system.power.shared_budgets is not None:
        members = array(system.power.shared_budgets.amax(0))
        shape = replace(shape, shared=tuple(tuple(np.flatnonzero(row).tolist()) for row in members))
    shapes = [(shape, np.arange(len(system)))]
    if utility._uses_cells:
        kinds, kind = np.unique(array(system.cells), axis=0, return_inverse=True)
        shapes = [
            (replace(shape, cells=tuple(cells)), np.flatnonzero(kind == n))
            for n, cells in enumerate(kinds.tolist())
        ]
    with clock.paused():
        return [(compile_program(utility, shape), samples) for shape, samples in shapes]
