"""`auto`: climb to a peak, and from more starts for the samples that may have a higher one."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchpct._support import derivatives
from torchpct.baselines import greedy
from torchpct.learned.methods import learned_start
from torchpct.network.features import EVERY_PROBLEM, Feature
from torchpct.network.system import System
from torchpct.solution import Status
from torchpct.solvers import trust_region
from torchpct.solvers.floors import ascend_above_floors
from torchpct.solvers.implicit import PEAK_TOLERANCE, attach
from torchpct.solvers.initialisers import matched_filter, nudged
from torchpct.solvers.method import CLIMBING, method
from torchpct.solvers.multistart import Search, Start
from torchpct.solvers.random_starts import DEEP_DB, SHALLOW_DB, drawn, evened
from torchpct.solvers.run import Ascent, Options, Run
from torchpct.updates.backends import is_native
from torchpct.updates.interface import Settings
from torchpct.utilities import Utility

ITERATIONS = 500
TOLERANCE, _FIRST_ORDER_TOLERANCE = 1e-8, 1e-6
_FEW = 50  # a limit on the iterations that leaves no room to converge
_STRONG = 10**4.5  # the median SNR from which first-order steps crawl
_EFFORT = 14_000  # channel entries times random starts
_FIRST_DRAWS, _ROUND, _MOST_DRAWS = 5, 10, 95
_MOST_STEPS = 8000  # after which a sample gets no more random starts
_EVENED, _ALIGNED = 18, 10**2.5  # how many such starts, and the median SNR from which they pay
_HITS, _ALIGNED_HITS = 12, 40  # climbs that must reach the best peak, if any missed it
_RESUMES = 2
_DOUBT = 0.003  # a learned start that was this far from its peak may have chosen a low one
_LARGE = 200_000  # channel entries in a band, past which a second climb costs seconds
_FAINT = 1e-6  # an amplitude


@method(*EVERY_PROBLEM, *CLIMBING, Feature.STARTS, robust=True)
def auto(system: System, utility: Utility, options: Options) -> Run:
    """Newton climbs, whose answer has the derivative of its peak. Else MQFT with momentum, unrolled."""
    settings = Settings(options.backend, threads=options.threads)
    brief = options.tolerance == 0 or (options.iterations is not None and options.iterations < _FEW)
    if brief or not is_native(system, utility, settings):
        return _first_order(system, utility, options, brief)
    tracked = derivatives.tracked(system, options.start)
    if tracked and options.tolerance is None:
        options = replace(options, tolerance=PEAK_TOLERANCE)
    run = derivatives.constant("The method auto", _second_order, system, utility, options)
    if not tracked:
        return run
    beams, differentiable = attach(system, utility, run.beams, settings, run.status == Status.CONVERGED._code)
    # A peak does not move with its start.
    beams = beams if options.start is None else beams + 0 * options.start
    return replace(run, beams=beams, differentiable=differentiable)


def _second_order(system: System, utility: Utility, options: Options) -> Run:
    learned = learned_start(system, utility) if options.start is None else None
    draws = min(_EFFORT // system.channel.coupling[0].numel(), _MOST_DRAWS)
    if system.previous is not None and options.start is None and draws < _FIRST_DRAWS:
        return _next_slot(system, utility, options, learned)
    search = _begin(system, utility, options, "newton", learned)
    if options.start is not None:
        return _finish(search, system, options)
    selective = greedy.rewards_selection(system, utility)
    if greedy.handles(system):
        search.explore([Start(partial(greedy.start, utility=utility))], selective)
    paper = Start(_paper_start, DEEP_DB if not system.power_control else math.inf)
    if draws < _FIRST_DRAWS:
        # Antennas at both ends give a link a choice of direction, and so more peaks.
        directed = not system.power_control and min(system.channel.coupling.shape[4:]) > 1
        if learned is not None and directed and system.channel.coupling[0, 0].numel() <= _LARGE:
            search.challenge(Start(partial(_noisier_learned_start, utility)))
        search.challenge(paper, selective | ~(search.gain < _DOUBT) | (learned is None))
        return _finish(search, system, options)

    informed = search.best.history[0]
    search.explore([paper, *drawn(system, options.seed, range(_FIRST_DRAWS))])
    # Greedy on/off has tried every link as a seed, so it needs no help unless it was beaten.
    trusted = selective & (search.best.history[0] == informed) & (system.power_control)
    # Where beams can align their interference, the highest peak is often the hardest to hit.
    aligned = (system.snr.median(1).values > _ALIGNED) & (not system.power_control)
    hits = torch.where(aligned, _ALIGNED_HITS, _HITS)
    if not system.power_control:
        crowded = selective & aligned & (search.hits < search.tried)
        search.explore(evened(system, options.seed, min(draws, _EVENED), options.threads), crowded)
    for first in range(_FIRST_DRAWS, draws, _ROUND):
        unsettled = (search.hits < search.tried.minimum(hits)) & ~trusted
        unsettled &= search.best.iterations < _MOST_STEPS
        search.explore(drawn(system, options.seed, range(first, min(first + _ROUND, draws))), unsettled)
    return _finish(search, system, options)


def _next_slot(system: System, utility: Utility, options: Options, learned: Tensor | None) -> Run:
    """The last time slot's answer stands in for the costly starts of a large network."""
    search = _begin(system, utility, options, "newton", _last_answer(system) if learned is None else learned)
    if greedy.handles(system):
        # With past rates even a fair utility gains from serving one user alone, but not from this start.
        selective = greedy.rewards_selection(system.with_rate(offset=None), utility)
        search.explore([Start(partial(greedy.start, utility=utility))], selective)
    if learned is not None:
        doubtful = greedy.rewards_selection(system, utility) | ~(search.gain < _DOUBT)
        search.explore([Start(_last_answer)], doubtful)
    return _finish(search, system, options)


