"""A batch of V-updates as arrays for the kernels, shared out among threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpct._support import clock
from torchpct.network.system import System
from torchpct.updates.interface import Settings
from torchpct.updates.native import beams, interior, powers
from torchpct.updates.native.epigraph import Work
from torchpct.updates.native.jit import prepare
from torchpct.updates.native.program import Program, Shape, compile_program, parameters
from torchpct.updates.surrogates import Quadratic, Surrogate
from torchpct.utilities import Utility

# Gradients are those of the point where the solver stops, which needs this gap to be within 1e-3 of the
# optimum's when a constraint is nearly degenerate. It costs about one Newton step more than 1e-7.
_ACCURACY = 1e-10
# A solve that ends short of its accuracy still counts if it comes this close.
_ALMOST = 1e-5


class Batch:
    """The V-updates of a batch.

    The unknown, the *point*, is [S, F, J, M] beams for a `Quadratic`, and [S, F, K] amplitudes (QFT)
    or powers (LFT) for a `Fractional`.
    """

    def __init__(self, system: System, utility: Utility, surrogate: Surrogate, settings: Settings) -> None:
        self.system, self.surrogate, self.accuracy = system, surrogate, settings.accuracy or _ACCURACY
        self.threads = settings.threads or torch.get_num_threads()
        sinr = array(surrogate.sinr).reshape(len(system), -1)
        offset = np.zeros_like(sinr)
        if system.offset is not None:
            per_link = system.offset[:, system.own_beam // system.streams].repeat(1, system.beam_shape[1])
            offset = array(per_link / (system.beam_shape[1] * system.streams))
        self.parameters = parameters(system)
        self.stop = np.zeros(1, np.int64)
        given = sinr, offset, array(self.parameters), self.stop
        self.jobs = [
            (program, interior.Job.allocate(program, alike[thread :: self.threads], *given))
            for program, alike in _programs(system, utility, surrogate)
            for thread in range(min(self.threads, len(alike)))
        ]
        if surrogate.hint is not None and surrogate.hint.numel():
            self._recall(array(surrogate.hint))

    def solve(self) -> np.ndarray:
        """The best point of each sample. It is 0 where none was found."""
        anchor = array(self._anchor())
        self.point = np.zeros_like(anchor)
        self._run(interior.maximise, anchor, self.accuracy)
        return self.point

    def adjoints(
        self, gradient: Tensor, rows_wanted: int, in_multipliers: Tensor | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For gradients in the point and η: the adjoints of it, the first rows and `parameters`."""
        point, rows = array(gradient).copy(), np.zeros((len(self.system), rows_wanted))
        if in_multipliers is not None:
            rows[:, : in_multipliers.shape[1]] = array(in_multipliers)
        given = np.zeros(self.parameters.shape)
        self._run(interior.differentiate, self.point, point, rows, given)
        return point, rows, given

    @property
    def solved(self) -> np.ndarray:
        """[S]."""
        return self._gather([job.gap for _, job in self.jobs]) <= max(self.accuracy, _ALMOST)

    @property
    def multipliers(self) -> np.ndarray:
        """η, [S, F · L]."""
        return self.first_multipliers(self.jobs[0][0].tape.links)

    def first_multipliers(self, rows: int) -> np.ndarray:
        """[S, rows]: those of the links, and then of the budgets."""
        return self._gather([job.iterate[:, program.rows[:rows]] for program, job in self.jobs])

    @property
    def hint(self) -> np.ndarray:
        """[S, ·], what each job found for a sample, from which a nearby V-update can start."""
        hint = np.zeros((len(self.system), 3 + 2 * max(job.slack.shape[1] for _, job in self.jobs)))
        for _, job in self.jobs:
            found = np.column_stack((job.size, job.gap, job.value, job.iterate, job.slack))
            hint[job.samples, : found.shape[1]] = found
        return hint

    def _recall(self, hint: np.ndarray) -> None:
        for _, job in self.jobs:
            found, unknowns = hint[job.samples], job.slack.shape[1]
            job.size[:], job.gap[:], job.value[:] = found[:, :3].T
            job.iterate[:] = found[:, 3 : 3 + unknowns]
            job.slack[:] = found[:, 3 + unknowns : 3 + 2 * unknowns]

    def _gather(self, found: list[np.ndarray]) -> np.ndarray:
        """Something that each job found, in the order of the batch."""
        order = np.concatenate([job.samples for _, job in self.jobs]).argsort()
        return np.concatenate(found)[order]

    def _anchor(self) -> Tensor:
        if isinstance(self.surrogate, Quadratic):
            return self.surrogate.anchor.flatten(2, 3)
        return self.surrogate.powers.sqrt() if self.surrogate.logarithmic else self.surrogate.powers

    def _models(self, anchor: np.ndarray) -> Callable[[Program], Any]:
        """What makes a model with a work space of its own."""
        system, surrogate, (_, bands, users, _, _) = self.system, self.surrogate, self.system.beam_shape
        data = {"signal": array(surrogate.signal), "anchor": anchor, "point": self.point}
        data["prices"] = np.zeros(system.budgets.shape[:2]) if system.prices is None else array(system.prices)
        if not isinstance(surrogate, Quadratic):
            data |= {
                "cross": array(surrogate.cross),
                "noise": array(surrogate.noise),
                "cells": array(system.cells),
                "shared": np.zeros((0, 0, 0))
                if system.shared_budgets is None
                else array(system.shared_budgets),
            }
            sources = _sources(system, surrogate)
            return lambda program: powers.Powers(
                surrogate.logarithmic,
                sources,
                int(program.rows[0]),
                int(program.variables[0]),
                users if sources or bands == 1 else program.pattern.span,
                program.power_entry,
                powers.Space.allocate(bands, users, sources),
                **data,
            )
        clusters = np.zeros((0, 0, 0), bool)
        if system.clusters is not None and not system.clusters.all():
            clusters = array(system.clusters).repeat(system.streams, 1)
        structure = beams.Structure.build(
            array(system.own_beam),
            array(surrogate.counted(system)),
            array(system.budgets.amax((0, 1)) > 0),
            system.transmitters,
            bands,
            int(clusters.sum(2).max()) if clusters.size else None,
            surrogate.leak is not None,
        )
        data |= {
            "clusters": clusters,
            "budgets": array(system.budgets),
            "serving": array(system.beam_serving),
            "directions": array(surrogate.directions),
            "constant": array(surrogate.constant),
            "leak": np.zeros((0, 0, 0, 0)) if surrogate.leak is None else array(surrogate.leak),
        }
        return lambda program: beams.Beams(structure, beams.Space.allocate(structure), **data)

    def _run(self, function: Any, anchor: np.ndarray, *rest: Any) -> None:
        make_model = self._models(anchor)

        def arguments(program: Program, job: interior.Job) -> tuple[Any, ...]:
            return make_model(program), program, Work.allocate(program), job, *rest

        compiled = prepare(function, type(self.surrogate), lambda: arguments(*self.jobs[0]))
        if self.threads == 1 or len(self.jobs) == 1:
            for job in self.jobs:
                compiled(*arguments(*job))
            return
        # A pool of our own, since Numba's changes PyTorch's thread count and does not survive a fork.
        with ThreadPoolExecutor(self.threads) as pool:
            list(pool.map(lambda job: compiled(*arguments(*job)), self.jobs))


