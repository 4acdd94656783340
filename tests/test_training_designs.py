"""`data.robust`: training for each design, also through V-updates, and the stochastic steps as a model."""

from pathlib import Path

import pytest
import torch
import yaml
from training_runs import RUN, command, fit, scalars, weights

from torchpct import nn, solve
from torchpct.cli.main import main
from torchpct.io import load_solution, save_network
from torchpct.scenarios import Scenario

pytestmark = [
    pytest.mark.usefixtures("users_folder"),
    pytest.mark.filterwarnings("ignore::torchpct.ModelWarning"),
]

SOURCE = {"preset": "dense-pilots", "users_per_cell": 1, "tx_antennas": 3, "pilot_power_dbm": 15}


def config(model, robust="mean", steps=2, source=SOURCE):
    data = {"train": [source], "utility": "min", "robust": robust, "batch_size": 4, "evaluation_samples": 4}
    trainer = {"max_steps": steps, "val_check_interval": steps}
    Path("own.yaml").write_text(
        yaml.safe_dump({"model": model, "data": data, "baselines": [], "trainer": trainer})
    )
    return "own.yaml"


@pytest.mark.full
def test_the_steps_learn_to_beat_their_untrained_form_on_other_draws():
    model = {"kind": "unrolled-stochastic", "checkpoint": "learned", "start_learning_rate": 0}
    fit("--out=steps.pt", config=config(model | {"learning_rate": 0.01}, steps=25))
    trained, untrained = nn.load("steps.pt"), nn.load("steps.pt")
    for weight in (untrained.controller.stages["step"].act, untrained.controller.stages["step"].act_bias):
        weight.data.zero_()
    network = Scenario.preset("dense-pilots", users_per_cell=1, tx_antennas=3, pilot_power_dbm=15).draw(8, 99)
    after, before = (
        solve(network, "min", each, robust="mean").utility.mean() for each in (trained, untrained)
    )
    assert after > 1.02 * before
    assert "steps/layer_3/power_shift" in scalars(RUN)


def test_the_gradient_goes_through_the_steps_and_the_v_updates_before_them():
    model = {"kind": "unrolled-stochastic", "checkpoint": "unrolled-plain"}
    fit("--out=both.pt", "--trainer.limit_val_batches=0", config=config(model, ["outage(20%)", "mean"]))
    start = torch.nn.utils.parameters_to_vector(nn.load("both.pt").start.parameters())
    assert not torch.equal(start, weights("unrolled-plain"))


@pytest.mark.parametrize("robust", ["none", "outage(20%)"])
def test_predict_and_validate_follow_the_design(robust, capsys):
    network = Scenario.preset("dense-pilots", users_per_cell=1, tx_antennas=3).draw(2)
    save_network("set.npz", network)
    path = config({"checkpoint": "unrolled-stochastic"}, robust)
    assert main(command("predict", "--data.predict.file=set.npz", "--out=out.npz", config=path)) == 0
    expected = solve(network, "min", checkpoint="unrolled-stochastic", robust=robust)
    torch.testing.assert_close(load_solution("out.npz").rates, expected.rates, rtol=1e-4, atol=0)
    assert main(command("validate", "--data.validation={set: {file: set.npz}}", config=path)) == 0
    assert f"{expected.utility.mean():.6g} promised" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("model", "robust", "source", "message"),
    [
        ({"kind": "duality"}, "mean", {"users_per_cell": 1}, "needs an estimation error"),
        ({"kind": "duality"}, "median", SOURCE, "choose none, bound, mean"),
        ({"kind": "duality"}, [], SOURCE, "data.robust is an empty list"),
        ({"kind": "unrolled-stochastic"}, "bound", SOURCE, "set data.robust to mean"),
        (
            {"kind": "unrolled-stochastic", "start": "matched-filter"},
            "mean",
            SOURCE | {"min_rate": 0.01},
            "leave rate floors",
        ),
    ],
)
def test_bad_input(model, robust, source, message, capsys):
    assert main(command("fit", config=config(model, robust, source=source))) == 2
    assert message in capsys.readouterr().err
