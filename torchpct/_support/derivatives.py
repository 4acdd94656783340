"""How work outside PyTorch meets autograd, `torch.func` and `torch.compile`.

The rule is that every derivative is either right or raises a `DerivativeError`. Work that leaves PyTorch
goes through `first_order` if it has a backward pass, and through `constant` and `undefined` if it has none.
Their arguments and results are tensors, alone or in dataclasses, tuples, lists and dicts. Every tensor that
the work reads must be among the arguments, not in a closure.

PyTorch answers a few questions only through private functions. Those are used here alone, and each has a
fallback, so that solving and an ordinary backward pass need none of them.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import wraps
from pkgutil import resolve_name
from typing import Any, NoReturn, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.func import debug_unwrap

from torchpct.errors import InputError

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")

_VMAP = (
    "torchpct cannot run under vmap: stack the problems along the sample axis, which is solved as a batch."
)


def _private(name: str, fallback: Callable[..., bool]) -> Callable[..., bool]:
    """The function `torch._C.name`, or the `fallback` if this release of PyTorch lacks it."""
    found: Any = torch._C
    for part in name.split("."):
        found = getattr(found, part, None)
    return found or fallback


# Inside the transforms of `torch.func` that differentiate, even a new tensor is wrapped.
_in_transform = _private(
    "_are_functorch_transforms_active", lambda: len([*_levels(torch.empty(0, device="cpu"))]) > 1
)
_retains_graph = _private("_autograd._get_current_graph_task_keep_graph", lambda: True)
_is_batched_gradient = _private("_functorch.is_legacy_batchedtensor", lambda tensor: False)
_EMPTY = torch.empty(0, device="cpu")
_RECORDING = ContextVar("recording", default=False)


class DerivativeError(InputError, RuntimeError):
    """A derivative or a transform that cannot be had. It is a `RuntimeError` too, as PyTorch's own are."""


def uncompiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make `torch.compile` call a function as it is, in place of tracing it, and compile the code around it.

    This is `torch.compiler.disable`, applied only once the program has imported the compiler. Applying it
    on import would import the compiler, which takes about as long as importing PyTorch.
    """
    disabled = None

    @wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        nonlocal disabled
        if disabled is None and "torch._dynamo" in sys.modules:
            disabled = torch.compiler.disable(function, reason="torchpct's steps depend on the data")
        return (disabled or function)(*arguments, **keywords)

    return call


def tracked(*values: Any) -> bool:
    """Whether a derivative may be taken through these values, by autograd, forward mode or `torch.func`.

    In forward mode, inside a transform and under `record` it is True whatever the values, and even with none.
    """
    # Outside forward mode, `unpack_dual` returns the very tensor that it was given.
    if _in_transform() or _RECORDING.get() or forward_ad.unpack_dual(_EMPTY).primal is not _EMPTY:
        return True
    return torch.is_grad_enabled() and any(part.requires_grad for part in tensors_in(values))


def check_eager(tensor: Tensor) -> None:
    """Refuse `vmap` and `jit.trace`, which cannot follow branches that depend on the data."""
    if torch.jit.is_tracing():
        raise DerivativeError("torchpct cannot be traced, as its steps depend on the data: call it eagerly.")
    if debug_unwrap(tensor).ndim > tensor.ndim or _is_batched_gradient(tensor):
        raise DerivativeError(_VMAP)


def first_order(subject: str, function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`, for a function whose only right derivative is one ordinary backward pass.

    It sees plain tensors, even under `torch.func`, so it may use NumPy and any `autograd.Function`. Forward
    mode and second derivatives raise, naming the `subject`. Its graph, with all that its Functions keep on
    their contexts, is dropped after a backward pass that does not retain it.
    """
    return _call_on_leaves(subject, function, arguments, differentiable=True)


