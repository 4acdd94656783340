"""`fit` reports true scores and writes what was asked for, however it is resumed or stopped."""

import os
import re
import shutil
import signal
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from training_runs import CONFIG, LAST, MINE, RUN, command, fit, on_two_processes, scalars, weights

from torchpct import solve
from torchpct.cli.main import main
from torchpct.training import module
from torchpct.training.data import ChannelData

pytestmark = [
    pytest.mark.usefixtures("users_folder"),
    pytest.mark.filterwarnings("ignore::torchpct.ModelWarning"),
]

SOURCE = {"preset": "dense", "cells": 1, "users_per_cell": 4, "tx_antennas": [2, 3]}


def utility(stage, method="auto", **options):
    data = ChannelData([SOURCE], "slqp(count=2)", evaluation_samples=16)
    data.setup(stage)
    return solve(data.evaluation_sets[0].network, "slqp(count=2)", method, **options).utility.mean().item()


def true_gain(*method, **options):
    return utility("validate", *method, **options) / utility("validate", "matched-filter") - 1


def reported_gain(text):
    return pytest.approx(float(re.search(r"val/gain (\S+) at step", text)[1]), abs=1e-4)


def at_step(monkeypatch, number, action):
    batch = ChannelData.batch

    def acting(data, step, rank):
        if step == number:
            action()
        return batch(data, step, rank)

    monkeypatch.setattr(ChannelData, "batch", acting)


def test_curves_begin_at_step_0_and_come_first_in_tensorboard():
    fit("--model.checkpoint=learned", "--model.width=null", "--model.layers=null", "--model.depths=[2]")
    events = EventAccumulator(str(RUN)).Reload()
    assert [event.step for event in events.Scalars("val/gain")] == [0, 3, 6]
    logged = scalars(RUN)
    assert logged["val/gain"][0] == pytest.approx(true_gain(checkpoint="learned"), rel=1e-4)
    assert logged[min(logged)] == logged["val/gain"]
    assert scalars(RUN / "matched-filter")["val/gain"] == pytest.approx([0, 0, 0], abs=1e-9)


def test_resuming_a_finished_run_says_so_with_its_true_score(capsys):
    fit("--out=first.pt")
    capsys.readouterr()
    fit(f"--ckpt_path={LAST}", "--out=again.pt")
    out, err = capsys.readouterr()
    assert "already finished" in out
    assert "worse" not in err
    assert true_gain(checkpoint="again.pt") == reported_gain(out)
    assert torch.equal(weights("again.pt"), weights("first.pt"))


def test_a_last_checkpoint_carries_the_best_weights_to_another_folder(monkeypatch, capsys):
    loss = module.utility_loss
    monkeypatch.setattr(
        module, "utility_loss", lambda *arguments: -loss(*arguments)
    )  # so each step does harm
    flags = (*MINE, "--model.network=mine.Scaled", "--model.learning_rate=0.5")
    fit(*flags, "--out=first.pt")
    assert "Keeper" in torch.load(LAST)["callbacks"]  # where released checkpoints hold the best weights
    first = weights("first.pt", "mine.Scaled")
    assert weights(LAST, "mine.Scaled") < first
    shutil.copy(LAST, "copy.ckpt")
    shutil.rmtree("runs")
    capsys.readouterr()
    fit(*flags, "--ckpt_path=copy.ckpt", "--trainer.max_steps=7", "--out=again.pt")
    assert true_gain("mine.Scaled", checkpoint="again.pt") == reported_gain(capsys.readouterr().out)
    for path in ("again.pt", RUN / "checkpoints" / "best.ckpt"):
        assert weights(path, "mine.Scaled") == first


def test_a_run_of_the_first_release_resumes(capsys):
    old = CONFIG.with_name("run_v1.ckpt")
    fit(f"--ckpt_path={old}", "--out=net.pt")
    out, err = capsys.readouterr()
    assert "from 0.6705 at step 3" in out  # the score that it stored
    assert all("newer than your current Lightning" in line for line in err.splitlines())
    assert 0 < (weights(LAST) - weights(old)).abs().max() < 0.05


def test_without_validation_the_last_weights_are_written(capsys):
    fit(*MINE)
    fit(*MINE, "--trainer.limit_val_batches=0", "--out=net.pt")
    assert "No validation ran" in capsys.readouterr().out
    assert torch.equal(weights("net.pt", "mine.Mine"), weights(LAST, "mine.Mine"))


