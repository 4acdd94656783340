"""The `Quadratic` surrogate as a model for the interior-point loop. `blocks.py` has the mathematics.

Each band's link rows, and then the budget rows, are the first unknowns of the Newton matrix.
"""

from typing import NamedTuple

import numpy as np

from torchpct._kernels.interior_point.beam_arrays import Space, Structure
from torchpct._kernels.interior_point.blocks import along_slopes, feel, form, respond
from torchpct._kernels.interior_point.columns import (
    collect,
    last_column,
    over_antennas,
    spend,
    tie,
    weigh_antennas,
    weigh_links,
)
from torchpct._kernels.interior_point.ldl import Matrix
from torchpct._kernels.interior_point.program import Program
from torchpct._kernels.interior_point.schur import add_pairs, add_total
from torchpct._kernels.interior_point.whitening import zero
from torchpct._kernels.runtime.jit import inline, paste
from torchpct._kernels.runtime.simd import WIDTH, abs2, fill, fma, get, load, put, store


class Beams(NamedTuple):
    """A batch of surrogates. `anchor` and the answer `point` are [S, F, J, M].

    `leak` and `clusters`, [S, J, M], are empty for none. `prices` is [S, B].
    """

    structure: Structure
    space: Space
    budgets: np.ndarray
    prices: np.ndarray
    clusters: np.ndarray
    serving: np.ndarray
    directions: np.ndarray
    signal: np.ndarray
    constant: np.ndarray
    leak: np.ndarray
    anchor: np.ndarray
    point: np.ndarray

    def begin(
        self, sample: int, program: Program, centre: float, iterate: np.ndarray, slack: np.ndarray
    ) -> None:
        structure, space = self.structure, self.space
        _sort_beams(self, sample)
        for band in range(structure.bands):
            for link in range(len(structure.own_beam)):
                space.gain[band, link] = self.signal[sample, band, link]
            for block in range(len(space.tx)):
                _load_block(self, sample, band, block)
        for tx in range(structure.transmitters):
            beams = 0
            for serving in self.serving[sample]:
                beams += structure.bands * (serving == tx)
            for budget in range(tx * structure.budgets, (tx + 1) * structure.budgets):
                row = structure.first_budget + budget
                slack[row], iterate[row] = 0.1, centre * (3 * structure.bands + beams / structure.budgets)

    def spent(self, sample: int) -> float:
        cost = 0.0
        for band in range(self.structure.bands):
            for beam in range(self.serving.shape[1]):
                price = self.prices[sample, self.serving[sample, beam]]
                for antenna in range(self.anchor.shape[3] if price else 0):
                    entry = self.anchor[sample, band, beam, antenna]
                    cost += price * (entry.real**2 + entry.imag**2)
        return cost

    def evaluate(self, sample: int, iterate: np.ndarray, residual: np.ndarray, drift: np.ndarray) -> float:
        structure, space, unused = self.structure, self.space, residual[self.structure.first_budget :]
        for budget in range(structure.transmitters * structure.budgets):
            unused[budget] = 1.0
        for tx in range(structure.transmitters):
            space.scale[tx] = 1.0
        saving = 0.0
        for band in range(structure.bands):
            weigh_links(self, band, iterate)
            for block in range(len(space.tx)):
                if space.first[block] < space.first[block + 1]:
                    price = self.prices[sample, space.tx[block]]
                    weigh_antennas(self, band, block, iterate, price)
                    form(self, band, block)
                    saving += price * over_antennas(self, block, space.change)
                    collect(self, band, block, 1.0, drift)
                    spend(self, block, space.heard[band, block], -1.0, unused)
        return saving / 2 - _link_values(self, sample, residual, structure.first_antenna)

    def fit(self, sample: int, residual: np.ndarray, values: np.ndarray) -> float:
        structure = self.structure
        for tx in range(structure.transmitters):
            used = 1.0
            for budget in range(tx * structure.budgets, (tx + 1) * structure.budgets):
                used = max(used, 1 - residual[structure.first_budget + budget])
            self.space.scale[tx] = 1 / np.sqrt(used)
        return _link_values(self, sample, values, len(structure.own_beam))

    def keep(self, sample: int) -> None:
        space = self.space
        for band in range(self.structure.bands):
            for block in range(len(space.tx)):
                echoes = space.echo[band, space.first[block] : space.first[block + 1]]
                _unload(self, block, echoes, space.scale[space.tx[block]], self.point[sample, band])

    def curvature(self, sample: int, iterate: np.ndarray, matrix: Matrix) -> None:
        space = self.space
        for band in range(self.structure.bands):
            for block in range(len(space.tx)):
                if space.first[block] < space.first[block + 1]:
                    add_pairs(self, band, block, matrix.dense)
                    add_total(self, band, block, matrix.dense)

    def advance(self, sample: int, step: np.ndarray, length: float) -> float:
        # The moves take the place of `ideal`, and `used` is their power in each budget.
        space = self.space
        zero(space.used)
        for band in range(self.structure.bands):
            weigh_links(self, band, step)
            for block in range(len(space.tx)):
                first, last = space.first[block], space.first[block + 1]
                weigh_antennas(self, band, block, step, 0.0)
                respond(self, band, block, along_slopes(self, band, block), 0, 0)
                for column in range(0, last_column(self, block), WIDTH):
                    power = fill(0.0)
                    for slot in range(first, last):
                        move = load(space.ideal, band, slot, column) - load(space.echo, band, slot, column)
                        move = move + load(space.response, slot - first, column)
                        store(move, space.ideal, band, slot, column)
                        power = power + abs2(move)
                    store(power, space.change, column)
                spend(self, block, space.change, 1.0, space.used)
        for used in space.used:
            if used * length**2 > 1:
                length = 1 / np.sqrt(used)
        for band in range(self.structure.bands):
            for block in range(len(space.tx)):
                for slot in range(space.first[block], space.first[block + 1]):
                    echo, move = space.echo[band, slot], space.ideal[band, slot]
                    for column in range(0, last_column(self, block), WIDTH):
                        store(fma(length, load(move, column), load(echo, column)), echo, column)
        return length

    def pull(self, sample: int, gradient: np.ndarray, vector: np.ndarray) -> None:
        space = self.space
        for band in range(self.structure.bands):
            for block in range(len(space.tx)):
                given = space.given[: space.first[block + 1] - space.first[block]]
                _silence(self, block, given)
                _add_gradients(self, block, gradient[sample, band], given)
                respond(self, band, block, given, self.structure.first_antenna, 0)
                feel(self, band, block)
                collect(self, band, block, -1.0, vector)

    def push(self, sample: int, vector: np.ndarray, gradient: np.ndarray) -> None:
        space = self.space
        for band in range(self.structure.bands):
            weigh_links(self, band, vector)
            for block in range(len(space.tx)):
                weigh_antennas(self, band, block, vector, 0.0)
                given = along_slopes(self, band, block)
                _add_gradients(self, block, gradient[sample, band], given)
                respond(self, band, block, given, 0, self.structure.first_antenna)
                _unload(self, block, space.response[: len(given)], 1.0, gradient[sample, band])


