"""Duality layers and unrolled networks: their algebra, their symmetries and the shipped weights."""

import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from small_networks import beamforming, power_control, rayleigh

from torchpct import ChannelWarning, InputError, ModelWarning, Network, SLqP, nn, solve
from torchpct.learned import designs
from torchpct.learned.coverage import Coverage
from torchpct.learned.model import Problem
from torchpct.network import units
from torchpct.scenarios import Scenario
from torchpct.updates.interface import Settings
from torchpct.utilities import parse_utility

pytestmark = pytest.mark.filterwarnings("ignore::torchpct.ModelWarning")

SMALL = Scenario.preset("dense", users_per_cell=2, tx_antennas=4)


@pytest.mark.parametrize("algorithm", ["mqft", "wmse"])
@pytest.mark.parametrize("start", ["matched-filter", "scalars"])
def test_an_untrained_unrolled_network_is_the_classic_algorithm(algorithm, start):
    network, utility = beamforming(samples=3), SLqP(count=2)
    system = units.normalise(network)
    trace = designs.build(f"unrolled-{algorithm}", 3, start=start).trace(Problem(system, utility))
    classic = solve(network, utility, algorithm, iterations=3, tolerance=0)
    torch.testing.assert_close(trace.values(system, utility).T, classic.history, atol=0, rtol=1e-5)


@pytest.mark.parametrize("backend", ["native", "cvxpylayers"])
def test_gradients_to_the_start_and_steps_match_finite_differences(backend):
    system, utility = units.normalise(beamforming(seed=1)), SLqP(count=4)
    network = designs.build("unrolled-wmse", 2, step_width=0).double()

    def value(backend="native"):
        return utility(
            network.trace(Problem(system, utility, Settings(backend, accuracy=1e-9))).rates[-1]
        ).sum()

    value(backend).backward()
    last = network.steps[1]
    for parameter in (network.start.nulling, network.start.inversion, last.extrapolation, last.receiver_step):
        with torch.no_grad():
            # The differences are native, since they would drown in the conic solver's tolerance.
            parameter += 0.01
            above = value()
            parameter -= 0.02
            below = value()
            parameter.zero_()
        assert parameter.grad == pytest.approx((above - below).item() / 0.02, rel=1e-3)


def test_the_gradient_to_the_channel_matches_finite_differences():
    network, direction = SMALL.draw(4, seed=1), rayleigh(4, 14, 7, 2, 4).real

    def value(step, method):
        changed = network.replace(channel=network.channel * (1 + step[:, None, None, None, None] * direction))
        return solve(changed, "slqp(count=2)", method, iterations=3).utility

    step = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    value(step, "learned").sum().backward()
    # Only double precision allows a step so short that it crosses no kink.
    precise = nn.load("learned").double().requires_grad_(False)
    slope = (value(step.detach() + 1e-6, precise) - value(step.detach() - 1e-6, precise)) / 2e-6
    torch.testing.assert_close(step.grad, slope, atol=2e-3, rtol=0)


@pytest.mark.parametrize("gains", [False, True])
def test_the_order_of_users_and_cells_does_not_matter(gains):
    network = Scenario(users_per_cell=(3, 0, 1, 2, 4, 1, 2), spacing_m=700, power_control=gains).draw(
        3, seed=2
    )
    generator = torch.Generator().manual_seed(0)
    users, cells = torch.randperm(13, generator=generator), torch.randperm(7, generator=generator)
    name = "gains" if gains else "channel"
    shuffled = network.replace(
        **{name: getattr(network, name)[:, users][:, :, cells]},
        serving=cells.argsort()[network.serving[users]],
    )
    first, second = (solve(each, "slqp(20%)", "learned", iterations=6) for each in (network, shuffled))
    torch.testing.assert_close(second.rates, first.rates[:, users], atol=0, rtol=2e-3)


