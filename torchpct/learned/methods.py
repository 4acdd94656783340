"""Trained networks as methods of `solve`."""

import warnings
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import torch
from torch import Tensor

from torchpct._support import clock, derivatives
from torchpct.errors import InputError, ModelWarning
from torchpct.learned import checkpoints
from torchpct.learned.duality import DualityNetwork
from torchpct.learned.model import Model, check_fits, misfit, values
from torchpct.network.system import System
from torchpct.solution import Status
from torchpct.solvers.method import Feature, method
from torchpct.solvers.run import Options, Run
from torchpct.updates.interface import Settings
from torchpct.utilities import Utility


@method(Feature.BEAMS, Feature.POWERS, Feature.CHECKPOINT, trained=True)
def learned(system: System, utility: Utility, options: Options) -> Run:
    """Duality layers, with no convex solve."""
    return _run(system, utility, options, "learned")


@method(Feature.BEAMS, Feature.CHECKPOINT, trained=True)
def unrolled_mqft(system: System, utility: Utility, options: Options) -> Run:
    """A learned start, then a few MQFT steps."""
    return _run(system, utility, options, "unrolled-mqft")


@method(Feature.BEAMS, Feature.CHECKPOINT, trained=True)
def unrolled_wmse(system: System, utility: Utility, options: Options) -> Run:
    """A learned start, then a few SGqP-WMSE steps."""
    return _run(system, utility, options, "unrolled-wmse")


@method(Feature.BEAMS, Feature.POWERS, Feature.CHECKPOINT, trained=True)
def run_checkpoint(system: System, utility: Utility, options: Options) -> Run:
    """Whatever kind of network `options.checkpoint` holds."""
    return _run(system, utility, options, None)


def learned_start(system: System, utility: Utility) -> Tensor | None:
    """The shipped duality network's beams, or None for a system that it cannot run.

    They are found in double precision, since rounding in single depends on the size of the batch.
    """
    if misfit(system) is not None:
        return None
    network = _load(_shipped("learned", system), system.device, torch.float64).network
    return network(system, utility, Settings()).beams


def _infer(network: Model, system: System, utility: Utility, options: Options) -> Run:
    """Run a network. The history is the best utility so far."""
    trace = network(system, utility, Settings(options.backend, threads=options.threads), options.iterations)
    history = values(system, utility, trace.rates.detach())
    history = torch.where(history.isnan(), -torch.inf, history).cummax(0).values
    run = Run.fixed(trace.beams, list(history), trace.clock)
    return replace(run, status=torch.where(trace.stalled, Status.STALLED._code, run.status))


def _run(system: System, utility: Utility, options: Options, method: str | None) -> Run:
    source = _shipped(method or "learned", system) if options.checkpoint is None else options.checkpoint
    network, coverage = _load(source, system.device)
    holds = "learned" if isinstance(network, DualityNetwork) else network.design["kind"]
    if method not in (None, holds):
        raise InputError(f"{source} holds a network for the method {holds}, not {method}: use that method.")
    check_fits(network, system)
    if gaps := coverage.gaps(system, utility):
        warnings.warn(
            f"{Path(source).name} was trained for {'; and for '.join(gaps)}. Its answer keeps the budgets "
            "but may be far from the best: use auto, or fine-tune it with `torchpct fit`.",
            ModelWarning,
            stacklevel=4,
        )
    return _infer(network, system, utility, options)


def _shipped(method: str, system: System) -> Path:
    return checkpoints.shipped_path(method if system.gains is None else f"{method}-power")


def _load(
    checkpoint: str | Path, device: torch.device, dtype: torch.dtype = torch.float32
) -> checkpoints.Trained:
    with clock.paused():
        path = checkpoints.locate(checkpoint).resolve()
        return _frozen(path, path.stat().st_mtime_ns, device, dtype)


@lru_cache(maxsize=16)
def _frozen(path: Path, modified: int, device: torch.device, dtype: torch.dtype) -> checkpoints.Trained:
    # Weights made under inference mode could never again take part in a backward pass.
    with torch.inference_mode(False), derivatives.untransformed():
        trained = checkpoints.load(path)
        trained.network.requires_grad_(False).eval().to(device, dtype)
    return trained
