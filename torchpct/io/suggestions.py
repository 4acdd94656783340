"""The flags that could fit an array, judged by its shape alone. They are offered, and never applied."""

import itertools
import math
import shlex
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from torchpct.errors import InputError
from torchpct.io import keys, limits
from torchpct.io.arrays import Array
from torchpct.io.axes import SampleReader
from torchpct.io.claims import layout_axes
from torchpct.io.layouts import LAYOUTS
from torchpct.io.native import native_axes

_ORDERS_SHOWN = 3
_MOST_AXES = 5  # longer than 1; more have too many orders to be worth listing
_MOST_ODDNESS = 4  # beyond that of the most usual order


@dataclass(frozen=True)
class Reading:
    """One way to read an array, and the sizes [sample, band, user, tx, rx_ant, tx_ant] that it gives."""

    flags: str
    shape: tuple[int, ...]
    gains: bool
    certain: bool = False


def readings(arrays: Mapping[str, Array], key: str, negative: bool) -> Iterator[Reading]:
    """Ways to read `key`, the likeliest first. `negative` says whether it has values below zero."""
    partner = keys.imag_partner(key, arrays)
    array = keys.select(arrays, key, partner)
    native = keys.is_native(arrays) and key in ("channel", "gains")
    chosen = [] if native or keys.candidates(arrays) == [key] else [f"--key {shlex.quote(key)}"]
    chosen += [f"--imag-key {shlex.quote(partner)}"] if partner else []
    real = array.dtype.kind != "c"
    gains = real and (bool(array.table) or not negative or 2 not in array.shape)
    if gains:
        chosen += ["--gains"] * (not array.table and key != "gains") + ["--db"] * negative

    def read(flags: list[str], axes: tuple[str, ...], noise_known: bool = False) -> Iterator[Reading]:
        try:
            reader = SampleReader(array, axes, key)
            limits.check_problem(array.path, reader.shape, "")
        except InputError:
            return
        _, _, users, transmitters, _, _ = reader.shape
        if "cell" in axes and reader.length("cell") != transmitters:
            return
        associated = transmitters == 1 or "cell" in axes or (gains and users == transmitters)
        needed = {"serving": not associated, "noise_power": not noise_known, "max_power": True}
        for name, text in zip(
            needed, ("--serving strongest", "--noise-power W", "--max-power W"), strict=True
        ):
            flags = flags + [text] * (needed[name] and keys.beside(arrays, key, name) is None)
        yield Reading(" ".join(chosen + flags), reader.shape, gains, native and not flags)

    default = native_axes(array, key, arrays, gains)
    if default and (native or array.table):
        yield from read([], default.axes)
        return
    for name, layout in LAYOUTS.items():
        if not real and (axes := _whole_layout(name, array)):
            yield from read([f"--layout {name}"], axes, layout.noise_power is not None)
    fitting = (read([f"--axes {','.join(axes)}"], axes) for axes in _orders(array, gains))
    yield from itertools.islice(itertools.chain.from_iterable(fitting), _ORDERS_SHOWN)


def _whole_layout(name: str, array: Array) -> tuple[str, ...] | None:
    """A layout's axes, if the array has users and antennas in plausible numbers under them."""
    try:
        axes = layout_axes(name, array, "", {}).axes
    except InputError:
        return None
    sizes = dict(zip(axes, array.shape, strict=False))
    receive, antennas = sizes.get("rx_ant", 1), sizes.get("tx_ant", 1)
    plausible = sizes.get("user", 1) > 1 and receive <= min(8, antennas) and 1 < antennas <= 1024
    return axes if plausible and (array.matlab or not name.startswith(("bjornson", "quadriga"))) else None


def _orders(array: Array, gains: bool) -> list[tuple[str, ...]]:
    """Namings of the axes that are longer than 1, the most usual first."""
    long = [axis for axis, length in enumerate(array.shape) if length > 1]
    parts = [] if gains or array.dtype.kind == "c" else ["re_im"]
    pool = ["sample", "user", "cell", "tx"] if gains else ["sample", "user", "tx", "rx_ant", "tx_ant", *parts]
    if len(long) > _MOST_AXES:
        return []
    pool += ["sample"] * (len(long) - len(pool))
    orders = []
    for names in itertools.permutations(pool, len(long)):
        if {"user", "tx" if gains else "tx_ant", *parts} <= set(names):
            named = dict(zip(long, names, strict=True))
            orders.append(tuple(named.get(axis, "_") for axis in range(len(array.shape))))
    oddness = {axes: _oddness(axes, array, gains) for axes in orders}
    cut = min(oddness.values(), default=0) + _MOST_ODDNESS
    return sorted((axes for axes in oddness if oddness[axes] <= cut), key=oddness.__getitem__)


def _oddness(axes: tuple[str, ...], array: Array, gains: bool) -> float:
    """How far a naming is from the networks that people simulate, and the ways they store them."""
    sizes = dict(zip(axes, array.shape, strict=True))
    transmitters, receive, antennas = (sizes.get(name, 1) for name in ("tx", "rx_ant", "tx_ant"))
    users = sizes["user"] * sizes.get("cell", 1)

    def excess(value: int, usual: int) -> float:
        return max(0.0, math.log2(value / usual))

    oddness = excess(transmitters, users) + excess(transmitters, 32) + excess(users, 128)
    oddness += 2 * excess(receive, min(2, antennas)) + excess(antennas, 128) + 0.5 * ("rx_ant" in axes)
    oddness += bool(antennas & (antennas - 1)) + (0 if gains else excess(users, transmitters * antennas))
    oddness += 0 if gains else 0.2 * (excess(users, antennas) + excess(transmitters, antennas))
    if "sample" in axes:
        usual_end = axes[-1 if array.matlab else 0]
        oddness += excess(8, sizes["sample"]) / 2 + 0.2 * (usual_end != "sample")
        oddness += "sample" not in (axes[0], axes[-1])
    return oddness
