"""Applying a network's settings: the check of each in `forms.py`, and then the rules that join several."""

import warnings
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchpct.errors import ChannelWarning, InputError
from torchpct.network import forms, units
from torchpct.network.settings import (
    CHANNEL_ARRAYS,
    NO_ERROR,
    SETTINGS,
    Form,
    Kind,
    NetworkSettings,
    settings_of,
)


def apply_settings(network: NetworkSettings, given: Mapping[str, Any]) -> None:
    """Check each setting against the network's channel, and make it an attribute."""
    if unknown := given.keys() - SETTINGS.keys():
        raise TypeError(f"Network got an unexpected keyword argument {min(unknown)!r}")
    network.serving = forms.association(network, given.get("serving"))
    for name, declared in SETTINGS.items():
        value = given.get(name, declared.default)
        # Only the levels must turn their default into a tensor.
        if name == "serving" or (
            value is declared.default and (value is None or declared.form != Form.LEVELS)
        ):
            continue
        if network._kind not in declared.kinds:
            raise no_such_setting(network._kind, name)
        setattr(network, name, forms.CHECKS[declared.form](network, declared, value))
    _check_sites(network)
    _check_streams_and_rates(network)
    _check_error(network)
    if network.constraints is not None:
        units.with_constraints(network, units.normalise(network))  # so that a fault shows where it was made
    warn_of_silent_users(network)


def no_such_setting(kind: Kind, name: str) -> InputError:
    """The error for a setting that this kind of network does not take."""
    subject, names = (
        "An uplink" if kind == Kind.UPLINK else f"A {kind} network",
        (*CHANNEL_ARRAYS[kind], *settings_of(kind)),
    )
    return InputError(f"{subject} has no {name}: leave it out, or choose from {', '.join(names)}.")


def _check_sites(network: NetworkSettings) -> None:
    unused = network.max_site_power is None and network.clusters is None and not network.uplink
    if network.sites is not None and unused:
        raise InputError("sites and max_site_power go together: give both, or sites with clusters.")


def _check_streams_and_rates(network: NetworkSettings) -> None:
    """Refuse more streams than antennas, a group with two transmitters, and floors that the cap forbids."""
    _, bands, _, _, receive, transmit = units.channel_with_bands(network).shape
    if network.streams > min(receive, transmit):
        raise InputError(
            f"{network.streams} streams need as many antennas at each end, but the channel has {receive} "
            f"receive and {transmit} transmit: use at most {min(receive, transmit)}."
        )
    if (
        network.groups is not None
        and (units.message_serving(network)[:, network.groups] != network.serving).any()
    ):
        raise InputError("A multicast group has two transmitters: give its users the same serving.")
    if network.max_rate is not None and network.min_rate is not None:
        floor, most = network.min_rate.max().item(), network.max_rate * bands * network.streams
        if floor >= most * (1 - 1e-5):
            raise InputError(
                f"min_rate is {floor:g}, and max_rate allows a user {most:g} bit/s/Hz over all its "
                "streams and bands: put the floors below that."
            )


def _check_error(network: NetworkSettings) -> None:
    if network.csi_error > 1:
        raise InputError(f"csi_error is a fraction from 0 to 1, not {network.csi_error:g}: 10% is 0.1.")
    given = [name for name in NO_ERROR if isinstance(value := getattr(network, name), Tensor) or value]
    if len(given) > 1:
        raise InputError(f"{given[0]} and {given[1]} both give the estimation error: keep one of them.")


def warn_of_silent_users(network: NetworkSettings) -> None:
    """Give one `ChannelWarning` if any user's own channel is all 0."""
    silent = ~units.own_links(network).ne(0).transpose(1, 2).flatten(2).any(2)
    if silent.any():
        sample, user = silent.nonzero()[0].tolist()
        end = "to its station" if network.uplink else "from its transmitter"
        message = (
            f"User {user} of sample {sample} has an all-zero channel {end}, so its rate is 0 "
            f"({int(silent.sum())} in all). Remove such users if they should not count."
        )
        warnings.warn(message, ChannelWarning, stacklevel=4)
