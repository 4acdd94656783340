"""How the base stations estimate the scattered part of each channel: from pilots, or from feedback.

Channels are [sample, band, user, station, user's antenna, station's antenna]. An error has the axes of
`Fading.covariance`, and is E[eᴴe] for each row e of the true channel less its estimate.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from torchpct.scenarios.drops import Drop
from torchpct.scenarios.fading import Fading, Generators
from torchpct.scenarios.parameters import Parameters, watts
from torchpct.scenarios.pilots import assign_pilots, pilot_sets
from torchpct.scenarios.seeding import Stream, complex_normal

_Estimator = Callable[[np.ndarray, Generators], tuple[np.ndarray, np.ndarray]]


def channel_slots(
    scenario: Parameters,
    drop: Drop,
    fading: Fading,
    rngs: Callable[[Stream, int], Generators],
    independent: bool = False,
) -> Iterator[tuple[np.ndarray, ...]]:
    """Each slot's channel alone, or its estimate, the error and the true channel.

    `rngs` gives a stream's generators in a slot. With `independent`, even ageing channels do not depend on
    the slot before.
    """
    if scenario._estimated:
        return _estimated_slots(scenario, drop, fading, rngs, independent)
    channels = (fading.scattering(rngs(Stream.FADING, slot)) for slot in itertools.count())
    return ((np.add(each, fading.line_of_sight, each),) for each in channels)


def _estimated_slots(
    scenario: Parameters,
    drop: Drop,
    fading: Fading,
    rngs: Callable[[Stream, int], Generators],
    independent: bool,
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Each slot's estimate, its error and the true channel.

    With ageing ρ, the scattering is the Gauss-Markov process H_t = ρ H_(t−1) + √(1 − ρ²) W_t, and the
    stations measure H_(t−1). If that estimate Ĥ has the error C, they predict H_t as ρ Ĥ with the error
    ρ² C + (1 − ρ²) R, where R is the covariance of the fading. The line of sight is fixed and known.
    W_t is new scattering, independent in each slot t. If `ageing` is None, H_t = W_t is measured itself.
    If `independent`, the process starts anew in each slot.
    """
    estimator: _Estimator | None = None
    if scenario.pilot_power_dbm is not None:
        estimator = _pilot_estimator(scenario, drop, fading.covariance())
    elif scenario.feedback_bits:
        estimator = _feedback_estimator(scenario)
    rho = scenario.ageing or 1.0
    innovation = (1 - rho) * (1 + rho)
    aged = innovation * fading.covariance()
    for slot in itertools.count():
        fresh = fading.scattering(rngs(Stream.FADING, slot))
        if scenario.ageing is None:
            measured = true = fresh
        elif slot == 0 or independent:
            # The process is reversible, so slot 0 keeps the channel that it has without ageing.
            true = fresh
            measured = rho * true + innovation**0.5 * fading.scattering(rngs(Stream.EARLIER_FADING, slot))
        else:
            measured, true = true, rho * true + innovation**0.5 * fresh
        estimate, error = estimator(measured, rngs(Stream.MEASUREMENT, slot)) if estimator else (measured, 0)
        yield rho * estimate + fading.line_of_sight, rho**2 * error + aged, true + fading.line_of_sight


