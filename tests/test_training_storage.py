"""Where the Lightning commands read and write: `~`, URLs, shipped recipes, and full or damaged places."""

import errno
import io
import os
import sys
from contextlib import contextmanager
from pathlib import Path

import fsspec
import pytest
import torch
from training_runs import LAST, MINE, ROOT, RUN, command, fit, on_two_processes, weights

from torchpct.cli.main import main
from torchpct.io import save_network
from torchpct.scenarios import Scenario

pytestmark = [
    pytest.mark.usefixtures("users_folder"),
    pytest.mark.filterwarnings("ignore::torchpct.ModelWarning"),
    pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning"),
]

SHORT = (*MINE, "--trainer.max_steps=2")
NO_LOGS = "--trainer.logger=false"


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file() and path.suffix != ".pyc"}


def error_of(capsys):
    (line,) = (
        each for each in capsys.readouterr().err.splitlines() if not each.startswith(("Here ", "warning"))
    )
    return line


@contextmanager
def file_size_limit(size):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_url_holds_the_whole_run():
    memory = fsspec.filesystem("memory")
    try:
        fit(*SHORT, "--trainer.default_root_dir=memory://bucket/run", "--out=net.pt")
        folder = "/bucket/run/fit/version_0"
        names = {name.removeprefix(f"{folder}/").partition(".out.")[0] for name in memory.find("/bucket")}
        assert names >= {"config.yaml", "events", "matched-filter/events", "checkpoints/last.ckpt"}
        best = torch.load(io.BytesIO(memory.cat(f"{folder}/checkpoints/best.ckpt")), weights_only=True)
    finally:
        memory.rm("/bucket", recursive=True)
    torch.testing.assert_close(best["torchpct"]["weights"], torch.load("net.pt")["torchpct"]["weights"])
    assert set(files()) == {Path("mine.py"), Path("net.pt")}


def test_a_tilde_is_the_home_folder(monkeypatch):
    (home := Path("home").absolute()).mkdir()
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(home))
    fit(*SHORT, "--trainer.default_root_dir=~/runs", NO_LOGS, "--out=~/net.pt")
    fit(*MINE, "--trainer.default_root_dir=~/runs", NO_LOGS, "--ckpt_path=~/runs/checkpoints/last.ckpt")
    save_network(home / "set.npz", Scenario.preset("dense", cells=1).draw(2))
    flags = ("--ckpt_path=~/net.pt", "--data.predict.file=~/set.npz", "--out=~/result.npz")
    assert main(command("predict", *MINE, *flags)) == 0
    assert {str(path.relative_to("home").as_posix()) for path in files() if path.name != "mine.py"} == {
        *("net.pt", "set.npz", "result.npz", "runs/checkpoints/best.ckpt", "runs/checkpoints/last.ckpt")
    }


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--out=memory://bucket/net.pt"], "is a URL"),
        (["--ckpt_path=memory://bucket/last.ckpt"], "is a URL"),
        (["--trainer.default_root_dir=abacus://bucket"], "Protocol not known"),
        (["--trainer.default_root_dir=mine.py"], "Cannot write the logs in mine.py"),
        (["--trainer.default_root_dir=mine.py", NO_LOGS], "checkpoints: Not a directory"),
    ],
)
def test_a_place_that_cannot_be_used_is_refused_before_training(flags, message, capsys):
    before = files()
    assert main(command("fit", *SHORT, *flags)) == 2
    assert message in error_of(capsys)
    assert files() == before


@pytest.mark.parametrize(
    ("size", "flags", "place"),
    [
        (0, [], "the logs in runs"),
        (1000, [], "config.yaml"),
        (5000, ["--trainer.max_steps=200", "--trainer.val_check_interval=200"], "the logs in runs"),
        (1000, [NO_LOGS], "best.ckpt"),
        (1000, [NO_LOGS, "--trainer.enable_checkpointing=false"], "net.pt"),
    ],
)
def test_a_full_disk_gives_one_message_and_nothing_half_written(size, flags, place, capsys):
    Path("net.pt").write_text("earlier weights")
    before = files()
    with file_size_limit(size):
        status = main(command("fit", *SHORT, "--out=net.pt", "--baselines=[]", *flags))
    assert status == 2
    assert f"{place}: File too large" in error_of(capsys)
    # TensorBoard reads its records up to the last whole one.
    after = {path: data for path, data in files().items() if "tfevents" not in path.name}
    assert after.pop(RUN / "config.yaml", b"\nweights_only: null\n").endswith(b"\nweights_only: null\n")
    assert after.pop(RUN / "hparams.yaml", b"{}\n") == b"{}\n"
    assert after == before


def test_checkpoints_and_predictions_that_cannot_be_replaced_stay_whole(monkeypatch, capsys):
    fit(*SHORT, NO_LOGS)
    save_network("set.npz", Scenario.preset("dense", cells=1).draw(8))
    predict = command("predict", *MINE, "--data.predict.file=set.npz", "--ckpt_path=checkpoints/last.ckpt")
    assert main([*predict, "--out=result.npz"]) == 0
    before, resume = files(), command("fit", *MINE, NO_LOGS, "--ckpt_path=checkpoints/last.ckpt")
    capsys.readouterr()
    for arguments in (resume, [*predict, "--out=result.npz"]):
        with file_size_limit(1000):
            status = main(arguments)
        assert status == 2
        assert "File too large" in error_of(capsys)

    def read_only(*_):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))

    monkeypatch.setattr(Path, "write_bytes", read_only)  # permissions would not hold back the superuser
    assert main(resume) == 2
    assert ".ckpt: Permission denied" in error_of(capsys)
    assert files() == before


@pytest.mark.full
@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit on file size")
@pytest.mark.parametrize("strategy", ["ddp", "ddp_spawn"])
def test_a_full_disk_under_two_processes_gives_one_message(strategy):
    Path("full.py").write_text(
        "import lightning, resource\n"
        "class Full(lightning.Callback):\n"
        "    def on_train_batch_end(self, trainer, *_):\n"
        "        if trainer.global_step == 4:\n"
        "            resource.setrlimit(resource.RLIMIT_FSIZE, (30000, 30000))\n"
    )
    flags = ("--trainer.callbacks+=full.Full", "--trainer.max_steps=1000", "--trainer.val_check_interval=10")
    run = on_two_processes(*command("fit", *MINE, *flags), strategy=strategy)
    assert run.returncode == 2
    assert "Traceback" not in run.stderr, run.stderr
    assert run.stderr.count("File too large") == 1
    assert weights(LAST, "mine.Mine").isfinite().all()


def test_a_shipped_recipe_is_found_by_name_unless_the_user_has_such_a_file(capsys):
    def layers(name):
        with pytest.raises(SystemExit):
            main(["fit", "--config", name, "--print_config"])
        out, err = capsys.readouterr()
        return out.split("layers: ")[1][0], str(ROOT / "configs" / "smoke.yaml") in err

    assert layers("smoke.yaml") == layers("configs/smoke.yaml") == ("2", True)
    Path("smoke.yaml").write_text("model: {layers: 5}")
    assert layers("smoke.yaml") == ("5", False)
    Path("empty.yaml").touch()
    assert main(["fit", "--config", "empty.yaml"]) == 2
    assert Path(error_of(capsys).split("Begin from ")[1].rstrip(".")).is_file()
