"""What every back end of the V-update takes and returns.

`network/system.py` defines the sizes in the shapes.
"""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchpct.errors import InputError

BACKENDS = ("native", "cvxpylayers")

# Floors are asked for with this much to spare, so that a solver's tolerance cannot miss them.
FLOOR_MARGIN = 1e-6
# Gradients are those of the point where the solver stops, which needs this gap to be within 1e-3 of the
# optimum's when a constraint is nearly degenerate. It costs about one Newton step more than 1e-7.
NATIVE_ACCURACY = 1e-10


@dataclass(frozen=True)
class Settings:
    """How to solve a V-update.

    Attributes:
        backend: one of `BACKENDS`.
        accuracy: the relative duality gap at which to stop, by default the back end's own.
        threads: how many to use, by default as many as PyTorch does.
        warm: whether the `Update` should carry a hint from which the next one can start.
        dual: whether it should carry its multipliers.
    """

    backend: str = "native"
    accuracy: float | None = None
    threads: int | None = None
    warm: bool = False
    dual: bool = False

    def __post_init__(self) -> None:
        if self.backend not in BACKENDS:
            raise InputError(f"There is no back end {self.backend!r}: choose {' or '.join(BACKENDS)}.")


class Update(NamedTuple):
    """Beams [S, F, G, D, M], always finite and within the budgets, and whether each sample was `solved`.

    `hint` [S, ·] speeds up a nearby V-update with the same utility, as its surrogate's `hint`.
    `multipliers` [S, F, L] are η, the rise of the optimum with each link's surrogate value q (not the paper's
    percentile), up to a factor for each sample. They are differentiable as the beams are, and 0 for a sample
    that was not solved. They are None without `Settings.dual`, and `hint` is None without `Settings.warm`
    or from cvxpylayers.
    """

    beams: Tensor
    solved: Tensor
    hint: Tensor | None = None
    multipliers: Tensor | None = None
