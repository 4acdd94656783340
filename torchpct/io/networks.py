"""Saving networks as channel files."""

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpct.errors import InputError
from torchpct.io.extras import stored_key
from torchpct.io.writing import Arrays, check_capacity, check_output, write_arrays
from torchpct.network import Network
from torchpct.network.forms import axis_size
from torchpct.network.settings import CHANNEL_ARRAYS, SETTINGS, Form, Kind, per_sample, settings_of


def save_network(path: str | Path, network: Network, *, truth: Network | None = None) -> None:
    """Write a channel file (.npz, .mat or .h5) that `load_network` reads with no options.

    It holds every setting of the network. If `truth` is given, its channel is stored as `true_channel`.
    """
    if truth is not None:
        if truth.power_control != network.power_control or truth.channel.shape != network.channel.shape:
            raise InputError("truth must have channels of the same kind and shape as the network's.")
        network = network.replace(true_channel=truth.gains if truth.power_control else truth.channel)
    save_in_parts(path, [network], len(network))


def save_in_parts(path: str | Path, parts: Iterable[Network], samples: int) -> None:
    """Write `samples` samples from networks that share their settings, holding one part at a time."""
    path, parts = check_output(path), iter(parts)
    first = next(parts)
    chunk = _per_sample(first)
    check_capacity(path, chunk, samples)
    shared = {"uplink": _storable(True)} if first.uplink else {}
    for name, declared in settings_of(first._kind).items():
        value = getattr(first, name)
        if name not in (*chunk, "extras") and (isinstance(value, Tensor) or value != declared.default):
            shared[name] = _storable(value)
    shared["format_version"] = np.asarray(_lowest_format(first, chunk, shared))
    write_arrays(path, itertools.chain([chunk], map(_per_sample, parts)), shared)


def _lowest_format(network: Network, per_sample: Arrays, shared: Arrays) -> int:
    """The first version of the channel format whose readers understand all of these arrays."""
    versions = [SETTINGS[name].file_version for name in SETTINGS.keys() & {*per_sample, *shared}]
    levels_by_sample = any(SETTINGS[name].form == Form.LEVELS for name in SETTINGS.keys() & per_sample)
    if levels_by_sample or network._kind in (Kind.UPLINK, Kind.COEFFICIENTS):
        versions.append(2)
    if network.power_control and network.true_channel is not None:
        versions.append(3)
    if network.extras:
        versions.append(SETTINGS["extras"].file_version)
    return max(versions)


def to_numpy(values: Any) -> np.ndarray:
    """An array from a tensor on any device, or from a number."""
    if not isinstance(values, Tensor):
        return np.asarray(values)
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)  # NumPy lacks it


def _per_sample(network: Network) -> Arrays:
    """The arrays to store whose first axis is the sample."""
    if network.constraints is not None:
        raise InputError(
            "A channel file cannot hold Constraints, which are code: save network.replace(constraints=None), "
            "and give them again after loading."
        )
    stored = (*CHANNEL_ARRAYS[network._kind], *settings_of(network._kind))
    arrays = {name: values for name, values in per_sample(network).items() if name in stored}
    for name in SETTINGS.keys() & arrays:
        if SETTINGS[name].form == Form.LEVELS:  # MATLAB cannot tell a column [sample, 1] from a vector
            arrays[name] = arrays[name].expand(-1, axis_size(network, SETTINGS[name].per)[0])
    arrays |= {stored_key(name): values for name, values in network.extras.items()}
    return {name: _storable(values) for name, values in arrays.items()}


def _storable(values: Any) -> np.ndarray:
    """Booleans become bytes, which every format has."""
    array = to_numpy(values)
    return array.astype(np.uint8) if array.dtype == bool else array
