"""The `Fractional` surrogates of power control, for the interior-point loop.

With the interference and noise I = n + Cp, QFT has q_k = 2 a_k √p_k − I_k, and LFT has q_k = log(I_k + a_k
p_k) − I_k + 1.

The unknowns x are variables of the KKT matrix. For LFT they are the powers p. For QFT they are the amplitudes
√p, in which q is quadratic and which need no lower bounds. Each link has a bordered row, and for LFT a
second, whose elimination adds the Hessian of the link's logarithm.

Where cells are few, the dense core of the matrix is not the K powers. A user's interference depends only on
each cell's total power, less its own. So the core is those totals, after one row for each that sets it
equal to the sum of the cell's powers. A Newton step then costs K · cells², not K³.

q is the surrogate's concave value, and not the paper's percentile. `Fractional` defines a, n and C.
`network/system.py` defines the sizes in the shapes.
"""

from typing import NamedTuple, Self

import numpy as np

from torchpct._kernels.interior_point.ldl import KktMatrix
from torchpct._kernels.interior_point.linear_algebra import add_multiple, copy, real_dot, zero
from torchpct._kernels.interior_point.program import Program
from torchpct._kernels.runtime.jit import inline
from torchpct._kernels.runtime.simd import WIDTH, aligned, fma, load, padded, store


class PowerWorkspace(NamedTuple):
    """One thread's arrays for one sample. Their last axis is padded to whole groups.

    Attributes:
        cross: C, [F, K, K].
        by_cell: [F, K, 2 · cells], C with one column for each cell, if the cells' totals are used. It has
            the columns of the KKT matrix's core, so its first half is 0.
        x: [F, K], the variables.
        interference: [F, K], I.
        price: [F, K], what a unit of each power costs the Lagrangian, through interference and the objective.
        scratch: [F, K], the powers p, or while the KKT matrix is built their derivatives dp/dx.
    """

    cross: np.ndarray
    by_cell: np.ndarray
    x: np.ndarray
    interference: np.ndarray
    price: np.ndarray
    scratch: np.ndarray

    @classmethod
    def allocate(cls, bands: int, users: int, cell_totals: int) -> Self:
        matrices = (aligned(bands, users, padded(columns)) for columns in (users, 2 * cell_totals))
        return cls(*matrices, *aligned(4, bands, padded(users)))


