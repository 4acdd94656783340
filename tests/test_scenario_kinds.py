"""The simulator's squares, sectors, uplinks and fading laws."""

import itertools

import numpy as np
import pytest
import torch

from torchpct import InputError
from torchpct.scenarios import Scenario
from torchpct.scenarios.drops import draw_drop
from torchpct.scenarios.seeding import Stream, generators

ONE_LINK = {"cells": 1, "users_per_cell": 1, "path_loss_exponent": 0.0, "rx_antennas": 4}


def drop(scenario, samples):
    return draw_drop(scenario, generators(0, Stream.DROP, range(samples)))


def test_the_cell_free_preset():
    network = Scenario.preset("cell-free").draw(2)
    assert network.channel.shape == (2, 40, 1, 1, 400)
    assert network.sites.tolist() == np.arange(100).repeat(4).tolist()
    levels = [network.max_site_power.item(), network.max_power.item(), network.noise_power.item()]
    assert levels == pytest.approx([0.2, 20, 10**-12.4], rel=1e-12, abs=0)

    decibels = 10 * np.log10(drop(Scenario.preset("cell-free", shadowing_db=0.0), 50).gains)
    squared = 10 ** ((-30.5 - decibels) / 36.7 * 2) - 10**2
    assert 0 < squared.min() < 9
    assert squared.max() == pytest.approx(1000**2 / 2, rel=0.01)
    assert squared.mean() == pytest.approx(1000**2 / 6, rel=0.01)


def test_cell_free_stacks_the_stations_site_by_site():
    apart, joint = (Scenario(bands=2, cluster_size=size).draw(2) for size in (0, 3))
    assert torch.equal(joint.channel[:, :, :, 0, :, 16:24], apart.channel[:, :, :, 2])
    assert (joint.clusters.sum(-1) == 3).all()


@pytest.mark.parametrize("preset", ["dense", "cell-free"])
def test_the_uplink_is_reciprocal(preset):
    down, up = (Scenario.preset(preset, uplink=uplink).draw(2) for uplink in (False, True))
    assert up.uplink
    assert torch.equal(up.channel, down.channel.mT)


@pytest.mark.parametrize("options", [{}, {"bands": 2, "uneven": True}])
def test_uplink_power_control_is_the_uplink_of_single_antennas(options):
    single = {"uplink": True, "tx_antennas": 1, "rx_antennas": 1, **options}
    powers, beams = (Scenario(power_control=choice, **single).draw(2) for choice in (True, False))
    amplitudes = torch.linspace(0.1, 4, 35).expand(beams.channel.shape[:-3])[..., None]
    torch.testing.assert_close(powers.rates(amplitudes), beams.rates(amplitudes))
    assert torch.equal(powers.cells, beams.serving)


@pytest.mark.parametrize("geometry", ["hexagons", "square"])
def test_a_user_is_in_front_of_its_sector(geometry):
    found = drop(Scenario(geometry=geometry, sectors=3, shadowing_db=8.0), 40)
    serving = np.broadcast_to(found.serving, (40, 105))[..., None]
    own = np.degrees(np.take_along_axis(found.bearings, serving, 2))
    assert (own.min(), own.max()) == pytest.approx((-60, 60), abs=0.5)
    pattern = -np.minimum(12 * (np.degrees(found.bearings) / 70) ** 2, 20)
    without = (10 * np.log10(found.gains) - pattern).reshape(40, 105, 7, 3)
    assert np.ptp(without, axis=-1).max() < 1e-9


def test_sectors_keep_users_uniform_over_the_hexagon():
    scenario = Scenario(
        cells=1, sectors=3, users_per_cell=5000, path_loss="power-law", path_loss_exponent=2.0
    )
    found = drop(scenario, 1)
    pattern = 10 ** (-np.minimum(12 * (np.degrees(found.bearings) / 70) ** 2, 20) / 10)
    assert (0.392**2 * pattern / found.gains).mean() == pytest.approx(5 / 36 * 2000**2, rel=0.02)


@pytest.mark.parametrize("paths", [0, 2])
def test_the_line_of_sight_stays_and_has_its_share(paths):
    slots = Scenario(rician_factor=3.0, paths=paths, **ONE_LINK).slots(4)
    channels = torch.stack([slot.channel for slot in itertools.islice(slots, 300)])
    steady = channels.mean(0)
    assert channels.abs().square().mean().item() == pytest.approx(1, abs=0.05)
    assert steady.abs().square().mean().item() == pytest.approx(0.75, abs=0.05)
    assert (torch.linalg.matrix_rank(steady, rtol=0.05) == 1).all()


@pytest.mark.parametrize(("paths", "spread", "rank"), [(1, 10.0, 1), (3, 10.0, 3), (3, 0.0, 1), (9, 30.0, 4)])
def test_paths_bound_the_rank(paths, spread, rank):
    channel = Scenario(paths=paths, angular_spread_deg=spread, bands=200, **ONE_LINK).draw(20).channel
    assert torch.linalg.matrix_rank(channel, rtol=1e-9).max() == rank
    assert channel.abs().square().mean().item() == pytest.approx(1, abs=0.05)


def test_a_sample_depends_only_on_its_seed_and_number():
    scenario = Scenario.preset("cell-free", cells=5, sectors=3, paths=2, rician_factor=1.0, cluster_size=2)
    whole, part = scenario.draw(4, 7), scenario.draw(2, 7, first=1)
    assert torch.equal(whole.channel[1:3], part.channel)
    assert torch.equal(whole.clusters[1:3], part.clusters)


@pytest.mark.parametrize(
    ("preset", "overrides"),
    [
        ("paper", {"sectors": 2}),
        ("paper", {"cluster_size": 8}),
        ("paper", {"side_m": 500.0}),
        ("paper", {"rician_factor": -1.0}),
        ("paper", {"paths": 2, "tx_correlation": 0.5}),
        ("power-control", {"cluster_size": 2}),
        ("cell-free", {"users_per_cell": 2}),
        ("cell-free", {"spacing_m": 500.0}),
        ("cell-free", {"wrap": "cell"}),
    ],
)
def test_contradictions_are_named(preset, overrides):
    with pytest.raises(InputError, match=next(iter(overrides))):
        Scenario.preset(preset, **overrides)
