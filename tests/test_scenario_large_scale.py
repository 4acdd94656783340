"""Positions, large-scale gains, and the models of the cell-free book."""

import itertools

import numpy as np
import pytest
import torch

from torchpct import InputError
from torchpct.scenarios import Scenario

BOOK = "cell-free-book"


def distances(scenario, count):
    return torch.cdist(*scenario.positions(count, 4), compute_mode="donot_use_mm_for_euclid_dist")


@pytest.mark.parametrize(
    ("preset", "changes"),
    [
        ("dense", {"uneven": True}),
        ("power-control", {"bands": 2}),
        ("cell-free", {"cells": 5, "uplink": True}),
        ("d2d", {"cells": 6, "users_per_cell": 2, "uneven": True}),
    ],
)
def test_the_large_scale_gains_are_the_path_loss_between_the_positions(preset, changes):
    plain = {"wrap": "none", "shadowing_db": 0.0, "path_loss": "power-law", "height_m": 3.0}
    scenario = Scenario.preset(preset, **plain | changes | {"min_distance_m": 0.0})
    ratios = (distances(scenario, 3) ** 2 + 9).sqrt() / scenario.reference_distance_m
    expected = ratios**-scenario.path_loss_exponent
    torch.testing.assert_close(scenario.draw(3, 4).large_scale, expected, atol=0, rtol=1e-9)
    assert torch.equal(scenario.positions(1, 4, first=2).users, scenario.positions(3, 4).users[2:])


def test_the_large_scale_gains_are_the_mean_power_of_the_true_channel():
    changes = {"cells": 2, "sectors": 3, "total_users": 3, "rician_factor": 1.0, "bands": 2000}
    network = Scenario.preset(BOOK, **changes).draw(1)
    powers = network.true_channel.abs().square().view(1, 2000, 3, 6, 4).mean((1, 4))
    torch.testing.assert_close(powers, network.large_scale, atol=0, rtol=0.08)


def test_receivers_stay_in_the_square_and_near_their_transmitter():
    scenario = Scenario.preset("d2d")
    users, lengths = scenario.positions(40, 4).users, distances(scenario, 40).diagonal(0, 1, 2)
    assert 0 <= users.min() < 2 < 498 < users.max() <= 500
    assert 2 <= lengths.min() < 3 < 64 < lengths.max() <= 65


@pytest.mark.parametrize(("spread", "antennas"), [(15.0, 4), (0.0, 3), (2.0, 32)])
def test_local_scattering_matches_its_integral(spread, antennas):
    changes = {"cells": 2, "total_users": 2, "side_m": 40.0, "wrap": "none", "tx_antennas": antennas}
    # Pilots that say nothing leave the channel's whole covariance as the error.
    scenario = Scenario.preset(BOOK, **changes, angular_spread_deg=spread, pilot_power_dbm=-250.0)
    network, (users, sites) = scenario.draw(1), scenario.positions(1)
    offsets = torch.view_as_complex(users[0, :, None] - sites[0]).numpy()[..., None, None]
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    azimuths = np.angle(offsets) + np.radians(spread) * nodes[:, None]
    elevations = np.arcsin(10 / np.hypot(abs(offsets), 10)) + np.radians(spread) * nodes
    waves = np.exp(1j * np.pi * (np.sin(azimuths) * np.cos(elevations))[..., None] * np.arange(antennas))
    expected = np.einsum("a,e,ksaem,ksaen->ksmn", weights, weights, waves.conj(), waves, optimize=True)
    found = network.error_covariance[0, :, 0] / network.large_scale[0, :, :, None, None]
    np.testing.assert_allclose(found, expected / weights.sum() ** 2, atol=1e-9)


@pytest.mark.parametrize("size", [{"geometry": "square", "side_m": 60.0, "cells": 7}, {"spacing_m": 25.0}])
def test_the_correlation_of_shadowing_halves_with_its_distance(size):
    flat = {"path_loss_exponent": 0.0, "power_control": True, "total_users": 12, "wrap": "none"}
    scenario = Scenario(**size, **flat, shadowing_db=4.0, shadowing_distance_m=9.0)
    shadowing = 10 * scenario.draw(400).large_scale.log10() / 4
    users = scenario.positions(400).users
    expected, products = 2 ** (-torch.cdist(users, users) / 9), shadowing @ shadowing.mT / 7
    for low, high in itertools.pairwise([0, 0.1, 0.3, 0.6, 0.99, 1.01]):
        pairs = (low < expected) & (expected <= high)
        assert products[pairs].mean().item() == pytest.approx(expected[pairs].mean().item(), abs=0.04)
    assert (shadowing[..., 0] * shadowing[..., 1]).mean().abs() < 0.05


def test_the_books_pilots_clusters_and_budgets():
    network = Scenario.preset(BOOK).draw(1)
    gains, pilots = network.large_scale[0].numpy(), list(range(10))
    for user in range(10, 40):
        pilots.append(np.bincount(pilots, gains[:user, gains[user].argmax()]).argmin())
    served = {(user, gains[user].argmax()) for user in range(40)}
    for site, pilot in itertools.product(range(100), range(10)):
        served.add((max(np.flatnonzero(np.equal(pilots, pilot)), key=lambda user: gains[user, site]), site))
    assert set(map(tuple, network.clusters[0].nonzero().tolist())) == served

    assert (network.max_site_power.item(), network.bandwidth_hz) == pytest.approx((0.2, 19e6))
    assert Scenario.preset(BOOK, uplink=True, cells=2).draw(1).max_power.item() == pytest.approx(0.1)
    assert Scenario.preset(BOOK, uplink=True, max_power_dbm=0.0).max_power_dbm == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"block_symbols": 10}, "no data after 10 pilots"),
        ({"pilot_power_dbm": None, "pilots": 0}, "need pilots"),
        ({"cluster_size": 3}, "leave out cluster_size"),
        ({"cell_free": False}, "set cell_free"),
        ({"paths": 2}, "local_scattering already"),
        ({"shadowing_distance_m": -1.0}, "shadowing_distance_m"),
    ],
)
def test_contradictions_of_the_books_settings_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        Scenario.preset(BOOK, **changes)
