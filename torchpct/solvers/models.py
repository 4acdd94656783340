"""Users' models: any callable (network, utility) -> beamformers. Whatever they return is checked.

A model may instead return a dict with the entry "beamformers". Its entry "channel", if there is one, is the
channel that the model's choices make, and the beamformers are scored on that.

`network/system.py` defines the sizes in the shapes, such as S.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchpct.errors import ChannelWarning, InputError
from torchpct.network import Network, rates, units
from torchpct.network.system import System
from torchpct.solution import Solution, Status
from torchpct.solvers.feasibility import meets_constraints
from torchpct.solvers.floors import ascend_above_floors
from torchpct.solvers.one_shot import one_shot
from torchpct.solvers.run import Ascent, Run
from torchpct.updates.interface import Settings
from torchpct.utilities import Utility, parse_utility

Model = Callable[[Network, Utility], Any]

# A model that works in single precision meets a budget only to its rounding.
_ROUNDING = 1e-5


class Output(NamedTuple):
    """A model's checked answer.

    Attributes:
        returned: what it returned.
        beams: the normalised beams, [S, F, G, D, M].
        changed: the network with the channel that it returned, or None if it left the channel as it is.
    """

    returned: Any
    beams: Tensor
    changed: Network | None = None

    @property
    def extras(self) -> dict[str, Tensor] | None:
        """`Solution.extras`."""
        entries = self.returned.items() if isinstance(self.returned, Mapping) else ()
        left_out = ("beamformers",) if self.changed is not None else ("beamformers", "channel")
        found = {str(key): torch.as_tensor(value) for key, value in entries if _is_array(value)}
        kept = [key for key in found if key not in left_out and found[key].shape[:1] == self.beams.shape[:1]]
        return {key: found[key] for key in kept} or None


def _is_array(value: Any) -> bool:
    return isinstance(value, Tensor) or (isinstance(value, np.ndarray) and value.dtype.kind in "biufc")


def name_of(model: Model) -> str:
    """A function's name, or else its class's."""
    return getattr(model, "__name__", type(model).__name__)


def check_model(model: Any, role: str) -> Model:
    """Refuse what cannot be called as a model. `role` is the argument's name."""
    if isinstance(model, type):
        raise InputError(f"{role} is the class {model.__name__}: give an instance, as {model.__name__}().")
    if not callable(model):
        raise InputError(
            f"{role} must be a model, a callable (network, utility) -> beamformers, not {model!r:.60}."
        )
    return model


def feasible_beams(network: Network, system: System, beamformers: Any, source: str) -> Tensor:
    """Normalised beams from the `beamformers` that `source` gave, which must be finite and in the budgets.

    They must also be 0 outside each user's cluster. An excess of up to 1e-5 over a budget is scaled away.
    """
    try:
        beams = units.to_beams(network, beamformers)
    except InputError as error:
        raise InputError(f"{source} gave unusable beamformers: {error}") from None
    if (
        system.power.clusters is not None
        and (stray := beams.detach().ne(0) & ~system.power.clusters[:, None, :, None]).any()
    ):
        sample, _, user, _, antenna = stray.nonzero()[0].tolist()
        raise InputError(
            f"{source} sends to user {user} of sample {sample} from antenna {antenna}, outside its cluster. "
            "Set such entries to 0, as network.project(beamformers) does."
        )
    loads = system.power.loads(beams.detach()).flatten(1).amax(1)
    if loads.max() > 1 + _ROUNDING:
        raise InputError(
            f"{source} breaks a power budget: sample {int(loads.argmax())} uses {loads.max():.6g} times what "
            "it may. Give beamformers in √W, scaled down as network.project(beamformers) does."
        )
    return system.power.fit_budgets(beams)


