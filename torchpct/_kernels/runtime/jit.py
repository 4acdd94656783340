"""The decorators that make a function a kernel."""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numba
from numba.core import types
from numba.extending import overload

from torchpct._kernels.runtime.pipeline import Compiler

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Kernels allocate nothing, so reference counting is off. Division by zero gives NaN, which they test for.
OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "pipeline_class": Compiler,
}
_INNER = OPTIONS | {"no_cpython_wrapper": True}


def kernel(function: _Function) -> _Function:
    """Compile a function that only other kernels call."""
    return _for_any_constant(numba.njit(forceinline=False, **_INNER)(function))


def inline(function: _Function) -> _Function:
    """Compile a small function into its callers."""
    return _for_any_constant(numba.njit(forceinline=True, **_INNER)(function))


def _for_any_constant(dispatcher: Any) -> Any:
    """Numba would compile it once more for each literal that it is called with."""
    find = dispatcher.get_call_template
    dispatcher.get_call_template = lambda kinds, named: find(tuple(map(types.unliteral, kinds)), named)
    return dispatcher


def paste(function: _Function) -> _Function:
    """Paste a large function into its caller before compiling, which saves compiling it twice.

    Without reference counting, only such a function may return a view of an array.
    """
    return numba.njit(inline="always", **_INNER)(function)


def by_model(function: _Function) -> _Function:
    """Make a call in a kernel run the method of this name on its first argument, a named tuple."""
    compiled = cache(kernel)

    @overload(function, strict=False, jit_options=_INNER | {"forceinline": True})
    def find(model: Any, *arguments: Any) -> Any:
        method = compiled(getattr(model.instance_class, function.__name__))
        return lambda model, *arguments: method(model, *arguments)

    return function
