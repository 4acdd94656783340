"""`auto`'s Newton climb, its measure of stationarity, and its search among the peaks."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from local_solver import local_gain
from small_networks import OPTIONS, beamforming, power_control, rayleigh

from torchpct import Network, SLqP, Status, solve
from torchpct._support import progress
from torchpct.baselines.selection import switch_on
from torchpct.io import load_solution, save_solution
from torchpct.network import units
from torchpct.scenarios import Scenario
from torchpct.solvers import trust_region
from torchpct.solvers.initialisers import matched_filter
from torchpct.solvers.loop import ascend
from torchpct.solvers.multistart import Multistart
from torchpct.solvers.run import Ascent
from torchpct.updates.interface import Settings
from torchpct.utilities import Rates, Sum, parse_utility

CELLS = np.array([0, 0, 1, 1, 2, 2])
SETTINGS = {
    name: beamforming(samples=2, **options) for name, options in OPTIONS.items() if name != "floors"
} | {
    "gap": beamforming(samples=2, snr_gap_db=3),
    "uplink": Network.from_uplink(rayleigh(2, 4, 2, 3, 2), [0, 0, 1, 1]),
    "powers": power_control(samples=2),
    "power bands": power_control(samples=2, bands=2),
}


def cells(samples, snr_db, seed=0):
    return Network(rayleigh(samples, 6, 3, 2, 4, seed=seed) * 10 ** (snr_db / 20), CELLS)


def gains_left(network, solution, count):
    pairs = zip(network.channel.numpy(), solution.beamformers.numpy(), strict=True)
    return torch.tensor([local_gain(channel, CELLS, beams, count, 100) for channel, beams in pairs])


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("text", ["slqp(count=2)", "pf"])
def test_the_compiled_climb_opens_with_the_papers_step_and_ends_on_its_peak(setting, text):
    system, utility = units.build_problem(SETTINGS[setting], parse_utility(text))
    start = matched_filter(system)
    newton = trust_region.ascend(system, utility, start, Ascent("newton", Settings(), 500, 1e-9))
    plain = ascend(system, utility, start, Ascent("mqft", Settings(), 1, 0))
    if text == "pf":  # SLqP's V-update has many optima, whose true rates differ
        torch.testing.assert_close(newton.history[:2], plain.history, rtol=1e-3, atol=1e-3)
    assert (newton.status == Status.CONVERGED._code).all()
    onward = ascend(system, utility, newton.beams, Ascent("mqft", Settings(), 5, 0))
    torch.testing.assert_close(onward.history[-1], newton.history[-1], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("snr_db", [0, 35, 70])
@pytest.mark.parametrize("count", [2, 6])
def test_an_independent_solver_gains_nothing_on_a_converged_answer(snr_db, count):
    network = cells(2, snr_db)
    solution = solve(network, SLqP(count=count))
    assert set(solution.status) == {Status.CONVERGED}
    assert (solution.stationarity <= 1e-6).all()
    assert (gains_left(network, solution, count) < 1e-4).all()


def test_small_steps_short_of_a_peak_are_not_called_converged():
    network = cells(2, 50)
    solution = solve(network, "sum", "wmse", tolerance=1e-4, iterations=500)
    assert set(solution.status) == {Status.SLOWED}
    assert (solution.stationarity > 1e-3).all()
    assert (gains_left(network, solution, 6) > 1e-3).all()


def test_stationarity_is_what_is_left_to_gain_near_a_peak():
    network = cells(4, 5)
    solution = solve(network, "slqp(count=2)", "mqft", tolerance=1e-6, iterations=1000)
    left = gains_left(network, solution, 2)
    assert (solution.stationarity / left).log().abs().max() < np.log(2)


def test_a_method_that_makes_no_claim_has_no_stationarity():
    assert solve(beamforming(), "min", "rzf").stationarity.isinf().all()
    assert solve(beamforming(), "min", "mqft", iterations=1).stationarity.isinf().all()


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_a_result_file_keeps_the_stationarity(tmp_path, suffix):
    solution = solve(beamforming(samples=2), "min")
    save_solution(tmp_path / f"result{suffix}", solution)
    assert torch.equal(load_solution(tmp_path / f"result{suffix}").stationarity, solution.stationarity)


@given(st.integers(0, 999), st.integers(1, 4))
def test_weighted_sums_of_unequal_links_reach_the_best_of_a_grid(seed, links):
    random = np.random.default_rng(seed)
    gains, weights = 10 ** random.uniform(-2, 5, (links, links)), random.uniform(0.1, 1, links)
    powers = np.array(list(itertools.product([0, *np.logspace(-5, 0, 11)], repeat=links)))
    signal = powers * gains.diagonal()
    best = (np.log2(1 + signal / (1 + powers @ gains.T - signal)) @ weights).max()
    found = solve(Network.from_gains(gains[None]), Sum(weights.tolist() * Rates())).utility
    assert found.item() >= best * (1 - 1e-6)


def test_the_greedy_search_nearly_matches_every_on_off_choice():
    gains = 100 * rayleigh(20, 10, 10).abs() ** 2
    signal, cross = gains.diagonal(dim1=1, dim2=2), gains * (1 - torch.eye(10))

    def total(on):
        return (on * signal[:, None] / (1 + on @ cross.mT)).log1p().sum(-1)

    best = total(torch.cartesian_prod(*[torch.tensor([0.0, 1.0]).double()] * 10)).amax(1)
    found = total(switch_on(signal, cross, torch.ones_like(signal), 10)[:, None].double())[:, 0]
    assert found.mean() > 0.995 * best.mean()


def test_only_samples_whose_climbs_disagree_get_more_starts_whatever_their_batch():
    network = Network(cells(3, 0).channel * torch.tensor([30, 0.03, 30]).view(3, 1, 1, 1, 1, 1), CELLS)
    solution = solve(network, "slqp(count=2)", threads=2)
    assert (solution.iterations[::2] > 5 * solution.iterations[1]).all()
    assert (solution.history.diff() >= -1e-9).all()
    assert (solution.seconds.diff() >= 0).all()
    torch.testing.assert_close(
        solution.history.gather(1, solution.iterations[:, None])[:, 0], solution.utility
    )
    for sample in range(3):
        torch.testing.assert_close(
            solve(network[sample], "slqp(count=2)").utility[0], solution.utility[sample]
        )


@pytest.mark.parametrize("iterations", [None, 20])
def test_more_starts_never_lose_and_sometimes_win(iterations):
    network = cells(6, 20)
    start = solve(network, "sum", "matched-filter").beamformers
    one, many = (
        solve(network, "sum", start=start, starts=starts, iterations=iterations) for starts in (1, 6)
    )
    assert (many.utility >= one.utility).all()
    assert (many.utility > 1.001 * one.utility).any()
    torch.testing.assert_close(many.history[:, -1], many.utility)


def test_an_interrupt_stops_a_compiled_climb():
    reports = []

    def interrupt(steps):
        reports.append(steps)
        raise KeyboardInterrupt

    network = cells(20_000, 70)  # minutes of work
    with progress.watched(interrupt), pytest.raises(KeyboardInterrupt):
        solve(network, "min", start=torch.ones(20_000, 6, 4) + 0j, iterations=100)
    assert len(reports) == 1
    assert reports[0] < 200_000


@pytest.mark.filterwarnings("ignore::torchpct.ChannelWarning")
@pytest.mark.parametrize("method", ["auto", "mqft"])
@pytest.mark.parametrize(("blocked", "utility"), [([1], "min"), ([0, 1, 2, 3], "sum")])
def test_a_utility_that_blocked_users_pin_at_zero_has_converged(method, blocked, utility):
    network = beamforming()
    network = network.replace(channel=network.channel.index_fill(2, torch.tensor(blocked), 0))
    solution = solve(network, utility, method)
    assert (solution.status, solution.utility.item()) == ((Status.CONVERGED,), 0)


def test_a_climb_that_crawls_or_breaks_down_starts_afresh():
    network = beamforming(samples=3, gain_db=60)
    solution = solve(network, "sum", start=solve(network, "sum", "mqft", iterations=1).beamformers)
    assert set(solution.status) == {Status.CONVERGED}
    torch.testing.assert_close(solution.history[:, -1], solution.utility)


def test_the_sum_rate_at_a_high_snr_serves_as_many_users_as_can_align():
    """Alignment of K single streams needs M + N ≥ K + 1, which is five here."""
    rates = solve(cells(40, 50, seed=2026)[[4, 20]], "sum").rates
    assert (rates > 5).sum(1).tolist() == [5, 5]


def test_a_screened_start_reaches_the_optimum_of_a_full_ascent_in_fewer_steps(monkeypatch):
    network = Scenario.preset("dense").draw(24, seed=501)
    found = solve(network, "slqp(10%)")
    first = solve(network, "slqp(10%)", start=solve(network, "slqp(10%)", "learned").beamformers)
    monkeypatch.setattr(
        Multistart, "screen", lambda self, start, rows, label, _: self.add([start], rows, label)
    )
    full = solve(network, "slqp(10%)")
    assert (found.utility > 1.0001 * first.utility).any()
    assert found.status == (Status.CONVERGED,) * 24
    assert found.stationarity.max() <= 1e-8
    torch.testing.assert_close(found.utility, full.utility, rtol=2e-5, atol=0)
    torch.testing.assert_close(found.history[:, -1], found.utility)
    assert found.iterations.sum() < full.iterations.sum()
