"""The elimination of the beams from the Newton system, which leaves one row for each link and budget.

The surrogate is the `Quadratic` of `updates/surrogates.py`. For multipliers η on the links and μ on the
budgets, the Lagrangian is greatest at

    v̂_j = Q_j⁻¹ Σ_own η_l α_l g_l,    Q_j = Σ_l η_l m_lj g_l g_lᴴ + diag(the budgets' μ, the leaks' η).

So Q_j is a sum of w x xᴴ over the columns x of `columns.py`. The *value* of a column is what the beams add to
its row. It has the gradient 2xz in v_j, where the *slope* is z = α − m xᴴv_j on the beam's own links and
−m xᴴv_j elsewhere. A Newton step Δy in the multipliers moves

    the beams by   Δv_j = v̂_j − v_j + Q_j⁻¹ Σ Δy x z,
    the rows by    correction + SΔy,    S_ab = 2 Σ_j Re(conj(z_ja) z_jb T_jab),    T_j = XᴴQ_j⁻¹X.

The beams are iterates of their own. Setting them to v̂ after each step would be simpler, but v̂ depends on
the ratios of multipliers that vanish, and that takes twice the steps where budgets are slack.

The beams of a block share one Q. It is never formed, since that would square a condition number that grows
with the SINR. With few antennas, making the rows of X orthonormal in the weights w gives T = WᴴW. With many,
Q is diagonal plus rank L. The L relations g_l = Σ g_lm e_m among the columns, made orthonormal in 1 / w, then
give Woodbury's T = diag(1 / w) − NᴴN. Its rounding is small beside 1 / w, and so beside the slack over the
multiplier, which the KKT matrix adds for a slack budget.

Each link that is *excluded* from a beam's Q_j, as its own is in MQFT, adds one more term uᴴu to T, by the
Sherman-Morrison formula. `leak_matrices.py` adds the terms of a leak that differs among the antennas.

W and N are two forms of a block's `basis` here. X has the columns x, and e_m is antenna m's unit vector.
`network/system.py` defines the sizes in the shapes.
"""

import numpy as np

from torchpct._kernels.interior_point import leak_matrices
from torchpct._kernels.interior_point import linear_algebra as linalg
from torchpct._kernels.interior_point.beam_workspace import BeamArrays
from torchpct._kernels.interior_point.columns import end_column, fill_link_columns, slots
from torchpct._kernels.runtime import simd
from torchpct._kernels.runtime.jit import inline, paste
from torchpct._kernels.runtime.simd import WIDTH, abs2, conj, fill, fma, get, load, put, real, store, total

# The weight of a masked column. Rows are scaled by its root and back, so it cannot be 0.
_MIN_WEIGHT = 1e-120


@paste
def basis(surrogate: BeamArrays, band: int, block: int) -> np.ndarray:
    """A block's W, [antennas, columns], or its N, [L, columns]."""
    structure, work = surrogate.structure, surrogate.work
    count = len(structure.own_beam) if structure.woodbury else work.antenna_count[block]
    return work.basis[band, block, :count]


@paste
def _factorise_q(surrogate: BeamArrays, band: int, block: int) -> None:
    """Compute a block's `basis` and `inverse_weights` for the `weights` w, which together represent T."""
    structure, work = surrogate.structure, surrogate.work
    rows, channels = basis(surrogate, band, block), work.channels[band, block]
    first, end, root = structure.first_antenna, end_column(surrogate, block), work.strip[0]
    inverse = work.strip[1]
    for column in range(0, end, WIDTH):
        weights = load(work.weights, column)
        if structure.masked:
            weights = weights * load(structure.interferes, block, column)
        store(simd.sqrt(weights + _MIN_WEIGHT), root, column)
        store(1.0 / load(root, column), inverse, column)
        store(load(inverse, column) * load(inverse, column), work.inverse_weights, band, block, column)
    for row in range(len(rows)):
        for column in range(0 if structure.woodbury else first, end, WIDTH):
            store(fill(0j), rows, row, column)
    if structure.woodbury:
        for link in range(len(rows)):
            put(complex(inverse[link]), rows, link, link)
            for m in range(work.antenna_count[block]):
                entry, scale = get(channels, m, link), get(inverse, first + m)
                put(complex(-scale * entry.real, scale * entry.imag), rows, link, first + m)
    else:
        linalg.scale_columns(channels, root, rows, first)
        for m in range(len(rows)):
            put(complex(get(root, first + m)), rows, m, first + m)
    if structure.leak_width > 1:
        leak_matrices.factorise(surrogate, block, rows)
    linalg.orthonormalise(rows, end if structure.woodbury else first, end, work.change)
    linalg.scale_columns(rows, inverse, rows, first if structure.leak_width > 1 else end)
    if structure.leak_width > 1:
        leak_matrices.divide_by_factor(surrogate, block, rows)


