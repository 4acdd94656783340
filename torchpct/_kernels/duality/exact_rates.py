"""`PowerConstraints.fit_budgets` and `rates.user_rates` for a plain downlink, in double precision.

In PyTorch those two take longer than all the layers of one sample.

`network/system.py` defines the sizes in the shapes.
"""

import numpy as np

from torchpct._kernels.runtime.jit import kernel
from torchpct.network.precision import ILL_CONDITIONED_INR


@kernel
def fit_and_score(
    channel: np.ndarray,
    serving: np.ndarray,
    beams: np.ndarray,
    scratch: np.ndarray,
    gap: float,
    rates: np.ndarray,
) -> None:
    """Scale `beams` [F·K, M] into the total budgets, and fill in their `rates` [K] in bit/s/Hz.

    The channel is [F, K, B, N, M], and `scratch` is complex [N + 2, N]. A rate is NaN where `_sinr` is.
    """
    bands, users, transmitters, receive, antennas = channel.shape
    for transmitter in range(transmitters):
        used = 0.0
        for user in range(users):
            for link in range(user, bands * users if serving[user] == transmitter else 0, users):
                for m in range(antennas):
                    used += beams[link, m].real ** 2 + beams[link, m].imag ** 2
        scale = 1 / np.sqrt(used)
        for user in range(users if used > 1 else 0):
            for link in range(user, bands * users if serving[user] == transmitter else 0, users):
                for m in range(antennas):
                    beams[link, m] *= scale

    # The rows of `scratch` are the covariance of the interference, the wanted signal, and each other in turn.
    for user in range(users):
        rates[user] = 0
        for band in range(bands):
            for i in range(receive):
                for j in range(receive):
                    scratch[i, j] = i == j
            for other in range(users):
                row, source, link = receive + (other != user), np.uintp(serving[other]), band * users + other
                for i in range(receive):
                    received = 0j
                    for m in range(antennas):
                        received += channel[band, user, source, i, m] * beams[np.uintp(link), m]
                    scratch[row, i] = received
                    for j in range(i + 1 if other != user else 0):
                        scratch[i, j] += received * scratch[row, j].conjugate()
            rates[user] += np.log1p(_sinr(scratch) / gap) / np.log(2)


@kernel
def _sinr(scratch: np.ndarray) -> float:
    """aᴴB⁻¹a by Gaussian elimination, for the covariance B in `scratch[:N]` and the signal a in row N.

    It is NaN where rounding would lose the noise in B, and the caller then leaves the rates to PyTorch.
    """
    receive, sinr = scratch.shape[1], 0.0
    for k in range(receive):
        if scratch[k, k].real > ILL_CONDITIONED_INR:
            return np.nan
    for k in range(receive):
        inverse, signal = 1 / scratch[k, k].real, scratch[receive, k]
        sinr += (signal.real**2 + signal.imag**2) * inverse
        for i in range(k + 1, receive):
            scratch[receive, i] -= scratch[i, k] * inverse * signal
            for j in range(k + 1, i + 1):
                scratch[i, j] -= scratch[i, k] * inverse * scratch[j, k].conjugate()
    return sinr
