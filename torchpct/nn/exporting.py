"""A model as a `torch.export` program, which runs without torchpct.

`torch.export` cannot read any tensor's values, but a network's association and settings decide which
operations run. So one real call is recorded first, in which those become constants, and the record is what
is exported.
"""

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from torchpct._support import checks, derivatives
from torchpct.baselines import greedy
from torchpct.errors import InputError, ModelWarning
from torchpct.learned import checkpoints
from torchpct.learned.distributed import Distributed
from torchpct.learned.duality import Duality
from torchpct.learned.methods import freeze
from torchpct.learned.model import Problem, is_layered
from torchpct.learned.stochastic import UnrolledStochastic
from torchpct.learned.unrolled import Unrolled
from torchpct.network import Network, units
from torchpct.network.algebra import safe_sqrt
from torchpct.network.extras import Extras
from torchpct.network.settings import CHANNEL_ARRAYS, SETTINGS
from torchpct.network.system import System
from torchpct.nn.files import load
from torchpct.nn.update import VUpdate
from torchpct.solvers import models
from torchpct.utilities import Utility, parse_utility

# The functions that hand a tensor's values to Python, and those whose result has a size that depends on them.
_READS = {
    *("__bool__", "__int__", "__index__", "__float__", "__complex__", "__contains__", "__array__"),
    *("__dlpack__", "item", "tolist", "numpy", "equal", "allclose", "is_nonzero"),
}
_SELECTIONS = {"nonzero", "unique"}
_OTHER_BRANCH = (
    "This input is not finite, or takes another branch of the model than the network that the program was "
    "exported with."
)
_MANY_LAYERS = 32
_NOT_EXPORTABLE: dict[tuple[type, ...], str] = {
    (Unrolled, VUpdate): (
        "its V-updates call a convex solver outside PyTorch: export their start, or learned"
    ),
    (UnrolledStochastic,): "its steps differentiate random draws of the error: export its start, or learned",
    (Distributed,): "each station runs a program of its own between messages: export learned or gnn",
}


def export(
    model: models.Model | str | Path,
    network: Network,
    utility: Utility | str,
    *,
    iterations: int | None = None,
    inputs: Sequence[str] = (),
) -> torch.export.ExportedProgram:
    """A program from the channel to the model's beamformers, for `torch.export.save`.

    It takes a channel with the shape and type of the network's, or for power control the `gains`, or the
    `signal` and the `interference`. The utility, the weights and all else of the network are constants in it.
    If the model branches on the channel, the program holds the branch that this network takes, and raises an
    error for a channel that would take another. If the model returns a dict, the program returns its tensors.

    Args:
        model: a model without V-updates, a checkpoint, or the name of a shipped model.
        network, utility: as for `solve`.
        iterations: the layers to run, for a model of the package. The default is all of them. Duality layers
            never stop early, and power control has no second run from a greedy start.
        inputs: further arguments of the program, by their names: real or complex arrays of the network,
            such as "error_variance" and "noise_power", or of its `extras`.
    """
    utility = parse_utility(utility)
    system, plain_utility = models.checked_problem(network, utility, "export")
    network = network._without_truth()._mapped(lambda values: values.detach().clone())
    if isinstance(model, str):
        model = checkpoints.shipped_for(model, network.power_control)
    if isinstance(model, str | Path):
        model = load(model)
    model = _frozen_copy(model, system, iterations)
    for part in model.modules() if isinstance(model, nn.Module) else ():
        if isinstance(part, Duality):
            _fix_depth(part, iterations, system, plain_utility)
    names = (*CHANNEL_ARRAYS[network._kind], *([inputs] if isinstance(inputs, str) else inputs))
    examples = {name: _array(network, name) for name in names}

    def answer(*values: Tensor) -> Any:
        with _Dependence(values, models.name_of(model)):
            current = _with_arrays(network, dict(zip(examples, values, strict=True)))
            if not is_layered(model):
                output = model(current, utility)
                if isinstance(output, Mapping):
                    return {key: value for key, value in output.items() if isinstance(value, Tensor)}
                return output
            problem = Problem(*units.build_problem(current, utility))
            return units.to_beamformers(current, model.trace(problem, iterations).beams)

    with torch.no_grad():
        if not is_layered(model):
            models.output_of(model, network, utility, system, exact=True)  # which checks its answer
        graph = derivatives.record(answer, list(examples.values()))
    return torch.export.export(graph, tuple(examples.values()))


