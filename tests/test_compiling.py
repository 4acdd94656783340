"""Compiling kernels: the cache on disk, the checked mode and `torchpct compile`."""

import ast
import logging
import os
import subprocess
import sys
import time
from pathlib import Path

import numba
import pytest
import tiny_kernels
import torch
from small_networks import OPTIONS, beamforming, crowded_cells, power_control

import torchpct
from torchpct._kernels.runtime import cache, entry, jit
from torchpct.cli import compile as command
from torchpct.cli.main import main
from torchpct.scenarios import Scenario

PACKAGE = Path(torchpct.__file__).resolve().parent
DOUBLED = [0, 2, 4, 6, 8, 10, 12, 14]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache, for this process and its children."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "write_failures", [])
    return tmp_path / "torchpct"


@pytest.fixture
def compiled(folder, monkeypatch):
    """The names of the entries that this process compiles."""
    names, dispatcher = [], jit.dispatcher

    def recording(function, **options):
        names.append(function.__name__)
        return dispatcher(function, **options)

    monkeypatch.setattr(jit, "dispatcher", recording)
    return names


def script(*arguments, **variables):
    """What tiny_kernels.py prints in a process of its own, with these environment variables."""
    kept = {name: value for name, value in os.environ.items() if "BOUNDS" not in name}
    done = subprocess.run(
        [sys.executable, tiny_kernels.__file__, *arguments],
        env=kept | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return ast.literal_eval(done.stdout)


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-100], lambda data: data[:999] + b"?!" + data[1001:]]
)
def test_a_damaged_file_is_compiled_again_and_replaced(folder, compiled, damage):
    assert tiny_kernels.doubled() == tiny_kernels.doubled() == DOUBLED
    assert len(compiled) == 1
    (path,) = folder.glob("*.kernel")
    path.write_bytes(damage(path.read_bytes()))
    assert tiny_kernels.doubled() == tiny_kernels.doubled() == DOUBLED
    assert len(compiled) == 2


def test_a_full_folder_warns_once_and_leaves_nothing_half_written(folder, compiled, caplog):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        answers = tiny_kernels.doubled(), tiny_kernels.doubled()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert answers == (DOUBLED, DOUBLED)
    (warning,) = caplog.messages
    assert "File too large" in warning
    assert "NUMBA_CACHE_DIR" in warning
    assert {path.suffix for path in folder.iterdir()} <= {".lock"}


def test_a_folder_that_cannot_be_made_only_warns(folder, caplog):
    folder.write_text("a file is in the way")
    assert tiny_kernels.doubled() == DOUBLED
    assert str(folder) in caplog.text


def test_a_read_only_cache_is_read(folder, compiled, monkeypatch, caplog):
    tiny_kernels.doubled()

    def refuse(*arguments, **options):
        raise OSError(30, "Read-only file system")

    # Permissions would not stop root, so whatever writes is made to fail.
    for name in ("mkdir", "utime", "open", "replace"):
        monkeypatch.setattr(os, name, refuse)
    assert tiny_kernels.doubled() == DOUBLED
    assert len(compiled) == 1
    assert not caplog.messages


def test_files_that_are_long_unused_go_at_the_next_write(folder):
    for digest in ("used", "unused"):
        cache.write(digest, b"code")
    (folder / "notes.txt").touch()
    for path in folder.iterdir():
        os.utime(path, (time.time() - 91 * 24 * 3600,) * 2)
    assert cache.read("used") == b"code"
    cache.write("new", b"code")
    assert {path.name for path in folder.iterdir()} == {"used.kernel", "new.kernel", "notes.txt"}


@pytest.mark.full
def test_each_processor_and_mode_has_its_own_file(folder):
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    for count, variables in enumerate([{}, generic, {"TORCHPCT_CHECK_BOUNDS": "1"}], 1):
        assert script(**variables) == DOUBLED
        assert len(list(folder.glob("*.kernel"))) == count


def test_kernels_compile_although_the_users_own_jit_is_disabled(folder, monkeypatch):
    assert script(NUMBA_DISABLE_JIT="1") == DOUBLED
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    assert tiny_kernels.doubled() == DOUBLED
    assert numba.config.DISABLE_JIT == 1


