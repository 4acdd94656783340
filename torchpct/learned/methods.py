"""Trained models as methods of `solve`: the shipped ones, a checkpoint, or a user's own model."""

from dataclasses import replace
from functools import cache, lru_cache, partial
from pathlib import Path

import torch
from torch import Tensor, nn

from torchpct._support import clock, derivatives
from torchpct._support.warn import warn_caller
from torchpct.errors import ModelWarning
from torchpct.learned import checkpoints, reference
from torchpct.learned.distributed import Distributed
from torchpct.learned.duality import Duality
from torchpct.learned.duality.features import HANDLES
from torchpct.learned.duality.setup import has_graph
from torchpct.learned.model import Layered, Problem, is_layered, trace
from torchpct.learned.stochastic import UnrolledStochastic
from torchpct.network import Network
from torchpct.network.error_model import ErrorModel
from torchpct.network.features import EVERY_PROBLEM, Feature
from torchpct.network.robust import StochasticProblem
from torchpct.network.system import System
from torchpct.solvers.method import Method, Shortcut, method, network_method
from torchpct.solvers.models import Model, evaluating, name_of
from torchpct.solvers.run import Options, Run
from torchpct.utilities import Utility

_START_LAYERS, _START_TOLERANCE = 32, 5e-4


def _run_shipped(name: str, system: System, utility: Utility, options: Options) -> Run:
    """Run the shipped model of this name, with its weights for power control if it has any."""
    file = checkpoints.shipped_for(name, system.power_control)
    return _run(_shipped(file, system.device), f"{file}.pt", system, utility, options)


def _shipped_method(name: str, handles: frozenset[Feature]) -> Method:
    """The method that runs the shipped model of this name, and any stochastic steps after it."""

    def shortcut(system: System, utility: Utility, options: Options) -> Shortcut | None:
        model = _shipped(checkpoints.shipped_for(name, system.power_control), system.device)
        return _shortcut(model, system, utility, options)

    run = partial(_run_shipped, name)
    plain = method(*handles, Feature.CHECKPOINT, Feature.STOCHASTIC, trained=True)(run)
    return replace(plain, refine=_refine, shortcut=shortcut)


def _shortcut(model: Model, system: System, utility: Utility, options: Options) -> Shortcut | None:
    """`Method.shortcut` of a model. Only plain duality layers have one."""
    if type(model) is not Duality:
        return None
    problem = Problem(system, utility, options.settings, tolerance=options.tolerance)
    return model.shortcut(problem, options.iterations)


def _refine(problem: StochasticProblem, start: Tensor) -> Tensor:
    """The shipped stochastic steps, which follow every shipped model of duality layers or V-updates."""
    steps = _shipped("unrolled-stochastic", start.device)
    assert isinstance(steps, UnrolledStochastic)
    return steps.refine(problem, start)


# Duality layers, with no convex solve.
learned = _shipped_method("learned", HANDLES)
# Duality layers, and then a few steps of MQFT or of SGqP-WMSE.
unrolled_mqft = _shipped_method("unrolled-mqft", EVERY_PROBLEM)
unrolled_wmse = _shipped_method("unrolled-wmse", EVERY_PROBLEM - {Feature.SHARED_BUDGETS})
# Three MQFT steps from the matched filter, with no duality layers.
unrolled_plain = _shipped_method("unrolled-plain", EVERY_PROBLEM)
# The reference models have no stochastic steps after them.
_reference_method = method(*reference.HANDLES, Feature.CHECKPOINT, trained=True, robust=True)
gnn = _reference_method(partial(_run_shipped, "gnn"))
unfolded_wmmse = _reference_method(partial(_run_shipped, "unfolded-wmmse"))


@network_method(*Distributed.handles, Feature.CHECKPOINT, trained=True)
def distributed(system: System, utility: Utility, options: Options, network: Network) -> Run:
    """Duality layers in which each station only sees its own channels and `rounds` rounds of messages."""
    model = _shipped("distributed", system.device)
    return _run(model, "distributed.pt", system, utility, options, (network, utility))


