import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize, stats
from small_networks import water_filling

from torchpct import ChannelWarning, InputError, ModelWarning, Network, SLqP, Status, solve
from torchpct.baselines.weighted_sum_rate import maximise_weighted_rate
from torchpct.baselines.weights import linear_weights
from torchpct.network import units
from torchpct.scenarios import Scenario
from torchpct.solvers.run import Options
from torchpct.utilities import Custom, parse_utility

SUM, MINIMUM = SLqP(percentile=100), SLqP(count=1)
BEAMFORMING = ["matched-filter", "zf", "rzf", "zf-nulling", "zf-greedy", "cwsr", "sqp", "wmmse"]
POWER_CONTROL = ["cwsr", "sqp", "wmmse", "full-power", "uniform-power", "rayleigh-power", "exponential-power"]


def rayleigh(seed, *shape):
    return np.random.default_rng(seed).standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def alignment(first, second):
    return abs(np.vdot(first, second)) / np.linalg.norm(first) / np.linalg.norm(second)


@pytest.mark.parametrize("method", [*BEAMFORMING, "wmmse-pf"])
def test_a_baseline_designs_on_the_estimate_and_reports_the_rates_of_the_bound(method):
    channel, serving = rayleigh(0, 1, 4, 2, 1, 3), [0, 0, 1, 1]
    with pytest.warns(ModelWarning, match="estimation error"):
        found = solve(Network(channel, serving, 0.1, csi_error=0.2), SUM, method, iterations=5)
    exact = solve(Network(channel, serving, 0.1), SUM, method, iterations=5)
    torch.testing.assert_close(found.beamformers, exact.beamformers)

    beams, links = found.beamformers[0].numpy(), channel[0, :, :, 0][:, serving]  # [user, beam, antenna]
    received = abs((links * beams).sum(2)) ** 2
    leaked = 0.2 * (abs(links) ** 2).mean(2) @ (abs(beams) ** 2).sum(1)
    sinr = received.diagonal() / (received.sum(1) - received.diagonal() + leaked + 0.1)
    np.testing.assert_allclose(found.rates[0], np.log2(1 + sinr), atol=1e-12)


@pytest.mark.parametrize("method", ["zf", "zf-nulling"])
def test_zero_forcing_projects_onto_the_null_space(method):
    channel, serving = rayleigh(0, 1, 6, 3, 1, 4), np.array([0, 1, 0, 1, 1, 2])
    beamformers = solve(Network(channel, serving, 0.1, 2.0), SUM, method).beamformers[0].numpy()
    for user, tx in enumerate(serving):
        rows, cell = channel[0, :, tx, 0], np.flatnonzero(serving == tx)
        nulled = [other for other in cell if other != user]
        if method == "zf-nulling":
            outside = sorted(np.flatnonzero(serving != tx), key=lambda other: -np.linalg.norm(rows[other]))
            nulled += outside[: 4 - len(cell)]
        basis = linalg.null_space(rows[nulled]) if nulled else np.eye(4)
        assert alignment(beamformers[user], basis @ basis.conj().T @ rows[user].conj()) == pytest.approx(1)
        assert np.linalg.norm(beamformers[user]) ** 2 == pytest.approx(2.0 / len(cell))


def test_zero_forcing_is_heard_through_the_top_singular_vector():
    channel = rayleigh(1, 1, 3, 1, 2, 4)
    beamformers = solve(Network(channel), SUM, "zf").beamformers[0].numpy()
    heard = abs(np.array([np.linalg.svd(h)[0][:, 0].conj() @ h @ beamformers.T for h in channel[0, :, 0]]))
    assert np.allclose(heard, np.diag(np.diag(heard)))
    assert np.diag(heard).min() > 0.1


def test_nulling_counts_only_real_antennas():
    channel, serving = rayleigh(2, 1, 4, 2, 1, 3), [0, 0, 1, 1]
    padded = np.pad(channel, [(0, 0)] * 4 + [(0, 2)])
    plain, wide = (solve(Network(values, serving), SUM, "zf-nulling") for values in (channel, padded))
    assert torch.allclose(plain.rates, wide.rates)


