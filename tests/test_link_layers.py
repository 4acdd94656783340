"""Each kind of link in the layers of `torchpct.nn`, and in training."""

import pytest
import torch
import yaml
from link_settings import LOADS, SETTINGS, cell_free, coefficients, uplink

from torchpct import nn, solve
from torchpct.cli.main import main
from torchpct.io import load_solution, save_network

UTILITY = "sum + 2*slqp(count=2)"


@pytest.mark.filterwarnings("ignore:The method matched-filter")
@pytest.mark.parametrize("name", SETTINGS)
def test_a_layer_is_one_iteration_and_its_receivers_carry_gradients(name):
    network, layer = SETTINGS[name](), nn.VUpdate("mqft")
    start = solve(network, UTILITY, "matched-filter").beamformers
    torch.testing.assert_close(
        network.rates(layer(network, UTILITY, start)),
        solve(network, UTILITY, "mqft", iterations=1).rates,
        rtol=1e-5,
        atol=1e-6,
    )
    receivers = network.receivers(start)
    direction = receivers * torch.arange(receivers.numel()).cos().view_as(receivers)

    def loss(step):
        rates = network.rates(layer(network, UTILITY, start, receivers=receivers + step * direction))
        return (rates * torch.arange(4).cos()).sum()

    slope = torch.func.grad(loss)(torch.tensor(0.02, dtype=torch.float64))
    assert slope.item() == pytest.approx((loss(0.0201) - loss(0.0199)).item() / 2e-4, rel=2e-3)


def interfering(samples):
    """Coefficients on which two of the paper's steps are still far from a local optimum."""
    network = coefficients(samples, loads=LOADS)
    return network.replace(interference=40 * network.interference**2, signal=network.signal**3)


@pytest.mark.parametrize(
    "build",
    [
        pytest.param(lambda samples: cell_free(samples, clusters=2, snr_gap_db=3), marks=pytest.mark.full),
        uplink,
        pytest.param(interfering, marks=pytest.mark.full),
    ],
    ids=["cell-free", "uplink", "coefficients"],
)
def test_a_network_trains_on_a_file_and_predicts(build, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_network("set.npz", network := build(12))
    data = {"utility": UTILITY, "batch_size": 4, "train": [{"file": "set.npz", "samples": [0, 8]}]}
    data["validation"] = {"mine": {"file": "set.npz", "samples": [8, 12]}}
    model = {"kind": "unrolled-mqft", "layers": 2, "start": "matched-filter", "learning_rate": 0.01}
    with open("fit.yaml", "w", encoding="utf-8") as file:
        yaml.safe_dump({"model": model, "data": data, "trainer": {"max_steps": 8}}, file)
    assert main(["fit", "--config", "fit.yaml", "--out", "mine.pt"]) == 0
    assert main(["solve", "set.npz", "--utility", UTILITY, "--checkpoint", "mine.pt", "--out", "r.npz"]) == 0
    found = load_solution("r.npz")
    torch.testing.assert_close(network.project(found.beamformers), found.beamformers)
    assert (found.combiners is not None) == network.uplink
    classic = solve(network, UTILITY, "mqft", iterations=2)
    assert found.utility[8:].mean() > classic.utility[8:].mean()
