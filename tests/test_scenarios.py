import itertools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchpct import InputError
from torchpct.network import units
from torchpct.scenarios import PRESETS, Scenario, draw_true_channel, hexagons


def entries(network):
    """Channels as [sample, user, tx, rx_ant, tx_ant]."""
    return network.channel.numpy()


def distances(scenario, samples):
    """Link distances in metres, read from the mean power of many antennas."""
    power = (abs(entries(scenario.draw(samples))) ** 2).mean((-1, -2))
    ratio = power ** (-1 / scenario.path_loss_exponent)
    return scenario.reference_distance_m * (ratio - (scenario.path_loss == "bounded"))


@pytest.mark.parametrize(("cells", "rings"), [(7, {1: 6}), (19, {1: 6, 3: 6, 4: 6})])
def test_every_wrapped_cell_sees_the_same_neighbours(cells, rings):
    sites = hexagons.sites(cells)
    squared = (abs(hexagons.wrap(sites[:, None] - sites, cells)) ** 2).round(9)
    for row in squared:
        assert dict(zip(*np.unique(row, return_counts=True), strict=True)) == {0: 1, **rings}


def test_users_are_uniform_over_the_hexagon():
    points = hexagons.uniform_points(np.random.default_rng(0), 100_000, 0.0)
    normals = np.exp(1j * np.pi / 3 * np.arange(6))
    assert (points[:, None] * normals).real.max() <= 0.5
    assert abs(points.mean()) < 0.003
    assert (abs(points) ** 2).mean() == pytest.approx(5 / 36, rel=0.01)
    assert (abs(points) < 0.5).mean() == pytest.approx(np.pi / np.sqrt(12), abs=0.003)


def test_the_paper_preset():
    network = Scenario.preset("paper").draw(2)
    assert network.channel.shape == (2, 35, 7, 2, 8)
    assert np.allclose(network.noise_power, 10**-17.3 * 20e6, atol=0)
    assert np.allclose(network.max_power, 19.9526231)
    assert network.bandwidth_hz == 20e6


@pytest.mark.parametrize("path_loss", ["bounded", "power-law"])
def test_path_loss_gives_back_the_geometry(path_loss):
    # A large reference distance tells the two laws apart.
    scenario = Scenario(tx_antennas=64, rx_antennas=4, path_loss=path_loss, reference_distance_m=200.0)
    own = distances(scenario, 40)[:, np.arange(35), np.repeat(np.arange(7), 5)]
    assert (own**2).mean() == pytest.approx(5 / 36 * 2000**2, rel=0.05)


@pytest.mark.parametrize(
    ("wrap", "furthest"), [("user", np.sqrt(7 / 3)), ("cell", np.sqrt(7 / 3)), ("none", np.sqrt(19 / 3))]
)
def test_wrapping_bounds_the_distance(wrap, furthest):
    found = distances(Scenario(tx_antennas=128, rx_antennas=4, wrap=wrap, min_distance_m=300.0), 12) / 2000
    assert found.max() == pytest.approx(furthest, rel=0.05)
    assert found.min() == pytest.approx(0.15, rel=0.1)


def test_wrapping_by_cell_keeps_further_images():
    by_user, by_cell = (Scenario(wrap=wrap).draw(4).channel.abs() for wrap in ("user", "cell"))
    assert (by_cell <= by_user * (1 + 1e-12)).all()
    assert (by_cell < 0.9 * by_user).any()


def test_shadowing_has_its_deviation():
    plain, shadowed = (entries(Scenario(shadowing_db=db).draw(40)) for db in (0.0, 8.0))
    decibels = 20 * np.log10(abs(shadowed / plain))
    assert decibels.std() == pytest.approx(8, rel=0.03)
    assert decibels.std((-1, -2)).max() < 1e-9


def test_antennas_are_correlated_exponentially():
    scenario = Scenario(
        cells=1, users_per_cell=1, tx_antennas=3, bands=20_000, path_loss_exponent=0.0, tx_correlation=0.8,
        rx_correlation=0.3,
    )  # fmt: skip
    channel = entries(scenario.draw(1))[0, :, 0, 0]
    at_tx = np.einsum("fnm,fnl->ml", channel, channel.conj()) / 40_000
    at_rx = np.einsum("fnm,flm->nl", channel, channel.conj()) / 60_000
    assert np.allclose(abs(at_tx[0]), [1, 0.8, 0.64], atol=0.03)
    assert np.allclose(abs(at_rx), [[1, 0.3], [0.3, 1]], atol=0.03)


