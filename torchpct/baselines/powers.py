"""Power allocations that need no optimisation. P is a user's budget, and F the number of bands."""

import hashlib
import math
from collections.abc import Callable

import numpy as np
import torch

from torchpct.network.algebra import abs2, safe_sqrt
from torchpct.network.features import Feature
from torchpct.network.system import System
from torchpct.solvers.initialisers import matched_filter
from torchpct.solvers.method import method, without_gradient
from torchpct.solvers.one_shot import one_shot
from torchpct.solvers.run import Options, Run
from torchpct.utilities import Utility

_Draw = Callable[[np.random.Generator, tuple[int, ...]], np.ndarray]
_ANY_LINK = frozenset({Feature.BANDS, Feature.GAP, Feature.ERROR})
_POWER_CONTROL = _ANY_LINK | {Feature.POWERS, Feature.SELF_INTERFERENCE, Feature.SHARED_BUDGETS}
_UPLINK_TOO = _POWER_CONTROL | {Feature.UPLINK, Feature.STREAMS, Feature.BUDGETS, Feature.CLUSTERS}


@method(*_UPLINK_TOO)
def full_power(system: System, utility: Utility, options: Options) -> Run:
    """P/F in each band: the paper's equal power. An uplink user sends along its strongest directions."""
    return one_shot(system, utility, matched_filter(system))


@method(*_UPLINK_TOO)
def fractional_power(system: System, utility: Utility, options: Options) -> Run:
    """Full power times √(s_min / s_k), for the SNRs s: it undoes half of each path loss in dB.

    s_min is the least SNR above 0, and a user with no channel sends nothing.
    """
    snr = abs2(system.direct).sum((1, 3, 4))
    connected = snr > 0
    weakest = snr.where(connected, torch.inf).amin(1, keepdim=True)
    amplitudes = safe_sqrt(safe_sqrt(weakest.where(connected, 0) / snr.where(connected, 1)))
    return one_shot(system, utility, matched_filter(system) * amplitudes[:, None, :, None, None])


@method(*_POWER_CONTROL)
@without_gradient
def uniform_power(system: System, utility: Utility, options: Options) -> Run:
    """Uniform on [0, P/F] in each band."""
    return _random(system, utility, options.seed, lambda rng, shape: rng.random(shape) / shape[0])


@method(*_POWER_CONTROL)
@without_gradient
def rayleigh_power(system: System, utility: Utility, options: Options) -> Run:
    """Rayleigh with mean P/2 in each band, scaled back into the budget."""
    return _random(
        system, utility, options.seed, lambda rng, shape: rng.rayleigh(1 / math.sqrt(math.tau), shape)
    )


@method(*_POWER_CONTROL)
@without_gradient
def exponential_power(system: System, utility: Utility, options: Options) -> Run:
    """Exponential with mean P in each band, scaled back into the budget."""
    return _random(system, utility, options.seed, lambda rng, shape: rng.standard_exponential(shape))


def _random(system: System, utility: Utility, seed: int, draw: _Draw) -> Run:
    """The run of powers from `draw(generator, shape)`, in units of the budget, scaled back into it."""
    # Seeding by a sample's own gains makes samples independent, whatever batch they come in.
    samples = system.channel.coupling.detach().float().cpu().numpy()
    digests = (int.from_bytes(hashlib.sha256(gains.tobytes()).digest()) for gains in samples)
    powers = [draw(np.random.default_rng([seed, digest]), system.beam_shape[1:]) for digest in digests]
    beams = torch.from_numpy(np.sqrt(powers)).to(system.device, torch.complex128)
    return one_shot(system, utility, system.power.fit_budgets(beams))
