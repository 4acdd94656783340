"""A model's *design*: its architecture as a dict of plain values, from which it can be built again.

The package's own models have a `kind` and sizes. A user's has the kind "model", a `class_path` and
`init_args`. That path is only ever compared with the classes that the user names, and never imported.
"""

import copy
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import nn

from torchpct._support import checks, names
from torchpct.errors import InputError
from torchpct.learned.distributed import Distributed
from torchpct.learned.duality import Duality
from torchpct.learned.model import Layered
from torchpct.learned.reference import GNN, MLP, ReferenceModel, UnfoldedWMMSE
from torchpct.learned.stochastic import UnrolledStochastic
from torchpct.learned.unrolled import ScalarStart, Unrolled
from torchpct.solvers.models import Model
from torchpct.updates.surrogates import SURROGATES

Design = dict[str, Any]

_POWER_CONTROL = {"duality": False, "power": True, "duality-or-power": None}
_STARTS = ("matched-filter", "scalars", "duality")
_MOST_LAYERS, _MOST_WIDTH = 1000, 1024
_ARGUMENTS = "_torchpct_init_args"  # the attribute in which a model built here remembers them


def _duality(kind: str, layers: int = 16, width: int = 32, general: bool = True) -> Layered:
    return Duality(layers, width, power_control=_POWER_CONTROL[kind], general=general)


def _unrolled(
    algorithm: str,
    layers: int = 3,
    width: int = 32,
    start: Any = "scalars",
    start_layers: int = 16,
    step_width: int = 32,
    general: bool = True,
) -> Layered:
    """V-updates or stochastic steps after a `start`, which is a name or a model.

    `start_layers`, `width` and `general` are those of the start "duality". `step_width` is that of the
    V-updates' controller, for which 0 gives two scalars in each V-update instead.
    """
    if start == "duality":
        start = _duality(start, start_layers, width, general)
    elif isinstance(start, str):
        start = ScalarStart() if start == "scalars" else None
    if algorithm == UnrolledStochastic.algorithm:
        return UnrolledStochastic(layers, start, width=step_width)
    return Unrolled(algorithm, layers, start, width=step_width)


REFERENCE_MODELS = {model.KIND: model for model in (MLP, GNN, UnfoldedWMMSE)}
# What builds each `model.kind`. Its arguments are the keys of that kind's design, with their defaults.
_BUILDERS: dict[str, Callable[..., Layered]] = {
    **{kind: partial(_duality, kind) for kind in _POWER_CONTROL},
    **{f"unrolled-{algorithm}": partial(_unrolled, algorithm) for algorithm in SURROGATES},
    "unrolled-stochastic": partial(_unrolled, "stochastic", start="duality"),
    "distributed": Distributed,
    **REFERENCE_MODELS,
}
KINDS = tuple(kind for kind in _BUILDERS if kind != "duality-or-power")
_KEYS = {kind: set(inspect.signature(builder).parameters) for kind, builder in _BUILDERS.items()}


def build(kind: str, layers: int | None = None, **keys: Any) -> Layered:
    """One of the package's models, untrained. Keys that only other kinds have are checked, and not used."""
    if kind not in _BUILDERS:
        raise InputError(f"There is no kind of network {kind!r}: choose from {', '.join(KINDS)}.")
    keys = keys if layers is None else {"layers": layers, **keys}
    if unknown := set(keys).difference(*_KEYS.values()):
        raise TypeError(f"No design has the key {unknown.pop()!r}.")
    if not callable(start := keys.get("start", "scalars")) and start not in _STARTS:
        raise InputError(f"There is no start {start!r}: choose from {', '.join(_STARTS)}.")
    for name, size in keys.items():
        if name.endswith(("layers", "width")):
            most = _MOST_LAYERS if name.endswith("layers") else _MOST_WIDTH
            if checks.whole(name, size, 0 if name == "step_width" or kind == "distributed" else 1) > most:
                raise InputError(f"{name} must be at most {most}, not {size}.")
    return _BUILDERS[kind](**{name: value for name, value in keys.items() if name in _KEYS[kind]})


def construct(spec: Any, find: Callable[[str], Any] = names.import_object) -> Any:
    """The object of a dotted name or of {class_path, init_args}, whose arguments may be such mappings too."""
    spec = {"class_path": spec} if isinstance(spec, str) else spec
    if not _is_spec(spec) or set(spec) - {"class_path", "init_args"}:
        raise InputError(f"Write a model as {{class_path: mine.Mine, init_args: {{...}}}}, not {spec!r:.80}.")
    name, arguments = spec["class_path"], spec.get("init_args") or {}
    if not isinstance(arguments, dict):
        raise InputError(f"The init_args of {name} are {arguments!r:.60}: write them as {{width: 64}}.")
    maker = find(name)
    if not isinstance(maker, type):
        if arguments:
            raise InputError(f"{name} is not a class, so it takes no init_args: leave them out.")
        # Its weights may be replaced or trained, and the user's module should keep its own.
        return copy.deepcopy(maker) if isinstance(maker, nn.Module) else maker
    built = _map_specs(arguments, lambda inner: construct(inner, find))
    try:
        made = maker(**built)
    except InputError:
        raise
    except Exception as error:  # a user's class can raise anything
        raise InputError(
            f"Cannot build {name} from the init_args {arguments!r:.200}: {names.describe_error(error)}. "
            "Give them in a config's model.network, or through a checkpoint that holds them."
        ) from error
    if hasattr(made, "__dict__"):
        vars(made)[_ARGUMENTS] = copy.deepcopy(arguments)
    return made


