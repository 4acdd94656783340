"""Kernels that Python calls: their machine code is loaded from the cache, or else compiled and stored."""

import gc
import hashlib
import inspect
import logging
import pickle
import re
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numba
from numba.core import compiler, registry, serialize
from numba.core.compiler_lock import global_compiler_lock

from torchpct._kernels.runtime import cache, jit, structs
from torchpct._support import clock

_KERNELS = Path(__file__).resolve().parents[1]
_IMPORT = re.compile(r"^from torchpct\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)
_preparing = threading.Lock()


class Entry:
    """A kernel that Python calls. It releases the GIL, and is cached on disk."""

    def __init__(self, function: Callable[..., None]) -> None:
        self._function = function
        self._compiled: dict[type, Any] = {}

    def prepare(self, kind: type, arguments: Callable[[], tuple[Any, ...]]) -> Callable[..., None]:
        """Its machine code for one `kind` of arguments, loaded or compiled off the clock.

        Calling that skips Numba's look at every array's type, so later arguments must be typed alike.
        """
        if kind not in self._compiled:
            with (
                clock.paused(),
                _preparing,
                global_compiler_lock,
                jit.numba_settings(),
                _without_garbage_collection(),
            ):
                self._compiled[kind] = self._load_or_compile(arguments())
        return self._compiled[kind].entry_point

    def _load_or_compile(self, arguments: tuple[Any, ...]) -> Any:
        signature, context = tuple(map(structs.type_of, arguments)), registry.cpu_target.target_context
        machine = context.codegen().magic_tuple(), jit.CHECK_BOUNDS, numba.__version__, sys.version
        identity = repr((self._function.__qualname__, signature, machine)).encode()
        sources = b"".join(path.read_bytes() for path in self.sources(arguments))
        digest = hashlib.sha256(identity + sources).hexdigest()[:32]
        if (stored := cache.read(digest)) is None:
            with cache.locked(digest):
                if (stored := cache.read(digest)) is None:
                    logging.getLogger("torchpct").warning("Compiling the native solver.")
                    dispatcher = jit.dispatcher(self._function, nogil=True, no_cpython_wrapper=False)
                    dispatcher.compile(signature)
                    cache.write(digest, serialize.dumps(dispatcher.overloads[signature]._reduce()))
                    return dispatcher.overloads[signature]
        context.refresh()
        return compiler.CompileResult._rebuild(context, *pickle.loads(stored))  # noqa: S301 (our own cache)

    def sources(self, arguments: tuple[Any, ...]) -> list[Path]:
        """Its file, those of its arguments' classes, and all that files in `_kernels` among them import."""
        owners: list[Any] = [self._function, *_classes(arguments)]
        found, waiting = set(), [Path(inspect.getfile(owner)) for owner in owners]
        while waiting:
            path = waiting.pop().resolve()
            if path in found or not path.is_file() or path.samefile(__file__):
                continue
            found.add(path)
            if path.is_relative_to(_KERNELS):
                for module, names in _IMPORT.findall(path.read_text(encoding="utf-8")):
                    place = _KERNELS.parent.joinpath(*module.split("."))
                    waiting += [
                        place.with_suffix(".py"),
                        *(place / f"{n}.py" for n in re.findall(r"\w+", names)),
                    ]
        return sorted(found)


def _classes(values: tuple[Any, ...]) -> Iterator[type]:
    for value in values:
        if isinstance(value, tuple):
            yield type(value)
            yield from _classes(value)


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
