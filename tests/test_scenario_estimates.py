"""The simulator's pilots, ageing and limited feedback, against their closed forms and direct simulations."""

import dataclasses
import itertools

import numpy as np
import pytest
import torch

from torchpct import InputError, solve
from torchpct.scenarios import Scenario, draw_true_channel
from torchpct.scenarios.drops import draw_drop
from torchpct.scenarios.seeding import Stream, generators

# Every link has a mean gain of 1, and the noise is 0 dBm.
UNIT = {"cells": 1, "path_loss_exponent": 0.0, "noise_dbm_per_hz": 0.0, "bandwidth_hz": 1.0}
SMALL = {"cells": 3, "geometry": "square", "total_users": 4, "tx_antennas": 3, "rx_antennas": 1}
PILOTS = {"pilot_power_dbm": 20.0, "pilots": 2}
KINDS = [
    PILOTS | {"rx_antennas": 2, "pilots": 5, "bands": 2},
    PILOTS | {"tx_correlation": 0.8, "rician_factor": 1.0},
    PILOTS | {"paths": 2, "ageing": 0.6, "bands": 2},
    PILOTS | {"cell_free": True, "bands": 2},
    PILOTS | {"cluster_size": 2, "tx_correlation": 0.8},
    PILOTS | {"uplink": True, "cell_free": True, "rx_antennas": 2},
    PILOTS | {"uplink": True, "tx_correlation": 0.8, "rx_antennas": 3, "pilots": 6},
    PILOTS | {"uplink": True, "cell_free": True, "paths": 4},
    PILOTS | {"cell_free": True, "pilot_clusters": True, "local_scattering": True, "height_m": 100.0},
    PILOTS | {"uplink": True, "rx_correlation": 0.8, "rx_antennas": 3, "pilots": 6, "ageing": 0.5},
    {"ageing": 0.8, "tx_correlation": 0.5},
    {"feedback_bits": 3, "rx_antennas": 2, "rician_factor": 2.0},
    {"feedback_bits": 4, "cell_free": True, "ageing": 0.9},
]


def mean_gains(scenario, samples):
    return draw_drop(scenario, generators(0, Stream.DROP, range(samples))).gains


def exact(scenario):
    return dataclasses.replace(
        scenario, pilot_power_dbm=None, pilots=0, pilot_clusters=False, ageing=None, feedback_bits=0
    )


def moments(left, right):
    """E[conj(x_m) y_n] for each link's entries, over the first axis."""
    return torch.einsum("s...m,s...n->...mn", left.flatten(-2).conj(), right.flatten(-2)) / len(left)


@pytest.mark.parametrize("kind", KINDS)
def test_the_truth_is_the_exact_draw_whatever_the_batch(kind):
    scenario = Scenario(**SMALL | kind)
    whole, part = scenario.draw(3, 5), scenario.draw(1, 5, first=2)
    assert torch.equal(whole.true_channel, exact(scenario).draw(3, 5).channel)
    torch.testing.assert_close(whole.channel[2:], part.channel, rtol=1e-12, atol=0)


@pytest.mark.parametrize("kind", KINDS)
def test_the_error_is_as_stated_and_uncorrelated_with_the_estimate(kind):
    """`draw_true_channel` reads the stated error as every other user of the network does."""
    slots = list(itertools.islice(Scenario(**SMALL | kind).slots(1), 500))
    settings = {
        name: torch.cat([getattr(slot, name) for slot in slots])
        for name in ("channel", "true_channel", "error_variance", "error_covariance")
        if getattr(slots[0], name) is not None
    }
    network = slots[0][[0] * len(slots)].replace(**settings)
    estimate, error = network.channel, network.true_channel - network.channel
    stated = draw_true_channel(network).channel - estimate
    error, stated = (each / stated.abs().square().mean(0).sqrt() for each in (error, stated))
    estimate = estimate / estimate.abs().square().mean(0).sqrt()
    assert (moments(error, error) - moments(stated, stated)).abs().max() < 0.3
    assert moments(estimate, error).abs().max() < 0.2
    assert error.abs().square().mean().item() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("changes", "variance"),
    [
        ({}, 1 / (1 + 4 * 10)),
        ({"pilots": 9}, 1 / (1 + 9 * 10)),
        ({"pilots": 2}, 1 - 20 / (2 * 20 + 1)),
        ({"pilots": 4, "rx_antennas": 2, "bands": 2}, 1 - 10 / (2 * 10 + 1)),
        ({"rician_factor": 3.0}, 0.25 / (1 + 4 * 10 * 0.25)),
        ({"ageing": 0.9}, 1 - 0.81 * 40 / 41),
        ({"ageing": 0.9, "pilot_power_dbm": None}, 0.19),
    ],
)
def test_closed_form_variances(changes, variance):
    four_users = {"users_per_cell": 4, "rx_antennas": 1, "pilot_power_dbm": 10.0}
    network = Scenario(**UNIT | four_users | changes).draw(300)
    assert network.error_variance.numpy() == pytest.approx(variance)
    error = network.true_channel - network.channel
    assert error.abs().square().mean().item() == pytest.approx(variance, rel=0.04)


