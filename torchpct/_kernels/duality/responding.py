"""The twin of `BeamLinks` and `PowerLinks` in `links.py`, for one sample."""

from typing import Any, NamedTuple

import numpy as np

from torchpct._kernels.duality.constants import LOADING, SQUARINGS
from torchpct._kernels.duality.correcting import Layout
from torchpct._kernels.duality.filters import Side, deliver, make, solve, whole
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
    transpose,
)
from torchpct._kernels.runtime.jit import inline, kernel


class Rows(NamedTuple):
    """The addresses of the rows of a `Request`, a `Response` and a `Score`. No `metric` is −1.

    `turn` is the first of four rows, and `strengths` is what `begin` returns.
    """

    uplink: int
    price: int
    forecast: int
    gain: int
    momentum: int
    metric: int
    direct: int
    turn: int
    strengths: int
    powers: int
    rates: int
    value: int
    scale: int


class Vectors(NamedTuple):
    """Those of every link, each [antenna, real or imaginary, link]. `best` are the MMSE receivers."""

    beams: np.ndarray
    receivers: np.ndarray
    move: np.ndarray
    pull: np.ndarray
    best: np.ndarray


@inline
def _read(vectors: np.ndarray, antenna: int, link: int) -> Any:
    return pair(load(vectors, antenna, 0, link), load(vectors, antenna, 1, link))


@inline
def _write(value: Any, vectors: np.ndarray, antenna: int, link: int) -> None:
    store(real(value), vectors, antenna, 0, link)
    store(imag(value), vectors, antenna, 1, link)


@kernel
def clear(vectors: np.ndarray) -> None:
    for antenna in range(len(vectors)):
        for link in range(0, vectors.shape[2], WIDTH):
            _write(pair(0.0, 0.0), vectors, antenna, link)


@kernel
def first_receivers(
    side: Side, receivers: np.ndarray, left: np.ndarray, right: np.ndarray, caution: float
) -> None:
    """Those of a downlink with one stream. `left` and `right` are room for matrices, held by column."""
    channel, links, size = side.channel, len(side.far), len(receivers)
    serving = side.noise
    for band in range(len(channel)):
        for group in range(channel.shape[1]):
            for lane in range(WIDTH):
                put(side.far[min(group * WIDTH + lane, links - 1)], serving, 0, lane)
            trace = fill(0.0)
            for i in range(size):
                for j in range(size):
                    leakage = signal = pair(0.0, 0.0)
                    for site in range(channel.shape[2]):
                        entry, apart = pair(0.0, 0.0), load(serving, 0) - site
                        for b in range(channel.shape[4]):
                            x = conj(cload(channel, band, group, site, i, b))
                            entry = entry + x * cload(channel, band, group, site, j, b)
                        own = if_less(apart * apart, 0.5, 1.0, 0.0)
                        leakage, signal = leakage + entry * (1.0 - own), signal + entry * own
                    cstore(leakage * (caution / channel.shape[4]), left, i, j)
                    cstore(signal, right, j, i)
                trace = trace + load(left, i, i)
            for i in range(size):
                store(load(left, i, i) + (trace * LOADING + 1.0), left, i, i)
            solve(left, size, right, size)
            for _ in range(SQUARINGS):
                _square(right, left, size)
            longest = fill(-1.0)
            for j in range(size):
                length = fill(1e-22)
                for i in range(size):
                    length = length + inner(cload(right, j, i), cload(right, j, i))
                for i in range(size):
                    chosen = if_less(longest, length, cload(right, j, i) / sqrt(length), cload(left, 0, i))
                    cstore(chosen, left, 0, i)
                    _write(chosen, receivers, i, band * links + group * WIDTH)
                longest = if_less(longest, length, length, longest)


@kernel
def _square(matrix: np.ndarray, spare: np.ndarray, size: int) -> None:
    length = fill(1e-22)
    for i in range(size):
        for j in range(size):
            length = length + inner(cload(matrix, i, j), cload(matrix, i, j))
    for i in range(size):
        for j in range(size):
            cstore(cload(matrix, i, j) / sqrt(length), spare, i, j)
    for i in range(size):
        for j in range(size):
            entry = pair(0.0, 0.0)
            for k in range(size):
                entry = entry + cload(spare, i, k) * cload(spare, k, j)
            cstore(entry, matrix, i, j)


