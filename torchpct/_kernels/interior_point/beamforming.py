"""The `Quadratic` surrogate of MQFT and WMSE, for the interior-point loop.

Each link has the row q_l(V) − (its rate's term) ≥ 0, with

    q_l(V) = c_l + 2 α_l Re(g_lᴴ v_own) − Σ_j m_lj |g_lᴴ v_j|² − Σ_b e_lb ‖V_b‖²,

and each budget p of a transmitter has the row 1 − Σ_m a_pm (the power of antenna m) ≥ 0. Each band's link
rows, and then the budget rows, are the first unknowns of the KKT matrix. The beams are not in that matrix:
`beam_elimination.py` has the mathematics, and `leak_matrices.py` that of a matrix T_lb in place of e_lb I.

q is the surrogate's concave value, and not the paper's percentile.
`network/system.py` defines the sizes in the shapes.
"""

from typing import NamedTuple

import numpy as np

from torchpct._kernels.interior_point import beam_elimination, columns, leak_matrices
from torchpct._kernels.interior_point.beam_workspace import BeamStructure, BeamWorkspace
from torchpct._kernels.interior_point.columns import end_column, slots
from torchpct._kernels.interior_point.ldl import KktMatrix
from torchpct._kernels.interior_point.linear_algebra import add_multiple, copy, zero
from torchpct._kernels.interior_point.program import Program
from torchpct._kernels.interior_point.schur import add_leak_matrices, add_pairs, add_total_power_row
from torchpct._kernels.runtime.jit import inline, paste
from torchpct._kernels.runtime.simd import WIDTH, abs2, fill, fma, get, load, put, store


