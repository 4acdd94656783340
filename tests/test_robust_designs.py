"""The four designs for estimation error, judged on draws of the error that they never saw."""

import math

import cvxpy as cp
import numpy as np
import pytest
import scipy.stats
import torch
from link_settings import uplink
from small_networks import beamforming, power_control, rayleigh

from torchpct import Constraints, InputError, ModelWarning, Network, Status, solve
from torchpct.scenarios import draw_true_channel
from torchpct.utilities import parse_utility

DRAWS = 4000


def uncertain(samples=1, **options):
    """Two cells of two single-antenna users, whose estimates are of very different quality."""
    variance = torch.tensor([0.4, 0.02, 0.1, 0.01]).view(1, 4, 1)
    return Network(rayleigh(samples, 4, 2, 1, 3), [0, 0, 1, 1], 0.02, error_variance=variance, **options)


def true_rates(network, beamformers):
    """[draw, user] for the first sample."""
    copies = network[[0] * DRAWS]
    return draw_true_channel(copies, seed=77).rates(beamformers[:1].expand(DRAWS, *beamformers.shape[1:]))


def test_one_link_has_the_rates_of_a_noncentral_chi_square():
    network = Network([[[[[2.0, 0.0, 1.0]]]]], noise_power=0.1, error_variance=0.5)
    gain = scipy.stats.ncx2(2, 2 * 5 / 0.5, scale=0.5 / 2)
    expected = {
        "none": math.log2(1 + 5 / 0.1),
        "bound": math.log2(1 + 5 / 0.6),
        "mean": gain.expect(lambda g: np.log2(1 + g / 0.1)),
        "outage(10%)": math.log2(1 + gain.ppf(0.1) / 0.1),
    }
    for design, rate in expected.items():
        assert solve(network, "sum", robust=design).rates.item() == pytest.approx(rate, rel=0.015), design


@pytest.mark.parametrize("utility", ["slqp(count=2)", "pf"])
def test_the_mean_design_beats_the_bound_on_the_truth_and_reports_what_it_reaches(utility):
    network, measure = uncertain(), parse_utility(utility)
    solution = solve(network, utility, robust="mean")
    reached, bound = (true_rates(network, each.beamformers) for each in (solution, solve(network, utility)))
    assert measure(reached).mean() > measure(bound).mean()
    torch.testing.assert_close(solution.rates[0], reached.mean(0), rtol=0.04, atol=0)
    assert solution.utility.item() == pytest.approx(measure(reached).mean().item(), rel=0.04)
    assert solution.status == (Status.DONE,)


def test_the_outage_design_misses_as_often_as_it_says_and_promises_more_than_the_bounds_beams_hold():
    network = uncertain()
    solution = solve(network, "min", robust="outage(20%)")
    missed = (true_rates(network, solution.beamformers) < solution.rates).double().mean(0)
    assert missed.tolist() == pytest.approx([0.2] * 4, abs=0.03)
    assert solution.utility > true_rates(network, solve(network, "min").beamformers).quantile(0.2, 0).min()


def test_floors_hold_for_the_reported_rates():
    free = solve(uncertain(), "sum", robust="mean")
    floor = 1.5 * free.rates.min().item() + 0.5
    solution = solve(uncertain(min_rate=floor), "sum", robust="mean")
    assert solution.status == (Status.DONE,)
    assert true_rates(uncertain(), solution.beamformers).mean(0).min() > 0.98 * floor
    assert solve(uncertain(min_rate=20), "sum", robust="mean").status == (Status.FLOORS_UNMET,)


def test_an_answer_follows_its_seed_and_not_its_batch_or_the_truth():
    network = uncertain(2)
    together = solve(network, "min", "mqft", robust="mean")
    with torch.inference_mode():
        alone = solve(network.replace(true_channel=2 * network.channel)[1], "min", "mqft", robust="mean")
    torch.testing.assert_close(alone.rates[0], together.rates[1], rtol=1e-5, atol=0)
    assert not torch.equal(
        solve(network[1], "min", "mqft", robust="mean", seed=1).beamformers, alone.beamformers
    )


@pytest.mark.parametrize(
    "network",
    [
        power_control(error_variance=0.05),
        uplink(1, csi_error=0.2),
        beamforming(bands=2, streams=2, max_antenna_power=0.4, csi_error=0.2, groups=[0, 1, 0, 2]),
    ],
    ids=["power control", "uplink", "many settings"],
)
def test_every_kind_of_network_gains_and_keeps_its_budgets(network):
    solution = solve(network, "min", "mqft", iterations=20, robust="mean")
    assert solution.history[0, 1] > solution.history[0, 0]
    torch.testing.assert_close(network.project(solution.beamformers), solution.beamformers)


def test_a_method_without_the_design_says_so_and_is_scored_by_it():
    network = uncertain()
    with pytest.warns(ModelWarning, match="has no steps towards mean"):
        solution = solve(network, "min", "robust-mmse", robust="mean")
    torch.testing.assert_close(
        solution.rates[0], true_rates(network, solution.beamformers).mean(0), rtol=0.04, atol=0
    )


def test_a_stochastic_design_has_no_derivative():
    network = uncertain()
    solution = solve(network.replace(channel=network.channel.requires_grad_()), "min", robust="mean")
    with pytest.raises(InputError, match="robust=mean has no derivative"):
        solution.utility.sum().backward()


@pytest.mark.parametrize(
    ("network", "options", "message"),
    [
        (beamforming(), {"robust": "mean"}, "needs an estimation error"),
        (beamforming(), {"robust": "outage(10%)"}, "needs an estimation error"),
        (uncertain(), {"robust": "outage(0.1)"}, r"as in outage\(10%\)"),
        (uncertain(), {"robust": "outage(90%)"}, "from 1 to 50"),
        (uncertain(), {"robust": True}, "choose none, bound, mean"),
        (uncertain(), {"robust": "mean", "then": "sum"}, "cannot handle a second objective"),
        (
            uncertain(constraints=Constraints(lambda v: [cp.norm(v[0]) <= 0.5])),
            {"robust": "mean"},
            "cannot handle Constraints",
        ),
    ],
)
def test_bad_input(network, options, message):
    with pytest.raises(InputError, match=message):
        solve(network, "min", **options)
