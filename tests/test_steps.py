"""The unrolled network's steps for each link: their algebra, their gradients and the shipped weights."""

import warnings

import cvxpy as cp
import pytest
import torch
from link_settings import SETTINGS
from small_networks import OPTIONS, beamforming, power_control, rayleigh

from torchpct import Constraints, InputError, ModelWarning, Network, SLqP, nn, solve
from torchpct.learned.model import Problem
from torchpct.learned.steps import forecast, multipliers
from torchpct.learned.steps.receivers import LinkSignals, discounted_mmse
from torchpct.learned.unrolled import ScalarStart
from torchpct.network import rates, units
from torchpct.scenarios import Scenario
from torchpct.solvers.initialisers import matched_filter
from torchpct.updates.backends import maximise
from torchpct.updates.interface import BACKENDS, Settings, Update
from torchpct.utilities import parse_utility

pytestmark = pytest.mark.filterwarnings("ignore::torchpct.ModelWarning")

HYBRID = "sum + 2*slqp(count=2)"
CAP = Constraints(lambda v: [cp.norm(v[:, 0]) <= 0.2])
NETWORKS = {name: beamforming(samples=2, **options) for name, options in OPTIONS.items()}
NETWORKS |= {name: make() for name, make in SETTINGS.items()}
NETWORKS |= {
    "power control": power_control(samples=2, bands=2),
    "ceiling": beamforming(max_rate=2.0),
    "constraints": beamforming(constraints=CAP),
}


def slopes(model):
    return torch.cat([weight.grad.flatten() for weight in model.parameters() if weight.grad is not None])


@pytest.mark.parametrize("algorithm", ["mqft", "wmse"])
@pytest.mark.parametrize("name", NETWORKS)
def test_untrained_it_is_the_classic_algorithm_and_can_learn_from_the_first_layer(name, algorithm):
    if (name, algorithm) == ("shared budgets", "wmse"):
        algorithm = "lft"
    network, model = NETWORKS[name], nn.Unrolled(algorithm, 2)
    start = solve(network, HYBRID, "mqft", iterations=0).beamformers
    classic = solve(network, HYBRID, algorithm, iterations=2, tolerance=0, start=start)
    found = solve(network, HYBRID, model)
    torch.testing.assert_close(found.history, classic.history, atol=0, rtol=1e-6)
    solve(network, HYBRID, model, iterations=1).utility.sum().backward()
    assert 0 < slopes(model).norm() < torch.inf


@pytest.mark.parametrize("algorithm", ["mqft", "wmse"])
@pytest.mark.parametrize("name", ["plain", "bands", "streams", "antennas", "multicast", "clusters", "uplink"])
def test_looking_ahead_from_a_fixed_point_gives_its_beams(name, algorithm, monkeypatch):
    """The closed form, with the multipliers that were read back, against the interior-point solver."""
    monkeypatch.setattr(multipliers, "_GUESS_SHARE", 1e-12)
    network, utility = NETWORKS[name][:1], parse_utility("pf")
    system = units.normalise(network)
    beams = units.to_beams(network, solve(network, utility, tolerance=1e-12).beamformers)
    receivers = rates.receivers(system, beams)
    surrogate = forecast.SURROGATES[algorithm](system, beams, receivers)
    update = maximise(system, utility, surrogate, Settings(dual=True))
    now = LinkSignals.of(system, update.beams, receivers.filters)
    found = multipliers.Multipliers.guess(system, now).after(system, surrogate, receivers, update)
    ahead, leverage = multipliers.predict_beams(system, now, found)
    torch.testing.assert_close(ahead, update.beams, atol=5e-3, rtol=0)
    assert 0 <= leverage.min() < leverage.max() < 1


