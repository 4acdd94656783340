"""The duality layers on every utility and setting: their algebra, their kernels and old answers."""

import math
from pathlib import Path

import cvxpy as cp
import pytest
import torch
from link_settings import SETTINGS, downlink
from small_networks import beamforming, power_control, rayleigh, water_filling

from torchpct import InputError, Network, nn, solve
from torchpct.learned.duality import forward_pass
from torchpct.learned.duality.links import BeamLinks, FilterInputs
from torchpct.learned.duality.setup import build_setup
from torchpct.learned.methods import learned_start
from torchpct.learned.model import Problem
from torchpct.network import rates, units
from torchpct.scenarios import Scenario
from torchpct.utilities import Custom, Rates, Sum, parse_utility

pytestmark = pytest.mark.filterwarnings("ignore::torchpct.ModelWarning")

FIRST = Path(__file__).parents[1] / "train"
UTILITIES = [
    *("slqp(50%)", "sum", "geomean", "sum + 10*slqp(25%)", "mean(per_cell(min))", "min(per_cell(mean))"),
    *("alpha_fair(3)", "slqp([1, 2, 3, 1]*rates, count=2)", "min + slqp(count=3)", "sum(log(1 + rates))"),
]
NETWORKS = SETTINGS | {
    "ceiling": lambda: downlink(bands=2, max_rate=1.2),
    "many antennas": lambda: Network(rayleigh(2, 3, 2, 2, 19), [0, 1, 0], streams=2),
    "many sites": lambda: Network(rayleigh(2, 9, 9, 1, 11), "strongest"),
    "joint uplink": lambda: Network.from_uplink(rayleigh(2, 3, 1, 13, 1)),
    "one link": lambda: Network(rayleigh(2, 1, 1, 2, 3)),
    "uneven": lambda: Scenario(users_per_cell=2, uneven=True, rx_antennas=3, spacing_m=500).draw(3),
    "powers": lambda: power_control(samples=2),
}
CASES = [(name, "slqp(30%)") for name in NETWORKS] + [("by sample", text) for text in UTILITIES]


def shipped(network):
    return nn.load("learned-power" if network.power_control else "learned")


def as_problem(network, utility):
    return Problem(*units.build_problem(network, parse_utility(utility)))


@pytest.mark.parametrize("receive", [1, 2, 3])
@pytest.mark.parametrize("antennas", [4, 7])
def test_beams_match_the_textbook_formula(receive, antennas):
    channel, serving = (
        3 * rayleigh(2, 5, 3, receive, antennas),
        torch.tensor([[2, 0, 2, 2, 0], [1, 1, 0, 2, 1]]),
    )
    links = BeamLinks(units.normalise(Network(channel, serving)), torch.float64)
    generator, receivers = torch.Generator().manual_seed(0), rayleigh(2, 5, receive, seed=1)
    uplink, prices, powers = (0.1 + torch.rand(2, size, generator=generator).double() for size in (5, 3, 5))
    links.set_receivers(receivers[:, None])
    found = links.update_filters(
        FilterInputs(uplink, prices.gather(1, serving), powers, powers, powers, None)
    )

    effective = torch.einsum("skn,skbnm->skbm", receivers, channel).conj()
    covariance = torch.einsum("sk,skbm,skbl->sbml", uplink.to(channel), effective, effective.conj())
    covariance = covariance + prices[..., None, None] * torch.eye(antennas)
    sample = torch.arange(2)[:, None]
    expected = torch.linalg.solve(covariance[sample, serving], effective[sample, torch.arange(5), serving])
    expected = expected / expected.norm(dim=2, keepdim=True)
    torch.testing.assert_close(found.directions[:, 0], expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "name", [name for name in SETTINGS if name not in ("coefficients", "shared budgets")]
)
def test_gains_give_the_true_sinrs(name):
    system = units.normalise(SETTINGS[name]())
    links = BeamLinks(system, torch.float64)
    strengths = links.initialise(torch.tensor(0.3), False)
    powers = 0.1 + torch.rand(strengths.shape, generator=torch.Generator().manual_seed(0)).double()
    found = links.update_filters(
        FilterInputs(powers.flip(1), torch.ones_like(powers), powers, powers, powers, None)
    )
    beams = (found.directions.flatten(1, 2) * powers.sqrt()[..., None]).view(system.beam_shape)
    sinr = powers * found.direct / (1 + found.interference(powers))
    torch.testing.assert_close(sinr, rates.receivers(system, beams).sinr.flatten(1), atol=0, rtol=1e-6)


