"""The optimisers and the schedule of their learning rates: the package's own, or a config's."""

import inspect
import io
import pickle
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from lightning.pytorch.cli import ReduceLROnPlateau, instantiate_class
from torch import Tensor, nn
from torch.optim import Optimizer

from torchpct.errors import InputError

_WARM_UP, _COOL_DOWN = 0.03, 0.8  # shares of the run
_MUON_RATE_FACTOR = 3  # Muon's learning rate, over Adam's

# {class_path, init_args}, as `--optimizer` and `--lr_scheduler` give it. None is the package's default.
Spec = dict[str, Any] | None


def build_optimisers(model: nn.Module, rate: float, start_rate: float | None, spec: Spec) -> list[Optimizer]:
    """The optimiser of `spec`. By default Muon takes the package's matrices, and Adam all other weights.

    `rate` is the default optimisers' learning rate. A `start_rate` is that of the weights in `model.start`.
    """
    own_rate = {} if start_rate is None else {"lr": start_rate}
    weights = [(weight, name.startswith("start.")) for name, weight in model.named_parameters()]
    if spec is not None:
        groups: list[dict[str, Any]] = [
            {"params": [weight for weight, in_start in weights if not in_start]},
            {"params": [weight for weight, in_start in weights if in_start], **own_rate},
        ]
        optimiser = _instantiate("optimizer", [group for group in groups if group["params"]], spec)
        if isinstance(optimiser, torch.optim.SparseAdam):
            raise InputError("SparseAdam needs sparse gradients, and those of fit are dense: use Adam.")
        closure = inspect.signature(optimiser.step).parameters.get("closure")
        if closure is not None and closure.default is closure.empty:
            raise InputError(
                f"{type(optimiser).__name__} evaluates the loss again within a step, and fit takes one "
                "gradient for each batch: use another optimizer, such as AdamW."
            )
        return [optimiser]
    matrices, groups = set(map(id, _package_matrices(model))), []
    muon_groups: dict[bool, dict[str, Any]] = {}  # one for the start, and one for the rest
    for weight, in_start in weights:
        peak = own_rate.get("lr", rate) if in_start else rate
        if id(weight) in matrices:
            group = muon_groups.setdefault(in_start, {"params": [], "lr": _MUON_RATE_FACTOR * peak})
            group["params"].append(weight)
        else:
            groups.append({"params": [weight], "lr": peak})
    optimisers: list[Optimizer] = [torch.optim.Adam(groups)]
    if muon_groups:
        optimisers.append(torch.optim.Muon(list(muon_groups.values()), weight_decay=0, momentum=0.9))
    return optimisers


def build_schedulers(optimisers: list[Optimizer], spec: Spec) -> list[Any]:
    """The scheduler of `spec` for each optimiser, or none."""
    return [] if spec is None else [_instantiate("lr_scheduler", each, spec) for each in optimisers]


def default_factor(step: int, steps: int) -> float:
    """The default schedule's share of the peak learning rate, at a `step` from 0 of a run of `steps`."""
    done = (step + 0.5) / steps
    return min(done / _WARM_UP, 1, (1 - done) / _COOL_DOWN)


def step_schedulers(schedulers: list[Any], metrics: Mapping[str, float] | None = None) -> None:
    """Advance each `ReduceLROnPlateau` if a validation's `metrics` are given, and else all the others."""
    for scheduler in schedulers:
        watches = isinstance(scheduler, ReduceLROnPlateau)
        if watches and metrics is not None:
            scheduler.step(metrics[scheduler.monitor])
        elif not watches and metrics is None:
            scheduler.step()


def check_schedulers(schedulers: list[Any], steps: int, metrics: Mapping[str, str | None]) -> None:
    """Refuse a scheduler that would fail later in a run of so many `steps`.

    `metrics` are those of a validation, each with the mode in which it improves if that is known.
    """
    for scheduler in schedulers:
        name = type(scheduler).__name__
        if isinstance(scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau):
            monitor = getattr(scheduler, "monitor", "")
            if monitor not in metrics or metrics[monitor] not in (None, scheduler.mode):
                known = " or ".join(f"{tag} with mode {mode}" for tag, mode in metrics.items() if mode)
                raise InputError(
                    f"{name} cannot monitor {monitor} with mode {scheduler.mode}: give "
                    f"lightning.pytorch.cli.ReduceLROnPlateau the monitor {known}."
                )
        if getattr(scheduler, "total_steps", steps) < steps:
            raise InputError(f"{name} ends before trainer.max_steps: give it total_steps: {steps}.")
        torch.save(scheduler.state_dict(), stored := io.BytesIO())
        try:
            torch.load(io.BytesIO(stored.getvalue()), weights_only=True)
        except pickle.UnpicklingError:
            raise InputError(
                f"The state of {name} holds objects, so its checkpoints could not be read: make its "
                "state_dict return only tensors and plain values."
            ) from None


def _instantiate(key: str, first: Any, spec: dict[str, Any]) -> Any:
    """The object of the config's `key`, with this `first` argument."""
    try:
        return instantiate_class(first, spec)
    except (TypeError, ValueError, KeyError) as error:
        cause = str(error).rstrip(".")
        raise InputError(f"Cannot build {spec['class_path']}: {cause}. Correct the keys of {key}.") from error


def _package_matrices(model: Any) -> Iterator[Tensor]:
    """The weights of the linear layers in the package's models, and not in a user's."""
    if isinstance(model, nn.Linear):
        yield model.weight
    elif isinstance(model, nn.Module) and type(model).__module__.startswith(("torchpct.", "torch.nn.")):
        for part in model.children():
            yield from _package_matrices(part)
