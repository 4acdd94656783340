"""`Constraints`, against bisection, the built-in budgets, closed forms and finite differences."""

import copy
import math
import re

import cvxpy as cp
import numpy as np
import pytest
import torch
from link_settings import SETTINGS
from small_networks import beamforming, power_control, rayleigh

import torchpct
from torchpct import ChannelWarning, Constraints, InputError, Network, Scheduler, Status, solve
from torchpct.methods.registry import METHODS
from torchpct.nn import Duality, Unrolled, VUpdate

pytestmark = pytest.mark.filterwarnings("ignore::torchpct.ModelWarning")

EDGE = "slqp(count=2)"
CHANNEL, PROTECTED = rayleigh(2, 3, 1, 1, 4), rayleigh(2, 4, seed=1)


def leak(beamformers, g, limit):
    return [cp.norm(beamformers @ g) <= limit]


def capped(function=leak, g=PROTECTED, limit=0.1, channel=CHANNEL, **options):
    options = {"noise_power": 0.2, "max_power": 2.0} | options
    return Network(channel, constraints=Constraints(function, g=g, limit=limit), **options)


def leaked(beamformers, g=PROTECTED):
    return (beamformers @ g[..., None]).flatten(1).norm(dim=1)


def bisected(sample, limit):
    """The max-min rate of `capped`, whose SINR targets are second-order cones."""
    beams, root = cp.Variable((3, 4), complex=True), cp.Parameter(nonneg=True)
    heard = CHANNEL[sample, :, 0, 0].numpy() @ beams.T
    rows = [cp.hstack([heard[k, [j for j in range(3) if j != k]], [0.2**0.5]]) for k in range(3)]
    targets = [root * cp.norm(row) <= cp.real(heard[k, k]) for k, row in enumerate(rows)]
    cap = leak(beams, PROTECTED[sample].numpy(), limit)
    problem, low, high = cp.Problem(cp.Minimize(cp.norm(beams, "fro")), targets + cap), 0.0, 10.0
    for _ in range(20):
        root.value = (low + high) / 2
        low, high = (root.value, high) if problem.solve(cp.CLARABEL) <= 2**0.5 else (low, root.value)
    return math.log2(1 + low**2)


@pytest.fixture(scope="module")
def optimum():
    return [bisected(sample, 0.1) for sample in range(2)]


@pytest.mark.parametrize("method", ["auto", "mqft", "wmse"])
def test_max_min_under_a_cap_matches_bisection(method, optimum):
    solution = solve(capped(), "min", method)
    assert solution.status == (Status.CONVERGED,) * 2
    assert solution.utility.tolist() == pytest.approx(optimum, rel=1e-3)
    assert leaked(solution.beamformers).tolist() == pytest.approx([0.1, 0.1], rel=1e-6)
    assert (solution.history.diff() >= 0).all()


def as_matrix_inequality(beamformers, g, limit):
    heard = cp.reshape(beamformers @ g, (3, 1), order="C")
    return cp.bmat([[limit * np.eye(3), heard], [heard.H, limit * np.eye(1)]]) >> 0


def with_own_variable(beamformers, g, limit):
    each = cp.Variable(3)
    return [cp.abs(beamformers @ g) <= each, cp.norm(each) <= limit]


@pytest.mark.parametrize(
    ("function", "exponent"),
    [
        (leak, 1),
        (lambda v, g, limit: [cp.sum_squares(v @ g) <= limit], 2),
        (lambda v, g, limit: [cp.sum(cp.abs(v @ g) ** 2) <= limit], 2),
        (lambda v, g, limit: [cp.norm(v @ g) / limit <= 1], 1),
        (as_matrix_inequality, 1),
        (with_own_variable, 1),
    ],
)
def test_neither_the_wording_nor_the_units_matter(function, exponent):
    expected = solve(capped(), EDGE, "mqft", iterations=3)
    loss, watts = 1e-7, 40.0
    limit = 0.1 * loss * watts**0.5
    levels = {"noise_power": 0.2 * loss**2 * watts, "max_power": 2 * watts}
    network = capped(function, PROTECTED * loss, limit**exponent, CHANNEL * loss, **levels)
    found = solve(network, EDGE, "mqft", iterations=3)
    torch.testing.assert_close(found.utility, expected.utility, rtol=1e-4, atol=0)
    assert (leaked(found.beamformers) * loss <= limit * (1 + 1e-5)).all()


