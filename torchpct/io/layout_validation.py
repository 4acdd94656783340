"""Checking a named layout against a file, and choosing among its axis orders by what the file shows."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from torchpct.errors import InputError
from torchpct.io import keys
from torchpct.io.arrays import Array
from torchpct.io.axes import axis_lengths, merged_shape
from torchpct.io.layouts import LAYOUTS, TIMES, VERSION_1, VERSION_2, VERSION_NR, Order
from torchpct.io.path_coefficients import check_not_paths
from torchpct.io.path_loss import PROBED, path_loss_by_axis

# The parameters and fields that only one version of DeepMIMO for MATLAB saves, the newest first.
_VERSION_FIELDS = {
    VERSION_NR: re.compile(r"\b(CDL_5G|travel_dir)\b"),
    VERSION_2: re.compile(r"\b(num_ant_(BS|UE|MS)|LoS_status|path_params)\b"),
    VERSION_1: re.compile(r"\bnum_ant_[xyz]\b"),
}
_ANTENNAS = ("rx_ant", "tx_ant")


@dataclass(frozen=True)
class AxisReading:
    """The names of an array's axes, a `note` for the user, and any `warnings` about them."""

    axes: tuple[str, ...]
    note: str = ""
    warnings: tuple[str, ...] = ()


def layout_axes(
    name: str,
    array: Array,
    arrays: Mapping[str, Array],
    subcarriers: str | None = None,
    serving: Any = None,
    remedy: Callable[[Order], str] | None = None,
) -> AxisReading:
    """The one order of a layout's axes that fits `array`, which is one of `arrays`.

    Where the file cannot tell several apart, the error has the `remedy` for each: by default its `--axes`.
    """
    layout = LAYOUTS[name]
    fitting = _orders_of_rank(name, array)
    leading, warnings = _leading_axes(name, array, arrays, serving)
    orders = [order for order in fitting if order.axes.startswith(leading)]
    if not orders:
        usual = [order for order in layout.orders if order.stacked == array.stacked] or layout.orders
        known = " or ".join(dict.fromkeys(f"[{order.axes}]" for order in usual[:3]))
        raise InputError(
            f"{layout.source} channels have the axes {known}, but this array is {array.description}. "
            "Choose another array with --key, or name the axes with --axes in place of --layout."
        )
    orders = _distinct(orders, array, subcarriers)
    reason = ""
    for narrow, why in (
        (partial(_matching_version, arrays=arrays), "of the fields beside it"),
        (_with_uniform_antenna_power, "its power varies where other readings have antennas"),
        (_with_usual_sizes, "other readings give unlikely sizes"),
    ):
        if len(orders) > 1 and 0 < len(kept := narrow(orders, array)) < len(orders):
            orders, reason = kept, why
    if len(orders) > 1:
        remedy = remedy or (lambda order: f"--axes {','.join(order.named(subcarriers))}")
        choices = ", or ".join(f"{remedy(order)} for {order.version}" for order in orders)
        raise InputError(
            f"{array} is {array.description}, which fits {layout.source}'s axes in several ways, "
            f"and its values do not say which. Give {choices}{', in place of --layout' * bool(arrays)}."
        )
    (order,) = orders
    if layout.from_paths:
        warnings += check_not_paths(layout, order, array, arrays) + _uplink_warning(order, array)
    chosen = f"{array} is read as [{order.axes}] ({order.version}), because {reason}. " * bool(reason)
    note = chosen + _units_note(name, order, array, subcarriers)
    return AxisReading(order.named(subcarriers), note, warnings)


def _orders_of_rank(name: str, array: Array) -> list[Order]:
    """The layout's orders that have as many axes as the array, allowing for those that MATLAB drops.

    Orders that a trailing axis of length 1 or the number of symbols makes unlikely are dropped, if others
    remain.
    """
    rank = len(array.shape)
    # QuaDRiGa's library for Python leaves out a lone snapshot, as MATLAB does.
    trimmed = array.matlab or (name == "quadriga" and array.stacked > 0 and rank > array.stacked + 1)
    orders = []
    for order in LAYOUTS[name].orders:
        missing = len(order.names) - rank
        if order.stacked == array.stacked and (not missing or (missing > 0 and trimmed and order.trimmed)):
            orders.append(order)
    # A trailing 1 shows that none were dropped, and DeepMIMO itself leaves out a single time.
    if rank > array.stacked + 2 and array.shape[-1] == 1:
        whole = [order for order in orders if len(order.names) == rank and order.version != TIMES]
        orders = whole or orders
    # A slot has 14 symbols, or 12.
    slots = array.stacked < rank and not (array.shape[array.stacked] % 14 and array.shape[array.stacked] % 12)
    return [order for order in orders if order.version != VERSION_NR or slots] or orders


