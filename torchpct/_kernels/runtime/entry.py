"""Kernels that Python calls: their machine code is loaded from the cache, or else compiled and stored."""

import gc
import hashlib
import inspect
import logging
import pickle
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache as once
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import compiler, registry, serialize
from numba.core.compiler_lock import global_compiler_lock

from torchpct._kernels.runtime import cache, jit, structs
from torchpct._support import clock

_KERNELS = Path(__file__).resolve().parents[1]
_IMPORT = re.compile(r"^from torchpct\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


class Entry:
    """A decorator for a kernel that Python calls. The kernel releases the GIL, and is cached on disk."""

    def __init__(self, function: Callable[..., None]) -> None:
        self._function = function
        self._compiled: dict[type, Any] = {}

    def prepare(self, kind: type, arguments: Callable[[], tuple[Any, ...]]) -> Callable[..., None]:
        """Return the compiled function, which is loaded or compiled at the first call with this `kind`.

        The function does not look at the types of its arguments, which saves most of the time of a call.
        So every array must have the dtype, the number of axes and the layout of its counterpart here.

        Args:
            kind: a key that stands for one set of argument types, such as the class of a surrogate.
            arguments: returns arguments of those types. It is called only the first time.
        """
        if kind not in self._compiled:
            with clock.paused(), global_compiler_lock, jit.numba_settings(), _without_garbage_collection():
                if kind not in self._compiled:  # another thread may have held the lock
                    self._compiled[kind] = self._load_or_compile(arguments())
        return self._compiled[kind].entry_point

    def digest(self, arguments: tuple[Any, ...]) -> str:
        """A hash of what the machine code depends on: sources, argument types, processor and compiler."""
        processor = registry.cpu_target.target_context.codegen().magic_tuple()
        tools = sys.version, numba.__version__, llvmlite.__version__, numba.config.OPT, jit.CHECK_BOUNDS
        identity = self._function.__qualname__, tuple(map(structs.type_of, arguments)), processor, tools
        sources = b"".join(path.read_bytes() for path in self.sources(arguments))
        return hashlib.sha256(repr(identity).encode() + sources).hexdigest()[:32]

    def sources(self, arguments: tuple[Any, ...]) -> list[Path]:
        """The files whose edits make the machine code stale.

        They are the function's file, those of its arguments' classes, and every module of torchpct that one
        of those in `_kernels` imports by `from ... import`, in turn. This file holds no kernel, and is
        left out.
        """
        owners: list[Any] = [self._function, *_tuple_classes(arguments)]
        found, waiting = set(), [Path(inspect.getfile(owner)) for owner in owners]
        while waiting:
            path = waiting.pop().resolve()
            if path in found or not path.is_file() or path.samefile(__file__):
                continue
            found.add(path)
            if path.is_relative_to(_KERNELS):
                for module, names in _IMPORT.findall(path.read_text(encoding="utf-8")):
                    place = _KERNELS.parent.joinpath(*module.split("."))
                    submodules = (place / f"{name}.py" for name in re.findall(r"\w+", names))
                    waiting += [place.with_suffix(".py"), *submodules]
        return sorted(found)

    def _load_or_compile(self, arguments: tuple[Any, ...]) -> Any:
        """Numba's `CompileResult` for the types of these arguments."""
        digest = self.digest(arguments)
        if (stored := cache.read(digest)) is None:
            _announce_compiling()
            with cache.locked(digest):
                if (stored := cache.read(digest)) is None:
                    signature = tuple(map(structs.type_of, arguments))
                    dispatcher = jit.dispatcher(self._function, nogil=True, no_cpython_wrapper=False)
                    dispatcher.compile(signature)
                    cache.write(digest, serialize.dumps(dispatcher.overloads[signature]._reduce()))
                    return dispatcher.overloads[signature]
        context = registry.cpu_target.target_context
        context.refresh()
        return compiler.CompileResult._rebuild(context, *pickle.loads(stored))  # noqa: S301 (our own cache)


@once
def _announce_compiling() -> None:
    logging.getLogger("torchpct").warning(
        "Compiling the solvers for this machine. Each is compiled when it is first needed, which is slow, "
        "and is kept for later runs. `torchpct compile` builds them all ahead of time."
    )


def _tuple_classes(values: tuple[Any, ...]) -> Iterator[type]:
    """The classes of the named tuples among the values, at any depth."""
    for value in values:
        if hasattr(value, "_fields"):
            yield type(value)
            yield from _tuple_classes(value)


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """The compiler makes millions of objects that last, and collecting takes a seventh of its time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