def class_paths(spec: Any) -> list[str]:
    """Every dotted name in a config's model, from the outermost to the innermost."""
    if isinstance(spec, str):
        return [spec]
    found: list[str] = []
    _map_specs(spec, lambda each: found.extend([each["class_path"], *class_paths(each.get("init_args"))]))
    return found


def design_of(model: Model, init_args: dict[str, Any] | None = None) -> Design:
    """The design of any model. `init_args` are those of the user's model in it."""
    if type(model) is Duality:
        kind = next(kind for kind, flag in _POWER_CONTROL.items() if flag == model.power_control)
        return {"kind": kind, "layers": model.layers, "width": model.width, "general": bool(model.general)}
    if isinstance(model, ReferenceModel) and type(model) in REFERENCE_MODELS.values():
        return {"kind": model.KIND, "layers": model.layers, "width": model.width}
    if type(model) is Distributed:
        return {"kind": "distributed", "layers": model.layers, "width": model.width}
    if type(model) is not Unrolled and type(model) is not UnrolledStochastic:
        arguments = _guess_init_args(model) if init_args is None else init_args
        return {"kind": "model", "class_path": names.dotted_name(model), "init_args": arguments}
    design = {"kind": f"unrolled-{model.algorithm}", "layers": model.layers, "step_width": model.width}
    start = model.start
    if start is None or type(start) is ScalarStart:
        return design | {"start": "matched-filter" if start is None else "scalars"}
    inner = design_of(start, init_args)
    if inner["kind"] == "duality":
        sizes = {"start_layers": inner["layers"], "width": inner["width"], "general": inner["general"]}
        return design | {"start": "duality", **sizes}
    return design | {"start": inner}


def users_part(design: Design) -> Design | None:
    """The design of the user's model, if this is one or starts from one."""
    if design["kind"] == "model":
        return design
    return users_part(design["start"]) if isinstance(design.get("start"), dict) else None


def rebuild(design: Design, users_model: Any = None) -> Model:
    """An untrained model of this design, with `users_model` in the place of its `users_part`."""
    if design["kind"] == "model":
        return users_model
    if isinstance(design.get("start"), dict):
        design = design | {"start": rebuild(design["start"], users_model)}
    return build(**design)


def same_class(first: str, second: str) -> bool:
    """Whether two dotted names end alike. A script's classes are in __main__, and modules get renamed."""
    return first.rpartition(".")[2] == second.rpartition(".")[2]


def is_plain(value: Any) -> bool:
    """Whether it is made of numbers, text, booleans and None alone, in any lists, tuples and dicts."""
    if type(value) in (list, tuple):
        return all(map(is_plain, value))
    if type(value) is dict:
        return all(map(is_plain, value.items()))
    return value is None or type(value) in (bool, int, float, complex, str)


@contextmanager
def isolated_construction() -> Iterator[None]:
    """A block that builds models on the CPU from the seed 0, whatever the caller's generator and modes."""
    # Weights made under inference mode could never again take part in a backward pass.
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False), torch.device("cpu"):
        torch.default_generator.manual_seed(0)
        yield


def _is_spec(value: Any) -> bool:
    return isinstance(value, dict) and "class_path" in value


def _map_specs(value: Any, function: Callable[[dict[str, Any]], Any]) -> Any:
    """`value`, with the function applied to each outermost {class_path: ...} mapping in it."""
    if _is_spec(value):
        return function(value)
    if isinstance(value, dict):
        return {name: _map_specs(each, function) for name, each in value.items()}
    return [_map_specs(each, function) for each in value] if isinstance(value, list) else value


def _guess_init_args(model: Model) -> dict[str, Any] | None:
    """The arguments that a user's model was built with, or None if they cannot be told.

    A guess, from attributes named like the arguments or from the defaults, counts only if it builds a model
    with the same `_structure`.
    """
    attributes = getattr(model, "__dict__", {})
    maker: Any = type(model)
    if _ARGUMENTS in attributes:
        return attributes[_ARGUMENTS]
    if inspect.isroutine(model) or maker.__init__ is nn.Module.__init__:
        return {}
    if not (parameters := inspect.signature(maker).parameters):
        return {}
    named = {name: attributes[name] for name in parameters if is_plain(attributes.get(name, ...))}
    for guess in (named, {}):
        try:
            with isolated_construction():
                rebuilt = maker(**guess)
        except Exception:  # a wrong guess can raise anything
            continue
        if _structure(rebuilt) == _structure(model):
            return guess
    return None


def _structure(value: Any, depth: int = 0) -> Any:
    """A comparable summary of a model: its classes, attributes and shapes, but not its weights or mode.

    `depth` counts the enclosing objects other than modules and containers. Only three levels are opened.
    """
    if is_plain(value):
        return value
    if isinstance(value, torch.Tensor):
        return value.tolist()
    if isinstance(value, nn.Module):
        weights = value.state_dict()
        parts = {name: each for name, each in vars(value).items() if name not in vars(nn.Module())}
        parts |= dict(value.named_children())
        parts |= {name: each for name, each in value.named_buffers(recurse=False) if name not in weights}
        shapes = {name: getattr(each, "shape", None) for name, each in weights.items()}
        return type(value), shapes, _structure(parts, depth)
    if isinstance(value, dict | list | tuple):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return {name: _structure(each, depth) for name, each in items}
    if inspect.isroutine(value) or not getattr(value, "__dict__", None) or depth > 2:
        return names.dotted_name(value) if callable(value) else repr(value)
    return type(value), _structure(vars(value), depth + 1)
