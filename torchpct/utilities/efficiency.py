"""Energy efficiency: a utility of the rates over the power that the network consumes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpct.errors import InputError
from torchpct.utilities.base import Utility
from torchpct.utilities.constants import as_text, check_number
from torchpct.utilities.expression import RateBatch
from torchpct.utilities.terms import check_utility

_STEP = 1e-4  # of the utility, in the central difference that gives the slope of its equivalent objective


@dataclass(frozen=True)
class Efficiency(Utility):
    """U / (P / amplifier + circuit), for a utility U of the rates and the total sent power P in W.

    Where U is negative, that ratio would rise with wasted power, so the value there is U / circuit.

    Args:
        of: the utility U.
        circuit: the power in W, above 0, that the whole network consumes whatever it sends.
        amplifier: the efficiency of the power amplifiers, in (0, 1].
    """

    of: Utility
    circuit: float
    amplifier: float = 1.0

    # From the rates alone it evaluates to U. `network/rates.py` divides by the power of the beams.
    _divides_by_power = True

    def __post_init__(self) -> None:
        check_utility(self.of)
        super().__post_init__()
        for name in ("circuit", "amplifier"):
            object.__setattr__(self, name, check_number(getattr(self, name), name))
        if self.circuit <= 0:
            raise InputError(
                f"circuit is the power in W that is consumed whatever is sent, not {self.circuit:g}: "
                "give one above 0, or the most efficient power tends to 0"
            )
        if not 0 < self.amplifier <= 1:
            raise InputError(
                f"amplifier is the share of its power that an amplifier sends, in (0, 1], not "
                f"{self.amplifier:g}: for 35%, write amplifier=0.35"
            )

    def __call__(self, rates: Tensor, cells: Tensor | None = None, powers: Tensor | None = None) -> Tensor:
        """Map rates and the `powers` in W, both [..., user], to [...], differentiably."""
        if powers is None:
            raise InputError(
                "efficiency is not a function of the rates alone: call it as utility(rates, powers=powers), "
                "with each user's power in W"
            )
        value = self.of(rates, cells)
        sent = torch.as_tensor(powers, device=value.device).sum(-1)
        return ratio(value, sent / self.amplifier, self.circuit)

    @property
    def _parts(self) -> tuple[Utility]:
        return (self.of,)

    @property
    def _homogeneous(self) -> bool:
        return self.of._homogeneous and self._equivalent_objective._homogeneous

    @property
    def _equivalent_objective(self) -> Utility:
        return self.of._equivalent_objective

    def _evaluate(self, batch: RateBatch) -> Tensor:
        return self.of._evaluate(batch)

    def _relative_slope(self, batch: RateBatch) -> Tensor:
        """U g′(U) [...], where g(U) is the `_equivalent_objective`. It is 0 unless U > 0."""
        value = self.of._evaluate(batch)
        slope = value
        if self._equivalent_objective is not self.of:
            low, high = (self.of._equivalent_objective_after(s * value, batch) for s in (_STEP, -_STEP))
            slope = (high - low) / (2 * _STEP)
        return slope.where(value > 0, 0)

    def _split_tensors(self) -> tuple[Utility, dict[str, Tensor]]:
        utility, fields = super()._split_tensors()
        numbers = torch.tensor([1 / self.amplifier, self.circuit], dtype=torch.float64, device="cpu")
        return utility, fields | {"consumption": numbers}

    def __str__(self) -> str:
        amplifier = "" if self.amplifier == 1 else f", amplifier={as_text(self.amplifier)}"
        return f"efficiency({self.of}, circuit={as_text(self.circuit)}{amplifier})"


def ratio(value: Tensor, drawn: Tensor, circuit: Tensor | float) -> Tensor:
    """The `Efficiency` for a utility's `value`, and the powers in W that the amplifiers and circuits draw."""
    return value / (circuit + drawn.where(value > 0, 0))