@pytest.mark.parametrize("limit", [0.0, 1e-10, 1e-4, 1e6, 1e14])
def test_a_cap_may_be_a_null_or_far_from_binding(limit):
    network = capped(lambda v, g, limit: [cp.sum_squares(v @ g) <= limit], limit=limit)
    found = solve(network, "min")
    # Without the cap, or with channels from which the protected direction is taken out.
    along = PROTECTED[:, None, None, None] / PROTECTED.norm(dim=1).view(-1, 1, 1, 1, 1)
    nulled = CHANNEL - (CHANNEL * along.conj()).sum(-1, keepdim=True) * along
    expected = solve(Network(nulled if limit < 1 else CHANNEL, noise_power=0.2, max_power=2), "min")
    assert found.status == (Status.CONVERGED,) * 2
    torch.testing.assert_close(found.utility, expected.utility, rtol=2e-2 if limit == 1e-4 else 1e-3, atol=0)
    assert (leaked(found.beamformers) <= limit**0.5 * (1 + 1e-5) + 1e-6).all()


@pytest.mark.parametrize("method", ["mqft", "wmse"])
def test_they_can_take_the_place_of_a_budget(method):
    network = capped(lambda v, g, limit: [cp.sum_squares(v) <= limit], limit=2, max_power=1e14)
    expected = solve(Network(CHANNEL, noise_power=0.2, max_power=2), "min").utility
    torch.testing.assert_close(solve(network, "min", method).utility, expected, rtol=1e-4, atol=0)


def test_tensors_that_enter_nonlinearly_give_the_answer_but_no_gradient():
    covariance = (PROTECTED.conj()[..., None] * PROTECTED[:, None] + torch.eye(4)).requires_grad_()
    covariance.data[1] = torch.eye(4)  # whose zeros make a pattern of its own
    forms = Constraints(lambda v, r: [sum(cp.quad_form(row, r) for row in v) <= 0.5], r=covariance)
    factor = torch.linalg.cholesky(covariance).conj()
    squares = Constraints(lambda v, factor: [cp.sum_squares(v @ factor) <= 0.5], factor=factor)
    found, expected = (
        solve(Network(CHANNEL, constraints=c), "min", "mqft").utility for c in (forms, squares)
    )
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=0)
    with pytest.raises(InputError, match="DPP"):
        found.sum().backward()


def test_axes_are_those_of_the_solution_in_root_watts():
    limits, options = [0.3, 0.9, 1.5], {"bands": 2, "streams": 2, "max_power": [2.0, 3.0]}

    def antennas(v):  # [band, user, tx_ant, stream], where users alternate between the transmitters
        return [cp.sum_squares(v[:, tx::2, at]) <= limits[at] for tx in range(2) for at in range(3)]

    built_in = beamforming(max_antenna_power=limits, **options)
    start = solve(built_in, EDGE, "matched-filter").beamformers
    expected, found = (
        solve(network, "sum", "mqft", iterations=2, start=start).utility
        for network in (built_in, beamforming(constraints=Constraints(antennas), **options))
    )
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=0)


@pytest.mark.parametrize("method", ["auto", "qft", "wmse"])
def test_power_control_under_a_sum_power_is_water_filling(method):
    gains = torch.tensor([9.0, 4.0, 0.5]).double()
    total = Constraints(lambda v: [cp.sum_squares(v) <= 1.5])
    network = Network.from_gains(gains.diag_embed()[None], max_power=5, constraints=total)
    level = (1.5 + 1 / 9 + 1 / 4) / 2
    found = solve(network, "sum", method, tolerance=1e-9).powers[0]
    assert found.tolist() == pytest.approx([level - 1 / 9, level - 1 / 4, 0], abs=2e-3)


@pytest.mark.parametrize(
    "measure",
    [
        lambda v: cp.sum_squares(v, axis=0),
        lambda v: cp.sum_squares(v, axis=1),
        lambda v: cp.norm(v, axis=1),
        lambda v: cp.norm(v, "nuc"),
        lambda v: cp.sigma_max(v),
        lambda v: cp.pnorm(v, 3),
        lambda v: cp.norm1(v),
        lambda v: cp.quad_over_lin(v[0], 1 + cp.real(v[1, 0])),
        lambda v: cp.log_sum_exp(cp.abs(v)) - math.log(4),
    ],
)
def test_each_of_cvxpys_functions_binds_at_the_value_that_it_has_on_numbers(measure):
    limit = 0.1 * (1 + np.arange(measure(cp.Variable((2, 2))).size))
    bound = Constraints(lambda v: [measure(v) <= limit])
    solution = solve(Network(rayleigh(1, 2, 1, 1, 2), constraints=bound), "proportional_fair", "mqft")
    assert np.ravel(measure(cp.Constant(solution.beamformers[0].numpy())).value) == pytest.approx(
        limit, rel=1e-5
    )


