"""The paper's cellular network and its relatives, with every parameter open.

PyTorch loads on the first draw, because the command line builds its flags from `Scenario`.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from torchpct.errors import InputError
from torchpct.scenarios.drops import draw_drop
from torchpct.scenarios.estimators import estimated_slots
from torchpct.scenarios.fading import Generators, draw_fading
from torchpct.scenarios.parameters import Parameters, check_whole, watts
from torchpct.scenarios.seeding import Seed, Stream, generators

if TYPE_CHECKING:
    from torchpct.network import Network

_POWER_CONTROL = {"power_control": True, "users_per_cell": 8}
_PAIRS = {
    "geometry": "square",
    "max_distance_m": 65.0,
    "users_per_cell": 1,
    "power_control": True,
    "tx_antennas": 1,
    "rx_antennas": 1,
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

_MAX_ENTRIES = 2**30
_SHOWN_IF_SET = ("max_distance_m",)


@dataclass(frozen=True, kw_only=True)
class Scenario(Parameters):
    """A simulated network. The defaults are the paper's: the downlink of wrapped hexagonal cells.

    Users are uniform over their cell. The channel at distance d is √(g(d) 10^(s/10)) R_rx^½ Z R_tx^½, where g
    is the path loss, s the shadowing in dB and Z has independent CN(0, 1) entries.
    With correlation ρ, [R]_mn = ρ^|m−n| exp(jπ(m − n) sin θ) for a link at bearing θ.
    `rician_factor` adds a line of sight, `paths` replaces Z by a sum over paths (see `fading.draw_fading`),
    and three `sectors` add an antenna pattern. The uplink's channel is the transpose of the downlink's.

    With `pilot_power_dbm`, `ageing` or `feedback_bits`, a network holds the base stations' estimate, its
    error and the `true_channel`.
    """

    def __repr__(self) -> str:
        # A stored comparison knows its scenario by this text, and earlier releases had none of these.
        hidden = [] if self._estimated else ["pilot_power_dbm", "pilots", "ageing", "feedback_bits"]
        hidden += [name for name in _SHOWN_IF_SET if getattr(self, name) == getattr(Parameters, name)]
        shown = (f"{f.name}={getattr(self, f.name)!r}" for f in fields(self) if f.name not in hidden)
        return f"{type(self).__qualname__}({', '.join(shown)})"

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
        """The drops of `draw`, slot after slot without end: users and shadowing stay, and fading changes.

        The fading is independent from slot to slot, or has the correlation `ageing`.
        """
        check_whole("samples", samples, 1)
        check_whole("first", first, 0)
        if samples * self._largest_array > _MAX_ENTRIES:
            raise InputError(
                f"{samples} samples of this network hold over {_MAX_ENTRIES:,} channel entries. "
                "Draw fewer at a time, or a smaller network."
            )
        numbers = range(first, first + samples)

        def rngs(stream: Stream, slot: int = 0) -> Generators:
            return generators(seed, stream, numbers, slot)

        drop = draw_drop(self, rngs(Stream.DROP))
        fading = draw_fading(self, drop, rngs(Stream.PATHS))
        if self._estimated:
            return (self._network(drop.serving, *slot) for slot in estimated_slots(self, drop, fading, rngs))
        channels = (fading.scattering(rngs(Stream.FADING, slot)) for slot in itertools.count())
        return (self._network(drop.serving, np.add(each, fading.line_of_sight, each)) for each in channels)

    @property
    def _largest_array(self) -> int:
        """The entries of a sample's largest array: channel, paths, error covariances or pilot sharing."""
        *links, at_user, at_station = self._fading_shape
        rows = max(at_user, at_station) if self._estimated and self._correlated_at_station else at_user
        sharing = self.users**2 if self.pilot_power_dbm is not None else 0
        return max(math.prod(links) * max(rows * at_station, self.paths * (at_user + at_station)), sharing)

    def _network(
        self,
        serving: Any,
        channel: np.ndarray,
        error: np.ndarray | None = None,
        true: np.ndarray | None = None,
    ) -> "Network":
        """The `Network` for each user's serving station and downlink channels [sample, *_fading_shape].

        For an estimate, `error` and `true` are those of `estimated_slots`.
        """
        from torchpct.network import Network
        from torchpct.network.uplink_gains import from_uplink_gains

        budget = watts(self.max_power_dbm)
        settings: dict[str, Any] = {
            "noise_power": self._noise_power,
            "max_power": budget,
            "bandwidth_hz": self.bandwidth_hz,
        }
        if error is not None and true is not None:
            settings |= self._error_setting(error) | {"true_channel": self._as_channel(true)}
        if self._joint:
            serving, settings["clusters"] = None, self.cluster_size or None
            settings["sites"] = np.arange(self.stations).repeat(self.tx_antennas)
            if not self.uplink:
                settings |= {"max_site_power": budget, "max_power": budget * self.stations}
        build: Callable[..., Network] = Network.from_uplink if self.uplink else Network
        if self.power_control:
            build = from_uplink_gains if self.uplink else Network.from_gains
        return build(self._as_channel(channel), serving, **settings)

    def _as_channel(self, links: np.ndarray) -> np.ndarray:
        """Downlink channels [sample, *_fading_shape] as the network's own channel, or as its gains."""
        if self._joint:
            links = links.swapaxes(3, 4).reshape(*links.shape[:3], 1, links.shape[4], -1)
        links = links[:, 0] if self.bands == 1 else links
        if self.power_control:
            return abs(links[..., 0, 0]) ** 2
        return np.ascontiguousarray(links.swapaxes(-1, -2) if self.uplink else links)

    def _error_setting(self, error: np.ndarray) -> dict[str, np.ndarray]:
        """The argument of `Network` that states an error of `estimated_slots`."""
        error = error.repeat(self.bands // error.shape[1], 1)
        if self._joint and not self._correlated_at_station:
            return {"error_variance": self._as_channel(error.repeat(self.tx_antennas, -1))}
        error = error[:, 0] if self.bands == 1 else error
        if not self._correlated_at_station:
            return {"error_variance": error[..., 0, 0]}
        # The uplink's is E[eeᴴ] for columns e, and an axis of blocks marks it as that of the station's array.
        if self._joint or self.uplink:
            error = np.expand_dims(error, -4 if self._joint else -3)
        return {"error_covariance": error.conj() if self.uplink else error}
