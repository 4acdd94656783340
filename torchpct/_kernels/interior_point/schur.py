"""A block's share of the Schur complement S of `beam_elimination.py`, added to the KKT matrix.

Over pairs of columns, S_ab = 2 Σ_j Re(conj(z_ja) z_jb T_jab). The beams of a block share T, so this is an
elementwise product of two Gram matrices, that of the basis and that of the slopes, plus the terms of the
excluded links. `dense` is `KktMatrix.dense`, of which only the upper triangle is written.
"""

import numpy as np

from torchpct._kernels.interior_point import leak_matrices
from torchpct._kernels.interior_point.beam_elimination import basis, column_changes, solve_q
from torchpct._kernels.interior_point.beam_workspace import BeamArrays
from torchpct._kernels.interior_point.columns import add_to_budgets, clear_antennas, end_column, slots
from torchpct._kernels.interior_point.linear_algebra import gram, real_gram
from torchpct._kernels.runtime.jit import inline, kernel, paste
from torchpct._kernels.runtime.simd import WIDTH, abs2, fill, fma, get, load, put, real, store


@inline
def _first_budget_column(surrogate: BeamArrays) -> int:
    """Where the budgets start in a dense row of the KKT matrix, which leaves out the other bands."""
    structure = surrogate.structure
    return structure.first_budget - (structure.bands - 1) * structure.first_antenna


@paste
def add_pairs(surrogate: BeamArrays, band: int, block: int, dense: np.ndarray) -> None:
    """Add the entries of S among the links and any budgets of antennas or sites, `WIDTH` rows at a time.

    Entries between two links go straight to `dense`. Those with an antenna column pass through `strip`.
    """
    structure, work = surrogate.structure, surrogate.work
    (first, last), first_antenna = slots(surrogate, block), structure.first_antenna
    links, rows, slopes = len(structure.own_beam), basis(surrogate, band, block), work.slope[band, first:last]
    end = end_column(surrogate, block) if structure.budgets > 1 else links
    products, band_rows = work.rhs[: structure.excluded.shape[1] * len(slopes)], dense[band * first_antenna :]
    for stage in range(structure.excluded.shape[1]):
        for n in range(len(slopes)):
            for column in range(0, end, WIDTH):
                product = load(work.rank_one, band, stage, first + n, column) * load(slopes, n, column)
                store(product, products, stage * len(slopes) + n, column)

    sign = -1.0 if structure.woodbury else 1.0
    for top in range(0, end, WIDTH):
        bottom = min(top + WIDTH, links if top < first_antenna else end)
        for column in range(top, end, WIDTH):
            for left in range(top, bottom, 2):
                channels, beams = gram(rows, left, column), gram(slopes, left, column)
                upper, lower = real(channels[0] * beams[0]), real(channels[1] * beams[1])
                rank_one = real_gram(products, left, column)
                upper, lower = fma(sign, upper, rank_one[0]), fma(sign, lower, rank_one[1])
                if column < first_antenna:
                    store(fma(2.0, upper, load(band_rows, left, column)), band_rows, left, column)
                    store(fma(2.0, lower, load(band_rows, left + 1, column)), band_rows, left + 1, column)
                else:
                    store(upper * 2.0, work.strip, left - top, column)
                    store(lower * 2.0, work.strip, left + 1 - top, column)
        if structure.woodbury:  # T's diagonal part, 1 / w
            power = fill(0.0)
            for n in range(len(slopes)):
                power = power + abs2(load(slopes, n, top))
            store(power * load(work.inverse_weights, band, block, top) * 2.0, work.change, top)
            for left in range(top, bottom):
                (band_rows[left] if top < first_antenna else work.strip[left - top])[left] += work.change[
                    left
                ]
        for left in range(top, bottom if end > links else top):
            _add_to_budget_entries(
                surrogate, band, block, left, work.strip[left - top, first_antenna:], dense
            )


