"""The decorators that make a function a kernel, which is code that Numba compiles.

Kernels do not check their indices. The environment variable TORCHPCT_CHECK_BOUNDS=1, or Numba's own
NUMBA_BOUNDSCHECK=1, turns on the *checked mode*: they are then built by Numba's stock pipeline instead of
that of `pipeline.py`, and an access outside an array raises `IndexError`.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numba
from numba.core import compiler, config, types
from numba.extending import overload

from torchpct._kernels.runtime import pipeline

_Function = TypeVar("_Function", bound=Callable[..., Any])

CHECK_BOUNDS = os.environ.get("TORCHPCT_CHECK_BOUNDS", "") not in ("", "0") or bool(config.BOUNDSCHECK)

# Kernels allocate nothing, so reference counting is off. Division by zero gives NaN, which they test for.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "no_cpython_wrapper": True,
    "pipeline_class": compiler.Compiler if CHECK_BOUNDS else pipeline.Compiler,
}


@contextmanager
def numba_settings() -> Iterator[None]:
    """Override, for the block, those of Numba's global settings that would outrank a kernel's options.

    NUMBA_DISABLE_JIT=1 is meant for the user's own functions. Kernels cannot run uncompiled.
    """
    before = config.DISABLE_JIT, config.BOUNDSCHECK
    config.DISABLE_JIT, config.BOUNDSCHECK = False, CHECK_BOUNDS
    try:
        yield
    finally:
        config.DISABLE_JIT, config.BOUNDSCHECK = before


@numba_settings()
def dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    """Numba's dispatcher of a kernel, which compiles it when a caller needs it."""
    made: Any = numba.njit(**_OPTIONS | options)(function)
    # Numba would compile the function once more for each literal constant that it is called with.
    find = made.get_call_template
    made.get_call_template = lambda kinds, named: find(tuple(map(types.unliteral, kinds)), named)
    return made


def kernel(function: _Function) -> _Function:
    """Compile a function that only other kernels call. One that Python calls is an `Entry`."""
    return dispatcher(function, forceinline=False)


def inline(function: _Function) -> _Function:
    """Compile a small function, which LLVM then inlines into its callers."""
    return dispatcher(function, forceinline=True)


def paste(function: _Function) -> _Function:
    """Inline a large function into its caller before compiling, which saves compiling it twice.

    Without reference counting, only such a function may return a view of an array.
    """
    return dispatcher(function, inline="always")


def by_model(function: _Function) -> _Function:
    """Dispatch on the first argument, a named tuple: in a kernel, `f(model, x)` runs `model.f(x)`."""
    compiled = cache(kernel)

    @overload(function, strict=False, jit_options=_OPTIONS | {"forceinline": True})
    def find(model: Any, *arguments: Any) -> Any:
        method = compiled(getattr(model.instance_class, function.__name__))
        return lambda model, *arguments: method(model, *arguments)

    return function