def test_the_preset_and_power_control_have_each_links_mmse_variance():
    scenario = Scenario.preset("dense-pilots")
    gains, noise = mean_gains(scenario, 2), 10**-14.3 * 20e6 / (35 * 10**2.3)
    for each in (scenario, dataclasses.replace(scenario, power_control=True)):
        network = each.draw(2)
        np.testing.assert_allclose(network.error_variance, gains * noise / (gains + noise), rtol=1e-9)
    assert torch.equal(network.true_channel, exact(each).draw(2).gains)
    many, gains = each.draw(40), mean_gains(each, 40)
    assert (many.gains.numpy() * (gains + noise) / gains**2).mean() == pytest.approx(1, abs=0.04)


def test_the_covariance_of_correlated_antennas_has_the_closed_form_spectrum():
    network = Scenario(
        **UNIT, users_per_cell=1, rx_antennas=1, tx_correlation=0.7, pilot_power_dbm=10.0
    ).draw(1)
    powers = np.linalg.eigvalsh(0.7 ** abs(np.arange(8)[:, None] - np.arange(8)))
    np.testing.assert_allclose(
        np.linalg.eigvalsh(network.error_covariance[0, 0, 0]), powers / (1 + 10 * powers)
    )


def test_pilots_of_any_strength_estimate_a_channel_of_low_rank():
    network = Scenario(rx_antennas=1, paths=1, pilot_power_dbm=250.0).draw(1)
    torch.testing.assert_close(network.channel, network.true_channel, rtol=1e-6, atol=0)


def test_users_who_share_a_pilot_have_parallel_estimates_and_opposite_errors():
    network = Scenario(**UNIT, users_per_cell=2, rx_antennas=1, pilots=1, pilot_power_dbm=120.0).draw(3)
    torch.testing.assert_close(network.channel[:, 0], network.channel[:, 1])
    error = network.true_channel - network.channel
    torch.testing.assert_close(error[:, 0], -error[:, 1], atol=1e-4, rtol=0)


