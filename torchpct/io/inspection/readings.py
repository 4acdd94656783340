"""The ways in which `solve` could read an array, each with its flags and its probability."""

import contextlib
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchpct.errors import InputError
from torchpct.io import keys, limits
from torchpct.io.arrays import Array, to_complex
from torchpct.io.axes import merged_shape
from torchpct.io.columns import gain_columns, labelled_axes
from torchpct.io.inspection import axis_priors, name_hints
from torchpct.io.inspection.axis_statistics import axis_statistics
from torchpct.io.inspection.entries import Entry
from torchpct.io.inspection.ranking import AxisEvidence, explain, rank_namings
from torchpct.io.layout_validation import layout_axes
from torchpct.io.layouts import LAYOUTS
from torchpct.io.path_coefficients import PathsError
from torchpct.io.path_loss import PROBED

_MOST_AXES = 8
_MOST_USERS = 500  # more are a grid of places, of which `--users` takes a few
_NAMINGS_KEPT = 20
_GAIN_ROLES = ("sample", "band", "user", "cell", "tx")
_UNIT_FLAGS = {"power": "--gains", "amplitude": "--amplitudes", "db": "--gains --db", "loss": "--loss-db"}


@dataclass
class Reading:
    """One way to read an array.

    Attributes:
        key: the array.
        units: a key of `_UNIT_FLAGS`, or `complex`.
        axes: the name and length of each stored axis that is longer than 1.
        flags: what `solve` needs, with W for a power that only the user knows.
        probability: as in `Naming`, among the readings of this array. A reading by `--layout` has 2 or 3
            instead, so that it sorts first.
        support: as in `Naming`, among the readings of this array. A reading by `--layout` has 0 or 1.
        reasons: sentences on the evidence, and on what `solve` will warn of.
    """

    key: str
    units: str
    axes: tuple[tuple[str, int], ...]
    flags: str
    probability: float = 0.0
    support: float = 0.0
    reasons: Sequence[str] = ()


def list_readings(arrays: Mapping[str, Array], entry: Entry) -> list[Reading]:
    """The ways to read an entry, with the most probable first. It is empty if there is none.

    It raises for a table whose columns `solve` would refuse, and for path coefficients.
    """
    array = gain_columns(entry.array, None)
    if not entry.kind or sum(length > 1 for length in array.shape) > _MOST_AXES:
        return []
    hints = name_hints.length_hints(arrays, array)
    readings: list[Reading] = []
    interpretations = list(_interpretations(entry, array.corner(PROBED) if array.table else entry.values))
    for weight, units, re_im, values in interpretations:
        long = [axis for axis, length in enumerate(array.shape) if length > 1 and axis != re_im]
        if len(long) < 2:
            continue
        lengths = tuple(array.shape[axis] for axis in long)
        statistics = axis_statistics(values.reshape([values.shape[axis] for axis in long]), lengths)
        allowed = [_allowed_roles(entry, array, axis) for axis in long]
        evidence = AxisEvidence(lengths, statistics, allowed, hints, entry.gains, array.matlab)
        if entry.kind == "complex":
            readings += _layout_readings(arrays, entry, statistics.path_loss)
        for roles, probability, support in rank_namings(evidence)[:_NAMINGS_KEPT]:
            named = {re_im: "re_im"} | dict(zip(long, roles, strict=True))
            axes = [named.get(axis, "_") for axis in range(len(array.shape))]
            with contextlib.suppress(InputError):  # these sizes are past the limits
                reading = _reading(arrays, entry, array, units, axes)
                reading.probability, reading.support = weight * probability, support / len(interpretations)
                reading.reasons = explain(roles, evidence)
                readings.append(reading)
    return sorted(readings, key=lambda reading: -reading.probability)


def _interpretations(entry: Entry, values: np.ndarray) -> Iterator[tuple[float, str, int, np.ndarray]]:
    """What the stored numbers could mean. The values never decide among these.

    Each is a prior weight, the units, the axis that holds the real and imaginary parts (or -1), and the
    values as complex amplitudes or linear power gains.
    """
    if entry.kind == "complex":
        yield 1, "complex", -1, values.astype(complex)
    elif entry.kind == "linear":
        yield 0.7, "power", -1, values.astype(float)
        yield 0.3, "amplitude", -1, values.astype(float).clip(max=1e150) ** 2
    elif entry.gains:
        decibels = values.astype(float) * (-1 if entry.kind == "loss" else 1)
        yield 1, entry.kind, -1, 10 ** (decibels.clip(-3000, 3000) / 10)
    else:
        for axis in range(entry.array.stacked, values.ndim):
            if entry.array.shape[axis] == values.shape[axis] == 2:
                weight = 1 if axis == values.ndim - 1 else 0.1
                yield weight, "complex", axis, to_complex(*np.split(values.astype(float), 2, axis))


