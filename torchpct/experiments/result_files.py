"""Read and check the beamformers in a result file from any program, so that `compare` can score them."""

import math
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from torchpct.errors import ChannelWarning, InputError
from torchpct.experiments.channel_set import ChannelSet
from torchpct.io import keys
from torchpct.io.arrays import Array, file_fingerprint
from torchpct.io.readers import open_arrays
from torchpct.io.versions import RESULT_FORMAT, check_version
from torchpct.network import Network, units
from torchpct.solvers.models import feasible_beams

_KEY = "beamformers"
_AXES = ("sample", "band", "user", "tx_ant", "stream")


class ResultFile:
    """The stored beamformers for the chosen samples of a set of channels, read a chunk at a time.

    Args:
        path: a file with a row of beamformers for each chosen sample, or for each sample of the set.
        channels: the chosen samples.

    Attributes:
        fingerprint: text that changes with the file.
        seconds, iterations, exchanged: the means for a sample if the file states them, and otherwise NaN.
    """

    def __init__(self, path: Path, channels: ChannelSet) -> None:
        self.path, self._channels, self._arrays = path, channels, open_arrays(path)
        self.fingerprint, numbers = file_fingerprint(path), channels.numbers
        # Another program may mean something else by the other names of a result.
        self._from_torchpct = keys.is_result(self._arrays)
        if self._from_torchpct:
            check_version(self._arrays, RESULT_FORMAT)
            if keys.EXTRA_PREFIX + "channel" in self._arrays:
                raise InputError(
                    f"{path} is from a model that changes the channel, so its beamformers are not for these "
                    "channels. Compare the model itself, with --methods and --checkpoint."
                )
        self._array = keys.select(self._arrays, _beamformers_key(path, self._arrays))
        _, bands, users, streams, antennas = units.normalise(next(channels.chunks())[:1]).beam_shape
        sizes = (bands, users, antennas, streams)
        self._shape = _public_shape((1, *sizes))[1:]
        counts = (len(numbers), channels.total)
        self._count = next((n for n in counts if _shape_matches(self._array.shape, (n, *sizes))), 0)
        if not self._count:
            raise InputError(self._shape_error((len(numbers), *sizes)))
        self._rows = np.asarray(range(self._count) if self._count == len(numbers) else numbers)
        means = map(self._mean_per_sample, ("solve_seconds", "iterations", "exchanged"))
        self.seconds, self.iterations, self.exchanged = means

    def read(self, rows: range) -> np.ndarray:
        """The beamformers of these of the chosen samples, shaped like `Solution.beamformers`."""
        return self._read_rows(self._array, rows).reshape(len(rows), *self._shape)

    def check(self, same_settings: bool = True) -> None:
        """Refuse beamformers that are infeasible for the channels, and warn of likely mistakes.

        Those are beamformers whose conjugates do much better, and, if the file is meant for the
        `same_settings`, a result of torchpct whose stored rates differ from those that its beamformers give
        here.
        """
        as_given, conjugated, rates_agree = np.float64(0), 0.0, True
        for rows, network in self._channels.numbered_chunks():
            first = self._rows[rows.start]
            source = f"{self.path}, counted from its sample {first}," if first else str(self.path)
            beamformers = self.read(rows)
            feasible_beams(network, units.normalise(network), beamformers, source)
            achieved = network.rates(beamformers).numpy()
            as_given += achieved.sum()
            conjugated += network.rates(beamformers.conj()).sum().item()
            if self._from_torchpct and same_settings and not network._has_error:
                stored = self._per_user_array("rates", rows, achieved.shape)
                rates_agree &= stored is None or np.allclose(stored, achieved, rtol=1e-3, atol=1e-6)
            self._check_serving(network, rows)
        if not rates_agree:
            warning = "holds other rates than its beamformers give here. Check the channels, noise and units"
        elif conjugated > 1.25 * as_given:
            ratio = conjugated / as_given
            warning = f"has a mean rate {ratio:.1f} times higher if conjugated. Check hᴴx against Hx"
        else:
            return
        warnings.warn(f"{self.path} {warning}.", ChannelWarning, stacklevel=2)

    def _check_serving(self, network: Network, rows: range) -> None:
        """Refuse a result of torchpct that was solved for another association of users."""
        # An earlier release stored the `serving` of coefficients, and not their cells.
        known = [each.expand(len(rows), -1).numpy() for each in (network._association, network.serving)]
        stored = self._per_user_array("serving", rows, known[0].shape) if self._from_torchpct else None
        if stored is not None and not any(np.array_equal(stored, each) for each in known):
            raise InputError(
                f"{self.path} was solved with users served by other transmitters. Give the same --serving."
            )

    def _read_rows(self, array: Array, rows: range) -> np.ndarray:
        """The rows of one of the file's arrays that belong to these of the chosen samples."""
        if self._count == 1:  # its sample axis may be missing
            return array.read()
        wanted = self._rows[rows.start : rows.stop]
        first = int(wanted.min())
        box = (slice(first, int(wanted.max()) + 1), *(slice(0, length) for length in array.shape[1:]))
        return array.read(box)[wanted - first]

    def _per_user_array(self, name: str, rows: range, shape: tuple[int, ...]) -> np.ndarray | None:
        """These rows of another array [sample, user], or None if the file has none of that shape."""
        array = self._arrays.get(name)
        if array is None or not array.numeric or array.shape != (self._count, shape[1]):
            return None
        return self._read_rows(array, rows)

    def _mean_per_sample(self, name: str) -> float:
        """The mean per sample of `solve_seconds` or of a count, or NaN if the file has no valid one.

        A single value is taken for the time of all samples together, or for the count of each.
        """
        array = self._arrays.get(name)
        if array is None or array.dtype.kind not in "iuf" or array.size not in (1, self._count):
            return math.nan
        values = array.read().astype(float)
        mean = values.sum() / self._count if name == "solve_seconds" else values.mean()
        return float(mean) if 0 <= mean < math.inf else math.nan

    def _shape_error(self, full: tuple[int, ...]) -> str:
        """The message for beamformers that do not have the shape `full`, with the likeliest remedy."""
        found, needed = self._array.shape, _public_shape(full)
        names = [name for name, size in zip(_AXES, full, strict=True) if size > 1 or name not in _AXES[1::3]]
        if sorted(size for size in found if size != 1) == sorted(size for size in needed if size != 1):
            remedy = "Permute its axes"
        elif found and _shape_matches(found, (found[0], *full[1:])):
            remedy = "Choose the same samples, with --samples or --draws"
        else:
            remedy = "Give a result for this network"
        return (
            f"The beamformers in {self.path} have shape {list(found)}, but these channels need "
            f"{list(needed)}: [{', '.join(names)}]. {remedy}."
        )


