"""The network model and its rates, and what it refuses."""

import warnings

import numpy as np
import pytest
import references
import torch
from hypothesis import given
from hypothesis import strategies as st
from small_networks import rayleigh

from torchpct import ChannelWarning, InputError, Network, solve

CHANNEL = rayleigh(2, 4, 2, 2, 3)
SERVING = [0, 0, 1, 1]
SIZE = st.integers(1, 4)


@given(st.integers(2, 5), SIZE, SIZE, SIZE, st.integers(0, 999))
def test_rates_follow_the_papers_equation(users, transmitters, receive, antennas, seed):
    random = np.random.default_rng(seed)
    channel = 1e-5 * rayleigh(2, users, transmitters, receive, antennas, seed=seed).numpy()
    serving, noise = random.integers(transmitters, size=(2, users)), random.uniform(1e-11, 1e-9, users)
    beamformers = rayleigh(2, users, antennas, seed=seed + 1).numpy()
    network = Network(channel, serving, noise, max_power=random.uniform(1, 40, transmitters))
    whitened = channel / np.sqrt(noise)[:, None, None, None]
    expected = [references.rates(*sample) for sample in zip(whitened, serving, beamformers, strict=True)]
    np.testing.assert_allclose(network.rates(beamformers), expected, rtol=1e-9)


@pytest.mark.parametrize("method", ["matched-filter", "learned", "mqft", "auto"])
@pytest.mark.parametrize("snr_db", [90, 130, 160, 200])
def test_rates_keep_the_noise_beside_huge_interference(snr_db, method):
    channel, noise = rayleigh(3, 2, 2, 2, 1), 10 ** (-snr_db / 10)
    with warnings.catch_warnings(action="ignore"):
        found = solve(Network(channel, [0, 1], noise), "sum", method)
    heard = channel[..., 0] * found.beamformers[:, None]
    wanted, other = heard[:, [0, 1], [0, 1]], heard[:, [0, 1], [1, 0]]
    # With one interferer u and two antennas, the SINR is (|a|² + |det [a u]|² / σ²) / (σ² + |u|²).
    apart = torch.stack([wanted, other], -1).det().abs() ** 2
    sinr = (wanted.abs().square().sum(-1) + apart / noise) / (noise + other.abs().square().sum(-1))
    torch.testing.assert_close(found.rates, torch.log2(1 + sinr), atol=1e-4, rtol=0)


def test_power_control_gives_each_user_its_transmitters_budget():
    gains = np.array([[[4.0, 1.0], [2.0, 0.5], [1.0, 3.0]]])
    solution = solve(Network.from_gains(gains, [0, 0, 1], 0.5, [2, 3]), "sum", "full-power")
    np.testing.assert_allclose(solution.powers, [[2, 2, 3]])
    np.testing.assert_allclose(solution.rates, np.log2([[1 + 8 / 11.5, 1 + 4 / 6, 1 + 9 / 4.5]]))


def test_antenna_counts_may_differ():
    receive, antennas = [1, 2, 3], [4, 2]
    links = [[rayleigh(1, n, m, seed=10 * n + m) for m in antennas] for n in receive]
    solution = solve(Network.from_links(links, [0, 1, 1], 0.1), "min", starts=3)
    first, second, third = solution.beamformers[0]
    assert not solution.beamformers[0, 1:, 2:].any()
    heard = torch.stack([links[1][1][0] @ second[:2], links[1][0][0] @ first, links[1][1][0] @ third[:2]], 1)
    covariance = 0.1 * torch.eye(2) + heard[:, 1:] @ heard[:, 1:].mH
    sinr = heard[:, 0].conj() @ torch.linalg.solve(covariance, heard[:, 0])
    assert solution.rates[0, 1].item() == pytest.approx(np.log2(1 + sinr.real.item()))


def test_strongest_picks_the_largest_norm_in_each_sample():
    expected = np.linalg.norm(CHANNEL.numpy(), axis=(3, 4)).argmax(2)
    assert Network(CHANNEL, "strongest").serving.tolist() == expected.tolist()


def test_tiny_single_precision_channels_lose_nothing():
    small = (1e-25 * CHANNEL).to(torch.complex64)
    scaled = solve(Network(small, SERVING, noise_power=1e-50), "min", "mqft").utility
    torch.testing.assert_close(
        scaled, solve(Network(CHANNEL, SERVING), "min", "mqft").utility, rtol=1e-4, atol=0
    )


@pytest.mark.parametrize("method", ["mqft", "wmse", "auto"])
def test_a_user_with_no_channel_gets_rate_zero_and_a_warning(method):
    channel = CHANNEL.clone()
    channel[:, 3] = 0
    with pytest.warns(ChannelWarning, match="User 3 of sample 0"):
        network = Network(channel, SERVING)
    solution = solve(network, "slqp(count=2)", method)
    assert not solution.rates[:, 3].any()
    assert not any(status.failed for status in solution.status)
    without = solve(Network(CHANNEL[:, :3], SERVING[:3]), "min", method)
    torch.testing.assert_close(solution.utility, without.utility, rtol=1e-2, atol=0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"channel": CHANNEL * torch.nan}, "NaN or infinity at index"),
        ({"channel": CHANNEL[0]}, "needs the axes"),
        ({"channel": CHANNEL[:0]}, "none empty"),
        ({"channel": "channel.npz"}, "must hold numbers"),
        ({"channel": [[1, 2], [3]]}, "not a regular array"),
        ({"serving": None}, "serving is needed"),
        ({"serving": [1, 1, 2, 2]}, "counts from 0, so subtract 1"),
        ({"serving": [0, 0, 1, 5]}, "out of range"),
        ({"serving": [0, 0, 1, -1]}, "out of range"),
        ({"serving": [0, 0.5, 1, 1]}, "whole numbers"),
        ({"serving": [0, 1]}, r"needs \[user\] = \[4\]"),
        ({"serving": "nearest"}, "'strongest'"),
        ({"noise_power": 0}, "noise_power must be positive"),
        ({"noise_power": -92}, "not in decibels"),
        ({"max_power": [1, 2, 3]}, r"each transmitter \(2\)"),
        ({"streams": 3}, "at most 2"),
        ({"streams": 1.5}, "whole number"),
        ({"sites": [0, 0, 1]}, "go together"),
        ({"groups": [0, 1, 1, 2]}, "two transmitters"),
        ({"groups": [0, 0, 2, 2]}, "skips a number"),
        ({"min_rate": -1}, "at least 0"),
        ({"csi_error": 10}, "10% is 0.1"),
        ({"gains": 1}, "has no gains"),
    ],
)
def test_bad_networks_are_refused_with_the_cause(changes, message):
    with pytest.raises(InputError, match=message):
        Network(CHANNEL, SERVING).replace(**changes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "cvx"}, "choose from auto"),
        ({"method": "qft"}, "cannot handle beamforming: use auto"),
        ({"method": "mqft", "starts": 2}, "cannot handle several starts: use auto"),
        ({"backend": "mosek"}, "no back end"),
        ({"iterations": -1}, "at least 0"),
        ({"tolerance": -1}, "at least 0"),
        ({"threads": 0}, "at least 1"),
        ({"start": torch.ones(2, 4)}, r"needs \[2, 4, 3\]"),
    ],
)
def test_bad_settings_are_refused_with_the_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        solve(Network(CHANNEL, SERVING), "min", **arguments)


def test_to_refuses_a_type_in_place_of_a_device():
    with pytest.raises(InputError, match="takes a device"):
        Network(torch.ones(1, 1, 1, 1, 1)).to(torch.complex64)
