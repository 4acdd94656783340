"""Files that hold the `signal` and `interference` of `Network.from_coefficients`.

`interference` takes the place of gains [user, tx], with a transmitter for each user.
"""

from collections.abc import Mapping
from contextlib import suppress

from torchpct.errors import InputError
from torchpct.io.arrays import Array
from torchpct.io.axes import SampleReader
from torchpct.io.keys import beside, own_name
from torchpct.io.options import FileOptions, flag, is_given


def find_signal(arrays: Mapping[str, Array], key: str, options: FileOptions) -> Array | None:
    """The signal that goes with the array `key`, or None unless the two are read as coefficients."""
    if own_name(key) != "interference" or options.power_control:
        return None
    signal = beside(arrays, key, "signal")
    if signal is None or arrays[key].is_complex:
        return None
    for name in ("uplink", "serving", "layout", "db"):
        if is_given(getattr(options, name)):
            raise InputError(
                f"{signal.path} holds linear coefficients, which describe each user's link in full. "
                f"Leave out {flag(name)}."
            )
    return signal


def signal_reader(signal: Array, interference: SampleReader) -> SampleReader:
    """A reader of the signal, whose axes are those of the interference less tx."""
    names = tuple(name for name in interference.names if name != "tx")
    *shape, senders = interference.shape[:4]
    if senders != shape[-1]:
        raise InputError(
            f"interference in {signal.path} is read as {shape[-1]} users that receive from {senders}, "
            "but must be "
            "square: [sample, (band,) user, user]. For another order, give --axes with tx for the sender."
        )
    if signal.dtype.kind in "biuf" and (len(signal.shape) == len(names) or signal.matlab):
        with suppress(InputError):
            if list((reader := SampleReader(signal, names)).shape[:3]) == shape:
                return reader
    raise InputError(
        f"{signal} is {signal.description}, but must be real, with the axes {','.join(names)} "
        "of interference and their lengths."
    )
