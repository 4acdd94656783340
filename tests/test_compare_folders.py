"""The output folder of `compare` and `reproduce` holds the old set of files or the new one, never a mix."""

import itertools
import os
import shutil
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from test_compare import SMALL

from torchpct.cli.main import main
from torchpct.experiments.folders import replace_files
from torchpct.io import save_network

COMPARE = ["compare", "set.npz", "--count", "2", "--methods"]
REPRODUCE = ["reproduce", "mqft-convergence", "--draws"]
OLD = {"table.csv": b"old table", "plot.png": b"old plot", "runs/a/events.1": b"old run"}
NEW = {"table.csv": b"new table", "plot.png": b"new plot", "runs/b/events.2": b"new run"}
USERS = {"notes.txt": b"notes", "runs/mine/events.0": b"my run"}

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs fork and limits on file size")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_network("set.npz", SMALL.draw(2))


def fill(files):
    shutil.rmtree("out", ignore_errors=True)
    for name, content in files.items():
        Path("out", name).parent.mkdir(parents=True, exist_ok=True)
        Path("out", name).write_bytes(content)


def contents(hidden=True):
    files = {path.relative_to("out").as_posix(): path for path in Path("out").rglob("*") if path.is_file()}
    return {name: path.read_bytes() for name, path in files.items() if hidden or not name.startswith(".")}


@contextmanager
def file_size_limit(size):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def replace_and_die(operations):
    """Replace OLD by NEW in a child that dies after so many file operations. Return whether it finished."""
    if not (child := os.fork()):
        count = itertools.count()

        def die(event, _):
            if (event == "open" or event.startswith("os.")) and next(count) == operations:
                os._exit(1)

        sys.addaudithook(die)
        try:
            replace_files(Path("out"), "set", NEW, OLD)
        finally:
            os._exit(0)
    return os.waitpid(child, 0)[1] == 0


@posix
@pytest.mark.full
def test_a_kill_at_any_moment_leaves_one_whole_set():
    outcomes = []
    for operations in itertools.count():
        fill(OLD | USERS)
        finished = replace_and_die(operations)
        outcomes.append([OLD | USERS, NEW | USERS].index(contents(hidden=False)))
        replace_files(Path("out"), "set", NEW, OLD)
        assert contents() == NEW | USERS
        assert not any(path.is_symlink() for path in Path("out").rglob("*"))
        if finished:
            break
    assert outcomes == sorted(outcomes)
    assert min(outcomes.count(0), outcomes.count(1)) > 5


def test_a_file_system_without_links_gets_the_new_set(monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(Path, "symlink_to", refuse)
    fill(OLD | USERS)
    replace_files(Path("out"), "set", NEW, OLD)
    assert contents() == NEW | USERS
    assert not Path("out/runs/a").exists()


@posix
@pytest.mark.parametrize(
    ("first", "second", "limit"),
    [
        ([*COMPARE, "zf"], [*COMPARE, "rzf"], 100),  # no chunk fits
        ([*COMPARE, "zf"], [*COMPARE, "rzf"], 20_000),  # the table fits, but no plot
        ([*COMPARE, "zf"], [*COMPARE, "rzf"], 120_000),  # all but TensorBoard's images fit
        ([*REPRODUCE, "2"], [*REPRODUCE, "1"], 20_000),
    ],
)
def test_a_full_disk_leaves_the_old_set(capsys, first, second, limit):
    fill(USERS)
    assert main([*first, "--out", "out"]) == 0
    before = contents()
    capsys.readouterr()
    with file_size_limit(limit):
        assert main([*second, "--out", "out"]) == 2
    errors = [line for line in capsys.readouterr().err.splitlines() if "draws come from" not in line]
    assert len(errors) == 1
    assert errors[0].startswith("error: Cannot write out")
    assert {name: data for name, data in contents().items() if "compare.partial" not in name} == before


def test_a_sweep_replaces_a_comparison_but_not_a_users_table():
    fill({"sweep.csv": b"my,own\n", "sweep.png": b"mine"})
    assert main([*COMPARE, "zf", "--out", "out"]) == 0
    assert contents()["sweep.png"] == b"mine"
    assert main([*COMPARE, "rzf", "--sweep", "snr_gap_db=0", "--out", "out"]) == 0
    assert sorted(os.listdir("out")) == ["samples.npz", "sweep.csv", "sweep.png", "table.tex", "tensorboard"]
    assert sorted(os.listdir("out/tensorboard")) == ["plots", "rzf"]


@pytest.mark.parametrize("command", [[*COMPARE, "zf"], [*REPRODUCE, "1"]], ids=["compare", "reproduce"])
def test_out_is_a_local_folder(tmp_path, monkeypatch, capsys, command):
    for out, cause in (("fig.pdf", "looks like a file"), ("memory://bucket/run", "is a URL")):
        assert main([*command, "--out", out]) == 2
        assert cause in capsys.readouterr().err
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    assert main([*command, "--out", "~/runs"]) == 0
    assert list(Path("home/runs").glob("*.csv"))
    assert sorted(os.listdir()) == ["home", "set.npz"]
