"""Each link's receiver χ: its MMSE value, and the coordinates in which the trust-region method moves it.

A link receives the signal a against the covariance B = LLᴴ, and has the multiplier η in the V-update. A move
d of χ has the coordinates x = √η Lᴴd. In them the V-update's optimum has the gradient 2g = 2√η L⁻¹(a − Bχ),
and the paper's iteration, which sets χ = B⁻¹a, is the step x = g. B⁻¹a is called the MMSE receiver here,
since it is a multiple of it.

The links of all bands form one list. W is the number of antennas that a link receives with. A vector of
coordinates is real, [2 · links · W], with real and imaginary parts in turn.
"""

from typing import NamedTuple, Self

import numpy as np

from torchpct._kernels.runtime.jit import inline, kernel
from torchpct._kernels.runtime.simd import aligned, padded

# SINRs as fractions of the typical one. Below the first a link is inactive, and Newton steps leave it out.
# It is held at the second, where it costs nothing and can still show whether it would grow. If so, it is
# restarted at the third.
_INACTIVE, _HELD_AT, _REACTIVATED = 1e-10, 1e-12, 1e-4
_MIN_LENGTH = 0.03  # one step shrinks a receiver to no less than this fraction


class LinkReceivers(NamedTuple):
    """One thread's receivers for one sample. The *centre* is the V-update on which the model is built.

    Attributes:
        beam: [links], the beam that each link decodes, counted over all bands.
        step: the trust-region step x.
        covariance: [links, W, W], B of the latest beams, and after `factorise_covariances` L.
        cholesky: [links, W, W], L at the centre. The diagonal of every L is stored inverted.
        signal: [links, W], a of the latest beams, and after `factorise_covariances` L⁻¹a.
        trial: [links, W], χ for the next V-update.
        mmse: [links, W], B⁻¹a at the best beams so far.
        centre, whitened, residual: [links, W], χ, Lᴴχ and L⁻¹(a − Bχ) at the centre.
        delta: [links, W], a move d, and after `jvp` the change that d causes in a − Bχ through the beams.
        sinr: [links], aᴴB⁻¹a of the latest beams.
        multiplier: [links], η at the centre. It is 0 for an inactive link.
        multiplier_change: [links], the change that d causes in η.
        phase_sums: [2, links], scratch for `_remove_phase_rotations`.
    """

    beam: np.ndarray
    step: np.ndarray
    covariance: np.ndarray
    cholesky: np.ndarray
    signal: np.ndarray
    trial: np.ndarray
    mmse: np.ndarray
    centre: np.ndarray
    whitened: np.ndarray
    residual: np.ndarray
    delta: np.ndarray
    sinr: np.ndarray
    multiplier: np.ndarray
    multiplier_change: np.ndarray
    phase_sums: np.ndarray

    @classmethod
    def allocate(cls, beam: np.ndarray, width: int) -> Self:
        """For links that decode the beams `beam` [links], each with `width` antennas."""
        links = len(beam)
        matrices, vectors = np.zeros((2, links, width, width), complex), np.zeros((7, links, width), complex)
        step = aligned(padded(2 * links * width))
        return cls._make([beam, step, *matrices, *vectors, *np.zeros((3, links)), np.zeros((2, links))])


@inline
def real_inner(first: np.ndarray, second: np.ndarray, link: int) -> float:
    """Re(first[link]ᴴ second[link])."""
    result = 0.0
    for n in range(first.shape[1]):
        result += first[link, n].real * second[link, n].real + first[link, n].imag * second[link, n].imag
    return result


@inline
def _solve_lower(cholesky: np.ndarray, vectors: np.ndarray, link: int) -> None:
    """Multiply a link's row of `vectors` by L⁻¹, by forward substitution."""
    for row in range(vectors.shape[1]):
        rest = vectors[link, row]
        for column in range(row):
            rest -= cholesky[link, row, column] * vectors[link, column]
        vectors[link, row] = rest * cholesky[link, row, row].real


@inline
def _solve_upper(cholesky: np.ndarray, vectors: np.ndarray, link: int) -> None:
    """Multiply a link's row of `vectors` by L⁻ᴴ, by back substitution."""
    for row in range(vectors.shape[1] - 1, -1, -1):
        vectors[link, row] = solved = vectors[link, row] * cholesky[link, row, row].real
        for column in range(row):
            vectors[link, column] -= cholesky[link, row, column].conjugate() * solved


