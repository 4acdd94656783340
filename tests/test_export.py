"""An exported program gives its model's beams on other channels, and needs no torchpct."""

import subprocess
import sys
from pathlib import Path
from runpy import run_path

import pytest
import torch
from link_settings import LOADS, coefficients, levels
from small_networks import beamforming, power_control

from torchpct import InputError, ModelWarning, nn, solve

pytestmark = pytest.mark.filterwarnings("ignore::torchpct.ModelWarning")

UTILITY = "slqp(count=2)"


def by_rates(network, utility):
    beams = network.project(network.direct_channel[:, 0, :, 0].conj())
    beams = network.project(beams * network.extras["gain"] / network.rates(beams)[..., None])
    return {"beamformers": beams, "channel": network.channel, "receivers": network.receivers(beams)}


@pytest.mark.full
def test_the_networks_own_operations_and_further_inputs():
    first, second = (
        beamforming(
            seed, error_variance=levels(1, 4, 2, seed=seed), extras={"gain": levels(1, 1, 1, seed=seed)}
        )
        for seed in (0, 1)
    )
    program = nn.export(by_rates, first, UTILITY, inputs=["error_variance", "gain"]).module()
    found = program(second.channel, second.error_variance, second.extras["gain"])
    torch.testing.assert_close(found, by_rates(second, UTILITY))


@pytest.mark.full
def test_programs_run_where_torchpct_cannot_be_imported(tmp_path):
    graph_network = run_path(str(Path(__file__).parents[1] / "examples" / "graph_network.py"))["GraphNetwork"]
    for name, model, options, draw, field in (
        ("blocks", graph_network(8, rounds=1), {}, beamforming, "channel"),
        ("learned", "learned", {"iterations": 1}, power_control, "gains"),
    ):
        torch.export.save(nn.export(model, draw(0, 2), UTILITY, **options), tmp_path / f"{name}.pt2")
        expected = solve(other := draw(1, 2), UTILITY, model, **options).beamformers
        torch.save((getattr(other, field), expected.detach()), tmp_path / f"{name}.pt")
    script = """
import sys, torch
sys.modules["torchpct"] = None
for name in ("blocks", "learned"):
    channel, expected = torch.load(f"{name}.pt")
    program = torch.export.load(f"{name}.pt2").module()
    torch.testing.assert_close(program(channel), expected, atol=1e-4, rtol=0)
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=tmp_path)


@pytest.mark.full
def test_duality_layers_inside_a_model_have_no_second_run():
    class Halved(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.inner = nn.Duality(1).double()

        def forward(self, network, utility):
            return self.inner(network, utility) / 2

    model = Halved()
    with pytest.warns(ModelWarning, match="no greedy start"):
        program = nn.export(model, power_control(), "sum").module()
    assert "trace" not in vars(model.inner)
    assert model.inner.start.requires_grad
    model.inner.truncate = True  # in training mode, it then runs its layers once
    other = power_control(1)
    torch.testing.assert_close(program(other.gains), model(other, "sum"))


@pytest.mark.full
def test_coefficients_are_two_inputs():
    network = coefficients(loads=LOADS)
    program = nn.export(
        lambda network, utility: nn.Graph(network).beamformers * network.gains.amin(), network, "sum"
    )
    other = network.replace(signal=network.signal / 50, interference=network.interference.mT)
    expected = nn.Graph(other).beamformers * other.gains.amin()
    torch.testing.assert_close(program.module()(other.signal, other.interference), expected)


def test_no_value_of_the_example_becomes_a_constant_unseen():
    def branching(network, utility):
        beams = network.direct_channel[:, 0, :, 0].conj() / 100
        return beams if network.channel.abs().mean() > 0.1 else 2 * beams

    network = beamforming()
    program = nn.export(branching, network, UTILITY).module()
    torch.testing.assert_close(program(2 * network.channel), 2 * branching(network, UTILITY))
    with pytest.raises(RuntimeError, match="another branch"):
        program(network.channel / 100)

    def through_numpy(network, utility):
        beams = torch.zeros(1, 4, 3, dtype=torch.complex128)
        beams[:, 0].copy_(network.direct_channel[:, 0, 0, 0] / 100)
        return beams.numpy()

    with pytest.raises(InputError, match="calls numpy on values that depend on the channel"):
        nn.export(through_numpy, network, UTILITY)


def test_refusals_give_the_reason():
    network = beamforming()
    for model, options, message in (
        ("unrolled-mqft", {}, "V-updates call a convex solver"),
        ("unrolled-stochastic", {}, "random draws of the error"),
        ("distributed", {}, "a program of its own"),
        (
            lambda network, utility: nn.Unrolled("mqft", 1)(network, utility),
            {},
            "V-update runs outside PyTorch",
        ),
        (lambda network, utility: 9 * nn.Graph(network).beamformers, {}, "breaks a power budget"),
        (by_rates, {"iterations": 2}, "leave it out"),
        (nn.GNN(), {"inputs": ["serving"]}, "'serving' cannot be an input"),
        (nn.GNN, {}, "give an instance"),
    ):
        with pytest.raises(InputError, match=message):
            nn.export(model, network, UTILITY, **options)