def test_rzf_matches_the_textbook_form():
    channel = rayleigh(3, 1, 3, 1, 1, 4)
    rows = channel[0, :, 0, 0]
    expected = rows.conj().T @ np.linalg.inv(rows @ rows.conj().T + 3 * 0.5 / 2.0 * np.eye(3))
    found = solve(Network(channel, None, 0.5, 2.0), SUM, "rzf").beamformers[0].numpy()
    assert [alignment(*pair) for pair in zip(found, expected.T, strict=True)] == pytest.approx([1] * 3)


@pytest.mark.parametrize(("noise", "limit"), [(1e-9, "zf"), (1e9, "matched-filter")])
def test_rzf_has_its_limits(noise, limit):
    network = Network(rayleigh(4, 2, 3, 1, 2, 4), None, noise)
    assert torch.allclose(*(solve(network, SUM, name).beamformers for name in ("rzf", limit)), atol=1e-6)


@pytest.mark.parametrize(("antennas", "noise"), [(2, 1.0), (2, 1e-3), (6, 0.1)])
def test_a_wmmse_step_minimises_the_weighted_mse(antennas, noise):
    channel, serving = rayleigh(5, 1, 4, 2, 2, antennas) / np.sqrt(noise), [0, 1, 1, 0]
    network, weights = Network(channel, serving), np.array([1.0, 0.3, 2.0, 0.7])
    start = solve(network, SUM, "matched-filter").beamformers[0].numpy()
    variable, total = cp.Variable((4, antennas), complex=True), 0
    for user, links in enumerate(channel[0]):
        heard = np.array([links[tx] @ beam for tx, beam in zip(serving, start, strict=True)]).T
        receiver = np.linalg.solve(np.eye(2) + heard @ heard.conj().T, heard[:, user])
        errors = [(j == user) - receiver.conj() @ links[tx] @ variable[j] for j, tx in enumerate(serving)]
        mse = cp.sum_squares(cp.hstack(errors)) + np.linalg.norm(receiver) ** 2
        total += weights[user] * mse / (1 - receiver.conj() @ heard[:, user]).real
    budgets = [cp.sum_squares(variable[cell]) <= 1 for cell in ([0, 3], [1, 2])]
    best = cp.Problem(cp.Minimize(total), budgets).solve(cp.CLARABEL)

    run = maximise_weighted_rate(
        units.normalise(network), torch.tensor(weights)[None], SUM, Options(iterations=1)
    )
    variable.value = run.beams[0, 0, :, 0].numpy()
    assert total.value == pytest.approx(best, rel=1e-6)


def published_wmmse_step(channel, serving, beamformers, weights):
    """Table I of Shi, Razaviyayn, Luo and He, for unit noise and budgets."""
    receivers, precisions = [], []
    for user, links in enumerate(channel):
        heard = [links[tx] @ beams for tx, beams in zip(serving, beamformers, strict=True)]
        covariance = np.eye(len(heard[0])) + sum(each @ each.conj().T for each in heard)
        receivers.append(np.linalg.solve(covariance, heard[user]))
        error = np.eye(beamformers.shape[-1]) - receivers[-1].conj().T @ heard[user]
        precisions.append(weights[user] * np.linalg.inv(error))
    new = np.zeros_like(beamformers)
    for tx in set(serving):
        back, cell = channel[:, tx].conj().mT @ np.array(receivers), np.equal(serving, tx)
        targets = back @ np.array(precisions)
        matrix = (targets @ back.conj().mT).sum(0)

        def beams(loading, matrix=matrix, targets=targets[cell]):
            return np.linalg.solve(matrix + loading * np.eye(len(matrix)), targets)

        def excess(loading, beams=beams):
            return np.linalg.norm(beams(loading)) - 1

        new[cell] = beams(0 if excess(0) < 0 else optimize.brentq(excess, 0, 1e4, xtol=1e-14))
    return new


@pytest.mark.parametrize("streams", [2, 3])
def test_wmmse_with_weights_and_streams_takes_the_published_steps(streams):
    channel, serving, weights = 3 * rayleigh(10, 1, 4, 2, 3, 4), [0, 1, 1, 0], [1, 0.3, 2, 0.7]
    network, utility = Network(channel, serving, streams=streams), f"sum({weights} * rates)"
    expected = solve(network, utility, "matched-filter").beamformers[0].numpy()
    for _ in range(4):
        expected = published_wmmse_step(channel[0], serving, expected, weights)
    assert np.allclose(solve(network, utility, "wmmse", iterations=4).beamformers[0], expected, atol=1e-9)


