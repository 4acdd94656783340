"""The Lightning commands, run as a user would."""

import json
import os
import shutil
import signal
from pathlib import Path

import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from training_runs import CONFIG, ROOT, RUN, command, fit, full, on_two_processes, scalars, weights

from torchpct import nn, solve
from torchpct.cli.main import main
from torchpct.io import load_solution, save_network
from torchpct.learned import checkpoints
from torchpct.learned.reference import ReferenceModel
from torchpct.scenarios import Scenario
from torchpct.training import module
from torchpct.training.config import inline_configs
from torchpct.training.data import ChannelData

TINY = Scenario.preset("dense", cells=1, users_per_cell=4, tx_antennas=3)

pytestmark = pytest.mark.filterwarnings("ignore::torchpct.ModelWarning")


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_smoke_config_beats_its_untrained_self_and_logs_references():
    fit("--trainer.max_steps=12", "--data.evaluation_samples=4", config=ROOT / "configs" / "smoke.yaml")
    fresh = Scenario.preset("dense", users_per_cell=2, tx_antennas=4).draw(24, seed=99)
    trained = solve(fresh, "slqp(10%)", checkpoint=RUN / "checkpoints" / "best.ckpt").utility
    assert trained.mean() > 1.01 * solve(fresh, "slqp(10%)", "mqft", iterations=2).utility.mean()

    logged = scalars(RUN)
    assert logged["steps/start.nulling"][-1] != 0
    assert logged["steps/layer_1/final_trust"][0] == 0 < logged["steps/layer_1/final_trust"][-1]
    assert "steps_by_link/layer_2/before_cost" in EventAccumulator(str(RUN)).Reload().Tags()["histograms"]
    plain, converged = (scalars(RUN / name)["val/source_0"] for name in ("matched-filter", "mqft"))
    assert plain[0] == plain[-1] < logged["val/source_0"][-1] < converged[0]


@pytest.mark.parametrize(("rate", "worse"), [full(0, False), (0.5, True)])
def test_fine_tuning_says_when_it_did_harm(rate, worse, capsys):
    save_network("channels.npz", TINY.draw(1000))
    flags = (f"--model.learning_rate={rate}", "--trainer.max_steps=3", "--data.evaluation_samples=8")
    fit(*flags, config=ROOT / "configs" / "fine-tune.yaml")
    assert ("made the network worse" in capsys.readouterr().err) == worse


def test_scoring_names_the_utility_and_data_that_it_assumed(capsys):
    assert main(["test", "--ckpt_path=learned", "--data.evaluation_samples=2"]) == 0
    assert "slqp(5%) on 2 samples of preset: paper" in capsys.readouterr().out


def test_training_through_cvxpylayers_moves_the_step_parameters():
    small = ("--trainer.max_steps=2", "--data.evaluation_samples=1", "--data.batch_size=1", "--out=net.pt")
    fit(*small, config=ROOT / "configs" / "cvxpylayers.yaml")
    assert nn.load("net.pt").controller.stages["final"].act.any()


@pytest.mark.parametrize("config", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.stem)
def test_every_config_builds_and_draws_a_batch_that_its_network_runs(config):
    save_network("channels.npz", TINY.draw(1000))
    shutil.copytree(ROOT / "train", "train")  # the first stages of the shipped networks
    stated = yaml.safe_load(config.read_text())
    data, model = (
        ChannelData(**stated["data"] | {"evaluation_samples": 1, "batch_size": 1}),
        module.PercentileModule(**stated["model"]),
    )
    data.setup("fit")
    gain, figures = model.evaluate(data.batch(0, 0))
    assert figures[""] > 0
    # Untrained, the reference models use only part of each budget, so they may be below the matched filter.
    assert gain > -1e-6 or isinstance(model.network, ReferenceModel)


@pytest.mark.parametrize(
    ("kind", "utility"),
    [
        ("power", "pf"),
        full("duality", "pf"),
        *(
            full(kind, utility)
            for kind in ("duality", "power")
            for utility in ("sum + 10*slqp(25%)", "geomean(per_cell(slqp(50%)))")
        ),
    ],
)
def test_any_utility_is_a_loss(kind, utility):
    source = json.dumps(
        [{"users_per_cell": 2, "tx_antennas": 2, "spacing_m": 500, "power_control": kind == "power"}]
    )
    flags = [f"--model.kind={kind}", f"--data.utility={utility}", f"--data.train={source}"]
    fit(*flags, "--trainer.max_steps=12", "--trainer.val_check_interval=1", "--model.learning_rate=0.02")
    gains = scalars(RUN)["val/gain"]
    assert gains[-1] > gains[0]


