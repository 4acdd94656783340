"""What a leak adds to `beam_elimination.py` where it is a matrix T_l, and not a multiple of the identity.

Link l's row then holds −Σ_j v_jᴴ T_l v_j, whose gradient is 2 T_l z_j for the antennas' slopes z_j = −v_j.
Each Q_j gains P = Σ_l η_l T_l. The diagonal of P joins the weights of the antenna columns, and the rest is
kept in `mixed_leak`. Each T_l is block diagonal and stored as [antennas, w]: the entry (a, b) of a block's
antennas is at [a, b − first], where `partners`[a] is the range (first, last) of those coupled to a.

The w of a shape is `leak_width`, and that of √w or diag(w) is the columns' weights. The F of `factorise` is a
Cholesky factor, and not the number of bands.
`network/system.py` defines the sizes in the shapes.
"""

import numpy as np

from torchpct._kernels.interior_point.beam_workspace import BeamArrays
from torchpct._kernels.runtime.jit import kernel
from torchpct._kernels.runtime.simd import WIDTH, fill, fma, get, load, put, real, store, total

# This share more of P's diagonal keeps P positive definite against rounding where the budgets are slack.
_LOADING = 1e-13


@kernel
def load_block(surrogate: BeamArrays, band: int, block: int, leak: np.ndarray) -> None:
    """Copy a block's part of one band's `leak` [L, B, M, w] to the workspace, and set `partners`."""
    work, width = surrogate.work, surrogate.structure.leak_width
    antenna, first = work.antenna[block, : work.antenna_count[block]], 0
    while first < len(antenna):
        last = first + 1
        while last < len(antenna) and antenna[last] // width == antenna[first] // width:
            last += 1
        for a in range(first, last):
            work.partners[block, a, 0], work.partners[block, a, 1] = first, last
            for b in range(first, last):
                for link in range(len(leak)):
                    entry = leak[link, work.tx[block], antenna[a], antenna[b] % width]
                    put(entry, work.leak_matrices, band, block, a * width + b - first, link)
        first = last


@kernel
def mix(surrogate: BeamArrays, band: int, block: int) -> None:
    """Form P from the `weights` of the link columns, and move its diagonal to those of the antennas.

    That diagonal is raised by the share `_LOADING`, and is left 0 in `mixed_leak`.
    """
    structure, work = surrogate.structure, surrogate.work
    for a in range(work.antenna_count[block]):
        first, last = work.partners[block, a, 0], work.partners[block, a, 1]
        for b in range(first, last):
            entry, summed = a * structure.leak_width + b - first, fill(0j)
            for column in range(0, structure.first_antenna, WIDTH):
                leak = load(work.leak_matrices, band, block, entry, column)
                summed = fma(load(work.weights, column), leak, summed)
            work.mixed_leak[a, b - first] = total(summed)
        work.weights[structure.first_antenna + a] += (1 + _LOADING) * work.mixed_leak[a, a - first].real
        work.mixed_leak[a, a - first] = 0


@kernel
def select(surrogate: BeamArrays, band: int, block: int, link: int) -> None:
    """Set `mixed_leak` to one link's T, with its diagonal."""
    work, width = surrogate.work, surrogate.structure.leak_width
    for a in range(work.antenna_count[block]):
        for b in range(width):
            work.mixed_leak[a, b] = get(work.leak_matrices, band, block, a * width + b, link)


@kernel
def add_products(surrogate: BeamArrays, band: int, block: int, rhs: np.ndarray) -> None:
    """Add `mixed_leak` times each beam's z to the antenna columns of `rhs` [beams, columns]."""
    work, start = surrogate.work, surrogate.structure.first_antenna
    for n in range(len(rhs)):
        slope = work.slope[band, work.first_slot[block] + n]
        for a in range(work.antenna_count[block]):
            first, entry = work.partners[block, a, 0], get(rhs, n, start + a)
            for b in range(first, work.partners[block, a, 1]):
                entry += work.mixed_leak[a, b - first] * get(slope, start + b)
            put(entry, rhs, n, start + a)


@kernel
def add_to_links(
    surrogate: BeamArrays, band: int, block: int, moves: np.ndarray, factor: float, values: np.ndarray
) -> None:
    """Add factor · Re Σ_j d_jᴴ T_l z_j to the link columns of `values`.

    The first rows of `moves` are the amplitudes of one d_j for each of the block's beams.
    """
    structure, work, start = surrogate.structure, surrogate.work, surrogate.structure.first_antenna
    slopes = work.slope[band, work.first_slot[block] : work.first_slot[block + 1]]
    for a in range(work.antenna_count[block]):
        first = work.partners[block, a, 0]
        for b in range(first, work.partners[block, a, 1]):
            entry, product = a * structure.leak_width + b - first, 0j
            for n in range(len(slopes)):
                product += get(moves, n, start + a) * get(slopes, n, start + b)
            for column in range(0, start, WIDTH):
                term = real(load(work.leak_matrices, band, block, entry, column) * product)
                store(fma(factor, term, load(values, column)), values, column)


@kernel
def off_diagonal_power(surrogate: BeamArrays, block: int, amplitudes: np.ndarray) -> float:
    """dᴴ `mixed_leak` d, for the d that has these `amplitudes` [columns]."""
    work, start, power = surrogate.work, surrogate.structure.first_antenna, 0.0
    for a in range(work.antenna_count[block]):
        first = work.partners[block, a, 0]
        for b in range(first, a):
            product = get(amplitudes, start + a) * get(amplitudes, start + b).conjugate()
            power += 2 * (work.mixed_leak[a, b - first] * product).real
    return power


@kernel
def factorise(surrogate: BeamArrays, block: int, rows: np.ndarray) -> None:
    """Replace the diagonal √w in the antenna columns of `rows` with the Cholesky factor F of diag(w) + P.

    The rows then have Q as their Gram matrix again. `leak_factor` keeps F.
    """
    work, start, factor = surrogate.work, surrogate.structure.first_antenna, surrogate.work.leak_factor
    for a in range(len(rows)):
        first, weight = work.partners[block, a, 0], get(rows, a, start + a).real ** 2
        for b in range(first, a + 1):
            rest = work.mixed_leak[a, b - first]
            for c in range(b - first):
                rest -= factor[a, c] * factor[b, c].conjugate()
            if b < a:
                factor[a, b - first] = rest * (1 / factor[b, b - first].real)
            else:
                factor[a, b - first] = np.sqrt(max(weight + rest.real, _LOADING * weight))
            put(factor[a, b - first], rows, a, start + b)


@kernel
def divide_by_factor(surrogate: BeamArrays, block: int, rows: np.ndarray) -> None:
    """Multiply the antenna columns of the lower triangular `rows` by F⁻¹ from the right."""
    work, start, factor = surrogate.work, surrogate.structure.first_antenna, surrogate.work.leak_factor
    for row in range(len(rows)):
        for a in range(row, -1, -1):
            first = work.partners[block, a, 0]
            solved = get(rows, row, start + a) * (1 / factor[a, a - first].real)
            put(solved, rows, row, start + a)
            for b in range(first, a):
                put(get(rows, row, start + b) - solved * factor[a, b - first], rows, row, start + b)
