"""The shipped reference models as methods of `solve`. Each has weights of its own for power control."""

from torchpct.learned import checkpoints
from torchpct.learned.methods import _shipped_method
from torchpct.learned.reference import HANDLES
from torchpct.network.features import Feature
from torchpct.network.system import System
from torchpct.solvers.method import Method, method
from torchpct.solvers.run import Options, Run
from torchpct.utilities import Utility


def _method(name: str) -> Method:
    """The method that runs the shipped model of this name alone, with no stochastic steps after it."""

    def run(system: System, utility: Utility, options: Options) -> Run:
        file = checkpoints.shipped_for(name, system.power_control)
        return _shipped_method(file, HANDLES).run(system, utility, options)

    return method(*HANDLES, Feature.CHECKPOINT, trained=True, robust=True)(run)


gnn = _method("gnn")
unfolded_wmmse = _method("unfolded-wmmse")
