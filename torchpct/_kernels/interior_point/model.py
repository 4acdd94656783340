"""What the interior-point loop asks of a surrogate. `Beams` and `Powers` have these as methods.

Vectors are laid out as the Newton matrix is. `iterate` holds multipliers at the positions of rows and
variables at theirs, and `residual` holds the rows' values h and the Lagrangian's gradient.
"""

from typing import Any

import numpy as np

from torchpct._kernels.interior_point.ldl import Matrix
from torchpct._kernels.interior_point.program import Program
from torchpct._kernels.runtime.jit import by_model


@by_model
def begin(
    model: Any, sample: int, program: Program, centre: float, iterate: np.ndarray, slack: np.ndarray
) -> None:
    """Load a sample and start at its anchor, with each own row's multiplier times slack near `centre`."""


@by_model
def spent(model: Any, sample: int) -> float:
    """The *cost* of a sample's anchor: its power at the system's prices, which the objective loses."""
    raise NotImplementedError


@by_model
def evaluate(model: Any, sample: int, iterate: np.ndarray, residual: np.ndarray, drift: np.ndarray) -> float:
    """Put q and the rest of the model's part in `residual`, and return the cost's part of the dual bound.

    A model that keeps its beams outside the Newton matrix adds to `drift` the first-order change in
    each row on the way to the beams that maximise the Lagrangian.
    """
    raise NotImplementedError


@by_model
def fit(model: Any, sample: int, residual: np.ndarray, values: np.ndarray) -> float:
    """Put in `values` the q of the evaluated beams, scaled into the budgets, and return their cost."""
    raise NotImplementedError


@by_model
def keep(model: Any, sample: int) -> None:
    """Make those scaled beams the sample's answer."""


@by_model
def curvature(model: Any, sample: int, iterate: np.ndarray, matrix: Matrix) -> None:
    """Add the model's part of the Newton matrix."""


@by_model
def advance(model: Any, sample: int, step: np.ndarray, length: float) -> float:
    """Move what is kept outside the Newton matrix along with a `step`, and return the length to take.

    That is shorter than `length` if beams would move by more than their budget's radius, since the
    budget's linear model means nothing so far away.
    """
    raise NotImplementedError


@by_model
def pull(model: Any, sample: int, gradient: np.ndarray, vector: np.ndarray) -> None:
    """Add to `vector` the right-hand side of the adjoint system, from a loss's gradient in the answer."""


@by_model
def push(model: Any, sample: int, vector: np.ndarray, gradient: np.ndarray) -> None:
    """Replace the sample's `gradient` with the adjoint of the answer, from that system's solution."""
