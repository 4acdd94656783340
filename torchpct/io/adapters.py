"""Networks from the arrays that channel simulators return. Tensors keep their device and gradients."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchpct._support import checks
from torchpct.errors import InputError
from torchpct.io.arrays import Array, Box, warn
from torchpct.io.axes import merged_shape, sorting
from torchpct.io.budgets import site_labels, total_budget
from torchpct.io.data_warnings import ChannelStatistics, without_channel_warnings
from torchpct.io.layout_validation import AxisReading, layout_axes
from torchpct.io.layouts import LAYOUTS, TIMES, Order
from torchpct.network import Network

Subcarriers = Literal["samples", "bands"]


def from_sionna(
    response: Any,
    serving: Any = "strongest",
    *,
    noise_power: Any,
    max_power: Any,
    subcarriers: Subcarriers = "samples",
    **options: Any,
) -> Network:
    """A network from Sionna's downlink frequency response, made without `normalize_channel`.

    `response` is [(batch,) rx, rx_ant, tx, tx_ant, symbol, subcarrier], or the pair of real and imaginary
    parts that the ray tracer gives. Batch, symbol and subcarrier merge into samples in that order. The
    other arguments are those of `Network`.
    With `subcarriers="bands"`, the subcarriers are instead bands that share one budget.
    """
    if isinstance(response, tuple) and len(response) == 2:
        real, imag = (checks.numbers("response", part) for part in response)
        response = real + 1j * imag
    channel = _arrange(checks.numbers("response", response), "sionna", 0, subcarriers)
    return _network(channel, serving, noise_power, max_power, options)


def from_deepmimo(
    channels: Any,
    serving: Any = "strongest",
    *,
    noise_power: Any,
    max_power: Any,
    total_subcarriers: int,
    users: Any = None,
    subcarriers: Subcarriers = "samples",
    **options: Any,
) -> Network:
    """A network from DeepMIMO's [user, rx_ant, tx_ant, subcarrier], or a list of one for each base station.

    Version 4 adds a last axis for several times, which become samples after the subcarriers.

    With `subcarriers="bands"`, the subcarriers are bands that share one budget.

    Args:
        total_subcarriers: the size of the OFDM grid, however few subcarriers were selected. DeepMIMO
            divides the power by it, which this function undoes.
        users: which of the grid's positions to serve, [user], or [drop, user] for several drops.
            Drops come before subcarriers in the samples. The default is every position.
    """
    if not isinstance(channels, list | tuple):
        whole = checks.numbers("channels", channels)
        stacked = whole.ndim > 4 and _layout_axes(whole, "deepmimo", 0, subcarriers).axes[0] == "tx"
        channels = list(whole) if stacked else [whole]
    stations = [checks.numbers("channels", station) for station in channels]
    if {station.ndim for station in stations} not in ({4}, {5}):
        raise InputError(
            "Each DeepMIMO array must be [user, rx_ant, tx_ant, subcarrier(, time)], in the frequency domain."
        )
    positions = len(stations[0])
    chosen = checks.indices("users", range(positions) if users is None else users, positions, "positions")
    drops = [
        _arrange(_stack([station[drop] for station in stations], (2,)), "deepmimo", 1, subcarriers)
        for drop in torch.atleast_2d(chosen)
    ]
    scale = math.sqrt(checks.whole("total_subcarriers", total_subcarriers, 1))
    return _network(torch.cat(drops) * scale, serving, noise_power, max_power, options)


def from_quadriga(
    links: Sequence[Sequence[Any]],
    serving: Any = "strongest",
    *,
    noise_power: Any,
    max_power: Any,
    subcarriers: Subcarriers = "samples",
    **options: Any,
) -> Network:
    """A network from QuaDRiGa's frequency responses, one array for each link.

    `links[user][tx]` is [rx_ant, tx_ant, carrier, snapshot]. Trailing axes may be missing, as MATLAB leaves
    them, and antenna counts may differ.
    """
    table = [[checks.numbers("links", link) for link in row] for row in links]
    if not table or any(len(row) != len(table[0]) or not row for row in table):
        raise InputError("links needs one row for each user, with one array for each transmitter.")
    flat = [link.reshape(*link.shape, *[1] * (4 - link.ndim)) for row in table for link in row]
    if len({link.shape[2] for link in flat}) > 1:
        raise InputError(
            "links holds path coefficients, not frequency responses: the links differ in their number. "
            f"{LAYOUTS['quadriga'].from_paths}."
        )
    channel = _arrange(_stack(flat, (0, 1)).unflatten(0, (len(table), -1)), "quadriga", 2, subcarriers)
    return _network(channel, serving, noise_power, max_power, options)


def from_bjornson(channel: Any, *, max_power: Any = None, **options: Any) -> Network:
    """A network from `H` in the code of Björnson's books, with `max_power` in W.

    *Massive MIMO Networks* has [tx_ant, realisation, user, cell, tx], and by default each user is served by
    its own cell. The cell-free book has [tx_ant, realisation, user], with the access points one after another
    along tx_ant, or [tx_ant, realisation, site, user]. For a budget at each access point, give
    `max_site_power`, which makes `max_power` optional, and `sites`, which may be just their number. With four
    axes, `sites` then defaults to the length of the site axis.

    Both books' channels are written for hᴴx, and divided by the noise for powers in mW. Other arguments reach
    `Network`.
    """
    values = checks.numbers("channel", channel)
    layout = "bjornson" if values.ndim > 4 else "bjornson-cell-free"
    arranged = _arrange(values.conj().resolve_conj(), layout, 0, "samples")
    serving = options.pop("serving", None)
    if serving is None and values.ndim == 5:
        serving = torch.arange(values.shape[3]).repeat_interleave(values.shape[2])
    if values.ndim == 4 and options.get("max_site_power") is not None:
        options.setdefault("sites", values.shape[2])
    noise_power = options.pop("noise_power", LAYOUTS[layout].noise_power)
    return _network(arranged, serving, noise_power, max_power, options)


def _stack(arrays: list[Tensor], antenna_axes: tuple[int, ...]) -> Tensor:
    """Stack arrays along a new first axis, padding their antenna axes with zeros."""
    others = {tuple(n for axis, n in enumerate(array.shape) if axis not in antenna_axes) for array in arrays}
    if len(others) > 1:
        raise InputError(
            "The arrays differ in more than their antenna counts. Give each the same other axes."
        )
    shape = [max(lengths) for lengths in zip(*(array.shape for array in arrays), strict=True)]
    padded = []
    for array in arrays:
        missing = np.subtract(shape, array.shape)[::-1].tolist()  # pad starts at the last axis
        padded.append(torch.nn.functional.pad(array, [amount for count in missing for amount in (0, count)]))
    return torch.stack(padded)


def _arrange(values: Tensor, layout: str, stacked: int, subcarriers: str) -> Tensor:
    """The array of a layout, rearranged as [sample, (band,) user, tx, rx_ant, tx_ant].

    `stacked` is how many leading axes came from stacking separate arrays.
    """
    if subcarriers not in ("samples", "bands"):
        raise InputError(f"subcarriers is {subcarriers!r}. Choose 'samples' or 'bands'.")
    reading = _layout_axes(values, layout, stacked, subcarriers)
    for warning in reading.warnings:
        warn(warning)
    return values.permute(sorting(reading.axes)).reshape(merged_shape(reading.axes, values.shape)).squeeze(1)


def _layout_axes(values: Tensor, layout: str, stacked: int, subcarriers: str) -> AxisReading:
    """The axes of a tensor in a layout, checked as those of a file would be.

    `stacked` is as in `_arrange`.
    """

    def remedy(order: Order) -> str:
        return "[channels]" if order.version == TIMES else "list(channels)"

    def fetch(box: Box) -> np.ndarray:
        return values[box].to(torch.complex128).numpy(force=True)

    array = Array(Path(), tuple(values.shape), np.dtype(complex), fetch, stacked=stacked)
    return layout_axes(layout, array, {}, subcarriers, remedy=remedy)


def _network(
    channel: Tensor, serving: Any, noise_power: Any, max_power: Any, options: dict[str, Any]
) -> Network:
    """The network of an arranged channel, with the same warnings as for a file.

    It expands a number of `sites` to a label for each antenna. Without `max_power`, the budget is the sum of
    the sites' `max_site_power`.
    """
    if options.get("sites") is not None:
        options["sites"] = site_labels(options["sites"], channel.shape[-1])
        if max_power is None and options.get("max_site_power") is not None:
            max_power = total_budget(options["sites"], options["max_site_power"])
    if max_power is None:
        raise InputError("There is no power budget. Give max_power, or sites and max_site_power.")
    with without_channel_warnings():
        network = Network(channel, serving, noise_power, max_power, **options)
    statistics = ChannelStatistics()
    statistics.add(network, range(len(network)))
    statistics.warn()
    return network
