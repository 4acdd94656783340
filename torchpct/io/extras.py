"""The further arrays of a channel file that become `Network.extras`."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from torchpct.errors import InputError
from torchpct.io import keys
from torchpct.io.arrays import Array
from torchpct.io.keys import EXTRA_PREFIX
from torchpct.network.settings import SETTINGS


def stored_key(name: str) -> str:
    """The key under which a channel or result file holds the extra `name`. It must suit MATLAB and HDF5."""
    if not re.fullmatch(r"\w{1,50}", name, re.ASCII):
        raise InputError(
            f"A file cannot hold an extra called {name!r}: rename it with at most 50 letters, digits "
            "and underscores."
        )
    return EXTRA_PREFIX + name


def requested_names(option: str | Sequence[str] | None) -> list[str]:
    """The names in the file option `extras`, which is a list of them or text with commas between them."""
    names = re.split(r"\s*,\s*(?![^{(]*[})])", option) if isinstance(option, str) else option or []
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise InputError(f"extras is {option!r:.60}. Give a list with the names of arrays in the file.")
    return list(names)


def find_extras(
    arrays: Mapping[str, Array], key: str, option: str | Sequence[str] | None, samples: int
) -> dict[str, Array]:
    """The arrays that `option` names, or without it those that torchpct saved beside the channel `key`.

    Each must have the file's `samples` along its first axis.
    """
    saved = {
        name.removeprefix(EXTRA_PREFIX): arrays[name] for name in arrays if name.startswith(EXTRA_PREFIX)
    }
    if keys.own_format(arrays, key) < SETTINGS["extras"].file_version:
        saved = {}
    found = {}
    for name in saved if option is None else requested_names(option):
        array = saved.get(name) or keys.beside(arrays, key, name)
        if array is None and not keys.members(arrays, name):
            others = [
                other.removeprefix(EXTRA_PREFIX * bool(saved))
                for other in keys.candidates(arrays)
                if other != key
            ]
            raise InputError(
                f"{next(iter(arrays.values())).path} has no array {name!r} for extras. Add it to the file, "
                f"or choose from its other arrays: {', '.join(others[:12]) or 'there are none'}."
            )
        array = keys.select(arrays, array.key if array else name)
        if array.matlab and array.shape in ((samples, 1), (1, samples)):  # MATLAB has no vectors
            array = array.with_unit_axes((samples,))
        if array.shape[:1] != (samples,):
            raise InputError(
                f"{array} is {array.description}, but the first axis of an extra must be the file's "
                f"{samples:,} samples. Save it with the samples first."
            )
        found[name] = array
    return found


def read_rows(array: Array, numbers: np.ndarray) -> np.ndarray:
    """The rows with these numbers along the first axis. Each run of consecutive rows is one read."""
    wanted, places = np.unique(numbers, return_inverse=True)
    rest = tuple(slice(0, length) for length in array.shape[1:])
    runs = np.split(wanted, np.flatnonzero(np.diff(wanted) > 1) + 1)
    values = np.concatenate([array.read((slice(int(run[0]), int(run[-1]) + 1), *rest)) for run in runs])
    if not (finite := np.isfinite(values).reshape(len(values), -1).all(1)).all():
        raise InputError(
            f"{array} holds NaN or infinity, first at sample {wanted[finite.argmin()]}. Remove or replace "
            "those values."
        )
    return values[places]
