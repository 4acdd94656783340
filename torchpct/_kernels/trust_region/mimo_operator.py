"""The channel operator for complex channel matrices, in the downlink and the uplink.

With A_j = H v_j the signal of beam j at a link's antennas, its surrogate is

    q = 2 Re(χᴴA_own) − Σ_j m_j |χᴴA_j|² − (1 + Σ_b e_b ‖V_b‖²) ‖χ‖².

The mask m is `ChannelModel.interferes`, and e is the variance of the estimation error. So q has the gradient
2χz_j in A_j, with the slope z_j = [j is the link's own beam] − m_j χᴴA_j. `error_moments.py` has the other
forms of the error.

q is not the paper's percentile here. B is a link's covariance in formulas, and counts transmitters in shapes.
`network/system.py` defines the sizes in the shapes.
"""

from typing import NamedTuple, Self

import numpy as np

from torchpct._kernels.interior_point.linear_algebra import multiply, project
from torchpct._kernels.runtime import simd
from torchpct._kernels.runtime.jit import inline, kernel, paste
from torchpct._kernels.runtime.simd import WIDTH, aligned, conj, fill, fma, get, load, padded, put, store
from torchpct._kernels.trust_region import error_moments
from torchpct._kernels.trust_region.error_moments import ErrorMoments
from torchpct._kernels.trust_region.receivers import LinkReceivers, real_inner


class MimoWorkspace(NamedTuple):
    """One thread's arrays for one sample.

    The antennas of all receivers form one list of *rows*. It ends with a row of zeros, which pads the links
    that receive with fewer antennas than others.

    Attributes:
        channel: H, [F, B, M, rows].
        received: A, [F, rows, J].
        tangent: [rows, J], one band's change in A in `jvp`, or the gradient in A in `vjp`.
        sorted_beams, first_beam: the beams sorted by transmitter, and where each transmitter's start.
        packed, columns: one transmitter's beams, [J, M], and their columns of A, [J, rows].
        sent: [B], each transmitter's power, or a derivative with respect to it or of it.
    """

    channel: np.ndarray
    received: np.ndarray
    tangent: np.ndarray
    sorted_beams: np.ndarray
    first_beam: np.ndarray
    packed: np.ndarray
    columns: np.ndarray
    sent: np.ndarray

    @classmethod
    def allocate(cls, shape: tuple[int, ...], beams: int) -> Self:
        """For J `beams` and a channel of the `shape` [S, F, receivers, B, N, M]."""
        _, bands, receivers, transmitters, receive, antennas = shape
        rows = padded(receivers * receive + 1)
        return cls(
            aligned(bands, transmitters, antennas, rows, dtype=complex),
            aligned(bands, rows, padded(beams), dtype=complex),
            aligned(rows, padded(beams), dtype=complex),
            np.zeros(beams, np.uint32),
            np.zeros(transmitters + 1, np.int64),
            aligned(beams, padded(antennas), dtype=complex),
            aligned(beams, rows, dtype=complex),
            np.zeros(transmitters),
        )


