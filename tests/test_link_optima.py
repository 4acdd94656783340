"""Max-min on each kind of link, against global optima that share no code with the library."""

import numpy as np
import pytest
import references
import torch
from link_settings import CLUSTERS, LOADS, SITES, cell_free, coefficients, uplink
from small_networks import rayleigh, water_filling

from torchpct import Network, solve


@pytest.mark.parametrize("clusters", [CLUSTERS, 1])
def test_clustered_cell_free(clusters):
    network = cell_free(clusters=clusters)
    solution = solve(network, "min")
    allowed = network.clusters.expand(2, -1, -1)[..., SITES]
    assert (solution.beamformers[~allowed] == 0).all()
    for sample in range(2):
        limits = [
            ([2 * site, 2 * site + 1], limit)
            for site, limit in enumerate(network.max_site_power[sample].tolist())
        ]
        limits.append((list(range(6)), network.max_power[sample].item()))
        channel = network.channel[sample, 0, :, :, 0] / network.noise_power[sample].sqrt()
        best = references.max_min(channel, [0] * 4, limits, allowed[sample].numpy())
        assert solution.utility[sample].item() == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("gain_db", [-30, 0, 40])
@pytest.mark.parametrize(
    "options", [{}, {"receive": 6}, {"receive": 6, "sites": SITES, "clusters": CLUSTERS}]
)
def test_uplink(options, gain_db):
    network = uplink(antennas=1, **options)
    network = network.replace(channel=network.channel * 10 ** (gain_db / 20))
    listening = CLUSTERS[:, SITES].numpy() if "clusters" in options else None
    best = [
        references.uplink_max_min(
            channel[0, ..., 0].numpy(), [1, 0, 1, 0], noise.numpy(), budgets.numpy(), listening
        )
        for channel, noise, budgets in zip(
            network.channel, network.noise_power, network.max_power, strict=True
        )
    ]
    assert solve(network, "min").utility.tolist() == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("method", ["auto", "lft"])
@pytest.mark.parametrize("gap_db", [0, 5])
@pytest.mark.parametrize(
    "loads", [None, LOADS, torch.ones(1, 4), torch.eye(4), torch.cat([LOADS, LOADS * 0]), 1e3 * LOADS**6]
)
def test_coefficients(loads, gap_db, method):
    network = coefficients(loads=loads, snr_gap_db=gap_db)
    weights = np.eye(4) if loads is None else loads.numpy()
    solution = solve(network, "min", method, iterations=500, tolerance=1e-8)
    assert (solution.powers.numpy() @ weights.T <= network.max_power.numpy() * (1 + 1e-12)).all()
    for sample, found in enumerate(solution.utility.tolist()):
        parts = (network.signal[sample, 0], network.interference[sample, 0], network.noise_power[sample])
        sinr = references.perron_sinr(
            *(part.numpy() for part in parts), weights, network.max_power[sample].numpy()
        )
        assert found == pytest.approx(np.log2(1 + sinr / 10 ** (gap_db / 10)), rel=1e-3)


def test_wmse_counts_self_interference():
    found, best = (
        solve(coefficients(), "min", name, iterations=500, tolerance=1e-9) for name in ("wmse", "lft")
    )
    torch.testing.assert_close(found.utility, best.utility, rtol=1e-4, atol=0)


@pytest.mark.parametrize("method", ["auto", "wmse"])
@pytest.mark.parametrize("build", [Network, Network.from_uplink])
def test_one_user_with_a_gap_fills_water(build, method):
    channel = 2 * rayleigh(1, 3, 1, 1, 1, 2)
    solution = solve(build(channel, snr_gap_db=6), "sum", method, iterations=500, tolerance=1e-9)
    gains = channel.abs().square().sum(-1) / 10**0.6
    assert solution.utility.item() == pytest.approx(water_filling(gains), rel=1e-4)