@inline
def _add_row_of_t(
    surrogate: BeamArrays, rows: np.ndarray, link: int, amount: float, coefficients: np.ndarray
) -> None:
    """Add to `coefficients` those that combine the basis `rows` into `amount` times a link's row of T."""
    amount = -amount if surrogate.structure.woodbury else amount
    for row in range(len(rows)):
        entry, before = get(rows, row, link), get(coefficients, row)
        put(complex(before.real + amount * entry.real, before.imag - amount * entry.imag), coefficients, row)


@inline
def _combine_basis(
    surrogate: BeamArrays, band: int, block: int, out: np.ndarray, begin: int, add: bool
) -> None:
    """Set `out` [beams, columns] to `coefficients` times the basis, or `add` that to it.

    It writes from the column `begin` on, which is 0 or the first antenna's.
    """
    structure, rows = surrogate.structure, basis(surrogate, band, block)
    # Woodbury's form would lose the digits of a weak link.
    first = structure.first_antenna if structure.woodbury else begin
    linalg.multiply(surrogate.work.coefficients, 0, rows, out, first, end_column(surrogate, block), add)
    if begin < first:
        fill_link_columns(surrogate, band, block, out)


@paste
def _exclude_link(surrogate: BeamArrays, band: int, block: int, slot: int, stage: int, end: int) -> None:
    """Take the `stage`-th excluded link out of a beam's Q_j, by the Sherman-Morrison formula.

    With t the link's row of T and κ = η / (1 − η gᴴQ⁻¹g), it sets u = √κ t and adds κ (v̂ᴴg) t to
    `maximiser`.
    """
    structure, work, beam = surrogate.structure, surrogate.work, surrogate.work.slot_beam[slot]
    link, maximiser = structure.excluded[beam, stage], work.maximiser[band, slot]
    row = work.rank_one[band, stage, slot]
    if structure.excludes_own_only:
        inverse = 1 / (work.weights[link] * work.signal[band, link])
        for column in range(0, end, WIDTH):
            store(load(maximiser, column) * inverse, row, column)
    for earlier in range(stage):
        before = work.rank_one[band, earlier, slot]
        linalg.add_multiple(get(before, link).conjugate(), before, row, 0, end)
    received = fill(0.0)
    for column in range(0, end, WIDTH):
        weights = load(work.weights, column) * load(structure.interferes, beam, column)
        received = fma(weights, abs2(load(row, column)), received)
    others = total(received)
    if structure.leak_width > 1:
        others += leak_matrices.off_diagonal_power(surrogate, block, row)
    for later in structure.excluded[beam, stage + 1 :]:
        if later >= 0:
            others += work.weights[later] * (get(row, later) * get(row, later).conjugate()).real
    # The textbook η / (1 − η gᴴQ⁻¹g) cancels at high SINR, and this form of it does not.
    kappa = work.weights[link] * max(get(row, link).real, 0.0) / others if others > 0 else 0.0
    along, root = kappa * get(maximiser, link), np.sqrt(kappa)
    for column in range(0, end, WIDTH):
        store(fma(along, load(row, column), load(maximiser, column)), maximiser, column)
        store(load(row, column) * root, row, column)


