"""MMSE filters at one end of the links, as in `learned/duality/mmse_filters.py`, which defines the terms.

Each lane of a vector works on another node, so a *group* of eight nodes is solved at once.
The beams or the receivers of all links are stored as [antenna, real or imaginary part, link].

`network/system.py` defines the sizes in the shapes.
"""

from typing import Any, NamedTuple

import numpy as np

from torchpct._kernels.duality.constants import LEAST_MSE, LOADING
from torchpct._kernels.runtime.jit import inline, kernel
from torchpct._kernels.runtime.simd import (
    WIDTH,
    abs2,
    cload,
    conj,
    cstore,
    fill32,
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


class FilterSpace(NamedTuple):
    """One sample's nodes, and arrays for working on one group. A last axis of 16 is a complex vector.

    Attributes:
        channel: [band, group, far site, antenna, far antenna, 16].
        members: [node, slot], each node's links in a band. `counts` [node] says how many it has.
        places: [node, antenna], the index of each of its antennas at its site, or −1 for padding.
        far: [link], the site at the far end.
        sizes: the most antennas and the most links of any node in this sample.
        effective: [link, antenna, 16], the effective channels h_j. `scaled` holds them times a weight.
        matrix: [n, n, 16], where n is the smaller of the numbers of links and of antennas.
        noise: [antenna, 8], the diagonal that is added to the covariance.
        own, filters: [slot, antenna, 16], the h_l and the filters of the nodes' own links.
        work: [slot, link, 16], scratch space.
        split: whether each site takes a whole group, with its antennas dealt out among the lanes.
    """

    channel: np.ndarray
    members: np.ndarray
    counts: np.ndarray
    places: np.ndarray
    far: np.ndarray
    sizes: np.ndarray
    effective: np.ndarray
    scaled: np.ndarray
    matrix: np.ndarray
    noise: np.ndarray
    own: np.ndarray
    filters: np.ndarray
    work: np.ndarray
    split: bool


@inline
def site_sum(value: Any, split: bool) -> Any:
    """Complete a sum over antennas. If a site is `split`, each lane has only a part of it."""
    return summed(value) if split else value


@kernel
def load_channel(
    space: FilterSpace,
    channel: np.ndarray,
    near: np.ndarray,
    far: np.ndarray,
    masks: np.ndarray,
    sending: bool,
) -> None:
    """Group a sample's links by node, and copy its channel [F, R, B, N, M] into the lanes.

    `near` and `far` [L] are each link's sites, and the `masks` [K, A] may be empty. `sending` says whether
    the near end is the transmitter.
    """
    packed, members, counts, places = space.channel, space.members, space.counts, space.places
    for node in range(len(counts)):
        counts[node] = 0
    slots, antennas, share = 0, 0, WIDTH if space.split else 1
    for link in range(len(near)):
        first = link * len(masks) // len(near) if len(masks) else near[link] * share
        for node in range(first, first + share):
            members[node, counts[node]], space.far[link] = link, far[link]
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
    space.sizes[0], space.sizes[1] = antennas, slots


@kernel
def compute_filters(
    space: FilterSpace,
    band: int,
    group: int,
    vectors: np.ndarray,
    mem: np.ndarray,
    weights: int,
    streams: int,
    reverse: bool,
) -> None:
    """`MmseFilters.filters` for one group in one band. The result is left in `space.filters`.

    `vectors` are the far end's filters, `weights` is the address of p or λ, and `space.noise` must be filled.
    """
    links, antennas, slots = len(space.far), space.sizes[0], space.sizes[1]
    effective, own, filters, first = space.effective, space.own, space.filters, band * links
    _effective_channels(space, band, group, vectors)
    for slot in range(slots):
        for a in range(antennas):
            cstore(fill32(0j), own, slot, a)
    for lane in range(WIDTH):
        for slot in range(space.counts[group * WIDTH + lane]):
            link = space.members[group * WIDTH + lane, slot]
            for a in range(antennas):
                put(get(effective, link, a, lane), own, slot, a, lane)
                put(get(effective, link, a, WIDTH + lane), own, slot, a, WIDTH + lane)

    if antennas <= links and not space.split:
        _solve_over_antennas(space, group, mem, weights + first)
    else:
        _solve_over_links(space, group, mem, weights + first)
    if streams > 1:
        _cancel_streams(own, filters, antennas, slots, streams, reverse, space.split)
    for slot in range(slots):
        # Their lengths span more decades than single precision can square.
        size, square = fill32(1e-36), fill32(1e-22)
        for a in range(antennas):
            x, y = real(cload(filters, slot, a)), imag(cload(filters, slot, a))
            size = size + if_less(x, 0.0, 0.0 - x, x) + if_less(y, 0.0, 0.0 - y, y)
        size = 1.0 / site_sum(size, space.split)
        for a in range(antennas):
            square = square + abs2(cload(filters, slot, a) * size)
        square = 1.0 / sqrt(site_sum(square, space.split))
        for a in range(antennas):
            cstore(conj(cload(filters, slot, a) * size) * square, filters, slot, a)


@kernel
def _effective_channels(space: FilterSpace, band: int, group: int, vectors: np.ndarray) -> None:
    """Fill `space.effective`. Two links and two antennas go at once, so that four sums are independent."""
    channel, effective, links, antennas = space.channel, space.effective, len(space.far), space.sizes[0]
    first = band * links
    for a in range(0, antennas, 2):
        c = min(a + 1, antennas - 1)
        for j in range(0, links, 2):
            k = min(j + 1, links - 1)
            site, other = space.far[j], space.far[k]
            ja = jc = ka = kc = fill32(0j)
            for b in range(len(vectors)):
                x = pair(get(vectors, b, 0, first + j), get(vectors, b, 1, first + j))
                ja = fma(cload(channel, band, group, site, a, b), x, ja)
                jc = fma(cload(channel, band, group, site, c, b), x, jc)
                y = pair(get(vectors, b, 0, first + k), get(vectors, b, 1, first + k))
                ka = fma(cload(channel, band, group, other, a, b), y, ka)
                kc = fma(cload(channel, band, group, other, c, b), y, kc)
            cstore(ja, effective, j, a)
            cstore(jc, effective, j, c)
            cstore(ka, effective, k, a)
            cstore(kc, effective, k, c)


@kernel
def _solve_over_antennas(space: FilterSpace, group: int, mem: np.ndarray, weights: int) -> None:
    """filters_l = weights_l C⁻¹h_l, by factorising C = diag(noise) + Σ_j weights_j h_j h_jᴴ.

    If a node has one link, that link's term is left out of C. It only scales the filter, and adds rounding.
    C's diagonal also gains `LOADING` times the trace of the sum.
    """
    links, antennas, slots = len(space.far), space.sizes[0], space.sizes[1]
    effective, scaled, matrix, filters = space.effective, space.scaled, space.matrix, space.filters
    for j in range(links):
        for a in range(antennas):
            cstore(conj(cload(effective, j, a)) * get(mem, weights + j), scaled, j, a)
    for slot in range(slots):
        store(fill32(0.0), space.work, slot)
    for lane in range(WIDTH):
        count = space.counts[group * WIDTH + lane]
        for slot in range(count):
            put(get(mem, weights + space.members[group * WIDTH + lane, slot]), space.work, slot, 0, lane)
        for a in range(antennas if count == 1 else 0):
            put(0.0, scaled, space.members[group * WIDTH + lane, 0], a, lane)
            put(0.0, scaled, space.members[group * WIDTH + lane, 0], a, WIDTH + lane)
    for a in range(0, antennas, 2):
        for b in range(0, a + 1, 2):
            c, d = min(a + 1, antennas - 1), min(b + 1, antennas - 1)
            ab = ad = cb = cd = fill32(0j)
            for j in range(links):
                x, y, u, v = (
                    cload(effective, j, a),
                    cload(effective, j, c),
                    cload(scaled, j, b),
                    cload(scaled, j, d),
                )
                ab, ad, cb, cd = fma(x, u, ab), fma(x, v, ad), fma(y, u, cb), fma(y, v, cd)
            cstore(ab, matrix, a, b)
            cstore(ad, matrix, a, d)
            cstore(cb, matrix, c, b)
            cstore(cd, matrix, c, d)
    trace = fill32(0.0)
    for a in range(antennas):
        trace = trace + load(matrix, a, a)
    for a in range(antennas):
        store(load(matrix, a, a) + (load(space.noise, a) + trace * LOADING), matrix, a, a)
        for slot in range(slots):
            cstore(cload(space.own, slot, a) * load(space.work, slot), filters, slot, a)
    cholesky_solve(matrix, antennas, filters, slots)


@kernel
def _solve_over_links(space: FilterSpace, group: int, mem: np.ndarray, weights: int) -> None:
    """The same by Woodbury's identity: filters = D⁻¹H (diag(1/weights) + HᴴD⁻¹H)⁻¹, with D = diag(noise).

    The columns of H are the h_j. The diagonal of HᴴD⁻¹H is raised by the share `LOADING`.
    """
    links, antennas, slots = len(space.far), space.sizes[0], space.sizes[1]
    effective, scaled, matrix, work = space.effective, space.scaled, space.matrix, space.work
    for a in range(antennas):
        inverse = 1.0 / load(space.noise, a)
        for j in range(links):
            cstore(cload(effective, j, a) * inverse, scaled, j, a)
    for i in range(links):
        for j in range(i + 1):
            entry = fill32(0j)
            for a in range(antennas):
                entry = entry + conj(cload(effective, i, a)) * cload(scaled, j, a)
            cstore(site_sum(entry, space.split), matrix, i, j)
        store(load(matrix, i, i) * (1 + LOADING) + 1 / get(mem, weights + i), matrix, i, i)
        for slot in range(slots):
            cstore(fill32(0j), work, slot, i)
    for lane in range(WIDTH):
        for slot in range(space.counts[group * WIDTH + lane]):
            put(1.0, work, slot, space.members[group * WIDTH + lane, slot], lane)
    cholesky_solve(matrix, links, work, slots)
    for a in range(antennas):
        for slot in range(slots):
            entry = fill32(0j)
            for j in range(links):
                entry = entry + cload(work, slot, j) * cload(scaled, j, a)
            cstore(entry, space.filters, slot, a)


@kernel
def cholesky_solve(matrix: np.ndarray, size: int, vectors: np.ndarray, count: int) -> None:
    """Replace the first `count` vectors x by matrix⁻¹x, and the matrix's lower triangle by its factor.

    The factor's diagonal is stored inverted. A pivot is at least `LOADING` / 16 times its original entry.
    """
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
def _cancel_streams(
    own: np.ndarray,
    filters: np.ndarray,
    antennas: int,
    slots: int,
    streams: int,
    reverse: bool,
    split: bool,
) -> None:
    """Take each user's cancelled streams out of the covariance, by the Sherman-Morrison formula."""
    for user in range(0, slots, streams):
        first, step = (user + streams - 1, -1) if reverse else (user, 1)
        for place in range(streams - 1):
            cancelled, mse = first + step * place, fill32(0.0)
            for a in range(antennas):
                mse = mse - inner(cload(own, cancelled, a), cload(filters, cancelled, a))
            mse = site_sum(mse, split) + 1.0
            for later in range(place + 1, streams):
                stream, overlap = first + step * later, fill32(0j)
                for a in range(antennas):
                    overlap = overlap + conj(cload(own, cancelled, a)) * cload(filters, stream, a)
                overlap = site_sum(overlap, split) / if_less(mse, LEAST_MSE, LEAST_MSE, mse)
                for a in range(antennas):
                    cstore(
                        cload(filters, stream, a) + cload(filters, cancelled, a) * overlap, filters, stream, a
                    )


@kernel
def store_filters(space: FilterSpace, group: int, vectors: np.ndarray, first: int) -> None:
    """Copy a group's filters to the `vectors` of their links, in the band that starts at link `first`."""
    for lane in range(WIDTH):
        node = group * WIDTH + lane
        for slot in range(space.counts[node]):
            link = first + space.members[node, slot]
            for a in range(space.sizes[0]):
                if space.places[node, a] >= 0:
                    put(get(space.filters, slot, a, lane), vectors, space.places[node, a], 0, link)
                    put(get(space.filters, slot, a, WIDTH + lane), vectors, space.places[node, a], 1, link)
