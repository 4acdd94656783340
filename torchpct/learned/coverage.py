"""The range of problems that a model was trained on, so that it can warn of a problem outside it.

`network/system.py` defines the sizes in the shapes, such as S.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from torchpct._support import derivatives
from torchpct.network.features import Feature
from torchpct.network.system import System
from torchpct.utilities import SLqP, Utility

# The layers carry over well to other sizes, so only a size this many times beyond the range counts.
_SIZE_MARGIN, _SNR_MARGIN_DB = 2, 10
_SIZES = ("users", "transmit antennas", "receive antennas")


@dataclass
class Coverage:
    """The problems that `fit` trained a network on. An empty one makes no claim.

    Attributes:
        ranges: the least and greatest of each of `_SIZES`, of "SNR" (a batch's median, at full power
            over one antenna pair, in dB) and of "percentile" (q of plain SLqP if it was stated, or else
            100 (K_q − 1)/K, below which K_q would be smaller).
        utilities: the text of every utility other than plain SLqP.
    """

    ranges: dict[str, list[float]] = field(default_factory=dict)
    utilities: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.ranges and not {*_SIZES, "SNR"} <= {name for name, (_, _) in self.ranges.items()}:
            raise ValueError("a range is missing")

    def add(self, system: System, utility: Utility) -> None:
        """Widen the ranges so that they cover this training batch."""
        measures = _measure(system, utility)
        if "percentile" in measures and isinstance(utility, SLqP) and utility.percentile:
            measures["percentile"] = utility.percentile
        for name, value in measures.items():
            low, high = self.ranges.get(name, (value, value))
            self.ranges[name] = [min(low, value), max(high, value)]
        if "percentile" not in measures and str(utility) not in self.utilities:
            self.utilities.append(str(utility))

    def outside_training(self, system: System, utility: Utility | None) -> list[str]:
        """Each way in which this problem lies outside the training, as what the network was trained for.

        With no `utility`, the model is taken to carry over to any utility, and only the system counts.
        """
        if not self.ranges:
            return []
        measures, trained_for = _measure(system, utility), []
        if "percentile" in measures and "percentile" in self.ranges:
            if measures["percentile"] > (top := math.ceil(self.ranges["percentile"][1])):
                trained_for.append(f"{f'percentiles up to {top}' if top else 'max-min'}, not {utility}")
        elif utility is not None and str(utility) not in self.utilities:
            known = ["SLqP"] * ("percentile" in self.ranges) + self.utilities
            trained_for.append(f"{' and '.join(known)}, not {utility}")
        # An uplink's stations combine by MMSE in closed form, whatever their number of antennas.
        for name in _SIZES[:2] if system.uplink else _SIZES:
            low, high = self.ranges[name]
            # For such a model, antennas beyond the number of users only add to the SNR.
            size = measures[name] if utility is not None else min(measures[name], max(measures["users"], low))
            if not low / _SIZE_MARGIN <= size <= high * _SIZE_MARGIN:
                trained_for.append(f"{_span(low, high)} {name}, not {measures[name]:g}")
        low, high = self.ranges["SNR"]
        if not low - _SNR_MARGIN_DB <= measures["SNR"] <= high + _SNR_MARGIN_DB:
            trained_for.append(f"median SNRs of {_span(low, high)} dB, not {measures['SNR']:.0f} dB")
        return trained_for


def _span(low: float, high: float) -> str:
    return str(round(low)) if round(low) == round(high) else f"{round(low)} to {round(high)}"


def _snr(system: System) -> np.ndarray:
    """`System.snr`, [S, K]. NumPy finds it for a plain downlink, where PyTorch is as slow as the layers."""
    plain = system.features & {Feature.BEAMS, Feature.MULTICAST, Feature.CLUSTERS} == {Feature.BEAMS}
    if not plain or not system.channel.coupling.is_cpu or derivatives.tracked():
        return np.array(system.snr.tolist())
    channel, serving = system.channel.coupling.numpy(force=True), system.serving.numpy()
    own = channel[np.arange(len(serving))[:, None], :, np.arange(serving.shape[1]), serving]
    own = own.reshape(*serving.shape, -1)
    return np.vecdot(own, own).real / own.shape[2]


def _measure(system: System, utility: Utility | None) -> dict[str, float]:
    """This problem's value of each quantity in `Coverage.ranges`.

    "SNR" is the lower median of the positive SNRs, or 0 dB if there is none. "percentile" is absent unless
    the utility is plain SLqP.
    """
    users, snr = system.serving.shape[1], _snr(system)
    receive, transmit = system.channel.coupling.shape[4:] or (1, 1)
    positive = snr[snr > 0]
    measures = dict(zip(_SIZES, map(float, (users, transmit, receive)), strict=True))
    measures["SNR"] = 10 * math.log10(np.sort(positive)[(len(positive) - 1) // 2]) if len(positive) else 0.0
    if utility is not None and (count := utility._slqp_count(users)):
        measures["percentile"] = 100 * (count - 1) / users
    return measures