@contextmanager
def naming_errors(source: str) -> Iterator[None]:
    """Name the user's code, `source`, in an `InputError` from it, and make a missing extra such an error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source} failed: {error}") from error
    except KeyError as error:
        if "The network has no extra" not in str(error):
            raise
        raise InputError(f"{source} failed: {error.args[0]}") from error


def output_of(model: Model, network: Network, utility: Utility, system: System, exact: bool) -> Output:
    """Call a model on the network, without its true channel, and check what it returns.

    It may change the channel only if the user's network is `exact`, with no error and no true channel.
    """
    source = f"The model {name_of(model)}"
    with naming_errors(source):
        returned = model(network._without_truth(), utility)
    if isinstance(returned, Solution):
        raise InputError(f"{source} gave a Solution: return its beamformers.")
    if not isinstance(returned, Mapping):
        return Output(returned, feasible_beams(network, system, returned, source))
    if "beamformers" not in returned:
        raise InputError(f"{source} gave a dict with the keys {list(returned)}: add 'beamformers'.")
    beams = feasible_beams(network, system, returned["beamformers"], source)
    return Output(returned, beams, _changed_network(network, returned, source, exact))


def _changed_network(network: Network, returned: Mapping, source: str, exact: bool) -> Network | None:
    """The network with the "channel" that a model returned, or None if it changes nothing."""
    given = network.channel if network.gains is None else network.gains
    if "channel" not in returned and network.extras and len(returned) > 1:
        # Were the phases of a surface left out of the channel, every score would be wrong with no sign of it.
        other = next(key for key in returned if key != "beamformers")
        raise InputError(
            f"{source} gave {other!r} for a network with extras, so it must say on which channel to score "
            "it: add 'channel' to its dict, as network.channel if it changes nothing."
        )
    if (channel := returned.get("channel", given)) is given or channel is network.channel:
        return None
    if not exact:
        raise InputError(
            f"{source} changes the channel, and the network's estimation error or true channel is that of "
            "the channel before the change: give it a network with neither."
        )
    if (shape := list(getattr(channel, "shape", ()))) != list(given.shape):
        raise InputError(
            f"{source} gave a channel of shape {shape}: keep the network's, {list(given.shape)}."
        )
    with naming_errors(source):
        return network._with_exact_channel(channel)


def call(model: Model, network: Network, utility: Utility, system: System) -> Tensor:
    """The checked, normalised beams of a model that is part of another, and so cannot change the channel."""
    output = output_of(model, network, utility, system, exact=True)
    check_unchanged(model, output)
    return output.beams


def check_unchanged(model: Model, output: Output) -> None:
    """Refuse a changed channel from a model whose beams go on into one of the package's."""
    if output.changed is not None:
        raise InputError(
            f"The model {name_of(model)} changes the channel, which a start or a subclass of the package's "
            "models cannot: write a plain module that runs those on network.replace(channel=...)."
        )


def as_run(system: System, utility: Utility, beams: Tensor) -> Run:
    """The run of no steps that a model's beams stand for."""
    return replace(one_shot(system, utility, beams), status=status_of(system, beams))


def status_of(system: System, beams: Tensor) -> Tensor:
    """The status [S] of beams within the budgets from a model or a file: `DONE` or `FLOORS_UNMET`.

    A floor counts as met to within a relative 1e-5. `Constraints` are not checked.
    """
    status = torch.full((len(system),), Status.DONE._code, device=system.device)
    if system.rate.floors is None:
        return status
    met = (rates.user_rates(system, beams.detach()) >= system.rate.floors * (1 - _ROUNDING)).all(-1)
    return status.where(met, Status.FLOORS_UNMET._code)


def made_feasible(system: System, utility: Utility, beams: Tensor, settings: Settings) -> Tensor:
    """Beams that a V-update can start from: these, or where they are infeasible, what `solve` finds first."""
    infeasible = (status_of(system, beams) != Status.DONE._code) | (system.power.cones is not None)
    if not len(rows := infeasible.nonzero()[:, 0]):
        return beams
    found = ascend_above_floors(system[rows], utility, beams[rows], Ascent("mqft", settings, 0, 0.0))
    return beams.index_copy(0, rows, found.beams)


def warn_if_infeasible(system: System, beams: Tensor) -> None:
    """Warn if a layer, which has no status to report, found no beams that meet the constraints."""
    if system.power.cones is None or not len(rows := beams.flatten(1).eq(0).all(1).nonzero()[:, 0]):
        return
    if samples := rows[~meets_constraints(system[rows], beams[rows])].tolist():
        message = (
            f"No beamformers within the budgets meet the constraints of sample {samples[0]} "
            f"({len(samples)} of {len(system)} in all), so it gets zeros. Loosen them, or raise the budget."
        )
        warnings.warn(message, ChannelWarning, stacklevel=6)


def checked_problem(network: Network, utility: Utility | str, subject: str) -> tuple[System, Utility]:
    """Check the network and the utility that a user passed to the layer `subject`, and normalise them."""
    if not isinstance(network, Network):
        raise InputError(
            f"{subject} needs a Network, not a {type(network).__name__}: wrap it in torchpct.Network."
        )
    return units.build_problem(network, parse_utility(utility))


@contextmanager
def evaluating(model: Model) -> Iterator[None]:
    """Switch dropout and batch statistics off for the block, and leave each module's mode as it was."""
    training = [part for part in model.modules() if part.training] if isinstance(model, nn.Module) else []
    for part in training:
        part.training = False
    try:
        yield
    finally:
        for part in training:
            part.training = True