def _pilot_estimator(scenario: Parameters, drop: Drop, covariance: np.ndarray) -> _Estimator:
    """MMSE estimation from τ orthogonal uplink pilots of τ symbols.

    A user with N antennas takes N pilots, and divides its power p among them and the F bands. A station
    then observes y = h_k + Σ_j h_j + z for a row h_k, where the users j share k's pilots and z has the
    variance σ² N F / (τ p), for the noise power σ². With R_k the covariance of h_k and C_k that of the
    rest of y, the estimate is y A_k for A_k = (R_k + C_k)⁻¹ R_k, and its error is C_k A_k.
    If the user's antennas are the correlated ones, the same holds for each column.
    For correlated antennas, the noise in C_k is at least 10⁻¹³ of the received power, and the error's
    negative eigenvalues are set to 0.
    """
    assert scenario.pilot_power_dbm is not None
    bands, users, stations, at_user, at_station = scenario._fading_shape
    energy = scenario._pilot_symbols * watts(scenario.pilot_power_dbm)
    noise = scenario._noise_power * at_user * bands / energy
    count, pilots = pilot_sets(scenario), assign_pilots(scenario, drop)
    sharing = (pilots[:, None, :, None] == pilots[:, None, None]) * (1 - np.eye(users))

    def from_others(values: np.ndarray) -> np.ndarray:
        """For each user, the sum of the values of the others with its pilots."""
        return (sharing @ values.reshape(*values.shape[:3], -1)).reshape(values.shape)

    correlated, contamination = covariance.shape[-1] > 1, from_others(covariance)
    # Noise that is lost in rounding would leave the covariance of channels of low rank singular.
    floor = 1e-13 * correlated * (covariance + contamination)[..., :1, :1].real
    disturbance = contamination + np.maximum(noise, floor) * np.eye(covariance.shape[-1])
    weights = np.linalg.solve(covariance + disturbance, covariance)
    error = disturbance @ weights
    if correlated:
        # Rounding leaves the error of a channel of low rank slightly indefinite.
        powers, directions = np.linalg.eigh((error + error.conj().swapaxes(-1, -2)) / 2)
        error = directions * powers.clip(0)[..., None, :] @ directions.conj().swapaxes(-1, -2)

    def estimate(channel: np.ndarray, rngs: Generators) -> tuple[np.ndarray, np.ndarray]:
        normal = complex_normal(rngs, (bands, count, stations, at_user, at_station))
        normal = np.take_along_axis(normal, pilots[:, None, :, None, None, None], 2)
        observed = channel + from_others(channel) + noise**0.5 * normal
        if scenario._correlated_at_user:
            return weights.swapaxes(-1, -2) @ observed, error
        return observed @ weights if correlated else observed * weights, error

    return estimate


def _feedback_estimator(scenario: Parameters) -> _Estimator:
    """Random vector quantisation of each link's direction with n bits. Its norm and phase arrive exactly.

    The nearest of 2^n isotropic codewords to a channel h of d entries is c = √(1 − Z) h/‖h‖ + √Z s, where
    the unit vector s is isotropic among those orthogonal to h, and P(Z > z) = (1 − z^(d−1))^(2^n). So it is
    drawn without a codebook. The estimate is the mean of h given the feedback, m ‖h‖ c with m = E√(1 − Z),
    and its error has the variance (1 − m²) ‖h‖² / d.
    """
    from scipy.integrate import quad

    *links, at_user, at_station = scenario._fading_shape
    entries, axes = at_user * at_station, (-2, -1)

    def distortion(exponential: np.ndarray | float) -> np.ndarray:
        """Z, from a standard exponential variable."""
        return (-np.expm1(-exponential * 2.0**-scenario.feedback_bits)) ** (1 / (entries - 1))

    # This is 1 − m, in a form that does not cancel when there are many bits.
    loss = quad(lambda x: np.exp(-x) * (z := distortion(x)) / (1 + (1 - z) ** 0.5), 0, np.inf, epsabs=0)[0]

    def estimate(channel: np.ndarray, rngs: Generators) -> tuple[np.ndarray, np.ndarray]:
        power = (abs(channel) ** 2).sum(axes, keepdims=True)
        aside = complex_normal(rngs, scenario._fading_shape)
        aside -= channel * (channel.conj() * aside).sum(axes, keepdims=True) / power
        aside *= np.sqrt(power / (abs(aside) ** 2).sum(axes, keepdims=True))
        z = distortion(np.stack([rng.standard_exponential((*links, 1, 1)) for rng in rngs]))
        quantised = np.sqrt(1 - z) * channel + np.sqrt(z) * aside
        return (1 - loss) * quantised, loss * (2 - loss) * power / entries

    return estimate