@paste
def _sort_beams(model: Beams, sample: int) -> None:
    """Find each block's beams, antennas and budgets."""
    structure, space, serving, slot = model.structure, model.space, model.serving[sample], 0
    for block in range(len(space.tx)):
        tx = space.tx[block] = block if structure.shared else serving[block]
        for beam in range(len(serving)):
            if block == (serving[beam] if structure.shared else beam):
                space.order[slot] = beam
                slot += 1
        space.first[block + 1], m = slot, 0
        for antenna in range(model.anchor.shape[3]):
            if model.clusters.size == 0 or model.clusters[sample, block, antenna]:
                space.antenna[block, m] = antenna
                for entry in range(len(structure.member)):
                    budget = structure.member[entry, antenna]
                    space.budget[block, entry, m] = tx * structure.budgets + max(budget, 0)
                    space.share[block, entry, m] = (
                        model.budgets[sample, tx, budget, antenna] if budget >= 0 else 0.0
                    )
                m += 1
        space.size[block] = m


@paste
def _load_block(model: Beams, sample: int, band: int, block: int) -> None:
    structure, space, tx = model.structure, model.space, model.space.tx[block]
    channels, antenna = space.channels[band, block], space.antenna[block, : space.size[block]]
    for link in range(len(structure.own_beam)):
        directions = model.directions[sample, band, link, tx]
        for m in range(len(antenna)):
            put(directions[antenna[m]], channels, m, link)
        if structure.leaks:
            space.leak[band, block, link] = model.leak[sample, band, link, tx]
    echoes = space.echo[band, space.first[block] : space.first[block + 1]]
    _silence(model, block, echoes)
    for n in range(len(echoes)):
        anchor = model.anchor[sample, band, space.order[space.first[block] + n]]
        for m in range(len(antenna)):
            put(anchor[antenna[m]].conjugate(), echoes, n, structure.first_antenna + m)
    tie(model, band, block, echoes)


