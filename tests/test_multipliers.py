"""The multipliers of a V-update, against the change in its optimum and against central differences."""

from dataclasses import replace

import pytest
import torch
from small_networks import beamforming, first_surrogate, objective, power_control, rayleigh

from torchpct.network import units
from torchpct.updates.backends import maximise
from torchpct.updates.interface import BACKENDS, Settings
from torchpct.utilities import parse_utility

UTILITY, STEP = parse_utility("pf + 2*slqp(count=2)"), 1e-4
CASES = {
    "mqft": (beamforming(), "mqft"),
    "wmse": (beamforming(), "wmse"),
    "bands and streams": (beamforming(bands=2, streams=2, gain_db=10), "mqft"),
    "multicast": (beamforming(groups=[0, 1, 0, 2]), "mqft"),
    "qft": (power_control(), "qft"),
    "lft": (power_control(), "lft"),
}


def shares(system, surrogate, settings):
    multipliers = maximise(system, UTILITY, surrogate, replace(settings, dual=True)).multipliers
    return multipliers / multipliers.sum()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("case", ["mqft", "wmse", "bands and streams", "multicast"])
def test_they_are_the_rise_of_the_optimum(case, backend):
    network, algorithm = CASES[case]
    system = units.normalise(network)
    surrogate = first_surrogate(system, algorithm)

    def optimum(change):
        moved = replace(surrogate, constant=surrogate.constant + change.view_as(surrogate.constant))
        return objective(system, UTILITY, moved, maximise(system, UTILITY, moved, Settings()).beams)

    moves = STEP * torch.eye(surrogate.constant.numel()).double()
    rises = torch.cat([optimum(move) - optimum(-move) for move in moves])
    found = shares(system, surrogate, Settings(backend)).flatten()
    torch.testing.assert_close(found, rises / rises.sum(), rtol=0, atol=1e-4)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("case", CASES)
def test_their_gradient(case, backend):
    network, algorithm = CASES[case]
    system = units.normalise(network)
    direction = rayleigh(*system.channel.coupling.shape, seed=9).real

    def at(change, settings):
        moved = replace(
            system,
            channel=replace(system.channel, coupling=system.channel.coupling * (1 + change * direction)),
        )
        found = shares(moved, first_surrogate(moved, algorithm), settings).flatten()
        return found @ torch.arange(len(found)).double().cos()

    zero, exact = torch.zeros((), dtype=torch.float64, requires_grad=True), Settings(accuracy=1e-11)
    (gradient,) = torch.autograd.grad(at(zero, Settings(backend)), zero)
    difference = (at(STEP, exact) - at(-STEP, exact)) / (2 * STEP)
    assert abs(difference) > 1e-3
    assert gradient.item() == pytest.approx(difference.item(), rel=3e-3)
