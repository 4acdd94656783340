"""The uplink, clusters, coefficients, the gap, and noise and budgets by sample, as arguments of a network."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from link_settings import CLUSTERS, LOADS, SETTINGS, SITES, cell_free, coefficients, downlink, levels, uplink
from small_networks import rayleigh

from torchpct import InputError, Network, solve
from torchpct.methods.registry import METHODS
from torchpct.network import units
from torchpct.network.rates import user_rates


def at_each_user(network):
    """An uplink as a downlink, in which each user is a transmitter and has a copy of its station."""
    stations, users = network.serving, len(network.serving)
    channel = network.channel[:, :, :, stations].transpose(2, 3)
    options = {"streams": network.streams, "csi_error": network.csi_error, "snr_gap_db": network.snr_gap_db}
    return Network(channel, range(users), network.noise_power[:, stations], network.max_power, **options)


@given(st.integers(2, 10), st.integers(1, 2), st.sampled_from([0, 0.1]), st.integers(0, 99))
def test_an_uplink_is_a_downlink_with_copied_stations(receive, streams, error, seed):
    network = uplink(bands=2, receive=receive, streams=streams, csi_error=error, snr_gap_db=3)
    beamformers = rayleigh(2, 2, 4, 2, streams, seed=seed).squeeze(4)
    beamformers[0, 0, seed % 4] = 0
    copied = at_each_user(network)
    torch.testing.assert_close(network.rates(beamformers), copied.rates(beamformers))
    torch.testing.assert_close(network.receivers(beamformers), copied.receivers(beamformers))
    torch.testing.assert_close(network.project(beamformers), copied.project(beamformers))


@pytest.mark.parametrize("receive", [2, 5])
def test_uplink_rates_keep_their_digits_at_high_sinr(receive):
    strong, weak = 1e7 * rayleigh(receive), 1e3 * rayleigh(receive, seed=1)
    found = Network.from_uplink(torch.stack([strong, weak]).view(1, 2, 1, receive, 1)).rates(
        torch.ones(1, 2, 1)
    )
    norms, overlap = [h.abs().square().sum() for h in (strong, weak)], strong.vdot(weak).abs().square()
    sinr = torch.stack([norms[k] - overlap / (1 + norms[1 - k]) for k in (0, 1)])
    torch.testing.assert_close(found[0], (1 + sinr).log2(), rtol=1e-6, atol=0)


@pytest.mark.parametrize("clusters", [None, CLUSTERS])
def test_a_station_narrowed_to_its_span_gives_the_same_rates(clusters):
    sites = torch.tensor([0, 1, 2]).repeat(7)
    options = {"sites": sites, "clusters": clusters, "streams": 2, "csi_error": 0.1, "snr_gap_db": 2}
    system = units.normalise(uplink(bands=2, receive=21, **options))
    narrow, beams = system.with_fewer_antennas(), rayleigh(*system.beam_shape, seed=3)
    assert narrow.channel.coupling.shape[-2] == 8
    torch.testing.assert_close(user_rates(narrow, beams), user_rates(system, beams))


def test_the_combiners_are_mmse_and_stay_in_their_clusters():
    network = uplink(receive=6, sites=SITES, clusters=CLUSTERS, snr_gap_db=3)
    solution = solve(network, "min", "mqft", iterations=2)
    for user, station in enumerate([1, 0, 1, 0]):
        listening = CLUSTERS[user, SITES]
        heard = torch.einsum("knm,km->nk", network.channel[1, 0, :, station], solution.beamformers[1])[
            listening
        ]
        covariance = heard @ heard.mH + network.noise_power[1, station] * torch.eye(len(heard))
        torch.testing.assert_close(
            solution.combiners[1, user, listening], covariance.inverse() @ heard[:, user]
        )
        assert (solution.combiners[1, user, ~listening] == 0).all()
    assert solve(downlink(), "min", "matched-filter").combiners is None


def test_the_rates_of_coefficients():
    network, powers = coefficients(loads=LOADS, snr_gap_db=10), levels(2, 4, seed=8)
    floor = (network.interference[:, 0] @ powers[..., None])[..., 0] + network.noise_power
    expected = (1 + network.signal[:, 0] * powers / floor / 10).log2()
    torch.testing.assert_close(network.rates(powers.sqrt()[..., None]), expected)


def test_the_cells_of_coefficients_serve_per_cell_utilities():
    solution = solve(coefficients(cells=[0, 0, 0, 1]), "sum(per_cell(min))")
    torch.testing.assert_close(solution.utility, solution.rates[:, :3].amin(1) + solution.rates[:, 3])


def test_a_cluster_size_picks_the_strongest_sites():
    strengths = torch.tensor([[3.0, 3, 1, 1, 2, 2], [1, 1, 0, 9, 2, 2]])
    expected = [[[True, False, True], [False, True, True]]]
    assert Network(strengths.view(1, 2, 1, 1, 6), sites=SITES, clusters=2).clusters.tolist() == expected
    assert (
        Network.from_uplink(strengths.view(1, 2, 1, 6, 1), sites=SITES, clusters=2).clusters.tolist()
        == expected
    )


def test_a_multicast_group_has_the_sites_of_all_its_members():
    network = cell_free(clusters=CLUSTERS, groups=[0, 0, 1, 1])
    used = solve(network, "min", "mqft", iterations=2).beamformers[0] != 0
    assert used.tolist() == [[True] * 4 + [False] * 2, [True] * 6]


def test_a_model_must_keep_to_the_clusters():
    network, raw = cell_free(clusters=CLUSTERS), 0.01 * rayleigh(2, 4, 6)
    with pytest.raises(InputError, match="user 0 of sample 0 from antenna 4, outside its cluster"):
        solve(network, "min", lambda network, utility: raw)
    found = solve(network, "min", lambda network, utility: network.project(raw)).beamformers
    torch.testing.assert_close(found, raw * CLUSTERS[:, SITES])


@pytest.mark.parametrize("name", SETTINGS)
def test_a_sample_is_the_same_alone_and_after_replace(name):
    network = SETTINGS[name]()
    whole, alone = (solve(each, "pf", "mqft", iterations=2) for each in (network, network[1].replace()))
    torch.testing.assert_close(alone.beamformers, whole.beamformers[1:])
    torch.testing.assert_close(network.rates(whole.beamformers), whole.rates)


def test_noise_and_budgets_by_sample_are_those_of_separate_networks():
    network = cell_free()
    apart = Network(
        network.channel[1:],
        noise_power=network.noise_power[1].item(),
        max_power=network.max_power[1].item(),
        sites=SITES,
        max_site_power=network.max_site_power[1],
    )
    together, alone = (solve(each, "min", "mqft", iterations=3).rates for each in (network, apart))
    torch.testing.assert_close(together[1:], alone)


@pytest.mark.filterwarnings("ignore::torchpct.ModelWarning")
@pytest.mark.parametrize("name", SETTINGS)
def test_each_method_refuses_or_is_feasible(name):
    network = SETTINGS[name]()
    for method in METHODS:
        try:
            solution = solve(network, "min", method, iterations=1)
        except InputError as error:
            if "cannot handle" not in str(error):
                raise
        else:
            torch.testing.assert_close(network.project(solution.beamformers), solution.beamformers)
            assert (solution.rates.sum(1) > 0).all(), method


def test_fractional_power_control_makes_up_half_of_the_path_loss():
    channel = torch.tensor([1.0, 2, 4, 0]).view(1, 4, 1, 1, 1)
    with pytest.warns(UserWarning, match="all-zero channel to its station"):
        network = Network.from_uplink(channel, max_power=0.2)
    assert solve(network, "sum", "full-power").powers[0].tolist() == pytest.approx([0.2, 0.2, 0.2, 0])
    assert solve(network, "sum", "fractional-power").powers[0].tolist() == pytest.approx([0.2, 0.1, 0.05, 0])


ONES = np.ones((2, 4)), np.ones((2, 4, 4))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cell_free(clusters=CLUSTERS & CLUSTERS[1].logical_not()), "User 1 has an empty cluster"),
        (lambda: cell_free(clusters=CLUSTERS.T), r"\[user, site\] = \[4, 3\]"),
        (lambda: cell_free(clusters=CLUSTERS * 2), "other than 0 and 1"),
        (lambda: cell_free(clusters=True), "must be booleans"),
        (lambda: cell_free(clusters=4), "choose from 1 to 3"),
        (lambda: downlink(clusters=1), "clusters needs sites"),
        (lambda: downlink(snr_gap_db=-1), "from 0 to 100, not -1"),
        (lambda: downlink().replace(noise_power=np.ones((3, 4))), r"\[2, 4\] or \[2, 1\]"),
        (lambda: downlink().replace(max_power=[[1], [-1]]), "must be positive"),
        (lambda: uplink(groups=[0, 1, 0, 1]), "An uplink has no groups"),
        (lambda: uplink(sites=[0, 0, 1], max_site_power=1), "An uplink has no max_site_power"),
        (lambda: uplink().replace(noise_power=np.ones(4)), r"each station \(2\)"),
        (lambda: uplink().replace(serving=None), "each user's station"),
        (lambda: Network.from_coefficients(ONES[0], -ONES[1]), "interference must be real and at least 0"),
        (lambda: Network.from_coefficients(ONES[0], ONES[0]), r"\[sample, \(band,\) user, user\]"),
        (lambda: Network.from_coefficients(*ONES, loads=LOADS[:1]), "User 2 is in no budget"),
        (lambda: Network.from_coefficients(*ONES, loads=LOADS.T), r"\[budget, user\]"),
        (lambda: Network.from_coefficients(*ONES, 1, [1, 2], LOADS), r"each budget \(3\)"),
        (lambda: coefficients().replace(gains=ONES[1]), "A coefficient network has no gains"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
