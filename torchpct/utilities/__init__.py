"""An algebra of concave, non-decreasing functions of user rates."""

from torchpct.utilities.base import Utility
from torchpct.utilities.classic import (
    AlphaFair,
    GeometricMean,
    HarmonicMean,
    Mean,
    Minimum,
    ProportionalFair,
    Sum,
)
from torchpct.utilities.custom import Custom
from torchpct.utilities.efficiency import Efficiency
from torchpct.utilities.groups import PerCell, PerGroup
from torchpct.utilities.objectives import LeastPower
from torchpct.utilities.parse import parse_utility
from torchpct.utilities.percentile import SGqP, SLqP
from torchpct.utilities.terms import Log, Rates

__all__ = [
    "AlphaFair",
    "Custom",
    "Efficiency",
    "GeometricMean",
    "HarmonicMean",
    "LeastPower",
    "Log",
    "Mean",
    "Minimum",
    "PerCell",
    "PerGroup",
    "ProportionalFair",
    "Rates",
    "SGqP",
    "SLqP",
    "Sum",
    "Utility",
    "parse_utility",
]
