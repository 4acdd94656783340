"""The run of a method that takes no steps."""

from torch import Tensor

from torchpct._support import clock
from torchpct.network import rates
from torchpct.network.system import System
from torchpct.solvers.run import Run
from torchpct.utilities import Utility


def one_shot(system: System, utility: Utility, beams: Tensor) -> Run:
    """A run whose history is the utility of `beams` alone."""
    return Run.fixed(beams, rates.utility_of_beams(system, utility, beams).detach()[None], [clock.now()])
