"""What the iterations promise: ascent, budgets, independent samples, statuses and known optima."""

import numpy as np
import pytest
import references
import torch
from hypothesis import given
from hypothesis import strategies as st
from small_networks import beamforming, power_control, rayleigh

from torchpct import Network, SLqP, Status, solve
from torchpct.network import rates, units
from torchpct.scenarios import Scenario
from torchpct.solvers import loop, step
from torchpct.solvers.initialisers import matched_filter
from torchpct.updates.backends import maximise
from torchpct.updates.interface import Settings, Update
from torchpct.updates.surrogates import SURROGATES


@st.composite
def problems(draw):
    users, transmitters, seed = draw(st.integers(1, 9)), draw(st.integers(1, 4)), draw(st.integers(0, 999))
    random = np.random.default_rng(seed)
    channel = rayleigh(
        3, users, transmitters, draw(st.integers(1, 3)), draw(st.integers(1, 10)), seed=seed
    ).numpy()
    channel *= 10 ** (random.uniform(-1, 1, (3, users, transmitters, 1, 1)) + draw(st.integers(-3, 3)))
    serving = random.integers(transmitters, size=(3, users))
    network = Network(channel, serving, random.uniform(0.5, 2, users), random.uniform(0.5, 2, transmitters))
    return network, SLqP(count=draw(st.integers(1, users)))


@given(problems(), st.sampled_from(["mqft", "wmse"]))
def test_v_updates_climb_with_no_help_from_the_safeguard(problem, algorithm):
    network, utility = problem
    system = units.normalise(network)
    beams = matched_filter(system)
    for _ in range(5):
        surrogate = SURROGATES[algorithm](system, beams, rates.receivers(system, beams))
        update = maximise(system, utility, surrogate, Settings())
        assert update.solved.all()
        assert (
            rates.utility_of_beams(system, utility, update.beams)
            >= (1 - 1e-6) * rates.utility_of_beams(system, utility, beams)
        ).all()
        beams = update.beams


@given(problems(), st.sampled_from(["mqft", "wmse", "auto"]))
def test_solutions_keep_budgets_and_do_not_depend_on_the_batch(problem, method):
    network, utility = problem
    solution = solve(network, utility, method, iterations=8)
    assert (solution.history.diff() >= 0).all()
    torch.testing.assert_close(solution.history[:, -1], solution.utility)
    torch.testing.assert_close(solution.rates, network.rates(solution.beamformers))
    used = torch.zeros(3, network.channel.shape[2], dtype=torch.float64).scatter_add(
        1, network.serving, solution.powers
    )
    assert (used <= network.max_power * (1 + 1e-12)).all()
    torch.testing.assert_close(
        solve(network[1], utility, method, iterations=8).utility[0], solution.utility[1], rtol=1e-6, atol=0
    )


@pytest.mark.parametrize("samples", [5, 19, 26])  # one, two and three shares
@pytest.mark.parametrize(("make", "method"), [(beamforming, "mqft"), (power_control, "lft")])
def test_threads_give_the_same_answer(make, method, samples):
    with torch.inference_mode():
        network = make(samples=samples)
        one, three = (solve(network, "slqp(count=2)", method, threads=threads) for threads in (1, 3))
    for field in ("beamformers", "history", "iterations"):
        torch.testing.assert_close(getattr(one, field), getattr(three, field), rtol=0, atol=1e-12)
    assert one.status == three.status
    assert (three.seconds.diff() >= 0).all()
    assert torch.get_num_threads() == 1


@pytest.mark.parametrize("floor", [None, 2])
def test_auto_parts_identical_users(floor):
    channel = rayleigh(4, 1, 1, 2, 3).expand(4, 2, 1, 2, 3)
    # Each can take one of the two eigenmodes, with its power in inverse proportion to the mode's gain.
    gains = torch.linalg.svdvals(channel[:, 0, 0]) ** 2 / 0.01
    apart = torch.log2(1 + 1 / (1 / gains).sum(1))
    solution = solve(Network(channel, [0, 0], 0.01, min_rate=floor), "min")
    assert (solution.utility >= 0.999 * apart).all()


def test_wmse_meets_floors_near_the_max_min_optimum_at_high_snr():
    network = Network(rayleigh(1, 4, 2, 1, 4), [0, 0, 1, 1], 1e-6)
    floor = 0.999 * solve(network, "min", "mqft").utility.item()
    assert solve(network.replace(min_rate=floor), "sum", "wmse", iterations=1).rates.min() >= floor


