"""A V-update as arrays that the kernels read. `updates/native/program.py` builds them."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from torchpct._kernels.interior_point.ordering import Pattern
from torchpct._kernels.interior_point.tape import Tape


class Kind(IntEnum):
    """The function of one variable in a term."""

    LINEAR = 0
    SQUARE = 1
    LOG = 2
    POWER = 3


class Program(NamedTuple):
    """Rows and variables are known by their position in the Newton matrix.

    Attributes:
        rows, variables: the positions of each. They start with the link rows and with any powers, which
            are consecutive within a band.
        constant: at a row, its constant, and at a variable, its coefficient c in the objective.
        weight: at a row, its share of the barrier. A row that all bands share weighs as much as a link's
            rows in all bands together, so that the central path hardly depends on their number.
        level: the objective's own constant.
        added_*: the multiples coefficient · parameter that each sample adds to `constant`, or past
            its end to `level`.
        scaled: [n, 2], a term and the column of the parameter that multiplies it.
        rate, rate_entry: each link's variable z, and the entry that joins it to the link's row.
        term_*: the terms coefficient · kind(variable) of the other rows, and the entry of each.
        positive: the variables that must stay above 0.
        bounds: [n, 3], a variable and two slots of `Trace.value`. It starts at the smaller.
        priced: [n, 2], a row and the node whose worth limits the row's multiplier.
        power_rows: [n], for power control the budget rows, then for LFT the rows p ≥ 0.
        power_entry: the entry that joins each of a link's rows to its own power.
    """

    tape: Tape
    pattern: Pattern
    logarithmic: bool
    ceiling: float
    bands: int
    rows: np.ndarray
    variables: np.ndarray
    constant: np.ndarray
    weight: np.ndarray
    level: float
    added_node: np.ndarray
    added_column: np.ndarray
    added_coefficient: np.ndarray
    scaled: np.ndarray
    rate: np.ndarray
    rate_entry: np.ndarray
    term_row: np.ndarray
    term_variable: np.ndarray
    term_entry: np.ndarray
    term_kind: np.ndarray
    term_coefficient: np.ndarray
    term_exponent: np.ndarray
    positive: np.ndarray
    bounds: np.ndarray
    priced: np.ndarray
    power_rows: np.ndarray
    power_entry: np.ndarray