def _beamformers_key(path: Path, arrays: Mapping[str, Array]) -> str:
    """The key `beamformers`, also as a field of a struct or group, or else of the only complex array."""
    named = [_KEY] if _KEY in arrays else [name for name in arrays if keys.own_name(name) == _KEY]
    if len(named) > 1:
        raise InputError(f"{path} holds both {named[0]} and {named[1]}. Save each in a file of its own.")
    if named:
        return named[0]
    # Powers would be taken for amplitudes, and could well be within the budgets.
    if len(arrays) == 1 and all(array.dtype.kind == "c" for array in arrays.values()):
        return next(iter(arrays))
    raise InputError(
        f"{path} has no array called {_KEY}, only {', '.join(list(arrays)[:8])}. Save them under that name, "
        "in √W. For power control they are the square roots of the powers."
    )


def _public_shape(full: tuple[int, ...]) -> tuple[int, ...]:
    """The shape [sample, band, user, tx_ant, stream], less `band` and `stream` where they have length 1."""
    return tuple(size for axis, size in enumerate(full) if size > 1 or axis not in (1, 4))


def _shape_matches(found: tuple[int, ...], full: tuple[int, ...]) -> bool:
    """Whether `found` is the shape `full`, allowing for the axes of length 1 that programs drop.

    Those are trailing axes, a single band and a single sample.
    """

    def trimmed(shape: tuple[int, ...]) -> tuple[int, ...]:
        return trimmed(shape[:-1]) if shape[-1:] == (1,) else shape

    shapes = [full, _public_shape(full)]
    return trimmed(found) in map(trimmed, shapes + [shape[1:] for shape in shapes if full[0] == 1])
