"""The `Fractional` surrogates as a model for the interior-point loop.

The powers are variables of the Newton matrix: for LFT themselves, and for QFT their roots, in which
it is quadratic and needs no lower bounds. Each link has a bordered row, and for LFT a second, whose
elimination adds the Hessian of the link's logarithm.

Where cells are few, the core of the matrix is not the K powers. A user hears only each cell's total
power, less its own, so the core is those totals, after one row for each that ties it to the cell's
powers. A Newton step then costs KB², not K³.
"""

from typing import NamedTuple

import numpy as np

from torchpct._kernels.interior_point.ldl import Matrix
from torchpct._kernels.interior_point.program import Program
from torchpct._kernels.interior_point.whitening import zero
from torchpct._kernels.runtime.jit import inline
from torchpct._kernels.runtime.simd import WIDTH, aligned, fill, fma, load, padded, store, total


class Space(NamedTuple):
    """One thread's work space for one sample, with a leading band axis.

    Attributes:
        rows: C.
        by_cell: C with one column for each cell.
        level: the variables.
        floor: I.
        price: what each power costs the links and the objective, in the Lagrangian.
    """

    rows: np.ndarray
    by_cell: np.ndarray
    level: np.ndarray
    floor: np.ndarray
    price: np.ndarray
    scratch: np.ndarray

    @classmethod
    def allocate(cls, bands: int, users: int, sources: int) -> "Space":
        return cls(
            aligned(bands, users, padded(users)),
            aligned(bands, users, padded(sources)),
            *aligned(4, bands, padded(users)),
        )


class Powers(NamedTuple):
    """A batch of surrogates. The `anchor` and the answer `point`, [S, F, K], are `amplitudes` or powers.

    The next five fields are from the `Shape` and the `Program`: the bands' variables are `stride` apart.
    `shared` is the system's shared budgets, or empty. `prices` is [S, K].
    """

    amplitudes: bool
    sources: int
    first_link: int
    first_power: int
    stride: int
    own_entry: np.ndarray
    space: Space
    cells: np.ndarray
    shared: np.ndarray
    prices: np.ndarray
    cross: np.ndarray
    signal: np.ndarray
    noise: np.ndarray
    anchor: np.ndarray
    point: np.ndarray

    def begin(
        self, sample: int, program: Program, centre: float, iterate: np.ndarray, slack: np.ndarray
    ) -> None:
        bands, users, _ = self.space.rows.shape
        budgets = self.shared.shape[1] or users
        for budget in range(budgets):
            row = program.power_rows[budget]
            # The weakest users' budgets end up dear, and a multiplier takes longer to rise than to fall.
            slack[row], iterate[row] = 1.0, 10 * centre * program.weight[row]
        for user in range(users):
            for band in range(bands):
                source, copy = self.cross[sample, band, user], self.space.rows[band, user]
                for other in range(users):
                    copy[other] = source[other]
                if self.sources:
                    by_cell, cells = self.space.by_cell[band, user], self.cells[sample]
                    zero(by_cell)
                    for other in range(users):
                        if other != user:
                            by_cell[cells[other]] = source[other]
                level = self.anchor[sample, band, user]
                if not self.amplitudes:
                    level += 1e-9
                    bound = program.power_rows[budgets + band * users + user]
                    slack[bound], iterate[bound] = level, centre / level
                iterate[_first(self, band) + user] = level

    def spent(self, sample: int) -> float:
        return _cost(self, sample, self.anchor[sample])

    def evaluate(self, sample: int, iterate: np.ndarray, residual: np.ndarray, drift: np.ndarray) -> float:
        space, (bands, users, _) = self.space, self.space.rows.shape
        for band in range(bands):
            level, price, signal = space.level[band], space.price[band], self.signal[sample, band]
            eta, variables, gradient = (
                iterate[self.first_link + band * users :],
                iterate[_first(self, band) :],
                residual[_first(self, band) :],
            )
            for user in range(users):
                level[user] = variables[user] = abs(variables[user])  # a negative amplitude only loses signal
            _link_values(self, sample, band, residual[self.first_link :])
            zero(price)
            for user in range(users):
                # The slopes of the link's q in its own variable and in −I.
                own, heard = 2 * signal[user], 1.0
                if not self.amplitudes:
                    inverse = 1 / (space.floor[band, user] + signal[user] * level[user])
                    own, heard = signal[user] * inverse, 1 - inverse
                gradient[user] += eta[user] * own
                for column in range(0, users, WIDTH):
                    store(
                        fma(eta[user] * heard, load(space.rows, band, user, column), load(price, column)),
                        price,
                        column,
                    )
            for user in range(users):
                price[user] += self.prices[sample, user]
                gradient[user] -= price[user] * (2 * level[user] if self.amplitudes else 1.0)
        return -_cost(self, sample, space.level)

    def fit(self, sample: int, residual: np.ndarray, values: np.ndarray) -> float:
        level, (bands, users, _) = self.space.level, self.space.rows.shape
        fullest = 0.0
        for budget in range(self.shared.shape[1]):
            used = 0.0
            for band in range(bands):
                for user in range(users):
                    power = level[band, user] ** 2 if self.amplitudes else level[band, user]
                    used += self.shared[sample, budget, user] * power
            fullest = max(fullest, used)
        for user in range(users):
            used = fullest
            for band in range(0 if self.shared.size else bands):
                used += level[band, user] ** 2 if self.amplitudes else level[band, user]
            for band in range(bands if used > 1 else 0):
                level[band, user] /= np.sqrt(used) if self.amplitudes else used
        for band in range(bands):
            _link_values(self, sample, band, values)
        return _cost(self, sample, level)

    def keep(self, sample: int) -> None:
        bands, users, _ = self.space.rows.shape
        for band in range(bands):
            for user in range(users):
                self.point[sample, band, user] = self.space.level[band, user]

    def curvature(self, sample: int, iterate: np.ndarray, matrix: Matrix) -> None:
        space, (bands, users, _), sources = self.space, self.space.rows.shape, self.sources
        entries, diagonal, cells = matrix.entries, matrix.pattern.diagonal, self.cells[sample]
        for band in range(bands):
            signal, first, slopes = self.signal[sample, band], _first(self, band), space.scratch[band]
            for user in range(users):
                slopes[user] = 2 * iterate[first + user] if self.amplitudes else 1.0
            ties = matrix.dense[band * matrix.pattern.span :]
            for cell in range(sources):
                ties[cell, sources + cell] = -1.0
                ties[cell, cell] = 1.0  # stays only for an empty cell
            for user in range(users):
                link, own = band * users + user, first + user
                if sources:
                    matrix.dense[own, cells[user]], ties[cells[user], cells[user]] = slopes[user], 0.0
                if self.amplitudes:
                    _add_row(self, sample, band, user, link, -1.0, 2 * signal[user], matrix)
                    entries[diagonal[own]] -= 2 * space.price[band, user]
                else:
                    received = space.floor[band, user] + signal[user] * iterate[own]
                    _add_row(
                        self, sample, band, user, link, 1 / received - 1, signal[user] / received, matrix
                    )
                    extra = bands * users + link
                    _add_row(self, sample, band, user, extra, 1.0, signal[user], matrix)
                    entries[diagonal[self.first_link + extra]] = received**2 / iterate[self.first_link + link]

    def advance(self, sample: int, step: np.ndarray, length: float) -> float:
        for move in step[_first(self, 0) : _first(self, len(self.space.rows))]:
            if length * abs(move) > 1:
                length = 1 / abs(move)
        return length

    def pull(self, sample: int, gradient: np.ndarray, vector: np.ndarray) -> None:
        bands, users, _ = self.space.rows.shape
        for band in range(bands):
            for user in range(users):
                vector[_first(self, band) + user] -= gradient[sample, band, user]

    def push(self, sample: int, vector: np.ndarray, gradient: np.ndarray) -> None:
        bands, users, _ = self.space.rows.shape
        for band in range(bands):
            for user in range(users):
                gradient[sample, band, user] = vector[_first(self, band) + user]