def _leading_axes(
    name: str, array: Array, arrays: Mapping[str, Array], serving: Any
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The possible names of the axes that `*` stacks, and a warning if the choice was a guess.

    They follow from the words in the key, as in `user{*}`, and from the shape of a MATLAB cell.
    """
    first, second, *_ = [*keys.stacked_names(array.key), None, None]
    if array.stacked == 2 and first != "sample":
        stations_first = first == "tx" or second == "user" or name == "deepmimo"
        return ("tx,user" if stations_first and first != "user" and second != "tx" else "user,tx",), ()
    if array.stacked != 1 or first:
        return (",".join(filter(None, (first, second))) * (0 < array.stacked < 3),), ()
    if name != "quadriga":
        return ("tx", "user") if array.matlab or len(array.shape) < 5 else ("tx",), ()
    places = [member.places[-1] for member in keys.members(arrays, array.key).values() if member.places]
    if len(set(places)) < 2 or len({place[0] for place in places}) > 1:
        return ("user",), ()
    if re.search(r"[{(]\d+,", array.key):
        return ("tx",), ()
    # The cell is {user, tx}, so a row of it is one user. But a loop over users makes a row too.
    if serving is None and (stored := keys.beside(arrays, array.key, "serving")) is not None:
        serving = stored.read()
    if np.size(serving) > 1:
        return ("user",), ()
    axis, other = ("user", "tx") if serving is None else ("tx", "user")
    read = {"user": "users of one station", "tx": "stations of one user"}
    return (axis,), (
        f"{array} is a 1×{len(places)} cell, and is read as {read[axis]}. If they are "
        f"{read[other]}, give --axes {other},rx_ant,tx_ant,sample,sample in place of --layout.",
    )


def _distinct(orders: list[Order], array: Array, subcarriers: str | None) -> list[Order]:
    """The first of each set of orders that differ only in their axes of length 1."""
    distinct: dict[tuple[str, ...], Order] = {}
    for order in orders:
        long = zip(order.named(subcarriers), array.shape, strict=False)
        distinct.setdefault(tuple(axis for axis, length in long if length > 1), order)
    return list(distinct.values())


def _matching_version(orders: list[Order], array: Array, arrays: Mapping[str, Array]) -> list[Order]:
    """The orders of the version of DeepMIMO whose fields the file has, or all if it has none of them."""
    for version, pattern in _VERSION_FIELDS.items():
        if any(map(pattern.search, arrays)):
            return [order for order in orders if order.version == version]
    # Version 1 gives each user a location and nothing more. So may a later file that was cut down, but its
    # first axis is then the user's few antennas.
    if keys.sibling(arrays, array.key, "loc") and array.shape[array.stacked] > 4:
        return [order for order in orders if order.version == VERSION_1]
    return orders


def _with_uniform_antenna_power(orders: list[Order], array: Array) -> list[Order]:
    """The orders without path loss along their antenna axes, since an array's antennas share it."""
    measured = path_loss_by_axis(array.corner(PROBED).astype(complex))
    varying = [at for at, axis in enumerate(measured) if axis.varies and axis.spread_db > 5]
    return [order for order in orders if not any(order.names[at] in _ANTENNAS for at in varying)]


def _with_usual_sizes(orders: list[Order], array: Array) -> list[Order]:
    """The one order that gives a usual network, if the others leave a transmitter few antennas.

    If no single order stands out, all are returned.
    """
    sizes = {order: axis_lengths(order.names, array.shape) for order in orders}
    kept = [order for order in orders if max(sizes[order]["rx_ant"], 2) <= sizes[order]["tx_ant"]]
    return kept if len(kept) == 1 and sizes[kept[0]]["tx"] <= sizes[kept[0]]["user"] else orders


def _uplink_warning(order: Order, array: Array) -> tuple[str, ...]:
    """A warning if each user has at least 8 antennas, and more than each transmitter."""
    *_, receive, antennas = merged_shape(order.names, array.shape)
    warning = (
        f"{array} gives each user {receive} antennas and each transmitter {antennas}, as an uplink or "
        "another order of axes would. Check that it is a downlink in this layout."
    )
    return (warning,) * (receive >= 8 and receive > antennas)


def _units_note(name: str, order: Order, array: Array, subcarriers: str | None) -> str:
    """What the user must know of how this source scales its channels."""
    if order.version == VERSION_NR:
        return "This version does not divide the power: give the budget and the noise of the same bandwidth."
    bands = axis_lengths(order.names, array.shape)["subcarrier"]
    if name == "deepmimo" and subcarriers == "bands" and bands > 1:
        return (
            f"DeepMIMO divides the power by the number of subcarriers, and these {bands} share one budget: "
            f"give {bands} times the station's power as the budget, and the noise of one subcarrier."
        )
    return LAYOUTS[name].note