class PowerSurrogate(NamedTuple):
    """A batch of surrogates and one thread's workspace. `surrogate_interface.py` specifies the methods.

    Attributes:
        amplitudes: whether the variables are amplitudes (QFT), and not powers (LFT).
        cell_totals: the number of cells whose total powers form the core, or 0 if the variables do.
        first_link, first_power: the KKT positions of the first link row and of the first variable.
        stride: the distance in the KKT matrix from one band's variables to the next.
        own_entry: `Program.power_entry`.
        cells: [S, K], the cell of each user.
        shared_budgets: [S, P, K], the weights of P budgets that users share, or empty for one budget each.
        prices: [S, K], the cost of a unit of each user's power.
        cross: C, [S, F, K, K].
        signal, noise: a and n, [S, F, K].
        anchor, point: [S, F, K], the variables at which a solve starts, and its solution.
    """

    amplitudes: bool
    cell_totals: int
    first_link: int
    first_power: int
    stride: int
    own_entry: np.ndarray
    work: PowerWorkspace
    cells: np.ndarray
    shared_budgets: np.ndarray
    prices: np.ndarray
    cross: np.ndarray
    signal: np.ndarray
    noise: np.ndarray
    anchor: np.ndarray
    point: np.ndarray

    def initialise(
        self, sample: int, program: Program, barrier: float, iterate: np.ndarray, slack: np.ndarray
    ) -> None:
        """Load a sample's C, and start the variables, the budget rows and any rows p ≥ 0."""
        bands, users, _ = self.work.cross.shape
        budgets = self.shared_budgets.shape[1] or users
        for budget in range(budgets):
            row = program.power_rows[budget]
            # The weakest users' budgets end with large multipliers, which take longer to rise than to fall.
            slack[row], iterate[row] = 1.0, 10 * barrier * program.barrier_weight[row]
        for user in range(users):
            for band in range(bands):
                source = self.cross[sample, band, user]
                copy(source, self.work.cross[band, user])
                if self.cell_totals:
                    by_cell, cells = self.work.by_cell[band, user], self.cells[sample]
                    zero(by_cell)
                    for other in range(users):
                        if other != user:
                            by_cell[self.cell_totals + cells[other]] = source[other]
                x = self.anchor[sample, band, user]
                if not self.amplitudes:
                    x += 1e-9
                    bound = program.power_rows[budgets + band * users + user]
                    slack[bound], iterate[bound] = x, barrier / x
                iterate[_first_variable(self, band) + user] = x

    def anchor_cost(self, sample: int) -> float:
        """Σ_k price_k p_k at the anchor."""
        return _cost(self, sample, self.anchor[sample])

    def add_residuals(
        self, sample: int, iterate: np.ndarray, residual: np.ndarray, correction: np.ndarray
    ) -> float:
        """Set the link rows to q, and add the gradient of Σ η q − cost in the variables.

        η are the links' multipliers. Each variable in `iterate` is first replaced with its absolute value.
        """
        work, (bands, users, _) = self.work, self.work.cross.shape
        for band in range(bands):
            x, price, signal = work.x[band], work.price[band], self.signal[sample, band]
            eta = iterate[self.first_link + band * users :]
            variables = iterate[_first_variable(self, band) :]
            gradient = residual[_first_variable(self, band) :]
            for user in range(users):
                x[user] = variables[user] = abs(variables[user])  # a negative amplitude only loses signal
            _link_values(self, sample, band, residual[self.first_link :])
            zero(price)
            for user in range(users):
                # The slopes of the link's q in its own variable and in −I.
                own_slope, interference_slope = 2 * signal[user], 1.0
                if not self.amplitudes:
                    inverse = 1 / (work.interference[band, user] + signal[user] * x[user])
                    own_slope, interference_slope = signal[user] * inverse, 1 - inverse
                gradient[user] += eta[user] * own_slope
                add_multiple(eta[user] * interference_slope, work.cross[band, user], price, 0, users)
            for user in range(users):
                price[user] += self.prices[sample, user]
                gradient[user] -= price[user] * (2 * x[user] if self.amplitudes else 1.0)
        return -_cost(self, sample, work.x)

    def scale_to_budgets(self, sample: int, residual: np.ndarray, values: np.ndarray) -> float:
        """Scale down the powers in `x` that exceed a budget, and evaluate q and the cost there.

        If a shared budget is exceeded, all powers are scaled alike.
        """
        x, (bands, users, _) = self.work.x, self.work.cross.shape
        max_load = 0.0
        for budget in range(self.shared_budgets.shape[1]):
            used = 0.0
            for band in range(bands):
                for user in range(users):
                    used += self.shared_budgets[sample, budget, user] * _power(self, x[band, user])
            max_load = max(max_load, used)
        for user in range(users):
            used = max_load
            for band in range(0 if self.shared_budgets.size else bands):
                used += _power(self, x[band, user])
            for band in range(bands if used > 1 else 0):
                x[band, user] /= np.sqrt(used) if self.amplitudes else used
        for band in range(bands):
            _link_values(self, sample, band, values)
        return _cost(self, sample, x)

    def save_solution(self, sample: int) -> None:
        """Write `x` to `point`."""
        bands, users, _ = self.work.cross.shape
        for band in range(bands):
            copy(self.work.x[band, :users], self.point[sample, band])

    def add_to_kkt(self, sample: int, iterate: np.ndarray, kkt: KktMatrix) -> None:
        """Add the links' gradients and Hessians in the variables, and the rows of the cells' totals."""
        work, (bands, users, _), cell_totals = self.work, self.work.cross.shape, self.cell_totals
        entries, diagonal, cells = kkt.entries, kkt.pattern.diagonal, self.cells[sample]
        for band in range(bands):
            signal, first, slopes = self.signal[sample, band], _first_variable(self, band), work.scratch[band]
            for user in range(users):
                slopes[user] = 2 * iterate[first + user] if self.amplitudes else 1.0
            cell_rows = kkt.dense[band * kkt.pattern.span :]
            for cell in range(cell_totals):
                cell_rows[cell, cell_totals + cell] = -1.0
                cell_rows[cell, cell] = 1.0  # stays only for an empty cell
            for user in range(users):
                link, own, cell = band * users + user, first + user, cells[user]
                if cell_totals:
                    kkt.dense[own, cell], cell_rows[cell, cell] = slopes[user], 0.0
                if self.amplitudes:
                    _add_row(self, cell, band, user, link, -1.0, 2 * signal[user], kkt)
                    entries[diagonal[own]] -= 2 * work.price[band, user]
                else:
                    received = work.interference[band, user] + signal[user] * iterate[own]
                    _add_row(self, cell, band, user, link, 1 / received - 1, signal[user] / received, kkt)
                    hessian_row = bands * users + link
                    _add_row(self, cell, band, user, hessian_row, 1.0, signal[user], kkt)
                    entries[diagonal[self.first_link + hessian_row]] = (
                        received**2 / iterate[self.first_link + link]
                    )

    def take_step(self, sample: int, step: np.ndarray, length: float) -> float:
        """Shorten the step so that no variable moves by more than 1."""
        for move in step[_first_variable(self, 0) : _first_variable(self, len(self.work.cross))]:
            if length * abs(move) > 1:
                length = 1 / abs(move)
        return length

    def reduce_rhs(self, sample: int, gradient: np.ndarray, vector: np.ndarray) -> None:
        """Subtract `gradient` from the variables' entries of `vector`."""
        bands, users, _ = self.work.cross.shape
        for band in range(bands):
            for user in range(users):
                vector[_first_variable(self, band) + user] -= gradient[sample, band, user]

    def back_substitute(self, sample: int, vector: np.ndarray, gradient: np.ndarray) -> None:
        """Copy the variables' entries of `vector` to `gradient`."""
        bands, users, _ = self.work.cross.shape
        for band in range(bands):
            for user in range(users):
                gradient[sample, band, user] = vector[_first_variable(self, band) + user]