@pytest.mark.full
def test_a_resumed_run_ends_where_an_unbroken_one_does(monkeypatch):
    fit()
    batch = ChannelData.batch

    def interrupted(data, step, rank):
        if step == 4:
            raise KeyboardInterrupt
        return batch(data, step, rank)

    with monkeypatch.context() as patch:
        patch.setattr(ChannelData, "batch", interrupted)
        patch.setattr(signal, "signal", lambda *_: None)  # Lightning would leave Ctrl-C ignored
        assert main(command("fit")) == 130
    broken = RUN.with_name("version_1")
    fit(f"--ckpt_path={broken}/checkpoints/last.ckpt", config=broken / "config.yaml")
    whole, part, resumed = (weights(f"runs/fit/version_{run}/checkpoints/last.ckpt") for run in range(3))
    assert not torch.equal(whole, part)
    assert torch.equal(whole, resumed)


@pytest.mark.full
def test_a_run_from_before_the_steps_had_a_controller_resumes():
    """Its config does not name `step_width`."""
    flags = ("--model.kind=unrolled-mqft", "--model.layers=2", "--data.evaluation_samples=2")
    fit(*flags, "--model.step_width=0", "--trainer.max_steps=3")
    fit(*flags, f"--ckpt_path={RUN}/checkpoints/last.ckpt")
    before, after = (nn.load(f"runs/fit/version_{run}/checkpoints/last.ckpt") for run in range(2))
    assert after.controller is None
    assert after.steps[1].extrapolation != before.steps[1].extrapolation != 0


def test_a_non_finite_gradient_skips_the_step_and_is_counted(monkeypatch, capsys):
    loss = module.utility_loss
    monkeypatch.setattr(module, "utility_loss", lambda *arguments: loss(*arguments) * torch.nan)
    fit("--model.checkpoint=learned", "--model.width=null", "--out=net.pt")
    assert "6 of 6 steps were skipped" in capsys.readouterr().out
    assert scalars(RUN)["train/skipped_steps"] == [1, 2, 3, 4, 5, 6]
    assert torch.equal(weights("net.pt"), weights("learned"))


@pytest.mark.full
def test_fine_tuning_on_a_file_then_testing_and_predicting(capsys):
    network = TINY.draw(1000, seed=1)
    save_network("channels.npz", network)
    config = ROOT / "configs" / "fine-tune.yaml"
    fit("--trainer.max_steps=2", "--out=mine.pt", config=config)
    assert 0 < (weights("mine.pt") - weights("learned")).abs().max() < 0.01

    expected = solve(network[900:], "slqp(10%)", checkpoint="mine.pt")
    assert main(command("test", "--ckpt_path=mine.pt", config=config)) == 0
    assert f"{expected.utility.mean():.6f}"[:5] in capsys.readouterr().out
    flags = ("--data.predict.file=channels.npz", "--data.predict.samples=[900, null]", "--out=result.npz")
    assert main(command("predict", f"--ckpt_path={RUN}/checkpoints/best.ckpt", *flags, config=config)) == 0
    torch.testing.assert_close(load_solution("result.npz").rates, expected.rates)


def test_stages_steps_and_processes_all_draw_different_channels():
    data, drawn = ChannelData(batch_size=2, evaluation_samples=2), []
    for stage in ("fit", "test", "validate"):
        data.setup(stage)
        drawn.append(data.evaluation_sets[0].network.channel)
    assert torch.equal(drawn.pop(), drawn[0])
    drawn += [data.batch(step, rank).network.channel for step in (0, 1) for rank in (0, 1)]
    assert len(torch.cat(drawn)[:, 0, 0, 0, 0].real.unique()) == 12


