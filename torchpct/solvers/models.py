"""Users' models: any callable (network, utility) -> beamformers. What they return is checked, not trusted."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchpct.errors import InputError
from torchpct.network import Network, units
from torchpct.network.system import System
from torchpct.solvers.method import EVERY_PROBLEM, Method
from torchpct.solvers.one_shot import one_shot
from torchpct.solvers.run import Options, Run
from torchpct.utilities import Utility

Model = Callable[[Network, Utility], Any]

# A model that works in single precision meets a budget only to its rounding.
_ROUNDING = 1e-5


def name_of(model: Model) -> str:
    """A function's name, or else its class's."""
    return getattr(model, "__name__", type(model).__name__)


def feasible_beams(network: Network, system: System, beamformers: Any, source: str) -> Tensor:
    """Normalised beams from the `beamformers` that `source` gave, which must be finite and in the budgets."""
    try:
        beams = units.to_beams(network, beamformers)
    except InputError as error:
        raise InputError(f"{source} gave unusable beamformers: {error}") from None
    if (
        system.clusters is not None
        and (stray := beams.detach().ne(0) & ~system.clusters[:, None, :, None]).any()
    ):
        sample, _, user, _, antenna = stray.nonzero()[0].tolist()
        raise InputError(
            f"{source} sends to user {user} of sample {sample} from antenna {antenna}, outside its cluster. "
            "Set such entries to 0, as network.project(beamformers) does."
        )
    loads = system.loads(beams.detach()).flatten(1).amax(1)
    if loads.max() > 1 + _ROUNDING:
        raise InputError(
            f"{source} breaks a power budget: sample {int(loads.argmax())} uses {loads.max():.6g} times what "
            "it may. Give beamformers in √W, scaled down as network.project(beamformers) does."
        )
    return system.fit_budgets(beams)


def call(model: Model, network: Network, utility: Utility, system: System) -> Tensor:
    """The normalised beams of a model's answer."""
    return feasible_beams(network, system, model(network, utility), f"The model {name_of(model)}")


def as_method(model: Model, network: Network, utility: Utility) -> Method:
    """A model as a method for this one problem, which it sees as the user stated it."""

    def run(system: System, posed: Utility, options: Options) -> Run:
        return one_shot(system, posed, call(model, network, utility, system))

    return Method(run, EVERY_PROBLEM, trained=True)