@kernel
def factorise_covariances(links: LinkReceivers) -> None:
    """Replace each B with its Cholesky factor L and each a with L⁻¹a, and set `sinr` to ‖L⁻¹a‖².

    B includes the unit noise, so a pivot that rounding takes below 1 is raised to 1.
    """
    matrix = links.covariance
    for link in range(len(matrix)):
        for row in range(matrix.shape[1]):
            for column in range(row + 1):
                rest = matrix[link, row, column]
                for earlier in range(column):
                    rest -= matrix[link, row, earlier] * matrix[link, column, earlier].conjugate()
                if column < row:
                    matrix[link, row, column] = rest * matrix[link, column, column].real
                else:
                    matrix[link, row, row] = 1 / np.sqrt(max(rest.real, 1.0))
        _solve_lower(matrix, links.signal, link)
        links.sinr[link] = real_inner(links.signal, links.signal, link)


@kernel
def set_mmse_receivers(links: LinkReceivers, typical_sinr: float) -> None:
    """Set `mmse` to B⁻¹a of the latest beams, after `factorise_covariances`.

    A link below the SINR `_HELD_AT` · `typical_sinr` has its receiver scaled up to that level, since a
    receiver of 0 would stay 0. A link with no signal at all takes its first antenna.
    """
    receivers = links.mmse
    for link in range(len(receivers)):
        sinr = links.sinr[link]
        scale = np.sqrt(max(_HELD_AT * typical_sinr / sinr, 1.0)) if sinr > 1e-300 else 0.0
        for n in range(receivers.shape[1]):
            receivers[link, n] = scale * links.signal[link, n]
        if scale == 0:
            receivers[link, 0] = np.sqrt(_HELD_AT * typical_sinr)
        _solve_upper(links.covariance, receivers, link)


@kernel
def set_centre(links: LinkReceivers, typical_sinr: float, gradient: np.ndarray) -> float:
    """Make the trial receivers the centre, given their V-update's `multiplier`, and put g in `gradient`.

    It zeroes the `multiplier` of each inactive link, and projects the phase rotations out of g. Returns an
    estimate of what the inactive links would gain if they were reactivated, which no small step shows.
    """
    inactive_gain, width = 0.0, links.centre.shape[1]
    for link in range(len(links.centre)):
        for n in range(width):
            links.centre[link, n] = links.trial[link, n]
            entry = links.trial[link, n] * (1 / links.covariance[link, n, n].real)
            for later in range(n + 1, width):
                entry += links.covariance[link, later, n].conjugate() * links.trial[link, later]
            links.whitened[link, n], links.residual[link, n] = entry, links.signal[link, n] - entry
            for column in range(n + 1):
                links.cholesky[link, n, column] = links.covariance[link, n, column]
        centre_sinr = real_inner(links.whitened, links.whitened, link)
        if centre_sinr < _INACTIVE * typical_sinr:
            inactive_gain += (
                links.multiplier[link]
                * typical_sinr
                * min(max(links.sinr[link] / centre_sinr - 1, 0.0), 1.0) ** 2
            )
            links.multiplier[link] = 0.0
        for n in range(width):
            _set(gradient, links, link, n, np.sqrt(links.multiplier[link]) * links.residual[link, n])
    _remove_phase_rotations(links, gradient)
    return inactive_gain


@kernel
def propose_mmse(links: LinkReceivers, typical_sinr: float, reactivate: bool) -> None:
    """Propose the paper's step: set `trial` to `mmse`.

    With `reactivate`, each inactive link whose SINR would grow is scaled up to `_REACTIVATED` ·
    `typical_sinr`.
    """
    for link in range(len(links.mmse)):
        scale = 1.0
        if (
            reactivate
            and links.multiplier[link] == 0
            and links.sinr[link] > real_inner(links.whitened, links.whitened, link)
        ):
            scale = np.sqrt(_REACTIVATED * typical_sinr / links.sinr[link])
        for n in range(links.mmse.shape[1]):
            links.trial[link, n] = scale * links.mmse[link, n]


