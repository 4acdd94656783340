"""Energy efficiency, against line searches, grids, closed forms and finite differences."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch

import torchpct
from torchpct import InputError, ModelWarning, Network, Scheduler, solve
from torchpct.cli.main import main
from torchpct.io import save_network
from torchpct.utilities import Efficiency, Minimum, Rates, Sum, parse_utility

CIRCUIT, AMPLIFIER = 2.0, 0.4


def efficiency(inner):
    return f"efficiency({inner}, circuit={CIRCUIT}, amplifier={AMPLIFIER})"


def by_hand(value, powers):
    return value / (powers.sum(-1) / AMPLIFIER + CIRCUIT)


def fading(*shape, seed=0):
    return torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))


def two_cells(**settings):
    return Network(fading(2, 4, 2, 1, 3), [0, 0, 1, 1], 0.3, [4.0, 9.0], **settings)


def max_min_rate(channel, power):
    """The global optimum of one cell with unit noise, by the fixed point of uplink-downlink duality."""
    dual = np.full(len(channel), power / len(channel))
    for _ in range(100):
        covariance = np.eye(channel.shape[1]) + (channel.conj().T * dual) @ channel
        share = dual * np.einsum("km,mk->k", channel, np.linalg.solve(covariance, channel.conj().T)).real
        sinr = share / (1 - share)
        dual = power * (dual / sinr) / (dual / sinr).sum()
    return math.log2(1 + sinr.min())


def test_max_min_in_one_cell_matches_a_line_search_over_the_budget():
    from scipy.optimize import minimize_scalar

    # From -10 to 40 dB, and with one budget that is below the most efficient power.
    channel = fading(5, 3, 1, 1, 4) * torch.tensor([0.3, 1, 10, 100, 1])[:, None, None, None, None]
    budgets = torch.tensor([50.0, 50, 50, 50, 0.2])
    solution = solve(Network(channel, max_power=budgets[:, None]), efficiency("min"))
    for sample, budget in enumerate(budgets.tolist()):
        best = minimize_scalar(
            lambda log, links: -max_min_rate(links, math.exp(log)) / (math.exp(log) / AMPLIFIER + CIRCUIT),
            bounds=(-10, math.log(budget)),
            args=(channel[sample, :, 0, 0].numpy(),),
            method="bounded",
        )
        assert solution.utility[sample].item() == pytest.approx(-best.fun, rel=1e-4)
        assert solution.powers[sample].sum().item() == pytest.approx(math.exp(best.x), rel=1e-2)
    assert set(solution.status) == {"converged"}
    assert torch.allclose(solution.utility, by_hand(solution.rates.amin(1), solution.powers))
    assert torch.allclose(solution.history[:, -1], solution.utility)
    assert (solution.history.diff() >= 0).all()


@pytest.mark.parametrize(
    ("inner", "floor", "method", "backend"),
    [
        ("sum", None, "auto", "native"),
        ("sum", 1.5, "auto", "native"),
        ("geomean", None, "auto", "native"),
        ("2*harmonic_mean + 1", None, "auto", "native"),
        ("pf + 1", None, "auto", "native"),
        ("sum + 3*min", None, "qft", "native"),
        ("geomean", None, "lft", "native"),
        ("min", 1.5, "wmse", "native"),
        pytest.param("3*min", None, "qft", "cvxpylayers", marks=pytest.mark.full),
        pytest.param("geomean", None, "lft", "cvxpylayers", marks=pytest.mark.full),
    ],
)
def test_two_links_match_a_grid(inner, floor, method, backend):
    gains, budgets = torch.tensor([[[3.0, 0.1], [0.2, 1.5]]], dtype=torch.float64), [5.0, 8.0]
    powers = torch.cartesian_prod(*(torch.linspace(0.04, top**0.5, 500).double() ** 2 for top in budgets))
    signal = powers * gains[0].diagonal()
    rates = (1 + signal / (1 + powers @ gains[0].T - signal)).log2()
    best = by_hand(parse_utility(inner)(rates), powers)[(rates >= (floor or 0)).all(1)].max().item()
    network = Network.from_gains(gains, max_power=budgets, min_rate=floor)
    found = solve(network, efficiency(inner), method, backend=backend, tolerance=1e-7).utility.item()
    assert best * (1 - 1e-4) <= found <= best * 1.005


SETTINGS = {
    "estimation error": lambda: two_cells(csi_error=0.05),
    "streams and bands": lambda: Network(fading(2, 2, 2, 1, 2, 3), None, 0.3, 20.0, streams=2),
    "uplink": lambda: Network.from_uplink(fading(2, 3, 1, 3, 2), None, 0.3, [4.0, 9.0, 6.0]),
    "cell-free": lambda: Network(
        fading(2, 3, 1, 1, 4), None, 0.3, 20.0, sites=[0, 0, 1, 1], max_site_power=8
    ),
    "multicast": lambda: Network(fading(2, 4, 1, 1, 3), None, 0.3, 20.0, groups=[0, 0, 1, 1]),
    "shared budgets": lambda: Network.from_coefficients(
        1 + fading(2, 3).abs(), 0.1 * fading(2, 3, 3).abs(), 0.3, 20.0, [[1.0, 2.0, 0.5]]
    ),
}


@pytest.mark.parametrize("setting", SETTINGS)
def test_no_scaling_of_a_users_power_helps_in_any_setting(setting):
    network = SETTINGS[setting]()
    solution = solve(network, efficiency("sum + min"))
    assert set(solution.status) == {"converged"}
    assert torch.allclose(
        solution.utility, by_hand(solution.rates.sum(1) + solution.rates.amin(1), solution.powers)
    )
    users = solution.powers.shape[1]
    for change in 0.02 * torch.cat(
        [torch.eye(users), -torch.eye(users), torch.ones(1, users), -torch.ones(1, users)]
    ):
        scale = (1 + change).view(-1, *[1] * (1 + (network.streams > 1)))
        rates = network.rates(solution.beamformers * scale)
        value = by_hand(rates.sum(1) + rates.amin(1), solution.powers * (1 + change) ** 2)
        assert (value <= solution.utility * (1 + 1e-6)).all()


@pytest.mark.full
def test_the_back_ends_take_the_same_steps():
    network = two_cells()[:1]
    for inner in ("slqp(50%)", "geomean"):
        native, conic = (
            solve(network, efficiency(inner), "mqft", iterations=3, backend=backend).history
            for backend in ("native", "cvxpylayers")
        )
        assert torch.allclose(native, conic, rtol=1e-3)


@pytest.mark.parametrize(
    ("inner", "options"),
    [
        ("min", {}),
        ("geomean", {}),
        ("sum + min", {"method": "mqft", "iterations": 3, "tolerance": 0}),
        pytest.param("min", {"method": "wmse", "gradient": "implicit"}, marks=pytest.mark.full),
    ],
)
def test_the_gradient_of_the_power_follows_the_price(inner, options):
    """The efficiency itself is stationary in the price, so only the power shows whether its move counts."""
    channel, direction = fading(1, 2, 1, 1, 3), fading(1, 2, 1, 1, 3, seed=1)

    def power(step):
        network = Network(channel + step * direction, max_power=10.0)
        return solve(network, efficiency(inner), **{"tolerance": 1e-12} | options).powers.sum()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(power(step), step)
    assert slope.item() == pytest.approx((power(0.01) - power(-0.01)).item() / 0.02, rel=0.01)


def test_other_methods_are_scored_by_it_and_compare_uses_the_true_channel():
    network = two_cells(true_channel=fading(2, 4, 2, 1, 3) + 0.1 * fading(2, 4, 2, 1, 3, seed=1))
    utility, methods = efficiency("sum"), ["auto", "rzf", "wmmse", "learned"]
    report = torchpct.compare(network, utility, methods)
    best = solve(network, utility)
    for method, row in zip(methods, report.rows, strict=True):
        solution = solve(network, utility, method)
        assert torch.allclose(solution.utility, by_hand(solution.rates.sum(1), solution.powers))
        assert torch.allclose(solution.history[:, -1], solution.utility)
        assert row["utility"] == pytest.approx(
            by_hand(solution.true_rates.sum(1), solution.powers).mean().item()
        )
        assert method == "auto" or (solution.utility < 0.8 * best.utility).all()
    assert "bit/s/Hz/W" in report._repr_html_()


def test_the_command_prints_it_on_the_true_channel(tmp_path, capsys):
    network = two_cells(true_channel=1.2 * fading(2, 4, 2, 1, 3))
    save_network(tmp_path / "h.npz", network)
    assert main(["solve", str(tmp_path / "h.npz"), "--utility", efficiency("min")]) == 0
    solution = solve(network, efficiency("min"))
    true = by_hand(solution.true_rates.amin(1), solution.powers).mean()
    assert f"{true:.6g} bit/s/Hz/W" in capsys.readouterr().out


@pytest.mark.full
@pytest.mark.parametrize("robust", ["mean", "outage(10%)"])
def test_the_stochastic_designs_raise_it(robust):
    network = two_cells(csi_error=0.1)[:1]
    bound, solution = (solve(network, efficiency("sum"), robust=each) for each in ("bound", robust))
    assert torch.allclose(solution.utility, by_hand(solution.rates.sum(1), solution.powers))
    scored = solve(network, efficiency("sum"), lambda *_: bound.beamformers, robust=robust)
    assert solution.utility.sum() > scored.utility.sum()


def test_it_may_be_a_second_objective():
    # The most efficient rate is below the level, so the answer is the power that just keeps it.
    network = Network.from_gains([[[2.0]]], max_power=30.0)
    kept = solve(network, "sum", then=efficiency("sum"), slack=0.1)
    assert kept.powers.item() == pytest.approx((61**0.9 - 1) / 2, rel=1e-4)
    free = solve(network, "sum", then=efficiency("sum"), slack=0.9)
    assert free.powers.item() == pytest.approx(solve(network, efficiency("sum")).powers.item(), rel=1e-3)


def test_each_sample_has_its_own_weights_and_price():
    network, weights = two_cells(), torch.tensor([[1.0, 2, 3, 4], [40, 30, 20, 10]])
    both = solve(network, Efficiency(Minimum(weights * Rates()), CIRCUIT))
    alone = solve(network[1], Efficiency(Minimum(weights[1].tolist() * Rates()), CIRCUIT))
    assert both.utility[1].item() == pytest.approx(alone.utility.item(), rel=1e-5)


def test_a_negative_utility_is_maximised_as_it_is():
    network = Network.from_gains([[[0.01]], [[5.0]]], max_power=10.0)
    with pytest.warns(ModelWarning, match="negative for 1 of 2 samples"):
        solution = solve(network, efficiency("pf"))
    assert solution.utility[0].item() == pytest.approx(math.log(math.log2(1.1)) / CIRCUIT, rel=1e-6)
    assert solution.utility[1].item() == pytest.approx(
        by_hand(solution.rates[1].log(), solution.powers[1]).item()
    )


@pytest.mark.parametrize("averaging", [{"window": 2}, {"forgetting": 0.5}])
def test_the_scheduler_divides_by_the_average_power(averaging, tmp_path):
    scheduler, rates, powers = Scheduler(efficiency("sum"), **averaging), [], []
    grid = torch.linspace(0, 10, 20001, dtype=torch.float64)

    def average(values):
        if "window" in averaging:
            return sum(values[-2:]) / len(values[-2:])
        return sum(0.5 ** (age + 1) * value for age, value in enumerate(reversed(values)))

    for gain in (2.0, 1.0, 6.0):
        solution = scheduler.step(Network.from_gains([[[gain]]], max_power=10.0))
        best = by_hand(average([*rates, (1 + gain * grid).log2()]), average([*powers, grid])[:, None]).max()
        assert solution.utility.item() == pytest.approx(best.item(), rel=1e-5)
        rates.append(solution.rates.item())
        powers.append(solution.powers.item())
        scheduler.save(tmp_path / "state.npz")
        scheduler = Scheduler.load(tmp_path / "state.npz")


def test_a_stored_scheduler_of_format_4_opens():
    scheduler = Scheduler.load(Path(__file__).parent / "fixtures" / "scheduler_v4.npz")
    unbroken, slot = Scheduler(efficiency("sum"), window=2), Network.from_gains([[[2.0]]], max_power=10.0)
    unbroken.step(Network.from_gains([[[6.0]]], max_power=10.0))
    assert scheduler.step(slot).utility.item() == pytest.approx(unbroken.step(slot).utility.item())


def test_the_object_and_its_text_agree():
    utility = Efficiency(Sum() + 2 * Minimum(), circuit=2, amplifier=0.4)
    assert utility == parse_utility(efficiency("sum + 2*min")) == parse_utility(str(utility))
    assert utility == parse_utility("efficiency(sum + 2*min, 2, 0.4)")
    assert utility([1.0, 2.0], powers=[0.3, 0.5]).item() == pytest.approx(5 / 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: parse_utility("efficiency(sum)"), "circuit"),
        (lambda: parse_utility("efficiency(sum, circuit=0)"), "above 0"),
        (lambda: parse_utility("efficiency(sum, circuit=1, amplifier=35)"), "amplifier=0.35"),
        (lambda: parse_utility("efficiency(rates, circuit=1)"), "is a vector"),
        (lambda: parse_utility("efficiency(least_power, circuit=1)"), "stands alone"),
        (lambda: parse_utility("sum + efficiency(sum, circuit=1)"), "outermost"),
        (lambda: parse_utility("min(per_cell(efficiency(sum, circuit=1)))"), "outermost"),
        (lambda: Efficiency(Sum(), 1)([1.0]), "powers=powers"),
        (lambda: solve(two_cells(), efficiency("sum"), then="min"), "leaves nothing"),
        (lambda: Scheduler("sum", then=efficiency("sum")), "average power"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()
