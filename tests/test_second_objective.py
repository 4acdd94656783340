"""`then` and `slack`: a second objective that keeps the first."""

import csv
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import torch
from link_settings import SETTINGS
from small_networks import beamforming, power_control, rayleigh

from torchpct import Constraints, InputError, Network, Scheduler, Status, solve
from torchpct.cli.main import main
from torchpct.io import load_solution, save_network
from torchpct.scenarios import Scenario
from torchpct.utilities import Custom, Rates, Sum, parse_utility

EDGE = "slqp(count=2)"
GAINS = torch.tensor([[20.0, 0.5], [0.2, 4]]).double()


def two_links():
    """The rates and total power on a fine grid of the two powers."""
    line = torch.linspace(0, 1, 801).double() ** 2
    powers = torch.cartesian_prod(line, line)
    wanted = GAINS.diag() * powers
    return torch.log2(1 + wanted / (1 + powers @ GAINS.T - wanted)), powers.sum(1)


@pytest.mark.parametrize(
    ("first", "then", "method", "backend"),
    [
        ("min", "sum", "auto", "native"),
        ("min", "sum", "lft", "cvxpylayers"),
        ("min", "least_power", "qft", "native"),
        ("sum", "least_power", "qft", "cvxpylayers"),
        ("sum([9, 0.1]*rates)", "pf", "auto", "native"),  # the first answer silences a user
        ("pf - 3", "sum([1, 0]*rates)", "auto", "native"),  # negative
        ("2*geomean + 1", "sum([1, 0]*rates)", "wmse", "native"),
        ("harmonic_mean", "least_power", "auto", "native"),
    ],
)
def test_two_links_match_brute_force(first, then, method, backend):
    network, (rates, power) = Network.from_gains(GAINS[None]), two_links()
    options = {"backend": backend, "iterations": 300, "tolerance": 1e-7}
    best = solve(network, first, method, **options).utility
    found = solve(network, first, method, then=then, slack=0.05, **options)
    level = best - 0.05 * best.abs()
    assert found.status == (Status.CONVERGED,)
    assert level <= found.utility <= level + 1e-4
    assert found.history[0, -1] == found.utility
    if then == "least_power":
        ours, grid = -found.powers.sum(), -power
    else:
        ours, grid = (parse_utility(then)(each) for each in (found.rates, rates))
    reference = grid[parse_utility(first)(rates) >= level].max()
    assert reference - 1e-5 <= ours <= reference + 0.01


@pytest.mark.parametrize("name", ["gap", "clusters and more", "uplink", "shared budgets"])
def test_each_kind_of_link_keeps_its_utility(name):
    network = SETTINGS[name]()
    first, rich, lean = (solve(network, EDGE, then=then) for then in (None, "sum", "least_power"))
    for found in (rich, lean):
        assert (found.utility >= 0.999 * first.utility).all()
        assert not any(status.failed for status in found.status)
    assert (rich.rates.sum(1) > first.rates.sum(1)).all()
    assert (lean.powers.sum(1) < first.powers.sum(1)).all()


def test_the_papers_network_has_capacity_to_spare():
    network = Scenario.preset("paper").draw(2, seed=5)
    first, second = solve(network, EDGE), solve(network, EDGE, then="sum")
    assert (second.utility >= 0.999 * first.utility).all()
    assert second.rates.sum() > 2 * first.rates.sum()


def test_constraints_hold_in_both_climbs():
    cap = Constraints(lambda beamformers: [cp.norm(beamformers[:, 0]) <= 0.1])
    network = Network(3 * rayleigh(1, 3, 1, 1, 3), constraints=cap)
    first, second = (solve(network, "min", "mqft", then=then, iterations=4) for then in (None, "least_power"))
    assert (second.utility / first.utility).item() >= 0.999
    assert second.powers.sum() < first.powers.sum()
    assert second.beamformers[..., 0].norm() <= 0.1 + 1e-6


def test_no_slack_gives_up_nothing():
    network = Network.from_gains([[[20.0, 0], [0, 1]]])
    found = solve(network, "min", then="least_power", slack=0)
    torch.testing.assert_close(found.powers, torch.tensor([[0.05, 1]]).double(), rtol=1e-5, atol=0)


def test_a_first_utility_of_0_leaves_the_second_free():
    with pytest.warns(UserWarning, match="user"):
        network = Network.from_gains([[[0.0, 0], [1, 3]]])
    assert solve(network, "min", then="sum").rates.sum().item() == pytest.approx(2, rel=1e-4)


def test_floors_hold_in_both_climbs_and_unmet_ones_keep_their_status():
    gains = torch.stack([GAINS, 1e-3 * GAINS])
    network = Network.from_gains(gains, min_rate=[0, 1.0])
    first, second = (solve(network, "sum([1, 0]*rates)", then=then) for then in (None, "least_power"))
    assert second.status == (Status.CONVERGED, Status.FLOORS_UNMET)
    assert second.rates[0, 1] >= 1
    assert second.powers[0].sum() < first.powers[0].sum()
    assert torch.equal(second.powers[1], first.powers[1])


