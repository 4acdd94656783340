"""`BeamLinks` and `PowerLinks` of `learned/duality/links.py` for one sample.

`network/system.py` defines the sizes in the shapes.
"""

from typing import Any, NamedTuple

import numpy as np

from torchpct._kernels.duality.constants import LOADING, SQUARINGS
from torchpct._kernels.duality.controller_kernel import Layout
from torchpct._kernels.duality.mmse_filters import (
    FilterSpace,
    cholesky_solve,
    compute_filters,
    site_sum,
    store_filters,
)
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
)
from torchpct._kernels.runtime.simd32 import transpose


class RowAddresses(NamedTuple):
    """Where the rows of `FilterInputs`, `LinkGains` and `Score` lie in `mem`.

    `forecast` is `FilterInputs.powers`, and `antenna_weights` is −1 if there are none. `motion` is the first
    of four rows, and `strengths` is the argument of `layer.initialise`.
    """

    dual_powers: int
    price: int
    forecast: int
    receiver_step: int
    receiver_momentum: int
    antenna_weights: int
    direct: int
    motion: int
    strengths: int
    powers: int
    rates: int
    value: int
    scale: int


class LinkVectors(NamedTuple):
    """The vectors of every link, each [antenna, real or imaginary part, link].

    Attributes:
        beams: the unit beams d.
        receivers: those that the beams are made for. `move` is their last step.
        residual: the `mmse` receivers, turned to the same phase, less the `receivers`.
    """

    beams: np.ndarray
    receivers: np.ndarray
    move: np.ndarray
    residual: np.ndarray
    mmse: np.ndarray


@inline
def _read(vectors: np.ndarray, antenna: int, link: int) -> Any:
    """One antenna's entries of eight links, as a complex vector."""
    return pair(load(vectors, antenna, 0, link), load(vectors, antenna, 1, link))


@inline
def _write(value: Any, vectors: np.ndarray, antenna: int, link: int) -> None:
    store(real(value), vectors, antenna, 0, link)
    store(imag(value), vectors, antenna, 1, link)


@kernel
def clear(vectors: np.ndarray) -> None:
    """Set all entries to 0."""
    for antenna in range(len(vectors)):
        for link in range(0, vectors.shape[2], WIDTH):
            _write(fill32(0j), vectors, antenna, link)


@kernel
def initial_receivers(
    space: FilterSpace, receivers: np.ndarray, left: np.ndarray, right: np.ndarray, leakage_weight: float
) -> None:
    """`links.initial_receivers` for a downlink with one stream and no clusters.

    `left` and `right` are scratch matrices [N, N, 16] for the leakage and for the signal, stored by column.
    """
    channel, links, size = space.channel, len(space.far), len(receivers)
    serving = space.noise
    for band in range(len(channel)):
        for group in range(channel.shape[1]):
            for lane in range(WIDTH):
                put(space.far[min(group * WIDTH + lane, links - 1)], serving, 0, lane)
            trace = fill32(0.0)
            for i in range(size):
                for j in range(size):
                    leakage = signal = fill32(0j)
                    for site in range(channel.shape[2]):
                        entry, apart = fill32(0j), load(serving, 0) - site
                        for b in range(channel.shape[4]):
                            x = conj(cload(channel, band, group, site, i, b))
                            entry = entry + x * cload(channel, band, group, site, j, b)
                        own = if_less(apart * apart, 0.5, 1.0, 0.0)
                        leakage, signal = leakage + entry * (1.0 - own), signal + entry * own
                    cstore(leakage * (leakage_weight / channel.shape[4]), left, i, j)
                    cstore(signal, right, j, i)
                trace = trace + load(left, i, i)
            for i in range(size):
                store(load(left, i, i) + (trace * LOADING + 1.0), left, i, i)
            cholesky_solve(left, size, right, size)
            for _ in range(SQUARINGS):
                _square(right, left, size)
            longest = fill32(-1.0)
            for j in range(size):
                length = fill32(1e-22)
                for i in range(size):
                    length = length + abs2(cload(right, j, i))
                for i in range(size):
                    chosen = if_less(longest, length, cload(right, j, i) / sqrt(length), cload(left, 0, i))
                    cstore(chosen, left, 0, i)
                    _write(chosen, receivers, i, band * links + group * WIDTH)
                longest = if_less(longest, length, length, longest)


@kernel
def _square(matrix: np.ndarray, spare: np.ndarray, size: int) -> None:
    """Replace the matrix A by (A / ‖A‖)², with the Frobenius norm."""
    length = fill32(1e-22)
    for i in range(size):
        for j in range(size):
            length = length + abs2(cload(matrix, i, j))
    for i in range(size):
        for j in range(size):
            cstore(cload(matrix, i, j) / sqrt(length), spare, i, j)
    for i in range(size):
        for j in range(size):
            entry = fill32(0j)
            for k in range(size):
                entry = entry + cload(spare, i, k) * cload(spare, k, j)
            cstore(entry, matrix, i, j)


