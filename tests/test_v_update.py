"""The native V-update against CVXPY with Clarabel."""

import numpy as np
import pytest
import references
import torch
from dual_bound import dual_bound
from small_networks import crowded_cells, first_surrogate, objective, rayleigh

from torchpct import Network, SLqP
from torchpct.network import units
from torchpct.scenarios import Scenario
from torchpct.solvers.initialisers import matched_filter
from torchpct.updates.backends import maximise
from torchpct.updates.interface import Settings

ALGORITHMS = ["mqft", "wmse"]


def native(system, count, algorithm):
    update = maximise(system, SLqP(count=count), first_surrogate(system, algorithm), Settings())
    assert update.solved.all()
    assert system.power.loads(update.beams).max() <= 1 + 1e-12
    return update.beams


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("antennas", [1, 2, 3, 8, 9, 64])
def test_matches_the_papers_equations(antennas, algorithm):
    """Twenty cases each, with uneven and empty cells, every K_q, and identical users in every fourth."""
    for seed in range(20):
        random = np.random.default_rng([antennas, seed])
        users, transmitters, receive = random.integers([2, 1, 1], [6, 4, 4])
        channel = rayleigh(users, transmitters, receive, antennas, seed=seed).numpy() / np.sqrt(antennas)
        channel *= 10 ** random.uniform(-0.3, 0.8, (users, transmitters, 1, 1))
        serving = random.integers(transmitters, size=users)
        if seed % 4 == 0:
            channel[1], serving[1] = channel[0], serving[0]
        system, count = units.normalise(Network(channel[None], serving)), 1 + seed % int(users)

        start = matched_filter(system)[0, 0, :, 0].numpy()
        optimum, objective_at = references.v_update(channel, serving, start, count, algorithm)
        achieved = objective_at(native(system, count, algorithm)[0, 0, :, 0].numpy())
        assert achieved == pytest.approx(optimum, rel=1e-5), seed


def check_against_clarabel(network, count, algorithm):
    """Through the scaled cone program, since Clarabel cannot solve the plain one on such channels."""
    system, utility = units.normalise(network), SLqP(count=count)
    surrogate = first_surrogate(system, algorithm)
    reference = maximise(system, utility, surrogate, Settings("cvxpylayers"))
    assert reference.solved.all()
    achieved = objective(system, utility, surrogate, native(system, count, algorithm))
    torch.testing.assert_close(
        achieved, objective(system, utility, surrogate, reference.beams), rtol=1e-5, atol=0
    )


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("count", [1, 2, 6])
@pytest.mark.parametrize("antennas", [2, 12])
def test_gains_shifted_by_60_db(antennas, count, algorithm):
    shift = torch.tensor([1e-3, 1e3]).repeat(5).view(-1, 1, 1, 1, 1)
    check_against_clarabel(Network(rayleigh(10, 6, 2, 2, antennas) * shift, [0, 1] * 3), count, algorithm)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_the_papers_network(algorithm):
    check_against_clarabel(Scenario.preset("paper").draw(2, seed=11), 2, algorithm)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(
    "scenario",
    [
        Scenario(users_per_cell=10, tx_antennas=64, spacing_m=100),
        Scenario(users_per_cell=1, tx_antennas=16, rx_antennas=1, max_power_dbm=103),
        Scenario(uneven=True, shadowing_db=12, spacing_m=200, tx_correlation=0.95),
        Scenario(max_power_dbm=-17),
        Scenario(users_per_cell=1, bands=40),
    ],
    ids=["massive at high SINR", "slack budgets", "wide SINR range", "faint", "many bands"],
)
def test_hard_networks_reach_their_dual_bound(scenario, algorithm):
    system = units.normalise(scenario.draw(2, seed=12))
    surrogate = first_surrogate(system, algorithm)
    for count in (1, 3, scenario.users):
        beams = native(system, count, algorithm)
        bounds = [dual_bound(system, count, surrogate, beams, sample) for sample in range(2)]
        assert objective(system, SLqP(count=count), surrogate, beams).tolist() == pytest.approx(
            bounds, rel=1e-5
        )


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_the_dual_bound_holds_for_beams_that_are_not_optimal(algorithm):
    system = units.normalise(Scenario(users_per_cell=2).draw(1))
    surrogate, best = first_surrogate(system, algorithm), native(system, 3, algorithm)
    bound = dual_bound(system, 3, surrogate, 0.99 * best + 0.01 * matched_filter(system), 0)
    assert bound > objective(system, SLqP(count=3), surrogate, best).item()


@pytest.mark.parametrize("algorithm", ["qft", "lft"])
@pytest.mark.parametrize("count", [1, 4, 12])
def test_power_control_in_few_cells(count, algorithm):
    check_against_clarabel(crowded_cells(samples=4), count, algorithm)
