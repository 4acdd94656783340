"""Each link's receiver χ: its best value, and the coordinates in which the climb moves it.

A link hears the signal a against the covariance B = LLᴴ, and has the multiplier η in the V-update. A move d
of χ has the coordinates x = √η Lᴴd. In them the V-update's optimum has the gradient 2g = 2√η L⁻¹(a − Bχ),
and the paper's iteration, which sets χ = B⁻¹a, is the step x = g.

The links of all bands form one list. W is the number of antennas that a link listens with.
"""

from typing import NamedTuple

import numpy as np

from torchpct._kernels.runtime.jit import inline, kernel
from torchpct._kernels.runtime.simd import aligned, padded

# SINRs as shares of the typical one. Below the first a link is silent, and takes no part in Newton steps.
# It is held at the second, where it costs nothing and can still show whether it would grow.
_SILENT, _HELD, _WOKEN = 1e-10, 1e-12, 1e-4
_MOST_SHRINKING = 0.03  # of a receiver in one step


class Links(NamedTuple):
    """One thread's work space. The *base* is the V-update that the Newton step starts from.

    Attributes:
        beam: the beam that each link decodes.
        wanted, covariance, sinr: a [links, W], B and then L [links, W, W], and aᴴB⁻¹a, of the latest beams.
        tried: χ for the next V-update.
        best: B⁻¹a at the best beams so far.
        base, factor, price: χ, L and η at the base. The price of a silent link is 0.
        whitened, error: Lᴴχ and L⁻¹(a − Bχ) there.
        moves: d, and then the change that it causes in a − Bχ through the beams.
        step: x, as real and imaginary parts.
        turns: scratch.
    """

    beam: np.ndarray
    wanted: np.ndarray
    covariance: np.ndarray
    sinr: np.ndarray
    tried: np.ndarray
    best: np.ndarray
    base: np.ndarray
    factor: np.ndarray
    price: np.ndarray
    whitened: np.ndarray
    error: np.ndarray
    moves: np.ndarray
    step: np.ndarray
    turns: np.ndarray

    @classmethod
    def allocate(cls, beam: np.ndarray, width: int) -> "Links":
        links = len(beam)
        vectors = dict(
            zip(
                ("wanted", "tried", "best", "base", "whitened", "error", "moves"),
                np.zeros((7, links, width), complex),
                strict=True,
            )
        )
        covariance, factor = np.zeros((2, links, width, width), complex)
        return cls(
            beam=beam,
            covariance=covariance,
            factor=factor,
            sinr=np.zeros(links),
            price=np.zeros(links),
            step=aligned(padded(2 * links * width)),
            turns=np.zeros((2, links)),
            **vectors,
        )


@inline
def inner(first: np.ndarray, second: np.ndarray, link: int) -> float:
    """Re(firstᴴ second) for a link."""
    result = 0.0
    for n in range(first.shape[1]):
        result += first[link, n].real * second[link, n].real + first[link, n].imag * second[link, n].imag
    return result


@inline
def _forward(factor: np.ndarray, vectors: np.ndarray, link: int) -> None:
    """Multiply a link's vector by L⁻¹. L's diagonal is stored inverted."""
    for row in range(vectors.shape[1]):
        rest = vectors[link, row]
        for column in range(row):
            rest -= factor[link, row, column] * vectors[link, column]
        vectors[link, row] = rest * factor[link, row, row].real


@inline
def _backward(factor: np.ndarray, vectors: np.ndarray, link: int) -> None:
    """Multiply a link's vector by L⁻ᴴ."""
    for row in range(vectors.shape[1] - 1, -1, -1):
        vectors[link, row] = solved = vectors[link, row] * factor[link, row, row].real
        for column in range(row):
            vectors[link, column] -= factor[link, row, column].conjugate() * solved


@kernel
def whiten(links: Links) -> None:
    """Replace B's lower triangle with L, and a with L⁻¹a, and find the SINRs. No pivot is below the noise."""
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
        _forward(matrix, links.wanted, link)
        links.sinr[link] = inner(links.wanted, links.wanted, link)


@kernel
def aim(links: Links, typical: float) -> None:
    """Set `best` to B⁻¹a of the latest beams. A link with no signal at all takes its first antenna."""
    receivers = links.best
    for link in range(len(receivers)):
        sinr = links.sinr[link]
        scale = np.sqrt(max(_HELD * typical / sinr, 1.0)) if sinr > 1e-300 else 0.0
        for n in range(receivers.shape[1]):
            receivers[link, n] = scale * links.wanted[link, n]
        if scale == 0:
            receivers[link, 0] = np.sqrt(_HELD * typical)
        _backward(links.covariance, receivers, link)


