"""What the interior-point loop asks of a surrogate. `BeamSurrogate` and `PowerSurrogate` have these methods.

A surrogate supplies the concave function q(V) of each link's row, and the budgets. Its *point* is the
solution V (beams, or the variables of power control), and its *anchor* is the point at which a solve starts.
The *cost* of a point is its transmit power times the system's prices, which the objective loses. The vectors
`iterate`, `slack`, `residual`, `correction` and `step` are those of `SolverState`.

q is not the paper's percentile here.
"""

from typing import Any

import numpy as np

from torchpct._kernels.interior_point.ldl import KktMatrix
from torchpct._kernels.interior_point.program import Program
from torchpct._kernels.runtime.jit import by_model


@by_model
def initialise(
    surrogate: Any, sample: int, program: Program, barrier: float, iterate: np.ndarray, slack: np.ndarray
) -> None:
    """Load a sample, start at its anchor, and start the budget rows with y · w of the order of `barrier`."""


@by_model
def anchor_cost(surrogate: Any, sample: int) -> float:
    """The cost of a sample's anchor."""
    raise NotImplementedError


@by_model
def add_residuals(
    surrogate: Any, sample: int, iterate: np.ndarray, residual: np.ndarray, correction: np.ndarray
) -> float:
    """Add q and the surrogate's other terms to `residual`. Returns the cost's part of the dual bound.

    A surrogate that keeps its beams outside the KKT matrix adds to `correction` the first-order change in
    each row on the way to the beams that maximise the Lagrangian.
    """
    raise NotImplementedError


@by_model
def scale_to_budgets(surrogate: Any, sample: int, residual: np.ndarray, values: np.ndarray) -> float:
    """Scale the present point into the budgets, put its q in `values` [links], and return its cost.

    It follows `add_residuals`, and leaves the iterate as it is.
    """
    raise NotImplementedError


@by_model
def save_solution(surrogate: Any, sample: int) -> None:
    """Write the point of the last `scale_to_budgets` to the sample's row of `point`."""


@by_model
def add_to_kkt(surrogate: Any, sample: int, iterate: np.ndarray, kkt: KktMatrix) -> None:
    """Add the surrogate's part of the KKT matrix, after `add_residuals`."""


@by_model
def take_step(surrogate: Any, sample: int, step: np.ndarray, length: float) -> float:
    """Move the unknowns that are kept outside the KKT matrix along `step`. Returns the step length to take.

    That is shorter than `length` if beams would move by more than their budget's radius, since the budget's
    linear model means nothing so far away.
    """
    raise NotImplementedError


@by_model
def reduce_rhs(surrogate: Any, sample: int, gradient: np.ndarray, vector: np.ndarray) -> None:
    """Turn a right-hand side in the point into one of the KKT system, and add it to `vector` [unknowns].

    `gradient` has the shape of `point`. This, `ldl.solve` and `back_substitute` together solve the Newton
    system in all unknowns, the eliminated beams among them.
    """


@by_model
def back_substitute(surrogate: Any, sample: int, vector: np.ndarray, gradient: np.ndarray) -> None:
    """Replace the sample's `gradient` with the point's part of that solution, from the KKT part `vector`."""
