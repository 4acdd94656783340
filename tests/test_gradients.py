"""Gradients through two steps of each back end, against central differences.

Every user counts in these utilities, so the optimum is unique. The loss is not the utility, whose gradient
would say little about the beams at its own optimum.
"""

import pytest
import torch
from small_networks import OPTIONS, beamforming, crowded_cells, power_control, rayleigh

from torchpct import solve
from torchpct.network import units
from torchpct.solvers.initialisers import matched_filter
from torchpct.solvers.step import State, Step
from torchpct.updates.interface import BACKENDS, Settings
from torchpct.utilities import parse_utility

HYBRID = "sum + 2*slqp(count=2)"
# Differences divide the solver's error by the step, so they come from the most accurate solves to be had.
STEP, EXACT = 1e-4, Settings(accuracy=1e-11)


def loss(network, text, algorithm, settings, change, offset=None):
    """Weighted rates after two steps. `change` moves the channel, the extrapolation and the receiver step."""
    name = "gains" if network.power_control else "channel"
    values = getattr(network, name)
    direction = rayleigh(*values.shape, seed=9)
    moved = (
        values * (1 + change[0] * direction.real) if network.power_control else values + change[0] * direction
    )
    system, utility = (
        units.normalise(network.replace(**{name: moved})).with_rate(offset=offset),
        parse_utility(text),
    )
    step = Step(algorithm)
    # LFT reads its weights from the receivers, and in crowded cells a long step lowers the utility.
    receiver_step = 0.005 if algorithm == "lft" and network.serving.shape[-1] > 6 else 0.05
    parameters = {"extrapolation": 0.1 + change[1], "receiver_step": receiver_step + change[2]}
    state = State.at(system, utility, 0.7 * matched_filter(system))
    for _ in range(2):
        state = torch.func.functional_call(step, parameters, (system, utility, state, settings))
    assert (state.streak == 2).all()
    achieved = state.rates(system)
    return (achieved * torch.arange(achieved.shape[1]).cos()).sum()


def check_gradients(network, text, algorithm, backend, offset=None):
    def at(change, settings=EXACT):
        return loss(network, text, algorithm, settings, change, offset)

    zero = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(at(zero, Settings(backend)), zero)
    differences = torch.stack([at(move) - at(-move) for move in STEP * torch.eye(3).double()]) / (2 * STEP)
    assert differences[: 2 if algorithm == "lft" else 3].abs().min() > 1e-4  # LFT has no receivers to move
    torch.testing.assert_close(gradient, differences, rtol=1e-3, atol=0)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("algorithm", ["mqft", "wmse"])
@pytest.mark.parametrize("option", OPTIONS)
def test_each_option(option, algorithm, backend):
    check_gradients(beamforming(**OPTIONS[option]), HYBRID, algorithm, backend)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("algorithm", ["qft", "lft"])
@pytest.mark.parametrize(("text", "bands"), [("pf", 1), ("sum + 10*min", 1), ("sum + 2*slqp(count=2)", 2)])
def test_power_control(text, bands, algorithm, backend):
    check_gradients(power_control(bands=bands, gain_db=10), text, algorithm, backend)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("text", ["min", "harmonic_mean", "alpha_fair(0.5)", "geomean(per_cell(min))"])
def test_other_utilities(text, backend):
    check_gradients(beamforming(), text, "mqft", backend)


@pytest.mark.parametrize("backend", BACKENDS)
def test_offsets(backend):
    check_gradients(beamforming(), "pf", "wmse", backend, offset=torch.tensor([[1.0, 0, 2, 0]]).double())


@pytest.mark.parametrize("backend", BACKENDS)
def test_solve_reaches_the_channel(backend):
    network = beamforming(samples=2)
    direction = rayleigh(*network.channel.shape, seed=9)

    def value(change):
        moved = network.replace(channel=network.channel + change * direction)
        return solve(moved, "slqp(count=2)", "mqft", iterations=2, backend=backend).utility.sum()

    zero = torch.zeros((), dtype=torch.float64, requires_grad=True)
    expected = (value(1e-3) - value(-1e-3)).item() / 2e-3
    assert torch.autograd.grad(value(zero), zero)[0].item() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("algorithm", ["qft", "lft"])
def test_power_control_in_few_cells(algorithm):
    check_gradients(crowded_cells(), "pf", algorithm, "native")
