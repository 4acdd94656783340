"""From what a user names or passes to the method that runs."""

from torchpct.errors import InputError
from torchpct.learned.methods import run_checkpoint
from torchpct.methods import table
from torchpct.network import Network
from torchpct.network.system import System
from torchpct.solvers.method import Method, features
from torchpct.solvers.models import Model, as_method, name_of
from torchpct.solvers.run import Options
from torchpct.utilities import Utility


def choose(name: str | Model, network: Network, utility: Utility, system: System, options: Options) -> Method:
    if callable(name):
        method, subject = as_method(name, network, utility), f"The model {name_of(name)}"
    elif name == "auto" and options.checkpoint is not None:
        method, subject = run_checkpoint, "A trained network"
    else:
        method, subject = table.find(name), f"The method {name}"
    needed = features(system, options)
    if missing := [feature for feature in needed if feature not in method.handles]:
        able = [other for other in table.METHODS if table.find(other).handles.issuperset(needed)]
        remedy = " or ".join(able[:3]) if able else "auto, without a checkpoint"
        raise InputError(f"{subject} cannot handle {missing[0].value}: use {remedy}.")
    return method
