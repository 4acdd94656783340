"""A block's share of the matrix S of `blocks.py`, added to the Newton matrix.

The beams of a block share T, so S over pairs of columns is an elementwise product of two Gram matrices.
"""

import numpy as np

from torchpct._kernels.interior_point.beam_arrays import Arrays
from torchpct._kernels.interior_point.blocks import feel, respond, whitened
from torchpct._kernels.interior_point.columns import last_column, spend
from torchpct._kernels.interior_point.whitening import gram, real_gram
from torchpct._kernels.runtime.jit import inline, paste
from torchpct._kernels.runtime.simd import WIDTH, abs2, fill, fma, get, load, put, real, store


@inline
def _first_budget_column(model: Arrays) -> int:
    """Where the budgets start in a dense row, which leaves out the other bands."""
    return model.structure.first_budget - (model.structure.bands - 1) * model.structure.first_antenna


@paste
def add_pairs(model: Arrays, band: int, block: int, dense: np.ndarray) -> None:
    """Add S among the links and any budgets of antennas or sites, one `strip` of rows at a time."""
    structure, space = model.structure, model.space
    first, last, antennas = space.first[block], space.first[block + 1], structure.first_antenna
    links, rows, slopes = len(structure.own_beam), whitened(model, band, block), space.slope[band, first:last]
    end = last_column(model, block) if structure.budgets > 1 else links
    stack, own = space.given[: structure.left_out.shape[1] * len(slopes)], dense[band * antennas :]
    for stage in range(structure.left_out.shape[1]):
        for n in range(len(slopes)):
            for column in range(0, end, WIDTH):
                product = load(space.extra, band, stage, first + n, column) * load(slopes, n, column)
                store(product, stack, stage * len(slopes) + n, column)

    sign = -1.0 if structure.woodbury else 1.0
    for top in range(0, end, WIDTH):
        bottom = min(top + WIDTH, links if top < antennas else end)
        for column in range(top, end, WIDTH):
            for left in range(top, bottom, 2):
                channels, beams = gram(rows, left, column), gram(slopes, left, column)
                upper, lower = real(channels[0] * beams[0]), real(channels[1] * beams[1])
                extra = real_gram(stack, left, column)
                upper, lower = fma(sign, upper, extra[0]), fma(sign, lower, extra[1])
                if column < antennas:
                    store(fma(2.0, upper, load(own, left, column)), own, left, column)
                    store(fma(2.0, lower, load(own, left + 1, column)), own, left + 1, column)
                else:
                    store(upper * 2.0, space.strip, left - top, column)
                    store(lower * 2.0, space.strip, left + 1 - top, column)
        if structure.woodbury:
            power = fill(0.0)
            for n in range(len(slopes)):
                power = power + abs2(load(slopes, n, top))
            store(power * load(space.inverse, band, block, top) * 2.0, space.change, top)
            for left in range(top, bottom):
                (own[left] if top < antennas else space.strip[left - top])[left] += space.change[left]
        for left in range(top, bottom if end > links else top):
            _fold(model, band, block, left, space.strip[left - top, antennas:], dense)


@paste
def _fold(model: Arrays, band: int, block: int, left: int, pairs: np.ndarray, dense: np.ndarray) -> None:
    """Add a column's `pairs` with the later antennas to their budgets, but for the total power."""
    structure, space = model.structure, model.space
    budget, share, start = space.budget[block], space.share[block], _first_budget_column(model)
    antenna = left - structure.first_antenna
    if antenna >= 0:
        pairs[antenna] /= 2  # since each pair is added both ways round
    for entry in range(1, len(budget)):
        run = 0.0
        for m in range(max(antenna, 0), space.size[block]):
            run += get(share, entry, m) * get(pairs, m)
            other = np.int64(get(budget, entry, m))
            if m + 1 < space.size[block] and get(budget, entry, m + 1) == other:
                continue
            if antenna < 0:
                dense[band * structure.first_antenna + left, start + other] += run
            for own in range(1, len(budget) if antenna >= 0 else 0):
                mine = np.int64(get(budget, own, antenna))
                row, column = structure.first_budget + min(mine, other), start + max(mine, other)
                added = (1 + (mine == other)) * get(share, own, antenna) * run
                put(get(dense, row, column) + added, dense, row, column)
            run = 0.0


@paste
def add_total(model: Arrays, band: int, block: int, dense: np.ndarray) -> None:
    """Add S in the row of the transmitter's total power. A link's leak moves as that does."""
    structure, space = model.structure, model.space
    antennas, change, start = structure.first_antenna, space.change, _first_budget_column(model)
    respond(model, band, block, space.slope[band, space.first[block] : space.first[block + 1]], antennas, 0)
    feel(model, band, block)
    own, budget = dense[band * antennas :], space.tx[block] * structure.budgets
    sent = spend(model, block, change, 1.0, dense[structure.first_budget + budget, start:])
    for link in range(len(structure.own_beam)):
        put(get(own, link, start + budget) + change[link], own, link, start + budget)
    if structure.leaks:
        leak = space.leak[band, block]
        for link in range(len(structure.own_beam)):
            spend(model, block, change, leak[link], own[link, start:])
            for column in range(link & -WIDTH, antennas, WIDTH):
                crossed = fma(leak[link], load(change, column), load(own, link, column))
                store(fma(change[link] + leak[link] * sent, load(leak, column), crossed), own, link, column)