@kernel
def rebase(links: Links, typical: float, gradient: np.ndarray) -> float:
    """Make the latest V-update the base, given its prices, and put g in `gradient`.

    Returns about what the silent links would gain by waking, which no small step shows.
    """
    dormant, width = 0.0, links.base.shape[1]
    for link in range(len(links.base)):
        for n in range(width):
            links.base[link, n] = links.tried[link, n]
            entry = links.tried[link, n] * (1 / links.covariance[link, n, n].real)
            for later in range(n + 1, width):
                entry += links.covariance[link, later, n].conjugate() * links.tried[link, later]
            links.whitened[link, n], links.error[link, n] = entry, links.wanted[link, n] - entry
            for column in range(n + 1):
                links.factor[link, n, column] = links.covariance[link, n, column]
        level = inner(links.whitened, links.whitened, link)
        if level < _SILENT * typical:
            dormant += links.price[link] * typical * min(max(links.sinr[link] / level - 1, 0.0), 1.0) ** 2
            links.price[link] = 0.0
        for n in range(width):
            _set(gradient, links, link, n, np.sqrt(links.price[link]) * links.error[link, n])
    _fix_phases(links, gradient)
    return dormant


@kernel
def try_best(links: Links, typical: float, wake: bool) -> None:
    """Take the paper's step. With `wake`, the silent links that would grow get a signal worth moving."""
    for link in range(len(links.best)):
        scale = 1.0
        if wake and links.price[link] == 0 and links.sinr[link] > inner(links.whitened, links.whitened, link):
            scale = np.sqrt(_WOKEN * typical / links.sinr[link])
        for n in range(links.best.shape[1]):
            links.tried[link, n] = scale * links.best[link, n]


@kernel
def try_step(links: Links) -> None:
    """Move the base by `step`. Turning a receiver keeps its length, which follows the SINR's valley."""
    to_moves(links, links.step)
    base, moves = links.base, links.moves
    for link in range(len(base)):
        size = inner(base, base, link)
        along = inner(base, moves, link) / size
        length = max(1 + along, _MOST_SHRINKING) / np.sqrt(1 + inner(moves, moves, link) / size - along**2)
        for n in range(base.shape[1]):
            moved = length * ((1 - along) * base[link, n] + moves[link, n])
            links.tried[link, n] = moved if links.price[link] > 0 else links.best[link, n]


@kernel
def to_moves(links: Links, vector: np.ndarray) -> None:
    """Set `moves` to the d of the coordinates in `vector`."""
    for link in range(len(links.moves)):
        scale = 1 / np.sqrt(links.price[link]) if links.price[link] > 0 else 0.0
        for n in range(links.moves.shape[1]):
            links.moves[link, n] = scale * _get(vector, links, link, n)
        _backward(links.factor, links.moves, link)


@inline
def slope(links: Links, link: int, vector: np.ndarray) -> float:
    """The change in a link's 2 Re(χᴴa) − χᴴBχ, for the coordinates in `vector` and fixed beams."""
    change = 0.0
    for n in range(links.error.shape[1]):
        change += (_get(vector, links, link, n).conjugate() * links.error[link, n]).real
    return 2 * change / np.sqrt(links.price[link]) if links.price[link] > 0 else 0.0


@kernel
def from_changes(links: Links, vector: np.ndarray) -> None:
    """Put in `vector` the change in g, from those in a − Bχ (`moves`) and in the prices (`turns[0]`)."""
    for link in range(len(links.moves)):
        _forward(links.factor, links.moves, link)
        root = np.sqrt(links.price[link])
        repriced = links.turns[0, link] / root if root > 0 else 0.0
        for n in range(links.moves.shape[1]):
            _set(vector, links, link, n, root * links.moves[link, n] + repriced * links.error[link, n])
    _fix_phases(links, vector)


@kernel
def _fix_phases(links: Links, vector: np.ndarray) -> None:
    """Remove the moves that only turn the phase of a beam and its receivers, since they change nothing."""
    turns, width = links.turns, links.whitened.shape[1]
    for link in range(len(links.beam)):
        turns[0, link], turns[1, link] = 0.0, 1e-300
    for link in range(len(links.beam)):
        for n in range(width):
            axis = np.sqrt(links.price[link]) * links.whitened[link, n]
            turns[0, links.beam[link]] += (axis.conjugate() * _get(vector, links, link, n)).imag
            turns[1, links.beam[link]] += axis.real**2 + axis.imag**2
    for link in range(len(links.beam)):
        turn = 1j * (np.sqrt(links.price[link]) * turns[0, links.beam[link]] / turns[1, links.beam[link]])
        for n in range(width):
            _set(vector, links, link, n, _get(vector, links, link, n) - turn * links.whitened[link, n])


@inline
def _get(vector: np.ndarray, links: Links, link: int, n: int) -> complex:
    at = 2 * (link * links.base.shape[1] + n)
    return complex(vector[at], vector[at + 1])


@inline
def _set(vector: np.ndarray, links: Links, link: int, n: int, value: complex) -> None:
    at = 2 * (link * links.base.shape[1] + n)
    vector[at], vector[at + 1] = value.real, value.imag
