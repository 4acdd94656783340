"""The flags that would read an array, the likeliest first, with how sure they are and why."""

import contextlib
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchpct.errors import InputError
from torchpct.io import keys, limits
from torchpct.io.arrays import Array, to_complex
from torchpct.io.axes import merged_shape
from torchpct.io.claims import Claim, layout_axes
from torchpct.io.columns import gain_columns, labelled_axes
from torchpct.io.inspection import customs, names
from torchpct.io.inspection.contents import Item
from torchpct.io.inspection.patterns import find_patterns
from torchpct.io.inspection.ranking import Clues, Naming, Roles, rank
from torchpct.io.inspection.reasons import reasons
from torchpct.io.layouts import LAYOUTS
from torchpct.io.measures import PROBED
from torchpct.io.paths import PathsError

_MOST_AXES = 8
_MOST_USERS = 500  # more are a grid of places to choose from
_KEPT = 50
_GAIN_ROLES = ("sample", "band", "user", "cell", "tx")
# Outside MATLAB, and in it.
_USUAL_ORDERS = (
    (
        "user,rx_ant,tx_ant,subcarrier",
        "tx,user,rx_ant,tx_ant,subcarrier",
        "sample,user,rx_ant,tx_ant",
        "sample,user,tx,rx_ant,tx_ant",
        "sample,band,user,tx,rx_ant,tx_ant",
        "user,rx_ant,tx,tx_ant,sample,subcarrier",
    ),
    (
        "rx_ant,tx_ant,user,sample",
        "rx_ant,tx_ant,user,tx",
        "rx_ant,tx_ant,user,tx,sample",
        "user,rx_ant,tx_ant,subcarrier",
        "user,tx,rx_ant,tx_ant,subcarrier",
        "tx_ant,sample,user,cell,tx",
        "rx_ant,tx_ant,subcarrier,sample,user,tx",
    ),
)


@dataclass(frozen=True)
class _Layout:
    """A layout that fits. With no `reason`, its order and its doubts count, but it is not named."""

    name: str
    claim: Claim
    odds: float
    reason: str


@dataclass(frozen=True)
class Reading:
    """One way to read an array.

    Attributes:
        shape: the [sample, band, user, tx, rx_ant, tx_ant] that it gives.
        probability: among the readings of this array.
        evidence: the likelihood of the file's values and names, without what is merely usual.
        doubts: what `solve` will warn of.
        drifting: whether its samples change gradually, as subcarriers do.
    """

    flags: str
    axes: tuple[str, ...]
    shape: tuple[int, ...]
    probability: float
    evidence: float
    reasons: tuple[str, ...]
    doubts: tuple[str, ...]
    drifting: bool


def readings(arrays: Mapping[str, Array], item: Item) -> list[Reading]:
    """The ways to read an item, the likeliest first. It raises what `solve` would, however it is read."""
    array = gain_columns(item.array, None)
    if not item.units or sum(length > 1 for length in array.shape) > _MOST_AXES:
        return []
    values = array.corner(PROBED) if array.table else item.values
    counts, layouts = names.counts(arrays, item.chosen), _layouts(arrays, item)
    found = []
    for share, parts, channel in _views(item, values):
        long = [axis for axis, length in enumerate(array.shape) if length > 1 and axis != parts]
        lengths = tuple(array.shape[axis] for axis in long)
        if len(long) < 2:
            continue
        clues = Clues(
            lengths,
            find_patterns(channel.reshape([channel.shape[axis] for axis in long]), lengths),
            [_allowed(item, array, axis) for axis in long],
            counts + _stacked_counts(item),
            _known_orders(item, long, layouts),
            item.gains,
            array.matlab,
            array.table is not None,
        )
        for naming in rank(clues)[:_KEPT]:
            named = {parts: "re_im"} | dict(zip(long, naming.roles, strict=True))
            axes = tuple(named.get(axis, "_") for axis in range(len(array.shape)))
            with contextlib.suppress(InputError):  # past the limits
                weighed = replace(naming, probability=share * naming.probability)
                found.append(_reading(arrays, item, array, axes, weighed, clues, layouts))
    return sorted(found, key=lambda reading: -reading.probability)


def _views(item: Item, values: np.ndarray) -> Iterator[tuple[float, int, np.ndarray]]:
    """Amplitudes or linear gains, each with its probability and the axis that held the two parts, or -1."""
    if item.units == "complex":
        yield 1, -1, values.astype(complex)
    elif item.gains:
        sign = {"db": 1, "loss": -1}.get(item.units)
        yield 1, -1, 10 ** (np.clip(sign * values.astype(float), -3000, 3000) / 10) if sign else values
    else:
        pairs = [axis for axis in range(item.array.stacked, values.ndim) if item.array.shape[axis] == 2]
        odds = {axis: 20 if axis == values.ndim - 1 else 3 if axis < 2 else 1 for axis in pairs}
        for axis in (axis for axis in pairs if values.shape[axis] == 2):
            yield odds[axis] / sum(odds.values()), axis, to_complex(*np.split(values.astype(float), 2, axis))