@pytest.mark.parametrize(
    "variable", ["TORCHPCT_CHECK_BOUNDS", pytest.param("NUMBA_BOUNDSCHECK", marks=pytest.mark.full)]
)
def test_the_checked_mode_catches_every_kind_of_access(folder, variable):
    inside = ["index 1 19", "store 1 12", "load 1 12", "cload 1 4", "put 1 15", "get 1 19", "prefetch 2 0"]
    outside = ["index 0 20", "store 0 13", "load 0 13", "load 2 0", "load 1 -1", "cload 0 5", "get 0 20"]
    outside += ["put 0 16"]  # its imaginary part would lie in the next row
    assert script(*inside, *outside, **{variable: "1"}) == [False] * len(inside) + [True] * len(outside)


def test_compiling_is_announced_once(folder, monkeypatch, caplog):
    monkeypatch.setattr(logging.getLogger("torchpct"), "filters", [])
    entry._announce_compiling.cache_clear()
    tiny_kernels.doubled()
    list(tiny_kernels.caught([]))
    (message,) = caplog.messages
    assert "`torchpct compile`" in message
    entry._announce_compiling.cache_clear()
    tiny_kernels.doubled()
    assert len(caplog.messages) == 1


def test_only_the_kernels_import_numba():
    importers = set()
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                modules = [getattr(node, "module", None) or alias.name for alias in node.names]
                if any(module.split(".")[0] in ("numba", "llvmlite") for module in modules):
                    importers.add(path.relative_to(PACKAGE).parts[0])
    assert importers == {"_kernels"}
    code = "import sys, torchpct._kernels.runtime.threads; sys.exit('numba' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.fixture
def prepared(monkeypatch):
    """The source files of each entry that is called, by its digest."""
    found, prepare = {}, entry.Entry.prepare

    def recording(self, kind, arguments):
        given = arguments()
        if (digest := self.digest(given)) not in found:
            found[digest] = self.sources(given)
        return prepare(self, kind, arguments)

    monkeypatch.setattr(entry.Entry, "prepare", recording)
    for part in command.PARTS:
        command.build(part)
    return found


def test_the_digests_cover_every_file_of_kernels(prepared):
    marks = ("\n@kernel", "\n@inline", "\n@paste", "\n@by_model", "\n@Entry", "numba.extending")
    kernels = {
        path for path in PACKAGE.rglob("*.py") if any(mark in path.read_text("utf-8") for mark in marks)
    }
    assert len(kernels) > 20
    assert kernels | {PACKAGE / "utilities" / "graph.py"} <= set().union(*prepared.values())


@pytest.mark.filterwarnings("ignore::torchpct.errors.ModelWarning")
def test_no_problem_needs_a_kernel_that_the_command_does_not_build(prepared):
    built = set(prepared)
    small = {"cells": 1, "users_per_cell": 3, "tx_antennas": 2}
    networks = [beamforming(**options) for options in OPTIONS.values()]
    networks += [power_control(samples=2, min_rate=0.01), crowded_cells()]
    networks += [Scenario(**small, **more).draw(2) for more in ({"uplink": True}, {"cluster_size": 1})]
    for network in networks:
        name = "gains" if network.power_control else "channel"
        tracked = network.replace(**{name: getattr(network, name).clone().requires_grad_()})
        torchpct.solve(network, "slqp(50%)", iterations=3)
        torchpct.solve(tracked, "pf", "wmse", iterations=1).rates.sum().backward()
    with torch.inference_mode():
        torchpct.solve(power_control(), "min", "lft", iterations=1)
    assert set(prepared) == built


@pytest.mark.full
def test_the_command_leaves_nothing_to_compile(capsys):
    assert main(["compile"]) == 0
    printed = capsys.readouterr()
    assert str(cache.folder()) in printed.out
    assert all(part in printed.err for part in command.PARTS)
    code = (
        "import torchpct, torchpct.scenarios as s\n"
        "for name in 'paper', 'power-control': torchpct.solve(s.Scenario.preset(name).draw(1), 'slqp(10%)')"
    )
    later = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "Compiling" not in later.stderr


@pytest.mark.full
def test_the_command_fails_if_it_cannot_keep_its_work(folder, monkeypatch, capsys):
    folder.write_text("a file is in the way")
    monkeypatch.setattr(command, "PARTS", ("learned layers",))
    assert main(["compile"]) == 2
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err
