"""What a method is asked for, and what it returns, in normalised units.

`network/system.py` defines the sizes in the shapes, such as S.
"""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpct.solution import Status
from torchpct.updates.interface import Settings
from torchpct.utilities import Utility

MOST_RECORDED = 1000  # later steps of a compiled ascent share its history's last row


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
    rounds: int | None = None

    @property
    def settings(self) -> Settings:
        """The settings of the V-updates."""
        return Settings(self.backend, threads=self.threads)


class Ascent(NamedTuple):
    """The algorithm of a local ascent, and when it stops.

    Attributes:
        algorithm: one of the paper's, or "newton" for MQFT with trust-region steps and no gradient.
        settings: those of its V-updates.
        iterations: the most V-updates.
        tolerance: the stationarity for "newton", and else the relative change in utility.
        accelerated: whether the paper's steps get Nesterov momentum and restart.
        target: a utility at which a sample stops. Infinity is none.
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
        iterations: [S], the steps that each sample took.
        status: [S], each a `Status._code`.
        differentiable: [S] under an implicit gradient, whether every rate has one.
        stationarity: [S] as in `trust_region.py`, infinite for a sample that was not measured.
        rates: [S, G], those of the beams of a downlink, if the method has already computed them exactly.
            Under a stochastic design, the rates that it reports.
        value: [S], under a stochastic design its objective.
        exchanged: [S], for a method with local knowledge the real numbers that the busiest station sent.
        stage: for `auto`, the name of the stage that gave each sample's beams.
    """

    beams: Tensor
    history: Tensor
    clock: list[float]
    iterations: Tensor
    status: Tensor
    differentiable: Tensor | None = None
    stationarity: Tensor | None = None
    rates: Tensor | None = None
    stage: tuple[str, ...] | None = None
    value: Tensor | None = None
    exchanged: Tensor | None = None

    @classmethod
    def fixed(cls, beams: Tensor, history: Tensor, clock: list[float]) -> "Run":
        """The run of a method that takes the same steps for every sample."""
        steps = torch.full((len(beams),), len(history) - 1, device=beams.device)
        return cls(beams, history, clock, steps, torch.full_like(steps, Status.DONE._code))

    def continued(self, rows: Tensor, part: "Run") -> "Run":
        """A run in which the samples `rows` follow `part`, and the others stay where this run ended.

        Its history, clock and iterations are those of `part` alone, with 0 iterations for the other samples.
        """
        return Run(
            self.beams.index_copy(0, rows, part.beams),
            self.history[-1].expand(len(part.history), -1).index_copy(1, rows, part.history),
            part.clock,
            torch.zeros_like(self.iterations).index_copy(0, rows, part.iterations),
            self.status.index_copy(0, rows, part.status),
            stationarity=self.measured.index_copy(0, rows, part.measured),
        )

    def then(self, later: "Run", history: Tensor) -> "Run":
        """This run followed by a `later` one, whose last steps have the utilities `history`."""
        return replace(
            later,
            history=torch.cat([self.history, history]),
            clock=self.clock + later.clock[len(later.clock) - len(history) :],
            iterations=self.iterations + later.iterations,
            stage=self.stage,
        )

    @property
    def measured(self) -> Tensor:
        """The `stationarity` [S], with infinity wherever it was not measured."""
        if self.stationarity is None:
            return torch.full_like(self.history[-1], torch.inf)
        return self.stationarity.nan_to_num(torch.inf, torch.inf)


def step_times(began: float, ended: float, steps: Tensor) -> list[float]:
    """The time of each step of a batch, for samples that took their `steps` [S] one sample after another.

    The time from `began` to `ended` is shared among the steps by how many samples took each.
    """
    running = np.bincount(steps.tolist())[:0:-1].cumsum()[::-1].cumsum().tolist()
    return [began if running else ended, *(began + (ended - began) * done / running[-1] for done in running)]
