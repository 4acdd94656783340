"""Streams, antenna and site budgets, floors, estimation error and multicast, against known answers."""

import math

import cvxpy as cp
import pytest
import torch
from references import max_min
from small_networks import OPTIONS, beamforming, rayleigh, water_filling

from torchpct import InputError, Network, Status, solve

METHODS = ["mqft", "wmse", "auto"]
CONVERGE = {"iterations": 2000, "tolerance": 1e-8}
SERVING = [0, 0, 1, 1]


def single_antenna_users(seed):
    return 2 * rayleigh(1, 4, 2, 1, 4, seed=seed)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("noise", [0.1, 3])
def test_one_user_with_streams_reaches_capacity(noise, method):
    channel = rayleigh(4, 1, 1, 3, 4)
    solution = solve(Network(channel, noise_power=noise, streams=3), "sum", method)
    expected = [water_filling(torch.linalg.svdvals(h) ** 2 / noise) for h in channel]
    assert solution.utility.tolist() == pytest.approx(expected, rel=1e-3)


def test_the_rate_of_several_streams_is_the_log_det_rate():
    network = beamforming(streams=2)
    solution = solve(network, "slqp(50%)", "wmse", iterations=3)
    for user, links in enumerate(network.channel[0, 0]):
        heard = links[network.serving] @ solution.beamformers[0]
        parts = heard @ heard.mH
        total = parts.sum(0) + network.noise_power * torch.eye(2)
        expected = (total.det() / (total - parts[user]).det()).real.log2()
        torch.testing.assert_close(solution.rates[0, user], expected)


@pytest.mark.parametrize(
    ("options", "limits"),
    [
        ({"max_antenna_power": 0.3}, [([m], 0.3) for m in range(4)]),
        ({"sites": [0, 1, 1, 0], "max_site_power": [0.2, 0.9]}, [([0, 3], 0.2), ([1, 2], 0.9)]),
    ],
)
def test_max_min_under_further_budgets_matches_bisection(options, limits):
    channel, limits = single_antenna_users(0), [*limits, (list(range(4)), 1)]
    expected = max_min(channel[0, :, :, 0], SERVING, limits)
    for method in METHODS:
        solution = solve(Network(channel, SERVING, **options), "min", method, **CONVERGE)
        assert solution.utility.item() == pytest.approx(expected, rel=1e-3)
        sent = solution.beamformers[0].abs().square().view(2, 2, 4).sum(1)
        assert all(sent[:, antennas].sum(1).max() <= budget * (1 + 1e-9) for antennas, budget in limits)


@pytest.mark.parametrize("seed", [1, 2])
def test_floors_are_met_exactly_when_the_max_min_optimum_allows(seed):
    channel = single_antenna_users(seed)
    best = max_min(channel[0, :, :, 0], SERVING, [(list(range(4)), 1)])
    for method in METHODS:
        for share in (0.5, 0.9, 0.999):
            solution = solve(Network(channel, SERVING, min_rate=share * best), "sum", method)
            assert not solution.status[0].failed
            assert solution.rates.min() >= share * best
            assert solution.utility > 4 * best * (1 - 1e-3)
        solution = solve(Network(channel, SERVING, min_rate=1.01 * best), "sum", method)
        assert solution.status == (Status.FLOORS_UNMET,)
        assert solution.rates.min().item() == pytest.approx(best, rel=1e-3)


def test_unreachable_floors_in_one_sample_leave_the_others_alone():
    channel = torch.cat([1e-2 * single_antenna_users(0), single_antenna_users(1)])
    network = Network(channel, SERVING, min_rate=1)
    together, alone = solve(network, "sum", "mqft"), solve(network[1], "sum", "mqft")
    assert together.status == (Status.FLOORS_UNMET, *alone.status)
    torch.testing.assert_close(together.rates[1:], alone.rates)


@pytest.mark.parametrize("method", METHODS)
def test_groups_of_one_are_the_ordinary_problem(method):
    plain = beamforming(samples=2)
    start = solve(plain, "slqp(50%)", "matched-filter").beamformers
    ordinary, grouped = (
        solve(network, "slqp(50%)", method, start=start, iterations=5)
        for network in (plain, plain.replace(groups=[0, 1, 2, 3]))
    )
    torch.testing.assert_close(grouped.history, ordinary.history, rtol=1e-5, atol=0)


@pytest.mark.parametrize("users", [2, 8])
def test_one_group_stays_under_its_semidefinite_bound(users):
    channel = rayleigh(1, users, 1, 1, 4, seed=users)
    covariance = cp.Variable((4, 4), hermitian=True)
    snr = cp.hstack([cp.real(h @ covariance @ h.conj()) for h in channel[0, :, 0, 0].numpy()])
    limits = [covariance >> 0, cp.real(cp.trace(covariance)) <= 1]
    bound = math.log2(1 + cp.Problem(cp.Maximize(cp.min(snr)), limits).solve("SCS", eps=1e-9))
    for method in METHODS:
        rate = solve(Network(channel, groups=[0] * users), "sum", method).utility.item()
        # The relaxation is tight for two users.
        assert (0.999 if users == 2 else 0.7) * bound <= rate <= bound * (1 + 1e-6)


def test_the_robust_rate_counts_the_mean_power_of_the_error_as_noise():
    channel = single_antenna_users(3)
    solution = solve(Network(channel, SERVING, csi_error=0.2), "min", "mqft", iterations=5)
    links, beams = channel[0, :, SERVING, 0], solution.beamformers[0]
    heard = (links * beams).sum(-1).abs() ** 2
    error = 0.2 * links.abs().square().mean(-1) @ beams.abs().square().sum(-1)
    expected = torch.log2(1 + heard.diag() / (1 + error + heard.sum(1) - heard.diag()))
    torch.testing.assert_close(solution.rates[0], expected)


@pytest.mark.parametrize("option", ["streams", "antennas", "sites", "floors", "multicast"])
def test_a_method_that_cannot_handle_an_option_names_one_that_can(option):
    with pytest.raises(InputError, match=r"cannot handle .* use auto"):
        solve(beamforming(**OPTIONS[option]), "min", "sqp" if option == "streams" else "zf-nulling")
