"""The stages of `auto`, as a table: where each starts, for which samples it runs, and why.

`benchmarks/stages.py` counts how often each stage wins, and measures what is lost without it.

`network/system.py` defines the sizes in the shapes, such as S.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchpct.baselines import greedy
from torchpct.learned.methods import learned_start
from torchpct.network.system import System
from torchpct.solution import Status
from torchpct.solvers.initialisers import matched_filter, perturbed_matched_filter
from torchpct.solvers.multistart import Multistart, Start
from torchpct.solvers.random_starts import max_min_starts, random_starts
from torchpct.solvers.run import Options
from torchpct.utilities import Utility

_RANDOM_BUDGET = 14_000  # channel entries times random starts
_FIRST_RANDOM, _RANDOM_ROUND, _MOST_RANDOM, _MOST_MAX_MIN = 5, 10, 95, 18  # numbers of starts
_SCREENING = 1e-5  # the stationarity at which an ascent shows which local optimum it will reach


@dataclass
class Context:
    """What the stages decide on.

    Attributes:
        newton: whether the ascents take trust-region steps. Otherwise they take MQFT steps with momentum.
        learned: the beams of the shipped duality layers, if they can run this problem and no start was given.
        search: the results of the stages so far.
    """

    system: System
    utility: Utility
    options: Options
    newton: bool
    learned: Tensor | None
    search: Multistart = field(init=False)

    @property
    def affordable_starts(self) -> int:
        """How many random starts a problem of this size may take."""
        return min(_RANDOM_BUDGET // self.system.channel.coupling[0].numel(), _MOST_RANDOM)

    @property
    def searches(self) -> bool:
        """Whether `auto` chooses its own starts, and has the fast ascent with which to try several."""
        return self.newton and self.options.start is None

    @property
    def small(self) -> bool:
        """Whether it searches a network on which random starts are cheap."""
        return self.searches and self.affordable_starts >= _FIRST_RANDOM

    @property
    def large(self) -> bool:
        """Whether it searches a network on which they are not, with no previous time slot to start from."""
        return self.searches and not self.small and self.system.previous is None

    @property
    def next_slot(self) -> bool:
        """Whether it searches such a network with the beams of the previous time slot at hand."""
        return self.searches and not self.small and self.system.previous is not None

    @cached_property
    def selective(self) -> Tensor:
        """[S], whether the utility gains from serving one user alone, as the sum rate does."""
        return greedy.rewards_selection(self.system, self.utility)

    @property
    def doubtful(self) -> Tensor:
        """[S], whether the first optimum may be poor: `selective`, or the ascent gained 0.3% or more."""
        return self.selective | ~(self.search.first_gain < 0.003)

    @cached_property
    def can_align(self) -> Tensor:
        """[S], whether beams gain much by aligning their interference: the median SNR is above 25 dB."""
        return (self.system.median_snr > 10**2.5) & (not self.system.power_control)


class Stage(NamedTuple):
    """One row of the table.

    Attributes:
        name: as `Solution.stage` reports it.
        rounds: makes the starts, in rounds. `applies` is asked again before each round.
        applies: whether the stage runs, for all samples or for each.
        reason: why it exists.
        tolerance: if given, an ascent stops at this stationarity unless it leads by then.
    """

    name: str
    rounds: Callable[[Context], Iterable[Sequence[Start]]]
    applies: Callable[[Context], Tensor | bool]
    reason: str
    tolerance: float | None = None


def _once(beams: Callable[[Context], Tensor | None]) -> Callable[[Context], Iterable[Sequence[Start]]]:
    """One round with one start, at beams that exist wherever the stage applies."""
    return lambda context: ([Start(each)] for each in [beams(context)] if each is not None)


def _previous_beams(system: System) -> Tensor:
    """The last time slot's beams, plus 1e-6 of the matched filter for silent users, within the budgets."""
    assert system.previous is not None
    return system.power.fit_budgets(system.previous + 1e-6 * matched_filter(system))


def _learned_under_noise(utility: Utility, system: System) -> Tensor:
    """The beams of the shipped duality layers for 10 dB more noise."""
    beams = learned_start(system.with_noise(torch.full_like(system.snr[:, 0], 10)), utility)
    assert beams is not None
    return beams


def _annealed_matched_filter(context: Context) -> list[list[Start]]:
    """The paper's start, annealed from a median SNR of 10 dB. Power control gains nothing from annealing."""
    return [[Start(perturbed_matched_filter, math.inf if context.system.power_control else 10)]]


def _random(context: Context, first: int, last: int, per_round: int) -> Iterable[list[Start]]:
    """The random starts with the numbers from `first` to before `last`."""
    for number in range(first, last, per_round):
        yield random_starts(
            context.system, context.options.seed, range(number, min(number + per_round, last))
        )


def _greedy_applies(context: Context) -> Tensor | bool:
    """Whether `auto` searches, greedy on/off handles the system, and the utility rewards selection."""
    if not context.searches or not greedy.handles(context.system):
        return False
    if context.next_slot:  # with past rates even a fair utility is selective, but this start does not help it
        return greedy.rewards_selection(context.system.with_rate(offset=None), context.utility)
    return context.selective


