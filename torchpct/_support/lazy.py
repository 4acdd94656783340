"""Package attributes that load on first use, so that the command line starts without PyTorch."""

from collections.abc import Callable
from importlib import import_module
from typing import Any


def attributes(package: str, homes: dict[str, tuple[str, ...]]) -> Callable[[str], Any]:
    """A module `__getattr__` for the submodules that `homes` lists, and the names that each holds."""

    def find(name: str) -> Any:
        for module, names in homes.items():
            if name == module or name in names:
                home = import_module(f"{package}.{module}")
                return home if name == module else getattr(home, name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find
