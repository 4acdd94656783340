"""How the beams leave the Newton system, so that one row for each link and budget remains.

For multipliers η on the links and μ on the budgets, the Lagrangian is greatest at

    v̂_j = Q_j⁻¹ Σ_own η_l α_l g_l,    Q_j = Σ_l η_l m_lj g_l g_lᴴ + diag(the budgets' μ, the leaks' η).

So Q_j is a sum of w x xᴴ over the columns x of `columns.py`. A column's value has the gradient 2xz in
v_j, where z = α − m xᴴv_j on the beam's own links and −m xᴴv_j elsewhere. A Newton step Δy in the
multipliers moves

    the beams by   Δv_j = v̂_j − v_j + Q_j⁻¹ Σ Δy x z,
    the rows by    drift + SΔy,    S_ab = 2 Σ_j Re(conj(z_ja) z_jb T_jab),    T_j = XᴴQ_j⁻¹X.

The beams are iterates of their own. Setting them to v̂ after each step would be simpler, but v̂ hangs
on the ratios of multipliers that vanish, and that takes twice the steps where budgets are slack.

The beams of a block share one Q. It is never formed, since that would square a condition number that
grows with the SINR. With few antennas, making the rows of X orthonormal in the weights w gives T = WᴴW.
With many, Q is diagonal plus rank L. The L relations g_l = Σ g_lm e_m among the columns, made orthonormal
in 1 / w, then give Woodbury's T = diag(1 / w) − NᴴN. Its rounding is small beside 1 / w, and so beside the
slack over the multiplier, which the Newton matrix adds for a slack budget.

Each link that a beam's Q_j lacks, as MQFT's lacks its own, adds one more term uᴴu to T.
"""

import numpy as np

from torchpct._kernels.interior_point.beam_arrays import Arrays
from torchpct._kernels.interior_point.columns import last_column, tie
from torchpct._kernels.interior_point.whitening import (
    add_multiple,
    dot,
    multiply,
    orthonormalise,
    project,
    scale_columns,
    zero,
)
from torchpct._kernels.runtime.jit import inline, paste
from torchpct._kernels.runtime.simd import (
    WIDTH,
    abs2,
    conj,
    fill,
    fma,
    get,
    load,
    put,
    real,
    sqrt,
    store,
    total,
)

# The weight of a column that counts for nothing. Rows are scaled by its root and back, so it cannot be 0.
_NO_WEIGHT = 1e-120


@paste
def whitened(model: Arrays, band: int, block: int) -> np.ndarray:
    """The rows of W or N."""
    count = len(model.structure.own_beam) if model.structure.woodbury else model.space.size[block]
    return model.space.whitened[band, block, :count]


@paste
def _whiten(model: Arrays, band: int, block: int) -> None:
    structure, space = model.structure, model.space
    rows, channels = whitened(model, band, block), space.channels[band, block]
    first, end, root, inverse = (
        structure.first_antenna,
        last_column(model, block),
        space.strip[0],
        space.strip[1],
    )
    for column in range(0, end, WIDTH):
        weights = load(space.weights, column)
        if structure.masked:
            weights = weights * load(structure.counted, block, column)
        store(sqrt(weights + _NO_WEIGHT), root, column)
        store(1.0 / load(root, column), inverse, column)
        store(load(inverse, column) * load(inverse, column), space.inverse, band, block, column)
    for row in range(len(rows)):
        for column in range(0 if structure.woodbury else first, end, WIDTH):
            store(fill(0j), rows, row, column)
    if structure.woodbury:
        for link in range(len(rows)):
            put(complex(inverse[link]), rows, link, link)
            for m in range(space.size[block]):
                entry, scale = get(channels, m, link), get(inverse, first + m)
                put(complex(-scale * entry.real, scale * entry.imag), rows, link, first + m)
    else:
        scale_columns(channels, root, rows, first)
        for m in range(len(rows)):
            put(complex(get(root, first + m)), rows, m, first + m)
    orthonormalise(rows, end if structure.woodbury else first, end, space.change)
    scale_columns(rows, inverse, rows, end)


@inline
def _add_factors(model: Arrays, rows: np.ndarray, link: int, amount: float, factors: np.ndarray) -> None:
    """Add to `factors` those that combine the rows into `amount` times a link's row of T."""
    amount = -amount if model.structure.woodbury else amount
    for row in range(len(rows)):
        entry, before = get(rows, row, link), get(factors, row)
        put(complex(before.real + amount * entry.real, before.imag - amount * entry.imag), factors, row)


@inline
def _combine(model: Arrays, band: int, block: int, out: np.ndarray, begin: int, add: bool) -> None:
    """Combine the rows by `factors`, from the column `begin` on, which is 0 or the first antenna's."""
    structure, rows = model.structure, whitened(model, band, block)
    # Woodbury's form would lose the digits of a weak link.
    first = structure.first_antenna if structure.woodbury else begin
    multiply(model.space.factors, 0, rows, out, first, last_column(model, block), add)
    if begin < first:
        tie(model, band, block, out)


