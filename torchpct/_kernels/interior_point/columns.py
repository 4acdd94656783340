"""Between the rows of the Newton matrix and the columns of a block.

A *block* is some beams of one transmitter, in one band, that use the same antennas. Take each of those
antennas as one more listener, with a unit vector for its g. A block's *columns* x are the links and then
the antennas, and a beam is known by its `echo` vᴴx in each. The power that a link's column gets counts
against the link. That of an antenna's counts against its budgets, and leaks into the links.
"""

import numpy as np

from torchpct._kernels.interior_point.beam_arrays import Arrays
from torchpct._kernels.interior_point.whitening import multiply
from torchpct._kernels.runtime.jit import inline
from torchpct._kernels.runtime.simd import WIDTH, fill, fma, get, load, put, store, total


@inline
def last_column(model: Arrays, block: int) -> int:
    """Where a block's columns end."""
    return model.structure.first_antenna + model.space.size[block]


@inline
def weigh_links(model: Arrays, band: int, multipliers: np.ndarray) -> None:
    """Turn the links' multipliers into their columns' `weights`, for all blocks of a band."""
    for link in range(len(model.structure.own_beam)):
        put(get(multipliers, band * model.structure.first_antenna + link), model.space.weights, link)


@inline
def weigh_antennas(model: Arrays, band: int, block: int, multipliers: np.ndarray, price: float) -> None:
    """Turn the budgets' multipliers, the leaks and a price into the `weights` of a block's antennas."""
    structure, space = model.structure, model.space
    weights, budget, share, leaked = space.weights, space.budget[block], space.share[block], fill(0.0)
    for column in range(0, space.leak.shape[2], WIDTH):
        leaked = fma(load(weights, column), load(space.leak, band, block, column), leaked)
    common = fill(price + total(leaked) + get(multipliers, structure.first_budget + get(budget, 0, 0)))
    for column in range(structure.first_antenna, last_column(model, block), WIDTH):
        store(common, weights, column)
    for entry in range(1, len(budget)):
        for m in range(space.size[block]):
            weight = get(share, entry, m) * get(multipliers, structure.first_budget + get(budget, entry, m))
            weights[structure.first_antenna + m] += weight


@inline
def over_antennas(model: Arrays, block: int, values: np.ndarray) -> float:
    """The sum of the antenna columns' `values`."""
    result = fill(0.0)
    for column in range(model.structure.first_antenna, last_column(model, block), WIDTH):
        result = result + load(values, column)
    return total(result)


@inline
def spend(model: Arrays, block: int, values: np.ndarray, sign: float, budgets: np.ndarray) -> float:
    """Add the antenna columns' `values` to the `budgets` that they draw on, and return their sum."""
    budget, share, sent = (
        model.space.budget[block],
        model.space.share[block],
        over_antennas(model, block, values),
    )
    budgets[budget[0, 0]] += sign * sent
    for entry in range(1, len(budget)):
        for m in range(model.space.size[block]):
            budgets[budget[entry, m]] += (
                sign * share[entry, m] * get(values, model.structure.first_antenna + m)
            )
    return sent


@inline
def collect(model: Arrays, band: int, block: int, sign: float, vector: np.ndarray) -> None:
    """Add the columns' `change` to the rows in `vector`: the transpose of weighing."""
    structure, space = model.structure, model.space
    sent = spend(model, block, space.change, sign, vector[structure.first_budget :])
    rows = vector[band * structure.first_antenna :]
    for column in range(0, structure.first_antenna, WIDTH):
        change = load(space.change, column)
        if structure.leaks:
            change = fma(sent, load(space.leak, band, block, column), change)
        store(fma(sign, change, load(rows, column)), rows, column)


@inline
def tie(model: Arrays, band: int, block: int, echoes: np.ndarray) -> None:
    """Find the link columns of some echoes from their antenna columns."""
    first, channels = model.structure.first_antenna, model.space.channels[band, block]
    multiply(echoes, first, channels[: model.space.size[block]], echoes, 0, first, False)
