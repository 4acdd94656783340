"""The named scenarios. docs/simulator.md describes each, and credits its source."""

import math
from typing import Any

_POWER_CONTROL = {"power_control": True, "users_per_cell": 8}
_PAIRS = {
    "geometry": "square",
    "max_distance_m": 65.0,
    "users_per_cell": 1,
    "power_control": True,
    "tx_antennas": 1,
    "rx_antennas": 1,
}
_CELL_FREE = {
    "geometry": "square",
    "cell_free": True,
    "cells": 100,
    "total_users": 40,
    "tx_antennas": 4,
    "rx_antennas": 1,
    "height_m": 10.0,
    "path_loss": "power-law",
    "path_loss_exponent": 3.67,
    "reference_distance_m": 10 ** (-30.5 / 36.7),  # −30.5 − 36.7 log₁₀(d) dB
    "shadowing_db": 4.0,
    "max_power_dbm": 10 * math.log10(200),
    "noise_dbm_per_hz": -94 - 10 * math.log10(20e6),
}

PRESETS: dict[str, dict[str, Any]] = {
    "paper": {},
    "dense": {"spacing_m": 500.0},
    "dense-pilots": {"spacing_m": 500.0, "rx_antennas": 1, "pilots": 35, "pilot_power_dbm": 23.0},
    "power-control": _POWER_CONTROL,
    "power-control-150": {**_POWER_CONTROL, "noise_dbm_per_hz": -150.0},
    "percentile-grid": {
        **_POWER_CONTROL,
        "noise_dbm_per_hz": -150.0,
        "path_loss": "power-law",
        "wrap": "cell",
    },
    "cell-free": _CELL_FREE,
    "cell-free-book": {
        **_CELL_FREE,
        "shadowing_distance_m": 9.0,
        "local_scattering": True,
        "angular_spread_deg": 15.0,
        "pilot_power_dbm": 20.0,
        "pilots": 10,
        "block_symbols": 200,
        "pilot_clusters": True,
    },
    "interference-channel": {
        **_PAIRS,
        "cells": 10,
        "path_loss_exponent": 0.0,
        "max_power_dbm": 30.0,
        "noise_dbm_per_hz": -30.0,
        "bandwidth_hz": 1e6,
    },
    "d2d": {
        **_PAIRS,
        "cells": 50,
        "side_m": 500.0,
        "min_distance_m": 2.0,
        "wrap": "none",
        "path_loss": "itu-1411",
        "max_power_dbm": 40.0,
        "noise_dbm_per_hz": -169.0,
        "bandwidth_hz": 5e6,
    },
}
"""How each preset differs from the defaults."""

IN_THE_UPLINK: dict[str, dict[str, Any]] = {"cell-free-book": {"max_power_dbm": 20.0}}
"""How a preset changes further with `uplink`, in which `max_power_dbm` is a user's budget."""
