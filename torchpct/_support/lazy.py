"""Package attributes that load on first use, so that the command line starts without PyTorch."""

from collections.abc import Callable
from importlib import import_module
from typing import Any


def attributes(package: str, homes: dict[str, tuple[str, ...]]) -> Callable[[str], Any]:
    """Make a package's `__getattr__`, which imports a submodule when it or one of its names is first used.

    `homes` maps the name of each submodule to the names that the package offers from it.
    """

    def find(name: str) -> Any:
        for module, names in homes.items():
            if name == module or name in names:
                home = import_module(f"{package}.{module}")
                return home if name == module else getattr(home, name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find
