"""The random starts of `auto`. Every sample of a batch gets the same draws, so its answer is its own."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchpct.network.system import System
from torchpct.solvers import trust_region
from torchpct.solvers.floors import FloorShare
from torchpct.solvers.initialisers import random_directions, random_start
from torchpct.solvers.multistart import Start
from torchpct.solvers.run import Ascent, Run
from torchpct.updates.interface import Settings

# Whether a start favours one message, and the SNR in dB from which it anneals. Each kind misses local optima
# that another finds. Power control gains nothing from annealing.
_BEAM_KINDS = ((False, 20), (True, math.inf), (False, 20), (False, math.inf), (False, 10))
_POWER_KINDS = ((False, math.inf), (True, math.inf))
# A max-min start ascends with the median SNR capped at each of these in turn.
_MAX_MIN_SNR_DB, _MAX_MIN_STEPS, _MAX_MIN_TOLERANCE = (20, 40), 200, 1e-3


def random_starts(system: System, seed: int, numbers: Iterable[int]) -> list[Start]:
    """The random starts with these numbers. Their kind goes round with the number."""

    def beams(number: int, favours_one: bool, part: System) -> Tensor:
        if favours_one:
            return random_start(part, _generator(seed, number), number // 2 % part.beam_shape[2])
        return random_directions(part, _generator(seed, number))

    kinds = _POWER_KINDS if system.power_control else _BEAM_KINDS
    chosen = {number: kinds[number % len(kinds)] for number in numbers}
    return [Start(partial(beams, number, favours), snr_db) for number, (favours, snr_db) in chosen.items()]


def max_min_starts(system: System, seed: int, count: int, threads: int | None) -> list[Start]:
    """Starts that maximise the least rate of all messages but one, or of a random subset.

    Every third start takes such a subset, which leaves out from none to half of the messages.

    At a high SNR the best sum rate serves as many streams as can align their interference. An ascent of the
    sum itself mostly switches a stream off before they have aligned. There are `count` starts, or none for a
    single message.
    """
    messages = system.beam_shape[2]
    ascent = Ascent("newton", Settings(threads=threads), _MAX_MIN_STEPS, _MAX_MIN_TOLERANCE)

    def ascend(number: int, part: System) -> Run:
        generator = _generator(seed, -1 - number)
        left_out = [(number - number // 3) % messages]
        if number % 3 == 2:
            order = torch.randperm(messages, generator=generator, device="cpu").tolist()
            left_out = order[: number // 3 % (messages // 2 + 1)]
        least_rate = FloorShare(tuple(float(message not in left_out) for message in range(messages)))
        free, beams = part.with_rate(floors=None, offset=None), random_directions(part, generator)
        runs = []
        for snr_db in _MAX_MIN_SNR_DB:
            noisy = free.with_noise((part.median_snr / 10 ** (snr_db / 10)).clamp(min=1))
            runs.append(trust_region.ascend(noisy, least_rate, beams, ascent))
            beams = runs[-1].beams
        return replace(runs[-1], iterations=torch.stack([run.iterations for run in runs]).sum(0))

    return [Start(partial(ascend, number)) for number in range(count * (messages > 1))]


def _generator(seed: int, number: int) -> torch.Generator:
    return torch.Generator().manual_seed((seed + 7919 * number) % 2**63)