class BeamSurrogate(NamedTuple):
    """A batch of surrogates and one thread's workspace. `surrogate_interface.py` specifies the methods.

    Attributes:
        budgets: [S, B, P, M], the weights a of each transmitter's P budgets.
        prices: [S, B], the cost of a unit of each transmitter's power.
        clusters: [S, J, M], whether each beam may use each antenna. It is empty without clusters.
        serving: [S, J], the transmitter of each beam.
        directions: g, [S, F, L, B, M].
        signal, constant: α and c, [S, F, L].
        leak: e, [S, F, L, B], or empty for none.
        leak_matrices: T, [S, F, L, B, M, w] with w the `leak_width`, or empty for none.
        anchor, point: [S, F, J, M], the beams at which a solve starts, and its solution.
    """

    structure: BeamStructure
    work: BeamWorkspace
    budgets: np.ndarray
    prices: np.ndarray
    clusters: np.ndarray
    serving: np.ndarray
    directions: np.ndarray
    signal: np.ndarray
    constant: np.ndarray
    leak: np.ndarray
    leak_matrices: np.ndarray
    anchor: np.ndarray
    point: np.ndarray

    def initialise(
        self, sample: int, program: Program, barrier: float, iterate: np.ndarray, slack: np.ndarray
    ) -> None:
        """Load a sample's blocks, and start each budget's multiplier higher the more beams it has."""
        structure, work = self.structure, self.work
        _sort_beams(self, sample)
        for band in range(structure.bands):
            copy(self.signal[sample, band], work.signal[band])
            for block in range(len(work.tx)):
                _load_block(self, sample, band, block)
        for tx in range(structure.transmitters):
            beams = 0
            for serving in self.serving[sample]:
                beams += structure.bands * (serving == tx)
            for budget in range(tx * structure.budgets, (tx + 1) * structure.budgets):
                row = structure.first_budget + budget
                slack[row], iterate[row] = 0.1, barrier * (3 * structure.bands + beams / structure.budgets)

    def anchor_cost(self, sample: int) -> float:
        """Σ_b price_b ‖V_b‖² at the anchor."""
        cost = 0.0
        for band in range(self.structure.bands):
            for beam in range(self.serving.shape[1]):
                price = self.prices[sample, self.serving[sample, beam]]
                for antenna in range(self.anchor.shape[3] if price else 0):
                    entry = self.anchor[sample, band, beam, antenna]
                    cost += price * (entry.real**2 + entry.imag**2)
        return cost

    def add_residuals(
        self, sample: int, iterate: np.ndarray, residual: np.ndarray, correction: np.ndarray
    ) -> float:
        """Set the link and budget rows at the present beams, and find the Lagrangian's maximiser v̂."""
        structure, work, budget_rows = self.structure, self.work, residual[self.structure.first_budget :]
        for budget in range(structure.transmitters * structure.budgets):
            budget_rows[budget] = 1.0
        for tx in range(structure.transmitters):
            work.beam_scale[tx] = 1.0
        cost_change = 0.0
        for band in range(structure.bands):
            columns.set_link_weights(self, band, iterate)
            for block in range(len(work.tx)):
                if work.first_slot[block] < work.first_slot[block + 1]:
                    price = self.prices[sample, work.tx[block]]
                    columns.set_antenna_weights(self, band, block, iterate, price)
                    beam_elimination.maximise_lagrangian(self, band, block)
                    cost_change += price * columns.sum_antennas(self, block, work.change)
                    columns.add_to_rows(self, band, block, 1.0, correction)
                    columns.add_to_budgets(self, block, work.received[band, block], -1.0, budget_rows)
        return cost_change / 2 - _link_values(self, sample, residual, structure.first_antenna)

    def scale_to_budgets(self, sample: int, residual: np.ndarray, values: np.ndarray) -> float:
        """Set `beam_scale` from each transmitter's fullest budget, and evaluate q and the cost with it."""
        structure = self.structure
        for tx in range(structure.transmitters):
            used = 1.0
            for budget in range(tx * structure.budgets, (tx + 1) * structure.budgets):
                used = max(used, 1 - residual[structure.first_budget + budget])
            self.work.beam_scale[tx] = 1 / np.sqrt(used)
        return _link_values(self, sample, values, len(structure.own_beam))

    def save_solution(self, sample: int) -> None:
        """Write the present beams, times `beam_scale`, to `point`."""
        work = self.work
        for band in range(self.structure.bands):
            for block in range(len(work.tx)):
                (first, last), scale = slots(self, block), work.beam_scale[work.tx[block]]
                _write_beams(self, block, work.amplitude[band, first:last], scale, self.point[sample, band])

    def add_to_kkt(self, sample: int, iterate: np.ndarray, kkt: KktMatrix) -> None:
        """Add each block's Schur complement."""
        work = self.work
        for band in range(self.structure.bands):
            for block in range(len(work.tx)):
                if work.first_slot[block] < work.first_slot[block + 1]:
                    add_pairs(self, band, block, kkt.dense)
                    add_total_power_row(self, band, block, kkt.dense)
                    if self.structure.leak_width:
                        add_leak_matrices(self, band, block, kkt.dense)

    def take_step(self, sample: int, step: np.ndarray, length: float) -> float:
        """Move the beams along Δv_j = v̂_j − v_j + Q_j⁻¹ Σ Δy x z, for the Δy in `step`.

        Returns the length taken: `length`, or less so that the move's own power fits every budget.
        """
        # Δv overwrites `maximiser`, which the next `add_residuals` computes anew.
        work = self.work
        zero(work.budget_use)
        for band in range(self.structure.bands):
            columns.set_link_weights(self, band, step)
            for block in range(len(work.tx)):
                first, last = slots(self, block)
                columns.set_antenna_weights(self, band, block, step, 0.0)
                rhs = beam_elimination.weighted_slopes(self, band, block)
                beam_elimination.solve_q(self, band, block, rhs, 0, 0)
                for column in range(0, end_column(self, block), WIDTH):
                    power = fill(0.0)
                    for slot in range(first, last):
                        present = load(work.amplitude, band, slot, column)
                        move = load(work.maximiser, band, slot, column) - present
                        move = move + load(work.solution, slot - first, column)
                        store(move, work.maximiser, band, slot, column)
                        power = power + abs2(move)
                    store(power, work.change, column)
                columns.add_to_budgets(self, block, work.change, 1.0, work.budget_use)
        for used in work.budget_use:
            if used * length**2 > 1:
                length = 1 / np.sqrt(used)
        for band in range(self.structure.bands):
            for block in range(len(work.tx)):
                for slot in range(work.first_slot[block], work.first_slot[block + 1]):
                    amplitude, move = work.amplitude[band, slot], work.maximiser[band, slot]
                    add_multiple(length, move, amplitude, 0, end_column(self, block))
        return length

    def reduce_rhs(self, sample: int, gradient: np.ndarray, vector: np.ndarray) -> None:
        """Subtract from `vector` the change in each row as the beams move by Q_j⁻¹ gradient_j / 2."""
        work = self.work
        for band in range(self.structure.bands):
            for block in range(len(work.tx)):
                rhs = work.rhs[: work.first_slot[block + 1] - work.first_slot[block]]
                columns.clear_antennas(self, block, rhs)
                _add_gradients(self, block, gradient[sample, band], rhs)
                beam_elimination.solve_q(self, band, block, rhs, self.structure.first_antenna, 0)
                beam_elimination.column_changes(self, band, block)
                if self.structure.leak_width:
                    leak_matrices.add_to_links(self, band, block, work.solution, 2.0, work.change)
                columns.add_to_rows(self, band, block, -1.0, vector)

    def back_substitute(self, sample: int, vector: np.ndarray, gradient: np.ndarray) -> None:
        """Replace `gradient` with Q_j⁻¹ (gradient_j / 2 + Σ Δy x z), for the Δy in `vector`."""
        work = self.work
        for band in range(self.structure.bands):
            columns.set_link_weights(self, band, vector)
            for block in range(len(work.tx)):
                columns.set_antenna_weights(self, band, block, vector, 0.0)
                rhs = beam_elimination.weighted_slopes(self, band, block)
                _add_gradients(self, block, gradient[sample, band], rhs)
                beam_elimination.solve_q(self, band, block, rhs, 0, self.structure.first_antenna)
                _write_beams(self, block, work.solution[: len(rhs)], 1.0, gradient[sample, band])


