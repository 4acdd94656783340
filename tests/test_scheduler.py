"""The long-term scheduler: its averages, its optimum in a slot, and its saved state."""

import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import torch
from small_networks import beamforming, power_control

from torchpct import InputError, Network, Scheduler, solve
from torchpct.scenarios import Scenario
from torchpct.utilities import Custom, parse_utility

FIXTURE = Path(__file__).parent / "fixtures" / "scheduler_v1.npz"
METHODS = [("qft", power_control), ("lft", power_control), ("mqft", beamforming), ("wmse", beamforming)]


@pytest.mark.parametrize("averaging", [{"forgetting": 0.2}, {"window": 3}])
@pytest.mark.parametrize(("method", "draw"), [*METHODS, ("auto", beamforming), ("wmmse-pf", power_control)])
def test_averages_and_utility_follow_their_definitions(method, draw, averaging):
    utility = parse_utility("mean(per_cell(slqp(50%))) + sum(log(1 + rates))")
    scheduler, served = Scheduler(utility, method, iterations=3, **averaging), []
    for slot in range(5):
        network = draw(slot, samples=2)
        solution = scheduler.step(network)
        served.append(network.rates(solution.beamformers))
        if "window" in averaging:
            expected = sum(served[-3:]) / len(served[-3:])
        else:
            expected = sum(0.2 * 0.8**age * rates for age, rates in enumerate(reversed(served)))
        torch.testing.assert_close(scheduler.averages, expected)
        torch.testing.assert_close(solution.utility, utility(expected, network.serving))
        assert method == "wmmse-pf" or (solution.history.diff() >= 0).all()
    assert scheduler.slots == 5


@pytest.mark.parametrize("backend", ["native", "cvxpylayers"])
@pytest.mark.parametrize("text", ["min", "pf", "sum(log(1 + [9, 2]*rates))"])
def test_a_slot_matches_brute_force(text, backend):
    utility = parse_utility(text)
    scheduler = Scheduler(utility, "qft", backend=backend, tolerance=1e-9, iterations=300)
    scheduler.step(Network.from_gains([[[9, 0], [0, 2.0]]]))
    past, gains = scheduler.averages, torch.tensor([[20.0, 2], [8, 10]]).double()
    solution = scheduler.step(Network.from_gains(gains[None]))
    line = torch.linspace(0, 1, 20_001).double()  # one of two links is at full power
    powers = torch.cat([torch.stack(pair, 1) for pair in ((line, line**0), (line**0, line))])
    wanted = gains.diag() * powers
    rates = torch.log2(1 + wanted / (1 + powers @ gains.T - wanted))
    assert solution.utility.item() == pytest.approx(utility(0.7 * past + 0.3 * rates).max().item(), abs=1e-4)


def test_no_memory_is_the_short_term_problem():
    scheduler = Scheduler("slqp(50%)", "mqft", forgetting=1, iterations=3)
    for network in (beamforming(0), beamforming(1)):
        expected = solve(network, "slqp(50%)", "mqft", iterations=3).utility
        torch.testing.assert_close(scheduler.step(network).utility, expected)


def test_wmmse_pf_turns_to_the_user_that_it_neglected():
    network = Network.from_gains([[[100, 90], [90, 50.0]]])
    scheduler = Scheduler("min", "wmmse-pf")
    assert [scheduler.step(network).rates.argmax().item() for _ in range(2)] == [0, 1]


@pytest.mark.parametrize("averaging", [{}, {"window": 2}])
@pytest.mark.parametrize("pause", [0, 1, 3])
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, pause, averaging):
    unbroken, resumed = (Scheduler("slqp(50%)", "lft", iterations=2, seed=7, **averaging) for _ in range(2))
    for slot in range(5):
        if slot == pause:
            resumed.save(tmp_path / "state.npz")
            resumed = Scheduler.load(tmp_path / "state.npz")
        network = power_control(slot, samples=2)
        assert torch.equal(resumed.step(network).powers, unbroken.step(network).powers)


def test_auto_starts_from_the_last_answer_and_saves_it(tmp_path):
    network = Scenario.preset("dense").draw(1, seed=1).replace(min_rate=1.0)
    scheduler = Scheduler("least_power")
    first = scheduler.step(network)
    scheduler.save(tmp_path / "state.npz")
    second, resumed = (each.step(network) for each in (scheduler, Scheduler.load(tmp_path / "state.npz")))
    assert second.iterations < first.iterations / 2
    torch.testing.assert_close(second.utility, first.utility, rtol=1e-4, atol=0)
    assert torch.equal(resumed.beamformers, second.beamformers)
    fewer = network.replace(channel=network.channel[..., :-1])
    torch.testing.assert_close(scheduler.step(fewer).utility, solve(fewer, "least_power").utility)


def test_a_custom_utility_is_given_again(tmp_path):
    utility = Custom(cp.min)
    Scheduler(utility, "qft", iterations=1).save(tmp_path / "state.npz")
    with pytest.raises(InputError, match="pass it again"):
        Scheduler.load(tmp_path / "state.npz")
    solution = Scheduler.load(tmp_path / "state.npz", utility=utility).step(power_control())
    assert solution.utility.item() == pytest.approx(0.3 * solution.rates.min().item())


def test_format_2_opens():
    scheduler = Scheduler.load(FIXTURE.with_name("scheduler_v2.npz"))
    assert scheduler.slots == 1
    solution = scheduler.step(Network.from_gains([[[20.0, 0], [0, 1]]]))
    assert solution.powers[0, 0] < 0.1  # it goes on to the least power


def test_format_1_opens():
    scheduler = Scheduler.load(FIXTURE)
    assert scheduler.slots == 3
    assert scheduler.averages.tolist() == [[2.5, 1]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 5}, "Upgrade"),
        ({"past": np.full((2, 1, 2), {})}, "not plain numbers"),
        ({"past": np.full((2, 1, 2), np.nan)}, "not finite"),
        ({"past": np.ones((5, 1, 2))}, "do not match"),
        ({"past": None}, "missing"),
        ({"settings": None}, "not a scheduler"),
        ({"settings": "{"}, "state.npz"),
        ({"settings": json.dumps({"utility": "min", "colour": 1})}, "colour"),
    ],
)
def test_a_wrong_file_is_refused(tmp_path, changes, message):
    with np.load(FIXTURE) as file:
        arrays = {name: value for name, value in (dict(file) | changes).items() if value is not None}
    np.savez(tmp_path / "state.npz", **arrays)
    with pytest.raises(InputError, match=message):
        Scheduler.load(tmp_path / "state.npz")


@pytest.mark.parametrize(
    "settings",
    [
        {"forgetting": 0},
        {"forgetting": 2},
        {"window": 0},
        {"window": 2, "forgetting": 0.1},
        {"method": "best"},
    ],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        Scheduler("min", **settings)


def test_a_slot_of_another_size_is_refused_and_changes_nothing():
    scheduler = Scheduler("min", "full-power")
    scheduler.step(power_control())
    before = scheduler.averages
    with pytest.raises(InputError, match="same samples and users"):
        scheduler.step(power_control(samples=2))
    assert scheduler.slots == 1
    assert torch.equal(scheduler.averages, before)