def constant(subject: str, function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)` on plain, detached tensors. Mark what depends on them with `undefined`."""
    return _call_on_leaves(subject, function, arguments, differentiable=False)


def undefined(value: Tensor, sources: Any, message: str) -> Tensor:
    """`value`, such that any derivative of it in one of the `sources` raises this message."""
    return value + _Undefined.apply(message, *tensors_in(sources)) if tracked(sources) else value


def record(function: Callable[..., Any], inputs: Sequence[Tensor]) -> torch.fx.GraphModule:
    """The PyTorch operations of one real call, as a graph. A value that Python reads becomes a constant.

    Meanwhile `tracked` holds, so that no compiled shortcut is taken, and work outside PyTorch is refused.
    """
    from torch.fx.experimental.proxy_tensor import make_fx

    token = _RECORDING.set(True)
    try:
        graph = make_fx(lambda *values: function(*values), _error_on_data_dependent_ops=False)(*inputs)
    finally:
        _RECORDING.reset(token)
    graph.graph.eliminate_dead_code()
    graph.recompile()
    return graph


def assert_in_record(condition: Tensor, message: str) -> None:
    """Under `record`, make the graph raise this message wherever the condition is false."""
    torch.ops.aten._assert_async.msg(condition, message)


def untransformed() -> AbstractContextManager[Any]:
    """A block outside every `torch.func` transform, to build a module or anything else that is cached."""
    if not _in_transform():
        return nullcontext()
    return resolve_name("torch._functorch.pyfunctorch:temporarily_clear_interpreter_stack")()


def map_tensors(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    """`value` with the function applied to each tensor in it."""
    if isinstance(value, Tensor):
        return function(value)
    if not tensors_in(value):
        return value
    if isinstance(value, dict):
        return {key: map_tensors(function, entry) for key, entry in value.items()}
    if isinstance(value, tuple | list):
        return getattr(value, "_make", type(value))(map_tensors(function, part) for part in value)
    parts = {each.name: map_tensors(function, getattr(value, each.name)) for each in fields(value)}
    return replace(value, **parts)


def _call_on_leaves(
    subject: str, function: Callable[..., Result], arguments: Any, differentiable: bool
) -> Result:
    """Call the function inside `_FirstOrder`, on detached copies of the tensors among its arguments.

    Where no derivative may be taken, the function is simply called. Unless `differentiable`, no gradient
    reaches the arguments.
    """
    if not tracked(arguments):
        return function(*arguments)
    if _RECORDING.get():
        raise DerivativeError(f"{subject} runs outside PyTorch, so it cannot be exported: leave it out.")
    inputs = tensors_in(arguments)
    wanted = [differentiable and any(level.requires_grad for level in _levels(part)) for part in inputs]
    graph = _Graph(subject, wanted)
    results: list[Result] = []

    def run(leaves: list[Tensor]) -> list[Tensor]:
        results.append(function(*_refill(arguments, leaves)))
        return tensors_in(results)

    outputs = _FirstOrder.apply(graph, run, *(inputs if differentiable else map(Tensor.detach, inputs)))
    return _refill(results.pop(), outputs)


@dataclass(eq=False)
class _Graph:
    """The inner autograd graph of one call, from detached `leaves` to `outputs`.

    `subject` names the work in errors, and `wanted` says which leaves require a gradient.
    """

    subject: str
    wanted: list[bool]
    leaves: list[Tensor] = field(default_factory=list)
    outputs: list[Tensor] = field(default_factory=list)

    def refusal(self, kind: str) -> DerivativeError:
        return DerivativeError(
            f"{self.subject} has no {kind}: use backward or torch.func.grad, once, "
            "or finite differences of that gradient."
        )


class _FirstOrder(torch.autograd.Function):
    """One node of the caller's graph that stands for a whole `_Graph`, and allows only a backward pass."""

    @staticmethod
    def forward(graph: _Graph, run: Callable[[list[Tensor]], list[Tensor]], *inputs: Tensor) -> Any:
        leaves = zip(inputs, graph.wanted, strict=True)
        graph.leaves = [part.detach().requires_grad_(wanted) for part, wanted in leaves]
        with torch.set_grad_enabled(any(graph.wanted)):
            graph.outputs = run(graph.leaves)
        return tuple(output.detach() for output in graph.outputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], outputs: tuple[Tensor, ...]) -> None:
        graph = ctx.graph = inputs[0]
        ctx.save_for_backward(*(part for part, on in zip(inputs[2:], graph.wanted, strict=True) if on))
        ctx.set_materialize_grads(False)
        pairs = zip(outputs, graph.outputs, strict=True)
        ctx.mark_non_differentiable(*(output for output, inner in pairs if not inner.requires_grad))

    @staticmethod
    @uncompiled
    def backward(ctx: Any, *upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        graph, needed = ctx.graph, ctx.needs_input_grad[2:]
        # The inputs go along so that a second derivative reaches `_Pullback`, whatever `upstream` depends on.
        found = iter(_Pullback.apply(graph, needed, *upstream, *ctx.saved_tensors))
        if not _retains_graph():
            graph.leaves, graph.outputs = [], []
        return None, None, *(next(found) if need else None for need in needed)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> NoReturn:
        raise ctx.graph.refusal("forward-mode derivative")

    @staticmethod
    def vmap(*arguments: Any) -> NoReturn:
        raise DerivativeError(_VMAP)


class _Pullback(torch.autograd.Function):
    """The backward pass of `_FirstOrder`, as a Function so that it too sees plain tensors."""

    @staticmethod
    def forward(graph: _Graph, needed: tuple[bool, ...], *upstream: Tensor | None) -> Any:
        pairs = [pair for pair in zip(graph.outputs, upstream, strict=False) if pair[0].requires_grad]
        outputs = [output for output, _ in pairs]
        gradients = [torch.zeros_like(output) if given is None else given for output, given in pairs]
        for gradient in gradients:
            check_eager(gradient)
        leaves = [leaf for leaf, need in zip(graph.leaves, needed, strict=True) if need]
        return torch.autograd.grad(outputs, leaves, gradients, retain_graph=True, allow_unused=True)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], outputs: Any) -> None:
        ctx.graph = inputs[0]

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> NoReturn:
        raise ctx.graph.refusal("second or forward-mode derivative")

    jvp = backward

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], graph: _Graph, needed: Any, *upstream: Any) -> Any:
        """One pass for each row of a Jacobian, for `torch.func.jacrev`."""
        pairs, rows = list(zip(upstream, axes[2:], strict=True)), []
        for row in range(info.batch_size):
            own = (part if axis is None else part.select(axis, row) for part, axis in pairs)
            rows.append(_Pullback.apply(graph, needed, *own))
        found = tuple(None if parts[0] is None else torch.stack(parts) for parts in zip(*rows, strict=True))
        return found, tuple(None if part is None else 0 for part in found)


class _Undefined(torch.autograd.Function):
    """A zero with no derivative."""

    generate_vmap_rule = True

    @staticmethod
    def forward(message: str, *sources: Tensor) -> Tensor:
        return torch.zeros((), device="cpu")  # a scalar on the CPU can be added to a tensor on any device

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.message = inputs[0]

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> NoReturn:
        raise DerivativeError(ctx.message)

    jvp = backward


def _levels(tensor: Tensor) -> Iterator[Tensor]:
    """A tensor as each of the nested `torch.func` transforms sees it."""
    yield tensor
    while (inner := debug_unwrap(tensor, recurse=False)) is not tensor:
        yield (tensor := inner)


def tensors_in(value: Any) -> list[Tensor]:
    """All tensors in a nest of dataclasses, dicts, tuples and lists, in a fixed order."""
    if isinstance(value, Tensor):
        return [value]
    if is_dataclass(value) and not isinstance(value, type):
        value = [part for each in fields(value) if (part := getattr(value, each.name)) is not None]
    elif isinstance(value, dict):
        value = list(value.values())
    return (
        [tensor for part in value for tensor in tensors_in(part)] if isinstance(value, tuple | list) else []
    )


def _refill(value: Any, tensors: Sequence[Tensor]) -> Any:
    """`value` with other tensors in the places of its `tensors_in`."""
    supply = iter(tensors)
    return map_tensors(lambda _: next(supply), value)
