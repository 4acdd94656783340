"""The map between the rows of the programme and the columns of a block, and its transpose.

A *block* is some beams of one transmitter, in one band, that use the same antennas. Its *columns* are vectors
x over those antennas: first each link's effective channel g, and then a unit vector for each antenna. A beam
v is stored as its amplitude vᴴx in every column, so the antenna columns hold conj(v).

Links and budgets are then alike. The power |vᴴx|² in a link's column is interference to that link. The power
in an antenna's column counts against that antenna's budgets, and leaks into the links. So the Lagrangian
holds −w |vᴴx|² for each column, with a weight w that is linear in the rows' multipliers.

`network/system.py` defines the sizes in the shapes.
"""

import numpy as np

from torchpct._kernels.interior_point import leak_matrices
from torchpct._kernels.interior_point.beam_workspace import BeamArrays
from torchpct._kernels.interior_point.linear_algebra import multiply
from torchpct._kernels.runtime.jit import inline
from torchpct._kernels.runtime.simd import WIDTH, fill, fma, get, load, put, store, total


@inline
def end_column(surrogate: BeamArrays, block: int) -> int:
    """The column after a block's last antenna."""
    return surrogate.structure.first_antenna + surrogate.work.antenna_count[block]


@inline
def slots(surrogate: BeamArrays, block: int) -> tuple[int, int]:
    """A block's first slot, and the one after its last."""
    return surrogate.work.first_slot[block], surrogate.work.first_slot[block + 1]


@inline
def clear_antennas(surrogate: BeamArrays, block: int, rows: np.ndarray) -> None:
    """Set the antenna columns of `rows` [beams, columns] to 0."""
    for row in range(len(rows)):
        for column in range(surrogate.structure.first_antenna, end_column(surrogate, block), WIDTH):
            store(fill(0j), rows, row, column)


@inline
def set_link_weights(surrogate: BeamArrays, band: int, multipliers: np.ndarray) -> None:
    """Set the `weights` of the link columns to the links' multipliers η. They serve all blocks of a band."""
    for link in range(len(surrogate.structure.own_beam)):
        put(get(multipliers, band * surrogate.structure.first_antenna + link), surrogate.work.weights, link)


@inline
def set_antenna_weights(
    surrogate: BeamArrays, band: int, block: int, multipliers: np.ndarray, price: float
) -> None:
    """Set the `weights` of a block's antenna columns, after `set_link_weights`.

    Antenna m has w_m = price + Σ_l η_l e_l + Σ_p μ_p a_pm, for the leak e, and the multiplier μ_p and weights
    a_p of each budget. The first budget is the total power, whose weights are all 1.
    """
    structure, work = surrogate.structure, surrogate.work
    weights, budget, budget_weight = work.weights, work.budget[block], work.budget_weight[block]
    leaked = fill(0.0)
    for column in range(0, work.leak.shape[2], WIDTH):
        leaked = fma(load(weights, column), load(work.leak, band, block, column), leaked)
    common = fill(price + total(leaked) + get(multipliers, structure.first_budget + get(budget, 0, 0)))
    for column in range(structure.first_antenna, end_column(surrogate, block), WIDTH):
        store(common, weights, column)
    for entry in range(1, len(budget)):
        for m in range(work.antenna_count[block]):
            multiplier = get(multipliers, structure.first_budget + get(budget, entry, m))
            weights[structure.first_antenna + m] += get(budget_weight, entry, m) * multiplier
    if structure.leak_width:
        leak_matrices.mix(surrogate, band, block)


@inline
def sum_antennas(surrogate: BeamArrays, block: int, values: np.ndarray) -> float:
    """The sum of `values` [columns] over a block's antenna columns."""
    result = fill(0.0)
    for column in range(surrogate.structure.first_antenna, end_column(surrogate, block), WIDTH):
        result = result + load(values, column)
    return total(result)


@inline
def add_to_budgets(
    surrogate: BeamArrays, block: int, values: np.ndarray, sign: float, budgets: np.ndarray
) -> float:
    """Add sign · Σ_m a_pm values_m to each of the `budgets` [B · P], over a block's antenna columns m.

    Returns Σ_m values_m.
    """
    budget, budget_weight = surrogate.work.budget[block], surrogate.work.budget_weight[block]
    sent = sum_antennas(surrogate, block, values)
    budgets[budget[0, 0]] += sign * sent
    for entry in range(1, len(budget)):
        for m in range(surrogate.work.antenna_count[block]):
            value = get(values, surrogate.structure.first_antenna + m)
            budgets[budget[entry, m]] += sign * budget_weight[entry, m] * value
    return sent


@inline
def add_to_rows(surrogate: BeamArrays, band: int, block: int, sign: float, vector: np.ndarray) -> None:
    """Add `sign` times the columns' `change` to the link and budget rows of `vector` [unknowns].

    It is the transpose of `set_link_weights` and `set_antenna_weights`.
    """
    structure, work = surrogate.structure, surrogate.work
    sent = add_to_budgets(surrogate, block, work.change, sign, vector[structure.first_budget :])
    rows = vector[band * structure.first_antenna :]
    for column in range(0, structure.first_antenna, WIDTH):
        change = load(work.change, column)
        if structure.has_leak:
            change = fma(sent, load(work.leak, band, block, column), change)
        store(fma(sign, change, load(rows, column)), rows, column)


@inline
def fill_link_columns(surrogate: BeamArrays, band: int, block: int, amplitudes: np.ndarray) -> None:
    """Compute vᴴg in the link columns of `amplitudes` [beams, columns], from its antenna columns."""
    first, channels = surrogate.structure.first_antenna, surrogate.work.channels[band, block]
    multiply(amplitudes, first, channels[: surrogate.work.antenna_count[block]], amplitudes, 0, first, False)
