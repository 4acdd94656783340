"""Users' models, utilities and constraints in the Lightning commands, on every kind of source."""

import csv
import re
import shlex
import shutil
from pathlib import Path

import own_models
import pytest
import torch
import yaml
from training_runs import ROOT, RUN, command, fit, full, scalars

from torchpct import InputError, nn, solve
from torchpct.cli.main import main
from torchpct.io import load_solution, save_network
from torchpct.network import units
from torchpct.scenarios import Scenario
from torchpct.training.data import ChannelData
from torchpct.training.losses import utility_loss
from torchpct.training.model_building import build_model

pytestmark = [
    pytest.mark.usefixtures("users_folder"),
    pytest.mark.filterwarnings("ignore::torchpct.ModelWarning"),
]

TINY = {"preset": "dense", "cells": 1, "users_per_cell": 4, "tx_antennas": 3}
MINE = {"class_path": "mine.Mine", "init_args": {"width": 6}}


def config(model, steps=4, **data):
    data = {"train": [TINY], "utility": "slqp(count=2)", "batch_size": 4, "evaluation_samples": 8} | data
    trainer = {"max_steps": steps, "val_check_interval": steps, "log_every_n_steps": 1}
    Path("run.yaml").write_text(yaml.safe_dump({"model": model, "data": data, "trainer": trainer}))
    return "run.yaml"


def test_a_model_goes_through_every_command(capsys):
    fit("--out=mine.pt", "--model.network.init_args.sharpness=2.0", config=config({"network": MINE}))
    model = nn.load("mine.pt", "mine.Mine")
    assert (model.width, model.sharpness) == (6, 2.0)
    assert model.body[1].num_batches_tracked == 4  # only training moves the statistics

    save_network(
        "channels.npz", network := Scenario.preset(TINY["preset"], cells=1, users_per_cell=3).draw(5)
    )
    expected = solve(network, "slqp(count=2)", model)
    capsys.readouterr()
    for checkpoint in ("mine.pt", RUN / "checkpoints" / "best.ckpt"):
        flags = (f"--ckpt_path={checkpoint}", "--data.test={own: {file: channels.npz}}")
        assert main(command("test", *flags, config="run.yaml")) == 0
        assert f"{expected.utility.mean():.6g}" in capsys.readouterr().out
    flags = ["--ckpt_path=mine.pt", "--data.predict.file=channels.npz", "--out=result.npz"]
    assert main(["predict", *flags]) == 2
    assert "Name that class" in capsys.readouterr().err
    assert main(["predict", *flags, "--model.network=mine.Mine"]) == 0
    torch.testing.assert_close(load_solution("result.npz").beamformers, expected.beamformers.detach())


def test_the_config_gives_arguments_that_a_checkpoint_lacks(capsys):
    nn.save(own_models.Secretive(3.0), "mine.pt")
    assert main(command("test", "--ckpt_path=mine.pt", config=config({"network": "mine.Secretive"}))) == 2
    stated = {"class_path": "mine.Secretive", "init_args": {"steepness": 3.0}}
    assert main(command("test", "--ckpt_path=mine.pt", config=config({"network": stated}))) == 0


UNROLLED = {"class_path": "torchpct.nn.Unrolled", "init_args": {"layers": 2, "start": MINE}}


@pytest.mark.parametrize(
    "stated", [{"network": UNROLLED}, {"start": MINE, "layers": 2}, {"start": "mine.Mine", "layers": 2}]
)
def test_a_checkpoint_fills_the_start_or_the_whole(stated):
    nn.save(start := own_models.Mine(6), "start.pt")
    model = build_model(stated, "start.pt")
    assert model.layers == 2
    torch.testing.assert_close(model.start.state_dict(), start.state_dict())
    with torch.no_grad():
        for weight in model.parameters():
            weight += 1
    nn.save(model, "whole.pt")
    torch.testing.assert_close(build_model(stated, "whole.pt").state_dict(), model.state_dict())
    longer = build_model({"start": "mine.Mine", "layers": 3}, "whole.pt")
    assert longer.layers == 3
    torch.testing.assert_close(longer.state_dict(), model.state_dict())