def _has_many_directions(context: Context) -> bool:
    """Whether both ends have several antennas, on a network of at most 200,000 channel entries a band."""
    band = context.system.channel.coupling[0, 0]
    return not context.system.power_control and min(band.shape[2:]) > 1 and band.numel() <= 200_000


def _unsettled(context: Context) -> Tensor | bool:
    """Whether some ascent missed the best utility, and under 12 reached it (40 where beams can align).

    It is never so on a network that is not `small`, after 8,000 iterations in all, or for selective power
    control in which no stage after "greedy" has won.
    """
    if not context.small:
        return False
    search = context.search
    wanted = search.tried.minimum(torch.where(context.can_align, 40, 12))
    # Greedy on/off has tried every link as its seed, so it needs no help unless another start beat it.
    trusted = context.selective & context.system.power_control & (search.winner <= _GREEDY)
    return (search.hits < wanted) & ~trusted & (search.best.iterations < 8000)


def _unfinished(context: Context) -> Tensor | bool:
    """Whether the best ascent stalled, or reached a limit on its iterations that the user did not set.

    It holds only for trust-region steps, and where the best utility is finite.
    """
    best = context.search.best
    limited = (best.status == Status.ITERATION_LIMIT._code) & (context.options.iterations is None)
    return context.newton and ((best.status == Status.STALLED._code) | limited) & best.history[0].isfinite()


# The first stage that applies runs for all samples, so those down to "matched filter" answer with a bool.
STAGES = (
    Stage(
        "given start",
        _once(lambda context: context.options.start),
        lambda context: context.options.start is not None,
        "The user's own start takes the place of the search.",
    ),
    Stage(
        "learned",
        _once(lambda context: context.learned),
        lambda context: context.learned is not None,
        "The duality layers end close to a good local optimum, so few steps remain.",
    ),
    Stage(
        "previous slot",
        lambda context: [[Start(_previous_beams)]],
        lambda context: context.next_slot and (context.learned is None or context.doubtful),
        "In the scheduler, the last slot's answer stands in for the costly starts of a large network.",
    ),
    Stage(
        "matched filter",
        lambda context: [[Start(perturbed_matched_filter)]],
        lambda context: (
            context.options.start is None
            and not context.next_slot
            and (context.learned is None or not context.newton)
        ),
        "The paper's start serves where the duality layers cannot, and beside them for first-order steps.",
    ),
    Stage(
        "greedy",
        lambda context: [[Start(partial(greedy.start, utility=context.utility))]],
        _greedy_applies,
        "Under a utility like the sum rate, local optima differ in who is served at all.",
    ),
    Stage(
        "learned under more noise",
        lambda context: [[Start(partial(_learned_under_noise, context.utility))]],
        lambda context: context.large and context.learned is not None and _has_many_directions(context),
        "Antennas at both ends give each link a choice of direction, and so more local optima.",
        _SCREENING,
    ),
    Stage(
        "annealed",
        _annealed_matched_filter,
        lambda context: context.large and (context.learned is None or context.doubtful),
        "A large network can afford one independent start, where the first result is in doubt.",
        _SCREENING,
    ),
    Stage(
        "annealed, first order",
        lambda context: [[Start(perturbed_matched_filter, 20)]],
        lambda context: (
            not context.newton and context.options.start is None and context.system.median_snr > 10**4.5
        ),
        "Above a median SNR of 45 dB, first-order steps are too small to get anywhere without annealing.",
    ),
    Stage(
        "random",
        lambda context: _random(context, 0, _FIRST_RANDOM, _FIRST_RANDOM),
        lambda context: context.small,
        "A few random starts show whether the problem has several local optima.",
    ),
    Stage(
        "max-min first",
        lambda context: [
            max_min_starts(
                context.system,
                context.options.seed,
                min(context.affordable_starts, _MOST_MAX_MIN),
                context.options.threads,
            )
        ],
        lambda context: (
            context.small
            and context.selective & context.can_align & (context.search.hits < context.search.tried)
        ),
        "At a high SNR the best sum rate aligns many streams' interference, which a direct ascent misses.",
    ),
    Stage(
        "more random",
        lambda context: _random(context, _FIRST_RANDOM, context.affordable_starts, _RANDOM_ROUND),
        _unsettled,
        "Where the ascents disagree, a better local optimum may still be missing.",
    ),
    Stage(
        "requested",
        lambda context: _random(
            context, _MOST_RANDOM, _MOST_RANDOM + context.options.starts - 1, context.options.starts
        ),
        lambda context: context.options.starts > 1,
        "The user asked for more starts. They are other draws than those above.",
    ),
    Stage(
        "restart",
        lambda context: ([Start(context.search.best.beams)] for _ in range(2)),
        _unfinished,
        "An ascent that stalled or crawls mostly recovers when its trust region and its scales start afresh.",
    ),
)
_GREEDY = [stage.name for stage in STAGES].index("greedy")
