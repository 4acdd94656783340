"""pyproject.toml declares what the package imports, with bounds that `make test-lowest` can install."""

import ast
import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import yaml

import torchpct

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def names(requirements):
    return {re.match(r"[\w.-]+", requirement)[0].lower() for requirement in requirements}


NAMES = names(PROJECT["dependencies"])


def imported():
    for path in (ROOT / "torchpct").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module.partition(".")[0]


def test_every_import_is_declared():
    # Each release of Numba fixes its llvmlite, and the HDF5 filters are optional.
    modules = set(imported()) - {*sys.stdlib_module_names, "torchpct", "llvmlite", "hdf5plugin"}
    providers = packages_distributions()
    assert [name for name in modules if NAMES.isdisjoint(map(str.lower, providers.get(name, [])))] == []


def test_what_make_installs_is_pinned():
    pinned = names(re.findall(r".*==", (ROOT / "constraints.txt").read_text(encoding="utf-8")))
    extras = PROJECT["optional-dependencies"]
    assert (NAMES | names(extras["dev"] + extras["docs"])) - pinned == set()


def test_the_citation_is_of_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == torchpct.__version__


def test_every_dependency_has_a_lowest_version():
    printed = subprocess.check_output([sys.executable, ROOT / ".ci" / "lowest.py"], text=True)
    lowest = dict(line.lower().split("==") for line in printed.split())
    assert set(lowest) == NAMES
    # diffcp's gradients fail before 1.1.6, and SciPy's loadmat has no spmatrix before 1.15.
    for name, needed in {"diffcp": (1, 1, 6), "scipy": (1, 15)}.items():
        assert tuple(map(int, lowest[name].split("."))) >= needed
