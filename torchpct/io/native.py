"""The axes of torchpct's own channel files, even after MATLAB has saved them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchpct.errors import InputError
from torchpct.io import keys
from torchpct.io.arrays import Array
from torchpct.io.axes import axis_lengths, merged_shape
from torchpct.io.layout_validation import AxisReading


def native_axes(
    array: Array, arrays: Mapping[str, Array], gains: bool, serving: Any = None
) -> AxisReading | None:
    """The axes that need no flag: those of gains, and of torchpct's own files. None for any other array.

    MATLAB drops trailing axes of length 1, so a file that it saved may or may not have bands. Then `serving`,
    as given or else as stored, shows which axis has the users.
    """
    rank, key = len(array.shape), array.key
    own = keys.is_native(arrays) and key in (("gains",) if gains else ("channel", "true_channel"))
    link = ("user", "tx") if gains else ("user", "tx", "rx_ant", "tx_ant")
    orders = [link] * gains + [("sample", *link)] * (gains or own)
    orders += [("sample", "band", *link)] * (own or (gains and key == "interference"))
    whole = [axes for axes in orders if len(axes) == rank]
    may_be_trimmed = own and array.matlab and (rank == 2 or array.shape[-1] > 1)
    if may_be_trimmed and np.ndim(serving) == 0:
        serving = arrays["serving"].read() if "serving" in arrays and arrays["serving"].numeric else None
    if not may_be_trimmed or (serving is None and "format_version" not in arrays):
        return AxisReading(whole[0]) if whole else None
    labels = None if serving is None else np.asarray(serving)
    fitting = [axes for axes in orders if rank <= len(axes) and _fits_serving(labels, axes, array.shape)]
    if whole and (whole[0] in fitting or not fitting):
        return AxisReading(whole[0], warnings=_idle_transmitter_warning(labels, fitting, array))
    if len(fitting) > 1 and array.shape[1] > 1:
        raise InputError(
            f"{array} is {array.description}. MATLAB drops trailing axes of length 1, "
            f"so it may have bands or not. Add {' or '.join('--axes ' + ','.join(axes) for axes in fitting)}."
        )
    return AxisReading(fitting[0]) if fitting else None


def _fits_serving(serving: np.ndarray | None, axes: tuple[str, ...], shape: tuple[int, ...]) -> bool:
    """Whether `serving` has a transmitter for each user of these axes.

    If `serving` is None, it is enough that the array has the users' axis.
    """
    if serving is None:
        return "user" in axes[: len(shape)]
    samples, _, users, transmitters, _, _ = merged_shape(axes, shape)
    shapes = ((users,), (1, users), (users, 1), (samples, users))
    return serving.shape in shapes and serving.dtype.kind in "iuf" and serving.max() < transmitters


def _idle_transmitter_warning(
    serving: np.ndarray | None, fitting: list[tuple[str, ...]], array: Array
) -> tuple[str, ...]:
    """A warning if the last transmitter serves nobody in the first reading, but does in another."""
    counts = [axis_lengths(axes, array.shape)["tx"] for axes in fitting]
    if serving is None or (used := serving.max() + 1) not in counts[1:] or counts[0] == used:
        return ()
    return (
        f"{array} is read as [{','.join(fitting[0])}], but its last transmitter serves nobody. "
        f"If MATLAB dropped an axis of length 1, add --axes {','.join(fitting[counts.index(used)])}.",
    )