@inline
def _silence(model: Beams, block: int, rows: np.ndarray) -> None:
    """Clear the antenna columns."""
    for row in range(len(rows)):
        for column in range(model.structure.first_antenna, last_column(model, block), WIDTH):
            store(fill(0j), rows, row, column)


@inline
def _add_gradients(model: Beams, block: int, gradient: np.ndarray, given: np.ndarray) -> None:
    """Add half of the gradient [J, M] in a block's beams to the antenna columns of `given`."""
    space = model.space
    for n in range(len(given)):
        entries = gradient[space.order[space.first[block] + n]]
        for m in range(space.size[block]):
            column, entry = model.structure.first_antenna + m, entries[space.antenna[block, m]]
            put(get(given, n, column) + complex(entry.real / 2, entry.imag / 2), given, n, column)


@inline
def _unload(model: Beams, block: int, echoes: np.ndarray, scale: float, beams: np.ndarray) -> None:
    """Write `scale` times the beams that have these echoes to their rows of `beams`, [J, M]."""
    space = model.space
    for n in range(len(echoes)):
        beam = beams[space.order[space.first[block] + n]]
        for antenna in range(len(beam) if model.clusters.size else 0):
            beam[antenna] = 0
        for m in range(space.size[block]):
            entry = get(echoes, n, model.structure.first_antenna + m)
            beam[space.antenna[block, m]] = complex(scale * entry.real, -scale * entry.imag)


@inline
def _link_values(model: Beams, sample: int, values: np.ndarray, stride: int) -> float:
    """q and the cost, with each transmitter's beams times its `scale`, and the bands `stride` apart."""
    structure, space, cost = model.structure, model.space, 0.0
    for band in range(structure.bands):
        zero(space.change)
        for block in range(len(space.tx)):
            if space.first[block] < space.first[block + 1]:
                square, heard = space.scale[space.tx[block]] ** 2, space.heard[band, block]
                sent = over_antennas(model, block, heard)
                cost += model.prices[sample, space.tx[block]] * square * sent
                for column in range(0, structure.first_antenna, WIDTH):
                    power = load(heard, column)
                    if structure.leaks:
                        power = fma(sent, load(space.leak, band, block, column), power)
                    store(fma(square, power, load(space.change, column)), space.change, column)
        for link in range(len(structure.own_beam)):
            wanted = space.scale[model.serving[sample, structure.own_beam[link]]] * space.wanted[band, link]
            values[band * stride + link] = model.constant[sample, band, link] + wanted - space.change[link]
    return cost
