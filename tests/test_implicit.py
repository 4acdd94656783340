"""Implicit gradients, against finite differences of the converged answer and against closed forms."""

import math
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from link_settings import SETTINGS
from small_networks import beamforming, power_control, rayleigh

from torchpct import GradientWarning, InputError, Network, solve
from torchpct.solvers.krylov import gmres
from torchpct.utilities import Minimum, Rates

pytestmark = pytest.mark.filterwarnings("error::torchpct.GradientWarning")

EDGE, SMOOTH = "slqp(count=2)", "proportional_fair"


def moved(network, name, t):
    """The network with one argument changed by a random share, `t` [sample] times over."""
    value = getattr(network, name)
    direction = rayleigh(*value.shape, seed=9)
    direction = direction if value.is_complex() else direction.real
    return network.replace(**{name: value * (1 + t.view(-1, *[1] * (value.ndim - 1)) * direction)})


def assert_matches_differences(pose, samples, step=3e-3, **options):
    def losses(t):
        solution = solve(*pose(t), gradient="implicit", **options)
        assert solution.differentiable.all()
        return solution.rates @ torch.linspace(0.5, 1.5, solution.rates.shape[1]).double()

    t = torch.zeros(samples, dtype=torch.float64, requires_grad=True)
    losses(t).sum().backward()
    with torch.no_grad():
        expected = (losses(t + step) - losses(t - step)) / (2 * step)
    torch.testing.assert_close(t.grad, expected, rtol=1e-2, atol=0)


@pytest.mark.parametrize("utility", [EDGE, SMOOTH])
@pytest.mark.parametrize("name", ["channel", "noise_power", "max_power"])
def test_the_gradient_is_that_of_the_converged_answer(utility, name):
    network = SETTINGS["by sample"]()
    assert_matches_differences(lambda t: (moved(network, name, t), utility), 2)


@pytest.mark.parametrize(
    ("network", "name", "utility", "options"),
    [
        (beamforming(streams=2), "channel", EDGE, {"method": "mqft"}),
        (beamforming(min_rate=[0, 1.2, 0, 1.2]), "channel", "sum", {"method": "wmse"}),
        (beamforming(), "channel", EDGE, {"backend": "cvxpylayers"}),
        (power_control(samples=2), "gains", "sum", {}),  # with silent links
        (power_control(seed=1, bands=2), "gains", EDGE, {"method": "lft"}),
        (SETTINGS["antenna budgets"](), "max_antenna_power", EDGE, {}),
        (SETTINGS["uplink"](), "channel", EDGE, {}),
    ],
)
def test_every_kind_of_problem_has_one(network, name, utility, options):
    assert_matches_differences(lambda t: (moved(network, name, t), utility), len(network), **options)


@pytest.mark.parametrize(("utility", "gain_db"), [(EDGE, 60), ("sum", 40)])
def test_it_is_the_default_of_auto_and_holds_at_a_high_snr(utility, gain_db):
    network = beamforming(seed=3, samples=4, gain_db=gain_db)
    t, weights = torch.zeros(4, dtype=torch.float64, requires_grad=True), torch.linspace(0.5, 1.5, 4).double()
    solution = solve(moved(network, "channel", t), utility)
    assert solution.differentiable.all()
    (solution.rates @ weights).sum().backward()
    near = {"start": solution.beamformers.detach(), "tolerance": 1e-12}  # to stay on the same peak
    below, above = (solve(moved(network, "channel", t.detach() + h), utility, **near) for h in (-1e-3, 1e-3))
    torch.testing.assert_close(t.grad, (above.rates - below.rates) @ weights / 2e-3, rtol=1e-2, atol=0)


def test_it_reaches_the_weights():
    network, direction = beamforming(samples=2), rayleigh(2, 4).real
    assert_matches_differences(lambda t: (network, Minimum((1 + t[:, None] * direction) * Rates())), 2)