def test_an_exponential_cone():
    network = Network(
        torch.ones(1, 1, 1, 1, 2),
        max_power=9,
        constraints=Constraints(lambda v: [cp.sum(cp.exp(cp.abs(v))) <= 2 * math.e]),
    )
    assert solve(network, "sum").utility.item() == pytest.approx(math.log2(5), rel=1e-5)


@pytest.mark.parametrize(
    "network",
    [
        *(make() for make in SETTINGS.values()),
        beamforming(groups=[0, 1, 0, 2]),
        beamforming(min_rate=[0, 0.3, 0.2, 0.3], csi_error=0.1),
        beamforming(max_rate=0.5),
        power_control(bands=2),
    ],
    ids=[*SETTINGS, "multicast", "floors", "ceiling", "bands"],
)
def test_they_hold_in_every_kind_of_network(network):
    network = network[0]
    limit = 0.3 * solve(network, "sum", "mqft", iterations=0).beamformers.abs().max().item()
    bound = Constraints(lambda v: [cp.abs(cp.vec(v, order="C")) <= limit])
    solution = solve(network.replace(constraints=bound), "min", "mqft", iterations=2)
    assert not solution.status[0].failed
    assert solution.history[0, -1] > solution.history[0, 0]
    assert solution.beamformers.abs().max().item() <= limit * (1 + 1e-6)
    torch.testing.assert_close(network.project(solution.beamformers), solution.beamformers)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_keeps_them_or_refuses(method):
    total = Constraints(lambda v: [cp.norm(v, "fro") <= 0.2])
    refusals = []
    for network in (beamforming(constraints=total), power_control(constraints=total)):
        try:
            solution = solve(network, EDGE, method, iterations=2)
        except InputError as error:
            refusals.append(str(error))
        else:
            assert not solution.status[0].failed
            assert 0 < solution.powers.sum() <= 0.04 * (1 + 1e-5)
    assert all(re.search("cannot handle .*: use auto", text) for text in refusals)
    assert not (refusals and method in ("auto", "mqft", "wmse"))


def test_a_sample_with_no_feasible_point_says_so_and_spares_the_others():
    least = torch.tensor([0.9, 1.1], dtype=torch.float64, requires_grad=True)
    pilot = Constraints(lambda v, least: [cp.real(v[0, 0]) >= least], least=least)
    network = Network(CHANNEL, constraints=pilot)
    for method, utility, options in (
        ("auto", "proportional_fair", {"starts": 2, "iterations": 5}),
        ("mqft", EDGE, {"then": "sum", "iterations": 3}),
        (Unrolled(), EDGE, {}),
    ):
        solution = solve(network, utility, method, **options)
        assert [status.failed for status in solution.status] == [False, True]
        assert solution.status[1] == "infeasible"
        assert solution.beamformers[0, 0, 0].real >= 0.9 - 1e-7
        assert not solution.beamformers[1].any()
        (slopes,) = torch.autograd.grad(solution.utility[0], least)
        assert slopes[0] < 0 == slopes[1]
    for layer, arguments in ((VUpdate(), [CHANNEL[:, :, 0, 0]]), (Unrolled(), [])):
        with pytest.warns(ChannelWarning, match="constraints of sample 1"):
            assert not layer(network, EDGE, *arguments)[1].any()


@pytest.mark.parametrize(
    "function",
    [
        lambda v: [cp.real(v) <= 0, cp.imag(v) == 0],
        lambda v: [np.array([1, 30]) @ cp.norm(v, axis=1) <= 0.3],
    ],
)
def test_the_start_leaves_no_user_silent(function):
    network = Network(torch.eye(2)[None, :, None, None], constraints=Constraints(function))
    solution = solve(network, "min")
    expected = 0.5 if solution.powers.sum() > 0.5 else (0.3 / 31) ** 2
    assert solution.powers[0].tolist() == pytest.approx([expected] * 2, rel=1e-3)


def test_a_model_that_breaks_them_is_not_called_feasible_and_can_start_v_updates():
    def blind(network, utility):
        return network.project(network.channel[:, :, 0, 0].conj())

    network = capped(limit=torch.tensor([0.1, 100.0]))
    assert solve(network, EDGE, blind).status == (Status.INFEASIBLE, Status.DONE)
    for start in (blind, Duality(layers=2, width=8)):
        model = Unrolled(layers=2, start=start)
        beamformers = model(network, EDGE)
        assert leaked(beamformers)[0] <= 0.1 * (1 + 1e-6)
        network.rates(beamformers).amin(1).sum().backward()
        slopes = torch.cat([p.grad.flatten() for p in model.parameters() if p.grad is not None])
        assert 0 < slopes.norm() < math.inf
    with pytest.raises(InputError, match="cannot handle Constraints"):
        Duality(layers=2, width=8)(network, EDGE)


