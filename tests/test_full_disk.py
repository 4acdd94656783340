"""Each command that writes, under a limit on the size of files: one message, and nothing half written."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from channel_files import fading, run

from torchpct import InputError, Network
from torchpct._support.atomic import atomic_path
from torchpct.io import load_solution, save_network

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit on the size of a file")

# The limit is set after the imports, so that it does not meet Python's own cache of bytecode.
LIMITED = """
import resource, sys
from torchpct.cli.main import main
sys.dont_write_bytecode = True
resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[1]),) * 2)
sys.exit(main(sys.argv[2:]))
"""
SOLVE = "solve net.npz --count 1 --method matched-filter --chunk-size 20"
KILLED_WHILE_JOINING = """
import os, signal, sys, zipfile
from torchpct.cli.main import main
opened = zipfile.ZipFile.__init__
def opening(self, file, mode="r", *arguments, **options):
    opened(self, file, mode, *arguments, **options)
    if mode == "w" and ".partial" not in str(file):
        os.kill(os.getpid(), signal.SIGKILL)
zipfile.ZipFile.__init__ = opening
main(sys.argv[1:])
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_network("net.npz", Network(fading(200, 4, 2, 1, 8), [0, 0, 1, 1]))


def python(script, *words, **streams):
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
    return subprocess.run([sys.executable, "-c", script, *words], text=True, **streams)


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def assert_fails_cleanly(command, limit):
    """Run a command whose files may have `limit` bytes, and return the files that it added."""
    before = files()
    done = python(LIMITED, str(limit), *command.split())
    errors = [line for line in done.stderr.splitlines() if line.startswith("error: ")]
    assert (done.returncode, len(errors)) == (2, 1), done.stderr
    assert "File too large" in errors[0]
    assert "Traceback" not in done.stderr
    after = files()
    assert [path for path in before if after.get(path) != before[path]] == []
    added = sorted(after.keys() - before.keys())
    assert [path for path in added if ".tmp" in path.name] == []
    for archive in (path for path in added if path.suffix == ".npz"):
        assert dict(np.load(archive))
    return added


@pytest.mark.parametrize(
    "suffix", [".h5", *(pytest.param(s, marks=pytest.mark.full) for s in (".npz", ".mat"))]
)
def test_generate(suffix):
    Path(f"g{suffix}").write_text("old")
    assert assert_fails_cleanly(f"generate --samples 20 --out g{suffix}", 100_000) == []


@pytest.mark.parametrize(
    "suffix", [".npz", *(pytest.param(s, marks=pytest.mark.full) for s in (".h5", ".mat"))]
)
def test_solve_keeps_its_chunks_for_the_rerun(capsys, suffix):
    Path(f"r{suffix}").write_text("old")
    chunks = assert_fails_cleanly(f"{SOLVE} --out r{suffix}", 50_000)
    assert [str(chunk.parent) for chunk in chunks] == [f"r{suffix}.partial"] * 10
    assert "200 samples from an earlier run" in run(capsys, SOLVE, f"--out r{suffix}")[1]
    assert len(load_solution(f"r{suffix}").status) == 200


@pytest.mark.full
def test_solve_without_room_for_one_chunk():
    assert_fails_cleanly(f"{SOLVE} --out r.npz", 1000)
    assert os.listdir() == ["net.npz"]


@pytest.mark.full
@pytest.mark.parametrize(
    "command",
    [
        "compare net.npz --count 1 --methods rzf,matched-filter --out runs",
        "reproduce mqft-convergence --draws 1 --out runs",
    ],
)
def test_experiments(command):
    added = assert_fails_cleanly(command, 20_000)
    assert [path for path in added if path.suffix in (".png", ".csv", ".tex")] == []


@pytest.mark.full
@pytest.mark.parametrize(
    "command",
    [
        "fit --trainer.max_steps=3 --out=old.pt",
        "predict --ckpt_path=trained.pt --data.predict.file=net.npz --out=old.h5",
    ],
)
def test_training(capsys, command):
    fixtures = Path(__file__).parent / "fixtures"
    shutil.copy(fixtures / "config_v1.yaml", "config.yaml")
    assert run(capsys, "fit --config config.yaml --trainer.max_steps=3 --out=trained.pt")[0] == 0
    Path(command.rpartition("=")[2]).write_text("old")
    added = assert_fails_cleanly(f"{command} --config config.yaml", 10_000)
    assert [path for path in added if path.suffix in (".ckpt", ".pt", ".h5")] == []


@pytest.mark.full
def test_a_summary_that_cannot_be_written():
    with open("summary.txt", "w") as summary:
        done = python(LIMITED, "10", *SOLVE.split(), stdout=summary)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1), done.stderr


def test_the_rerun_removes_the_temporary_file_of_a_killed_solve(capsys):
    assert python(KILLED_WHILE_JOINING, *SOLVE.split(), "--out", "r.npz").returncode == -signal.SIGKILL
    assert len(list(Path().glob(".*.tmp.npz"))) == 1
    assert run(capsys, SOLVE, "--out r.npz")[0] == 0
    assert sorted(os.listdir()) == ["net.npz", "r.npz"]


def test_the_temporary_file_of_a_live_writer_stays():
    with atomic_path("a.txt") as slow:
        slow.write_text("slow")
        with atomic_path("a.txt") as quick:
            quick.write_text("quick")
    assert Path("a.txt").read_text() == "slow"
    with (
        pytest.raises(InputError, match=r"Cannot write missing/a\.txt: No such file"),
        atomic_path("missing/a.txt"),
    ):
        pass