@paste
def maximise_lagrangian(surrogate: BeamArrays, band: int, block: int) -> None:
    """For the `weights` w, compute a block's v̂ and u, and the slopes z and powers of its present beams.

    It sets `change` to the first-order change in each column's value on the way from v to v̂.
    """
    structure, work = surrogate.structure, surrogate.work
    _factorise_q(surrogate, band, block)
    (first, last), end = slots(surrogate, block), end_column(surrogate, block)
    rows, signal, received = basis(surrogate, band, block), work.signal[band], work.received[band, block]
    # Stage −1 finds v̂ for the block's Q, and each later stage excludes one more link from each beam's Q.
    for stage in range(-1, structure.excluded.shape[1]):
        if stage < 0 or not structure.excludes_own_only:
            for slot in range(first, last):
                beam, coefficients = work.slot_beam[slot], work.coefficients[slot - first]
                for column in range(0, len(rows), WIDTH):
                    store(fill(0j), coefficients, column)
                links = structure.own_link[structure.first_own[beam] : structure.first_own[beam + 1]]
                for link in links if stage < 0 else structure.excluded[beam, stage : stage + 1]:
                    if link >= 0:
                        amount = work.weights[link] * signal[link] if stage < 0 else 1.0
                        _add_row_of_t(surrogate, rows, link, amount, coefficients)
            out = work.maximiser[band] if stage < 0 else work.rank_one[band, stage]
            _combine_basis(surrogate, band, block, out[first:last], 0, False)
        for slot in range(first, last if stage >= 0 else first):
            if structure.excluded[work.slot_beam[slot], stage] >= 0:
                _exclude_link(surrogate, band, block, slot, stage, end)

    linalg.zero(work.change)
    linalg.zero(received)
    for slot in range(first, last):
        beam, amplitude = work.slot_beam[slot], work.amplitude[band, slot]
        for column in range(0, end, WIDTH):
            current, interferes = load(amplitude, column), load(structure.interferes, beam, column)
            slope = load(structure.decodes, beam, column) * load(signal, column) - interferes * conj(current)
            correction = real((load(work.maximiser, band, slot, column) - current) * slope)
            store(slope, work.slope, band, slot, column)
            store(fma(2.0, correction, load(work.change, column)), work.change, column)
            store(fma(interferes, abs2(current), load(received, column)), received, column)
        for link in structure.own_link[structure.first_own[beam] : structure.first_own[beam + 1]]:
            work.signal_term[band, link] = 2 * signal[link] * get(amplitude, link).real
    if structure.leak_width:
        for slot in range(first, last):
            for column in range(structure.first_antenna, end, WIDTH):
                move = load(work.maximiser, band, slot, column) - load(work.amplitude, band, slot, column)
                store(move, work.solution, slot - first, column)
        leak_matrices.add_to_links(surrogate, band, block, work.solution, 2.0, work.change)
        leak_matrices.add_to_links(surrogate, band, block, work.amplitude[band, first:last], -1.0, received)


@inline
def solve_q(surrogate: BeamArrays, band: int, block: int, rhs: np.ndarray, source: int, target: int) -> None:
    """Set `solution` to the amplitudes dᴴx of d = Q_j⁻¹ Σ_c x_c rhs[j, c], for each beam j of a block.

    It reads the columns of `rhs` [beams, columns] from `source` on, and writes those from `target` on.
    """
    structure, work, end = surrogate.structure, surrogate.work, end_column(surrogate, block)
    solution, woodbury = work.solution[: len(rhs)], structure.woodbury
    sign = -1.0 if woodbury else 1.0
    linalg.project(rhs, basis(surrogate, band, block), work.coefficients, source, end, sign)
    for n in range(len(rhs) if woodbury else 0):
        for column in range(structure.first_antenna, end, WIDTH):
            inverse = load(work.inverse_weights, band, block, column)
            store(conj(load(rhs, n, column)) * inverse, solution, n, column)
    _combine_basis(surrogate, band, block, solution, target, woodbury)
    for stage in range(structure.excluded.shape[1]):
        for n in range(len(rhs)):
            row = work.rank_one[band, stage, work.first_slot[block] + n]
            overlap = linalg.dot(row, rhs[n], source, end).conjugate()
            linalg.add_multiple(overlap, row, solution[n], target, end)


@paste
def weighted_slopes(surrogate: BeamArrays, band: int, block: int) -> np.ndarray:
    """`weights` times the slopes z of a block's beams, [beams, columns], as an input for `solve_q`."""
    work, (first, last) = surrogate.work, slots(surrogate, block)
    rhs = work.rhs[: last - first]
    linalg.scale_columns(work.slope[band, first:last], work.weights, rhs, end_column(surrogate, block))
    if surrogate.structure.leak_width > 1:
        leak_matrices.add_products(surrogate, band, block, rhs)
    return rhs


@inline
def column_changes(surrogate: BeamArrays, band: int, block: int) -> None:
    """Set `change` to 2 Σ_j Re(z_j d_jᴴx): how each column's value follows the moves d in `solution`."""
    work, (first, last) = surrogate.work, slots(surrogate, block)
    for column in range(0, end_column(surrogate, block), WIDTH):
        change = fill(0j)
        for slot in range(first, last):
            move = load(work.solution, slot - first, column)
            change = fma(move, load(work.slope, band, slot, column), change)
        store(real(change) * 2.0, work.change, column)