@paste
def _leave_out(model: Arrays, band: int, slot: int, stage: int, end: int) -> None:
    """Take one more link out of a beam's Q, which turns its row of T into u and lengthens v̂."""
    structure, space, beam = model.structure, model.space, model.space.order[slot]
    link, ideal, row = (
        structure.left_out[beam, stage],
        space.ideal[band, slot],
        space.extra[band, stage, slot],
    )
    if structure.alone:
        inverse = 1 / (space.weights[link] * space.gain[band, link])
        for column in range(0, end, WIDTH):
            store(load(ideal, column) * inverse, row, column)
    for earlier in range(stage):
        before = space.extra[band, earlier, slot]
        add_multiple(get(before, link).conjugate(), before, row, 0, end)
    heard = fill(0.0)
    for column in range(0, end, WIDTH):
        weights = load(space.weights, column) * load(structure.counted, beam, column)
        heard = fma(weights, abs2(load(row, column)), heard)
    others = total(heard)
    for later in structure.left_out[beam, stage + 1 :]:
        if later >= 0:
            others += space.weights[later] * (get(row, later) * get(row, later).conjugate()).real
    # The textbook η / (1 − η gᴴQ⁻¹g) cancels at high SINR, and this form of it does not.
    kappa = space.weights[link] * max(get(row, link).real, 0.0) / others if others > 0 else 0.0
    along, root = kappa * get(ideal, link), np.sqrt(kappa)
    for column in range(0, end, WIDTH):
        store(fma(along, load(row, column), load(ideal, column)), ideal, column)
        store(load(row, column) * root, row, column)


@paste
def form(model: Arrays, band: int, block: int) -> None:
    """For the `weights`, find a block's v̂, u and z, what each column hears, and in `change` their drift."""
    structure, space = model.structure, model.space
    _whiten(model, band, block)
    first, last, end = space.first[block], space.first[block + 1], last_column(model, block)
    rows, gain, heard = whitened(model, band, block), space.gain[band], space.heard[band, block]
    for stage in range(-1, structure.left_out.shape[1]):  # v̂, and then each link that is left out
        if stage < 0 or not structure.alone:
            for slot in range(first, last):
                beam, factors = space.order[slot], space.factors[slot - first]
                for column in range(0, len(rows), WIDTH):
                    store(fill(0j), factors, column)
                links = structure.own_link[structure.first_own[beam] : structure.first_own[beam + 1]]
                for link in links if stage < 0 else structure.left_out[beam, stage : stage + 1]:
                    if link >= 0:
                        _add_factors(
                            model, rows, link, space.weights[link] * gain[link] if stage < 0 else 1.0, factors
                        )
            out = space.ideal[band] if stage < 0 else space.extra[band, stage]
            _combine(model, band, block, out[first:last], 0, False)
        for slot in range(first, last if stage >= 0 else first):
            if structure.left_out[space.order[slot], stage] >= 0:
                _leave_out(model, band, slot, stage, end)

    zero(space.change)
    zero(heard)
    for slot in range(first, last):
        beam, echo = space.order[slot], space.echo[band, slot]
        for column in range(0, end, WIDTH):
            now, counted = load(echo, column), load(structure.counted, beam, column)
            slope = load(structure.owned, beam, column) * load(gain, column) - counted * conj(now)
            drift = real((load(space.ideal, band, slot, column) - now) * slope)
            store(slope, space.slope, band, slot, column)
            store(fma(2.0, drift, load(space.change, column)), space.change, column)
            store(fma(counted, abs2(now), load(heard, column)), heard, column)
        for link in structure.own_link[structure.first_own[beam] : structure.first_own[beam + 1]]:
            space.wanted[band, link] = 2 * gain[link] * get(echo, link).real


@inline
def respond(model: Arrays, band: int, block: int, given: np.ndarray, source: int, target: int) -> None:
    """Set `response` to dᴴx for d = Q_j⁻¹ Σ x · given, with a row for each beam of a block.

    It reads the columns from `source` on, and writes those from `target` on.
    """
    structure, space, end = model.structure, model.space, last_column(model, block)
    response, woodbury = space.response[: len(given)], structure.woodbury
    project(given, whitened(model, band, block), space.factors, source, end, -1.0 if woodbury else 1.0)
    for n in range(len(given) if woodbury else 0):
        for column in range(structure.first_antenna, end, WIDTH):
            store(
                conj(load(given, n, column)) * load(space.inverse, band, block, column), response, n, column
            )
    _combine(model, band, block, response, target, woodbury)
    for stage in range(structure.left_out.shape[1]):
        for n in range(len(given)):
            row = space.extra[band, stage, space.first[block] + n]
            add_multiple(dot(row, given[n], source, end).conjugate(), row, response[n], target, end)


@paste
def along_slopes(model: Arrays, band: int, block: int) -> np.ndarray:
    """`weights` times each beam's z."""
    space, first, last = model.space, model.space.first[block], model.space.first[block + 1]
    given = space.given[: last - first]
    scale_columns(space.slope[band, first:last], space.weights, given, last_column(model, block))
    return given


@inline
def feel(model: Arrays, band: int, block: int) -> None:
    """Set `change` to the change in each column's value when the beams move by `response`."""
    space, first = model.space, model.space.first[block]
    for column in range(0, last_column(model, block), WIDTH):
        change = fill(0j)
        for slot in range(first, space.first[block + 1]):
            change = fma(
                load(space.response, slot - first, column), load(space.slope, band, slot, column), change
            )
        store(real(change) * 2.0, space.change, column)