def test_it_matches_water_filling_under_func_grad():
    def first_rate(gains):
        network = Network(gains.sqrt().diag_embed()[None, :, None, None])
        return solve(network, "sum", gradient="implicit").rates[0, 0]

    def closed_form(gains):
        return (gains[0] * (1 + (1 / gains).sum()) / 3).log2()

    gains = torch.tensor([9.0, 4.0, 2.5], dtype=torch.float64)
    found, expected = (torch.func.grad(rate)(gains) for rate in (first_rate, closed_form))
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=0)
    with pytest.raises(InputError, match="forward-mode"):
        torch.func.jvp(first_rate, (gains,), (gains,))


def test_its_memory_does_not_grow_with_the_iterations():
    def saved(gradient, iterations):
        network, sizes = beamforming(), []
        network.channel.requires_grad_()
        hooks = torch.autograd.graph.saved_tensors_hooks(
            lambda x: sizes.append(x.numel()) or x.detach(), lambda x: x
        )
        with hooks, warnings.catch_warnings(action="ignore", category=GradientWarning):
            solve(network, EDGE, "mqft", iterations=iterations, tolerance=0, gradient=gradient)
        return sum(sizes)

    assert saved("implicit", 2) == saved("implicit", 20) < saved("unrolled", 20) / 5


def test_a_sample_that_has_not_converged_says_so():
    network = beamforming(samples=2)
    start = solve(network, EDGE, gradient="implicit").beamformers
    start[1] = 0.1
    network.channel.requires_grad_()
    with pytest.warns(GradientWarning, match="Sample 1 did not converge"):
        solution = solve(network, EDGE, "mqft", start=start, iterations=2, tolerance=0, gradient="implicit")
    assert solution.differentiable.tolist() == [True, False]


def test_a_rate_that_the_utility_leaves_open_has_no_derivative_but_the_utility_has():
    gains = torch.tensor([[[2.0, 0.0], [0.5, 50.0]], [[2.0, 0.5], [0.5, 3.0]]]).double().requires_grad_()
    solution = solve(Network.from_gains(gains), "min", gradient="implicit")
    assert solution.differentiable.tolist() == [False, True]
    (slopes,) = torch.autograd.grad(solution.utility[0], gains, retain_graph=True)
    assert slopes[0, :, 0].tolist() == pytest.approx([1 / (3 * math.log(2)), 0], abs=1e-6)
    with pytest.warns(GradientWarning, match="Sample 0 has many best answers"):
        solution.rates.sum().backward()


def test_a_loss_on_the_phases_is_told_that_they_are_free():
    network = beamforming()
    network.channel.requires_grad_()
    solution = solve(network, EDGE, gradient="implicit")
    solution.powers[0, 0].backward(retain_graph=True)
    with pytest.warns(GradientWarning, match="phases"):
        solution.beamformers.real.sum().backward()


def test_refusals():
    with pytest.raises(InputError, match="cannot handle an implicit gradient: use auto"):
        solve(beamforming(), EDGE, "rzf", gradient="implicit")
    with pytest.raises(InputError, match="choose unrolled or implicit"):
        solve(beamforming(), EDGE, gradient="exact")
    assert solve(beamforming(), EDGE, "rzf").differentiable is None


@given(st.integers(0, 1000), st.integers(2, 12), st.integers(0, 1))
def test_gmres_solves_each_system_even_if_singular(seed, size, nullity):
    factors = rayleigh(3, size, size - nullity, seed=seed)
    matrices = factors.real @ factors.imag.mT
    right = (matrices @ rayleigh(3, size, 1).real)[..., 0] * torch.tensor([[1], [1e-12], [0]])
    found, left = gmres(lambda rows: (matrices @ rows[..., None])[..., 0], right, 1e-9, 100)
    errors = ((matrices @ found[..., None])[..., 0] - right).norm(dim=1)
    assert (errors <= 1e-6 * right.norm(dim=1)).all()
    assert (left <= 1e-6).all()
