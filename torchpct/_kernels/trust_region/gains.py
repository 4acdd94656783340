"""Power gains as the climb's medium.

With amplitudes x, the surrogate is q_k = 2χ_k √signal_k x_k − χ_k² (1 + Σ_j cross_kj x_j²). All is real.
"""

from typing import NamedTuple

import numpy as np

from torchpct._kernels.runtime.jit import inline
from torchpct._kernels.runtime.simd import WIDTH, fill, fma, load, store, total
from torchpct._kernels.trust_region.links import Links


class Gains(NamedTuple):
    """A batch of systems, and the arrays of their V-updates.

    Attributes:
        rows, line: one thread's copy of a sample's `cross`, and of a value for each user, both padded.
        cross, amplitude: `System.cross`, and the root of `System.signal`.
        point, change: [S, F, K].
        weighted, signal, noise: the `cross`, `signal` and `noise` of a `Fractional`.
    """

    rows: np.ndarray
    line: np.ndarray
    gap: float
    cross: np.ndarray
    amplitude: np.ndarray
    point: np.ndarray
    change: np.ndarray
    weighted: np.ndarray
    signal: np.ndarray
    noise: np.ndarray

    def tune(self, sample: int) -> None:
        bands, users, _ = self.rows.shape
        for band in range(bands):
            for user in range(users):
                for other in range(users):
                    self.rows[band, user, other] = self.cross[sample, band, user, other]

    def listen(self, sample: int, links: Links) -> None:
        bands, users, _ = self.rows.shape
        for band in range(bands):
            point = self.point[sample, band]
            for user in range(users):
                self.line[user] = point[user] ** 2
            for user in range(users):
                links.wanted[band * users + user, 0] = self.amplitude[sample, band, user] * point[user]
                links.covariance[band * users + user, 0, 0] = 1 + _heard(self, band, user)

    def pose(self, sample: int, links: Links) -> None:
        bands, users, _ = self.rows.shape
        for band in range(bands):
            for user in range(users):
                receiver, weighted = (
                    links.tried[band * users + user, 0].real,
                    self.weighted[sample, band, user],
                )
                self.signal[sample, band, user] = receiver * self.amplitude[sample, band, user] / self.gap
                weight = receiver**2 / self.gap
                self.noise[sample, band, user] = weight
                for other in range(users):
                    weighted[other] = weight * self.rows[band, user, other]

    def press(self, sample: int, links: Links) -> None:
        bands, users, _ = self.rows.shape
        for band in range(bands):
            change, line = self.change[sample, band], self.line
            for column in range(0, users, WIDTH):
                store(fill(0.0), line, column)
            for user in range(users):
                at = band * users + user
                push = 2 * links.price[at] * links.moves[at, 0].real
                change[user], cost = push * self.amplitude[sample, band, user], push * links.base[at, 0].real
                for column in range(0, users, WIDTH):
                    store(fma(cost, load(self.rows, band, user, column), load(line, column)), line, column)
            for user in range(users):
                change[user] -= 2 * self.point[sample, band, user] * line[user]

    def hear(self, sample: int, links: Links) -> None:
        bands, users, _ = self.rows.shape
        for band in range(bands):
            change = self.change[sample, band]
            for user in range(users):
                self.line[user] = 2 * self.point[sample, band, user] * change[user]
            for user in range(users):
                wanted, at = self.amplitude[sample, band, user] * change[user], band * users + user
                links.moves[at, 0] = wanted - links.base[at, 0].real * _heard(self, band, user)


@inline
def _heard(medium: Gains, band: int, user: int) -> float:
    """What a user gets of the powers in `line`."""
    heard = fill(0.0)
    for column in range(0, len(medium.line), WIDTH):
        heard = fma(load(medium.rows, band, user, column), load(medium.line, column), heard)
    return total(heard)