def test_cells_can_be_uneven():
    fixed = units.normalise(Scenario(users_per_cell=[3, 0, 1, 0, 0, 0, 2]).draw(1)).serving
    assert fixed.tolist() == [[0, 0, 0, 2, 6, 6]]
    drawn = units.normalise(Scenario(uneven=True).draw(200)).serving
    counts = torch.nn.functional.one_hot(drawn).sum(1).double()
    assert counts.var().item() == pytest.approx(35 * (1 / 7) * (6 / 7), rel=0.15)


def test_strongest_association_follows_the_shadowing():
    network = Scenario(tx_antennas=256, shadowing_db=10.0, association="strongest").draw(2)
    power = network.channel.abs().square().mean((-1, -2))
    serving = units.normalise(network).serving
    assert (power.gather(2, serving[..., None])[..., 0] > 0.8 * power.amax(-1)).all()
    assert (serving != torch.arange(7).repeat_interleave(5)).any()


def test_slots_keep_the_drop_and_renew_the_fading():
    scenario = Scenario.preset("power-control", cells=1, users_per_cell=6)
    gains = torch.stack([slot.gains for slot in itertools.islice(scenario.slots(2, seed=3), 400)])
    assert torch.equal(gains[0], scenario.draw(2, seed=3).gains)
    # Exponential gains have a deviation equal to their mean, which moving users would raise.
    assert (gains.std(0) / gains.mean(0)).mean().item() == pytest.approx(1, abs=0.06)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    preset=st.sampled_from(sorted(set(PRESETS) - {"cell-free", "cell-free-book"})),
    cells=st.sampled_from([1, 7, 19]),
    uneven=st.booleans(),
    bands=st.integers(1, 3),
    seed=st.integers(0, 2**40) | st.tuples(st.integers(0, 9), st.integers(0, 9)),
)
def test_a_sample_depends_only_on_its_seed_and_number(preset, cells, uneven, bands, seed):
    scenario = Scenario.preset(preset, cells=cells, users_per_cell=2, uneven=uneven, bands=bands)
    whole, part = scenario.draw(4, seed), scenario.draw(2, seed, first=1)
    assert torch.equal(whole.channel[1:3], part.channel)
    assert torch.equal(units.normalise(whole).serving[1:3], units.normalise(part).serving)
    assert not torch.equal(whole.channel[0], whole.channel[1])


def test_seeds_differ():
    firsts = {Scenario().draw(1, seed).channel.flatten()[0].item() for seed in (0, 1, (1, 0), (0, 1))}
    assert len(firsts) == 4


def test_the_true_channel_differs_by_the_stated_error():
    estimate = Scenario.preset("dense").draw(20).replace(csi_error=0.1)
    truth = draw_true_channel(estimate, seed=1)
    scale = estimate.channel.abs().square().mean((-1, -2), keepdim=True).sqrt()
    error = (truth.channel - estimate.channel) / scale
    assert error.abs().square().mean().item() == pytest.approx(0.1, rel=0.02)
    assert (error * (estimate.channel / scale).conj()).mean().abs() < 0.005
    assert truth.csi_error == 0
    assert torch.equal(draw_true_channel(estimate[5:7], seed=1, first=5).channel, truth.channel[5:7])


@pytest.mark.parametrize(
    "overrides",
    [
        {"cells": 8},
        {"users_per_cell": 0},
        {"users_per_cell": (1, 2)},
        {"users_per_cell": (0,) * 7},
        {"tx_antennas": 2.5},
        {"spacing_m": 0},
        {"min_distance_m": 1000},
        {"shadowing_db": float("nan")},
        {"tx_correlation": 1},
        {"wrap": "torus"},
        {"max_power_dbm": "43"},
        {"spacing": 500},
    ],
)
def test_bad_parameters_are_named(overrides):
    with pytest.raises(InputError, match=next(iter(overrides))):
        Scenario.preset("paper", **overrides)


@pytest.mark.parametrize(
    ("samples", "seed", "cause"), [(0, 0, "samples"), (1, -1, "seed"), (1, 0.5, "seed"), (10**9, 0, "fewer")]
)
def test_bad_draws_are_refused(samples, seed, cause):
    with pytest.raises(InputError, match=cause):
        Scenario().draw(samples, seed)


def test_padded_antennas_get_no_error():
    channel = Scenario().draw(1).channel
    channel[..., 1, :] = channel[..., 5:] = 0
    truth = draw_true_channel(Scenario().draw(1).replace(channel=channel, csi_error=0.1))
    assert torch.equal(truth.channel == 0, channel == 0)
