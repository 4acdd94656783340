"""Models as methods of `solve`: the shipped ones, and any other."""

import warnings
from dataclasses import replace
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchpct._support import clock, derivatives
from torchpct.errors import ModelWarning
from torchpct.learned import checkpoints
from torchpct.learned.duality.model import HANDLES
from torchpct.learned.duality.posing import has_graph
from torchpct.learned.model import Layered, Problem, is_layered, trace
from torchpct.network import Network
from torchpct.network.features import EVERY_PROBLEM, Feature
from torchpct.network.system import System
from torchpct.solvers.method import Method, method
from torchpct.solvers.models import Model, evaluating, name_of
from torchpct.solvers.run import Options, Run
from torchpct.updates.interface import Settings
from torchpct.utilities import Utility

_START_LAYERS, _START_TOLERANCE = 32, 5e-4


@method(*HANDLES, Feature.CHECKPOINT, trained=True)
def learned(system: System, utility: Utility, options: Options) -> Run:
    """Duality layers, with no convex solve."""
    return _run_shipped("learned", system, utility, options)


@method(*EVERY_PROBLEM, Feature.CHECKPOINT, trained=True)
def unrolled_mqft(system: System, utility: Utility, options: Options) -> Run:
    """A learned start, then a few MQFT steps."""
    return _run_shipped("unrolled-mqft", system, utility, options)


@method(*EVERY_PROBLEM - {Feature.SHARED_BUDGETS}, Feature.CHECKPOINT, trained=True)
def unrolled_wmse(system: System, utility: Utility, options: Options) -> Run:
    """A learned start, then a few SGqP-WMSE steps."""
    return _run_shipped("unrolled-wmse", system, utility, options)


@method(*EVERY_PROBLEM, Feature.CHECKPOINT, trained=True)
def unrolled_plain(system: System, utility: Utility, options: Options) -> Run:
    """Three MQFT steps from the matched filter, with no duality layers."""
    return _run_shipped("unrolled-plain", system, utility, options)


def as_method(model: Model, network: Network, stated: Utility, label: str | None = None) -> Method:
    """A model as a method for this one problem, which it sees as the user stated it."""

    def run(system: System, utility: Utility, options: Options) -> Run:
        with evaluating(model):
            return _run(model, label or name_of(model), system, utility, options, (network, stated))

    return Method(run, model.handles & EVERY_PROBLEM if is_layered(model) else EVERY_PROBLEM, trained=True)


def learned_start(system: System, utility: Utility, differentiable: bool = False) -> Tensor | None:
    """The shipped duality network's beams, which may miss floors and constraints.

    None for multicast and `least_power`, which the layers cannot run, and where a derivative is wanted
    that they lack. `differentiable` gives the beams that a derivative would be of, even if none is wanted.
    """
    if system.channel.groups is not None or utility._counts_power:
        return None
    system, tracked = (
        system.with_power(cones=None, cone_entries=None).with_rate(floors=None),
        differentiable or derivatives.tracked(system),
    )
    steered = has_graph(system, utility)
    if tracked and not steered:
        return None
    # In PyTorch, rounding in single precision depends on the size of the batch.
    dtype = torch.float64 if tracked or not steered else None
    model = _shipped(_name("learned", system), system.device, dtype)
    return trace(
        model, Problem(system, utility, tolerance=_START_TOLERANCE, thorough=False), _START_LAYERS
    ).beams


def frozen(
    checkpoint: str | Path,
    device: torch.device,
    dtype: torch.dtype | None = None,
    given: tuple[Any, ...] = (),
) -> Model:
    """A checkpoint's model, for inference and shared by all callers. `given` are the user's classes."""
    with clock.paused():
        path = checkpoints.locate(checkpoint)
        status = path.stat()
        return _frozen(path, (path.resolve(), status.st_ino, status.st_mtime_ns), device, dtype, given)


def freeze(model: Model, device: torch.device, dtype: torch.dtype | None = None) -> Model:
    """Make a model that nobody else holds ready for inference."""
    if isinstance(model, nn.Module):
        with torch.inference_mode(False):
            for weight in model.parameters():
                weight.requires_grad = False
            model.eval().to(device, dtype)
    return model


@lru_cache(maxsize=16)
def _frozen(
    path: Path,
    version: tuple[Any, ...],
    device: torch.device,
    dtype: torch.dtype | None,
    given: tuple[Any, ...],
) -> Model:
    with derivatives.untransformed():
        return freeze(checkpoints.read(path).restore(given), device, dtype)


def _run_shipped(name: str, system: System, utility: Utility, options: Options) -> Run:
    name = _name(name, system)
    return _run(_shipped(name, system.device), f"{name}.pt", system, utility, options)


def _name(name: str, system: System) -> str:
    return "learned-power" if name == "learned" and system.power_control else name


@cache
def _shipped(name: str, device: torch.device, dtype: torch.dtype | None = None) -> Model:
    return frozen(checkpoints.shipped_path(name), device, dtype)


def _run(
    model: Model,
    label: str,
    system: System,
    utility: Utility,
    options: Options,
    stated: tuple[Network, Utility] | None = None,
) -> Run:
    """The history is the best utility so far."""
    problem = Problem(
        system, utility, Settings(options.backend, threads=options.threads), stated, options.tolerance
    )
    passed = trace(model, problem, options.iterations)
    if isinstance(model, Layered) and (gaps := model.gaps(system, utility)):
        warnings.warn(
            f"{label} was trained for {'; and for '.join(gaps)}. Its answer keeps the budgets "
            "but may be far from the best: use auto, or fine-tune it with `torchpct fit`.",
            ModelWarning,
            stacklevel=4,
        )
    if (history := passed.history) is None:
        history = passed.values(system, utility).detach()
        history = torch.where(history.isnan(), -torch.inf, history).cummax(0).values
    if passed.iterations is None:
        return replace(Run.fixed(passed.beams, history, passed.clock), status=passed.status)
    return Run(passed.beams, history, passed.clock, passed.iterations, passed.status, rates=passed.exact)