@kernel
def measure(steer: Side, receivers: np.ndarray, m: np.ndarray, strengths: int, nudges: np.ndarray) -> None:
    """Scale the receivers' entries by the `nudges` and to unit length, and find the links' strengths."""
    channel, links = steer.channel, len(steer.far)
    for link in range(0, len(channel) * links, WIDTH):
        length = fill(1e-22)
        for b in range(len(receivers)):
            x = _read(receivers, b, link) * load(nudges, b, link)
            length = length + inner(x, x)
        for b in range(len(receivers)):
            _write(_read(receivers, b, link) * load(nudges, b, link) / sqrt(length), receivers, b, link)
    for band in range(len(channel)):
        for node in range(len(steer.counts)):
            for slot in range(steer.counts[node]):
                link, strength = steer.members[node, slot], fill(0.0)
                for a in range(steer.sizes[0]):
                    entry = pair(0.0, 0.0)
                    for b in range(len(receivers)):
                        x = pair(
                            get(receivers, b, 0, band * links + link),
                            get(receivers, b, 1, band * links + link),
                        )
                        entry = entry + cload(channel, band, node // WIDTH, steer.far[link], a, b) * x
                    strength = strength + inner(entry, entry)
                store(whole(strength, steer.split), steer.noise, 0)
                put(get(steer.noise, 0, node % WIDTH), m, strengths + band * links + link)


@kernel
def steer_beams(
    m: np.ndarray,
    rows: Rows,
    side: Side,
    vectors: Vectors,
    sites: np.ndarray,
    error: np.ndarray,
    streams: int,
    moves: bool,
) -> None:
    """Move the receivers if asked, and steer the beams for them. `error` [F, R, B] may be empty."""
    beams, receivers, links = vectors.beams, vectors.receivers, len(sites)
    count = len(side.channel) * links
    for link in range(0, count if moves and len(receivers) > 1 else 0, WIDTH):
        length, gain, momentum = fill(1e-22), load(m, rows.gain + link), load(m, rows.momentum + link)
        for b in range(len(receivers)):
            x = _read(receivers, b, link) + _read(vectors.pull, b, link) * gain
            x = x + _read(vectors.move, b, link) * momentum
            length = length + inner(x, x)
            _write(x, vectors.move, b, link)
        for b in range(len(receivers)):
            x = _read(vectors.move, b, link) / sqrt(length)
            _write(x - _read(receivers, b, link), vectors.move, b, link)
            _write(x, receivers, b, link)
    if len(beams) == 1 and rows.metric < 0:
        for link in range(0, count, WIDTH):
            _write(pair(1.0, 0.0), beams, 0, link)
        return
    for band in range(len(side.channel)):
        for group in range(side.channel.shape[1]):
            for lane in range(WIDTH):
                node = group * WIDTH + lane
                link = side.members[node, 0] if side.counts[node] else 0
                price, extra = get(m, rows.price + band * links + link), np.float32(0)
                for j in range(links if len(error) else 0):
                    extra += np.float32(error[band, side.far[j], sites[link]]) * get(
                        m, rows.uplink + band * links + j
                    )
                for a in range(side.sizes[0]):
                    place = rows.metric + sites[link] * len(beams) + max(0, side.places[node, a])
                    put((price if rows.metric < 0 else price * get(m, place)) + extra, side.noise, a, lane)
            make(side, band, group, receivers, m, rows.uplink, streams, True)
            deliver(side, group, beams, band * links)
    for link in range(count if rows.metric >= 0 else 0):
        used, metric = np.float32(1e-22), rows.metric + sites[link % links] * len(beams)
        for a in range(len(beams)):
            used += get(m, metric + a) * (get(beams, a, 0, link) ** 2 + get(beams, a, 1, link) ** 2)
        scale = 1 / np.sqrt(used)
        for a in range(len(beams)):
            put(get(beams, a, 0, link) * scale, beams, a, 0, link)
            put(get(beams, a, 1, link) * scale, beams, a, 1, link)


@kernel
def listen(
    m: np.ndarray,
    at: Layout,
    rows: Rows,
    side: Side,
    vectors: Vectors,
    sites: np.ndarray,
    error: np.ndarray,
    streams: int,
    gap: float,
) -> None:
    """Find the MMSE receivers of the beams, and the gains through them."""
    beams, links, pitch, lengths = vectors.beams, at.links, at.pitch, at.spare
    for link in range(0, at.bands * links if len(error) else 0, WIDTH):
        length = fill(0.0)
        for a in range(len(beams)):
            length = length + inner(_read(beams, a, link), _read(beams, a, link))
        store(length, m, lengths + link)
    for band in range(at.bands):
        first = band * links
        cross, back = at.cross + first * pitch, at.back + first * pitch
        for group in range(side.channel.shape[1]):
            for lane in range(WIDTH):
                node, noise = group * WIDTH + lane, np.float32(1)
                for j in range(links if len(error) and side.counts[node] else 0):
                    sent = get(m, lengths + first + j) * get(m, rows.forecast + first + j)
                    noise += np.float32(error[band, sites[side.members[node, 0]], side.far[j]]) * sent
                for a in range(side.sizes[0]):
                    put(noise, side.noise, a, lane)
            make(side, band, group, beams, m, rows.forecast, streams, False)
            deliver(side, group, vectors.best, first)
            _gains(m, cross, pitch, side, group)
        for link in range(links):
            put(get(m, cross + link * pitch + link) / gap, m, rows.direct + first + link)
            for j in range(link - link % streams, link + 1):
                put(0.0, m, cross + j * pitch + link)
            for j in range(links if len(error) else 0):
                leak = error[band, sites[link], side.far[j]] * get(m, lengths + first + j)
                put(get(m, cross + j * pitch + link) + leak, m, cross + j * pitch + link)
        for j in range(0, links, WIDTH):
            for k in range(0, links, WIDTH):
                transpose(m, cross + j * pitch + k, pitch, back + k * pitch + j, pitch)
    if len(vectors.receivers) > 1:
        _turn(m, rows.turn, at.stride, at.bands * links, vectors)


@kernel
def _gains(m: np.ndarray, cross: int, pitch: int, side: Side, group: int) -> None:
    """Fill the columns of a group's links with the gain of every beam through their receivers."""
    links, first, lanes = len(side.far), group * WIDTH, 1 if side.split else WIDTH
    in_order = side.sizes[1] == 1 and not side.split  # then the lanes are neighbouring columns
    for node in range(first, first + WIDTH):
        in_order &= side.members[node, 0] == node if side.counts[node] else node >= links
    for slot in range(side.sizes[1]):
        for j in range(links):
            entry = pair(0.0, 0.0)
            for a in range(side.sizes[0]):
                entry = fma(cload(side.found, slot, a), cload(side.heard, j, a), entry)
            entry = whole(entry, side.split)
            if in_order and first < links:
                store(inner(entry, entry), m, cross + j * pitch + first)
            else:
                store(inner(entry, entry), side.work, 0, j)
        for lane in range(0 if in_order else lanes):
            for j in range(links if slot < side.counts[first + lane] else 0):
                put(get(side.work, 0, j, lane), m, cross + j * pitch + side.members[first + lane, slot])


@kernel
def _turn(m: np.ndarray, turn: int, stride: int, count: int, vectors: Vectors) -> None:
    receivers, best = vectors.receivers, vectors.best
    for link in range(0, count, WIDTH):
        phase = pair(0.0, 0.0)
        for b in range(len(best)):
            phase = phase + conj(_read(best, b, link)) * _read(receivers, b, link)
        phase = phase / sqrt(inner(phase, phase) + 1e-22)
        size = last = along = before = fill(0.0)
        for b in range(len(best)):
            pull, move = (
                _read(best, b, link) * phase - _read(receivers, b, link),
                _read(vectors.move, b, link),
            )
            size, last = size + inner(pull, pull), last + inner(move, move)
            along, before = along + inner(pull, move), before + inner(_read(vectors.pull, b, link), move)
            _write(pull, vectors.pull, b, link)
        store(size, m, turn + link)
        store(last, m, turn + stride + link)
        store(along, m, turn + 2 * stride + link)
        store(before, m, turn + 3 * stride + link)


@kernel
def scale_gains(
    m: np.ndarray,
    at: Layout,
    rows: Rows,
    metric: Any,
    beams: np.ndarray,
    signal: np.ndarray,
    cross: np.ndarray,
) -> None:
    """The response of power control, from a sample's `signal` [F, K] and `cross` [F, to, from]."""
    for band in range(at.bands):
        for j in range(at.links):
            scale, link = 1.0 if metric < 0 else 1 / get(m, metric + j), band * at.links + j
            put(signal[band, j] * scale, m, rows.direct + link)
            put(signal[band, j], m, rows.strengths + link)
            put(np.sqrt(scale), beams, 0, 0, link)
            for k in range(at.links):
                put(cross[band, k, j] * scale, m, at.cross + link * at.pitch + k)
                put(cross[band, k, j] * scale, m, at.back + (band * at.links + k) * at.pitch + j)
