"""Telling path coefficients from a frequency response. Simulators give both, with the same number of axes."""

import math
import re
from collections.abc import Mapping

import numpy as np

from torchpct.errors import InputError
from torchpct.io import keys
from torchpct.io.arrays import Array
from torchpct.io.layouts import Layout, Order
from torchpct.io.path_loss import AxisPathLoss, log_power, mean_of_known, path_loss_by_axis

_COEFFICIENTS = re.compile(r"(?i)(\w*coeffs?|coefficients|a|cir|\w*_cir|\w*taps|h_time)")
_LINES, _MOST_ENTRIES = 2048, 2**20  # that are read along the axis in question
_DELAYS = ("delay", "delays", "tau")


class PathsError(InputError):
    """An array surely holds path coefficients."""


def check_not_paths(
    layout: Layout, order: Order, array: Array, arrays: Mapping[str, Array]
) -> tuple[str, ...]:
    """Refuse what surely has paths where `order` has subcarriers, or return a warning if it may."""
    names = order.names[: len(array.shape)]
    # Sionna's paths come before the time, which is where its frequency response has symbols.
    last = order.names.index("subcarrier")
    places = [axis for axis in range(last - (layout.source == "Sionna"), last + 1) if axis < len(names)]
    places = [axis for axis in places if array.shape[axis] > 1]
    named = _COEFFICIENTS.fullmatch(keys.variable_name(array.key))
    # DeepMIMO gives each user times of arrival only in the time domain.
    delays = any(keys.sibling(arrays, array.key, name) for name in ("ToA", *(_DELAYS if named else ())))
    proof = "delays are saved beside them" if delays and places else ""
    evidence = ""
    for axis in places:
        if axis in array.uneven:
            proof = "the links differ in their number"
        elif array.is_complex and array.size and not proof:
            values = array.corner(min(_LINES * array.shape[axis], _MOST_ENTRIES), whole=[axis])
            levels = log_power(values)
            antennas = tuple(at for at, name in enumerate(names) if name.endswith("_ant"))
            links = [at for at, name in enumerate(names) if name in ("user", "tx")]
            proof = _zero_padding_evidence(levels, axis, antennas)
            evidence = evidence or _plane_wave_evidence(levels, axis, antennas)
            evidence = evidence or _decay_evidence(levels, axis, links)
            evidence = evidence or _unequal_power_evidence(path_loss_by_axis(values)[axis])
    finding = f"path coefficients, not a frequency response: {proof or evidence}. {layout.from_paths}."
    if proof:
        raise PathsError(f"{array} holds {finding}")
    return (f"{array} seems to hold {finding}",) * bool(evidence)


def _zero_padding_evidence(levels: np.ndarray, axis: int, antennas: tuple[int, ...]) -> str:
    """A reason if links end in different numbers of zeros along `axis`, and otherwise ''.

    Links with fewer paths are padded so. Guard subcarriers would be the same on every link. Here and below,
    `levels` is ln|h|², with NaN for a zero.
    """
    present = np.moveaxis((~np.isnan(levels)).any(antennas, keepdims=True), axis, -1)
    present = present[present.any(-1)]
    ordered = present[:, 0].all() and not present[:, -1].all()
    return "links end in different numbers of zeros" * bool(ordered and len(set(present.sum(-1))) > 1)


def _plane_wave_evidence(levels: np.ndarray, axis: int, antennas: tuple[int, ...]) -> str:
    """A reason if the power is equal across the antennas but varies along `axis`, and otherwise ''.

    One ray is equally strong at every antenna. A channel of one ray would be flat in frequency too.
    """
    if math.prod(levels.shape[at] for at in antennas) < 4:
        return ""
    means = mean_of_known(levels, antennas)
    across = mean_of_known(abs(levels - means)).item()
    along = mean_of_known(abs(means - mean_of_known(means, (axis,)))).item()
    return "each is one plane wave, of its own strength" * (across < 1e-3 and along > 0.2)


def _unequal_power_evidence(axis: AxisPathLoss) -> str:
    """A reason if the spread of the power that fading does not explain is over 8 dB, and otherwise ''.

    Two equal paths give the deepest fades of a frequency response, which count as a spread of 5.6 dB.
    """
    return "their powers differ by more than fading" * (axis.varies and axis.spread_db > 8)


def _decay_evidence(levels: np.ndarray, axis: int, links: list[int]) -> str:
    """A reason if the second half of `axis` is significantly weaker than the first, and otherwise ''.

    Over many links, subcarriers are equally strong on average, and late paths are weak.
    """
    others = tuple(at for at in range(levels.ndim) if at != axis and at not in links)
    profiles = np.moveaxis(mean_of_known(levels, others), axis, -1).reshape(-1, levels.shape[axis])
    early, late = (mean_of_known(part, (1,)) for part in np.array_split(profiles, 2, axis=1))
    falls = (early - late)[~np.isnan(early - late)]
    count = len(falls)
    if count < 4 or falls.mean() < max(0.7, (3 + 20 / count) * falls.std(ddof=1) / count**0.5):
        return ""
    return f"the later ones are {falls.mean() * 10 / math.log(10):.0f} dB weaker"
