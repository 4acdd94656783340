"""What a method is asked for, and what it returns, in normalised units."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpct.solution import Status
from torchpct.updates.interface import Settings
from torchpct.utilities import Utility

MOST_RECORDED = 1000  # later steps of a compiled climb share its history's last row


@dataclass(frozen=True)
class Options:
    """The checked settings of `solve`. None leaves the choice to the method. `start` is normalised beams."""

    backend: str = "native"
    iterations: int | None = None
    tolerance: float | None = None
    starts: int = 1
    seed: int = 0
    checkpoint: str | Path | None = None
    start: Tensor | None = None
    threads: int | None = None
    gradient: str = "unrolled"
    then: Utility | None = None
    slack: float = 0.0


class Ascent(NamedTuple):
    """How to climb, and when to stop.

    Attributes:
        algorithm: one of the paper's, or "newton" for MQFT with second-order steps and no gradient.
        iterations: the most V-updates.
        tolerance: the stationarity for "newton", and else the relative change in utility.
        accelerated: whether the paper's steps get Nesterov momentum and restart.
        target: a utility that is enough.
    """

    algorithm: str
    settings: Settings
    iterations: int
    tolerance: float
    accelerated: bool = False
    target: float = math.inf


@dataclass(frozen=True)
class Run:
    """What a method returns, in normalised units.

    Attributes:
        beams: [S, F, G, D, M], within the budgets.
        history: [step, S], the utility, detached, at the start and after each step.
        clock: `clock.now()` at each row of `history`.
        iterations: [S].
        status: [S], each a `Status._code`.
        differentiable: [S] under an implicit gradient, whether every rate has one.
        stationarity: [S] as in `trust_region.py`, infinite for a sample that was not measured.
        rates: [S, G], those of the beams of a downlink, if the method has found them exactly.
    """

    beams: Tensor
    history: Tensor
    clock: list[float]
    iterations: Tensor
    status: Tensor
    differentiable: Tensor | None = None
    stationarity: Tensor | None = None
    rates: Tensor | None = None

    @classmethod
    def fixed(cls, beams: Tensor, history: Tensor, clock: list[float]) -> "Run":
        """The run of a method that takes the same steps for every sample."""
        steps = torch.full((len(beams),), len(history) - 1, device=beams.device)
        return cls(beams, history, clock, steps, torch.full_like(steps, Status.DONE._code))

    def continued(self, rows: Tensor, part: "Run") -> "Run":
        """A run in which these samples do as in `part`, and the others stay where this one ended."""
        return Run(
            self.beams.index_copy(0, rows, part.beams),
            self.history[-1].expand(len(part.history), -1).index_copy(1, rows, part.history),
            part.clock,
            torch.zeros_like(self.iterations).index_copy(0, rows, part.iterations),
            self.status.index_copy(0, rows, part.status),
            stationarity=self.measured.index_copy(0, rows, part.measured),
        )

    @property
    def measured(self) -> Tensor:
        """`stationarity`, which is all infinite if none was measured."""
        if self.stationarity is None:
            return torch.full_like(self.history[-1], torch.inf)
        return self.stationarity.nan_to_num(torch.inf, torch.inf)


def paced(began: float, ended: float, steps: Tensor) -> list[float]:
    """The clock of samples that took their `steps` [S] one after another, as if they had gone in step."""
    running = np.bincount(steps.tolist())[:0:-1].cumsum()[::-1].cumsum().tolist()
    return [began if running else ended, *(began + (ended - began) * done / running[-1] for done in running)]
