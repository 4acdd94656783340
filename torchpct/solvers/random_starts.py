"""The random starts of a search among the peaks. Every sample of a batch gets the same ones."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchpct.network.system import System
from torchpct.solvers import trust_region
from torchpct.solvers.floors import FloorShare
from torchpct.solvers.initialisers import random_start, scattered
from torchpct.solvers.multistart import Start
from torchpct.solvers.run import Ascent, Run
from torchpct.updates.interface import Settings

DEEP_DB, SHALLOW_DB = 10, 20  # where annealed starts begin
# Whether one message is favoured, and the SNR. Each kind misses peaks that another finds.
_BEAM_KINDS = (
    (False, SHALLOW_DB),
    (True, math.inf),
    (False, SHALLOW_DB),
    (False, math.inf),
    (False, DEEP_DB),
)
_EVENING_DB, _EVENING_STEPS, _EVENING_TOLERANCE = (20, 40), 200, 1e-3


def drawn(system: System, seed: int, numbers: Iterable[int]) -> list[Start]:
    """Random starts, of each kind in turn. Power control gains nothing from added noise."""

    def beams(number: int, favoured: bool, part: System) -> Tensor:
        generator = _generator(seed, number)
        if not favoured:
            return scattered(part, generator)
        return random_start(part, generator, number // 2 % part.beam_shape[2])

    kinds = _BEAM_KINDS if not system.power_control else ((False, math.inf), (True, math.inf))
    chosen = {number: kinds[number % len(kinds)] for number in numbers}
    return [Start(partial(beams, number, favoured), snr_db) for number, (favoured, snr_db) in chosen.items()]


def evened(system: System, seed: int, count: int, threads: int | None) -> list[Start]:
    """Starts that first climb the max-min rate of all messages but a few: one, and at every third start more.

    At a high SNR the highest sum serves as many streams as can align their interference. A climb of the
    sum itself mostly switches one off before they have.
    """
    messages = system.beam_shape[2]
    ascent = Ascent("newton", Settings(threads=threads), _EVENING_STEPS, _EVENING_TOLERANCE)

    def climb(number: int, part: System) -> Run:
        generator, served = _generator(seed, -1 - number), torch.ones(messages)
        if number % 3 < 2:
            served[(number - number // 3) % messages] = 0
        else:
            served[torch.randperm(messages, generator=generator)[: number // 3 % (messages // 2 + 1)]] = 0
        share, free = FloorShare(tuple(served.tolist())), part.with_rate(floors=None, offset=None)
        beams, snr = scattered(part, generator), part.snr.median(1).values
        spent = torch.zeros_like(snr, dtype=torch.long)
        for snr_db in _EVENING_DB:
            noisy = free.with_noise((snr / 10 ** (snr_db / 10)).clamp(min=1))
            run = trust_region.climb(noisy, share, beams, ascent)
            beams, spent = run.beams, run.iterations + spent
        return replace(run, iterations=spent)

    return [Start(partial(climb, number)) for number in range(count * (messages > 1))]


def _generator(seed: int, number: int) -> torch.Generator:
    return torch.Generator().manual_seed((seed + 7919 * number) % 2**63)
