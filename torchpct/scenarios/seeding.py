"""Random streams that belong to one sample, so that no sample depends on its batch."""

from collections.abc import Sequence
from enum import IntEnum
from numbers import Integral

import numpy as np

from torchpct.errors import InputError

Seed = int | Sequence[int]


class Stream(IntEnum):
    """What a random stream is used for. Never change the values, or a seed would give other networks."""

    DROP = 0
    FADING = 1
    CSI_ERROR = 2
    PATHS = 3
    MEASUREMENT = 4
    EARLIER_FADING = 5


def generators(
    seed: Seed, stream: Stream, samples: Sequence[int], slot: int = 0
) -> list[np.random.Generator]:
    """A generator for each sample number, which is independent of those of other streams and slots."""
    parts = list(seed) if isinstance(seed, Sequence) else [seed]
    if not parts or not all(isinstance(part, Integral) and part >= 0 for part in parts):
        raise InputError(f"seed is {seed!r}. Give a whole number from 0, or a sequence of them.")
    # NumPy pads a seed with zeros, so the length keeps (1,) apart from (1, 0).
    keys = ((len(parts), stream, sample, slot) for sample in samples)
    return [np.random.default_rng(np.random.SeedSequence(parts, spawn_key=key)) for key in keys]


def complex_normal(rngs: Sequence[np.random.Generator], shape: Sequence[int]) -> np.ndarray:
    """Independent CN(0, 1) values [sample, *shape]."""
    values = np.empty((len(rngs), *shape), dtype=np.complex128)
    for rng, sample in zip(rngs, values, strict=True):
        rng.standard_normal(out=sample.view(np.float64))
    values *= np.sqrt(0.5)
    return values
