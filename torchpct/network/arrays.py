"""The checks on the arrays that the constructors of `Network` take: channels, gains and coefficients."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpct._support import checks
from torchpct.errors import InputError


def complex_channel(name: str, values: Any) -> Tensor:
    """Finite complex numbers. Real ones are taken as amplitudes."""
    values = checks.numbers(name, values)
    return values if values.is_complex() else values.to(torch.complex128)


def power_gains(name: str, values: Any) -> Tensor:
    """Real numbers that are at least 0, in double precision."""
    values = checks.numbers(name, as_numbers(values))
    if values.is_complex() or (values < 0).any():
        raise InputError(
            f"{name} must be real and at least 0: give linear powers |h|², not amplitudes or dB."
        )
    return values.double()


def as_numbers(values: Any) -> Any:
    """Booleans as 0 and 1. Anything else is left for `checks.numbers` to judge."""
    if isinstance(values, Tensor):
        return values.long() if values.dtype == torch.bool else values
    with suppress(ValueError, RuntimeError):
        if (array := np.asarray(values)).dtype == bool:
            return array.astype(int)
    return values


def signal_and_interference(signal: Any, interference: Any) -> tuple[Tensor, Tensor]:
    """The checked coefficients, [S, (F,) K] and [S, (F,) K, K]."""
    signal, interference = power_gains("signal", signal), power_gains("interference", interference)
    if (
        signal.ndim not in (2, 3)
        or 0 in signal.shape
        or interference.shape != (*signal.shape, signal.shape[-1])
    ):
        raise InputError(
            f"signal has shape {list(signal.shape)} and interference {list(interference.shape)}, but they "
            "need [sample, (band,) user] and [sample, (band,) user, user]."
        )
    return signal, interference


def pad_links(links: Sequence[Sequence[Any]]) -> Tensor:
    """One channel from `links[user][tx]`, with zeros for the antennas that a link lacks."""
    table = [[checks.numbers("links", link) for link in row] for row in links]
    if not table or not table[0] or any(len(row) != len(table[0]) for row in table):
        raise InputError("links needs one row for each user, with one array for each transmitter.")
    for user, row in enumerate(table):
        for tx, link in enumerate(row):
            if link.ndim < 3 or link.shape != (
                *table[0][0].shape[:-2],
                row[0].shape[-2],
                table[0][tx].shape[-1],
            ):
                raise InputError(
                    f"links[{user}][{tx}] has shape {list(link.shape)}, but needs [sample, (band,) "
                    "rx_ant, tx_ant], with as many antennas as the other links of its user and "
                    "transmitter."
                )
    receive, antennas = max(row[0].shape[-2] for row in table), max(link.shape[-1] for link in table[0])
    padded = [
        torch.nn.functional.pad(link, (0, antennas - link.shape[-1], 0, receive - link.shape[-2]))
        for row in table
        for link in row
    ]
    return torch.stack(padded, -3).unflatten(-3, (len(table), -1))
