"""The words and units in which tables and figures name a utility or a swept parameter."""

import re
from typing import NamedTuple

from torchpct.network.settings import SETTINGS
from torchpct.utilities import Efficiency, Utility

_RATE_UNIT = "bit/s/Hz"
# Each pattern must match the whole text of a utility.
_UTILITY_WORDS = {
    r"sum|slqp\(100%\)": "sum rate",
    r"min|slqp\(count=1\)": "least rate",
    r"slqp\(count=(\d+)\)": r"sum of the \1 lowest rates",
    r"slqp\(([\d.]+%)\)": r"sum of the lowest \1 of rates",
    "mean": "mean rate",
    "geomean": "geometric mean rate",
    "harmonic_mean": "harmonic mean rate",
    "pf": f"sum of ln(rate in {_RATE_UNIT})",
    "least_power": "minus the total power",
}
_SUFFIX_UNITS = {
    "_dbm_per_hz": "dBm/Hz",
    "_dbm": "dBm",
    "_db": "dB",
    "_hz": "Hz",
    "_m": "m",
    "_deg": "degrees",
}
# By a parameter's name less its unit. Any other name reads well with spaces for its underscores.
_PARAMETER_WORDS = {
    "count": "number of lowest rates in the sum",
    "csi_error": "error variance over the estimate's power",
    "max_antenna_power": "power budget of an antenna",
    "max_distance": "greatest distance to the transmitter",
    "max_power": "power budget",
    "max_rate": "rate cap",
    "max_site_power": "power budget of a site",
    "max_total_power": "total power budget",
    "min_distance": "least distance to a transmitter",
    "min_rate": "rate floor",
    "rician_factor": "Rician factor",
    "rx_antennas": "antennas at each user",
    "rx_correlation": "correlation of the receive antennas",
    "side": "side of the square",
    "snr_gap": "SNR gap",
    "spacing": "distance between sites",
    "tx_antennas": "antennas at each base station",
    "tx_correlation": "correlation of the transmit antennas",
}


class Objective(NamedTuple):
    """A utility as plain text, which can be stored and shown.

    Attributes:
        text: as a user would type it.
        words: what it measures, such as "sum rate", or just "utility".
        unit: of its values, or empty if it has none or none is known.
    """

    text: str
    words: str
    unit: str

    @classmethod
    def of(cls, utility: Utility) -> "Objective":
        """The description of a utility. One that scales in proportion to the rates has their unit."""
        text = str(utility)
        matches = ((re.fullmatch(pattern, text), words) for pattern, words in _UTILITY_WORDS.items())
        words = next((match.expand(words) for match, words in matches if match), "utility")
        if isinstance(utility, Efficiency):
            return cls(text, "energy efficiency", f"{_RATE_UNIT}/W" if utility.of._homogeneous else "")
        return cls(text, words, "W" if text == "least_power" else _RATE_UNIT if utility._homogeneous else "")

    @property
    def label(self) -> str:
        """The label of an axis."""
        return with_unit(self.words, self.unit)


def with_unit(words: str, unit: str, separator: str = " ") -> str:
    """The words, and after them any unit in brackets."""
    return f"{words}{separator}({unit})" if unit else words


def parameter_words(name: str) -> tuple[str, str]:
    """The words and the unit for a flag that a sweep varies, as ("power budget", "dBm") for max_power_dbm."""
    suffix = next((suffix for suffix in _SUFFIX_UNITS if name.endswith(suffix)), "")
    stem = name.removesuffix(suffix)
    declared = SETTINGS[name].unit if name in SETTINGS else ""
    others = {"percentile": "%", "max_total_power": "W"}
    unit = _SUFFIX_UNITS.get(suffix) or (declared if declared in ("W", _RATE_UNIT) else others.get(name, ""))
    return _PARAMETER_WORDS.get(stem, stem.replace("_", " ")), unit