@inline
def _first_variable(surrogate: PowerSurrogate, band: int) -> int:
    """The KKT position of a band's first variable."""
    return surrogate.first_power + band * surrogate.stride


@inline
def _power(surrogate: PowerSurrogate, x: float) -> float:
    """The power for a value of a variable."""
    return x**2 if surrogate.amplitudes else x


@inline
def _cost(surrogate: PowerSurrogate, sample: int, x: np.ndarray) -> float:
    """Σ_k price_k p_k for the variables `x`, [F, K]."""
    cost = 0.0
    for band in range(len(x)):
        for user in range(surrogate.prices.shape[1]):
            cost += surrogate.prices[sample, user] * _power(surrogate, x[band, user])
    return cost


@inline
def _link_values(surrogate: PowerSurrogate, sample: int, band: int, values: np.ndarray) -> None:
    """Put one band's q in `values` [F · K] and its I in `interference`, for the variables in `x`."""
    work = surrogate.work
    cross, x, powers = work.cross[band], work.x[band], work.scratch[band]
    for user in range(len(cross)):
        powers[user] = _power(surrogate, x[user])
    for user in range(len(cross)):
        interference = surrogate.noise[sample, band, user] + real_dot(cross[user], powers)
        work.interference[band, user] = interference
        signal = surrogate.signal[sample, band, user] * x[user]
        if surrogate.amplitudes:
            values[band * len(cross) + user] = 2 * signal - interference
        else:
            values[band * len(cross) + user] = np.log1p(interference - 1 + signal) - (interference - 1)


@inline
def _add_row(
    surrogate: PowerSurrogate,
    cell: int,
    band: int,
    user: int,
    row: int,
    scale: float,
    own: float,
    kkt: KktMatrix,
) -> None:
    """Add `scale` times the gradient of a user's I, and `own` on its own variable, to one of its rows.

    `row` counts from the first link row, and `cell` is the user's.
    """
    work, entries, totals = surrogate.work, kkt.dense[surrogate.first_link + row], surrogate.cell_totals
    if totals:
        add_multiple(scale, work.by_cell[band, user], entries, totals & -WIDTH, 2 * totals)
        own -= scale * work.by_cell[band, user, totals + cell] * work.scratch[band, user]
    else:
        for column in range(0, work.cross.shape[2], WIDTH):
            slopes = load(work.cross, band, user, column) * load(work.scratch, band, column)
            store(fma(scale, slopes, load(entries, column)), entries, column)
    kkt.entries[surrogate.own_entry[row]] += own
