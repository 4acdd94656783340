"""Saving and loading models."""

import os
from pathlib import Path
from typing import Any

from torch import nn

from torchpct._support import names
from torchpct.errors import InputError
from torchpct.learned import checkpoints, designs
from torchpct.solvers.models import Model, check_model, name_of


def save(model: Model, path: str | Path, init_args: dict[str, Any] | None = None) -> None:
    """Write a model's architecture and `state_dict`, atomically, for `load`, `solve` and the commands.

    Args:
        model: one of `torchpct.nn`, your own, or `Unrolled` from your own start.
        path: usually a .pt file.
        init_args: the plain values that your own class was built with. By default they are read from its
            attributes of the same names, if that builds the same model. If not, `load` needs an instance.
    """
    model = _unwrapped(check_model(model, "The first argument of save"))
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"save needs a path after the model, not a {type(path).__name__}.")
    if not isinstance(init_args, dict | None):
        raise InputError(f"init_args are {init_args!r:.60}: give them as a dict, such as {{'width': 64}}.")
    entry = checkpoints.describe(model, init_args)
    if init_args is not None and designs.users_part(entry["design"]) is None:
        raise InputError(f"init_args are for a class of your own, and {name_of(model)} needs none.")
    for name, weight in model.named_parameters() if isinstance(model, nn.Module) else ():
        if not weight.isfinite().all():
            raise InputError(f"{name} of {name_of(model)} is not finite, so the file would not load.")
    checkpoints.write(path, entry)


def load(checkpoint: str | Path, model: type | str | Model | None = None) -> Any:
    """A trained model, on the CPU, in evaluation mode and ready to be trained further.

    Args:
        checkpoint: a file from `save` or `torchpct fit`, or the name of a shipped model.
        model: for a file that holds your own model, alone or as the start of `Unrolled`: its class or
            dotted name, which is built with the saved arguments, or an instance, which takes the weights.
            A name that the file holds is never imported.
    """
    saved = checkpoints.read(checkpoint)
    if isinstance(model, str):
        model = maker if isinstance(maker := names.import_object(model), type) else designs.construct(model)
    if model is None or isinstance(model, type):
        loaded = saved.restore([model] if model else [])
    else:
        loaded = checkpoints.load_into(saved, _unwrapped(check_model(model, "The second argument of load")))
    return loaded.eval() if isinstance(loaded, nn.Module) else loaded


def _unwrapped(model: Model) -> Model:
    """The model inside the wrappers of DDP and `torch.compile`."""
    if isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel):
        return _unwrapped(model.module)
    return _unwrapped(model._orig_mod) if hasattr(model, "_orig_mod") else model
