"""The presets in which each transmitter has its own receivers."""

import numpy as np
import pytest
import torch
from scipy import stats

from torchpct import InputError
from torchpct.scenarios import Scenario

STEADY = {"rician_factor": 1e16}  # no fading, so that the gains are those of the path loss


def test_the_interference_channel_is_standard_rayleigh():
    network = Scenario.preset("interference-channel").draw(200)
    assert network.gains.shape == (200, 10, 10)
    assert network.serving.tolist() == list(range(10))
    assert (network.noise_power.item(), network.max_power.item()) == pytest.approx((1, 1), rel=1e-14)
    for gains in (network.gains, network.gains.diagonal(0, 1, 2)):
        assert stats.kstest(gains.flatten(), "expon").pvalue > 0.01


@pytest.mark.parametrize("distance", [10.0, 65.0, 200.0])
def test_the_short_range_path_loss(distance):
    scenario = Scenario.preset("d2d", min_distance_m=distance, max_distance_m=distance, **STEADY)
    wavelength = 2.998e8 / 2.4e9
    ratio = distance / (4 * 1.5**2 / wavelength)
    loss_db = abs(20 * np.log10(wavelength**2 / (8 * np.pi * 1.5**2))) + 6
    loss_db += (20 if ratio < 1 else 40) * np.log10(ratio)
    assert -10 * scenario.draw(1).gains[0].diag().log10().numpy() == pytest.approx(loss_db, abs=0.002)


def test_links_have_a_uniform_length():
    scenario = Scenario.preset("d2d", wrap="user", path_loss="power-law", path_loss_exponent=1.0, **STEADY)
    lengths = scenario.reference_distance_m / scenario.draw(40).gains.diagonal(0, 1, 2).flatten()
    assert stats.kstest(lengths, "uniform", (2, 63)).pvalue > 0.01


@pytest.mark.parametrize("preset", ["d2d", "interference-channel"])
def test_pairs_take_any_number_of_links_and_antennas(preset):
    gains, single = (Scenario.preset(preset, cells=3, power_control=on).draw(2) for on in (True, False))
    torch.testing.assert_close(gains.gains, single.channel[..., 0, 0].abs().square(), atol=0, rtol=1e-12)
    several = Scenario.preset(preset, cells=3, users_per_cell=2, power_control=False, tx_antennas=4).draw(2)
    assert several.channel.shape == (2, 6, 3, 1, 4)
    assert several.serving.tolist() == [0, 0, 1, 1, 2, 2]


@pytest.mark.parametrize(("preset", "distance"), [("paper", 50.0), ("d2d", 1.0), ("d2d", 251.0), ("d2d", -1)])
def test_an_impossible_link_length_is_refused(preset, distance):
    with pytest.raises(InputError, match="max_distance_m"):
        Scenario.preset(preset, max_distance_m=distance)