def test_a_rate_of_0_freezes_the_start():
    nn.save(own_models.Mine(6), "start.pt")
    stated = {"network": UNROLLED, "checkpoint": "start.pt", "start_learning_rate": 0}
    fit("--out=net.pt", config=config(stated))
    model = nn.load("net.pt", "mine.Mine")
    torch.testing.assert_close(
        model.start.state_dict(), nn.load("start.pt", "mine.Mine").state_dict(), atol=0, rtol=0
    )
    assert min(scalars(RUN)["train/gradient_norm"]) > 0


@pytest.mark.parametrize(
    "model", [{"network": "mine.Anywhere"}, full({"start": "mine.Anywhere", "layers": 1})]
)
def test_a_custom_utility_is_a_loss(model):
    source = TINY | {"max_power_dbm": 0}
    fit(config=config(model | {"learning_rate": 0.1}, utility={"import": "mine.capped"}, train=[source]))
    logged = scalars(RUN)
    assert min(logged["train/gradient_norm"]) > 0
    assert logged["val/source_0"][-1] > logged["val/source_0"][0]


def test_a_utility_that_saturates_keeps_its_gradient_in_scale():
    system, utility = units.build_problem(
        Scenario.preset("dense", cells=1, users_per_cell=2).draw(1), own_models.capped
    )
    achieved = torch.tensor([[[1.5 - 1e-9, 2]]], dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(utility_loss(system, utility, achieved), achieved)
    assert slope.flatten().tolist() == pytest.approx([-1 / 0.3, 0])


SETTINGS = {
    "bands": {"bands": 2, "streams": 2, "csi_error": 0.05},
    "budgets": {"max_antenna_power": 4, "snr_gap_db": 3, "max_rate": 8},
    "uplink": {"uplink": True},
    "clusters": {"geometry": "square", "spacing_m": 2000, "cells": 3, "users_per_cell": 1, "cluster_size": 2},
    "powers": {"power_control": True},
    "multicast": {"groups": [[0, 0, 1, 2]]},
}


@pytest.mark.parametrize(
    "model", [{"network": "mine.Anywhere"}, full({"start": "mine.Anywhere", "layers": 2})]
)
def test_one_run_mixes_every_setting(model):
    sources = {name: TINY | setting for name, setting in SETTINGS.items()}
    sources["powers"]["utility"] = "pf"
    fit(
        config=config(model, steps=12, train=list(sources.values()), validation=sources, evaluation_samples=2)
    )
    logged = scalars(RUN)
    assert logged["train/skipped_steps"][-1] == 0
    assert all(torch.tensor(logged[f"val/{name}"]).isfinite().all() for name in sources)
    assert logged["val/gain"][-1] != logged["val/gain"][0]


def test_a_source_chooses_its_settings_and_utilities_for_each_batch():
    data = ChannelData(
        [TINY | {"streams": [1, 2], "utility": ["sum", "min"]}, TINY | {"snr_gap_db": 3}], "pf", batch_size=1
    )
    data.setup("fit")
    tasks = [data.batch(step, 0) for step in range(40)]
    seen = {(task.network.streams, task.network.snr_gap_db, str(task.utility)) for task in tasks}
    assert seen == {(1, 0, "sum"), (2, 0, "sum"), (1, 0, "min"), (2, 0, "min"), (1, 3, "pf")}
    with pytest.raises(InputError, match="2 streams need"):
        ChannelData([TINY | {"streams": [1, 2], "rx_antennas": [2, 1]}]).examples()


@pytest.mark.parametrize(
    ("level", "setting"), [full(3.0, {"constraints": {"import": "mine.quiet"}}), (-9.0, {"min_rate": 0.02})]
)
def test_infeasible_answers_are_not_scored_as_feasible_and_training_mends_them(level, setting, capsys):
    stated = {"network": {"class_path": "mine.Scaled", "init_args": {"level": level}}, "learning_rate": 1}
    config(stated, steps=12, train=[TINY | setting], batch_size=2, evaluation_samples=4)
    assert main(command("validate", config="run.yaml")) == 1
    assert re.search(r"Scaled .* 100.0% infeasible", capsys.readouterr().out)
    fit(config="run.yaml")
    logged = scalars(RUN)
    assert logged["val/gain"][0] == -1 < logged["val/gain"][-1]
    assert logged["val/source_0_infeasible"] == [1, 0]


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        ({"network": "mine.greedy"}, {}, "The model greedy breaks a power budget"),
        ({"start": "mine.greedy"}, {}, "The model greedy breaks a power budget"),
        ({"network": "mine.matched"}, {}, "no parameters to train"),
        ({"network": "mine.Detached"}, {}, "No gradient reaches"),
        ({"network": "mine.Absent"}, {}, "has no Absent"),
        ({"network": "Mine"}, {}, "write module.Name"),
        ({"network": ["mine.Mine"]}, {}, "Write a model as"),
        ({"network": MINE | {"init_args": {"depth": 2}}}, {}, "Cannot build mine.Mine"),
        ({"network": MINE, "kind": "duality"}, {}, "takes the place of model.kind"),
        ({"network": MINE, "depths": [1]}, {}, "model.depths is for"),
        ({"kind": "gnn", "depths": [0]}, {}, "An entry of depths"),
        ({"network": "mine.Mine", "checkpoint": "learned"}, {}, "holds Duality, not mine.Mine"),
        ({"start": MINE, "kind": "duality"}, {}, "takes no start"),
        ({"start": {"name": "mine.Mine"}}, {}, "Write a model as"),
        ({}, {"utility": {"import": "mine.Mine"}}, "needs a Utility"),
        ({}, {"utility": {"from": "mine.capped"}}, "{import: mine.name}"),
        ({}, {"train": [TINY | {"constraints": "mine.quiet"}]}, "{import: mine.name}"),
        ({}, {"validation": {"gain": TINY}}, "rename it"),
    ],
)
def test_bad_input_gets_one_message(model, data, message, capsys):
    assert main(command("fit", "--out=net.pt", config=config(model, **data))) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not Path("net.pt").exists()
    assert not Path("runs").exists()


