"""How the kernels are compiled and cached."""

import hashlib
import logging
import os
import threading
from collections import Counter
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from llvmlite import binding
from numba.core import codegen, compiler, compiler_machinery, event, ir, lowering, typed_passes, types
from numba.extending import overload

from torchpct._support import clock
from torchpct.utilities import graph

_Function = TypeVar("_Function", bound=Callable[..., Any])
_HERE = Path(__file__).parent
_MANY = 150  # arguments of a kernel that takes a whole model, and is too large to gain from inlining
_DRIVERS = ("__init__", "batch", "plan")  # plain Python, which only calls the kernels


class _Lower(lowering.Lower):
    """Keeps named tuples off the stack, where LLVM would take apart each copy of a thousand fields."""

    def pre_lower(self) -> None:
        super().pre_lower()
        assigned = Counter(
            each.target.name for block in self.blocks.values() for each in block.find_insts(ir.Assign)
        )
        once = (name for name, count in assigned.items() if count == 1)
        self._direct = {name: None for name in once if isinstance(self.typeof(name), types.BaseNamedTuple)}
        # The loops are short and already vectorised. Unrolling them doubles the compile time for nothing.
        function = self.builder.function
        function.attributes.add("optsize")
        if len(function.args) > _MANY and not self.flags.forceinline:
            function.attributes.add("noinline")

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if name in self._direct:
            self._direct[name] = value
        else:
            super().storevar(value, name, argidx)

    def loadvar(self, name: str) -> Any:
        if self._direct.get(name) is not None:
            return self._direct[name]
        self._direct.pop(name, None)  # its use is lowered before its assignment
        return super().loadvar(name)

    def delvar(self, name: str) -> None:
        """Without reference counts there is nothing to release."""


class _Part(codegen.JITCodeLibrary):
    """An inner kernel, kept as LLVM's source until an entry links it.

    Numba would optimise it and make machine code of it again at each depth of the calls above it.
    """

    @property
    def codegen(self) -> "_Part":
        return self

    def set_env(self, name: str, environment: Any) -> None:
        """It has no address to hold an environment, which only Python objects need."""

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Whole(codegen.JITCodeLibrary):
    """An entry, to which its kernels are private.

    Named tuples are passed field by field, a thousand at a time, and this lets LLVM drop the unused ones.
    """

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr:
                function.linkage = binding.Linkage.internal
        super()._optimize_final_module()


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "torchpct_lowering"
    lowering_class = _Lower

    def run_pass(self, state: Any) -> bool:
        kind = _Part if state.flags.no_cpython_wrapper else _Whole
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().run_pass(state)


class _Compiler(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_Lowering if step is typed_passes.NativeLowering else step, text)
            for step, text in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


# Kernels allocate nothing, so reference counting is off. Division by zero gives NaN, which they test for.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "pipeline_class": _Compiler}
_INNER = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_prepared: dict[tuple[Any, type], Callable[..., None]] = {}
_preparing = threading.Lock()


def kernel(function: _Function) -> _Function:
    """Compile a function that only other kernels call."""
    return numba.njit(**_INNER)(function)


def inline(function: _Function) -> _Function:
    """Compile a small function into its callers."""
    return numba.njit(forceinline=True, **_INNER)(function)


def paste(function: _Function) -> _Function:
    """Paste a large function into its caller before compiling, which saves compiling it twice.

    Without reference counting, only such a function may return a view of an array.
    """
    return numba.njit(inline="always", **_INNER)(function)


def by_model(function: _Function) -> _Function:
    """Make a call in a kernel run the method of this name on its first argument, a named tuple."""

    @overload(function, strict=False, jit_options=_INNER)
    def find(model: Any, *arguments: Any) -> Any:
        return getattr(model.instance_class, function.__name__)

    return function


def entry(function: Callable[..., None]) -> Any:
    """Compile a function that Python calls, which releases the GIL and is cached on disk."""
    folder = _cache_folder(Path(function.__code__.co_filename).parent)
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        return numba.njit(nogil=True, cache=_writable(folder), **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = before


def prepare(function: Any, kind: type, arguments: Callable[[], tuple[Any, ...]]) -> Callable[..., None]:
    """An entry's machine code for one `kind` of arguments, loaded or compiled off the clock.

    Calling it skips Numba's look at every array's type, so later arguments must be typed alike.
    """
    if (function, kind) not in _prepared:
        with clock.paused(), _preparing, event.install_listener("numba:compile", _Announcer()):
            _prepared[function, kind] = function.compile(tuple(map(numba.typeof, arguments())))
    return _prepared[function, kind]


class _Announcer(event.Listener):
    said = False

    def on_start(self, event: Any) -> None:
        if not self.said:
            self.said = True
            kept = _writable(_cache_folder())
            logging.getLogger("torchpct").warning(
                "Compiling the native solver, which takes under a minute. %s",
                "Later runs reuse it." if kept else "Set NUMBA_CACHE_DIR to a writable folder to keep it.",
            )

    def on_end(self, event: Any) -> None:
        pass


def compiled_sources(package: Path = _HERE) -> list[Path]:
    """The files whose code or constants are compiled into the entries of a `package`."""
    files = sorted({*_HERE.glob("*.py"), *package.glob("*.py")})
    return [*(path for path in files if path.stem not in _DRIVERS), Path(graph.__file__)]


@cache
def _cache_folder(package: Path = _HERE) -> Path:
    """A folder named after all the kernels' source, since Numba only watches the entry's own file."""
    sources = b"".join(path.read_bytes() for path in compiled_sources(package))
    root = numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(root) / "torchpct" / hashlib.sha256(sources).hexdigest()[:16]


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)


def entry_from(sources: tuple[Path, ...]) -> Callable[[Callable[..., None]], Any]:
    """An `entry` that is made of these files alone, and so outlasts changes to the solver."""

    def compile_later(function: Callable[..., None]) -> Any:
        digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]
        folder = _cache_folder().with_name(digest)
        before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            return numba.njit(nogil=True, cache=_writable(folder), **_OPTIONS)(function)
        finally:
            numba.config.CACHE_DIR = before

    return compile_later
