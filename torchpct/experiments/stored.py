"""The beamformers in a result file, whoever wrote it. They are checked, and scored afresh."""

import math
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import torch

from torchpct.errors import ChannelWarning, InputError
from torchpct.io import keys
from torchpct.io.arrays import Array
from torchpct.io.readers import open_arrays
from torchpct.io.versions import RESULT_FORMAT, check_version
from torchpct.network import Network, units
from torchpct.solvers.models import feasible_beams

_KEY = "beamformers"
_AXES = ("sample", "band", "user", "tx_ant", "stream")


class StoredResult:
    """The answer to some samples of a set of channels, read a chunk at a time.

    Args:
        path: a file with a row of beamformers for each chosen sample, or for each sample of the set.
        network: any of those samples, for its sizes.
        numbers: the positions of the chosen samples in the set.
        total: the size of the set.

    Attributes:
        seconds, iterations: the means for a sample if the file states them, and otherwise NaN.
    """

    def __init__(self, path: Path, network: Network, numbers: Sequence[int], total: int) -> None:
        self.path, self._arrays = path, open_arrays(path)
        # Another program may mean something else by the other names of a result.
        self._ours = keys.is_result(self._arrays)
        if self._ours:
            check_version(self._arrays, RESULT_FORMAT)
        self._array = keys.select(self._arrays, _key(path, self._arrays))
        _, bands, users, streams, antennas = units.normalise(network[:1]).beam_shape
        sizes = (bands, users, antennas, streams)
        self._shape = _usual((1, *sizes))[1:]
        fitting = [count for count in (len(numbers), total) if _fits(self._array.shape, (count, *sizes))]
        if not fitting:
            raise InputError(self._misfit((len(numbers), *sizes)))
        self._count = fitting[0]
        self._rows = np.asarray(range(self._count) if self._count == len(numbers) else numbers)
        self.seconds, self.iterations = (self._mean(name) for name in ("solve_seconds", "iterations"))

    @property
    def fingerprint(self) -> str:
        """Text that changes with the file."""
        status = self.path.stat()
        return repr((str(self.path.resolve()), status.st_size, status.st_mtime_ns))

    def read(self, rows: range) -> np.ndarray:
        """The beamformers of these of the chosen samples, shaped like `Solution.beamformers`."""
        return self._read(self._array, rows).reshape(len(rows), *self._shape)

    def check(self, networks: Iterable[Network], same_settings: bool = True) -> None:
        """Refuse beamformers that are not feasible in these consecutive chunks, and warn of likely slips."""
        start, sums, as_stored = 0, np.zeros(2), True
        for network in networks:
            rows = range(start, start + len(network))
            source = f"{self.path}, counted from its sample {self._rows[start]}," * bool(self._rows[start])
            beamformers = self.read(rows)
            feasible_beams(network, units.normalise(network), beamformers, source or str(self.path))
            achieved = network.rates(beamformers).numpy()
            sums += achieved.sum(), network.rates(beamformers.conj()).sum().item()
            if self._ours and same_settings and not network.csi_error:
                stored = self._beside("rates", rows, achieved.shape)
                as_stored &= stored is None or np.allclose(stored, achieved, rtol=1e-3, atol=1e-6)
            self._check_serving(network, rows)
            start = rows.stop
        if not as_stored:
            doubt = "holds other rates than its beamformers give here. Check the channels, noise and units"
        elif sums[1] > 1.25 * sums[0]:
            doubt = (
                f"has a mean rate {sums[1] / sums[0]:.1f} times higher if conjugated. Check hᴴx against Hx"
            )
        else:
            return
        warnings.warn(f"{self.path} {doubt}.", ChannelWarning, stacklevel=2)

    def _check_serving(self, network: Network, rows: range) -> None:
        serving = network.serving.expand(len(rows), -1)
        stored = self._beside("serving", rows, serving.shape) if self._ours else None
        if stored is not None and not torch.equal(torch.tensor(stored).to(serving), serving):
            raise InputError(
                f"{self.path} was solved with users served by other transmitters. Give the same --serving."
            )

    def _read(self, array: Array, rows: range) -> np.ndarray:
        if self._count == 1:  # its sample axis may be missing
            return array.read()
        wanted = self._rows[rows.start : rows.stop]
        first = int(wanted.min())
        box = (slice(first, int(wanted.max()) + 1), *(slice(0, length) for length in array.shape[1:]))
        return array.read(box)[wanted - first]

    def _beside(self, name: str, rows: range, shape: tuple[int, ...]) -> np.ndarray | None:
        """These rows of another array [sample, user], if the file has it."""
        array = self._arrays.get(name)
        if array is None or not array.numeric or array.shape != (self._count, shape[1]):
            return None
        return self._read(array, rows)

    def _mean(self, name: str) -> float:
        """From a value for each sample. A single value is the time of all, or the iterations of each."""
        array = self._arrays.get(name)
        if array is None or array.dtype.kind not in "iuf" or array.size not in (1, self._count):
            return math.nan
        values = array.read().astype(float)
        mean = values.sum() / self._count if name == "solve_seconds" else values.mean()
        return float(mean) if 0 <= mean < math.inf else math.nan

    def _misfit(self, full: tuple[int, ...]) -> str:
        found, needed = self._array.shape, _usual(full)
        names = [name for name, size in zip(_AXES, full, strict=True) if size > 1 or name not in _AXES[1::3]]
        if sorted(size for size in found if size != 1) == sorted(size for size in needed if size != 1):
            remedy = "Permute its axes"
        elif found and _fits(found, (found[0], *full[1:])):
            remedy = "Choose the same samples, with --samples or --draws"
        else:
            remedy = "Give a result for this network"
        return (
            f"The beamformers in {self.path} have shape {list(found)}, but these channels need "
            f"{list(needed)}: [{', '.join(names)}]. {remedy}."
        )


def _key(path: Path, arrays: Mapping[str, Array]) -> str:
    """`beamformers`, also as the field of a struct or group, or else the file's only array."""
    named = [name for name in arrays if re.split(r"[./]", name)[-1] == _KEY]
    if _KEY in arrays:
        return _KEY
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


def _usual(full: tuple[int, ...]) -> tuple[int, ...]:
    """[sample, band, user, tx_ant, stream], with `band` and `stream` only where there are several."""
    return tuple(size for axis, size in enumerate(full) if size > 1 or axis not in (1, 4))


def _fits(found: tuple[int, ...], full: tuple[int, ...]) -> bool:
    """Whether the shapes agree, but for trailing axes of length 1, one band, and the axis of one sample."""

    def trimmed(shape: tuple[int, ...]) -> tuple[int, ...]:
        return trimmed(shape[:-1]) if shape[-1:] == (1,) else shape

    shapes = [full, _usual(full)]
    return trimmed(found) in map(trimmed, shapes + [shape[1:] for shape in shapes if full[0] == 1])
