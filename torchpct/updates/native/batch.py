"""A batch of V-updates as arrays for the kernels, shared out among threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpct._kernels.interior_point import interior
from torchpct._kernels.interior_point.epigraph import Work
from torchpct._kernels.runtime.entry import Entry
from torchpct.network.system import System
from torchpct.updates.interface import NATIVE_ACCURACY, Settings
from torchpct.updates.native.plan import Plan, array
from torchpct.updates.native.program import Program
from torchpct.updates.surrogates import Quadratic, Surrogate
from torchpct.utilities import Utility

# A solve that ends short of its accuracy still counts if it comes this close.
_ALMOST = 1e-5
# From this many links a solve may take seconds, so it leaves the calling thread free for Ctrl-C.
_LONG = 400


class Batch:
    """The V-updates of a batch.

    The unknown, the *point*, is [S, F, J, M] beams for a `Quadratic`, and [S, F, K] amplitudes (QFT)
    or powers (LFT) for a `Fractional`.
    """

    def __init__(
        self, system: System, utility: Utility, surrogate: Surrogate, settings: Settings, keep: bool = False
    ) -> None:
        """With `keep`, the plan and the work spaces serve the system's next batch too."""
        self.system, self.surrogate, self.accuracy = system, surrogate, settings.accuracy or NATIVE_ACCURACY
        self.threads = settings.threads or torch.get_num_threads()
        self._plan = plan = (Plan.kept if keep else Plan)(system, utility, surrogate)
        self.stop = np.zeros(1, np.int64)
        given = array(surrogate.sinr).reshape(plan.offset.shape), plan.offset, plan.parameters, self.stop
        self.jobs = [
            (program, interior.Job.allocate(program, alike[thread :: self.threads], *given))
            for program, alike in plan.programs
            for thread in range(min(self.threads, len(alike)))
        ]
        self._keep = keep and len(self.jobs) <= self.threads
        self._hint = None
        if surrogate.hint is not None and surrogate.hint.numel():
            self._hint = array(surrogate.hint)
            self._recall(self._hint)

    def solve(self) -> np.ndarray:
        """The best point of each sample. It is 0 where none was found."""
        anchor = self._anchor()
        self.point = np.zeros_like(anchor)
        if self._hint is not None and isinstance(self.surrogate, Quadratic):
            move = self._hint[:, -2 * anchor[0].size :].view(complex).reshape(anchor.shape)
            anchor = anchor + np.where(np.isfinite(move), move, 0)
        self._run(interior.maximise, anchor, self.accuracy)
        return self.point

    def adjoints(
        self, gradient: Tensor, rows_wanted: int, in_multipliers: Tensor | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For gradients in the point and η: the adjoints of it, the first rows and `parameters`."""
        point, rows = array(gradient).copy(), np.zeros((len(self.system), rows_wanted))
        if in_multipliers is not None:
            rows[:, : in_multipliers.shape[1]] = array(in_multipliers)
        given = np.zeros(self._plan.parameters.shape)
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
        """[S, ·], from which a nearby V-update can start: what each job found, and then `_trend`."""
        trend, width = self._trend(), 3 + 2 * max(job.slack.shape[1] for _, job in self.jobs)
        hint = np.zeros((len(self.system), width + trend.shape[1]))
        hint[:, width:] = trend
        for _, job in self.jobs:
            found = np.column_stack((job.size, job.gap, job.value, job.iterate, job.slack))
            hint[job.samples, : found.shape[1]] = found
        return hint

    def _trend(self) -> np.ndarray:
        """The squared length of the beams' move, and a guess at the next: this one, shrunk as it has."""
        if not isinstance(self.surrogate, Quadratic):
            return np.zeros((len(self.system), 0))
        move = (self.point - self._anchor()).reshape(len(self.system), -1).view(float)
        length = np.square(move).sum(1, keepdims=True)
        before = np.inf if self._hint is None else self._hint[:, -move.shape[1] - 1, None]
        return np.hstack([length, move * (length / np.maximum(before, length + 1e-300))])

    def _recall(self, hint: np.ndarray) -> None:
        for _, job in self.jobs:
            found, unknowns = hint[job.samples], job.slack.shape[1]
            job.size[:], job.gap[:], job.value[:] = found[:, :3].T
            job.iterate[:] = found[:, 3 : 3 + unknowns]
            job.slack[:] = found[:, 3 + unknowns : 3 + 2 * unknowns]

    def _gather(self, found: list[np.ndarray]) -> np.ndarray:
        """Something that each job found, in the order of the batch."""
        if len(found) == 1:
            return found[0]
        order = np.concatenate([job.samples for _, job in self.jobs]).argsort()
        return np.concatenate(found)[order]

    def _anchor(self) -> np.ndarray:
        if isinstance(self.surrogate, Quadratic):
            anchor = array(self.surrogate.anchor)
            return anchor.reshape(*anchor.shape[:2], -1, anchor.shape[4])
        powers = array(self.surrogate.powers)
        return np.sqrt(powers) if self.surrogate.logarithmic else powers

    def models(self, anchor: np.ndarray) -> Callable[[Program], Any]:
        """What makes a model with a work space of its own."""
        return partial(self._plan.model, data=self._data(anchor))

    def _data(self, anchor: np.ndarray) -> dict[str, np.ndarray]:
        """A model's arrays that change from one V-update to the next."""
        surrogate = self.surrogate
        data = {"signal": array(surrogate.signal), "anchor": anchor, "point": self.point}
        if not isinstance(surrogate, Quadratic):
            return data | {"cross": array(surrogate.cross), "noise": array(surrogate.noise)}
        return data | {
            "directions": array(surrogate.directions),
            "constant": array(surrogate.constant),
            "leak": np.zeros((0, 0, 0, 0)) if surrogate.leak is None else array(surrogate.leak),
        }

    def _run(self, function: Entry, anchor: np.ndarray, *rest: Any) -> None:
        data, spare = self._data(anchor), self._plan.spare

        def arguments(index: int) -> tuple[Any, ...]:
            (program, job), (model, work) = self.jobs[index], spare.pop(index, (None, None))
            if model is None:
                return self._plan.model(program, data), program, Work.allocate(program), job, *rest
            return model._replace(**data), program, work, job, *rest

        def run(index: int) -> None:
            compiled(*(given := arguments(index)))
            if self._keep:
                spare[index] = given[0]._replace(**dict.fromkeys(data)), given[2]

        compiled = function.prepare(type(self.surrogate), lambda: arguments(0))
        if (self.threads == 1 or len(self.jobs) == 1) and len(self._plan.offset[0]) < _LONG:
            for index in range(len(self.jobs)):
                run(index)
            return
        # A pool of our own, since Numba's changes PyTorch's thread count and does not survive a fork.
        with ThreadPoolExecutor(self.threads) as pool:
            try:
                list(pool.map(run, range(len(self.jobs))))
            except BaseException:
                self.stop[0] = 1
                raise