@paste
def _sort_beams(surrogate: BeamSurrogate, sample: int) -> None:
    """Sort a sample's beams into blocks, and list each block's antennas and their budgets."""
    structure, work, serving, slot = surrogate.structure, surrogate.work, surrogate.serving[sample], 0
    for block in range(len(work.tx)):
        tx = work.tx[block] = block if structure.per_transmitter else serving[block]
        for beam in range(len(serving)):
            if block == (serving[beam] if structure.per_transmitter else beam):
                work.slot_beam[slot] = beam
                slot += 1
        work.first_slot[block + 1], m = slot, 0
        for antenna in range(surrogate.anchor.shape[3]):
            if surrogate.clusters.size == 0 or surrogate.clusters[sample, block, antenna]:
                work.antenna[block, m] = antenna
                for entry in range(len(structure.antenna_budgets)):
                    budget = structure.antenna_budgets[entry, antenna]
                    work.budget[block, entry, m] = tx * structure.budgets + max(budget, 0)
                    weight = surrogate.budgets[sample, tx, budget, antenna] if budget >= 0 else 0.0
                    work.budget_weight[block, entry, m] = weight
                m += 1
        work.antenna_count[block] = m


@paste
def _load_block(surrogate: BeamSurrogate, sample: int, band: int, block: int) -> None:
    """Copy a block's channels and leak to the workspace, and set its amplitudes to those of the anchor."""
    structure, work, tx = surrogate.structure, surrogate.work, surrogate.work.tx[block]
    channels, antenna = work.channels[band, block], work.antenna[block, : work.antenna_count[block]]
    for link in range(len(structure.own_beam)):
        directions = surrogate.directions[sample, band, link, tx]
        for m in range(len(antenna)):
            put(directions[antenna[m]], channels, m, link)
        if structure.has_leak:
            work.leak[band, block, link] = surrogate.leak[sample, band, link, tx]
    if structure.leak_width:
        leak_matrices.load_block(surrogate, band, block, surrogate.leak_matrices[sample, band])
    amplitudes = work.amplitude[band, work.first_slot[block] : work.first_slot[block + 1]]
    columns.clear_antennas(surrogate, block, amplitudes)
    for n in range(len(amplitudes)):
        anchor = surrogate.anchor[sample, band, work.slot_beam[work.first_slot[block] + n]]
        for m in range(len(antenna)):
            put(anchor[antenna[m]].conjugate(), amplitudes, n, structure.first_antenna + m)
    columns.fill_link_columns(surrogate, band, block, amplitudes)


@inline
def _add_gradients(surrogate: BeamSurrogate, block: int, gradient: np.ndarray, rhs: np.ndarray) -> None:
    """Add half of the `gradient` [J, M] in a block's beams to the antenna columns of `rhs`."""
    work = surrogate.work
    for n in range(len(rhs)):
        entries = gradient[work.slot_beam[work.first_slot[block] + n]]
        for m in range(work.antenna_count[block]):
            column, entry = surrogate.structure.first_antenna + m, entries[work.antenna[block, m]]
            put(get(rhs, n, column) + complex(entry.real / 2, entry.imag / 2), rhs, n, column)


@inline
def _write_beams(
    surrogate: BeamSurrogate, block: int, amplitudes: np.ndarray, scale: float, beams: np.ndarray
) -> None:
    """Write `scale` times the beams that have these `amplitudes` to their rows of `beams`, [J, M]."""
    work = surrogate.work
    for n in range(len(amplitudes)):
        beam = beams[work.slot_beam[work.first_slot[block] + n]]
        for antenna in range(len(beam) if surrogate.clusters.size else 0):
            beam[antenna] = 0
        for m in range(work.antenna_count[block]):
            entry = get(amplitudes, n, surrogate.structure.first_antenna + m)
            beam[work.antenna[block, m]] = complex(scale * entry.real, -scale * entry.imag)


@inline
def _link_values(surrogate: BeamSurrogate, sample: int, values: np.ndarray, stride: int) -> float:
    """Put q in `values` and return the cost, for the present beams times `beam_scale`.

    Link l of band f goes to values[f · stride + l].
    """
    structure, work, cost = surrogate.structure, surrogate.work, 0.0
    for band in range(structure.bands):
        zero(work.change)
        for block in range(len(work.tx)):
            if work.first_slot[block] < work.first_slot[block + 1]:
                square, received = work.beam_scale[work.tx[block]] ** 2, work.received[band, block]
                sent = columns.sum_antennas(surrogate, block, received)
                cost += surrogate.prices[sample, work.tx[block]] * square * sent
                for column in range(0, structure.first_antenna, WIDTH):
                    power = load(received, column)
                    if structure.has_leak:
                        power = fma(sent, load(work.leak, band, block, column), power)
                    store(fma(square, power, load(work.change, column)), work.change, column)
        for link in range(len(structure.own_beam)):
            tx = surrogate.serving[sample, structure.own_beam[link]]
            signal = work.beam_scale[tx] * work.signal_term[band, link]
            values[band * stride + link] = surrogate.constant[sample, band, link] + signal - work.change[link]
    return cost
