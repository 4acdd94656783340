"""The `Quadratic` surrogate as a model for the interior-point loop. `blocks.py` has the mathematics.

Its link rows, and then its budget rows, are the first unknowns of the Newton matrix.
"""

from typing import NamedTuple

import numpy as np

from torchpct.updates.native.beam_arrays import Space, Structure
from torchpct.updates.native.blocks import (
    add_budgets,
    add_gradient,
    add_links,
    along_slope,
    collect,
    first_antenna,
    form,
    link_values,
    over_antennas,
    respond,
    weigh,
)
from torchpct.updates.native.ldl import Matrix
from torchpct.updates.native.program import Program
from torchpct.updates.native.simd import WIDTH, abs2, fill, fma, get, load, put, store
from torchpct.updates.native.whitening import combine, zero


class Beams(NamedTuple):
    """A batch of surrogates, with `leak` empty for none. `anchor` and the answer `point` are [S, F, J, M]."""

    structure: Structure
    space: Space
    budgets: np.ndarray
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
        space, serving, shared = self.space, self.serving[sample], self.structure.shared
        _, bands, links, transmitters, antennas = self.directions.shape
        slot = 0
        for block in range(len(space.tx)):
            space.tx[block] = block if shared else serving[block]
            for beam in range(len(serving)):
                if block == (serving[beam] if shared else beam):
                    space.order[slot] = beam
                    slot += 1
            space.first[block + 1] = slot

        for band in range(bands):
            directions = self.directions[sample, band]
            for link in range(links):
                space.gain[band, link] = self.signal[sample, band, link]
                for tx in range(transmitters):
                    for m in range(antennas):
                        put(directions[link, tx, m], space.columns, band, tx, m, link)
            for tx in range(transmitters):
                for m in range(antennas):
                    put(1 + 0j, space.columns, band, tx, m, first_antenna(self) + m)
            for slot in range(len(serving)):
                beam = space.order[slot]
                for m in range(antennas):
                    space.factors[m] = self.anchor[sample, band, beam, m].conjugate()
                columns = space.columns[band, serving[beam]]
                for column in range(0, len(space.weights), WIDTH):
                    store(combine(space.factors, columns, column), space.echo, band, slot, column)

        budgets = self.structure.budgets.shape[1]
        for tx in range(transmitters):
            for budget in range(budgets):
                for m in range(antennas):
                    space.budgets[tx, budget, m] = self.budgets[sample, tx, budget, m]
            beams = 0
            for beam in range(len(serving)):
                beams += bands * (serving[beam] == tx)
            for row in range(bands * links + tx * budgets, bands * links + (tx + 1) * budgets):
                slack[row], iterate[row] = 0.1, centre * (3 + beams / budgets)

    def evaluate(self, sample: int, iterate: np.ndarray, residual: np.ndarray, drift: np.ndarray) -> None:
        space, budgets = self.space, self.structure.budgets.shape[1]
        bands, transmitters, _ = space.heard.shape
        for band in range(bands):
            for tx in range(transmitters):
                zero(space.heard[band, tx])
            for block in range(len(space.tx)):
                if space.first[block] < space.first[block + 1]:
                    form(self, sample, band, block, iterate)
                    collect(self, sample, band, space.tx[block], 1.0, drift)
        for tx in range(transmitters):
            space.scale[tx] = 1.0
            for budget in range(budgets):
                used = 0.0
                for band in range(bands):
                    used += over_antennas(self, tx, budget, space.heard[band, tx])
                residual[space.wanted.size + tx * budgets + budget] = 1 - used
        link_values(self, sample, residual)

    def fit(self, sample: int, residual: np.ndarray, values: np.ndarray) -> None:
        space, budgets = self.space, self.structure.budgets.shape[1]
        for tx in range(len(space.scale)):
            used = 1.0
            for budget in range(budgets):
                used = max(used, 1 - residual[space.wanted.size + tx * budgets + budget])
            space.scale[tx] = 1 / np.sqrt(used)
        link_values(self, sample, values)

    def keep(self, sample: int) -> None:
        space, (_, bands, beams, antennas) = self.space, self.point.shape
        for band in range(bands):
            for slot in range(beams):
                beam = space.order[slot]
                scale = space.scale[self.serving[sample, beam]]
                for m in range(antennas):
                    entry = get(space.echo, band, slot, first_antenna(self) + m)
                    self.point[sample, band, beam, m] = complex(scale * entry.real, -scale * entry.imag)

    def curvature(self, sample: int, iterate: np.ndarray, matrix: Matrix) -> None:
        space = self.space
        for band in range(len(space.heard)):
            for block in range(len(space.tx)):
                if space.first[block] < space.first[block + 1]:
                    add_links(self, band, block, matrix.dense)
                    add_budgets(self, sample, band, block, matrix.dense)

    def advance(self, sample: int, step: np.ndarray, length: float) -> float:
        # The moves take the place of `ideal`, and their power that of `heard`.
        space, (bands, transmitters, width) = self.space, self.space.heard.shape
        moved = space.heard[0]
        for tx in range(transmitters):
            zero(moved[tx])
        for band in range(bands):
            for block in range(len(space.tx)):
                tx = space.tx[block]
                weigh(self, sample, band, tx, step)
                for slot in range(space.first[block], space.first[block + 1]):
                    along_slope(self, band, slot, 0)
                    respond(self, band, block, slot, 0)
                    for column in range(0, width, WIDTH):
                        move = load(space.ideal, band, slot, column) - load(space.echo, band, slot, column)
                        move = move + load(space.response, column)
                        store(move, space.ideal, band, slot, column)
                        store(load(moved, tx, column) + abs2(move), moved, tx, column)
        for tx in range(transmitters):
            for budget in range(self.structure.budgets.shape[1]):
                length = min(length, 1 / np.sqrt(over_antennas(self, tx, budget, moved[tx])))
        for band in range(bands):
            echo, moves = space.echo[band], space.ideal[band]
            for slot in range(len(echo)):
                for column in range(0, width, WIDTH):
                    store(
                        fma(length, load(moves, slot, column), load(echo, slot, column)), echo, slot, column
                    )
        return length

    def pull(self, sample: int, gradient: np.ndarray, vector: np.ndarray) -> None:
        space = self.space
        for band in range(len(space.heard)):
            for block in range(len(space.tx)):
                zero(space.change)
                for slot in range(space.first[block], space.first[block + 1]):
                    for column in range(first_antenna(self), len(space.given), WIDTH):
                        store(fill(0j), space.given, column)
                    add_gradient(self, gradient[sample, band, space.order[slot]])
                    respond(self, band, block, slot, first_antenna(self))
                collect(self, sample, band, space.tx[block], -1.0, vector)

    def push(self, sample: int, vector: np.ndarray, gradient: np.ndarray) -> None:
        space = self.space
        for band in range(len(space.heard)):
            for block in range(len(space.tx)):
                weigh(self, sample, band, space.tx[block], vector)
                for slot in range(space.first[block], space.first[block + 1]):
                    entries = gradient[sample, band, space.order[slot]]
                    along_slope(self, band, slot, 0)
                    add_gradient(self, entries)
                    respond(self, band, block, slot, 0)
                    for m in range(len(entries)):
                        entries[m] = get(space.response, first_antenna(self) + m).conjugate()
