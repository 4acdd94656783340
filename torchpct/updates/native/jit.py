"""How the kernels are compiled and cached."""

import gc
import hashlib
import inspect
import logging
import os
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event, types
from numba.extending import overload

from torchpct._support import clock
from torchpct.updates.native import structs
from torchpct.updates.native.pipeline import Compiler

_Function = TypeVar("_Function", bound=Callable[..., Any])
_PACKAGE = Path(__file__).resolve().parents[2]
_IMPORT = re.compile(r"^from torchpct\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)

# Kernels allocate nothing, so reference counting is off. Division by zero gives NaN, which they test for.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "pipeline_class": Compiler,
}
_INNER = _OPTIONS | {"no_cpython_wrapper": True}
_preparing = threading.Lock()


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


class Entry:
    """A kernel that Python calls. It releases the GIL, and is cached on disk."""

    def __init__(self, function: Callable[..., None]) -> None:
        self._function = function
        self._ready: dict[type, Callable[..., None]] = {}
        self._owners: list[Any] = []  # of the machine code

    def prepare(self, kind: type, arguments: Callable[[], tuple[Any, ...]]) -> Callable[..., None]:
        """Its machine code for one `kind` of arguments, loaded or compiled off the clock.

        Calling that skips Numba's look at every array's type, so later arguments must be typed alike.
        """
        if kind not in self._ready:
            with (
                clock.paused(),
                _preparing,
                event.install_listener("numba:compile", _Announcer()),
                _uncollected(),
            ):
                self._ready[kind] = self._compile(arguments())
        return self._ready[kind]

    def _compile(self, arguments: tuple[Any, ...]) -> Callable[..., None]:
        # Numba only watches the entry's own file, so the folder is named after all of them.
        digest = hashlib.sha256(b"".join(path.read_bytes() for path in self.sources(arguments)))
        folder = _cache_root() / digest.hexdigest()[:16]
        before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            compiled = numba.njit(nogil=True, cache=_writable(folder), **_OPTIONS)(self._function)
        finally:
            numba.config.CACHE_DIR = before
        self._owners.append(compiled)
        return compiled.compile(tuple(map(structs.type_of, arguments)))

    def sources(self, arguments: tuple[Any, ...]) -> list[Path]:
        """Its file, those of its arguments' classes, and all that files with kernels import."""
        owners: list[Any] = [self._function, *_classes(arguments)]
        found, waiting = set(), [Path(inspect.getfile(owner)) for owner in owners]
        while waiting:
            if (path := waiting.pop().resolve()) not in found and path.is_file():
                found.add(path)
                text = path.read_text(encoding="utf-8")
                for module, names in (
                    _IMPORT.findall(text) if "native.jit import" in text or path.stem == "jit" else ()
                ):
                    place = _PACKAGE.joinpath(*module.split("."))
                    waiting += [
                        place.with_suffix(".py"),
                        *(place / f"{name}.py" for name in re.findall(r"\w+", names)),
                    ]
        return sorted(found)


def _classes(values: tuple[Any, ...]) -> Iterator[type]:
    for value in values:
        if isinstance(value, tuple):
            yield type(value)
            yield from _classes(value)


@contextmanager
def _uncollected() -> Iterator[None]:
    """The compiler makes millions of objects that last, and collecting takes a seventh of its time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class _Announcer(event.Listener):
    said = False

    def on_start(self, event: Any) -> None:
        if not self.said:
            self.said = True
            logging.getLogger("torchpct").warning(
                "Compiling the native solver, which takes under a minute. %s",
                "Later runs reuse it."
                if _writable(_cache_root())
                else "Set NUMBA_CACHE_DIR to a writable folder to keep it.",
            )

    def on_end(self, event: Any) -> None:
        pass


def _cache_root() -> Path:
    root = numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(root) / "torchpct"


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)
