"""Small-scale fading between half-wavelength linear arrays.

Channels are [sample, band, user, station, user's antenna, station's antenna].
"""

from collections.abc import Callable, Sequence

import numpy as np

from torchpct.scenarios.drops import Drop
from torchpct.scenarios.parameters import Parameters
from torchpct.scenarios.seeding import complex_normal

_Generators = Sequence[np.random.Generator]


def fader(scenario: Parameters, drop: Drop, rngs: _Generators) -> Callable[[_Generators], np.ndarray]:
    """What draws one slot's channel. `rngs` fix the line of sight's phases and the angles of the paths."""
    bands, users, stations, at_user, at_station = scenario._fading_shape
    factor, paths, bearings = scenario.rician_factor, scenario.paths, drop.bearings
    amplitudes = np.sqrt(drop.gains / (1 + factor))[:, None, :, :, None, None]
    if factor or paths:
        phases = np.exp(2j * np.pi * np.stack([rng.random((bands, users, stations)) for rng in rngs]))
    if paths:
        # Scatterers surround the user, so a station sees them within a narrow angle.
        spread = np.stack([rng.standard_normal((users, stations, paths)) for rng in rngs])
        departures = bearings[..., None] + np.radians(scenario.angular_spread_deg) * spread
        arrivals = 2 * np.pi * np.stack([rng.random((users, stations, paths)) for rng in rngs])
        left, right = _steering(arrivals, at_user).swapaxes(-1, -2), _steering(departures, at_station)

    def fade(rngs: _Generators) -> np.ndarray:
        if paths:
            weights = complex_normal(rngs, (bands, users, stations, 1, paths)) / np.sqrt(paths)
            channel = (left * weights) @ right
        else:
            channel = complex_normal(rngs, scenario._fading_shape)
        channel *= amplitudes
        if scenario.tx_correlation and not scenario.power_control:
            channel = _correlate(channel, scenario.tx_correlation, bearings)
        if scenario.rx_correlation and not scenario.power_control:
            channel = _correlate(channel.swapaxes(-1, -2), scenario.rx_correlation, bearings).swapaxes(-1, -2)
        if factor:
            wave = _steering(bearings, at_user)[..., None] * _steering(bearings, at_station)[..., None, :]
            channel += np.sqrt(factor) * amplitudes * phases[..., None, None] * wave
        return channel

    return fade


def _steering(angles: np.ndarray, antennas: int) -> np.ndarray:
    """exp(jπ m sin θ), [sample, 1, ..., antenna], for angles [sample, ...]."""
    return np.exp(1j * np.pi * np.sin(angles)[:, None, ..., None] * np.arange(antennas))


def _correlate(channel: np.ndarray, correlation: float, bearings: np.ndarray) -> np.ndarray:
    """Correlate the last axis along each link's bearing."""
    antennas = np.arange(channel.shape[-1])
    root = np.linalg.cholesky(correlation ** abs(antennas[:, None] - antennas).astype(float))
    return np.tensordot(channel, root, (-1, -1)) * _steering(bearings, len(antennas))[..., None, :]
