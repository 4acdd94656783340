"""The baselines on cell-free networks, the uplink, coefficients and with a gap."""

import numpy as np
import pytest
import torch
from link_settings import CLUSTERS, SETTINGS, SITES, coefficients, downlink
from small_networks import rayleigh, water_filling

from torchpct import Network, solve

WEIGHTED = "sum([1, 0, 2, 0.5] * rates)"


@pytest.mark.parametrize("serving", [[0, 0, 0, 0], [1, 0, 1, 1]])
def test_rzf_is_designed_on_each_cluster(serving):
    channel, serving = rayleigh(1, 4, 2, 1, 6), np.array(serving)
    network = Network(channel, serving, 0.5, 2.0, sites=SITES, clusters=CLUSTERS)
    for user, found in enumerate(solve(network, "sum", "rzf").beamformers[0].numpy()):
        cell, cluster = serving == serving[user], CLUSTERS[user, SITES].numpy()
        rows = channel[0, :, serving[user], 0].numpy()[:, cluster]
        covariance = rows[cell].conj().T @ rows[cell] + cell.sum() * 0.5 / 2 * np.eye(cluster.sum())
        expected = np.linalg.solve(covariance, rows[user].conj())
        assert found[cluster] == pytest.approx(expected / np.linalg.norm(expected) * (2 / cell.sum()) ** 0.5)
        assert not found[~cluster].any()


def test_zero_forcing_keeps_its_nulls_within_site_budgets():
    network = SETTINGS["site budgets"]()
    beamformers = solve(network, "sum", "zf").beamformers
    heard = (network.channel[:, 0, :, 0, 0] @ beamformers.mT).abs()
    assert (heard * (1 - torch.eye(4))).max() < 1e-12
    sites = beamformers.abs().square().sum(1).view(2, 3, 2).sum(-1) / network.max_site_power
    total = beamformers.abs().square().sum((1, 2))[:, None] / network.max_power
    assert torch.cat([sites, total], 1).amax(1).tolist() == pytest.approx([1, 1])


@pytest.mark.parametrize(
    "name",
    ["gap", "antenna budgets", "site budgets", "clusters", "uplink", "uplink clusters", "coefficients"],
)
def test_wmmse_takes_the_steps_of_the_convex_program(name):
    network = coefficients(bands=2, snr_gap_db=3) if name == "coefficients" else SETTINGS[name]()
    steps = {"iterations": 3, "tolerance": 0}
    found = solve(network, WEIGHTED, "wmmse", **steps)
    expected = solve(network, WEIGHTED, "wmse", backend="cvxpylayers", **steps)
    torch.testing.assert_close(found.history, expected.history, rtol=1e-3, atol=0)
    assert (found.history[:, -1] > 1.01 * found.history[:, 0]).all()


def test_wmmse_on_an_uplink_of_streams_is_that_on_copied_stations():
    channel, stations = rayleigh(2, 4, 2, 3, 2), [1, 0, 1, 0]
    copied = Network(channel[:, :, stations].transpose(1, 2), [0, 1, 2, 3], streams=2)
    found, expected = (
        solve(network, WEIGHTED, "wmmse", iterations=5)
        for network in (Network.from_uplink(channel, stations, streams=2), copied)
    )
    torch.testing.assert_close(found.rates, expected.rates)


def test_wmmse_fills_water_with_a_gap():
    channel = 2 * rayleigh(1, 3, 1, 1, 1, 2)
    solution = solve(Network(channel, snr_gap_db=6), "sum", "wmmse", tolerance=1e-10)
    assert solution.utility.item() == pytest.approx(water_filling(channel.abs().square().sum(-1) / 10**0.6))


def test_wmmse_climbs_the_sum_within_antenna_budgets_whatever_is_scored():
    network = downlink(max_antenna_power=0.5)
    found, expected = (solve(network, utility, "wmmse", iterations=4) for utility in ("min", "sum"))
    torch.testing.assert_close(found.rates, expected.rates)