def test_wmmse_reaches_the_capacity_of_one_link():
    channel = rayleigh(11, 1, 2, 1, 1, 3, 4)
    solution = solve(Network(channel, streams=3), SUM, "wmmse", tolerance=1e-13, iterations=3000)
    assert solution.utility.item() == pytest.approx(
        water_filling(torch.linalg.svdvals(torch.tensor(channel)) ** 2)
    )


@pytest.mark.parametrize(
    ("utility", "expected"),
    [
        ("sum([1, 0, 3] * rates)", [1, 0, 3]),
        ("2 * mean([3, 6, 9] * rates) + sum + 5", [3, 5, 7]),
        (Custom(lambda rates: rates[0] + 2 * rates[2]), [1, 0, 2]),
        ("slqp(100%, [1, 2, 3] * rates)", [1, 2, 3]),
        ("min([1, 2, 3] * rates)", [1, 1, 1]),
        ("sum([1, 2, 3] * rates) + 0.001 * min", [1, 1, 1]),
        ("sum([1, 2, 3] * log(rates))", [1, 1, 1]),
        (Custom(lambda rates: cp.minimum(rates, 50) @ [1, 2, 3]), [1, 1, 1]),
    ],
)
def test_weights_come_from_a_utility_only_if_it_is_linear(utility, expected):
    weights = linear_weights(
        *units.build_problem(Network(rayleigh(0, 2, 3, 1, 1, 2)), parse_utility(utility))
    )
    assert weights.numpy() == pytest.approx(np.tile(expected, (2, 1)))


def test_wmmse_finds_the_best_weighted_powers_of_a_grid():
    gains = np.array([[1.0, 0.1], [0.15, 1.0]])
    powers = np.array(list(itertools.product(np.linspace(0, 1, 401), repeat=2)))
    signal = powers * np.diag(gains)
    objective = np.log2(1 + signal / (0.1 + powers @ gains.T - signal)) @ [1, 2.2]
    found = solve(
        Network.from_gains(gains[None], None, 0.1), "sum([1, 2.2] * rates)", "wmmse", tolerance=1e-12
    )
    assert found.powers[0] == pytest.approx(powers[objective.argmax()], abs=3e-3)
    assert found.powers.min() < 0.9


@pytest.mark.parametrize("power_control", [False, True])
def test_wmmse_fills_water_over_bands(power_control):
    gains = np.array([4.0, 2.0, 0.2]).reshape(1, 3, 1, 1)
    network = Network.from_gains(gains) if power_control else Network(np.sqrt(gains)[..., None, None])
    solution = solve(network, SUM, "wmmse", tolerance=1e-13)
    assert solution.beamformers.abs().square().flatten() == pytest.approx([0.625, 0.375, 0], abs=1e-5)


def test_power_control_wmmse_is_the_single_antenna_case():
    gains = abs(rayleigh(6, 3, 2, 5, 5)) ** 2
    networks = Network.from_gains(gains, None, 0.05), Network(np.sqrt(gains)[..., None, None], range(5), 0.05)
    assert torch.allclose(*(solve(each, SUM, "cwsr", iterations=20).history for each in networks))


def test_cwsr_weights_users_by_their_inverse_strength():
    gains = np.array([[1.0, 0.3], [0.4, 4.0]])
    powers = np.array(list(itertools.product(np.linspace(0, 1, 401), repeat=2)))
    signal = powers * np.diag(gains)
    objective = np.log2(1 + signal / (0.1 + powers @ gains.T - signal)) @ (1 / np.diag(gains))
    found = solve(Network.from_gains(gains[None], None, 0.1), MINIMUM, "cwsr", tolerance=1e-12)
    assert found.powers[0] == pytest.approx(powers[objective.argmax()], abs=3e-3)


def test_wmmse_climbs_the_sum_whatever_is_scored():
    network = Scenario.preset("dense", users_per_cell=2).draw(2)
    by_sum, by_minimum = (solve(network, utility, "wmmse", iterations=30) for utility in (SUM, MINIMUM))
    assert (by_sum.history.diff() >= -1e-9).all()
    assert (by_sum.history[:, -1] > 1.05 * by_sum.history[:, 0]).all()
    assert torch.equal(by_sum.beamformers, by_minimum.beamformers)
    assert torch.allclose(by_minimum.history[:, -1], by_minimum.rates.amin(-1))


