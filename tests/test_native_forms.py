"""Each form that the native V-update takes by itself, against CVXPY and against differences."""

import pytest
import torch
from small_networks import beamforming, first_surrogate, objective, power_control, rayleigh
from test_agreement import check_agreement

from torchpct import Network, solve
from torchpct.network import units
from torchpct.updates import native
from torchpct.updates.interface import Settings
from torchpct.utilities import parse_utility

HYBRID = parse_utility("sum + 2*slqp(count=2)")
SITES = torch.arange(24) // 3


def wide(channel=None, **options):
    """Three users under 24 antennas at eight sites, which is enough for Woodbury's form."""
    channel = rayleigh(1, 3, 1, 2, 24) / 3 if channel is None else channel
    return Network(channel, **{"sites": SITES, "max_site_power": 0.15} | options)


WIDE = {
    "sites": wide,
    "antennas and sites": lambda: wide(max_antenna_power=0.06),
    "scattered sites": lambda: wide(sites=torch.arange(24) % 8),
    "slack total": lambda: wide(max_power=10),
    "clusters": lambda: wide(clusters=7),
    "small clusters": lambda: wide(clusters=2),
    "streams, bands and error": lambda: wide(rayleigh(1, 2, 3, 1, 2, 24) / 3, streams=2, csi_error=0.05),
    "multicast": lambda: wide(groups=[0, 1, 0]),
    "two transmitters": lambda: wide(rayleigh(1, 3, 2, 2, 24) / 3, serving=[0, 1, 0]),
}
MANY_BANDS = {"mqft": beamforming, "wmse": beamforming, "qft": power_control, "lft": power_control}


def degenerate(kind):
    channel = rayleigh(1, 3, 1, 2, 24) / 3
    if kind == "identical":
        channel[:, 1] = channel[:, 0]
    elif kind == "blocked":
        channel[:, 1] = 0
    elif kind == "rank one":
        channel[..., 1, :] = 2j * channel[..., 0, :]
    elif kind == "unheard site":
        channel[..., :3] = 0
    else:
        channel = channel * 10 ** (kind / 20)
    return channel


def check_gradient(network, algorithm):
    direction = rayleigh(*network.channel.shape, seed=5)

    def loss(step):
        if network.power_control:
            moved = network.replace(gains=network.gains * (1 + step * direction.real.view_as(network.gains)))
        else:
            moved = network.replace(channel=network.channel + step * direction)
        rates = solve(moved, HYBRID, algorithm, iterations=2, tolerance=0).rates[0]
        return rates @ torch.arange(len(rates)).double().cos()

    zero = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(loss(zero), zero)
    assert float(gradient) == pytest.approx(float(loss(1e-4) - loss(-1e-4)) / 2e-4, rel=1e-3)


@pytest.mark.parametrize("algorithm", ["mqft", "wmse"])
@pytest.mark.parametrize("name", WIDE)
def test_many_antennas(name, algorithm):
    check_agreement(units.normalise(WIDE[name]()), HYBRID, algorithm)
    check_gradient(WIDE[name](), algorithm)


@pytest.mark.parametrize("algorithm", ["mqft", "wmse"])
@pytest.mark.parametrize("kind", ["identical", "blocked", "rank one", "unheard site", -60, 60])
def test_many_antennas_on_degenerate_channels(kind, algorithm):
    check_agreement(units.normalise(wide(degenerate(kind))), HYBRID, algorithm)


@pytest.mark.parametrize("algorithm", MANY_BANDS)
def test_many_bands(algorithm):
    network = MANY_BANDS[algorithm](bands=9, gain_db=10)
    check_agreement(units.normalise(network), HYBRID, algorithm)
    check_gradient(network, algorithm)


@pytest.mark.parametrize("algorithm", MANY_BANDS)
@pytest.mark.parametrize("gain_db", [-60, 0, 60])
@pytest.mark.parametrize("text", ["min", "slqp(50%)", "pf"])
def test_many_bands_ascend_at_any_gain(text, gain_db, algorithm):
    system, utility = units.normalise(MANY_BANDS[algorithm](bands=40, gain_db=gain_db)), parse_utility(text)
    surrogate = first_surrogate(system, algorithm)
    update = native.maximise(system, utility, surrogate, Settings())
    assert update.solved.all()
    start = surrogate.anchor if not system.power_control else surrogate.powers.sqrt()[..., None, None] + 0j
    assert objective(system, utility, surrogate, update.beams) > objective(system, utility, surrogate, start)
