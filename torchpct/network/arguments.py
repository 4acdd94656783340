"""Checks on the arguments of `Network` that involve its channel."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpct._support import checks
from torchpct.errors import ChannelWarning, InputError
from torchpct.network.system import power


def associate(channel: Tensor, serving: Any) -> Tensor:
    """Each user's transmitter, [K] or [S, K], for a channel [S, F, K, B, N, M]."""
    samples, _, users, transmitters = channel.shape[:4]
    if isinstance(serving, str):
        if serving != "strongest":
            raise InputError(f"serving is {serving!r}: give transmitter indices or 'strongest'.")
        return power(channel.detach().to(torch.complex128)).sum((1, 4, 5)).argmax(-1)
    if serving is None:
        if transmitters > 1:
            raise InputError(
                f"serving is needed with {transmitters} transmitters: give each user's transmitter, "
                "counted from 0, or 'strongest'."
            )
        serving = [0] * users
    serving = checks.indices("serving", serving, transmitters, "transmitters")
    if serving.shape not in ((users,), (samples, users)):
        raise InputError(
            f"serving has shape {list(serving.shape)}, but the channel needs [user] = [{users}] or "
            f"[sample, user] = [{samples}, {users}]."
        )
    return serving.to(channel.device)


def warn_of_silent_users(channel: Tensor, serving: Tensor) -> None:
    """Warn of users whose own link is all zero."""
    own = serving.expand(len(channel), -1)[:, None, :, None, None, None]
    silent = ~channel.detach().take_along_dim(own, 3).ne(0).transpose(1, 2).flatten(2).any(2)
    if silent.any():
        sample, user = silent.nonzero()[0].tolist()
        message = (
            f"User {user} of sample {sample} has an all-zero channel from its transmitter, so its rate "
            f"is 0 ({int(silent.sum())} in all). Remove such users if they should not count."
        )
        warnings.warn(message, ChannelWarning, stacklevel=3)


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