@pytest.mark.parametrize("text", UTILITIES)
def test_the_levels_of_a_graph_evaluate_its_utility(text):
    system, utility = as_problem(downlink(), text)[:2]
    system = system.with_rate(offset=rayleigh(2, 4, seed=1).abs())
    weighting, achieved = (
        build_setup(system, utility, torch.zeros(4).double(), False).weighting,
        rayleigh(2, 4).abs(),
    )
    value = weighting.evaluate(achieved, weighting.initialise(achieved))[1][:, 0]
    torch.testing.assert_close(value, rates.utility_of_rates(system, utility._equivalent_objective, achieved))


@pytest.mark.parametrize(
    ("name", "utility", "layers"),
    [
        *((*case, 4) for case in [*CASES, ("uneven", "pf(per_cell(min))"), ("powers", "sum")]),
        # Corrections fade and are reused from layer 15, and are reused for longer from layer 29.
        *((name, "slqp(30%)", 40) for name in ("uneven", "powers", "antenna budgets", "uplink and more")),
        *(("by sample", text, 40) for text in ("sum", "min(per_cell(mean))")),
    ],
)
def test_compiled_layers_are_those_of_pytorch(name, utility, layers):
    network = NETWORKS[name]()
    model, problem = shipped(network), as_problem(network, utility)
    trained = model.trace(problem, layers)
    with torch.no_grad():
        compiled = model.trace(problem, layers)
    torch.testing.assert_close(compiled.rates, trained.rates, atol=3e-4, rtol=0)
    found = (
        rates.utility_of_beams(problem.system, problem.utility, each.beams) for each in (compiled, trained)
    )
    torch.testing.assert_close(*found, atol=0, rtol=3e-4)
    assert problem.system.power.loads(compiled.beams).max() <= 1 + 1e-12
    if name != "uneven":  # samples with different cells may run apart, and are then scored in PyTorch
        assert (compiled.exact_rates is not None) == (name in ("by sample", "many sites", "one link"))
    if compiled.exact_rates is not None:
        torch.testing.assert_close(compiled.exact_rates, rates.user_rates(problem.system, compiled.beams))
    trained.rates[-1].sum().backward()
    assert all(weight.grad is None or weight.grad.isfinite().all() for weight in model.parameters())


@pytest.mark.parametrize("name", ["by sample", "clusters and more", "uplink and more", "shared budgets"])
@pytest.mark.parametrize("compiled", [False, True])
def test_the_layers_make_no_tensor_on_the_default_device(name, compiled, monkeypatch):
    monkeypatch.setattr(forward_pass, "_BLOCK_ENTRIES", 1)
    network = NETWORKS[name]()
    # No other test has this width, so no workspace is cached for it.
    model, problem = nn.Duality(2, 12).requires_grad_(not compiled), as_problem(network, "slqp(30%)")
    with torch.device("meta"):
        found = model.trace(problem).beams
    assert torch.equal(found, model.trace(problem).beams)


@pytest.mark.parametrize(("name", "utility"), CASES)
def test_the_answer_is_near_a_local_optimum(name, utility):
    network = NETWORKS[name]()
    found = solve(network, utility, "learned")
    optimum = solve(network, utility, "mqft", start=found.beamformers, iterations=20).utility
    assert (optimum - found.utility).mean() < 0.02 * optimum.abs().mean()
    torch.testing.assert_close(found.rates, network.rates(found.beamformers))


