"""From what a user names or passes to the method that runs."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import nn

from torchpct._support import names
from torchpct._support.warn import warn_caller
from torchpct.errors import InputError, ModelWarning
from torchpct.learned import checkpoints, designs
from torchpct.learned.distributed import Distributed
from torchpct.learned.methods import as_method, freeze, frozen
from torchpct.methods import registry
from torchpct.network import Network
from torchpct.network.features import Feature
from torchpct.network.system import System
from torchpct.solvers.method import Method, NetworkMethod, features
from torchpct.solvers.models import Model, check_model, name_of
from torchpct.solvers.run import Options
from torchpct.utilities import Utility

_KINDS_OF_LEARNED = ("duality", "power", "duality-or-power", "unrolled-stochastic")


def resolve(
    method: str | Model = "auto", checkpoint: str | Path | None = None, device: torch.device | str = "cpu"
) -> str | Model:
    """A name in the registry, or else the model that a dotted name, a model or a checkpoint stands for.

    Under "auto", a checkpoint runs whatever it holds, unless that needs a user's class.
    """
    device = torch.device(device)
    if not isinstance(method, str):
        if checkpoint is not None:
            raise InputError("A model has its own weights: load a checkpoint into it with torchpct.nn.load.")
        return check_model(method, "method")
    if is_dotted(method):
        return _import(method, checkpoint, device)
    found = registry.find(method)
    if checkpoint is None:
        return method
    if method != "auto" and Feature.CHECKPOINT not in found.handles:
        raise InputError(
            f"The method {method} cannot handle a checkpoint: use auto, which runs what it holds."
        )
    model = frozen(checkpoint, device)
    kind = designs.design_of(model)["kind"]
    holds = "learned" if kind in _KINDS_OF_LEARNED else kind
    if method not in ("auto", holds) and (method, holds) != ("unrolled-plain", "unrolled-mqft"):
        remedy = "that method" if holds in registry.METHODS else "auto"
        raise InputError(f"{checkpoint} holds a network for the method {holds}, not {method}: use {remedy}.")
    return model


def choose(
    resolved: str | Model, checkpoint: str | Path | None, network: Network, utility: Utility
) -> tuple[Method, str]:
    """The method for what `resolve` returned, and how a message refers to it: by its `checkpoint`, if any."""
    if isinstance(resolved, str):
        found = registry.find(resolved)
        return found.given(network) if isinstance(found, NetworkMethod) else found, f"The method {resolved}"
    if checkpoint is None:
        return as_method(resolved, network, utility), f"The model {name_of(resolved)}"
    label = Path(checkpoint).name
    return as_method(resolved, network, utility, label), f"The trained network {label}"


def check_support(method: Method, subject: str, system: System, options: Options) -> None:
    """Raise an `InputError` that names methods which can solve this problem, if this method cannot."""
    needed = [feature for feature in features(system, options) if feature is not Feature.CHECKPOINT]
    if missing := [feature for feature in needed if feature not in method.handles]:
        able = [other for other in registry.METHODS if registry.find(other).handles.issuperset(needed)]
        remedy = " or ".join(able[:3]) or "auto"
        without = ", without a checkpoint" * (options.checkpoint is not None)
        raise InputError(f"{subject} cannot handle {missing[0].value}: use {remedy}{without}.")


def has_rounds(resolved: str | Model) -> bool:
    """Whether a result of `resolve` exchanges messages in rounds."""
    return resolved == "distributed" or isinstance(resolved, Distributed)


def is_dotted(name: str) -> bool:
    """Whether a method's name is of the form module.Name, and so names a user's model to import."""
    return "." in name


def is_class(name: str) -> bool:
    """Whether a dotted name is of a class, and not of a function or an object."""
    return isinstance(names.import_object(name), type)


def owner(checkpoint: str | Path, methods: Sequence[str]) -> str | None:
    """The one of these method names that a checkpoint was saved from. Only they are ever imported.

    None if there is no such name, or if the checkpoint holds no user's class.
    """
    own = [name for name in methods if is_dotted(name) and not _is_file_name(name)]
    if not own or (path := checkpoints.read(checkpoint).class_path) is None:
        return None
    # Of two classes with one name, that of the same module comes first.
    own.sort(key=path.__ne__)
    return next(
        (name for name in own if designs.same_class(path, names.dotted_name(names.import_object(name)))), None
    )


def fingerprint(method: str, checkpoint: str | Path | None = None) -> str:
    """Text that changes with a checkpoint's weights and a user's code, so that stale work is not resumed.

    It is empty for one of the package's methods with no checkpoint.
    """
    code = names.fingerprint(method) if is_dotted(method) and not _is_file_name(method) else ""
    return code + ("" if checkpoint is None else checkpoints.fingerprint(checkpoint))


def _is_file_name(name: str) -> bool:
    return Path(name).suffix in (".pt", ".ckpt")


def _import(name: str, checkpoint: str | Path | None, device: torch.device) -> Model:
    """The user's model of this dotted name, with a checkpoint's weights if given, ready for inference."""
    if _is_file_name(name):
        raise InputError(f"{name} is a file, not a method: give it as the checkpoint (--checkpoint).")
    maker = names.import_object(name)
    if checkpoint is not None and isinstance(maker, type):
        model = frozen(checkpoint, device, given=(maker,))
        if designs.users_part(designs.design_of(model)) is None and not isinstance(model, maker):
            raise InputError(
                f"{checkpoint} holds {name_of(model)}, not {name}: run it without naming a method."
            )
        return model
    with designs.isolated_construction():
        model = check_model(designs.construct(name), name)
        if checkpoint is not None:
            model = checkpoints.load_into(checkpoints.read(checkpoint), model)
    weights = model.parameters() if isinstance(model, nn.Module) else ()
    if isinstance(maker, type) and any(weight.requires_grad for weight in weights):
        message = f"{name} runs with the weights that it is built with. For trained ones, give a checkpoint."
        warn_caller(message, ModelWarning)
    return freeze(model, device)
