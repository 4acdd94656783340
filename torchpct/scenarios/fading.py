"""Small-scale fading between half-wavelength linear arrays.

Channels are [sample, band, user, station, user's antenna, station's antenna].
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from torchpct.scenarios.drops import Drop
from torchpct.scenarios.parameters import Parameters
from torchpct.scenarios.seeding import complex_normal

Generators = Sequence[np.random.Generator]


class Fading(NamedTuple):
    """The distribution of the channels of a batch of drops: a fixed line of sight plus Gaussian scattering.

    Attributes:
        line_of_sight: the fixed part of the channels, or 0.0 without one.
        scattering: draws one slot's scattered part, from a generator for each sample.
        covariance: returns R = E[hᴴh] for each row h of that part, [sample, 1, user, station, antenna,
            antenna]. For uncorrelated antennas the last two axes have length 1, and hold the variance.
            If only the user's antennas are correlated, h runs over those and not over the station's.
    """

    line_of_sight: np.ndarray | float
    scattering: Callable[[Generators], np.ndarray]
    covariance: Callable[[], np.ndarray]


def draw_fading(scenario: Parameters, drop: Drop, rngs: Generators) -> Fading:
    """The fading of each drop.

    With the mean gain g and the Rician factor κ, a link's channel is

        H = √(g / (1 + κ)) · (Z + √κ e^(jφ) a(θ) a(θ)ᵀ),

    where a(θ) is a steering vector at the link's bearing: the user's array's on the left, and the station's
    on the right. Z is Rayleigh fading, which may be correlated exponentially or by local scattering, or a
    sum over P paths, Σ_p z_p a(α_p) a(θ_p)ᵀ / √P with z_p ~ CN(0, 1). `rngs` draw what stays fixed from slot
    to slot: the phases φ and the angles α_p and θ_p.
    """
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
    local = scenario.local_scattering and at_station > 1
    if local:
        root = _local_scattering_root(drop, np.radians(scenario.angular_spread_deg), at_station)

    def scattering(rngs: Generators) -> np.ndarray:
        if paths:
            weights = complex_normal(rngs, (bands, users, stations, 1, paths)) / np.sqrt(paths)
            channel = (left * weights) @ right
        else:
            channel = complex_normal(rngs, scenario._fading_shape)
        channel *= amplitudes
        if local:
            channel = channel @ root
        if scenario.tx_correlation and not scenario.power_control:
            channel = _correlate(channel, scenario.tx_correlation, bearings)
        if scenario.rx_correlation and not scenario.power_control:
            channel = _correlate(channel.swapaxes(-1, -2), scenario.rx_correlation, bearings).swapaxes(-1, -2)
        return channel

    def covariance() -> np.ndarray:
        if not (scenario._correlated_at_station or scenario._correlated_at_user):
            return amplitudes**2
        if paths:
            rows = right / np.sqrt(paths)
        elif local:
            rows = root
        elif scenario._correlated_at_station:
            rows = _correlate(np.eye(at_station), scenario.tx_correlation, bearings)
        else:
            rows = _correlate(np.eye(at_user), scenario.rx_correlation, bearings)
        return amplitudes**2 * (rows.conj().swapaxes(-1, -2) @ rows)

    if not factor:
        return Fading(0.0, scattering, covariance)
    wave = _steering(bearings, at_user)[..., None] * _steering(bearings, at_station)[..., None, :]
    return Fading(np.sqrt(factor) * amplitudes * phases[..., None, None] * wave, scattering, covariance)


def _local_scattering_root(drop: Drop, spread: float, antennas: int) -> np.ndarray:
    """A with AᴴA = R, [sample, 1, user, station, antenna, antenna], for R_mn = E exp(jπ(n − m) sin φ cos θ).

    The azimuth φ and the elevation θ are Gaussian around the link's own, each with the deviation σ =
    `spread` in radians. So φ + θ and φ − θ are independent, and sin φ cos θ is the mean of their sines. By
    the Jacobi-Anger expansion, each of the two with the mean x contributes the factor
    Σ_i J_i(π(n − m)/2) exp(jix − i²σ²). R gains 10⁻¹² on its diagonal, so that it has a Cholesky factor.
    """
    from scipy.special import jv

    assert drop.elevations is not None
    lags, highest = np.arange(antennas), 2 * antennas + 20  # later orders are lost in rounding
    orders = np.arange(-highest, highest + 1)
    series = jv(orders[:, None], np.pi / 2 * lags) * np.exp(-((orders[:, None] * spread) ** 2))
    first, second = (
        np.exp(1j * mean[:, None, ..., None] * orders) @ series
        for mean in (drop.bearings + drop.elevations, drop.bearings - drop.elevations)
    )
    # The lower triangle is that of conj(R), and the factorisation reads no more.
    toeplitz = (first * second)[..., abs(lags[:, None] - lags)] + 1e-12 * np.eye(antennas)
    return np.linalg.cholesky(toeplitz).swapaxes(-1, -2)


def _steering(angles: np.ndarray, antennas: int) -> np.ndarray:
    """The steering vectors exp(jπ m sin θ), [sample, 1, ..., antenna], for angles θ [sample, ...]."""
    return np.exp(1j * np.pi * np.sin(angles)[:, None, ..., None] * np.arange(antennas))


def _correlate(channel: np.ndarray, correlation: float, bearings: np.ndarray) -> np.ndarray:
    """Give the last axis the correlation R_mn = ρ^|m−n| exp(jπ(m − n) sin θ) at each link's bearing θ.

    ρ is `correlation`, and m and n number the antennas.
    """
    antennas = np.arange(channel.shape[-1])
    root = np.linalg.cholesky(correlation ** abs(antennas[:, None] - antennas).astype(float))
    return np.tensordot(channel, root, (-1, -1)) * _steering(bearings, len(antennas))[..., None, :]
