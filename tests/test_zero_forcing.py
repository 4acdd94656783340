"""Zero forcing with several streams, with selection and water-filling, and its gradients."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from small_networks import rayleigh, water_filling

from torchpct import Network, solve
from torchpct.baselines.selection import water_fill

METHODS = ["zf", "rzf", "zf-nulling", "zf-greedy"]


def eigen_rows(channel, streams):
    """[link, tx_ant] from one transmitter's [user, rx_ant, tx_ant]."""
    return np.concatenate([(np.linalg.svd(h)[0].conj().T @ h)[:streams] for h in channel.numpy()])


def zero_forced_rate(rows, weights, subset):
    """The best weighted sum rate of these links under zero forcing, for unit noise and budget."""
    rows, weights = rows[list(subset)], weights[list(subset)]
    costs = np.diag(np.linalg.inv(rows @ rows.conj().T)).real
    level = optimize.brentq(
        lambda level: np.maximum(weights * level - costs, 0).sum() - 1, 0, 1e12, xtol=1e-14
    )
    return weights @ np.log2(np.maximum(weights * level / costs, 1))


def greedy_subset(rows, weights):
    subset, reached = [], 0
    while len(subset) < min(rows.shape):
        left = set(range(len(rows))) - set(subset)
        value, link = max((zero_forced_rate(rows, weights, [*subset, link]), link) for link in left)
        if value <= reached:
            break
        subset, reached = [*subset, link], value
    return subset, reached


@pytest.mark.parametrize(("method", "loading"), [("zf", 0), ("zf-nulling", 0), ("rzf", 4 * 0.5 / 2)])
def test_streams_follow_the_textbook_forms(method, loading):
    channel = rayleigh(1, 2, 1, 3, 5)
    rows = eigen_rows(channel[0, :, 0], 2)
    expected = (rows.conj().T @ np.linalg.inv(rows @ rows.conj().T + loading * np.eye(4))).T
    expected /= np.linalg.norm(expected, axis=1, keepdims=True)
    found = solve(Network(channel, None, 0.5, 2.0, streams=2), "sum", method).beamformers[0].mT.flatten(0, 1)
    assert abs((found.numpy().conj() * expected).sum(1)) == pytest.approx([0.5**0.5] * 4)
    assert found.norm(dim=1) == pytest.approx([0.5**0.5] * 4)


def test_nulling_with_enough_antennas_leaves_no_interference():
    channel = rayleigh(1, 2, 2, 2, 4)
    beamformers = solve(Network(channel, [0, 1], streams=2), "sum", "zf-nulling").beamformers[0]
    assert max((channel[0, 1 - tx, tx] @ beamformers[tx]).abs().max() for tx in (0, 1)) < 1e-12


@pytest.mark.parametrize("method", METHODS)
def test_a_stream_beyond_the_channels_rank_takes_no_power_and_no_null(method):
    channel = rayleigh(1, 2, 1, 2, 3)
    channel[0, 0, 0, 1] = 0.3j * channel[0, 0, 0, 0]
    beamformers = solve(Network(channel, None, 1e-9, streams=2), "sum", method).beamformers[0]
    assert not beamformers[0, :, 1].any()
    assert (channel[0, 0, 0] @ beamformers[1]).abs().max() < 1e-6
    assert beamformers[1].norm(dim=0).min() > 0.4


@given(seed=st.integers(0, 1000), links=st.integers(1, 6), scale=st.integers(-2, 1))
def test_water_filling_matches_its_convex_program(seed, links, scale):
    costs, weights = np.random.default_rng(seed).uniform(0.1, 2, (2, links)) * [[10.0**scale], [1]]
    weights[1::3] = 0
    powers = cp.Variable(links, nonneg=True)
    problem = cp.Problem(cp.Maximize(weights @ cp.log1p(powers / costs)), [cp.sum(powers) <= 2])
    found = water_fill(torch.tensor(costs), torch.tensor(weights), 2).numpy()
    assert found.sum() == pytest.approx(2)
    assert weights @ np.log1p(found / costs) == pytest.approx(problem.solve(cp.CLARABEL), rel=1e-5)