def array(values: Tensor) -> np.ndarray:
    """A contiguous array on the CPU, which shares memory where it can."""
    return np.ascontiguousarray(values.numpy(force=True))


def _sources(system: System, surrogate: Surrogate) -> int:
    """The number of cells, if it pays for power control to work with their total powers, and otherwise 0."""
    if system.self_interference is not None:  # coefficients differ between the users of a cell
        return 0
    cells = int(system.cells.max()) + 1
    return 0 if isinstance(surrogate, Quadratic) or 3 * cells > system.cells.shape[1] else cells


def _programs(system: System, utility: Utility, surrogate: Surrogate) -> list[tuple[Program, np.ndarray]]:
    """Each programme with its samples. A per-cell utility needs one for each association."""
    shape = Shape(
        bands=system.beam_shape[1],
        streams=system.streams,
        messages=tuple(system.messages.tolist()),
        budgets=system.budgets.shape[1:3].numel() if isinstance(surrogate, Quadratic) else 0,
        sources=_sources(system, surrogate),
        logarithmic=surrogate.logarithmic,
        cells=None,
        parameters=0 if system.parameters is None else system.parameters.shape[1],
        floored=() if system.floors is None else tuple(system.floors.nonzero()[:, 0].tolist()),
    )
    if system.ceiling is not None:
        shape = replace(shape, ceiling=system.ceiling)
    if system.shared_budgets is not None:
        members = array(system.shared_budgets.amax(0))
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
