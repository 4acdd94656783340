"""The paper's cellular network and its relatives, with every parameter open.

PyTorch loads on the first draw, because the command line builds its flags from `Scenario`.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from torchpct.errors import InputError
from torchpct.scenarios.drops import draw_drop
from torchpct.scenarios.fading import fading_sampler
from torchpct.scenarios.parameters import Parameters, check_whole
from torchpct.scenarios.seeding import Seed, Stream, generators

if TYPE_CHECKING:
    from torchpct.network import Network

_POWER_CONTROL = {"power_control": True, "users_per_cell": 8}

PRESETS: dict[str, dict[str, Any]] = {
    "paper": {},
    "dense": {"spacing_m": 500.0},
    "power-control": _POWER_CONTROL,
    "power-control-150": {**_POWER_CONTROL, "noise_dbm_per_hz": -150.0},
    "percentile-grid": {
        **_POWER_CONTROL,
        "noise_dbm_per_hz": -150.0,
        "path_loss": "power-law",
        "wrap": "cell",
    },
    "cell-free": {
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
    },
}
"""How each preset differs from the defaults."""

_MAX_ENTRIES = 2**30


@dataclass(frozen=True, kw_only=True)
class Scenario(Parameters):
    """A simulated network. The defaults are the paper's: the downlink of wrapped hexagonal cells.

    Users are uniform over their cell. The channel at distance d is √(g(d) 10^(s/10)) R_rx^½ Z R_tx^½, where g
    is the path loss, s the shadowing in dB and Z has independent CN(0, 1) entries.
    With correlation ρ, [R]_mn = ρ^|m−n| exp(jπ(m − n) sin θ) for a link at bearing θ.
    The uplink's channel is the transpose of the downlink's.
    """

    @classmethod
    def preset(cls, name: str, **overrides: Any) -> "Scenario":
        """The scenario that `PRESETS` names, with any attributes changed."""
        if name not in PRESETS:
            raise InputError(f"There is no preset {name!r}. Choose from {', '.join(PRESETS)}.")
        known = [parameter.name for parameter in fields(cls)]
        if unknown := sorted(set(overrides) - set(known)):
            raise InputError(f"A scenario has no parameter {unknown[0]!r}. Choose from {', '.join(known)}.")
        return cls(**{**PRESETS[name], **overrides})

    def draw(self, samples: int, seed: Seed = 0, *, first: int = 0) -> "Network":
        """Independent drops, numbered from `first`. Each depends only on the seed and its own number."""
        return next(self.slots(samples, seed, first=first))

    def slots(self, samples: int, seed: Seed = 0, *, first: int = 0) -> Iterator["Network"]:
        """The drops of `draw`, slot after slot without end: users and shadowing stay, and fading is new."""
        check_whole("samples", samples, 1)
        check_whole("first", first, 0)
        if samples * self._largest_array > _MAX_ENTRIES:
            raise InputError(
                f"{samples} samples of this network hold over {_MAX_ENTRIES:,} channel entries. "
                "Draw fewer at a time, or a smaller network."
            )
        numbers = range(first, first + samples)
        drop = draw_drop(self, generators(seed, Stream.DROP, numbers))
        draw_channel = fading_sampler(self, drop, generators(seed, Stream.PATHS, numbers))
        return (
            self._network(draw_channel(generators(seed, Stream.FADING, numbers, slot)), drop.serving)
            for slot in itertools.count()
        )

    @property
    def _largest_array(self) -> int:
        """The entries of a sample's largest array, which with many paths is not its channel."""
        *links, at_user, at_station = self._fading_shape
        return math.prod(links) * max(at_user * at_station, self.paths * (at_user + at_station))

    def _network(self, channel: np.ndarray, serving: Any) -> "Network":
        """The `Network` for downlink channels [sample, *_fading_shape] and each user's serving station."""
        from torchpct.network import Network
        from torchpct.network.uplink_gains import from_uplink_gains

        budget = _watts(self.max_power_dbm)
        settings: dict[str, Any] = {
            "noise_power": _watts(self.noise_dbm_per_hz) * self.bandwidth_hz,
            "max_power": budget,
            "bandwidth_hz": self.bandwidth_hz,
        }
        bands = 0 if self.bands == 1 else slice(None)
        if self.power_control:
            build = from_uplink_gains if self.uplink else Network.from_gains
            return build(abs(channel[:, bands, ..., 0, 0]) ** 2, serving, **settings)

        if self._joint:
            channel = channel.swapaxes(3, 4).reshape(*channel.shape[:3], 1, self.rx_antennas, -1)
            serving, settings["clusters"] = None, self.cluster_size or None
            settings["sites"] = np.arange(self.stations).repeat(self.tx_antennas)
            if not self.uplink:
                settings |= {"max_site_power": budget, "max_power": budget * self.stations}
        if self.uplink:
            return Network.from_uplink(
                np.ascontiguousarray(channel[:, bands].swapaxes(-1, -2)), serving, **settings
            )
        return Network(np.ascontiguousarray(channel[:, bands]), serving, **settings)


def _watts(dbm: float) -> float:
    return 10 ** ((dbm - 30) / 10)
