"""The reference models: what they compute, how they are trained and stored, and how well they do."""

import copy
import pickle

import pytest
import torch
from link_settings import SETTINGS
from small_networks import beamforming, power_control

from torchpct import InputError, ModelWarning, nn, solve
from torchpct.cli.main import main
from torchpct.scenarios import Scenario


def share(network, utility, method, reference):
    ours, theirs = (solve(network, utility, each).utility.mean() for each in (method, reference))
    return ours / theirs


def test_untrained_unfolded_wmmse_is_wmmse():
    network, model = power_control(samples=3), nn.UnfoldedWMMSE(3)
    model.read.bias.data[1] = -100  # b, which is otherwise 0.01
    expected = solve(network, "sum", "wmmse", iterations=3, tolerance=0).beamformers
    torch.testing.assert_close(model(network, "sum"), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("kind", [nn.MLP, nn.GNN, nn.UnfoldedWMMSE])
def test_each_takes_every_kind_of_link(kind):
    for name in ("clusters and more", "uplink and more", "shared budgets"):
        network = SETTINGS[name]()
        solution = solve(network, "pf", kind(2, 8))
        torch.testing.assert_close(network.project(solution.beamformers), solution.beamformers)
        torch.testing.assert_close(solution.rates, network.rates(solution.beamformers))
        torch.testing.assert_close(solution.history[:, -1], solution.utility)
    with pytest.raises(InputError, match="cannot handle rate floors"):
        solve(beamforming(min_rate=0.1), "sum", kind(2, 8))


def test_an_mlp_keeps_its_first_size(tmp_path):
    model, network = nn.MLP(2, 8), beamforming(bands=2)
    with pytest.raises(InputError, match="no size yet"):
        nn.save(model, tmp_path / "mlp.pt")
    expected = model(network, "sum")
    nn.save(model, tmp_path / "mlp.pt")
    loaded = nn.load(tmp_path / "mlp.pt")
    for each in (loaded, copy.deepcopy(loaded), pickle.loads(pickle.dumps(loaded))):  # noqa: S301
        assert torch.equal(each(network, "sum"), expected)
        with pytest.raises(InputError, match=r"for 4 links in 2 band\(s\), not 6 in 1"):
            each(power_control(), "sum")


@pytest.mark.parametrize(
    "recipe", ["mlp", *(pytest.param(name, marks=pytest.mark.full) for name in ("gnn", "unfolded-wmmse"))]
)
def test_a_recipe_improves_its_model(recipe, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = "--trainer.max_steps=20 --trainer.enable_progress_bar=false --trainer.logger=false --baselines=[]"
    flags += " --data.validation=null --data.utility=sum --data.batch_size=32 --model.layers=2 --out=model.pt"
    source = "--data.train=[{preset: interference-channel, cells: 3, max_power_dbm: 50}]"
    assert (
        main(["fit", f"--config={recipe}.yaml", "--model.learning_rate=0.005", source, *flags.split()]) == 0
    )
    network = Scenario.preset("interference-channel", cells=3, max_power_dbm=50).draw(64, 7)
    model = nn.load("model.pt")
    assert (model.KIND, model.layers) == (recipe, 2)
    assert share(network, "sum", model, type(model)(2)) > 1.05


def test_the_shipped_gnn_is_near_auto_on_dense():
    assert share(Scenario.preset("dense").draw(4, 1), "slqp(10%)", "gnn", "auto") > 0.95


@pytest.mark.filterwarnings("error")
def test_a_shipped_model_warns_of_what_it_was_not_trained_for():
    network = Scenario.preset("d2d", cells=90).draw(1)
    for method in ("gnn", "unfolded-wmmse"):
        solve(network, "sum", method, iterations=1)
    solve(network, "slqp(10%)", "gnn", iterations=1)
    with pytest.warns(ModelWarning, match=r"unfolded-wmmse-power.pt was trained for sum, not slqp\(10%\)"):
        solve(network, "slqp(10%)", "unfolded-wmmse", iterations=1)
    with pytest.warns(ModelWarning, match="gnn-power.pt was trained for .* not alpha_fair"):
        solve(network, "alpha_fair(3)", "gnn", iterations=1)


@pytest.mark.parametrize("method", ["gnn", "unfolded-wmmse"])
@pytest.mark.parametrize("preset", ["interference-channel", "d2d"])
def test_the_shipped_models_match_wmmse(method, preset):
    assert share(Scenario.preset(preset).draw(16, 1), "sum", method, "wmmse") > 0.97
