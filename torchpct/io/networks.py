"""Saving networks as channel files."""

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchpct.errors import InputError
from torchpct.io.keys import SETTINGS
from torchpct.io.settings import OWN_SETTINGS
from torchpct.io.versions import CHANNEL_FORMAT
from torchpct.io.writing import Arrays, check_capacity, check_output, write_arrays
from torchpct.network import Network
from torchpct.network.settings import SETTINGS as DECLARED
from torchpct.network.settings import Form, per_sample
from torchpct.network.validation import axis_size

_DEFAULTS = {"streams": 1, "csi_error": 0, "snr_gap_db": 0, "uplink": False}
# What a reader of format 1 understands, by whether it differs between samples.
_FIRST_SHARED = {
    *SETTINGS,
    "min_rate",
    "streams",
    "max_antenna_power",
    "sites",
    "max_site_power",
    "csi_error",
    "groups",
}
_FIRST_PER_SAMPLE = {"channel", "true_channel", "gains", "serving"}


def save_network(path: str | Path, network: Network, *, truth: Network | None = None) -> None:
    """Write a channel file (.npz, .mat or .h5) that `load_network` reads with no options.

    `truth` is the true network behind an estimated one, and is kept as `true_channel`.
    """
    if truth is not None and (network.power_control or truth.channel.shape != network.channel.shape):
        raise InputError("truth must have complex channels of the same shape as the network's.")
    save_in_parts(Path(path), [(network, truth)], len(network))


def save_in_parts(path: Path, parts: Iterable[tuple[Network, Network | None]], samples: int) -> None:
    """Write `samples` samples from networks that share their settings, holding one part at a time."""
    path = check_output(path)
    parts = iter(parts)
    first = next(parts)
    chunk = _per_sample(*first)
    check_capacity(path, chunk, samples)
    shared = {}
    for name in (*SETTINGS, *OWN_SETTINGS, "uplink", "loads", "cells"):
        value = getattr(first[0], name)
        if value is not None and name not in chunk and not (name in _DEFAULTS and value == _DEFAULTS[name]):
            shared[name] = _storable(value)
    if "signal" in chunk:
        del shared["serving"]
    plain = shared.keys() <= _FIRST_SHARED and chunk.keys() <= _FIRST_PER_SAMPLE
    shared["format_version"] = np.asarray(1 if plain else CHANNEL_FORMAT)
    write_arrays(path, itertools.chain([chunk], itertools.starmap(_per_sample, parts)), shared)


def to_numpy(values: Any) -> np.ndarray:
    """An array from a tensor on any device, or from a number."""
    return values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)


def _per_sample(network: Network, truth: Network | None) -> Arrays:
    if network.constraints is not None:
        raise InputError(
            "A channel file cannot hold Constraints, which are code: save network.replace(constraints=None), "
            "and give them again after loading."
        )
    arrays = per_sample(network)
    if network.power_control:
        del arrays["channel"]
    if network.signal is not None:
        del arrays["gains"]
    if truth is not None:
        arrays["true_channel"] = truth.channel
    # MATLAB cannot tell a column [sample, 1] from a vector.
    for name, declared in DECLARED.items():
        if name in arrays and declared.form == Form.LEVELS:
            arrays[name] = arrays[name].expand(-1, axis_size(network, declared.per)[0])
    return {name: _storable(values) for name, values in arrays.items()}


def _storable(values: Any) -> np.ndarray:
    """Booleans become bytes, which every format has."""
    array = to_numpy(values)
    return array.astype(np.uint8) if array.dtype == bool else array
