"""A batch of V-updates as arrays for the interior-point kernels, shared out among threads.

`network/system.py` defines the sizes in the shapes.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpct._kernels.interior_point import solver
from torchpct._kernels.interior_point.state import SolverState, Subproblems
from torchpct._kernels.runtime.entry import Entry
from torchpct._kernels.runtime.threads import parallel_map
from torchpct.network.system import System
from torchpct.updates.interface import NATIVE_ACCURACY, Settings
from torchpct.updates.native.setup import SolverSetup, array, array_or_zeros
from torchpct.updates.surrogates import Quadratic, Surrogate
from torchpct.utilities import Utility

# From this many links a solve may take seconds, so it leaves the calling thread free for Ctrl-C.
_MANY_LINKS = 400
_NO_MATRICES = np.zeros((0,) * 6, complex)


class Batch:
    """The V-updates of a batch of samples.

    The unknown, the *point*, is [S, F, J, M] beams for a `Quadratic`, and [S, F, K] amplitudes (QFT) or
    powers (LFT) for a `Fractional`.

    Attributes:
        jobs: pairs of a programme and some of its samples. One thread solves each.
        stop: the flag that ends every solve, as in `Subproblems`.
        point: the solution, after `solve`.
    """

    def __init__(
        self, system: System, utility: Utility, surrogate: Surrogate, settings: Settings, keep: bool = False
    ) -> None:
        """With `keep`, the setup and the workspaces are cached for the system's next batch."""
        self.system, self.surrogate, self.accuracy = system, surrogate, settings.accuracy or NATIVE_ACCURACY
        self.threads = settings.threads or torch.get_num_threads()
        self.setup = setup = (SolverSetup.cached if keep else SolverSetup)(system, utility, surrogate)
        self.stop = np.zeros(1, np.int64)
        inputs = array(surrogate.sinr).reshape(setup.offset.shape), setup.offset, setup.parameters, self.stop
        self.jobs = [
            (program, Subproblems.allocate(program, samples[thread :: self.threads], *inputs))
            for program, samples in setup.programs
            for thread in range(min(self.threads, len(samples)))
        ]
        self._keep = keep and len(self.jobs) <= self.threads
        self._hint = None
        if surrogate.hint is not None and surrogate.hint.numel():
            self._hint = array(surrogate.hint)
            self._load_hint(self._hint)

    def solve(self) -> np.ndarray:
        """Solve every sample, and return the best point of each. It is 0 where none was found."""
        anchor = self._anchor()
        self.point = np.zeros_like(anchor)
        if self._hint is not None and isinstance(self.surrogate, Quadratic):
            move = self._hint[:, -2 * anchor[0].size :].view(complex).reshape(anchor.shape)
            anchor = anchor + np.where(np.isfinite(move), move, 0)
        self._run(solver.maximise, anchor, self.accuracy)
        return self.point

    def adjoints(
        self, gradient: Tensor, row_count: int, multiplier_gradient: Tensor | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Solve the adjoint system after `solve`, for a loss's gradients in the point and in the links' η.

        Returns the adjoints of the point and of the first `row_count` rows' multipliers, and the loss's
        gradient in the programme's parameters.
        """
        point, rows = array(gradient).copy(), np.zeros((len(self.system), row_count))
        if multiplier_gradient is not None:
            rows[:, : multiplier_gradient.shape[1]] = array(multiplier_gradient)
        parameters = np.zeros(self.setup.parameters.shape)
        self._run(solver.differentiate, self.point, point, rows, parameters)
        return point, rows, parameters

    @property
    def solved(self) -> np.ndarray:
        """[S], whether each sample's duality gap is small enough to count."""
        gaps = self._gather([problems.gap for _, problems in self.jobs])
        return gaps <= max(self.accuracy, solver.ALMOST_SOLVED)

    @property
    def multipliers(self) -> np.ndarray:
        """The links' multipliers η, [S, F · L]."""
        return self.first_multipliers(self.jobs[0][0].graph.links)

    def first_multipliers(self, rows: int) -> np.ndarray:
        """[S, rows], the multipliers of the first rows, which are the links and then the budgets."""
        return self._gather([problems.iterate[:, program.rows[:rows]] for program, problems in self.jobs])

    @property
    def hint(self) -> np.ndarray:
        """[S, ·], from which a nearby V-update can start warm.

        A row holds the `scale`, `gap`, `objective`, `iterate` and `slack` of `Subproblems`, and ends with
        `_predicted_move`.
        """
        move = self._predicted_move()
        width = 3 + 2 * max(problems.slack.shape[1] for _, problems in self.jobs)
        hint = np.zeros((len(self.system), width + move.shape[1]))
        hint[:, width:] = move
        for _, problems in self.jobs:
            summary = problems.scale, problems.gap, problems.objective
            found = np.column_stack((*summary, problems.iterate, problems.slack))
            hint[problems.samples, : found.shape[1]] = found
        return hint

    def _predicted_move(self) -> np.ndarray:
        """The squared norm of the beams' move, and then a prediction of their next move as real numbers.

        The prediction is this move, times the factor by which its squared norm shrank from the last one's.
        Power control has none.
        """
        if not isinstance(self.surrogate, Quadratic):
            return np.zeros((len(self.system), 0))
        move = (self.point - self._anchor()).reshape(len(self.system), -1).view(float)
        norm2 = np.square(move).sum(1, keepdims=True)
        previous = np.inf if self._hint is None else self._hint[:, -move.shape[1] - 1, None]
        return np.hstack([norm2, move * (norm2 / np.maximum(previous, norm2 + 1e-300))])

    def _load_hint(self, hint: np.ndarray) -> None:
        """Put the solutions that a `hint` holds into the jobs, which makes them start warm."""
        for _, problems in self.jobs:
            found, unknowns = hint[problems.samples], problems.slack.shape[1]
            problems.scale[:], problems.gap[:], problems.objective[:] = found[:, :3].T
            problems.iterate[:] = found[:, 3 : 3 + unknowns]
            problems.slack[:] = found[:, 3 + unknowns : 3 + 2 * unknowns]

    def _gather(self, found: list[np.ndarray]) -> np.ndarray:
        """Join one array from each job, in the order of the batch."""
        if len(found) == 1:
            return found[0]
        order = np.concatenate([problems.samples for _, problems in self.jobs]).argsort()
        return np.concatenate(found)[order]

    def _anchor(self) -> np.ndarray:
        """The point at which the surrogate is tight, and at which a solve starts."""
        if isinstance(self.surrogate, Quadratic):
            anchor = array(self.surrogate.anchor)
            return anchor.reshape(*anchor.shape[:2], -1, anchor.shape[4])
        powers = array(self.surrogate.powers)
        return np.sqrt(powers) if self.surrogate.log1p_rate else powers

    def surrogate_data(self, anchor: np.ndarray) -> dict[str, np.ndarray]:
        """The fields of the kernels' surrogate that change from one V-update to the next."""
        surrogate = self.surrogate
        data = {"signal": array(surrogate.signal), "anchor": anchor, "point": self.point}
        if not isinstance(surrogate, Quadratic):
            return data | {"cross": array(surrogate.cross), "noise": array(surrogate.noise)}
        leak, matrices = surrogate.leak, _NO_MATRICES
        if leak is not None and leak.ndim > 4:
            matrices, leak = array(leak.to(torch.complex128)), None
        return data | {
            "directions": array(surrogate.directions),
            "constant": array(surrogate.constant),
            "leak": array_or_zeros(leak, 0, 0, 0, 0),
            "leak_matrices": matrices,
        }

    def _run(self, entry: Entry, anchor: np.ndarray, *rest: Any) -> None:
        """Call `entry(surrogate, program, state, problems, *rest)` for each job."""
        data, workspaces = self.surrogate_data(anchor), self.setup.workspaces

        def arguments(job: int) -> tuple[Any, ...]:
            (program, problems), (surrogate, state) = self.jobs[job], workspaces.pop(job, (None, None))
            if surrogate is None:
                surrogate, state = self.setup.kernel_surrogate(program, data), SolverState.allocate(program)
            else:
                surrogate = surrogate._replace(**data)
            return surrogate, program, state, problems, *rest

        def run(job: int) -> None:
            compiled(*(given := arguments(job)))
            if self._keep:  # without this batch's arrays, which would otherwise stay in memory
                workspaces[job] = given[0]._replace(**dict.fromkeys(data)), given[2]

        compiled = entry.prepare(type(self.surrogate), lambda: arguments(0))
        if (self.threads == 1 or len(self.jobs) == 1) and len(self.setup.offset[0]) < _MANY_LINKS:
            for job in range(len(self.jobs)):
                run(job)
        else:
            parallel_map(run, range(len(self.jobs)), self.threads, lambda: self.stop.fill(1))