def _frozen_copy(model: models.Model, system: System, iterations: int | None) -> models.Model:
    """A copy of the model for inference on the network's device. What cannot be exported is refused."""
    name = models.name_of(models.check_model(model, "The first argument of export"))
    for part in model.modules() if isinstance(model, nn.Module) else ():
        for kinds, reason in _NOT_EXPORTABLE.items():
            if isinstance(part, kinds):
                raise InputError(f"{name} cannot be exported, since {reason}.")
    if iterations is not None:
        checks.whole("iterations", iterations, 0)
        if not is_layered(model):
            raise InputError(f"iterations is for the package's models: leave it out for {name}.")
    if is_layered(model):
        model.check(system)
    return freeze(copy.deepcopy(model), system.device)


def _fix_depth(model: Duality, iterations: int | None, system: System, utility: Utility) -> None:
    """Make duality layers run all their layers once, whatever the channel, and warn of what that changes."""
    trace = model.trace
    vars(model)["trace"] = lambda problem, depth=None: trace(
        problem._replace(tolerance=0, greedy_start=False), depth
    )
    if iterations is None and model.layers > _MANY_LAYERS:
        message = f"Exporting all {model.layers} duality layers takes minutes. For fewer, give iterations."
        warnings.warn(message, ModelWarning, stacklevel=3)
    if model.general is not None and system.power_control and greedy.rewards_selection(system, utility).any():
        message = f"The program has no greedy start, so for {utility} it may fall short of its model."
        warnings.warn(message, ModelWarning, stacklevel=3)


def _with_arrays(network: Network, arrays: dict[str, Tensor]) -> Network:
    """`network.replace`, also for extras. It has no checks, since each would become an assertion."""
    changed, own = copy.copy(network), {name for name in arrays if _is_argument(network, name)}
    vars(changed).update({name: arrays[name] for name in own})
    changed.extras = Extras({**network.extras, **{name: arrays[name] for name in arrays.keys() - own}})
    if changed.signal is not None and changed.interference is not None:
        changed.gains = changed.interference.diagonal_scatter(changed.signal, dim1=-2, dim2=-1)
    if changed.gains is not None:
        changed.channel = safe_sqrt(changed.gains)[..., None, None].to(network.channel.dtype)
    return changed


def _is_argument(network: Network, name: str) -> bool:
    """Whether the name is an argument of the network. If not, it may be one of its extras."""
    return name in CHANNEL_ARRAYS[network._kind] or name in SETTINGS


def _array(network: Network, name: str) -> Tensor:
    """The array that an input of the program stands for."""
    values = getattr(network, name) if _is_argument(network, name) else network.extras.get(name)
    if not isinstance(values, Tensor) or not (values.is_floating_point() or values.is_complex()):
        raise InputError(
            f"{name!r} cannot be an input of the program: name a real or complex array that this network "
            "holds, such as noise_power, error_variance or one of its extras."
        )
    return values


class _Dependence(TorchFunctionMode):
    """Follows which tensors depend on the program's inputs, so that none of them becomes a constant unseen.

    If Python reads such a tensor of booleans, the record gets an assertion that they are as in this call.
    To read any other is an error.
    """

    def __init__(self, inputs: Sequence[Tensor], subject: str) -> None:
        super().__init__()
        self._dependent, self._subject = WeakIdKeyDictionary(dict.fromkeys(map(_memory, inputs))), subject

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, arguments: Any = (), keywords: Any = None
    ) -> Any:
        name, operands = getattr(function, "__name__", ""), derivatives.tensors_in((arguments, keywords))
        # A template, as in zeros_like(template) and x.to(template), lends only its shape, type and device.
        if name.startswith("new_") or name.endswith("_like"):
            operands = operands[1:]
        elif name == "to" or name.endswith("_as"):
            operands = operands[:1]
        depends = any(_memory(operand) in self._dependent for operand in operands)
        if depends and name in _READS | _SELECTIONS:
            self._assert_unchanged(operands, name)
        result = function(*arguments, **keywords or {})
        if name in _SELECTIONS:
            return derivatives.map_tensors(_constant, result)
        if depends:
            changed = operands[:1] if name == "__setitem__" else derivatives.tensors_in(result)
            self._dependent.update(dict.fromkeys(map(_memory, changed)))
        return result

    def _assert_unchanged(self, operands: list[Tensor], reader: str) -> None:
        for operand in operands:
            if operand.dtype != torch.bool:
                raise InputError(
                    f"{self._subject} cannot be exported, since it calls {reader} on values that depend on "
                    "the channel: keep them in tensors, and choose with torch.where."
                )
            derivatives.assert_in_record((operand == _constant(operand)).all(), _OTHER_BRANCH)


def _memory(values: Tensor) -> object:
    """What a tensor shares with its views, so that writing into one of them marks them all."""
    return values.untyped_storage() if values.layout == torch.strided else values


def _constant(values: Tensor) -> Tensor:
    """A copy whose origin the record does not know."""
    return torch.tensor(values.tolist(), dtype=values.dtype, device=values.device).view(values.shape)