@kernel
def propose_step(links: LinkReceivers) -> None:
    """Propose the trust-region step: set `trial` to the centre moved by `step`.

    To first order that is χ + d. The part of d across χ only rotates it, and the part along χ sets its norm,
    since the SINR falls quickly off that curved path. Inactive links take their MMSE receivers. No norm falls
    below `_MIN_LENGTH` times the centre's.
    """
    from_coordinates(links, links.step)
    centre, delta = links.centre, links.delta
    for link in range(len(centre)):
        norm2 = real_inner(centre, centre, link)
        radial = real_inner(centre, delta, link) / norm2
        length = max(1 + radial, _MIN_LENGTH) / np.sqrt(
            1 + real_inner(delta, delta, link) / norm2 - radial**2
        )
        for n in range(centre.shape[1]):
            moved = length * ((1 - radial) * centre[link, n] + delta[link, n])
            links.trial[link, n] = moved if links.multiplier[link] > 0 else links.mmse[link, n]


@kernel
def from_coordinates(links: LinkReceivers, vector: np.ndarray) -> None:
    """Set `delta` to the move d = L⁻ᴴx / √η for the coordinates x in `vector`, or 0 if inactive."""
    for link in range(len(links.delta)):
        scale = 1 / np.sqrt(links.multiplier[link]) if links.multiplier[link] > 0 else 0.0
        for n in range(links.delta.shape[1]):
            links.delta[link, n] = scale * _get(vector, links, link, n)
        _solve_upper(links.cholesky, links.delta, link)


@inline
def surrogate_change(links: LinkReceivers, link: int, vector: np.ndarray) -> float:
    """The derivative of a link's 2 Re(χᴴa) − χᴴBχ along the coordinates in `vector`, for fixed beams."""
    change = 0.0
    for n in range(links.residual.shape[1]):
        change += (_get(vector, links, link, n).conjugate() * links.residual[link, n]).real
    return 2 * change / np.sqrt(links.multiplier[link]) if links.multiplier[link] > 0 else 0.0


@kernel
def gradient_change(links: LinkReceivers, vector: np.ndarray) -> None:
    """Set `vector` to Tx of `ascent.py`, from the changes in a − Bχ (`delta`) and η (`multiplier_change`).

    For a move x of the receivers, the gradient g changes by Tx − x, in the centre's fixed coordinates.
    The phase rotations are projected out of it, and `delta` is overwritten.
    """
    for link in range(len(links.delta)):
        _solve_lower(links.cholesky, links.delta, link)
        root = np.sqrt(links.multiplier[link])
        multiplier_term = links.multiplier_change[link] / root if root > 0 else 0.0
        for n in range(links.delta.shape[1]):
            _set(
                vector,
                links,
                link,
                n,
                root * links.delta[link, n] + multiplier_term * links.residual[link, n],
            )
    _remove_phase_rotations(links, vector)


@kernel
def _remove_phase_rotations(links: LinkReceivers, vector: np.ndarray) -> None:
    """Project out of `vector` each move that rotates the phase of one beam's receivers together.

    The beam's phase would follow, so such a move changes nothing, and would make the Hessian singular.
    """
    sums, width = links.phase_sums, links.whitened.shape[1]
    for link in range(len(links.beam)):
        sums[0, link], sums[1, link] = 0.0, 1e-300
    for link in range(len(links.beam)):
        for n in range(width):
            axis = np.sqrt(links.multiplier[link]) * links.whitened[link, n]
            sums[0, links.beam[link]] += (axis.conjugate() * _get(vector, links, link, n)).imag
            sums[1, links.beam[link]] += axis.real**2 + axis.imag**2
    for link in range(len(links.beam)):
        beam = links.beam[link]
        rotation = 1j * (np.sqrt(links.multiplier[link]) * sums[0, beam] / sums[1, beam])
        for n in range(width):
            _set(vector, links, link, n, _get(vector, links, link, n) - rotation * links.whitened[link, n])


@inline
def _get(vector: np.ndarray, links: LinkReceivers, link: int, n: int) -> complex:
    """The coordinate of a link's n-th antenna, as a complex number."""
    at = 2 * (link * links.centre.shape[1] + n)
    return complex(vector[at], vector[at + 1])


@inline
def _set(vector: np.ndarray, links: LinkReceivers, link: int, n: int, value: complex) -> None:
    """The inverse of `_get`."""
    at = 2 * (link * links.centre.shape[1] + n)
    vector[at], vector[at + 1] = value.real, value.imag
