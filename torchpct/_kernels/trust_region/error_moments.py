"""The terms of `mimo_operator.py` for an estimation error that is not the same at all antennas of a link.

`network/error_model.py` defines the moments K, the widths and the products conj(x_a) x_b. The error adds
Σ_bq K_bpq X_bq to entry p of a receiver's covariance B, where X_b sums the products of transmitter b's beams.
The transpose of that map gives the leak T_b from the products of a receiver.

Here K is `ErrorModel.moments`, and p < P and q < Q index the products at the receiver and at the transmitter.
In shapes, B counts the transmitters.
`network/system.py` defines the sizes in the shapes.
"""

from typing import NamedTuple

import numpy as np

from torchpct._kernels.runtime.jit import inline, kernel


class ErrorMoments(NamedTuple):
    """A batch of errors and one thread's workspace.

    Attributes:
        moments: K, [S, F, receivers, B, P, Q]. It is empty unless a width is above 0.
        receive_width, transmit_width: the widths.
        receive: N, the number of each receiver's antennas.
        matrices: [B, Q], each transmitter's X or T.
    """

    moments: np.ndarray
    receive_width: int
    transmit_width: int
    receive: int
    matrices: np.ndarray


@inline
def clear(error: ErrorMoments) -> None:
    """Set `matrices` to 0."""
    for tx in range(len(error.matrices)):
        for entry in range(error.matrices.shape[1]):
            error.matrices[tx, entry] = 0


@inline
def _product(first: np.ndarray, second: np.ndarray, a: int, b: int) -> complex:
    """The Hermitian part of conj(first_a) second_b."""
    return 0.5 * (first[a].conjugate() * second[b] + second[a].conjugate() * first[b])


@kernel
def set_sent(error: ErrorMoments, serving: np.ndarray, point: np.ndarray, beams: np.ndarray) -> None:
    """Set `matrices` to X if `beams` [J, M] is `point`, and otherwise to half of X's change along `beams`."""
    clear(error)
    width = max(error.transmit_width, 1)
    for beam in range(len(beams)):
        sent, first, second = error.matrices[serving[beam]], point[beam], beams[beam]
        for start in range(0, len(first), width):
            for a in range(start, start + width):
                for b in range(width):
                    sent[a * error.transmit_width + b] += _product(first, second, a, start + b)


@inline
def _entry(error: ErrorMoments, a: int, b: int) -> int:
    """The p of the receive antennas a and b, or −1 if their errors are uncorrelated or one is padding."""
    width = error.receive_width
    if max(a, b) >= error.receive or (a // width != b // width if width > 1 else a != b):
        return -1
    return a * width + (b % width if width > 1 else 0)


@inline
def _noise(error: ErrorMoments, moments: np.ndarray, entry: int) -> complex:
    """One entry of what the error adds to B, for the X in `matrices`."""
    result = 0j
    for tx in range(len(moments)):
        for q in range(moments.shape[2]):
            result += moments[tx, entry, q] * error.matrices[tx, q]
    return result


@kernel
def add_noise(
    error: ErrorMoments, moments: np.ndarray, rows: np.ndarray, offset: int, covariance: np.ndarray
) -> None:
    """Add the error's part to the lower triangle of a link's `covariance`, after `set_sent`.

    `moments` [B, P, Q] are its receiver's, and `rows` less `offset` are its antennas in rising order.
    """
    reach = max(error.receive_width, 1)
    for n in range(len(rows)):
        for other in range(max(n + 1 - reach, 0), n + 1):
            entry = _entry(error, rows[n] - offset, rows[other] - offset)
            if entry >= 0:
                covariance[n, other] += _noise(error, moments, entry)


@kernel
def subtract_noise_change(
    error: ErrorMoments,
    moments: np.ndarray,
    rows: np.ndarray,
    offset: int,
    centre: np.ndarray,
    out: np.ndarray,
) -> None:
    """Subtract from `out` the change in the error's part of B, times the receiver `centre`."""
    reach = max(error.receive_width, 1)
    for n in range(len(rows)):
        for other in range(max(n + 1 - reach, 0), min(n + reach, len(rows))):
            entry = _entry(error, rows[n] - offset, rows[other] - offset)
            if entry >= 0:
                out[n] -= 2 * _noise(error, moments, entry) * centre[other]


@kernel
def add_leak(
    error: ErrorMoments,
    moments: np.ndarray,
    rows: np.ndarray,
    offset: int,
    first: np.ndarray,
    second: np.ndarray,
    factor: float,
) -> None:
    """Add to `matrices` `factor` times the T with vᴴTv = Re(firstᴴ (what the beam v adds to B) second)."""
    reach = max(error.receive_width, 1)
    for n in range(len(rows)):
        for other in range(max(n + 1 - reach, 0), min(n + reach, len(rows))):
            entry = _entry(error, rows[n] - offset, rows[other] - offset)
            if entry >= 0:
                weight = factor * _product(first, second, n, other)
                for tx in range(len(moments)):
                    for q in range(moments.shape[2]):
                        error.matrices[tx, q] += weight * moments[tx, entry, q]


@kernel
def apply_leak(error: ErrorMoments, serving: np.ndarray, point: np.ndarray, change: np.ndarray) -> None:
    """Add T v to each beam's `change` [J, M], for the T in `matrices` and the beams v in `point`."""
    width = max(error.transmit_width, 1)
    for beam in range(len(point)):
        leak = error.matrices[serving[beam]]
        for start in range(0, point.shape[1], width):
            for a in range(start, start + width):
                for b in range(width):
                    change[beam, a] += leak[a * error.transmit_width + b] * point[beam, start + b]