def test_sqp_solves_a_smooth_problem():
    gains = np.array([4.0, 2.0, 1.5]).reshape(1, 3, 1, 1)
    level = (1 + (1 / gains).sum()) / 3
    for network in (Network.from_gains(gains), Network(1j * np.sqrt(gains)[..., None, None])):
        solution = solve(network, SUM, "sqp", tolerance=1e-10)
        assert solution.utility.item() == pytest.approx(np.log2(level * gains).sum())
        assert solution.status == (Status.CONVERGED,)


@pytest.mark.parametrize("utility", ["min", "sum([1, 2, 3] * rates)"])
def test_sqp_runs_in_inference_mode(utility):
    channel = rayleigh(9, 2, 3, 1, 2, 3)
    with torch.inference_mode():
        inside = solve(Network(channel), utility, "sqp", iterations=5)
    assert torch.equal(inside.history, solve(Network(channel), utility, "sqp", iterations=5).history)
    assert (inside.history[:, -1] > inside.history[:, 0]).all()


def test_sqp_refuses_a_problem_too_large_for_it():
    with pytest.raises(InputError, match="use auto"):
        solve(Scenario(tx_antennas=64).draw(1), SUM, "sqp")


@pytest.mark.parametrize(
    ("method", "bands", "law"),
    [
        ("uniform-power", 3, stats.uniform(0, 4 / 3)),
        ("rayleigh-power", 1, stats.rayleigh(0, 4 / np.sqrt(2 * np.pi))),
        ("exponential-power", 1, stats.expon(0, 4)),
    ],
)
def test_random_powers_follow_their_laws(method, bands, law):
    network = Network.from_gains(abs(rayleigh(7, 2000, bands, 2, 2)) ** 2, max_power=4.0)
    solution = solve(network, SUM, method)
    one_user = solution.beamformers.abs().square().reshape(2000, -1)[:, 0].numpy()
    levels = np.linspace(0.1, 3.9, 20)
    assert (one_user[:, None] <= levels).mean(0) == pytest.approx(law.cdf(levels), abs=0.035)
    assert not torch.equal(solution.powers, solve(network, SUM, method, seed=1).powers)


def test_full_power_splits_each_budget_over_the_bands():
    solution = solve(Network.from_gains(np.ones((1, 4, 2, 2)), max_power=[2.0, 8.0]), SUM, "full-power")
    assert solution.beamformers[0, :, :, 0].abs().square().numpy() == pytest.approx(np.tile([0.5, 2], (4, 1)))


@pytest.mark.parametrize(
    ("method", "power_control"),
    [(name, False) for name in BEAMFORMING] + [(name, True) for name in POWER_CONTROL],
)
@given(seed=st.integers(0, 1000), bands=st.integers(1, 2), antennas=st.integers(1, 5), snr=st.integers(-6, 6))
def test_baselines_keep_budgets_and_ignore_the_batch(method, power_control, seed, bands, antennas, snr):
    channel = rayleigh(seed, 2, bands, 4, 3, 2, antennas)
    serving = np.random.default_rng(seed).integers(3, size=(2, 4))
    settings = (serving, 10.0**snr, [1.0, 2.0, 3.0])
    if power_control:
        network = Network.from_gains(abs(channel[..., 0, 0]) ** 2, *settings)
    else:
        network = Network(channel, *settings)
    whole, alone = (solve(part, SLqP(count=2), method, iterations=2) for part in (network, network[1]))
    system = units.normalise(network)
    assert system.power.loads(units.to_beams(network, whole.beamformers)).max() <= 1 + 1e-9
    assert torch.allclose(whole.history[:, -1], whole.utility, atol=0)
    assert torch.allclose(whole.rates[1], alone.rates[0], atol=1e-12)
    assert whole.iterations.max() <= 2


@pytest.mark.parametrize("method", BEAMFORMING)
def test_a_user_with_no_channel_gets_no_power(method):
    channel = rayleigh(8, 1, 3, 1, 2, 4)
    channel[0, 1] = 0
    with pytest.warns(ChannelWarning):
        solution = solve(Network(channel), SUM, method, iterations=5)
    assert solution.powers[0, 1] < 1e-20
    assert solution.rates[0, [0, 2]].min() > 0.1
