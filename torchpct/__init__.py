"""Percentile beamforming and power control for cell-edge throughput.

The names in `__all__` are the public interface. docs/api.md lists them.
"""

from typing import TYPE_CHECKING

from torchpct._support import lazy
from torchpct._support.version import __version__ as __version__

if TYPE_CHECKING:
    from torchpct import nn as nn
    from torchpct.errors import ChannelWarning, GradientWarning, InputError, ModelWarning
    from torchpct.experiments.api import ComparisonReport, compare
    from torchpct.methods.preparing import Prepared, prepare
    from torchpct.methods.solving import solve
    from torchpct.network import Constraints, Network
    from torchpct.scheduling.scheduler import Scheduler
    from torchpct.solution import Solution, Status
    from torchpct.utilities import SLqP

__all__ = [
    "ChannelWarning",
    "ComparisonReport",
    "Constraints",
    "GradientWarning",
    "InputError",
    "ModelWarning",
    "Network",
    "Prepared",
    "SLqP",
    "Scheduler",
    "Solution",
    "Status",
    "compare",
    "prepare",
    "solve",
]

_HOMES = {
    "errors": ("ChannelWarning", "GradientWarning", "InputError", "ModelWarning"),
    "experiments.api": ("ComparisonReport", "compare"),
    "io": (),
    "methods.preparing": ("Prepared", "prepare"),
    "methods.solving": ("solve",),
    "nn": (),
    "network": ("Constraints", "Network"),
    "scenarios": (),
    "solution": ("Solution", "Status"),
    "scheduling.scheduler": ("Scheduler",),
    "utilities": ("SLqP",),
}
__getattr__ = lazy.attributes(__name__, _HOMES)
