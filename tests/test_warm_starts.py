"""V-updates that start from the last one's solution, against cold ones."""

from dataclasses import replace

import pytest
import torch
from small_networks import OPTIONS, beamforming, crowded_cells, first_surrogate, objective

from torchpct import Network, SLqP, solve
from torchpct.network import rates, units
from torchpct.scenarios import Scenario
from torchpct.solvers.initialisers import matched_filter
from torchpct.solvers.step import State, Step
from torchpct.updates.backends import maximise
from torchpct.updates.interface import Settings
from torchpct.updates.surrogates import SURROGATES

WARM = Settings(warm=True)
CASES = [
    *((beamforming(samples=3, **each), name) for each in OPTIONS.values() for name in ("mqft", "wmse")),
    *((beamforming(samples=3, gain_db=gain), "mqft") for gain in (-60, 60)),
    *((crowded_cells(3), name) for name in ("qft", "lft")),
]


@pytest.mark.parametrize(("network", "algorithm"), CASES)
def test_warm_updates_reach_the_cold_optimum_along_an_ascent(network, algorithm):
    system, utility = units.normalise(network), SLqP(count=2)
    surrogate = first_surrogate(system, algorithm)
    for _ in range(8):
        warm = maximise(system, utility, surrogate, WARM)
        cold = maximise(system, utility, replace(surrogate, hint=None), Settings())
        assert torch.equal(warm.solved, cold.solved)
        found, expected = (objective(system, utility, surrogate, each.beams) for each in (warm, cold))
        torch.testing.assert_close(found[cold.solved], expected[cold.solved], rtol=1e-6, atol=0)
        surrogate = SURROGATES[algorithm](system, warm.beams, rates.receivers(system, warm.beams))
        surrogate = replace(surrogate, hint=warm.hint)


@pytest.mark.parametrize("spoil", [lambda hint: hint.roll(1, 0), lambda hint: hint * torch.nan])
def test_a_useless_hint_does_no_harm(spoil):
    system, utility = units.normalise(Scenario.preset("dense").draw(3, seed=5)), SLqP(count=4)
    surrogate = first_surrogate(system, "mqft")
    first = maximise(system, utility, surrogate, WARM)
    hint = torch.cat([first.hint[:, :3], spoil(first.hint[:, 3:])], 1)
    again = maximise(system, utility, replace(surrogate, hint=hint), WARM)
    assert again.solved.all()
    found, expected = (objective(system, utility, surrogate, each.beams) for each in (again, first))
    torch.testing.assert_close(found, expected, rtol=1e-8, atol=0)


@pytest.mark.parametrize("algorithm", ["mqft", "wmse"])
@pytest.mark.parametrize("preset", ["paper", "dense"])
def test_an_ascent_is_that_of_cold_steps_and_ignores_the_batch(preset, algorithm):
    network, utility = Scenario.preset(preset).draw(3, seed=5), SLqP(count=2)
    system = units.normalise(network)
    state = State.at(system, utility, matched_filter(system))
    for _ in range(12):
        state = Step(algorithm)(system, utility, state, Settings())
    together, alone = (
        solve(each, utility, algorithm, iterations=12, tolerance=0) for each in (network, network[1])
    )
    torch.testing.assert_close(together.utility, state.utility, rtol=1e-5, atol=0)
    torch.testing.assert_close(together.utility[1:2], alone.utility, rtol=1e-9, atol=0)


def test_a_warm_start_survives_the_end_of_the_only_sample_that_uses_the_last_cell():
    gains = torch.tensor([[[1e-9, 1e-9]] * 3, [[30.0, 1.0], [2.0, 1.0], [9.0, 1.0]]])
    network = Network.from_gains(gains, [[0, 1, 1], [0, 0, 0]])
    together, alone = (solve(each, "min", "lft") for each in (network, network[1]))
    assert together.iterations[0] < together.iterations[1]
    torch.testing.assert_close(together.rates[1], alone.rates[0], rtol=1e-4, atol=0)
