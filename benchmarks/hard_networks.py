"""Small networks with many local optima: every link is Rayleigh fading of the same strength."""

import torch

import torchpct


def rayleigh(shape: tuple[int, ...], seed: int) -> torch.Tensor:
    return torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))


def cells(samples: int, snr_db: float, seed: int) -> torchpct.Network:
    """3 cells of 2 users, with 4×2 antennas."""
    return torchpct.Network(rayleigh((samples, 6, 3, 2, 4), seed) * 10 ** (snr_db / 20), [0, 0, 1, 1, 2, 2])


def pairs(samples: int, snr_db: float, seed: int) -> torchpct.Network:
    """3 links of 2×2 antennas."""
    return torchpct.Network(rayleigh((samples, 3, 3, 2, 2), seed) * 10 ** (snr_db / 20), [0, 1, 2])


def links(samples: int, snr_db: float, seed: int) -> torchpct.Network:
    """Power control on 20 links."""
    return torchpct.Network.from_gains(rayleigh((samples, 20, 20), seed).abs() ** 2 * 10 ** (snr_db / 10))