class MimoOperator(NamedTuple):
    """A batch of channels and one thread's workspace. `channel_operator.py` specifies the methods.

    Attributes:
        varying: an error that differs among a link's antennas, in place of `error`.
        snr_gap: Γ.
        channel: H, [S, F, receivers, B, N, M].
        serving: [S, J], the transmitter of each beam.
        error: e, [S, F, receivers, B], or empty for none.
        rows: [S, L, W], the rows of A that each link receives with. W is the most that any link has.
        receiver: [S, L], the user or station whose antennas those are.
        interferes, decodes: [L, J], m and the mask of each link's own beam.
        point, change: [S, F, J, M].
        directions, constant, leak, leak_matrices: the `BeamSurrogate`'s, which `build_surrogate` writes.
    """

    work: MimoWorkspace
    varying: ErrorMoments
    snr_gap: float
    channel: np.ndarray
    serving: np.ndarray
    error: np.ndarray
    rows: np.ndarray
    receiver: np.ndarray
    interferes: np.ndarray
    decodes: np.ndarray
    point: np.ndarray
    change: np.ndarray
    directions: np.ndarray
    constant: np.ndarray
    leak: np.ndarray
    leak_matrices: np.ndarray

    def load(self, sample: int) -> None:
        """Sort a sample's beams by transmitter, and copy its channel with the rows last."""
        _, bands, receivers, transmitters, receive, antennas = self.channel.shape
        slot = 0
        for tx in range(transmitters):
            for beam in range(self.serving.shape[1]):
                if self.serving[sample, beam] == tx:
                    self.work.sorted_beams[slot], slot = beam, slot + 1
            self.work.first_beam[tx + 1] = slot
        for band in range(bands):
            for tx in range(transmitters):
                for row in range(receivers * receive):
                    entries = self.channel[sample, band, row // receive, tx, row % receive]
                    for m in range(antennas):
                        put(entries[m], self.work.channel, band, tx, m, row)

    def covariances(self, sample: int, links: LinkReceivers) -> None:
        """Compute A, and from it a = A_own and B = Σ_j m_j A_j A_jᴴ + (1 + Σ_b e_b ‖V_b‖²) I."""
        count, width = self.rows.shape[1:]
        for band in range(len(self.work.received)):
            received = self.work.received[band]
            _apply_channel(self, sample, band, self.point, received)
            for link in range(count):
                at, rows = band * count + link, self.rows[sample, link]
                for n in range(width):
                    links.signal[at, n] = get(received, rows[n], links.beam[link])
                    for other in range(n + 1):
                        entry = fill(0j)
                        for j in range(0, received.shape[1], WIDTH):
                            unwanted = load(received, rows[n], j) * load(self.interferes, link, j)
                            entry = fma(unwanted, conj(load(received, rows[other], j)), entry)
                        links.covariance[at, n, other] = simd.total(entry)
                    links.covariance[at, n, n] += 1 + _error_power(self, sample, band, link)
                if self.varying.moments.size:
                    moments, offset = _moments(self, sample, band, link)
                    error_moments.add_noise(self.varying, moments, rows, offset, links.covariance[at])

    def build_surrogate(self, sample: int, links: LinkReceivers) -> None:
        """Write g = Hᴴχ / √Γ, the constant −‖χ‖² / Γ and the leak e ‖χ‖² / Γ."""
        _, bands, count, transmitters, antennas = self.directions.shape
        receive, scale = self.channel.shape[4], 1 / np.sqrt(self.snr_gap)
        for at in range(bands * count):
            band, link = divmod(at, count)
            receiver = self.receiver[sample, link]
            norm2 = real_inner(links.trial, links.trial, at) / self.snr_gap
            self.constant[sample, band, link] = -norm2
            for tx in range(transmitters):
                direction = self.directions[sample, band, link, tx]
                for m in range(antennas):
                    direction[m] = 0.0
                for n in range(self.rows.shape[2]):
                    antenna = self.rows[sample, link, n] - receiver * receive
                    if antenna < receive:
                        entries = self.channel[sample, band, receiver, tx, antenna]
                        weight = links.trial[at, n]
                        for m in range(antennas):
                            direction[m] += entries[m].conjugate() * (scale * weight)
                if self.error.size:
                    self.leak[sample, band, link, tx] = norm2 * self.error[sample, band, receiver, tx]
            if self.varying.moments.size:
                _write_leak(self, sample, band, link, links.trial[at])

    def vjp(self, sample: int, links: LinkReceivers) -> None:
        """Sum the change in 2ηχz_j over the links into `tangent`, and take it back through the channel."""
        work, (count, width), tangent = self.work, self.rows.shape[1:], self.work.tangent
        for band in range(len(work.received)):
            received = work.received[band]
            for row in range(len(tangent)):
                for j in range(0, tangent.shape[1], WIDTH):
                    store(fill(0j), tangent, row, j)
            for tx in range(len(work.sent)):
                work.sent[tx] = 0.0
            error_moments.clear(self.varying)
            for link in range(count):
                at, rows = band * count + link, self.rows[sample, link]
                centre, delta, multiplier = links.centre[at], links.delta[at], 2 * links.multiplier[at]
                for j in range(0, tangent.shape[1], WIDTH):
                    interferes = load(self.interferes, link, j)
                    output = interferes * _filtered(centre, received, rows, j)
                    slope = (load(self.decodes, link, j) - output) * multiplier
                    d_slope = interferes * _filtered(delta, received, rows, j) * -multiplier
                    for n in range(width):
                        entries = fma(centre[n], d_slope, load(tangent, rows[n], j))
                        store(fma(delta[n], slope, entries), tangent, rows[n], j)
                for tx in range(len(work.sent) if self.error.size else 0):
                    error = self.error[sample, band, self.receiver[sample, link], tx]
                    work.sent[tx] -= 2 * multiplier * error * real_inner(links.centre, links.delta, at)
                if self.varying.moments.size:
                    moments, offset = _moments(self, sample, band, link)
                    error_moments.add_leak(
                        self.varying, moments, rows, offset, centre, delta, -2 * multiplier
                    )
            _apply_adjoint(self, sample, band)

    def jvp(self, sample: int, links: LinkReceivers) -> None:
        """Pass `change` through the channel to get ΔA, and differentiate a − Bχ along it."""
        work, (count, width), tangent = self.work, self.rows.shape[1:], self.work.tangent
        for band in range(len(work.received)):
            received = work.received[band]
            _apply_channel(self, sample, band, self.change, tangent)
            for link in range(count):
                at, rows = band * count + link, self.rows[sample, link]
                centre, leaked = links.centre[at], 2 * _error_power(self, sample, band, link)
                for n in range(width):
                    links.delta[at, n] = -leaked * centre[n]
                if self.varying.moments.size:
                    moments, offset = _moments(self, sample, band, link)
                    error_moments.subtract_noise_change(
                        self.varying, moments, rows, offset, centre, links.delta[at]
                    )
                for j in range(0, tangent.shape[1], WIDTH):
                    interferes = load(self.interferes, link, j)
                    output = interferes * _filtered(centre, received, rows, j)
                    slope = conj(load(self.decodes, link, j) - output)
                    d_output = conj(interferes * _filtered(centre, tangent, rows, j))
                    for n in range(width):
                        entries = load(tangent, rows[n], j) * slope - load(received, rows[n], j) * d_output
                        links.delta[at, n] += simd.total(entries)


@inline
def _filtered(receiver: np.ndarray, received: np.ndarray, rows: np.ndarray, j: int) -> complex:
    """χᴴA_j for the group of beams from j, where the `receiver` χ combines these `rows` of A."""
    result = fill(0j)
    for n in range(len(rows)):
        result = fma(receiver[n].conjugate(), load(received, rows[n], j), result)
    return result


@inline
def _error_power(operator: MimoOperator, sample: int, band: int, link: int) -> float:
    """Σ_b e_b sent_b: the noise that estimation error adds to a link, for the powers in `sent`."""
    result = 0.0
    for tx in range(len(operator.work.sent) if operator.error.size else 0):
        result += operator.error[sample, band, operator.receiver[sample, link], tx] * operator.work.sent[tx]
    return result


@paste
def _moments(operator: MimoOperator, sample: int, band: int, link: int) -> tuple[np.ndarray, int]:
    """The error's moments at a link's receiver, and the row of A at which that receiver's antennas start."""
    receiver = operator.receiver[sample, link]
    return operator.varying.moments[sample, band, receiver], receiver * operator.varying.receive


@kernel
def _write_leak(operator: MimoOperator, sample: int, band: int, link: int, receiver: np.ndarray) -> None:
    """Write a link's leak T / Γ for its `receiver`, where the error differs among the antennas."""
    error, width, rows = operator.varying, operator.varying.transmit_width, operator.rows[sample, link]
    moments, offset = _moments(operator, sample, band, link)
    error_moments.clear(error)
    error_moments.add_leak(error, moments, rows, offset, receiver, receiver, 1 / operator.snr_gap)
    for tx in range(len(error.matrices)):
        if not width:
            operator.leak[sample, band, link, tx] = error.matrices[tx, 0].real
        for a in range(operator.leak_matrices.shape[4]):
            for b in range(width):
                operator.leak_matrices[sample, band, link, tx, a, b] = error.matrices[tx, a * width + b]


@kernel
def _apply_channel(
    operator: MimoOperator, sample: int, band: int, beams: np.ndarray, received: np.ndarray
) -> None:
    """Set `received` [rows, J] to H v_j for one band of `beams` [S, F, J, M].

    With estimation error it also sets `sent` to Re(Vᴴ beams) for each transmitter, where V is `point`. That
    is the transmitter's power if `beams` is V, and otherwise half of the power's change along `beams`.
    """
    work, point = operator.work, operator.point[sample, band]
    if operator.varying.moments.size:
        error_moments.set_sent(operator.varying, operator.serving[sample], point, beams[sample, band])
    for tx in range(len(work.sent)):
        own, work.sent[tx] = work.sorted_beams[work.first_beam[tx] : work.first_beam[tx + 1]], 0.0
        for n in range(len(own)):
            beam = beams[sample, band, own[n]]
            for m in range(len(beam)):
                put(beam[m], work.packed, n, m)
            if operator.error.size:
                work.sent[tx] += real_inner(point, beams[sample, band], own[n])
        multiply(work.packed, 0, work.channel[band, tx], work.columns[: len(own)], 0, len(received), False)
        for row in range(len(received)):
            for n in range(len(own)):
                put(get(work.columns, n, row), received, row, own[n])


@inline
def _apply_adjoint(operator: MimoOperator, sample: int, band: int) -> None:
    """The adjoint of `_apply_channel`: set each beam's `change` to Hᴴ tangent_j + sent_b v_j."""
    work, point, change = operator.work, operator.point[sample, band], operator.change[sample, band]
    for tx in range(len(work.sent)):
        own, rows = work.sorted_beams[work.first_beam[tx] : work.first_beam[tx + 1]], len(work.tangent)
        for row in range(rows):
            for n in range(len(own)):
                put(get(work.tangent, row, own[n]).conjugate(), work.columns, n, row)
        project(work.columns[: len(own)], work.channel[band, tx], work.packed, 0, rows, 1.0)
        for n in range(len(own)):
            for m in range(point.shape[1]):
                change[own[n], m] = get(work.packed, n, m) + work.sent[tx] * point[own[n], m]
    if operator.varying.moments.size:
        error_moments.apply_leak(operator.varying, operator.serving[sample], point, change)
