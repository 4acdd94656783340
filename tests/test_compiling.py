"""The kernels' cache, and how their arguments reach them."""

import gc
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import torchpct
from torchpct._kernels.runtime import entry
from torchpct._kernels.runtime.structs import fields
from torchpct.scenarios import Scenario

PACKAGE = Path(torchpct.__file__).resolve().parent


def test_the_cache_watches_every_file_of_kernels(monkeypatch):
    watched = set()
    prepare = entry.Entry.prepare

    def watching(self, kind, arguments):
        watched.update(self.sources(arguments()))
        return prepare(self, kind, arguments)

    monkeypatch.setattr(entry.Entry, "prepare", watching)
    for preset in ("paper", "power-control"):
        torchpct.solve(Scenario.preset(preset, users_per_cell=1).draw(1), "slqp(25%)")
    marks = ("\n@kernel", "\n@inline", "\n@paste", "\n@by_model", "numba.extending")
    kernels = {path for path in PACKAGE.rglob("*.py") if any(mark in path.read_text() for mark in marks)}
    constants = {PACKAGE / "utilities" / "graph.py", PACKAGE / "_kernels" / "duality" / "constants.py"}
    assert len(kernels) > 20
    assert kernels | constants <= watched


class Inner(NamedTuple):
    flag: bool
    values: np.ndarray


class Outer(NamedTuple):
    count: int
    inner: Inner
    factor: float


def scale(outer, out):
    count, inner, factor = fields(outer)
    for at in range(count if outer.inner.flag else 0):
        out[at] = factor * inner.values[at, 1]


@pytest.mark.parametrize("flag", [False, True])
def test_a_kernel_reads_nested_tuples(flag):
    values, out = np.arange(6.0).reshape(3, 2), np.zeros(3)
    arguments = Outer(2, Inner(flag, values), 0.5), out
    entry.Entry(scale).prepare(Outer, lambda: arguments)(*arguments)
    assert out.tolist() == [0.5 * flag, 1.5 * flag, 0]
    assert gc.isenabled()
