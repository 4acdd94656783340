"""MMSE filters at one end of the links: the twin of `_Side` in `links.py`. Each lane is a node.

The vectors of all links, beams or receivers, are [antenna, real or imaginary, link].
"""

from typing import Any, NamedTuple

import numpy as np

from torchpct._kernels.duality.constants import LEAST_ERROR, LOADING
from torchpct._kernels.duality.lanes import (
    WIDTH,
    cload,
    conj,
    cstore,
    fill,
    fma,
    get,
    if_less,
    imag,
    inner,
    load,
    pair,
    put,
    real,
    sqrt,
    store,
    summed,
)
from torchpct._kernels.runtime.jit import inline, kernel


class Side(NamedTuple):
    """One sample's nodes, and room to work on a group of eight. A last axis of 16 is complex lanes.

    Attributes:
        channel: [band, group, far site, antenna, far antenna, 16].
        members: [node, slot], its links in a band. `counts` [node] says how many.
        places: [node, antenna], which of its site's antennas it has, or −1.
        far: [link], the site of the other end.
        sizes: this sample's most antennas and most links of a node.
        heard, scaled: [link, antenna, 16].
        matrix: [n, n, 16], for the fewer of the links and the antennas.
        noise: [antenna, 8].
        wanted, found, work: [slot, antenna or link, 16].
        split: whether each site is a group of nodes that share its antennas, as a few large sites are.
    """

    channel: np.ndarray
    members: np.ndarray
    counts: np.ndarray
    places: np.ndarray
    far: np.ndarray
    sizes: np.ndarray
    heard: np.ndarray
    scaled: np.ndarray
    matrix: np.ndarray
    noise: np.ndarray
    wanted: np.ndarray
    found: np.ndarray
    work: np.ndarray
    split: bool


@inline
def whole(value: Any, split: bool) -> Any:
    """From a sum over each node's antennas to one over its site's."""
    return summed(value) if split else value


@kernel
def arrange(
    side: Side, channel: np.ndarray, near: np.ndarray, far: np.ndarray, masks: np.ndarray, sending: bool
) -> None:
    """Take in a sample's channel [F, R, B, N, M], each link's sites, and masks [K, A] that may be empty."""
    packed, members, counts, places = side.channel, side.members, side.counts, side.places
    for node in range(len(counts)):
        counts[node] = 0
    slots, antennas, share = 0, 0, WIDTH if side.split else 1
    for link in range(len(near)):
        first = link * len(masks) // len(near) if len(masks) else near[link] * share
        for node in range(first, first + share):
            members[node, counts[node]], side.far[link] = link, far[link]
            counts[node] += 1
            slots = max(slots, counts[node])
    for node in range(len(counts)):
        used, site = 0, near[members[node, 0]] if counts[node] else 0
        for antenna in range(node % share, channel.shape[4 if sending else 3] if counts[node] else 0, share):
            if not len(masks) or masks[node, antenna]:
                places[node, used] = antenna
                used += 1
        antennas, group, lane = max(antennas, used), node // WIDTH, node % WIDTH
        for a in range(used, places.shape[1]):
            places[node, a] = -1
        for band in range(len(packed)):
            for other in range(packed.shape[2]):
                for a in range(packed.shape[3]):
                    place = places[node, a]
                    for b in range(packed.shape[4]):
                        value = 0j
                        if a < used:
                            value = (
                                channel[band, other, site, b, place]
                                if sending
                                else channel[band, site, other, place, b]
                            )
                        put(value.real, packed, band, group, other, a, b, lane)
                        put(value.imag, packed, band, group, other, a, b, WIDTH + lane)
    side.sizes[0], side.sizes[1] = antennas, slots