@pytest.mark.parametrize(
    "utility", ["slqp(10%) + slqp(40%)", "min(per_cell(mean)) + slqp(20%)", "pf + 3*min"]
)
def test_terms_that_share_users_do_not_overshoot(utility):
    network = Scenario.preset("dense", users_per_cell=2, tx_antennas=4).draw(4, seed=2)
    found, best = (solve(network, utility, method).utility.mean() for method in ("learned", "auto"))
    assert found > 0.98 * best


def test_one_user_fills_its_bands_and_streams_with_water():
    channel = rayleigh(1, 3, 1, 1, 2, 4)
    found = solve(Network(channel, streams=2), "sum", "learned").utility.item()
    assert found == pytest.approx(water_filling(torch.linalg.svdvals(channel) ** 2), rel=2e-3)


def test_each_sample_follows_its_own_weights_and_offsets():
    network = beamforming(samples=2, gain_db=5)
    weights = torch.tensor([[5.0, 1, 1, 0], [0, 1, 4, 1]], requires_grad=True)
    found = solve(network, Sum(weights * Rates()), "learned", iterations=24)
    assert (found.utility > 0.97 * solve(network, Sum(weights.detach() * Rates())).utility).all()
    assert torch.autograd.grad(found.utility.sum(), weights)[0].isfinite().all()

    system, utility = as_problem(network, "min")[:2]
    system = system.with_rate(offset=torch.tensor([[0, 0.5, 1, 0], [1, 0, 0, 0.3]]).double())
    levels = rates.user_rates(system, learned_start(system, utility)) + system.rate.offset
    assert (levels.amax(1) < 1.05 * levels.amin(1)).all()


def test_a_utility_with_no_graph_is_followed_by_its_gradient():
    network = beamforming(samples=2)
    custom = Custom(lambda achieved: cp.sum(cp.multiply([8, 1, 1, 3], cp.log(achieved))))
    best = solve(network, "sum([8, 1, 1, 3]*log(rates))").utility
    assert (solve(network, custom, "learned", iterations=24).utility > best - 0.1).all()
    beamformers = nn.Duality(2, 4)(network, custom)
    with pytest.raises(InputError, match="no derivative"):
        beamformers.abs().sum().backward()


@pytest.mark.parametrize(("name", "utility"), [("antenna budgets", "sum + 3*min"), ("uplink and more", "pf")])
def test_gradients_match_finite_differences(name, utility):
    network, model = NETWORKS[name](), nn.load("learned").double()
    direction = rayleigh(*network.channel.shape, seed=3).real

    def value(step):
        problem = as_problem(network.replace(channel=network.channel * (1 + step * direction)), utility)
        return model.trace(problem, 5).rates[-1].sum()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    value(step).backward()
    assert step.grad.item() == pytest.approx((value(1e-7) - value(-1e-7)).item() / 2e-7, rel=1e-4)


@pytest.mark.parametrize("utility", ["slqp(10%)", "sum(per_cell(min))"])
@pytest.mark.parametrize("gains", [False, True])
def test_a_sample_does_not_depend_on_its_batch_or_the_threads(utility, gains):
    network = Scenario.preset("dense", users_per_cell=2, uneven=True, power_control=gains).draw(5, seed=3)
    together = solve(network, utility, "learned", threads=2)
    alone = [solve(network[index], utility, "learned", threads=1) for index in range(5)]
    assert torch.equal(together.iterations, torch.cat([each.iterations for each in alone]))
    torch.testing.assert_close(
        together.beamformers, torch.cat([each.beamformers for each in alone]), atol=1e-13, rtol=0
    )


