"""The registry of the methods by name, for `solve`, `compare` and the command line's help.

A name is shorthand for the place of a `Method`, which loads on first use so that help needs no PyTorch.
"""

from functools import cache
from pkgutil import resolve_name
from typing import TYPE_CHECKING

from torchpct.errors import InputError

if TYPE_CHECKING:
    from torchpct.solvers.method import Method

METHODS = {
    "auto": "torchpct.methods.auto:auto",
    "mqft": "torchpct.solvers.classic:mqft",
    "wmse": "torchpct.solvers.classic:wmse",
    "qft": "torchpct.solvers.classic:qft",
    "lft": "torchpct.solvers.classic:lft",
    "unrolled-mqft": "torchpct.learned.methods:unrolled_mqft",
    "unrolled-wmse": "torchpct.learned.methods:unrolled_wmse",
    "unrolled-plain": "torchpct.learned.methods:unrolled_plain",
    "learned": "torchpct.learned.methods:learned",
    "distributed": "torchpct.learned.methods:distributed",
    "gnn": "torchpct.learned.methods:gnn",
    "unfolded-wmmse": "torchpct.learned.methods:unfolded_wmmse",
    "matched-filter": "torchpct.baselines.linear:matched_filter",
    "zf": "torchpct.baselines.linear:zf",
    "rzf": "torchpct.baselines.linear:rzf",
    "robust-mmse": "torchpct.baselines.linear:robust_mmse",
    "zf-nulling": "torchpct.baselines.linear:zf_nulling",
    "zf-greedy": "torchpct.baselines.linear:zf_greedy",
    "local-mmse": "torchpct.baselines.cell_free:local_mmse",
    "local-team-mmse": "torchpct.baselines.cell_free:local_team_mmse",
    "partial-mmse": "torchpct.baselines.cell_free:partial_mmse",
    "fractional": "torchpct.baselines.cell_free:fractional",
    "cwsr": "torchpct.baselines.weighted_sum_rate:cwsr",
    "sqp": "torchpct.baselines.sequential_quadratic:sqp",
    "wmmse": "torchpct.baselines.weighted_sum_rate:wmmse",
    "wmmse-pf": "torchpct.baselines.weighted_sum_rate:wmmse_pf",
    "full-power": "torchpct.baselines.powers:full_power",
    "fractional-power": "torchpct.baselines.powers:fractional_power",
    "uniform-power": "torchpct.baselines.powers:uniform_power",
    "rayleigh-power": "torchpct.baselines.powers:rayleigh_power",
    "exponential-power": "torchpct.baselines.powers:exponential_power",
}


@cache
def find(name: str) -> "Method":
    """The method of this name."""
    if name not in METHODS:
        raise InputError(
            f"There is no method {name!r}: choose from {', '.join(METHODS)}, "
            "or name a model of your own as module.Name."
        )
    return resolve_name(METHODS[name])
