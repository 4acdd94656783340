"""Complex channels as the climb's medium.

With A_j what a link's antennas hear of beam j, its surrogate is q = 2 Re(χᴴA_own) − Σ_j m_j |χᴴA_j|² − n‖χ‖².
The mask m is `System.interferes`, and the noise n grows with each transmitter's power by the estimation
error. So q has the gradient 2χz_j in A_j, where z_j = [j is its own] − m_j χᴴA_j.
"""

from typing import NamedTuple

import numpy as np

from torchpct._kernels.interior_point.whitening import multiply, project
from torchpct._kernels.runtime.jit import inline, kernel
from torchpct._kernels.runtime.simd import (
    WIDTH,
    aligned,
    conj,
    fill,
    fma,
    get,
    load,
    padded,
    put,
    store,
    total,
)
from torchpct._kernels.trust_region.links import Links, inner


class Space(NamedTuple):
    """One thread's work space. The antennas of all receivers form one list of *rows*, ended by a dead one.

    Attributes:
        channel: [F, B, M, rows].
        heard: A, [F, rows, J].
        moved: one band's change in A, or the gradient in it.
        order, first: the beams sorted by transmitter, and where each transmitter's start.
        packed, lines: one transmitter's beams, [J, M], and their columns of A, [J, rows].
        sent: [B], a value for each transmitter.
    """

    channel: np.ndarray
    heard: np.ndarray
    moved: np.ndarray
    order: np.ndarray
    first: np.ndarray
    packed: np.ndarray
    lines: np.ndarray
    sent: np.ndarray

    @classmethod
    def allocate(cls, shape: tuple[int, ...], beams: int) -> "Space":
        """For a channel of the `shape` [S, F, R, B, N, M]."""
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