@pytest.mark.parametrize("noise", [1e-6, 1.0, 30.0])
def test_greedy_zero_forcing_reaches_the_capacity_of_one_link_over_bands(noise):
    channel = rayleigh(1, 3, 1, 1, 3, 4) * torch.tensor([0.1, 1, 3]).view(3, 1, 1, 1, 1)
    found = solve(Network(channel, None, noise, streams=3), "sum", "zf-greedy").utility.item()
    assert found == pytest.approx(water_filling(torch.linalg.svdvals(channel) ** 2 / noise))


@pytest.mark.parametrize("snr_db", [0, 15, 40])
@pytest.mark.parametrize("weights", [[1] * 6, [1, 2, 0.5, 3, 1, 0.2]])
def test_selection_is_the_plain_greedy_search_and_close_to_brute_force(snr_db, weights):
    channel = rayleigh(12, 6, 1, 1, 4, seed=snr_db) * 10 ** (snr_db / 20)
    found = solve(Network(channel), f"sum({weights} * rates)", "zf-greedy").utility.numpy()
    samples, weights = channel[:, :, 0, 0].numpy(), np.array(weights)
    assert found == pytest.approx([greedy_subset(rows, weights)[1] for rows in samples])
    subsets = [subset for size in range(1, 5) for subset in itertools.combinations(range(6), size)]
    best = np.array([max(zero_forced_rate(rows, weights, subset) for subset in subsets) for rows in samples])
    assert (found <= best + 1e-9).all()
    assert found.mean() > 0.97 * best.mean()


def test_selection_with_streams_is_that_of_the_eigenmodes():
    channel = 5 * rayleigh(4, 3, 1, 2, 4)
    solution = solve(Network(channel, streams=2), "sum", "zf-greedy")
    for sample, beamformers, utility in zip(channel, solution.beamformers, solution.utility, strict=True):
        subset, reached = greedy_subset(eigen_rows(sample[:, 0], 2), np.ones(6))
        assert beamformers.norm(dim=1).flatten().nonzero()[:, 0].tolist() == sorted(subset)
        assert utility >= reached - 1e-9  # the best receivers can only add to it


def test_cells_that_do_not_hear_each_other_select_alone():
    channel, serving = 3 * rayleigh(2, 2, 7, 3, 1, 3), torch.tensor([2, 0, 0, 2, 0, 0, 0])
    channel = channel * torch.nn.functional.one_hot(serving)[..., None, None]
    together = solve(Network(channel, serving), "sum", "zf-greedy").rates
    for tx in (0, 2):
        alone = solve(Network(channel[:, :, serving == tx, tx : tx + 1]), "sum", "zf-greedy").rates
        assert torch.allclose(together[:, serving == tx], alone)


def test_selection_passes_over_a_user_that_another_cell_drowns():
    amplitudes = torch.tensor([[3.0, 10], [2, 0], [0, 1]])
    powers = solve(Network(amplitudes[None, ..., None, None], [0, 0, 1]), "sum", "zf-greedy").powers
    assert powers[0].tolist() == pytest.approx([0, 1, 1])


def test_of_two_users_with_the_same_channel_one_is_selected():
    channel = rayleigh(1, 1, 1, 1, 3).expand(1, 2, 1, 1, 3)
    rates = solve(Network(channel, None, 1e-4), "sum", "zf-greedy").rates[0].sort().values
    assert rates.tolist() == pytest.approx([0, np.log2(1 + 1e4 * channel[0, 0].norm().item() ** 2)])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("receive", "antennas", "streams"), [(1, 3, 1), (2, 5, 1), (3, 5, 2), (2, 3, 2)])
def test_gradients_match_finite_differences(method, receive, antennas, streams):
    channel, direction = 2 * rayleigh(2, 2, 2, 4, 2, receive, antennas)

    def loss(step):
        network = Network(channel + step * direction, [0, 1, 1, 0], streams=streams)
        return (solve(network, "sum", method).rates * torch.arange(1, 5)).sum()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(loss(step), step)
    assert slope.item() == pytest.approx((loss(1e-6) - loss(-1e-6)).item() / 2e-6, rel=1e-5)
