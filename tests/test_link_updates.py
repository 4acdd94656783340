"""Each kind of link on both back ends: the same V-update, and gradients that match differences."""

import pytest
import torch
from link_settings import SETTINGS, levels
from small_networks import rayleigh
from test_agreement import check_agreement

from torchpct import solve
from torchpct.network import units
from torchpct.network.settings import per_sample
from torchpct.updates.interface import BACKENDS
from torchpct.utilities import parse_utility

HYBRID = "sum + 2*slqp(count=2)"
CASES = [(name, kind) for name in SETTINGS for kind in (0, 1)]


def algorithm(network, kind):
    return (("qft", "lft") if network.power_control else ("mqft", "wmse"))[kind]


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_the_back_ends_agree(name, kind):
    network = SETTINGS[name]()
    check_agreement(units.normalise(network), parse_utility(HYBRID), algorithm(network, kind))


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_gradients_reach_channels_noise_and_every_budget(name, kind):
    network = SETTINGS[name]()
    derived = ("channel", "gains") if network.signal is not None else ()
    inputs = {
        key: value
        for key, value in per_sample(network).items()
        if key not in derived and (value.is_floating_point() or value.is_complex())
    }

    def loss(change, backend="native"):
        moved = {
            key: value
            + step
            * (rayleigh(*value.shape, seed=9) if value.is_complex() else value * levels(*value.shape, seed=9))
            for step, (key, value) in zip(change, inputs.items(), strict=True)
        }
        options = {"iterations": 2, "tolerance": 0, "backend": backend}
        rates = solve(network.replace(**moved), HYBRID, algorithm(network, kind), **options).rates
        return (rates * torch.arange(4).cos()).sum()

    moves = 1e-4 * torch.eye(len(inputs), dtype=torch.float64)
    differences = torch.stack([loss(move) - loss(-move) for move in moves]) / 2e-4
    assert differences.abs().min() > 1e-3, dict(zip(inputs, differences.tolist(), strict=True))
    for backend in BACKENDS:
        zero = torch.zeros(len(inputs), dtype=torch.float64, requires_grad=True)
        (gradient,) = torch.autograd.grad(loss(zero, backend), zero)
        torch.testing.assert_close(gradient, differences, rtol=1e-3, atol=1e-4)
