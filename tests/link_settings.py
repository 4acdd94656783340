"""One small network for each kind of link, with noise and budgets that differ by sample."""

import torch
from small_networks import rayleigh

from torchpct import Network

SITES = [0, 0, 1, 1, 2, 2]
CLUSTERS = torch.tensor([[1, 1, 0], [0, 1, 0], [1, 0, 1], [0, 1, 1]]).bool()
LOADS = torch.tensor([[1, 1, 0, 0], [0, 0.5, 1, 2], [0.3, 0.2, 0.1, 0.4]]).double()


def levels(*shape, seed):
    """Between 0.5 and 1.5."""
    return 0.5 + torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def downlink(samples=2, bands=1, **options):
    """Two transmitters of three antennas, and four two-antenna users."""
    noise, budgets = 0.3 * levels(samples, 4, seed=1), 2 * levels(samples, 2, seed=2)
    return Network(rayleigh(samples, bands, 4, 2, 2, 3), [1, 0, 1, 0], noise, budgets, **options)


def cell_free(samples=2, bands=1, receive=1, **options):
    """Three sites of two antennas, whose own budgets and total budget all matter."""
    options = {"sites": SITES, "max_site_power": levels(samples, 3, seed=3)} | options
    channel = rayleigh(samples, bands, 4, 1, receive, 6)
    return Network(
        channel, None, 0.3 * levels(samples, 1, seed=1), 2.6 * levels(samples, 1, seed=4), **options
    )


def uplink(samples=2, bands=1, receive=3, antennas=2, **options):
    """Two stations and four users."""
    noise, budgets = 0.5 * levels(samples, 2, seed=1), levels(samples, 4, seed=2)
    channel = rayleigh(samples, bands, 4, 2, receive, antennas)
    return Network.from_uplink(channel, [1, 0, 1, 0], noise, budgets, **options)


def coefficients(samples=2, bands=1, loads=None, **options):
    """Four users with self-interference."""
    signal, interference = 5 * levels(samples, bands, 4, seed=5), 0.2 * levels(samples, bands, 4, 4, seed=6)
    budgets = levels(samples, 4 if loads is None else loads.shape[-2], seed=2)
    return Network.from_coefficients(
        signal, interference, 0.3 * levels(samples, 4, seed=1), budgets, loads, **options
    )


SETTINGS = {
    "by sample": downlink,
    "gap": lambda: downlink(snr_gap_db=4, streams=2),
    "antenna budgets": lambda: downlink(max_antenna_power=0.8 * levels(2, 3, seed=3)),
    "site budgets": cell_free,
    "clusters": lambda: cell_free(clusters=CLUSTERS),
    "clusters and more": lambda: cell_free(bands=2, receive=2, streams=2, clusters=2, csi_error=0.05),
    "uplink": uplink,
    "uplink and more": lambda: uplink(
        bands=2, streams=2, csi_error=0.05, snr_gap_db=2, max_antenna_power=0.5 * levels(2, 2, seed=3)
    ),
    "uplink clusters": lambda: uplink(receive=6, sites=SITES, clusters=CLUSTERS),
    "coefficients": coefficients,
    "shared budgets": lambda: coefficients(bands=2, loads=LOADS * levels(2, 3, 4, seed=7), snr_gap_db=2),
}
