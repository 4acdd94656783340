"""Networks whose channel is an estimate: the error's variance, and the true channel."""

import math

import pytest
import torch
from small_networks import beamforming, power_control, rayleigh

from torchpct import InputError, ModelWarning, Network, solve

VARIANCE = 0.1 * rayleigh(1, 4, 2, seed=1).abs()


def test_the_error_counts_as_noise_in_proportion_to_the_power_sent():
    network = Network([[[[[3.0, 4.0]]]]], noise_power=0.5, max_power=2.0, error_variance=0.25)
    assert solve(network, "sum").rates.item() == pytest.approx(math.log2(1 + 25 * 2 / (0.5 + 0.25 * 2)))


def test_csi_error_is_a_shorthand_for_the_variance():
    network = beamforming(bands=2, csi_error=0.1)
    variance = 0.1 * network.channel.abs().square().mean((-2, -1))
    spelled_out = network.replace(csi_error=0.0, error_variance=variance)
    torch.testing.assert_close(solve(spelled_out, "min", "mqft").rates, solve(network, "min", "mqft").rates)


@pytest.mark.parametrize("make", [beamforming, power_control])
def test_gradients_reach_the_variance(make):
    network = make()
    variance = 0.1 * rayleigh(1, *network.channel.shape[2:4], seed=1).abs()

    def utility(scale):
        return solve(
            network.replace(error_variance=scale * variance), "pf", "mqft", iterations=3, tolerance=0
        ).utility

    assert torch.autograd.gradcheck(
        utility, torch.ones((), dtype=torch.float64, requires_grad=True), eps=1e-4, rtol=1e-3
    )


def test_a_model_sees_the_error_but_not_the_truth():
    network, seen = beamforming(error_variance=VARIANCE, true_channel=rayleigh(1, 1, 4, 2, 2, 3, seed=2)), []

    def model(network, utility):
        seen.append(network)
        return network.project(torch.ones(1, 4, 3))

    solution = solve(network, "min", model)
    assert seen[0].true_channel is None
    assert torch.equal(seen[0].error_variance, VARIANCE)
    truth = network.replace(channel=network.true_channel, error_variance=None)
    torch.testing.assert_close(solution.true_rates, truth.rates(solution.beamformers))
    assert solve(beamforming(), "min", model).true_rates is None


def test_a_method_that_knows_nothing_of_errors_runs_on_the_estimate_and_says_so():
    network = beamforming(error_variance=VARIANCE)
    with pytest.warns(ModelWarning, match="wmmse knows nothing of estimation error"):
        solution = solve(network, "sum", "wmmse")
    assert torch.equal(solution.beamformers, solve(beamforming(), "sum", "wmmse").beamformers)
    torch.testing.assert_close(solution.rates, network.rates(solution.beamformers))


def test_the_settings_follow_the_samples_and_the_shape_of_the_channel():
    network = beamforming(samples=3, error_variance=VARIANCE, true_channel=rayleigh(3, 1, 4, 2, 2, 3, seed=2))
    assert torch.equal(network[2].true_channel, network.true_channel[2:])
    assert torch.equal(network[2].error_variance, VARIANCE)
    assert network.replace(channel=network.channel[..., :2]).true_channel is None


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"error_variance": -VARIANCE}, "error_variance must be at least 0"),
        ({"error_variance": VARIANCE[0]}, r"needs \[sample, user, tx\]"),
        ({"error_variance": VARIANCE, "csi_error": 0.1}, "keep one of them"),
        ({"true_channel": rayleigh(1, 4, 2, 2, 3)}, "must have that of the channel"),
        ({"csi_error": torch.tensor(0.1, requires_grad=True)}, "cannot carry a gradient.*error_variance"),
        ({"snr_gap_db": torch.tensor(3.0, requires_grad=True)}, "cannot carry a gradient"),
    ],
)
def test_bad_input(settings, message):
    with pytest.raises(InputError, match=message):
        beamforming(**settings)
