"""The convex programme of a V-update, as arrays that the kernels read.

It is to maximise cᵀx subject to rows h(x, V) ≥ 0. `updates/native/program.py` says which, and builds it.

q is a link's surrogate value, and not the paper's percentile. V is the beams, and x the other variables.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from torchpct._kernels.interior_point.ordering import KktPattern
from torchpct._kernels.interior_point.utility_graph import UtilityGraph


class TermKind(IntEnum):
    """The function f of one variable in a term: x, x², log x or x^exponent / exponent."""

    LINEAR = 0
    SQUARE = 1
    LOG = 2
    POWER = 3


class Program(NamedTuple):
    """A programme for all samples of one shape. Rows and variables are known by their KKT position.

    A *parameter* is a number that differs by sample, such as a weight or a rate floor. It is known by its
    column in `Subproblems.parameters`.

    Attributes:
        graph: the utility, as a function of the links' rates.
        pattern: the storage and elimination order of the KKT matrix.
        log1p_rate: whether a link's rate in nats is log(1 + q), as in MQFT and QFT, and not q itself.
        rate_cap: the most that a link's rate counts for in bit/s/Hz, or infinity.
        bands: F.
        rows, variables: the positions of each. They start with the link rows and with any powers, which are
            consecutive within a band.
        constant: [unknowns], at a row its constant term, and at a variable its coefficient c in the
            objective.
        barrier_weight: [unknowns], a row's weight in the barrier. A row that all bands share weighs as much
            as a link's rows in all bands together, so that the central path hardly depends on their number.
        objective_constant: the objective's own constant term.
        parameter_*: each sample adds coefficient · parameter[column] to `constant[node]`. The node past the
            end of `constant` stands for `objective_constant`.
        scaled_terms: [n, 2], a term and the column of the parameter that multiplies it.
        rate, rate_entry: [links], each link's rate variable z, and the KKT entry that joins it to its row.
        term_*: the terms coefficient · f(variable) of the other rows, and the KKT entry of each.
        positive: the variables that must stay above 0.
        variable_nodes: [n, 3], a variable and two indices of `NodeValues.value`. It starts at the smaller.
        row_nodes: [n, 2], a row and the graph node whose sensitivity bounds the row's multiplier.
        power_rows: for power control, the budget rows, and then for LFT the rows p ≥ 0.
        power_entry: for power control, the KKT entry that joins each of a link's rows to its own power.
    """

    graph: UtilityGraph
    pattern: KktPattern
    log1p_rate: bool
    rate_cap: float
    bands: int
    rows: np.ndarray
    variables: np.ndarray
    constant: np.ndarray
    barrier_weight: np.ndarray
    objective_constant: float
    parameter_node: np.ndarray
    parameter_column: np.ndarray
    parameter_coefficient: np.ndarray
    scaled_terms: np.ndarray
    rate: np.ndarray
    rate_entry: np.ndarray
    term_row: np.ndarray
    term_variable: np.ndarray
    term_entry: np.ndarray
    term_kind: np.ndarray
    term_coefficient: np.ndarray
    term_exponent: np.ndarray
    positive: np.ndarray
    variable_nodes: np.ndarray
    row_nodes: np.ndarray
    power_rows: np.ndarray
    power_entry: np.ndarray