@kernel
def initial_strengths(
    transmit: FilterSpace, receivers: np.ndarray, mem: np.ndarray, strengths: int, perturbation: np.ndarray
) -> None:
    """Perturb and normalise the receivers, and write ‖Hᴴu‖² to the row `strengths`."""
    channel, links = transmit.channel, len(transmit.far)
    for link in range(0, len(channel) * links, WIDTH):
        length = fill32(1e-22)
        for b in range(len(receivers)):
            x = _read(receivers, b, link) * load(perturbation, b, link)
            length = length + abs2(x)
        for b in range(len(receivers)):
            _write(_read(receivers, b, link) * load(perturbation, b, link) / sqrt(length), receivers, b, link)
    for band in range(len(channel)):
        for node in range(len(transmit.counts)):
            for slot in range(transmit.counts[node]):
                link, strength = transmit.members[node, slot], fill32(0.0)
                place = band * links + link
                for a in range(transmit.sizes[0]):
                    entry = fill32(0j)
                    for b in range(len(receivers)):
                        x = pair(get(receivers, b, 0, place), get(receivers, b, 1, place))
                        entry = entry + cload(channel, band, node // WIDTH, transmit.far[link], a, b) * x
                    strength = strength + abs2(entry)
                store(site_sum(strength, transmit.split), transmit.noise, 0)
                put(get(transmit.noise, 0, node % WIDTH), mem, strengths + place)


@kernel
def update_beams(
    mem: np.ndarray,
    rows: RowAddresses,
    space: FilterSpace,
    vectors: LinkVectors,
    sites: np.ndarray,
    error: np.ndarray,
    streams: int,
    move_receivers: bool,
) -> None:
    """The first half of `BeamLinks.update_filters`: move the receivers if asked, and make the beams for them.

    `sites` [L] are the links' transmitters, and the `error` variance [F, R, B] may be empty.
    """
    beams, receivers, links = vectors.beams, vectors.receivers, len(sites)
    count = len(space.channel) * links
    for link in range(0, count if move_receivers and len(receivers) > 1 else 0, WIDTH):
        step, momentum = load(mem, rows.receiver_step + link), load(mem, rows.receiver_momentum + link)
        length = fill32(1e-22)
        for b in range(len(receivers)):
            x = _read(receivers, b, link) + _read(vectors.residual, b, link) * step
            x = x + _read(vectors.move, b, link) * momentum
            length = length + abs2(x)
            _write(x, vectors.move, b, link)
        for b in range(len(receivers)):
            x = _read(vectors.move, b, link) / sqrt(length)
            _write(x - _read(receivers, b, link), vectors.move, b, link)
            _write(x, receivers, b, link)
    if len(beams) == 1 and rows.antenna_weights < 0:
        for link in range(0, count, WIDTH):
            _write(fill32(1 + 0j), beams, 0, link)
        return
    for band in range(len(space.channel)):
        for group in range(space.channel.shape[1]):
            for lane in range(WIDTH):
                node = group * WIDTH + lane
                link = space.members[node, 0] if space.counts[node] else 0
                price, leak = get(mem, rows.price + band * links + link), np.float32(0)
                for j in range(links if len(error) else 0):
                    variance = np.float32(error[band, space.far[j], sites[link]])
                    leak += variance * get(mem, rows.dual_powers + band * links + j)
                for a in range(space.sizes[0]):
                    place = rows.antenna_weights + sites[link] * len(beams) + max(0, space.places[node, a])
                    weighted = price if rows.antenna_weights < 0 else price * get(mem, place)
                    put(weighted + leak, space.noise, a, lane)
            compute_filters(space, band, group, receivers, mem, rows.dual_powers, streams, True)
            store_filters(space, group, beams, band * links)
    for link in range(count if rows.antenna_weights >= 0 else 0):
        used, weights = np.float32(1e-22), rows.antenna_weights + sites[link % links] * len(beams)
        for a in range(len(beams)):
            used += get(mem, weights + a) * (get(beams, a, 0, link) ** 2 + get(beams, a, 1, link) ** 2)
        scale = 1 / np.sqrt(used)
        for a in range(len(beams)):
            put(get(beams, a, 0, link) * scale, beams, a, 0, link)
            put(get(beams, a, 1, link) * scale, beams, a, 1, link)


@kernel
def update_receivers(
    mem: np.ndarray,
    layout: Layout,
    rows: RowAddresses,
    space: FilterSpace,
    vectors: LinkVectors,
    sites: np.ndarray,
    error: np.ndarray,
    streams: int,
    gap: float,
) -> None:
    """The second half: find the beams' MMSE receivers, and fill the rows and matrices of `LinkGains`.

    `sites` [L] are the links' receiving sites.
    """
    beams, links, pitch, lengths = vectors.beams, layout.links, layout.pitch, layout.scratch
    for link in range(0, layout.bands * links if len(error) else 0, WIDTH):
        length = fill32(0.0)
        for a in range(len(beams)):
            length = length + abs2(_read(beams, a, link))
        store(length, mem, lengths + link)
    for band in range(layout.bands):
        first = band * links
        cross, back = layout.cross + first * pitch, layout.cross_transposed + first * pitch
        for group in range(space.channel.shape[1]):
            for lane in range(WIDTH):
                node, noise = group * WIDTH + lane, np.float32(1)
                for j in range(links if len(error) and space.counts[node] else 0):
                    sent = get(mem, lengths + first + j) * get(mem, rows.forecast + first + j)
                    noise += np.float32(error[band, sites[space.members[node, 0]], space.far[j]]) * sent
                for a in range(space.sizes[0]):
                    put(noise, space.noise, a, lane)
            compute_filters(space, band, group, beams, mem, rows.forecast, streams, False)
            store_filters(space, group, vectors.mmse, first)
            _cross_gains(mem, cross, pitch, space, group)
        for link in range(links):
            put(get(mem, cross + link * pitch + link) / gap, mem, rows.direct + first + link)
            for j in range(link - link % streams, link + 1):
                put(0.0, mem, cross + j * pitch + link)
            for j in range(links if len(error) else 0):
                leak = error[band, sites[link], space.far[j]] * get(mem, lengths + first + j)
                put(get(mem, cross + j * pitch + link) + leak, mem, cross + j * pitch + link)
        for j in range(0, links, WIDTH):
            for k in range(0, links, WIDTH):
                transpose(mem, cross + j * pitch + k, pitch, back + k * pitch + j, pitch)
    if len(vectors.receivers) > 1:
        _receiver_motion(mem, rows.motion, layout.stride, layout.bands * links, vectors)


@kernel
def _cross_gains(mem: np.ndarray, cross: int, pitch: int, space: FilterSpace, group: int) -> None:
    """Fill the columns of a group's links in the matrix `cross` with each beam's gain at their receivers."""
    links, first, lanes = len(space.far), group * WIDTH, 1 if space.split else WIDTH
    in_order = space.sizes[1] == 1 and not space.split  # then the lanes are neighbouring columns
    for node in range(first, first + WIDTH):
        in_order &= space.members[node, 0] == node if space.counts[node] else node >= links
    for slot in range(space.sizes[1]):
        for j in range(links):
            entry = fill32(0j)
            for a in range(space.sizes[0]):
                entry = fma(cload(space.filters, slot, a), cload(space.effective, j, a), entry)
            entry = site_sum(entry, space.split)
            if in_order and first < links:
                store(abs2(entry), mem, cross + j * pitch + first)
            else:
                store(abs2(entry), space.work, 0, j)
        for lane in range(0 if in_order else lanes):
            for j in range(links if slot < space.counts[first + lane] else 0):
                put(get(space.work, 0, j, lane), mem, cross + j * pitch + space.members[first + lane, slot])


@kernel
def _receiver_motion(mem: np.ndarray, motion: int, stride: int, count: int, vectors: LinkVectors) -> None:
    """Update the residuals, and fill the four rows of `LinkGains.motion` for all `count` links."""
    receivers, mmse = vectors.receivers, vectors.mmse
    for link in range(0, count, WIDTH):
        phase = fill32(0j)
        for b in range(len(mmse)):
            phase = phase + conj(_read(mmse, b, link)) * _read(receivers, b, link)
        phase = phase / sqrt(abs2(phase) + 1e-22)
        residual_norm = move_norm = overlap = old_overlap = fill32(0.0)
        for b in range(len(mmse)):
            residual = _read(mmse, b, link) * phase - _read(receivers, b, link)
            move = _read(vectors.move, b, link)
            residual_norm, move_norm = residual_norm + abs2(residual), move_norm + abs2(move)
            overlap = overlap + inner(residual, move)
            old_overlap = old_overlap + inner(_read(vectors.residual, b, link), move)
            _write(residual, vectors.residual, b, link)
        store(residual_norm, mem, motion + link)
        store(move_norm, mem, motion + stride + link)
        store(overlap, mem, motion + 2 * stride + link)
        store(old_overlap, mem, motion + 3 * stride + link)


@kernel
def power_control_gains(
    mem: np.ndarray,
    layout: Layout,
    rows: RowAddresses,
    weights: Any,
    beams: np.ndarray,
    signal: np.ndarray,
    cross: np.ndarray,
) -> None:
    """`PowerLinks.update_filters`, from a sample's `signal` [F, K] and `cross` [F, to, from].

    `weights` is the address of the antenna weights ω, or −1 for ω = 1. It also fills the row `strengths`.
    """
    for band in range(layout.bands):
        for j in range(layout.links):
            scale, link = 1.0 if weights < 0 else 1 / get(mem, weights + j), band * layout.links + j
            put(signal[band, j] * scale, mem, rows.direct + link)
            put(signal[band, j], mem, rows.strengths + link)
            put(np.sqrt(scale), beams, 0, 0, link)
            for k in range(layout.links):
                gain = cross[band, k, j] * scale
                put(gain, mem, layout.cross + link * layout.pitch + k)
                put(gain, mem, layout.cross_transposed + (band * layout.links + k) * layout.pitch + j)
