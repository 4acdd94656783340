"""Imports run one way, also those in functions, for type checking or in the table of methods."""

import ast
import graphlib
from pathlib import Path

import pytest

from torchpct.methods.registry import METHODS

ROOT = Path(__file__).parents[1]
# Each layer imports only from itself and from earlier ones.
LAYERS = [
    *("errors", "_support", "solution", "utilities", "network", "_kernels", "updates", "solvers"),
    *(
        "baselines",
        "learned",
        "nn",
        "methods",
        "scenarios",
        "io",
        "scheduling",
        "training",
        "experiments",
        "cli",
        "__main__",
        "",
    ),
]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "torchpct").rglob("*.py")
}


def imports(module):
    found = set()
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in FILES else node.module for name in names}
    if module == "torchpct.methods.registry":
        found |= {place.partition(":")[0] for place in METHODS.values()}
    return found & set(FILES)


def layer(module):
    return LAYERS.index([*module.split("."), ""][1])


def test_no_module_imports_from_a_later_layer():
    upward = [
        (module, other) for module in FILES for other in imports(module) if layer(other) > layer(module)
    ]
    assert upward == []


def test_no_modules_import_each_other():
    try:
        graphlib.TopologicalSorter({module: imports(module) for module in FILES}).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))
