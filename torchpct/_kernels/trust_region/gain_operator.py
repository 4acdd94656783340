"""The channel operator for power control, in which everything is real.

With the amplitudes x = √p, user k receives a = √signal_k x_k against B = 1 + Σ_j cross_kj x_j², and its
surrogate is q = 2χa − χ²B. That is the quadratic fractional transform (QFT).

q is not the paper's percentile here. `channel_operator.py` defines χ, η, d and the SNR gap Γ.
`network/system.py` defines the sizes in the shapes.
"""

from typing import NamedTuple

import numpy as np

from torchpct._kernels.interior_point.linear_algebra import add_multiple, copy, real_dot, zero
from torchpct._kernels.trust_region.receivers import LinkReceivers


class GainOperator(NamedTuple):
    """A batch of power gains and one thread's workspace. `channel_operator.py` specifies the methods.

    Attributes:
        padded_cross, vector: the workspace: one sample's `cross` and a value for each user, both padded.
        snr_gap: Γ.
        cross: `PowerGains.cross`, [S, F, K, K].
        amplitude: the square root of `PowerGains.signal`, [S, F, K].
        point, change: [S, F, K].
        weighted_cross, signal, noise: the `cross`, `signal` and `noise` of the `PowerSurrogate`, which
            `build_surrogate` writes.
    """

    padded_cross: np.ndarray
    vector: np.ndarray
    snr_gap: float
    cross: np.ndarray
    amplitude: np.ndarray
    point: np.ndarray
    change: np.ndarray
    weighted_cross: np.ndarray
    signal: np.ndarray
    noise: np.ndarray

    def load(self, sample: int) -> None:
        """Copy a sample's `cross` to `padded_cross`."""
        bands, users, _ = self.padded_cross.shape
        for band in range(bands):
            for user in range(users):
                copy(self.cross[sample, band, user], self.padded_cross[band, user])

    def covariances(self, sample: int, links: LinkReceivers) -> None:
        """Compute a and B, each as a matrix with one entry."""
        bands, users, _ = self.padded_cross.shape
        for band in range(bands):
            point = self.point[sample, band]
            for user in range(users):
                self.vector[user] = point[user] ** 2
            for user in range(users):
                at = band * users + user
                links.signal[at, 0] = self.amplitude[sample, band, user] * point[user]
                links.covariance[at, 0, 0] = 1 + real_dot(self.padded_cross[band, user], self.vector)

    def build_surrogate(self, sample: int, links: LinkReceivers) -> None:
        """Write χ √signal / Γ, the noise χ² / Γ, and `cross` with each row times χ² / Γ."""
        bands, users, _ = self.padded_cross.shape
        for band in range(bands):
            for user in range(users):
                receiver = links.trial[band * users + user, 0].real
                weighted_cross = self.weighted_cross[sample, band, user]
                self.signal[sample, band, user] = receiver * self.amplitude[sample, band, user] / self.snr_gap
                weight = receiver**2 / self.snr_gap
                self.noise[sample, band, user] = weight
                for other in range(users):
                    weighted_cross[other] = weight * self.padded_cross[band, user, other]

    def vjp(self, sample: int, links: LinkReceivers) -> None:
        """Set change_j to 2 η_j d_j √signal_j − 4 x_j Σ_k η_k d_k χ_k cross_kj."""
        bands, users, _ = self.padded_cross.shape
        for band in range(bands):
            change, vector = self.change[sample, band], self.vector
            zero(vector)
            for user in range(users):
                at = band * users + user
                weight = 2 * links.multiplier[at] * links.delta[at, 0].real
                change[user] = weight * self.amplitude[sample, band, user]
                cost = weight * links.centre[at, 0].real
                add_multiple(cost, self.padded_cross[band, user], vector, 0, users)
            for user in range(users):
                change[user] -= 2 * self.point[sample, band, user] * vector[user]

    def jvp(self, sample: int, links: LinkReceivers) -> None:
        """Set delta_k to √signal_k Δx_k − 2 χ_k Σ_j cross_kj x_j Δx_j, with Δx the `change`."""
        bands, users, _ = self.padded_cross.shape
        for band in range(bands):
            change = self.change[sample, band]
            for user in range(users):
                self.vector[user] = 2 * self.point[sample, band, user] * change[user]
            for user in range(users):
                signal, at = self.amplitude[sample, band, user] * change[user], band * users + user
                interference = real_dot(self.padded_cross[band, user], self.vector)
                links.delta[at, 0] = signal - links.centre[at, 0].real * interference
