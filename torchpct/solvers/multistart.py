"""Local ascent from several starts, of which each sample keeps the best result.

`network/system.py` defines the sizes in the shapes, such as S.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchpct._support import clock
from torchpct.network import rates
from torchpct.network.system import System
from torchpct.solution import Status
from torchpct.solvers.floors import FloorShare
from torchpct.solvers.run import Run, step_times

# Each step of the annealing, in dB above its first SNR, and the stationarity at which it ends.
_ANNEALING_DB, _ANNEALING_TOLERANCE = (0, 20, 40), 1e-3
# Relative differences in utility: of a better result, of two results at one local optimum, and the most that
# a converged result may lack and still replace one that has not converged.
_BETTER, _SAME, _TIE = 1e-7, 1e-4, 1e-9
_BATCH_ENTRIES = 2**21  # of the channel, in all the copies of a problem that are solved in one call

# From a system, its start and a looser tolerance than usual, or None, to the run of one local ascent.
LocalAscent = Callable[[System, Tensor, float | None], Run]


class Start(NamedTuple):
    """Where a local ascent begins.

    Attributes:
        beams: those of all samples, or a function that makes them for a system. It may return a whole run,
            whose iterations then count too.
        anneal_from_db: if finite, the ascent first runs under noise that lowers the median SNR to this, and
            the noise then falls in steps. That merges the many local optima of a high SNR, and mostly
            leads to one of the better ones.
    """

    beams: Tensor | Callable[[System], Tensor | Run]
    anneal_from_db: float = math.inf


class Multistart:
    """The best result so far for each sample, beginning with one ascent from the beams `start`.

    Attributes:
        best: those results. Their iterations count all ascents, and their history is the last row alone.
        winner: [S], the label of the ascent that gave each.
        tried, hits: [S], how many ascents there were, and how many of them reached the best utility.
    """

    def __init__(self, system: System, ascend: LocalAscent, start: Tensor, label: int) -> None:
        self._system, self._ascend = system, ascend
        self._first = first = ascend(system, start, None)
        self.best = replace(first, history=first.history[-1:], stationarity=first.measured)
        self.tried, self.hits = torch.ones_like(first.iterations), torch.ones_like(first.iterations)
        self.winner = torch.full_like(first.iterations, label)
        self._later_history: list[tuple[Tensor, Tensor, Tensor]] = []  # steps, samples and utilities

    @property
    def first_gain(self) -> Tensor:
        """[S], what the first ascent added to the utility of its start, as a share of its final utility."""
        return (self._first.history[-1] - self._first.history[0]) / self._first.history[-1].abs()

    def add(self, starts: Sequence[Start], rows: Tensor, label: int) -> None:
        """Ascend from each of the starts for the samples `rows`, and keep any better result."""
        system = self._samples(rows)
        # Small problems take several starts in one call, since a call costs more than their ascents.
        together = max(1, _BATCH_ENTRIES // system.channel.coupling.numel())
        for first in range(0, len(starts), together):
            group = starts[first : first + together]
            copies = system if len(group) == 1 else self._system[rows.repeat(len(group))]
            beams, steps = self._initialise(system, copies, rows, group)
            run = self._ascend(copies, beams, None)
            for part in torch.arange(len(copies), device=rows.device).split(len(rows)):
                self._keep_if_better(rows, run, part, steps[part], label)

    def screen(self, start: Start, rows: Tensor, label: int, tolerance: float) -> None:
        """As `add`, but the ascent stops at this `tolerance` unless it leads or `best` has not converged."""
        system, best = self._samples(rows), self.best
        beams, steps = self._initialise(system, system, rows, [start])
        rough, held = self._ascend(system, beams, tolerance), best.history[0][rows]
        self.best = replace(best, iterations=best.iterations.index_add(0, rows, steps + rough.iterations))
        ahead = rough.history[-1] > held + _BETTER * held.abs()
        ahead |= best.status[rows] != Status.CONVERGED._code
        if ahead.any():
            self.add([Start(lambda _: rough.beams[ahead])], rows[ahead], label)

    def result(self) -> Run:
        """One run, in which each sample's ascents follow one another and the history is the best so far."""
        if self.best.iterations is self._first.iterations:
            return self._first
        steps, first = self.best.iterations, self._first.history
        length = max(int(steps.max()) + 1, len(first))
        history, ticks = first.new_empty(length, len(steps)), torch.arange(length, device=steps.device)
        known = ticks[:, None] <= self._first.iterations.clamp(max=len(first) - 1)
        history[: len(first)] = first
        for step, rows, values in self._later_history:
            history[step, rows], known[step, rows] = values, True
        # A step with no entry repeats the last one that has one.
        history = history.gather(0, (known * ticks[:, None]).cummax(0).values)[: int(steps.max()) + 1]
        return replace(self.best, history=history, clock=step_times(self._first.clock[0], clock.now(), steps))

    def _samples(self, rows: Tensor) -> System:
        """The system of these samples. For all of them it is the same object, which keeps its caches."""
        return self._system if len(rows) == len(self._system) else self._system[rows]

    def _initialise(
        self, system: System, copies: System, rows: Tensor, starts: Sequence[Start]
    ) -> tuple[Tensor, Tensor]:
        """The beams of the starts after any annealing, for the `copies` of `system`, and their steps."""
        made = [
            start.beams[rows] if isinstance(start.beams, Tensor) else start.beams(system) for start in starts
        ]
        beams = torch.cat([each.beams if isinstance(each, Run) else each for each in made])
        steps = torch.cat([each.iterations if isinstance(each, Run) else 0 * rows for each in made])
        first_db = [start.anneal_from_db for start in starts]
        # Annealing drops the floors, and without them the least power is none.
        if min(first_db) == math.inf or system.power.prices is not None:
            return beams, steps
        snr_db = 10 * copies.median_snr.log10()
        excess_db = (snr_db.view(len(starts), -1) - snr_db.new_tensor(first_db)[:, None]).flatten()
        for rise_db in _ANNEALING_DB:
            # A whole power of 10 does not move with the channel, so gradients need not pass through it.
            factor = 10 ** ((excess_db - rise_db) / 10).round()
            if len(some := ((factor > 1) & factor.isfinite()).nonzero()[:, 0]):
                noisy = copies[some].with_rate(floors=None).with_noise(factor[some])
                run = self._ascend(noisy, beams[some], _ANNEALING_TOLERANCE)
                beams, steps = beams.index_copy(0, some, run.beams), steps.index_add(0, some, run.iterations)
        return beams, steps

    def _keep_if_better(
        self, rows: Tensor, run: Run, part: Tensor, earlier_steps: Tensor, label: int
    ) -> None:
        """Count the ascents `part` of a run, which belong to the samples `rows`, and keep those that win.

        An ascent wins by a higher utility, by replacing NaN, or by converging at the utility of one that did
        not. If either misses the floors, the higher `FloorShare` wins instead.
        """
        best, beams, status, steps = self.best, run.beams[part], run.status[part], run.iterations[part]
        history = run.history[:, part]
        held, found = best.history[0][rows], history[-1]
        size = held.abs().nan_to_num(0, 0, 0)
        converged = Status.CONVERGED._code
        settles = (status == converged) & (best.status[rows] != converged) & (found >= held - _TIE * size)
        wins = higher = (found > held + _BETTER * size) | (held.isnan() & ~found.isnan()) | settles
        if (floors := self._system.rate.floors) is not None:
            # Meeting the floors comes before the utility, and coming close to them before missing widely.
            system, share = self._system[rows], FloorShare(tuple(floors.tolist()))
            old, new = (share(rates.user_rates(system, each)) for each in (best.beams[rows], beams))
            unmet = Status.FLOORS_UNMET._code
            wins = torch.where((best.status[rows] == unmet) | (status == unmet), new > old, higher)
        same = (found - held).abs() <= _SAME * size
        self.hits[rows] = torch.where(same, self.hits[rows] + 1, self.hits[rows].masked_fill(wins, 1))
        self.tried[rows] += 1

        values = torch.where(wins & (~higher | ~(history <= held) | (history == found)), history, held)
        ticks = torch.arange(len(history), device=rows.device)[:, None].minimum(steps)
        self._later_history.append(
            (best.iterations[rows] + earlier_steps + ticks, rows.expand_as(ticks), values)
        )
        won = rows[wins]
        self.winner[won] = label
        self.best = Run(
            best.beams.index_copy(0, won, beams[wins]),
            best.history.index_copy(1, won, found[None, wins]),
            best.clock,
            best.iterations.index_add(0, rows, earlier_steps + steps),
            best.status.index_copy(0, won, status[wins]),
            stationarity=best.measured.index_copy(0, won, run.measured[part][wins]),
        )