def as_method(model: Model, network: Network, stated: Utility, label: str | None = None) -> Method:
    """A method that runs a model. A user's model is called with this `network` and the `stated` utility."""

    def run(system: System, utility: Utility, options: Options) -> Run:
        with evaluating(model):
            return _run(model, label or name_of(model), system, utility, options, (network, stated))

    handles = model.handles & EVERY_PROBLEM if is_layered(model) else EVERY_PROBLEM
    if isinstance(model, UnrolledStochastic):
        return Method(run, handles | {Feature.STOCHASTIC}, trained=True, refine=model.refine)
    handles |= {Feature.ROUNDS} if isinstance(model, Distributed) else set()
    robust = isinstance(model, Layered)
    return Method(run, handles, trained=True, robust=robust, shortcut=partial(_shortcut, model))


def learned_start(system: System, utility: Utility, differentiable: bool = False) -> Tensor | None:
    """The beams of the shipped duality network, as a start for `auto`. They may miss floors and constraints.

    None for multicast and `least_power`, which the layers cannot run, and where a derivative is wanted
    that they lack. `differentiable` acts as if a derivative were wanted: it gives double precision, or None
    for a utility without a graph.

    The derivative is lacking for a utility with no expression graph.
    """
    if system.channel.groups is not None or utility._subtracts_power:
        return None
    system = system.with_power(cones=None, cone_entries=None).with_rate(floors=None)
    if (error := system.channel.error) is not None and not error.uniform:
        # Each link's mean variance lets the layers run compiled, and serves for a start.
        system = replace(
            system, channel=replace(system.channel, error=ErrorModel(error.mean_variance[..., None, None]))
        )
    tracked, known_utility = differentiable or derivatives.tracked(system), has_graph(system, utility)
    if tracked and not known_utility:
        return None
    # In PyTorch, rounding in single precision depends on the size of the batch.
    dtype = torch.float64 if tracked or not known_utility else None
    model = _shipped("learned-power" if system.power_control else "learned", system.device, dtype)
    problem = Problem(system, utility, tolerance=_START_TOLERANCE, greedy_start=False)
    return trace(model, problem, _START_LAYERS).beams


def frozen(
    checkpoint: str | Path, device: torch.device, dtype: torch.dtype | None = None, given: tuple = ()
) -> Model:
    """A checkpoint's model, for inference and shared by all callers. `given` are the user's classes.

    A `dtype` of None keeps the saved precision.
    """
    with clock.paused():
        path = checkpoints.locate(checkpoint)
        status = path.stat()
        return _frozen(path, (path.resolve(), status.st_ino, status.st_mtime_ns), device, dtype, given)


def freeze(model: Model, device: torch.device, dtype: torch.dtype | None = None) -> Model:
    """Put a model on the device, in evaluation mode and with no gradients for its weights, in place."""
    if isinstance(model, nn.Module):
        with torch.inference_mode(False):
            for weight in model.parameters():
                weight.requires_grad = False  # `requires_grad_` is refused inside `torch.func` transforms
            model.eval().to(device, dtype)
    return model


@lru_cache(maxsize=16)
def _frozen(
    path: Path, version: tuple, device: torch.device, dtype: torch.dtype | None, given: tuple
) -> Model:
    """`frozen`, cached. `version` is only a key of the cache, which changes when the file does."""
    with derivatives.untransformed():
        return freeze(checkpoints.read(path).restore(given), device, dtype)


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
    """Run a model, and warn of a problem outside its training. The history is the best utility so far."""
    problem = Problem(system, utility, options.settings, stated, options.tolerance)
    result = trace(model, problem, options.iterations if options.rounds is None else options.rounds)
    if isinstance(model, Layered) and (trained_for := model.outside_training(system, utility)):
        warn_caller(
            f"{label} was trained for {'; and for '.join(trained_for)}. Its answer keeps the budgets "
            "but may be far from the best: use auto, or fine-tune it with `torchpct fit`.",
            ModelWarning,
        )
    if (history := result.history) is None:
        history = result.values(system, utility).detach()
        history = torch.where(history.isnan(), -torch.inf, history).cummax(0).values
    return Run(
        result.beams,
        history,
        result.clock,
        result.iterations,
        result.status,
        rates=result.exact_rates,
        exchanged=result.exchanged,
    )