@paste
def _add_to_budget_entries(
    surrogate: BeamArrays, band: int, block: int, left: int, pairs: np.ndarray, dense: np.ndarray
) -> None:
    """Add the entries of S between the column `left` and the later antennas, `pairs`, to those antennas'
    budgets.

    Consecutive antennas of one budget are summed first. The total power is left to `add_total_power_row`.
    """
    structure, work = surrogate.structure, surrogate.work
    budget, budget_weight = work.budget[block], work.budget_weight[block]
    start = _first_budget_column(surrogate)
    antenna = left - structure.first_antenna
    if antenna >= 0:
        pairs[antenna] /= 2  # since each pair is added both ways round
    for entry in range(1, len(budget)):
        summed = 0.0
        for m in range(max(antenna, 0), work.antenna_count[block]):
            summed += get(budget_weight, entry, m) * get(pairs, m)
            other = np.int64(get(budget, entry, m))
            if m + 1 < work.antenna_count[block] and get(budget, entry, m + 1) == other:
                continue
            if antenna < 0:
                dense[band * structure.first_antenna + left, start + other] += summed
            for own_entry in range(1, len(budget) if antenna >= 0 else 0):
                own = np.int64(get(budget, own_entry, antenna))
                row, column = structure.first_budget + min(own, other), start + max(own, other)
                added = (1 + (own == other)) * get(budget_weight, own_entry, antenna) * summed
                put(get(dense, row, column) + added, dense, row, column)
            summed = 0.0


@paste
def add_total_power_row(surrogate: BeamArrays, band: int, block: int, dense: np.ndarray) -> None:
    """Add the entries of S that involve the transmitter's total power, by one solve with Q.

    A link's leak is e times that power, so the same solve gives all that the leaks add to S.
    """
    structure, work, (first, last) = surrogate.structure, surrogate.work, slots(surrogate, block)
    first_antenna, change, start = structure.first_antenna, work.change, _first_budget_column(surrogate)
    solve_q(surrogate, band, block, work.slope[band, first:last], first_antenna, 0)
    column_changes(surrogate, band, block)
    band_rows, budget = dense[band * first_antenna :], work.tx[block] * structure.budgets
    sent = add_to_budgets(surrogate, block, change, 1.0, dense[structure.first_budget + budget, start:])
    for link in range(len(structure.own_beam)):
        put(get(band_rows, link, start + budget) + change[link], band_rows, link, start + budget)
    if structure.has_leak:
        leak = work.leak[band, block]
        for link in range(len(structure.own_beam)):
            add_to_budgets(surrogate, block, change, leak[link], band_rows[link, start:])
            for column in range(link & -WIDTH, first_antenna, WIDTH):
                crossed = fma(leak[link], load(change, column), load(band_rows, link, column))
                crossed = fma(change[link] + leak[link] * sent, load(leak, column), crossed)
                store(crossed, band_rows, link, column)


@kernel
def add_leak_matrices(surrogate: BeamArrays, band: int, block: int, dense: np.ndarray) -> None:
    """Add the entries of S that involve a leak matrix T_l, by one solve with Q for each link."""
    structure, work, (first, last) = surrogate.structure, surrogate.work, slots(surrogate, block)
    band_rows, rhs = dense[band * structure.first_antenna :], work.rhs[: last - first]
    for link in range(len(structure.own_beam)):
        clear_antennas(surrogate, block, rhs)
        leak_matrices.select(surrogate, band, block, link)
        leak_matrices.add_products(surrogate, band, block, rhs)
        solve_q(surrogate, band, block, rhs, structure.first_antenna, 0)
        column_changes(surrogate, band, block)
        add_to_budgets(surrogate, block, work.change, 1.0, band_rows[link, _first_budget_column(surrogate) :])
        # A pair of leaks counts half, since it comes up for each of its two links.
        leak_matrices.add_to_links(surrogate, band, block, work.solution, 1.0, work.change)
        for other in range(len(structure.own_beam)):
            band_rows[min(link, other), max(link, other)] += (1 + (link == other)) * work.change[other]