@pytest.mark.parametrize("encoding", [full("utf-8-sig"), "utf-16"])
def test_a_config_saved_on_windows_is_the_same_config(encoding):
    Path("windows.yaml").write_text(f"# 43 dBm ± 1\n{CONFIG.read_text()}", encoding, newline="\r\n")
    assert inline_configs(["--config=windows.yaml"])[1].isascii()  # so it passes in any locale
    fit("--trainer.max_steps=1", "--out=net.pt", config="windows.yaml")
    assert checkpoints.read("net.pt").design == {"kind": "duality", "layers": 3, "width": 8, "general": True}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--config", "missing.yaml"], "Cannot read the config"),
        (["--config", "newer.yaml"], "upgrade torchpct"),
        (["--config", "twice.yaml"], "repeats model on line 2"),
        (["--config", "slice.yaml"], "[first, stop]"),
        (["--model.colour=red"], "model.colour"),
        (["--model.kind=transformer"], "no kind of network"),
        (["--model.kind=power"], "is for power control"),
        (["--model.checkpoint=learned"], "model.width is 8"),
        (["--data.utility=slqp(0%)"], "percentile"),
        (['--data.train=[{"cells": [7, 8]}]'], "cells is 8"),
        (['--data.train=[{"min_rate": 0.1}]'], "rate floors"),
        (['--data.train=[{"file": "channels.npz"}]'], "data.validation must name samples of its own"),
        (["--baselines=[best]"], "no method"),
        (["--ckpt_path=learned"], "--model.checkpoint"),
        (["--ckpt_path=newer.yaml"], "not a checkpoint"),
        (["--out=nowhere/net.pt"], "no folder"),
        (["--trainer.max_steps=-1"], "max_steps"),
    ],
)
def test_bad_input_gets_one_message(flags, message, capsys):
    Path("newer.yaml").write_text("format_version: 2\nunknown: 1\n")
    Path("slice.yaml").write_text("data: {train: [{file: channels.npz, samples: 1:2}]}")
    Path("twice.yaml").write_text("model: {layers: 2}\nmodel: {width: 4}\n")
    save_network("channels.npz", TINY.draw(2))
    assert main(command("fit", "--out=net.pt", *flags)) == 2
    assert message in capsys.readouterr().err
    assert not Path("net.pt").exists()
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("stage", "flags", "unused"),
    [
        ("fit", "", ""),
        (
            "fit",
            "--model.step_width=8 --model.start_learning_rate=0 --data.predict.file=set.npz",
            "data.predict model.start_learning_rate model.step_width",
        ),
        (
            "test",
            "--ckpt_path=learned --model.checkpoint=other.pt --model.width=32 --model.layers=5 --out=x.npz "
            "--data.train=[{cells:1}] --data.test={set:{file:set.npz}} --trainer.limit_val_batches=1",
            "data.train model.layers out trainer.limit_val_batches model.checkpoint",
        ),
        (
            "predict",
            "--ckpt_path=learned --data.predict.file=set.npz --out=x.npz --baselines=[rzf] --data.seed=3 "
            "--trainer.max_steps=5 --trainer.default_root_dir=there",
            "baselines data.seed trainer.default_root_dir trainer.max_steps",
        ),
    ],
)
def test_each_command_names_the_keys_that_it_does_not_use(stage, flags, unused, capsys):
    save_network("set.npz", TINY.draw(2))
    short = ["--trainer.fast_dev_run=true", "--model.layers=1", "--data.evaluation_samples=1"] * (
        stage == "fit"
    )
    assert main([stage, *short, *(flag.replace(":", ": ") for flag in flags.split())]) == 0
    notes = [line for line in capsys.readouterr().err.splitlines() if "does not use" in line]
    assert notes == [f"Here {stage} does not use {', '.join(unused.split())}."] * bool(unused)


def test_a_limit_on_the_sets_applies_once_and_a_part_of_a_file_is_noted(capsys):
    save_network("set.npz", TINY.draw(3))
    sets = json.dumps({name: {"file": "set.npz"} for name in "abcd"})
    flags = (f"--data.test={sets}", "--trainer.limit_test_batches=0.5", "--data.evaluation_samples=2")
    assert main(["test", "--ckpt_path=learned", *flags]) == 0
    out, err = capsys.readouterr()
    assert out.count("  learned  ") == out.count("  matched-filter  ") == 2
    assert "b uses 2 of its 3 samples" in err


RECORDER = """
import lightning, torch

class Recorder(lightning.Callback):
    seen = []

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        self.seen.append((batch.network.channel, torch.nn.utils.parameters_to_vector(module.parameters())))
        torch.save(self.seen, f"rank{trainer.global_rank}.pt")
"""


@pytest.mark.full
def test_two_processes_train_in_step_on_different_channels():
    Path("recorder.py").write_text(RECORDER)
    run = on_two_processes(*command("fit", "--trainer.callbacks+=recorder.Recorder", "--out=net.pt"))
    assert run.returncode == 0, run.stderr
    first, second = (torch.load(f"rank{rank}.pt", weights_only=True) for rank in (0, 1))
    assert len(first) == 6
    assert not torch.equal(first[0][1], first[-1][1])
    for (channels, state), (other_channels, other_state) in zip(first, second, strict=True):
        assert not torch.equal(channels, other_channels)
        assert torch.equal(state, other_state)
    assert any(torch.equal(weights("net.pt"), state) for _, state in first)


@pytest.mark.full
def test_two_processes_predict_what_one_does():
    save_network("channels.npz", Scenario().draw(150))  # three chunks, so the shares are uneven
    flags = ("--ckpt_path=learned", "--data.predict.file=channels.npz")
    assert main(command("predict", *flags, "--out=one.npz")) == 0
    run = on_two_processes(*command("predict", *flags, "--out=two.npz"))
    assert run.returncode == 0, run.stderr
    one, two = load_solution("one.npz"), load_solution("two.npz")
    assert len(two.status) == 150
    assert torch.equal(one.beamformers, two.beamformers)
    assert sorted(os.listdir()) == ["channels.npz", "one.npz", "two.npz"]