def test_the_assignment_of_pilots_beats_a_random_one():
    scenario = Scenario.preset("dense-pilots", pilots=7, pilot_power_dbm=100.0)
    network, gains = scenario.draw(20), mean_gains(scenario, 20)
    own = (slice(None), np.arange(35), np.arange(35) // 5)
    pilots = np.random.default_rng(0).permuted(np.tile(np.arange(35) % 7, (20, 1)), axis=1)
    random = 1 - gains[own] / ((pilots[..., None] == pilots[:, None]) @ gains)[own]
    assigned = network.error_variance.numpy()[own] / gains[own]
    assert assigned.max(1).mean() < 0.5 * random.max(1).mean()


def test_ageing_correlates_the_slots_and_predicts_from_the_last():
    slots = list(itertools.islice(Scenario(**UNIT, ageing=0.8).slots(200), 4))
    for lag, slot in enumerate(slots):
        correlation = (slot.true_channel * slots[0].true_channel.conj()).mean().item()
        assert correlation == pytest.approx(0.8**lag, abs=0.03)
        assert slot.true_channel.abs().square().mean().item() == pytest.approx(1, abs=0.03)
    torch.testing.assert_close(slots[2].channel, 0.8 * slots[1].true_channel)


@pytest.mark.parametrize(("antennas", "bits"), [(2, 1), (4, 5)])
def test_feedback_matches_a_search_of_random_codebooks(antennas, bits):
    network = Scenario(**UNIT, tx_antennas=antennas, rx_antennas=1, feedback_bits=bits).draw(800)
    estimate, true = network.channel.view(-1, antennas), network.true_channel.view(-1, antennas)
    codebooks = torch.randn(
        4000, 2**bits, antennas, dtype=true.dtype, generator=torch.Generator().manual_seed(0)
    )

    def cosine(vectors):
        return (
            torch.linalg.vecdot(vectors, true[:, None]).abs()
            / vectors.norm(dim=-1)
            / true.norm(dim=-1)[:, None]
        )

    searched, drawn = cosine(codebooks).amax(1), cosine(estimate[:, None])[:, 0]
    levels = torch.tensor([0.1, 0.5, 0.9]).double()
    torch.testing.assert_close(drawn.quantile(levels), searched.quantile(levels), atol=0.02, rtol=0)
    share = network.error_variance.flatten() / true.abs().square().mean(1)
    assert share.numpy() == pytest.approx(1 - searched.mean().item() ** 2, rel=0.04)


@pytest.mark.parametrize("bits", [1, 10, 40])
def test_feedback_has_the_closed_form_variance_for_two_antennas(bits):
    """There cos²θ is the largest of n uniform numbers, so E cos θ = 2n / (2n + 1)."""
    network, n = Scenario(**UNIT, tx_antennas=2, rx_antennas=1, feedback_bits=bits).draw(1), 2**bits
    expected = (4 * n + 1) / (2 * n + 1) ** 2 * network.true_channel.abs().square().mean((-2, -1))
    torch.testing.assert_close(network.error_variance, expected, rtol=1e-6, atol=0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pilots": 5}, "give pilot_power_dbm"),
        ({"pilots": 1, "pilot_power_dbm": 0}, "needs its own"),
        ({"pilot_power_dbm": float("nan")}, "pilot_power_dbm is nan"),
        ({"ageing": 0}, "correlation in"),
        ({"ageing": "fast"}, "correlation in"),
        ({"feedback_bits": 2.5}, "whole number"),
        ({"feedback_bits": 5000}, "at most"),
        ({"feedback_bits": 4, "pilot_power_dbm": 0}, "place of pilots"),
        ({"feedback_bits": 4, "uplink": True}, "measure the uplink"),
        ({"feedback_bits": 4, "power_control": True}, "no direction"),
        ({"feedback_bits": 4, "tx_correlation": 0.5}, "uncorrelated antennas"),
        ({"ageing": 0.9, "rx_correlation": 0.5}, "a user's antennas"),
        ({"ageing": 0.9, "rx_correlation": 0.5, "uplink": True, "cell_free": True}, "a user's antennas"),
        ({"pilot_power_dbm": 0, "paths": 3}, "a user's antennas"),
    ],
)
def test_an_estimate_without_a_model_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        Scenario(**changes)


def test_a_scenario_shows_its_estimation_only_if_it_has_one():
    assert repr(Scenario()).endswith("cluster_size=0)")
    assert "ageing=0.5" in repr(Scenario(ageing=0.5))


@pytest.mark.parametrize(
    "base",
    [
        {},
        {"power_control": True},
        {"paths": 2},
        {"paths": 2, "tx_antennas": 1},
        {"tx_antennas": 1, "rx_antennas": 1, "cells": 1},
        {"total_users": 9, "cluster_size": 2},
    ],
)
def test_the_unused_parameters_are_those_that_change_no_draw(base):
    changes = {"tx_antennas": 3, "rx_antennas": 3, "angular_spread_deg": 1.0, "uneven": True}
    changes |= {"association": "strongest"} | ({} if "power_control" in base else {"cell_free": True})
    changes |= {} if "paths" in base else {"tx_correlation": 0.5, "rx_correlation": 0.5}
    scenario = Scenario(shadowing_db=8.0, **base)
    drawn = vars(scenario.draw(2))
    for name, value in changes.items():
        other = vars(dataclasses.replace(scenario, **{name: value}).draw(2))
        same = all(np.array_equiv(other.get(key), drawn[key]) for key in drawn)
        assert same == (name in scenario._unused_parameters()), name


@pytest.mark.parametrize("changes", [PILOTS, {"ageing": 0.9, "bands": 2}])
@pytest.mark.filterwarnings("ignore::torchpct.ModelWarning")
def test_uplink_power_control_on_estimates_is_the_uplink_of_single_antennas(changes):
    single = SMALL | changes | {"uplink": True, "tx_antennas": 1}
    powers, beams = (Scenario(power_control=choice, **single).draw(2) for choice in (True, False))
    ours, theirs = (solve(network, "sum", "full-power") for network in (powers, beams))
    torch.testing.assert_close(ours.rates, theirs.rates, rtol=1e-9, atol=0)
    torch.testing.assert_close(ours.true_rates, theirs.true_rates, rtol=1e-9, atol=0)
