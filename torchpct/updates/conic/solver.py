"""A cvxpylayers layer over Clarabel and diffcp that, unlike the stock one, says when a solve failed."""

import warnings
from functools import lru_cache
from typing import Any

import numpy as np
from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict
from cvxpylayers.interfaces.base import SolverInterface
from cvxpylayers.torch import CvxpyLayer
from diffcp.cone_program import solve_and_derivative_internal, solve_internal
from scipy import sparse
from torch import Tensor

from torchpct._support import clock
from torchpct.errors import InputError
from torchpct.updates.conic.program import Program

ACCURACY = 1e-7  # the default relative duality gap
# Tried in turn: the tolerance as a share of the accuracy asked for, and Clarabel's other settings. The
# derivative is only as good as the solution, so the first aim well past it, and may break down on the way.
# The last settles for less, as the native solver does where rounding stops it.
# Short steps stay near the central path, which makes the beams about 100 times more accurate.
_ATTEMPTS: tuple[tuple[float, dict[str, Any]], ...] = (
    (1e-3, {"max_step_fraction": 0.8}),
    (1e-3, {"max_step_fraction": 0.9, "equilibrate_enable": False}),
    (0.1, {"max_step_fraction": 0.7, "static_regularization_constant": 1e-11}),
    (1, {}),
    (100, {}),
)
_TOLERANCES = ("tol_gap_abs", "tol_gap_rel", "tol_feas")


class _UnsolvedError(Exception):
    """Clarabel failed with all of its `_ATTEMPTS`."""


def solve(program: Program, values: list[Tensor], accuracy: float = ACCURACY) -> tuple[Tensor, ...] | None:
    """The solution and any multipliers, differentiable in the parameters' `values`, or None on failure.

    It aims at a tolerance of `accuracy` / 1000, and where Clarabel fails accepts up to 100 × `accuracy`.
    """
    if not all(value.isfinite().all() for value in values):
        return None
    with clock.paused():
        layer = _layer(program)
    try:
        return layer(*values, solver_args={"accuracy": accuracy})
    except _UnsolvedError:
        return None


# Layers live here, outside every module tree: their sparse buffers would break deepcopy and DDP.
@lru_cache(maxsize=32)
def _layer(program: Program) -> CvxpyLayer:
    with warnings.catch_warnings():
        # Advice to CVXPY's direct users, on the number of parameters and on power cones.
        warnings.simplefilter("ignore", UserWarning)
        parameters = list(program.parameters.values())
        variables = [each for each in (program.solution, program.rate_multipliers) if each is not None]
        return CvxpyLayer(program.problem, parameters, variables, solver=_Clarabel())


class _Clarabel(SolverInterface):
    """Solves min cᵀx with b − Ax in the cones, given the entries of [−A, b] and [c, constant]."""

    canon_solver = "DIFFCP"

    def setup(self, ctx: Any) -> None:
        if ctx.cone_dims.p3d or ctx.cone_dims.pnd:
            raise InputError(
                "The utility needs a power cone, which cvxpylayers cannot differentiate: "
                "call CVXPY's functions without approx=False."
            )
        self._rows, self._starts, self._shape = ctx.reduced_A.problem_data_index
        self._cones = dims_to_solver_dict(ctx.cone_dims)

    def solve_numpy(
        self, quadratic: Any, costs: np.ndarray, entries: np.ndarray, dims: Any, options: dict, gradient: bool
    ) -> tuple[np.ndarray, np.ndarray, Any]:
        """The primal and the dual solution, and the adjoint of their derivative if a `gradient` is wanted."""
        stacked = sparse.csc_matrix((entries, self._rows, self._starts), shape=self._shape)
        for share, attempt in _ATTEMPTS:
            matrix, offsets = -stacked[:, :-1], stacked[:, -1].toarray().ravel()
            settings = {"solve_method": "Clarabel", "max_threads": 1, **attempt}
            aim, enough = share * options["accuracy"], max(share, 10) * options["accuracy"]
            for name in _TOLERANCES:
                settings |= {name: aim, f"reduced_{name}": enough}
            problem = matrix, offsets, costs[:-1], self._cones
            if gradient:  # the default mode, lsqr, is up to 20% off with logarithms
                result = solve_and_derivative_internal(*problem, mode="lsmr", **settings)
            else:
                matrix.eliminate_zeros()
                result = solve_internal(*problem, **settings)
            if result["info"]["status"] in ("Solved", "Optimal Inaccurate"):
                return result["x"], result["y"], result.get("DT")
        raise _UnsolvedError

    def derivative_numpy(
        self, primal: np.ndarray, dual: np.ndarray, adjoint: Any
    ) -> tuple[None, np.ndarray, np.ndarray]:
        """The gradients in [c, constant] and [−A, b], from those in the primal and the dual solution."""
        # diffcp takes small upstream gradients for zero.
        size = max(np.abs(primal).max(), np.abs(dual).max()) or 1.0
        matrix, offsets, costs = adjoint(primal / size, dual / size, np.zeros_like(dual))
        entries = np.concatenate([-matrix.data, offsets[self._rows[self._starts[-2] :]]])
        return None, size * np.append(costs, 0), size * entries