@inline
def _first(model: Powers, band: int) -> int:
    """The position of a band's first variable."""
    return model.first_power + band * model.stride


@inline
def _cost(model: Powers, sample: int, levels: np.ndarray) -> float:
    """The cost of some values of the variables, [F, K]."""
    cost = 0.0
    for band in range(len(levels)):
        for user in range(model.prices.shape[1]):
            level = levels[band, user]
            cost += model.prices[sample, user] * (level**2 if model.amplitudes else level)
    return cost


@inline
def _link_values(model: Powers, sample: int, band: int, values: np.ndarray) -> None:
    """q and I at the variables in `level`."""
    space = model.space
    rows, level, powers = space.rows[band], space.level[band], space.scratch[band]
    for user in range(len(rows)):
        powers[user] = level[user] ** 2 if model.amplitudes else level[user]
    for user in range(len(rows)):
        heard = fill(0.0)
        for column in range(0, len(powers), WIDTH):
            heard = fma(load(rows, user, column), load(powers, column), heard)
        floor = space.floor[band, user] = model.noise[sample, band, user] + total(heard)
        wanted = model.signal[sample, band, user] * level[user]
        value = 2 * wanted - floor if model.amplitudes else np.log1p(floor - 1 + wanted) - (floor - 1)
        values[band * len(rows) + user] = value


@inline
def _add_row(
    model: Powers, sample: int, band: int, user: int, row: int, factor: float, own: float, matrix: Matrix
) -> None:
    """Add `factor` times the gradient of a user's I, and `own` on its own variable, to one of its rows."""
    space, dense, at = model.space, matrix.dense, model.first_link + row
    if model.sources:
        left = model.sources
        for column in range(0, model.sources, WIDTH):
            store(
                fma(factor, load(space.by_cell, band, user, column), load(dense, at, left + column)),
                dense,
                at,
                left + column,
            )
        own -= factor * space.by_cell[band, user, model.cells[sample, user]] * space.scratch[band, user]
    else:
        for column in range(0, space.rows.shape[2], WIDTH):
            scaled = load(space.rows, band, user, column) * load(space.scratch, band, column)
            store(fma(factor, scaled, load(dense, at, column)), dense, at, column)
    matrix.entries[model.own_entry[row]] += own
