"""Problems that cannot fit are refused from their sizes, with a size that would."""

import re
import tracemalloc

import pytest
import torch
from small_networks import beamforming, power_control, rayleigh

from torchpct import InputError, Network, solve
from torchpct.network import memory


@pytest.fixture
def limit(monkeypatch):
    return lambda size: monkeypatch.setattr(memory, "limit", lambda: size)


def refusal(network, method="mqft"):
    with pytest.raises(InputError, match="GB of memory") as caught:
        solve(network, "min", method, iterations=1)
    return str(caught.value)


def suggested(message, size):
    return int(re.search(rf"at most ([\d,]+) of its [\d,]+ {size}", message)[1].replace(",", ""))


def test_a_small_file_of_many_users_is_refused_on_any_machine():
    network = Network.from_gains(torch.ones(1, 10**6, 1))
    assert suggested(refusal(network, "auto"), "users") < 10**6


def test_a_batch_is_told_how_many_samples_fit(limit):
    limit(200_000)
    network = beamforming(samples=200)
    solve(network[: suggested(refusal(network), "samples")], "min", "mqft", iterations=1)


@pytest.mark.parametrize("make", [beamforming, power_control])
def test_one_sample_is_told_how_many_bands_fit(make, limit):
    limit(50_000)
    message = refusal(make(samples=2, bands=200))
    assert "one sample at a time" in message
    solve(make(bands=suggested(message, "bands")), "min", "mqft", iterations=1)


def test_a_method_without_updates_needs_less(limit):
    network = beamforming(bands=50)
    limit(memory.Sizes.of(network).needed(False))
    refusal(network)
    assert solve(network, "min", "matched-filter").utility > 0


@pytest.mark.parametrize(
    ("shape", "options", "make"),
    [
        ((1, 24, 12, 3, 2, 4), {"serving": torch.arange(12) % 3}, Network),
        ((1, 4, 1, 1, 200), {"max_antenna_power": 0.01}, Network),
        ((1, 60, 2, 4, 1), {"serving": torch.arange(60) % 2}, Network.from_uplink),
    ],
)
def test_the_estimate_for_updates_is_near_the_traced_arrays(shape, options, make):
    network = make(rayleigh(*shape), **options)
    solve(network, "min", "mqft", iterations=1)
    tracemalloc.start()  # which sees the solver's arrays, and not PyTorch's
    solve(network, "min", "mqft", iterations=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    sizes = memory.Sizes.of(network)
    assert 0.3 * peak < sizes.needed(True) - sizes.needed(False) < 1.3 * peak
