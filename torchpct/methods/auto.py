"""`auto`: accelerated iterations to convergence, from the best starts to be had."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial, reduce

import torch
from torch import Tensor

from torchpct.learned.methods import learned_start
from torchpct.network import rates
from torchpct.network.system import System
from torchpct.solution import Status
from torchpct.solvers.floors import FloorShare, ascend_above_floors
from torchpct.solvers.method import CLIMBING, EVERY_PROBLEM, Feature, method
from torchpct.solvers.run import Options, Run
from torchpct.solvers.starts import matched_filter, nudged, random_start
from torchpct.updates.interface import Settings
from torchpct.utilities import Utility

ITERATIONS = 500
TOLERANCE = 1e-6
_STRONG_DB, _STAGES_DB = 45, (30, 40, 50)  # median SNRs


@method(*EVERY_PROBLEM, *CLIMBING, Feature.STARTS, robust=True)
def auto(system: System, utility: Utility, options: Options) -> Run:
    """Climb from each start in turn, and keep the best answer for each sample."""
    settings = Settings(options.backend, threads=options.threads)
    iterations = ITERATIONS if options.iterations is None else options.iterations
    tolerance = TOLERANCE if options.tolerance is None else options.tolerance

    def climb(system: System, start: Tensor) -> Run:
        return ascend_above_floors(system, utility, start, "mqft", settings, iterations, tolerance, True)

    runs = (climb(system, start) for start in _starts(system, utility, options))
    best = reduce(partial(_keep_better, system), runs)
    if options.start is not None:
        return best
    snr_db = 10 * system.snr.median(1).values.log10()
    strong = (snr_db > _STRONG_DB).nonzero()[:, 0]
    if not len(strong):
        return best
    return _keep_better(system, best, best.continued(strong, _anneal(system[strong], snr_db[strong], climb)))


def _anneal(system: System, snr_db: Tensor, climb: Callable[[System, Tensor], Run]) -> Run:
    """Climb under added noise, and remove it in stages, since the steps shrink as the SINRs grow."""
    beams, spent = nudged(system, matched_filter(system)), torch.zeros_like(snr_db, dtype=torch.long)
    for stage in _STAGES_DB:
        # A whole power of 10 does not move with the channel, so gradients need not pass through it.
        factor = 10 ** ((snr_db - stage) / 10).round().clamp(min=0)
        run = climb(replace(system, floors=None).with_noise(factor), beams)
        beams, spent = run.beams, spent + run.iterations
    run = climb(system, beams)
    return replace(run, iterations=spent + run.iterations)


def _starts(system: System, utility: Utility, options: Options) -> Iterator[Tensor]:
    """The given start, or a shipped model's answer if one fits and the matched filter; then random ones.

    The model's answer is far higher than the matched filter, but at times on the way to a lower peak.
    """
    if options.start is not None:
        yield options.start
    else:
        if (learned := learned_start(system, utility)) is not None:
            yield learned
        yield nudged(system, matched_filter(system))
    generator = torch.Generator().manual_seed(options.seed)
    for index in range(1, options.starts):
        yield random_start(system, generator, index // 2 % system.beam_shape[2] if index % 2 else None)


def _keep_better(system: System, first: Run, second: Run) -> Run:
    """Join two runs. The history goes on as the best utility so far, and the iterations add up."""
    wins = leads = second.history[-1] > first.history[-1]
    if system.floors is not None:
        # Meeting the floors comes before the utility, and coming close to them before missing widely.
        share = FloorShare(tuple(system.floors.tolist()))
        old, new = (share(rates.user_rates(system, run.beams)) for run in (first, second))
        unmet = Status.FLOORS_UNMET._code
        wins = torch.where((first.status == unmet) | (second.status == unmet), new > old, leads)
    held = first.history[-1]
    later = [torch.where(wins & (~leads | (values > held)), values, held) for values in second.history]
    return Run(
        torch.where(wins[:, None, None, None, None], second.beams, first.beams),
        first.history + later,
        first.clock + second.clock,
        first.iterations + second.iterations,
        torch.where(wins, second.status, first.status),
    )