def test_ctrl_c_writes_the_best_weights_so_far(monkeypatch, capsys):
    def interrupt():
        raise KeyboardInterrupt

    at_step(monkeypatch, 5, interrupt)
    monkeypatch.setattr(signal, "signal", lambda *_: None)  # Lightning would leave Ctrl-C ignored
    assert main(command("fit", "--out=net.pt")) == 130
    assert "Stopped at step" in capsys.readouterr().out
    assert torch.equal(weights("net.pt"), weights(RUN / "checkpoints" / "best.ckpt"))


def test_a_terminated_run_with_dropout_resumes_to_the_unbroken_one(monkeypatch):
    handler = signal.getsignal(signal.SIGTERM)
    with monkeypatch.context() as patch:
        at_step(patch, 3, lambda: os.kill(os.getpid(), signal.SIGTERM))
        assert main(command("fit", *MINE, "--out=net.pt", "--trainer.val_check_interval=100")) == 143
    assert signal.getsignal(signal.SIGTERM) == handler
    fit(*MINE, f"--ckpt_path={LAST}")
    fit(*MINE)
    part, resumed, whole = (
        weights(f"runs/fit/version_{n}/checkpoints/last.ckpt", "mine.Mine") for n in range(3)
    )
    assert torch.equal(weights("net.pt", "mine.Mine"), part)
    assert not torch.equal(part, whole)
    assert torch.equal(resumed, whole)


def test_a_second_run_without_a_logger_keeps_the_firsts_checkpoints():
    fit("--trainer.logger=false", "--trainer.max_steps=2", "--out=first.pt")
    fit("--trainer.logger=false", "--trainer.max_steps=1", "--out=second.pt")
    assert torch.equal(weights("checkpoints/best.ckpt"), weights("first.pt"))
    assert torch.equal(weights("checkpoints/best-v1.ckpt"), weights("second.pt"))


@pytest.mark.full
def test_slurm_resumes_only_the_jobs_own_checkpoint(monkeypatch, capsys):
    fit("--out=first.pt")
    fit("--model.learning_rate=0.2", "--trainer.max_steps=2", "--out=other.pt")
    other = "runs/fit/version_1/checkpoints/last.ckpt"
    shutil.copy(other, "hpc_ckpt_1.ckpt")
    slurm = {"NTASKS": 1, "JOB_ID": 7, "JOB_NAME": "train", "PROCID": 0, "LOCALID": 0, "NODEID": 0}
    for name, value in slurm.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    capsys.readouterr()
    assert main(command("test", "--ckpt_path=first.pt")) == 0
    scored = float(re.search(r"first.pt +(\S+)", capsys.readouterr().out)[1])
    assert scored == pytest.approx(utility("test", checkpoint="first.pt"), rel=1e-5)
    assert scored != pytest.approx(utility("test", checkpoint="other.pt"), rel=1e-4)
    fit("--out=again.pt")
    assert torch.equal(weights("again.pt"), weights("first.pt"))

    Path("slurm_7").mkdir()
    shutil.copy(other, "slurm_7/hpc_ckpt_1.ckpt")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    for flags in ((), (f"--ckpt_path={LAST}",)):
        fit(*flags)
        assert capsys.readouterr().out.rstrip().endswith("at step 2")


def test_scoring_prints_the_baselines_that_can_run(capsys):
    assert main(command("test", "--ckpt_path=learned", "--baselines=[rzf,mine.matched,qft]")) == 0
    out, err = capsys.readouterr()
    for name in ("rzf", "mine.matched"):
        assert float(re.search(rf"{name} +(\S+)", out)[1]) == pytest.approx(utility("test", name), rel=1e-5)
    assert "no score for the baseline qft" in err


@pytest.mark.full
def test_spawned_processes_train_a_users_model_on_a_lambda_and_report_the_true_score(capsys):
    flags = [*MINE, "--data.utility={import: mine.capped}", "--trainer.accumulate_grad_batches=2"]
    run = on_two_processes(*command("fit", *flags, "--out=net.pt"), strategy="ddp_spawn")
    assert run.returncode == 0, run.stderr
    out = run.stdout
    assert out.count("Wrote net.pt") == 1
    assert main(command("validate", *flags, "--ckpt_path=net.pt")) == 0
    assert float(re.search(r"val/gain\W+?(-?\d\S+)", capsys.readouterr().out)[1]) == reported_gain(out)
