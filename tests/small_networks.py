"""Small seeded networks, one for each option, and helpers to run and differentiate their V-updates."""

import torch

from torchpct import Network
from torchpct.network import rates
from torchpct.solvers.initialisers import matched_filter, random_start
from torchpct.updates.surrogates import SURROGATES, surrogate_rates

OPTIONS = {
    "plain": {},
    "bands": {"bands": 2},
    "streams": {"streams": 2},
    "antennas": {"max_antenna_power": [0.2, 0.4, 0.6]},
    "sites": {"sites": [0, 0, 1], "max_site_power": [0.4, 0.7]},
    "floors": {"min_rate": [0, 0.3, 0.2, 0.3]},
    "error": {"csi_error": 0.1},
    "multicast": {"groups": [0, 1, 0, 2]},
}


def rayleigh(*shape, seed=0):
    return torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))


def beamforming(seed=0, samples=1, bands=1, gain_db=0, **options):
    """Two transmitters of three antennas, which each serve two of four two-antenna users."""
    channel = rayleigh(samples, bands, 4, 2, 2, 3, seed=seed) * 10 ** (gain_db / 20)
    return Network(channel, [1, 0, 1, 0], noise_power=0.3, **options)


def power_control(seed=0, samples=1, bands=1, gain_db=0, **options):
    """Three cells of two users, with interference weak enough that several users transmit."""
    serving = torch.tensor([0, 1, 2, 0, 1, 2])
    strength = 0.1 + torch.nn.functional.one_hot(serving)
    gains = rayleigh(samples, bands, 6, 3, seed=seed).abs() ** 2 * strength * 10 ** (gain_db / 10)
    return Network.from_gains(gains, serving, noise_power=0.3, **options)


def crowded_cells(samples=1):
    """Two bands and cells of 7, 0, 1 and 4 users: few enough for the native solver to sum powers by cell."""
    serving = torch.tensor([0, 3, 0, 0, 2, 3, 0, 0, 3, 0, 3, 0])
    strength = 0.1 + torch.nn.functional.one_hot(serving)
    return Network.from_gains(rayleigh(samples, 2, 12, 4).abs() ** 2 * strength, serving, noise_power=0.1)


def first_surrogate(system, algorithm):
    """The surrogate of the paper's first iteration."""
    generator = torch.Generator().manual_seed(0)
    beams = matched_filter(system) if not system.power_control else random_start(system, generator)
    return SURROGATES[algorithm](system, beams, rates.receivers(system, beams))


def objective(system, utility, surrogate, beams):
    """What a V-update maximises."""
    return rates.utility_of_rates(system, utility, surrogate_rates(system, surrogate, beams))


def water_filling(gains):
    """The capacity in bit/s/Hz of parallel channels that share a unit of power."""
    floors = (1 / gains.flatten()).sort().values
    level = ((1 + floors.cumsum(0)) / torch.arange(1, len(floors) + 1)).min()
    return (level / floors).clamp(min=1).log2().sum().item()