def test_threads_give_the_same_gradient():
    channel = rayleigh(16, 4, 2, 1, 3).requires_grad_()
    one, two = (
        torch.autograd.grad(
            solve(Network(channel, [0, 0, 1, 1]), "min", "mqft", iterations=2, threads=threads).utility.sum(),
            channel,
        )
        for threads in (1, 2)
    )
    torch.testing.assert_close(one, two)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("antennas", [2, 6])
def test_mqft_finds_the_global_max_min_optimum(antennas, seed):
    channel, serving = 2 * rayleigh(1, 4, 2, 1, antennas, seed=seed), [0, 0, 1, 1]
    solution = solve(Network(channel, serving), "min", "mqft", iterations=2000, tolerance=1e-9)
    optimum = references.max_min(channel[0, :, :, 0], serving, [(slice(None), 1)])
    assert solution.utility.item() == pytest.approx(optimum, rel=1e-4)


def test_the_matched_filter_follows_the_top_singular_vector():
    network = beamforming()
    beamformers = solve(network, "min", "mqft", iterations=0).beamformers[0]
    for user, tx in enumerate(network.serving):
        top = torch.linalg.svd(network.channel[0, 0, user, tx]).Vh[0]
        assert (top @ beamformers[user]).abs().item() == pytest.approx(0.5**0.5)


def test_samples_stop_one_by_one():
    network = beamforming(samples=6, gain_db=10)
    solution = solve(network, "min", "mqft", tolerance=1e-3)
    near = solution.stationarity <= 1e-2
    assert solution.status == tuple(Status.CONVERGED if each else Status.SLOWED for each in near)
    assert len(solution.iterations.unique()) > 1
    for history, steps in zip(solution.history, solution.iterations, strict=True):
        gains = history.diff() / history[1:]
        assert (gains[: steps - 1] >= 1e-3).all()
        assert gains[steps - 1] < 1e-3
        assert not gains[steps:].any()


def test_no_tolerance_runs_every_iteration():
    solution = solve(beamforming(gain_db=-30), "min", "wmse", iterations=30, tolerance=0)
    assert (solution.iterations.item(), solution.status) == (30, (Status.ITERATION_LIMIT,))


def test_a_failed_update_keeps_the_last_good_iterate(monkeypatch):
    network, calls = beamforming(samples=2), []
    expected = solve(network, "min", "mqft", iterations=4, tolerance=0)

    def failing(*arguments):
        update = maximise(*arguments)
        calls.append(1)
        solved = torch.tensor([len(calls) != 3, True][: len(update.solved)])
        return Update(update.beams * solved.view(-1, 1, 1, 1, 1), solved)

    monkeypatch.setattr(step, "maximise", failing)
    monkeypatch.setattr(loop, "_runs_compiled", lambda *given: False)
    solution = solve(network, "min", "mqft", iterations=4, tolerance=0)
    assert solution.status == (Status.STALLED, Status.ITERATION_LIMIT)
    torch.testing.assert_close(solution.utility, expected.history[[0, 1], [2, 4]])


@pytest.mark.parametrize("method", ["mqft", "wmse", "auto"])
def test_a_sample_that_overflows_fails_alone(method):
    network = beamforming(samples=3)
    channel = network.channel * torch.tensor([1, 1e200, 1], dtype=torch.float64).view(3, 1, 1, 1, 1, 1)
    solution = solve(network.replace(channel=channel), "min", method)
    assert [status.failed for status in solution.status] == [False, True, False]
    torch.testing.assert_close(solution.utility[[0, 2]], solve(network, "min", method).utility[[0, 2]])


def test_momentum_needs_fewer_iterations():
    network = Scenario.preset("dense", users_per_cell=2, tx_antennas=4).draw(8, seed=3)
    plain = solve(network, "slqp(count=2)", "mqft", iterations=25, tolerance=0)
    start = solve(network, "slqp(count=2)", "matched-filter").beamformers
    assert solve(network, "slqp(count=2)", start=start, iterations=18).utility.mean() > plain.utility.mean()


@pytest.mark.parametrize("method", ["qft", "lft"])
def test_a_steep_utility_climbs_from_a_poor_start(method):
    network = Scenario.preset("power-control-150", users_per_cell=5).draw(3)
    solution = solve(network, "alpha_fair(5)", method, iterations=5)
    assert not any(status.failed for status in solution.status)
    assert (solution.history.diff() > 0).all()
