"""The samplers of the true rates, and the learned steps for the designs mean and outage."""

import copy

import pytest
import torch
from link_settings import uplink
from small_networks import beamforming, power_control, rayleigh

import torchpct
from torchpct import ModelWarning, Network, solve
from torchpct.network import units
from torchpct.network.sampling import ChannelSampler, SignalSampler, rate_sampler
from torchpct.scenarios import Scenario, draw_true_channel

EDGE = torchpct.SLqP(percentile=10)


def true_rates(network, beamformers, draws):
    """[draw, user] for the first sample, from whole channels that the simulator draws."""
    return draw_true_channel(network[[0] * draws], seed=77).rates(
        beamformers[:1].expand(draws, *beamformers.shape[1:])
    )


def padded():
    """One user lacks its second antenna, and one station its third."""
    channel = rayleigh(1, 4, 2, 2, 3)
    channel[:, 1, :, 1], channel[:, :, 1, :, 2] = 0, 0
    return Network(channel, [0, 0, 1, 1], 0.05, error_variance=0.3)


def silent_on_one_link():
    channel = rayleigh(1, 4, 2, 1, 3)
    channel[:, 0, 1, :, :2] = 0
    return Network(channel, [0, 0, 1, 1], 0.05, csi_error=0.8)


VARIANCES = torch.tensor([[0.5, 0.05], [0.1, 0.3], [0.02, 0.4], [0.2, 0.1]])[None]


@pytest.mark.parametrize(
    ("network", "kind"),
    [
        (Network(rayleigh(1, 4, 2, 1, 3), [0, 1, 1, 1], 0.05, error_variance=VARIANCES), SignalSampler),
        (
            Network(
                rayleigh(1, 2, 4, 2, 3, 3),
                [0, 0, 1, 1],
                0.05,
                streams=2,
                snr_gap_db=3,
                max_rate=1.5,
                error_variance=VARIANCES,
            ),
            SignalSampler,
        ),
        (
            Network(rayleigh(1, 4, 2, 2, 3), [0, 1, 0, 1], 0.05, groups=[0, 1, 0, 2], csi_error=0.3),
            SignalSampler,
        ),
        (padded(), SignalSampler),
        (silent_on_one_link(), ChannelSampler),
    ],
    ids=["one antenna", "bands and streams", "multicast", "padded", "silent antennas"],
)
def test_a_sampler_has_the_distribution_of_the_rates_on_drawn_channels(network, kind):
    with pytest.warns(ModelWarning):
        shape = solve(network, "sum", "matched-filter").beamformers.shape
    beamformers, draws = network.project(rayleigh(*shape, seed=5)), 4000
    sampler = rate_sampler(network, units.normalise(network), 0)
    found, expected = (
        sampler(units.to_beams(network, beamformers), draws)[:, 0],
        true_rates(network, beamformers, draws),
    )
    assert type(sampler) is kind
    deviation = expected.std(0)
    assert ((found.mean(0) - expected.mean(0)).abs() < 0.08 * deviation).all()
    torch.testing.assert_close(found.std(0), deviation, rtol=0.08, atol=0)
    torch.testing.assert_close(found.T.corrcoef(), expected.T.corrcoef(), rtol=0, atol=0.1)


def test_users_with_equal_links_still_have_independent_errors():
    network = Network(torch.ones(1, 3, 1, 1, 1), [0, 0, 0], 0.1, error_variance=0.5)
    beams = units.to_beams(network, torch.full((1, 3, 1), 3**-0.5))
    sampler = rate_sampler(network, units.normalise(network), 0)
    drawn = torch.cat([sampler(beams, 2) for _ in range(400)])[:, 0]
    assert (drawn.T.corrcoef() - torch.eye(3)).abs().max() < 0.15


@pytest.mark.parametrize("method", ["learned", "unrolled-mqft"])
def test_the_shipped_steps_beat_the_exact_solver_of_the_bound_on_the_truth(method):
    network = Scenario.preset("dense-pilots", users_per_cell=3, tx_antennas=6).draw(1, seed=31)
    mean, outage = (solve(network, EDGE, method, robust=each) for each in ("mean", "outage(10%)"))
    bound, reached, held = (
        true_rates(network, each.beamformers, 1500) for each in (solve(network, EDGE), mean, outage)
    )
    assert EDGE(reached).mean() > 1.05 * EDGE(bound).mean()
    assert mean.utility.item() == pytest.approx(EDGE(reached).mean().item(), rel=0.04)
    assert EDGE(held.quantile(0.1, 0)) > EDGE(bound.quantile(0.1, 0))
    assert (held < outage.rates).double().mean().item() == pytest.approx(0.1, abs=0.015)


@pytest.mark.parametrize(
    ("network", "method"),
    [
        (power_control(error_variance=0.3), "learned"),
        (uplink(1, csi_error=0.3), "learned"),
        (beamforming(bands=2, streams=2, max_antenna_power=0.4, csi_error=0.3), "learned"),
        (beamforming(sites=[0, 0, 1], clusters=[[1, 0], [1, 1], [0, 1], [1, 1]], csi_error=0.3), "learned"),
        (beamforming(groups=[0, 1, 0, 2], csi_error=0.3), "unrolled-plain"),
    ],
    ids=["power control", "uplink", "many settings", "clusters", "multicast"],
)
@pytest.mark.filterwarnings("ignore:.*was trained for")
def test_every_kind_of_network_gains_and_keeps_its_budgets(network, method):
    solution = solve(network, "min", method, robust="mean")
    assert solution.history[:, 1].sum() > solution.history[:, 0].sum()
    torch.testing.assert_close(network.project(solution.beamformers), solution.beamformers)


def test_the_steps_vanish_with_the_error():
    network = beamforming(error_variance=1e-12)
    exact = solve(network, "min", "learned", iterations=20)
    found = solve(network, "min", "learned", iterations=20, robust="mean")
    torch.testing.assert_close(found.utility, exact.utility, rtol=1e-3, atol=0)


def test_steps_that_do_harm_are_not_taken():
    model = copy.deepcopy(torchpct.nn.load("unrolled-stochastic"))
    model.controller.stages["step"].act_bias.data.fill_(-30)
    network = beamforming(csi_error=0.2)
    start = solve(network, "min", model, iterations=8).beamformers
    torch.testing.assert_close(
        solve(network, "min", model, iterations=8, robust="mean").beamformers, start, rtol=0, atol=1e-4
    )


def test_an_answer_follows_its_seed_and_not_its_batch_the_truth_or_autograds_mode():
    network = beamforming(samples=2, csi_error=0.3)
    together = solve(network, "min", "learned", robust="mean")
    with torch.inference_mode():
        alone = solve(network.replace(true_channel=2 * network.channel)[1], "min", "learned", robust="mean")
    torch.testing.assert_close(alone.rates[0], together.rates[1], rtol=1e-3, atol=0)
    other = solve(network[1], "min", "learned", robust="mean", seed=1)
    assert not torch.equal(other.beamformers, alone.beamformers)


@pytest.mark.filterwarnings("ignore:.*was trained for")
@pytest.mark.parametrize("options", [{"checkpoint": "learned"}, {"checkpoint": "gnn"}, {"method": "gnn"}])
def test_a_model_without_the_steps_says_so(options):
    with pytest.warns(ModelWarning, match="has no steps towards mean"):
        solve(beamforming(csi_error=0.3), "min", robust="mean", **options)