@kernel
def make(
    side: Side,
    band: int,
    group: int,
    vectors: np.ndarray,
    m: np.ndarray,
    weights: int,
    streams: int,
    backwards: bool,
) -> None:
    """Leave in `found` the unit filters of a group of nodes, for their `noise` and a row of `weights`."""
    links, antennas, slots = len(side.far), side.sizes[0], side.sizes[1]
    heard, wanted, found, first = side.heard, side.wanted, side.found, band * links
    _hear(side, band, group, vectors)
    for slot in range(slots):
        for a in range(antennas):
            cstore(pair(0.0, 0.0), wanted, slot, a)
    for lane in range(WIDTH):
        for slot in range(side.counts[group * WIDTH + lane]):
            link = side.members[group * WIDTH + lane, slot]
            for a in range(antennas):
                put(get(heard, link, a, lane), wanted, slot, a, lane)
                put(get(heard, link, a, WIDTH + lane), wanted, slot, a, WIDTH + lane)

    if antennas <= links and not side.split:
        _among_antennas(side, group, m, weights + first)
    else:
        _among_links(side, group, m, weights + first)
    if streams > 1:
        _cancel(wanted, found, antennas, slots, streams, backwards, side.split)
    for slot in range(slots):
        # Their lengths span more decades than single precision can square.
        size, square = fill(1e-36), fill(1e-22)
        for a in range(antennas):
            x, y = real(cload(found, slot, a)), imag(cload(found, slot, a))
            size = size + if_less(x, 0.0, 0.0 - x, x) + if_less(y, 0.0, 0.0 - y, y)
        size = 1.0 / whole(size, side.split)
        for a in range(antennas):
            square = square + inner(cload(found, slot, a) * size, cload(found, slot, a) * size)
        square = 1.0 / sqrt(whole(square, side.split))
        for a in range(antennas):
            cstore(conj(cload(found, slot, a) * size) * square, found, slot, a)


@kernel
def _hear(side: Side, band: int, group: int, vectors: np.ndarray) -> None:
    """Each far vector through the channel. Two links and two antennas go at once, so no sum waits."""
    channel, heard, links, antennas = side.channel, side.heard, len(side.far), side.sizes[0]
    first = band * links
    for a in range(0, antennas, 2):
        c = min(a + 1, antennas - 1)
        for j in range(0, links, 2):
            k = min(j + 1, links - 1)
            site, other = side.far[j], side.far[k]
            ja = jc = ka = kc = pair(0.0, 0.0)
            for b in range(len(vectors)):
                x = pair(get(vectors, b, 0, first + j), get(vectors, b, 1, first + j))
                ja = fma(cload(channel, band, group, site, a, b), x, ja)
                jc = fma(cload(channel, band, group, site, c, b), x, jc)
                y = pair(get(vectors, b, 0, first + k), get(vectors, b, 1, first + k))
                ka = fma(cload(channel, band, group, other, a, b), y, ka)
                kc = fma(cload(channel, band, group, other, c, b), y, kc)
            cstore(ja, heard, j, a)
            cstore(jc, heard, j, c)
            cstore(ka, heard, k, a)
            cstore(kc, heard, k, c)


@kernel
def _among_antennas(side: Side, group: int, m: np.ndarray, weights: int) -> None:
    """weights_l C⁻¹h_l."""
    links, antennas, slots = len(side.far), side.sizes[0], side.sizes[1]
    heard, scaled, matrix, found = side.heard, side.scaled, side.matrix, side.found
    for j in range(links):
        for a in range(antennas):
            cstore(conj(cload(heard, j, a)) * get(m, weights + j), scaled, j, a)
    for slot in range(slots):
        store(fill(0.0), side.work, slot)
    for lane in range(WIDTH):
        count = side.counts[group * WIDTH + lane]
        for slot in range(count):
            put(get(m, weights + side.members[group * WIDTH + lane, slot]), side.work, slot, 0, lane)
        for a in range(antennas if count == 1 else 0):
            put(0.0, scaled, side.members[group * WIDTH + lane, 0], a, lane)
            put(0.0, scaled, side.members[group * WIDTH + lane, 0], a, WIDTH + lane)
    for a in range(0, antennas, 2):
        for b in range(0, a + 1, 2):
            c, d = min(a + 1, antennas - 1), min(b + 1, antennas - 1)
            ab = ad = cb = cd = pair(0.0, 0.0)
            for j in range(links):
                x, y, u, v = cload(heard, j, a), cload(heard, j, c), cload(scaled, j, b), cload(scaled, j, d)
                ab, ad, cb, cd = fma(x, u, ab), fma(x, v, ad), fma(y, u, cb), fma(y, v, cd)
            cstore(ab, matrix, a, b)
            cstore(ad, matrix, a, d)
            cstore(cb, matrix, c, b)
            cstore(cd, matrix, c, d)
    trace = fill(0.0)
    for a in range(antennas):
        trace = trace + load(matrix, a, a)
    for a in range(antennas):
        store(load(matrix, a, a) + (load(side.noise, a) + trace * LOADING), matrix, a, a)
        for slot in range(slots):
            cstore(cload(side.wanted, slot, a) * load(side.work, slot), found, slot, a)
    solve(matrix, antennas, found, slots)


