"""From what a user names or passes to the method that runs."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import nn

from torchpct._support import names
from torchpct.errors import InputError, ModelWarning
from torchpct.learned import checkpoints, designs
from torchpct.learned.methods import as_method, freeze, frozen
from torchpct.methods import table
from torchpct.network import Network
from torchpct.network.system import System
from torchpct.solvers.method import Feature, Method, features
from torchpct.solvers.models import Model, check_model, name_of
from torchpct.solvers.run import Options
from torchpct.utilities import Utility


class Choice(NamedTuple):
    """A method and a checkpoint, resolved.

    Attributes:
        method: what `solve` runs with no checkpoint: a name in the table, or a model with its weights.
        trained, robust: as for a `Method`.
        class_path: the dotted name, as the user gave it, of the class that runs. None for the package's own.
    """

    method: str | Model
    trained: bool = True
    robust: bool = False
    class_path: str | None = None


def resolve(
    method: str | Model = "auto",
    checkpoint: str | Path | None = None,
    *,
    among: Sequence[str] = (),
    device: torch.device | str = "cpu",
) -> Choice:
    """Resolve a name from the table, a dotted name or a model, and a checkpoint that holds its weights.

    Under "auto", a checkpoint runs whatever it holds. If it was saved from a user's class, that must be
    one of the method names `among`, and the choice's `class_path` says which. Only `method` and the dotted
    names in `among` are ever imported.
    """
    device = torch.device(device)
    if not isinstance(method, str):
        if checkpoint is not None:
            raise InputError("A model has its own weights: load a checkpoint into it with torchpct.nn.load.")
        return Choice(check_model(method, "method"))
    if is_dotted(method):
        return Choice(_import(method, checkpoint, device), class_path=method)
    found = table.find(method)
    if checkpoint is None:
        return Choice(method, found.trained, found.robust)
    if method != "auto" and Feature.CHECKPOINT not in found.handles:
        raise InputError(
            f"The method {method} cannot handle a checkpoint: use auto, which runs what it holds."
        )
    if method == "auto" and any(map(is_dotted, among)) and (path := saved_from(checkpoint)):
        # Of two classes with one name, that of the same module comes first.
        for name in sorted(filter(is_dotted, among), key=path.__ne__):
            if designs.same_class(path, names.dotted(names.imported(name))):
                return resolve(name, checkpoint, device=device)
    model = frozen(checkpoint, device)
    kind = designs.design_of(model)["kind"]
    holds = kind if kind.startswith("unrolled") else "learned"
    if method not in ("auto", holds):
        remedy = "that method" if holds in table.METHODS else "auto"
        raise InputError(f"{checkpoint} holds a network for the method {holds}, not {method}: use {remedy}.")
    return Choice(model)


def choose(name: str | Model, network: Network, utility: Utility, system: System, options: Options) -> Method:
    """The method for this problem, if it can handle it. `utility` is as the user stated it."""
    resolved = resolve(name, options.checkpoint, device=system.device).method
    if isinstance(resolved, str):
        method, subject = table.find(resolved), f"The method {name}"
    elif options.checkpoint is None:
        method, subject = as_method(resolved, network, utility), f"The model {name_of(resolved)}"
    else:
        label = Path(options.checkpoint).name
        method, subject = as_method(resolved, network, utility, label), f"The trained network {label}"
    needed = features(system, replace(options, checkpoint=None))
    if missing := [feature for feature in needed if feature not in method.handles]:
        able = [other for other in table.METHODS if table.find(other).handles.issuperset(needed)]
        remedy = " or ".join(able[:3]) or "auto"
        without = ", without a checkpoint" * (options.checkpoint is not None)
        raise InputError(f"{subject} cannot handle {missing[0].value}: use {remedy}{without}.")
    return method


def is_dotted(name: str) -> bool:
    """Whether a method's name is one to import."""
    return "." in name


def saved_from(checkpoint: str | Path) -> str | None:
    """The user's class that a checkpoint needs, if any, as text that must never be imported."""
    return checkpoints.read(checkpoint).class_path


def fingerprint(method: str, checkpoint: str | Path | None = None) -> str:
    """Text that changes with a checkpoint's weights and a user's code, for work that resumes."""
    code = names.fingerprint(method) if is_dotted(method) and not _is_file_name(method) else ""
    return code + ("" if checkpoint is None else checkpoints.fingerprint(checkpoint))


def _is_file_name(name: str) -> bool:
    return Path(name).suffix in (".pt", ".ckpt")


def _import(name: str, checkpoint: str | Path | None, device: torch.device) -> Model:
    if _is_file_name(name):
        raise InputError(f"{name} is a file, not a method: give it as the checkpoint (--checkpoint).")
    maker = names.imported(name)
    if checkpoint is not None and isinstance(maker, type):
        model = frozen(checkpoint, device, given=(maker,))
        if designs.users_part(designs.design_of(model)) is None and not isinstance(model, maker):
            raise InputError(
                f"{checkpoint} holds {name_of(model)}, not {name}: run it without naming a method."
            )
        return model
    with designs.aside():
        model = check_model(designs.construct(name), name)
        if checkpoint is not None:
            model = checkpoints.load_into(checkpoints.read(checkpoint), model)
    weights = model.parameters() if isinstance(model, nn.Module) else ()
    if isinstance(maker, type) and any(weight.requires_grad for weight in weights):
        message = f"{name} runs with the weights that it is built with. For trained ones, give a checkpoint."
        warnings.warn(message, ModelWarning, stacklevel=5)
    return freeze(model, device)