class Channels(NamedTuple):
    """A batch of systems, and the arrays of their V-updates.

    Attributes:
        channel, serving, error: as in `System`, with `error` empty for none.
        rows: [S, L, W], the antennas that each link listens with.
        receiver: [S, L], whose antennas those are.
        counted, owned: [L, J], m and the mask of each link's own beam.
        point, change: [S, F, J, M].
        directions, constant, leak: as in `Quadratic`.
    """

    space: Space
    gap: float
    channel: np.ndarray
    serving: np.ndarray
    error: np.ndarray
    rows: np.ndarray
    receiver: np.ndarray
    counted: np.ndarray
    owned: np.ndarray
    point: np.ndarray
    change: np.ndarray
    directions: np.ndarray
    constant: np.ndarray
    leak: np.ndarray

    def tune(self, sample: int) -> None:
        _, bands, receivers, transmitters, receive, antennas = self.channel.shape
        slot = 0
        for tx in range(transmitters):
            for beam in range(self.serving.shape[1]):
                if self.serving[sample, beam] == tx:
                    self.space.order[slot], slot = beam, slot + 1
            self.space.first[tx + 1] = slot
        for band in range(bands):
            for tx in range(transmitters):
                for row in range(receivers * receive):
                    entries = self.channel[sample, band, row // receive, tx, row % receive]
                    for m in range(antennas):
                        put(entries[m], self.space.channel, band, tx, m, row)

    def listen(self, sample: int, links: Links) -> None:
        count, width = self.rows.shape[1:]
        for band in range(len(self.space.heard)):
            heard = self.space.heard[band]
            _radiate(self, sample, band, self.point, heard)
            for link in range(count):
                at, rows = band * count + link, self.rows[sample, link]
                for n in range(width):
                    links.wanted[at, n] = get(heard, rows[n], links.beam[link])
                    for other in range(n + 1):
                        entry = fill(0j)
                        for j in range(0, heard.shape[1], WIDTH):
                            counted = load(heard, rows[n], j) * load(self.counted, link, j)
                            entry = fma(counted, conj(load(heard, rows[other], j)), entry)
                        links.covariance[at, n, other] = total(entry)
                    links.covariance[at, n, n] += 1 + _leaked(self, sample, band, link)

    def pose(self, sample: int, links: Links) -> None:
        _, bands, count, transmitters, antennas = self.directions.shape
        receive, scale = self.channel.shape[4], 1 / np.sqrt(self.gap)
        for at in range(bands * count):
            band, link = divmod(at, count)
            receiver, size = self.receiver[sample, link], inner(links.tried, links.tried, at) / self.gap
            self.constant[sample, band, link] = -size
            for tx in range(transmitters):
                direction = self.directions[sample, band, link, tx]
                for m in range(antennas):
                    direction[m] = 0.0
                for n in range(self.rows.shape[2]):
                    antenna = self.rows[sample, link, n] - receiver * receive
                    if antenna < receive:
                        entries, weight = (
                            self.channel[sample, band, receiver, tx, antenna],
                            links.tried[at, n],
                        )
                        for m in range(antennas):
                            direction[m] += entries[m].conjugate() * (scale * weight)
                if self.error.size:
                    self.leak[sample, band, link, tx] = size * self.error[sample, band, receiver, tx]

    def press(self, sample: int, links: Links) -> None:
        space, (count, width), moved = self.space, self.rows.shape[1:], self.space.moved
        for band in range(len(space.heard)):
            for row in range(len(moved)):
                for j in range(0, moved.shape[1], WIDTH):
                    store(fill(0j), moved, row, j)
            for tx in range(len(space.sent)):
                space.sent[tx] = 0.0
            for link in range(count):
                at, rows = band * count + link, self.rows[sample, link]
                base, move, price = links.base[at], links.moves[at], 2 * links.price[at]
                for j in range(0, moved.shape[1], WIDTH):
                    counted = load(self.counted, link, j)
                    slope = (
                        load(self.owned, link, j) - counted * _through(base, space.heard[band], rows, j)
                    ) * price
                    turned = counted * _through(move, space.heard[band], rows, j) * -price
                    for n in range(width):
                        entries = fma(move[n], slope, fma(base[n], turned, load(moved, rows[n], j)))
                        store(entries, moved, rows[n], j)
                for tx in range(len(space.sent) if self.error.size else 0):
                    error = self.error[sample, band, self.receiver[sample, link], tx]
                    space.sent[tx] -= 2 * price * error * inner(links.base, links.moves, at)
            _gather(self, sample, band)

    def hear(self, sample: int, links: Links) -> None:
        space, (count, width), moved = self.space, self.rows.shape[1:], self.space.moved
        for band in range(len(space.heard)):
            heard = space.heard[band]
            _radiate(self, sample, band, self.change, moved)
            for link in range(count):
                at, rows = band * count + link, self.rows[sample, link]
                base, leaked = links.base[at], 2 * _leaked(self, sample, band, link)
                for n in range(width):
                    links.moves[at, n] = -leaked * base[n]
                for j in range(0, moved.shape[1], WIDTH):
                    counted = load(self.counted, link, j)
                    slope = conj(load(self.owned, link, j) - counted * _through(base, heard, rows, j))
                    passed = conj(counted * _through(base, moved, rows, j))
                    for n in range(width):
                        entries = load(moved, rows[n], j) * slope - load(heard, rows[n], j) * passed
                        links.moves[at, n] += total(entries)


@inline
def _through(receiver: np.ndarray, heard: np.ndarray, rows: np.ndarray, j: int) -> complex:
    """χᴴA for one group of beams."""
    result = fill(0j)
    for n in range(len(rows)):
        result = fma(receiver[n].conjugate(), load(heard, rows[n], j), result)
    return result


@inline
def _leaked(medium: Channels, sample: int, band: int, link: int) -> float:
    """The estimation error that the powers in `sent` bring a link."""
    result = 0.0
    for tx in range(len(medium.space.sent) if medium.error.size else 0):
        result += medium.error[sample, band, medium.receiver[sample, link], tx] * medium.space.sent[tx]
    return result


@kernel
def _radiate(medium: Channels, sample: int, band: int, beams: np.ndarray, heard: np.ndarray) -> None:
    """Set `heard` to what every antenna gets of `beams`, and `sent` to Re(Vᴴ beams) at each transmitter."""
    space, point = medium.space, medium.point[sample, band]
    for tx in range(len(space.sent)):
        own, space.sent[tx] = space.order[space.first[tx] : space.first[tx + 1]], 0.0
        for n in range(len(own)):
            beam = beams[sample, band, own[n]]
            for m in range(len(beam)):
                put(beam[m], space.packed, n, m)
            if medium.error.size:
                space.sent[tx] += inner(point, beams[sample, band], own[n])
        multiply(space.packed, 0, space.channel[band, tx], space.lines[: len(own)], 0, len(heard), False)
        for row in range(len(heard)):
            for n in range(len(own)):
                put(get(space.lines, n, row), heard, row, own[n])


@inline
def _gather(medium: Channels, sample: int, band: int) -> None:
    """The transpose of `_radiate`, from `moved` and `sent` to `change`."""
    space, point, change = medium.space, medium.point[sample, band], medium.change[sample, band]
    for tx in range(len(space.sent)):
        own, rows = space.order[space.first[tx] : space.first[tx + 1]], len(space.moved)
        for row in range(rows):
            for n in range(len(own)):
                put(get(space.moved, row, own[n]).conjugate(), space.lines, n, row)
        project(space.lines[: len(own)], space.channel[band, tx], space.packed, 0, rows, 1.0)
        for n in range(len(own)):
            for m in range(point.shape[1]):
                change[own[n], m] = get(space.packed, n, m) + space.sent[tx] * point[own[n], m]