@pytest.mark.parametrize("name", ["plain", "streams", "error", "multicast"])
def test_a_turn_keeps_the_best_receivers_and_without_a_discount_goes_to_them(name):
    system = units.normalise(NETWORKS[name])
    beams = matched_filter(system)
    best = rates.receivers(system, beams)
    there, away = (
        LinkSignals.of(system, beams, each) for each in (best.filters, rayleigh(*best.filters.shape))
    )
    torch.testing.assert_close(there.sinr, best.sinr)
    weights, one = rayleigh(*there.cross_powers.mT.shape).real.sigmoid(), torch.ones_like(best.sinr)
    torch.testing.assert_close(discounted_mmse(system, there, beams, weights, one, one), best.filters)
    torch.testing.assert_close(
        discounted_mmse(system, away, beams, weights**0, 0 * one, one / 2), best.filters
    )


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", ["plain", "floors", "multicast", "constraints", "power control"])
def test_gradients_to_the_weights_and_the_channel_match_finite_differences(name, backend):
    network, model = NETWORKS[name][:1], nn.load("unrolled-plain").double()
    key = "gains" if network.power_control else "channel"
    weights = dict(model.named_parameters())
    turn = rayleigh(*getattr(network, key).shape, seed=9).real

    def loss(change, settings):
        moved = network.replace(**{key: getattr(network, key) * (1 + change[0] * turn)})
        changed = {
            name: weight + 0.1 * change[1] * rayleigh(*weight.shape).real for name, weight in weights.items()
        }
        with torch.nn.utils.stateless._reparametrize_module(model, changed):
            achieved = model.trace(
                Problem(*units.build_problem(moved, parse_utility(HYBRID)), settings), 2
            ).rates
        assert not torch.equal(achieved[1], achieved[2])
        return achieved[2, 0] @ torch.arange(achieved.shape[2]).double().cos()

    zero, step = torch.zeros(2, dtype=torch.float64, requires_grad=True), 1e-3
    (gradient,) = torch.autograd.grad(loss(zero, Settings(backend)), zero)
    with torch.no_grad():
        moves = step * torch.eye(2).double()
        differences = torch.stack([loss(move, Settings()) - loss(-move, Settings()) for move in moves])
    torch.testing.assert_close(gradient, differences / (2 * step), rtol=2e-2, atol=0)


def test_the_order_of_users_and_cells_and_the_rest_of_the_batch_do_not_matter():
    network = Scenario(users_per_cell=(3, 0, 1, 2, 4, 1, 2), spacing_m=500).draw(3, seed=2)
    generator = torch.Generator().manual_seed(0)
    users, cells = torch.randperm(13, generator=generator), torch.randperm(7, generator=generator)
    shuffled = network[:1].replace(
        channel=network.channel[:1, users][:, :, cells], serving=cells.argsort()[network.serving[users]]
    )
    first, second = (solve(each, "slqp(20%)", "unrolled-plain") for each in (network, shuffled))
    torch.testing.assert_close(second.rates, first.rates[:1, users], atol=0, rtol=1e-4)


@pytest.mark.parametrize("change", ["dead user", "no channel", "twins", "faint", "loud"])
def test_awkward_channels_give_finite_answers_and_gradients(change):
    channel = rayleigh(1, 4, 2, 2, 3) * {"no channel": 0, "faint": 1e-7, "loud": 1e5}.get(change, 1)
    if change in ("dead user", "twins"):
        channel[:, 0] = channel[:, 2] * (change == "twins")
    model = nn.load("unrolled-plain")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        network = Network(channel.requires_grad_(), [1, 0, 1, 0])
        found, classic = (solve(network, "slqp(count=2)", each, iterations=3) for each in (model, "mqft"))
    found.utility.sum().backward()
    assert found.utility >= 0.9 * classic.utility
    assert slopes(model).isfinite().all()
    assert channel.grad.isfinite().all()


def test_a_rejected_step_is_followed_by_the_classic_one_and_is_no_stall():
    network, model = NETWORKS["floors"], nn.Unrolled(layers=2)
    model.controller.stages["final"].act_bias.data[:, 1] = 20  # receivers that are far too long
    classic = solve(network, "sum", "mqft", iterations=1).history
    torch.testing.assert_close(solve(network, "sum", model).history, classic[:, [0, 0, 1]])
    assert set(solve(network, "sum", model, iterations=1).status) == {"done"}


def test_training_learns_from_a_rejected_step():
    stated = NETWORKS["plain"], parse_utility("sum")
    model = nn.Unrolled(layers=1, start=lambda *problem: solve(*problem, "mqft", iterations=20).beamformers)
    bias = model.controller.stages["final"].act_bias
    bias.data[:, 1] = -1.0  # receivers that are far too short
    passed = model.trace(Problem(*units.build_problem(*stated), stated=stated))
    assert torch.equal(passed.rates[1], passed.rates[0])
    assert (passed.proposed_rates[1].sum(1) < passed.rates[0].sum(1)).all()
    assert torch.autograd.grad(passed.proposed_rates[1].sum(), bias)[0][0, 1] > 0


