"""The error and the true channel follow the file options, for every kind of network."""

import numpy as np
import pytest
import torch
from link_settings import coefficients
from small_networks import rayleigh

from torchpct import Network
from torchpct.cli.main import main
from torchpct.io import load_network, open_channels, save_network
from torchpct.network.estimation import true_rates
from torchpct.network.units import normalise, to_beams


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def both_rates(network, beamformers):
    return network.rates(beamformers), true_rates(network, normalise(network), to_beams(network, beamformers))


def with_covariance(bands):
    channel, factor = rayleigh(2, *bands, 3, 1, 1, 2), 0.3 * rayleigh(2, *bands, 3, 1, 2, 2, seed=1)
    return Network(channel, error_covariance=factor @ factor.mH, true_channel=channel + 0.1)


@pytest.mark.parametrize(
    "network",
    [
        with_covariance(()),
        with_covariance((3,)),
        coefficients(error_variance=rayleigh(2, 4, 4).abs(), true_channel=rayleigh(2, 1, 4, 4, seed=1).abs()),
    ],
    ids=["covariance", "covariance in bands", "coefficients"],
)
def test_reordering_the_users_reorders_their_rates(network):
    save_network("set.npz", network)
    shape = network.channel.shape
    beamformers = rayleigh(2, *[3] * (len(shape) == 6 and shape[1] > 1), shape[-4], shape[-1], seed=2)
    order = [*range(1, shape[-4]), 0]
    found = both_rates(load_network("set.npz", users=order), beamformers[..., order, :])
    torch.testing.assert_close(found, tuple(rates[:, order] for rates in both_rates(network, beamformers)))


def test_conjugating_the_channel_conjugates_the_covariance_and_the_truth_has_no_error():
    save_network("set.npz", network := with_covariance(()))
    beamformers = rayleigh(2, 3, 2, seed=2)
    found = both_rates(load_network("set.npz", conjugate=True), beamformers.conj())
    torch.testing.assert_close(found, both_rates(network, beamformers))
    torch.testing.assert_close(open_channels("set.npz").truth()[:].rates(beamformers), found[1])
    assert load_network("set.npz", csi_error=0.1).error_covariance is None


def test_a_total_budget_keeps_the_error_and_the_truth():
    gains, variance, truth = (rayleigh(2, 3, 3, seed=seed).abs() for seed in range(3))
    save_network(
        "set.npz",
        network := Network.from_gains(gains, [2, 0, 0], error_variance=variance, true_channel=truth),
    )
    beamformers = rayleigh(2, 3, 1, seed=4)
    found = both_rates(load_network("set.npz", max_total_power=1.0), beamformers)
    torch.testing.assert_close(found, both_rates(network, beamformers))


def test_drawn_true_channels_do_not_depend_on_the_chunks(capsys):
    command = "solve set.npz --count 1 --csi-error 0.3 --samples 0:8:2 --method robust-mmse --chunk-size"
    np.savez("set.npz", channel=rayleigh(8, 2, 1, 1, 2).numpy(), noise_power=1.0, max_power=1.0)
    lines = []
    for size in (1, 4):
        assert main(f"{command} {size}".split()) == 0
        lines += [line for line in capsys.readouterr().out.splitlines() if line.startswith("True utility")]
    assert len(lines) == 2
    assert lines[0] == lines[1]