def test_a_v_update_is_one_iteration():
    start = rayleigh(2, 3, 4, seed=3)
    expected = solve(capped(), EDGE, "mqft", iterations=1, start=start).beamformers
    torch.testing.assert_close(VUpdate()(capped(), EDGE, start), expected)


@pytest.mark.parametrize("name", ["g", "limit", "channel", "max_power"])
@pytest.mark.parametrize(
    ("options", "step", "tolerance"),
    [({"iterations": 2, "tolerance": 0}, 1e-3, 3e-3), ({"gradient": "implicit"}, 1e-2, 1e-2)],
    ids=["unrolled", "implicit"],
)
def test_gradients_match_finite_differences(name, options, step, tolerance):
    levels = torch.tensor([[0.3], [2.0]], dtype=torch.float64)
    given = {"g": PROTECTED[:1], "limit": levels[0], "channel": CHANNEL[:1], "max_power": levels[1]}
    direction = rayleigh(*given[name].shape, seed=5)
    direction = direction if given[name].is_complex() else direction.real

    def loss(t):
        network = capped(**given | {name: given[name] * (1 + t * direction)})
        return solve(network, "proportional_fair", "mqft", **options).rates[0] @ torch.arange(3.0).double()

    t = torch.zeros((), dtype=torch.float64)
    expected = (loss(t + step) - loss(t - step)) / (2 * step)
    torch.testing.assert_close(torch.func.grad(loss)(t), expected, rtol=tolerance, atol=0)


def test_least_power_and_the_scheduler_keep_them():
    frugal = solve(capped(min_rate=0.5), "least_power", iterations=10)
    assert frugal.rates.flatten().tolist() == pytest.approx([0.5] * 6, rel=1e-3)
    slot = Scheduler(EDGE, iterations=2).step(capped())
    assert (torch.cat([leaked(frugal.beamformers), leaked(slot.beamformers)]) <= 0.1 * (1 + 1e-6)).all()


def test_they_follow_the_network(tmp_path):
    network = capped(limit=torch.tensor([0.1, 0.2]))
    whole = solve(network, EDGE, "mqft", iterations=1).utility
    part = copy.deepcopy(network)[1].to("cpu").replace(bandwidth_hz=1e6)
    torch.testing.assert_close(solve(part, EDGE, "mqft", iterations=1).utility, whole[1:])
    with pytest.raises(InputError, match="cannot hold Constraints"):
        torchpct.io.save_network(tmp_path / "capped.npz", network)
    assert not list(tmp_path.iterdir())


def test_a_change_in_what_the_function_closes_over_counts():
    limits = []
    network = Network(CHANNEL, constraints=Constraints(lambda v: [cp.norm(v, "fro") <= x for x in limits]))
    for limit in (1.0, 0.5, 0.25):
        assert solve(network, "sum", "mqft", iterations=1).powers.sum(1).tolist() == pytest.approx(
            [limit**2] * 2
        )
        limits[:] = [limit / 2]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda v, g, limit: [cp.norm(v @ g) >= limit], "Constraint 0 is not convex.*constant <= convex"),
        (lambda v, g, limit: [cp.abs(v) <= 1, cp.abs(v) == limit], "Constraint 1 is not convex.*Relax"),
        (lambda v, g, limit: [cp.sqrt(cp.sum_squares(v)) <= limit], "curvature of .* of convex"),
        (lambda v, g, limit: [cp.abs(v) <= cp.Variable(boolean=True)], "integer variable"),
        (lambda v, g, limit: [cp.abs(v) <= cp.Parameter()], "pass its value by name"),
        (lambda v, g, limit: [cp.abs(v) <= np.inf], "infinity"),
        (lambda v, g, limit: [v @ g <= limit], "failed on.*complex"),
        (lambda v, g, limit: [cp.norm(g @ v) <= limit], r"failed on.*beamformers \[3, 4\], g \[4\]"),
        (lambda v, g, limit: cp.norm(v @ g), "must return a list"),
        (lambda v, g, limit: None, "gave NoneType"),
        (lambda v: [], "unexpected keyword"),
    ],
)
def test_a_faulty_function_is_refused_with_the_reason(function, message):
    with pytest.raises(InputError, match=message):
        capped(function)


def test_faulty_arguments_are_refused():
    with pytest.raises(InputError, match=r"g has shape \[4\].*g\[None\]"):
        capped(g=PROTECTED[0])
    with pytest.raises(InputError, match="limit holds NaN"):
        capped(limit=math.nan)
    with pytest.raises(InputError, match="takes a function"):
        Constraints([])
    with pytest.raises(InputError, match=r"wrapped as torchpct\.Constraints"):
        Network(CHANNEL, constraints=leak)