def _allowed_roles(entry: Entry, array: Array, axis: int) -> Sequence[str]:
    """The roles that the format and the kind of values leave to an axis."""
    if labelled := labelled_axes(array):
        return [labelled[axis]]
    if array.table:
        return ("user", "tx", "band")
    if axis in array.uneven:
        return ("rx_ant", "tx_ant")
    roles = _GAIN_ROLES if entry.gains else axis_priors.ROLES
    return [role for role in roles if axis >= array.stacked or not role.endswith("_ant")]


def _layout_readings(arrays: Mapping[str, Array], entry: Entry, path_loss: list[float]) -> Iterator[Reading]:
    """The readings by `--layout` of simulators that show in the file's names, or in Sionna's seven axes.

    They come before all other readings. One has full support if the sign of its simulator is inside the file,
    `solve` gives no warning about it, and path loss varies where it has users and stations. Otherwise it has
    none. `path_loss` is that of `AxisStatistics`.
    """
    array, marks = entry.array, name_hints.simulator_marks(arrays)
    if len(array.shape) - array.stacked == 7:
        marks["sionna"] = "its seven axes"
    for name, mark in marks.items():
        try:
            implied = layout_axes(name, array, arrays)
            reading = _reading(arrays, entry, array, "complex", implied.axes, name)
        except PathsError:
            raise
        except InputError:
            continue
        ratios = zip(reading.axes, path_loss, strict=True)
        varies = all(ratio > 10 for (role, _), ratio in ratios if role in ("user", "tx", "site"))
        # A file may be named after a simulator, and yet have been rearranged.
        support = float(varies and not implied.warnings and mark not in array.path.name)
        origin = f"The file seems to come from {LAYOUTS[name].source}, because of {mark}."
        yield replace(reading, probability=2 + support, support=support, reasons=[origin, *implied.warnings])


def _reading(
    arrays: Mapping[str, Array], entry: Entry, array: Array, units: str, axes: Sequence[str], layout: str = ""
) -> Reading:
    """The reading with these axes and its flags for `solve`. It raises if the sizes are past the limits."""
    samples, bands, users, transmitters, *antennas = merged_shape(axes, array.shape)
    grid = users > _MOST_USERS and "cell" not in axes
    limits.check_problem(array.path, (samples, bands, 40 if grid else users, transmitters, *antennas), "")

    def lacks(name: str, count: int) -> bool:
        """Whether the file lacks this setting with one value, `count` values, or `count` a sample."""
        stored = keys.beside(arrays, array.key, name)
        return stored is None or stored.size not in (1, count, samples * count)

    # Flags override the file's own settings, which may have been saved for other sizes than this reading has.
    if serving := keys.beside(arrays, array.key, "serving"):
        associated = serving.numeric and not lacks("serving", users) and serving.read().max() < transmitters
    else:
        associated = transmitters == 1 or "cell" in axes or (entry.gains and users == transmitters)
    needs_noise = not (layout and LAYOUTS[layout].noise_power) and lacks("noise_power", users)
    needed = {
        f"--key {shlex.quote(array.key)}": entry.needs_key,
        f"--imag-key {shlex.quote(entry.imag_key or '')}": entry.imag_key,
        _UNIT_FLAGS.get(units, ""): entry.gains,
        f"--layout {layout}" if layout else f"--axes {','.join(axes)}": True,
        "--users 0:40": grid,
        "--serving strongest": not associated,
        "--noise-power W": needs_noise,
        "--max-site-power W": "site" in axes,
        "--max-power W": lacks("max_power", users if entry.gains else transmitters) and "site" not in axes,
    }
    sizes = tuple(size for size in zip(axes, array.shape, strict=False) if size[1] > 1)
    return Reading(array.key, units, sizes, " ".join(flag for flag in needed if needed[flag]))