def test_a_sample_stops_once_its_utility_stops_rising():
    network, model = Scenario(users_per_cell=2).draw(6, seed=1), nn.load("learned")
    settled, full = (solve(network, "slqp(20%)", "learned", tolerance=each) for each in (None, 0))
    assert full.iterations.tolist() == [model.layers] * 6
    assert settled.iterations.max() < model.layers / 2
    assert (settled.utility > 0.999 * full.utility).all()
    problem = as_problem(network, "slqp(20%)")._replace(tolerance=2e-3)
    with torch.no_grad():
        compiled = model.trace(problem).iterations
    assert len(compiled.unique()) > 1
    assert torch.equal(model.trace(problem).iterations, compiled)


@pytest.mark.parametrize("method", ["learned", "unrolled-mqft"])
def test_users_with_the_same_channel_get_different_beams(method):
    channel = (5 * rayleigh(4, 1, 1, 2, 4)).repeat(1, 2, 1, 1, 1).requires_grad_()
    best = solve(Network(channel.detach()), "min").utility
    for given in (channel.detach(), channel):
        found = solve(Network(given), "min", method).utility
        assert (found > 0.99 * best).all()
    assert torch.autograd.grad(found.sum(), channel)[0].isfinite().all()


@pytest.mark.parametrize(
    ("preset", "utility", "answers"),
    [
        ("dense", "slqp(10%)", [12.155336, 10.093864, 11.20668]),
        ("dense", "sum", [160.823042, 107.616942, 135.559593]),
        ("dense", "geomean", [3.043174, 2.523431, 2.801961]),
        ("power-control", "slqp(10%)", [0.070514, 0.01816, 0.042781]),
        ("power-control", "geomean", [0.036589, 0.016877, 0.025854]),
    ],
)
def test_weights_of_format_1_give_the_answers_of_their_release(preset, utility, answers):
    name = "learned-first.pt" if preset == "dense" else "learned-power-first.pt"
    found = solve(Scenario.preset(preset).draw(3, seed=1), utility, checkpoint=FIRST / name)
    assert found.utility.tolist() == pytest.approx(answers, rel=1e-4)
    assert found.iterations.tolist() == [32] * 3


def test_the_start_leaves_floors_to_its_caller_and_has_none_for_multicast():
    plain, floored, multicast = (
        as_problem(beamforming(**options), "min")[:2]
        for options in ({}, {"min_rate": 0.1}, {"groups": [0, 1, 0, 2]})
    )
    assert torch.equal(learned_start(*floored), learned_start(*plain))
    assert learned_start(*multicast) is None


def test_what_the_layers_cannot_run_is_refused():
    with pytest.raises(InputError, match="cannot handle rate floors"):
        solve(beamforming(min_rate=0.1), "min", "learned")
    with pytest.raises(InputError, match="cannot handle several streams"):
        solve(beamforming(streams=2), "min", checkpoint=FIRST / "learned-first.pt")
    assert math.isfinite(solve(beamforming(streams=2), "min", nn.Duality(2, 4)).utility.item())


def test_sum_rate_power_control_finds_who_to_serve():
    gains = rayleigh(6, 10, 10).abs() ** 2
    patterns = torch.cartesian_prod(*[torch.tensor([0.0, 1.0]).double()] * 10)[:, None]
    signal = gains.diagonal(dim1=1, dim2=2) * patterns
    received = (gains * patterns[:, :, None]).sum(3)
    best = (signal / (0.01 + received - signal)).log1p().sum(2).amax(0) / math.log(2)
    network = Network.from_gains(gains, noise_power=0.01)
    found = solve(network, "sum", "learned")
    assert found.utility.mean() > 0.99 * best.mean()
    torch.testing.assert_close(found.history[:, -1], found.utility, atol=0, rtol=1e-5)
    torch.testing.assert_close(solve(network[4], "sum", "learned").utility, found.utility[4:5])


def test_multipliers_keep_finite_gradients_where_users_are_switched_off():
    network = Scenario.preset("power-control", users_per_cell=3, spacing_m=70).draw(16, seed=2)
    model = shipped(network)
    model.truncate = True
    model.trace(as_problem(network, "sum + 10*slqp(25%)"), 14).rates[-1].sum().backward()
    assert all(weight.grad.isfinite().all() for weight in model.general.parameters())