def _first_order(system: System, utility: Utility, options: Options, brief: bool) -> Run:
    # A brief run remembers its start, which must then be the same with and without a gradient.
    learned = learned_start(system, utility, differentiable=brief) if options.start is None else None
    search = _begin(system, utility, options, "mqft", learned)
    if options.start is None:
        search.explore([] if learned is None else [Start(_paper_start)])
        search.explore([Start(_paper_start, SHALLOW_DB)], system.snr.median(1).values > _STRONG)
    tolerance = _FIRST_ORDER_TOLERANCE if options.tolerance is None else options.tolerance
    settings = Settings(options.backend, threads=options.threads)
    return trust_region.verified(system, utility, _finish(search, system, options, 0), settings, tolerance)


def _begin(
    system: System, utility: Utility, options: Options, algorithm: str, learned: Tensor | None
) -> Search:
    """The first climb: from the given start, or else the learned one, or else the paper's."""
    settings = Settings(options.backend, threads=options.threads)
    iterations = ITERATIONS if options.iterations is None else options.iterations
    usual = TOLERANCE if algorithm == "newton" else _FIRST_ORDER_TOLERANCE
    usual = usual if options.tolerance is None else options.tolerance

    def climb(system: System, start: Tensor, tolerance: float | None) -> Run:
        # Steps that are small say little, so a first-order climb is never cut short.
        tolerance = usual if tolerance is None or algorithm != "newton" else max(tolerance, usual)
        return ascend_above_floors(
            system, utility, start, Ascent(algorithm, settings, iterations, tolerance, True)
        )

    start = learned if options.start is None else options.start
    return Search(system, climb, _paper_start(system) if start is None else start)


def _finish(search: Search, system: System, options: Options, resumes: int = _RESUMES) -> Run:
    """Add the random starts that were asked for, which are other draws than those of the search itself."""
    search.explore(drawn(system, options.seed, range(_MOST_DRAWS, _MOST_DRAWS + options.starts - 1)))
    # A climb that broke down or crawls mostly recovers when its trust region and scales start afresh.
    for _ in range(resumes):
        status, finite = search.best.status, search.best.history[0].isfinite()
        crawls = (status == Status.ITERATION_LIMIT._code) & (options.iterations is None)
        search.resume(((status == Status.STALLED._code) | crawls) & finite)
    return search.result()


def _paper_start(system: System) -> Tensor:
    return nudged(system, matched_filter(system))


def _noisier_learned_start(utility: Utility, system: System) -> Tensor:
    """A second opinion that is as good as the paper's start, and needs half as many steps."""
    beams = learned_start(system.with_noise(torch.full_like(system.snr[:, 0], 10)), utility)
    assert beams is not None
    return beams


def _last_answer(system: System) -> Tensor:
    """The last time slot's beams, in which a user who was left out can come back."""
    assert system.previous is not None
    return system.power.fit_budgets(system.previous + _FAINT * matched_filter(system))
