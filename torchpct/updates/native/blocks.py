"""How the beams leave the Newton system, so that one row for each link and budget remains.

For multipliers η on the links and μ on the budgets, the Lagrangian is greatest at

    v̂_j = Q_j⁻¹ Σ_own η_l α_l g_l,    Q_j = Σ_l η_l m_lj g_l g_lᴴ + diag(the budgets' μ, the leaks' η).

Take each antenna as one more listener, with a unit vector for its g. Then Q_j is a weighted sum over
*columns* x, the links and then the antennas, and a beam is known by its `echo` v_jᴴx in each. A
column's value has the gradient 2xz in v_j, where z = α − m xᴴv_j on the beam's own links and
−m xᴴv_j elsewhere. A Newton step Δy in the multipliers moves

    the beams by   Δv_j = v̂_j − v_j + Q_j⁻¹ Σ Δy x z,
    the rows by    drift + SΔy,    S_ab = 2 Σ_j Re(conj(z_ja) z_jb x_aᴴ Q_j⁻¹ x_b).

The beams are iterates of their own. Setting them to v̂ after each step would be simpler, but v̂ hangs
on the ratios of multipliers that vanish, and that takes twice the steps where budgets are slack.

The beams of a *block* share one Q, which makes S an elementwise product of two Gram matrices. MQFT's
Q_j lacks the beam's own link, which adds κ_j v̂_j v̂_jᴴ to the inverse of its block's Q.
"""

import numpy as np

from torchpct.updates.native.beam_arrays import Arrays
from torchpct.updates.native.jit import inline, paste
from torchpct.updates.native.simd import WIDTH, abs2, conj, fill, fma, get, load, put, real, store, total
from torchpct.updates.native.whitening import combine, dot, gram, whiten, zero


@inline
def first_antenna(model: Arrays) -> int:
    """The column of the first antenna."""
    return (model.space.wanted.shape[1] + WIDTH - 1) & -WIDTH


@inline
def over_antennas(model: Arrays, tx: int, budget: int, values: np.ndarray) -> float:
    """The sum of the antenna columns' `values`, in a budget's weights."""
    result = 0.0
    for m in range(len(model.space.factors)):
        result += get(model.space.budgets, tx, budget, m) * get(values, first_antenna(model) + m)
    return result


@inline
def weigh(model: Arrays, sample: int, band: int, tx: int, multipliers: np.ndarray) -> None:
    """Turn the rows' multipliers into the columns' `weights`."""
    weights, budgets, (bands, links) = model.space.weights, model.space.budgets, model.space.wanted.shape
    leaked = 0.0
    for link in range(links):
        weights[link] = get(multipliers, band * links + link)
    for link in range(links if model.leak.size else 0):
        leaked += weights[link] * model.leak[sample, band, link, tx]
    for m in range(budgets.shape[2]):
        weight = leaked
        for budget in range(budgets.shape[1]):
            weight += (
                get(multipliers, bands * links + tx * budgets.shape[1] + budget) * budgets[tx, budget, m]
            )
        put(weight, weights, first_antenna(model) + m)


@inline
def collect(model: Arrays, sample: int, band: int, tx: int, sign: float, vector: np.ndarray) -> None:
    """Add the columns' `change` to the rows in `vector`: the transpose of `weigh`."""
    change, budgets, (bands, links) = (
        model.space.change,
        model.space.budgets.shape[1],
        model.space.wanted.shape,
    )
    rows = vector[band * links :]
    for link in range(links):
        rows[link] += sign * change[link]
    if model.leak.size:
        sent = over_antennas(model, tx, 0, change)
        for link in range(links):
            rows[link] += sign * model.leak[sample, band, link, tx] * sent
    for budget in range(budgets):
        vector[bands * links + tx * budgets + budget] += sign * over_antennas(model, tx, budget, change)


@paste
def form(model: Arrays, sample: int, band: int, block: int, multipliers: np.ndarray) -> None:
    """Find a block's v̂, κ and z, what each column hears of its beams, and in `change` their drift."""
    structure, space, tx = model.structure, model.space, model.space.tx[block]
    weights, rows, echo, ideal = (
        space.weights,
        space.whitened[band, block],
        space.echo[band],
        space.ideal[band],
    )
    eta, gain, width = multipliers[band * space.wanted.shape[1] :], space.gain[band], len(weights)
    weigh(model, sample, band, tx, multipliers)
    for column in range(0, 0 if structure.shared else width, WIDTH):
        store(load(weights, column) * load(structure.counted, block, column), weights, column)
    whiten(space.columns[band, tx], weights, rows, space.given)
    zero(space.change)

    for slot in range(space.first[block], space.first[block + 1]):
        beam = space.order[slot]
        own = structure.own_link[structure.first_own[beam] : structure.first_own[beam + 1]]
        for m in range(len(rows)):
            factor = 0j
            for link in own:
                factor += eta[link] * gain[link] * get(rows, m, link)
            space.factors[m] = factor.conjugate()
        others = fill(0.0)
        for column in range(0, width, WIDTH):
            best = combine(space.factors, rows, column)
            store(best, ideal, slot, column)
            others = fma(load(weights, column) * load(structure.counted, beam, column), abs2(best), others)

        boost, space.kappa[band, slot] = 1.0, 0.0
        if structure.downdate and total(others) > 0:
            # Leaving the own link out of Q only lengthens the beam. The textbook 1 / (1 − η gᴴQ⁻¹g)
            # cancels at high SINR, and this exact line search does not.
            pull = eta[own[0]] * gain[own[0]]
            boost = pull * get(ideal, slot, own[0]).real / total(others)
            space.kappa[band, slot] = 1 / (pull * gain[own[0]] * boost)
        for column in range(0, width, WIDTH):
            best, now = load(ideal, slot, column) * boost, load(echo, slot, column)
            counted = load(structure.counted, beam, column)
            slope = load(structure.owned, beam, column) * load(gain, column) - counted * conj(now)
            store(best, ideal, slot, column)
            store(slope, space.slope, band, slot, column)
            store(fma(2.0, real((best - now) * slope), load(space.change, column)), space.change, column)
            store(fma(counted, abs2(now), load(space.heard, band, tx, column)), space.heard, band, tx, column)
        for link in own:
            space.wanted[band, link] = 2 * gain[link] * get(echo, slot, link).real