@pytest.mark.parametrize("then", ["sum", "least_power"])
@pytest.mark.parametrize("draw", [beamforming, power_control])
def test_gradients_match_differences_on_both_back_ends(draw, then):
    network = draw(seed=3)
    name, method = ("gains", "qft") if network.power_control else ("channel", "mqft")
    given = getattr(network, name)
    direction = rayleigh(*given.shape, seed=9)
    direction = direction if given.is_complex() else given * direction.real

    def loss(step, **options):
        moved = network.replace(**{name: given + step * direction})
        found = solve(moved, "sum + 2*min", method, then=then, slack=0.05, **options)
        return (found.rates * torch.arange(found.rates.shape[1]).cos()).sum() + found.powers.sum()

    def slope(**options):
        zero = torch.zeros((), dtype=torch.float64, requires_grad=True)
        return torch.autograd.grad(loss(zero, **options), zero)[0].item()

    few, all_the_way = {"iterations": 2, "tolerance": 0}, {"gradient": "implicit"}
    difference = (loss(1e-4, **few) - loss(-1e-4, **few)).item() / 2e-4
    assert slope(**few) == pytest.approx(difference, rel=1e-3)
    assert slope(**few, backend="cvxpylayers") == pytest.approx(difference, rel=1e-2)
    difference = (loss(1e-3, **all_the_way) - loss(-1e-3, **all_the_way)).item() / 2e-3
    assert slope(**all_the_way) == pytest.approx(difference, rel=1e-2)


def test_both_objectives_take_weights_by_sample_and_custom_utilities():
    network = Network.from_gains(GAINS.expand(2, 2, 2))
    weights = torch.tensor([[1.0, 0], [0, 1]])
    both = solve(network, Sum(Rates() * (1 + weights)), "qft", then=Sum(Rates() * weights.flip(0)), slack=0.1)
    for row, (first, then) in enumerate([([2, 1], [0, 1]), ([1, 2], [1, 0])]):
        custom = Custom(lambda rates, first=first: cp.sum(cp.multiply(first, rates)))
        alone = solve(network[:1], custom, "qft", then=f"sum({then}*rates)", slack=0.1)
        torch.testing.assert_close(both.rates[row], alone.rates[0], rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slack": 0.1}, "name one with then"),
        ({"then": "sum", "slack": 1}, "write 0.01"),
        ({"then": "sum", "slack": -0.1}, r"in \[0, 1\)"),
        ({"then": "sum([1, 2]*rates)"}, "2"),
        ({"then": "sum", "method": "rzf"}, "second objective: use auto"),
        ({"then": "sum", "utility": "least_power"}, "swap"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        solve(beamforming(), **{"utility": "min"} | options)


@pytest.mark.parametrize("then", ["sum", "least_power"])
def test_the_scheduler_follows_in_each_slot_and_remembers_to(then, tmp_path):
    plain = Scheduler("geomean", "qft", window=3, tolerance=1e-8)
    plain.step(power_control(0))
    plain.save(tmp_path / "state.npz")
    Scheduler.load(tmp_path / "state.npz", then=then).save(tmp_path / "state.npz")
    first, second = (each.step(power_control(1)) for each in (plain, Scheduler.load(tmp_path / "state.npz")))
    assert (second.utility / first.utility).item() == pytest.approx(0.999, abs=1e-6)
    assert (
        second.rates.sum() > first.rates.sum() if then == "sum" else second.powers.sum() < first.powers.sum()
    )


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    network = Scenario.preset("paper").draw(2, seed=5)
    save_network("set.npz", network)
    assert main(["solve", "set.npz", "--count", "2"]) == 0
    assert "--then sum" in capsys.readouterr().out
    assert (
        main(["solve", "set.npz", "--count", "2", "--then", "sum", "--slack", "0.01", "--out", "result.npz"])
        == 0
    )
    printed, result = capsys.readouterr().out, load_solution("result.npz")
    assert "--then sum" not in printed
    assert f"sum = {result.rates.sum(1).mean():.6g}, for at most 1%" in printed

    assert (
        main(
            [
                "compare",
                "set.npz",
                "--count",
                "2",
                "--then",
                "sum",
                "--slack",
                "0.01",
                "--methods",
                "auto,rzf",
            ]
        )
        == 0
    )
    assert "without maximising it: rzf" in capsys.readouterr().out
    rows = list(csv.DictReader(Path("runs/compare/table.csv").read_text().splitlines()))
    expected = [each.rates.sum(1).mean() for each in (result, solve(network, EDGE, "rzf"))]
    np.testing.assert_allclose([float(row["then"]) for row in rows], expected, rtol=1e-6)