@settings(max_examples=20)
@given(
    sizes=st.tuples(st.integers(1, 9), st.integers(1, 4), st.integers(1, 3), st.integers(1, 12)),
    gain_db=st.sampled_from([-300, -60, 0, 30, 60, 120, 400]),
    twins=st.booleans(),
    seed=st.integers(0, 99),
)
def test_any_network_gets_finite_beams_within_budget(sizes, gain_db, twins, seed):
    channel = rayleigh(2, *sizes, seed=seed) * 10 ** (gain_db / 20)
    if twins:
        channel[:, -1] = channel[:, 0]
    serving = torch.randint(sizes[1], (2, sizes[0]), generator=torch.Generator().manual_seed(seed))
    network = Network(channel, serving)
    system, beams = (
        units.normalise(network),
        units.to_beams(network, solve(network, "slqp(25%)", "learned").beamformers),
    )
    assert beams.isfinite().all()
    assert system.power.loads(beams).max() <= 1 + 1e-12
    assert (beams != 0).any()


def test_a_user_with_no_channel_leaves_the_rest_as_they_were():
    network = SMALL.draw(4, seed=4)
    channel = network.channel.clone()
    channel[:, 0] = 0
    with pytest.warns(ChannelWarning):
        blocked = solve(network.replace(channel=channel), "slqp(count=3)", "learned")
    without = solve(
        network.replace(channel=channel[:, 1:], serving=network.serving[1:]), "slqp(count=2)", "learned"
    )
    assert (blocked.rates[:, 0] == 0).all()
    assert blocked.utility.mean().item() == pytest.approx(without.utility.mean().item(), rel=0.01)


@pytest.mark.parametrize(
    ("method", "scenario", "reference", "share"),
    [
        ("learned", SMALL, "mqft", 0.99),
        ("learned", Scenario(users_per_cell=3, tx_antennas=6, rx_antennas=3), "wmse", 0.99),
        ("learned", Scenario.preset("power-control-150", users_per_cell=3), "qft", 0.995),
        ("unrolled-mqft", SMALL, "mqft", 0.995),
        ("unrolled-wmse", SMALL, "wmse", 0.995),
    ],
)
def test_shipped_networks_come_close_to_a_long_run(method, scenario, reference, share):
    network = scenario.draw(12, seed=5)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ModelWarning)
        found = solve(network, "slqp(10%)", method)
    assert found.utility.mean() > share * solve(network, "slqp(10%)", reference, iterations=60).utility.mean()
    assert (found.history.diff() >= 0).all()
    torch.testing.assert_close(found.history[:, -1], found.utility, atol=0, rtol=2e-3)


def test_iterations_sets_the_number_of_layers():
    network = SMALL.draw(3, seed=6)
    none, few, many = (solve(network, "slqp(10%)", "learned", iterations=count) for count in (0, 4, 40))
    assert (none.iterations.tolist(), many.iterations.tolist()) == ([0] * 3, [40] * 3)
    torch.testing.assert_close(many.history[:, :5], few.history)
    assert (none.utility < few.utility).all()
    with pytest.raises(InputError, match="has 3 V-updates"):
        solve(network, "slqp(10%)", "unrolled-mqft", iterations=4)


@pytest.mark.parametrize(
    ("scenario", "utility", "message"),
    [
        (Scenario(users_per_cell=20, tx_antennas=2), "min", "users, not 140"),
        (Scenario(users_per_cell=1, max_power_dbm=-40), "min", "median SNRs"),
    ],
)
def test_it_says_when_it_is_outside_its_training(scenario, utility, message):
    network = scenario.draw(1)
    with pytest.warns(ModelWarning, match=message):
        solve(network, utility, "learned", iterations=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ModelWarning)
        solve(network, utility, "auto", iterations=0)


def test_a_network_for_another_problem_or_method_is_refused():
    with pytest.raises(InputError, match="is for beamforming, and these channels are for power control"):
        solve(power_control(), "min", checkpoint="learned")
    with pytest.raises(InputError, match="for the method learned, not unrolled-mqft"):
        solve(beamforming(), "min", "unrolled-mqft", checkpoint="learned")


def test_the_percentile_of_training_is_covered_at_other_sizes():
    coverage, utility = Coverage(), SLqP(percentile=10)
    coverage.add(units.normalise(SMALL.draw(4)), utility)
    larger = units.normalise(Scenario.preset("dense", users_per_cell=3, tx_antennas=4).draw(4))
    assert coverage.outside_training(larger, utility) == []
    assert coverage.outside_training(larger, parse_utility("pf")) == ["SLqP, not pf"]
    assert coverage.outside_training(larger, SLqP(percentile=20)) == ["percentiles up to 10, not slqp(20%)"]