@inline
def link_values(model: Arrays, sample: int, values: np.ndarray) -> None:
    """q, with each transmitter's beams multiplied by its `scale`."""
    space, (bands, links) = model.space, model.space.wanted.shape
    for band in range(bands):
        own = values[band * links :]
        zero(space.change)
        for tx in range(len(space.scale)):
            square, heard = space.scale[tx] ** 2, space.heard[band, tx]
            for column in range(0, links, WIDTH):
                store(fma(square, load(heard, column), load(space.change, column)), space.change, column)
            for link in range(links if model.leak.size else 0):
                space.change[link] += (
                    square * over_antennas(model, tx, 0, heard) * model.leak[sample, band, link, tx]
                )
        for link in range(links):
            scale = space.scale[model.serving[sample, model.structure.own_beam[link]]]
            own[link] = (
                model.constant[sample, band, link] + scale * space.wanted[band, link] - space.change[link]
            )


@inline
def along_slope(model: Arrays, band: int, slot: int, begin: int) -> None:
    """Set `given` to `weights` times a beam's z, from the column `begin` on."""
    space = model.space
    for column in range(begin, len(space.given), WIDTH):
        store(load(space.weights, column) * load(space.slope, band, slot, column), space.given, column)


@inline
def add_gradient(model: Arrays, gradient: np.ndarray) -> None:
    """Add half of a gradient in a beam to the antenna columns of `given`."""
    for m in range(len(gradient)):
        column = first_antenna(model) + m
        put(get(model.space.given, column) + 0.5 * gradient[m], model.space.given, column)


@inline
def respond(model: Arrays, band: int, block: int, slot: int, begin: int) -> None:
    """Consider moving a beam by d = Q_j⁻¹ Σ x · given, over the columns from `begin` on.

    `response` becomes dᴴx, and `change` gains the change in each column's value.
    """
    space = model.space
    rows, ideal = space.whitened[band, block], space.ideal[band]
    for m in range(len(rows)):
        space.factors[m] = dot(rows, m, space.given, begin).conjugate()
    along = space.kappa[band, slot] * dot(ideal, slot, space.given, begin).conjugate()
    for column in range(0, len(space.given), WIDTH):
        response = fma(along, load(ideal, slot, column), combine(space.factors, rows, column))
        store(response, space.response, column)
        change = real(response * load(space.slope, band, slot, column))
        store(fma(2.0, change, load(space.change, column)), space.change, column)


@paste
def add_links(model: Arrays, band: int, block: int, dense: np.ndarray) -> None:
    """Add a block's share of S among the links."""
    space, links = model.space, model.space.wanted.shape[1]
    rows, slope, stack = space.whitened[band, block], space.slope[band], space.stack
    first, last = space.first[block], space.first[block + 1]
    extra = last - first if model.structure.downdate else 0
    for n in range(extra):
        root = np.sqrt(space.kappa[band, first + n])
        for column in range(0, links, WIDTH):
            store(
                load(space.ideal, band, first + n, column) * load(slope, first + n, column) * root,
                stack,
                n,
                column,
            )
    for left in range(0, links, 2):
        for column in range(left & -WIDTH, links, WIDTH):
            channels, slopes = gram(rows, 0, len(rows), left, column), gram(slope, first, last, left, column)
            rank_one = gram(stack, 0, extra, left, column)
            upper, lower = (
                real(fma(channels[0], slopes[0], rank_one[0])),
                real(fma(channels[1], slopes[1], rank_one[1])),
            )
            row, at = band * links + left, band * links + column
            store(fma(2.0, upper, load(dense, row, at)), dense, row, at)
            store(fma(2.0, lower, load(dense, row + 1, at)), dense, row + 1, at)


@paste
def add_budgets(model: Arrays, sample: int, band: int, block: int, dense: np.ndarray) -> None:
    """Add a block's share of S in the budget rows. A link's leak moves as the first budget does."""
    space, budgets, links = model.space, model.space.budgets, model.space.wanted.shape[1]
    tx, change, top = space.tx[block], space.change, band * links
    first_row = space.wanted.size + tx * budgets.shape[1]
    for budget in range(budgets.shape[1]):
        zero(change)
        for m in range(budgets.shape[2]):
            put(budgets[tx, budget, m], space.weights, first_antenna(model) + m)
        for slot in range(space.first[block], space.first[block + 1]):
            along_slope(model, band, slot, first_antenna(model))
            respond(model, band, block, slot, first_antenna(model))
        row = first_row + budget
        for link in range(links):
            put(get(dense, top + link, row) + change[link], dense, top + link, row)
        for other in range(budget, budgets.shape[1]):
            dense[row, first_row + other] += over_antennas(model, tx, other, change)
        if model.leak.size:
            leak, sent = model.leak[sample, band, :, tx], over_antennas(model, tx, 0, change)
            for link in range(links):
                dense[top + link, row] += leak[link] * sent
                for other in range(link, links if budget == 0 else 0):
                    crossed = leak[link] * change[other] + change[link] * leak[other]
                    dense[top + link, top + other] += crossed + leak[link] * leak[other] * sent
