"""`max_rate`: a ceiling on each stream's rate, to which no power is wasted."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from link_settings import SETTINGS, levels
from small_networks import beamforming, rayleigh
from test_agreement import check_agreement

import torchpct
from torchpct import InputError, Network, Scheduler, solve
from torchpct.cli.main import main
from torchpct.io import load_network, load_solution, save_network
from torchpct.network import units
from torchpct.network.settings import per_sample
from torchpct.updates.interface import BACKENDS
from torchpct.utilities import parse_utility

HYBRID = "sum + 2*slqp(count=2)"
KINDS = ["gap", "clusters and more", "uplink", "shared budgets"]


def capped(name):
    """With a ceiling that some links reach, and others do not."""
    network = SETTINGS[name]()
    links = units.normalise(network).beam_shape[1] * network.streams
    return network.replace(
        max_rate=1.1 * solve(network, HYBRID, "mqft", iterations=2).rates.mean().item() / links
    )


@pytest.mark.parametrize("method", ["auto", "mqft", "wmse"])
def test_one_user_fills_water_up_to_the_ceiling(method):
    gains = torch.tensor([200.0, 12, 5, 0.1]).double()
    network = Network(gains.sqrt().view(1, 4, 1, 1, 1, 1) + 0j, max_rate=2, snr_gap_db=1)
    gains = gains / 10**0.1
    level = torch.linspace(0, 3, 300_001).double()[:, None]
    powers = (level - 1 / gains).clamp(min=0).minimum(3 / gains)
    powers = powers[powers.sum(1) <= 1][-1]
    found = solve(network, "sum", method, iterations=500, tolerance=1e-9)
    assert found.utility.item() == pytest.approx((1 + gains * powers).log2().sum().item(), rel=1e-4)
    torch.testing.assert_close(found.beamformers.abs().square().flatten(), powers, rtol=0, atol=1e-3)


@pytest.mark.parametrize("method", ["auto", "qft", "lft"])
@pytest.mark.parametrize("utility", ["sum", "min", "pf"])
def test_where_all_reach_the_ceiling_the_power_is_the_least_that_does(utility, method):
    gains = torch.tensor([[900.0, 30, 10], [20, 400, 50], [5, 60, 700]]).double()
    found = solve(Network.from_gains(gains[None], max_rate=2), utility, method)
    assert found.rates.tolist() == [pytest.approx([2] * 3)]
    expected = torch.linalg.solve(gains.diag().diag() * (1 + 1 / 3) - gains, torch.ones(3).double())
    torch.testing.assert_close(found.powers[0], expected, rtol=1e-5, atol=0)


@pytest.mark.parametrize("name", KINDS)
def test_no_stream_is_sent_above_the_ceiling(name):
    network = capped(name)
    found, blind = solve(network, "sum"), solve(network.replace(max_rate=None), "sum")
    torch.testing.assert_close(network.replace(max_rate=None).rates(found.beamformers), found.rates)
    assert (found.utility > network.rates(blind.beamformers).sum(1)).all()


def test_a_multicast_group_is_sent_what_its_weakest_member_needs():
    network = Network(torch.tensor([10.0, 4]).view(1, 2, 1, 1, 1) + 0j, groups=[0, 0], max_rate=2)
    assert solve(network, "sum").powers.item() == pytest.approx(3 / 16, rel=1e-6)


@pytest.mark.parametrize("kind", [0, 1])
@pytest.mark.parametrize("name", KINDS)
def test_the_back_ends_agree(name, kind):
    network = capped(name)
    algorithm = (("qft", "lft") if network.power_control else ("mqft", "wmse"))[kind]
    check_agreement(units.normalise(network), parse_utility(HYBRID), algorithm)


@pytest.mark.parametrize(("name", "ceiling"), [("by sample", 2.9), ("coefficients", 2.3)])
def test_gradients_match_differences(name, ceiling):
    network = SETTINGS[name]()[:1].replace(max_rate=ceiling)
    key, method = ("signal", "qft") if network.power_control else ("channel", "mqft")
    given = per_sample(network)[key]
    direction = rayleigh(*given.shape, seed=9) if given.is_complex() else given * levels(*given.shape, seed=9)

    def loss(step, **options):
        found = solve(network.replace(**{key: given + step * direction}), HYBRID, method, **options)
        return ((found.rates + found.powers) * torch.arange(4).cos()).sum()

    few = {"iterations": 4, "tolerance": 0}
    reached = solve(network, HYBRID, method, **few).rates >= network.max_rate * (1 - 1e-9)
    assert 0 < reached.sum() < reached.numel()
    for options in ({"gradient": "implicit"}, *(few | {"backend": backend} for backend in BACKENDS)):
        plain = options | {"backend": "native"}
        difference = (loss(1e-4, **plain) - loss(-1e-4, **plain)).item() / 2e-4
        zero = torch.zeros((), dtype=torch.float64, requires_grad=True)
        (gradient,) = torch.autograd.grad(loss(zero, **options), zero)
        assert gradient.item() == pytest.approx(difference, rel=1e-2), options


def test_where_all_reach_it_only_powers_have_an_implicit_gradient():
    gain = torch.tensor([[[30.0]]], dtype=torch.float64, requires_grad=True)
    solve(Network.from_gains(gain, max_rate=2), "sum", gradient="implicit").powers.sum().backward()
    assert gain.grad.item() == pytest.approx(-3 / 30**2, rel=1e-6)
    network = Network((10 * rayleigh(1, 2, 1, 1, 2)).requires_grad_(), max_rate=1)
    with pytest.warns(torchpct.GradientWarning, match="least_power"):
        solve(network, "sum", gradient="implicit").powers.sum().backward()


def test_layers_baselines_and_the_scheduler_respect_it():
    network = beamforming(gain_db=10, max_rate=0.5)
    start = solve(network, "sum", "rzf")
    assert start.rates.max() == pytest.approx(0.5)
    scheduler = Scheduler("pf")
    answers = [scheduler.step(network).beamformers for _ in range(2)]
    for beamformers in (*answers, torchpct.nn.VUpdate()(network, "sum", start.beamformers)):
        assert network.replace(max_rate=None).rates(beamformers).tolist() == [pytest.approx([0.5] * 4)]


def test_files_and_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_network("set.npz", beamforming(max_rate=1.5))
    assert load_network("set.npz").max_rate == 1.5
    with np.load("set.npz") as file:
        assert file["format_version"] == 2  # an older reader would drop the ceiling
    assert main(["solve", "set.npz", "--percentile", "100", "--max-rate", "0.5", "--out", "result.npz"]) == 0
    assert load_solution("result.npz").rates.tolist() == [pytest.approx([0.5] * 4)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_rate": 0}, "must be positive"),
        ({"max_rate": [1, 2]}, "one real number"),
        ({"max_rate": 1, "streams": 2, "min_rate": 2}, "put the floors below"),
        ({"max_rate": torch.ones((), requires_grad=True)}, "detach"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        beamforming(**options)


def test_power_above_the_cap_is_trimmed_under_constraints_unless_that_breaks_them():
    channel = torch.tensor([[[[[2.0, 0.0]]]]])
    least = (2**0.5 - 1) / 4  # the power that gives 0.5 bit/s/Hz
    loose = torchpct.Constraints(lambda beamformers: [cp.norm(beamformers[:, 1]) <= 0.1])
    solution = solve(Network(channel, max_rate=0.5, constraints=loose), "sum", "mqft", iterations=2)
    assert solution.powers.item() == pytest.approx(least, rel=1e-3)
    held_up = torchpct.Constraints(lambda beamformers: [cp.real(beamformers[0, 0]) >= 0.8])
    solution = solve(Network(channel, max_rate=0.5, constraints=held_up), "sum", "mqft", iterations=2)
    assert solution.beamformers[0, 0, 0].real >= 0.8 - 1e-6
    assert not solution.status[0].failed
