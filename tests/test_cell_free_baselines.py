"""Local, partial and team MMSE precoding and fractional power allocation, against plain NumPy."""

import numpy as np
import pytest
import torch
from random_problems import Scorer, draw_network
from scipy.special import exp1

from torchpct import InputError, Network, solve
from torchpct.baselines.cell_free import PRECODERS, mean_power_precoder

SITES, BUDGETS, NOISE = np.array([0, 1, 2, 0, 1, 0]), np.array([0.5, 1, 2]), np.array([0.1, 0.2, 0.3, 0.1])
CLUSTERS = np.array([[1, 0, 0], [1, 1, 0], [0, 1, 1], [0, 0, 1]], bool)
GAINS = 10 ** np.random.default_rng(0).uniform(-1, 1, (4, 3))
DUAL_POWERS = CLUSTERS @ (BUDGETS / CLUSTERS.sum(0))
LOCAL = ("local-mmse", "fractional", "local-team-mmse")


def fading(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def cell_free(samples=1, **options):
    """Four users, and three sites of unequal size whose antennas are interleaved."""
    channel = fading(samples, 4, 1, 1, 6) * np.sqrt(0.8 * GAINS[:, None, None, SITES])
    settings = {"sites": SITES, "max_site_power": BUDGETS, "clusters": CLUSTERS, "large_scale": GAINS}
    return Network(channel, None, NOISE, BUDGETS.sum(), **settings | options)


def with_error(form):
    """The network, and the error's covariance for each user, [user, antenna, antenna]."""
    if form == "variance":
        variance = 0.2 * GAINS[:, SITES]
        return cell_free(error_variance=variance[None, :, None, None]), variance[:, None] * np.eye(6)
    factors = 0.3 * fading(4, 6, 6, seed=1)
    covariance = factors @ factors.conj().swapaxes(1, 2) * (SITES[:, None] == SITES)
    return cell_free(error_covariance=covariance[None, :, None]), covariance


def mmse_direction(network, covariance, user, antennas, users):
    rows = network.channel[0, :, 0, 0].numpy()[:, antennas]
    terms = (
        (np.outer(rows[j].conj(), rows[j]) + covariance[j][antennas][:, antennas]) * DUAL_POWERS[j] / NOISE[j]
        for j in users
    )
    direction = np.linalg.solve(np.eye(antennas.sum()) + sum(terms), rows[user].conj())
    return direction / np.linalg.norm(direction)


@pytest.mark.parametrize("form", ["variance", "covariance"])
@pytest.mark.parametrize(("method", "exponent"), [("local-mmse", 0), ("fractional", 0.5)])
def test_local_mmse_beams_and_their_powers_follow_the_book(form, method, exponent):
    network, covariance = with_error(form)
    shares = GAINS**exponent * CLUSTERS
    expected = np.zeros((4, 6), complex)
    for user, site in np.argwhere(CLUSTERS):
        power = BUDGETS[site] * shares[user, site] / shares[:, site].sum()
        expected[user, site == SITES] = power**0.5 * mmse_direction(
            network, covariance, user, site == SITES, range(4)
        )
    np.testing.assert_allclose(solve(network, "min", method).beamformers[0], expected, atol=1e-12)


@pytest.mark.parametrize("form", ["variance", "covariance"])
def test_partial_mmse_counts_only_the_users_that_share_a_site(form):
    network, covariance = with_error(form)
    beams = solve(network, "min", "partial-mmse").beamformers[0].numpy()
    for user, neighbours in enumerate([(0, 1), (0, 1, 2), (1, 2, 3), (2, 3)]):
        expected, antennas = np.zeros(6, complex), CLUSTERS[user, SITES]
        expected[antennas] = mmse_direction(network, covariance, user, antennas, neighbours)
        np.testing.assert_allclose(beams[user] / np.linalg.norm(beams[user]), expected, atol=1e-12)
    assert (np.bincount(SITES, (abs(beams) ** 2).sum(0)) / BUDGETS).max() == pytest.approx(1)


def test_local_mmse_with_more_antennas_than_users_and_a_correlated_error():
    factors = 0.3 * fading(1, 2, 1, 5, 5, seed=1)
    network = Network(fading(1, 2, 1, 1, 5), error_covariance=factors @ factors.conj().swapaxes(3, 4))
    torch.testing.assert_close(*(solve(network, "min", m).beamformers for m in ("local-mmse", "robust-mmse")))


@pytest.mark.parametrize("streams", [1, 2])
def test_without_sites_they_are_robust_mmse_within_the_cells_that_they_see(streams):
    options = {"streams": streams, "csi_error": 0.1, "noise_power": 0.2}
    for method, serving in (("local-mmse", [0, 0, 0]), ("partial-mmse", [1, 0, 1])):
        network = Network(fading(2, 2, 3, max(serving) + 1, 3, 5), serving, **options)
        beams = [solve(network, "min", name).beamformers for name in (method, "robust-mmse")]
        torch.testing.assert_close(*beams)


@pytest.mark.parametrize("method", LOCAL)
def test_spare_antennas_null_the_other_cells_at_a_very_high_snr(method):
    network = Network(fading(1, 3, 2, 1, 4), [0, 0, 1], 1e-18, large_scale=np.ones((3, 2)))
    assert solve(network, "min", method).utility > 50


@pytest.mark.parametrize("method", LOCAL)
@pytest.mark.parametrize(("stations", "sites"), [(3, 1), (1, 3), (2, 2)])
def test_a_sites_beams_do_not_change_with_the_fading_of_any_other(method, stations, sites):
    gains, serving = np.linspace(0.5, 2, 4 * stations * sites).reshape(4, -1), np.arange(4) % stations
    options = {"sites": np.arange(6) * sites // 6, "max_site_power": 0.7} if sites > 1 else {}
    options |= {"large_scale": gains, "error_variance": 0.05, "max_antenna_power": 0.2}
    channel, width = fading(2, 4, stations, 2, 6), 6 // sites
    channel[1, :, 0, :, :width] = channel[0, :, 0, :, :width]
    first, second = solve(Network(channel, serving, **options), "min", method).beamformers
    assert torch.equal(first[serving == 0, :width], second[serving == 0, :width])
    assert first[serving == 0, :width].all()
    assert not torch.equal(first, second)


def test_team_weights_meet_their_closed_form_for_one_user():
    # A site of one antenna and the mean SNR s has the MSE E[1 / (1 + s|h|²)] = exp(1/s) E₁(1/s) / s.
    snr, channel = np.array([0.1, 1, 4]), fading(1, 1, 1, 1, 3)
    network = Network(channel, None, 3, 3, sites=[0, 1, 2], max_site_power=1, large_scale=snr[None])
    local = channel.conj() / (1 + abs(channel) ** 2)
    weights = mean_power_precoder("local-team-mmse", network)(network.channel).numpy() / local
    weights = weights.ravel() * np.exp(1 / snr) * exp1(1 / snr) / snr
    np.testing.assert_allclose(weights / weights[0], 1, rtol=0.1)


def test_no_mixture_of_local_directions_has_a_lower_mse_than_the_team_precoder():
    gains, slots = np.array([[0.1, 1, 1], [3, 0.2, 1], [0.1, 2, 0.3], [0.1, 0.1, 1]]), 10_000
    error, channel = 0.02 * gains, fading(slots, 4, 1, 1, 6) * np.sqrt(0.98 * gains[:, None, None, SITES])
    network = cell_free(slots, error_variance=error[None, :, None, None], large_scale=gains).replace(
        channel=channel
    )
    team, local = (
        mean_power_precoder("local-team-mmse", network[0])(network.channel).numpy(),
        mean_power_precoder("local-mmse", network[0].replace(clusters=None), uplink_power=DUAL_POWERS)(
            network.channel
        ).numpy(),
    )
    weights = DUAL_POWERS / NOISE
    rows = network.channel[:, :, 0, 0].numpy() * weights[:, None] ** 0.5

    def least_mse(user, parts):
        """The least of E‖rows t − e_user‖² + E[tᴴ(I + error) t] over the mixtures t of the `parts`."""
        parts = np.stack(parts, -1)
        heard = rows @ parts
        loaded = parts * np.sqrt(1 + weights @ error[:, SITES])[:, None]
        stacked = np.concatenate([heard, loaded], 1).reshape(-1, parts.shape[-1])
        wanted = heard[:, user].mean(0)
        return 1 - (wanted @ np.linalg.solve(stacked.conj().T @ stacked / slots, wanted.conj())).real

    for user in (1, 2):
        sites = np.flatnonzero(CLUSTERS[user])
        best = least_mse(user, [local[:, j] * (site == SITES) for site in sites for j in range(4)])
        assert best <= least_mse(user, [team[:, user]]) < 1.005 * best
        assert least_mse(user, [local[:, user] * CLUSTERS[user, SITES]]) > 1.02 * best


def test_the_distributed_precoder_has_the_books_mean_power_at_each_site():
    network = cell_free(4000, error_variance=0.2 * GAINS[None, :, None, None])
    beams = mean_power_precoder("local-mmse", network[0])(network.channel)
    shares = GAINS**0.5 * CLUSTERS
    powers = (beams.abs() ** 2).mean(0).numpy() @ np.eye(3)[SITES]
    np.testing.assert_allclose(powers, BUDGETS * shares / shares.sum(0), rtol=0.25)


def test_a_samples_team_precoder_does_not_depend_on_its_batch():
    network = cell_free(4, large_scale=GAINS * np.array([1, 1, 3, 1])[:, None, None])
    alone = [solve(network[sample], "min", "local-team-mmse").beamformers for sample in range(4)]
    torch.testing.assert_close(solve(network, "min", "local-team-mmse").beamformers, torch.cat(alone))


def test_fractional_powers_follow_the_book():
    strength, budgets = (GAINS * CLUSTERS).sum(1), np.array([1, 2, 3, 4])
    shares = [
        (strength[list(near)].min() / strength[k]) ** 0.5
        for k, near in enumerate([(0, 1), (0, 1, 2), (1, 2, 3), (2, 3)])
    ]
    uplink = Network.from_uplink(
        fading(1, 4, 1, 6, 2), None, 1, budgets, sites=SITES, clusters=CLUSTERS, large_scale=GAINS
    )
    links = np.ones((1, 2, 4)), np.ones((1, 2, 4, 4))
    own = Network.from_coefficients(*links, 1, budgets, large_scale=GAINS * CLUSTERS)
    for network in (uplink, own):
        np.testing.assert_allclose(solve(network, "min", "fractional").powers[0], shares * budgets)

    loads = (GAINS * CLUSTERS).T / strength
    largest = loads.max(0)
    sums = [sum((largest / strength)[CLUSTERS[:, site]] ** 0.5) for site in range(3)]
    expected = [
        0.2 / (strength[k] * largest[k]) ** 0.5 / max(np.compress(CLUSTERS[k], sums)) for k in range(4)
    ]
    shared = own.replace(loads=loads, max_power=0.2)
    np.testing.assert_allclose(solve(shared, "min", "fractional").powers[0], expected)

    cells = Network.from_gains(np.ones((1, 3, 2)), [0, 1, 1], large_scale=[[9, 1], [5, 1], [7, 4]])
    np.testing.assert_allclose(solve(cells, "min", "fractional").powers[0], [1, 1, 0.5])


@pytest.mark.parametrize("method", ["fractional", "local-team-mmse"])
def test_a_method_that_needs_the_large_scale_gains_says_so(method):
    with pytest.raises(InputError, match=f"{method} .* give large_scale"):
        solve(cell_free(large_scale=None), "min", method)


def test_they_keep_every_budget_and_cluster_of_random_networks():
    solved = dict.fromkeys(PRECODERS, 0)
    for seed in range(60):
        network = draw_network(np.random.default_rng(seed)).replace(
            min_rate=None, constraints=None, groups=None
        )
        shape = len(network), *network.channel.shape[-4:-2]
        network = network.replace(large_scale=np.random.default_rng(seed).uniform(0.1, 10, shape))
        for method in ["fractional"] if network.uplink or network.power_control else PRECODERS:
            solution = solve(network, "min", method)
            assert (solution.rates > 0).all()
            assert max(Scorer(network, s, solution.beamformers).loads().max() for s in range(2)) <= 1 + 1e-12
            solved[method] += 1
    assert min(solved.values()) > 20


@pytest.mark.parametrize("method", PRECODERS)
def test_gradients_reach_the_channel_the_statistics_and_the_budgets(method):
    network = cell_free(2)

    def rates(channel, gains, variance, budgets):
        changes = {"large_scale": gains, "error_variance": variance, "max_site_power": budgets}
        return solve(network.replace(channel=channel, max_power=3, **changes), "min", method).rates

    given = network.channel, network.large_scale, torch.full((2, 4, 1), 0.02).double(), torch.tensor(BUDGETS)
    assert torch.autograd.gradcheck(rates, [v.clone().requires_grad_() for v in given], fast_mode=True)
