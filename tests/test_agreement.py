"""The two back ends solve the same V-update, and iterating it never lowers the utility."""

import cvxpy as cp
import pytest
import torch
from small_networks import OPTIONS, beamforming, first_surrogate, objective, power_control

from torchpct import solve
from torchpct.network import rates, units
from torchpct.scenarios import Scenario
from torchpct.updates import conic, native
from torchpct.updates.interface import Settings
from torchpct.updates.surrogates import SURROGATES
from torchpct.utilities import Custom, Sum, parse_utility

UTILITIES = [
    "slqp(50%)",
    "sum",
    "min",
    "pf",
    "geomean",
    "harmonic_mean",
    "alpha_fair(0.5)",
    "alpha_fair(3)",
    "sum + 10*slqp(25%)",
    "mean(per_cell(slqp(10%)))",
    "geomean(per_cell(slqp(10%)))",
    "min(per_cell(sum))",
    "slqp(log(rates), 50%)",
    "min({weights}*rates)",
    "sum({weights}*log(1 + rates))",
    "pf(per_group(min, {groups}))",
    "min(mean, 2*min) + log(sum)",
]
DRAWS = {"mqft": beamforming, "wmse": beamforming, "qft": power_control, "lft": power_control}


def fitted(text, system):
    users = range(system.serving.shape[1])
    return parse_utility(text.format(weights=[1 + k for k in users], groups=[k // 2 for k in users]))


def check_agreement(system, utility, algorithm, steps=2):
    """Compare the back ends along the native iterates, with no safeguard to hide a descent."""
    surrogate, before = first_surrogate(system, algorithm), None
    for _ in range(steps):
        updates = [end.maximise(system, utility, surrogate, Settings()) for end in (native, conic)]
        assert all(update.solved.all() for update in updates)
        assert all(system.power.loads(update.beams).max() <= 1 + 1e-9 for update in updates)
        ours, reference = (objective(system, utility, surrogate, update.beams) for update in updates)
        # A sum of logarithms may pass through 0, and its absolute error is the rates' relative one.
        torch.testing.assert_close(ours, reference, rtol=1e-5, atol=1e-5 * (utility._lower_bound < 0))
        beams = updates[0].beams
        after = rates.utility_of_beams(system, utility, beams)
        assert before is None or (after >= before - 1e-6 * before.abs()).all()
        surrogate, before = SURROGATES[algorithm](system, beams, rates.receivers(system, beams)), after


@pytest.mark.parametrize("algorithm", DRAWS)
@pytest.mark.parametrize("text", UTILITIES)
def test_each_utility(text, algorithm):
    system = units.normalise(DRAWS[algorithm](seed=UTILITIES.index(text)))
    check_agreement(system, fitted(text, system), algorithm)


@pytest.mark.parametrize("algorithm", ["mqft", "wmse"])
@pytest.mark.parametrize("option", OPTIONS)
def test_each_option(option, algorithm):
    system = units.normalise(beamforming(samples=2, **OPTIONS[option]))
    check_agreement(system, parse_utility("sum + 2*slqp(count=2)"), algorithm)


@pytest.mark.parametrize("algorithm", ["mqft", "wmse"])
def test_every_option_at_once(algorithm):
    options = {name: value for option in OPTIONS.values() for name, value in option.items()}
    system = units.normalise(beamforming(**options | {"min_rate": [0.3, 0, 0.2]}))
    system = system.with_rate(offset=torch.tensor([[1.0, 0, 0.5]]).double())
    check_agreement(system, parse_utility("geomean(per_cell(slqp(50%)))"), algorithm)


@pytest.mark.parametrize("algorithm", ["qft", "lft"])
def test_power_control_with_bands_floors_and_offsets(algorithm):
    system = units.normalise(power_control(bands=3, min_rate=0.2))
    system = system.with_rate(offset=torch.arange(6.0).double()[None] / 4)
    check_agreement(system, parse_utility("slqp(50%)"), algorithm)


@pytest.mark.parametrize("algorithm", DRAWS)
@pytest.mark.parametrize("gain_db", [-60, 60])
@pytest.mark.parametrize("text", ["slqp(50%)", "pf"])
def test_weak_and_strong_channels(text, gain_db, algorithm):
    check_agreement(units.normalise(DRAWS[algorithm](gain_db=gain_db)), parse_utility(text), algorithm)


@pytest.mark.parametrize("algorithm", DRAWS)
@pytest.mark.parametrize("text", UTILITIES)
def test_iterations_raise_the_utility(text, algorithm):
    network = DRAWS[algorithm](samples=4)
    solution = solve(network, fitted(text, units.normalise(network)), algorithm, iterations=8)
    assert not any(status.failed for status in solution.status)
    assert (solution.history.diff() >= 0).all()
    assert (solution.history[:, -1] > solution.history[:, 0]).all()


@pytest.mark.parametrize("algorithm", ["mqft", "lft"])
def test_other_utilities_find_cvxpylayers_by_themselves(algorithm):
    network = DRAWS[algorithm]()
    expected = solve(network, "sum + pf", algorithm, iterations=3).utility
    for utility in (
        Sum() + Custom(lambda r: cp.sum(cp.log(r))),
        f"sum + {len(network.serving)}*log(geomean)",
    ):
        found = solve(network, utility, algorithm, iterations=3).utility
        torch.testing.assert_close(found, expected, rtol=1e-4, atol=0)


@pytest.mark.parametrize("text", ["sum([1, 0, 1, 1]*log(rates))", "slqp(count=2)", "alpha_fair(0.5)"])
def test_a_user_with_no_channel(text):
    system = units.normalise(beamforming())
    system.channel.matrices[:, :, 1] = 0
    check_agreement(system, parse_utility(text), "mqft")


@pytest.mark.parametrize("alpha", [1 - 1e-4, 1 + 1e-4, 1 + 1e-8])
def test_alpha_fairness_tends_to_proportional_fairness(alpha):
    found, expected = (
        solve(beamforming(), text, "wmse", iterations=1, backend="cvxpylayers").rates
        for text in (f"alpha_fair({alpha})", "pf")
    )
    torch.testing.assert_close(found, expected, rtol=1e-2, atol=0)


@pytest.mark.parametrize("algorithm", ["qft", "lft"])
def test_a_steep_utility_on_rates_of_very_different_sizes(algorithm):
    network = Scenario.preset("power-control", users_per_cell=2, bands=3).draw(3)
    solution = solve(network, "alpha_fair(5)", algorithm, iterations=3)
    assert (solution.history[:, 1] > solution.history[:, 0]).all()
