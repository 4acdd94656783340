"""Each of Lightning's usual `Trainer` options works, or is refused in one line."""

import contextlib
import json
import shutil
import sys
from pathlib import Path

import lightning
import pytest
import torch
from lightning.pytorch.accelerators import MPSAccelerator
from own_models import Mine
from torch.optim.optimizer import register_optimizer_step_pre_hook
from training_runs import LAST, MINE, ROOT, RUN, command, fit, full, scalars, weights

from torchpct.cli.main import main
from torchpct.training.data import ChannelData

pytestmark = [
    pytest.mark.usefixtures("users_folder"),
    pytest.mark.filterwarnings("ignore::torchpct.ModelWarning"),
]


def trainer(flags):
    return [f"--trainer.{flag}" for flag in flags.split()]


def callback(name, **arguments):
    return "callbacks=" + json.dumps([{"class_path": name, "init_args": arguments}], separators=(",", ":"))


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """The weights after a run with no option."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("plain"))
        shutil.copy(ROOT / "tests" / "own_models.py", "mine.py")
        fit(*MINE)
        del sys.modules["mine"]
        return weights(LAST, Mine)


@pytest.mark.parametrize(
    "flags",
    [
        "accelerator=auto devices=1 deterministic=true benchmark=false precision=32 num_sanity_val_steps=2 "
        "enable_model_summary=true profiler=simple inference_mode=true detect_anomaly=true "
        "enable_progress_bar=true min_steps=10 max_time=00:01:00:00 "
        + callback("ModelCheckpoint", monitor="val/gain", mode="max", dirpath="own"),
        "max_steps=-1 max_epochs=3 limit_train_batches=2 reload_dataloaders_every_n_epochs=1",
        full("max_steps=100 max_epochs=2 limit_train_batches=3 check_val_every_n_epoch=2"),
        "val_check_interval=1.0 limit_val_batches=1 gradient_clip_val=0.1",
        full("val_check_interval=00:00:10:00 " + callback("LearningRateMonitor")),
    ],
)
def test_options_that_leave_the_training_as_it_is(flags, plain, capsys):
    try:
        fit(*MINE, *trainer(flags), "--out=net.pt")
    finally:
        torch.use_deterministic_algorithms(False)
    assert "no effect" not in capsys.readouterr().err
    assert torch.equal(weights(LAST, Mine), plain)
    assert Path("net.pt").exists()
    assert len(list(Path().glob("own/*.ckpt"))) == ("own" in flags)


@pytest.mark.parametrize(
    ("flags", "folder"),
    [
        ("logger=false", "checkpoints"),
        full("logger=true", "lightning_logs/version_0/checkpoints"),
        ("logger=CSVLogger logger.save_dir=csv logger.name=run", "csv/run/version_0/checkpoints"),
        ("default_root_dir=there", "there/fit/version_0/checkpoints"),
        ("enable_checkpointing=false", None),
        ("fast_dev_run=true", None),
    ],
)
def test_where_checkpoints_go(flags, folder):
    fit(*MINE, *trainer(flags), "--out=net.pt")
    assert {path.parent for path in Path().rglob("*.ckpt")} == ({Path(folder)} if folder else set())
    assert weights("net.pt", Mine).isfinite().all()


def test_accumulated_gradients_are_those_of_a_larger_batch():
    """A step cannot tell, since Adam scales it, so the logged norms are compared."""
    fit("--trainer.max_steps=2", "--trainer.accumulate_grad_batches=2", "--data.batch_size=2")
    fit("--trainer.max_steps=2")
    accumulated, whole = scalars(RUN), scalars(RUN.with_name("version_1"))
    for tag in ("train/gradient_norm", "train/utility"):
        assert accumulated[tag][0] == pytest.approx(whole[tag][0], rel=1e-3)
        assert len(accumulated[tag]) == 2


@pytest.mark.parametrize(("algorithm", "order"), [("norm", 2), ("value", torch.inf)])
def test_gradients_are_clipped_as_asked(algorithm, order):
    sizes = []

    def record(optimiser, *_):
        gradients = [weight.grad for group in optimiser.param_groups for weight in group["params"]]
        sizes.append(torch.nn.utils.get_total_norm([g for g in gradients if g is not None], order).item())

    with register_optimizer_step_pre_hook(record):
        fit(*MINE, *trainer(f"gradient_clip_val=1e-3 gradient_clip_algorithm={algorithm}"))
    assert sizes == pytest.approx([1e-3] * 6, rel=1e-2)


UNROLLED = ["--model.kind=unrolled-mqft", "--model.start=mine.Mine"]


@pytest.mark.parametrize(
    ("precision", "model"),
    [full("64", []), ("bf16-mixed", []), full("64", UNROLLED), full("bf16-mixed", UNROLLED)],
)
def test_other_precisions_train_and_score_as_the_file_does(precision, model, capsys):
    flags = [*model, "--model.width=null"]
    fit(*flags, f"--trainer.precision={precision}", "--out=net.pt")
    assert weights("net.pt", "mine.Mine" if model else None).dtype.itemsize == (8 if precision == "64" else 4)
    logged = scalars(RUN)
    assert min(logged["train/gradient_norm"]) > 0
    capsys.readouterr()
    assert main(command("validate", *flags, "--ckpt_path=net.pt")) == 0
    scored = float(capsys.readouterr().out.split("net.pt")[1].split()[0])
    assert scored == pytest.approx(max(logged["val/source_0"][1:]), rel=1e-5)


def test_overfitting_repeats_its_batches(monkeypatch):
    batch, drawn = ChannelData.batch, []
    monkeypatch.setattr(ChannelData, "batch", lambda *arguments: drawn.append(batch(*arguments)) or drawn[-1])
    fit(*MINE, "--trainer.overfit_batches=2")
    assert len(drawn) >= 6
    assert len({task.network.channel.sum().item() for task in drawn}) == 2


@pytest.mark.parametrize(
    "flags",
    [
        full("max_time=00:00:00:01"),
        callback("EarlyStopping", monitor="val/gain", mode="max", min_delta=9, patience=1),
    ],
)
def test_a_run_that_stops_early_says_so_and_is_written(flags, capsys):
    fit(*MINE, *trainer(flags), "--trainer.max_steps=100000", "--out=net.pt")
    assert "Stopped at step" in capsys.readouterr().out
    assert torch.equal(weights("net.pt", Mine), weights(RUN / "checkpoints" / "best.ckpt", Mine))


def test_epochs_without_a_length_say_that_they_have_no_effect(plain, capsys):
    fit(*MINE, *trainer("max_epochs=2 min_epochs=2 check_val_every_n_epoch=2"))
    assert capsys.readouterr().err.count("has no effect") == 3
    assert torch.equal(weights(LAST, Mine), plain)
    assert len(scalars(RUN)["val/gain"]) == 3


@pytest.mark.parametrize(
    ("stage", "flags", "message"),
    [
        ("fit", "precision=16-mixed", "use 32, 64 or bf16-mixed"),
        ("test", "precision=bf16-true", "use 32, 64 or bf16-mixed"),
        ("fit", "strategy=fsdp", "use ddp"),
        ("fit", "strategy=ddp_fork", "use ddp"),
        ("fit", "barebones=true", "trainer.logger false"),
        ("fit", "sync_batchnorm=true", "needs GPUs"),
        ("fit", "accelerator=abacus", "abacus"),
        ("fit", "devices=0", "devices"),
        ("fit", "val_check_interval=0.5", "number of steps"),
        ("fit", "val_check_interval=0", "val_check_interval"),
        ("fit", "log_every_n_steps=-1", "log_every_n_steps"),
        ("fit", "limit_train_batches=0.1", "number of steps"),
        ("fit", "limit_train_batches=0", "limit_train_batches"),
        ("fit", "limit_val_batches=0.1", "a whole set"),
        ("fit", "accumulate_grad_batches=0", "accumulate_grad_batches"),
        ("fit", "gradient_clip_val=-1", "gradient_clip_val"),
        ("fit", "max_steps=-1 max_epochs=3", "max_steps"),
        ("fit", callback("EarlyStopping", monitor="val_loss"), "use val/gain"),
        ("fit", callback("EarlyStopping", monitor="val/gain"), "mode: max"),
        ("fit", callback("StochasticWeightAveraging", swa_lrs=0.1), "Leave it out"),
        ("test", "limit_test_batches=0", "nothing would be scored"),
        ("predict", "limit_predict_batches=1", "data.predict.samples"),
    ],
)
def test_refusals(stage, flags, message, capsys):
    given = ["--out=net.pt"] if stage == "fit" else ["--ckpt_path=learned", "--out=result.npz"]
    assert main(command(stage, *given, *trainer(flags))) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert {path.name for path in Path().iterdir()} <= {"mine.py", "__pycache__"}


def test_apples_gpu_is_refused_or_passed_over(monkeypatch, capsys):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr("lightning.fabric.accelerators.mps.MPSAccelerator.is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert main(command("fit", "--trainer.accelerator=gpu")) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "no complex128" in line
    fit(*MINE, "--trainer.accelerator=auto")


def test_a_number_of_batches_stays_whole_whatever_was_imported_before(capsys, monkeypatch):
    """An earlier Union[float, int] in typing's cache reverses Lightning's own annotation."""
    monkeypatch.setitem(lightning.Trainer.__init__.__annotations__, "limit_val_batches", float | int | None)
    for text in ("1", "1.0"):
        with contextlib.suppress(SystemExit):
            main(["fit", f"--trainer.limit_val_batches={text}", "--print_config"])
        assert f"limit_val_batches: {text}\n" in capsys.readouterr().out