def test_the_failure_of_a_classic_step_is_a_stall(monkeypatch):
    def broken(system, utility, surrogate, settings):
        beams = torch.zeros(system.beam_shape, dtype=torch.complex128)
        return Update(beams, torch.zeros(2, dtype=bool), multipliers=0 * surrogate.sinr)

    monkeypatch.setattr(forecast, "maximise", broken)
    assert set(solve(NETWORKS["plain"], "min", "unrolled-plain").status) == {"stalled"}


def test_a_start_runs_without_floors_and_gives_way_where_it_cannot_run():
    model = nn.Unrolled(layers=1, start=ScalarStart())
    found = solve(NETWORKS["floors"], "sum", model)
    found.utility.sum().backward()
    assert (found.rates >= torch.tensor(OPTIONS["floors"]["min_rate"])).all()
    assert slopes(model.start).any()
    with pytest.warns(ModelWarning, match="cannot handle multicast, so .* begin at the matched filter"):
        found = solve(NETWORKS["multicast"], "sum", model)
    torch.testing.assert_close(
        found.utility, solve(NETWORKS["multicast"], "sum", "mqft", iterations=1).utility
    )


@pytest.mark.parametrize("method", ["unrolled-plain", "unrolled-mqft"])
def test_least_power_takes_the_classic_steps(method):
    found, classic = (
        solve(NETWORKS["floors"], "least_power", name, iterations=3) for name in (method, "mqft")
    )
    torch.testing.assert_close(found.utility, classic.utility)


@pytest.mark.parametrize("method", ["unrolled-plain", "unrolled-mqft", "unrolled-wmse"])
@pytest.mark.parametrize("name", NETWORKS)
def test_shipped_networks_run_on_every_problem(name, method):
    network = NETWORKS[name]
    if (name, method) == ("shared budgets", "unrolled-wmse"):
        with pytest.raises(InputError, match="cannot handle budgets that users share"):
            solve(network, "min", method)
        return
    algorithm = "wmse" if method == "unrolled-wmse" else "mqft"
    found, classic = (solve(network, SLqP(count=2), each, iterations=3) for each in (method, algorithm))
    assert set(found.status) == {"done"}
    assert found.utility.mean() > 0.9 * classic.utility.mean()


def test_three_learned_steps_pass_ten_classic_ones_on_the_dense_network():
    network = Scenario.preset("dense").draw(12, seed=5)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ModelWarning)
        found = solve(network, "slqp(10%)", "unrolled-plain").utility.mean()
    assert found > solve(network, "slqp(10%)", "mqft", iterations=10).utility.mean()
    assert found > 0.975 * solve(network, "slqp(10%)").utility.mean()


def test_the_antennas_of_a_cell_free_uplink_cause_no_warning():
    network = Scenario.preset("cell-free", uplink=True, total_users=20).draw(1)
    assert network.channel.shape[-2] == 400
    with warnings.catch_warnings():
        warnings.simplefilter("error", ModelWarning)
        found = solve(network, "slqp(10%)", "unrolled-plain").utility
    assert found > 0.99 * solve(network, "slqp(10%)").utility


def test_the_scalar_start_is_regularised_zero_forcing_with_inverted_powers():
    channel, start = rayleigh(1, 3, 1, 1, 4), ScalarStart().double()
    start.nulling.data, start.loading.data, start.inversion.data = torch.tensor([1, -0.5, 0.7]).double()
    rows = channel[0, :, 0, 0]
    expected = torch.linalg.solve(rows.mH @ rows / 3 + start.loading.exp() * torch.eye(4), rows.mH).mT
    powers = rows.norm(dim=1, keepdim=True) ** -1.4
    expected = expected / expected.norm(dim=1, keepdim=True) * (powers / powers.sum()).sqrt()
    torch.testing.assert_close(start(Network(channel), "sum")[0], expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("width", [-4, 6, 1.5])
def test_a_bad_width_is_refused(width):
    with pytest.raises(InputError, match="width"):
        nn.Unrolled(width=width)