@kernel
def _among_links(side: Side, group: int, m: np.ndarray, weights: int) -> None:
    """The same by Woodbury's identity."""
    links, antennas, slots = len(side.far), side.sizes[0], side.sizes[1]
    heard, scaled, matrix, work = side.heard, side.scaled, side.matrix, side.work
    for a in range(antennas):
        inverse = 1.0 / load(side.noise, a)
        for j in range(links):
            cstore(cload(heard, j, a) * inverse, scaled, j, a)
    for i in range(links):
        for j in range(i + 1):
            entry = pair(0.0, 0.0)
            for a in range(antennas):
                entry = entry + conj(cload(heard, i, a)) * cload(scaled, j, a)
            cstore(whole(entry, side.split), matrix, i, j)
        store(load(matrix, i, i) * (1 + LOADING) + 1 / get(m, weights + i), matrix, i, i)
        for slot in range(slots):
            cstore(pair(0.0, 0.0), work, slot, i)
    for lane in range(WIDTH):
        for slot in range(side.counts[group * WIDTH + lane]):
            put(1.0, work, slot, side.members[group * WIDTH + lane, slot], lane)
    solve(matrix, links, work, slots)
    for a in range(antennas):
        for slot in range(slots):
            entry = pair(0.0, 0.0)
            for j in range(links):
                entry = entry + cload(work, slot, j) * cload(scaled, j, a)
            cstore(entry, side.found, slot, a)


@kernel
def solve(matrix: np.ndarray, size: int, vectors: np.ndarray, count: int) -> None:
    """Replace vectors by matrix⁻¹ times them, and the matrix's lower triangle by its Cholesky factor."""
    for k in range(size):
        least = load(matrix, k, k) * (LOADING / 16)
        for i in range(k, size):
            entry = cload(matrix, i, k)
            for t in range(k):
                entry = entry - cload(matrix, i, t) * conj(cload(matrix, k, t))
            if i == k:  # the diagonal holds reciprocals
                store(1.0 / sqrt(if_less(real(entry), least, least, real(entry))), matrix, k, k)
            else:
                cstore(entry * load(matrix, k, k), matrix, i, k)
    for i in range(size):
        for each in range(count):
            entry = cload(vectors, each, i)
            for t in range(i):
                entry = entry - cload(matrix, i, t) * cload(vectors, each, t)
            cstore(entry * load(matrix, i, i), vectors, each, i)
    for i in range(size - 1, -1, -1):
        for each in range(count):
            entry = cload(vectors, each, i)
            for t in range(i + 1, size):
                entry = entry - conj(cload(matrix, t, i)) * cload(vectors, each, t)
            cstore(entry * load(matrix, i, i), vectors, each, i)


@kernel
def _cancel(
    wanted: np.ndarray,
    found: np.ndarray,
    antennas: int,
    slots: int,
    streams: int,
    backwards: bool,
    split: bool,
) -> None:
    for user in range(0, slots, streams):
        first, step = (user + streams - 1, -1) if backwards else (user, 1)
        for place in range(streams - 1):
            done, error = first + step * place, fill(0.0)
            for a in range(antennas):
                error = error - inner(cload(wanted, done, a), cload(found, done, a))
            error = whole(error, split) + 1.0
            for later in range(place + 1, streams):
                stream, overlap = first + step * later, pair(0.0, 0.0)
                for a in range(antennas):
                    overlap = overlap + conj(cload(wanted, done, a)) * cload(found, stream, a)
                overlap = whole(overlap, split) / if_less(error, LEAST_ERROR, LEAST_ERROR, error)
                for a in range(antennas):
                    cstore(cload(found, stream, a) + cload(found, done, a) * overlap, found, stream, a)


@kernel
def deliver(side: Side, group: int, vectors: np.ndarray, first: int) -> None:
    """Copy a group's filters to the vectors of their links, in the band that starts at link `first`."""
    for lane in range(WIDTH):
        node = group * WIDTH + lane
        for slot in range(side.counts[node]):
            link = first + side.members[node, slot]
            for a in range(side.sizes[0]):
                if side.places[node, a] >= 0:
                    put(get(side.found, slot, a, lane), vectors, side.places[node, a], 0, link)
                    put(get(side.found, slot, a, WIDTH + lane), vectors, side.places[node, a], 1, link)
