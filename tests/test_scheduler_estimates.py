"""The scheduler on estimated channels: what it averages, what it reports, and its saved state."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import torch

from torchpct import InputError, Network, Scheduler, solve
from torchpct.scenarios import Scenario

FIXTURE = Path(__file__).parent / "fixtures" / "scheduler_v3.npz"
SCENARIO = Scenario.preset("dense-pilots", cells=1, users_per_cell=3, tx_antennas=3, ageing=0.9)


def full_power(network, utility):
    assert network.true_channel is None
    return torch.ones(len(network), 1, 1, dtype=torch.complex128)


def one_link(true_gain=None):
    """At full power the bound promises log₂(1 + 6 / (1 + 1)) = 2."""
    truth = None if true_gain is None else [[[true_gain]]]
    return Network.from_gains([[[6.0]]], error_variance=1.0, true_channel=truth)


@pytest.mark.parametrize(
    "robust", ["none", "bound", pytest.param("mean", marks=pytest.mark.full), "outage(30%)"]
)
def test_the_averages_and_the_report_are_of_what_was_delivered(robust):
    scheduler, promised, true = Scheduler("min", "mqft", iterations=3, window=9, robust=robust), [], []
    for network in itertools.islice(SCENARIO.slots(2), 3):
        solution = scheduler.step(network)
        promised.append(solution.rates)
        exact = network.replace(channel=network.true_channel, error_variance=None, true_channel=None)
        true.append(exact.rates(solution.beamformers))
    promised, true = torch.stack(promised), torch.stack(true)
    missed = true < promised - 1e-9  # a user who is switched off has missed nothing
    assert 0 < missed.sum() < missed.numel()
    delivered = promised.where(~missed, 0) if "outage" in robust else true
    torch.testing.assert_close(scheduler.averages, delivered.mean(0))
    expected = [each.double().mean(0) for each in (promised, true, delivered, missed)]
    torch.testing.assert_close(list(scheduler.delivery), [*expected, 3, 0])


@pytest.mark.parametrize("robust", ["none", "outage(30%)"])
def test_a_slot_is_designed_as_solve_would_without_the_truth(robust):
    network, options = SCENARIO.draw(1), {"iterations": 3, "robust": robust}
    solution = Scheduler("min", "mqft", forgetting=1, **options).step(network)
    blind = solve(network.replace(true_channel=None), "min", "mqft", **options)
    torch.testing.assert_close(solution.rates, blind.rates, rtol=1e-3, atol=0)


def test_a_model_never_sees_the_truth_and_a_draw_only_scores():
    scheduler = Scheduler("sum", full_power, window=9)
    scheduler.step(Network.from_gains([[[3.0]]]))
    assert scheduler.delivery is None
    scheduler.step(one_link(31.0))
    assert scheduler.step(one_link()).true_rates is None
    assert scheduler.averages.item() == pytest.approx((2 + 5 + 2) / 3)
    report = scheduler.delivery
    assert (report.slots, report.drawn, report.promised.item()) == (2, 1, pytest.approx(2))
    assert report.true.item() != pytest.approx((5 + 2) / 2)


def test_a_resumed_run_keeps_its_design_and_its_report(tmp_path):
    unbroken, resumed = (Scheduler("min", "mqft", iterations=2, robust="none") for _ in range(2))
    for network in itertools.islice(SCENARIO.slots(2), 3):
        resumed.save(tmp_path / "state.npz")
        resumed = Scheduler.load(tmp_path / "state.npz")
        assert torch.equal(resumed.step(network).rates, unbroken.step(network).rates)
    torch.testing.assert_close(resumed.delivery, unbroken.delivery)


def test_format_3_opens():
    """It was saved with robust="none" after `one_link` slots with the true gains 1 and 31."""
    scheduler = Scheduler.load(FIXTURE)
    assert [float(each) for each in scheduler.delivery] == pytest.approx([np.log2(7), 3, 3, 0.5, 2, 0])
    assert scheduler.step(one_link(3.0)).rates.item() == pytest.approx(np.log2(7))
    assert scheduler.averages.item() == pytest.approx((5 + 2) / 2)


@pytest.mark.parametrize(
    "changes",
    [
        {"delivery": np.ones((4, 2, 1))},
        {"delivery": np.full((4, 1, 1), np.nan)},
        {"delivery_slots": 0},
        {"delivery_drawn": None},
    ],
)
def test_a_wrong_report_in_a_file_is_refused(tmp_path, changes):
    with np.load(FIXTURE) as file:
        np.savez(tmp_path / "state.npz", **{n: v for n, v in (dict(file) | changes).items() if v is not None})
    with pytest.raises(InputError, match="deliver"):
        Scheduler.load(tmp_path / "state.npz")


def test_a_wrong_design_is_refused():
    with pytest.raises(InputError, match="robust is 'best'"):
        Scheduler("min", robust="best")
    scheduler = Scheduler("min", robust="mean")
    with pytest.raises(InputError, match="needs an estimation error"):
        scheduler.step(Network.from_gains([[[1.0]]]))
    assert scheduler.slots == 0