@pytest.mark.full
def test_the_graph_network_of_the_manual():
    """Its commands, made short. The figures of the full runs are in the manual."""
    source = (ROOT / "examples" / "graph_network.py").read_text(encoding="utf-8")
    assert len(source.splitlines()) < 80
    assert re.findall(r"^(?:from|import) (torchpct\S*)", source, re.MULTILINE) == ["torchpct"]
    for path in (ROOT / "examples").glob("graph_*"):
        shutil.copy(path, ".")
    page = (ROOT / "docs" / "own-model.md").read_text(encoding="utf-8").replace("\\\n", "")
    small = ["--data.evaluation_samples=4", "--data.batch_size=4", "--trainer.enable_progress_bar=false"]
    shorter = [[*small, "--trainer.max_steps=60"], [*small, "--trainer.max_steps=3"], small, ["--draws=8"]]
    for line, flags in zip(re.findall(r"^torchpct (.*)", page, re.MULTILINE), shorter, strict=True):
        assert main([*shlex.split(line), *flags]) == 0, line

    first, *_, last = scalars(RUN)["val/gain"]
    assert last > first + 0.1
    with open("runs/compare/table.csv", encoding="utf-8") as file:
        found = {row["method"]: float(row["utility"]) for row in csv.DictReader(file)}
    assert found["rzf"] < found["graph"] < found["graph_start"] < found["auto"]
    assert all(scalars(Path("runs/compare/tensorboard", name)) for name in ("auto", "graph", "graph_start"))


@pytest.mark.full
def test_a_model_may_use_autograd_inside(capsys):
    fit("--out=net.pt", config=config({"network": "mine.Climber"}))
    assert main(command("validate", "--ckpt_path=net.pt", config="run.yaml")) == 0
    assert f"{scalars(RUN)['val/source_0'][-1]:.6g}" in capsys.readouterr().out
