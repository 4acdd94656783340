"""Climbs from several starts, of which each sample keeps its best."""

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
from torchpct.solvers.run import Run, paced

_STAGES_DB, _STAGE_TOLERANCE = (0, 20, 40), 1e-3  # above the first
_BETTER, _SAME = 1e-7, 1e-4  # relative differences in utility: of a higher peak, and within one
_ROUGH = 1e-5  # the stationarity at which a climb shows which peak it is on
_TIE = 1e-9  # what a converged climb may lack, and still replace one that is not
_ENTRIES = 2**21  # of the channel, in the copies that climb together


class Start(NamedTuple):
    """What makes the beams or climbs to them, and the median SNR that added noise first leaves.

    Noise that falls in stages merges the many peaks of a high SNR, and mostly leads to one of the higher.
    The more there is, the fewer peaks can be reached.
    """

    beams: Callable[[System], Tensor | Run]
    snr_db: float = math.inf


class Search:
    """The best of the climbs so far. `climb(system, beams, tolerance)` makes one, to its own rule for None.

    Attributes:
        best: the best climb of each sample, whose iterations count all of them.
        tried, hits: [S], how many climbs there were, and how many reached the best one's utility.
    """

    def __init__(self, system: System, climb: Callable[[System, Tensor, float | None], Run], start: Tensor):
        self._system, self._climb = system, climb
        self._first = first = climb(system, start, None)
        self.best = replace(first, history=first.history[-1:], stationarity=first.measured)
        self.tried, self.hits = torch.ones_like(first.iterations), torch.ones_like(first.iterations)
        self._later: list[tuple[Tensor, Tensor, Tensor]] = []  # steps, samples and values for the history

    @property
    def gain(self) -> Tensor:
        """[S], what the first climb added to its start, as a share of where it ended."""
        return (self._first.history[-1] - self._first.history[0]) / self._first.history[-1].abs()

    def explore(self, starts: Sequence[Start], wanted: Tensor | None = None) -> None:
        """Climb from each of the starts, for the samples that are `wanted` [S] or for all."""
        rows = (torch.ones_like(self.tried) if wanted is None else wanted).nonzero()[:, 0]
        if not len(rows):
            return
        system = self._some(rows)
        # Small problems go several starts at a time, since a call costs more than their climbs.
        together = max(1, _ENTRIES // system.channel.coupling.numel())
        for at in range(0, len(starts), together):
            group = starts[at : at + together]
            copies = system if len(group) == 1 else self._system[rows.repeat(len(group))]
            made = [start.beams(system) for start in group]
            beams = torch.cat([each.beams if isinstance(each, Run) else each for each in made])
            beams, spent = self._anneal(copies, beams, [start.snr_db for start in group])
            spent += torch.cat([each.iterations if isinstance(each, Run) else 0 * rows for each in made])
            run = self._climb(copies, beams, None)
            for part in torch.arange(len(copies), device=rows.device).split(len(rows)):
                self._enter(rows, run, part, spent[part])

    def challenge(self, start: Start, wanted: Tensor | None = None) -> None:
        """As `explore`, but a climb takes its last steps only if it has passed the best one's peak."""
        wanted = torch.ones_like(self.tried, dtype=torch.bool) if wanted is None else wanted
        if not len(rows := wanted.nonzero()[:, 0]):
            return
        system, best = self._some(rows), self.best
        beams = start.beams(system)
        assert isinstance(beams, Tensor)
        beams, spent = self._anneal(system, beams, [start.snr_db])
        rough, held = self._climb(system, beams, _ROUGH), best.history[0][rows]
        self.best = replace(best, iterations=best.iterations.index_add(0, rows, spent + rough.iterations))
        ahead = (rough.history[-1] > held + _BETTER * held.abs()) | (
            best.status[rows] != Status.CONVERGED._code
        )
        self.explore([Start(lambda _: rough.beams[ahead])], wanted.index_copy(0, rows, ahead))

    def resume(self, wanted: Tensor) -> None:
        """Climb on from the best beams of the samples that are `wanted` [S]."""
        if wanted.any():
            self.explore([Start(lambda _: self.best.beams[wanted])], wanted)

    def result(self) -> Run:
        """One run, in which each sample's climbs follow one another and the history is the best so far."""
        if self.best.iterations is self._first.iterations:
            return self._first
        steps, first = self.best.iterations, self._first.history
        length = max(int(steps.max()) + 1, len(first))
        history, ticks = first.new_empty(length, len(steps)), torch.arange(length, device=steps.device)
        known = ticks[:, None] <= self._first.iterations.clamp(max=len(first) - 1)
        history[: len(first)] = first
        for step, rows, values in self._later:
            history[step, rows], known[step, rows] = values, True
        history = history.gather(0, (known * ticks[:, None]).cummax(0).values)[: int(steps.max()) + 1]
        times = paced(self._first.clock[0], clock.now(), steps)
        return replace(self.best, history=history, clock=times)

    def _some(self, rows: Tensor) -> System:
        """All rows are the system itself, with what has been worked out for it."""
        return self._system if len(rows) == len(self._system) else self._system[rows]

    def _anneal(self, system: System, beams: Tensor, first_db: list[float]) -> tuple[Tensor, Tensor]:
        """The beams after the stages under added noise, and the steps that those took."""
        spent = torch.zeros(len(system), dtype=torch.long, device=system.device)
        # The stages drop the floors, and without them the least power is none.
        if min(first_db) == math.inf or system.power.prices is not None:
            return beams, spent
        snr_db = 10 * system.snr.median(1).values.log10()
        excess = (snr_db.view(len(first_db), -1) - snr_db.new_tensor(first_db)[:, None]).flatten()
        for stage in _STAGES_DB:
            # A whole power of 10 does not move with the channel, so gradients need not pass through it.
            factor = 10 ** ((excess - stage) / 10).round()
            if len(rows := ((factor > 1) & factor.isfinite()).nonzero()[:, 0]):
                noisy = system[rows].with_rate(floors=None).with_noise(factor[rows])
                run = self._climb(noisy, beams[rows], _STAGE_TOLERANCE)
                beams, spent = beams.index_copy(0, rows, run.beams), spent.index_add(0, rows, run.iterations)
        return beams, spent

    def _enter(self, rows: Tensor, run: Run, part: Tensor, spent: Tensor) -> None:
        """Count the climbs `part` of a run, for the samples `rows`."""
        best, beams, status, steps = self.best, run.beams[part], run.status[part], run.iterations[part]
        history = run.history[:, part]
        held, found = best.history[0][rows], history[-1]
        size = held.abs().nan_to_num(0, 0, 0)
        converged = Status.CONVERGED._code
        settles = (status == converged) & (best.status[rows] != converged) & (found >= held - _TIE * size)
        wins = leads = (found > held + _BETTER * size) | (held.isnan() & ~found.isnan()) | settles
        if self._system.rate.floors is not None:
            # Meeting the floors comes before the utility, and coming close to them before missing widely.
            system, share = self._system[rows], FloorShare(tuple(self._system.rate.floors.tolist()))
            old, new = (share(rates.user_rates(system, each)) for each in (best.beams[rows], beams))
            unmet = Status.FLOORS_UNMET._code
            wins = torch.where((best.status[rows] == unmet) | (status == unmet), new > old, leads)
        same = (found - held).abs() <= _SAME * size
        self.hits[rows] = torch.where(same, self.hits[rows] + 1, self.hits[rows].masked_fill(wins, 1))
        self.tried[rows] += 1

        values = torch.where(wins & (~leads | ~(history <= held) | (history == found)), history, held)
        ticks = torch.arange(len(history), device=rows.device)[:, None].minimum(steps)
        self._later.append((best.iterations[rows] + spent + ticks, rows.expand_as(ticks), values))
        won = rows[wins]
        self.best = Run(
            best.beams.index_copy(0, won, beams[wins]),
            best.history.index_copy(1, won, found[None, wins]),
            best.clock,
            best.iterations.index_add(0, rows, spent + steps),
            best.status.index_copy(0, won, status[wins]),
            stationarity=best.measured.index_copy(0, won, run.measured[part][wins]),
        )