def _allowed(item: Item, array: Array, axis: int) -> Sequence[str]:
    if labelled := labelled_axes(array):
        return [labelled[axis]]
    if array.table:
        return ("user", "tx", "band")
    if axis in array.uneven:
        return ("rx_ant", "tx_ant")
    roles = _GAIN_ROLES if item.gains else customs.ROLES
    return [role for role in roles if axis >= array.stacked or not role.endswith("_ant")]


def _stacked_counts(item: Item) -> list[names.Count]:
    roles = keys.stacked_names(item.chosen)[: item.array.stacked]
    return [names.Count(role, item.array.shape[at], 30, "the key") for at, role in enumerate(roles) if role]


def _layouts(arrays: Mapping[str, Array], item: Item) -> list[_Layout]:
    """The layouts that fit, of those whose source has left a mark or has so distinct a shape."""
    marks, array, fitting = names.writers(arrays), item.array, []
    rank = len(array.shape) - array.stacked
    shaped = {
        "sionna": (3000.0, "Sionna writes these seven axes.") if rank == 7 else None,
        "quadriga": (10.0, "") if rank > 2 and "{*,*}" in item.chosen else None,
    }
    for name, layout in LAYOUTS.items() if item.units == "complex" else ():
        odds, reason = shaped.get(name) or (1.0, "")
        if mark := marks.get(name):
            # A file may be named after a simulator, and yet have been rearranged.
            odds *= 100 if mark in array.path.name else 1e5
            reason = f"The name {mark} points to {layout.source}."
        try:
            if odds > 1:
                fitting.append(_Layout(name, layout_axes(name, array, item.chosen, arrays), odds, reason))
        except PathsError:
            if reason:
                raise
        except InputError:
            continue
    return fitting


def _known_orders(item: Item, long: list[int], layouts: list[_Layout]) -> dict[Roles, float]:
    """Odds for the orders that programs write. An axis of length 1 often shows which one it is."""
    array, orders = item.array, {}
    for text in _USUAL_ORDERS[array.matlab] if item.units == "complex" else ():
        for carriers in ("band", "sample"):
            if len(axes := text.replace("subcarrier", carriers).split(",")) == len(array.shape):
                orders[tuple(axes[axis] for axis in long)] = 3.0 * 2 ** (len(long) < len(axes))
    for layout in layouts:
        roles = tuple(layout.claim.axes[axis] for axis in long)
        # Several short axes of samples, and a grid of users, are rare elsewhere and usual from a simulator.
        grid = max(1, merged_shape(layout.claim.axes, array.shape)[2] / 30) ** 2
        odds = orders[roles] = layout.odds * grid * 30 ** max(0, roles.count("sample") - 1)
        for axis in (axis for axis, role in enumerate(roles) if role == "sample"):  # it may be subcarriers
            orders[(*roles[:axis], "band", *roles[axis + 1 :])] = odds / 3
    return orders


def _reading(
    arrays: Mapping[str, Array],
    item: Item,
    array: Array,
    axes: tuple[str, ...],
    naming: Naming,
    clues: Clues,
    layouts: list[_Layout],
) -> Reading:
    layout = next((each for each in layouts if _agree(each.claim.axes, axes)), None)
    doubts = layout.claim.doubts if layout else ()
    layout = layout if layout and layout.reason else None
    if layout:  # it reads subcarriers as samples
        axes = tuple("sample" if axis == "band" else axis for axis in axes)
    samples, bands, users, transmitters, _, _ = shape = merged_shape(axes, array.shape)
    grid = users > _MOST_USERS and "cell" not in axes
    limits.check_problem(array.path, (samples, bands, 40 if grid else users, *shape[3:]), "")
    why = reasons(naming.roles, clues)
    flags = [f"--key {shlex.quote(item.chosen)}"] * item.needs_key
    flags += [f"--imag-key {shlex.quote(item.imag_key)}"] if item.imag_key else []
    flags += ["--gains"] * (item.units in ("linear", "db") and not array.table)
    flags += {"db": ["--db"], "loss": ["--loss-db"]}.get(item.units, [])
    if layout:
        why.insert(0, layout.reason)
        flags.append(f"--layout {layout.name}")
    elif labelled_axes(array):
        why.insert(0, "The table's labels name its axes.")
    elif not (array.table and axes == ("user", "tx")):
        flags.append(f"--axes {','.join(axes)}")
    flags += ["--users 0:40"] * grid
    associated = transmitters == 1 or "cell" in axes or (item.gains and users == transmitters)
    for name, text, needed in (
        ("serving", "--serving strongest", not associated),
        ("noise_power", "--noise-power W", not (layout and LAYOUTS[layout.name].noise_power)),
        ("max_power", "--max-site-power W" if "site" in axes else "--max-power W", True),
    ):
        flags += [text] * (needed and keys.beside(arrays, item.chosen, name) is None)
    along = zip(naming.roles, clues.patterns.neighbours, strict=True)
    phases = {neighbours.kind for role, neighbours in along if role == "sample"}
    drifting = not layout and bool(phases - {"white", "fixed", ""})
    return Reading(
        " ".join(flags), axes, shape, naming.probability, naming.evidence, tuple(why), doubts, drifting
    )


def _agree(layout: tuple[str, ...], axes: tuple[str, ...]) -> bool:
    return all(
        axis in ("_", own) or (own, axis) == ("sample", "band")
        for own, axis in zip(layout, axes, strict=False)
    )
